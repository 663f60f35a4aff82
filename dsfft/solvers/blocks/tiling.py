"""The shape of the boxes, and where the next ones go."""

import math
from collections.abc import Iterator
from itertools import chain

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.goal import Goal
from dsfft.sampling.blocks import slices
from dsfft.sampling.entries import strides
from dsfft.sampling.strata import stratified
from dsfft.signals.array import ArraySignal
from dsfft.solvers.search import Allowance

# A first box has at least this many entries if the array allows: bins for some hundred tones.
_FIRST_ENTRIES = 2**15
# Reducing a complex box of this size takes about 0.5 GB.
_MAX_ENTRIES = 2**23
# Boxes stop growing here, or when fewer than this many fit in the array, or in the budget.
_GROWN_ENTRIES = 2**21
_FEWEST_TILES = 128
_FEWEST_BOXES = 12
# Each level has this many times the tiles of the one before, which one search can bridge.
_LEVEL_DOUBLINGS = 10
# Draws in a stratum before any free tile will do, and the most tiles that are listed to find one.
_TRIES, _LISTED_TILES = 4, 2**20
# An array in memory is validated on boxes of this many entries, which give their error to 5%.
_SMALL_ENTRIES = 2**10


class BoxTiling:
    """An array cut into tiles of whole chunks. Each tile gives at most one box.

    A box is its whole tile, unless one chunk is too large for memory or for `max_samples`.
    """

    def __init__(self, signal: ArraySignal, goal: Goal, shape: tuple[int, ...] | None) -> None:
        self._signal, self._goal = signal, goal
        self.lengths = signal.problem.lengths
        in_memory = signal.layout.medium == "memory"
        self._chunk = np.minimum(1 if in_memory else signal.layout.chunks, self.lengths)
        self.shape = shape or self._first_shape()
        self.sides = np.array(self.shape, np.int64)
        self.pitch = np.maximum(self.sides, self._chunk)
        # A few huge chunks are too few to stand apart, so there the boxes share chunks.
        if math.prod((-(-self.lengths // self.pitch)).tolist()) < _FEWEST_BOXES:
            self.pitch = self.sides
        self.counts = -(-self.lengths // self.pitch)
        self._uncut = (self.lengths - self.sides) // self.pitch + 1
        self.total = math.prod(self.counts.tolist())
        #: The (levels, dim) tiles along each axis of nested regions. The last is the whole array.
        self.levels = self._levels()

    def box_cost(self, shape: tuple[int, ...] | None = None) -> Cost:
        return self._signal.box_cost(slices(np.zeros_like(self.lengths), shape or self.shape))

    def affordable(self, left: Allowance) -> int:
        """About how many boxes the budget covers."""
        samples, _, size = self.box_cost()
        return min(left.samples // samples, left.bytes // size if size else left.samples)

    def larger(self) -> tuple[int, ...] | None:
        """The shape with up to 8 times the entries, if the array and the budget allow one."""
        shape = self._grow(self.sides, 8 * math.prod(self.shape))
        return shape if shape != self.shape else None

    def smallest(self) -> "BoxTiling":
        """The tiling for validation, whose boxes are single chunks."""
        sides = np.minimum(self.sides, self._chunk)
        if self._signal.layout.medium == "memory":
            sides = _halved(self.sides, _SMALL_ENTRIES)
        return BoxTiling(self._signal, self._goal, tuple(sides.tolist()))

    def region(self, level: int, anchor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first entry and the extent of a level's region, around the entry `anchor`."""
        tiles = self.levels[level]
        first = np.clip(anchor // self.pitch - tiles // 2, 0, self.counts - tiles) * self.pitch
        return first, np.minimum(tiles * self.pitch, self.lengths - first)

    def draw(
        self,
        rng: np.random.Generator,
        count: int,
        read: np.ndarray,
        region: tuple[np.ndarray, np.ndarray] | None = None,
        whole: bool = False,
    ) -> np.ndarray:
        """Up to (count, dim) origins, one in each stratum of a region, or else anywhere in it.

        Their tiles meet none of the (boxes, 2, dim) boxes that were `read`. `whole` prefers the
        tiles that the array's edge does not cut short.
        """
        first, extent = region or (0 * self.lengths, self.lengths)
        first, counts = first // self.pitch, -(-extent // self.pitch)
        uncut = np.clip(self._uncut - first, 1, counts) if whole else counts
        tries = np.stack([stratified(rng, uncut, count) for _ in range(_TRIES)], axis=1)

        def anywhere() -> Iterator[np.ndarray]:
            total = math.prod(counts.tolist())
            if total > _LISTED_TILES:
                yield from rng.integers(counts, size=(_TRIES * (count + len(read)), len(counts)))
            else:
                yield from rng.permutation(total)[:, None] // strides(counts) % counts

        origins: dict[bytes, np.ndarray] = {}
        others = anywhere()
        for tiles in tries:
            for tile in chain(tiles, others):
                corner = (first + tile) * self.pitch
                if corner.tobytes() not in origins and self.unread(corner, read):
                    room = np.minimum(self.pitch, self.lengths - corner) - self.sides
                    origins[corner.tobytes()] = corner + rng.integers(np.maximum(room, 0) + 1)
                    break
        return np.array(list(origins.values()), np.int64).reshape(-1, len(counts))

    def unread(self, origin: np.ndarray, read: np.ndarray) -> bool:
        """Whether the tile of a box meets none of the (boxes, 2, dim) boxes."""
        corner = origin // self.pitch * self.pitch
        return not ((read[:, 0] < corner + self.pitch) & (read[:, 1] > corner)).all(axis=1).any()

    def boxes(self, origins: np.ndarray) -> np.ndarray:
        """The (boxes, 2, dim) first entries and ends of the boxes at some origins."""
        return np.stack([origins, np.minimum(origins + self.sides, self.lengths)], axis=1)

    @property
    def ragged(self) -> float:
        """The share of the tiles that the array's edge cuts short."""
        return 1 - float(np.prod(self._uncut / self.counts))

    def corners(self) -> np.ndarray:
        """The origins of the boxes that hold the array's first and last entries."""
        last = (self.counts - 1) * self.pitch
        return np.unique([0 * last, np.maximum(last, self.lengths - self.sides)], axis=0)

    def _first_shape(self) -> tuple[int, ...]:
        most = min(_MAX_ENTRIES, max(64, (self._goal.max_samples or 2**62) // _FEWEST_BOXES))
        if ((sides := _halved(self._chunk, most)) < self._chunk).any():
            return tuple(sides.tolist())
        return self._grow(sides, max(_FIRST_ENTRIES, 64 * (self._goal.k or 0)) * 2 - 1)

    def _grow(self, sides: np.ndarray, entries: int) -> tuple[int, ...]:
        """Double the shortest side, again and again, within a number of entries."""
        goal = self._goal
        entries = min(entries, _GROWN_ENTRIES, self._signal.problem.size // _FEWEST_TILES)
        while (short := (sides < self.lengths) & (sides >= self._chunk)).any():
            axis = np.flatnonzero(short)[np.argmin(sides[short])]
            grown = sides.copy()
            # Doubling would leave a last tile that is mostly past the edge.
            grown[axis] = (
                self.lengths[axis] if 3 * sides[axis] > self.lengths[axis] else (2 * sides[axis])
            )
            cost = self.box_cost(tuple(grown.tolist()))
            if (
                cost.samples > entries
                or cost.samples * 2 * _FEWEST_BOXES > (goal.max_samples or math.inf)
                or cost.bytes * 2 * _FEWEST_BOXES > (goal.max_bytes or math.inf)
            ):
                break
            sides = grown
        return tuple(sides.tolist())

    def _levels(self) -> np.ndarray:
        tiles = np.ones_like(self.counts)
        steps = [tiles]
        while (short := tiles < self.counts).any():
            axis = np.flatnonzero(short)[np.argmin(tiles[short])]
            tiles = tiles.copy()
            tiles[axis] = min(2 * tiles[axis], self.counts[axis])
            steps.append(tiles)
        count = max(1, -(-(len(steps) - 1) // _LEVEL_DOUBLINGS))
        return np.array([steps[(len(steps) - 1) * (i + 1) // count] for i in range(count)])


def _halved(sides: np.ndarray, entries: int) -> np.ndarray:
    """Halve the longest side until there are at most so many entries."""
    sides = sides.copy()
    while math.prod(sides.tolist()) > entries:
        sides[np.argmax(sides)] = (sides.max() + 1) // 2
    return sides
