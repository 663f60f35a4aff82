"""How well some tones fit all the boxes that have been read, of any shape."""

from typing import NamedTuple

import numpy as np

from dsfft.sampling.blocks import Blocks, BoxReports
from dsfft.sampling.window import Window
from dsfft.solvers.blocks.survey import MARGINAL, BoxPeaks, BoxSurvey
from dsfft.solvers.stopping import Validation

# A box disagrees with this many times the usual error's power. Its few dozen raw entries give that
# power well within this factor, and tones that k leaves out beat by less.
_OUTLIER = 16.0
# Pooled over several boxes, they give it within this factor.
_POOLED = 1.3
# A box's own sums and peaks hold for later tones that differ by under this share of their power.
_UNCHANGED = 0.1

Tones = tuple[np.ndarray, np.ndarray]


class Inspection(NamedTuple):
    """What is kept of some boxes, one row each.

    Attributes:
        rounds: the round that read it.
        spread: whether it was drawn from the whole array.
        shares: the share of its entries that were measured.
        power, error: the mean power of its data, and of the error of its round's tones.
        peaks: the power of the tallest peak in that error that noise would not make.
        points, kept: (boxes, n, dim) a few of its entries, and (boxes, n) those that exist.
        values, fitted: (boxes, n) the data there, and its round's tones.
    """

    rounds: np.ndarray
    spread: np.ndarray
    shares: np.ndarray
    power: np.ndarray
    error: np.ndarray
    peaks: np.ndarray
    points: np.ndarray
    kept: np.ndarray
    values: np.ndarray
    fitted: np.ndarray

    @classmethod
    def of(
        cls, index: int, window: Window, request: Blocks, reports: BoxReports, least: float
    ) -> "Inspection":
        """The boxes of one round that have entries. No floor has less power than `least`."""
        peaks, tallest = BoxPeaks.of(window, reports, least), np.zeros(request.size)
        # A steady tone that is too faint to be followed cannot make a peak this tall.
        peaks = peaks.take((peaks.contrasts > 2 * MARGINAL) & ~peaks.coloured)
        np.maximum.at(tallest, peaks.boxes, peaks.powers)
        points = request.origins[:, None] + window.places(reports.spots)
        count = np.maximum(reports.count, 1)
        return cls(
            np.full(request.size, index),
            np.arange(request.size) < request.spread,
            reports.count / window.size,
            reports.energy / count,
            reports.error / count,
            tallest,
            points,
            reports.spots >= 0,
            reports.probes,
            evaluate(window, (request.frequencies, request.amplitudes), points),
        ).take(reports.count > 0)

    def take(self, rows: np.ndarray) -> "Inspection":
        return Inspection(*(column[rows] for column in self))

    def joined(self, other: "Inspection") -> "Inspection":
        return Inspection(*map(np.concatenate, zip(self, other, strict=True)))

    def last(self) -> "Inspection":
        """The boxes of the last round that drew any from the whole array."""
        return self.take(self.spread & (self.rounds == self.rounds[self.spread].max(initial=-1)))

    def under(self, window: Window, tones: Tones) -> "Inspection":
        """The same for other tones. Where those differ, the few entries must tell the error."""
        fitted = evaluate(window, tones, self.points)
        change = self.powers(fitted - self.fitted)
        same = change <= _UNCHANGED * self.error
        error = np.where(same, self.error, self.powers(self.values - fitted))
        peaks = self.peaks * (change <= _UNCHANGED * self.peaks)
        return self._replace(error=error, peaks=peaks, fitted=fitted)

    def powers(self, values: np.ndarray) -> np.ndarray:
        """The mean power in each box of (boxes, n) values."""
        return (np.abs(values) ** 2 * self.kept).sum(axis=1) / self.kept.sum(axis=1)

    def mean(self, values: np.ndarray) -> float:
        """The mean over the array, estimated from a value for each box."""
        weights = self.shares * self.spread
        return weights @ values / (weights.sum() or 1.0)

    def mean_error(self) -> float:
        """That of the last round, whose boxes no fit had seen, unless all are clearly worse."""
        last, pooled = (some.mean(some.error) for some in (self.last(), self))
        return pooled if pooled > _POOLED * last else last

    def validation(self, error: float, level: float) -> Validation:
        """The figures for a mean power of error. `level` is the relative rounding level."""
        if not self.spread.any():
            return Validation()
        power = self.mean(self.power)
        centre = self.mean((self.values * self.kept).sum(axis=1) / self.kept.sum(axis=1))
        # The raw entries tell only what the fit explains, and the sums over all entries the rest.
        explained = self.powers(self.values - centre) - self.powers(self.values - self.fitted)
        variation, rounding = self.mean(self.error + explained), level**2 * power
        unexplained = error / variation if variation > rounding else float(error > rounding)
        residual = (error / power) ** 0.5 if power else np.inf if error else 0.0
        return Validation(float(residual), float(unexplained), int(self.kept.sum()))

    def outliers(self, survey: BoxSurvey) -> np.ndarray:
        """The boxes with far more error than most or than the check, or a peak that matters."""
        if not len(self.error):
            return np.zeros(0, bool)
        rounding = survey.rounding**2 * self.mean(self.power)
        usual = np.fmin(np.median(self.error), survey.latest.error)
        loud = self.error > _OUTLIER * max(usual, rounding)
        return loud | ((self.peaks > survey.matters) & (self.error > rounding))


def evaluate(window: Window, tones: Tones, points: np.ndarray) -> np.ndarray:
    """The (boxes, n) values of some tones at (boxes, n, dim) points."""
    values = np.zeros(points.shape[:2], np.complex128)
    for box, some in enumerate(points if len(tones[1]) else ()):
        values[box] = window.phases(tones[0], some) @ tones[1]
    return values + values.conj() if window.real else values
