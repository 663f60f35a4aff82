"""Measuring in the calling process."""

import os
from collections.abc import Iterable, Sequence

import numpy as np

from dsfft.execution.backlog import Backlog
from dsfft.execution.pieces import Keep, Measured, Span, measure_round, measure_spans
from dsfft.sampling.base import Request
from dsfft.signals.base import Signal

# What a kill may lose. Logging a piece takes up to 1 ms, which is 1% of this.
_PIECE_SECONDS = 0.1
# Each reader holds a few chunks in memory.
_READERS = max(2, min(4, os.cpu_count() or 1))


class InThread:
    """Calls a function from the calling thread alone, and reads chunks from a few threads."""

    def __init__(self, signal: Signal) -> None:
        self._signal = signal
        self._chunked = signal.medium == "chunked"
        self._backlog = Backlog(signal)

    def stored(self) -> Iterable[Sequence[Request]]:
        return ()

    def measure(self, index: int, requests: Sequence[Request]) -> Sequence[np.ndarray]:
        if self._chunked:
            return measure_round(self, requests)
        return [request.measure(self._signal, 0, request.size) for request in requests]

    def run(self, requests: Sequence[Request], spans: Iterable[Span], keep: Keep) -> None:
        self._backlog.fill(requests, spans)
        if self._chunked:
            self._read(requests, keep)
        while self._backlog:
            for span in self._backlog.wave(1, _PIECE_SECONDS)[0]:
                self._finish([span], measure_spans(self._signal, requests, [span]), keep)

    def close(self) -> None:
        """Nothing outlives a round."""

    def _finish(self, task: list[Span], measured: Measured, keep: Keep) -> None:
        if measured.pieces:
            keep(measured.pieces)
        if measured.error is not None:
            raise measured.error
        self._backlog.learn(task, measured.seconds)

    def _read(self, requests: Sequence[Request], keep: Keep) -> None:
        from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait

        pool = ThreadPoolExecutor(_READERS, "dsfft-read")
        flying: dict[Future, list[Span]] = {}
        try:
            while self._backlog or flying:
                while self._backlog and len(flying) < _READERS:
                    for task in self._backlog.wave(_READERS, _PIECE_SECONDS):
                        flying[pool.submit(measure_spans, self._signal, requests, task)] = task
                for future in wait(flying, return_when=FIRST_COMPLETED).done:
                    self._finish(flying.pop(future), future.result(), keep)
        finally:
            pool.shutdown(wait=False, cancel_futures=True)
