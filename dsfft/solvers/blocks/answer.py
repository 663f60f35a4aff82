"""From fitted tones to the modes that are returned."""

from typing import NamedTuple

import numpy as np

from dsfft.bases.leakage import expand, mean_power
from dsfft.bases.selection import largest
from dsfft.core.goal import Goal
from dsfft.core.problem import Problem


class Answer(NamedTuple):
    """Modes, largest first. `omitted` is the mean power of the tones that they leave out."""

    frequencies: np.ndarray
    coefficients: np.ndarray
    real: bool
    omitted: float


def answer(
    problem: Problem,
    goal: Goal,
    frequencies: np.ndarray,
    amplitudes: np.ndarray,
    real: bool,
    floor: float,
) -> Answer:
    """The largest lines, or DFT coefficients, of tones. Leakage under `floor` is left out."""
    whole = np.array_equal(frequencies, np.rint(frequencies))
    if goal.off_grid or whole:
        lines = frequencies if goal.off_grid else frequencies.astype(np.int64)
        modes = largest(problem, lines, amplitudes, goal.k, real)
        tail = np.argsort(-np.abs(amplitudes), kind="stable")[len(modes[1]) :]
        return Answer(*modes, mean_power(problem, frequencies[tail], amplitudes[tail]))
    modes = largest(problem, *expand(problem, frequencies, amplitudes, goal.k, floor), goal.k, real)
    total = mean_power(problem, frequencies, amplitudes)
    # The difference is known only to the rounding of the total.
    return Answer(*modes, max(total - float(np.vdot(modes[1], modes[1]).real), 1e-16 * total))
