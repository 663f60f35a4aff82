"""A lattice of points and its shifted copies, and the FFT that sorts their modes into bins."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import lru_cache
from math import pi, prod
from typing import Any

import numpy as np

from dsfft.core.problem import UNIT
from dsfft.sampling.base import PointRequest

# A windowed lattice has this many points per bin. Its Kaiser taper then reaches two bins to either
# side of a mode, and leaks 3e-15 beyond them.
WINDOW_POINTS = 6
WINDOW_BETA = 2 * pi * WINDOW_POINTS
WINDOW_TAPS = 4
# Coordinates of the unshifted lattice that are kept while its shifted copies are built (64 MB).
_KEPT_COORDINATES = 2**23

_NO_SHIFTS = np.zeros(1, dtype=np.int64)
_NOTHING = np.zeros(0, dtype=np.int64)


@dataclass(frozen=True, eq=False)
class Lattice(PointRequest):
    """One unshifted lattice, then one copy of it per shift.

    For a function (`shape` is None) it is the rank-1 lattice t = (h·z mod p)/p + origin/UNIT,
    mod 1, where `orders` is (p,) and `generators` is [z]. Frequency w falls in bin w·z mod p.

    On a grid it is the coset Σ hⱼ·generators[j] + origin mod `shape` of a subgroup, with hⱼ
    below orders[j]. If `windowed`, the one generator is any stride instead, and a taper over
    WINDOW_POINTS points per bin stands in for the missing period.

    Attributes:
        orders: the shape of the FFT; its product is the number of bins.
        generators: (len(orders), dim) int64, not negative.
        origin: (dim,) int64, not negative.
        shape: (dim,) int64 axis lengths of a grid, or None.
        starts, axes, steps: the shifts as compressed rows. Shift j moves the distinct axes
            `axes[starts[j]:starts[j + 1]]` by the matching `steps`, in the origin's units.
        gains: (shifts,) int64, for decoding; see `sampling.shifts`. Without them the lattice
            shows modes but names none.
    """

    orders: tuple[int, ...]
    generators: np.ndarray
    origin: np.ndarray
    shape: np.ndarray | None = None
    windowed: bool = False
    starts: np.ndarray = None  # type: ignore[assignment]
    axes: np.ndarray = None  # type: ignore[assignment]
    steps: np.ndarray = None  # type: ignore[assignment]
    gains: np.ndarray = None  # type: ignore[assignment]

    def __post_init__(self) -> None:
        # A dataclass refuses arrays as defaults.
        if self.starts is None:
            self.__dict__.update(starts=_NO_SHIFTS, axes=_NOTHING, steps=_NOTHING)
        if self.gains is None:
            self.__dict__.update(gains=_NOTHING)

    @property
    def count(self) -> int:
        """The number of copies: the shifts, and one."""
        return len(self.starts)

    @property
    def length(self) -> int:
        """The points of one copy."""
        return prod(self.orders) * (WINDOW_POINTS if self.windowed else 1)

    @property
    def size(self) -> int:
        return self.count * self.length

    @property
    def taps(self) -> int:
        """The bins that a mode reaches."""
        return WINDOW_TAPS if self.windowed else 1

    @property
    def averaging(self) -> float:
        """The variance of a sample's noise over that of a bin's."""
        return 1 / _taper(self.orders[0])[1] if self.windowed else prod(self.orders)

    def batches(self, start: int, stop: int, batch: int) -> Iterator[np.ndarray]:
        return (self._fractions if self.shape is None else self._indices)(start, stop, batch)

    def bins(self, values: np.ndarray) -> np.ndarray:
        """Sort (size,) values into (bins, count) complex128. A singleton gives its coefficient."""
        if values.dtype.char not in "dD":
            values = values.astype(np.result_type(values, np.float64))
        if self.windowed:
            folds = values.reshape(self.count, WINDOW_POINTS, -1)
            copies = np.einsum("fb,lfb->lb", _taper(self.orders[0])[0], folds)
        else:
            copies = values.reshape(self.count, *self.orders)
        for axis in range(1, copies.ndim):
            copies = np.fft.fft(copies, axis=axis, norm="forward")
        return np.ascontiguousarray(copies.reshape(self.count, -1).T)

    def values(self, bins: np.ndarray) -> np.ndarray:
        """The adjoint of `bins` times their number. Unless `windowed`, that is its inverse."""
        copies = bins.T.reshape(self.count, *self.orders)
        values = np.fft.ifftn(copies, axes=range(1, copies.ndim), norm="forward")
        return (values[:, None] * _taper(self.orders[0])[0] if self.windowed else values).ravel()

    def _indices(self, start: int, stop: int, batch: int) -> Iterator[np.ndarray]:
        from dsfft.sampling.cosets import coset_indices

        assert self.shape is not None
        counts = np.array((self.length,) if self.windowed else self.orders)
        coset = counts, self.windowed, self.generators, self.origin, self.shape
        for first in range(start, stop, batch):
            last = min(first + batch, stop)
            yield coset_indices(first, last, *coset, self.starts, self.axes, self.steps)

    def _fractions(self, start: int, stop: int, batch: int) -> Iterator[np.ndarray]:
        length = self.length
        reuse = stop - start > length and length * len(self.origin) <= _KEPT_COORDINATES
        whole = self._unshifted(np.arange(length)) if reuse else None
        for first in range(start, stop, batch):
            last = min(first + batch, stop)
            positions = np.arange(first, last) % length
            points = self._unshifted(positions) if whole is None else whole.take(positions, axis=0)
            for copy in range(max(1, first // length), (last - 1) // length + 1):
                low = copy * length - first
                self._shift(points[max(0, low) : low + length], copy - 1)
            yield points

    def _unshifted(self, positions: np.ndarray) -> np.ndarray:
        (prime,) = self.orders
        points = (positions[:, None] * self.generators[0] % prime) / prime
        points += 1.0  # rounds to a multiple of 1/UNIT
        points += self.origin / UNIT - 1.0
        points -= np.floor(points)
        return points

    def _shift(self, points: np.ndarray, shift: int) -> None:
        row = slice(self.starts[shift], self.starts[shift + 1])
        moved = points[:, self.axes[row]] + self.steps[row] / UNIT
        points[:, self.axes[row]] = moved - np.floor(moved)


def window_gain(distance: Any) -> Any:
    """The share of a mode that a window passes to a bin at a distance of up to two bins."""
    square = distance * distance / 4
    root = np.sqrt(np.maximum(1 - square, 1e-6))
    return np.exp(-WINDOW_BETA * square / (1 + root)) / root * -np.expm1(-2 * WINDOW_BETA * root)


@lru_cache(maxsize=8)
def _taper(bins: int) -> tuple[np.ndarray, float]:
    """Kaiser weights (WINDOW_POINTS, bins) that sum to `bins`, and the noise gain of a bin."""
    from scipy.special import i0

    length = WINDOW_POINTS * bins
    weights = i0(WINDOW_BETA * np.sqrt(1 - np.linspace(-1, 1, length + 1)[:-1] ** 2))
    weights /= weights.sum()
    return (weights * bins).reshape(WINDOW_POINTS, bins), float(weights @ weights)
