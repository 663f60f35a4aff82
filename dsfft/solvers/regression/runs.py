"""Regression on runs that the user already has, validated by cross-validation."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.goal import Goal
from dsfft.numerics.rounding import EPSILON
from dsfft.sampling.base import Request
from dsfft.sampling.points import Points
from dsfft.solvers.regression.answer import HeldOut, answer, modes_of
from dsfft.solvers.regression.doubts import rows_disagree
from dsfft.solvers.regression.factors import Factors
from dsfft.solvers.regression.fit import ROOMY_TERMS, Regression, Samples, capacity, regress
from dsfft.solvers.search import Allowance, Forecast, Outcome, Search
from dsfft.solvers.stopping import Ending, Reason, advise, reached

if TYPE_CHECKING:
    from dsfft.signals.tables.table import Table

_FOLDS = 8
# Folds are fitted until they have validated this many rows, which fix an error to a tenth or so.
_VALIDATED = 400


class RunsSearch(Search):
    """One round, which takes the rows. Each fold selects its own terms."""

    method = "regression"

    def __init__(self, table: "Table", goal: Goal) -> None:
        self.table, self.problem, self.goal = table, table.problem, goal
        self.default_samples = len(table.points)
        self._rows: np.ndarray | None = None
        self._regression: Regression | None = None
        self._held_out: HeldOut | None = None
        self._missing, self._ending = table.missing, Ending()

    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        rest = np.setdiff1d(np.arange(len(self.table.points)), self._taken())
        if len(rest) and left.samples:
            return [Points(rng.permutation(rest)[: left.samples, None])]
        self._ending = self._judge()
        return []

    def accepts(self, request: Request) -> bool:
        return isinstance(request, Points)

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        table, problem = self.table, self.problem
        new = [request.coordinates[:, 0] for request in requests if isinstance(request, Points)]
        self._rows = np.concatenate([self._taken(), *new])
        rows = self._rows[~np.isnan(table.values[self._rows]).any(axis=1)]
        self._missing = table.missing + len(self._rows) - len(rows)
        if not len(rows):
            return
        samples = Samples(table.points[rows], table.values[rows], self._weights(rows))
        most = slice(capacity(Factors(problem, True), ROOMY_TERMS))
        # Repeats of one point share a fold, or each would be predicted from itself.
        _, first, point = np.unique(samples.points, axis=0, return_index=True, return_inverse=True)
        folds = np.argsort(np.argsort(first))[point.ravel()] % _FOLDS
        fit, parts = None, list[HeldOut]()
        for fold in np.unique(folds) if len(first) > 1 else ():
            fit = regress(problem, samples.take(folds != fold).take(most))
            held = samples.take(folds == fold).take(most)
            parts.append(HeldOut.of(fit, self.goal.k, held.points, held.values))
            if sum(len(part.values) for part in parts) >= _VALIDATED:
                break
        self._regression = regress(problem, samples.take(most), fit)
        self.modes = len(modes_of(problem, self._regression, self.goal.k).frequencies)
        if parts:
            self._held_out = HeldOut(*map(np.concatenate, zip(*parts, strict=True)))
            self.residual = self._held_out.validation.residual

    def outcome(self) -> Outcome:
        warning = rows_disagree(self.problem, self.table.points)
        fit, held_out = self._regression, self._held_out
        return answer(self.problem, self.goal, fit, held_out, self._ending, warning, self._missing)

    def forecast(self) -> Forecast:
        rows = min(self.default_samples, self.goal.max_samples or self.default_samples)
        return Forecast("regression on the table's rows, with cross-validation", Cost(rows))

    def _taken(self) -> np.ndarray:
        return np.zeros(0, np.int64) if self._rows is None else self._rows

    def _weights(self, rows: np.ndarray) -> np.ndarray:
        """One weight a row, with a mean square of 1, from its errors in all outputs."""
        if self.table.errors is None:
            return np.ones(len(rows))
        errors = self.table.errors[rows]
        usable = np.isfinite(errors) & (errors > 0)
        errors = np.where(usable, errors, np.median(errors[usable]) if usable.any() else 1.0)
        weights = 1 / (errors / np.median(errors, axis=0)).mean(axis=1)
        return weights / np.sqrt(np.mean(weights**2))

    def _judge(self) -> Ending:
        if self._regression is None:
            return Ending(Reason.NO_DATA)
        if self._held_out is None:
            return Ending(Reason.NO_MODES, "The rows hold one point. Add runs at others.")
        validation = self._held_out.validation
        level = modes_of(self.problem, self._regression, None).level(self.problem, EPSILON)
        if reason := reached(self.goal, validation, level):
            return Ending(reason)
        if not validation.unexplained < 1:
            return Ending(Reason.NO_MODES, "Add runs, or check that x and y are the right columns.")
        if self.goal.tol is None:
            return Ending(Reason.BEST_FIT)
        return Ending(Reason.STAGNATION, "The table has no more. " + advise(self.goal, tol="raise"))
