"""How long and how widely shifted a round's lattices should be."""

import math
from typing import NamedTuple

from dsfft.core.problem import UNIT, Problem
from dsfft.sampling.shifts import MAX_RADIX, Digits
from dsfft.sampling.syndromes import Syndromes
from dsfft.solvers.lattice import tuning


class Sizing(NamedTuple):
    """Lattices of `bins` bins, whose shifts tell `radix` values apart.

    `samples` is the likely cost of all the rounds that it takes to find the modes.
    """

    bins: int
    radix: float
    samples: float


def fewest_bins(missing: float) -> int:
    """A third of the bins that peeling takes. A few modes need relatively more."""
    return math.ceil(tuning.PEELING_BINS / 3 * missing + 0.7 * math.sqrt(missing) + 0.5)


def roomy_bins(missing: float) -> int:
    """With two bins to a mode, three lattices nearly always peel in one round."""
    return math.ceil(2 * missing + 4)


def size_lattices(
    problem: Problem, code: Digits | Syndromes, missing: float, noise: float, bins: int
) -> Sizing:
    """The cheapest lattices of at least `bins` bins that decode the missing modes.

    `noise` is a sample's RMS error over a mode's magnitude. Longer lattices average it down, and
    so allow wider shifts and fewer of them.
    """
    fewest = code.copies(MAX_RADIX)
    # Standard deviations between a phase and the next digit's, for all of a mode's digits to hold.
    margin = 1.5 + math.sqrt(2 * math.log(fewest + 1))
    # A function's shifts are rounded, which no averaging undoes.
    slip = problem.band / UNIT if problem.continuous else 0.0
    best: Sizing | None = None
    while best is None or fewest * _all_bins(missing, bins) < best.samples:
        error = noise / (2 * math.pi * math.sqrt(bins)) + slip + 1e-17
        if (radix := 1 / (2 * margin * error)) >= 2:
            samples = code.copies(radix) * _all_bins(missing, bins)
            if best is None or samples < best.samples:
                best = Sizing(bins, radix, samples)
        bins = math.ceil(bins * 1.2)
    return best


def _all_bins(missing: float, bins: int) -> float:
    """Bins over all rounds: a second lattice if any two modes collide, a third if they crowd."""
    second = -math.expm1(-missing * (missing - 1) / (2 * bins))
    return max(
        tuning.PEELING_BINS * missing, bins * (1 + second + min(1.0, (0.6 * missing / bins) ** 2))
    )
