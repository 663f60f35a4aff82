"""The arithmetic of a grid of chunks. Nothing here grows with the number of chunks in all."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence
from itertools import product
from math import prod
from typing import Any

import numpy as np

Box = tuple[slice, ...]


def run_shape(shape: Sequence[int], strides: Sequence[int], size: int) -> tuple[int, ...]:
    """The shape of a run of about `size` neighbouring bytes in an array with these strides."""
    return tuple(
        max(1, min(length, size // max(1, abs(stride))))
        for length, stride in zip(shape, strides, strict=True)
    )


def packed_strides(shape: Sequence[int], itemsize: int, fortran: bool = False) -> tuple[int, ...]:
    """The strides in bytes of a contiguous array."""
    return tuple(
        itemsize * prod(shape[:axis] if fortran else shape[axis + 1 :])
        for axis in range(len(shape))
    )


class ChunkGrid:
    """Chunks along each axis: of one length, or, as Dask allows, of a tuple of lengths."""

    def __init__(self, shape: Sequence[int], chunks: Sequence[Any]) -> None:
        self.shape = tuple(map(int, shape))
        # Where each chunk starts: a range for a regular axis, however many chunks it has.
        self._starts: list[Any] = [
            np.setdiff1d(np.cumsum(np.append(0, lengths)), [n])
            if np.ndim(lengths)
            else range(0, n, max(1, int(lengths)))
            for n, lengths in zip(self.shape, chunks, strict=True)
        ]
        self.largest = tuple(
            max(1, min(n, int(np.max(lengths))))
            for n, lengths in zip(self.shape, chunks, strict=True)
        )
        self.counts = tuple(map(len, self._starts))
        self.total = prod(self.counts)

    def edges(self, axis: int) -> np.ndarray:
        """Where each chunk starts along an axis, and where the last one ends."""
        starts, n = self._starts[axis], self.shape[axis]
        return np.append(np.arange(0, n, starts.step) if isinstance(starts, range) else starts, n)

    def lengths(self, axis: int) -> Any:
        """The chunks along an axis, as the constructor takes them."""
        regular = isinstance(self._starts[axis], range)
        return self.largest[axis] if regular else np.diff(self.edges(axis))

    def box(self, chunk: Sequence[int]) -> Box:
        """The entries of the chunk with these indices."""
        return tuple(slice(*self._span(axis, int(i))) for axis, i in enumerate(chunk))

    def locate(self, points: np.ndarray) -> np.ndarray:
        """The (n, dim) indices of the chunks that hold (n, dim) points."""
        chunks = np.empty(points.shape, np.int64)
        for axis, starts in enumerate(self._starts):
            if isinstance(starts, range):
                chunks[:, axis] = points[:, axis] // starts.step
            else:
                chunks[:, axis] = np.searchsorted(starts, points[:, axis], side="right") - 1
        return chunks

    def group(self, chunks: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """An order that sorts (n, dim) chunk indices, and where each distinct chunk starts."""
        fresh = np.ones(len(chunks), bool)
        if self.total < 2**63:
            flat = chunks @ np.array(packed_strides(self.counts, 1), np.int64)
            order = np.argsort(flat)
            flat = flat[order]
            fresh[1:] = flat[1:] != flat[:-1]
        else:
            order = np.lexsort(chunks.T[::-1])
            fresh[1:] = np.diff(chunks[order], axis=0).any(axis=1)
        return order, np.flatnonzero(fresh)

    def distinct(self, chunks: np.ndarray) -> np.ndarray:
        """The distinct rows of (n, dim) chunk indices."""
        order, firsts = self.group(chunks)
        return chunks[order[firsts]]

    def entries(self, chunks: np.ndarray) -> int:
        """The entries in these (n, dim) chunks, of which those at the far edges may be short."""
        huge = len(chunks) * prod(self.largest) >= 2**63
        sizes = np.ones(len(chunks), object if huge else np.int64)
        for n, starts, index in zip(self.shape, self._starts, chunks.T, strict=True):
            if isinstance(starts, range):
                sizes = sizes * np.minimum(starts.step, n - index * starts.step)
            else:
                sizes = sizes * np.diff(starts, append=n)[index]
        return int(sizes.sum())

    def cover(self, box: Box) -> tuple[int, int]:
        """The number of chunks that a box touches, and of entries in them."""
        chunks = entries = 1
        for axis, wanted in enumerate(self.ranges(box)):
            if not wanted:
                return 0, 0
            starts = self._starts[axis]
            if wanted.step <= (starts.step if isinstance(starts, range) else 1):
                first, last = self._index(axis, wanted[0]), self._index(axis, wanted[-1])
                chunks *= last - first + 1
                entries *= self._span(axis, last)[1] - int(starts[first])
            else:
                spans = [self._span(axis, index) for index, _, _ in self._cuts(axis, wanted)]
                chunks *= len(spans)
                entries *= sum(stop - start for start, stop in spans)
        return chunks, entries

    def split(self, box: Box) -> Iterator[tuple[tuple[int, ...], Box, Box]]:
        """For each chunk that a box touches: its indices, the part of it, the part of the box."""
        cuts = [self._cuts(axis, wanted) for axis, wanted in enumerate(self.ranges(box))]
        for parts in product(*cuts):
            chunk, inside, target = zip(*parts, strict=True) if parts else ((), (), ())
            yield chunk, inside, target

    def ranges(self, box: Box) -> list[range]:
        """The indices of a box along each axis. Steps are positive."""
        return [range(*part.indices(n)) for part, n in zip(box, self.shape, strict=True)]

    def _index(self, axis: int, position: int) -> int:
        starts = self._starts[axis]
        if isinstance(starts, range):
            return position // starts.step
        return bisect_right(starts, position) - 1

    def _span(self, axis: int, index: int) -> tuple[int, int]:
        starts = self._starts[axis]
        stop = starts[index + 1] if index + 1 < len(starts) else self.shape[axis]
        return int(starts[index]), int(stop)

    def _cuts(self, axis: int, wanted: range) -> Iterator[tuple[int, slice, slice]]:
        done = 0
        while done < len(wanted):
            index = self._index(axis, wanted[done])
            start, stop = self._span(axis, index)
            part = range(wanted[done], min(stop, wanted.stop), wanted.step)
            inside = slice(part.start - start, part.stop - start, part.step)
            yield index, inside, slice(done, done + len(part))
            done += len(part)
