"""Very short runs of points, along which a band-limited function is a low polynomial.

Whatever the polynomial does not fit is noise, however many modes the function has. The idea is
that of Moré and Wild's ECnoise.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsfft.core.problem import UNIT, Problem
from dsfft.sampling.base import PointRequest

SEGMENT_POINTS = 14
# A mode at the band's edge turns by this many radians per step. That is enough to move the last
# digits of a float32, and a polynomial of degree 7 follows it to under 1e-16.
_STEP_RADIANS = 5e-3
_DEGREE = 7
_INNER, _SEAMS = 5, 2
_NODES = np.linspace(-1, 1, SEGMENT_POINTS)


@dataclass(frozen=True, eq=False)
class Segments(PointRequest):
    """SEGMENT_POINTS points about each of the (segments, dim) centres, a step apart, mod 1.

    The last `seams` segments cross the end of the period, where a function that is not periodic
    jumps. Their steps are the smallest there are, over which even a cusp hardly changes.
    """

    centres: np.ndarray
    steps: np.ndarray
    seams: int

    @classmethod
    def random(cls, problem: Problem, rng: np.random.Generator) -> "Segments":
        shape = (_INNER + _SEAMS, problem.dim)
        centres = rng.uniform(0.05, 0.95, shape)
        # Each seam takes half of the axes, as jumps on all of them at once might cancel.
        halves = rng.permutation(problem.dim) % _SEAMS
        for seam in range(_SEAMS):
            centres[_INNER + seam, halves == seam] = 0.0
        speeds = rng.uniform(0.5, 1.0, shape) * rng.choice([-1.0, 1.0], shape)
        steps = speeds * _STEP_RADIANS / (np.pi * problem.lengths * np.sqrt(problem.dim))
        steps[_INNER:] = (centres[_INNER:] == 0) * 2 / UNIT
        # Exact multiples of 1/UNIT keep the points evenly spaced.
        return cls(np.rint(centres * UNIT) / UNIT, np.rint(steps * UNIT / 2) * 2 / UNIT, _SEAMS)

    @property
    def size(self) -> int:
        return len(self.centres) * SEGMENT_POINTS

    def batches(self, start: int, stop: int, batch: int) -> Iterator[np.ndarray]:
        for first in range(start, stop, batch):
            segment, place = np.divmod(np.arange(first, min(first + batch, stop)), SEGMENT_POINTS)
            away = place[:, None] - (SEGMENT_POINTS - 1) / 2
            yield (self.centres[segment] + away * self.steps[segment]) % 1.0

    def noise(self, values: np.ndarray) -> float:
        """The variance of the noise, or NaN if every segment has a gap."""
        basis = np.linalg.qr(np.polynomial.chebyshev.chebvander(_NODES, _DEGREE), "complete").Q
        runs = values.reshape(-1, SEGMENT_POINTS)[: -self.seams]
        variances = np.mean(np.abs((runs - runs[:, :1]) @ basis[:, _DEGREE + 1 :]) ** 2, axis=1)
        if not len(variances := variances[~np.isnan(variances)]):
            return math.nan
        # A segment far above the rest has met a kink or a jump.
        return float(variances[variances <= 20 * np.median(variances)].mean())

    def jump(self, values: np.ndarray) -> float:
        """The largest step across a seam, beside a straight line."""
        step = np.linalg.pinv(np.column_stack([_NODES > 0, _NODES, np.ones(SEGMENT_POINTS)]))[0]
        runs = values.reshape(-1, SEGMENT_POINTS)[-self.seams :]
        return float(np.fmax.reduce(np.abs((runs - runs[:, :1]) @ step), initial=0.0))
