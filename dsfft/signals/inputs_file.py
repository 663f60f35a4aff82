"""The file of a model's inputs: TOML, or a SALib parameter file."""

import csv
import os
import re
import tomllib
from functools import partial
from pathlib import Path
from typing import Any

from dsfft.core.errors import ArgumentError, DsfftError
from dsfft.signals.inputs import named_distribution

_LARGEST = 2**25
_TOML_LINE = re.compile(r"""\s*(\[|("[^"]*"|'[^']*'|[^\s,;#=]+)\s*=)""")
_ROW = "Each row is: name, low, high, and perhaps a group and a distribution."
_GROUPED = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")


def read_inputs(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The `inputs` that a file describes. Its content tells which of the two forms it has."""
    try:
        text = _text(Path(path))
        if Path(path).suffix.lower() == ".toml" or any(map(_TOML_LINE.match, text.splitlines())):
            return _toml(text)
        return _parameters(text)
    except OSError as error:
        raise ArgumentError(f"Cannot read the inputs file {path}: {error.strerror}.") from None
    except (DsfftError, csv.Error) as error:
        raise ArgumentError(f"In the inputs file {path}: {error}") from None


def _text(path: Path) -> str:
    with path.open("rb") as file:
        data = file.read(_LARGEST + 1)
    wide = data[:2] in (b"\xff\xfe", b"\xfe\xff")
    if len(data) > _LARGEST or (b"\0" in data and not wide):
        raise ArgumentError("this is no list of inputs. Give TOML or a SALib parameter file.")
    try:
        text = data.decode("utf-16" if wide else "utf-8-sig")
    except UnicodeDecodeError:
        text = data.decode("cp1252", errors="replace")
    # A spreadsheet may name its separator on a first line.
    return re.sub(r"\Asep=.\n", "\n", re.sub(r"\r\n?", "\n", text))


def _toml(text: str) -> dict[str, Any]:
    try:
        entries = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise ArgumentError(f"this is not valid TOML. {error}.") from None
    inner = entries.get("inputs")
    if len(entries) == 1 and isinstance(inner, dict) and "distribution" not in inner:
        entries = inner
    inputs = {}
    for name, entry in entries.items():
        try:
            inputs[name] = _table(entry) if isinstance(entry, dict) else entry
        except DsfftError as error:
            raise ArgumentError(f"input {name!r} {error}") from None
    return inputs


def _table(entry: dict[str, Any]) -> Any:
    if "distribution" in entry:
        return named_distribution(entry.pop("distribution"), **entry)
    if set(entry) == {"low", "high"}:
        return entry["low"], entry["high"]
    if "values" not in entry or set(entry) - {"values", "probabilities"}:
        raise ArgumentError(
            'needs [low, high], or distribution = "name" with its parameters, or values = [...] '
            "with optional probabilities."
        )
    from scipy.stats import rv_discrete

    try:
        values = [float(value) for value in entry["values"]]
        chances = entry.get("probabilities", [1 / len(values)] * len(values))
        return rv_discrete(values=(values, [float(chance) for chance in chances]))
    except (TypeError, ValueError, ArithmeticError):
        raise ArgumentError(
            "needs distinct numbers as values, and as many probabilities that sum to 1."
        ) from None


def _parameters(text: str) -> dict[str, Any]:
    """A SALib problem. Rows without numbers before the first input are a title or a header."""
    lines = [
        (number, line.strip())
        for number, line in enumerate(text.split("\n"), 1)
        if line.strip(' \t,;|"') and not line.lstrip(' \t"').startswith("#")
    ]

    def split(separator: str) -> list[list[str]]:
        rows = (line.expandtabs(1) if separator == " " else line for _, line in lines)
        read = partial(csv.reader, delimiter=separator, skipinitialspace=True)
        return [[cell.strip() for cell in next(read([row]))] for row in rows]

    # The separator is the one that gives most rows their two numbers.
    rows = max(map(split, "\t;|, "), key=lambda rows: sum(None not in _ends(row) for row in rows))
    problem: dict[str, list[Any]] = {"names": [], "bounds": [], "dists": []}
    for (number, line), row in zip(lines, rows, strict=True):
        ends = _ends(row)
        if line.count('"') % 2:
            raise ArgumentError(f"line {number}, {line[:80]!r}, has an unclosed quote.")
        if ends == [None, None] and not problem["names"] and not re.search(r"\d\W*$", line):
            continue
        if any(map(_GROUPED.fullmatch, row[1:3])):
            raise ArgumentError(
                f"line {number}, {line!r}, has a comma that may be a decimal mark or part "
                "thousands. Write its numbers with a decimal point and no other mark."
            )
        if None in ends or not row[0] or any(row[5:]):
            raise ArgumentError(f"line {number} is {line[:80]!r}. {_ROW}")
        problem["names"].append(row[0])
        problem["bounds"].append(ends)
        problem["dists"].append(row[4].lower() if any(row[4:]) else "unif")
    if not problem["names"]:
        raise ArgumentError(f"there are no inputs. {_ROW}")
    return problem


def _ends(row: list[str]) -> list[float | None]:
    def number(cell: str) -> float | None:
        try:
            return float(cell.replace(",", ".").replace("−", "-"))
        except ValueError:
            return None

    return [number(cell) for cell in [*row, "", ""][1:3]]
