"""A sparse expansion fitted to scattered points.

This is the basis-adaptive regression of Blatman and Sudret (2011), with `numerics.pursuit` for the
selection and `prior` for the choice of candidates.
"""

import math
from typing import NamedTuple

import numpy as np

from dsfft.core.problem import Problem
from dsfft.numerics.least_squares import energy, least_squares
from dsfft.numerics.pursuit import Criterion, prune, pursue
from dsfft.numerics.rounding import EPSILON, level_at, rounding_level
from dsfft.solvers.regression.factors import Factors
from dsfft.solvers.regression.operator import FALSE_SHARE, ProductOperator, columns, mean_square

# A stage's time grows as terms³, and lattices serve a larger spectrum better.
_MOST_TERMS = 3000
# The float64 entries of a (terms, samples) or (factors, samples) matrix: 512 MB.
_ENTRIES = 2**26
#: Samples that are there already are used only as far as they leave memory for this many terms.
ROOMY_TERMS = 1000
# A term whose variance is inflated by more than this rests on a few points in the tails, where the
# fit's error is far above its mean. Such terms would cancel at the samples and nowhere else.
_INFLATION = 100
# More outputs than this are mixed into this many, for the choice of terms.
_MIXTURES = 8
# A fit starts from one to half the points, down to this many: the prior is learnt on the way.
_FIRST_POINTS = 100


class Samples(NamedTuple):
    """(n, dim) points as `Factors.at` takes them, (n, outputs) values, and (n,) row weights."""

    points: np.ndarray
    values: np.ndarray
    weights: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Samples":
        return Samples(*(part[rows] for part in self))


class Regression(NamedTuple):
    """
    Attributes:
        coefficients: (terms, outputs), of the terms as `factors` defines them.
        variances: (terms,) those of the coefficients under unit noise.
        interpolates: whether the residual is only rounding.
    """

    factors: Factors
    terms: np.ndarray
    coefficients: np.ndarray
    variances: np.ndarray
    interpolates: bool

    @property
    def capacity(self) -> int:
        """The samples that memory allows a fit with twice the terms."""
        return capacity(self.factors, 2 * len(self.terms))

    @property
    def variance(self) -> float:
        """That of a typical coefficient."""
        return float(np.median(self.variances)) if len(self.terms) else 0.0

    def modes(self) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies or degrees, and their (modes, outputs) complex coefficients."""
        factors, terms, coefficients = self.factors, self.terms, self.coefficients + 0j
        if factors.paired:
            parts = factors.parts(terms)
            # √2·cos is (e + ē)/√2, and √2·sin is (e − ē)/(i·√2). A real term is (e + ē)/2.
            coefficients *= np.array([0.5, math.sqrt(0.5), -1j * math.sqrt(0.5)])[parts, None]
            terms = np.concatenate([terms, factors.conjugate[terms]])
            halves = np.concatenate([coefficients, coefficients.conj()])
            _, first, mode = np.unique(factors.keys(terms), return_index=True, return_inverse=True)
            terms, coefficients = terms[first], np.zeros((len(first), halves.shape[1]), complex)
            np.add.at(coefficients, mode, halves)
        return factors.frequencies(terms), coefficients

    def predict(self, points: np.ndarray) -> np.ndarray:
        """The (n, outputs) values."""
        blocks = np.array_split(points, 1 + 8 * len(points) // self.capacity)
        parts = [columns(self.factors, self.factors.at(x), self.terms).T for x in blocks]
        return np.concatenate([part @ self.coefficients for part in parts])


def capacity(factors: Factors, terms: int) -> int:
    """The most samples whose factors, and whose terms, fit in a matrix."""
    return _ENTRIES // max(len(factors) * (2 - factors.real), terms)


def constant(factors: Factors, samples: Samples) -> Regression:
    """The fit with no other term than the mean."""
    terms, mean = np.zeros((1, factors.width), int), samples.values.mean(axis=0, keepdims=True)
    return Regression(factors, terms, mean, np.array([1 / len(samples.values)]), False)


def regress(
    problem: Problem,
    samples: Samples,
    start: Regression | None = None,
    epsilon: float = EPSILON,
    k: int | None = None,
) -> Regression:
    """Select and fit terms, from those of `start`. `epsilon` is that of the values' type.

    If only k modes are wanted, it fits few more: the rest are noise to it.
    """
    points, values, weights = samples
    count, real = len(points), not np.iscomplexobj(values)
    if start is None and count >= 2 * _FIRST_POINTS:
        start = regress(problem, samples.take(slice(count // 2)), None, epsilon, k)
    if start is None or (start.factors.paired and not real):
        factors = Factors(problem, real)
        terms = np.zeros((1, factors.width), int)
    else:
        factors, terms = start.factors, start.terms

    # Outputs count alike, by their variation. The squares of tiny or huge values would not fit.
    unit = np.abs(values).max(axis=0) + np.finfo(float).tiny
    unit *= np.maximum((values / unit).std(axis=0), math.sqrt(EPSILON))
    values = values / unit * weights[:, None]
    mixtures = values
    if values.shape[1] > _MIXTURES:
        mixtures = values @ np.random.default_rng(0).standard_normal((values.shape[1], _MIXTURES))
    power = np.maximum(energy(mixtures) / count, EPSILON)
    # Well under the rounding level, so that the error on fresh points is under it too.
    floor = (level_at(problem, 0, epsilon) / 4) ** 2 * power
    operator = ProductOperator(factors, points, floor, weights)
    most = max(1, min(3 * count // 4, _MOST_TERMS, _ENTRIES // count))
    if k is not None:
        most = min(most, max(k + k // 8, ROOMY_TERMS // 2))
    criterion = Criterion(
        FALSE_SHARE, most, floor, noise=operator.noise, variance=_INFLATION / count
    )
    fit = pursue(operator, mixtures, terms, criterion, enough=operator.stalled)

    sizes = np.abs(fit.coefficients).max(axis=1, initial=0.0)
    rounding = rounding_level(problem, factors.frequencies(fit.terms), sizes, epsilon) ** 2 * power
    interpolates = count > len(fit.terms) and bool((mean_square(fit) <= rounding).all())
    terms = fit.terms
    if interpolates:  # terms that only fit the rounding go
        terms = terms[prune(operator, fit, Criterion(floor=rounding))[0]]
    if terms is not fit.terms or mixtures is not values:
        fit = least_squares(operator, terms, values)
    coefficients = fit.coefficients.astype(np.result_type(values, fit.coefficients)) * unit
    return Regression(factors, terms, coefficients, fit.variances, interpolates)
