"""The figure of a model: its indices by input, and its predictions of held-out runs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from dsfft.core.expansion import Expansion
from dsfft.views import panels
from dsfft.views.axes import axis_names, output_names, shorten
from dsfft.views.outputs import OUTPUTS_SHOWN
from dsfft.views.panels import BLUE, GREY, PALE, RED, VECTOR_MARKS, VERBATIM, nothing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

#: `ModelView.statistics`.
Statistics = Mapping[str, np.ndarray]

# As many inputs as have legible bars, and curves that can be told apart.
_BARS, _CURVES = 12, 6
# Up to this many outputs are named along an axis.
_NAMED_OUTPUTS = 12


def draw_model(figure: "Figure", expansion: Expansion, statistics: Statistics) -> None:
    """A few outputs each get their own panels. Many are drawn as curves, like a time series."""
    inputs = [shorten(name, 24) for name in axis_names(expansion.problem)]
    outputs = [shorten(name, 24) for name in output_names(expansion.problem)]
    held_out, predicted = (
        np.real(expansion.details.get(name, np.empty(0))).reshape(-1, len(outputs) or 1)
        for name in ("held_out", "predicted")
    )
    if len(outputs) <= 1:
        left, upper, lower = figure.subplot_mosaic("ab;ac", width_ratios=[1.3, 1]).values()
        _bars(left, statistics, 0, inputs, "")
        _predictions(upper, held_out, predicted, "value")
        varying = expansion.coefficients[expansion.frequencies.any(axis=1)]
        panels.decay(lower, np.abs(varying).ravel(), expansion.report)
    elif len(outputs) <= OUTPUTS_SHOWN:
        grid = figure.subplots(2, len(outputs), height_ratios=[1.4, 1], squeeze=False)
        for output, name in enumerate(outputs):
            _bars(grid[0, output], statistics, output, inputs, name)
            _predictions(grid[1, output], held_out[:, output], predicted[:, output], name)
    else:
        upper, left, right = figure.subplot_mosaic("aa;bc").values()
        mean, deviation = statistics["mean"].real, np.sqrt(statistics["variance"])
        _curves(upper, statistics, inputs)
        _moments(left, mean, deviation)
        for panel in (upper, left):
            panel.set_xlabel("output")
            if len(outputs) <= _NAMED_OUTPUTS:
                panel.set_xticks(range(len(outputs)), outputs, rotation=30, **VERBATIM)
        scale = np.where(deviation > 0, deviation, np.inf)
        _predictions(right, (held_out - mean) / scale, (predicted - mean) / scale, "standard score")


def _bars(panel: "Axes", found: Statistics, output: int, inputs: list[str], name: str) -> None:
    mean, variance = found["mean"][output], found["variance"][output]
    which = f" (top {_BARS} of {len(inputs):,})" if len(inputs) > _BARS else ""
    heading = f"Sobol' indices{name and ' of '}{name}{which}"
    panel.set_title(f"{heading}\nmean {mean:.5g}, variance {variance:.4g}", size=11, **VERBATIM)
    if not variance > 0:
        return nothing(panel, "no variance")
    axes = np.argsort(-found["total"][:, output], kind="stable")[:_BARS]
    places = np.arange(len(axes))
    for index, shift, colour in (("total", -0.19, PALE), ("first_order", 0.19, BLUE)):
        label, ends = index.replace("_", " "), found[f"{index}_interval"][axes, :, output]
        panel.barh(places + shift, found[index][axes, output], 0.38, color=colour, label=label)
        middle, reach = ends.mean(axis=1), np.ptp(ends, axis=1) / 2
        whiskers = panel.errorbar(middle, places + shift, xerr=reach, fmt="none", c="k", capsize=2)
    whiskers.set_label("95% interval")
    panel.plot(found["shapley"][axes, output], places, "D", color=RED, ms=4, label="Shapley effect")
    panel.set_yticks(places, [inputs[axis] for axis in axes], **VERBATIM)
    panel.set(xlabel="share of variance", xlim=(0, None), ylim=(len(axes) - 0.4, -0.6))
    if not panel.figure.legends:
        entries = panel.get_legend_handles_labels()
        panel.figure.legend(*entries, loc="outside lower left", ncols=4, frameon=False)


def _predictions(panel: "Axes", held_out: np.ndarray, predicted: np.ndarray, what: str) -> None:
    panel.set_title("Runs that the fit did not see")
    known = np.isfinite(held_out) & np.isfinite(predicted)
    if not known.any():
        return nothing(panel, "no run is held out yet")
    x, y = held_out[known], predicted[known]
    panel.plot(x, y, ".", color=BLUE, markersize=4, alpha=0.6, rasterized=len(x) > VECTOR_MARKS)
    panel.axline((x[0], x[0]), slope=1, color=GREY, linewidth=0.8, zorder=1)
    panel.set_xlabel(f"held-out {what}", **VERBATIM)
    panel.set_ylabel("predicted")


def _curves(panel: "Axes", found: Statistics, inputs: list[str]) -> None:
    which = f" (top {_CURVES} of {len(inputs):,} inputs)" if len(inputs) > _CURVES else ""
    panel.set_title(f"Total Sobol' indices, with 95% intervals{which}")
    total = np.where(found["variance"] > 0, found["total"], np.nan)
    if np.isnan(total).all():
        return nothing(panel, "no variance")
    axes = np.argsort(-np.nanmean(total, axis=1), kind="stable")[:_CURVES]
    places, marker = np.arange(total.shape[1]), "o" * (total.shape[1] <= _NAMED_OUTPUTS)
    curves = [panel.plot(places, total[axis], marker=marker)[0] for axis in axes]
    for axis, curve in zip(axes, curves, strict=True):
        ends = np.where(np.isnan(total[axis]), np.nan, found["total_interval"][axis])
        panel.fill_between(places, *ends, color=curve.get_color(), alpha=0.2, linewidth=0)
    panel.set(ylabel="share of variance", ylim=(0, None))
    legend = panel.legend(curves, [""] * len(axes), loc="center left", bbox_to_anchor=(1, 0.5))
    for text, axis in zip(legend.get_texts(), axes, strict=True):
        text.set(text=inputs[axis], **VERBATIM)


def _moments(panel: "Axes", mean: np.ndarray, deviation: np.ndarray) -> None:
    panel.set_title("Mean and standard deviation")
    places = np.arange(len(mean))
    panel.fill_between(places, mean - deviation, mean + deviation, color=PALE, linewidth=0)
    panel.plot(places, mean, color=BLUE)
