"""A part of an array, chosen by the values of its coordinates."""

import re
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from dsfft.core.errors import ArgumentError, ArgumentTypeError
from dsfft.core.problem import Problem
from dsfft.signals.files.reindexed import Selected
from dsfft.signals.files.source import Source, describe
from dsfft.signals.files.times import clock_of, show

# A value that is typed matches a stored one to this share of the smallest step.
_TOLERANCE = 1e-3


def select(source: Source, selection: Any) -> Source:
    """`selection` maps an axis to a value, which drops the axis, or to a slice of values."""
    if not isinstance(selection, Mapping):
        raise ArgumentTypeError(
            f'select must be a dict, such as {{"level": 500}}, not {type(selection).__name__}.'
        )
    picks: list[int | range] = [range(n) for n in source.shape]
    problem = Problem("array", source.shape, names=source.dims or None)
    for key, wanted in selection.items():
        number = isinstance(key, str) and key not in source.dims and re.fullmatch(r"-?\d+", key)
        try:
            axis = (problem.find_axes(int(key) if number else key) or (0,))[0]
        except ArgumentError as error:
            raise ArgumentError(str(error).replace("axes", "select", 1)) from None
        coordinate = source.scale(source.dims[axis]) if source.dims else None
        try:
            if coordinate is None:
                picks[axis] = _by_index(source.shape[axis], wanted)
            else:
                picks[axis] = _by_value(coordinate, wanted)
        except (ValueError, TypeError) as error:
            where = describe(source.location, source.variable)
            raise ArgumentError(f"Cannot select along {key!r} of {where}: {error}.") from None
    return Selected(source, picks)


def _by_index(length: int, wanted: Any) -> int | range:
    """As Python indexes a list."""
    try:
        if isinstance(wanted, slice):
            start, stop = _whole(wanted.start), _whole(wanted.stop)
            if found := range(length)[start : stop : _stride(wanted)]:
                return found
        else:
            return range(length)[_whole(wanted)]
    except (IndexError, TypeError):
        pass
    raise ValueError(f"it has no coordinate, so give indices from 0 to {length - 1}")


def _by_value(coordinate: Source, wanted: Any) -> int | range:
    """Both ends are included, in either order. A date such as 2019-03 covers all that it names."""
    values = coordinate.values()
    first, last = (show(values[end].item(), coordinate.attributes) for end in (0, -1))
    ends = (wanted.start, wanted.stop) if isinstance(wanted, slice) else (wanted, wanted)
    spans = [None if end is None else _span(coordinate, values, end) for end in ends]
    if spans[0] and spans[1]:
        spans.sort()  # type: ignore[call-overload]
    (low, _), (_, high) = spans[0] or (-np.inf, 0), spans[1] or (0, np.inf)
    numbers = values.astype(float) if values.dtype.kind in "biuf" else np.arange(len(values))
    rows = np.flatnonzero((numbers >= low) & (numbers <= high))
    if not len(rows):
        asked = "..".join("" if end is None else str(end) for end in dict.fromkeys(ends))
        raise ValueError(
            f"nothing is at {asked}. Its {len(values):,} values run from {first} to {last}"
        )
    if rows[-1] - rows[0] >= len(rows):
        raise ValueError("its values are out of order, so those asked for are not neighbours")
    if isinstance(wanted, slice) or len(rows) > 1:
        return range(int(rows[0]), int(rows[-1]) + 1, _stride(wanted))
    return int(rows[0])


def _span(coordinate: Source, values: np.ndarray, wanted: Any) -> tuple[float, float]:
    """The least and greatest number that match. Labels are numbered by their place."""
    if values.dtype.kind not in "biuf":
        labels = values.tolist()
        if str(wanted) not in labels:
            some = ", ".join(labels[:10]) + ", ..." * (len(labels) > 10)
            raise ValueError(f"{wanted!r} is not among its labels: {some}")
        return (labels.index(str(wanted)),) * 2
    steps = abs(np.diff(values.astype(float)))
    slack = _TOLERANCE * (steps[steps > 0].min() if (steps > 0).any() else 1.0)
    if clock := clock_of(coordinate.attributes):
        date = str(wanted)
        if re.fullmatch(r"\d{6}(\d\d)?", date):
            date = f"{date[:4]}-{date[4:6]}-{date[6:]}".rstrip("-")
        start, stop = clock.span(date)
        return start - slack, stop - slack if stop > start else stop + slack
    try:
        number = float(wanted)
    except (TypeError, ValueError):
        raise ValueError(f"its values are numbers, and {wanted!r} is not one") from None
    if values.dtype.kind == "f":
        number = float(values.dtype.type(number))
    return number - slack, number + slack


def _whole(value: Any) -> Any:
    return int(value) if isinstance(value, str) and re.fullmatch(r"-?\d+", value) else value


def _stride(wanted: Any) -> int:
    step = _whole(getattr(wanted, "step", None))
    if step is not None and not (isinstance(step, Integral) and int(step) > 0):
        raise ValueError(f"a step counts rows, so it is a positive whole number, not {step!r}")
    return int(step or 1)
