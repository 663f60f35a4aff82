"""The largest coefficients of an array that has every entry."""

import math

import numpy as np

from dsfft.core.goal import Goal
from dsfft.solvers.dense.floor import FALSE_ALARM, Floor, measure_floor, scattered
from dsfft.solvers.dense.grid import Fit, Grid, within

# Up to here a transform in double precision costs nothing that matters, whatever the data's type.
_DOUBLE_ENTRIES = 2**20
# So few bins cannot tell noise from modes, so all of them count as modes.
_TINY_ENTRIES = 16


def transform_all(grid: Grid, values: np.ndarray, goal: Goal, epsilon: float) -> Fit | None:
    """One FFT and the choice of its bins; None if some of the values are not finite."""
    if grid.size <= _DOUBLE_ENTRIES:
        values = values.astype(np.float64 if grid.real else np.complex128, copy=False)
    if np.isnan(values.flat[scattered(grid.size)[:1024]]).any():
        return None  # most gaps show here, which spares a transform
    spectrum = grid.forward(values)
    magnitudes = grid.magnitudes(spectrum)
    top = float(magnitudes.max())
    if not math.isfinite(top):
        if not np.isfinite(values).all():
            return None
        shrink = 2.0 ** -(grid.size.bit_length() + 1)  # the sums overflowed
        spectrum = grid.forward(values * shrink) / shrink
        magnitudes = grid.magnitudes(spectrum)
        top = float(magnitudes.max())
    top = top or 1.0
    magnitudes /= top  # squares of tiny or huge values would not fit

    if goal.noise is not None:
        floor = Floor(goal.noise / top / math.sqrt(grid.size))
    elif grid.size <= _TINY_ENTRIES:
        floor = Floor(0.0)
    else:
        floor = measure_floor(grid, magnitudes)
    cut = floor if goal.k is None or goal.noise is not None else Floor(0.0)
    bins = _candidates(grid, magnitudes, goal.k, cut, epsilon)
    frequencies = grid.frequencies(bins)
    heights = magnitudes[bins].astype(np.float64)
    sizes = grid.modes(frequencies)

    # Parseval's theorem, summed from the small end so that nothing cancels.
    magnitudes[bins] = 0
    lone = magnitudes[grid.lone]
    rest = float(magnitudes @ magnitudes) * (1 + grid.real) - float(lone @ lone)
    left = np.cumsum(np.append(sizes * heights**2, max(rest, 0.0))[::-1])[::-1]
    rms = math.sqrt(left[0]) or 1.0
    residuals = np.sqrt(left) / rms

    level, spur = grid.rounding(frequencies, heights, epsilon)
    count = min(within(sizes, goal.k), int(np.count_nonzero(heights > spur * rms)))
    if goal.tol is not None:
        count = min(count, int(np.count_nonzero(residuals > goal.tol)))
    return Fit(
        frequencies[:count],
        spectrum[bins[:count]].astype(np.complex128),
        float(residuals[count]),
        floor.height * top * math.sqrt(grid.size),
        level,
    )


def _candidates(
    grid: Grid, magnitudes: np.ndarray, k: int | None, floor: Floor, epsilon: float
) -> np.ndarray:
    """At most k bins that stand out from the floor, largest first. The top magnitude is 1."""
    chance = FALSE_ALARM / grid.size
    lowest = max(floor.threshold(chance), epsilon / 2)
    if k is not None and k <= len(sample := magnitudes[scattered(len(magnitudes))]):
        # The k-th largest of some bins is a bound on that of all, and saves sorting the rest.
        lowest = max(lowest, float(np.partition(sample, -k)[-k]))
    chosen = magnitudes >= lowest
    if floor.height:
        chosen[grid.lone] &= magnitudes[grid.lone] >= floor.threshold(chance, lone=True)
    bins = np.flatnonzero(chosen)
    if k is not None and k < len(bins):
        bins = np.sort(bins[np.argpartition(magnitudes[bins], -k)[-k:]])
    return bins[np.argsort(-magnitudes[bins], kind="stable")]
