"""When a term stands out from noise.

Under Gaussian noise, a term's power over the estimated power of noise follows Fisher's F
distribution, with `freedom` and `evidence` real degrees of freedom. One real coefficient has a
freedom of 1, and a complex one 2. The best of several candidates is judged by Bonferroni's bound.
"""

import math

import numpy as np
from numpy.typing import ArrayLike

#: The chance that noise alone yields a mode, in a whole search.
FALSE_ALARM = 1e-4
# Beyond this, the noise is as good as known.
_CERTAIN = 1e9


def threshold(
    false_alarm: float,
    trials: ArrayLike = 1.0,
    freedom: float = 2,
    evidence: ArrayLike = math.inf,
) -> np.ndarray:
    """The power, over that of noise, which any of `trials` candidates passes with this chance."""
    chance = np.clip(false_alarm / np.asarray(trials, dtype=float), 1e-300, 1.0)
    evidence = np.minimum(evidence, _CERTAIN)
    if freedom == 2:
        return evidence / 2 * np.expm1(np.minimum(-2 * np.log(chance) / evidence, 700))
    from scipy.special import betaincinv

    left = betaincinv(evidence / 2, freedom / 2, chance)
    return evidence / freedom * (1 - left) / np.maximum(left, 1e-290)


def false_alarm(
    ratio: ArrayLike, trials: ArrayLike = 1.0, freedom: float = 2, evidence: ArrayLike = math.inf
) -> np.ndarray:
    """The chance that the best of `trials` independent candidates has this power, over noise's."""
    from scipy.special import fdtrc

    chance = fdtrc(freedom, np.minimum(evidence, _CERTAIN), ratio)
    return -np.expm1(np.asarray(trials) * np.log1p(-np.minimum(chance, 1 - 1e-16)))
