"""The requests that a log can hold: the names in a store, and the classes behind them.

Stored names never change. When a class moves or an attribute is renamed, only the right-hand side
of its entry does. A request whose items or values change their meaning is a new kind. A field that
is added to a kind needs a default, which older logs then get.
"""

import pkgutil
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from dsfft.sampling.base import Request


class Kind(NamedTuple):
    """A class as "module:name", which is imported only when a log names it, and its fields.

    `fields` lists the stored names. One that the class calls otherwise is "stored=attribute".
    `entries` takes from a request's rows the values that are the signal's own, by which a store
    knows its signal again. The rest may differ with rounding.
    """

    location: str
    fields: str
    entries: Callable[[Any, np.ndarray], np.ndarray] = lambda request, rows: rows

    @property
    def attributes(self) -> dict[str, str]:
        """The class's name for each stored field."""
        return {field.split("=")[0]: field.split("=")[-1] for field in self.fields.split()}


def _box_entries(request: Any, rows: np.ndarray) -> np.ndarray:
    """A box's row ends in 32 of its entries and then its bins, all as pairs of floats."""
    return rows[:, -2 * (32 + len(request.bins)) :][:, : 2 * 32]


KINDS = {
    "lines": Kind(
        "dsfft.sampling.lattice:Lattice",
        "orders generators origin shape windowed starts axes steps gains",
    ),
    "coded": Kind(
        "dsfft.sampling.syndromes:CodedLattice",
        "orders generators origin shape windowed starts axes steps gains order",
    ),
    "points": Kind("dsfft.sampling.points:Points", "coordinates"),
    "scattered": Kind("dsfft.sampling.points:Scattered", "coordinates"),
    "partners": Kind("dsfft.sampling.points:Partners", "coordinates"),
    "holdout": Kind("dsfft.sampling.points:Holdout", "coordinates"),
    "sums": Kind("dsfft.sampling.points:Sums", "coarse fine shape"),
    "segments": Kind("dsfft.sampling.segments:Segments", "centres steps seams"),
    "entries": Kind("dsfft.sampling.entries:Entries", "shape positions"),
    "slab": Kind("dsfft.sampling.entries:Slab", "starts stops counted"),
    "raw boxes": Kind(
        "dsfft.sampling.blocks:RawBlocks", "shape origins spread frequencies amplitudes bins peaks"
    ),
    "boxes": Kind(
        "dsfft.sampling.blocks:Blocks",
        "shape origins spread frequencies amplitudes bins peaks",
        _box_entries,
    ),
    "cube": Kind(
        "dsfft.sampling.maps:CubeBlock",
        "axes tile slabs rank by_slab stations seed modes degree colours precise sweep goal",
    ),
}


def kind_of(request: Request) -> str:
    location = f"{type(request).__module__}:{type(request).__qualname__}"
    for name, kind in KINDS.items():
        if kind.location == location:
            return name
    raise TypeError(f"{location} has no entry in {__name__}")


def stored_fields(request: Request) -> dict[str, Any]:
    attributes = KINDS[kind_of(request)].attributes
    return {name: getattr(request, attribute) for name, attribute in attributes.items()}


def entries_in(request: Request, rows: np.ndarray) -> np.ndarray:
    """The signal's own values in a request's rows. A record has them in its first field."""
    entries = KINDS[kind_of(request)].entries(request, rows)
    return entries[entries.dtype.names[0]] if entries.dtype.names else entries


def build_request(name: str, fields: Mapping[str, Any]) -> Request:
    """The request of a stored kind. An unknown kind or field is a KeyError."""
    kind = KINDS[name]
    arguments = {kind.attributes[field]: value for field, value in fields.items()}
    return pkgutil.resolve_name(kind.location)(**arguments)
