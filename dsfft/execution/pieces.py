"""Pieces: the parts of a round's requests that are measured, and stored, one task at a time."""

import time
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from dsfft.sampling.base import Request
from dsfft.signals.base import Signal
from dsfft.signals.faults import FunctionError


class Span(NamedTuple):
    """Items start to stop of one of a round's requests."""

    request: int
    start: int
    stop: int


Piece = tuple[Span, np.ndarray]
Keep = Callable[[list[Piece]], None]


class Runner(Protocol):
    def run(self, requests: Sequence[Request], spans: Iterable[Span], keep: Keep) -> None:
        """Measure the spans, and call `keep` in this thread with each task's values."""

    def close(self) -> None:
        """Stop whatever the runner started."""


def count(spans: Iterable[Span]) -> int:
    return sum(span.stop - span.start for span in spans)


def gaps(requests: Sequence[Request], pieces: Iterable[Piece]) -> list[Span]:
    """The spans that the pieces leave unmeasured."""
    missing, reached = [], [0] * len(requests)
    for index, start, stop in sorted(span for span, _ in pieces):
        if start > reached[index]:
            missing.append(Span(index, reached[index], start))
        reached[index] = max(reached[index], stop)
    ends = enumerate(zip(reached, requests, strict=True))
    return sorted(missing + [Span(i, end, r.size) for i, (end, r) in ends if end < r.size])


def join(requests: Sequence[Request], pieces: Iterable[Piece]) -> list[np.ndarray]:
    """One array per request, from pieces that cover them all and may overlap."""
    parts: list[list[np.ndarray]] = [[] for _ in requests]
    reached = [0] * len(requests)
    for (index, start, stop), values in sorted(pieces, key=lambda piece: piece[0]):
        if stop > reached[index]:
            parts[index].append(values[reached[index] - start :])
            reached[index] = stop
    return [row[0] if len(row) == 1 else np.concatenate(row or [np.zeros(0)]) for row in parts]


class Measured(NamedTuple):
    """What one task gives. If it ended in an error, the pieces are the good values before that."""

    pieces: list[Piece]
    seconds: float
    error: Exception | None = None


def measure_spans(signal: Signal, requests: Sequence[Request], spans: Iterable[Span]) -> Measured:
    """Run one task."""
    began, pieces = time.perf_counter(), []
    try:
        for span in spans:
            pieces.append((span, requests[span.request].measure(signal, span.start, span.stop)))
    except Exception as error:
        if isinstance(error, FunctionError):
            paid, error.paid = error.paid, ()
            pieces += [(Span(span.request, at, at + len(values)), values) for at, values in paid]
        return Measured(pieces, time.perf_counter() - began, error)
    return Measured(pieces, time.perf_counter() - began)


def measure_round(runner: Runner, requests: Sequence[Request]) -> list[np.ndarray]:
    """One array per request."""
    pieces: list[Piece] = []
    runner.run(requests, gaps(requests, ()), pieces.extend)
    return join(requests, pieces)
