"""The values of options, from text. Ranges are checked where the values are used."""

import csv
import json
import math
import re
from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from typing import Annotated, Any, TypeVar

import typer

from dsfft.core.errors import ArgumentError

T = TypeVar("T")

StorageOptions = Annotated[
    list[str] | None,
    typer.Option(
        "--storage-option",
        metavar="KEY=VALUE",
        help="For S3, GCS or HTTP, such as anon=true or client_kwargs.region_name=eu-west-1. "
        "May be repeated.",
        show_default=False,
    ),
]
Traceback = Annotated[bool, typer.Option("--traceback", help="Print the traceback of an error.")]

_MULTIPLE_OF_PI = re.compile(r"(?:(.+?)\*?)?(?:pi|π)(?:/(.+))?")
# A credential stays text even when it is all digits.
_CREDENTIAL = re.compile("key|secret|token|pass|user|name|auth", re.IGNORECASE)


def whole(text: str) -> int:
    """1000000, 1_000_000 or 1e6."""
    try:
        number = Decimal(text)
    except InvalidOperation:
        raise ValueError(text) from None
    # The limit on digits keeps 1e999999999 from being written out.
    if not number.is_finite() or number.adjusted() > 100 or number != number.to_integral_value():
        raise ValueError(text)
    return int(number)


def size(text: str) -> int:
    """5000, 200MB or 1.5GiB."""
    from dask.utils import parse_bytes

    if not re.search(r"\d", text):
        raise ValueError(text)
    return parse_bytes(text)


def period(text: str) -> float:
    """6.5, 2pi, 2*pi or pi/2."""
    if match := _MULTIPLE_OF_PI.fullmatch(text.lower().replace(" ", "")):
        return float(match[1] or 1) * math.pi / float(match[2] or 1)
    return float(text)


def per_axis(read: Callable[[str], T]) -> Callable[[str], T | list[T]]:
    """One value for all axes, or a list with commas."""

    def read_all(text: str) -> T | list[T]:
        if "," not in text:
            return read(text)
        return [read(item) for item in text.strip("()[] ").removesuffix(",").split(",")]

    return read_all


def axes(text: str) -> list[int | str]:
    """Names or numbers, with commas."""
    return list(map(_axis, names(text)))


def _axis(name: str) -> int | str:
    return int(name) if re.fullmatch(r"-?\d+", name) else name


def outputs(text: str) -> int | list[str]:
    """A count, or names with commas."""
    return int(text) if re.fullmatch(r"\s*-?\d+\s*", text) else names(text)


def names(text: str) -> list[str]:
    """A list with commas. A name that holds one goes in double quotes, as in CSV."""
    try:
        return [name.strip() for name in next(csv.reader([text], skipinitialspace=True))]
    except csv.Error:
        raise ArgumentError(f"{text!r} is no list of names.") from None


def pair(text: str) -> tuple[float, float]:
    """0.5,5 or 0.5..5."""
    low, high = map(float, re.split(r",|\.\.", text))
    return low, high


def selection(parts: list[str] | None) -> dict[int | str, Any] | None:
    """`select` from AXIS=VALUE and AXIS=FIRST..LAST, of which an end may be left out."""
    found: dict[int | str, Any] = {}
    for part in parts or ():
        name, _, value = (text.strip() for text in part.partition("="))
        if not (name and value):
            raise ArgumentError(f"--select takes AXIS=VALUE or AXIS=FIRST..LAST, not {part!r}.")
        if (axis := _axis(name)) in found:
            raise ArgumentError(f"--select names {name} twice. A range is {name}=FIRST..LAST.")
        first, dots, last = (text.strip() for text in value.partition(".."))
        found[axis] = slice(first or None, last or None) if dots else value
    return found or None


def option(flag: str, text: str | None, read: Callable[[str], T], example: str) -> T | None:
    """The value of an option that may be absent."""
    try:
        return None if text is None else read(text)
    except (ValueError, ArithmeticError):
        raise ArgumentError(f"{flag} takes {example}, not {text!r}.") from None


def storage_options(pairs: list[str] | None) -> dict[str, Any] | None:
    """Nested options from KEY=VALUE pairs. Dots nest a key, and a value may be JSON."""
    options: dict[str, Any] = {}
    for pair in pairs or ():
        path, equals, text = pair.partition("=")
        *parents, key = path.split(".")
        # These messages quote nothing: any part of a malformed pair may be a credential.
        if not (equals and key and all(parents)):
            raise typer.BadParameter("it takes KEY=VALUE.", param_hint="--storage-option")
        level = options
        for parent in parents:
            level = level.setdefault(parent, {})
            if not isinstance(level, dict):
                problem = "a key has both a value and keys under it."
                raise typer.BadParameter(problem, param_hint="--storage-option")
        level[key] = _storage_value(key, text)
    return options or None


def _storage_value(key: str, text: str) -> Any:
    try:
        value = json.loads({"True": "true", "False": "false", "None": "null"}.get(text, text))
    except ValueError:
        return text
    return text if type(value) in (int, float) and _CREDENTIAL.search(key) else value
