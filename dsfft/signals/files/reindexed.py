"""An array seen through other indices: a part of it, or its rows spread over an even grid."""

from collections.abc import Mapping, Sequence
from math import prod

import numpy as np

from dsfft.signals.files.grid import Box, ChunkGrid
from dsfft.signals.files.source import Layout, Source, content_hash


class _Reindexed(Source):
    def __init__(self, inner: Source) -> None:
        self._inner = inner
        self.dtype, self.encoding, self.concurrency = inner.dtype, inner.encoding, inner.concurrency
        self.location, self.variable, self.doubts = inner.location, inner.variable, inner.doubts
        self.dims, self.attributes = inner.dims, inner.attributes

    def require_room(self) -> None:
        self._inner.require_room()

    def _cut(self, chunks: Sequence[int | np.ndarray], itemsize: int) -> None:
        self.grid = ChunkGrid(self.shape, chunks)
        self.layout = Layout(self._inner.layout.medium, self.grid.largest, itemsize)


class Selected(_Reindexed):
    """A range of each axis, or one index, which drops the axis."""

    def __init__(self, inner: Source, picks: Sequence[int | range]) -> None:
        super().__init__(inner)
        self._picks = tuple(picks)
        kept = {axis: pick for axis, pick in enumerate(picks) if isinstance(pick, range)}
        self.shape = tuple(map(len, kept.values()))
        if inner.dims:
            named = dict(zip(inner.dims, picks, strict=True))
            self.dims = tuple(inner.dims[axis] for axis in kept)
            self.steps = {
                name: (spacing and spacing * pick.step, unit)
                for name, (spacing, unit) in inner.steps.items()
                if isinstance(pick := named[name], range)
            }
            self.coordinates = {
                name: Selected(coordinate, [named[dim] for dim in coordinate.dims])
                for name, coordinate in inner.coordinates.items()
            }
        self.layout = Layout("memory", self.shape, inner.layout.itemsize)
        if (grid := inner.grid) is not None:
            chunks = [
                grid.lengths(axis)
                if pick == range(inner.shape[axis])
                else np.diff(np.clip(-((pick.start - grid.edges(axis)) // pick.step), 0, len(pick)))
                for axis, pick in kept.items()
            ]
            # Chunks are fetched whole, so each entry is charged its share of those left out.
            _, fetched = grid.cover(self._box((slice(None),) * len(kept)))
            self._cut(chunks, round(inner.layout.itemsize * fetched / prod(self.shape)))

    def take(self, points: np.ndarray) -> np.ndarray:
        columns = iter(points.T)
        inner = np.empty((len(points), len(self._picks)), np.int64)
        for axis, pick in enumerate(self._picks):
            inner[:, axis] = (
                pick if isinstance(pick, int) else pick.start + pick.step * next(columns)
            )
        return self._inner.take(inner)

    def read(self, box: Box) -> np.ndarray:
        drop = tuple(0 if isinstance(pick, int) else slice(None) for pick in self._picks)
        return self._inner.read(self._box(box))[(*drop, ...)]

    def version(self) -> object:
        return self._picks, self._inner.version()

    def _box(self, box: Box) -> Box:
        parts = iter(box)
        ranges = [
            range(pick, pick + 1) if isinstance(pick, int) else pick[next(parts)]
            for pick in self._picks
        ]
        return tuple(slice(wanted.start, wanted.stop, wanted.step) for wanted in ranges)


class Spread(_Reindexed):
    """`slots[axis]` is the increasing index of each row. The indices between them are masked."""

    def __init__(self, inner: Source, slots: Mapping[int, np.ndarray]) -> None:
        super().__init__(inner)
        self._slots = dict(slots)
        self.shape = tuple(
            int(slots[axis][-1]) + 1 if axis in slots else n for axis, n in enumerate(inner.shape)
        )
        spread = {inner.dims[axis] for axis in slots}
        self.coordinates = {
            name: coordinate
            for name, coordinate in inner.coordinates.items()
            if spread.isdisjoint(coordinate.dims)
        }
        self.layout = Layout("memory", self.shape, inner.layout.itemsize)
        if (grid := inner.grid) is not None:
            chunks = [
                np.diff(slots[axis][grid.edges(axis)[:-1]], append=n)
                if axis in slots
                else grid.lengths(axis)
                for axis, n in enumerate(self.shape)
            ]
            self._cut(chunks, inner.layout.itemsize)

    def take(self, points: np.ndarray) -> np.ndarray:
        rows, present = points.copy(), np.ones(len(points), bool)
        for axis, slots in self._slots.items():
            rows[:, axis] = np.searchsorted(slots, points[:, axis])
            present &= slots[rows[:, axis]] == points[:, axis]
        values = _gaps((len(points),), self.dtype)
        if present.any():
            values[present] = self._inner.take(rows[present])
        return values

    def read(self, box: Box) -> np.ndarray:
        ranges = [range(n)[part] for n, part in zip(self.shape, box, strict=True)]
        inner = list(box)
        for axis, slots in self._slots.items():
            ends = np.searchsorted(slots, [ranges[axis].start, ranges[axis].stop])
            inner[axis] = slice(*ends.tolist())
        if any(inner[axis].start >= inner[axis].stop for axis in self._slots):
            return _gaps(tuple(map(len, ranges)), self.dtype)
        values = self._inner.read(tuple(inner))
        for axis, slots in self._slots.items():
            wanted, before = ranges[axis], (slice(None),) * axis
            shape = (*values.shape[:axis], wanted.stop - wanted.start, *values.shape[axis + 1 :])
            spread = _gaps(shape, self.dtype)
            spread[(*before, slots[inner[axis]] - wanted.start)] = values
            values = spread[(*before, slice(None, None, wanted.step))]
        return values

    def version(self) -> object:
        return {axis: content_hash(s) for axis, s in self._slots.items()}, self._inner.version()


def _gaps(shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
    return np.ma.MaskedArray(np.zeros(shape, dtype), np.ones(shape, bool))
