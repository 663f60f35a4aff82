"""Lines at uneven times, as the shared pursuit sees them. A term is a frequency."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from dsfft.numerics.detection import FALSE_ALARM, threshold
from dsfft.numerics.least_squares import Fit, inverse_gram
from dsfft.solvers.series.harmonics import NEAR, family_of, relatives
from dsfft.solvers.series.periodogram import Grid, Peaks, power_of, window_peaks
from dsfft.solvers.series.refinement import Lines, Solution, refine
from dsfft.solvers.series.series import Series
from dsfft.solvers.series.significance import Noise, noise_of, search_trials, width_of
from dsfft.solvers.series.sinusoids import correlate, synthesis_at, waves
from dsfft.solvers.series.spacing import CLOSEST, kept_apart
from dsfft.solvers.series.weights import Weighting

# Lines hide each other, so one stays until the end even if noise would give it with this chance:
# before any line is certain, and afterwards.
_WORTH_TRYING = 0.1, 0.01
# A peak joins a batch if the stronger ones leave it this share of its power, and if it has this
# share of the first one's. Any other may be their leakage, until they have been refined.
_OWN_SHARE, _BATCH_RANGE = 0.5, 0.01
# The peaks that are looked at. A longer series can tell more of them apart.
_FEWEST_PEAKS = 6
# The lines whose aliases are candidates, the peaks of the window that give them, and the least
# power of such a peak.
_SUSPECTS, _SHIFTS, _MISLEADING = 16, 2, 0.3


class Solved(NamedTuple):
    """What lies behind a `Fit`: each line's share of χ², the strongest family, and the noise."""

    solution: Solution
    strengths: np.ndarray
    orders: np.ndarray
    anchor: int
    noise: Noise


class LineOperator:
    """The weights, the levels and the scales change between pursuits, and are kept here."""

    def __init__(self, series: Series, weighting: Weighting) -> None:
        self.series, self.weighting = series, weighting
        self.grid = Grid(series.cells.times, series.cadence.low, series.cadence.high)
        self.levels, self.scales = np.zeros(len(series.counts)), series.varies.astype(np.float64)
        #: Whether the bands' scales are fitted. Until a line is certain, they would flatter noise.
        self.scaled = False
        #: The latest periodogram: at each frequency of the grid, a variance per weighted cell.
        self.power = np.zeros(0)
        #: The number of lines in the fit whose residual that was.
        self.examined = 0
        self.width = width_of(series, self.gains)
        self._amplitudes: dict[float, np.ndarray] = {}
        self._solved: dict[bytes, Solved] = {}

    @property
    def gains(self) -> np.ndarray:
        """What multiplies the sum of the lines, in each weighted cell."""
        return self.weighting.roots * self.scales[self.series.cells.groups]

    @property
    def leniency(self) -> float:
        return _WORTH_TRYING[self.scaled]

    def forward(self, terms: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return (self.gains * synthesis_at(terms[:, 0], coefficients, self.series.cells))[:, None]

    def adjoint(self, terms: np.ndarray, residual: np.ndarray) -> np.ndarray:
        series = self.series
        strengths = self.gains * residual[:, 0]
        return correlate(terms[:, 0], series.cells, strengths, series.outputs, np.float64).T

    def gram(self, terms: np.ndarray) -> np.ndarray:
        return np.full(len(terms), self.gains @ self.gains / 2 / self.series.outputs)

    def trials(self, terms: np.ndarray) -> np.ndarray:
        """A harmonic was not searched for: it is where its fundamental puts it."""
        searched = search_trials(self.width, FALSE_ALARM)
        orders, anchor = self._solved[terms.tobytes()][2:4]
        return np.where((orders > 0) & (np.arange(len(terms)) != anchor), 1.0, searched)

    def noise(self, fit: Fit) -> Noise:
        return self.solved(fit).noise

    def refine(
        self, terms: np.ndarray, guess: np.ndarray | None, orders: np.ndarray | None = None
    ) -> Solution:
        """A line with no guess starts from its amplitude in the periodogram, which saves a step."""
        guess = (
            np.zeros((len(terms), self.series.outputs), complex) if guess is None else guess.copy()
        )
        for line in np.flatnonzero(~guess.any(axis=1)):
            guess[line] = self._amplitudes.get(terms[line, 0], 0)
        start = Lines(terms[:, 0], guess, self.levels, self.scales)
        solution = refine(
            self.series, self.weighting, start, self.scaled and len(terms) > 0, orders
        )
        self.levels, self.scales = solution.lines[2:]
        return solution

    def solve(self, terms: np.ndarray, values: np.ndarray, guess: np.ndarray | None) -> Fit:
        """Fit and move the lines. The values are those of `weighting`."""
        solution = self.refine(terms, guess)
        frequencies, coefficients = solution.lines[:2]
        covariance, strengths = solution.judge()
        family = family_of(frequencies, strengths, NEAR, self.series.cadence.low)
        unknowns = len(frequencies) * (2 * self.series.outputs + 1)
        noise = noise_of(self.series, self.gains, solution.residual, unknowns)
        # A long series cannot keep every residual.
        light = solution._replace(residual=np.zeros(0))
        self._solved[frequencies.tobytes()] = Solved(light, strengths, *family, noise)
        return Fit(frequencies[:, None], coefficients, solution.residual[:, None], covariance)

    def solved(self, fit: Fit) -> Solved:
        return self._solved[fit.terms.tobytes()]

    def peaks(self, residual: np.ndarray, count: int) -> Peaks:
        """The highest peaks of a weighted residual's periodogram. Their sums are not normalised."""
        series, gains = self.series, self.gains
        outputs, strengths = series.cells.outputs, gains * residual
        own = [outputs == output for output in range(series.outputs)]
        norms = np.array([math.sqrt(len(own) * (gains * mask) @ gains) + 1e-300 for mask in own])
        sums = [
            self.grid.sums(strengths * mask / norm) for mask, norm in zip(own, norms, strict=True)
        ]
        self.power = power_of(sums)
        peaks = self.grid.peaks(sums, self.power, count)
        if series.cadence.ambiguous:
            frequencies = series.cadence.lowest_aliases(peaks.frequencies)
            fresh = ~np.tril(abs(frequencies - frequencies[:, None]) < 0.5, -1).any(axis=1)
            found = correlate(frequencies[fresh], series.cells, strengths, series.outputs)
            return Peaks(frequencies[fresh], found, peaks.power[fresh])
        amplitudes = peaks.sums.T * (2 * series.outputs / norms)
        self._amplitudes = dict(zip(peaks.frequencies.tolist(), amplitudes, strict=True))
        return peaks._replace(sums=peaks.sums * norms[:, None])

    def propose(self, fit: Fit, count: int) -> np.ndarray:
        """Peaks and harmonics, each judged beside the fit's lines and the better candidates."""
        series, known, cadence = self.series, fit.terms[:, 0], self.series.cadence
        peaks = self.peaks(fit.residual[:, 0], min(2 * count, _FEWEST_PEAKS + series.size // 100))
        kin, self.examined = np.zeros(0), len(known)
        if len(known):
            kin = relatives(known, *self.solved(fit)[2:4])
            kin = kin[(kin >= cadence.low) & (kin < cadence.ceiling)]
        chosen = self._select(fit, kin, np.zeros(0), peaks, count)
        # What looks like new lines may be the trace of a wrong alias. The right one has no peak
        # then, since the wrong one has taken most of it.
        novel = len(known) and not set(chosen) <= set(kin) and self._stands_out(fit, peaks)
        if novel and len(aliases := self._aliases(fit)):
            chosen = self._select(fit, kin, aliases, peaks, count)
        return chosen[:, None]

    def _select(
        self, fit: Fit, kin: np.ndarray, aliases: np.ndarray, peaks: Peaks, count: int
    ) -> np.ndarray:
        series, known, freedom = self.series, fit.terms[:, 0], 2 * self.series.outputs
        moved = kept_apart(peaks.frequencies, known, series.cadence.low)
        on_peak = moved == peaks.frequencies
        others = np.concatenate([kin, aliases, moved[~on_peak]])
        sums = correlate(others, series.cells, self.gains * fit.residual[:, 0], series.outputs)
        frequencies, sums = (
            np.append(others, moved[on_peak]),
            np.hstack([sums, peaks.sums[:, on_peak]]),
        )
        variance, evidence = self.noise(fit)
        trials = np.full(len(frequencies), search_trials(self.width, self.leniency))
        trials[: len(kin)] = self.leniency / FALSE_ALARM
        # The share of the noise's energy that a line must explain, from Fisher's ratio.
        ratios = freedom * threshold(self.leniency, trials, freedom, evidence)
        apart = (np.abs(frequencies[:, None] - known) > 0.999 * CLOSEST).all(axis=1)
        frequencies, shares = frequencies[apart], (ratios / (ratios + evidence))[apart]
        grams = self._grams(frequencies, known)
        return _greedy(grams, sums[:, apart], frequencies, shares, variance * evidence, count)

    def _stands_out(self, fit: Fit, peaks: Peaks) -> bool:
        return bool(peaks.power[0] > self.noise(fit).variance * math.log(self.width / FALSE_ALARM))

    @cached_property
    def _shifts(self) -> np.ndarray:
        """The highest peaks of the spectral window, if they are high enough to mislead."""
        cadence, weights = self.series.cadence, self.gains**2
        peaks = window_peaks(self.series, weights, 0, cadence.high - cadence.low, _SHIFTS + 1)
        return peaks.frequencies[(peaks.power > _MISLEADING) & (peaks.frequencies > CLOSEST)]

    def _aliases(self, fit: Fit) -> np.ndarray:
        """Those of the strongest lines."""
        strongest = fit.terms[np.argsort(-self.solved(fit).strengths)[:_SUSPECTS]]
        aliases = np.abs(strongest + np.append(self._shifts, -self._shifts)).ravel()
        return aliases[(aliases > self.series.cadence.low) & (aliases < self.series.cadence.high)]

    def _grams(self, candidates: np.ndarray, known: np.ndarray) -> np.ndarray:
        """(outputs, 2c, 2c) of the cosines and the sines, less what the fit can already do."""
        series, (some, boost, cells, members, *_) = self.series, self.series.sample
        gains, size = self.gains[some] * boost, len(candidates)
        cos, sin = waves(np.append(candidates, known), cells.times, np.float32)
        new = np.concatenate([cos[:size], sin[:size]]) * gains
        levels = members * (self.weighting.roots[some] * boost)
        old = np.concatenate([cos[size:] * gains, sin[size:] * gains, levels])
        grams = np.empty((series.outputs, len(new), len(new)))
        ends = np.searchsorted(cells.outputs, np.arange(series.outputs + 1))
        for gram, first, last in zip(grams, ends, ends[1:], strict=False):
            ours, theirs = new[:, first:last], old[:, first:last]
            overlaps = theirs @ ours.T
            gram[:] = ours @ ours.T - overlaps.T @ inverse_gram(theirs @ theirs.T) @ overlaps
            # The sums are good to 1%, so a column that is explained to this share counts as spent.
            gram += (1e-3 * gains[first:last] @ gains[first:last] + 1e-300) * np.eye(len(gram))
        return grams


def _greedy(
    grams: np.ndarray,
    sums: np.ndarray,
    frequencies: np.ndarray,
    shares: np.ndarray,
    energy: float,
    count: int,
) -> np.ndarray:
    """Forward selection among candidates, each of which must explain its share of what is left."""
    size, chosen = len(frequencies), list[int]()
    pulls, open_ = np.hstack([sums.real, -sums.imag]), np.ones(size, bool)
    while open_.any() and len(chosen) < count:
        norms = np.einsum("occ->oc", grams)
        cc, ss, cs = norms[:, :size], norms[:, size:], np.einsum("occ->oc", grams[:, :size, size:])
        c, s = pulls[:, :size], pulls[:, size:]
        determinants = np.where(open_, cc * ss - cs * cs, math.inf)
        gains = ((c * c * ss - 2 * c * s * cs + s * s * cc) / (determinants + 1e-300)).sum(axis=0)
        if not chosen:
            least = np.maximum(_OWN_SHARE * gains, _BATCH_RANGE * gains.max())
        merits = np.where(open_ & (gains >= least), gains - shares * energy, -math.inf)
        if merits[best := int(merits.argmax())] <= 0:
            break
        chosen.append(best)
        energy = max(energy - gains[best], _BATCH_RANGE * energy)
        open_ &= np.abs(frequencies - frequencies[best]) > CLOSEST
        for column in (best, size + best):
            along = grams[:, column] / grams[:, column, column, None]
            pulls = pulls - along * pulls[:, column, None]
            grams = grams - along[:, :, None] * grams[:, None, column]
    return frequencies[chosen]
