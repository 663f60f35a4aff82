"""Sums of modes in compiled loops, for `synthesis` and for solvers that use kernels anyway."""

import numpy as np

from dsfft.bases.synthesis import WIDE_BAND
from dsfft.bases.turns import cis, dot, fractions, from_float
from dsfft.core.compiled import kernel

# Entries of the frequencies that are worked on at once: 512 kB, which stays in cache.
_BLOCK_ENTRIES = 2**16


def synthesize_sums(
    frequencies: np.ndarray,
    coefficients: np.ndarray,
    coarse: np.ndarray,
    fine: np.ndarray,
    shape: np.ndarray,
) -> np.ndarray:
    """The complex values at the grid indices coarse[i] + fine[j], for whole frequencies."""
    waves = _waves(frequencies, np.concatenate([coarse, fine]), shape, int(shape.max()) > WIDE_BAND)
    return (waves[: len(coarse)] * coefficients @ waves[len(coarse) :].T).ravel()


@kernel
def _turns(indices: np.ndarray, lengths: np.ndarray, wide: bool) -> tuple[np.ndarray, np.ndarray]:
    """(n, dim) indices as fractions of their axes, in one row."""
    count, dim = indices.shape
    denominators = np.empty(count * dim, np.int64)
    for n in range(count):
        for i in range(dim):
            denominators[n * dim + i] = lengths[i]
    high, low = fractions(indices.reshape(-1), denominators)
    return high, (low if wide else low[:0])


@kernel
def _waves(
    frequencies: np.ndarray, indices: np.ndarray, lengths: np.ndarray, wide: bool
) -> np.ndarray:
    """(indices, modes) the value of each unit mode."""
    high, low = _turns(indices, lengths, wide)
    waves = np.empty((len(indices), len(frequencies)), np.complex128)
    for m in range(len(frequencies)):
        w = frequencies[m]
        for n in range(len(indices)):
            waves[n, m] = cis(dot(w, high, low, n * len(w)))
    return waves


@kernel
def superpose(
    whole: np.ndarray,
    parts: np.ndarray,
    coefficients: np.ndarray,
    indices: np.ndarray,
    positions: np.ndarray,
    lengths: np.ndarray,
    wide: bool,
) -> np.ndarray:
    """The values at indices / lengths. Any fractional `parts` of modes turn with `positions`."""
    count, dim = indices.shape
    values = np.zeros(count, np.complex128)
    block = max(1, _BLOCK_ENTRIES // dim)
    for top in range(0, count, block):
        rows = min(block, count - top)
        high, low = _turns(indices[top : top + rows], lengths, wide)
        for m in range(len(whole)):
            w = whole[m]
            for n in range(rows):
                phase = dot(w, high, low, n * dim)
                if len(parts):
                    rest = 0.0
                    for i in range(dim):
                        rest += parts[m, i] * positions[top + n, i]
                    phase += from_float(rest)
                values[top + n] += coefficients[m] * cis(phase)
    return values
