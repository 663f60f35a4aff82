"""A cube cut along its chunks into tiles of positions and slabs of steps, in a spread order."""

from math import ceil, prod

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.errors import ArgumentError
from dsfft.core.goal import Goal
from dsfft.sampling.maps import CubeBlock
from dsfft.signals.array import ArraySignal
from dsfft.solvers.search import Allowance

# Chunks are joined into tiles of this many entries, which repay their overhead, but into no fewer
# tiles than a survey can choose from, and into no more positions than are cheap to hold maps of.
_TILE_ENTRIES, _FEWEST_TILES, _TILE_POSITIONS = 2**23, 128, 2**16
# The same for slabs that are sampled. Those of a tile that is read whole are as large as a tile.
_SLAB_ENTRIES, _FEWEST_SLABS = 2**18, 1024
# Fewer entries than this are never a tile of their own, nor, in memory, fewer positions.
_LEAST_ENTRIES, _LEAST_RUN = 2**20, 64
# With fewer tiles than this, the few that a survey needs are a large share of the cube.
_SURVEYED_BY_TILE = 64
# The share of a cube that is read, with its survey, unless that misleads.
_WITH_SURVEY = 1.25


class Tiling:
    """
    Attributes:
        by_slab: whether a share of the cube is some slabs of every tile, or else some whole tiles.
        tiles, slabs: (count, 2, axes) their starts and stops. Any first few are well spread.
        units: the slabs if `by_slab`, and else the tiles.
        sides: the shape of the largest tile.
    """

    def __init__(self, signal: ArraySignal, goal: Goal, by_slab: bool | None = None) -> None:
        assert goal.axes is not None
        self.signal, self.axes, self._seed = signal, goal.axes, goal.seed
        self.others = tuple(axis for axis in range(len(signal.shape)) if axis not in goal.axes)
        self.lengths = tuple(signal.shape[axis] for axis in self.axes)
        self.extent = tuple(signal.shape[axis] for axis in self.others)
        self.steps, self.positions = prod(self.lengths), prod(self.extent)

        across, along = _edges(signal, self.others), _edges(signal, self.axes)
        least = max(_LEAST_ENTRIES // self.steps, _LEAST_RUN * (signal.source.grid is None))
        wanted = min(_TILE_ENTRIES // self.steps, self.positions // _FEWEST_TILES, _TILE_POSITIONS)
        across = _joined(across, max(least, wanted))
        self.sides = tuple(int(np.diff(edges).max()) for edges in across)
        width = prod(self.sides)
        sampled = _joined(along, min(_SLAB_ENTRIES // width, self.steps // _FEWEST_SLABS))

        share = min(
            (goal.max_samples or np.inf) / signal.problem.size,
            (goal.max_bytes or np.inf) / max(1, signal.extent()[1]),
        )
        tiles, slabs = _count(across), _count(sampled)
        if by_slab is None:
            # Under a budget, only slabs give every position its maps.
            by_slab = share < _WITH_SURVEY and (share * slabs >= 2 or slabs > tiles)
            by_slab = by_slab or tiles < min(_SURVEYED_BY_TILE, slabs)
        self.by_slab = by_slab
        rng = np.random.default_rng(goal.seed)
        self.tiles = _spread(across, rng)
        self.slabs = _spread(
            sampled if self.by_slab else _joined(along, _TILE_ENTRIES // width), rng
        )
        self._numbers = {tuple(tile[0]): number for number, tile in enumerate(self.tiles.tolist())}
        self.units = self.slabs if by_slab else self.tiles
        self._require_a_start(goal)

    def block(self, tile: int, rank: int, count: int, stations: np.ndarray | int = 0) -> CubeBlock:
        """A tile at `count` slabs from the `rank`th on. The last slab is followed by the first."""
        slabs = self.slabs[np.arange(rank, rank + count) % len(self.slabs)]
        return CubeBlock(
            self.axes, self.tiles[tile], slabs, rank, self.by_slab, stations, self._seed
        )

    def number(self, block: CubeBlock) -> int | None:
        """The block's tile, or None if it comes from another tiling."""
        tile = self._numbers.get(tuple(block.tile[0].tolist()))
        if tile is None or (block.axes, block.by_slab) != (self.axes, self.by_slab):
            return None
        own = self.block(tile, block.rank, len(block.slabs))
        same = np.array_equal(own.tile, block.tile) and np.array_equal(own.slabs, block.slabs)
        return tile if same else None

    def affordable(self, left: Allowance, rank: int = 0) -> int:
        """How many units are covered, from the `rank`th on."""
        units, spent = self.units, Cost()
        if left.covers(Cost(self.signal.problem.size, 0, self.signal.extent()[1])):
            return len(units)
        for count in range(len(units)):
            spent = spent.plus(self.cost((rank + count) % len(units)))
            if not left.covers(spent):
                return count
        return len(units)

    def cost(self, rank: int) -> Cost:
        """That of one unit."""
        box = [slice(None)] * len(self.signal.shape)
        axes = self.axes if self.by_slab else self.others
        for axis, start, stop in zip(axes, *self.units[rank].tolist(), strict=True):
            box[axis] = slice(start, stop)
        return self.signal.box_cost(tuple(box))

    def _require_a_start(self, goal: Goal) -> None:
        first = self.cost(0)
        for name, needed in (("max_bytes", first.bytes), ("max_samples", first.samples)):
            if (getattr(goal, name) or needed) < needed:
                raise ArgumentError(
                    f"{name}={getattr(goal, name):,} covers neither all the steps of any position "
                    f"nor any step of all positions. Raise it to {needed:,} or more."
                )


def _edges(signal: ArraySignal, axes: tuple[int, ...]) -> list[np.ndarray]:
    """Where the chunks start along each axis, and where the last ends."""
    grid = signal.source.grid
    return [
        np.arange(signal.shape[axis] + 1) if grid is None else grid.edges(axis) for axis in axes
    ]


def _count(edges: list[np.ndarray]) -> int:
    return prod(len(along) - 1 for along in edges)


def _joined(edges: list[np.ndarray], entries: int) -> list[np.ndarray]:
    """Neighbouring boxes joined, last axis first, into equal ones of up to about `entries`."""
    joined = list(edges)
    for axis in reversed(range(len(edges))):
        count = len(edges[axis]) - 1
        factor = max(1, entries // prod(int(np.diff(along).max()) for along in joined))
        joined[axis] = np.append(
            edges[axis][: -1 : ceil(count / ceil(count / factor))], edges[axis][-1]
        )
    return joined


def _spread(edges: list[np.ndarray], rng: np.random.Generator) -> np.ndarray:
    """The boxes in an order whose first 2ʲ lie one in each of 2ʲ equal parts, at random.

    This is Owen's scrambling of van der Corput's sequence. Evenly spaced slabs would alias.
    """
    counts = np.array([len(along) - 1 for along in edges], np.int64)
    index = np.indices(counts.tolist()).reshape(len(edges), _count(edges))
    keys, parts = np.zeros((2, index.shape[1]), np.int64)
    cuts, level = np.ones_like(counts), 0
    while (cuts < counts).any():
        axis = int((counts / cuts).argmax())
        cuts[axis] *= 2
        half = index[axis] * cuts[axis] // counts[axis] % 2
        keys |= (half ^ rng.integers(2, size=parts.max() + 1)[parts]) << level
        parts, level = np.unique(2 * parts + half, return_inverse=True)[1], level + 1
    boxes = np.empty((index.shape[1], 2, len(edges)), np.int64)
    for axis, (along, at) in enumerate(zip(edges, index[:, np.argsort(keys)], strict=True)):
        boxes[:, 0, axis], boxes[:, 1, axis] = along[at], along[at + 1]
    return boxes
