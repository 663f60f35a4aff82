"""The Gauss-Newton driver, on problems whose minima are known."""

import numpy as np
import pytest

from dsfft.numerics.gauss_newton import gauss_newton, hold, normal_equations

T = np.linspace(-0.5, 0.5, 200)


def wave(x):
    """Parameters (..., 3): the real and imaginary parts of an amplitude, and a frequency."""
    return (x[..., :1] + 1j * x[..., 1:2]) * np.exp(2j * np.pi * x[..., 2:] * T)


def equations(x, residual):
    unit = np.exp(2j * np.pi * x[..., 2:] * T)
    return normal_equations(np.stack([unit, 1j * unit, 2j * np.pi * T * wave(x)], -1), residual)


def test_a_step_that_overshoots_is_damped():
    def rosenbrock(x, residual):
        return normal_equations(np.array([[20 * x[0], -10], [1, 0]]), residual)

    found = gauss_newton(
        lambda x: np.array([10 * (x[1] - x[0] ** 2), 1 - x[0]]),
        rosenbrock,
        np.array([-1.2, 1.0]),
        steps=200,
        rtol=0,
    )
    np.testing.assert_allclose(found.parameters, 1, atol=1e-9)


def test_each_problem_of_a_batch_reaches_its_own_minimum():
    rng = np.random.default_rng(0)
    truth = np.c_[rng.uniform(1, 2, (50, 2)), rng.uniform(-40, 40, 50)]
    start = truth + rng.uniform(-0.5, 0.5, truth.shape) * (np.arange(50) > 0)[:, None]
    found = gauss_newton(lambda x: wave(truth) - wave(x), equations, start, batched=True)
    np.testing.assert_allclose(found.parameters, truth, atol=1e-11)
    assert found.cost.shape == (50,) and (found.parameters[0] == truth[0]).all()


def test_the_variances_are_those_of_repeated_trials():
    truth = np.tile([1.0, -1.0, 7.3], (1000, 1))
    values = wave(truth) + 0.1 * np.random.default_rng(0).normal(size=(1000, 200, 2)) @ [1, 1j]
    found = gauss_newton(lambda x: values - wave(x), equations, truth + 0.1, batched=True)
    expected = 0.1**2 * found.variances().mean(axis=0)
    assert ((found.parameters - truth) ** 2).mean(axis=0) == pytest.approx(expected, rel=0.15)


def test_a_held_parameter_stays_and_a_move_can_limit_the_steps():
    values, start, sizes = wave(np.array([1.0, 2.0, 5.0])), np.array([1.0, 1.9, 5.3]), []

    def move(x, step):
        sizes.append(abs(step[2]))
        return x + np.clip(step, -0.05, 0.05)

    def held(x, residual):
        return hold(equations(x, residual), np.array([True, False, True]))

    found = gauss_newton(lambda x: values - wave(x), held, start, move=move)
    assert found.parameters[1] == 1.9 and found.variances()[1] == 0 and len(sizes) >= 6
    assert found.parameters[2] == pytest.approx(5, abs=0.01)


def test_blocks_of_one_problem_are_solved_apart():
    truth = np.array([[1.0, 0.0, -20.2], [0.0, 2.0, 3.4], [1.0, 1.0, 31.7]])
    values = wave(truth).sum(axis=0)
    found = gauss_newton(lambda x: values - wave(x).sum(axis=0), equations, truth + 0.1)
    np.testing.assert_allclose(found.parameters, truth, atol=1e-10)
