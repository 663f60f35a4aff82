"""The shared pursuit, under weights that follow the fit."""

import math

import numpy as np

from dsfft.core.goal import Goal
from dsfft.numerics.detection import FALSE_ALARM, threshold
from dsfft.numerics.least_squares import Fit
from dsfft.numerics.pursuit import Criterion, prune, pursue
from dsfft.solvers.series.operator import LineOperator
from dsfft.solvers.series.refinement import Lines, refine
from dsfft.solvers.series.series import Series
from dsfft.solvers.series.significance import Noise, local_noise
from dsfft.solvers.series.sinusoids import synthesis_at
from dsfft.solvers.series.spacing import CLOSEST, RESOLVED, clusters
from dsfft.solvers.series.weights import CLIP, weigh

# Weights are made afresh once the typical residual has fallen to this share of its size.
_STALE = 0.75
# Each pass gains a digit or more on exact values, until they reach rounding.
_PASSES = 30
# A stage costs a periodogram and several passes over the rows, so it may add this many lines.
_BATCH = 32
# The strongest clusters that are tried as a close pair.
_CLUSTERS = 3
# Two lines that merely move closer always gain a little. They must gain 4 standard errors.
_PAIR_GAIN = 16


class Pursuit:
    """At most `most` lines of one series.

    Attributes:
        first: the weights before any fit.
        values: the values under those weights, less each group's mean.
    """

    def __init__(self, series: Series, goal: Goal, most: int) -> None:
        self.series, self._goal, self._most = series, goal, most
        self._least = max(series.rounding, (goal.noise or 0) / float(series.spreads.max()))
        self.first = weigh(series, 0.0, series.levels, self._least)
        self.operator = LineOperator(series, self.first)
        self.values = self.centred(self.first.values)
        self._typical = self._median(self.values)

    def run(self, frequencies: np.ndarray, first: np.ndarray | None = None) -> Fit:
        """From these lines, whose coefficients may be known."""
        operator, terms = self.operator, frequencies[:, None]

        def solve(terms: np.ndarray, values: np.ndarray, guess: np.ndarray | None) -> Fit:
            return operator.solve(terms, values, first if guess is None else guess)

        def enough(fit: Fit) -> bool:
            return self._stale(fit) or self._within_tol(fit)

        for _ in range(_PASSES):
            roots, values, noise, _ = operator.weighting
            floor, freedom = (self._least / noise) ** 2, (2 * self.series.outputs, 1)
            lenient = Criterion(
                operator.leniency, self._most, floor, freedom, operator.noise, _BATCH
            )
            fit = pursue(operator, (roots * values)[:, None], terms, lenient, solve, enough)
            fit = self._weed(fit, lenient._replace(false_alarm=FALSE_ALARM))
            terms, first = fit.terms, fit.coefficients
            operator.levels, operator.scales = operator.solved(fit).solution.lines[2:]
            unscaled = len(terms) and self.series.bands > 1 and not operator.scaled
            if not (unscaled or self._stale(fit)):
                break
            operator.scaled = True
            self._weigh(values - fit.residual[:, 0] / roots, len(terms))
        return fit

    def adopt(self, frequencies: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Take levels, scales and weights from a curve that is beyond doubt, which saves a fit.

        Gives its coefficients under those scales.
        """
        operator, series, (roots, values, *_) = self.operator, self.series, self.first
        curve = synthesis_at(frequencies, coefficients, series.cells)
        centred, groups = self.centred(curve), series.cells.groups
        scales = series.sums(centred * self.values) / (series.sums(centred**2) + 1e-300)
        units = np.where(scales > 0.1, scales, 1)[series.references]
        scales = np.where(series.scalable, scales / units.repeat(series.bands), operator.scales)
        curve *= (scales * units.repeat(series.bands))[groups]
        levels = series.means(values - curve, roots**2)
        operator.levels, operator.scales, operator.scaled = levels, scales, True
        self._weigh(curve + levels[groups], len(frequencies))
        return coefficients * units

    def resolve(self, fit: Fit, tries: int = _CLUSTERS) -> Fit:
        """Replace a cluster of lines by a pair within Rayleigh's limit, if that fits as well."""
        operator, series, weighting = self.operator, self.series, self.operator.weighting
        frequencies, powers = fit.terms[:, 0], (np.abs(fit.coefficients) ** 2).sum(axis=1)
        for lines in clusters(frequencies, powers)[:tries]:
            ends = np.average(frequencies[lines], weights=powers[lines]) + np.array([-0.3, 0.3])
            if ends[0] <= series.cadence.low:
                continue
            # A cluster misses a pair most at the ends, where its rows have passed for outliers.
            fitted = weighting.values - fit.residual[:, 0] / weighting.roots
            reach = CLIP / weighting.roots + math.sqrt(powers[lines].max()) / 2
            misfit = np.clip(series.values - fitted, -reach, reach)
            others, known = (np.delete(part, lines, axis=0) for part in fit[:2])
            values = fitted + misfit - operator.forward(others, known)[:, 0] / weighting.roots
            start = Lines(ends, 0 * fit.coefficients[:2], operator.levels, operator.scales)
            pair = refine(series, weighting._replace(values=values), start, scaled=False)
            loss = pair.residual @ pair.residual - np.sum((weighting.roots * misfit) ** 2)
            saved = (len(lines) - 2) * (2 * series.outputs + 1)
            apart = 1.1 * RESOLVED < np.ptp(pair.lines.frequencies) < CLOSEST
            if apart and loss < (2 * saved or -_PAIR_GAIN) * operator.noise(fit).variance:
                self._weigh(fitted + misfit - pair.residual / weighting.roots, len(others) + 2)
                first = np.vstack([known, pair.lines.coefficients])
                again = self.run(np.append(others, pair.lines.frequencies), first)
                if len(again.terms):
                    return self.resolve(again, tries - 1)
                operator.weighting = weighting
        return fit

    def drop_red_noise(self, fit: Fit) -> tuple[Fit, Noise]:
        """Judge each line against the residual around it. Gives that noise too.

        This comes last, since until a crowd of lines has been fitted it looks like red noise.
        """
        operator, goal, freedom = self.operator, self._goal, 2 * self.series.outputs
        asked = self._most if goal.tol else max(1, (goal.k or 0) // 2)
        while True:
            if operator.examined < len(fit.terms):
                operator.peaks(fit.residual[:, 0], 1)
            noise, strengths = operator.noise(fit), operator.solved(fit).strengths
            local = local_noise(noise, operator.grid, operator.power, fit.terms[:, 0])
            if not (red := local.variance > noise.variance).any():
                return fit, local
            limits = threshold(FALSE_ALARM, operator.trials(fit.terms), freedom, local.evidence)
            kept = ~red | (strengths > freedom * limits * local.variance)
            kept[np.argsort(-strengths)[:asked]] = True
            if kept.all():
                return fit, local
            fit = operator.solve(fit.terms[kept], fit.residual, fit.coefficients[kept])
            operator.examined = 0

    def centred(self, values: np.ndarray) -> np.ndarray:
        """Weighted, and less each group's mean."""
        roots = self.operator.weighting.roots
        return roots * (values - self.series.means(values, roots**2)[self.series.cells.groups])

    def _weed(self, fit: Fit, criterion: Criterion) -> Fit:
        """Prune until nothing goes. A line may owe its place to one that was pruned before it."""
        while True:
            kept, coefficients = prune(self.operator, fit, criterion)
            if kept.all():
                return fit
            fit = self.operator.solve(fit.terms[kept], fit.residual, coefficients[kept])

    def _weigh(self, fitted: np.ndarray, lines: int) -> None:
        series, operator = self.series, self.operator
        unknowns = lines * (2 * series.outputs + 1) + 2 * series.levels - series.outputs
        operator.weighting = new = weigh(series, fitted, unknowns, self._least)
        self._typical, operator.examined = self._median(new.roots * (new.values - fitted)), 0

    def _stale(self, fit: Fit) -> bool:
        return len(fit.terms) > 0 and self._median(fit.residual[:, 0]) < _STALE * self._typical

    def _within_tol(self, fit: Fit) -> bool:
        if not (tol := self._goal.tol):
            return False
        values = self.centred(self.operator.weighting.values)
        return bool(np.linalg.norm(fit.residual) <= tol * np.linalg.norm(values))

    def _median(self, residual: np.ndarray) -> float:
        sizes = np.abs(residual[self.series.sample.index])
        sizes.partition(len(sizes) // 2)
        return float(sizes[len(sizes) // 2])
