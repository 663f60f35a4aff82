"""The stopping rule that all methods share."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsfft.core.goal import Goal
from dsfft.solvers.stopping import (
    Ending,
    Reason,
    Validation,
    advise,
    conclude,
    reached,
    stagnant,
    validate,
)

NO_MODES = np.zeros((0, 1), int), np.zeros(0, complex), False


@given(st.integers(0, 2**32), st.sampled_from([1e-200, 1.0, 1e200]))
def test_validation_is_the_relative_error_and_one_less_r_squared(seed, scale):
    values, errors = np.random.default_rng(seed).normal(size=(2, 50)) + np.array([[300], [0]])
    seen = validate(values * scale, (values + errors) * scale)
    assert seen.residual == pytest.approx(np.linalg.norm(errors) / np.linalg.norm(values))
    assert seen.unexplained == pytest.approx(np.mean(errors**2) / values.var())
    assert seen.size == 50


def test_outputs_count_alike_and_failed_runs_not_at_all():
    values = np.array([[1, 1e9], [-1, -1e9], [np.nan, 0]])
    seen = validate(values, values * [0.5, 1])
    assert seen == pytest.approx((np.sqrt(0.125), 0.125, 2))
    assert validate(values[2:], values[2:]).size == 0


def test_a_constant_is_explained_only_by_itself():
    values = np.full(20, 0.1)
    assert validate(values, values + 1e-17).unexplained == 0
    assert validate(values, values + 1e-3).unexplained == 1
    assert validate(0 * values, 0 * values) == (0, 0, 20)
    assert validate(0 * values, values).residual == np.inf


def test_a_few_values_prove_exactness_only_if_they_are_all():
    assert reached(Goal(), Validation(0, 0, 5), 1e-15) is None
    assert reached(Goal(), Validation(0, 0, 5), 1e-15, whole=True) is Reason.EXACT
    assert reached(Goal(), Validation(0, 0, 32), 1e-15) is Reason.EXACT


def test_tol_is_relative_to_the_variation_and_the_whole_signal_earns_a_warning():
    goal, beside_mean = Goal(tol=0.02), Validation(0.01, 0.5, 100)
    assert reached(goal, Validation(1e-4, 3e-4, 100), 0) is Reason.WITHIN_TOL
    assert reached(goal, beside_mean, 0) is None
    outcome = conclude(*NO_MODES, goal, Ending(Reason.BUDGET), beside_mean)
    assert outcome.status == "approximate"
    assert "0.71 of the variation" in outcome.warning
    assert conclude(*NO_MODES, goal, Ending(), beside_mean).status == "incomplete"


def test_stagnation_takes_both_rounds_and_samples():
    assert stagnant([(100, 1.0), (150, 0.999), (200, 1.1)])
    assert not stagnant([(100, 1.0), (150, 0.9), (200, 1.1)])
    assert not stagnant([(100, 1.0), (110, 1.0), (120, 1.0)])
    assert not stagnant([(100, 1.0), (1000, 1.0)])
    assert not stagnant([])


def test_advice_never_asks_for_an_argument_that_was_given():
    assert advise(Goal(), k="raise", tol="lower") == "Give k or tol."
    assert advise(Goal(k=3), k="raise", tol="lower") == "Raise k or give tol."
    assert advise(Goal(k=3), k="raise") == "Raise k."
