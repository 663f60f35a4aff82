"""Several outputs, and failed runs."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsfft import DsfftError, Function, GridFunction
from dsfft.core.errors import SignalError
from dsfft.execution.failures import FirstSuccess
from dsfft.execution.inline import InThread
from dsfft.execution.pieces import gaps
from dsfft.sampling.points import Points

POINTS = np.random.default_rng(0).random((200, 3))


def measure(signal, points=POINTS):
    return Points(points).measure(signal, 0, len(points))


@pytest.mark.parametrize(
    "f",
    [
        lambda t: t[..., :2],
        lambda t: t[..., :2].tolist(),
        lambda t: (t[..., 0], t[..., 1]),
        lambda t: {"drag": t[..., 1], "note": None, "lift": t[..., 0]},
    ],
)
@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("count", [1, 2, 5])
def test_forms_of_several_outputs(f, vectorized, count):
    signal = Function(f, 3, 4, vectorized=vectorized, outputs=["lift", "drag"])
    assert signal.problem.outputs == ("lift", "drag")
    np.testing.assert_array_equal(measure(signal, POINTS[:count]), POINTS[:count, :2], strict=True)


def test_a_count_gives_names_and_an_outputs_axis():
    assert GridFunction(abs, (4, 4), outputs=2).problem.outputs == ("y0", "y1")
    assert measure(Function(lambda t: t[:, 0], 3, 4, outputs=1)).shape == (200, 1)


@pytest.mark.parametrize(
    "arguments",
    [{"outputs": bad} for bad in (0, 1.5, True, "y", [], [""], ["a", "a"], [1, 2], {"a", "b"})]
    + [{"missing": bad} for bad in ("drop", None, ["skip"])],
)
def test_bad_arguments(arguments):
    with pytest.raises(DsfftError, match=next(iter(arguments))):
        Function(abs, 3, 4, **arguments)


@pytest.mark.parametrize("missing", ["raise", "skip"])
@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize(("outputs", "words"), [(None, "pass outputs=3"), (2, "2 numbers.*=3")])
def test_a_wrong_number_of_outputs_is_no_failed_run(outputs, words, vectorized, missing):
    with pytest.raises(SignalError, match=words):
        measure(Function(abs, 3, 4, vectorized=vectorized, outputs=outputs, missing=missing))


def test_a_function_of_one_point_is_not_taken_for_several_outputs():
    with pytest.raises(SignalError, match=r"shape \(4,\).*vectorized=False"):
        measure(Function(lambda t: t[0] * t[1], 4, 4), np.ones((2, 4)))


def test_none_for_one_point_is_a_failed_run():
    signal = GridFunction(lambda i: i[0] or None, 4, vectorized=False, missing="skip")
    np.testing.assert_array_equal(measure(signal, np.array([[3], [0], [1]])), [3, np.nan, 1])


def failing(bad, how, sizes):
    """Two float32 outputs of a 1-D grid, which fail at the indices in `bad`."""

    def f(index):
        sizes.append(index.size)
        values, fails = np.float32(index * [1, 2]), np.isin(index, list(bad))
        if how == "raises" and fails.any():
            raise ArithmeticError("diverged")
        if how == "bare" and fails.all() and index.size == 1:
            return np.nan
        return np.where(fails & [False, True], np.float32("inf"), values)

    return f


FAILURES = st.sets(st.integers(0, 199), min_size=1), st.sampled_from(["raises", "inf", "bare"])
INDICES = np.arange(200)[:, None]


@settings(max_examples=30, deadline=None, derandomize=True)
@given(*FAILURES, st.booleans())
def test_only_the_failed_runs_are_skipped(bad, how, vectorized):
    sizes = []
    f = failing(bad, how, sizes)
    values = measure(
        GridFunction(f, 200, vectorized=vectorized, outputs=2, missing="skip"), INDICES
    )
    truth = np.where(np.isin(INDICES, list(bad)), np.nan, INDICES * [1, 2]).astype(np.float32)
    np.testing.assert_array_equal(values, truth, strict=True)
    assert sum(sizes) <= (450 if vectorized and how == "raises" else 200)


@settings(max_examples=30, deadline=None, derandomize=True)
@given(*FAILURES, st.booleans())
def test_good_values_are_kept_before_a_failed_run_ends_the_job(bad, how, vectorized):
    signal = GridFunction(failing(bad, how, []), 200, vectorized=vectorized, outputs=2)
    requests, pieces = [Points(INDICES)], []
    with pytest.raises(SignalError, match=rf'point \[{min(bad)}\].*missing="skip"'):
        InThread(signal).run(requests, gaps(requests, ()), pieces.extend)
    kept = {i for span, _ in pieces for i in range(span.start, span.stop)}
    assert set(range(min(bad))) <= kept and not kept & bad
    for span, values in pieces:
        np.testing.assert_array_equal(values, INDICES[span.start : span.stop] * [1, 2])


def test_the_values_after_a_nan_in_a_batch_are_kept_too():
    with pytest.raises(SignalError, match=r"infinity \(inf\) for y1") as caught:
        measure(GridFunction(failing({3, 4, 50}, "inf", []), 200, outputs=2), INDICES)
    assert [(at, len(values)) for at, values in caught.value.paid] == [(0, 3), (5, 45), (51, 149)]


@pytest.mark.parametrize("good", [0, 1])
def test_a_function_that_fails_everywhere_ends_with_its_own_error(good):
    signal = GridFunction(failing(range(200 - good), "raises", []), 200, outputs=2, missing="skip")
    requests, pieces = [Points(INDICES)], []
    runner = FirstSuccess(InThread(signal), lambda: False)
    if good:
        runner.run(requests, gaps(requests, ()), pieces.extend)
        assert not gaps(requests, pieces)
        return
    with pytest.raises(SignalError, match=r"diverged.*failed at every point") as caught:
        runner.run(requests, gaps(requests, ()), pieces.extend)
    assert isinstance(caught.value.__cause__, ArithmeticError) and not pieces
