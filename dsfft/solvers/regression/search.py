"""Regression on ever more scattered points.

Each round first validates the fit so far, and then joins it. So the reported error is that of
points which neither the fit nor the selection saw. A fit that meets the goal is returned as it was
validated. Any other is refitted to the last round too, which seldom makes it worse.
"""

import math
from collections.abc import Sequence

import numpy as np

from dsfft.bases.marginals import in_units
from dsfft.core.cost import Cost
from dsfft.core.goal import Goal
from dsfft.core.problem import Problem
from dsfft.numerics.detection import FALSE_ALARM, threshold
from dsfft.numerics.rounding import EPSILON
from dsfft.sampling.base import PointRequest, Request
from dsfft.sampling.points import Points
from dsfft.solvers.regression.answer import HeldOut, answer, modes_of
from dsfft.solvers.regression.doubts import failures_cluster
from dsfft.solvers.regression.fit import Regression, Samples, regress
from dsfft.solvers.search import Allowance, Forecast, Outcome, Search
from dsfft.solvers.stopping import (
    FEWEST_VALIDATED,
    Ending,
    Reason,
    Validation,
    advise,
    reached,
    stagnant,
    validate,
)

#: With neither `tol` nor `max_samples`, a model stops at this error, or after this many runs and
#: twice its number of inputs.
MODEL_TOL = 0.01
MODEL_RUNS = 2000
# The least round, which keeps a small cluster busy, and how much a later one adds to the samples.
_ROUND = 64
_GROWTH = 0.4
# The share of a budget that is kept for the last validation.
_LAST = 0.08
# Points that confirm an exact fit. They meet any 2.3% of the domain with 95% confidence.
_CONFIRMING = 128


class RegressionSearch(Search):
    """
    Attributes:
        ending: why `plan` returned nothing.
        history: after each validation, the samples that the fit had and its unexplained share.
    """

    method = "regression"

    def __init__(self, problem: Problem, goal: Goal) -> None:
        self.problem, self.goal = problem, goal
        self.default_samples = 2**20 if problem.inputs is None else MODEL_RUNS + 2 * problem.dim
        self.regression: Regression | None = None
        self.held_out: HeldOut | None = None
        self.history: list[tuple[int, float]] = []
        self.ending = Ending()
        self._met: Reason | None = None
        self._epsilon = EPSILON
        self._points: list[np.ndarray] = []
        self._values: list[np.ndarray] = []

    @property
    def count(self) -> int:
        """The samples so far, failed ones included."""
        return sum(map(len, self._points))

    @property
    def validation(self) -> Validation:
        return Validation() if self.held_out is None else self.held_out.validation

    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        count, fit = self.count, self.regression
        room = left.samples if fit is None else min(left.samples, fit.capacity - count)
        self.ending = self._ending(room, left)
        if self.ending.reason is not Reason.RUNNING:
            return []
        size = max(_ROUND, int(_GROWTH * count))
        last = min(max(FEWEST_VALIDATED, int(_LAST * (count + room))), (count + room) // 3)
        if fit is not None and fit.interpolates:
            size = max(_CONFIRMING, count // 8)
        elif room < 1.5 * size + last:
            size = room - last if room > 1.5 * last else room
        return [Points.random(self.problem, min(size, room), rng)]

    def accepts(self, request: Request) -> bool:
        return isinstance(request, PointRequest)

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        self.note(requests, values)
        known = self._samples(slice(-1, None))
        if self.regression is not None and len(known.points) > 1:
            self.held_out = HeldOut.of(self.regression, self.goal.k, known.points, known.values)
            whole = validate(known.values, self.held_out.whole)
            self.history.append((self.count - len(self._points[-1]), whole.unexplained))
            level = modes_of(self.problem, self.regression, None).level(self.problem, self._epsilon)
            self._met = reached(self.goal, self.validation, level)
            if self._met is None and reached(self.goal, whole, level) is Reason.EXACT:
                self._met = Reason.K_MODES
            self.residual = self.validation.residual
        if self._met is None:
            self.refit()

    def note(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        """Keep a round's samples for the next fit."""
        points = [request.points() for request in requests if isinstance(request, PointRequest)]
        self._points.append(np.concatenate(points))
        self._values.append(joined := np.concatenate(values).reshape(len(self._points[-1]), -1))
        if not np.isnan(joined).all():
            self._epsilon = max(self._epsilon, float(np.finfo(joined.dtype).eps))

    def refit(self, strict: bool = False) -> None:
        samples = self._samples(slice(None))
        if len(samples.points):
            self.regression = regress(self.problem, samples, self.regression, self._epsilon, strict)
            self.modes = len(modes_of(self.problem, self.regression, self.goal.k).frequencies)

    def outcome(self) -> Outcome:
        failed = np.concatenate([np.isnan(v).any(axis=1) for v in self._values] or [np.zeros(0)])
        warning = ""
        if failed.any() and self.ending.reason is not Reason.RUNNING:
            warning = failures_cluster(self.problem, np.concatenate(self._points), failed)
        fit, missing = self.regression, int(failed.sum())
        return answer(self.problem, self.goal, fit, self.held_out, self.ending, warning, missing)

    def forecast(self) -> Forecast:
        runs = self.goal.max_samples or MODEL_RUNS + 2 * self.problem.dim
        return Forecast("regression on scattered points, in growing rounds", Cost(runs))

    @property
    def stagnant(self) -> bool:
        """Whether three times the samples have not taken a fifth off the unexplained share."""
        return stagnant(self.history, growth=3, gain=0.2)

    @property
    def has_k_modes(self) -> bool:
        """Whether the fit has k modes that stand out from its residual beyond doubt."""
        variance = self.regression.variance if self.regression else math.inf
        return bool(self._margin() ** 2 > variance * threshold(FALSE_ALARM, self.goal.k or 1))

    def _margin(self) -> float:
        """The k-th mode's magnitude over the RMS error, which bounds any mode that was missed."""
        k = self.goal.k
        if self.held_out is None or k is None or self.modes < max(1, k - 1):
            return 0.0
        weakest = np.abs(modes_of(self.problem, self.regression, k).coefficients[-1])
        return float((weakest / np.maximum(self.held_out.errors, 1e-20 * weakest.max())).max())

    def _ending(self, room: int, left: Allowance) -> Ending:
        goal, fit, model = self.goal, self.regression, self.problem.inputs is not None
        if self._met is not None:
            return Ending(self._met)
        if fit is None:
            lost = self.count >= 4 * _ROUND or (self.count and room < 1)
            return Ending(Reason.NO_DATA if lost else Reason.RUNNING if room else Reason.BUDGET)
        free = goal.max_samples is None and not fit.interpolates
        if free and model and goal.tol is None and self.validation.within(MODEL_TOL):
            return Ending(Reason.WITHIN_TOL, f"A model's default is {MODEL_TOL}.")
        if free and goal.tol is None and self._margin() > 1:
            return Ending(Reason.K_MODES)
        if room < 1:
            enough = goal.tol is None and (self.has_k_modes or (model and bool(goal.max_samples)))
            if enough and self.validation.unexplained < 1:
                return Ending(Reason.BEST_FIT)
            return Ending(Reason.MEMORY if left.samples else Reason.BUDGET)
        # Until the samples outnumber the axes, no error falls.
        if free and not model and self.stagnant and self.count > 8 * (self.problem.dim + _ROUND):
            if self.has_k_modes and goal.tol is None:
                return Ending(Reason.BEST_FIT)
            advice = 'What remains is noise, or modes on many axes, which method="auto" finds. '
            return Ending(Reason.STAGNATION, advice + advise(goal, k="lower", tol="raise"))
        return Ending()

    def _samples(self, rounds: slice) -> Samples:
        points, values = np.concatenate(self._points[rounds]), np.concatenate(self._values[rounds])
        known = ~np.isnan(values).any(axis=1)
        points, values = points[known], values[known].astype(np.result_type(values, float))
        if self.problem.inputs is not None:
            points = in_units(self.problem.inputs, points)
        if np.iscomplexobj(values) and not values.imag.any():
            values = values.real
        return Samples(points, values, np.ones(len(points)))
