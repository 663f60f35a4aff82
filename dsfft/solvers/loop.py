"""The round loop that every method runs in."""

import sys
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.expansion import Expansion
from dsfft.core.goal import Goal
from dsfft.core.report import Progress, Report
from dsfft.sampling.base import Request
from dsfft.signals.base import Signal
from dsfft.solvers.search import Allowance, Search


class Sampler(Protocol):
    """Measures rounds, and may remember them from an earlier run of the job."""

    def stored(self) -> Iterable[Sequence[Request]]:
        """The plans of the rounds that an earlier run began, in order."""

    def measure(self, index: int, requests: Sequence[Request]) -> Sequence[np.ndarray]:
        """The values of round `index` (from 0), one array per request."""


class Rounds:
    """Plan, sample, reduce, until the search ends."""

    def __init__(self, signal: Signal, goal: Goal, search: Search) -> None:
        self.signal, self.goal, self.search = signal, goal, search
        self.spent = Cost()
        self.history: list[Progress] = []
        self._began = time.perf_counter()

    def run(self, sampler: Sampler, after_round: Callable[[Progress], None] | None = None) -> None:
        def play(index: int, requests: Sequence[Request], cost: Cost) -> None:
            self.search.absorb(requests, sampler.measure(index, requests))
            self.spent = self.spent.plus(cost)
            state = Progress(
                len(self.history) + 1, self.search.modes, self.spent.samples, self.search.residual
            )
            self.history.append(state)
            if after_round is not None:
                after_round(state)

        index = 0
        for requests in sampler.stored():
            if requests and all(map(self.search.accepts, requests)):
                play(index, requests, self._cost(requests))
            index += 1
        # A generator per round makes a resumed job draw what an unbroken one would.
        while requests := self.search.plan(
            np.random.default_rng((self.goal.seed, index)), left := self._left()
        ):
            cost = self._cost(requests)
            if not left.covers(cost):
                raise AssertionError(f"{self.search.method} planned {cost} with {left} left")
            play(index, requests, cost)
            index += 1

    def expansion(self) -> Expansion:
        """The result so far."""
        outcome = self.search.outcome()
        chunks_total, bytes_total = self.signal.extent()
        chunks, size = self.spent.chunks, self.spent.bytes
        if self.signal.medium == "mapped":
            # A page that a later round touches again comes from the system's cache.
            chunks, size = min(chunks, chunks_total), min(size, bytes_total)
        report = Report(
            status=outcome.status,
            residual=float(outcome.residual),
            samples=self.spent.samples,
            rounds=len(self.history),
            method=self.search.method,
            noise=float(outcome.noise),
            standard_error=float(outcome.standard_error),
            missing=int(outcome.missing),
            chunks_read=chunks,
            chunks_total=chunks_total,
            bytes_read=size,
            bytes_total=bytes_total,
            seconds=time.perf_counter() - self._began,
            message=outcome.message,
            warning=" ".join([*self.signal.doubts, outcome.warning]).strip(),
            history=tuple(self.history),
            unexplained=float(outcome.unexplained),
            blind_spot=float(outcome.blind_spot),
        )
        problem = replace(self.signal.problem, axes=self.goal.axes)
        return Expansion(
            outcome.frequencies,
            outcome.coefficients,
            report,
            problem,
            outcome.real,
            outcome.details,
            outcome.notes,
        )

    def _cost(self, requests: Sequence[Request]) -> Cost:
        total = Cost()
        for request in requests:
            total = total.plus(request.cost(self.signal))
        return total

    def _left(self) -> Allowance:
        samples = self.goal.max_samples or self.search.default_samples
        size = self.goal.max_bytes or sys.maxsize
        return Allowance(max(0, samples - self.spent.samples), max(0, size - self.spent.bytes))
