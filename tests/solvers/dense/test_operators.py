"""The operators on some of a grid's entries, against sums written out in full."""

import numpy as np
import pytest

from dsfft.sampling.tones import MaskedTones
from dsfft.solvers.dense.grid import grid_of
from dsfft.solvers.dense.operators import MaskedGrid
from tests.support.operators import dot_test

SHAPE = (6, 7, 8)
LINES = np.array([[1, -3, 2], [2, 2, 0], [-1, 0, -4], [0, 3, 1]])
COEFFICIENTS = np.array([[1], [2j], [0.5 - 1j], [-0.3]])


def scene(lines, real):
    rng = np.random.default_rng(0)
    entries = rng.choice(np.prod(SHAPE), 200, replace=False)
    points = np.column_stack(np.unravel_index(entries, SHAPE))
    values = np.exp(2j * np.pi * (points / SHAPE) @ lines.T) @ COEFFICIENTS
    residual = rng.normal(size=(200, 2)) @ [[1], [1j]]
    return (entries, 2 * values.real, residual.real) if real else (entries, values, residual)


@pytest.mark.parametrize("real", [False, True])
def test_whole_frequencies(real):
    entries, values, residual = scene(LINES, real)
    operator = MaskedGrid(grid_of(SHAPE, real), entries)
    modes = np.vstack([LINES, -LINES][: 1 + real])
    dot_test(operator, modes, np.vstack([COEFFICIENTS, COEFFICIENTS.conj()][: 1 + real]), residual)
    np.testing.assert_allclose(operator.values(LINES, COEFFICIENTS), values, atol=1e-13)
    np.testing.assert_allclose(operator.solve(LINES, values, None).coefficients, COEFFICIENTS)


@pytest.mark.parametrize("coupled", [False, True])
@pytest.mark.parametrize("real", [False, True])
def test_fractional_frequencies(real, coupled):
    lines = LINES + np.array([0.3, -0.2, 0.4])
    entries, values, residual = scene(lines, real)
    operator = MaskedTones(SHAPE, real, entries)
    dot_test(operator, lines, COEFFICIENTS, residual)
    np.testing.assert_allclose(operator.forward(lines, COEFFICIENTS), values, atol=1e-13)
    fit = operator.solve(lines + 0.1, values, None, coupled=coupled)
    assert np.abs(fit.terms[:, None] - lines).max(axis=2).min(axis=0).max() < 1e-8
