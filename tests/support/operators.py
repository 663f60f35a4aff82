"""What every operator must pass."""

import numpy as np
import pytest


def dot_test(operator, terms, coefficients, residual):
    """⟨A·x, r⟩ = ⟨x, Aᴴ·r⟩ over the reals, and a whole Gram matrix is AᴴA."""
    image = operator.forward(terms, coefficients)
    left = np.vdot(image, residual).real
    right = np.vdot(coefficients, operator.adjoint(terms, residual)).real
    assert abs(left - right) <= 1e-10 * np.linalg.norm(image) * np.linalg.norm(residual)
    assert left != 0
    if (gram := operator.gram(terms)).ndim == 2:
        twice = operator.adjoint(terms, image)
        assert gram @ coefficients == pytest.approx(twice, abs=1e-9 * np.abs(twice).max())
