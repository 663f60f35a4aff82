"""Refitting all modes to all bins, pruning them, and finding their neighbours.

Bins that still hold unfound modes are outliers. So the residual is taken to follow Student's t,
whose likelihood is maximised by iteratively reweighted least squares. A mode is added, and stays,
if it adds enough to that likelihood.
"""

import math
from collections.abc import Callable

import numpy as np

from dsfft.numerics.detection import FALSE_ALARM, threshold
from dsfft.numerics.least_squares import Fit, least_squares, sum_of_squares
from dsfft.numerics.pursuit import Criterion, pursue
from dsfft.solvers.lattice import tuning
from dsfft.solvers.lattice.operator import LatticeOperator
from dsfft.solvers.lattice.residuals import Residuals
from dsfft.solvers.lattice.survey import TINY, Survey
from dsfft.solvers.registry import unlisted

# Steps of reweighting for a candidate's coefficient, from the mean of the lattices' estimates.
_LOCATION_STEPS = 4


class RobustPursuit(LatticeOperator):
    """One run of `numerics.pursuit.pursue`, from the registry's modes.

    Args:
        look: surveys the present residuals, given the number of modes.
        growing: whether to propose neighbours.
    """

    def __init__(self, residuals: Residuals, look: Callable[[int], Survey], growing: bool) -> None:
        super().__init__(residuals.problem, residuals.all)
        self._registry, self._look = residuals.registry, look
        self._judges = LatticeOperator(self.problem, residuals.unshifted) if growing else None
        self._seen = look(len(self._registry))
        # Rows times this have the noise of one sample.
        scales = [math.sqrt(binned.lattice.averaging) for binned in self.binned]
        self._scale = np.repeat(scales, [binned.values.size for binned in self.binned])[:, None]
        self._searched: np.ndarray | None = None

    def run(self) -> np.ndarray:
        """Replace the registry's modes, and return the coefficients of the new ones."""
        # Candidates are screened as they are proposed, so a batch may hold them all.
        registry, criterion = self._registry, Criterion(noise=self._noise, batch=len(self.values))
        fit = pursue(self, self.values, registry.frequencies, criterion, self._solve)
        self._show(fit.residual / self._scale)
        new = unlisted(fit.terms, registry.frequencies)
        registry.replace(fit.terms, fit.coefficients[:, 0])
        self._look(len(registry))
        return fit.coefficients[new, 0]

    def trials(self, terms: np.ndarray) -> float:
        return tuning.KEEP_TRIALS

    def propose(self, fit: Fit, count: int) -> np.ndarray:
        if self._judges is None:
            return fit.terms[:0]
        from dsfft.solvers.lattice.neighbours import neighbours

        lattices, searched = self._judges.binned, self._searched
        self._searched = fit.terms[np.argsort(-np.abs(fit.coefficients[:, 0]))]
        found, trials = neighbours(self.problem, lattices, self._seen, self._searched, searched)
        if not len(found):
            return found
        estimates, precisions = self._votes(self._judges, found)
        weights = precisions
        for _ in range(_LOCATION_STEPS):
            sizes = (weights * estimates).sum(axis=0) / weights.sum(axis=0)
            weights = precisions * _discount(precisions * np.abs(estimates - sizes) ** 2)
        gains = _gains(estimates, estimates - sizes, precisions)
        # Any candidate that shares a bin with an unfound mode looks good on that one lattice.
        scores = gains.sum(axis=0) - gains.max(axis=0)
        scores[np.abs(sizes) ** 2 <= self._seen.negligible] = 0
        passed = np.flatnonzero(scores > threshold(FALSE_ALARM, trials))
        return found[passed[np.argsort(-scores[passed])[:count]]]

    def _solve(self, terms: np.ndarray, values: np.ndarray, guess: np.ndarray | None) -> Fit:
        """Two steps of reweighting. The residual is returned without the robust weights."""
        coefficients = self._registry.coefficients[:, None] if guess is None else guess
        self.weights = self._scale
        residual = values - self.forward(terms, coefficients) / self._scale
        for robust in (guess is not None or not self._is_misfitted(terms, residual), True):
            self._show(residual)
            self.weights = self._weigh(robust)
            step = least_squares(self, terms, residual * self.weights)
            coefficients, residual = coefficients + step.coefficients, step.residual / self.weights
        self._show(residual)
        self._seen = self._look(len(terms))
        return step._replace(coefficients=coefficients, residual=residual * self._scale)

    def _show(self, residual: np.ndarray) -> None:
        for binned, part in zip(self.binned, self.split(residual), strict=True):
            binned.residual = part

    def _weigh(self, robust: bool) -> np.ndarray:
        parts = []
        for binned in self.binned:
            noise = self._seen.noise(binned.lattice)
            weights = np.sqrt(_discount(binned.energy() * (robust / noise)) / noise)
            parts.append(weights.repeat(binned.lattice.count))
        return np.concatenate(parts)[:, None]

    def _votes(self, operator: LatticeOperator, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The (lattices, terms) estimates of what to add to each term, and their precisions."""
        estimates, norms = operator.estimates(terms)
        return estimates, norms / [[self._seen.noise(one.lattice)] for one in operator.binned]

    def _is_misfitted(self, terms: np.ndarray, residual: np.ndarray) -> bool:
        """Whether the terms' own errors are much of the residual.

        Their bins then look like outliers, and discounting them would keep the errors for good.
        """
        whitened = residual * self._scale
        explained = (np.abs(self.adjoint(terms, whitened)[:, 0]) ** 2 / self.gram(terms)).sum()
        # Any terms take up about this share of a residual that is not theirs.
        chance = len(terms) / len(residual)
        return bool(explained > (0.25 + 2 * chance) * sum_of_squares(whitened))

    def _noise(self, fit: Fit) -> tuple[np.ndarray, float]:
        """For each term, the Gaussian noise under which it would be as significant as it is."""
        sizes, seen = fit.coefficients[:, 0], self._seen
        errors, precisions = self._votes(self, fit.terms)
        gains = _gains(errors + sizes, errors, precisions)
        support = gains.sum(axis=0) * (np.abs(sizes) ** 2 > seen.negligible)
        if is_uncrowded(seen) and len(gains) > 1:  # a true mode shows beyond its best lattice
            support *= support - gains.max(axis=0) >= 1
        with np.errstate(divide="ignore", over="ignore"):
            noise = (np.abs(sizes) ** 2 + TINY) / (fit.variances * np.abs(np.maximum(support, 0)))
        return noise[:, None], math.inf


def is_uncrowded(seen: Survey) -> bool:
    """Whether an unfound mode shares a known one's bin in under one lattice in ten."""
    return 10 * len(seen.peaks) < seen.zerotons


def _discount(squares: np.ndarray) -> np.ndarray:
    """The weight of an error, given its square in units of the noise variance."""
    return 1 / (1 + squares / tuning.FREEDOM)


def _gains(before: np.ndarray, after: np.ndarray, precisions: np.ndarray) -> np.ndarray:
    """The log-likelihood gained by reducing errors from `before` to `after`."""
    odds = _discount(precisions * np.abs(after) ** 2) / _discount(precisions * np.abs(before) ** 2)
    return (tuning.FREEDOM + 1) * np.log(odds)
