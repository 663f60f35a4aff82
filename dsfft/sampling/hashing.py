"""What a mode adds to the bins of some lines."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from dsfft.bases.turns import TURN, WIDE_BAND, cis, dot, fractions, from_float
from dsfft.core.compiled import fused_kernel, kernel
from dsfft.sampling.lattice import UNIT, WINDOW_BETA, Lattice

WINDOW_TAPS = 4
# Entries of a footprint that is built at once: 4 MB, so that it stays in cache.
_BLOCK_ENTRIES = 2**18
# Modes whose footprint is used at once and dropped, while it is still in the nearest cache.
_CACHED_MODES = 16


class Footprint(NamedTuple):
    """Mode m adds a·weights[m, t]·phases[m, line] to bin bins[m, t] of each line.

    There is one tap t, or WINDOW_TAPS for a window.
    """

    bins: np.ndarray
    weights: np.ndarray
    phases: np.ndarray


class Hashing:
    """The lines' generators, origin and shifts as exact fractions of a turn.

    `band` is a function's largest bandwidth; a small one saves a second pass over each frequency.
    """

    def __init__(self, lines: Lattice, band: int = UNIT) -> None:
        self.count = lines.count
        shape = _FUNCTION if lines.shape is None else lines.shape
        orders = np.array(lines.orders)
        high, low = _fractions(
            lines.generators, lines.origin, lines.axes, lines.steps, shape, orders[0], band
        )
        #: The trailing arguments of the kernels.
        self.geometry = (high, low, orders, lines.windowed, lines.starts, lines.axes)

    def footprint(self, frequencies: np.ndarray) -> Footprint:
        """The footprint of (modes, dim) frequencies."""
        frequencies = np.ascontiguousarray(frequencies, dtype=np.int64)
        return Footprint(*_footprint(frequencies, *self.geometry))

    def blocks(self, frequencies: np.ndarray) -> Iterator[tuple[slice, Footprint]]:
        """The footprint in pieces of bounded size, each with its rows of `frequencies`."""
        block = max(1, _BLOCK_ENTRIES // max(self.count, frequencies.shape[1] // 4))
        for first in range(0, len(frequencies), block):
            rows = slice(first, first + block)
            yield rows, self.footprint(frequencies[rows])

    def subtract(self, bins: np.ndarray, frequencies: np.ndarray, coefficients: np.ndarray) -> None:
        """Take modes out of (bins, count) in place, at O(dim) per mode."""
        if frequencies.dtype == np.int64:
            _subtract(bins, np.ascontiguousarray(frequencies), coefficients, *self.geometry)
            return
        for rows, footprint in self.blocks(frequencies):
            spread(bins, *footprint, coefficients[rows], -1.0)


_FUNCTION = np.zeros(0, dtype=np.int64)


@kernel
def _fractions(
    generators: np.ndarray,
    origin: np.ndarray,
    axes: np.ndarray,
    steps: np.ndarray,
    shape: np.ndarray,
    prime: int,
    band: int,
) -> tuple[np.ndarray, np.ndarray]:
    """The generators, the origin and the steps in one row. `shape` is empty for a function."""
    rank, dim = generators.shape
    numerators = np.empty((rank + 1) * dim + len(steps), np.int64)
    denominators = np.empty(len(numerators), np.int64)
    grid = len(shape) > 0
    widest = 0 if grid else band
    for i in range(dim):
        for j in range(rank):
            numerators[j * dim + i] = generators[j, i]
            denominators[j * dim + i] = shape[i] if grid else prime
        numerators[rank * dim + i] = origin[i]
        denominators[rank * dim + i] = shape[i] if grid else UNIT
        widest = max(widest, shape[i]) if grid else widest
    for n in range(len(steps)):
        numerators[(rank + 1) * dim + n] = steps[n]
        denominators[(rank + 1) * dim + n] = shape[axes[n]] if grid else UNIT
    return fractions(numerators, denominators, widest > WIDE_BAND)


@kernel
def nearest_bin(phase: np.uint64, order: int) -> tuple[int, float]:
    """The bin nearest to a phase per step, and the phase's distance from it in bins."""
    offset = np.int64(phase * np.uint64(order)) / TURN
    nearest = int(np.rint((phase >> np.uint64(11)) * (order / 2.0**53) - offset))
    return (nearest if nearest < order else 0), offset


@kernel
def window_gain(distance: float) -> float:
    """The share of a mode that a window passes to a bin at a distance of up to two bins."""
    square = distance * distance / 4
    root = np.sqrt(max(1 - square, 1e-6))
    gain = np.exp(-WINDOW_BETA * square / (1 + root)) / root
    return gain if root > 0.5 else gain * -np.expm1(-2 * WINDOW_BETA * root)


@kernel
def locate(
    w: np.ndarray, high: np.ndarray, low: np.ndarray, orders: np.ndarray
) -> tuple[int, float]:
    """The bin of one frequency and, for a window, its distance from that bin."""
    index, offset = 0, 0.0
    for j in range(len(orders)):
        nearest, offset = nearest_bin(dot(w, high, low, j * len(w)), orders[j])
        index = index * orders[j] + nearest
    return index, offset


@kernel
def shift_phases(
    w: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
    starts: np.ndarray,
    axes: np.ndarray,
    phases: np.ndarray,
) -> None:
    """Fill (count,) `phases` with exp(2πi w·shift)."""
    first = len(high) - len(axes)
    phases[0] = 1
    for j in range(len(starts) - 1):
        phase, rest = np.uint64(0), 0.0
        for n in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
            digit = w[np.uint64(axes[n])]
            phase += np.uint64(digit) * high[np.uint64(first) + n]
            if len(low):
                rest += digit * low[np.uint64(first) + n]
        phases[j + 1] = cis(phase + from_float(rest) if len(low) else phase)


@kernel
def _footprint(
    frequencies: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
    orders: np.ndarray,
    windowed: bool,
    starts: np.ndarray,
    axes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    modes, dim = frequencies.shape
    taps = WINDOW_TAPS if windowed else 1
    bins = np.empty((modes, taps), np.int64)
    weights = np.empty((modes, taps), np.complex128)
    phases = np.empty((modes, len(starts)), np.complex128)
    for m in range(modes):
        w = frequencies[m]
        index, offset = locate(w, high, low, orders)
        at_origin = cis(dot(w, high, low, len(orders) * dim))
        if windowed:
            for t in range(taps):
                away = t - (1 if offset >= 0 else 2)
                bins[m, t] = (index + away) % orders[0]
                weights[m, t] = at_origin * window_gain(offset - away)
        else:
            bins[m, 0], weights[m, 0] = index, at_origin
        shift_phases(w, high, low, starts, axes, phases[m])
    return bins, weights, phases


@fused_kernel
def spread(
    target: np.ndarray,
    bins: np.ndarray,
    weights: np.ndarray,
    phases: np.ndarray,
    coefficients: np.ndarray,
    sign: float,
) -> None:
    """Add sign × the modes of a footprint to (bins, count) `target`."""
    for m in range(len(bins)):
        for t in range(bins.shape[1]):
            value = sign * coefficients[m] * weights[m, t]
            row = target[bins[m, t]]
            for line in range(len(row)):
                row[line] += value * phases[m, line]


@kernel
def _subtract(
    target: np.ndarray,
    frequencies: np.ndarray,
    coefficients: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
    orders: np.ndarray,
    windowed: bool,
    starts: np.ndarray,
    axes: np.ndarray,
) -> None:
    for first in range(0, len(frequencies), _CACHED_MODES):
        rows = slice(first, first + _CACHED_MODES)
        bins, weights, phases = _footprint(
            frequencies[rows], high, low, orders, windowed, starts, axes
        )
        spread(target, bins, weights, phases, coefficients[rows], -1.0)


@fused_kernel
def gather(
    source: np.ndarray,
    trust: np.ndarray,
    bins: np.ndarray,
    weights: np.ndarray,
    phases: np.ndarray,
    matches: np.ndarray,
    norms: np.ndarray,
) -> None:
    """The adjoint of `spread`, with a weight (bins,) `trust` on each bin.

    Adds each mode's correlation with `source` to `matches`, and its squared norm to `norms`.
    """
    for m in range(len(bins)):
        for t in range(bins.shape[1]):
            row = source[bins[m, t]]
            total = 0j
            for line in range(len(row)):
                total += row[line] * phases[m, line].conjugate()
            weight = weights[m, t]
            matches[m] += trust[bins[m, t]] * total * weight.conjugate()
            norms[m] += trust[bins[m, t]] * len(row) * (weight.real**2 + weight.imag**2)
