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
# The strongest lines get a label, where one covers no other line or label.
_LABELS = 8
# In points: a label's font size, its height over its line, and about the size of a character.
_FONT, _LIFT, _LETTER = 8.5, 4, np.array([5.5, 10.0])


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
    extent = 72 * np.array(panel.bbox.size) / panel.figure.dpi
    points = np.column_stack([frequencies, heights])
    tips = (panel.transScale + panel.transLimits).transform(points) * extent
    ranked = np.argsort(-heights, kind="stable")
    # Several modes of a cube may share a frequency along one axis.
    ranked = ranked[np.sort(np.unique(frequencies[ranked], return_index=True)[1])]
    taken: list[tuple[np.ndarray, np.ndarray]] = []
    for line in ranked[frequencies[ranked] != 0][: 3 * _LABELS]:
        text = period(abs(frequencies[line]))
        size = _LETTER * (len(text), 1)
        for side, shift in (("left", 0), ("right", size[0])):
            low = tips[line] + (-shift, _LIFT)
            high = low + size
            crosses = ((tips >= low - (1, 3)).all(axis=1) & (tips[:, 0] <= high[0] + 1)).any()
            covers = any((low < end).all() and (start < high).all() for start, end in taken)
            if len(taken) < _LABELS and not (crosses or covers or high[0] > extent[0]):
                taken.append((low, high))
                style: dict[str, Any] = {"textcoords": "offset points", "ha": side, **VERBATIM}
                panel.annotate(text, tuple(points[line]), (0, _LIFT), fontsize=_FONT, **style)
                break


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
