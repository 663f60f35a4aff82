"""The fit of one series: choose a first line among its aliases, pursue the rest, tie harmonics."""

import math
from typing import NamedTuple

import numpy as np

from dsfft.core.goal import Goal
from dsfft.numerics.detection import FALSE_ALARM
from dsfft.numerics.least_squares import Fit, inverse_gram
from dsfft.solvers.series.aliases import PEAKS, Choice, choose, contenders
from dsfft.solvers.series.harmonics import NEAR, family_of
from dsfft.solvers.series.operator import LineOperator
from dsfft.solvers.series.pursuit import Pursuit
from dsfft.solvers.series.refinement import Solution
from dsfft.solvers.series.series import Series
from dsfft.solvers.series.significance import Noise, false_alarms, noise_of
from dsfft.solvers.series.sinusoids import synthesis_at
from dsfft.solvers.series.weights import Weighting

#: Two aliases fit alike if the odds between them are under 100 to 1.
ALIKE = math.log(100)
# A choice with better odds than these is not made again with better weights.
_DECIDED = 3 * ALIKE
# A line is tied as a harmonic if it is within this many standard errors of one.
_TIED = 4.0
# Beside the first line, another counts as strong if it has this share of its power.
_STRONG = 0.15
# Drawn in, this share of outliers still adds a fifth to the noise.
_MANY_OUTLIERS = 0.02
# Outliers are part of the curve if they follow it by this many standard errors.
_ALIGNED = 4.0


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
    pursuit = Pursuit(series, goal, most)
    operator = pursuit.operator
    peaks = operator.peaks(pursuit.values, PEAKS)
    outline = _outline(pursuit) if outlined else None

    choice = choose(series, operator.gains, pursuit.values, contenders(peaks))
    frequencies, first = choice.frequency * choice.orders, choice.coefficients
    if first is not None and choice.evidence > math.log(operator.width / FALSE_ALARM):
        first = pursuit.adopt(frequencies, first)
    fit = pursuit.run(frequencies, first)
    if len(fit.terms):
        fit, choice = _reconsider(pursuit, fit, choice)
    if not len(fit.terms):
        return _best_peak(pursuit, choice, peaks.frequencies[0])._replace(outline=outline)

    fit, local = pursuit.drop_red_noise(pursuit.resolve(fit))
    orders, anchor = _family(operator, fit, local)
    solution = operator.solved(fit).solution._replace(residual=fit.residual[:, 0])
    if np.count_nonzero(orders) > 1:
        solution = operator.refine(fit.terms, fit.coefficients, orders)
    return _conclude(operator, solution, orders, anchor, choice, local)._replace(outline=outline)


def outline_of(series: Series) -> np.ndarray:
    """(2, points) frequencies in the table's units, and the top share of the variance near each."""
    pursuit = Pursuit(series, Goal(), 0)
    pursuit.operator.peaks(pursuit.values, 1)
    return _outline(pursuit)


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


def _outline(pursuit: Pursuit) -> np.ndarray:
    series, operator = pursuit.series, pursuit.operator
    frequencies, power = operator.grid.outline(operator.power)
    shares = power * (2 * series.outputs / (pursuit.values @ pursuit.values))
    return np.stack([frequencies / series.cadence.span, shares])


def _reconsider(pursuit: Pursuit, fit: Fit, choice: Choice) -> tuple[Fit, Choice]:
    """Choose among the aliases again, now that the weights and the other lines are known."""
    frequencies, operator = fit.terms[:, 0], pursuit.operator
    nearest = int(np.abs(frequencies - choice.frequency).argmin())
    if abs(frequencies[nearest] - choice.frequency) > 1:
        return fit, choice._replace(margin=math.inf)  # the pursuit has settled on another
    if choice.margin > _DECIDED:
        return fit, choice
    ratios, strengths = frequencies / frequencies[nearest], operator.solved(fit).strengths
    others = np.abs(ratios - np.maximum(1, np.rint(ratios))) * frequencies[nearest] > NEAR
    # A weak line may be the harmonic of a rival, and then is the evidence for it.
    others &= strengths > _STRONG * strengths[nearest]
    values = pursuit.centred((operator.weighting if others.any() else pursuit.first).values)
    if others.any():
        values -= operator.forward(fit.terms[others], fit.coefficients[others])[:, 0]
    again = choose(pursuit.series, operator.gains, values, choice.rivals)
    if abs(again.frequency - choice.frequency) > 0.5:
        operator.weighting = operator.weighting._replace(values=pursuit.first.values)
        kept = frequencies[others & (abs(frequencies - again.frequency) > 1)]
        fit = pursuit.run(np.append(again.frequency * again.orders, kept))
    return fit, again


def _best_peak(pursuit: Pursuit, choice: Choice, highest: float) -> Fitted:
    """No line stands out. The chance is that of the best sinusoid, under the first weights."""
    operator, series = pursuit.operator, pursuit.series
    operator.weighting, operator.scaled = pursuit.first, False
    operator.scales = series.varies.astype(np.float64)
    starts = [choice.frequency, highest][: 1 + int(abs(highest - choice.frequency) > 0.5)]
    chosen, *others = (operator.refine(np.array([[start]]), None) for start in starts)
    best = min([chosen, *others], key=lambda solution: solution.residual @ solution.residual)
    noise = noise_of(series, operator.gains, best.residual, 2 * series.outputs + 1)
    fitted = _conclude(operator, best, np.ones(1, int), 0, choice, noise)
    covariance = inverse_gram(chosen.curvature)
    return fitted._replace(significant=False, solution=chosen, covariance=covariance)


def _family(operator: LineOperator, fit: Fit, noise: Noise) -> tuple[np.ndarray, int]:
    """The harmonics are the lines that the standard errors allow to be."""
    frequencies, series, (solution, strengths, *_) = (
        fit.terms[:, 0],
        operator.series,
        operator.solved(fit),
    )
    variances = noise.variance * inverse_gram(solution.curvature).diagonal()[-len(frequencies) :]
    variances = variances + np.outer(variances / frequencies**2, frequencies**2)
    tolerances = np.minimum(_TIED * np.sqrt(variances) + series.rounding, NEAR)
    return family_of(frequencies, strengths, tolerances, series.cadence.low)


def _conclude(
    operator: LineOperator,
    solution: Solution,
    orders: np.ndarray,
    anchor: int,
    choice: Choice,
    noise: Noise,
) -> Fitted:
    series = operator.series
    ratios = solution.judge()[1] / (2 * series.outputs) / np.maximum(noise.variance, 1e-200)
    searched = (orders == 0) | (np.arange(len(orders)) == anchor)
    chances = false_alarms(series, operator.gains, operator.width, ratios, noise, searched)
    found = solution, True, orders, anchor, inverse_gram(solution.curvature)
    return Fitted(series, operator.weighting, *found, noise, chances, choice)
