"""Lines at uneven times, as the shared pursuit sees them. A term is a frequency."""

import math
from typing import Any

import numpy as np

from dsfft.numerics.detection import FALSE_ALARM, threshold
from dsfft.numerics.least_squares import Fit, inverse_gram
from dsfft.solvers.series.aliases import PEAKS
from dsfft.solvers.series.harmonics import NEAR, family_of, relatives
from dsfft.solvers.series.periodogram import Grid, Peaks, power_of
from dsfft.solvers.series.series import Series
from dsfft.solvers.series.significance import Noise, noise_of, search_trials, width_of
from dsfft.solvers.series.sinusoids import (
    CLOSEST,
    Lines,
    Solution,
    correlate,
    indicators,
    refine,
    synthesis,
    waves,
)
from dsfft.solvers.series.weights import Weighting

# Lines hide each other, so a peak is tried even if noise would give it with this chance.
_WORTH_TRYING = 0.1
# A peak joins a batch if the stronger ones leave it this share of its power, and if it has this
# share of the first one's. Any other may be their leakage, until they have been refined.
_OWN_SHARE, _BATCH_RANGE = 0.5, 0.01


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
        self._width = width_of(series, self.gains)
        self._families: dict[bytes, tuple[np.ndarray, int]] = {}

    @property
    def gains(self) -> np.ndarray:
        """What multiplies the sum of the lines, in each weighted cell."""
        return self.weighting.roots * self.scales[self.series.cells.groups]

    def forward(self, terms: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        times, outputs, _ = self.series.cells
        signal = synthesis(terms[:, 0], coefficients, times)[np.arange(len(times)), outputs]
        return (self.gains * signal)[:, None]

    def adjoint(self, terms: np.ndarray, residual: np.ndarray) -> np.ndarray:
        series = self.series
        return correlate(terms[:, 0], series.cells, self.gains * residual[:, 0], series.outputs).T

    def gram(self, terms: np.ndarray) -> np.ndarray:
        return np.full(len(terms), self.gains @ self.gains / 2 / self.series.outputs)

    def trials(self, terms: np.ndarray) -> np.ndarray:
        """A harmonic was not searched for: it is where its fundamental puts it."""
        searched = self._searched(FALSE_ALARM, self.series.size)
        orders, anchor = self._family(terms[:, 0])
        return np.where((orders > 0) & (np.arange(len(terms)) != anchor), 1.0, searched)

    def noise(self, fit: Fit) -> Noise:
        unknowns = len(fit.terms) * (2 * self.series.outputs + 1)
        return noise_of(self.series, self.gains, fit.residual[:, 0], unknowns)

    def refine(self, terms: np.ndarray, guess: np.ndarray | None, **options: Any) -> Solution:
        guess = np.zeros((len(terms), self.series.outputs), complex) if guess is None else guess
        start = Lines(terms[:, 0], guess, self.levels, self.scales)
        solution = refine(
            self.series, self.weighting, start, self.scaled and len(terms) > 0, **options
        )
        self.levels, self.scales = solution.lines[2:]
        return solution

    def solve(self, terms: np.ndarray, values: np.ndarray, guess: np.ndarray | None) -> Fit:
        """Fit and move the lines. The values are those of `weighting`."""
        solution = self.refine(terms, guess)
        frequencies, coefficients = solution.lines[:2]
        covariance, strengths = judge(solution)
        if len(frequencies):
            self._note_family(frequencies, strengths)
        return Fit(frequencies[:, None], coefficients, solution.residual[:, None], covariance)

    def peaks(self, residual: np.ndarray, count: int) -> Peaks:
        """The highest peaks of a weighted residual's periodogram. Their sums are not normalised."""
        series, gains = self.series, self.gains
        outputs, strengths = series.cells.outputs, gains * residual
        norms = np.sqrt(series.outputs * np.bincount(outputs, gains**2, series.outputs)) + 1e-300
        sums = [
            self.grid.sums(strengths * ((outputs == output) / norm))
            for output, norm in enumerate(norms)
        ]
        self.power = power_of(sums)
        peaks = self.grid.peaks(sums, self.power, count)
        if series.cadence.ambiguous:
            frequencies = series.cadence.lowest_aliases(peaks.frequencies)
            fresh = ~np.tril(abs(frequencies - frequencies[:, None]) < 0.5, -1).any(axis=1)
            found = correlate(frequencies[fresh], series.cells, strengths, series.outputs)
            return Peaks(frequencies[fresh], found, peaks.power[fresh])
        return peaks._replace(sums=peaks.sums * norms[:, None])

    def propose(self, fit: Fit, count: int) -> np.ndarray:
        """Peaks and harmonics, each judged beside the fit's lines and the better candidates."""
        series, known, residual = self.series, fit.terms[:, 0], fit.residual[:, 0]
        peaks = self.peaks(residual, PEAKS + len(known) if series.size < 2**11 else 2 * count)
        kin, self.examined = np.zeros(0), len(known)
        if len(known):
            kin = relatives(known, *self._family(known))
            kin = kin[(kin >= series.cadence.low) & (kin < series.cadence.ceiling)]
        frequencies = np.append(kin, _kept_apart(peaks.frequencies, known, series.cadence.low))
        sums = np.hstack([np.zeros((series.outputs, len(kin))), peaks.sums])
        off_peak = np.append(np.ones(len(kin), bool), frequencies[len(kin) :] != peaks.frequencies)
        sums[:, off_peak] = self.adjoint(frequencies[off_peak, None], fit.residual).T
        variance, evidence = self.noise(fit)
        searched = self._searched(_WORTH_TRYING, float(evidence))
        chances = np.append(
            np.full(len(kin), FALSE_ALARM), np.full(len(peaks.power), _WORTH_TRYING / searched)
        )
        # The share of the noise's energy that a line must explain, from Fisher's ratio.
        ratios = 2 * series.outputs * threshold(1.0, 1 / chances, 2 * series.outputs, evidence)
        shares = ratios / (ratios + evidence)
        apart = (np.abs(frequencies[:, None] - known) > 0.999 * CLOSEST).all(axis=1)
        chosen = _greedy(
            self._grams(frequencies[apart], known),
            sums[:, apart],
            frequencies[apart],
            shares[apart],
            float(variance * evidence),
            count,
        )
        return chosen[:, None]

    def _searched(self, chance: float, evidence: float) -> float:
        return search_trials(self._width, chance, self.series.outputs, evidence)

    def _family(self, frequencies: np.ndarray) -> tuple[np.ndarray, int]:
        """That of the latest fit, or else the family of the first line."""
        if (key := frequencies.tobytes()) not in self._families:
            self._note_family(frequencies, np.arange(len(frequencies)) == 0)
        return self._families[key]

    def _note_family(self, frequencies: np.ndarray, strengths: np.ndarray) -> None:
        low = self.series.cadence.low
        self._families[frequencies.tobytes()] = family_of(frequencies, strengths, NEAR, low)

    def _grams(self, candidates: np.ndarray, known: np.ndarray) -> np.ndarray:
        """(outputs, 2c, 2c) of the cosines and the sines, less what the fit can already do."""
        series, (some, boost) = self.series, self.series.sample
        cells, gains = series.cells.take(some), self.gains[some] * boost
        new = np.vstack(waves(candidates, cells.times, np.float32)) * gains
        levels = indicators(cells.groups, len(series.counts)) * self.weighting.roots[some] * boost
        old = np.vstack([np.vstack(waves(known, cells.times, np.float32)) * gains, levels])
        grams = np.empty((series.outputs, len(new), len(new)))
        ends = np.searchsorted(cells.outputs, np.arange(series.outputs + 1))
        for gram, first, last in zip(grams, ends, ends[1:], strict=False):
            ours, theirs = new[:, first:last], old[:, first:last]
            overlaps = theirs @ ours.T
            gram[:] = ours @ ours.T - overlaps.T @ inverse_gram(theirs @ theirs.T) @ overlaps
            # The sums are good to 1%, so a column that is explained to this share counts as spent.
            gram += (1e-3 * gains[first:last] @ gains[first:last] + 1e-300) * np.eye(len(gram))
        return grams


def judge(solution: Solution) -> tuple[np.ndarray, np.ndarray]:
    """A complex covariance of the coefficients, and what χ² would gain without each line.

    A cosine and a sine have unequal variances near an alias of zero, which no complex covariance
    can say. So its diagonal is scaled to give each line's exact gain.
    """
    coefficients = solution.lines.coefficients
    lines, outputs = coefficients.shape
    if not lines:
        return np.zeros((0, 0), complex), np.zeros(0)
    size = 2 * lines * outputs
    linear = size + len(solution.lines.levels)
    inverse = inverse_gram(solution.curvature[:linear, :linear])[:size, :size]
    blocks = np.einsum("aolbom->abolm", inverse.reshape(2, outputs, lines, 2, outputs, lines))
    (aa, ab), (_, bb) = np.einsum("aboll->abol", blocks)
    a, b = coefficients.real.T, -coefficients.imag.T
    gains = (a * a * bb - 2 * a * b * ab + b * b * aa) / np.maximum(aa * bb - ab * ab, 1e-300)
    gains = np.maximum(gains.sum(axis=0), 1e-30)
    first = blocks[:, :, np.argmin((aa + bb).sum(axis=1))]
    covariance = first[0, 0] + first[1, 1] + 1j * (first[0, 1] - first[1, 0])
    wanted = 2 * np.maximum((np.abs(coefficients) ** 2).sum(axis=1), 1e-200) / gains
    scale = np.sqrt(wanted / covariance.diagonal().real)
    return covariance * scale * scale[:, None], gains


def _kept_apart(peaks: np.ndarray, known: np.ndarray, low: float) -> np.ndarray:
    """Peaks on the flank of a known line are moved out to the least distance from it."""
    if not len(known):
        return peaks
    nearest = known[np.abs(peaks[:, None] - known).argmin(axis=1)]
    moved = nearest + np.copysign(CLOSEST, peaks - nearest)
    return np.where((np.abs(peaks - nearest) < CLOSEST) & (moved >= low), moved, peaks)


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
