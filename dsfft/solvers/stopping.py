"""When a search stops, and what it then tells the user.

Every method stops by the same rule. `reached` says whether the goal is met, and `stagnant` whether
more rounds have stopped helping. A search that ends names its `Reason`, from which `conclude`
derives the status and the message.
"""

import math
from collections.abc import Sequence
from enum import Enum
from typing import Any, NamedTuple

import numpy as np

from dsfft.core.goal import Goal
from dsfft.core.report import Status
from dsfft.numerics.least_squares import sum_of_squares
from dsfft.numerics.rounding import EPSILON
from dsfft.solvers.search import Outcome

#: Fresh values that can vouch for an exact fit. 99 times in 100 they meet any given quarter.
FEWEST_VALIDATED = 16
# A mean of float64 values is this far from their common value, relatively, if they are all equal.
_CONSTANT = 64 * EPSILON


class Reason(Enum):
    """Why a search ended. Each has a status, and the sentence that begins its message."""

    EXACT = "exact", ""
    WITHIN_TOL = "approximate", "The error is within tol."
    K_MODES = "approximate", "The k largest modes were found."
    ABOVE_NOISE = "approximate", "All modes above the noise were found."
    ROUNDING = "approximate", "What remains is close to the rounding level."
    #: Stagnation, or the end of the budget, with all the modes that were asked for in hand.
    BEST_FIT = "approximate", "This is the best fit that the samples allow."
    RUNNING = "incomplete", "The job has not finished."
    BUDGET = "incomplete", "The budget does not cover the next round."
    MEMORY = "incomplete", "The next round would not fit in memory."
    STAGNATION = "incomplete", "More samples no longer improve the fit."
    #: The default budget, or the patience of a job without a goal, ran out while modes kept coming.
    ENDLESS = "incomplete", "The spectrum has no end in sight."
    DISAGREEMENT = "incomplete", "Fresh points keep showing more than the fit explains."
    NO_MODES = "incomplete", "No mode stands out from the noise."
    NO_DATA = "incomplete", "Every value that was read is missing."

    def __init__(self, status: Status, sentence: str) -> None:
        self.status, self.sentence = status, sentence


class Ending(NamedTuple):
    """A reason, and sentences that the method adds: what it saw, and what else to try."""

    reason: Reason = Reason.RUNNING
    detail: str = ""


class Validation(NamedTuple):
    """A fit's error on values that it never saw. The defaults mean that there were none.

    Attributes:
        residual: ‖values − fit‖ / ‖values‖.
        unexplained: ‖values − fit‖² / ‖values − mean‖², which is 1 − R².
        size: the number of values (of each output) that were not missing.
    """

    residual: float = math.nan
    unexplained: float = math.nan
    size: int = 0

    def within(self, tol: float | None) -> bool:
        """Whether the RMS error is at most `tol` times the RMS variation about the mean."""
        return tol is not None and self.unexplained <= tol**2


def validate(values: np.ndarray, fitted: np.ndarray) -> Validation:
    """Compare (n,) or (n, outputs) values with a fit, leaving out the rows that hold a NaN.

    Outputs count alike whatever their units: their squared relative errors are averaged.
    """
    if values.ndim == 1:
        # Most values are of a moderate size, vary, and have no gaps: that takes a third as long.
        if values.dtype.char in "dD" and 1e-60 < (total := sum_of_squares(values)) < 1e60:
            spread = total - abs(np.add.reduce(values).item()) ** 2 / len(values)
            if spread > 1e-4 * total:
                left = sum_of_squares(values - fitted)
                return Validation(math.sqrt(left / total), left / spread, len(values))
        values, fitted = values[:, None], fitted[:, None]
    values = values.astype(np.result_type(values, np.float64), copy=False)
    top = np.abs(values).max(axis=0, initial=0.0)
    if np.isnan(top).any():
        kept = ~np.isnan(values).any(axis=1)
        return validate(values[kept], fitted[kept])
    if not len(values):
        return Validation()
    unit = np.where(top > 0, top, 1.0)  # squares of tiny or huge values would not fit
    values, errors = values / unit, (values - fitted) / unit
    parts = np.abs((errors, values, values - values.mean(axis=0)))
    error, energy, variation = np.einsum("pno,pno->po", parts, parts)
    rounding = _CONSTANT**2 * energy
    with np.errstate(divide="ignore", invalid="ignore"):
        squares = np.where(error > 0, error / energy, error)
        # A constant leaves nothing to explain: a fit either gives it or does not.
        shares = np.where(variation > rounding, error / variation, error > rounding)
    unexplained = float(shares.mean()) if len(values) > 1 else math.nan
    return Validation(math.sqrt(squares.mean()), unexplained, len(values))


def reached(goal: Goal, validation: Validation, level: float, whole: bool = False) -> Reason | None:
    """The goal that a validation shows to be met, if any.

    `level` is the relative rounding level. `whole` says that the values were all that the signal
    has, so that any number of them is proof.
    """
    if validation.residual <= level and (whole or validation.size >= FEWEST_VALIDATED):
        return Reason.EXACT
    return Reason.WITHIN_TOL if validation.within(goal.tol) else None


def stagnant(
    history: Sequence[tuple[float, float]], growth: float = 2.0, gain: float = 0.01, rounds: int = 2
) -> bool:
    """Whether the error has stopped falling, from (samples so far, error) after each round.

    It has if the latest `rounds` rounds or more, which together multiplied the samples by `growth`,
    took less than the share `gain` off the least error before them.
    """
    before = [error for spent, error in history[:-rounds] if spent * growth <= history[-1][0]]
    if not before:
        return False
    return min(error for _, error in history[len(before) :]) > (1 - gain) * min(before)


def conclude(
    frequencies: np.ndarray,
    coefficients: np.ndarray,
    real: bool,
    goal: Goal,
    ending: Ending,
    validation: Validation,
    warning: str = "",
    **fields: Any,
) -> Outcome:
    """The outcome of a search that ended so. `fields` are further fields of `Outcome`."""
    reason = ending.reason
    status = reason.status
    message = " ".join(filter(None, (reason.sentence, ending.detail, _remedy(reason, goal))))
    if reason not in (Reason.EXACT, Reason.RUNNING) and validation.residual <= (goal.tol or -1):
        status = "approximate"
        if validation.unexplained > (goal.tol or 0) ** 2:
            warning += (
                " The error is within tol only beside the signal's mean: it is "
                f"{math.sqrt(validation.unexplained):.2g} of the variation about the mean."
            )
    return Outcome(
        frequencies,
        coefficients,
        real,
        status,
        validation.residual,
        message,
        warning=warning.strip(),
        unexplained=validation.unexplained,
        **fields,
    )


def advise(goal: Goal, **changes: str) -> str:
    """Advice on arguments that never asks for one that was given.

    `advise(goal, k="raise", tol="lower")` is "Give k or tol.", "Raise k or give tol.", and so on.
    """
    steps = [
        (change if getattr(goal, name) is not None else "give", name)
        for name, change in changes.items()
    ]
    words = [
        name if index and verb == steps[index - 1][0] else f"{verb} {name}"
        for index, (verb, name) in enumerate(steps)
    ]
    text = " or ".join(filter(None, (", ".join(words[:-1]), words[-1])))
    return f"{text[0].upper()}{text[1:]}."


def _remedy(reason: Reason, goal: Goal) -> str:
    match reason:
        case Reason.BUDGET:
            limits = [name for name in ("max_samples", "max_bytes") if getattr(goal, name)]
            names = " or ".join(limits) or "max_samples above its default"
            return f"Raise {names}; with a store, the samples so far are used again."
        case Reason.ENDLESS:
            return "Say when to stop. " + advise(goal, k="lower", tol="raise", max_samples="raise")
        case Reason.NO_DATA:
            return "NaN, masked and declared missing values are left out: check the source."
    return ""
