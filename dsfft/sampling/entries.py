"""Plain reads of a grid that fits in memory: chosen entries, or whole slabs."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import product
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
        return cast("ArraySignal", signal).read(self.box).squeeze()[None]

    def cost(self, signal: "Signal") -> Cost:
        cost = cast("ArraySignal", signal).box_cost(self.box)
        return cost._replace(samples=cost.samples - self.counted)


def strides(lengths: np.ndarray) -> np.ndarray:
    """The step of the flat position along each axis."""
    return np.cumprod(lengths[::-1])[::-1] // lengths


def slabs(signal: "ArraySignal", counted: int) -> list[Slab]:
    """Boxes of whole chunks that cover an array, of which `counted` entries are paid for."""
    shape = signal.shape
    sides = list(shape)
    if signal.layout.medium == "chunked":
        sides = list(map(min, signal.layout.chunks, shape))
        for axis in reversed(range(len(shape))):
            sides[axis] = min(shape[axis], sides[axis] * max(1, _SLAB_ENTRIES // prod(sides)))
    plan = []
    for starts in product(*(range(0, n, side) for n, side in zip(shape, sides, strict=True))):
        stops = tuple(min(a + side, n) for a, side, n in zip(starts, sides, shape, strict=True))
        share = min(counted, prod(b - a for a, b in zip(starts, stops, strict=True)))
        plan.append(Slab(starts, stops, share))
        counted -= share
    return plan
