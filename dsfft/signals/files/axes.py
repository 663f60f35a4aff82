"""From an axis's coordinate to its spacing, its unit and the rows that it lacks."""

import re
from collections.abc import Mapping
from math import prod
from typing import Any, NamedTuple

import numpy as np

from dsfft.core.memory import require_memory
from dsfft.signals.files.memory import MemorySource
from dsfft.signals.files.source import Source
from dsfft.signals.files.times import DAY, UNITS, YEAR, as_counts, is_time, time_unit

# A coordinate may stray from the even grid by this share of a step, besides the rounding of its
# type. Gaussian latitudes stray by up to (j - 3π/4)/π = 0.0155, with j the first zero of J0.
STRAY = 0.02
# A cube cannot be fitted on its own times, so they may jitter by this much, with a warning.
JITTER = 0.25
# Calendar months, quarters and years count as even. Their starts are within this of a line.
CALENDAR_STEPS, CALENDAR_STRAY = (YEAR / 12, YEAR / 4, YEAR), 4 * DAY
# A longer coordinate is checked on a few stretches. A skipped step shifts all that follows it, so
# it shows in those too.
CHECKED_WHOLE = 2**20
STRETCHES, STRETCH = 5, 2**10
# The share of an even grid that the rows must fill for the rest to be gaps. A series that fills
# less is better fitted as a table; a cube has no such choice, and may hold one month a year.
# Levels and members are often round numbers that were never meant to be even.
FILLED = {"series": 1 / 3, "time": 1 / 16, "level": 0.9, "other": 1 / 2}
_LEVELS = re.compile(
    r"lev|depth|height|^alt|^pres|isobar|^z(_|$)|member|^ens|number|realization|station|(^|_)id$",
    re.IGNORECASE,
)


class Axis(NamedTuple):
    """What a coordinate says of its axis.

    Attributes:
        spacing: negative where the coordinate descends, and None if unknown or uneven.
        slots: where rows are missing, the place of each row on the even grid.
        fault: how the coordinate is uneven, if it is.
        jitter: how far times that were taken for even are from it, in steps, if that matters.
    """

    spacing: float | None = None
    unit: str = ""
    slots: np.ndarray | None = None
    fault: str = ""
    is_time: bool = False
    jitter: float = 0.0


def held(values: Any, dims: tuple[str, ...], attributes: Mapping[str, Any]) -> Source:
    """A coordinate in memory."""
    source = MemorySource(np.asarray(values))
    source.dims, source.attributes = dims, attributes
    return source


def standard(name: str, coordinate: Source) -> Source:
    """A coordinate as numbers or as text. Unless it is long, it is read now."""
    if coordinate.dtype.kind in "iuf" and prod(coordinate.shape) > CHECKED_WHOLE:
        return coordinate
    values, attributes = as_counts(name, coordinate.values(), coordinate.attributes)
    if values.dtype.kind not in "biuf":
        words = [
            v.decode(errors="replace") if isinstance(v, bytes) else str(v) for v in values.flat
        ]
        values = np.reshape(words, values.shape)
    return held(values.astype(values.dtype.newbyteorder("=")), coordinate.dims, attributes)


def measure(source: Source, name: str) -> Axis:
    """The axis of this name."""
    if name in source.steps:
        return Axis(*source.steps[name])
    coordinate = source.scale(name)
    if coordinate is None or coordinate.dtype.kind not in "iuf":
        return Axis()
    (length,), attributes = coordinate.shape, coordinate.attributes
    unit, factor = time_unit(attributes)
    axis = Axis(None, unit, is_time=is_time(name, attributes))
    if length < 2:
        return axis
    if length > CHECKED_WHOLE:
        starts = [(length - STRETCH) * i // (STRETCHES - 1) for i in range(STRETCHES)]
        parts = [coordinate.values((slice(start, start + STRETCH),)) for start in starts]
        offsets, rounding = _offsets(np.concatenate(parts), unit)
        index = np.add.outer(starts, np.arange(STRETCH)).ravel()
        if step := _step(offsets, index, rounding):
            return axis._replace(spacing=step * factor)
        require_memory(48 * length, f"The uneven coordinate {name!r}", "Select a part of it.")
    offsets, rounding = _offsets(coordinate.values(), unit)
    if step := _step(offsets, np.arange(length), rounding):
        return axis._replace(spacing=step * factor)
    steps = np.diff(offsets)
    if not (abs(steps) > 0).any():  # a placeholder, which says nothing of time either
        return Axis(fault="its values are all alike or missing")
    if not np.isfinite(steps).all():
        return axis._replace(fault="some of its values are missing")
    if not ((steps > 0).all() or (steps < 0).all()):
        return axis._replace(fault="its values repeat, or are out of order")
    if axis.is_time:
        kind = "series" if prod(source.shape) == length else "time"
        # A time of unknown unit may count days, or years.
        ticks = [UNITS[unit.lower()][1] * factor] if unit.lower() in UNITS else [DAY, YEAR]
    else:
        vertical = attributes.get("axis") == "Z" or "positive" in attributes or unit.endswith("Pa")
        kind, ticks = "level" if vertical or _LEVELS.search(name) else "other", []
    sizes = abs(steps)
    shortest = sizes[sizes < 1.5 * sizes.min()].mean()
    grids = [(shortest, rounding)] + [
        (step / tick, CALENDAR_STRAY / tick)
        for tick in ticks
        for step in CALENDAR_STEPS
        if abs(shortest * tick - step) <= CALENDAR_STRAY
    ]
    loose = (np.median(sizes), (JITTER - STRAY) * np.median(sizes))
    for grid in grids + [loose] * (kind == "time"):
        size, slack = grid
        slots = np.concatenate([[0], np.cumsum(np.maximum(1, np.rint(sizes / size)))])
        if length >= FILLED[kind] * (slots[-1] + 1) and (step := _step(offsets, slots, slack)):
            return axis._replace(
                spacing=step * factor,
                slots=slots.astype(np.int64) if slots[-1] >= length else None,
                jitter=float(abs(offsets / step - slots).max()) if grid is loose else 0.0,
            )
    low, high = steps.min() * factor, steps.max() * factor
    return axis._replace(fault=f"its steps run from {low:.6g} to {high:.6g} {unit}".strip())


def _offsets(values: np.ndarray, unit: str) -> tuple[np.ndarray, float]:
    """The values less the first, and how far rounding may have moved them."""
    if values.dtype.kind in "iu":
        wide = values.astype(np.int64)  # subtracted as integers, which float64 may not hold
        offsets, rounding = (wide - wide[0]).astype(float), 0.0
    else:
        offsets = values.astype(float) - float(values[0])
        rounding = 2 * float(np.finfo(values.dtype).eps) * float(abs(values).max())
    if re.fullmatch(r"degrees?_?e(ast)?", unit, re.IGNORECASE):
        offsets = np.unwrap(offsets, period=360)
    return offsets, rounding


def _step(offsets: np.ndarray, slots: np.ndarray, slack: float) -> float:
    """The step of the even grid on which the offsets take these slots, or 0 if there is none."""
    step = float(offsets[-1] / slots[-1])
    with np.errstate(invalid="ignore"):
        return step if abs(offsets - slots * step).max() <= STRAY * abs(step) + slack else 0.0
