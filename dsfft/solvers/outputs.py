"""Several outputs of a function or a grid, from one search for their modes."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from dsfft.bases.synthesis import waves
from dsfft.core.goal import Goal
from dsfft.core.memory import require_memory
from dsfft.core.problem import Problem
from dsfft.core.report import Status
from dsfft.numerics.least_squares import least_squares, standard_error
from dsfft.numerics.rounding import EPSILON
from dsfft.sampling.base import PointRequest, Request
from dsfft.sampling.points import Holdout, Points
from dsfft.solvers.regression.answer import HeldOut, Modes, largest_modes
from dsfft.solvers.search import Allowance, Forecast, Outcome, Search
from dsfft.solvers.stopping import Ending, Reason, Validation, conclude, reached

# The last round, which validates every output.
_VALIDATED = 64
# The fit takes this many samples for each mode, and more while its matrix has under these entries.
_PER_MODE, _ENTRIES = 8, 2**22


class OutputsSearch(Search):
    """Finds the modes of a random sum of the outputs, which has every mode that any of them has.

    Each output's coefficients are then fitted to the same samples. The sum ranks modes only
    roughly, so its search is asked for twice as many, and for half the error.
    """

    def __init__(self, problem: Problem, goal: Goal, build: Callable[[Goal], Search]) -> None:
        self._problem, self._goal = problem, goal
        wider = replace(goal, k=goal.k and 2 * goal.k, tol=goal.tol and goal.tol / 2, noise=None)
        self._search = build(wider)
        self.method = self._search.method
        self.default_samples = self._search.default_samples + _VALIDATED
        self._rounds: list[tuple[PointRequest, np.ndarray]] = []
        self._weights: np.ndarray | None = None
        self._holdout: tuple[np.ndarray, np.ndarray] | None = None
        self._ended = False

    def accepts(self, request: Request) -> bool:
        return isinstance(request, PointRequest) and self._search.accepts(request)

    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        budget = self._goal.max_samples or math.inf
        kept = 0 if self._holdout else int(min(_VALIDATED, budget // 8, left.samples))
        requests = self._search.plan(rng, left._replace(samples=left.samples - kept))
        if not requests and kept:
            requests = [Holdout(Points.random(self._problem, kept, rng).coordinates)]
        self.method, self._ended = self._search.method, not requests
        return requests

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        if isinstance(requests[0], Holdout):
            self._holdout = requests[0].coordinates, values[0]
            return
        self._rounds += [
            (request, part)
            for request, part in zip(requests, values, strict=True)
            if isinstance(request, PointRequest)
        ]
        if self._weights is None:
            self._weights = _weights(np.concatenate(values))
        sums = [(part @ self._weights).astype(part.dtype) for part in values]
        self._search.absorb(requests, sums)
        self.method, self.modes = self._search.method, self._search.modes
        self.residual = self._search.residual

    def outcome(self) -> Outcome:
        found, problem, goal = self._search.outcome(), self._problem, self._goal
        whole, variance, epsilon = self._fit(found)
        modes = largest_modes(problem, whole, goal.k)
        held_out, validation, details = None, Validation(), {}
        if self._holdout is not None:
            known = ~np.isnan(self._holdout[1]).any(axis=1)
            points, values = (part[known] for part in self._holdout)
            held_out = HeldOut(values, whole.at(problem, points), modes.at(problem, points))
            validation = held_out.validation
            details = {"held_out": values, "predicted": held_out.predicted}
        reason = reached(goal, validation, whole.level(problem, epsilon)) if self._ended else None
        result = conclude(*modes, goal, Ending(reason or Reason.K_MODES), validation)
        if reason is None and (found.status != "exact" or len(modes[0]) == len(whole[0])):
            missed = found.status == "incomplete" or not self._ended or goal.tol is not None
            message = found.message or "Some output has more than the modes that were found."
            status: Status = "incomplete" if missed else "approximate"
            result = replace(result, status=status, message=message)
        noise = 0.0 if held_out is None or reason is Reason.EXACT else held_out.errors.mean()
        return replace(
            result,
            noise=goal.noise or noise,
            standard_error=float(standard_error(noise**2, variance)),
            missing=found.missing,
            warning=found.warning,
            details=details,
        )

    def forecast(self) -> Forecast:
        return self._search.forecast()

    def _fit(self, found: Outcome) -> tuple[Modes, float, float]:
        """Every output's coefficients, their variance under unit noise, and the values' epsilon."""
        problem, frequencies = self._problem, found.frequencies
        if not len(frequencies):
            nothing = np.zeros((0, len(problem.outputs or ())), complex)
            return Modes(frequencies, nothing, found.real), 0.0, EPSILON
        total = sum(request.size for request, _ in self._rounds)
        share = min(1, max(_PER_MODE * len(frequencies), _ENTRIES / len(frequencies)) / total)
        what = f"Fitting {len(frequencies):,} modes to several outputs"
        require_memory(int(40 * share * total * len(frequencies)), what, "Give a smaller k.")
        rng, rows, values, epsilon = np.random.default_rng(0), [], [], EPSILON
        for request, part in self._rounds:
            taken = (rng.random(len(part)) < share) & ~np.isnan(part).any(axis=1)
            epsilon = max(epsilon, float(np.finfo(part.dtype).eps) * bool(taken.any()))
            values.append(part[taken].astype(complex))
            for batch in request.batches(0, request.size, 1024):
                rows.append(waves(problem, frequencies, batch[taken[: len(batch)]]))
                taken = taken[len(batch) :]
        fit = least_squares(_Matrix(np.concatenate(rows)), frequencies, np.concatenate(values))
        modes = Modes(frequencies, fit.coefficients.astype(complex), found.real)
        return modes, float(np.median(fit.variances)), epsilon


class _Matrix:
    def __init__(self, matrix: np.ndarray) -> None:
        self._matrix = matrix

    def forward(self, terms: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return self._matrix @ coefficients

    def adjoint(self, terms: np.ndarray, residual: np.ndarray) -> np.ndarray:
        return (residual.conj().T @ self._matrix).conj().T

    def gram(self, terms: np.ndarray) -> np.ndarray:
        return self.adjoint(terms, self._matrix)


def _weights(values: np.ndarray) -> np.ndarray:
    """Random weights under which outputs of any units count alike."""
    values = values[~np.isnan(values).any(axis=1)]
    rng, count = np.random.default_rng(0), values.shape[1]
    top = np.abs(values).max(axis=0, initial=0.0).astype(float)
    top = np.where(top > 0, top, 1.0)
    spread = (values / top).std(axis=0) if len(values) else np.ones(count)
    sizes = top * np.where(spread > 1e-6, spread, 1.0)  # a constant varies by its rounding
    return rng.choice([-1, 1], count) * rng.uniform(1, 2, count) / sizes
