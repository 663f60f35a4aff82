"""Several searches in turn, for an array that may not suit the cheapest."""

import math
import sys
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsfft.core.goal import Goal
from dsfft.sampling.base import PointRequest, Request
from dsfft.sampling.blocks import RawBlocks
from dsfft.sampling.points import Points, Sums
from dsfft.sampling.strata import blind_spot
from dsfft.signals.base import Signal
from dsfft.signals.files.times import is_time
from dsfft.solvers.search import Allowance, Forecast, Outcome, Search
from dsfft.solvers.stopping import Reason

# A search sees modes from about 5 standard errors up. If its weakest is well above that, the
# spectrum has an edge there and not a tail.
_CLEAR_ERRORS = 8.0
# A tail is not noise, so its coefficients are owed to 1% of the largest. It falls unevenly into
# the bins of a lattice, whose errors then reach 9 standard errors (measured).
_TAIL_ERROR = 0.001
# Errors under this share of the largest mode are rounding, in single precision too.
_ROUNDING = 1e-5
# The crests of a few leaking lines do not make this many modes without showing a tail.
_MANY_MODES = 16
# A fit explains little if it leaves more than this share of the variance.
_LITTLE = 0.2

Builder = Callable[[Signal, Goal], Search]


class Tally(NamedTuple):
    """What some rounds took and met.

    Attributes:
        sparse: whether a search has found many modes, or explained half of the power.
        tail: the sum of the modes held after each round on a compressible spectrum.
        pairs: the sum of the squares of the modes held after each round that found some.
        answered: whether a search has ended with an answer, though not one to be trusted.
    """

    samples: int = 0
    rounds: int = 0
    missing: int = 0
    sparse: bool = False
    tail: int = 0
    pairs: int = 0
    answered: bool = False

    @classmethod
    def of(cls, tallies: Sequence["Tally"]) -> "Tally":
        samples, _, missing, sparse, tail, pairs, _ = zip(cls(), *tallies, strict=True)
        return cls(sum(samples), len(tallies), sum(missing), any(sparse), sum(tail), sum(pairs))


class Turn(NamedTuple):
    """
    Attributes:
        build: makes the search when it is first needed. Turns with one `build` share one search.
        samples: the most that the search may have used by the end of its turn.
        bytes: the same for the whole job.
        allowed: the samples in all that the search is worth, after the job's rounds so far. A round
            that would exceed them is not read, and ends the turn.
        borrows: whether the search takes over the entries so far, which then count as its own.
    """

    build: Builder
    samples: int = sys.maxsize
    bytes: int = sys.maxsize
    allowed: Callable[[Tally], float] = lambda tally: math.inf
    borrows: bool = False


class Handover(Search):
    """Runs the turns in order, until one of them gives an answer that can be trusted."""

    def __init__(self, signal: Signal, goal: Goal, turns: Sequence[Turn]) -> None:
        self._signal, self._goal, self._turns, self._turn = signal, goal, turns, 0
        self._built: dict[Builder, Search] = {}
        self._shown = self._search(turns[0])
        self.method = self._shown.method
        # An array's entries may all be used, but a grid's are costly.
        self.default_samples = self._shown.default_samples
        if signal.problem.kind == "array" and not turns[0].borrows:
            self.default_samples = min(signal.problem.size, 2**30)
        self._history: list[tuple[Search, Tally]] = []
        # Rounds of plain entries, which a later search need not read again.
        self._spare: list[tuple[Sequence[Request], Sequence[np.ndarray]]] = []
        self._scattered = 0
        self._final: Outcome | None = None

    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        goal, tally = self._goal, Tally.of([tally for _, tally in self._history])
        spent, outcomes = (goal.max_bytes or sys.maxsize) - left.bytes, {}
        for index in range(self._turn, len(self._turns)):
            self._turn, turn = index, self._turns[index]
            if not (allowed := turn.allowed(tally)) and (
                turn.borrows or turn.build not in self._built
            ):
                continue
            search = self._lent(turn)
            used = sum(t.samples for s, t in self._history if s is search or turn.borrows)
            cap = min(turn.samples, goal.max_samples or search.default_samples)
            share = Allowance(
                max(0, min(left.samples, cap - used)), max(0, min(left.bytes, turn.bytes - spent))
            )
            if requests := search.plan(rng, share):
                if allowed == math.inf or used + self._samples(requests) <= allowed:
                    return requests
                continue
            outcome = outcomes[search] = search.outcome()
            if search.method == "dense" or _trusted(search, outcome, goal):
                outcomes = {search: outcome}
                break
            tally = tally._replace(answered=outcome.status != "incomplete")
        else:
            outcomes = {s: s.outcome() for s in dict(self._history) if s not in outcomes} | outcomes
        best = max(reversed(outcomes), key=lambda search: _merit(outcomes[search]))
        self._final, self.method = self._explained(best, outcomes), best.method
        return ()

    def accepts(self, request: Request) -> bool:
        return any(self._search(turn).accepts(request) for turn in self._turns)

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        for index, turn in enumerate(self._turns):
            if self._search(turn).accepts(requests[0]):
                self._turn = max(self._turn, index)  # a resumed job has not planned its way here
                break
        search = self._lent(turn)
        search.absorb(requests, values)
        sparse = search.modes >= _MANY_MODES or (search.modes > 1 and search.residual**2 < 0.5)
        pairs = search.modes**2 * (search.modes > self.modes)
        tally = Tally(self._samples(requests), sparse=sparse, pairs=pairs)
        if isinstance(requests[0], PointRequest | RawBlocks) and not turn.borrows:
            self._spare.append((requests, values))
            if not search.residual <= _ROUNDING:
                tally = tally._replace(missing=sum(int(np.isnan(part).sum()) for part in values))
        self._scattered += sum(r.size for r in requests if isinstance(r, Points | Sums))
        if search.method == "lines" and search.modes and not search.residual <= _ROUNDING:
            outcome = search.outcome()
            noisy = outcome.standard_error > _ROUNDING * np.abs(outcome.coefficients).max(initial=0)
            if noisy and _has_tail(search, outcome.frequencies):
                tally = tally._replace(tail=search.modes)
        self._history.append((search, tally))
        self._shown, self._final = search, None
        self.method, self.modes, self.residual = search.method, search.modes, search.residual

    def outcome(self) -> Outcome:
        return self._final or self._shown.outcome()

    def forecast(self) -> Forecast:
        first, *others = dict.fromkeys(map(self._search, self._turns))
        words, cost = first.forecast()
        for search in others:
            then = search.forecast().description
            words += f" If that does not suit the data: {then[0].lower()}{then[1:]}"
        return Forecast(words, cost)

    def _search(self, turn: Turn) -> Search:
        if turn.build not in self._built:
            self._built[turn.build] = turn.build(self._signal, self._goal)
        return self._built[turn.build]

    def _lent(self, turn: Turn) -> Search:
        """The turn's search, once it has the entries that it borrows."""
        search = self._search(turn)
        while turn.borrows and self._spare:
            search.absorb(*self._spare.pop(0))
        return search

    def _samples(self, requests: Sequence[Request]) -> int:
        signal = self._signal
        return sum(
            r.size if isinstance(r, PointRequest) else r.cost(signal).samples for r in requests
        )

    def _explained(self, search: Search, outcomes: dict[Search, Outcome]) -> Outcome:
        """A search's outcome, with what the route and the array's layout add to it."""
        outcome = outcomes[search]
        notes, problem = [outcome.message], self._signal.problem
        if search.method == "dense" and self._history and self._history[0][0] is not search:
            notes.append("A sparse search did not suit the data, so every entry was used.")
        elif search.method == "subset" and outcome.status == "incomplete":
            # Boxes may have stopped for a reason other than the budget.
            said = (each.message for other, each in outcomes.items() if other.method == "boxes")
            notes += [message for message in said if not message.startswith(Reason.BUDGET.sentence)]
        elif search.method == "lines" and problem.kind == "array":
            if outcome.status != "incomplete":
                notes.append(
                    "The modes were tried on fresh entries. A change in unread ones cannot show."
                )
            if chunks := self._signal.extent()[0]:
                blind = blind_spot(self._scattered, math.inf)
                outcome = replace(outcome, blind_spot=max(blind, 1 / chunks))
        # A cube's cycles have a pattern in space, which spreads each over many modes.
        if outcome.unexplained > _LITTLE and problem.kind == "array" and problem.dim > 1:
            axes = zip(problem.names or (), problem.units or (), strict=False)
            times = [name for name, unit in axes if is_time(name, {"units": unit})]
            maps = "finds the cycles that all positions share, with a map of each."
            if times:
                notes.append(f'These modes explain little. axes="{times[0]}" (--axes) {maps}')
            elif problem.dim > 2 and not problem.names:
                notes.append(f"If one axis is time, axes= {maps}")
        return replace(outcome, message=" ".join(notes).strip())


def _merit(outcome: Outcome) -> tuple[bool, float]:
    """How to rank answers that are not trusted. A mean stands out of any data."""
    complete = outcome.status != "incomplete"
    if complete and not outcome.frequencies.any():
        return False, -math.inf
    return complete, -sys.float_info.max if math.isnan(
        outcome.unexplained
    ) else -outcome.unexplained


def _trusted(search: Search, outcome: Outcome, goal: Goal) -> bool:
    """Whether the modes are the largest, as far as the samples can tell."""
    frequencies = outcome.frequencies
    if outcome.status == "incomplete" or math.isnan(outcome.residual) or not frequencies.any():
        return False
    if outcome.status == "exact" or (goal.tol is not None and outcome.unexplained <= goal.tol**2):
        return True
    if goal.tol is not None and outcome.residual <= goal.tol:
        return False  # only the mean makes its error look small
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
