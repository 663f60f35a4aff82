"""Chunks that are spread over an array, and how much of it they can miss.

The array is cut into n strata of equal volume, and each gives one uniformly random chunk. Any
share p of the T chunks is then missed with a chance of at most (1 − p)^n, and of at most
(1 − n/T)^(pT): both follow from the inequality of the arithmetic and geometric means.
"""

import math
from bisect import bisect_left

import numpy as np

# The chance of missing a region as large as the blind spot.
_MISS = 0.05


def strata(counts: np.ndarray, number: int) -> np.ndarray:
    """(number, 2, dim) the lower and upper corners of equal, compact parts of a grid of chunks.

    The corners are shares of each axis. No axis is cut finer than its chunks while another can be.
    """
    cells, waiting = [], [(np.outer([0.0, 1.0], np.ones(len(counts))), number)]
    while waiting:
        cell, parts = waiting.pop()
        if parts < 2:
            cells += [cell] * parts
            continue
        sides = cell[1] - cell[0]
        axis = int(np.argmax(np.where(sides * counts >= 2, 2 + sides, sides * counts)))
        lower, upper = cell.copy(), cell.copy()
        lower[1, axis] = upper[0, axis] = cell[0, axis] + sides[axis] * (parts // 2) / parts
        waiting += [(upper, parts - parts // 2), (lower, parts // 2)]
    return np.reshape(cells, (number, 2, len(counts)))


def stratified(rng: np.random.Generator, counts: np.ndarray, number: int) -> np.ndarray:
    """(number, dim) indices of one chunk in each stratum. Small strata may share a chunk."""
    cells = strata(counts, number)
    shares = rng.uniform(cells[:, 0], cells[:, 1])
    return np.minimum((shares * counts).astype(np.int64), counts - 1)


def blind_spot(read: int, total: float) -> float:
    """The largest share of `total` chunks that `read` random ones miss with a chance over 5%."""
    if not 0 < read < total:
        return float(read < total)
    finite = math.log(_MISS) / (total * math.log1p(-read / total)) if total < 2**53 else 1.0
    return min(1 - _MISS ** (1 / read), finite, 1 - read / total)


def needed(share: float, total: int) -> int:
    """The fewest random chunks whose blind spot is at most this share."""
    total = min(total, 2**53)
    return bisect_left(range(total), True, key=lambda read: blind_spot(read, total) <= share)
