"""Nonlinear least squares by damped Gauss-Newton steps.

The objective is ‖r(x)‖² over real parameters x, where r = values − model(x) is real or complex
and already weighted. With J the model's Jacobian, H = Re JᴴJ and g = Re Jᴴr, a step solves

    (H + λ·diag H) δ = g,

and would lower the objective by about gᵀδ. λ rises after a step that fails and falls after one
that succeeds (Marquardt 1963, J. SIAM 11, 431). A model gives H and g and not J, so it can use
whatever structure it has.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

# The least λ. It keeps the equations solvable when two parameters do the same.
_RIDGE = 1e-11
# λ grows by this factor after a failure, by its square after the next, and so on. A
# step that fails with the last λ was a short one down the gradient, so no other would gain.
_GROWTH, _LAST_DAMPING = 4.0, 5.0
# By default the steps end once the next is under a tenth of a standard error.
_STANDARD_ERRORS = 0.1

Equations = tuple[np.ndarray, np.ndarray]


class Minimum(NamedTuple):
    """Where the steps ended.

    Attributes:
        cost: ‖residual‖²; one for each problem of a batch.
        curvature: the latest H, which is at most one small step old.
    """

    parameters: np.ndarray
    residual: np.ndarray
    cost: np.ndarray
    curvature: np.ndarray

    def variances(self) -> np.ndarray:
        """diag H⁻¹, shaped like the parameters; 0 for one that is held.

        Times the variance of one real part of the residual, these are the parameters' variances.
        """
        matrix, scale = _equilibrated(self.curvature, _RIDGE)
        inverse = np.einsum("...ii->...i", np.linalg.inv(matrix))
        return (np.abs(inverse) * scale**2).reshape(self.parameters.shape)


def gauss_newton(
    residual_of: Callable[[np.ndarray], np.ndarray],
    equations_of: Callable[[np.ndarray, np.ndarray], Equations],
    start: np.ndarray,
    *,
    move: Callable[[np.ndarray, np.ndarray], np.ndarray] = np.add,
    batched: bool = False,
    steps: int = 30,
    rtol: float | None = None,
    atol: float = 0.0,
    first_damping: float = 0.05,
) -> Minimum:
    """The nearest minimum to `start`, a float array of any shape. The cost never rises.

    Args:
        residual_of: x -> r, of any shape.
        equations_of: (x, r) -> H (..., n, n) and g (..., n), with g in the order of x's entries.
            Leading axes are blocks that are solved apart. H may be approximate. A parameter
            whose diagonal entry is 0 is held; see `hold`.
        move: (x, δ) -> the new x, for a model that limits its steps or has constraints.
        batched: the first axis of x, r, H and g counts independent problems, each with its own λ.
        steps: the most steps that are tried.
        rtol, atol: a problem is solved once a step gains, or would gain, under rtol·cost + atol.
            For exact data give `atol`, the cost that rounding leaves: it saves the last tries.
        first_damping: λ after a first failure. A narrow valley needs a smaller one.
    """
    parameters, residual = start, residual_of(start)
    cost = _sums(residual, residual, batched)
    if rtol is None:
        rtol = _STANDARD_ERRORS**2 * cost.size / max(1, residual.size)
    damping = failures = np.zeros_like(cost)
    moving = np.ones(cost.shape, bool)
    curvature, gradient = equations_of(parameters, residual)
    for left in reversed(range(steps)):
        matrix, scale = _equilibrated(curvature, _RIDGE + _spread(damping, gradient))
        step = scale * np.linalg.solve(matrix, (scale * gradient)[..., None])[..., 0]
        enough = rtol * cost + atol
        moving &= _sums(step, gradient, batched) > enough
        if not moving.any():
            break
        tried = move(parameters, step.reshape(parameters.shape))
        remainder = residual_of(tried)
        gain = cost - (lowered := _sums(remainder, remainder, batched))
        better = moving & (gain > 0)
        if better.all():
            parameters, residual, cost = tried, remainder, lowered
        elif better.any():
            parameters = np.where(_spread(better, tried), tried, parameters)
            residual = np.where(_spread(better, remainder), remainder, residual)
            cost = np.where(better, lowered, cost)
        failures = np.where(better, 0, failures + 1)
        raised = np.maximum(damping * _GROWTH**failures, first_damping)
        moving &= np.where(better, gain > enough, damping < _LAST_DAMPING)
        damping = np.where(better, damping / (2 * _GROWTH) * (damping >= first_damping), raised)
        if not (left and moving.any()):
            break
        if better.any():
            curvature, gradient = equations_of(parameters, residual)
    return Minimum(parameters, residual, cost, curvature)


def normal_equations(jacobian: np.ndarray, residual: np.ndarray) -> Equations:
    """H and g from a model's (..., rows, n) Jacobian and the (..., rows) residual."""
    adjoint = jacobian.conj().swapaxes(-1, -2)
    return (adjoint @ jacobian).real, (adjoint @ residual[..., None])[..., 0].real


def hold(equations: Equations, free: np.ndarray) -> Equations:
    """The equations in which only the parameters marked in `free` move."""
    curvature, gradient = equations
    free = free.reshape(gradient.shape)
    return curvature * (free[..., None] & free[..., None, :]), gradient * free


def _equilibrated(curvature: np.ndarray, damping: np.ndarray | float) -> Equations:
    """S·H·S + λ·I and the diagonal of S, which gives S·H·S a unit diagonal. S is 0 where H is."""
    diagonal = np.einsum("...ii->...i", curvature)
    scale = (diagonal > 0) / np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    matrix = curvature * scale[..., None] * scale[..., None, :]
    np.einsum("...ii->...i", matrix)[...] = 1 + damping
    return matrix, scale


def _sums(a: np.ndarray, b: np.ndarray, batched: bool) -> np.ndarray:
    """Re ⟨a, b⟩ for each problem."""
    if not batched:
        return np.asarray(np.vdot(a, b).real, np.float64)
    return np.vecdot(a.reshape(len(a), -1), b.reshape(len(b), -1)).real


def _spread(values: np.ndarray, like: np.ndarray) -> np.ndarray:
    """A value for each problem, shaped to broadcast against `like`."""
    return values.reshape(values.shape + (1,) * (like.ndim - values.ndim))
