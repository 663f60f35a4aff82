"""What a mode adds to the bins of a lattice."""

from functools import cache
from types import ModuleType
from typing import NamedTuple

import numpy as np

from dsfft.bases import synthesis
from dsfft.bases.synthesis import TURN, WIDE_BAND
from dsfft.core.problem import UNIT
from dsfft.sampling.lattice import WINDOW_TAPS, Lattice, window_gain
from dsfft.sampling.shifts import Tolerance

# Entries of a temporary array: 4 MB, so that it stays in cache.
_BLOCK_ENTRIES = 2**18


class Footprint(NamedTuple):
    """Mode m adds a·weights[m, t]·phases[m, c] to bin bins[m, t] of copy c.

    There is one tap t, or WINDOW_TAPS for a window.
    """

    bins: np.ndarray
    weights: np.ndarray
    phases: np.ndarray


class Hashing:
    """A lattice's generators, origin and shifts, in this order, as exact fractions of a turn.

    `band` is the largest bandwidth; a small one saves a second pass over each frequency.
    Unless `compiled`, Numba is not loaded.
    """

    def __init__(self, lattice: Lattice, band: int = UNIT, compiled: bool = True) -> None:
        self.lattice, self.compiled = lattice, compiled
        numerators = np.concatenate([lattice.generators.ravel(), lattice.origin, lattice.steps])
        if (shape := lattice.shape) is None:
            denominators = np.full(len(numerators), UNIT)
            denominators[: len(lattice.origin)] = lattice.orders[0]
        else:
            denominators = np.concatenate(
                [shape] * (len(lattice.orders) + 1) + [shape[lattice.axes]]
            )
        high, low = (_kernels() if compiled else synthesis).fractions(numerators, denominators)
        low = low if band > WIDE_BAND else low[:0]
        orders = np.array(lattice.orders)
        #: The trailing arguments of the kernels in `peeling`.
        self.geometry = (high, low, orders, lattice.windowed, lattice.starts, lattice.axes)

    def footprint(self, frequencies: np.ndarray) -> Footprint:
        """The footprint of (modes, dim) int64 frequencies."""
        if self.compiled:
            return Footprint(
                *_kernels().footprint(np.ascontiguousarray(frequencies), *self.geometry)
            )
        high, low, orders, windowed = self.geometry[:4]
        phases, rank = self._products(frequencies, high.view(np.int64)), len(orders)
        if len(low):
            phases += self._products(frequencies, low * TURN).astype(np.int64)
        offsets = phases[:, :rank] * orders / TURN
        nearest = np.rint(phases[:, :rank] * (orders / TURN) - offsets).astype(np.int64)
        waves = np.exp(phases[:, rank:] * (2j * np.pi / TURN))
        weights = waves[:, :1].copy()
        waves[:, 0] = 1
        if windowed:
            away = np.arange(WINDOW_TAPS) - 1 - (offsets < 0)
            return Footprint(
                (nearest + away) % orders, weights * window_gain(offsets - away), waves
            )
        bins = np.ravel_multi_index(tuple(nearest.T), self.lattice.orders, "wrap")
        return Footprint(bins[:, None], weights, waves)

    def subtract(self, bins: np.ndarray, frequencies: np.ndarray, coefficients: np.ndarray) -> None:
        """Take modes out of (bins, copies) in place, at O(dim) per mode."""
        if self.compiled and frequencies.dtype == np.int64 and frequencies.flags.c_contiguous:
            return _kernels().subtract(bins, frequencies, coefficients, *self.geometry)
        block = 1 + _BLOCK_ENTRIES // len(self.geometry[0])
        for first in range(0, len(frequencies), block):
            some = np.ascontiguousarray(frequencies[first : first + block], dtype=np.int64)
            sizes = coefficients[first : first + block]
            if self.compiled:
                self.subtract(bins, some, sizes)
            else:
                rows, weights, phases = self.footprint(some)
                np.subtract.at(bins, rows, (sizes[:, None] * weights)[..., None] * phases[:, None])

    def decode(
        self, bins: np.ndarray, tried: np.ndarray, tolerance: Tolerance, band: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The singletons that shifts of digits name; see `peeling.decode`."""
        gains = self.lattice.gains
        return _kernels().decode(bins, tried, tolerance[:], band, gains, *self.geometry)

    def _products(self, frequencies: np.ndarray, parts: np.ndarray) -> np.ndarray:
        """The (modes, rank + copies) products with each generator, the origin and each shift."""
        lattice = self.lattice
        dense = len(parts) - len(lattice.axes)
        products = frequencies @ parts[:dense].reshape(-1, len(lattice.origin)).T
        if lattice.count == 1:
            return products
        terms = frequencies.take(lattice.axes, axis=1) * parts[dense:]
        return np.hstack([products, np.add.reduceat(terms, lattice.starts[:-1], axis=1)])


@cache
def _kernels() -> ModuleType:
    from dsfft.sampling import peeling

    return peeling
