"""The values of modes at arbitrary points: fractions of the period, or grid indices.

Phases are reduced in integers, so they keep full precision at any frequency.
"""

import numpy as np

from dsfft.core.problem import UNIT, Problem

# NumPy takes a step per axis of a wave, and about this many for its exponential.
_EXPONENTIAL_STEPS = 40
# A kernel is ten times as quick, but loading Numba takes as long as this many steps.
_NUMPY_STEPS = 2**27
# Waves that are held at once: 4 MB.
_BLOCK_ENTRIES = 2**18
_NO_PARTS = np.zeros((0, 0))
#: A phase counts in units of 1/TURN turns, so that integer overflow takes its modulus.
TURN = 2.0**64
#: Beyond this band, 64 bits of a fraction no longer give a phase to float64 precision.
WIDE_BAND = 2**10


def fractions(numerators: np.ndarray, denominators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ratios of int64, with denominators up to 2^52: as uint64 phases, and the turns left over."""
    high = (numerators % denominators / denominators * TURN).astype(np.uint64)
    # numerator·2^64 wraps to zero, which leaves the exact remainder of this guess.
    error = (high.view(np.int64) * denominators) / denominators
    whole = np.rint(error)
    high -= whole.astype(np.int64).view(np.uint64)
    return high, (whole - error) / TURN


def waves(problem: Problem, frequencies: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The (n, modes) values of (modes, dim) modes of coefficient 1 at (n, dim) points."""
    whole, parts = _split(problem, frequencies)
    indices, lengths = _ratios(problem, points)
    high, low = fractions(indices, lengths)
    turns = (high.view(np.int64) @ whole.T) / TURN + low @ whole.T
    if len(parts):
        turns += points @ parts.T
        turns -= np.rint(turns)
    return np.exp(2j * np.pi * turns)


def synthesize(
    problem: Problem,
    frequencies: np.ndarray,
    coefficients: np.ndarray,
    points: np.ndarray,
    compiled: bool = False,
) -> np.ndarray:
    """The complex values (n, ...) of modes with (modes, ...) coefficients at (n, dim) points.

    Only a large sum loads Numba, unless the caller asks for the `compiled` loop.
    """
    steps = len(points) * len(frequencies) * (problem.dim + _EXPONENTIAL_STEPS)
    if coefficients.ndim == 1 and (compiled or steps > _NUMPY_STEPS):
        from dsfft.bases import superposition

        whole, parts = _split(problem, frequencies)
        indices, lengths = _ratios(problem, points)
        positions = np.ascontiguousarray(points, dtype=np.float64) if len(parts) else _NO_PARTS
        wide = not problem.continuous and max(problem.shape) > WIDE_BAND
        coefficients = np.ascontiguousarray(coefficients, dtype=np.complex128)
        return superposition.superpose(
            whole, parts, coefficients, indices, positions, lengths, wide
        )
    values = np.empty((len(points), *coefficients.shape[1:]), dtype=np.complex128)
    block = max(1, _BLOCK_ENTRIES // max(frequencies.shape))
    for first in range(0, len(points), block):
        rows = slice(first, first + block)
        values[rows] = np.tensordot(waves(problem, frequencies, points[rows]), coefficients, 1)
    return values


def _split(problem: Problem, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Whole frequencies as int64, and for fractional ones the turns per index that remain."""
    if frequencies.dtype.kind != "f":
        return np.ascontiguousarray(frequencies, dtype=np.int64), _NO_PARTS
    whole = np.rint(frequencies)
    parts = np.ascontiguousarray((frequencies - whole) / problem.lengths)
    return np.ascontiguousarray(whole, dtype=np.int64), parts


def _ratios(problem: Problem, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The points as (n, dim) int64 numerators over (dim,) denominators."""
    if points.dtype.kind != "f":
        lengths = np.ones_like(problem.lengths) if problem.continuous else problem.lengths
        return np.ascontiguousarray(points, dtype=np.int64), lengths
    turns = points if problem.continuous else points / problem.lengths
    indices = np.rint((turns - np.floor(turns)) * UNIT).astype(np.int64, order="C")
    return indices, np.full(problem.dim, UNIT)
