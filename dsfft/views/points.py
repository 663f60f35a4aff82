"""The checks on the argument of `spectrum(points)`."""

from typing import Any

import numpy as np

from dsfft.core.errors import ArgumentError, ArgumentTypeError
from dsfft.core.problem import Problem


def checked_points(points: Any, dim: int) -> np.ndarray:
    """`points` as a finite, real (..., dim) array."""
    try:
        array = np.asarray(points)
    except ValueError as error:
        raise ArgumentError(f"points must be an array of shape (n, {dim}): {error}") from error
    if array.dtype.kind not in "biuf":
        raise ArgumentTypeError(f"points must be real numbers, not of type {array.dtype}.")
    if dim == 1 and array.ndim < 2:
        array = array[..., None]
    if array.shape[-1:] != (dim,):
        raise ArgumentError(f"points must have shape (n, {dim}), one per row, not {array.shape}.")
    if array.dtype.kind != "f":
        return array
    if not (finite := np.isfinite(array)).all():
        row = np.flatnonzero(~finite.all(axis=-1))[0]
        raise ArgumentError(f"points must be finite, and point {row} holds NaN or infinity.")
    return array.astype(np.float64, copy=False)


def grid_indices(points: np.ndarray, problem: Problem) -> np.ndarray:
    """(n, dim) whole numbers as int64 indices, wrapped around the grid."""
    if points.dtype.kind == "f" and (fractional := points != np.rint(points)).any():
        raise ArgumentError(
            f"The spectrum of a grid or an array takes whole indices, not {points[fractional][0]}: "
            "it says nothing about values between the entries."
        )
    # Mixing signed and unsigned 64-bit integers would go through floats.
    lengths = problem.lengths.astype(np.uint64 if points.dtype.kind == "u" else np.int64)
    return (points % lengths).astype(np.int64, copy=False)
