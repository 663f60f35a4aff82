"""Finding modes next to known ones.

A smooth function's small modes are too faint to decode by phase, but each differs from a larger
one on a single axis. Testing those few candidates against the probes takes far fewer samples.
"""

import math

import numpy as np

from dsfft.bases.turns import cis, dot
from dsfft.core.compiled import kernel
from dsfft.sampling.hashing import nearest_bin, window_gain
from dsfft.sampling.subgroups import group_of
from dsfft.solvers.lattice.evidence import Evidence, Floor
from dsfft.solvers.lattice.refit import Design, discount, support

# The largest modes try every axis and long steps, and so discover the axes that matter.
_SCOUTS, _SCOUT_REACH = 12, 32
# The rest take short steps on those axes. Two, as many spectra vanish at every other frequency.
_REACH = 2
# Candidates scored in one go.
_MOST_CANDIDATES = 2**20
# Noise passes one candidate in e^_MARGIN searches.
_MARGIN = 8.0


def add_neighbours(evidence: Evidence, floor: Floor, parents: np.ndarray | None) -> np.ndarray:
    """Add the neighbours that the probes support, and return their (n, dim) frequencies.

    `parents` are the modes whose surroundings are new; None means all, and the constant.
    """
    problem, registry = evidence.problem, evidence.registry
    widest = max(problem.shape) - 1 if problem.continuous else max(problem.shape) // 2
    active = np.flatnonzero(registry.frequencies.any(axis=0))
    moves = []
    if parents is None:
        parents = registry.frequencies[np.argsort(-np.abs(registry.coefficients))]
        scouts = np.vstack([np.zeros((1, problem.dim), dtype=np.int64), parents[:_SCOUTS]])
        reach = min(widest, _SCOUT_REACH, 1 + _MOST_CANDIDATES // (2 * scouts.size))
        moves.append((scouts, np.arange(problem.dim), np.arange(-reach, reach + 1)))
    if len(active) and len(parents):
        steps = np.array([n for n in range(-_REACH, _REACH + 1) if 0 < abs(n) <= widest])
        moves.append((parents[: 1 + _MOST_CANDIDATES // (len(active) * len(steps))], active, steps))

    threshold = math.log(1 + sum(len(p) * len(a) * len(s) for p, a, s in moves)) + _MARGIN
    candidates = np.vstack(
        [parents[:0]] + [_shortlist(evidence, floor, *move, threshold / 2) for move in moves]
    )
    wrapped = problem.centre(candidates)
    candidates = candidates[(candidates == wrapped).all(axis=1)] if problem.continuous else wrapped
    candidates = candidates[registry.unknown(candidates)]
    if not len(candidates):
        return candidates

    estimates, precisions = Design(evidence.probes, candidates).opinions(floor)
    weights = precisions
    for _ in range(4):
        coefficients = (weights * estimates).sum(axis=0) / weights.sum(axis=0)
        weights = precisions * discount(precisions * np.abs(estimates - coefficients) ** 2)
    gains = support(estimates, estimates - coefficients, precisions)
    # Any candidate that shares a bin with an unfound mode looks good on that one probe.
    scores = gains.sum(axis=0) - gains.max(axis=0)
    scores[np.abs(coefficients) ** 2 <= floor.negligible] = 0
    # The fit needs several bins per mode.
    room = max(0, evidence.samples // 4 - len(registry))
    best = np.argsort(-scores)[: min(room, np.count_nonzero(scores > threshold))]
    if not problem.continuous and group_of(problem.shape).categorical:
        best = best[_distinct(evidence, candidates[best])]
    evidence.add_modes(candidates[best], coefficients[best])
    return candidates[best]


def _distinct(evidence: Evidence, candidates: np.ndarray) -> np.ndarray:
    """A mask of the candidates, best first, that no better or known mode can stand in for.

    Moves along short axes lead to few of a subgroup's bins. Look-alikes that were all taken would
    share one coefficient, and their errors would breed further false modes.
    """
    known = len(evidence.registry)
    frequencies = np.vstack([evidence.registry.frequencies, candidates])
    bins = [probe.hashing.footprint(frequencies).bins[:, 0] for probe in evidence.probes]
    return _unlike(np.column_stack(bins), known)[known:]


@kernel
def _unlike(bins: np.ndarray, known: int) -> np.ndarray:
    """Keep each row after the `known` ones unless a kept row shares half of its bins."""
    kept = np.ones(len(bins), np.bool_)
    for row in range(known, len(bins)):
        for other in range(row):
            if not kept[other]:
                continue
            shared = 0
            for probe in range(bins.shape[1]):
                shared += bins[row, probe] == bins[other, probe]
            if 2 * shared >= bins.shape[1]:
                kept[row] = False
                break
    return kept


def _shortlist(
    evidence: Evidence,
    floor: Floor,
    parents: np.ndarray,
    axes: np.ndarray,
    steps: np.ndarray,
    threshold: float,
) -> np.ndarray:
    """The (n, dim) candidates, a parent plus a step on an axis, that correlate with the probes."""
    sums = np.zeros((len(parents), len(axes), len(steps)), dtype=np.complex128)
    precision = 0.0
    for probe in evidence.probes:
        noise, bins = probe.noise(floor), probe.residual[:, 0]
        # Clipped at four standard deviations, no single bin can carry a candidate.
        clipped = bins / (noise * np.maximum(1, np.abs(bins) / (4 * math.sqrt(noise))))
        _correlate(sums, clipped, parents, axes, steps, *probe.hashing.geometry[:4])
        precision += (0.5 if probe.lines.windowed else 1) / noise
    scores = np.abs(sums.ravel()) ** 2 / precision
    passed = np.flatnonzero(scores > threshold)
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
    """Add one probe's estimate of each candidate. A step changes each phase by one product."""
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
