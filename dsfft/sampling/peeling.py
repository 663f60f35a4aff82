"""The compiled loops of peeling: reading singletons by their digits, and subtracting modes.

Their trailing arguments are a `Hashing.geometry`. Importing this module loads Numba.
"""

import numpy as np

from dsfft.bases import turns
from dsfft.bases.turns import TURN, cis, dot, from_float
from dsfft.core.compiled import fused_kernel, inlined_kernel, kernel
from dsfft.sampling import lattice, shifts
from dsfft.sampling.lattice import WINDOW_TAPS
from dsfft.sampling.shifts import SPENT

# Frequency entries decoded per call: 4 MB, which stay in cache while every lattice subtracts them.
_MOST_ENTRIES = 2**19
# Modes whose footprint is used at once and dropped, while it is still in the nearest cache.
_CACHED_MODES = 16

fractions = turns.fractions
window_gain = kernel(lattice.window_gain)
_misfit_limit = kernel(shifts.misfit_limit)


@kernel
def nearest_bin(phase: np.uint64, order: int) -> tuple[int, float]:
    """The bin nearest to a phase per step, and the phase's distance from it in bins."""
    offset = np.int64(phase * np.uint64(order)) / TURN
    nearest = int(np.rint((phase >> np.uint64(11)) * (order / 2.0**53) - offset))
    return (nearest if nearest < order else 0), offset


@inlined_kernel
def _place(
    w: np.ndarray,
    phases: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
    orders: np.ndarray,
    starts: np.ndarray,
    axes: np.ndarray,
) -> tuple[int, float, complex]:
    """One frequency's bin, its distance from it, and its wave at the origin. Fills `phases`."""
    index, offset = 0, 0.0
    for j in range(len(orders)):
        nearest, offset = nearest_bin(dot(w, high, low, j * len(w)), orders[j])
        index = index * orders[j] + nearest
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
    return index, offset, cis(dot(w, high, low, len(orders) * len(w)))


@kernel
def footprint(
    frequencies: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
    orders: np.ndarray,
    windowed: bool,
    starts: np.ndarray,
    axes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of a `hashing.Footprint`."""
    modes, taps = len(frequencies), WINDOW_TAPS if windowed else 1
    bins, weights = np.empty((modes, taps), np.int64), np.empty((modes, taps), np.complex128)
    phases = np.empty((modes, len(starts)), np.complex128)
    for m in range(modes):
        index, offset, wave = _place(frequencies[m], phases[m], high, low, orders, starts, axes)
        bins[m, 0], weights[m, 0] = index, wave
        for tap in range(taps * windowed):
            away = tap - (1 if offset >= 0 else 2)
            bins[m, tap] = (index + away) % orders[0]
            weights[m, tap] = wave * window_gain(offset - away)
    return bins, weights, phases


@fused_kernel
def subtract(
    bins: np.ndarray,
    frequencies: np.ndarray,
    coefficients: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
    orders: np.ndarray,
    windowed: bool,
    starts: np.ndarray,
    axes: np.ndarray,
) -> None:
    """Take modes out of (bins, copies), at O(dim) per mode."""
    for first in range(0, len(frequencies), _CACHED_MODES):
        some = frequencies[first : first + _CACHED_MODES]
        rows, weights, phases = footprint(some, high, low, orders, windowed, starts, axes)
        for m in range(len(rows)):
            for tap in range(rows.shape[1]):
                value, row = coefficients[first + m] * weights[m, tap], rows[m, tap]
                for copy in range(len(starts)):
                    bins[row, copy] -= value * phases[m, copy]


@kernel
def decode(
    bins: np.ndarray,
    tried: np.ndarray,
    tolerance: tuple[float, float, float, float],
    band: np.ndarray,
    gains: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
    orders: np.ndarray,
    windowed: bool,
    starts: np.ndarray,
    axes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies (n, dim) and coefficients (n,) of the singletons among (bins, copies).

    `tried` holds each bin's first copy when it was last tried. Unchanged bins are passed over.
    """
    count, copies = bins.shape
    frequencies = np.empty((min(count, 1 + _MOST_ENTRIES // len(band)), len(band)), np.int64)
    coefficients = np.empty(len(frequencies), np.complex128)
    phases = np.empty(copies, np.complex128)
    found = 0
    for index in range(count):
        if tried[index] == bins[index, 0] or tried[index] == SPENT or found == len(frequencies):
            continue
        row = bins[index]
        tried[index] = row[0]
        energy, size = 0.0, 0.0
        for value in row:
            square = value.real**2 + value.imag**2
            energy += square / copies
            size += np.sqrt(square) / copies
        limit = _misfit_limit(energy, *tolerance[1:])
        if energy <= tolerance[0] or energy - size * size > limit + 1e-12 * energy:
            continue  # a zeroton, or a modulus that differs from copy to copy
        w, reference = frequencies[found], row[0]
        # A second reading takes its reference from all the copies, which halves the noise.
        for _ in range(2 if copies > 3 else 1):
            _read(row, reference, band, gains, starts, axes, w)
            home, offset, wave = _place(w, phases, high, low, orders, starts, axes)
            reference = 0j
            for copy in range(copies):
                reference += row[copy] * phases[copy].conjugate() / copies
            misfit = 0.0
            for copy in range(copies):
                error = row[copy] - reference * phases[copy]
                misfit += error.real**2 + error.imag**2
            if home == index and misfit <= limit * max(1, copies - 1):
                value = reference * wave.conjugate()
                coefficients[found] = value / window_gain(offset) if windowed else value
                tried[index] = SPENT
                found += 1
                break
    return frequencies[:found], coefficients[:found]


@inlined_kernel
def _read(
    row: np.ndarray,
    reference: complex,
    band: np.ndarray,
    gains: np.ndarray,
    starts: np.ndarray,
    axes: np.ndarray,
    w: np.ndarray,
) -> None:
    """Fill `w` from the phases of a bin's shifted copies; see `sampling.shifts`."""
    for axis in range(len(w)):
        w[axis] = 0
    word, size, offset = 0, 1, 0
    for j in range(len(gains)):
        gain = gains[j]
        if gain == 1:
            word, size, offset = 0, 1, 0
            for n in range(starts[j], starts[j + 1]):
                offset += size * (band[axes[n]] >> 1)
                size *= band[axes[n]]
        ratio = row[j + 1] * reference.conjugate()
        # word·gain may overflow, but its distance from a nearby multiple of size does not.
        expected = (word * gain - int(word * (gain / size)) * size) / size
        miss = np.arctan2(ratio.imag, ratio.real) / (2 * np.pi) - expected
        word += int(np.rint((miss - np.rint(miss)) * (size / gain)))
        if j + 1 == len(gains) or gains[j + 1] == 1:
            digits = np.uint64((word + offset) % size)
            for n in range(starts[j], starts[j + 1]):
                length = np.uint64(band[axes[n]])
                rest = digits // length
                w[axes[n]] = np.int64(digits - rest * length) - (band[axes[n]] >> 1)
                digits = rest
