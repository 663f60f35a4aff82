"""The result of a transform."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from dsfft.core.expansion import Expansion
from dsfft.core.problem import Problem
from dsfft.core.report import Report
from dsfft.views.base import ExpansionView
from dsfft.views.html import as_html
from dsfft.views.kinds import view_of
from dsfft.views.plot import plot
from dsfft.views.text import as_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dsfft.views.sensitivity import Sensitivity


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

    @property
    def _view(self) -> ExpansionView:
        return view_of(self._expansion)

    def __len__(self) -> int:
        return len(self.frequencies)

    def __repr__(self) -> str:
        return as_text(self._view)

    def _repr_html_(self) -> str:
        return as_html(self._view)

    def __call__(self, points: Any) -> np.ndarray:
        """The recovered signal at (n, dim) points, given as the signal takes them.

        Points are coordinates for a `Function`, and indices for a grid or an array. Any shape
        (..., dim) gives values of shape (...), and with one axis (n,) is taken as n points. The
        values are real if the signal is.
        """
        return self._view.evaluate(points)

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
        return plot(self._view)

    def sensitivity(self, groups: Any = None) -> "Sensitivity":
        """Sobol' indices of the recovered signal: `first_order`, `total` and `pairwise`."""
        return self._view.sensitivity(groups)

    def to_pandas(self) -> Any:
        """A DataFrame with a row per term or, for one axis, a row per wave."""
        return self._view.to_pandas()

    def to_xarray(self) -> Any:
        """A Dataset of `frequencies` (mode, axis) and `coefficients` (mode), with the report."""
        return self._view.to_xarray()

    def to_dense(self, *, max_bytes: int = 2 * 10**9) -> np.ndarray:
        """The coefficients in the layout of `numpy.fft.fftn(x, norm="forward")`, zero elsewhere.

        An array larger than `max_bytes` is refused.
        """
        return self._view.to_dense(max_bytes)

    def to_dask(self, chunks: Any = "auto") -> Any:
        """The recovered signal as a lazy Dask array, to subtract from an array of any size.

        `chunks` is as in `dask.array`. A `Function` is given on the grid of `bandwidth` points per
        period along each axis.
        """
        return self._view.to_dask(chunks)
