"""The noise floor of a spectrum, and the height at which a bin stands out from it."""

import math
from typing import NamedTuple

import numpy as np

from dsfft.solvers.dense.grid import Grid

# The chance that a whole spectrum of Gaussian noise yields a mode.
FALSE_ALARM = 1e-4
# This many bins give the floor's height to 0.4%.
_SAMPLE_BINS = 2**14


class Floor(NamedTuple):
    """The RMS of a bin that holds only noise, and the degrees of freedom that measured it."""

    height: float
    evidence: float = math.inf

    def threshold(self, chance: float, lone: bool = False) -> float:
        """The magnitude that noise passes with this chance. `lone` is for a bin that is real."""
        return self.height * math.sqrt(_ratio(chance, self.evidence, lone))

    def thresholds(self, grid: Grid, frequencies: np.ndarray, chance: float) -> np.ndarray:
        """`threshold` for each of the (lines, dim) frequencies."""
        lone = grid.real & (grid.modes(frequencies) == 1)
        return np.where(lone, self.threshold(chance, lone=True), self.threshold(chance))


def scattered(count: int) -> np.ndarray:
    """Distinct indices below `count`, spread so that they follow no period of the data."""
    if count <= _SAMPLE_BINS:
        return np.arange(count)
    step = int(count * (math.sqrt(5) - 1) / 2)
    while math.gcd(step, count) > 1:
        step += 1
    return np.arange(_SAMPLE_BINS) * step % count


def measure_floor(grid: Grid, magnitudes: np.ndarray, fitted: np.ndarray | None = None) -> Floor:
    """The floor of a flat spectrum, apart from the `fitted` bins, which a fit has emptied.

    Bins are taken from the smallest up, until the next stands out from those before it. So the
    floor is found even if most bins hold modes.
    """
    lone = 2 * len(grid.lone) > grid.size
    usable = np.ones(len(magnitudes), dtype=bool)
    usable[grid.lone] = lone
    usable[grid.twins] = False
    usable[0] = False  # the mean is often huge, or has been taken away
    if fitted is not None:
        usable[fitted] = False
    bins = scattered(len(magnitudes))
    powers = np.sort(magnitudes[bins[usable[bins]]]).astype(np.float64) ** 2
    if not len(powers):
        return Floor(0.0)
    means = np.cumsum(powers) / np.arange(1, len(powers) + 1)
    # A few bins may be empty by chance. No threshold is below 9, the log of 1 / FALSE_ALARM.
    first = max(1, len(powers) // 8)
    counts = first + np.flatnonzero(powers[first:] > 9 * means[first - 1 : -1])
    freedom = 1 if lone else 2
    ratios = _ratio(FALSE_ALARM / grid.size, counts * freedom, lone)
    ends = counts[powers[counts] > ratios * means[counts - 1]]
    count = int(ends[0]) if len(ends) else len(powers)
    return Floor(math.sqrt(means[count - 1]), count * freedom)


def _ratio(chance: float, evidence: float | np.ndarray, lone: bool) -> np.ndarray:
    """The quantile of one bin's power over the mean of `evidence` real degrees of freedom."""
    evidence = np.minimum(evidence, 1e9)
    if lone:
        from scipy.special import stdtrit

        return stdtrit(evidence, chance / 2) ** 2
    return evidence / 2 * np.expm1(-2 * math.log(chance) / evidence)
