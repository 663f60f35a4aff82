"""Panels and styles that several kinds of result share.

Text from a user's file is set with `VERBATIM`, so that it is never parsed as mathtext or TeX.
"""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from dsfft.core.report import Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes

VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
BLUE, PALE, RED, GREY = "#1f5fa8", "#a9c7e8", "#c8452c", "#666666"
#: More marks than this are drawn as pixels, to keep vector files small.
VECTOR_MARKS = 5000
# The strongest lines get a label, unless it would cover a stronger line's.
_LABELS = 8
# About a label's width and height, as shares of its panel's.
_LABEL_SIZE = np.array([0.07, 0.07])


def nothing(panel: "Axes", reason: str) -> None:
    panel.text(0.5, 0.5, reason, ha="center", va="center", color=GREY, transform=panel.transAxes)
    panel.set(xticks=[], yticks=[])


def span(values: np.ndarray, margin: float = 3) -> tuple[float, float]:
    """Limits of a logarithmic scale, wide enough that rounding errors do not look like a slope."""
    return float(values.min()) / margin, float(values.max()) * margin


def whole_ticks(scale: Any, positions: np.ndarray) -> None:
    if positions.dtype.kind != "f":
        scale.get_major_locator().set_params(integer=True, min_n_ticks=1)


def lines(
    panel: "Axes", frequencies: np.ndarray, heights: np.ndarray, period: Callable[[float], str]
) -> None:
    """Stems of positive `heights` on a logarithmic scale. `period` words a frequency's label."""
    low, high = span(heights)
    many = len(heights) > VECTOR_MARKS
    panel.vlines(frequencies, low, heights, color=BLUE, linewidth=0.8, rasterized=many)
    panel.plot(frequencies, heights, "o", color=BLUE, markersize=3, rasterized=many)
    panel.set(yscale="log", ylim=(low, high))
    whole_ticks(panel.xaxis, frequencies)
    label_periods(panel, frequencies, heights, period)


def label_periods(
    panel: "Axes", frequencies: np.ndarray, heights: np.ndarray, period: Callable[[float], str]
) -> None:
    """Label the highest lines. Call it once the panel's scales and limits are set."""
    panel.autoscale_view()
    on_panel = panel.transScale + panel.transLimits
    taken: list[np.ndarray] = []
    varying = np.flatnonzero(frequencies)
    for line in varying[np.argsort(-heights[varying], kind="stable")][: 2 * _LABELS]:
        point = frequencies[line], heights[line]
        place = on_panel.transform(point)
        if len(taken) < _LABELS and not any((abs(place - at) < _LABEL_SIZE).all() for at in taken):
            taken.append(place)
            style: dict[str, Any] = {
                "xytext": (2, 4),
                "textcoords": "offset points",
                "fontsize": 8.5,
            }
            panel.annotate(period(abs(point[0])), point, **style, **VERBATIM)


def decay(panel: "Axes", magnitudes: np.ndarray, report: Report | None = None) -> None:
    """The sorted magnitudes and, with the `report`, the level at which they mean nothing."""
    panel.set_title("Decay of the coefficients")
    magnitudes = magnitudes[magnitudes > 0]
    if not len(magnitudes):
        return nothing(panel, "no modes")
    ranks = np.arange(1, len(magnitudes) + 1)
    marker = "." if len(ranks) <= 200 else ""
    panel.plot(ranks, np.sort(magnitudes)[::-1], color=BLUE, marker=marker, label="coefficients")
    floor, label = _noise_floor(report, magnitudes) if report else (0, "")
    if floor > 0:
        panel.axhline(floor, color=RED, linestyle="--", linewidth=1, label=label)
        panel.legend(loc="best")
        magnitudes = np.append(magnitudes, floor)
    panel.set(yscale="log", xlabel="rank", ylabel="magnitude")
    low, high = span(magnitudes)
    margin = (high / low) ** 0.04
    panel.set_ylim(low / margin, high * margin)
    whole_ticks(panel.xaxis, ranks)


def _noise_floor(report: Report, magnitudes: np.ndarray) -> tuple[float, str]:
    """The level below which a coefficient means nothing, or NaN, and what it is."""
    if report.status != "exact" and 0 < report.standard_error < math.inf:
        return report.standard_error, "noise floor (standard error)"
    # No single missing mode can be larger than the whole residual.
    largest = magnitudes.max()
    size = float(largest * np.linalg.norm(magnitudes / largest))
    if report.status == "exact":
        return size * max(report.residual, math.ulp(1.0)), "noise floor (rounding)"
    return size * report.residual if math.isfinite(report.residual) else math.nan, "residual"


def has_progress(report: Report) -> bool:
    """Whether `progress` would show anything: one point is no curve."""
    return len(report.history) > 1


def progress(panel: "Axes", report: Report) -> None:
    panel.set_title("Progress by round")
    rounds, modes, _, residuals = map(np.array, zip(*report.history, strict=True))
    panel.plot(rounds, modes, ".-", color=BLUE)
    panel.set(xlabel="round", xlim=(0.5, rounds[-1] + 0.5), ylim=(0, 1.08 * max(1, modes.max())))
    panel.set_ylabel("modes found", color=BLUE)
    whole_ticks(panel.xaxis, rounds)
    whole_ticks(panel.yaxis, modes)
    known = np.isfinite(residuals)
    if known.any():
        # A residual of zero is drawn at the rounding level, which a logarithmic scale can show.
        levels = np.maximum(residuals[known], math.ulp(1.0))
        twin = panel.twinx()
        twin.plot(rounds[known], levels, ".--", color=RED)
        twin.set(yscale="log", ylim=span(levels))
        twin.set_ylabel("relative residual", color=RED)
