"""Variable projection: Gauss-Newton for a model that is linear in all but a few parameters.

The objective is ‖X − A(θ)·C‖² over θ, such as frequencies, where C is the least-squares fit for
each θ and each output. With P the projection on A's columns, the Jacobian is taken to be
(I − P)·∂A·C, which leaves the gradient exact (Kaufman 1975, BIT 15, 49). It is never formed, so
the cost of further outputs is one matrix product.
"""

import numpy as np

from dsfft.numerics.gauss_newton import Equations
from dsfft.numerics.least_squares import inverse_gram


def projected_equations(
    design: np.ndarray,
    slopes: np.ndarray,
    owners: np.ndarray,
    coefficients: np.ndarray,
    residual: np.ndarray,
    presence: np.ndarray | None = None,
) -> Equations:
    """H and g for `gauss_newton`. Any weights of the samples are part of every argument.

    Args:
        design: A, (samples, columns).
        slopes: (samples, m) each the derivative of one of A's columns by one parameter.
        owners: (m,) that parameter. Every parameter has at least one slope.
        coefficients: (m, outputs) the row of C that belongs to each slope's column.
        residual: (samples, outputs) X − A·C, with zeros for gaps.
        presence: (samples,) the share of the outputs that have each sample, if some have gaps.
    """
    pulls = np.einsum("mo,mo->m", coefficients.conj(), slopes.conj().T @ residual).real
    if presence is not None:
        design, slopes = (part * np.sqrt(presence)[:, None] for part in (design, slopes))
    adjoint = design.conj().T
    free = slopes - design @ (inverse_gram(adjoint @ design) @ (adjoint @ slopes))
    products = (free.conj().T @ free * (coefficients.conj() @ coefficients.T)).real
    fold = np.equal.outer(np.arange(owners.max(initial=-1) + 1), owners).astype(np.float64)
    return fold @ products @ fold.T, fold @ pulls
