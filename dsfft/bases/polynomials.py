"""Polynomial chaos (Xiu and Karniadakis, 2002): products of the inputs' own polynomials."""

from collections.abc import Sequence

import numpy as np

from dsfft.bases.marginals import marginal
from dsfft.core.expansion import Expansion

# Values of terms that are held at once: 16 MB.
_BLOCK_ENTRIES = 2**21


def products(inputs: Sequence[str], degrees: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The (terms, n) values of the terms with (terms, dim) degrees, at points in their units."""
    values = np.ones((len(degrees), len(points)))
    for axis in np.flatnonzero(degrees.any(axis=0)).tolist():
        rows = np.flatnonzero(along := degrees[:, axis])
        factors = marginal(inputs[axis]).polynomials(points[:, axis], int(along.max()))
        values[rows] *= factors[along[rows]]
    return values


def evaluate(expansion: Expansion, points: np.ndarray) -> np.ndarray:
    """The (n,) or (n, outputs) values of a model's expansion at (n, dim) points, in their units."""
    inputs, coefficients = expansion.problem.inputs, expansion.coefficients
    assert inputs is not None
    if expansion.real:
        coefficients = coefficients.real
    values = np.empty((len(points), *coefficients.shape[1:]), coefficients.dtype)
    block = max(1, _BLOCK_ENTRIES // max(1, len(expansion)))
    for first in range(0, len(points), block):
        rows = slice(first, first + block)
        values[rows] = products(inputs, expansion.frequencies, points[rows]).T @ coefficients
    return values
