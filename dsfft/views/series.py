"""The lines of a series on uneven times."""

import math
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dsfft.core.errors import ArgumentTypeError, require
from dsfft.signals.tables.rows import Labels, Rows
from dsfft.solvers.series.fit import outline_of
from dsfft.solvers.series.outcome import rotation
from dsfft.solvers.series.series import Series
from dsfft.solvers.series.sinusoids import synthesis
from dsfft.views import panels
from dsfft.views.arrays import report_attributes
from dsfft.views.axes import (
    axis_names,
    axis_units,
    output_names,
    output_suffixes,
    printable,
    shorten,
)
from dsfft.views.base import Columns, ExpansionView
from dsfft.views.outputs import OUTPUTS_SHOWN, by_output, outputs_left_out
from dsfft.views.panels import BLUE, GREY, PALE, RED, VERBATIM
from dsfft.views.points import checked_points
from dsfft.views.text import Facts, Listing, count, left_out
from dsfft.views.waves import period_text, wave_columns

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_BANDS_SHOWN = 8
# A fitted curve is drawn if its strongest wave has no more cycles than the panel can show.
_DRAWN_CYCLES = 200
_CURVE_POINTS = 4000


class SeriesView(ExpansionView):
    """Coefficients are those of the reference band, and phases refer to x = 0."""

    @cached_property
    def _waves(self) -> tuple[np.ndarray, np.ndarray]:
        """(waves,) frequencies, and (waves, outputs) complex amplitudes at the middle time."""
        frequencies = self.expansion.frequencies[:, 0]
        positive = frequencies > 0
        turned = rotation(frequencies[positive], self._centre)[:, None]
        return frequencies[positive], 2 * by_output(self.expansion)[positive] * turned

    @property
    def _centre(self) -> float:
        return self.expansion.notes.get("centre", 0.0)

    @property
    def _mean(self) -> np.ndarray:
        constant = self.expansion.frequencies[:, 0] == 0
        return by_output(self.expansion)[constant].real.sum(axis=0)

    @property
    def _unit(self) -> str:
        return axis_units(self.problem)[0]

    def title(self) -> str:
        key = self.expansion.notes.get("object")
        return count(
            len(self._waves[0]), "wave"
        ) + f" of object {shorten(printable(key or ''))}" * bool(key)

    def facts(self) -> Facts:
        facts, notes = super().facts(), self.expansion.notes
        facts += [(name, notes[name]) for name in ("object", "picked") if notes.get(name)]
        if "range" not in notes:
            return facts
        source = "" if notes["range_given"] else ", from the sampling"
        facts.append(("range", searched_text(notes["range"], self._unit) + source))
        if notes["origin"] is not None:
            facts.append(("origin", f"x counts days from {_date(notes['origin'])[:10]} 00:00 UTC"))
        if notes["outliers"]:
            facts.append(("outliers", f"{count(notes['outliers'], 'value')} drawn in to the fit"))
        if len(bands := notes["bands"]) > 1:
            scales = zip(bands, self.expansion.details["scales"][0], strict=True)
            listed = [f"{shorten(name)} {scale:.3g}" for name, scale in scales][:_BANDS_SHOWN]
            more = ", ..." * (len(bands) > _BANDS_SHOWN)
            reference = f"the waves are those of {shorten(bands[notes['reference']])}"
            facts.append(("bands", f"{reference}; scales {', '.join(listed)}{more}"))
        facts.append(("mean", ", ".join(f"{mean:.6g}" for mean in self._mean[:OUTPUTS_SHOWN])))
        if len(self._waves[0]):
            period = f"{notes['period']:.9g} ± {notes['period_error']:.2g} {self._unit}".strip()
            facts.append(("period", f"{period}, false alarm {notes['false_alarm']:.2g}"))
        return facts

    def columns(self) -> Columns:
        """A row per wave. `epoch` is the time of its crest that is nearest the middle."""
        modes, details = self.expansion.frequencies[:, 0], self.expansion.details
        suffixes, (frequencies, amplitudes) = output_suffixes(self.problem), self._waves
        columns = wave_columns(
            modes[modes != 0], by_output(self.expansion)[modes != 0], True, suffixes
        )
        if "false_alarm" not in details:
            return columns
        columns["frequency_error"] = details["frequency_error"]
        columns["period_error"] = details["frequency_error"] / frequencies**2
        crests = self._centre - np.angle(amplitudes) / (2 * np.pi * frequencies[:, None])
        for output, suffix in enumerate(suffixes):
            columns[f"amplitude_error{suffix}"] = details["amplitude_error"][:, output]
            columns[f"epoch{suffix}"] = crests[:, output]
            slip = details["phase_error"][:, output] / (2 * np.pi * frequencies)
            columns[f"epoch_error{suffix}"] = slip
        return columns | {name: details[name] for name in ("false_alarm", "harmonic")}

    def listing(self, top: int) -> Listing:
        columns, suffixes = self.columns(), output_suffixes(self.problem)[:OUTPUTS_SHOWN]
        styles = {"frequency": ".9g", "period": ".9g"}
        for suffix in suffixes:
            styles |= {f"amplitude{suffix}": ".5g", f"phase{suffix}": ".3f"}
        styles |= {"false_alarm": ".2g", "harmonic": "d"} if "harmonic" in columns else {}
        total = len(columns["frequency"])
        rows = [
            [format(columns[name][row], style) for name, style in styles.items()]
            for row in range(min(top, total))
        ]
        footer = f"{left_out(total, top, 'wave')} {outputs_left_out(self.problem)}".strip()
        return Listing(list(styles), rows, footer, len(styles))

    def arrays(self) -> dict[str, Any]:
        expansion = self.expansion
        modes = {"frequencies": expansion.frequencies, "coefficients": expansion.coefficients}
        return modes | self.columns()

    def document(self, top: int | None) -> dict[str, Any]:
        notes = {name: self.expansion.notes.get(name) for name in ("range", "origin", "picked")}
        return {**super().document(top), "mean": self._mean, **notes}

    def to_xarray(self) -> Any:
        expansion = self.expansion
        axes = ("mode", "output")[: expansion.coefficients.ndim]
        variables = {
            "frequencies": (("mode", "axis"), expansion.frequencies),
            "coefficients": (axes, expansion.coefficients),
            **{name: ("wave", column) for name, column in self.columns().items()},
        }
        coordinates: dict[str, Any] = {"axis": axis_names(self.problem)}
        if self.problem.outputs is not None:
            coordinates["output"] = output_names(self.problem)
        if bands := expansion.notes.get("bands"):
            coordinates["band"] = bands
            for name in ("levels", "scales"):
                values = expansion.details[name]
                variables[name] = (("band", *axes[1:]), values.T if axes[1:] else values[0])
        attributes = report_attributes(self.report, self.problem)
        dataset = require("xarray", "xarray", "to_xarray()").Dataset
        return dataset(variables, coordinates, attributes).copy(deep=True)

    def evaluate(self, points: Any) -> np.ndarray:
        times = checked_points(self._as_numbers(points), 1)[..., 0]
        values = self._curve(times.ravel().astype(np.float64)) + self._mean
        return values.reshape(times.shape + self.expansion.coefficients.shape[1:])

    def _as_numbers(self, points: Any) -> Any:
        origin = self.expansion.notes.get("origin")
        cells = np.asarray(points, dtype=object if isinstance(points, str) else None)
        if cells.dtype.kind not in "MOU" or origin is None:
            return points
        from dsfft.signals.tables.dates import to_days

        column = require("pandas", "tables", "Reading dates").Series(cells.ravel()).infer_objects()
        days, dated = to_days(column, None, "points")
        if not dated:
            raise ArgumentTypeError("points must be dates, or an array of days from the origin.")
        return days.reshape(cells.shape) - origin

    def _curve(self, times: np.ndarray, waves: Any = slice(None)) -> np.ndarray:
        frequencies, amplitudes = self._waves
        return synthesis(frequencies[waves], amplitudes[waves], times - self._centre)

    def draw(self, figure: "Figure") -> None:
        """Of several columns of y, the first is drawn."""
        grid = figure.subplot_mosaic([["power", "power"], ["data", "folded"]])
        details = self.expansion.details
        if "times" not in details:
            for panel in grid.values():
                panels.nothing(panel, "nothing was fitted")
            return
        self._draw_periodogram(grid["power"])
        self._draw_data(grid["data"])
        self._draw_folded(grid["folded"])

    def _periodogram(self) -> np.ndarray:
        details, notes = self.expansion.details, self.expansion.notes
        if "periodogram" in details:
            return details["periodogram"]
        bands = Labels(details["bands"], np.array(notes["bands"])) if notes["bands"] else None
        rows = Rows(details["times"], details["values"], details.get("errors"), bands)
        return outline_of(Series(rows, tuple(notes["range"])))

    def _draw_periodogram(self, panel: "Axes") -> None:
        unit, (frequencies, _) = self._unit, self._waves
        grid, power = self._periodogram()
        panel.fill_between(grid, power, color=PALE, linewidth=0)
        panel.plot(grid, power, color=BLUE, linewidth=0.5)
        panel.set(title="Periodogram", ylabel="share of the variance", ylim=(0, 1.15 * power.max()))
        panel.set_xlabel(f"frequency ({searched_text(None, unit)})", **VERBATIM)
        panel.set_xlim(self.expansion.notes["range"])
        found = frequencies[(frequencies >= grid[0]) & (frequencies <= grid[-1])]
        if len(found):
            # Lines that crowd the lowest frequencies are spread out.
            if len(found) > 3 and np.median(found) < grid[-1] / 20 and grid[0] < grid[-1] / 500:
                panel.set(xscale="log", xlim=(min(grid[0], found.min()) / 1.2, grid[-1]))
            heights = power[np.abs(grid - found[:, None]).argmin(axis=1)]
            panel.plot(found, heights, "o", color=RED, markersize=3.5, label="fitted lines")
            panel.legend(loc="upper right")
            panels.label_periods(panel, found, heights, lambda f: period_text(1 / f, unit, 5))

    def _draw_data(self, panel: "Axes") -> None:
        details, notes = self.expansion.details, self.expansion.notes
        times, values = details["times"], details["values"][:, 0]
        bands = details.get("bands", np.zeros(len(times), int))
        levels, scales = details["levels"][0], details["scales"][0]
        fitted = levels[bands] + scales[bands] * self._curve(times)[:, 0]
        self._scatter(panel, times, values, fitted)
        frequencies = self._waves[0]
        if len(levels) == 1 and np.ptp(times) * frequencies[:1].sum() <= _DRAWN_CYCLES:
            times = np.linspace(times[0], times[-1], _CURVE_POINTS)
            panel.plot(times, levels[0] + self._curve(times)[:, 0], color=RED, lw=0.8, label="fit")
        else:
            size = 2 if len(times) < panels.VECTOR_MARKS else 0.5
            panel.plot(times, fitted, ".", color="black", ms=size, label="fit", rasterized=size < 1)
        since = "" if notes["origin"] is None else f" from {_date(notes['origin'])[:10]}"
        unit = f" ({self._unit}{since})" * bool(self._unit)
        panel.set_title("Data and fit")
        panel.set_xlabel(shorten(axis_names(self.problem)[0]) + unit, **VERBATIM)
        legend = panel.legend(
            fontsize=8,
            ncols=6,
            markerscale=1.5,
            loc="upper left",
            columnspacing=0.5,
            handletextpad=0,
        )
        for text in legend.get_texts():
            text.set(**VERBATIM)

    def _draw_folded(self, panel: "Axes") -> None:
        """The bands are put on the reference's scale, and lines of other periods are taken out."""
        details, period = self.expansion.details, self.expansion.notes["period"]
        if not len(self._waves[0]):
            panel.set_title("Folded")
            return panels.nothing(panel, "no line stands out")
        family, times = details["harmonic"] > 0, details["times"]
        if not family.any():
            family, period = np.arange(len(family)) == 0, 1 / self._waves[0][0]
        bands = details.get("bands", np.zeros(len(times), int))
        scales = np.where(details["scales"][0] == 0, np.nan, details["scales"][0])
        values = (details["values"][:, 0] - details["levels"][0][bands]) / scales[bands]
        level = details["levels"][0, self.expansion.notes["reference"]]
        values = values + level - self._curve(times, ~family)[:, 0]
        phases = np.linspace(0, 1, 400)
        curve = level + self._curve(self._centre + phases * period, family)[:, 0]
        self._scatter(panel, (times - self._centre) / period % 1, values, curve)
        panel.plot(phases, curve, color="black", linewidth=1.2)
        panel.set(xlabel="phase", xlim=(0, 1))
        panel.set_title(f"Folded at {period_text(period, self._unit, 7)}", **VERBATIM)

    def _scatter(self, panel: "Axes", x: np.ndarray, y: np.ndarray, fitted: np.ndarray) -> None:
        """Values by band. Those that are far beyond both the fit and the rest are out of view."""
        names, many = self.expansion.notes["bands"], len(x) > panels.VECTOR_MARKS
        style: dict[str, Any] = {"markersize": 1.5 if many else 5, "rasterized": many, "mew": 0}
        if len(names) > 1:
            for code, name in enumerate(names):
                rows = self.expansion.details["bands"] == code
                # A label that begins with an underscore would be left out of the legend.
                label = f" {shorten(printable(name), 16)}" * (code < _BANDS_SHOWN)
                panel.plot(x[rows], y[rows], ".", label=label, **style)
        else:
            panel.plot(x, y, ".", color=GREY if many else BLUE, label="data", **style)
        ends = np.append(np.nanquantile(y, [0.02, 0.98]), [np.nanmin(fitted), np.nanmax(fitted)])
        seen = np.append(y[np.abs(y - ends.mean()) < 2 * np.ptp(ends)], ends)
        if (margin := 0.05 * np.ptp(seen)) > 0:
            panel.set_ylim(seen.min() - margin, seen.max() + 3 * margin)
        name = self.problem.variable or next(iter(output_names(self.problem)), "")
        panel.set_ylabel(shorten(printable(name)), **VERBATIM)


def searched_text(ends: Any, unit: str) -> str:
    """A range of frequencies with its unit, or the unit alone."""
    per = f"cycles per {unit.removesuffix('s') if len(unit) > 3 else unit or 'unit of x'}"
    return per if ends is None else f"{ends[0]:.4g} to {ends[1]:.4g} {per}"


def _date(days: float) -> str:
    return str(np.datetime64(math.floor(days), "D"))
