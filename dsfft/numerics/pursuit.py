"""Greedy pursuit: the few terms, out of very many, that explain some samples.

The objective is ‖values − A·x‖²/σ² + Σ thresholds of the terms in x, the risk inflation criterion
of Foster and George (1994). Each stage adds a batch of the most promising terms and refits, as in
CoSaMP (Needell and Tropp, 2009), and then eliminates those that do not earn their threshold.
"""

import math
import sys
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from dsfft.numerics.detection import FALSE_ALARM, threshold
from dsfft.numerics.least_squares import Fit, LinearMap, energy, least_squares

_STAGES = 100
# A stage that lowers the residual's power by less than this share, and hardly adds to the terms,
# is the last: the exchanges that follow it gain ever less.
_PROGRESS = 0.02
# A stage's time grows as the cube of its terms. So it offers these in exchange for weak ones, and
# these for each that the stage before has added. Half of the first may exceed a full fit.
_EXCHANGED, _OFFERED = 256, 3
# Outputs whose correlation is measured, to tell how many of them are independent.
_COMPARED_OUTPUTS = 64


class Operator(LinearMap, Protocol):
    """A family of terms at some samples. A term is one row of an array."""

    def propose(self, fit: Fit, count: int) -> np.ndarray:
        """At most `count` distinct terms that the fit lacks and its residual suggests most."""

    def trials(self, terms: np.ndarray) -> np.ndarray | float:
        """For each term, or for all, the number of candidates that it was chosen among."""


class Criterion(NamedTuple):
    """Which terms a pursuit keeps.

    Attributes:
        false_alarm: the chance that noise yields a term, among its `trials`.
        most: the most terms. Those that the fit needs least go first.
        floor: the least variance of a sample's error, one or one per output: that of rounding, or
            of noise that is known. A fit that reaches it is finished.
        freedom: the real numbers in a coefficient and in a sample, if not those of their types.
        noise: the variance per sample that each term must stand out from, (terms, outputs) or
            broadcast to that, and the degrees of freedom that measured it. The default is the
            residual's mean square.
        batch: the fewest terms that a stage offers.
        variance: a coefficient's, under unit noise, beyond which its threshold grows in proportion.
    """

    false_alarm: float = FALSE_ALARM
    most: int = sys.maxsize
    floor: np.ndarray | float = 0.0
    freedom: tuple[int, int] | None = None
    noise: Callable[[Fit], tuple[np.ndarray | float, float]] | None = None
    batch: int = 8
    variance: float = math.inf


#: Fits terms to values from a guess. One that moves the terms, as Gauss-Newton does, returns them.
Solver = Callable[[np.ndarray, np.ndarray, np.ndarray | None], Fit]


def pursue(
    operator: Operator,
    values: np.ndarray,
    terms: np.ndarray,
    criterion: Criterion,
    solve: Solver | None = None,
    enough: Callable[[Fit], bool] | None = None,
) -> Fit:
    """Add, refit and prune, from these first terms, until that no longer pays or is `enough`."""
    solve = solve or (lambda *problem: least_squares(operator, *problem))

    def settle(terms: np.ndarray, guess: np.ndarray | None) -> Fit:
        fit = solve(terms, values, guess)
        kept, coefficients = prune(operator, fit, criterion)
        return fit if kept.all() else solve(fit.terms[kept], values, coefficients[kept])

    fit, offer = settle(terms, None), sys.maxsize
    for _ in range(_STAGES):
        power, size = energy(fit.residual), len(fit.terms)
        least = criterion.floor * _spare(fit, criterion)
        if (power <= least).all() or (enough is not None and enough(fit)):
            break
        room = criterion.most - size + _EXCHANGED // 2
        wanted = max(criterion.batch, min(size // 2, offer, room))
        # Half of the spare samples stay spare, to judge the batch by.
        count = min(wanted, int(_spare(fit, criterion) // 4))
        if count < 1 or not len(new := operator.propose(fit, count)):
            break
        guess = np.pad(fit.coefficients, [(0, len(new)), (0, 0)])
        grown = settle(np.concatenate([fit.terms, new]), guess)
        floor = np.maximum(least, np.finfo(np.float64).tiny)
        gain = np.log(np.maximum(power, floor) / np.maximum(energy(grown.residual), floor)).mean()
        if gain > 0:
            fit = grown
        if gain < _PROGRESS and len(fit.terms) <= (1 + _PROGRESS) * size:
            break
        offer = _EXCHANGED + _OFFERED * max(0, len(fit.terms) - size)
    return fit


def prune(operator: Operator, fit: Fit, criterion: Criterion) -> tuple[np.ndarray, np.ndarray]:
    """Backward elimination: a mask of the terms that stay, and the coefficients without the rest.

    Without term j the residual's energy grows by |xⱼ|²/Cⱼⱼ, where C is the covariance, and x and C
    change by a multiple of C's column j (Efroymson's sweep). So of two terms that mimic each
    other, one stays. With only C's diagonal, terms are judged as if they were orthogonal.
    """
    size = len(fit.terms)
    coefficients = fit.coefficients.astype(np.result_type(fit.coefficients, fit.covariance))
    kept = np.ones(size, dtype=bool)
    if not size:
        return kept, coefficients
    per_term, per_sample = _freedom(fit, criterion)
    spare, power = _spare(fit, criterion), energy(fit.residual)
    noise, evidence = (
        criterion.noise(fit) if criterion.noise else (power / spare, spare * per_sample)
    )
    least = np.maximum(criterion.floor, np.finfo(np.float64).tiny ** 0.5)
    outputs = _independent(fit.residual)
    limits = threshold(
        criterion.false_alarm, operator.trials(fit.terms), per_term * outputs, evidence * outputs
    )
    limits, variances = np.maximum(limits, 1.0), fit.variances.copy()

    def merits() -> np.ndarray:
        ratios = (np.abs(coefficients) ** 2 / np.maximum(noise, least)).mean(axis=1)
        ratios /= np.maximum(1.0, variances / criterion.variance)
        merit = np.where(variances < fit.limits, ratios / (variances * limits), -limits)
        return np.where(kept, merit, math.inf)

    if fit.covariance.ndim == 1:
        ranked = np.argsort(-(merit := merits()), kind="stable")
        kept[ranked[min(criterion.most, np.count_nonzero(merit >= 1)) :]] = False
        return kept, coefficients

    swept = np.empty((size, size), fit.covariance.dtype)
    for gone in range(size):
        weakest = int((merit := merits()).argmin())
        if merit[weakest] >= 1 and size - gone <= criterion.most:
            break
        column = fit.covariance[weakest].conj() - swept[:gone, weakest].conj() @ swept[:gone]
        root = math.sqrt(variances[weakest])
        swept[gone], loss = column / root, coefficients[weakest] / root
        coefficients -= np.outer(swept[gone], loss)
        # Rounding must not leave a variance negative.
        variances = np.maximum(variances - np.abs(swept[gone]) ** 2, 1e-14 * fit.variances)
        kept[weakest] = False
        if criterion.noise is None:
            power, spare = power + np.abs(loss) ** 2, spare + per_term / per_sample
            noise = power / spare
    return kept, coefficients


def _freedom(fit: Fit, criterion: Criterion) -> tuple[int, int]:
    return criterion.freedom or (
        1 + (fit.coefficients.dtype.kind == "c"),
        1 + (fit.residual.dtype.kind == "c"),
    )


def _spare(fit: Fit, criterion: Criterion) -> float:
    """The samples that the fit has not used up."""
    per_term, per_sample = _freedom(fit, criterion)
    return max(1.0, len(fit.residual) - len(fit.terms) * per_term / per_sample)


def _independent(residual: np.ndarray) -> float:
    """The effective number of outputs, (tr R)²/tr R² for their correlation R (Satterthwaite)."""
    if residual.shape[1] == 1:
        return 1
    some = residual[:, :: -(-residual.shape[1] // _COMPARED_OUTPUTS)]
    norms = np.sqrt(energy(some))
    some = some[:, norms > 0] / norms[norms > 0]
    return max(1.0, some.shape[1] ** 2 / max(1.0, np.linalg.norm(some.conj().T @ some) ** 2))
