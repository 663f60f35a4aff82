"""The shape of the boxes, and where the next ones go."""

import math
from collections.abc import Callable, Iterator
from itertools import product

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.goal import Goal
from dsfft.sampling.blocks import slices
from dsfft.signals.array import ArraySignal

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
# Places that are compared for each check, of which the loneliest is read.
_CANDIDATES = 32


class Tiling:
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
        self.total = math.prod(self.counts.tolist())
        #: The (levels, dim) tiles along each axis of nested regions. The last is the whole array.
        self.levels = self._levels()

    def box_cost(self, shape: tuple[int, ...] | None = None) -> Cost:
        return self._signal.box_cost(slices(np.zeros_like(self.lengths), shape or self.shape))

    def larger(self) -> tuple[int, ...] | None:
        """The shape with up to 8 times the entries, if the array and the budget allow one."""
        shape = self._grow(self.sides, 8 * math.prod(self.shape))
        return shape if shape != self.shape else None

    def region(self, level: int, anchor: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first entry and the extent of a level's region, around the entry `anchor`."""
        tiles = self.levels[level]
        first = np.clip(anchor // self.pitch - tiles // 2, 0, self.counts - tiles) * self.pitch
        return first, np.minimum(tiles * self.pitch, self.lengths - first)

    def draw(
        self,
        rng: np.random.Generator,
        count: int,
        region: tuple[np.ndarray, np.ndarray],
        free: Callable[[np.ndarray], bool],
        whole: bool,
    ) -> list[np.ndarray]:
        """Up to `count` origins in tiles that are `free`, one in each slab along every axis.

        `whole` avoids the boxes that the array's edge cuts short.
        """
        first, extent = region
        if whole:
            end = (self.lengths - self.sides) // self.pitch * self.pitch + 1
            extent = np.maximum(1, np.minimum(extent, end + self.pitch - 1 - first))
        slabs = rng.permuted(np.tile(np.arange(count)[:, None], len(first)), axis=0)
        origins = []
        for slab in slabs:
            for attempt in range(64):
                shares = rng.random(len(first))
                if attempt < 4:
                    shares = (slab + shares) / count
                entry = np.minimum(first + (shares * extent).astype(np.int64), self.lengths - 1)
                corner = entry // self.pitch * self.pitch
                if free(corner):
                    origins.append(self._inside(rng, corner))
                    break
        return origins

    def between(
        self,
        rng: np.random.Generator,
        count: int,
        read: np.ndarray,
        free: Callable[[np.ndarray], bool],
    ) -> list[np.ndarray]:
        """Up to `count` origins in `free` tiles, away from the (boxes, dim) origins `read`.

        The first go to the eighths of the array that have no box yet. Each of the others splits
        the thickest unread slab along some axis, and lies in a large empty region.
        """
        origins: list[np.ndarray] = []
        for first, extent in self._eighths():
            empty = not ((read >= first) & (read < first + extent)).all(axis=1).any()
            if empty and len(origins) < count:
                origins += self.draw(rng, 1, (first, extent), free, whole=False)
        tiles, count = np.vstack([read, *origins]) // self.pitch, count - len(origins)
        choices = [_split(rng, tiles[:, i], n, count) for i, n in enumerate(self.counts.tolist())]
        for left in range(count, 0, -1):
            picks = rng.integers(left, size=(_CANDIDATES, len(choices)))
            candidates = np.array(choices)[np.arange(len(choices)), picks]
            distances = (((candidates[:, None] - tiles) / self.counts) ** 2).sum(axis=2)
            best = int(distances.min(axis=1, initial=len(choices)).argmax())
            for axis, pick in zip(choices, picks[best], strict=True):
                del axis[pick]
            if free(corner := candidates[best] * self.pitch):
                tiles = np.vstack([tiles, candidates[best]])
                origins.append(self._inside(rng, corner))
        return origins

    def corners(self) -> list[np.ndarray]:
        """The origins of the boxes that hold the array's first and last entries."""
        last = (self.counts - 1) * self.pitch
        return [np.zeros_like(last), np.maximum(last, self.lengths - self.sides)]

    def _eighths(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The regions made by halving the three axes that have the most tiles."""
        axes = [i for i in np.argsort(-self.counts, kind="stable")[:3] if self.counts[i] > 1]
        middle = self.counts // 2 * self.pitch
        for upper in product((False, True), repeat=len(axes)):
            first, end = np.zeros_like(self.lengths), self.lengths.copy()
            for axis, high in zip(axes, upper, strict=True):
                (first if high else end)[axis] = middle[axis]
            yield first, end - first

    def _inside(self, rng: np.random.Generator, corner: np.ndarray) -> np.ndarray:
        room = np.minimum(self.pitch, self.lengths - corner) - self.sides
        return corner + rng.integers(np.maximum(room, 0) + 1)

    def _first_shape(self) -> tuple[int, ...]:
        sides = self._chunk.copy()
        most = min(_MAX_ENTRIES, max(64, (self._goal.max_samples or 2**62) // _FEWEST_BOXES))
        while math.prod(sides.tolist()) > most:
            sides[np.argmax(sides)] = (sides.max() + 1) // 2
        if (sides < self._chunk).any():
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


def _split(rng: np.random.Generator, taken: np.ndarray, length: int, count: int) -> list[int]:
    """Indices below `length`, each near the middle of the longest run that is not yet taken."""
    marks, chosen = np.unique(np.r_[-1, taken, length]), []
    for _ in range(count):
        at = int((np.diff(marks) + rng.random(len(marks) - 1) / 2).argmax())
        run = int(marks[at + 1] - marks[at]) - 1
        # The exact middle would put the boxes on a lattice, where frequencies have aliases.
        index = int(marks[at]) + 1 + int(run * rng.uniform(0.35, 0.65))
        chosen.append(index if run else int(rng.integers(length)))
        marks = np.union1d(marks, chosen[-1:])
    return chosen
