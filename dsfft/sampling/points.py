"""Scattered points, for regression and for validation."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from dsfft.core.problem import Problem
from dsfft.sampling.base import PointRequest

_TERMS = 16


@dataclass(frozen=True, eq=False)
class Points(PointRequest):
    """Explicit (n, dim) coordinates: fractions of the period, quantiles, or grid indices."""

    coordinates: np.ndarray

    @classmethod
    def random(cls, problem: Problem, count: int, rng: np.random.Generator) -> "Points":
        """Uniform points in a Latin hypercube, so that any slab of 2/count holds one."""
        strata = rng.permuted(np.tile(np.arange(count), (problem.dim, 1)), axis=1).T
        fractions = np.minimum((rng.random(strata.shape) + strata) / count, 1 - 2.0**-53)
        if problem.kind in ("function", "model"):
            return cls(fractions)
        return cls((fractions * problem.lengths).astype(np.int64))

    @property
    def size(self) -> int:
        return len(self.coordinates)

    def batches(self, start: int, stop: int, batch: int) -> Iterator[np.ndarray]:
        for first in range(start, stop, batch):
            yield self.coordinates[first : min(first + batch, stop)].copy()


@dataclass(frozen=True, eq=False)
class Sums(PointRequest):
    """The grid indices coarse[i] + fine[j] mod shape, for each row i and then each row j.

    A mode's values there are an outer product, so a fit is checked on 256 points at the price of
    32. They are spread evenly along every axis, and so meet any slab of over 1% of the grid.
    """

    coarse: np.ndarray
    fine: np.ndarray
    shape: np.ndarray

    @classmethod
    def random(cls, problem: Problem, rng: np.random.Generator) -> "Sums":
        draws = rng.random((3, _TERMS, problem.dim))
        strata, parts = draws[:2].argsort(axis=1)
        step = -(-problem.lengths // _TERMS)
        # The coarse terms alone cover a short axis, so there the fine ones are free.
        reach = np.where(step > 1, step, problem.lengths)
        fine = ((parts + draws[2]) * (reach / _TERMS)).astype(np.int64)
        return cls(strata * step, fine, problem.lengths)

    @property
    def size(self) -> int:
        return len(self.coarse) * len(self.fine)

    def batches(self, start: int, stop: int, batch: int) -> Iterator[np.ndarray]:
        points = ((self.coarse[:, None] + self.fine) % self.shape).reshape(self.size, -1)
        for first in range(start, stop, batch):
            yield points[first : min(first + batch, stop)]


@dataclass(frozen=True, eq=False)
class Scattered(Points):
    """A round of regression."""

    @classmethod
    def draw(cls, problem: Problem, count: int, rng: np.random.Generator) -> "Scattered":
        """A Latin hypercube, which for a function is a random rank-1 lattice in its order.

        An FFT of a residual along that shows any large mode, whatever its frequency.
        """
        if not problem.continuous:
            return cls(Points.random(problem, count, rng).coordinates)
        steps = rng.choice(np.flatnonzero(np.gcd(np.arange(count), count) == 1), problem.dim)
        turns = np.outer(np.arange(count), steps) % count / count + rng.random(problem.dim)
        return cls(turns % 1)


@dataclass(frozen=True, eq=False)
class Holdout(Points):
    """Points that validate several outputs, and that no search is shown."""


@dataclass(frozen=True, eq=False)
class Partners(Points):
    """Earlier points, each drawn anew on a few axes of its own."""

    @classmethod
    def of(cls, problem: Problem, points: np.ndarray, rng: np.random.Generator) -> "Partners":
        """A mode on t axes keeps its value with chance (15/16)^t, which is a half at t = 10."""
        order = rng.permuted(np.tile(np.arange(problem.dim), (len(points), 1)), axis=1)
        fresh = Points.random(problem, len(points), rng).coordinates
        return cls(np.where(order < problem.dim / 16, fresh, points))
