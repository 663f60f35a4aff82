"""The noise that a line must stand out from, and the chance that noise alone would give the line.

The highest of a periodogram's peaks counts as the best of W·√z independent trials, where z is its
power over that of noise and W is the width searched times √(4π·var t) (Baluev 2008, MNRAS 385,
1279). That counts a peak and each of its aliases apart, so it is divided by the size of a clump of
peaks that rise together, which follows from the spectral window.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from dsfft.numerics.detection import false_alarm, threshold
from dsfft.solvers.series.periodogram import OVERSAMPLING, Grid, power_of
from dsfft.solvers.series.series import Series

# Noise counts as correlated once independent noise would show so much only this rarely.
_CORRELATED = 0.003
# Below this, a false alarm is ruled out whatever the clumps, and they are not measured.
_RULED_OUT = 1e-6
# The aliases that make up a clump.
_WINDOW_PEAKS = 200
# A line's neighbourhood: this many independent frequencies on either side.
_NEIGHBOURS = 25


class Noise(NamedTuple):
    """The variance of a weighted cell, as lines feel it, and the degrees of freedom behind it.

    Each is one number, or one for each line.
    """

    variance: Any
    evidence: Any


def noise_of(series: Series, gains: np.ndarray, residual: np.ndarray, unknowns: int) -> Noise:
    """A visit's cells may share their error, as bands share a cloud. They then count once."""
    spare = max(1, series.size - series.levels - unknowns)
    independent = Noise(float(residual @ residual) / spare, spare)
    visits = series.visits
    if (count := int(visits[-1]) + 1) == series.size:
        return independent
    weights, sums = np.bincount(visits, gains**2), np.bincount(visits, gains * residual)
    left = max(1, count - series.outputs - unknowns)
    variance = float(sums @ sums / weights.sum()) * count / left
    evidence = float(weights.sum() ** 2 / (weights @ weights)) * left / count
    if variance > independent.variance * _excess(evidence):
        return Noise(variance, left)
    return independent


def local_noise(noise: Noise, grid: Grid, power: np.ndarray, frequencies: np.ndarray) -> Noise:
    """For each line, the mean of a residual's `power` around it, where that is plainly higher."""
    reach, last = _NEIGHBOURS * OVERSAMPLING, len(power) - 1
    places = np.rint((frequencies - grid.low) * OVERSAMPLING).astype(int)
    means = np.array([power[max(0, min(at, last) - reach) : at + reach].mean() for at in places])
    red = (places <= last) & (
        means > noise.variance * _excess(min(noise.evidence, 2 * _NEIGHBOURS))
    )
    evidence = np.where(red, np.minimum(noise.evidence, 4 * _NEIGHBOURS), noise.evidence)
    return Noise(np.where(red, means, noise.variance), evidence)


def width_of(series: Series, gains: np.ndarray) -> float:
    """Baluev's W."""
    some, boost = series.sample
    weights, times = (gains[some] * boost) ** 2, series.cells.times[some]
    spread = (times - times @ weights / weights.sum()) ** 2 @ weights / weights.sum()
    return (series.cadence.high - series.cadence.low) * math.sqrt(4 * math.pi * spread)


def search_trials(width: float, chance: float, outputs: int, evidence: float) -> float:
    """The trials that a search is worth, at the height that noise passes with this chance."""
    height = float(threshold(chance, 1 + 4 * width, 2 * outputs, evidence))
    return 1 + width * math.sqrt(height * outputs)


def false_alarms(
    series: Series, gains: np.ndarray, ratios: np.ndarray, noise: Noise, searched: np.ndarray
) -> np.ndarray:
    """For lines of these powers over the noise's. One that was not `searched` for is one trial."""
    heights, freedom = ratios * series.outputs, 2 * series.outputs
    trials = 1 + searched * width_of(series, gains) * np.sqrt(heights)
    chances = false_alarm(ratios, trials, freedom, noise.evidence)
    if (doubtful := searched & (chances > _RULED_OUT)).any():
        trials[doubtful] = 1 + (trials[doubtful] - 1) / _clumps(series, gains, heights[doubtful])
        chances = false_alarm(ratios, trials, freedom, noise.evidence)
    return chances


def _clumps(series: Series, gains: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The mean number of peaks in a clump that passes each height z.

    An alias of coherence ρ passes it too with the chance erfc √(z·(1 − ρ)/(1 + ρ)).
    """
    from scipy.special import erfc

    low, high = series.cadence.low, series.cadence.high
    width, weights = high - low, gains**2 / (gains @ gains)
    others = np.zeros(len(heights))
    # The aliases of f are at f ± d and at d − f, for each peak d of the window.
    for first, mirrored in ((0.0, False), (2 * low, True), (low + high, True)):
        grid = Grid(series.cells.times, first, first + width)
        sums = [grid.sums(weights)]
        peaks = grid.peaks(sums, power_of(sums), _WINDOW_PEAKS)
        shifts, coherence = peaks.frequencies, np.minimum(np.sqrt(peaks.power), 1)
        inside = 1 - abs(shifts - low - high) / width if mirrored else 2 * (1 - shifts / width)
        passes = erfc(np.sqrt(heights[:, None] * (1 - coherence) / (1 + coherence)))
        others += passes @ (inside * (shifts > 1))
    others = np.maximum(others, 1e-9)
    return others / -np.expm1(-others)


def _excess(evidence: float) -> float:
    """The ratio to its mean that a χ² of so many degrees passes with the chance `_CORRELATED`."""
    from scipy.special import chdtri

    return float(chdtri(evidence, _CORRELATED)) / evidence
