"""The problem, the goal and the report as JSON, which has no NaN and no tuple."""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from dsfft.core.goal import Goal
from dsfft.core.problem import Problem
from dsfft.core.report import Progress, Report

# The first release compares goals whole, so later fields are stored only where they are set.
_FIRST_GOAL = ("k", "tol", "noise", "max_samples", "max_bytes", "off_grid", "seed")


def plain(value: Any) -> Any:
    """`value` as JSON data: dataclasses become objects, and NaN and infinity become null."""
    if type(value) is int:  # a problem may have 100,000 of them
        return value
    if isinstance(value, np.generic | np.ndarray):
        value = value.tolist()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, tuple | list):
        return [plain(item) for item in value]
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if dataclasses.is_dataclass(value):
        return {f.name: plain(getattr(value, f.name)) for f in dataclasses.fields(value)}
    return value


def frozen(value: Any) -> Any:
    """JSON data with its lists turned back into tuples."""
    return tuple(map(frozen, value)) if isinstance(value, list) else value


def plain_goal(goal: Goal) -> dict[str, Any]:
    defaults = plain(Goal())
    return {n: v for n, v in plain(goal).items() if n in _FIRST_GOAL or v != defaults[n]}


def read_problem(data: dict[str, Any]) -> Problem:
    return Problem(**_known(Problem, data))


def read_report(data: dict[str, Any]) -> Report:
    values = {name: _or_nan(value) for name, value in _known(Report, data).items()}
    values["history"] = tuple(Progress(*map(_or_nan, row)) for row in values.get("history", ()))
    return Report(**values)


def _known(kind: Any, data: dict[str, Any]) -> dict[str, Any]:
    # A release may add fields without changing the format. Older stores get their defaults.
    return {f.name: frozen(data[f.name]) for f in dataclasses.fields(kind) if f.name in data}


def _or_nan(value: Any) -> Any:
    return math.nan if value is None else value
