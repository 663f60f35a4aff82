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
    if (size := len(frequencies)) < 2:
        return np.ones(size, np.int64), 0
    tolerances = np.broadcast_to(tolerances, (size, size))
    # A line that presses on the lowest frequency is a trend, and has no period.
    strengths = np.where(frequencies > low, strengths, 1e-30 * strengths)
    families = []
    for anchor in np.argsort(-strengths)[:_ANCHORS].tolist():
        orders = np.array(_orders(frequencies.tolist(), anchor, tolerances[anchor].tolist(), low))
        families.append(orders)
        if orders.all():
            break
    orders = max(families, key=lambda orders: strengths[orders > 0].sum())
    return orders, int((strengths * (orders > 0)).argmax())


def _orders(
    frequencies: list[float], anchor: int, tolerances: list[float], low: float
) -> list[int]:
    """Those of the largest family that holds the line `anchor`."""
    best = {1: anchor}
    for divisor in range(1, _STRONGEST + 1):
        fundamental = frequencies[anchor] / divisor
        if (divisor > 1 and fundamental < low) or fundamental < _SLOWEST:
            break
        misses = (abs(math.remainder(frequency, fundamental)) for frequency in frequencies)
        near = sorted(
            (round(frequencies[line] / fundamental), miss, line)
            for line, miss in enumerate(misses)
            if miss <= tolerances[line] or line == anchor
        )
        members, reached = {}, 0
        for order, _, line in near:
            if reached < order <= reached + _SKIPPED + 1:
                members[reached := order] = line
        shown = math.gcd(divisor, *(order for order in members if order <= 3)) == 1
        if shown and divisor in members and len(members) > len(best):
            best = members
        if len(best) == len(frequencies):
            break
    orders = [0] * len(frequencies)
    for order, line in best.items():
        orders[line] = order
    return orders


def relatives(frequencies: np.ndarray, orders: np.ndarray, anchor: int) -> np.ndarray:
    """Where the family's next lines would be: its gaps, its next harmonics, and undertones."""
    fundamental = frequencies[anchor] / orders[anchor]
    absent = np.ones(orders.max() + _SKIPPED + 2, bool)
    absent[orders] = absent[0] = False
    return fundamental * np.append(np.flatnonzero(absent), _UNDERTONES * (orders[anchor] == 1))
