"""Signals that strike where Python drops their exception."""

import contextlib
import gc
import signal

import numpy as np
import pytest

import dsfft


def in_the_garbage_collector(number):
    gc.callbacks.append(lambda phase, _: phase == "start" and signal.raise_signal(number))
    try:
        gc.collect(0)
    finally:
        gc.callbacks.pop()


def under_a_bare_except(number):
    with contextlib.suppress(BaseException):
        signal.raise_signal(number)


@pytest.mark.parametrize("strike", [in_the_garbage_collector, under_a_bare_except])
@pytest.mark.parametrize(
    ("number", "handler", "stop"),
    [
        (signal.SIGINT, signal.default_int_handler, KeyboardInterrupt),
        (signal.SIGTERM, signal.SIG_DFL, SystemExit),
    ],
)
def test_a_dropped_signal_still_stops_the_job(tmp_path, strike, number, handler, stop):
    calls = []

    def f(points):
        calls.append(len(points))
        if len(calls) == 1:
            strike(number)
        return np.cos(2 * np.pi * points[:, 0])

    before = signal.signal(number, handler)
    try:
        with pytest.raises(stop):
            dsfft.transform(dsfft.Function(f, 3, 8), store=tmp_path)
        assert len(calls) == 1 and signal.getsignal(number) is handler
    finally:
        signal.signal(number, before)
