"""Files that hold several arrays: choosing one, and applying what its attributes declare."""

import posixpath
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dsfft.core.errors import ArgumentError, SignalError
from dsfft.signals.files.axes import standard
from dsfft.signals.files.encoding import cf_encoding, labels, text
from dsfft.signals.files.memory import MemorySource
from dsfft.signals.files.reindexed import Selected
from dsfft.signals.files.source import Source, unnamed

# The CF attributes by which a variable names others that only describe it.
_HELPERS = ("coordinates", "bounds", "climatology", "grid_mapping")
_LISTED = 30


@dataclass
class Variable:
    """An array of a file, not yet opened.

    Attributes:
        dims: the name of each axis, if known.
        scales: the name of each axis's coordinate variable, where it is not that of the axis.
        fill: what the format gives for entries that were never written.
        is_scale: whether the format itself says that this is a coordinate.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    open: Callable[[], Source]
    attributes: Mapping[str, Any] = field(default_factory=dict)
    dims: Sequence[str | None] = ()
    scales: Sequence[str | None] = ()
    fill: Any = None
    is_scale: bool = False
    doubts: tuple[str, ...] = ()


Finder = Callable[[str], Variable | None]


def choose(
    wanted: str | None, find: Finder, listing: Callable[[], Mapping[str, Variable]], where: str
) -> tuple[str, Variable]:
    """The wanted variable, or the only one that is data. Nothing is listed without need."""
    if wanted is not None and (found := find(wanted.strip("/"))) is not None:
        return wanted.strip("/"), found
    variables = listing()
    names = _data_names(variables)
    if wanted is None and len(names) == 1:
        return names[0], variables[names[0]]
    if wanted is None and not names:
        raise SignalError(f"Cannot transform {where}: it is empty, and holds no array.")
    choices = listed({name: variables[name].shape for name in names})
    if wanted is None:
        raise ArgumentError(
            f"There are several arrays in {where}: {choices}. "
            "Pick one with variable= (or --variable)."
        )
    known = f" It holds: {choices}." if names else ""
    raise ArgumentError(f"There is no variable {wanted!r} in {where}.{known}")


def listed(shapes: Mapping[str, tuple[int, ...]]) -> str:
    shown = [f"{name} {shape}" for name, shape in shapes.items()][:_LISTED]
    return ", ".join(shown) + f", and {len(shapes) - _LISTED} more" * (len(shapes) > _LISTED)


def refuse_variable(variable: str | None, where: str) -> None:
    if variable is not None:
        raise ArgumentError(
            f"There is no variable {variable!r} in {where}, which is a single array. "
            "Leave variable= (or --variable) out."
        )


def load(name: str | None, variable: Variable, find: Finder) -> Source:
    """Open a variable with its encoding and its axes."""
    source = variable.open()
    source.variable, source.attributes = name, labels(variable.attributes)
    source.encoding, doubts = cf_encoding(
        variable.attributes, source.dtype, source.glance, variable.fill
    )
    source.doubts = variable.doubts + doubts
    if not (any(variable.dims) and len(variable.dims) == len(source.shape) and all(source.shape)):
        return source
    # A matrix may use one dimension twice.
    source.dims = tuple(
        dim if dim and dim not in variable.dims[:axis] else unnamed(axis)
        for axis, dim in enumerate(variable.dims)
    )
    sizes, coordinates = dict(zip(source.dims, source.shape, strict=True)), {}
    scales = dict(zip(source.dims, variable.scales, strict=False))
    named = [dim for dim in variable.dims if dim]
    for key in dict.fromkeys(named + text(variable.attributes.get("coordinates", "")).split()):
        paths = [scale] if (scale := scales.get(key)) else _in_scope(name or "", key)
        if (found := next(filter(None, map(find, paths)), None)) is not None:
            dims = (key,) if key in sizes and len(found.shape) == 1 else tuple(found.dims)
            if coordinate := _coordinate(found, dims, sizes):
                is_small = len(coordinate.dims) < 2
                coordinates[key] = standard(key, coordinate) if is_small else coordinate
    source.coordinates = coordinates
    return source


def _data_names(variables: Mapping[str, Variable]) -> list[str]:
    """The numeric arrays that are not coordinates; failing those, the nearest thing."""
    helpers = {
        posixpath.join(posixpath.dirname(name), word)
        for name, variable in variables.items()
        for key in _HELPERS
        for word in text(variable.attributes.get(key, "")).split()
    }
    arrays = [name for name, variable in variables.items() if variable.shape]
    data = [
        name
        for name in arrays
        if name not in helpers
        and not variables[name].is_scale
        and tuple(variables[name].dims) != (posixpath.basename(name),)
    ]
    numeric = [name for name in data if variables[name].dtype.kind in "biufc"]
    return numeric or data or arrays or list(variables)


def _coordinate(variable: Variable, dims: tuple, sizes: Mapping[str, int]) -> Source | None:
    """A variable as a coordinate, if it lies along axes of these sizes."""
    spelled = variable.dtype == "S1" and len(variable.shape) > 1  # text, a letter to an entry
    shape, dims = variable.shape[: -1 if spelled else None], dims[: -1 if spelled else None]
    if len(dims) != len(shape) or variable.dtype.kind in "Vc":
        return None
    # Along an unlimited dimension, a variable may be shorter than its coordinate.
    if any(dim not in sizes or n < sizes[dim] for dim, n in zip(dims, shape, strict=True)):
        return None
    source = variable.open()
    if spelled:
        letters = np.ascontiguousarray(source.values())
        source = MemorySource(letters.view(f"S{variable.shape[-1]}")[..., 0])
    # The valid range of a longitude is often not the one that the file uses.
    packing = {key: value for key, value in variable.attributes.items() if "valid_" not in key}
    if variable.doubts:  # Zarr's default fill value of 0 is a place like any other
        del packing["_FillValue"]
    source.encoding, _ = cf_encoding(packing, source.dtype, source.glance)
    source.dims, source.attributes = dims, labels(variable.attributes)
    picks = [range(sizes[dim]) for dim in dims]
    return source if tuple(map(len, picks)) == shape else Selected(source, picks)


def _in_scope(path: str, name: str) -> Iterator[str]:
    """Where a dimension's coordinate may be: beside the variable, or in a group above it."""
    groups = path.split("/")[:-1]
    for depth in range(len(groups), -1, -1):
        yield "/".join([*groups[:depth], name])
