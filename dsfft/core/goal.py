"""What the user asks of a job, and the checks on those arguments."""

import math
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

from dsfft.core.errors import ArgumentError, ArgumentTypeError

MAX_MODES = 10**9


def whole_number(name: str, value: Any, low: int, high: int | None = None) -> int:
    """Return `value` as an int in [low, high]. A whole float such as 1e6 is accepted."""
    if isinstance(value, bool) or not isinstance(value, (int, Real)):
        raise ArgumentTypeError(f"{name} must be a whole number, not {value!r}.")
    if not isinstance(value, (int, Integral)) and not float(value).is_integer():
        raise ArgumentError(f"{name} must be a whole number, not {value!r}.")
    number = int(value)  # type: ignore[arg-type]
    if number < low or (high is not None and number > high):
        limits = f"at least {low}" if high is None else f"between {low} and {high:,}"
        raise ArgumentError(f"{name} must be {limits}, not {number:,}.")
    return number


def finite_number(name: str, value: Any, *, positive: bool = False) -> float:
    """Return `value` as a finite float that is not negative."""
    if isinstance(value, bool) or not isinstance(value, Real):
        raise ArgumentTypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (positive and number == 0):
        limit = "above zero" if positive else "zero or more"
        raise ArgumentError(f"{name} must be finite and {limit}, not {value!r}.")
    return number


@dataclass(frozen=True)
class Goal:
    """The arguments of `transform` that decide what is sampled and when to stop."""

    k: int | None = None
    tol: float | None = None
    noise: float | None = None
    max_samples: int | None = None
    max_bytes: int | None = None
    off_grid: bool = False
    seed: int = 0
    axes: tuple[int, ...] | None = None
    blind_spot: float = 0.05

    def __post_init__(self) -> None:
        def put(name: str, value: object) -> None:
            object.__setattr__(self, name, value)

        for name, high in (("k", MAX_MODES), ("max_samples", None), ("max_bytes", None)):
            if (value := getattr(self, name)) is not None:
                put(name, whole_number(name, value, 1, high))
        for name in ("tol", "noise"):
            if (value := getattr(self, name)) is not None:
                put(name, finite_number(name, value))
        put("seed", whole_number("seed", self.seed, 0))
        put("blind_spot", finite_number("blind_spot", self.blind_spot))
        if self.blind_spot > 1:
            raise ArgumentError(
                f"blind_spot is a share of the chunks, from 0 to 1, not {self.blind_spot!r}."
            )
        if self.off_grid not in (True, False):
            raise ArgumentTypeError(f"off_grid must be True or False, not {self.off_grid!r}.")
        put("off_grid", bool(self.off_grid))
