"""xarray's DataArray, Dataset and DataTree. Lazy ones stay lazy."""

from collections.abc import Callable
from typing import Any

import numpy as np

from dsfft.core.errors import ArgumentError
from dsfft.signals.files.axes import measure_axis
from dsfft.signals.files.chunked import LOCAL_READS
from dsfft.signals.files.encoding import cf_encoding, text
from dsfft.signals.files.lazy import LazySource
from dsfft.signals.files.location import Location
from dsfft.signals.files.source import Axis, Source, describe
from dsfft.signals.files.variables import Variable, choose, refuse_variable
from dsfft.signals.files.xarray_internals import is_in_memory

Opener = Callable[[Any], Source]


def from_xarray(thing: Any, wanted: str | None, open_data: Opener) -> Source:
    """`open_data` opens the NumPy or Dask array inside."""
    import xarray

    if isinstance(thing, xarray.Variable):
        thing = xarray.DataArray(thing)
    if isinstance(thing, xarray.DataArray):
        if wanted != thing.name:
            refuse_variable(wanted, "the DataArray")
        return _open(thing, open_data)
    if isinstance(thing, xarray.Dataset):
        arrays = {str(name): array for name, array in thing.data_vars.items()}
    elif isinstance(thing, xarray.DataTree):
        arrays = {
            f"{node.relative_to(thing)}/{name}".removeprefix("./"): array
            for node in thing.subtree
            for name, array in node.data_vars.items()
        }
    else:
        raise ArgumentError(f"Pass a DataArray or a Dataset, not a {type(thing).__name__}.")
    # A coordinate names its bounds, which xarray lists among the data.
    helpers = {text(array.attrs.get("bounds", "")) for array in thing.coords.values()}
    variables = {
        name: Variable(
            array.shape,
            np.dtype(array.dtype if isinstance(array.dtype, np.dtype) else object),
            lambda array=array: _open(array, open_data),  # type: ignore[misc]
            array.attrs,
            is_scale=name in helpers,
        )
        for name, array in arrays.items()
    }
    _, chosen = choose(wanted, variables.get, lambda: variables, f"the {type(thing).__name__}")
    return chosen.open()


def _open(array: Any, open_data: Opener) -> Source:
    variable = array.variable
    if is_in_memory(variable) or variable.chunks is not None:
        source = open_data(variable.data)
    else:
        source = LazySource(variable, _stored_chunks(variable), LOCAL_READS)
    origin = variable.encoding.get("source")
    if isinstance(origin, str) and source.layout.medium == "chunked":
        source.location = Location(origin).name
    source.variable = None if array.name is None else str(array.name)
    source.encoding = cf_encoding(_attributes(variable), source.dtype)
    if all(source.shape):
        where = describe(source.location, source.variable)
        source.axes = tuple(_axis(array, dim, where) for dim in array.dims) or None
    return source


def _stored_chunks(variable: Any) -> list[Any] | None:
    """The chunks of the file, which xarray records by the name of each dimension."""
    preferred = variable.encoding.get("preferred_chunks") or {}
    chunks = [preferred.get(dim) for dim in variable.dims]
    return chunks if all(isinstance(n, int | np.integer) for n in chunks) else None


def _attributes(variable: Any) -> dict[str, Any]:
    """xarray applies a scale and an offset, but leaves the valid range in stored units."""
    attributes = dict(variable.attrs)
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    applied = {
        key: variable.encoding[key]
        for key in ("scale_factor", "add_offset", "_Unsigned")
        if key in variable.encoding
    }
    if applied:
        packed = cf_encoding({**attributes, **applied}, stored)
        margin = 0.5 * (stored.kind in "iu")  # so that rounding cannot push an entry outside
        low = -np.inf if packed.low is None else packed.low - margin
        high = np.inf if packed.high is None else packed.high + margin
        for key in ("valid_min", "valid_max", "valid_range"):
            attributes.pop(key, None)
        if (packed.low, packed.high) != (None, None):
            attributes["valid_range"] = sorted(
                v * packed.scale + packed.offset for v in (low, high)
            )
    return attributes


def _axis(array: Any, dim: Any, where: str) -> Axis:
    if dim not in array.coords or array.coords[dim].dims != (dim,):
        return Axis(str(dim))
    coordinate = array.coords[dim].variable
    unit = text(coordinate.attrs.get("units") or coordinate.encoding.get("units", ""))
    stored = np.dtype(coordinate.encoding.get("dtype", float))
    epsilon = float(np.finfo(stored).eps) if stored.kind == "f" else 0.0
    return measure_axis(
        str(dim), array.sizes[dim], lambda part: coordinate[part].values, unit, where, epsilon
    )
