"""Columns of dates as days since 1970-01-01 UTC. The order of day and month is never guessed."""

import re
from typing import Any

import numpy as np

from dsfft.signals.files.times import DAY, from_digits
from dsfft.signals.tables.cells import bad_cell, filled, is_number, numbers, pandas

_MONTHS = "january february march april may june july august september october november december"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTHS.split(), 1) for length in (3, 4, 9)
}
_MONTH = "|".join(sorted(_MONTH_NUMBERS, key=len, reverse=True))
# Hours ahead of UTC. Abbreviations that mean several zones, such as IST, are left out.
_ZONES = {
    **{"Z": 0, "UT": 0, "UTC": 0, "GMT": 0, "WET": 0, "WEST": 1, "BST": 1, "CET": 1, "CEST": 2},
    **{"EET": 2, "EEST": 3, "JST": 9, "AEST": 10, "AEDT": 11, "NZST": 12, "NZDT": 13, "HST": -10},
    **{"EST": -5, "EDT": -4, "CST": -6, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"AKST": -9, "AKDT": -8},
}
_CLOCK = (
    r"(?P<hour>\d{1,2})(?::(?P<minute>\d\d?)(?::(?P<second>\d\d?(?:[.,]\d+)?))?|(?=\s*[ap]\.?m))"
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?\s*(?P<zone>[a-z][a-z_/]{0,40})?"
    r"\s*(?:(?P<sign>[-+−])(?P<ahead>\d\d?)(?::?(?P<more>\d\d))?)?"
)
_FIELD = rf"\d{{1,4}}|{_MONTH}"
_BETWEEN = r"(?:st|nd|rd|th)?(?:[-/.,]\s*|\s+|(?<=\d)(?=[a-z])|(?<=[a-z])(?=\d))"
_FLAGS = re.IGNORECASE | re.ASCII
CLOCK = re.compile(_CLOCK, _FLAGS)
DATE = re.compile(
    r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,?\s+)?"
    rf"(?P<a>{_FIELD}){_BETWEEN}(?P<b>{_FIELD})(?:{_BETWEEN}(?P<c>\d{{1,4}})\.?)?"
    rf"(?:(?:T|_|,?\s+(?:at\s+)?){_CLOCK}|Z)?",
    _FLAGS,
)
_BASIC = re.compile(r"^(\d{4})(\d\d)(\d\d)(?:T(\d\d)(\d\d)(\d\d)?|(?=\s+\d\d?:))")
_ISO = r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?%s)?"
_FIX = "Write dates as 2021-04-03 or 2021-04-03 14:30"
_SAMPLE = 50


def is_date(cell: str) -> bool:
    found = None if is_number(cell) else DATE.fullmatch(_extended(cell))
    # Two numbers are a month only as in 2021-04 or 04/2021.
    return bool(found and (found["c"] or re.search(r"[A-Za-z]|\d{4}[-/]|[-/]\d{4}", cell)))


def is_dates(column: Any) -> bool:
    """Whether a pandas column holds dates, to judge by its first cells."""
    if column.dtype.kind in "biufmM":
        return column.dtype.kind == "M" or (
            column.dtype.kind in "iuf" and _digits(column) is not None
        )
    cells = filled(column.dropna().head(_SAMPLE))
    return 2 * sum(map(is_date, cells)) > len(cells)


def is_clock(column: Any) -> bool:
    """Whether a pandas column holds times of day, to judge by its first cells."""
    if column.dtype.kind in "biufmM":
        return column.dtype.kind == "m"
    cells = filled(column.dropna().head(_SAMPLE))
    return 2 * sum(bool(CLOCK.fullmatch(cell)) for cell in cells) > len(cells)


def to_days(column: Any, clock: Any, where: str) -> tuple[np.ndarray, bool]:
    """Times as floats with NaN for gaps, and whether they count days or are the column's numbers.

    `clock` is a second pandas column with each row's time of day, or None.
    """
    if column.dtype.kind == "M":
        stamps = pandas().to_datetime(column, utc=True).dt.tz_convert(None).to_numpy()
        days = _days(stamps)
    elif is_clock(column):
        days = _time_of_day(column, where)
        if column.dtype.kind != "m" and (back := np.flatnonzero(np.diff(days) < -0.5)).size:
            fault = "which passes midnight. Give the column of dates as well"
            raise bad_cell(column, back[0] + 1, where, fault)
    elif column.dtype.kind not in "biuf" and is_dates(column):
        days = _parse(column, where)
    else:
        days = numbers(column, where).copy()
        if (dates := _digits(pandas().Series(days))) is not None:
            days[~np.isnan(days)] = _days(dates)
        elif clock is None:
            return days, False
    return (days if clock is None else days + _time_of_day(clock, where)), True


def _days(stamps: np.ndarray) -> np.ndarray:
    return (stamps - np.datetime64(0, "s")) / np.timedelta64(1, "D")


def _digits(column: Any) -> np.ndarray | None:
    """The dates of a column of numbers such as 20210403."""
    values = column.dropna().to_numpy(np.float64)
    return from_digits(values) if len(values) else None


def _extended(cell: str) -> str:
    """20210403T1430 as 2021-04-03T14:30."""

    def spaced(found: re.Match) -> str:
        clock = ":".join(filter(None, found.groups()[3:]))
        return "-".join(found.groups()[:3]) + f"T{clock}" * bool(clock)

    return _BASIC.sub(spaced, cell.replace("\u202f", " ").replace("\xa0", " "))


def _parse(column: Any, where: str) -> np.ndarray:
    cells, days = filled(column), np.full(len(column), np.nan)
    for zone in ("", r"(?:Z|[-+]\d\d:?\d\d)"):
        if re.fullmatch(_ISO % zone, cells.iloc[0]) and cells.str.fullmatch(_ISO % zone).all():
            stamps = pandas().to_datetime(cells, format="ISO8601", utc=True, errors="coerce")
            if not stamps.hasnans:
                days[cells.index] = _days(stamps.dt.tz_convert(None).to_numpy())
                return days
    fields = _fields(column, cells.map(_extended), DATE, where, f"which is not a date. {_FIX}")
    dates = _calendar(column, fields, where)
    days[cells.index] = dates + _clock(column, fields, where)
    return days


def _fields(column: Any, cells: Any, pattern: re.Pattern, where: str, fault: str) -> Any:
    found = [pattern.fullmatch(cell) for cell in cells]
    if None in found:
        raise bad_cell(column, cells.index[found.index(None)], where, fault)
    rows = [match.groups("") for match in found if match]
    return pandas().DataFrame(rows, cells.index, list(pattern.groupindex), object)


def _calendar(column: Any, fields: Any, where: str) -> np.ndarray:
    """Days since 1970, in the one order of year, month and day that suits every row."""
    codes, distinct = pandas().factorize(fields["a"] + " " + fields["b"] + " " + fields["c"])
    parts = [date.lower().split() for date in distinct]
    # With two-digit years, the year comes first only in the style of ISO 8601.
    short_iso = bool(re.match(r"\d\d-\d\d-", str(column.iloc[fields.index[0]]).strip()))
    orders = ["dmy", "mdy", "ymd"][: 3 if short_iso else 2]
    readings = [_read(parts, order)[codes] for order in orders]
    valid = [days for days in readings if not np.isnan(days).any()]
    if not valid:
        best = min(readings, key=lambda days: np.isnan(days).sum())
        fault = f"which is no date, or has its day and month in another order than the rest. {_FIX}"
        raise bad_cell(column, fields.index[np.isnan(best).argmax()], where, fault)
    if (differ := (valid != valid[0]).any(axis=0)).any():
        row = differ.argmax()
        dates = dict.fromkeys(str(np.datetime64(int(days[row]), "D")) for days in valid)
        fault = f"which is ambiguous: it may be {' or '.join(dates)}, and no other row says which"
        raise bad_cell(column, fields.index[row], where, f"{fault}. {_FIX}")
    return valid[0]


def _read(dates: list[list[str]], order: str) -> np.ndarray:
    """Each date's days since 1970, or NaN. `order` serves where the spelling leaves it open."""
    table = np.zeros((len(dates), 4), np.int64)
    for row, parts in zip(table, dates, strict=True):
        own = "ymd" if parts[0].isdigit() and len(parts[0]) == 4 else order
        if len(parts) == 2:
            own = "ym" if own == "ymd" and len(parts[0]) == 4 else "my"
        elif own != "ymd" and not (parts[0] + parts[1]).isdigit():
            own = "dmy" if parts[0].isdigit() else "mdy"
        named = dict(zip(own, parts, strict=True))
        year, month, day = named["y"], named["m"], named.get("d", "1")
        # Jan-21 may be a month or a day, so a month alone needs its year in full.
        if (year + day).isdigit() and len(year) in (4, 2)[: len(parts) - 1]:
            row[:] = int(year), _MONTH_NUMBERS.get(month) or int(month), int(day), len(year) == 2
    years, months, days, short = table.T
    if short.any():
        # The century turns in the longest stretch of unused years, and the last is before 2069.
        used = np.unique(years[short == 1])
        last = used[np.diff(used, append=used[0] + 100).argmax()]
        years = years + short * ((2000 if last < 69 else 1900) - 100 * (years > last))
    starts = ((years - 1970) * 12 + months - 1).astype("M8[M]")
    found = starts + (days - 1).astype("m8[D]")
    exists = (months >= 1) & (months <= 12) & (found.astype("M8[M]") == starts)
    return np.where(exists, found.astype(np.int64), np.nan)


def _time_of_day(column: Any, where: str) -> np.ndarray:
    """In days. Numbers are hours, or HHMM if some exceed 24."""
    if column.dtype.kind == "m":
        return (column / pandas().Timedelta(days=1)).to_numpy(np.float64, na_value=np.nan)
    fault = "which is not a time of day. Write it as 14:30 or 14:30:05"
    if column.dtype.kind in "iuf":
        hours = numbers(column, where)
        wrong = hours < 0
        if (hours > 24).any():
            wrong |= (hours > 2400) | (hours % 100 >= 60) | (hours % 1 > 0)
            hours = hours // 100 + hours % 100 / 60
        if wrong.any():
            raise bad_cell(column, wrong.argmax(), where, fault)
        return hours / 24
    cells, days = filled(column), np.full(len(column), np.nan)
    days[cells.index] = _clock(
        column, _fields(column, cells.map(_extended), CLOCK, where, fault), where
    )
    return days


def _clock(column: Any, fields: Any, where: str) -> np.ndarray:
    """The days from midnight UTC to each row's time."""

    def number(name: str) -> np.ndarray:
        return np.array([float(cell.replace(",", ".") or 0) for cell in fields[name]])

    def refuse(wrong: Any, fault: str) -> None:
        if np.any(wrong):
            raise bad_cell(column, fields.index[np.argmax(wrong)], where, fault)

    hour, minute, second = map(number, ("hour", "minute", "second"))
    half, zone = fields["half"].str.lower().to_numpy(), fields["zone"].str.upper()
    late = (hour > np.where(half != "", 12, 24)) | (minute > 59) | (second >= 61)
    refuse(late, "whose time of day does not exist. Correct it")
    hour = np.where(half != "", hour % 12 + 12 * (half == "p"), hour)
    signed, named = (fields["sign"] != "").to_numpy(), (zone != "").to_numpy()
    ahead = zone.map(_ZONES).to_numpy(float)
    offsets = "Write zones as offsets, as in 14:30+02:00"
    refuse(named & ~signed & np.isnan(ahead), f"whose time zone is not known. {offsets}")
    if (signed | named).any():
        bare = ~(signed | named) & (fields["hour"] != "").to_numpy()
        refuse(bare, f"which has no time zone, though other rows have. {offsets}")
    given = np.where(fields["sign"] == "+", 1, -1) * (number("ahead") + number("more") / 60)
    ahead = np.where(signed, given, np.nan_to_num(ahead))
    return ((hour - ahead) * 3600 + minute * 60 + second) / DAY
