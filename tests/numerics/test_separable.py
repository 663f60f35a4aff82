import numpy as np
import pytest

from dsfft.numerics.gauss_newton import gauss_newton
from dsfft.numerics.separable import projected_equations


@pytest.mark.parametrize("outputs", [1, 5])
def test_close_frequencies_are_refined_together_in_a_few_steps(outputs):
    rng = np.random.default_rng(0)
    phases = 2j * np.pi * rng.random((80, 1))
    truth = np.array([10.2, 11.0])
    values = np.exp(phases * truth) @ (rng.normal(size=(2, outputs, 2)) @ [1, 1j])

    def fit(frequencies):
        design = np.exp(phases * frequencies)
        return design, np.linalg.lstsq(design, values)[0]

    def equations(frequencies, residual):
        design, coefficients = fit(frequencies)
        return projected_equations(design, phases * design, np.arange(2), coefficients, residual)

    start = np.array([10.0, 11.2])
    found = gauss_newton(lambda f: values - np.matmul(*fit(f)), equations, start, steps=6)
    np.testing.assert_allclose(found.parameters, truth, atol=1e-9)
