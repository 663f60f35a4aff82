"""Which lines are harmonics of one fundamental."""

import math

import numpy as np

#: A line is no harmonic if it is further from one than this, in cycles over the span.
NEAR = 0.35
# Below this, the multiples of a fundamental are so dense that any line is near one.
_SLOWEST = 3.0
# The strongest lines, whose families are compared.
_ANCHORS = 8
# The strongest line may be up to this harmonic of the fundamental.
_STRONGEST = 4
# A series of harmonics may skip this many. More would take chance ratios for harmonics.
_SKIPPED = 2
# The ratios to the strongest line at which a lower fundamental would show first.
_UNDERTONES = np.array([1 / 2, 3 / 2, 1 / 3, 2 / 3])


def family_of(
    frequencies: np.ndarray, strengths: np.ndarray, tolerances: np.ndarray | float, low: float
) -> tuple[np.ndarray, int]:
    """The family with the most strength: each line's harmonic number or 0, and its strongest line.

    `tolerances` is one number, or (lines, lines) for each line's ratio to each other.
    """
    size = len(frequencies)
    tolerances, placed = np.broadcast_to(tolerances, (size, size)), np.zeros(size, bool)
    # A line that presses on the lowest frequency is a trend, and has no period.
    strengths = np.where(frequencies > low, strengths, 1e-30 * strengths)
    families = []
    for anchor in np.argsort(-strengths)[:_ANCHORS].tolist():
        if not placed[anchor]:
            orders = _orders(frequencies, anchor, tolerances[anchor], low)
            placed |= orders > 0
            families.append((orders, anchor))
    return max(families, key=lambda family: strengths[family[0] > 0].sum())


def _orders(frequencies: np.ndarray, anchor: int, tolerances: np.ndarray, low: float) -> np.ndarray:
    """Those of the largest family that holds the line `anchor`."""
    best = (np.arange(len(frequencies)) == anchor).astype(np.int64)
    for divisor in range(1, _STRONGEST + 1):
        fundamental = frequencies[anchor] / divisor
        if (divisor > 1 and fundamental < low) or fundamental < _SLOWEST or best.all():
            break
        nearest = np.rint(frequencies / fundamental).astype(np.int64)
        misses = np.abs(frequencies - nearest * fundamental)
        orders, reached = np.zeros_like(best), 0
        for line in np.lexsort((misses, nearest)):
            near = line == anchor or misses[line] <= tolerances[line]
            if near and reached < nearest[line] <= reached + _SKIPPED + 1:
                orders[line] = reached = nearest[line]
        shown = orders[anchor] and math.gcd(divisor, *orders[orders <= 3].tolist()) == 1
        if shown and np.count_nonzero(orders) > np.count_nonzero(best):
            best = orders
    return best


def relatives(frequencies: np.ndarray, orders: np.ndarray, anchor: int) -> np.ndarray:
    """Where the family's next lines would be: its gaps, its next harmonics, and undertones."""
    fundamental = frequencies[anchor] / orders[anchor]
    absent = np.ones(orders.max() + _SKIPPED + 2, bool)
    absent[orders] = absent[0] = False
    return fundamental * np.append(np.flatnonzero(absent), _UNDERTONES * (orders[anchor] == 1))
