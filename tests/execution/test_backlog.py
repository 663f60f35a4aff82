import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import dsfft
from dsfft.execution.backlog import Backlog
from dsfft.execution.pieces import Span, count, gaps, join
from dsfft.sampling.points import Points


def requests(*sizes):
    return [Points(np.zeros((size, 3))) for size in sizes]


def simulate(sizes, threads, fixed, each, vectorized=True):
    """The waves of one round on a signal whose calls take `fixed + each * points` seconds."""
    backlog, plan = Backlog(dsfft.Function(np.sum, 3, 8, vectorized=vectorized)), requests(*sizes)
    backlog.fill(plan, gaps(plan, ()))
    waves = []
    while backlog:
        waves.append(backlog.wave(threads, 0.5, 0.004))
        for task in waves[-1]:
            backlog.learn(task, fixed * len(task) + each * count(task))
    return waves


@given(
    st.lists(st.integers(1, 500), min_size=1, max_size=4),
    st.integers(1, 40),
    st.sampled_from([0, 1e-3, 1.0]),
    st.sampled_from([1e-7, 1e-3, 60]),
)
def test_tasks_cover_a_round_once(sizes, threads, fixed, each):
    spans = [s for wave in simulate(sizes, threads, fixed, each) for task in wave for s in task]
    assert count(spans) == sum(sizes)
    pieces = [(span, np.arange(span.start, span.stop)) for span in reversed(spans)]
    joined = join(requests(*sizes), pieces)
    assert [values.tolist() for values in joined] == [list(range(size)) for size in sizes]


def test_gaps_and_overlaps():
    pieces = [(Span(0, a, b), np.arange(a, b)) for a, b in [(2, 5), (3, 4), (4, 7)]]
    assert gaps(requests(9, 2), pieces) == [(0, 0, 2), (0, 7, 9), (1, 0, 2)]
    assert join(requests(7), [*pieces, (Span(0, 0, 3), np.arange(3))])[0].tolist() == [*range(7)]


def test_cheap_points_are_batched():
    assert sum(map(len, simulate([100_000], 2, 0, 1e-6))) <= 10


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_slow_point_is_a_task_of_its_own(vectorized):
    waves = simulate([64], 4, 0, 60, vectorized)
    assert {count(task) for wave in waves[2:] for task in wave} == {1}


def test_one_line_of_slow_points_fills_every_thread():
    waves = simulate([3000], 32, 0, 0.02, vectorized=False)
    assert all(len(wave) == 32 for wave in waves)
    assert sum(max(map(count, wave)) for wave in waves) == 94  # 3000 / 32, rounded up
    assert max(count(task) for wave in waves for task in wave) <= 25


def test_a_call_with_a_fixed_cost_is_not_made_once_per_point():
    assert len(simulate([5000], 1, 2.0, 1e-5)) <= 8
