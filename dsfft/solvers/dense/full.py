"""The largest coefficients of an array that has every entry."""

import math

import numpy as np

from dsfft.core.goal import Goal
from dsfft.numerics.detection import FALSE_ALARM, threshold
from dsfft.numerics.least_squares import sum_of_squares
from dsfft.numerics.noise import sample_bins
from dsfft.solvers.dense.grid import FourierGrid
from dsfft.solvers.dense.solution import GridFit
from dsfft.solvers.stopping import Validation

# Under this a transform in double precision costs nothing that matters, whatever the data's type.
_DOUBLE_ENTRIES = 2**20
# So few bins cannot tell noise from modes, so all of them count as modes.
_TINY_ENTRIES = 16
# Bins whose magnitudes stay in cache.
_BLOCK = 2**16


def transform_all(
    grid: FourierGrid, values: np.ndarray, goal: Goal, epsilon: float
) -> GridFit | None:
    """One FFT and the choice of its bins; None if some of the values are not finite."""
    if grid.size < _DOUBLE_ENTRIES:
        values = values.astype(np.float64 if grid.real else np.complex128, copy=False)
    if np.isnan(values.flat[sample_bins(grid.size, 256)]).any():
        return None  # most gaps show here, which spares a transform
    spectrum = grid.transform(values)
    with np.errstate(invalid="ignore", over="ignore"):
        found = _largest_bins(grid, spectrum, goal, epsilon)
        if found is None and np.isfinite(values).all():  # the sums overflowed
            shrink = 2.0 ** -(grid.size.bit_length() + 1)
            found = _largest_bins(
                grid, spectrum := grid.transform(values * shrink) / shrink, goal, epsilon
            )
    if found is None:
        return None
    bins, rest, noise = found
    lines, heights = grid.frequencies(bins), np.abs(spectrum[bins]).astype(np.float64)
    # Parseval's theorem, in a unit whose squares fit, summed from the small end so nothing cancels.
    unit = max(heights.max(initial=0.0), rest, float(abs(spectrum[0]))) or 1.0
    heights, rest, mean = heights / unit, (rest / unit) ** 2, (float(abs(spectrum[0])) / unit) ** 2
    energies = grid.modes(lines) * heights**2
    variation = rest + float(energies[bins != 0].sum())
    errors = np.cumsum(np.append(energies, rest + mean * bins.all())[::-1])[::-1]
    total = float(errors[0]) or 1.0

    level, spur = grid.rounding(lines[:256], heights[:256], epsilon)
    count = min(grid.within(lines, goal.k), int(np.count_nonzero(heights**2 > spur**2 * total)))
    if goal.tol is not None:
        count = min(count, int(np.count_nonzero(errors > goal.tol**2 * variation)))
    error = float(errors[count])
    # A constant leaves nothing to explain: a fit either gives it or does not.
    rounding = level**2 * total
    unexplained = error / variation if variation > rounding else float(error > rounding)
    return GridFit(
        grid,
        lines[:count].astype(np.float64 if goal.off_grid else np.int64),
        spectrum[bins[:count]].astype(np.complex128),
        Validation(math.sqrt(error / total), unexplained, grid.size),
        noise,
        level,
    )


def _largest_bins(
    grid: FourierGrid, spectrum: np.ndarray, goal: Goal, epsilon: float
) -> tuple[np.ndarray, float, float] | None:
    """At most k bins, largest first; the RMS that the others but the mean give; and the noise.

    Without k, the bins must stand out from the noise. None if the spectrum is not finite.
    """
    k, noise, evidence = goal.k, goal.noise or 0.0, math.inf
    spectrum[grid.twins] = 0
    sample = np.abs(spectrum[grid.typical]).astype(np.float64)
    unit = float(sample.max(initial=0.0)) or 1.0
    if goal.noise is None and grid.size > _TINY_ENTRIES:
        floor = grid.floor(sample / unit)
        noise, evidence = (
            math.sqrt(floor.power * grid.size) * unit,
            max(1, floor.quiet) * grid.freedom,
        )

    def height(freedom: int) -> float:
        if not noise or (k is not None and goal.noise is None):
            return 0.0
        return noise * math.sqrt(threshold(FALSE_ALARM, grid.size, freedom, evidence) / grid.size)

    lowest = height(grid.freedom)
    if k is not None and k < len(sample):
        # The k-th largest of some bins is a bound on that of all, and saves sorting the rest.
        lowest = max(lowest, float(np.partition(sample, -k)[-k]) * (1 - 1e-6))
    elif math.isfinite(rms := math.sqrt(sum_of_squares(spectrum))):
        lowest = max(lowest, epsilon / 2 * rms)  # or clean data would offer every bin
    lone = grid.lone[grid.lone > 0]
    found, norms = [np.zeros(1, np.int64)], [0.0]
    for first in range(1, len(spectrum), _BLOCK):
        magnitudes = np.abs(spectrum[first : first + _BLOCK])
        found.append((tall := np.flatnonzero(magnitudes > lowest)) + first)
        magnitudes[tall] = 0
        norms.append(_norm(magnitudes))
    bins = np.concatenate(found)
    heights, single = np.abs(spectrum[bins]), np.isin(bins, grid.lone, assume_unique=True)
    if not (math.isfinite(rest := math.hypot(*norms)) and np.isfinite(heights).all()):
        return None
    chosen = np.flatnonzero(heights > np.where(single, height(1) if grid.real else 0, lowest))
    if k is not None and k < len(chosen):
        chosen = np.sort(chosen[np.argpartition(heights[chosen], -k)[-k:]])
    best = bins[chosen[np.argsort(-heights[chosen], kind="stable")]]
    heights[chosen] = heights[0] = 0
    rest = math.hypot(rest, _norm(heights))
    if grid.real and rest:  # a bin stands for a pair of modes, unless it is its own mirror image
        rest *= math.sqrt(2 - (_norm(np.abs(spectrum[np.setdiff1d(lone, best, True)])) / rest) ** 2)
    return best, rest, noise


def _norm(magnitudes: np.ndarray) -> float:
    """The Euclidean norm, also of tiny or huge values."""
    squares, limits = sum_of_squares(magnitudes), np.finfo(magnitudes.dtype)
    if limits.tiny / limits.eps < squares < math.inf or not (top := magnitudes.max(initial=0)):
        return math.sqrt(squares)
    return float(top) * math.sqrt(sum_of_squares(magnitudes / top))
