"""Calling the user's function on a batch of points, at some of which it may fail."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from dsfft.signals.faults import FailedRun, FunctionError, describe, fault_at
from dsfft.signals.values import Outputs, Unusable, as_values, expected

#: A row of the batch, with the values from that row on, or with the failure at that row.
Calls = Iterator[tuple[int, np.ndarray | FailedRun]]
#: Builds the batch's points anew, since the function may have changed those that it was given.
Given = Callable[[], np.ndarray]

_ONE_AT_A_TIME = "If f takes one point at a time, pass vectorized=False."
# After a batch has raised, a call takes this share of the points that have succeeded since the
# last failure. So that share at most is wasted, and rare failures need few calls.
_RISKED = 1 / 4


def call_each(f: Callable[..., Any], points: np.ndarray, given: Given, outputs: Outputs) -> Calls:
    """One call for each point."""
    for row, point in enumerate(points):
        result: np.ndarray | FailedRun
        try:
            value = f(point)
            result = (
                FailedRun("f returned None.") if value is None else as_values(value, 1, outputs)
            )
        except Unusable as what:
            advice = f"With vectorized=False it must return {expected(outputs)}. {what.advice}"
            raise fault_at(given()[row], f"f returned {what}.", advice) from None
        except (Exception, SystemExit) as error:
            result = _raised(error)
        yield row, result


def call_batch(f: Callable[..., Any], points: np.ndarray, given: Given, outputs: Outputs) -> Calls:
    """One call for all points. If that raises, smaller ones isolate the points at fault."""
    first = _attempt(f, points, outputs)
    if isinstance(first, np.ndarray):
        yield 0, first
        return
    points, start, streak = given(), 0, 0
    while start < len(points):
        group = points[start : start + max(1, int(streak * _RISKED))].copy()
        result = first if len(points) == 1 else _attempt(f, group, outputs)
        if isinstance(result, np.ndarray):
            yield start, result
            start, streak = start + len(group), streak + len(group)
            continue
        streak = 0
        if len(group) == 1:
            suspect = start == 0 and isinstance(result, TypeError | IndexError | ValueError)
            advice = f" It was given points of shape {points.shape}. {_ONE_AT_A_TIME}"
            yield start, _raised(first if type(first) is type(result) else result, advice * suspect)
            start += 1
    # Row len(points) stands for the batch as a whole. Who skips failed runs has lost nothing.
    yield start, _raised(first, f" It did not do so again on a single point. {_ONE_AT_A_TIME}")


def _attempt(
    f: Callable[..., Any], points: np.ndarray, outputs: Outputs
) -> np.ndarray | BaseException:
    shape = points.shape
    try:
        return as_values(f(points), shape[0], outputs)
    except Unusable as what:
        wanted = shape[:1] if outputs is None else (shape[0], len(outputs))
        raise FunctionError(
            f"Given points of shape {shape}, f returned {what}. It must return {expected(outputs)} "
            f"for each point, in shape {wanted}. {what.advice or _ONE_AT_A_TIME}"
        ) from None
    except (Exception, SystemExit) as error:
        return error


def _raised(error: BaseException, advice: str = "") -> FailedRun:
    failure = FailedRun(f"f raised {describe(error)}{advice}")
    failure.__cause__ = error
    return failure
