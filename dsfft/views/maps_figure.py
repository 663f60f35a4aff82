"""The figure of a cube: its spectrum, and the amplitude and phase maps of its strongest waves."""

from typing import TYPE_CHECKING, Any

import numpy as np

from dsfft.solvers.cubes.dataset import Variable, transformed, variables
from dsfft.views import panels
from dsfft.views.axes import inverse, printable, shorten
from dsfft.views.panels import BLUE, GREY, VERBATIM, nothing
from dsfft.views.waves import familiar, period_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from dsfft.views.maps import MapsView

_WAVES_SHOWN = 3
# More positions along an axis than this would be smaller than a pixel.
_SIDE = 512
_GAPS = "#d9d9d9"


def draw_maps(figure: "Figure", view: "MapsView") -> None:
    found = variables(view.expansion)
    shown = min(_WAVES_SHOWN, len(view.waves.modes)) if found["explained"].dimensions else 0
    figure.set_size_inches(11, 9.5 if shown else 4.5)
    above, *below = figure.subfigures(
        1 + bool(shown), 1, False, height_ratios=[1, 2][: 1 + bool(shown)]
    )[:, 0]
    widths = [2] * len(view.names) + [len(view.names)] * bool(found["explained"].dimensions)
    top = above.subplots(1, len(widths), squeeze=False, width_ratios=widths)[0]
    for place, panel in enumerate(top[: len(view.names)]):
        _spectrum(panel, view, place)
    if len(top) > len(view.names):
        top[-1].set_title("Share of the variance explained")
        _map(top[-1], found, "explained", (), "", cmap="cividis")
    if not shown:
        return
    grid = below[0].subplots(2, shown, squeeze=False, sharex=True)
    for wave, (upper, lower) in enumerate(grid.T):
        parts = zip(view.waves.frequencies[wave], view.waves.units, strict=True)
        period = ", ".join(period_text(1 / abs(f), _short(unit)) for f, unit in parts if f)
        upper.set_title(f"Amplitude at {period}", **VERBATIM)
        _map(upper, found, "amplitude", (wave,), _short(view.unit), cmap="viridis", vmin=0)
        lower.set_title(f"Phase at {period}", **VERBATIM)
        _map(lower, found, "phase", (wave,), "rad", cmap="twilight", vmin=-np.pi, vmax=np.pi)
        upper.set_xlabel("")
    origin = shorten(printable(found["phase"].attributes["origin"]), 100)
    below[0].supxlabel(f"Phases refer to {origin}", fontsize=9, color=GREY, **VERBATIM)


def _short(unit: str) -> str:
    return shorten(printable(unit), 16)


def _spectrum(panel: "Axes", view: "MapsView", place: int) -> None:
    """The waves by their frequency along one of the transformed axes."""
    name, unit = shorten(view.names[place], 18), _short(view.waves.units[place])
    panel.set_title(f"Waves along {name}", **VERBATIM)
    heights, frequencies = view.columns()["amplitude"], view.waves.frequencies[:, place]
    if not (visible := heights > 0).any():
        return nothing(panel, "no waves")
    size, shown = familiar(1 / (np.abs(frequencies).max() or 1), unit)
    frequencies = frequencies * size
    radii, levels = np.array(view.expansion.notes["background"], float)
    if len(radii) and len(view.names) == 1 and view.expansion.real:
        (axis,), (length,) = transformed(view.expansion)
        spacing = view.problem.spacing[axis] if view.problem.spacing else None
        across = size * radii / length / abs(spacing or 1)
        panel.plot(across, 2 * levels, color=GREY, linewidth=1)
        panel.set_title(f"Waves along {name}, over a smoothed background", **VERBATIM)
        panel.set_xscale("log")
    else:
        levels = heights[visible]
    panels.lines(
        panel, frequencies[visible], heights[visible], lambda f: period_text(size / f, unit)
    )
    low, high = panel.get_ylim()
    if (floor := levels.min()) < low and floor > 0:
        panel.vlines(frequencies[visible], floor, low, color=BLUE, linewidth=0.8)
        panel.set_ylim(floor, high)
    panel.set_xlabel(f"frequency ({inverse(shown) or 'cycles per unit'})", **VERBATIM)
    panel.set_ylabel("RMS amplitude" + f" ({_short(view.unit)})" * bool(view.unit), **VERBATIM)


def _map(
    panel: "Axes",
    found: dict[str, Variable],
    name: str,
    lead: tuple[int, ...],
    unit: str,
    **style: Any,
) -> None:
    """One map over its last two axes that have any length, at the start of the others."""
    variable = found[name]
    sides = dict(
        zip(variable.dimensions[len(lead) :], variable.values.shape[len(lead) :], strict=True)
    )
    drawn = [axis for axis, side in sides.items() if side > 1][-2:] or list(sides)[-1:]
    cuts = {
        a: slice(None, None, -(-n // _SIDE)) if a in drawn else slice(1) for a, n in sides.items()
    }
    values = np.asarray(variable.values[(*(slice(at, at + 1) for at in lead), *cuts.values())])
    scales = [_scale(found, axis, sides[axis], cuts[axis]) for axis in drawn]
    values = values.reshape([len(ticks) for ticks, _ in scales])
    if fixed := [shorten(axis, 12) for axis in sides if axis not in drawn and sides[axis] > 1]:
        panel.set_title(f"{panel.get_title()}\nat the first {', '.join(fixed)}", **VERBATIM)
    panel.set_xlabel(scales[-1][1], **VERBATIM)
    if len(drawn) == 1:
        panel.plot(scales[0][0], values, ".", color=BLUE, markersize=3)
        panel.set_ylabel(unit, **VERBATIM)
        return
    panel.set_facecolor(_GAPS)
    mesh = panel.pcolormesh(scales[1][0], scales[0][0], values, rasterized=True, **style)
    panel.set_ylabel(scales[0][1], **VERBATIM)
    panel.figure.colorbar(mesh, ax=panel, pad=0.02).set_label(unit, **VERBATIM)


def _scale(
    found: dict[str, Variable], axis: str, length: int, cut: slice
) -> tuple[np.ndarray, str]:
    """An axis's coordinate and its label, or else its indices."""
    if (own := found.get(axis)) is not None and own.values.dtype.kind in "iuf":
        steps = np.diff(values := own.values[cut].astype(np.float64))
        if np.isfinite(values).all() and ((steps > 0).all() or (steps < 0).all()):
            unit = _short(own.attributes.get("units", ""))
            return values, shorten(axis, 18) + f" ({unit})" * bool(unit)
    return np.arange(length)[cut], f"{shorten(axis, 18)} (index)"
