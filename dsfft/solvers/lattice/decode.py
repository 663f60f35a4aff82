"""Reading the frequency of a lone mode from its bin's phases."""

import numpy as np

from dsfft.bases.turns import cis, dot
from dsfft.core.compiled import kernel
from dsfft.sampling.hashing import locate, shift_phases, window_gain

# Frequency entries decoded per call: 4 MB, which stay in cache while every stage subtracts them.
_MOST_ENTRIES = 2**19
#: Marks a bin that has given a mode. It gives no other this round, so a wrong mode that
#: another bin cancels cannot come back for ever.
SPENT = complex(np.inf, 0)


@kernel
def decode(
    residual: np.ndarray,
    tried: np.ndarray,
    noise: float,
    negligible: float,
    band: np.ndarray,
    gains: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
    orders: np.ndarray,
    windowed: bool,
    starts: np.ndarray,
    axes: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The frequencies (n, dim) and coefficients (n,) of the bins that hold one mode.

    Args:
        residual: (bins, lines) bins.
        tried: (bins,) each bin's first line when last tried, updated here; unchanged bins are
            passed over.
        noise: the variance of the noise in a bin.
        negligible: the squared magnitude under which a mode is an artefact of rounding.
    """
    bins, lines = residual.shape
    dim = len(band)
    # Four times the noise is no accident; a wide shift needs two standard deviations per digit.
    least = max(negligible, noise * max(4.0, (2 * _radix(band, gains, starts, axes) / np.pi) ** 2))
    allowed = noise * (2 + 8 / np.sqrt(lines))
    frequencies = np.empty((min(bins, 1 + _MOST_ENTRIES // dim), dim), np.int64)
    coefficients = np.empty(len(frequencies), np.complex128)
    phases = np.empty(lines, np.complex128)
    found = 0
    for index in range(bins):
        row = residual[index]
        if tried[index] == row[0] or tried[index] == SPENT or found == len(frequencies):
            continue
        tried[index] = row[0]
        energy, size = 0.0, 0.0
        for value in row:
            square = value.real**2 + value.imag**2
            energy += square / lines
            size += np.sqrt(square) / lines
        if energy <= least:
            continue
        # Errors of modes peeled earlier add to the noise, and a clear signal can afford them.
        leeway = min(1e-4 * energy, max(1e4 * noise, negligible))
        limit = min(max(allowed, leeway), energy / 4)
        if energy - size * size > limit + 1e-12 * energy:
            continue  # the modulus differs from line to line
        w, reference = frequencies[found], row[0]
        # A second reading takes its reference from all the lines, which halves the noise.
        for _ in range(2 if lines > 3 else 1):
            _read(row, reference, band, gains, starts, axes, w)
            shift_phases(w, high, low, starts, axes, phases)
            reference = 0j
            for line in range(lines):
                reference += row[line] * phases[line].conjugate() / lines
            misfit = 0.0
            for line in range(lines):
                error = row[line] - reference * phases[line]
                misfit += error.real**2 + error.imag**2
            home, offset = locate(w, high, low, orders)
            if home == index and misfit <= limit * max(1, lines - 1):
                value = reference * cis(dot(w, high, low, len(orders) * dim)).conjugate()
                coefficients[found] = value / window_gain(offset) if windowed else value
                tried[index] = SPENT
                found += 1
                break
    return frequencies[:found], coefficients[:found]


@kernel
def _radix(band: np.ndarray, gains: np.ndarray, starts: np.ndarray, axes: np.ndarray) -> float:
    """The most values that one phase has to tell apart."""
    radix = 0.0
    for j in range(len(gains)):
        if j + 1 < len(gains) and gains[j + 1] > 1:
            reach = float(gains[j + 1])
        else:
            reach = 1.0
            for n in range(starts[j], starts[j + 1]):
                reach *= band[axes[n]]
        radix = max(radix, reach / gains[j])
    return radix


@kernel
def _read(
    row: np.ndarray,
    reference: complex,
    band: np.ndarray,
    gains: np.ndarray,
    starts: np.ndarray,
    axes: np.ndarray,
    w: np.ndarray,
) -> None:
    """Fill `w` from the phases of a bin's shifted lines; see `sampling.shifts`."""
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
