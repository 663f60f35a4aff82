import numpy as np
import pytest
from scipy import stats

from dsfft.bases.marginals import in_units
from dsfft.bases.synthesis import waves
from dsfft.core.problem import Problem
from dsfft.sampling.points import Points
from dsfft.signals.inputs import model_problem
from dsfft.solvers.regression.factors import Factors
from dsfft.solvers.regression.fit import Regression
from dsfft.solvers.regression.operator import ProductOperator
from tests.support.operators import dot_test

PROBLEMS = {
    "function": Problem("function", (7, 8, 1, 2**30)),
    "grid": Problem("grid", (4, 5, 2, 6)),
    "binary": Problem("grid", (2,) * 4),
    "model": model_problem([(0, 1), stats.norm(), stats.randint(0, 3), stats.gamma(2)]),
}


def setting(name, real, rng):
    problem = PROBLEMS[name]
    points = Points.random(problem, 80, rng).coordinates
    factors = Factors(problem, real)
    choices = [
        np.flatnonzero((factors.axis == axis) & (abs(factors.index) < 4)) for axis in range(4)
    ]
    terms = np.array([[rng.choice([0, *some]) for some in choices[::-1]] for _ in range(12)])
    terms = np.unique(-np.sort(-terms, axis=1), axis=0)
    return factors, in_units(problem.inputs, points) if problem.inputs else points, terms


@pytest.mark.parametrize("real", [False, True])
@pytest.mark.parametrize("name", PROBLEMS)
def test_the_adjoint_and_the_gram_matrix_as_terms_come_and_go(name, real):
    rng = np.random.default_rng(0)
    factors, points, terms = setting(name, real, rng)
    operator = ProductOperator(factors, points, np.zeros(1), rng.uniform(1, 2, len(points)))
    for some in (terms[:3], terms[::-1], terms[2:5], terms[::2]):
        x, r = (rng.standard_normal((n, 2, 2)) @ [1, 0 if real else 1j] for n in (len(some), 80))
        dot_test(operator, some, x, r)


@pytest.mark.parametrize("name", ["function", "grid"])
def test_cosines_and_sines_become_conjugate_modes(name):
    rng = np.random.default_rng(1)
    factors, points, terms = setting(name, True, rng)
    fit = Regression(factors, terms, rng.standard_normal((len(terms), 2)), np.ones(12), False)
    frequencies, coefficients = fit.modes()
    assert np.allclose(
        waves(factors.problem, frequencies, points) @ coefficients, fit.predict(points)
    )
