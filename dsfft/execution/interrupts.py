"""Ctrl-C and SIGTERM, which must unwind a job wherever they strike.

Python drops an exception that is raised in a finaliser or a garbage collector's callback, and a
function may drop one with a bare `except`. So the handlers also note it, and the job's loops raise
it again.
"""

import contextlib
import os
import signal
import sys
import threading
from collections.abc import Iterator
from functools import partial
from typing import Any

_raised: list[BaseException] = []


class Terminated(BaseException):
    """SIGTERM. Not a SystemExit, which would count as the user's function exiting."""


def check_interrupt() -> None:
    """Raise an interruption that has been dropped."""
    if _raised and threading.current_thread() is threading.main_thread():
        raise _raised[0]


@contextlib.contextmanager
def interruptible(exit: bool = True) -> Iterator[None]:
    """Make SIGTERM unwind as Ctrl-C does, unless the program handles it.

    It leaves the block as SystemExit(143), or without `exit` as `Terminated`.
    """
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}
    handlers = {number: handler for number, handler in before.items() if callable(handler)}
    if ours := before[signal.SIGTERM] is signal.SIG_DFL:
        handlers[signal.SIGTERM] = partial(_terminate, os.getpid())
    for number, handler in handlers.items():
        signal.signal(number, partial(_note, handler))
    report = sys.unraisablehook
    sys.unraisablehook = lambda what: None if what.exc_value in _raised else report(what)
    try:
        yield
        check_interrupt()
    except Terminated:
        if not (ours and exit):
            raise
        raise SystemExit(128 + signal.SIGTERM) from None
    finally:
        _raised.clear()
        sys.unraisablehook = report
        for number in handlers:
            signal.signal(number, before[number])


def _note(handler: Any, number: int, frame: Any) -> None:
    try:
        handler(number, frame)
    except (KeyboardInterrupt, SystemExit, Terminated) as stop:
        _raised.append(stop)
        raise


def _terminate(job: int, number: int, frame: Any) -> None:
    signal.signal(number, signal.SIG_DFL)  # a second one ends the process at once
    if os.getpid() != job:  # a child that the user's function has forked
        signal.raise_signal(number)
    raise Terminated
