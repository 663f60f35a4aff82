"""Writes that a job does not wait for, and that a silent server cannot keep it from leaving."""

import contextlib
import threading
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, wait
from typing import Any


class Background:
    """Up to `limit` writes at once. A failure is raised at a later write."""

    def __init__(self, limit: int = 1) -> None:
        self._limit = limit
        self._pending: deque[Future] = deque()

    def submit(self, write: Callable[..., None], *arguments: Any, last: bool = False) -> None:
        """Start a write: at once or, if it must be `last`, after those that are under way."""
        self.wait(self._limit - 1)
        future: Future = Future()
        earlier = list(self._pending) if last else []

        def run() -> None:
            try:
                wait(earlier)
                write(*arguments)
                future.set_result(None)
            except BaseException as error:
                future.set_exception(error)

        self._pending.append(future)
        # Not a pool, whose threads the interpreter waits for when it exits.
        threading.Thread(target=run, name="dsfft-write", daemon=True).start()

    def wait(self, left: int = 0) -> None:
        while self._pending and (len(self._pending) > left or self._pending[0].done()):
            self._pending[0].exception()  # still pending, should this wait be interrupted
            self._pending.popleft().result()

    def close(self, seconds: float | None) -> None:
        """Give the last writes this long, whatever comes of them."""
        wait(self._pending, seconds)


def tidy(action: Callable[[], None], seconds: float = 2.0) -> None:
    """Try a removal that the next job would otherwise make."""
    with contextlib.suppress(RuntimeError):  # no thread starts while the interpreter exits
        background = Background()
        background.submit(action)
        background.close(seconds)
