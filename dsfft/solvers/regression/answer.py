"""From a regression to what the user gets: its k largest modes, and their error on fresh points."""

import math
from typing import NamedTuple

import numpy as np

from dsfft.bases.polynomials import products
from dsfft.bases.selection import largest
from dsfft.bases.synthesis import synthesize
from dsfft.core.goal import Goal
from dsfft.core.problem import Problem
from dsfft.numerics.least_squares import standard_error
from dsfft.numerics.rounding import rounding_level
from dsfft.solvers.regression.fit import Regression
from dsfft.solvers.search import Outcome
from dsfft.solvers.stopping import Ending, Validation, conclude, validate

# Held-out values that a result keeps, for its plot and its intervals.
_KEPT_VALUES = 2**18


class Modes(NamedTuple):
    """Frequencies or degrees, largest first, with (modes, outputs) coefficients."""

    frequencies: np.ndarray
    coefficients: np.ndarray
    real: bool

    def at(self, problem: Problem, points: np.ndarray) -> np.ndarray:
        if problem.inputs is None:
            values = synthesize(problem, self.frequencies, self.coefficients, points)
        else:
            values = products(problem.inputs, self.frequencies, points).T @ self.coefficients
        return values.real if self.real else values

    def level(self, problem: Problem, epsilon: float) -> float:
        """The relative error that rounding alone gives."""
        return rounding_level(problem, self.frequencies, sizes(self.coefficients), epsilon)


def sizes(coefficients: np.ndarray) -> np.ndarray:
    """Each mode's magnitude. Outputs count alike: by their norms without the largest mode."""
    magnitudes = np.abs(coefficients)
    if magnitudes.shape[1] == 1 or not len(magnitudes):
        return magnitudes[:, 0]
    magnitudes = magnitudes / (magnitudes.max(axis=0) + np.finfo(float).tiny)
    rest = np.linalg.norm(np.sort(magnitudes, axis=0)[:-1], axis=0)
    return np.linalg.norm(magnitudes / np.where(rest > 0, rest, 1.0), axis=1)


def largest_modes(problem: Problem, modes: Modes, k: int | None) -> Modes:
    """At most k modes, largest first. A real signal's conjugate pairs stay together."""
    frequencies, coefficients, real = modes
    paired = real and problem.inputs is None
    kept, _, whole = largest(problem, frequencies, sizes(coefficients) + 0j, k, paired)
    rows = {w.tobytes(): row for row, w in enumerate(frequencies)}
    chosen = coefficients[[rows[w.tobytes()] for w in kept]]
    return Modes(kept, chosen, whole if paired else real)


def modes_of(problem: Problem, regression: Regression | None, k: int | None) -> Modes:
    if regression is None:
        empty = np.zeros((0, len(problem.outputs or "y")), complex)
        return Modes(np.zeros((0, problem.dim), np.int64), empty, False)
    real = not np.iscomplexobj(regression.coefficients) and (
        regression.factors.real or regression.factors.paired
    )
    return largest_modes(problem, Modes(*regression.modes(), real), k)


class HeldOut(NamedTuple):
    """(n, outputs) values that a fit never saw, and what it and its k largest modes predicted."""

    values: np.ndarray
    whole: np.ndarray
    predicted: np.ndarray

    @classmethod
    def of(
        cls, regression: Regression, k: int | None, points: np.ndarray, values: np.ndarray
    ) -> "HeldOut":
        problem, whole = regression.factors.problem, regression.predict(points)
        if k is None or k >= len(regression.terms) * (1 + regression.factors.paired):
            return cls(values, whole, whole)
        return cls(values, whole, modes_of(problem, regression, k).at(problem, points))

    @property
    def validation(self) -> Validation:
        return validate(self.values, self.predicted)

    @property
    def worse_than_mean(self) -> bool:
        """Whether both predictions lose to the mean, by over a standard error of the difference."""
        centred = self.values - self.values.mean(axis=0)
        if not (varies := (unit := np.abs(centred).max(axis=0)) > 0).any():
            return False
        errors = np.array([centred, self.values - self.whole, self.values - self.predicted])
        squares = (np.abs(errors[..., varies] / unit[varies]) ** 2).sum(axis=2)
        losses = squares[1:] - squares[0]
        return bool((losses.mean(axis=1) > losses.std(axis=1) / math.sqrt(len(centred))).all())

    @property
    def errors(self) -> np.ndarray:
        """The (outputs,) RMS errors of the whole fit. Its own residual would understate them."""
        return np.hypot.reduce(np.abs(self.values - self.whole)) / math.sqrt(len(self.values))


def answer(
    problem: Problem,
    goal: Goal,
    regression: Regression | None,
    held_out: HeldOut | None,
    ending: Ending,
    warning: str,
    missing: int,
) -> Outcome:
    frequencies, coefficients, real = modes_of(problem, regression, goal.k)
    details = {}
    if held_out is not None and (problem.inputs or problem.outputs):
        rows = slice(max(32, _KEPT_VALUES // held_out.values.shape[1]))
        details = {"held_out": held_out.values[rows], "predicted": held_out.predicted[rows]}
    noise, error, notes = 0.0, 0.0, {}
    if held_out is not None and regression is not None and not regression.interpolates:
        noise = float(held_out.errors.mean())
        error = noise * float(standard_error(1.0, regression.variance))
        notes = {"amplification": float(regression.variances.sum())}
    return conclude(
        frequencies,
        coefficients if problem.outputs else coefficients[:, 0],
        real,
        goal,
        ending,
        Validation() if held_out is None else held_out.validation,
        warning,
        noise=goal.noise or noise,
        standard_error=error,
        missing=missing,
        details=details,
        notes=notes,
    )
