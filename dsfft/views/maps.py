"""The view of a transform along chosen axes: shared frequencies, and a map for each."""

from dataclasses import asdict
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dsfft.core.errors import ArgumentError, require
from dsfft.core.expansion import Expansion
from dsfft.core.goal import whole_number
from dsfft.core.memory import require_memory
from dsfft.solvers.cubes.dataset import (
    Variable,
    Waves,
    basis_of,
    transformed,
    variables,
    with_blank_maps,
)
from dsfft.views.arrays import report_attributes
from dsfft.views.axes import axis_names, printable, shorten
from dsfft.views.base import Columns, ExpansionView
from dsfft.views.maps_fit import fit_as_dask, fit_at
from dsfft.views.points import checked_points
from dsfft.views.text import Facts, Listing, byte_size, count, left_out, percent
from dsfft.views.waves import period_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_TRENDS = ("", ", and a linear trend", ", and a quadratic trend")


class MapsView(ExpansionView):
    """Its tables have a row per wave, with the RMS of its amplitude over the positions."""

    def __init__(self, expansion: Expansion) -> None:
        super().__init__(expansion if expansion.notes else with_blank_maps(expansion))

    @cached_property
    def waves(self) -> Waves:
        return Waves.of(self.expansion)

    @cached_property
    def names(self) -> list[str]:
        """Those of the transformed axes."""
        return [axis_names(self.problem)[axis] for axis in transformed(self.expansion)[0]]

    @property
    def unit(self) -> str:
        """That of the values."""
        return printable(self.expansion.notes["source"].get("units", ""))

    def title(self) -> str:
        return f"{count(len(self.waves.modes), 'wave')} along {', '.join(map(shorten, self.names))}"

    def facts(self) -> Facts:
        expansion, notes = self.expansion, self.expansion.notes
        modes = f"{len(expansion):,}" + ", off the grid" * (expansion.frequencies.dtype.kind == "f")
        sides = " x ".join(map(str, expansion.coefficients.shape[1:])) or "1"
        origins = zip(self.names, notes["origins"], strict=True)
        return [
            *super().facts(),
            ("modes", modes + _TRENDS[notes["degree"]]),
            ("maps", f"{sides}, fitted at {count(notes['positions'], 'position')}"),
            ("phases", "at " + ", ".join(f"{shorten(name)} = {at}" for name, at in origins)),
        ]

    def listing(self, top: int) -> Listing:
        waves, columns = self.waves, self.columns()
        rows = []
        for wave, mode in enumerate(waves.modes[:top]):
            cycles = self.expansion.frequencies[mode]
            amplitude = f"{columns['amplitude'][wave]:.5g} {shorten(self.unit, 12)}".strip()
            row = [str(wave), amplitude, percent(columns["variance_share"][wave])]
            if np.isnan(columns["amplitude"][wave]):  # no position has its maps yet
                row[1:] = "", ""
            for at, f, unit in zip(cycles, waves.frequencies[wave], waves.units, strict=True):
                period = period_text(1 / abs(f), shorten(printable(unit), 12), 7) if f else ""
                row += [f"{at:.4f}" if isinstance(at, float) else str(at), period]
            rows.append(row)
        several = len(self.names) > 1
        along = [(f"{shorten(name, 12)}: " * several + "cycles", "period") for name in self.names]
        header = ["wave", "RMS amplitude", "variance", *(cell for pair in along for cell in pair)]
        return Listing(header, rows, left_out(len(waves.modes), top, "wave"))

    def draw(self, figure: "Figure") -> None:
        from dsfft.views.maps_figure import draw_maps

        draw_maps(figure, self)

    def columns(self) -> Columns:
        waves, notes = self.waves, self.expansion.notes
        columns: Columns = {}
        for name, values in zip(self.names, waves.frequencies.T, strict=True):
            suffix = f"_{name}" * (len(self.names) > 1)
            with np.errstate(divide="ignore"):
                columns |= {f"frequency{suffix}": values, f"period{suffix}": 1 / np.abs(values)}
        magnitudes = np.array(notes["magnitudes"], float)[waves.modes]
        shares = waves.factors * magnitudes**2 / (notes["variance"] or np.inf)
        return columns | {"amplitude": waves.factors * magnitudes, "variance_share": shares}

    def arrays(self) -> dict[str, Any]:
        found = variables(self.expansion)
        size = sum(np.prod(v.values.shape) * v.values.dtype.itemsize for v in found.values())
        require_memory(size, "Exporting the maps", "Open the store with xarray.open_zarr instead.")
        return {name: whole(variable) for name, variable in found.items()}

    def document(self, top: int | None) -> dict[str, Any]:
        """The maps are left out."""
        frequencies = self.expansion.frequencies
        facts = {"problem": asdict(self.problem), "real": bool(self.expansion.real)}
        facts |= {"modes": len(frequencies), "frequencies": frequencies[:top]}
        return facts | {"waves": super().document(top)}

    def evaluate(self, points: Any) -> np.ndarray:
        return fit_at(self.expansion, checked_points(points, self.problem.dim))

    def to_xarray(self) -> Any:
        xarray = require("xarray", "xarray", "to_xarray()")
        lazy = not isinstance(self.expansion.coefficients, np.ndarray)
        found = {
            name: (v.dimensions, _as_dask(v) if lazy and v.is_map else whole(v), v.attributes)
            for name, v in variables(self.expansion).items()
        }
        attributes = report_attributes(self.report, self.problem)
        return xarray.decode_cf(xarray.Dataset(found, attrs=attributes))

    def to_dense(self, max_bytes: int) -> np.ndarray:
        expansion, instead = self.expansion, "Use frequencies and coefficients, or to_xarray()."
        if expansion.frequencies.dtype.kind == "f":
            raise ArgumentError(
                f"Fractional frequencies have no place among the bins of an FFT. {instead}"
            )
        if (needed := 16 * self.problem.size) > whole_number("max_bytes", max_bytes, 1):
            raise ArgumentError(
                f"The dense spectrum needs {byte_size(needed)}, more than max_bytes "
                f"({byte_size(int(max_bytes))}). {instead}"
            )
        require_memory(needed, "The dense spectrum", instead)
        dense, axes = np.zeros(self.problem.shape, np.complex128), transformed(expansion)[0]
        bins = tuple((expansion.frequencies % basis_of(expansion).shape).T)
        np.moveaxis(dense, axes, range(len(axes)))[bins] = np.asarray(expansion.coefficients)
        return dense

    def to_dask(self, chunks: Any) -> Any:
        return fit_as_dask(self.expansion, chunks)


def whole(variable: Variable) -> np.ndarray:
    """A copy of its values."""
    return np.array(variable.values[(slice(None),) * len(variable.dimensions)])


def _as_dask(variable: Variable) -> Any:
    import dask.array as da

    values = variable.values
    meta = np.empty((0,) * values.ndim, values.dtype)
    return da.from_array(values, "auto", name=False, fancy=False, meta=meta)
