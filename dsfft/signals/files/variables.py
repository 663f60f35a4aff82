"""Files that hold several arrays: choosing one, and applying what its attributes declare."""

import posixpath
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dsfft.core.errors import ArgumentError, SignalError
from dsfft.signals.files.axes import measure_axis, unnamed
from dsfft.signals.files.encoding import cf_encoding, text
from dsfft.signals.files.source import Axis, Source, describe

# The CF attributes by which a variable names others that only describe it.
_HELPERS = ("coordinates", "bounds", "climatology", "grid_mapping")
_LISTED = 30


@dataclass
class Variable:
    """An array of a file, not yet opened.

    Attributes:
        dims: the name of each axis, if known.
        scales: the name of each axis's coordinate variable, where it is not that of the axis.
        fill: an entry that marks a gap, besides those that the attributes declare.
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
    shown = [f"{name} {variables[name].shape}" for name in names[:_LISTED]]
    choices = ", ".join(shown) + f", and {len(names) - _LISTED} more" * (len(names) > _LISTED)
    if wanted is None:
        raise ArgumentError(
            f"There are several arrays in {where}: {choices}. "
            "Pick one with variable= (or --variable)."
        )
    known = f" It holds: {choices}." if names else ""
    raise ArgumentError(f"There is no variable {wanted!r} in {where}.{known}")


def refuse_variable(variable: str | None, where: str) -> None:
    if variable is not None:
        raise ArgumentError(
            f"There is no variable {variable!r} in {where}, which is a single array. "
            "Leave variable= (or --variable) out."
        )


def load(name: str | None, variable: Variable, find: Finder) -> Source:
    """Open a variable with its encoding and its axes."""
    source = variable.open()
    source.variable = name
    source.encoding = cf_encoding(variable.attributes, source.dtype, variable.fill)
    if any(variable.dims) and len(variable.dims) == len(source.shape) and all(source.shape):
        source.axes = tuple(
            _axis(source, variable, axis, find) for axis in range(len(source.shape))
        )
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


def _axis(source: Source, variable: Variable, axis: int, find: Finder) -> Axis:
    name, length = variable.dims[axis], source.shape[axis]
    if not name:
        return unnamed(axis)
    scale = variable.scales[axis] if variable.scales else None
    paths = [scale] if scale else _in_scope(source.variable or "", name)
    coordinate = next(filter(None, map(find, paths)), None)
    # Along an unlimited dimension, a variable may be shorter than its coordinate.
    if coordinate is None or len(coordinate.shape) != 1 or coordinate.shape[0] < length:
        return Axis(name)
    if coordinate.dtype.kind not in "iufmM":
        return Axis(name)
    stored = coordinate.open()
    encoding = cf_encoding(coordinate.attributes, stored.dtype)
    packed = (encoding.scale, encoding.offset) != (1, 0)

    def read(part: slice) -> np.ndarray:
        entries = stored.read((part,))
        return encoding.decode(entries, np.dtype(float)) if packed else np.asarray(entries)

    unit = text(coordinate.attributes.get("units", ""))
    return measure_axis(name, length, read, unit, describe(source.location, source.variable))


def _in_scope(path: str, name: str) -> Iterator[str]:
    """Where a dimension's coordinate may be: beside the variable, or in a group above it."""
    groups = path.split("/")[:-1]
    for depth in range(len(groups), -1, -1):
        yield "/".join([*groups[:depth], name])
