"""The result of a transform."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from dsfft.core.errors import ArgumentError, ArgumentTypeError
from dsfft.core.expansion import Expansion
from dsfft.core.problem import Problem
from dsfft.core.report import Report

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dsfft.views.sensitivity import Sensitivity

# The modes that `repr` and notebooks list.
_TOP = 10


@dataclass(frozen=True, eq=False)
class Spectrum:
    """The modes of a signal, largest first.

    Attributes:
        frequencies: (modes, dim) int64, or float64 with `off_grid=True`.
        coefficients: (modes,) complex128.
        report: the status, error and cost of the job.
    """

    frequencies: np.ndarray
    coefficients: np.ndarray
    report: Report
    _problem: Problem
    _real: bool = False
    _details: Mapping[str, np.ndarray] = field(default_factory=dict)
    _notes: Mapping[str, Any] = field(default_factory=dict)

    @classmethod
    def _of(cls, expansion: Expansion) -> "Spectrum":
        return cls(*(getattr(expansion, part.name) for part in fields(expansion)))

    @property
    def _expansion(self) -> Expansion:
        return Expansion(*(getattr(self, part.name) for part in fields(self)))

    def __len__(self) -> int:
        return len(self.coefficients)

    def __repr__(self) -> str:
        from dsfft.views.text import as_text

        return as_text(self._expansion, _TOP)

    def _repr_html_(self) -> str:
        from dsfft.views.html import as_html

        return as_html(self._expansion, _TOP)

    def __call__(self, points: Any) -> np.ndarray:
        """The recovered signal at (n, dim) points, given as the signal takes them.

        Points are coordinates for a `Function`, and indices for a grid or an array. Any shape
        (..., dim) gives values of shape (...), and with one axis (n,) is taken as n points. The
        values are real if the signal is.
        """
        from dsfft.bases.synthesis import synthesize

        problem = self._problem
        points = _checked_points(points, problem.dim)
        flat = points.reshape(-1, problem.dim)
        if problem.continuous:
            flat = flat / np.array(problem.period or 1.0)
        elif self.frequencies.dtype.kind != "f":
            flat = _grid_indices(flat, problem)
        values = synthesize(problem, self.frequencies, self.coefficients, flat)
        return (values.real if self._real else values).reshape(points.shape[:-1])[()]

    def save(
        self, store: Any, *, overwrite: bool = False, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Write the spectrum to a Zarr store, for `dsfft.load`."""
        from dsfft.storage.result import save_spectrum

        save_spectrum(self._expansion, store, overwrite=overwrite, storage_options=storage_options)

    def plot(self) -> "Figure":
        """Draw the decay of the coefficients, where the modes lie, and the job's progress.

        Returns a pyplot figure. Needs the `plot` extra.
        """
        from dsfft.views.plot import plot

        return plot(self._expansion)

    def sensitivity(self) -> "Sensitivity":
        """Sobol' indices of the recovered signal: `first_order`, `total` and `pairwise`."""
        from dsfft.views.sensitivity import sensitivity

        return sensitivity(self._expansion)

    def to_xarray(self) -> Any:
        """A Dataset of `frequencies` (mode, axis) and `coefficients` (mode), with the report."""
        from dsfft.views.arrays import to_xarray

        return to_xarray(self._expansion)

    def to_dense(self, *, max_bytes: int = 2 * 10**9) -> np.ndarray:
        """The coefficients in the layout of `numpy.fft.fftn(x, norm="forward")`, zero elsewhere.

        An array larger than `max_bytes` is refused.
        """
        from dsfft.views.arrays import to_dense

        return to_dense(self._expansion, max_bytes)

    def to_dask(self, chunks: Any = "auto") -> Any:
        """The recovered signal as a lazy Dask array, to subtract from an array of any size.

        `chunks` is as in `dask.array`. A `Function` is given on the grid of `bandwidth` points per
        period along each axis.
        """
        from dsfft.views.arrays import to_dask

        return to_dask(self._expansion, chunks)


def _checked_points(points: Any, dim: int) -> np.ndarray:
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


def _grid_indices(points: np.ndarray, problem: Problem) -> np.ndarray:
    """(n, dim) whole numbers as int64 indices, wrapped around the grid."""
    if points.dtype.kind == "f" and (fractional := points != np.rint(points)).any():
        raise ArgumentError(
            f"The spectrum of a grid or an array takes whole indices, not {points[fractional][0]}: "
            "it says nothing about values between the entries."
        )
    # Mixing signed and unsigned 64-bit integers would go through floats.
    lengths = problem.lengths.astype(np.uint64 if points.dtype.kind == "u" else np.int64)
    return (points % lengths).astype(np.int64, copy=False)
