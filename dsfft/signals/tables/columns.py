"""Which columns of a table to use. One that is not named is picked only if nothing else fits."""

import re
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

from dsfft.core.errors import ArgumentError, ArgumentTypeError
from dsfft.signals.tables.cells import filled, is_number
from dsfft.signals.tables.dates import is_clock, is_dates
from dsfft.signals.tables.text import find_column

_JULIAN = r"[hbm]?jd|[bh]mjd|b[kt]jd"
_TIME = re.compile(rf"(t|x|times?|date|datetime|timestamp|epoch|{_JULIAN})(\W.*|_.*)?")
_DAYS = re.compile(rf"(?<![a-z])({_JULIAN}|d|days?)(?![a-z])")
_ERROR = r"e|d|err|errs|error|errors|sig|sigma|std|sd|unc|uncertainty"
_BAND = re.compile(r"band|filter|passband")
_NO_VALUE = re.compile(r"quality|flags?|id|index|cadenceno|unnamed: \d+|__index_level_\d+__")
# The flux that the Kepler and TESS pipelines recommend.
_MISSION_FLUX = "pdcsap_flux"
_LISTED = 30


class Columns(NamedTuple):
    """The table's own spelling of each column. `picked` says what was not named, in words."""

    x: tuple[str, ...]
    y: tuple[str, ...]
    error: tuple[str, ...] = ()
    band: str | None = None
    by: str | None = None
    picked: str = ""

    @property
    def names(self) -> list[str]:
        every = [*self.x, *self.y, *self.error, self.band, self.by]
        return list(dict.fromkeys(name for name in every if name is not None))


def as_names(argument: str, given: Any, most: int | None = None) -> tuple[str, ...]:
    """An argument that names a column or several, as text."""
    if given is None:
        return ()
    several = hasattr(given, "__iter__") and not isinstance(given, str | bytes)
    names = list(given) if several else [given]
    if not names or not all(isinstance(name, str | Integral) for name in names):
        raise ArgumentTypeError(
            f"{argument} must name a column of the source, as in Table(frame, 'time', 'flux'). "
            f"It is {'empty' if not names else f'a {type(given).__name__}'}."
        )
    if most is not None and len(names) > most:
        raise ArgumentError(f"{argument} names {len(names):,} columns, and can take {most}.")
    return tuple(map(str, names))


def series_columns(head: Any, where: str, given: dict[str, tuple[str, ...]]) -> Columns:
    """The columns of a series, from the names given for x, y, error, band and by."""
    found = _find(head, where, given)
    named = set(found)

    def free() -> list[str]:
        taken = {name for names in found.values() for name in names}
        return [name for name in head.columns if name not in taken]

    if "x" not in found:
        found["x"] = _pick_time(head, free(), where)
    if "y" not in found:
        # Whoever names the values has also said whether they have errors and bands.
        bands = [name for name in free() if _BAND.fullmatch(name.casefold())]
        if len(bands) == 1:
            found.setdefault("band", (bands[0],))
        found["y"] = (y := _pick_values(head, free(), where),)
        errors = [name for name in _numeric(head, free()) if _is_error(name, y)]
        if len(errors) == 1:
            found.setdefault("error", (errors[0],))
    if len(found.get("error", ())) not in (0, 1, len(found["y"])):
        raise ArgumentError("error must name one column, or one for each column of y.")
    band, by = (found.get(role, (None,))[0] for role in ("band", "by"))
    return Columns(found["x"], found["y"], found.get("error", ()), band, by, _words(found, named))


def model_columns(
    head: Any, where: str, given: dict[str, tuple[str, ...]], inputs: Sequence[str] | None
) -> Columns:
    """The columns of a model's runs. `inputs` holds the inputs' names, if they have any."""
    if not given["x"] and inputs is None:
        raise ArgumentError(f"Name the input columns with x (--x). {_listing(head, where)}")
    found = _find(head, where, {**given, "x": given["x"] or tuple(inputs or ())})
    named = set(found)
    if "y" not in found:
        taken = (*found["x"], *found.get("error", ()))
        found["y"] = (_pick_values(head, [n for n in head.columns if n not in taken], where),)
    return Columns(found["x"], found["y"], found.get("error", ()), picked=_words(found, named))


def time_unit(head: Any, name: str) -> str:
    """The unit of a column of numbers, from its file or its name, or "" if neither says."""
    stated = head.attrs.get("units", {}).get(name, "")
    bracketed = re.search(r"[(\[]\s*(\w+)\s*[)\]]", name)
    unit = stated or (bracketed[1] if bracketed else "")
    return "days" if _DAYS.search((unit or name).casefold()) else unit


def _find(head: Any, where: str, given: dict[str, tuple[str, ...]]) -> dict[str, tuple[str, ...]]:
    present, roles = list(head.columns), dict[str, str]()
    found = {
        role: tuple(find_column(present, name, where) for name in names)
        for role, names in given.items()
        if names
    }
    for role, names in found.items():
        for name in names:
            if present.count(name) > 1:
                raise ArgumentError(f"{where} has two columns named {name!r}. Rename one.")
            if name in roles:
                raise ArgumentError(f"The column {name!r} is given as {roles[name]} and as {role}.")
            roles[name] = role
    return found


def _pick_time(head: Any, free: list[str], where: str) -> tuple[str, ...]:
    free = [name for name in free if head[name].ndim == 1]
    clocks = [name for name in free if is_clock(head[name])]
    dates = [name for name in free if name not in clocks and is_dates(head[name])]
    numeric = _numeric(head, free)
    timely = [name for name in numeric if _TIME.fullmatch(name.casefold())]
    # Beside dates, T is a temperature.
    timely = [name for name in timely if len(name) > 1 or not dates]
    spans = [name for name in free if head[name].dtype.kind == "m"]
    choices = list(dict.fromkeys(dates + timely + spans))
    if len(dates) == len(clocks) == len(choices) == 1:
        return dates[0], clocks[0]
    exact = [name for name in choices if name.casefold() == "time"]
    if len(choices) == 1 or (len(exact) == 1 and not dates):
        return ((exact or choices)[0],)
    if not choices and len(numeric) == 2:
        # Of two plain columns, the time is the first, unless only the second is in order.
        rising = [name for name in numeric if head[name].dropna().is_monotonic_increasing]
        return ((rising or numeric)[0],)
    raise _no_choice(head, where, "time", "x", choices)


def _pick_values(head: Any, free: list[str], where: str) -> str:
    numeric = [name for name in _numeric(head, free) if not _NO_VALUE.fullmatch(name.casefold())]
    choices = [name for name in numeric if name.casefold() == _MISSION_FLUX] or [
        name for name in numeric if not any(_is_error(name, y) for y in numeric if y != name)
    ]
    choices = [name for name in choices if not _is_label(head, name)] or choices
    # Numbers with a bad cell among them are text. Reading them will show which cell it is.
    choices = choices or [name for name in free if _begins_with_number(head[name])]
    if len(choices) == 1:
        return choices[0]
    raise _no_choice(head, where, "values", "y", choices)


def _numeric(head: Any, names: list[str]) -> list[str]:
    single = [name for name in names if head[name].ndim == 1]
    return [name for name in single if head[name].dtype.kind in "iuf" and head[name].notna().any()]


def _is_label(head: Any, name: str) -> bool:
    """Whether a column is one number throughout, or row numbers that were saved without a name."""
    numbered = [column for column in head.columns if column.isdecimal()]
    return (numbered == [name] == ["1"] and head[name].dtype.kind == "i") or head[
        name
    ].nunique() == 1


def _begins_with_number(column: Any) -> bool:
    return column.ndim == 1 and any(map(is_number, filled(column.iloc[:20])))


def _is_error(name: str, y: str) -> bool:
    """Whether a column's name says that it holds the errors of `y`."""
    stem = re.escape(y.casefold())
    pattern = rf"{stem}[_ ]?({_ERROR})|({_ERROR})[_ ]?{stem}|(?=...)({_ERROR})"
    return re.fullmatch(pattern, name.casefold()) is not None


def _no_choice(head: Any, where: str, what: str, role: str, choices: list[str]) -> ArgumentError:
    doubt = f"{_quoted(choices)} could each be" if choices else "No column is plainly"
    return ArgumentError(
        f"{doubt} the {what}. Name one with {role} (--{role}), as in dsfft.Table(source, x, y). "
        f"{_listing(head, where)}"
    )


def _listing(head: Any, where: str) -> str:
    return f"The columns of {where} are {_quoted(list(head.columns))}."


def _quoted(names: Sequence[str]) -> str:
    more = f" and {len(names) - _LISTED:,} more" * (len(names) > _LISTED)
    return ", ".join(map(repr, names[:_LISTED])) + more


def _words(found: dict[str, tuple[str, ...]], named: set[str]) -> str:
    roles = [role for role in ("x", "y", "error", "band") if role in found and role not in named]
    return ", ".join(f"{role} = {' and '.join(map(repr, found[role]))}" for role in roles)
