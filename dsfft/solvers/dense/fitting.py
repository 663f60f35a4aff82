"""From the entries that were read to an answer, by the fit that suits them."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsfft.bases.selection import largest
from dsfft.core.goal import Goal
from dsfft.core.problem import Problem
from dsfft.solvers.dense.full import transform_all
from dsfft.solvers.dense.grid import Fit, Grid
from dsfft.solvers.dense.pursuit import Pursuit
from dsfft.solvers.dense.tones import ToneFit

# Fewer entries cannot show that a line lies between bins.
_FEWEST_OFF_GRID = 8


class Answer(NamedTuple):
    """A fit to `used` entries, with its modes as they are returned: (modes, dim), in pairs."""

    frequencies: np.ndarray
    coefficients: np.ndarray
    real: bool
    residual: float
    used: int
    fit: Fit
    grid: Grid


def fit_all(problem: Problem, values: np.ndarray, goal: Goal, epsilon: float) -> Answer | None:
    """Fit a whole array, in which NaN marks a gap. None if it has nothing but gaps."""
    values = _narrow(values)
    grid = Grid(problem.shape, values.dtype.kind == "f")
    whole = not goal.off_grid or grid.size < _FEWEST_OFF_GRID
    if whole and (fit := transform_all(grid, values, goal, epsilon)) is not None:
        if goal.off_grid:
            fit = fit._replace(frequencies=fit.frequencies.astype(np.float64))
        return _answer(problem, grid, fit, goal.k, grid.size)
    values = values.reshape(-1)
    entries = np.flatnonzero(~np.isnan(values))
    return fit_some(problem, entries, values[entries], goal, epsilon, partial=False)


def fit_some(
    problem: Problem,
    entries: np.ndarray,
    values: np.ndarray,
    goal: Goal,
    epsilon: float,
    partial: bool,
    earlier: Answer | None = None,
) -> Answer | None:
    """Fit the values at distinct flat positions, starting from an earlier answer's lines."""
    if not len(entries):
        return None
    values = _narrow(values)
    grid = Grid(problem.shape, values.dtype.kind == "f")
    # A power of two scales without rounding, and keeps every square in range.
    scale = 2.0 ** max(math.frexp(float(np.abs(values).max()))[1] - 1, -1000)
    values = values.astype(np.result_type(values, np.float64)) / scale
    scaled = replace(goal, noise=goal.noise and min(goal.noise / scale, 1e100))
    frequencies = np.zeros((0, len(grid.shape)), dtype=np.float64 if goal.off_grid else np.int64)
    coefficients = np.zeros(0, dtype=np.complex128)
    if earlier is not None and earlier.grid.real == grid.real:
        frequencies, coefficients = earlier.fit.frequencies, earlier.fit.coefficients / scale
    kind = ToneFit if goal.off_grid else Pursuit
    fit = kind(grid, entries, values, scaled, epsilon, partial).fit(frequencies, coefficients)
    fit = fit._replace(coefficients=fit.coefficients * scale, noise=fit.noise * scale)
    return _answer(problem, grid, fit, goal.k, len(entries))


def _narrow(values: np.ndarray) -> np.ndarray:
    """The real part of complex values that have no other. Gaps are NaN in either part."""
    if values.dtype.kind != "c":
        return values
    if np.abs(values.flat[:64].imag).max() > 0 or (np.abs(values.imag) > 0).any():
        return values
    return np.where(np.isnan(values), np.nan, values.real)


def _answer(problem: Problem, grid: Grid, fit: Fit, k: int | None, used: int) -> Answer:
    frequencies = np.zeros((len(fit.frequencies), problem.dim), dtype=fit.frequencies.dtype)
    frequencies[:, grid.axes] = fit.frequencies
    frequencies, coefficients, real = largest(problem, frequencies, fit.coefficients, k, grid.real)
    residual = fit.residual
    if grid.real and not real:  # k = 1 took one mode of a pair, and so half of what it explains
        residual = math.sqrt((1 + residual**2) / 2)
    return Answer(frequencies, coefficients, real, residual, used, fit, grid)
