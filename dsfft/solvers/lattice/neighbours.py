"""Finding modes next to known ones.

A smooth function's small modes are too faint to decode by phase, but each differs from a larger
one on a single axis. Testing those few candidates against unshifted lattices takes fewer samples.
"""

import math
from collections.abc import Sequence

import numpy as np

from dsfft.bases.turns import cis, dot
from dsfft.core.compiled import kernel
from dsfft.core.problem import Problem
from dsfft.numerics.detection import FALSE_ALARM, threshold
from dsfft.sampling.peeling import nearest_bin, window_gain
from dsfft.solvers.lattice.residuals import Binned
from dsfft.solvers.lattice.survey import Survey
from dsfft.solvers.registry import unlisted

# The largest modes try every axis and long steps, and so discover the axes that matter.
_SCOUTS, _SCOUT_REACH = 12, 32
# The rest take short steps on those axes. Two, as many spectra vanish at every other frequency.
_REACH = 2
# Candidates scored in one go: 16 MB.
_MOST_CANDIDATES = 2**20


def neighbours(
    problem: Problem,
    lattices: Sequence[Binned],
    seen: Survey,
    modes: np.ndarray,
    searched: np.ndarray | None,
) -> tuple[np.ndarray, int]:
    """The promising new (n, dim) neighbours of modes, given largest first, and the number tried.

    Those of the `searched` modes are passed over. With None, the constant is a parent too.
    """
    widest = problem.band - 1 if problem.continuous else problem.band // 2
    parents = modes if searched is None else modes[unlisted(modes, searched)]
    active, moves = np.flatnonzero(modes.any(axis=0)), []
    if searched is None:
        scouts = np.vstack([np.zeros((1, problem.dim), dtype=np.int64), parents[:_SCOUTS]])
        reach = min(widest, _SCOUT_REACH, 1 + _MOST_CANDIDATES // (2 * scouts.size))
        moves.append((scouts, np.arange(problem.dim), np.arange(-reach, reach + 1)))
    if len(active) and len(parents):
        steps = np.array([n for n in range(-_REACH, _REACH + 1) if 0 < abs(n) <= widest])
        moves.append((parents[: 1 + _MOST_CANDIDATES // (len(active) * len(steps))], active, steps))
    trials = sum(math.prod(map(len, move)) for move in moves)
    # Clipping costs a true neighbour up to half of its score.
    bar = float(threshold(FALSE_ALARM, 1 + trials)) / 2
    found = np.vstack([parents[:0]] + [_shortlist(lattices, seen, *move, bar) for move in moves])
    wrapped = problem.centre(found)
    found = found[(found == wrapped).all(axis=1)] if problem.continuous else wrapped
    return found[unlisted(found, modes)], trials


def _shortlist(
    lattices: Sequence[Binned],
    seen: Survey,
    parents: np.ndarray,
    axes: np.ndarray,
    steps: np.ndarray,
    bar: float,
) -> np.ndarray:
    """The (n, dim) candidates, a parent plus a step on an axis, that match the bins."""
    sums = np.zeros((len(parents), len(axes), len(steps)), dtype=np.complex128)
    precision = 0.0
    for binned in lattices:
        noise, bins = seen.noise(binned.lattice), binned.residual[:, 0]
        # Clipped at four standard deviations, no single bin can carry a candidate.
        clipped = bins / (noise * np.maximum(1, np.abs(bins) / (4 * math.sqrt(noise))))
        _correlate(sums, clipped, parents, axes, steps, *binned.hashing.geometry[:4])
        precision += (0.5 if binned.lattice.windowed else 1) / noise
    scores = np.abs(sums.ravel()) ** 2 / precision
    passed = np.flatnonzero(scores > bar)
    most = max(256, min(8 * len(parents) + 4096, 2**23 // parents.shape[1]))
    passed = passed[np.argsort(-scores[passed])[:most]]
    parent, axis, step = np.unravel_index(passed, sums.shape)
    candidates = parents[parent]
    candidates[np.arange(len(passed)), axes[axis]] += steps[step]
    return candidates


@kernel
def _correlate(
    sums: np.ndarray,
    bins: np.ndarray,
    parents: np.ndarray,
    axes: np.ndarray,
    steps: np.ndarray,
    high: np.ndarray,
    low: np.ndarray,
    orders: np.ndarray,
    windowed: bool,
) -> None:
    """Add one lattice's estimate of each candidate. A step changes each phase by one product."""
    rank, dim = len(orders), parents.shape[1]
    phases = np.empty(rank + 1, np.uint64)
    for m in range(len(parents)):
        for j in range(rank + 1):
            phases[j] = dot(parents[m], high, low, j * dim)
        for a in range(len(axes)):
            for s in range(len(steps)):
                step, index, offset = np.uint64(steps[s]), 0, 0.0
                for j in range(rank):
                    phase = phases[j] + step * high[j * dim + axes[a]]
                    nearest, offset = nearest_bin(phase, orders[j])
                    index = index * orders[j] + nearest
                turn = cis(phases[rank] + step * high[rank * dim + axes[a]])
                value = bins[index] * turn.conjugate()
                sums[m, a, s] += value * window_gain(offset) if windowed else value
