"""Linear least squares, and the standard error of its coefficients."""

import math
from typing import NamedTuple, Protocol

import numpy as np
from numpy.typing import ArrayLike

# Added to a Gram matrix of unit diagonal, so that terms which the samples cannot tell apart leave
# it invertible. It only preconditions, so it biases no coefficient that the samples determine.
_RIDGE = 1e-10
# Each of up to 100 terms that depend on each other has its variance inflated by more than this.
_DEPENDENT = 0.01 / _RIDGE
_STEPS = 60
# A step that gains this share of what fitting noise does moves each coefficient by 3% of its
# standard error.
_SETTLED = 1e-3
_ROUNDING = float(np.finfo(np.float64).eps) ** 2
# OpenBLAS wakes its threads for a longer dot product. They then spin, and slow down whatever else
# needs the cores, such as a threaded FFT or the local workers.
_UNTHREADED = 2**13


class LinearMap(Protocol):
    """A (samples, terms) matrix A, for any rows of `terms`. It need be linear over the reals only.

    Weights are part of A, and of the values that it is fitted to.
    """

    def forward(self, terms: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """A·x: (terms, outputs) to (samples, outputs)."""

    def adjoint(self, terms: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Aᴴ·r: (samples, outputs) to (terms, outputs)."""

    def gram(self, terms: np.ndarray) -> np.ndarray:
        """AᴴA, or its (terms,) diagonal where the whole would cost too much."""


class Fit(NamedTuple):
    """
    Attributes:
        coefficients: (terms, outputs).
        residual: (samples, outputs) the values less the fit.
        covariance: (AᴴA)⁻¹, or its (terms,) diagonal: that of the coefficients under unit noise.
        limits: (terms,) the variance over which a term is, to rounding, a sum of the others.
    """

    terms: np.ndarray
    coefficients: np.ndarray
    residual: np.ndarray
    covariance: np.ndarray
    limits: np.ndarray | float = math.inf

    @property
    def variances(self) -> np.ndarray:
        """The (terms,) diagonal of the covariance."""
        return diagonal(self.covariance)


def least_squares(
    operator: LinearMap, terms: np.ndarray, values: np.ndarray, guess: np.ndarray | None = None
) -> Fit:
    """Minimise ‖values − A·x‖² for each output, by conjugate gradients on the normal equations.

    This is CGLS (Hestenes and Stiefel, 1952), preconditioned by the inverse of what `gram` gives.
    With the whole Gram matrix one step solves it, and a second restores the digits that squaring
    the condition number lost.
    """
    if not len(terms):
        return Fit(terms, np.zeros((0, values.shape[1]), values.dtype), values, np.zeros(0))
    covariance = inverse_gram(gram := operator.gram(terms))
    residual = values if guess is None else values - operator.forward(terms, guess)
    coefficients = np.zeros((len(terms), values.shape[1])) if guess is None else guess
    rounding, share = _ROUNDING * energy(values), _SETTLED * len(terms) / len(values)
    direction, before = np.zeros_like(coefficients), np.zeros(values.shape[1])
    for _ in range(_STEPS):
        gradient = operator.adjoint(terms, residual)
        step = covariance @ gradient if covariance.ndim == 2 else covariance[:, None] * gradient
        gain = np.einsum("to,to->o", gradient.conj(), step).real
        gain = np.where(gain > np.maximum(share * energy(residual), rounding), gain, 0.0)
        if not gain.any():
            break
        direction = step + _ratio(gain, before) * direction
        image = operator.forward(terms, direction)
        length = _ratio(gain, energy(image))
        coefficients, residual = coefficients + length * direction, residual - length * image
        before = gain
    return Fit(terms, coefficients, residual, covariance, _DEPENDENT / _norms(gram))


def inverse_gram(gram: np.ndarray) -> np.ndarray:
    """The inverse of a Gram matrix, or of its diagonal. An undetermined term gets a huge entry."""
    norms = _norms(gram)
    if gram.ndim == 1:
        return 1 / norms
    from scipy.linalg.lapack import get_lapack_funcs

    scale = norms**-0.5
    factorise, invert = get_lapack_funcs(("potrf", "potri"), (gram, scale))
    ridge, failed = _RIDGE, True
    while failed:  # a Gram matrix that was only approximated may be slightly indefinite
        if ridge > 1:
            raise np.linalg.LinAlgError("the Gram matrix is not finite and positive")
        scaled = gram * scale * scale[:, None]
        np.fill_diagonal(scaled, 1 + ridge)
        # Transposed, a C array is one that LAPACK works on in place.
        root, failed = factorise(scaled.T, overwrite_a=True)
        ridge *= 100
    half = invert(root, overwrite_c=True)[0].T
    half *= scale
    half *= scale[:, None]
    inverse = half + half.conj().T
    np.fill_diagonal(inverse, half.diagonal())
    return inverse


def standard_error(noise: ArrayLike, variances: ArrayLike) -> np.ndarray:
    """σ·√[(AᴴA)⁻¹]ⱼⱼ, for noise of variance σ² per sample.

    For orthogonal terms of unit magnitude at n samples, `variances` is 1/n.
    """
    return np.sqrt(np.multiply(noise, variances))


def sum_of_squares(values: np.ndarray) -> float:
    """Σ|x|² over all entries, in this thread."""
    if values.size <= _UNTHREADED:
        return float(np.vdot(values, values).real)
    flat = values.ravel("K")
    return sum(sum_of_squares(flat[i : i + _UNTHREADED]) for i in range(0, len(flat), _UNTHREADED))


def energy(values: np.ndarray) -> np.ndarray:
    """The (outputs,) sums of squared magnitudes of (samples, outputs) values."""
    if values.shape[1] == 1:
        return np.array([sum_of_squares(values)])
    return np.einsum("so,so->o", values.conj(), values).real


def diagonal(matrix: np.ndarray) -> np.ndarray:
    """The real diagonal of a matrix that may be held as its diagonal alone."""
    return matrix if matrix.ndim == 1 else matrix.diagonal().real


def _norms(gram: np.ndarray) -> np.ndarray:
    norms = diagonal(gram)
    return np.maximum(norms, _RIDGE**2 * (norms.max(initial=0.0) or 1.0))


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
