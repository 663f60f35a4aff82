"""Arrays as signals, wherever they are stored."""

import hashlib
from collections.abc import Mapping
from math import prod
from typing import Any

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.errors import ArgumentError, SignalError
from dsfft.core.problem import Problem
from dsfft.signals.base import BATCH_COORDINATES, PointSet, Signal
from dsfft.signals.files.axes import Axis, measure, standard
from dsfft.signals.files.grid import Box
from dsfft.signals.files.memory import MemorySource, owner
from dsfft.signals.files.reindexed import Spread
from dsfft.signals.files.selection import select as select_part
from dsfft.signals.files.source import Layout, Source, TabularError, describe, require_numbers
from dsfft.signals.files.times import DAY, clock_of, show

__all__ = ["ArraySignal", "Layout", "open_array"]

# Points that share a batch share their chunks' reads, so a chunked array takes 64 MB of
# coordinates at a time.
CHUNKED_BATCH_COORDINATES = 2**23


class ArraySignal(Signal):
    """An array whose entries are read on demand. `dtype` is the type of the values read.

    Along `axes`, which are all by default, rows that a coordinate lacks are put in as gaps.
    """

    def __init__(self, source: Source | np.ndarray, axes: tuple[int, ...] | None = None) -> None:
        if isinstance(source, np.ndarray):
            source = MemorySource(source)
        require_numbers(source)
        self._given, self._axes = source, [measure(source, dim) for dim in source.dims]
        chosen = {i: axis for i, axis in enumerate(self._axes) if axes is None or i in axes}
        slots = {i: axis.slots for i, axis in chosen.items() if axis.slots is not None}
        self.source = Spread(source, slots) if slots else source
        self.layout, self.shape = self.source.layout, self.source.shape
        # The absolute path, or the URL without credentials, of a stored array.
        self.location = source.location
        self.attributes = dict(source.attributes)
        # `epsilon` is the relative spacing of the stored values: float16 is read as float32, but
        # stays coarse.
        self.dtype, self.epsilon = source.encoding.value_type(source.dtype)
        spacing = [
            axis.spacing if axis.slots is None or i in slots else None
            for i, axis in enumerate(self._axes)
        ]
        self.problem = Problem(
            "array",
            self.shape,
            names=source.dims or None,
            spacing=tuple(spacing) or None,
            units=tuple(axis.unit for axis in self._axes) or None,
            variable=source.variable,
        )
        found = (_doubt(source.dims[i], axis) for i, axis in chosen.items())
        self.doubts = (*source.doubts, *filter(None, found))

    def along(self, axes: tuple[int, ...] | None) -> "ArraySignal":
        """The array to transform along `axes`, or all. The others may have any coordinates."""
        for i, axis in enumerate(self._axes):
            if axis.fault and axis.is_time and (axes is None or i in axes):
                raise self._uneven_error(self._given.dims[i], axis)
        if any(axis.fault or axis.jitter or axis.slots is not None for axis in self._axes):
            return ArraySignal(self._given, axes)
        return self

    def coordinates(self) -> dict[str, tuple[tuple[str, ...], np.ndarray, dict[str, str]]]:
        """Each coordinate's dimensions, values and attributes. Times are numbers, as in CF."""
        plain = {name: standard(name, each) for name, each in self.source.coordinates.items()}
        return {name: (c.dims, c.values(), dict(c.attributes)) for name, c in plain.items()}

    def origin(self, axis: int) -> str:
        """Where an axis starts, which is where phases refer to."""
        scale = self._given.scale(self._given.dims[axis]) if self._given.dims else None
        if scale is None:
            return "index 0"
        return show(scale.values((slice(0, 1),))[0].item(), scale.attributes)

    def __repr__(self) -> str:
        source = self.source
        where = f", from {self._name()}" if source.location or source.variable else ""
        return f"<dsfft array of shape {self.shape}, {source.dtype.name}{where}>"

    def sample(self, points: np.ndarray) -> np.ndarray:
        values = self.source.encoding.decode(self.source.take(points), self.dtype)
        if (at := _infinite(values)) is not None:
            raise self._infinite_error(points[at[0]].tolist())
        return values

    def read(self, box: Box, checked: bool = True) -> np.ndarray:
        """The entries of a box, with NaN for gaps. It may be a view, so never write to it.

        Unless `checked`, infinite entries pass: a caller that sums the entries will see them.
        """
        values = self.source.encoding.decode(self.source.read(box), self.dtype)
        if checked and (at := _infinite(values)) is not None:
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

    def _uneven_error(self, name: str, axis: Axis) -> SignalError:
        fault = f"The coordinate {name!r} of {self._name()} is unevenly spaced: {axis.fault}."
        scale = self._given.scale(name)
        if scale is None or prod(self.shape) > scale.shape[0]:
            return SignalError(
                f"{fault} Select one position, which is fitted on its own times; or put the data "
                f"on an even grid; or work by index, with xarray's .drop_vars({name!r})."
            )
        times, unit = scale.values().astype(float), axis.unit
        if (clock := clock_of(scale.attributes)) is not None:
            if clock.is_civil:
                times, unit = clock.dates(times), ""
            else:
                times, unit = times * (clock.tick / DAY), "days"
        y = self.source.variable if self.source.variable not in (None, name) else "value"
        columns = {name: times, str(y): self.read((slice(None),) * len(self.shape)).ravel()}
        return TabularError(f"{fault} dsfft.Table fits such a series.", columns, name, y, unit)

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
    select: Mapping[str | int, Any] | None = None,
) -> ArraySignal:
    """Open an array without loading it.

    Args:
        path_or_url: a .npy, .npz, Zarr, HDF5, NetCDF or FITS file, on disk or at an s3://, gs://
            or http(s):// address; a glob or list of such files, which are joined; or an object of
            NumPy, Zarr, Dask, xarray, pandas, h5py, netCDF4 or Astropy.
        variable: the array to take, where there are several.
        storage_options: passed to fsspec to reach a URL: credentials, an endpoint, headers.
        select: the part to take: for an axis, one value of its coordinate or a slice of them.
    """
    thing = path_or_url
    if isinstance(thing, ArraySignal):
        if variable not in (None, thing.source.variable):
            raise ArgumentError(
                f"This array is already open. Give variable={variable!r} to open_array."
            )
        if select is None:
            return thing
        source = thing._given
    elif variable is None and type(thing) is np.ndarray and type(owner(thing)) is np.ndarray:
        source = MemorySource(thing)
    else:
        from dsfft.signals.files.opening import open_source

        source = open_source(thing, variable, storage_options)
    if select is not None:
        require_numbers(source)
        source = select_part(source, select)
    signal = ArraySignal(source)
    # A series has one axis to transform, so uneven times can be met now.
    return signal.along(None) if max(signal.shape) == prod(signal.shape) else signal


def _doubt(name: str, axis: Axis) -> str:
    if axis.fault:
        return (
            f"The coordinate {name!r} is unevenly spaced ({axis.fault}), so that axis goes by "
            "index and has no physical frequency."
        )
    if axis.jitter:
        return (
            f"The times {name!r} were taken for even, though some are {axis.jitter:.0%} of a step "
            "off. That weakens lines whose period is a few steps."
        )
    if axis.slots is not None and not axis.is_time:
        length = int(axis.slots[-1]) + 1
        return (
            f"The coordinate {name!r} lacks {length - len(axis.slots):,} of {length:,} even steps, "
            "which were taken for gaps."
        )
    return ""


def _infinite(values: np.ndarray) -> tuple[np.intp, ...] | None:
    """The index of the first infinite value, if there is one."""
    # NumPy tests floats several times faster than complex numbers.
    fast = values.dtype.kind == "c" and values.flags.c_contiguous
    if not np.isinf(values.view(values.real.dtype) if fast else values).any():
        return None
    return np.unravel_index(np.isinf(values).argmax(), values.shape)
