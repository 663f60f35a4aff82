"""The fit of one series: choose a first line among its aliases, pursue the rest, tie harmonics."""

import math
from typing import NamedTuple

import numpy as np

from dsfft.core.goal import Goal
from dsfft.numerics.least_squares import Fit, inverse_gram
from dsfft.numerics.pursuit import Criterion, pursue
from dsfft.numerics.rounding import EPSILON
from dsfft.solvers.series.aliases import PEAKS, Choice, choose
from dsfft.solvers.series.harmonics import NEAR, family_of
from dsfft.solvers.series.operator import LineOperator, judge
from dsfft.solvers.series.series import Series
from dsfft.solvers.series.significance import Noise, false_alarms, local_noise, noise_of
from dsfft.solvers.series.sinusoids import Solution
from dsfft.solvers.series.weights import Weighting, weigh

#: Two aliases fit alike if the odds between them are under 100 to 1.
ALIKE = math.log(100)
# A choice with better odds than these is not made again with better weights.
_DECIDED = 4 * ALIKE
# Weights are made afresh once the typical residual has fallen to this share of its size.
_STALE = 0.75
# Each pass gains a digit or more on exact values, until they reach rounding.
_PASSES = 30
# A line is tied as a harmonic if it is within this many standard errors of one.
_TIED = 4.0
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


def outline_of(series: Series) -> np.ndarray:
    return _Fitter(series, Goal(), 0).outline()


def rounding_of(series: Series) -> float:
    """The error that rounding alone gives a cell: that of its value, and of a fast line's phase."""
    cadence, size = series.cadence, 1 + float(np.abs(series.medians / series.spreads).max())
    turns = min(cadence.high, 2.5 * series.size) * (0.5 + abs(cadence.centre) / cadence.span)
    return series.rows.epsilon * size + EPSILON * (16 + 2 * np.pi * turns)


class _Fitter:
    def __init__(self, series: Series, goal: Goal, most: int) -> None:
        self.series, self.goal = series, goal
        self.rounding = rounding_of(series)
        self.least = max(self.rounding, (goal.noise or 0) / float(series.spreads.max()))
        self.first = weigh(series, 0.0, series.levels, self.least)
        self.operator = LineOperator(series, self.first)
        self.criterion = Criterion(
            most=most, freedom=(2 * series.outputs, 1), noise=self.operator.noise, batch=32
        )
        self.values = self._centred(self.first.values)
        self.peaks = self.operator.peaks(self.values, PEAKS).frequencies

    def run(self) -> Fitted:
        series, operator = self.series, self.operator
        choice = choose(series, operator.gains, self.values, self.peaks)
        fit = self._pursue(choice.frequency * choice.orders)
        if len(fit.terms):
            fit, choice = self._reconsider(fit, choice)
        if not len(fit.terms):
            return self._best_peak(choice)
        self._reweigh(fit)
        solution = operator.refine(fit.terms, fit.coefficients)
        orders, anchor = self._family(solution)
        if np.count_nonzero(orders) > 1:
            frequencies, coefficients = solution.lines[:2]
            solution = operator.refine(frequencies[:, None], coefficients, orders=orders)
        return self._conclude(solution, True, orders, anchor, choice)

    def _pursue(self, frequencies: np.ndarray) -> Fit:
        """Pursue under fixed weights, and make them afresh whenever the fit has outgrown them."""
        operator, terms, before = self.operator, frequencies[:, None], math.inf
        last: Fit | None = None
        stale = False

        def solve(terms: np.ndarray, values: np.ndarray, guess: np.ndarray | None) -> Fit:
            if guess is None and last is not None:
                guess = last.coefficients
            return operator.solve(terms, values, guess)

        def enough(fit: Fit) -> bool:
            nonlocal stale
            stale = len(fit.terms) > 0 and self._typical(fit.residual[:, 0]) < _STALE * before
            return stale or self._within_tol(fit)

        before = self._typical(self._centred(operator.weighting.values))
        for _ in range(_PASSES):
            values = (operator.weighting.roots * operator.weighting.values)[:, None]
            floor = (self.least / operator.weighting.noise) ** 2
            criterion = self.criterion._replace(floor=floor)
            last = pursue(operator, values, terms, criterion, solve, enough)
            unscaled = not operator.scaled and self.series.bands > 1
            if not len(terms := last.terms) or not ((enough(last) and stale) or unscaled):
                break
            operator.scaled = True
            before = self._typical(self._reweigh(last))
        assert last is not None
        return last

    def _reconsider(self, fit: Fit, choice: Choice) -> tuple[Fit, Choice]:
        """Choose among the aliases again, now that the weights and the other lines are known."""
        frequencies, operator = fit.terms[:, 0], self.operator
        nearest = int(np.abs(frequencies - choice.frequency).argmin())
        if abs(frequencies[nearest] - choice.frequency) > 1:
            return fit, Choice(math.nan, choice.orders)  # the pursuit itself has chosen another
        if choice.margin > _DECIDED:
            return fit, choice
        ratios = frequencies / frequencies[nearest]
        others = np.abs(ratios - np.rint(ratios)) * frequencies[nearest] > NEAR
        others |= ratios < 0.5
        values = self._centred(self.first.values)
        if others.any():
            values = self._centred(operator.weighting.values)
            values = values - operator.forward(fit.terms[others], fit.coefficients[others])[:, 0]
        peaks = np.append(choice.frequency, self.peaks[abs(self.peaks - choice.frequency) > 0.5])
        again = choose(self.series, operator.gains, values, peaks)
        if abs(again.frequency - choice.frequency) > 0.5:
            operator.weighting = operator.weighting._replace(values=self.first.values)
            kept = frequencies[others & (abs(frequencies - again.frequency) > 1)]
            fit = self._pursue(np.append(again.frequency * again.orders, kept))
        return fit, again

    def _best_peak(self, choice: Choice) -> Fitted:
        """No line stands out. The chance is that of the best sinusoid, under the first weights."""
        operator = self.operator
        operator.weighting, operator.scaled = self.first, False
        operator.scales = self.series.varies.astype(np.float64)
        solution = operator.refine(np.array([[choice.frequency]]), None)
        if abs(self.peaks[0] - choice.frequency) > 0.5:
            highest = operator.refine(self.peaks[:1, None], None)
            chances = self._conclude(highest, False, np.ones(1, int), 0, choice)
        else:
            chances = None
        fitted = self._conclude(solution, False, np.ones(1, int), 0, choice)
        if chances is not None and chances.false_alarms[0] < fitted.false_alarms[0]:
            return fitted._replace(false_alarms=chances.false_alarms)
        return fitted

    def _family(self, solution: Solution) -> tuple[np.ndarray, int]:
        frequencies, noise = solution.lines.frequencies, self._noise(solution)
        variances = inverse_gram(solution.curvature).diagonal()[-len(frequencies) :]
        variances = variances + np.outer(variances / frequencies**2, frequencies**2)
        tolerances = np.minimum(_TIED * np.sqrt(variances * noise.variance) + self.rounding, NEAR)
        return family_of(frequencies, judge(solution)[1], tolerances, self.series.cadence.low)

    def _conclude(
        self,
        solution: Solution,
        significant: bool,
        orders: np.ndarray,
        anchor: int,
        choice: Choice,
    ) -> Fitted:
        series, operator, noise = self.series, self.operator, self._noise(solution)
        if significant:
            if operator.examined != len(orders):
                operator.peaks(solution.residual, 1)
            noise = local_noise(noise, operator.grid, operator.power, solution.lines.frequencies)
        ratios = judge(solution)[1] / (2 * series.outputs) / np.maximum(noise.variance, 1e-200)
        searched = (orders == 0) | (np.arange(len(orders)) == anchor)
        chances = false_alarms(series, operator.gains, ratios, noise, searched)
        covariance = inverse_gram(solution.curvature)
        return Fitted(
            series,
            operator.weighting,
            solution,
            significant,
            orders,
            anchor,
            covariance,
            noise,
            chances,
            choice,
        )

    def _noise(self, solution: Solution) -> Noise:
        unknowns = len(solution.lines.frequencies) * (2 * self.series.outputs + 1)
        return noise_of(self.series, self.operator.gains, solution.residual, unknowns)

    def _reweigh(self, fit: Fit) -> np.ndarray:
        """Make the weights from this fit, and give its residual under them."""
        operator, series = self.operator, self.series
        roots, values, *_ = operator.weighting
        fitted = values - fit.residual[:, 0] / roots
        unknowns = len(fit.terms) * (2 * series.outputs + 1) + 2 * series.levels - series.outputs
        operator.weighting = new = weigh(series, fitted, unknowns, self.least)
        return new.roots * (new.values - fitted)

    def _within_tol(self, fit: Fit) -> bool:
        if not self.goal.tol:
            return False
        values = self._centred(self.operator.weighting.values)
        return bool(np.linalg.norm(fit.residual) <= self.goal.tol * np.linalg.norm(values))

    def _typical(self, residual: np.ndarray) -> float:
        sizes = np.abs(residual[self.series.sample[0]])
        return float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2])

    def _centred(self, values: np.ndarray) -> np.ndarray:
        """Weighted, and less each group's mean."""
        groups, roots = self.series.cells.groups, self.operator.weighting.roots
        totals = np.bincount(groups, roots**2)
        means = np.bincount(groups, roots**2 * values) / np.maximum(totals, 1e-300)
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
