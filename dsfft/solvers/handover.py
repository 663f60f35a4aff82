"""Several searches in turn, for data that may not suit the cheapest."""

import math
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsfft.core.goal import Goal
from dsfft.sampling.base import PointRequest, Request
from dsfft.signals.base import Signal
from dsfft.solvers.search import Allowance, Forecast, Outcome, Search

# A search sees modes from about 5 standard errors up. If its weakest is well above that, the
# spectrum has an edge there and not a tail.
_CLEAR_ERRORS = 8.0
# A tail is not noise, so its coefficients are owed to 1% of the largest. It falls unevenly into
# the bins of lines, whose errors then reach 9 standard errors (measured).
_TAIL_ERROR = 0.001
# Errors under this share of the largest mode are rounding, in single precision too.
_ROUNDING = 1e-5


class Trace(NamedTuple):
    """What the job has met so far.

    Attributes:
        effort: the sum of the modes held after each round on a tail.
        answered: whether a search has ended with an answer, though not one to be trusted.
    """

    samples: int
    missing: int
    effort: int
    answered: bool


class Stage(NamedTuple):
    """A turn for one search.

    Attributes:
        build: makes the search when it is first needed. Stages with one `build` share one search.
        samples: the most that the search may have used by the end of its turn.
        bytes: the same for the whole job.
        wanted: whether to go on with this stage, asked before each of its rounds.
        borrows: whether the search takes over the samples so far, which then count as its own.
    """

    build: Callable[[Signal, Goal], Search]
    samples: int = sys.maxsize
    bytes: int = sys.maxsize
    wanted: Callable[[Trace], bool] | None = None
    borrows: bool = False


class Handover(Search):
    """Runs the stages in order, until one of them gives an answer that can be trusted."""

    def __init__(self, signal: Signal, goal: Goal, stages: Sequence[Stage]) -> None:
        self._signal, self._goal, self._stages = signal, goal, stages
        self._built: dict[Callable, Search] = {}
        self._turn = 0
        self._shown = self._search(stages[0])
        self.method = self._shown.method
        # An array's entries may all be used, but a grid's are costly.
        stored = signal.problem.kind == "array"
        self.default_samples = (
            min(signal.problem.size, 2**30) if stored else self._shown.default_samples
        )
        self._used: Counter[Search] = Counter()
        self._missing: Counter[Search] = Counter()
        self._rounds, self._effort, self._answered = 0, 0, False
        # Rounds of single entries, which a later search need not sample again.
        self._spare: list[tuple[Sequence[Request], Sequence[np.ndarray]]] = []
        self._final: Outcome | None = None

    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        goal = self._goal
        spent = (goal.max_bytes or sys.maxsize) - left.bytes
        for turn in range(self._turn, len(self._stages)):
            self._turn, stage = turn, self._stages[turn]
            wanted = stage.wanted is None or stage.wanted(self._trace())
            if not wanted and stage.build not in self._built:
                continue
            search = self._search(stage)
            self._lend(stage)
            cap = min(stage.samples, goal.max_samples or search.default_samples)
            used = self._used.total() if stage.borrows else self._used[search]
            allowed = Allowance(
                max(0, min(left.samples, cap - used)),
                max(0, min(left.bytes, stage.bytes - spent)),
            )
            # A search that gets no more may still have an answer.
            if requests := search.plan(rng, allowed if wanted else Allowance(0, 0)):
                return requests
            if search.method == "dense" and search in self._used:
                return self._end(search, search.outcome())
            if _trusted(search, outcome := search.outcome(), goal):
                return self._end(search, outcome)
            self._answered |= outcome.status != "incomplete"
        outcomes = {search: search.outcome() for search in self._used or [self._shown]}
        best = max(reversed(outcomes), key=lambda search: _merit(outcomes[search]))
        return self._end(best, outcomes[best])

    def accepts(self, request: Request) -> bool:
        return any(self._search(stage).accepts(request) for stage in self._stages)

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        for turn, stage in enumerate(self._stages):
            if (search := self._search(stage)).accepts(requests[0]):
                self._turn = max(self._turn, turn)  # a resumed job has not planned its way here
                break
        self._lend(stage)
        search.absorb(requests, values)
        if isinstance(requests[0], PointRequest):
            self._used[search] += sum(map(len, values))
            if not search.residual <= _ROUNDING:
                self._missing[search] += sum(int(np.isnan(part).sum()) for part in values)
            if not stage.borrows:
                self._spare.append((requests, values))
        else:
            self._used[search] += sum(request.cost(self._signal).samples for request in requests)
            self._missing[search] = search.outcome().missing
        # A tail seldom shows in the first round, and looking takes time.
        self._rounds += 1
        unsettled = search.modes and not search.residual <= _ROUNDING
        if search.method == "lines" and unsettled and self._rounds > 1:
            outcome = search.outcome()
            if not _clean(outcome) and _has_tail(search, outcome.frequencies):
                self._effort += search.modes
        self._shown, self._final = search, None
        self.method, self.modes, self.residual = search.method, search.modes, search.residual

    def outcome(self) -> Outcome:
        return self._final or self._shown.outcome()

    def forecast(self) -> Forecast:
        first, *others = dict.fromkeys(map(self._search, self._stages))
        words, cost = first.forecast()
        for search in others:
            then = search.forecast().description
            words += f" If that does not suit the data: {then[0].lower()}{then[1:]}"
        return Forecast(words, cost)

    def _search(self, stage: Stage) -> Search:
        if stage.build not in self._built:
            self._built[stage.build] = stage.build(self._signal, self._goal)
        return self._built[stage.build]

    def _trace(self) -> Trace:
        return Trace(self._used.total(), self._missing.total(), self._effort, self._answered)

    def _lend(self, stage: Stage) -> None:
        while stage.borrows and self._spare:
            self._search(stage).absorb(*self._spare.pop(0))

    def _end(self, search: Search, outcome: Outcome) -> Sequence[Request]:
        notes = [outcome.message]
        if search.method == "dense" and len(self._used) > 1:
            notes.append("A sparse search did not suit the data, so every entry was used.")
        elif search.method == "lines" and outcome.status == "exact":
            notes.append("The modes predict fresh entries. A change in unread ones cannot show.")
        self._final = replace(outcome, message=" ".join(notes).strip())
        self.method = search.method
        return ()


def _clean(outcome: Outcome) -> bool:
    return outcome.standard_error <= _ROUNDING * np.abs(outcome.coefficients).max(initial=0.0)


def _merit(outcome: Outcome) -> tuple[bool, bool]:
    """How to rank answers that are not trusted. A mean stands out of any data."""
    varies = bool(outcome.frequencies.any())
    return varies and outcome.status != "incomplete", varies and outcome.residual < 1


def _trusted(search: Search, outcome: Outcome, goal: Goal) -> bool:
    """Whether the modes are the largest, as far as the samples can tell."""
    frequencies = outcome.frequencies
    if outcome.status == "incomplete" or math.isnan(outcome.residual) or not frequencies.any():
        return False
    if outcome.status == "exact" or (goal.tol is not None and outcome.residual <= goal.tol):
        return True
    magnitudes = np.abs(outcome.coefficients[frequencies.any(axis=1)])
    clear = bool(magnitudes.min() >= _CLEAR_ERRORS * outcome.standard_error)
    precise = bool(outcome.standard_error <= _TAIL_ERROR * magnitudes.max())
    if search.method != "lines":
        # Boxes work out a line's leakage from the line, so they know it far under the noise.
        return clear or precise or search.modes < len(frequencies)
    return clear and (precise or goal.noise is not None or not _has_tail(search, frequencies))


def _has_tail(search: Search, frequencies: np.ndarray) -> bool:
    """Whether the search holds more modes than it returns, or many lie side by side."""
    tallest = frequencies[:64]
    neighbours = (np.abs(tallest[:, None] - tallest).sum(axis=2) == 1).any(axis=1)
    return search.modes > len(frequencies) + 1 or 4 * int(neighbours.sum()) > len(tallest)
