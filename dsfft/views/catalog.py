"""A catalogue: a row for each object."""

from collections import Counter
from typing import TYPE_CHECKING, Any

import numpy as np

from dsfft.core.catalog import FAILED, Summary
from dsfft.views import panels
from dsfft.views.axes import axis_units, printable, shorten
from dsfft.views.base import Columns, View
from dsfft.views.panels import BLUE, GREY, RED, VERBATIM
from dsfft.views.text import Facts, Listing, count, describe_problem, left_out

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_REASONS_SHOWN = 4
_STYLES = {"period": ".9g", "amplitude": ".4g", "false_alarm": ".2g"}
# The histogram gathers all smaller false-alarm probabilities at this power of ten.
_LEAST_EXPONENT = -30


class CatalogView(View):
    heading = "Catalog"

    def __init__(self, summary: Summary) -> None:
        self.summary, self.entries, self.report = summary, summary.entries, summary.report
        taken = summary.by in self.entries and summary.by != "key"
        self._key = printable(summary.by) + "_key" * taken

    def title(self) -> str:
        return count(len(self.entries["key"]), "object")

    def facts(self) -> Facts:
        report, summary = self.report, self.summary
        kinds = [
            f"{mask.sum():,} {name}" for name, (mask, _) in self._kinds().items() if mask.any()
        ]
        cost = f"{count(report.samples, 'row')} in {count(report.rounds, 'batch', 'batches')}"
        signal = f"{describe_problem(summary.problem)}, by {shorten(summary.by)}"
        reasons = Counter(filter(None, self.entries["reason"])).most_common(_REASONS_SHOWN)
        facts = [
            ("status", report.status),
            ("warning", report.warning),
            ("objects", f"{len(self.entries['key']):,}: {', '.join(kinds)}".rstrip(": ")),
            ("cost", f"{cost}, {report.seconds:,.2f} s"),
            ("note", report.message),
            ("method", report.method),
            ("signal", signal),
            ("picked", summary.picked),
            *(("reason", f"{count(number, 'object')}: {text}") for text, number in reasons),
        ]
        return [(label, text) for label, text in facts if text]

    def listing(self, top: int) -> Listing:
        entries, total = self.entries, len(self.entries["key"])
        rows = [
            [
                shorten(entries["key"][row]),
                *(format(entries[name][row], style) for name, style in _STYLES.items()),
                entries["status"][row],
            ]
            for row in range(min(top, total))
        ]
        header = [shorten(self._key), *_STYLES, "status"]
        return Listing(header, rows, left_out(total, top, "object"), 1 + len(_STYLES))

    def columns(self) -> Columns:
        rest = {
            name: column for name, column in self.entries.items() if name not in ("key", "batch")
        }
        return {self._key: self.summary.keys(), **rest}

    def to_pandas(self) -> Any:
        return super().to_pandas().set_index(self._key)

    def draw(self, figure: "Figure") -> None:
        grid = figure.subplot_mosaic(
            [["plane", "periods"], ["plane", "chances"]], width_ratios=[3, 2]
        )
        grid["plane"].set_title("Amplitude against period")
        grid["periods"].set_title("Periods that stand out")
        grid["chances"].set_title("False-alarm probabilities")
        if not np.isfinite(self.entries["period"]).any():
            for panel in grid.values():
                panels.nothing(panel, "no object was fitted")
            return
        self._draw_plane(grid["plane"])
        self._draw_periods(grid["periods"])
        chances = self.entries["false_alarm"][np.isfinite(self.entries["false_alarm"])]
        exponents = np.log10(np.maximum(chances, 10.0**_LEAST_EXPONENT))
        grid["chances"].hist(exponents, range(_LEAST_EXPONENT, 1), color=BLUE)
        label = f"log₁₀ of the probability (smaller ones at −{-_LEAST_EXPONENT})"
        grid["chances"].set(xlabel=label, ylabel="objects")

    def _kinds(self) -> dict[str, tuple[np.ndarray, str]]:
        """The objects of each kind, and its colour."""
        entries = self.entries
        periodic, doubtful = entries["waves"] > 0, np.isfinite(entries["alias"])
        failed = entries["status"] == FAILED
        return {
            "with a period": (periodic & ~doubtful, BLUE),
            "with two that fit alike": (periodic & doubtful, RED),
            "with none above the noise": (~periodic & ~failed, GREY),
            "failed": (failed, ""),
        }

    def _draw_plane(self, panel: "Axes") -> None:
        periods, amplitudes = self.entries["period"], self.entries["amplitude"]
        many = len(periods) > panels.VECTOR_MARKS
        for depth, (name, (mask, colour)) in enumerate(self._kinds().items()):
            if mask.any() and colour:
                style: dict[str, Any] = {"ms": 2 if many else 6, "mew": 0, "rasterized": many}
                style |= {"color": colour, "zorder": 2 + (depth + 1) % 3}
                label = f"{mask.sum():,} {name}"
                panel.plot(periods[mask], amplitudes[mask], ".", label=label, **style)
        panel.set(xscale=_scale(periods), yscale=_scale(amplitudes), ylabel="amplitude")
        panel.set_xlabel(self._period_label(), **VERBATIM)
        panel.legend(loc="upper right")

    def _draw_periods(self, panel: "Axes") -> None:
        periods = self.entries["period"][self.entries["waves"] > 0]
        if not len(periods):
            return panels.nothing(panel, "none")
        space = np.geomspace if _scale(periods) == "log" else np.linspace
        panel.hist(
            periods, space(periods.min() * 0.99, periods.max() * 1.01, 41).tolist(), color=BLUE
        )
        panel.set(xscale=_scale(periods), ylabel="objects")
        panel.set_xlabel(self._period_label(), **VERBATIM)

    def _period_label(self) -> str:
        unit = axis_units(self.summary.problem)[0]
        return f"period ({unit})" if unit else "period"


def _scale(values: np.ndarray) -> Any:
    return "log" if 0 < 20 * np.nanmin(values) < np.nanmax(values) else "linear"
