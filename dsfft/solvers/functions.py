"""Lattices or regression for a function or a grid, whichever its first samples favour."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from dsfft.core.goal import Goal
from dsfft.core.problem import Problem
from dsfft.sampling.base import PointRequest, Request
from dsfft.sampling.lattice import Lattice
from dsfft.sampling.points import Partners, Points, Scattered, Sums
from dsfft.solvers.lattice import LatticeSearch
from dsfft.solvers.regression.search import FEWEST_SAMPLES, ROUND, RegressionSearch
from dsfft.solvers.search import Allowance, Forecast, Outcome, Search
from dsfft.solvers.stopping import Reason

# The pairs of points that tell low orders from high. Their correlation is then known to 0.18.
_PAIRS = 32
# Samples of lattices after which the order is no longer tested.
_COMMITTED = 2000
# After these, lattices have left something that regression may explain.
_FAILURES = Reason.BUDGET, Reason.MEMORY, Reason.STAGNATION, Reason.DISAGREEMENT


class FunctionSearch(Search):
    """Lattices open, since they find any modes and can price the job.

    Regression takes over where the modes involve few axes, or the budget is too small for lattices,
    and goes on while its error falls. It then leaves its modes to the lattices as candidates. The
    answer is that of the search which finished, or else the better one on fresh points.
    """

    def __init__(self, problem: Problem, goal: Goal) -> None:
        self._problem, self._goal = problem, goal
        self._lattices = LatticeSearch(problem, goal)
        self._regression = RegressionSearch(problem, goal)
        self.default_samples, self.method = self._lattices.default_samples, self._lattices.method
        self._latest: Search = self._lattices
        self._final: Outcome | None = None
        # The first lattice's points and values, until they have been given partners.
        self._first: tuple[np.ndarray, np.ndarray] | None = None
        self._opened, self._sampled = False, 0
        # Samples of the lattices that regression has not seen yet.
        self._unseen: list[tuple[Request, np.ndarray]] = []

    def accepts(self, request: Request) -> bool:
        return isinstance(request, Points) or self._lattices.accepts(request)

    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        lattices, regression = self._lattices, self._regression
        if self._first is not None and self._is_dear(left) and left.samples >= 4 * _PAIRS:
            return [Partners.of(self._problem, self._first[0], rng)]
        if lattices.low_order and self._favours_regression(left):
            if requests := self._turn(regression).plan(rng, left):
                return requests
            if regression.ending.reason.status != "incomplete":
                return self._end(regression)
        if requests := self._turn(lattices).plan(rng, left):
            return requests
        if lattices.ending.reason not in _FAILURES:
            return self._end(lattices)
        # What the lattices cannot use of a budget still buys the main effects.
        spare = lattices.ending.reason is Reason.BUDGET and self._goal.max_samples
        requests = self._turn(regression).plan(rng, left)
        wanted = spare or regression.interpolates or self._is_learning()
        return requests if requests and wanted else self._end(lattices, regression)

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        self._final, rounds = None, list(zip(requests, values, strict=True))
        if isinstance(requests[0], Partners):
            self._lattices.low_order = self._first is not None and _alike(self._first[1], values[0])
            self._first, self._unseen = None, rounds + self._unseen
            return
        if isinstance(requests[0], Scattered):
            self._turn(self._regression).absorb(requests, values)
        else:
            self._turn(self._lattices).absorb(requests, values)
            for request, part in rounds:
                # Shifted copies differ on few axes, and so tell regression next to nothing.
                plain = isinstance(request, Lattice) and not len(request.gains)
                if plain and not self._opened and isinstance(request, Lattice):
                    count = min(_PAIRS, request.size)
                    self._first, self._opened = (request.points(0, count), part[:count]), True
                if plain or isinstance(request, Points | Sums):
                    self._unseen.append((request, part))
                self._sampled += request.size
            # A stored job that took this much without partners has chosen its method.
            self._first = self._first if self._sampled <= _COMMITTED else None
        latest = self._latest
        self.method, self.modes, self.residual = latest.method, latest.modes, latest.residual

    def outcome(self) -> Outcome:
        return self._final or self._latest.outcome()

    def forecast(self) -> Forecast:
        words, cost = self._lattices.forecast()
        return Forecast(f"{words} Regression takes fewer if each mode involves few axes.", cost)

    def _is_dear(self, left: Allowance) -> bool:
        """Whether the lattices are likely to take more than regression at its best."""
        price = self._lattices.price()
        return self._problem.dim > 2 and price > min(2 * FEWEST_SAMPLES, left.samples)

    def _favours_regression(self, left: Allowance) -> bool:
        regression, price = self._regression, self._lattices.price()
        if regression.settled or regression.interpolates:
            return True
        if regression.full:
            return False
        # Lattices that have no price yet need at least twice what regression has taken.
        affordable = left.samples >= (price if price < math.inf else 2 * regression.count)
        promising = self._is_learning() and regression.count < price
        return self._is_dear(left) and (promising or not affordable)

    def _is_learning(self) -> bool:
        """Whether regression's error is falling, or it has too few samples to find a first term."""
        regression = self._regression
        first = ROUND * (2 + math.log2(self._problem.dim))
        return regression.count < first or not regression.stagnant

    def _turn(self, search: Search) -> Search:
        """The search, once it has what the other has learnt."""
        if search is self._regression and self._unseen:
            self._regression.borrow(*zip(*self._unseen, strict=True))
            self._unseen = []
        elif search is self._lattices and self._latest is not search:
            self._lattices.seed(self._regression.sure_frequencies())
        self._latest = search
        return search

    def _end(self, *searches: Search) -> Sequence[PointRequest]:
        outcomes = {search: search.outcome() for search in searches}

        def merit(search: Search) -> tuple[bool, float]:
            outcome = outcomes[search]
            return outcome.status != "incomplete", -np.nan_to_num(outcome.unexplained, nan=math.inf)

        best = max(searches, key=merit)
        self._final, self.method = outcomes[best], best.method
        if self._final.status == "incomplete":  # the lattices know best what is missing
            first = outcomes[searches[0]]
            self._final = replace(self._final, message=first.message, warning=first.warning)
        return ()


def _alike(values: np.ndarray, partners: np.ndarray) -> bool:
    """Whether over half of the variance is the same at points and at their partners."""
    pairs = np.array([values[: len(partners)], partners[: len(values)]], complex)
    pairs = pairs[:, ~np.isnan(pairs).any(axis=0)]
    pairs /= np.abs(pairs).max(initial=0.0) or 1.0
    return bool(pairs.size and np.mean(np.abs(pairs[0] - pairs[1]) ** 2) < pairs.var())
