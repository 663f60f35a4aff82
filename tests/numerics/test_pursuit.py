"""Least squares, detection and pursuit, on explicit matrices."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from dsfft.numerics.detection import false_alarm, threshold
from dsfft.numerics.least_squares import least_squares, standard_error, sum_of_squares
from dsfft.numerics.pursuit import Criterion, pursue
from tests.support.operators import dot_test

NONE = np.zeros(0, int)


class Matrix:
    def __init__(self, matrix, whole=True):
        self.matrix, self.whole = matrix, whole

    def forward(self, terms, coefficients):
        return self.matrix[:, terms] @ coefficients

    def adjoint(self, terms, residual):
        return self.matrix[:, terms].conj().T @ residual

    def gram(self, terms):
        gram = self.adjoint(terms, self.matrix[:, terms])
        return gram if self.whole else gram.diagonal().real

    def propose(self, fit, count):
        others = np.setdiff1d(np.arange(self.matrix.shape[1]), fit.terms)
        return others[np.argsort(-np.linalg.norm(self.adjoint(others, fit.residual), axis=1))][
            :count
        ]

    def trials(self, terms):
        return self.matrix.shape[1]


def gaussian(rng, shape, real=True):
    return rng.standard_normal(shape) if real else rng.standard_normal((*shape, 2)) @ [1, 1j]


@settings(max_examples=20)
@given(st.integers(0, 999), st.booleans(), st.booleans(), st.integers(1, 3))
def test_least_squares_agrees_with_lapack(seed, real, whole, outputs):
    rng = np.random.default_rng(seed)
    matrix = gaussian(rng, (60, 12), real) * 10 ** rng.uniform(-3, 3, 12)
    operator, terms = Matrix(matrix, whole), np.arange(12)
    truth = np.linalg.lstsq(matrix, gaussian(rng, (60, outputs), real))[0]
    dot_test(operator, terms, truth, gaussian(rng, (60, outputs), real))
    fit = least_squares(operator, terms, matrix @ truth)
    assert fit.coefficients == pytest.approx(truth, rel=1e-9)
    if whole:
        inverse = np.linalg.inv(matrix.conj().T @ matrix)
        assert fit.covariance == pytest.approx(inverse, rel=1e-5)


def test_the_standard_error_is_the_scatter_of_repeated_fits():
    rng = np.random.default_rng(0)
    matrix = gaussian(rng, (30, 3)) + gaussian(rng, (30, 1))
    fit = least_squares(Matrix(matrix), np.arange(3), 2 * gaussian(rng, (30, 4000)))
    assert fit.coefficients.std(axis=1) == pytest.approx(standard_error(4, fit.variances), rel=0.05)


@pytest.mark.parametrize("freedom", [1, 2, 7])
@pytest.mark.parametrize("evidence", [5, 300])
def test_the_threshold_is_a_quantile_of_fishers_distribution(freedom, evidence):
    level = threshold(1e-3, 100, freedom, evidence)
    assert stats.f.sf(level, freedom, evidence) == pytest.approx(1e-5)
    assert false_alarm(level, 100, freedom, evidence) == pytest.approx(1e-3, rel=1e-3)


@pytest.mark.parametrize("real", [True, False])
@pytest.mark.parametrize("whole", [True, False])
@pytest.mark.parametrize("noise", [0, 0.05])
def test_pursuit_finds_the_planted_columns(real, whole, noise):
    rng = np.random.default_rng(1)
    matrix, planted = gaussian(rng, (300, 2000), real), rng.choice(2000, 25, replace=False)
    sizes = np.geomspace(1, 0.1 if noise else 1e-8, 25)[:, None] * [1, -1e3]
    values = matrix[:, planted] @ sizes + noise * gaussian(rng, (300, 2), real) * [1, 1e3]
    floor = 1e-28 * np.mean(np.abs(values) ** 2, axis=0)
    fit = pursue(Matrix(matrix, whole), values, NONE, Criterion(floor=floor))
    assert sorted(fit.terms) == sorted(planted)


def test_pursuit_finds_nothing_in_noise():
    rng = np.random.default_rng(2)
    operator = Matrix(gaussian(rng, (100, 3000)))
    for _ in range(30):
        assert not len(pursue(operator, gaussian(rng, (100, 1)), NONE, Criterion()).terms)


def test_of_two_equal_columns_one_stays_and_most_is_obeyed():
    matrix = gaussian(np.random.default_rng(3), (80, 10))
    matrix[:, 9] = matrix[:, 0]
    values = matrix[:, :4] @ [[4.0], [3], [2], [1]]
    fit = pursue(Matrix(matrix), values, NONE, Criterion(floor=1e-26))
    assert sorted(fit.terms % 9) == [0, 1, 2, 3]
    fit = pursue(Matrix(matrix), values, NONE, Criterion(most=2, floor=1e-26))
    assert sorted(fit.terms % 9) == [0, 1]


@pytest.mark.parametrize("shape", [(0,), (5,), (8192,), (3, 8193), (70_001,)])
@pytest.mark.parametrize("dtype", ["f4", "f8", "c16"])
def test_sum_of_squares_of_any_size_and_order(shape, dtype):
    values = np.random.default_rng(0).normal(size=(2, *shape))
    values = (values[0] + 1j * values[1] if dtype == "c16" else values[0]).astype(dtype)
    expected = (np.abs(values.astype(complex)) ** 2).sum()
    assert sum_of_squares(values.T) == pytest.approx(expected, rel=1e-5)
