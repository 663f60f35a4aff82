"""The largest coefficients of an array that has every entry."""

import math

import numpy as np

from dsfft.core.goal import Goal
from dsfft.numerics.detection import FALSE_ALARM, threshold
from dsfft.numerics.noise import NoiseFloor, sample_bins
from dsfft.solvers.dense.grid import Grid
from dsfft.solvers.dense.solution import Solution
from dsfft.solvers.stopping import Validation

# Under this a transform in double precision costs nothing that matters, whatever the data's type.
_DOUBLE_ENTRIES = 2**20
# So few bins cannot tell noise from modes, so all of them count as modes.
_TINY_ENTRIES = 16


def transform_all(grid: Grid, values: np.ndarray, goal: Goal, epsilon: float) -> Solution | None:
    """One FFT and the choice of its bins; None if some of the values are not finite."""
    if grid.size < _DOUBLE_ENTRIES:
        values = values.astype(np.float64 if grid.real else np.complex128, copy=False)
    if np.isnan(values.flat[sample_bins(grid.size, 256)]).any():
        return None  # most gaps show here, which spares a transform
    spectrum = grid.transform(values)
    magnitudes = grid.magnitudes(spectrum)
    if not math.isfinite(top := float(magnitudes.max())):
        if not np.isfinite(values).all():
            return None
        shrink = 2.0 ** -(grid.size.bit_length() + 1)  # the sums overflowed
        spectrum = grid.transform(values * shrink) / shrink
        magnitudes = grid.magnitudes(spectrum)
        top = float(magnitudes.max())
    top = top or 1.0
    magnitudes /= top  # squares of tiny or huge values would not fit

    if goal.noise is not None:
        floor = NoiseFloor(min(goal.noise / top, 1e100) ** 2 / grid.size, math.inf, None)
    else:
        floor = grid.floor(magnitudes) if grid.size > _TINY_ENTRIES else NoiseFloor(0.0, 1, None)
    cut = floor if goal.k is None or goal.noise is not None else None
    bins = _candidates(grid, magnitudes, goal.k, cut, epsilon)
    lines, heights = grid.frequencies(bins), magnitudes[bins].astype(np.float64)

    # Parseval's theorem, summed from the small end so that nothing cancels.
    mean, energies = float(magnitudes[0]) ** 2, grid.modes(lines) * heights**2
    magnitudes[bins] = magnitudes[0] = 0
    lone = magnitudes[grid.lone]
    rest = max(0.0, float(magnitudes @ magnitudes) * (1 + grid.real) - float(lone @ lone))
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
    return Solution(
        grid,
        lines[:count].astype(np.float64 if goal.off_grid else np.int64),
        spectrum[bins[:count]].astype(np.complex128),
        Validation(math.sqrt(error / total), unexplained, grid.size),
        math.sqrt(floor.power * grid.size) * top,
        level,
    )


def _candidates(
    grid: Grid, magnitudes: np.ndarray, k: int | None, floor: NoiseFloor | None, epsilon: float
) -> np.ndarray:
    """At most k bins that stand out from the floor, largest first. The top magnitude is 1."""

    def height(freedom: int) -> float:
        if floor is None or not floor.power:
            return 0.0
        evidence = floor.quiet * grid.freedom
        return math.sqrt(floor.power * threshold(FALSE_ALARM, grid.size, freedom, evidence))

    lowest = max(height(grid.freedom), epsilon / 2)
    if k is not None and k <= len(sample := magnitudes[grid.typical]):
        # The k-th largest of some bins is a bound on that of all, and saves sorting the rest.
        lowest = max(lowest, float(np.partition(sample, -k)[-k]))
    chosen = magnitudes >= lowest
    if grid.real:
        chosen[grid.lone] &= magnitudes[grid.lone] >= height(1)
    bins = np.flatnonzero(chosen)
    if k is not None and k < len(bins):
        bins = np.sort(bins[np.argpartition(magnitudes[bins], -k)[-k:]])
    return bins[np.argsort(-magnitudes[bins], kind="stable")]
