"""Test signals, made from modes that are known."""

from collections.abc import Sequence
from math import prod

import numpy as np
from numpy.typing import ArrayLike, DTypeLike

from dsfft.core.errors import ArgumentError
from dsfft.sampling.hashing import Hashing
from dsfft.sampling.lattice import Lattice
from dsfft.signals.base import PointSet
from dsfft.signals.function import Function

# Entries of a temporary array: 64 MB of complex phases.
_BLOCK = 2**22


def random_modes(
    shape: Sequence[int], k: int, seed: int = 0, dtype: DTypeLike = np.int64
) -> tuple[np.ndarray, np.ndarray]:
    """Distinct (k, dim) frequencies, uniform in the band, and (k,) coefficients of magnitude 1.

    `shape` is the bandwidth of each axis. A narrow `dtype` gives the same modes in less memory.
    """
    lengths = np.array(shape, dtype=np.int64)
    size = prod(lengths.tolist())
    if k > size:
        raise ArgumentError(f"The band holds {size:,} frequencies, fewer than k = {k:,}.")
    if lengths.max() // 2 > np.iinfo(np.dtype(dtype).name).max:
        raise ArgumentError(f"{np.dtype(dtype)} cannot hold a bandwidth of {lengths.max():,}.")
    rng = np.random.default_rng(seed)
    coefficients = np.exp(2j * np.pi * rng.random(k))
    frequencies = np.empty((k, len(lengths)), dtype=dtype)
    # Leading axes are drawn without replacement, as many as one int64 can index. If that is not
    # all of them they span over 2^22 values, and the other axes are free.
    head = 1
    while head < len(lengths) and prod(lengths[: head + 1].tolist()) < 2**63:
        head += 1
    index = rng.choice(prod(lengths[:head].tolist()), size=k, replace=False)
    for axis in range(head):
        index, digit = np.divmod(index, lengths[axis])
        frequencies[:, axis] = digit - lengths[axis] // 2
    rest = lengths[head:]
    step = max(1, _BLOCK // len(lengths))
    for first in range(0, k, step):
        block = frequencies[first : first + step, head:]
        block[:] = (rng.random(block.shape) * rest).astype(np.int64) - rest // 2
    return frequencies, coefficients


class Planted:
    """Σ a·exp(2πi w·t) as a user would write it in NumPy: (n, dim) points in [0, 1) to (n,)."""

    def __init__(self, frequencies: ArrayLike, coefficients: ArrayLike) -> None:
        self.frequencies = np.asarray(frequencies)
        self.coefficients = np.asarray(coefficients, dtype=np.complex128)
        self._matrix = self.frequencies.T.astype(np.float64)

    def __call__(self, points: np.ndarray) -> np.ndarray:
        values = np.empty(len(points), dtype=np.complex128)
        step = max(1, _BLOCK // max(1, len(self.coefficients)))
        for first in range(0, len(points), step):
            turns = points[first : first + step] @ self._matrix
            turns -= np.rint(turns)
            values[first : first + step] = np.exp(2j * np.pi * turns) @ self.coefficients
        return values


class PlantedLattices(Function):
    """The same sum as a signal that evaluates whole lattices by FFT, so that a solver can be timed.

    The (k, dim) frequencies keep their type: int8 holds 100,000 modes of 1000 axes in 100 MB.
    """

    def __init__(
        self, frequencies: np.ndarray, coefficients: np.ndarray, bandwidth: int | Sequence[int]
    ) -> None:
        super().__init__(self._at, frequencies.shape[1], bandwidth)
        self._frequencies, self._coefficients = frequencies, coefficients
        self._latest: tuple[Lattice, np.ndarray] | None = None

    def _at(self, points: np.ndarray) -> np.ndarray:
        values = np.zeros(len(points), dtype=np.complex128)
        step = max(1, _BLOCK // 16 // self.problem.dim)
        for first in range(0, len(self._frequencies), step):
            rows = slice(first, first + step)
            values += Planted(self._frequencies[rows], self._coefficients[rows])(points)
        return values

    def evaluate(self, request: PointSet, start: int, stop: int) -> np.ndarray:
        if not isinstance(request, Lattice):
            return super().evaluate(request, start, stop)
        # A request may be measured in pieces, and one FFT serves them all.
        latest = self._latest
        if latest is None or latest[0] is not request:
            bins = np.zeros((request.length, request.count), dtype=np.complex128)
            Hashing(request).subtract(bins, self._frequencies, -self._coefficients)
            latest = request, request.values(bins)
        self._latest = latest if stop < request.size else None
        return latest[1][start:stop].copy()
