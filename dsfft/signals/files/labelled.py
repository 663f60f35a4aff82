"""The labelled arrays of xarray and pandas. Lazy ones stay lazy."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from dsfft.core.errors import ArgumentError
from dsfft.signals.files.axes import held, standard
from dsfft.signals.files.chunked import LOCAL_READS
from dsfft.signals.files.encoding import cf_encoding, labels, text
from dsfft.signals.files.lazy import LazySource
from dsfft.signals.files.location import Location
from dsfft.signals.files.memory import MemorySource
from dsfft.signals.files.source import Source, unnamed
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
    source.attributes = labels(variable.attrs)
    _decode(source, variable)
    if all(source.shape):
        source.dims = tuple(map(str, array.dims))
        source.coordinates = {
            str(name): _coordinate(str(name), coordinate.variable)
            for name, coordinate in array.coords.items()
        }
    return source


def _stored_chunks(variable: Any) -> list[Any] | None:
    """The chunks of the file, which xarray records by the name of each dimension."""
    preferred = variable.encoding.get("preferred_chunks") or {}
    chunks = [preferred.get(dim) for dim in variable.dims]
    return chunks if all(isinstance(n, int | np.integer) for n in chunks) else None


def _decode(source: Source, variable: Any) -> None:
    """xarray applies a scale and an offset, but leaves the valid range in stored units."""
    keys = ("scale_factor", "add_offset", "_Unsigned")
    applied = {key: variable.encoding[key] for key in keys if key in variable.encoding}
    if not applied:
        source.encoding, source.doubts = cf_encoding(variable.attrs, source.dtype, source.glance)
        return
    stored = np.dtype(variable.encoding.get("dtype", variable.dtype))
    scale, offset = applied.get("scale_factor", 1), applied.get("add_offset", 0)

    def glance() -> np.ndarray:
        entries = np.rint((source.glance() - offset) / scale)
        return entries[np.isfinite(entries)].astype(np.int64).astype(stored)

    packed, source.doubts = cf_encoding({**variable.attrs, **applied}, stored, glance)
    if (packed.low, packed.high) != (None, None):
        margin = 0.5 * (stored.kind in "iu")  # so that rounding cannot push an entry outside
        low = -np.inf if packed.low is None else packed.low - margin
        high = np.inf if packed.high is None else packed.high + margin
        low, high = sorted(end * packed.scale + packed.offset for end in (low, high))
        source.encoding = replace(source.encoding, low=low, high=high)


def _coordinate(name: str, variable: Any) -> Source:
    dims, attributes = (
        tuple(map(str, variable.dims)),
        labels({**variable.encoding, **variable.attrs}),
    )
    if not is_in_memory(variable) and isinstance(variable.dtype, np.dtype):
        source: Source = LazySource(variable, None, 1)
        source.dims, source.attributes = dims, attributes
        return source if len(dims) > 1 else standard(name, source)
    values = (
        variable.values if isinstance(variable.dtype, np.dtype) else _index(variable.to_index())
    )
    stored = np.dtype(variable.encoding.get("dtype", float))
    if values.dtype.kind == stored.kind == "f" and "scale_factor" not in variable.encoding:
        values = values.astype(min(stored, values.dtype))  # its rounding is that of the file
    return standard(name, held(values, dims, attributes))


def from_pandas(thing: Any, wanted: str | None) -> Source:
    """A Series, a column of a DataFrame, or all of one. The index is the rows' coordinate."""
    if thing.ndim == 2 and wanted is not None:
        names = {str(name): name for name in thing.columns}
        if wanted not in names:
            raise ArgumentError(f"There is no column {wanted!r}. There are: {', '.join(names)}.")
        thing = thing[names[wanted]]
    name = None if thing.ndim == 2 or thing.name is None else str(thing.name)
    if wanted != name:
        refuse_variable(wanted, "the Series")
    values = thing.to_numpy()
    types = [thing.dtype] if thing.ndim == 1 else thing.dtypes
    if values.dtype == object and all(dtype.kind in "biuf" for dtype in types):
        values = thing.to_numpy(float, na_value=np.nan)  # nullable types
    source = MemorySource(values)
    source.variable, index = name, thing.index
    if not values.size or index.nlevels > 1:
        return source
    rows = _index(index)
    if index.name is None and rows.dtype.kind in "iu":
        # Row numbers say nothing, unless they show that rows were dropped.
        steps = np.diff(rows.astype(np.int64))
        if (steps == 1).all() or (steps <= 0).any():
            return source
    dim = "index" if index.name is None else str(index.name)
    coordinate = standard(dim, held(rows, (dim,), {}))
    if index.name is None and coordinate.dtype.kind == "f":  # dates are floats by now
        dim = "time"
        coordinate.dims = (dim,)
    source.dims, source.coordinates = (dim, unnamed(1))[: thing.ndim], {dim: coordinate}
    return source


def _index(index: Any) -> np.ndarray:
    """A pandas index in NumPy's types. Times with a zone are in UTC, where they are even."""
    import pandas

    if isinstance(index, pandas.PeriodIndex):
        index = index.to_timestamp()
    elif index.inferred_type in ("date", "datetime"):
        index = pandas.to_datetime(index, utc=True)
    elif index.inferred_type == "string" and index.str.match(r"\d{4}-\d\d").all():
        dates = pandas.to_datetime(index, format="ISO8601", utc=True, errors="coerce")
        index = index if dates.hasnans else dates
    return (index.tz_convert(None) if getattr(index, "tz", None) else index).to_numpy()
