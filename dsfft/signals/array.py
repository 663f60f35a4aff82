"""Arrays as signals, wherever they are stored."""

import hashlib
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.errors import ArgumentError, SignalError
from dsfft.core.problem import MAX_LENGTH, Problem
from dsfft.signals.base import BATCH_COORDINATES, PointSet, Signal
from dsfft.signals.files.grid import Box
from dsfft.signals.files.memory import MemorySource, owner
from dsfft.signals.files.source import Layout, Source, describe

__all__ = ["ArraySignal", "Layout", "open_array"]

# Points that share a batch share their chunks' reads, so a chunked array takes 64 MB of
# coordinates at a time.
CHUNKED_BATCH_COORDINATES = 2**23


class ArraySignal(Signal):
    """An array whose entries are read on demand. `dtype` is the type of the values read."""

    def __init__(self, source: Source | np.ndarray) -> None:
        if isinstance(source, np.ndarray):
            source = MemorySource(source)
        _check(source)
        self.source = source
        self.layout = source.layout
        # The absolute path, or the URL without credentials, of a stored array.
        self.location = source.location
        self.shape = source.shape
        # `epsilon` is the relative spacing of the stored values: float16 is read as float32, but
        # stays coarse.
        self.dtype, self.epsilon = source.encoding.value_type(source.dtype)
        if source.axes is None:
            self.problem = Problem("array", source.shape)
        else:
            names, spacing, units = zip(*source.axes, strict=True)
            self.problem = Problem("array", source.shape, None, names, spacing, units)

    def __repr__(self) -> str:
        source = self.source
        where = f", from {self._name()}" if source.location or source.variable else ""
        return f"<dsfft array of shape {self.shape}, {source.dtype.name}{where}>"

    def sample(self, points: np.ndarray) -> np.ndarray:
        values = self.source.encoding.decode(self.source.take(points), self.dtype)
        if (at := _infinite(values)) is not None:
            raise self._infinite_error(points[at[0]].tolist())
        return values

    def read(self, box: Box) -> np.ndarray:
        """The entries of a box, with NaN for gaps. It may be a view, so never write to it."""
        values = self.source.encoding.decode(self.source.read(box), self.dtype)
        if (at := _infinite(values)) is not None:
            axes = zip(self.shape, box, at, strict=True)
            raise self._infinite_error([range(n)[part][i] for n, part, i in axes])
        return values

    def evaluate(self, request: PointSet, start: int, stop: int) -> np.ndarray:
        chunked = self.layout.medium == "chunked"
        batch = (CHUNKED_BATCH_COORDINATES if chunked else BATCH_COORDINATES) // len(self.shape)
        parts = [self.sample(points) for points in request.batches(start, stop, batch)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def cost(self, request: PointSet) -> Cost:
        grid = self.source.grid
        if grid is None:
            return Cost(request.size)
        chunks = np.empty((0, len(self.shape)), np.int64)
        for points in request.batches(0, request.size, BATCH_COORDINATES // len(self.shape)):
            chunks = grid.distinct(np.concatenate([chunks, grid.locate(points)]))
        return Cost(request.size, len(chunks), grid.entries(chunks) * self.layout.itemsize)

    def box_cost(self, box: Box) -> Cost:
        """What `read(box)` costs."""
        size = prod(len(range(n)[part]) for n, part in zip(self.shape, box, strict=True))
        if self.source.grid is None:
            return Cost(size)
        chunks, entries = self.source.grid.cover(box)
        return Cost(size, chunks, entries * self.layout.itemsize)

    def extent(self) -> tuple[int, int]:
        grid = self.source.grid
        return (0, 0) if grid is None else (grid.total, self.problem.size * self.layout.itemsize)

    def identity(self) -> str:
        """A fingerprint that changes when the data is another array, or has been rewritten."""
        source = self.source
        facts = (source.location, source.variable, self.shape, source.dtype.str, source.encoding)
        return hashlib.sha256(repr((facts, source.version())).encode()).hexdigest()

    def _name(self) -> str:
        return describe(self.source.location, self.source.variable)

    def _infinite_error(self, index: list[int]) -> SignalError:
        return SignalError(
            f"The entry at index {tuple(index)} of {self._name()} is infinite. "
            "If it was not measured, set it to NaN or mask it, and it will be left out."
        )


def open_array(
    path_or_url: Any,
    variable: str | None = None,
    *,
    storage_options: Mapping[str, Any] | None = None,
) -> ArraySignal:
    """Open an array without loading it.

    Args:
        path_or_url: a .npy, .npz, Zarr, HDF5, NetCDF or FITS file, on disk or at an s3://, gs://
            or http(s):// address; or an object of NumPy, Zarr, Dask, xarray, h5py, netCDF4 or
            Astropy.
        variable: the array to take, where there are several.
        storage_options: passed to fsspec to reach a URL: credentials, an endpoint, headers.
    """
    if variable is None:
        if type(path_or_url) is np.ndarray and not isinstance(owner(path_or_url), np.memmap):
            return ArraySignal(path_or_url)
        if isinstance(path_or_url, ArraySignal):
            return path_or_url
    if isinstance(path_or_url, ArraySignal):
        if variable == path_or_url.source.variable:
            return path_or_url
        raise ArgumentError(
            f"This array is already open. Give variable={variable!r} to open_array."
        )
    from dsfft.signals.files.opening import open_source

    return ArraySignal(open_source(path_or_url, variable, storage_options))


def _check(source: Source) -> None:
    """Refuse what has no spectrum."""
    if source.dtype.kind not in "biufc":
        fields = source.dtype.names
        fix = f"Pass one of its fields: {', '.join(fields)}" if fields else "Convert it to numbers"
        fault = f"it is not numeric: its type is {source.dtype}. {fix}"
    elif not source.shape:
        fault = "it is a scalar, with no axis"
    elif 0 in source.shape:
        fault = f"it is empty: its shape is {source.shape}"
    elif max(source.shape) > MAX_LENGTH:
        fault = f"its shape is {source.shape}, and an axis may have at most {MAX_LENGTH:,} entries"
    else:
        return
    error = ArgumentError if source.location is None else SignalError
    raise error(f"Cannot transform {describe(source.location, source.variable)}: {fault}.")


def _infinite(values: np.ndarray) -> tuple[np.intp, ...] | None:
    """The index of the first infinite value, if there is one."""
    # NumPy tests floats several times faster than complex numbers.
    fast = values.dtype.kind == "c" and values.flags.c_contiguous
    if not np.isinf(values.view(values.real.dtype) if fast else values).any():
        return None
    return np.unravel_index(np.isinf(values).argmax(), values.shape)
