"""The test that decides whether a fit is exact."""

import math

import numpy as np

from dsfft.core.problem import Problem

EPSILON = float(np.finfo(np.float64).eps)
# A grid can be computed exactly at any size, so large phases excuse no more than this.
_GRID_LIMIT = 1e-7
# Half precision rounds to under 3e-4.
_TYPE_LIMIT = 1e-3


def rounding_level(
    problem: Problem, frequencies: np.ndarray, coefficients: np.ndarray, epsilon: float = EPSILON
) -> float:
    """The relative RMS error that rounding alone gives a signal with these modes.

    `epsilon` is that of the values' type. A phase of up to ‖w‖₁ turns that was computed in
    float64 adds its own rounding.
    """
    magnitudes = np.abs(coefficients)
    turns = 0.0
    if len(magnitudes) and (top := magnitudes.max()) > 0:
        # A few hundred modes settle an RMS, and keep this cheap for any number of them.
        stride = 1 + len(magnitudes) // 512
        rows = np.argsort(-magnitudes)[::stride] if stride > 1 else slice(None)
        shares = (magnitudes[rows] / top) ** 2
        # Grid frequencies are as often written from 0 to N.
        w = frequencies[rows] if problem.continuous else frequencies[rows] % problem.lengths
        turns = math.sqrt(shares @ np.abs(w).sum(axis=1, dtype=float) ** 2 / shares.sum())
    return level_at(problem, turns, epsilon)


def level_at(problem: Problem, turns: float, epsilon: float = EPSILON) -> float:
    """The rounding level of a signal whose phases reach `turns` turns."""
    # Measured errors are 0.1 to 0.5 of EPSILON·2π·turns, and an FFT adds up to 3 ulp.
    phases = EPSILON * (64 + 4 * math.pi * turns)
    if not problem.continuous:
        phases = min(phases, _GRID_LIMIT)
    return phases + min(8 * epsilon, _TYPE_LIMIT)


def relative_residual(values: np.ndarray, fitted: np.ndarray) -> float:
    """‖values − fitted‖ / ‖values‖ over the entries that are not gaps; NaN if there are none."""
    error = np.abs(values - fitted)
    size = np.abs(values).astype(np.float64, copy=False)
    if math.isnan(top := float(size.max(initial=0.0))):
        kept = ~np.isnan(size)
        return relative_residual(values[kept], fitted[kept])
    if top == 0:
        return math.nan if not len(size) else math.inf if error.any() else 0.0
    error, size = error / top, size / top  # squares of tiny or huge values would not fit
    return math.sqrt((error @ error) / (size @ size))
