"""The figure of a Fourier spectrum: where its modes lie, how they decay, and the rounds."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from dsfft.core.expansion import Expansion
from dsfft.views import panels
from dsfft.views.axes import axis_names, axis_units, extents, inverse, shorten
from dsfft.views.panels import BLUE, GREY, PALE, VECTOR_MARKS, VERBATIM, nothing, span, whole_ticks
from dsfft.views.sensitivity import sensitivity, supports, variance_shares
from dsfft.views.waves import familiar, period_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# As many axes as have legible labels in a panel.
_AXES_SHOWN = 20
# Up to this many axes each get a panel of frequencies. With more, the question is which matter.
_CUBE_AXES = 4


def draw_modes(figure: "Figure", expansion: Expansion) -> None:
    """`expansion` has one output; see `views.outputs.pooled`."""
    problem, report = expansion.problem, expansion.report
    # Peaks need a square, and the others a wide panel.
    square = problem.dim == 2
    if square:
        above, below = figure.subfigures(1, 2, squeeze=False, width_ratios=[1.9, 1])[0]
    else:
        above, below = figure.subfigures(2, 1, squeeze=False, height_ratios=[1.3, 1])[:, 0]
    magnitudes = np.abs(expansion.coefficients)
    lower: list[Callable[[Axes], object]] = [lambda panel: panels.decay(panel, magnitudes, report)]
    if problem.dim == 1:
        _lines(above.subplots(), expansion, 0)
    elif problem.dim == 2:
        _peaks(above.subplots(), expansion)
    elif problem.dim <= _CUBE_AXES:
        for axis, panel in enumerate(above.subplots(1, problem.dim, sharey=True)):
            _lines(panel, expansion, axis)
            panel.label_outer()
        lower.insert(0, lambda panel: _variance(panel, expansion))
    else:
        bars, grid = above.subplots(1, 2)
        _pairs(grid, expansion, *_variance(bars, expansion))
    if panels.has_progress(report):
        lower.append(lambda panel: panels.progress(panel, report))
    grid_shape = (len(lower), 1) if square else (1, len(lower))
    for place, draw in enumerate(lower):
        draw(below.add_subplot(*grid_shape, place + 1))


def _magnitudes(expansion: Expansion) -> tuple[np.ndarray, np.ndarray]:
    """The modes to draw, as a mask, and their magnitudes. The mean would dwarf the others."""
    magnitudes = np.abs(expansion.coefficients)
    shown = (magnitudes > 0) & expansion.frequencies.any(axis=1)
    return shown, magnitudes[shown]


def _positions(expansion: Expansion, axis: int) -> tuple[np.ndarray, str, float]:
    """The modes' frequencies along an axis, a label for them, and the period at frequency 1.

    They are physical where possible, in the unit that suits the strongest line.
    """
    problem, cycles = expansion.problem, expansion.frequencies[:, axis]
    name, length = shorten(axis_names(problem)[axis]), extents(problem)[axis]
    if math.isnan(length):
        unit = "cycles per period" if problem.continuous else "cycles per axis length"
        return cycles, f"{name}: frequency ({unit})", (problem.period or problem.shape)[axis]
    strongest = cycles[np.argmax(cycles != 0)] or 1
    size, unit = familiar(abs(length / strongest), shorten(axis_units(problem)[axis]))
    return cycles * size / length, f"{name}: frequency ({inverse(unit) or 'cycles per unit'})", size


def _lines(panel: "Axes", expansion: Expansion, axis: int) -> None:
    """The modes by their frequency along one axis, whatever it is along the others."""
    problem = expansion.problem
    name = shorten(axis_names(problem)[axis], 18)
    panel.set_title("Lines" if problem.dim == 1 else f"Lines along {name}", **VERBATIM)
    shown, magnitudes = _magnitudes(expansion)
    if not shown.any():
        return nothing(panel, "no waves")
    positions, label, length = _positions(expansion, axis)
    if expansion.real:
        positions = np.abs(positions)
        if problem.dim == 1:
            panel.set_title("Lines (a real signal: negative frequencies mirror these)")
    unit = "" if math.isnan(extents(problem)[axis]) else shorten(axis_units(problem)[axis], 16)
    panels.lines(panel, positions[shown], magnitudes, lambda f: period_text(length / f, unit))
    panel.set_ylabel("magnitude")
    panel.set_xlabel(label, **VERBATIM)


def _peaks(panel: "Axes", expansion: Expansion) -> None:
    from matplotlib.colors import LogNorm

    panel.set_title("Peaks")
    shown, magnitudes = _magnitudes(expansion)
    if not shown.any():
        return nothing(panel, "no waves")
    (y, y_label, _), (x, x_label, _) = _positions(expansion, 0), _positions(expansion, 1)
    norm = LogNorm(*span(magnitudes, 1.2))
    # Reversed, so that the largest modes are drawn last, on top.
    marks = panel.scatter(
        x[shown][::-1],
        y[shown][::-1],
        c=magnitudes[::-1],
        s=10 + 80 * np.asarray(norm(magnitudes[::-1])) ** 2,
        norm=norm,
        cmap="viridis_r",
        edgecolors=GREY,
        linewidths=0.3,
        rasterized=len(magnitudes) > VECTOR_MARKS,
    )
    panel.figure.colorbar(marks, ax=panel, label="magnitude", pad=0.01)
    units = axis_units(expansion.problem)
    # Equal steps show a wave's direction truly, but hours and metres have no common scale.
    if units[0].partition("_")[0] == units[1].partition("_")[0] and x.dtype == y.dtype:
        panel.set_aspect("equal", adjustable="datalim")
    panel.grid(alpha=0.25)
    panel.set_axisbelow(True)
    panel.set_xlabel(x_label, **VERBATIM)
    panel.set_ylabel(y_label, **VERBATIM)
    whole_ticks(panel.xaxis, x)
    whole_ticks(panel.yaxis, y)


def _variance(bars: "Axes", expansion: Expansion) -> tuple[np.ndarray, list[str]]:
    """Returns the axes that it shows, and their labels."""
    indices = sensitivity(expansion)
    dim = len(indices.total)
    which = f" (top {_AXES_SHOWN} of {dim:,})" if dim > _AXES_SHOWN else ""
    bars.set_title(f"Variance by axis{which}")
    if not indices.total.any():
        nothing(bars, "no variance")
        return np.arange(0), []
    axes = np.sort(np.argsort(-indices.total, kind="stable")[:_AXES_SHOWN])
    places = np.arange(len(axes))
    labels = [shorten(indices.names[axis], 18) for axis in axes]
    bars.bar(places, indices.total[axes], color=PALE, label="total")
    bars.bar(places, indices.first_order[axes], color=BLUE, label="first order")
    bars.set_xticks(places, labels, rotation=_rotation(labels), **VERBATIM)
    bars.set(ylabel="share of variance", ylim=(0, 1.2 * indices.total.max()))
    bars.legend(ncols=2, frameon=False, loc="upper center")
    return axes, labels


def _rotation(labels: list[str]) -> int:
    return 90 if len(labels) * (max(map(len, labels)) + 1) > 40 else 0


def _pairs(grid: "Axes", expansion: Expansion, axes: np.ndarray, labels: list[str]) -> None:
    from matplotlib.colors import PowerNorm

    grid.set_title("Variance by pair of axes")
    if not len(axes):
        return nothing(grid, "no variance")
    places, indices = np.arange(len(axes)), sensitivity(expansion)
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
    grid.set_xticks(places, labels, rotation=_rotation(labels), **VERBATIM)
    grid.set_yticks(places, labels, **VERBATIM)
    grid.set_xlabel("lower left: the pair alone; upper right: with any others")
