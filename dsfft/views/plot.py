"""One figure of a spectrum. Text from a user's file is never parsed as mathtext or TeX."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from dsfft.core.errors import require
from dsfft.core.expansion import Expansion
from dsfft.core.report import Report
from dsfft.views.axes import axis_names, axis_units, extents, inverse, shorten
from dsfft.views.sensitivity import sensitivity, supports, variance_shares
from dsfft.views.text import count, describe_problem, facts

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_VERBATIM: dict[str, Any] = {"parse_math": False, "usetex": False}
_BLUE, _PALE, _RED, _GREY = "#1f5fa8", "#a9c7e8", "#c8452c", "#666666"
# As many axes as have legible labels in a panel.
_AXES_SHOWN = 20
# More marks than this are drawn as pixels, to keep vector files small.
_VECTOR_MARKS = 5000


def plot(expansion: Expansion, *, pyplot: bool = True) -> "Figure":
    """With `pyplot=False` the figure has no window and needs no display."""
    options = {"figsize": (11, 7.6), "layout": "constrained"}
    if pyplot:
        figure = require("matplotlib.pyplot", "plot", "Plotting").figure(**options)
    else:
        figure = require("matplotlib.figure", "plot", "Plotting").Figure(**options)
    problem = expansion.problem
    above, below = figure.subfigures(2, 1, height_ratios=[1.3, 1])
    if problem.dim <= 2:
        (_lines if problem.dim == 1 else _peaks)(above.subplots(), expansion)
    else:
        _variance(above.add_subplot(1, 2, 1), above.add_subplot(1, 2, 2), expansion)
    _decay(below.add_subplot(1, 2, 1), expansion)
    _rounds(below.add_subplot(1, 2, 2), expansion.report)
    said = dict(facts(expansion))
    figure.suptitle(
        f"{count(len(expansion), 'mode')}: {said['status']}, from "
        f"{count(expansion.report.samples, 'sample')}\n{shorten(describe_problem(problem), 100)}",
        **_VERBATIM,
    )
    return figure


def _nothing(panel: "Axes", reason: str) -> None:
    panel.text(0.5, 0.5, reason, ha="center", va="center", color=_GREY, transform=panel.transAxes)
    panel.set(xticks=[], yticks=[])


def _magnitudes(expansion: Expansion) -> tuple[np.ndarray, np.ndarray]:
    """The modes that a logarithmic scale can show, as a mask, and their magnitudes."""
    magnitudes = np.abs(expansion.coefficients)
    return magnitudes > 0, magnitudes[magnitudes > 0]


def _span(values: np.ndarray, margin: float = 3) -> tuple[float, float]:
    """Limits of a logarithmic scale, wide enough that rounding errors do not look like a slope."""
    return float(values.min()) / margin, float(values.max()) * margin


def _positions(expansion: Expansion, axis: int) -> tuple[np.ndarray, str]:
    """The modes' frequencies along an axis, physical where possible, and a label for them."""
    problem = expansion.problem
    name, length = shorten(axis_names(problem)[axis]), extents(problem)[axis]
    if math.isnan(length):
        unit = "cycles per period" if problem.continuous else "cycles per axis length"
        return expansion.frequencies[:, axis], f"{name}: frequency ({unit})"
    unit = inverse(shorten(axis_units(problem)[axis])) or "cycles per unit"
    return expansion.frequencies[:, axis] / length, f"{name}: frequency ({unit})"


def _whole_ticks(scale: Any, positions: np.ndarray) -> None:
    if positions.dtype.kind != "f":
        scale.get_major_locator().set_params(integer=True, min_n_ticks=1)


def _lines(panel: "Axes", expansion: Expansion) -> None:
    panel.set_title("Lines")
    shown, magnitudes = _magnitudes(expansion)
    if not shown.any():
        return _nothing(panel, "no modes")
    positions, label = _positions(expansion, 0)
    positions = positions[shown]
    if expansion.real:
        panel.set_title("Lines (a real signal: negative frequencies mirror these)")
        positions = np.abs(positions)
    low, high = _span(magnitudes)
    many = len(magnitudes) > _VECTOR_MARKS
    panel.vlines(positions, low, magnitudes, color=_BLUE, linewidth=0.8, rasterized=many)
    panel.plot(positions, magnitudes, "o", color=_BLUE, markersize=3, rasterized=many)
    panel.set(yscale="log", ylim=(low, high), ylabel="magnitude")
    panel.set_xlabel(label, **_VERBATIM)
    _whole_ticks(panel.xaxis, positions)


def _peaks(panel: "Axes", expansion: Expansion) -> None:
    from matplotlib.colors import LogNorm

    panel.set_title("Peaks")
    shown, magnitudes = _magnitudes(expansion)
    if not shown.any():
        return _nothing(panel, "no modes")
    (y, y_label), (x, x_label) = _positions(expansion, 0), _positions(expansion, 1)
    norm = LogNorm(*_span(magnitudes, 1.2))
    # Reversed, so that the largest modes are drawn last, on top.
    marks = panel.scatter(
        x[shown][::-1],
        y[shown][::-1],
        c=magnitudes[::-1],
        s=10 + 80 * np.asarray(norm(magnitudes[::-1])) ** 2,
        norm=norm,
        cmap="viridis_r",
        edgecolors=_GREY,
        linewidths=0.3,
        rasterized=len(magnitudes) > _VECTOR_MARKS,
    )
    panel.figure.colorbar(marks, ax=panel, label="magnitude", pad=0.01)
    panel.grid(alpha=0.25)
    panel.set_axisbelow(True)
    panel.set_xlabel(x_label, **_VERBATIM)
    panel.set_ylabel(y_label, **_VERBATIM)
    _whole_ticks(panel.xaxis, x)
    _whole_ticks(panel.yaxis, y)


def _variance(bars: "Axes", grid: "Axes", expansion: Expansion) -> None:
    from matplotlib.colors import PowerNorm

    indices = sensitivity(expansion)
    dim = len(indices.total)
    which = f" (top {_AXES_SHOWN} of {dim:,})" if dim > _AXES_SHOWN else ""
    bars.set_title(f"Variance by axis{which}")
    grid.set_title("Variance by pair of axes")
    if not indices.total.any():
        _nothing(bars, "no variance")
        return _nothing(grid, "no variance")
    axes = np.sort(np.argsort(-indices.total, kind="stable")[:_AXES_SHOWN])
    places = np.arange(len(axes))
    labels = [shorten(indices.names[axis], 18) for axis in axes]
    turn = 90 if len(axes) * (max(map(len, labels)) + 1) > 40 else 0

    bars.bar(places, indices.total[axes], color=_PALE, label="total")
    bars.bar(places, indices.first_order[axes], color=_BLUE, label="alone (first order)")
    bars.set_xticks(places, labels, rotation=turn, **_VERBATIM)
    bars.set(ylabel="share of variance", ylim=(0, 1.16 * indices.total.max()))
    bars.legend(ncols=2, frameon=False, loc="upper center")

    shares, _ = variance_shares(expansion)
    together = np.zeros((len(axes), len(axes)))
    for rows, active in supports(expansion.frequencies[:, axes]):
        together += (active.T * shares[rows]) @ active
    pairs = np.tril(indices.pairwise[axes][:, axes].toarray(), -1) + np.triu(together, 1)
    image = grid.imshow(
        np.ma.masked_array(pairs, np.eye(len(axes), dtype=bool)),
        cmap="Blues",
        # A square-root scale keeps weak interactions visible beside strong ones.
        norm=PowerNorm(0.5, 0, pairs.max() or 1),
        aspect="auto",
    )
    grid.set_facecolor("#dddddd")
    grid.figure.colorbar(image, ax=grid, label="share of variance", pad=0.02)
    grid.set_xticks(places, labels, rotation=turn, **_VERBATIM)
    grid.set_yticks(places, labels, **_VERBATIM)
    grid.set_xlabel("lower left: the pair alone; upper right: with any others")


def _decay(panel: "Axes", expansion: Expansion) -> None:
    panel.set_title("Decay of the coefficients")
    _, magnitudes = _magnitudes(expansion)
    if not len(magnitudes):
        return _nothing(panel, "no modes")
    ranks = np.arange(1, len(magnitudes) + 1)
    marker = "." if len(ranks) <= 200 else ""
    panel.plot(ranks, np.sort(magnitudes)[::-1], color=_BLUE, marker=marker, label="modes")
    floor, label = _noise_floor(expansion.report, magnitudes)
    if floor > 0:
        panel.axhline(floor, color=_RED, linestyle="--", linewidth=1, label=label)
        panel.legend(loc="best")
        magnitudes = np.append(magnitudes, floor)
    panel.set(yscale="log", xlabel="rank", ylabel="magnitude")
    low, high = _span(magnitudes)
    margin = (high / low) ** 0.04
    panel.set_ylim(low / margin, high * margin)
    _whole_ticks(panel.xaxis, ranks)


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


def _rounds(panel: "Axes", report: Report) -> None:
    panel.set_title("Progress by round")
    if not report.history:
        return _nothing(panel, "no rounds")
    rounds, modes, _, residuals = map(np.array, zip(*report.history, strict=True))
    panel.plot(rounds, modes, ".-", color=_BLUE)
    panel.set(xlabel="round", xlim=(0.5, rounds[-1] + 0.5), ylim=(0, 1.08 * max(1, modes.max())))
    panel.set_ylabel("modes found", color=_BLUE)
    _whole_ticks(panel.xaxis, rounds)
    _whole_ticks(panel.yaxis, modes)
    known = np.isfinite(residuals)
    if known.any():
        # A residual of zero is drawn at the rounding level, which a logarithmic scale can show.
        levels = np.maximum(residuals[known], math.ulp(1.0))
        twin = panel.twinx()
        twin.plot(rounds[known], levels, ".--", color=_RED)
        twin.set(yscale="log", ylim=_span(levels))
        twin.set_ylabel("relative residual", color=_RED)
