"""The one interface through which every signal is sampled."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Protocol

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.problem import Problem

# Coordinates per call: 8 MB of points, which stays in cache and is enough for BLAS.
BATCH_COORDINATES = 2**20
# Points per call: a callable often builds a (points, modes) matrix.
BATCH_POINTS = 4096


class PointSet(Protocol):
    """Points that are built on demand, so that a signal never holds more than a batch."""

    @property
    def size(self) -> int: ...

    def batches(self, start: int, stop: int, batch: int) -> Iterator[np.ndarray]: ...

    def points(self, start: int = 0, stop: int | None = None) -> np.ndarray: ...


class Signal(ABC):
    """Something with values. It is sent once to each Dask worker."""

    problem: Problem
    #: What was guessed or looked wrong when the signal was opened. It ends in `report.warning`.
    doubts: tuple[str, ...] = ()
    #: Whether its requests are always measured in the calling thread, as workers would not help.
    in_place = False

    @property
    def thread_safe(self) -> bool:
        """Whether a worker's threads may share it. If not, each unpickles its own."""
        return True

    @property
    def medium(self) -> str | None:
        """Where an array's entries are: "memory", "mapped" or "chunked". None for a function."""
        return getattr(getattr(self, "layout", None), "medium", None)

    @abstractmethod
    def sample(self, points: np.ndarray) -> np.ndarray:
        """Values (n,) or (n, outputs) at (n, dim) points, which the signal may change or keep.

        A function takes floats in [0, 1), in units of its period, and a grid takes int64 indices.
        Values have a native float or complex type, as narrow as the signal's own precision.
        NaN marks a gap in an array, or a failed run.
        """

    def evaluate(self, request: PointSet, start: int, stop: int) -> np.ndarray:
        """Values at the points start to stop of a request, built in bounded batches."""
        batch = max(1, min(BATCH_POINTS, BATCH_COORDINATES // self.problem.dim))
        parts = [self.sample(points) for points in request.batches(start, stop, batch)]
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def cost(self, request: PointSet) -> Cost:
        """What a request's points cost. Stored arrays add the chunks and bytes they touch."""
        return Cost(request.size)

    def extent(self) -> tuple[int, int]:
        """The chunks and uncompressed bytes of a stored array, or zeros."""
        return 0, 0
