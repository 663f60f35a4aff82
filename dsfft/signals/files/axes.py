"""From an axis's coordinate to its spacing and unit."""

import re
from collections.abc import Callable
from datetime import timedelta
from typing import Any

import numpy as np

from dsfft.core.errors import SignalError
from dsfft.signals.files.source import Axis

# A coordinate may stray from the even grid by this share of a step, besides the rounding of its
# type. That moves the phase of the highest frequency by 0.03 radians.
STRAY = 0.01
# A longer coordinate is checked on a few stretches. A skipped step shifts all that follows it, so
# it shows in those too.
CHECKED_WHOLE = 2**20
STRETCHES, STRETCH = 5, 2**10

_SECONDS = {"days": 86400.0, "hours": 3600.0, "minutes": 60.0, "s": 1.0}
# The spellings of UDUNITS, with the unit to report and how many of it they are.
_TIME_UNITS = {
    spelling: (unit, factor)
    for spellings, unit, factor in [
        ("d day days", "days", 1.0),
        ("h hr hrs hour hours", "hours", 1.0),
        ("min mins minute minutes", "minutes", 1.0),
        ("s sec secs second seconds", "s", 1.0),
        ("ms msec millisecond milliseconds", "s", 1e-3),
        ("us usec microsecond microseconds", "s", 1e-6),
        ("ns nsec nanosecond nanoseconds", "s", 1e-9),
    ]
    for spelling in spellings.split()
}
# Calendar months and years, in days: uneven, yet a regular sampling.
_CALENDAR_STEPS = ((28, 31), (89, 92), (365, 366))


def unnamed(axis: int) -> Axis:
    return Axis(f"axis_{axis}")


def measure_axis(
    name: str,
    length: int,
    read: Callable[[slice], np.ndarray],
    unit: str,
    where: str,
    epsilon: float = 0.0,
) -> Axis:
    """The axis whose coordinate `read` gives. `epsilon` is the relative spacing of its values."""
    index, values = _stretches(length, read)
    factor = 1.0
    if since := re.match(r"(\w+)\s+since\s", unit, re.IGNORECASE):
        unit, factor = _TIME_UNITS.get(since[1].lower(), (since[1], 1.0))
    if length < 2:
        return Axis(name, None, unit)
    seconds = _seconds(values)
    if seconds is not None:
        unit = _TIME_UNITS.get(unit, ("", 1.0))[0] or _plain_unit(seconds[-1] / (length - 1))
        offsets, rounding, factor = seconds / _SECONDS[unit], 0.0, 1.0
    elif values.dtype.kind in "iu":
        wide = values.astype(np.int64)  # subtracted as integers, which float64 may not hold
        offsets, rounding = (wide - wide[0]).astype(float), 0.0
    elif values.dtype.kind == "f":
        offsets = values.astype(float) - float(values[0])
        rounding = 2 * max(epsilon, float(np.finfo(values.dtype).eps)) * float(abs(values).max())
    else:
        return Axis(name)  # labels, such as the names of stations
    step = offsets[-1] / (length - 1)
    steps = np.diff(offsets)[np.diff(index) == 1]
    even = step != 0 and abs(offsets - index * step).max() <= STRAY * abs(step) + rounding
    if not even and (since or seconds is not None) and unit in _SECONDS:
        days = steps * np.sign(step) * factor * _SECONDS[unit] / _SECONDS["days"]
        even = any(low <= days.min() and days.max() <= high for low, high in _CALENDAR_STEPS)
    if not even:
        found = "some of its values are missing"
        if np.isfinite(steps).all():
            found = f"its steps run from {steps.min() * factor:.6g} to {steps.max() * factor:.6g}"
            found += f" {unit}" * bool(unit)
        raise SignalError(
            f"The coordinate {name!r} of {where} is unevenly spaced: {found}. A Fourier transform "
            "needs an even grid. Put the data on one, with NaN where nothing was measured "
            f"(xarray's reindex), or drop the coordinate to work by index: .drop_vars({name!r})."
        )
    return Axis(name, float(step * factor), unit)


def _stretches(length: int, read: Callable[[slice], np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    if length <= CHECKED_WHOLE:
        return np.arange(length), read(slice(0, length))
    starts = [(length - STRETCH) * i // (STRETCHES - 1) for i in range(STRETCHES)]
    index = np.add.outer(starts, np.arange(STRETCH)).ravel()
    return index, np.concatenate([read(slice(start, start + STRETCH)) for start in starts])


def _seconds(values: np.ndarray) -> np.ndarray | None:
    """Seconds since the first value, if the values are times."""
    if values.dtype.kind in "mM":
        if np.datetime_data(values.dtype)[0] in "YM":
            values = values.astype(f"{values.dtype.kind}8[s]")
        return (values - values[0]) / np.timedelta64(1, "s")
    if values.dtype.kind == "O":
        try:
            spans: Any = [value - values[0] for value in values]  # cftime, datetime
        except TypeError:
            return None
        if isinstance(spans[0], timedelta):
            return np.array([span.total_seconds() for span in spans])
    return None


def _plain_unit(step: float) -> str:
    return next((unit for unit in ("days", "hours") if abs(step) >= _SECONDS[unit]), "s")
