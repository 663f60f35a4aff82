"""The level of the noise under the peaks of a spectrum.

The powers of the bins are taken from the smallest up. With m the mean of the first n, the next
is a peak if it exceeds m·F(n), where F(n) is the ratio of a bin to such a mean that Gaussian noise
passes with the stated chance. The floor is the last m. This is forward consecutive mean excision
(Saarnisaari, Henttu and Juntti 2005, IEEE Trans. Commun. 53, 395). Unlike a median it is as
precise as a plain mean, and it holds when most of the bins are peaks.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dsfft.core.problem import Problem
from dsfft.numerics.detection import threshold
from dsfft.numerics.rounding import level_at

# The smallest few bins of noise can be far under the next by chance, which F(n) does not allow for.
_FEWEST_QUIET = 12
#: This many bins give the floor's power to 0.8%.
SAMPLE_BINS = 2**14


class NoiseFloor(NamedTuple):
    """Scalars for one spectrum, and arrays for a stack of them.

    Attributes:
        power: the mean power of a bin that holds only noise.
        quiet: how many bins gave it: the smallest ones.
        limit: the power above which a bin is a peak.
    """

    power: Any
    quiet: Any
    limit: Any


def noise_floor(
    powers: np.ndarray,
    chance: float,
    *,
    freedom: float = 2,
    known: float = 0.0,
    negligible: float = 0.0,
    fewest: int = _FEWEST_QUIET,
) -> NoiseFloor:
    """The floor of (..., bins) powers, in any order. For many bins, pass those at `sample_bins`.

    Args:
        chance: that with which one bin of noise is taken for a peak.
        freedom: the real values whose squares a power sums: 2 for a complex bin, 1 for a real one.
        known: a power that the noise is known to have at least.
        negligible: a power that is never a peak, such as that of rounding.
        fewest: the least number of bins that make a floor, unless they are as low as `known` or
            `negligible`, where two do.
    """
    bins = powers.shape[-1]
    if not bins:
        return NoiseFloor(known, 0, math.inf)
    ranked = np.sort(powers, axis=-1)
    counts, ratios = _ratios(bins, chance, freedom)
    means = np.maximum(ranked.cumsum(axis=-1, dtype=np.float64) / counts, known)
    limits = np.maximum(means * ratios, negligible)
    ends = np.ones(ranked.shape, bool)
    np.greater(ranked[..., 1:], limits[..., :-1], out=ends[..., :-1])
    few = min(fewest, bins) - 1
    # The mean of a few bins may well be 4 times the power that they are drawn from.
    ends[..., :few] &= (means[..., :few] <= max(4 * known, negligible)) & (counts[:few] > 1)
    last = ends.argmax(axis=-1)
    if ranked.ndim == 1:
        return NoiseFloor(float(means[last]), int(last) + 1, float(limits[last]))
    at = (*np.indices(last.shape, sparse=True), last)
    return NoiseFloor(means[at], last + 1, limits[at])


def sample_bins(count: int, most: int = SAMPLE_BINS) -> np.ndarray:
    """At most `most` distinct indices below `count`, which follow no period of the data."""
    if count <= most:
        return np.arange(count)
    step = int(count * (math.sqrt(5) - 1) / 2)
    while math.gcd(step, count) > 1:
        step += 1
    return np.arange(most) * step % count


@lru_cache(maxsize=32)
def _ratios(bins: int, chance: float, freedom: float) -> tuple[np.ndarray, np.ndarray]:
    """n and F(n), for n from 1 to `bins`."""
    counts = np.arange(1.0, bins + 1)
    if freedom == 2:
        return counts, threshold(chance, 1, 2, 2 * counts)
    # Other quantiles are slow to compute, and smooth in 1 / n.
    knots = np.unique(np.geomspace(1, bins, 64).round())
    logs = np.log(threshold(chance, 1, freedom, freedom * knots))
    return counts, np.exp(np.interp(-1 / counts, -1 / knots, logs))


def largest_spur(problem: Problem, level: float, epsilon: float) -> float:
    """The largest false mode that rounding makes at this level, over the signal's RMS.

    The errors of a periodic signal repeat, and so gather in a few modes. None exceeds their RMS,
    which is a quarter of the level for phases and under epsilon / 2 for storage.
    """
    stored = level_at(problem, 0, epsilon) - level_at(problem, 0, 0.0)
    return (level - stored) / 4 + epsilon / 2
