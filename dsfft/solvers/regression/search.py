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
from dsfft.sampling.points import Points, Scattered
from dsfft.solvers.regression.answer import HeldOut, answer, modes_of
from dsfft.solvers.regression.doubts import failures_cluster, never_varied
from dsfft.solvers.regression.factors import Factors
from dsfft.solvers.regression.fit import Regression, Samples, capacity, constant, regress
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
#: The least round, which keeps a small cluster busy.
ROUND = 64
# The share that a later one adds to the samples.
_GROWTH = 0.4
# The share of a budget that is kept for the last validation.
_LAST = 0.08
# The share that noise in k coefficients may add to the error's power.
_EXCESS = 0.02
# An error within this factor of the given noise leaves little to find.
_NEAR_NOISE = 1.1
# Another search's samples that are fitted too. A fit to more would take minutes.
_BORROWED = 4096
# The power, over that of noise, of a term that no pursuit misses: ten times its threshold.
_UNMISSABLE = 150
# Points that confirm an exact fit. They meet any 2.3% of the domain with 95% confidence.
_CONFIRMING = 128
#: The samples of the shortest job that ends exact.
FEWEST_SAMPLES = ROUND + _CONFIRMING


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
        self._epsilon, self._peak = EPSILON, math.inf
        self._points: list[np.ndarray] = []
        self._values: list[np.ndarray] = []

    @property
    def count(self) -> int:
        """The samples so far, failed ones included."""
        return sum(map(len, self._points))

    @property
    def validation(self) -> Validation:
        return Validation() if self.held_out is None else self.held_out.validation

    @property
    def unexplained(self) -> float:
        """The share that the whole fit left at its last validation, or NaN."""
        return self.history[-1][1] if self.history else math.nan

    @property
    def interpolates(self) -> bool:
        return self.regression is not None and self.regression.interpolates

    @property
    def full(self) -> bool:
        """Whether memory leaves no room for a round that would matter."""
        fit = self.regression
        return fit is not None and fit.capacity < (1 + _GROWTH / 2) * self.count

    @property
    def settled(self) -> bool:
        """Whether the goal is met, whatever the budget."""
        return self._settled() is not None

    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        count, fit = self.count, self.regression
        room = left.samples if fit is None else min(left.samples, fit.capacity - count)
        self.ending = self._ending(room, left)
        if self.ending.reason is not Reason.RUNNING:
            return []
        size = max(ROUND, int(_GROWTH * count))
        last = min(max(FEWEST_VALIDATED, int(_LAST * (count + room))), (count + room) // 3)
        if self.interpolates:
            size = max(_CONFIRMING, count // 8) * count // int(np.sum(~self._failed()))
        elif room < 1.5 * size + last:
            size = room - last if room > 1.5 * last else room
        return [Scattered.draw(self.problem, min(size, room), rng)]

    def accepts(self, request: Request) -> bool:
        return isinstance(request, PointRequest)

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        self._note(requests, values)
        known = self._samples(slice(-1, None))
        if self.regression is not None and len(known.points) > 1:
            self.held_out = HeldOut.of(self.regression, self.goal.k, known.points, known.values)
            whole = validate(known.values, self.held_out.whole)
            self.history.append((self.count - len(self._points[-1]), whole.unexplained))
            level = modes_of(self.problem, self.regression, None).level(self.problem, self._epsilon)
            self._met = reached(self.goal, self.validation, level)
            if self._met is None and reached(self.goal, whole, level) is Reason.EXACT:
                self._met = Reason.K_MODES
            self.residual, self._peak = self.validation.residual, 1.0
            lattice = self.problem.continuous and isinstance(requests[0], Scattered)
            if lattice and len(known.points) == requests[0].size:
                spectra = np.abs(np.fft.fft(known.values - self.held_out.whole, axis=0))
                shares = spectra / np.maximum(np.hypot.reduce(spectra), np.finfo(float).tiny)
                self._peak = min(float(shares.max()), 1 - EPSILON)
        if self._met is None:
            self._refit()

    def borrow(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        """Fit another search's samples too, as memory allows. Its last validation stays one."""
        rounds = list(zip(requests, values, strict=True))
        last = rounds.pop() if isinstance(requests[-1], Points) else None
        room = min(_BORROWED, capacity(Factors(self.problem, False), 1) // 2) - self.count
        for request, part in rounds:
            if request.size <= room:
                self._note([request], [part])
                room -= request.size
        self._refit()
        if last is not None:
            self.absorb([last[0]], [last[1]])

    def sure_frequencies(self) -> np.ndarray:
        """The modes of the fit that stand out from its error beyond doubt."""
        frequencies, coefficients, _ = modes_of(self.problem, self.regression, None)
        if self.held_out is None or self.regression is None:
            return frequencies[:0]
        bar = math.sqrt(self.regression.variance * threshold(FALSE_ALARM, len(frequencies) + 1))
        return frequencies[(np.abs(coefficients) > bar * self.held_out.errors).any(axis=1)]

    def _note(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        points = [request.points() for request in requests if isinstance(request, PointRequest)]
        self._points.append(np.concatenate(points))
        self._values.append(joined := np.concatenate(values).reshape(len(self._points[-1]), -1))
        if not np.isnan(joined).all():
            self._epsilon = max(self._epsilon, float(np.finfo(joined.dtype).eps))

    def _refit(self) -> None:
        if self._points and len((samples := self._samples(slice(None))).points):
            start, k = self.regression, self.goal.k
            self.regression = regress(self.problem, samples, start, self._epsilon, k)
            self.modes = len(modes_of(self.problem, self.regression, self.goal.k).frequencies)

    def outcome(self) -> Outcome:
        failed, warning = self._failed(), ""
        if failed.any() and self.ending.reason is not Reason.RUNNING:
            warning = failures_cluster(self.problem, np.concatenate(self._points), failed)
        if self.problem.inputs and self.regression and self.ending.reason is not Reason.RUNNING:
            warning += " " + never_varied(self.problem, self._samples(slice(None)).points)
        fit, held, missing = self.regression, self.held_out, int(failed.sum())
        if fit and held and not fit.interpolates and held.worse_than_mean:
            fit = constant(fit.factors, self._samples(slice(None)))
            held = HeldOut(held.values, *[np.broadcast_to(fit.coefficients, held.values.shape)] * 2)
        return answer(self.problem, self.goal, fit, held, self.ending, warning, missing)

    def forecast(self) -> Forecast:
        runs = self.goal.max_samples or MODEL_RUNS + 2 * self.problem.dim
        return Forecast("regression on scattered points, in growing rounds", Cost(runs))

    @property
    def stagnant(self) -> bool:
        """Whether three times the samples have not taken a fifth off the unexplained share.

        Or whether the residual has a mode that the fit would hold if it were within reach.
        """
        unreached = self._peak < 1 and self._peak**2 * self.history[-1][0] > _UNMISSABLE
        return unreached or stagnant(self.history, growth=3, gain=0.2)

    def _margin(self) -> float:
        """The k-th mode's magnitude over the RMS error. A missed mode's is at most `_peak`."""
        k = self.goal.k
        if self.held_out is None or k is None or self.modes < max(1, k - 1):
            return 0.0
        weakest = np.abs(modes_of(self.problem, self.regression, k).coefficients[-1])
        return float((weakest / np.maximum(self.held_out.errors, 1e-20 * weakest.max())).max())

    def _settled(self) -> Ending | None:
        goal, model = self.goal, self.problem.inputs is not None
        if self._met is not None:
            return Ending(self._met)
        if self.held_out is None or self.interpolates or goal.tol is not None:
            return None
        if model and goal.max_samples:
            return None
        if model and self.validation.within(MODEL_TOL):
            return Ending(Reason.WITHIN_TOL, f"A model's default is {MODEL_TOL}.")
        if model and self.held_out.errors.max() <= _NEAR_NOISE * (goal.noise or 0):
            return Ending(Reason.ABOVE_NOISE)
        # Noise in the coefficients adds to the error that leaving out the other modes causes.
        assert self.regression is not None
        excess = (goal.k or 0) * self.regression.variance * self.unexplained
        if excess > _EXCESS * self.validation.unexplained:
            return None
        return Ending(Reason.K_MODES) if self._margin() > self._peak else None

    def _ending(self, room: int, left: Allowance) -> Ending:
        goal, fit, model = self.goal, self.regression, self.problem.inputs is not None
        if ending := self._settled():
            return ending
        if fit is None:
            lost = self.count >= 4 * ROUND or (self.count and room < 1)
            return Ending(Reason.NO_DATA if lost else Reason.RUNNING if room else Reason.BUDGET)
        free = goal.max_samples is None and not fit.interpolates
        if room < 1:
            enough = goal.tol is None and (self._margin() > 0 or (model and bool(goal.max_samples)))
            if enough and self.validation.unexplained < 1:
                return Ending(Reason.BEST_FIT)
            return Ending(Reason.MEMORY if left.samples else Reason.BUDGET)
        # Until the samples outnumber the axes, no error falls.
        if free and not model and self.stagnant and self.count > 8 * (self.problem.dim + ROUND):
            advice = 'What remains is noise, or modes on many axes, which method="auto" finds. '
            return Ending(Reason.STAGNATION, advice + advise(goal, k="lower", tol="raise"))
        return Ending()

    def _failed(self) -> np.ndarray:
        masks = [np.isnan(values).any(axis=1) for values in self._values]
        return np.concatenate([np.zeros(0, bool), *masks])

    def _samples(self, rounds: slice) -> Samples:
        points, values = np.concatenate(self._points[rounds]), np.concatenate(self._values[rounds])
        known = ~np.isnan(values).any(axis=1)
        points, values = points[known], values[known].astype(np.result_type(values, float))
        if self.problem.inputs is not None:
            points = in_units(self.problem.inputs, points)
        if np.iscomplexobj(values) and not values.imag.any():
            values = values.real
        return Samples(points, values, np.ones(len(points)))
