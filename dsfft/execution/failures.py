"""Telling a function that fails at some points from one that fails at all of them."""

from collections.abc import Callable, Iterable, Sequence
from typing import cast

import numpy as np

from dsfft.execution.pieces import Keep, Piece, Runner, Span, count, measure_round
from dsfft.sampling.base import PointRequest, Request
from dsfft.sampling.points import Points
from dsfft.signals.base import Signal
from dsfft.signals.computed import Computed


class Unskipped(Points):
    """Points at which a failed run raises its error, wherever it is measured."""

    def measure(self, signal: Signal, start: int, stop: int) -> np.ndarray:
        return cast(Computed, signal).insist(self.points(start, stop))


class FirstSuccess(Runner):
    """A runner that skips no failed run until the function has succeeded once.

    If the whole first round fails, the job ends with the function's own error. The store then holds
    none of those failures, so the repaired function is asked for the same points.
    """

    def __init__(self, runner: Runner, past_first_round: Callable[[], bool]) -> None:
        self._runner, self._past_first_round = runner, past_first_round

    def run(self, requests: Sequence[Request], spans: Iterable[Span], keep: Keep) -> None:
        spans = list(spans)
        # A round that is partly stored has had its success.
        proven = self._past_first_round() or count(spans) < sum(r.size for r in requests)
        held: list[Piece] = []

        def hold(pieces: list[Piece]) -> None:
            nonlocal proven
            proven = proven or not all(np.isnan(values).all() for _, values in pieces)
            held.extend(pieces)
            if proven:
                keep(held.copy())
                held.clear()

        self._runner.run(requests, spans, hold)
        if held:
            point = cast(PointRequest, requests[spans[0].request]).points(0, 1)
            measure_round(self._runner, [Unskipped(point)])
            keep(held)

    def close(self) -> None:
        self._runner.close()
