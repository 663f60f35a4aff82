"""Plain reads of a grid that fits in memory: chosen entries, or whole slabs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import pairwise, product
from math import prod
from typing import TYPE_CHECKING, cast

import numpy as np

from dsfft.core.cost import Cost
from dsfft.sampling.base import PointRequest, Request

if TYPE_CHECKING:
    from dsfft.signals.array import ArraySignal
    from dsfft.signals.base import Signal

# Entries in a slab of a chunked array: 8 to 32 MB, which makes a task worth sending.
_SLAB_ENTRIES = 2**21


@dataclass(frozen=True, eq=False)
class Entries(PointRequest):
    """The entries of a grid at (n,) flat int64 `positions`, counted in C order."""

    shape: tuple[int, ...]
    positions: np.ndarray

    @property
    def size(self) -> int:
        return len(self.positions)

    def batches(self, start: int, stop: int, batch: int) -> Iterator[np.ndarray]:
        # NumPy's unravel_index stops at 64 axes, and a grid may have more of length 1.
        lengths = np.array(self.shape, dtype=np.int64)
        for first in range(start, stop, batch):
            yield (
                self.positions[first : min(first + batch, stop), None] // strides(lengths) % lengths
            )


@dataclass(frozen=True)
class Slab(Request):
    """One box of an array, read whole. Its one row has the box's shape without axes of length 1.

    `counted` of its entries were used by earlier rounds, and are not counted a second time.
    Infinite entries pass, since a transform shows them without a pass of its own.
    """

    starts: tuple[int, ...]
    stops: tuple[int, ...]
    counted: int = 0

    @property
    def size(self) -> int:
        return 1

    @property
    def box(self) -> tuple[slice, ...]:
        return tuple(map(slice, self.starts, self.stops))

    def measure(self, signal: "Signal", start: int, stop: int) -> np.ndarray:
        return cast("ArraySignal", signal).read(self.box, checked=False).squeeze()[None]

    def cost(self, signal: "Signal") -> Cost:
        cost = cast("ArraySignal", signal).box_cost(self.box)
        return cost._replace(samples=cost.samples - self.counted)


def strides(lengths: np.ndarray) -> np.ndarray:
    """The step of the flat position along each axis."""
    return np.cumprod(lengths[::-1])[::-1] // lengths


def slabs(signal: "ArraySignal", used: int, read: Sequence[Slab] = ()) -> list[Slab]:
    """Boxes of whole chunks that cover all of an array but the boxes that were `read`.

    `used` of the array's entries are paid for, in those boxes and elsewhere.
    """
    edges, grid = [np.array([0, length]) for length in signal.shape], signal.source.grid
    if grid is not None and signal.layout.medium == "chunked":
        sides = list(grid.largest)
        for axis in reversed(range(len(sides))):
            step = max(1, _SLAB_ENTRIES // prod(sides))
            edges[axis] = np.append(grid.edges(axis)[:-1:step], signal.shape[axis])
            sides[axis] = min(signal.shape[axis], sides[axis] * step)
    holes = np.array([(box.starts, box.stops) for box in read], np.int64).reshape(-1, 2, len(edges))
    counted = max(0, used - int(np.diff(holes, axis=1).prod(axis=2).sum()))
    plan = []
    for spans in product(*map(pairwise, edges)):
        for first, end in _around(np.transpose(spans), holes):
            share = min(counted, int((end - first).prod()))
            plan.append(Slab(tuple(first.tolist()), tuple(end.tolist()), share))
            counted -= share
    return plan


def _around(box: np.ndarray, holes: np.ndarray) -> Iterator[np.ndarray]:
    """The parts of a (2, dim) box outside (holes, 2, dim) boxes, cut along their faces."""
    waiting = [(box, holes)]
    while waiting:
        box, holes = waiting.pop()
        holes = holes[((holes[:, 0] < box[1]) & (holes[:, 1] > box[0])).all(axis=1)]
        if not len(holes):
            yield box
            continue
        hole = holes[len(holes) // 2]
        for axis, side in np.argwhere(((hole > box[0]) & (hole < box[1])).T)[:1]:
            lower, upper = box.copy(), box.copy()
            lower[1, axis] = upper[0, axis] = hole[side, axis]
            waiting += [(upper, holes), (lower, holes)]
