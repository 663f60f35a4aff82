"""Plain calls on a job's workers."""

import os
import signal

import pytest

from dsfft.execution.pool import open_pool


def test_calls_in_this_thread_and_an_error_after_the_good_results():
    kept = {}
    with open_pool(0) as pool, pytest.raises(ZeroDivisionError):
        assert pool.client is None and pool.threads == 1
        pool.map(lambda n: [6 // n] * n, [1, 2, 0], kept.__setitem__)
    assert kept == {0: [6], 1: [3, 3]}


@pytest.mark.slow
def test_calls_on_workers_take_futures_and_outlive_a_death(tmp_path):
    def add(item):
        if item["n"] == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return item["n"] + item["held"][0], os.getpid()

    kept = {}
    with open_pool(1) as pool:
        held = pool.client.submit(sum, [40, 60])
        pool.map(add, [{"n": n, "held": [held]} for n in range(6)], kept.__setitem__)
        assert pool.threads == 1
    values, pids = zip(*(kept[n] for n in range(6)), strict=True)
    assert values == tuple(range(100, 106)) and len(set(pids) - {os.getpid()}) == 2
