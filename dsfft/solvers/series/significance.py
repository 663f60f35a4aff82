"""The noise that a line must stand out from, and the chance that noise alone would give the line.

The highest of a periodogram's peaks counts as the best of W·√z independent trials, where z is its
power over that of noise and W is the width searched times √(4π·var t) (Baluev 2008, MNRAS 385,
1279). That counts a peak and each of its aliases apart, so it is divided by the size of a clump of
peaks that rise together, which follows from the spectral window.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dsfft.numerics.detection import FALSE_ALARM, false_alarm
from dsfft.solvers.series.periodogram import OVERSAMPLING, Grid, window_peaks
from dsfft.solvers.series.series import Series

# Noise counts as correlated once independent noise would show so much only this rarely.
_CORRELATED = 0.003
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
    """White's sandwich estimate, which holds even if the weights are somewhat wrong.

    A visit's cells may share their error, as bands share a cloud. They then count once.
    """
    weights, pulls = gains * gains, gains * residual
    independent = _sandwich(weights, pulls, series.levels + unknowns)
    if (visits := series.visits)[-1] + 1 == series.size:
        return independent
    weights, pulls = np.bincount(visits, weights), np.bincount(visits, pulls)
    shared = _sandwich(weights, pulls, series.outputs + unknowns)
    plain = shared.variance > independent.variance * _excess(round(shared.evidence))
    return shared if plain else independent


def _sandwich(weights: np.ndarray, pulls: np.ndarray, unknowns: int) -> Noise:
    spare, total = max(1, len(weights) - unknowns) / len(weights), float(weights.sum())
    evidence = total**2 / float(weights @ weights) * spare
    return Noise(float(pulls @ pulls) / total / spare, max(1.0, evidence))


def local_noise(noise: Noise, grid: Grid, power: np.ndarray, frequencies: np.ndarray) -> Noise:
    """For each line, the mean of a residual's `power` around it, where that is plainly higher."""
    reach, last = _NEIGHBOURS * OVERSAMPLING, len(power) - 1
    places = np.rint((frequencies - grid.low) * OVERSAMPLING).astype(int)
    means = np.array([power[max(0, min(at, last) - reach) : at + reach].mean() for at in places])
    red = (places <= last) & (
        means > noise.variance * _excess(min(round(noise.evidence), 2 * _NEIGHBOURS))
    )
    evidence = np.where(red, np.minimum(noise.evidence, 4 * _NEIGHBOURS), noise.evidence)
    return Noise(np.where(red, means, noise.variance), evidence)


def width_of(series: Series, gains: np.ndarray) -> float:
    """Baluev's W."""
    some, boost, *_ = series.sample
    weights, times = (gains[some] * boost) ** 2, series.cells.times[some]
    spread = (times - times @ weights / weights.sum()) ** 2 @ weights / weights.sum()
    return (series.cadence.high - series.cadence.low) * math.sqrt(4 * math.pi * spread)


def search_trials(width: float, chance: float) -> float:
    """The trials that a search is worth, near the height that noise passes with this chance."""
    return 1 + width * math.sqrt(math.log((1 + 4 * width) / chance))


def false_alarms(
    series: Series,
    gains: np.ndarray,
    width: float,
    ratios: np.ndarray,
    noise: Noise,
    searched: np.ndarray,
) -> np.ndarray:
    """For lines of these powers over the noise's. One that was not `searched` for is one trial."""
    heights, freedom = ratios * series.outputs, 2 * series.outputs
    trials = 1 + searched * width * np.sqrt(heights)
    chances = false_alarm(ratios, trials, freedom, noise.evidence)
    # The clumps cost three transforms, and matter only where the line is in doubt.
    if (doubtful := searched & (chances > FALSE_ALARM)).any():
        trials[doubtful] = 1 + (trials[doubtful] - 1) / _clumps(series, gains, heights[doubtful])
        chances = false_alarm(ratios, trials, freedom, noise.evidence)
    return chances


def _clumps(series: Series, gains: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The mean number of peaks in a clump that passes each height z.

    An alias of coherence ρ passes it too with the chance erfc √(z·(1 − ρ)/(1 + ρ)).
    """
    from scipy.special import erfc

    low, high = series.cadence.low, series.cadence.high
    width, others = high - low, np.zeros(len(heights))
    # The aliases of f are at f ± d and at d − f, for each peak d of the window.
    for first, mirrored in ((0.0, False), (2 * low, True), (low + high, True)):
        peaks = window_peaks(series, gains**2, first, first + width, _WINDOW_PEAKS)
        shifts, coherence = peaks.frequencies, np.minimum(np.sqrt(peaks.power), 1)
        inside = 1 - abs(shifts - low - high) / width if mirrored else 2 * (1 - shifts / width)
        passes = erfc(np.sqrt(heights[:, None] * (1 - coherence) / (1 + coherence)))
        others += passes @ (inside * (shifts > 1))
    others = np.maximum(others, 1e-9)
    return others / -np.expm1(-others)


@lru_cache(maxsize=1024)
def _excess(evidence: int) -> float:
    """The ratio to its mean that a χ² of so many degrees passes with the chance `_CORRELATED`."""
    from scipy.special import chdtri

    return float(chdtri(evidence, _CORRELATED)) / evidence
