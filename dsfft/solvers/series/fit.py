"""The fit of one series: choose a first line among its aliases, pursue the rest, tie harmonics."""

import math
from typing import NamedTuple

import numpy as np

from dsfft.core.goal import Goal
from dsfft.numerics.detection import FALSE_ALARM
from dsfft.numerics.least_squares import Fit, inverse_gram
from dsfft.numerics.pursuit import Criterion, prune, pursue
from dsfft.numerics.rounding import EPSILON
from dsfft.solvers.series.aliases import PEAKS, Choice, choose, contenders
from dsfft.solvers.series.harmonics import NEAR, family_of
from dsfft.solvers.series.operator import WORTH_TRYING, LineOperator
from dsfft.solvers.series.refinement import Solution
from dsfft.solvers.series.series import Series
from dsfft.solvers.series.significance import Noise, false_alarms, local_noise, noise_of
from dsfft.solvers.series.sinusoids import synthesis_at
from dsfft.solvers.series.spacing import CLOSEST, RESOLVED, clusters
from dsfft.solvers.series.weights import CLIP, Weighting, weigh

#: Two aliases fit alike if the odds between them are under 100 to 1.
ALIKE = math.log(100)
# A choice with better odds than these is not made again with better weights.
_DECIDED = 3 * ALIKE
# Weights are made afresh once the typical residual has fallen to this share of its size.
_STALE = 0.75
# Each pass gains a digit or more on exact values, until they reach rounding.
_PASSES = 30
# A line is tied as a harmonic if it is within this many standard errors of one.
_TIED = 4.0
# Beside the first line, another counts as strong if it has this share of its power.
_STRONG = 0.15
# A stage costs a periodogram and several passes over the rows, so it may add this many lines.
_BATCH = 32
# The strongest clusters that are tried as a close pair.
_CLUSTERS = 3
# Drawn in, this share of outliers still adds a fifth to the noise.
_MANY_OUTLIERS = 0.02
# Outliers are part of the curve if they follow it by this many standard errors.
_ALIGNED = 4.0
# The points of the periodogram that is kept for a figure.
_OUTLINE = 2000


class Fitted(NamedTuple):
    """A series' lines, in its own units. Each array has an entry for each line.

    Attributes:
        significant: False if there is no line, and `solution` holds the best peak in its place.
        orders: harmonic numbers in the strongest family, or 0.
        anchor: the strongest line of that family.
        covariance: of the solution's parameters, under unit noise.
    """

    series: Series
    weighting: Weighting
    solution: Solution
    significant: bool
    orders: np.ndarray
    anchor: int
    covariance: np.ndarray
    noise: Noise
    false_alarms: np.ndarray
    choice: Choice
    outline: np.ndarray | None = None


def fit_series(series: Series, goal: Goal, most: int, outlined: bool) -> Fitted:
    """At most `most` lines. `outlined` keeps the outline of the periodogram."""
    fitter = _Fitter(series, goal, most)
    outline = fitter.outline() if outlined else None
    return fitter.run()._replace(outline=outline)


def strays(fitted: Fitted) -> np.ndarray:
    """The outliers, if they are enough to blur a fit and keep to no phase, as eclipses would."""
    series, far, lines = fitted.series, fitted.weighting.outliers, fitted.solution.lines
    if len(far) < max(2, _MANY_OUTLIERS * series.size):
        return far[:0]
    if fitted.significant:
        curve = synthesis_at(lines.frequencies, lines.coefficients, series.cells.take(far))
        sides = np.sign(series.values - fitted.weighting.values)[far]
        spread = math.sqrt(np.sum(np.abs(lines.coefficients) ** 2) / 2 / series.outputs)
        if sides @ curve > _ALIGNED * spread * math.sqrt(len(far)):
            return far[:0]
    return far


def outline_of(series: Series) -> np.ndarray:
    return _Fitter(series, Goal(), 0).outline()


def rounding_of(series: Series) -> float:
    """The error that rounding alone gives a cell: that of its value, and of a fast line's phase."""
    cadence, size = series.cadence, 1 + float(np.abs(series.medians / series.spreads).max())
    turns = min(cadence.high, 2.5 * series.size) * (0.5 + abs(cadence.centre) / cadence.span)
    return series.rows.epsilon * size + EPSILON * (16 + 2 * np.pi * turns)


class _Fitter:
    def __init__(self, series: Series, goal: Goal, most: int) -> None:
        self.series, self.goal, self.most = series, goal, most
        self.rounding = rounding_of(series)
        self.least = max(self.rounding, (goal.noise or 0) / float(series.spreads.max()))
        self.first = weigh(series, 0.0, series.levels, self.least)
        self.operator = LineOperator(series, self.first)
        self.values = self._centred(self.first.values)
        self.typical = self._typical(self.values)
        self.peaks = self.operator.peaks(self.values, PEAKS)

    def run(self) -> Fitted:
        series, operator = self.series, self.operator
        choice = choose(series, operator.gains, self.values, contenders(self.peaks))
        frequencies, first = choice.frequency * choice.orders, choice.coefficients
        if first is not None and choice.evidence > math.log(operator.width / FALSE_ALARM):
            first = self._adopt(frequencies, first)
        fit = self._pursue(frequencies, first)
        if len(fit.terms):
            fit, choice = self._reconsider(fit, choice)
        if not len(fit.terms):
            return self._best_peak(choice)
        fit = self._resolve(fit)
        if operator.examined != len(fit.terms):
            operator.peaks(fit.residual[:, 0], 1)
        noise = operator.noise(fit)
        local = local_noise(noise, operator.grid, operator.power, fit.terms[:, 0])
        orders, anchor = self._family(fit, local)
        solution = operator.solved(fit).solution._replace(residual=fit.residual[:, 0])
        if np.count_nonzero(orders) > 1:
            solution = operator.refine(fit.terms, fit.coefficients, orders)
        redness = np.maximum(local.variance, 1e-200) / max(noise.variance, 1e-200)
        noise = self._noise(solution)
        noise = Noise(noise.variance * redness, np.minimum(noise.evidence, local.evidence))
        return self._conclude(solution, True, orders, anchor, choice, noise)

    def _pursue(self, frequencies: np.ndarray, first: np.ndarray | None = None) -> Fit:
        """Pursue under fixed weights, and make them afresh whenever the fit has outgrown them."""
        operator, terms, freedom = self.operator, frequencies[:, None], 2 * self.series.outputs

        def solve(terms: np.ndarray, values: np.ndarray, guess: np.ndarray | None) -> Fit:
            return operator.solve(terms, values, first if guess is None else guess)

        def stale(fit: Fit) -> bool:
            return len(fit.terms) > 0 and self._typical(fit.residual[:, 0]) < _STALE * self.typical

        def enough(fit: Fit) -> bool:
            return stale(fit) or self._within_tol(fit)

        for _ in range(_PASSES):
            roots, values, noise, _ = operator.weighting
            floor = (self.least / noise) ** 2
            criterion = Criterion(
                FALSE_ALARM, self.most, floor, (freedom, 1), operator.noise, _BATCH
            )
            lenient = criterion._replace(false_alarm=WORTH_TRYING)
            fit = pursue(operator, (roots * values)[:, None], terms, lenient, solve, enough)
            fit = self._weed(fit, criterion)
            terms, first = fit.terms, fit.coefficients
            if not (stale(fit) or (len(terms) and self.series.bands > 1 and not operator.scaled)):
                break
            operator.scaled = True
            self._reweigh(fit)
        return fit

    def _weed(self, fit: Fit, criterion: Criterion) -> Fit:
        """Prune until nothing goes. A line may owe its place to one that was pruned before it."""
        while True:
            kept, coefficients = prune(self.operator, fit, criterion)
            if kept.all():
                return fit
            fit = self.operator.solve(fit.terms[kept], fit.residual, coefficients[kept])

    def _reconsider(self, fit: Fit, choice: Choice) -> tuple[Fit, Choice]:
        """Choose among the aliases again, now that the weights and the other lines are known."""
        frequencies, operator = fit.terms[:, 0], self.operator
        nearest = int(np.abs(frequencies - choice.frequency).argmin())
        if abs(frequencies[nearest] - choice.frequency) > 1:
            return fit, choice._replace(margin=math.inf)  # the pursuit has settled on another
        if choice.margin > _DECIDED:
            return fit, choice
        ratios, strengths = frequencies / frequencies[nearest], operator.solved(fit).strengths
        others = np.abs(ratios - np.maximum(1, np.rint(ratios))) * frequencies[nearest] > NEAR
        # A weak line may be the harmonic of a rival, and then is the evidence for it.
        others &= strengths > _STRONG * strengths[nearest]
        values = self._centred(self.first.values)
        if others.any():
            values = self._centred(operator.weighting.values)
            values = values - operator.forward(fit.terms[others], fit.coefficients[others])[:, 0]
        again = choose(self.series, operator.gains, values, choice.rivals)
        if abs(again.frequency - choice.frequency) > 0.5:
            operator.weighting = operator.weighting._replace(values=self.first.values)
            kept = frequencies[others & (abs(frequencies - again.frequency) > 1)]
            fit = self._pursue(np.append(again.frequency * again.orders, kept))
        return fit, again

    def _resolve(self, fit: Fit, tries: int = _CLUSTERS) -> Fit:
        """Replace a cluster of lines by a pair within Rayleigh's limit, if that fits as well."""
        operator, frequencies, weighting = self.operator, fit.terms[:, 0], self.operator.weighting
        powers = (np.abs(fit.coefficients) ** 2).sum(axis=1)
        for lines in clusters(frequencies, powers)[:tries]:
            ends = np.average(frequencies[lines], weights=powers[lines]) + np.array([-0.3, 0.3])
            if ends[0] <= self.series.cadence.low:
                continue
            # A cluster misses a pair most at the ends, where its rows have passed for outliers.
            fitted = weighting.values - fit.residual[:, 0] / weighting.roots
            reach = CLIP / weighting.roots + math.sqrt(powers[lines].max()) / 2
            misfit = np.clip(self.series.values - fitted, -reach, reach)
            operator.weighting = weighting._replace(values=fitted + misfit)
            terms = np.append(np.delete(frequencies, lines), ends)[:, None]
            guess = np.pad(np.delete(fit.coefficients, lines, axis=0), [(0, 2), (0, 0)])
            pair = operator.refine(terms, guess)
            loss = pair.residual @ pair.residual - np.sum((weighting.roots * misfit) ** 2)
            saved = (len(lines) - 2) * (2 * self.series.outputs + 1)
            apart = 1.1 * RESOLVED < np.ptp(pair.lines.frequencies[-2:]) < CLOSEST
            if apart and loss < 2 * saved * operator.noise(fit).variance:
                self._weigh(fitted + misfit - pair.residual / weighting.roots, len(terms))
                if len((again := self._pursue(*pair.lines[:2])).terms):
                    return self._resolve(again, tries - 1)
            operator.weighting = weighting
        operator.levels, operator.scales = operator.solved(fit).solution.lines[2:]
        return fit

    def _best_peak(self, choice: Choice) -> Fitted:
        """No line stands out. The chance is that of the best sinusoid, under the first weights."""
        operator, highest = self.operator, float(self.peaks.frequencies[0])
        operator.weighting, operator.scaled = self.first, False
        operator.scales = self.series.varies.astype(np.float64)
        starts = [choice.frequency, highest][: 1 + (abs(highest - choice.frequency) > 0.5)]
        solutions = [operator.refine(np.array([[start]]), None) for start in starts]
        best = min(solutions, key=lambda solution: solution.residual @ solution.residual)
        fitted = self._conclude(best, False, np.ones(1, int), 0, choice, self._noise(best))
        if best is solutions[0]:
            return fitted
        return fitted._replace(
            solution=solutions[0], covariance=inverse_gram(solutions[0].curvature)
        )

    def _family(self, fit: Fit, noise: Noise) -> tuple[np.ndarray, int]:
        """The harmonics are the lines that the standard errors allow to be."""
        frequencies, (solution, strengths, *_) = fit.terms[:, 0], self.operator.solved(fit)
        variances = (
            inverse_gram(solution.curvature).diagonal()[-len(frequencies) :] * noise.variance
        )
        variances = variances + np.outer(variances / frequencies**2, frequencies**2)
        tolerances = np.minimum(_TIED * np.sqrt(variances) + self.rounding, NEAR)
        return family_of(frequencies, strengths, tolerances, self.series.cadence.low)

    def _conclude(
        self,
        solution: Solution,
        significant: bool,
        orders: np.ndarray,
        anchor: int,
        choice: Choice,
        noise: Noise,
    ) -> Fitted:
        series, operator = self.series, self.operator
        ratios = solution.judge()[1] / (2 * series.outputs) / np.maximum(noise.variance, 1e-200)
        searched = (orders == 0) | (np.arange(len(orders)) == anchor)
        chances = false_alarms(series, operator.gains, operator.width, ratios, noise, searched)
        found = solution, significant, orders, anchor, inverse_gram(solution.curvature)
        return Fitted(series, operator.weighting, *found, noise, chances, choice)

    def _noise(self, solution: Solution) -> Noise:
        unknowns = len(solution.lines.frequencies) * (2 * self.series.outputs + 1)
        return noise_of(self.series, self.operator.gains, solution.residual, unknowns)

    def _adopt(self, frequencies: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """Take levels, scales and weights from a curve that is beyond doubt, which saves a fit."""
        operator, series, (roots, values, *_) = self.operator, self.series, self.first
        curve = synthesis_at(frequencies, coefficients, series.cells)
        centred, groups = self._centred(curve), series.cells.groups
        scales = series.sums(centred * self.values) / (series.sums(centred**2) + 1e-300)
        units = np.where(scales > 0.1, scales, 1)[series.references]
        scales = np.where(series.scalable, scales / units.repeat(series.bands), operator.scales)
        curve *= (scales * units.repeat(series.bands))[groups]
        levels = series.sums(roots**2 * (values - curve)) / (series.sums(roots**2) + 1e-300)
        operator.levels, operator.scales, operator.scaled = levels, scales, True
        self._weigh(curve + levels[groups], len(frequencies))
        return coefficients * units

    def _reweigh(self, fit: Fit) -> None:
        roots, values, *_ = self.operator.weighting
        self._weigh(values - fit.residual[:, 0] / roots, len(fit.terms))

    def _weigh(self, fitted: np.ndarray, lines: int) -> None:
        series = self.series
        unknowns = lines * (2 * series.outputs + 1) + 2 * series.levels - series.outputs
        self.operator.weighting = new = weigh(series, fitted, unknowns, self.least)
        self.typical = self._typical(new.roots * (new.values - fitted))

    def _within_tol(self, fit: Fit) -> bool:
        if not self.goal.tol:
            return False
        values = self._centred(self.operator.weighting.values)
        return bool(np.linalg.norm(fit.residual) <= self.goal.tol * np.linalg.norm(values))

    def _typical(self, residual: np.ndarray) -> float:
        sizes = np.abs(residual[self.series.sample.index])
        return float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2])

    def _centred(self, values: np.ndarray) -> np.ndarray:
        """Weighted, and less each group's mean."""
        groups, roots = self.series.cells.groups, self.operator.weighting.roots
        means = self.series.sums(roots**2 * values) / np.maximum(self.series.sums(roots**2), 1e-300)
        return roots * (values - means[groups])

    def outline(self) -> np.ndarray:
        """(2, points) frequencies in the table's units, and the top share of variance near each."""
        power, grid = self.operator.power, self.operator.grid
        # Even and geometric steps, to suit either scale.
        steps = (space(1, len(power), _OUTLINE // 2) for space in (np.linspace, np.geomspace))
        firsts = np.unique(np.concatenate([*steps]).astype(int)) - 1
        middles = (firsts + np.append(firsts[1:], len(power)) - 1) / 2
        shares = np.maximum.reduceat(power, firsts) * (2 * self.series.outputs)
        frequencies = grid.frequencies(middles) / self.series.cadence.span
        return np.stack([frequencies, shares / (self.values @ self.values)])
