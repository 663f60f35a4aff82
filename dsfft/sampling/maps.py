"""One block of a cube, read once: a tile of positions at some slabs of steps.

A block gives the series at a few of its positions, the *stations*, from which the frequencies are
found. Once they are known, it also gives its part of their maps.
"""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from math import prod
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from dsfft.bases.trended import TrendedWaves
from dsfft.core.cost import Cost
from dsfft.sampling.base import Request
from dsfft.sampling.projections import InfiniteValue, Projections

if TYPE_CHECKING:
    from dsfft.signals.array import ArraySignal
    from dsfft.signals.base import Signal

Box = tuple[slice, ...]

# What is held at once. With less, the products with the steps would be too thin.
_PIECE_BYTES = 2**27
# A position's variance is taken from about this many steps, which is enough to choose it by.
_VARIANCE_STEPS = 32
# A position with no value so far may have some later. This is its size beside the mean one's.
_UNSEEN_SIZE = 1e-3


@dataclass(frozen=True, eq=False)
class CubeBlock(Request):
    """Its one row is a record, whose fields `_scan` lists.

    Attributes:
        axes: the transformed axes. The others are those of the positions.
        tile: (2, other axes) where the positions start and stop.
        slabs: (slabs, 2, axes) where each box of steps starts and stops.
        rank: that of the first slab, in the order in which the job reads them.
        by_slab: whether the tile's other slabs come in other blocks.
        stations: positions, counted in C order within the tile, whose series are wanted; or how
            many to choose, with `seed`.
        modes, degree: the frequencies and the trend to be fitted, if they are known.
        colours: for each mode, the residual's power near it over its mean power.
        precise: whether the residual is too small for sums in single precision.
        sweep: the number of the pass for the maps that the block belongs to, from 1.
        goal: the k, tol and noise for which the modes were chosen.
    """

    axes: tuple[int, ...]
    tile: np.ndarray
    slabs: np.ndarray
    rank: int
    by_slab: bool
    stations: np.ndarray | int
    seed: int
    modes: np.ndarray | None = None
    degree: int = 0
    colours: np.ndarray | None = None
    precise: bool = False
    sweep: int = 0
    goal: tuple[float | None, ...] = ()

    @property
    def size(self) -> int:
        return 1

    def boxes(self) -> list[Box]:
        """Each slab of the tile, as a box of the cube."""
        places = np.argsort(self._order)
        tile = list(map(slice, *self.tile.tolist()))
        parts = ([*map(slice, *slab), *tile] for slab in self.slabs.tolist())
        return [tuple(part[place] for place in places) for part in parts]

    def steps(self, shape: tuple[int, ...]) -> np.ndarray:
        """The numbers of the slabs' steps in a cube of this shape."""
        lengths = [shape[axis] for axis in self.axes]
        grids = (np.ix_(*map(np.arange, *slab)) for slab in self.slabs)
        return np.concatenate([np.ravel_multi_index(grid, lengths).ravel() for grid in grids])

    def cost(self, signal: "Signal") -> Cost:
        costs = map(cast("ArraySignal", signal).box_cost, self.boxes())
        return Cost(*map(sum, zip(*costs, strict=True)))

    def measure(self, signal: "Signal", start: int, stop: int) -> np.ndarray:
        array = cast("ArraySignal", signal)
        try:
            return self._scan(array, partial(array.read, checked=False))
        except InfiniteValue:
            return self._scan(array, array.read)  # which says where the value is

    def _scan(self, signal: "ArraySignal", read: Callable[[Box], np.ndarray]) -> np.ndarray:
        """The record: `series` (steps, stations), and the fields that apply of

        - `choose_stations`, if they were chosen here;
        - if the modes are known, `Projections` when it is `by_slab`, and else a `TileFit`.
        """
        fields: dict[str, Any] = {}
        stations, series = self.stations, []
        projections, steps, done = None, self.steps(signal.shape), 0
        if self.modes is not None:
            lengths = tuple(signal.shape[axis] for axis in self.axes)
            real = signal.dtype.kind != "c"
            basis = TrendedWaves.of_modes(lengths, self.modes, self.degree, real)
            dtype = np.result_type(signal.dtype, np.float64 if self.precise else np.float32)
            projections = Projections(basis, self._positions, dtype)
        for parts in self._pieces(signal, read):
            if not isinstance(stations, np.ndarray):
                rng = np.random.default_rng((self.seed, *self.tile[0]))
                fields = choose_stations(parts, stations, rng) if stations else {}
                stations = fields.get("places", np.zeros(0, np.int64))
            series += [part[:, stations] for part in parts]
            here = steps[done : (done := done + sum(map(len, parts)))]
            if projections is not None:
                projections.add_values(here, parts)
            parts.clear()  # before the next piece is read
        if np.isinf(kept := np.concatenate(series)).any():
            raise InfiniteValue
        if projections is not None:
            fields |= projections.fields() if self.by_slab else projections.solve()._asdict()
        return _record({"series": kept, **fields})

    @property
    def _order(self) -> list[int]:
        dim = len(self.axes) + self.tile.shape[1]
        return [*self.axes, *(axis for axis in range(dim) if axis not in self.axes)]

    @property
    def _positions(self) -> int:
        return prod((self.tile[1] - self.tile[0]).tolist())

    def _pieces(
        self, signal: "ArraySignal", read: Callable[[Box], np.ndarray]
    ) -> Iterator[list[np.ndarray]]:
        """The slabs as (steps, positions) arrays, as many at a time as may be held."""
        boxes, order, positions = self.boxes(), self._order, self._positions

        def flat(box: Box) -> np.ndarray:
            return read(box).transpose(order).reshape(-1, positions)

        largest = int((self.slabs[:, 1] - self.slabs[:, 0]).prod(axis=1).max()) * positions
        count = max(1, _PIECE_BYTES // signal.dtype.itemsize // largest)
        readers = signal.source.concurrency
        with ThreadPoolExecutor(readers, "dsfft-read") as pool:
            each = pool.map if min(readers, count, len(boxes)) > 1 else map
            for first in range(0, len(boxes), count):
                yield list(each(flat, boxes[first : first + count]))


def choose_stations(
    parts: list[np.ndarray], count: int, rng: np.random.Generator
) -> dict[str, Any]:
    """A priority sample of the positions (Duffield, Lund and Thorup 2007, J. ACM 54, 32).

    A position's size is its variance plus the mean variance, and its priority that over a uniform
    number. The `count` of highest priority are taken. Each had the chance min(1, size / bar),
    where the bar is the next priority, so that weighted sums over them are unbiased wherever in
    the tile the power lies.
    """
    starts, positions = np.cumsum([0, *map(len, parts)]), parts[0].shape[1]
    most = max(4, min(_VARIANCE_STEPS, _PIECE_BYTES // 32 // positions))
    # At random, since evenly spaced steps could all meet a line at one phase.
    drawn = rng.choice(starts[-1], min(most, starts[-1]), replace=False)
    owners = np.searchsorted(starts, drawn, "right") - 1
    values = np.stack([parts[i][at - starts[i]] for i, at in zip(owners, drawn, strict=True)])
    present = np.isfinite(values)
    values = np.where(present, values, 0).astype(np.result_type(values, np.float64))
    seen = present.sum(axis=0)
    values -= present * (values.sum(axis=0) / np.maximum(seen, 1))
    variance = np.einsum("sp,sp->p", values.conj(), values).real / np.maximum(seen, 1)
    typical = variance.sum() / max(1, np.count_nonzero(seen)) or np.finfo(np.float64).tiny ** 0.5
    sizes = np.where(seen > 0, variance + typical, _UNSEEN_SIZE * typical)
    priorities = sizes / (1 - rng.random(len(sizes)))
    bar = np.partition(priorities, -count - 1)[-count - 1] if count < len(sizes) else 0.0
    places = np.flatnonzero(priorities > bar)
    return {"places": places, "sizes": sizes[places], "priorities": priorities[places], "bar": bar}


def _record(fields: Mapping[str, Any]) -> np.ndarray:
    """Arrays of any shapes as one row, which needs no pickle."""
    arrays = {name: np.asarray(value) for name, value in fields.items()}
    record = np.zeros(1, np.dtype([(n, a.dtype, a.shape) for n, a in arrays.items()], align=True))
    for name, array in arrays.items():
        record[name][0] = array
    return record
