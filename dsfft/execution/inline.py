"""Measuring in the calling process."""

import contextlib
import os
from collections import deque
from collections.abc import Iterable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, as_completed, wait
from functools import partial

import numpy as np

from dsfft.core.errors import SignalError
from dsfft.execution.backlog import Backlog
from dsfft.execution.concurrency import Concurrency, Ticket
from dsfft.execution.interrupts import check_interrupt
from dsfft.execution.pieces import Keep, Measured, Runner, Span, count, measure_spans
from dsfft.sampling.base import Request
from dsfft.signals.base import Signal
from dsfft.signals.threads import in_background

# What a kill may lose. Logging a piece takes up to 1 ms, which is 1% of this.
_PIECE_SECONDS = 0.1
# Each reader holds a few chunks in memory.
_READERS = max(2, min(4, os.cpu_count() or 1))


class InThread(Runner):
    """Calls a function from the calling thread alone. Chunks and servers get a few threads."""

    def __init__(self, signal: Signal, has_store: bool = False) -> None:
        self._signal, self._has_store = signal, has_store
        self._backlog = Backlog(signal)
        self._threads: Concurrency | None = None
        if signal.medium == "chunked":
            self._threads = Concurrency(_READERS, _READERS)
        elif remote := getattr(signal, "remote", None):
            self._threads = Concurrency(*remote.concurrency)

    def measure(self, index: int, requests: Sequence[Request]) -> Sequence[np.ndarray]:
        if self._threads is not None:
            return super().measure(index, requests)
        return [request.measure(self._signal, 0, request.size) for request in requests]

    def run(self, requests: Sequence[Request], spans: Iterable[Span], keep: Keep) -> None:
        self._backlog.fill(requests, spans)
        if self._threads is not None:
            self._run_on_threads(self._threads, requests, keep)
        while self._backlog:
            for span in self._backlog.wave(1, _PIECE_SECONDS)[0]:
                self._finish([span], measure_spans(self._signal, requests, [span]), keep)

    def _finish(self, task: list[Span], measured: Measured, keep: Keep) -> None:
        if measured.pieces:
            keep(measured.pieces)
        check_interrupt()
        if measured.error is not None:
            raise measured.error
        self._backlog.learn(task, measured.seconds)

    def _run_on_threads(
        self, threads: Concurrency, requests: Sequence[Request], keep: Keep
    ) -> None:
        readers = ThreadPoolExecutor(_READERS, "dsfft-read")
        # A read must end before the interpreter does. A server's answer may take an hour.
        submit = readers.submit if self._signal.medium == "chunked" else in_background
        ready: deque[list[Span]] = deque()
        running: dict[Future[Measured], tuple[list[Span], Ticket]] = {}
        try:
            while self._backlog or ready or running:
                while len(running) < threads.limit and (ready or self._backlog):
                    if not ready:
                        ready.extend(self._backlog.wave(threads.limit, _PIECE_SECONDS))
                    task, ticket = ready.popleft(), threads.ticket(len(running) + 1)
                    future = submit(partial(measure_spans, self._signal, requests, task))
                    running[future] = task, ticket
                for future in wait(running, _PIECE_SECONDS, FIRST_COMPLETED).done:
                    (task, ticket), measured = running.pop(future), future.result()
                    self._finish(task, measured, keep)
                    threads.learn(ticket, measured.seconds / count(task))
                check_interrupt()
        except SignalError:
            if self._has_store:
                with contextlib.suppress(TimeoutError):
                    for future in as_completed(running, self._backlog.grace()):
                        if pieces := future.result().pieces:
                            keep(pieces)
            raise
        finally:
            readers.shutdown(wait=False, cancel_futures=True)
