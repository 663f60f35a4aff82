"""The view of a Fourier spectrum over all axes of a function, a grid or an array."""

import math
from dataclasses import asdict
from typing import TYPE_CHECKING, Any

import numpy as np

from dsfft.views import arrays
from dsfft.views.axes import (
    axis_names,
    axis_units,
    extents,
    inverse,
    output_names,
    output_suffixes,
    physical_frequencies,
    shorten,
)
from dsfft.views.base import Columns, ExpansionView, data_frame
from dsfft.views.outputs import OUTPUTS_SHOWN, by_output, outputs_left_out, pooled
from dsfft.views.points import checked_points, grid_indices
from dsfft.views.text import Facts, Listing, left_out
from dsfft.views.waves import period_text, wave_columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Decimals of a fractional frequency. Exports keep all of them.
_DECIMALS = 4
# Characters that the axes of one mode may take, so that its row fits a 100-column terminal.
_MODE_WIDTH = 50


class ModesView(ExpansionView):
    def facts(self) -> Facts:
        expansion = self.expansion
        modes = f"{len(expansion):,}"
        if expansion.frequencies.dtype.kind == "f":
            modes += ", off the grid"
        if expansion.real and len(expansion) > 1:
            modes += ", of a real signal"
        return [*super().facts(), ("modes", modes)]

    def listing(self, top: int) -> Listing:
        """Where axes have a physical scale, each axis of a mode has a row."""
        problem = self.problem
        names = [shorten(name) for name in axis_names(problem)]
        units = [shorten(unit) for unit in axis_units(problem)]
        lengths = extents(problem)
        physical = not np.isnan(lengths).all()
        header, leads = self._coefficient_cells(top)
        rows = []
        for lead, frequency in zip(leads, self.expansion.frequencies, strict=False):
            axes = np.flatnonzero(np.abs(frequency) >= 0.5 * 10.0**-_DECIMALS)
            if not len(axes):
                rows.append([*lead, "constant", *[""] * 2 * physical])
            elif not physical:
                rows.append([*lead, _compact(frequency, axes, names)])
            else:
                for axis in axes:
                    scaled = _scaled(frequency[axis] / lengths[axis], units[axis])
                    rows.append([*lead, _term(names[axis], frequency[axis]), *scaled])
                    lead = [""] * len(lead)
        where = ["cycles", "frequency", "period"] if physical else ["frequency"]
        footer = f"{left_out(len(self.expansion), top, 'mode')} {outputs_left_out(problem)}"
        return Listing([*header, *where], rows, footer.strip(), len(header))

    def _coefficient_cells(self, top: int) -> tuple[list[str], list[list[str]]]:
        """A header, and for each mode its magnitude and phase, or each output's magnitude."""
        coefficients = self.expansion.coefficients[:top]
        if self.problem.outputs is None:
            header = ["magnitude", "phase"]
            cells = [[f"{abs(a):.5g}", f"{round(np.angle(a), 3) + 0.0:.3f}"] for a in coefficients]
        else:
            header = [f"|{shorten(n, 16)}|" for n in output_names(self.problem)[:OUTPUTS_SHOWN]]
            cells = [[f"{abs(a):.5g}" for a in row[:OUTPUTS_SHOWN]] for row in coefficients]
        return ["mode", *header], [[str(mode), *row] for mode, row in enumerate(cells)]

    def draw(self, figure: "Figure") -> None:
        from dsfft.views.figures import draw_modes

        draw_modes(figure, pooled(self.expansion))

    def columns(self) -> Columns:
        problem, frequencies = self.problem, self.expansion.frequencies
        names, units, lengths = axis_names(problem), axis_units(problem), extents(problem)
        columns = {f"frequency_{name}": frequencies[:, axis] for axis, name in enumerate(names)}
        for suffix, a in zip(output_suffixes(problem), by_output(self.expansion).T, strict=True):
            parts = {"real": a.real, "imag": a.imag, "magnitude": np.abs(a), "phase": np.angle(a)}
            columns |= {name + suffix: part for name, part in parts.items()}
        for axis in np.flatnonzero(~np.isnan(lengths)):
            unit = f" [{inverse(units[axis])}]" if units[axis] else ""
            physical = frequencies[:, axis] / lengths[axis] + 0.0
            columns[f"physical_frequency_{names[axis]}{unit}"] = physical
        return columns

    def arrays(self) -> dict[str, Any]:
        problem, expansion = self.problem, self.expansion
        found: dict[str, Any] = {
            "frequencies": expansion.frequencies,
            "coefficients": expansion.coefficients,
            "shape": problem.lengths,
            "names": axis_names(problem),
        }
        if problem.outputs is not None:
            found["outputs"] = output_names(problem)
        if problem.period is not None:
            found["period"] = problem.period
        if (physical := physical_frequencies(problem, expansion.frequencies)) is not None:
            found.update(physical_frequencies=physical, units=axis_units(problem))
        return found

    def document(self, top: int | None) -> dict[str, Any]:
        """A coefficient is [real, imag]."""
        expansion = self.expansion
        frequencies, coefficients = expansion.frequencies[:top], expansion.coefficients[:top]
        document = {
            "problem": asdict(self.problem),
            "real": bool(expansion.real),
            "modes": len(expansion),
            "frequencies": frequencies,
            "coefficients": np.stack([coefficients.real, coefficients.imag], axis=-1),
        }
        if (physical := physical_frequencies(self.problem, frequencies)) is not None:
            document["physical_frequencies"] = physical
        return document

    def to_pandas(self) -> Any:
        """For one axis, frequencies are per unit where that is known, and else per entry."""
        problem, expansion = self.problem, self.expansion
        if problem.dim > 1:
            return super().to_pandas()
        length = extents(problem)[0]
        if math.isnan(length):
            length = (problem.period or problem.shape)[0]
        cycles, suffixes = expansion.frequencies[:, 0], output_suffixes(problem)
        return data_frame(
            wave_columns(cycles / length, by_output(expansion), expansion.real, suffixes)
        )

    def evaluate(self, points: Any) -> np.ndarray:
        from dsfft.bases.synthesis import synthesize

        problem, expansion = self.problem, self.expansion
        points = checked_points(points, problem.dim)
        flat = points.reshape(-1, problem.dim)
        if problem.kind == "function":
            flat = flat / np.array(problem.period or 1.0)
        elif expansion.frequencies.dtype.kind != "f":
            flat = grid_indices(flat, problem)
        values = np.column_stack(
            [synthesize(problem, expansion.frequencies, a, flat) for a in by_output(expansion).T]
        )
        shape = points.shape[:-1] + expansion.coefficients.shape[1:]
        return (values.real if expansion.real else values).reshape(shape)[()]

    def sensitivity(self, groups: Any) -> Any:
        from dsfft.views.sensitivity import sensitivity

        return sensitivity(self.expansion, groups)

    def to_xarray(self) -> Any:
        return arrays.to_xarray(self.expansion)

    def to_dense(self, max_bytes: int) -> np.ndarray:
        return arrays.to_dense(self.expansion, max_bytes)

    def to_dask(self, chunks: Any) -> Any:
        return arrays.to_dask(self.expansion, chunks)


def _term(name: str, cycles: float) -> str:
    return f"{name}={cycles:.{_DECIMALS}f}" if isinstance(cycles, float) else f"{name}={cycles}"


def _scaled(frequency: float, unit: str) -> list[str]:
    """The cells for a physical frequency and its period."""
    if math.isnan(frequency):
        return ["", ""]
    return [f"{frequency:.7g} {inverse(unit)}".strip(), period_text(1 / abs(frequency), unit, 7)]


def _compact(frequency: np.ndarray, axes: np.ndarray, names: list[str]) -> str:
    terms: list[str] = []
    for axis in axes:
        # Three axes are always shown, whatever their width.
        if len(terms) >= 3 and len(axes) - len(terms) > 2 and len(" ".join(terms)) > _MODE_WIDTH:
            return f"{' '.join(terms)} ... (+{len(axes) - len(terms)} axes)"
        terms.append(_term(names[axis], frequency[axis]))
    return " ".join(terms)
