"""Times in coordinates. Every spelling becomes that of CF: numbers, in "hours since <date>"."""

import re
from collections.abc import Mapping
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from dsfft.core.errors import require

DAY = 86400.0
YEAR = 365.2425 * DAY
# The spellings of UDUNITS, with the unit to report and the seconds in one count.
UNITS = {
    spelling: (unit, seconds)
    for spellings, unit, seconds in [
        ("yr yrs year years yyyy", "years", YEAR),
        ("month months", "months", YEAR / 12),
        ("d day days", "days", DAY),
        ("h hr hrs hour hours", "hours", 3600.0),
        ("min mins minute minutes", "minutes", 60.0),
        ("s sec secs second seconds", "s", 1.0),
        ("ms msec millisecond milliseconds", "s", 1e-3),
        ("us usec microsecond microseconds", "s", 1e-6),
        ("ns nsec nanosecond nanoseconds", "s", 1e-9),
    ]
    for spelling in spellings.split()
}
_SINCE = re.compile(r"(\w+)\s+since\s+(.*)", re.IGNORECASE)
_NAMES = re.compile(
    r"(.*[_ -])?(t|x?times?|dates?|datetime|timestamp|epoch|[bhm]?jd|day|month|year|yrmo)"
    r"([_ -].*|\d+)?",
    re.IGNORECASE,
)
_DATE = re.compile(
    r"(\d{1,4})(?:-(\d\d?)(?:-(\d\d?)(?:[T ]+(\d\d?)(?::(\d\d?)(?::(\d\d?(?:\.\d*)?))?)?"
    r"\s*(?:([+-])(\d\d?):?(\d\d)?)?)?)?)?\s*(?:Z|UTC|GMT)?"
)
# Dates written as one number, by their count of digits.
_COMPACT = {
    12: re.compile(r"y{4}\W?mm\W?dd\W?hh\W?mm", re.IGNORECASE),
    10: re.compile(r"y{4}\W?mm\W?dd\W?hh", re.IGNORECASE),
    8: re.compile(r"y{4}\W?mm\W?dd|day as %Y%m%d\S*", re.IGNORECASE),
    6: re.compile(r"y{4}\W?mm|month as %Y%m\S*", re.IGNORECASE),
}
_MIXED, _PROLEPTIC = ("standard", "gregorian"), "proleptic_gregorian"
_EPOCH = "seconds since 1970-01-01"


class Clock(NamedTuple):
    """How a coordinate counts time: in units of `tick` seconds since the date `epoch`."""

    tick: float
    epoch: str
    calendar: str

    @property
    def is_civil(self) -> bool:
        return self.calendar in (*_MIXED, _PROLEPTIC)

    def span(self, date: str) -> tuple[float, float]:
        """The counts at which a date such as 2019-03 begins and ends. A full time has no length."""
        zero = _span(self.epoch, self.calendar)[0]
        start, stop = _span(date, self.calendar)
        return (start - zero) / self.tick, (stop - zero) / self.tick

    def dates(self, counts: np.ndarray) -> np.ndarray:
        """As datetime64, or as cftime's dates in a calendar that has other months."""
        zero = _span(self.epoch, self.calendar)[0]
        if not self.is_civil:
            return _cftime().num2date(zero + counts * self.tick, _EPOCH, self.calendar)
        elapsed = np.rint(counts * (self.tick * 1e6)).astype("m8[us]")
        return np.datetime64(round(zero * 1e6), "us") + elapsed


def clock_of(attributes: Mapping[str, Any]) -> Clock | None:
    since = _SINCE.fullmatch(attributes.get("units", ""))
    if not since or not _DATE.fullmatch(since[2]):
        return None
    unit, tick = UNITS.get(since[1].lower(), ("years", YEAR))
    if unit in ("months", "years"):  # they have no fixed length
        return None
    return Clock(tick, since[2], attributes.get("calendar", "standard").lower())


def time_unit(attributes: Mapping[str, Any]) -> tuple[str, float]:
    """The unit in which to report a coordinate's steps, and how many of it one count is."""
    units = attributes.get("units", "")
    since = _SINCE.fullmatch(units)
    if not since and units.lower() != "yyyy":
        return units, 1.0
    word = since[1] if since else units
    if word.lower() not in UNITS:
        return word, 1.0
    unit, seconds = UNITS[word.lower()]
    return unit, seconds / UNITS[unit][1]


def is_time(name: str, attributes: Mapping[str, Any]) -> bool:
    units = attributes.get("units", "")
    if _SINCE.fullmatch(units) or units.lower() in UNITS or attributes.get("axis") == "T":
        return True
    if name.lower() == "t":  # also a temperature, or a position
        return not units
    return attributes.get("standard_name") == "time" or bool(_NAMES.fullmatch(name))


def as_counts(
    name: str, values: np.ndarray, attributes: Mapping[str, Any]
) -> tuple[np.ndarray, dict[str, Any]]:
    """A coordinate whose dates or durations, if it holds any, are numbers with CF's attributes."""
    units = attributes.get("units", "")
    digits = next((n for n, pattern in _COMPACT.items() if pattern.fullmatch(units)), None)
    if values.dtype.kind in "iuf" and (digits or (not units and is_time(name, attributes))):
        dates = from_digits(values, digits)
        values = values if dates is None else dates
    epoch, calendar = None, _PROLEPTIC
    if values.dtype.kind in "mM":
        if np.datetime_data(values.dtype)[0] in "YMW":
            values = values.astype(f"{values.dtype.kind}8[s]")
        if values.dtype.kind == "M" and not np.isnat(values).all():
            first = values[~np.isnat(values)].flat[0]
            epoch, elapsed = _iso(first), values - first
        else:
            elapsed = values.view(f"m{values.dtype.str[2:]}")
        seconds = elapsed / np.timedelta64(1, "s")
    elif values.dtype.kind == "O" and hasattr(first := values.flat[0], "hour"):  # cftime, datetime
        epoch, calendar = first.isoformat(), getattr(first, "calendar", _PROLEPTIC)
        seconds = np.reshape(
            [(value - first) / timedelta(seconds=1) for value in values.flat], values.shape
        )
    else:
        return values, dict(attributes)
    unit = time_unit(attributes)[0]
    if unit not in ("days", "hours", "minutes", "s"):
        steps = abs(np.diff(np.ravel(seconds)))
        step = np.median(steps[steps > 0]) if (steps > 0).any() else DAY
        unit = next((unit for unit in ("days", "hours") if step >= UNITS[unit][1]), "s")
    counts = np.asarray(seconds / UNITS[unit][1])
    if epoch is None:
        return counts, {**attributes, "units": unit}
    units = f"{'seconds' if unit == 's' else unit} since {epoch}"
    return counts, {**attributes, "units": units, "calendar": calendar}


def show(value: Any, attributes: Mapping[str, Any]) -> str:
    """One value of a coordinate, for people."""
    if isinstance(value, str):
        return value
    if (clock := clock_of(attributes)) and np.isfinite(value):
        try:
            date = clock.dates(np.array([value], float))[0]
            return _iso(date) if isinstance(date, np.datetime64) else date.isoformat()
        except (ImportError, ValueError, OverflowError):
            pass  # the count and its units say as much
    return f"{value:.10g} {attributes.get('units', '')}".strip()


def _iso(date: np.datetime64) -> str:
    whole = date.astype("M8[s]")
    return str(whole if whole == date else date)


def from_digits(values: np.ndarray, digits: int | None = None) -> np.ndarray | None:
    """The dates of YYYYMM, YYYYMMDD and so on to seconds, if every value is one.

    Where `digits` is declared, a day may have a fraction, and any year will do.
    """
    if not (abs(values) < 1e14).all():
        return None
    if digits is None:
        digits = len(str(int(values.flat[0])))
        years = values // 10.0 ** (digits - 4)
        if digits not in range(6, 15, 2) or (values % 1).any() or (abs(years - 2000) > 500).any():
            return None
    whole = values.astype(np.int64)
    full = whole * 10 ** (14 - digits) + 10**6 * (digits == 6)
    second, minute, hour, day, month = (full // 100**i % 100 for i in range(5))
    months = np.asarray((full // 10**10 - 1970) * 12 + month - 1).astype("M8[M]")
    days = months + (day - 1).astype("m8[D]")
    wrong = (month < 1) | (month > 12) | (hour > 24) | (np.maximum(minute, second) > 59)
    if (wrong | (days.astype("M8[M]") != months)).any():
        return None
    seconds = hour * 3600 + minute * 60 + second + np.rint((values - whole) * DAY) * (digits == 8)
    return np.asarray(days + seconds.astype("m8[s]"))


def _span(date: str, calendar: str) -> tuple[float, float]:
    """Seconds since 1970 at the start and the end of a date that is given to some field."""
    found = _DATE.fullmatch(date.strip())
    if not found:
        raise ValueError(f"{date!r} is not a date such as 2019-03-01 or 2019-03-01T12:00")
    year, month, day, hour, minute, second, sign, *zone = found.groups()
    y, m, d = int(year), int(month or 1), int(day or 1)
    start = _midnight(y, m, d, calendar)
    if day is None:
        y, m = (y + 1, 1) if month is None or m == 12 else (y, m + 1)
        return start, _midnight(y, m, 1, calendar)
    start += int(hour or 0) * 3600 + int(minute or 0) * 60 + float(second or 0)
    if sign:
        start -= int(f"{sign}1") * (int(zone[0]) * 3600 + int(zone[1] or 0) * 60)
    return start, start + (0 if second else 60 if minute else 3600 if hour else DAY)


def _midnight(year: int, month: int, day: int, calendar: str) -> float:
    if calendar == _PROLEPTIC or (calendar in _MIXED and year > 1582):
        return float(np.datetime64(f"{year:04}-{month:02}-{day:02}", "s").astype(np.int64))
    cftime = _cftime()
    date = cftime.datetime(year, month, day, calendar=calendar)
    return float(cftime.date2num(date, _EPOCH, calendar))


def _cftime() -> Any:
    return require("cftime", "netcdf", "Reading dates in this calendar")
