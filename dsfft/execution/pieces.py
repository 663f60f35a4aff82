"""Pieces: the parts of a round's requests that are measured, and stored, one task at a time."""

import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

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


class Runner(ABC):
    """Measures requests, in this process or on workers. Alone, it is a job's sampler too."""

    @abstractmethod
    def run(self, requests: Sequence[Request], spans: Iterable[Span], keep: Keep) -> None:
        """Measure the spans, and call `keep` in this thread with each task's values."""

    def client(self) -> Any:
        """The Dask client, with its workers started. None if tasks run in this process."""
        return None

    def close(self) -> None:  # noqa: B027
        """Stop whatever the runner started."""

    def stored(self) -> Iterable[Sequence[Request]]:
        return ()

    def measure(self, index: int, requests: Sequence[Request]) -> Sequence[np.ndarray]:
        return measure_round(self, requests)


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


def measure_spans(
    signal: Signal,
    requests: Sequence[Request],
    spans: Iterable[Span],
    cuts: Mapping[Span, Request] | None = None,
) -> Measured:
    """Run one task. `cuts` has, for some spans, a request of just their items."""
    began, pieces = time.perf_counter(), []
    try:
        for span in spans:
            index, start, stop = span
            first = start if cuts and span in cuts else 0
            request = (cuts or {}).get(span, requests[index])
            pieces.append((span, request.measure(signal, start - first, stop - first)))
    except Exception as error:
        if isinstance(error, FunctionError):
            paid, error.paid = error.paid, ()
            pieces += [(Span(index, first + at, first + at + len(part)), part) for at, part in paid]
        return Measured(pieces, time.perf_counter() - began, error)
    return Measured(pieces, time.perf_counter() - began)


def measure_round(runner: Runner, requests: Sequence[Request]) -> list[np.ndarray]:
    """One array per request."""
    pieces: list[Piece] = []
    runner.run(requests, gaps(requests, ()), pieces.extend)
    return join(requests, pieces)
