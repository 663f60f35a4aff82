import pickle
import sys
import threading
import traceback
from fractions import Fraction

import numpy as np
import pytest

from dsfft import DsfftError, Function, GridFunction
from dsfft.core.errors import SignalError
from dsfft.sampling.points import Points

POINTS = np.random.default_rng(0).random((5000, 3))


def measure(signal, points=POINTS):
    return Points(points).measure(signal, 0, len(points))


def total(points):
    return points.sum(axis=-1)


def failure(signal, points=POINTS):
    with pytest.raises(SignalError) as caught:
        measure(signal, points)
    return caught.value


@pytest.mark.parametrize(
    ("arguments", "kind", "message"),
    [
        ({"f": np.ones(3)}, TypeError, "must be a function"),
        ({"dim": None}, TypeError, "needs dim"),
        ({"dim": 0}, ValueError, "between 1 and 100,000"),
        ({"dim": 10**6}, ValueError, "between 1 and 100,000"),
        ({"dim": True}, TypeError, "dim"),
        ({"bandwidth": None}, TypeError, "needs a bandwidth"),
        ({"bandwidth": 0}, ValueError, "bandwidth must be between"),
        ({"bandwidth": 2**41}, ValueError, "bandwidth must be between"),
        ({"bandwidth": 2.5}, ValueError, "whole number"),
        ({"bandwidth": "20"}, TypeError, "whole number"),
        ({"bandwidth": [4, 4]}, ValueError, "each of the 3 axes, but it has 2"),
        ({"bandwidth": [4, -4, 4]}, ValueError, r"bandwidth\[1\]"),
        ({"period": 0}, ValueError, "above zero"),
        ({"period": [1, 1, np.inf]}, ValueError, r"period\[2\]"),
        ({"vectorized": "no"}, TypeError, "True or False"),
    ],
)
def test_bad_arguments(arguments, kind, message):
    with pytest.raises(kind, match=message) as caught:
        Function(**{"f": total, "dim": 3, "bandwidth": 4, **arguments})
    assert isinstance(caught.value, DsfftError)


@pytest.mark.parametrize("shape", [(), (4, 0), (2**51,), (2.5,), None, "4"])
def test_bad_shapes(shape):
    with pytest.raises(DsfftError, match="shape"):
        GridFunction(total, shape)


def test_forms_of_the_arguments():
    signal = Function(total, bandwidth=np.array([3, 5]), period=np.array(2))
    assert repr(signal) == "Function(total, dim=2, bandwidth=(3, 5), period=2.0)"
    assert repr(GridFunction(total, 8)) == "GridFunction(total, shape=(8,))"
    assert len(repr(GridFunction(total, [2] * 1000))) < 80
    assert signal.identity() is None


def test_points_stay_below_the_period():
    periods = np.concatenate([[1, 2, 2 * np.pi, np.nextafter(1, 2)], 1e3 * POINTS[:, 0]])
    seen = []
    signal = Function(lambda t: seen.append(t) or t[:, 0], len(periods), 2, period=periods)
    measure(signal, np.full((1, len(periods)), np.nextafter(1, 0)))
    assert (seen[0] < periods).all()
    np.testing.assert_allclose(seen[0][0], periods)


class Tensor:
    """Like a PyTorch tensor that carries a gradient."""

    dtype = "torch.float32"

    def __init__(self, values, attached=True):
        self.values, self.attached = values, attached

    def __array__(self, *_, **__):
        raise RuntimeError("Can't call numpy() on Tensor that requires grad")

    def detach(self):
        return Tensor(self.values, attached=False)

    def numpy(self):
        return self.__array__() if self.attached else self.values

    cpu = resolve_conj = resolve_neg = lambda self: self


@pytest.mark.parametrize(
    ("convert", "dtype"),
    [
        (lambda v: v[:, None], np.float64),
        (lambda v: v.tolist(), np.float64),
        (lambda v: v.astype(bool), np.float64),
        (lambda v: v.astype(np.int8), np.float64),
        (lambda v: v.astype(">f4"), np.float32),
        (lambda v: v.astype(np.float16), np.float16),
        (lambda v: v.astype(np.complex64), np.complex64),
        (lambda v: v.astype(np.clongdouble), np.complex128),
        (lambda v: [Fraction(x) for x in v], np.float64),
        (lambda v: np.ma.array(v), np.float64),
        (lambda v: Tensor(v.astype(np.float32)), np.float32),
        (lambda v: [Tensor(x) for x in v.astype(np.float32)], np.float32),
    ],
)
@pytest.mark.parametrize("vectorized", [True, False])
def test_forms_of_the_result(convert, dtype, vectorized):
    def f(points):
        assert points.shape == ((20, 3) if vectorized else (3,))
        return convert(np.rint(np.atleast_1d(points[..., 0])))

    values = measure(Function(f, 3, 4, vectorized=vectorized), POINTS[:20])
    assert type(values) is np.ndarray and values.dtype == dtype
    np.testing.assert_array_equal(values, np.rint(POINTS[:20, 0]), strict=False)


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_function_may_spoil_its_input_and_reuse_its_output(vectorized):
    buffer, kept = np.empty(len(POINTS)), []

    def f(points):
        out = buffer[: len(points) if vectorized else 1]
        out[:] = total(points)
        kept.append(points)
        for old in kept[-2:]:
            old[:] = np.nan
        return out

    signal, points = Function(f, 3, 4, period=2, vectorized=vectorized), POINTS.copy()
    np.testing.assert_array_equal(measure(signal, points), 2 * total(POINTS))
    np.testing.assert_array_equal(points, POINTS)


@pytest.mark.parametrize("vectorized", [True, False])
@pytest.mark.parametrize("row", [0, 1, 4095, 4700])
@pytest.mark.parametrize("fault", ["NaN", "infinity", "ZeroDivisionError", "SystemExit"])
def test_the_point_at_fault_is_named(fault, row, vectorized):
    point, calls = 2 * POINTS[row], []

    def f(points):
        bad = (points == point).all(axis=-1)
        calls.append(bad.size)
        points[:] = -1
        if fault in ("NaN", "infinity"):
            return np.where(bad, complex(0, float(fault)), 1)
        if bad.any():
            sys.exit(2) if fault == "SystemExit" else 1 / 0
        return np.ones(bad.shape)

    error = failure(Function(f, 3, 4, period=2, vectorized=vectorized))
    assert str(point.tolist()) in str(error) and fault in str(error)
    assert sum(calls) <= (2.25 * len(POINTS) if vectorized else row + 1)
    if fault == "ZeroDivisionError":
        assert isinstance(error.__cause__, ZeroDivisionError)
        assert "(test_function.py, line" in str(error)


def test_a_grid_has_no_gaps():
    signal = GridFunction(lambda i: np.where(i[:, 0] == 2, np.nan, 1), (4, 4))
    assert "[2, 3], f returned NaN" in str(failure(signal, np.array([[0, 1], [2, 3]])))
    with pytest.raises(SignalError, match=r"\[2, 3\]"):
        signal.sample(np.array([[0, 1], [2, 3]]))


def test_a_long_point_is_cut_in_the_message_only():
    points = np.random.default_rng(1).random((3, 1000))
    error = pickle.loads(pickle.dumps(failure(Function(lambda t: 1 / 0, 1000, 4), points)))
    assert len(str(error)) < 1000
    np.testing.assert_array_equal(error.point, points[0])


@pytest.mark.parametrize(
    ("f", "message"),
    [
        (lambda t: t[:-1, 0], "shape (10, 3), f returned shape (9,)"),
        (lambda t: t.sum(), "returned shape ()"),
        (lambda t: t[:, :2], "several outputs, of shape (10, 2)"),
        (lambda t: (t[:, 0], t[:, 1]), "several outputs, of shape (2, 10)"),
        (lambda t: (t[:, 0], t), "several outputs, of shapes [(10,), (10, 3)]"),
        (lambda t: None, "not numeric, None"),
        (lambda t: ["1"] * len(t), "not numeric"),
        (lambda t: {"y": t[:, 0]}, "not numeric"),
        (lambda t: [10**400] * len(t), "too large"),
        (lambda t: np.ma.masked_all(len(t)), "NaN"),
        (lambda t: float(t[1]), "vectorized=False"),
        (lambda t: 1 / 0 if len(t) > 5 else t[:, 0], "not do so again on a single point"),
    ],
)
def test_unusable_results(f, message):
    assert message in str(failure(Function(f, 3, 4), POINTS[:10]))


def test_one_point_must_give_one_number():
    error = failure(Function(lambda t: t, 3, 4, vectorized=False))
    assert f"{POINTS[0].tolist()}, f returned several outputs, of shape (3,)" in str(error)


class Stubborn(Exception):
    def __init__(self, code, text):
        super().__init__(text)
        self.lock = threading.Lock()


@pytest.mark.parametrize("cause", [ValueError("diverged"), Stubborn(1, "diverged")])
def test_the_traceback_survives_pickling(cause):
    def simulate(points):
        raise cause

    error = pickle.loads(pickle.dumps(failure(Function(simulate, 3, 4))))
    assert isinstance(error, SignalError)
    assert isinstance(error.__cause__, ValueError) == isinstance(cause, ValueError)
    text = "".join(traceback.format_exception(error.__cause__))
    assert "in simulate\n    raise cause" in text and "diverged" in text


def test_credentials_in_the_functions_error_are_hidden():
    def f(points):
        raise OSError("cannot reach https://me:hunter2@host/x?token=abc")

    assert "cannot reach https://host/x (" in str(failure(Function(f, 3, 4)))
