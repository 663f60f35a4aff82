"""The value of a sum of modes at arbitrary points."""

import numpy as np

from dsfft.bases.turns import WIDE_BAND, cis, dot, fractions, from_float
from dsfft.core.compiled import fused_kernel, kernel
from dsfft.core.problem import UNIT, Problem

# Entries of the frequencies that are worked on at once: 512 kB, which stays in cache.
_BLOCK_ENTRIES = 2**16


def synthesize(
    problem: Problem, frequencies: np.ndarray, coefficients: np.ndarray, points: np.ndarray
) -> np.ndarray:
    """The (n,) complex values at (n, dim) points: fractions of the period, or grid indices.

    Phases are reduced in integers, so they keep full precision at any frequency.
    """
    if points.dtype.kind == "f":
        turns = points if problem.continuous else points / problem.lengths
        indices = np.rint((turns - np.floor(turns)) * UNIT).astype(np.int64)
        lengths = np.full(problem.dim, UNIT)
    else:
        indices = np.ascontiguousarray(points, dtype=np.int64)
        lengths = np.ones_like(problem.lengths) if problem.continuous else problem.lengths
    if frequencies.dtype.kind == "f":
        whole = np.rint(frequencies)
        parts = (frequencies - whole) / problem.lengths
        positions = np.ascontiguousarray(points, dtype=np.float64)
    else:
        whole, parts, positions = frequencies, _NO_PARTS, _NO_PARTS
    return _superpose(
        np.ascontiguousarray(whole, dtype=np.int64),
        np.ascontiguousarray(parts),
        np.ascontiguousarray(coefficients, dtype=np.complex128),
        np.ascontiguousarray(indices),
        positions,
        lengths,
        not problem.continuous and max(problem.shape) > WIDE_BAND,
    )


def synthesize_sums(
    frequencies: np.ndarray,
    coefficients: np.ndarray,
    coarse: np.ndarray,
    fine: np.ndarray,
    shape: np.ndarray,
) -> np.ndarray:
    """The complex values at the grid indices coarse[i] + fine[j], for whole frequencies."""
    terms = np.concatenate([coarse, fine])
    turns = _turns(terms, shape, int(shape.max()) > WIDE_BAND)
    parts = _superpose_sums(frequencies, coefficients, len(coarse), len(fine), *turns)
    return (parts[0] + 1j * parts[1]).ravel()


_NO_PARTS = np.zeros((0, 0))


@kernel
def _turns(indices: np.ndarray, lengths: np.ndarray, wide: bool) -> tuple[np.ndarray, np.ndarray]:
    """(n, dim) indices as fractions of their axes, in one row."""
    count, dim = indices.shape
    denominators = np.empty(count * dim, np.int64)
    for n in range(count):
        for i in range(dim):
            denominators[n * dim + i] = lengths[i]
    return fractions(indices.reshape(-1), denominators, wide)


@fused_kernel
def _superpose_sums(
    frequencies: np.ndarray,
    coefficients: np.ndarray,
    rows: int,
    columns: int,
    high: np.ndarray,
    low: np.ndarray,
) -> np.ndarray:
    # Real and imaginary parts are kept apart, so that the inner loop uses SIMD.
    values, waves = np.zeros((2, rows, columns)), np.empty((2, columns))
    for m in range(len(frequencies)):
        w = frequencies[m]
        for j in range(columns):
            wave = cis(dot(w, high, low, (rows + j) * len(w)))
            waves[0, j], waves[1, j] = wave.real, wave.imag
        for i in range(rows):
            value = coefficients[m] * cis(dot(w, high, low, i * len(w)))
            for j in range(columns):
                values[0, i, j] += value.real * waves[0, j] - value.imag * waves[1, j]
                values[1, i, j] += value.real * waves[1, j] + value.imag * waves[0, j]
    return values


@kernel
def _superpose(
    whole: np.ndarray,
    parts: np.ndarray,
    coefficients: np.ndarray,
    indices: np.ndarray,
    positions: np.ndarray,
    lengths: np.ndarray,
    wide: bool,
) -> np.ndarray:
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
