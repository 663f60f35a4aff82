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
    """The modes of a signal, largest first. `len` counts them.

    Attributes:
        frequencies: (modes, dim) int64 cycles per period or axis length, or a model's degrees.
            They are floats off the grid, and in cycles per unit of `x` for a table's series.
        coefficients: (modes,) complex128, or (modes, outputs). With `axes` they are (modes, *the
            other axes), and lazy if large; `numpy.asarray` reads them.
        report: a `Report`.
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
        """The fit at (..., dim) points, given as the signal takes them; for one axis, at a list.

        The values are (...) or (..., outputs), and real if the signal is.
        """
        return self._view.evaluate(points)

    def save(
        self, store: Any, *, overwrite: bool = False, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Write the spectrum to a Zarr store, for `dsfft.load`."""
        from dsfft.storage.result import save_spectrum

        save_spectrum(self._expansion, store, overwrite=overwrite, storage_options=storage_options)

    def plot(self) -> "Figure":
        """A pyplot figure of the result."""
        return plot(self._view)

    def sensitivity(self, groups: Any = None) -> "Sensitivity":
        """A `Sensitivity` for the axes, or for `groups`: a list, or dict, of lists of axes."""
        return self._view.sensitivity(groups)

    def to_pandas(self) -> Any:
        """A row per term or, for one axis, per wave: frequency, period, amplitude and phase.

        A real wave's amplitude is twice its coefficients' magnitude.
        """
        return self._view.to_pandas()

    def to_xarray(self) -> Any:
        """A Dataset of `frequencies` (mode, axis) and `coefficients` (mode), with the report."""
        return self._view.to_xarray()

    def to_dense(self, *, max_bytes: int = 2 * 10**9) -> np.ndarray:
        """Whole frequencies in the layout of `numpy.fft.fftn(x, norm="forward")`, if that fits."""
        return self._view.to_dense(max_bytes)

    def to_dask(self, chunks: Any = "auto") -> Any:
        """The fit as a lazy Dask array. A `Function` has `bandwidth` points per period."""
        return self._view.to_dask(chunks)
