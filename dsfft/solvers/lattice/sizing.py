"""How long and how widely shifted a round's lines should be."""

import math
from typing import NamedTuple

from dsfft.core.problem import Problem
from dsfft.sampling.lattice import UNIT
from dsfft.sampling.shifts import MAX_RADIX, shift_codes

# Bins per mode, over all rounds, at which peeling finishes (1.22 in the limit).
PEELING_BINS = 1.3


class Sizing(NamedTuple):
    """`lines` lines of `bins` bins, whose shifts tell `radix` values apart.

    `samples` is the likely cost of all the rounds that it takes to find the modes.
    """

    bins: int
    radix: float
    lines: int
    samples: float


def fewest_bins(missing: float, ripe: bool = False) -> int:
    """Three stages of 0.41 bins per mode just peel; a few modes need relatively more.

    If they fall just short they are `ripe`, and in simulations half as many bins finish the job.
    """
    return math.ceil((0.22 if ripe else 0.43) * missing + 0.7 * math.sqrt(missing) + 0.5)


def size_lines(problem: Problem, missing: float, noise: float, bins: int) -> Sizing:
    """The cheapest lines of at least `bins` bins that decode the missing modes.

    `noise` is a sample's RMS error over a mode's magnitude. Longer lines average it down, and
    so allow wider shifts and fewer of them.
    """
    codes = shift_codes(problem.shape, problem.continuous)
    fewest = codes.lines(MAX_RADIX)
    # Standard deviations between a phase and the next digit's, for all of a mode's digits to hold.
    margin = 1.5 + math.sqrt(2 * math.log(fewest + 1))
    # A function's shifts are rounded, which no averaging undoes.
    slip = max(problem.shape) / UNIT if problem.continuous else 0.0
    best: Sizing | None = None
    while best is None or fewest * _all_bins(missing, bins) < best.samples:
        error = noise / (2 * math.pi * math.sqrt(bins)) + slip + 1e-17
        if (radix := 1 / (2 * margin * error)) >= 2:
            lines = codes.lines(radix)
            samples = lines * _all_bins(missing, bins)
            if best is None or samples < best.samples:
                best = Sizing(bins, radix, lines, samples)
        bins = math.ceil(bins * 1.2)
    return best


def _all_bins(missing: float, bins: int) -> float:
    """Bins over all rounds: a second stage if any two modes collide, a third if they crowd."""
    second = -math.expm1(-missing * (missing - 1) / (2 * bins))
    return max(PEELING_BINS * missing, bins * (1 + second + min(1.0, (0.6 * missing / bins) ** 2)))
