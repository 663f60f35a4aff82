"""The FFT of a whole grid, and the meaning of its bins."""

import os
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.fft

from dsfft.core.problem import Problem
from dsfft.numerics.rounding import level_at, rounding_level

# Starting threads costs more than it saves on smaller transforms.
_THREADED_ENTRIES = 2**16


class Fit(NamedTuple):
    """What a fit found. A real signal has one line for each ± pair of modes.

    Attributes:
        frequencies: (lines, dim), on the axes of the `Grid`.
        coefficients: (lines,) complex128.
        residual: relative RMS error on the entries that were fitted.
        noise: standard deviation of one entry's error.
        level: the residual that rounding alone would leave.
        settled: more entries could not change the lines, since a fit of more than k is exact.
        rest: why lines above the noise were left unfitted, as a sentence.
        doubt: why other lines might fit the measured entries as well, as a sentence.
    """

    frequencies: np.ndarray
    coefficients: np.ndarray
    residual: float
    noise: float
    level: float
    settled: bool = False
    rest: str = ""
    doubt: str = ""


def threads(entries: int) -> int:
    """The threads to use on an array of this size."""
    if entries < _THREADED_ENTRIES:
        return 1
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


class Grid:
    """A shape without its axes of length 1. Bins are flat indices into `forward`'s result."""

    def __init__(self, shape: tuple[int, ...], real: bool) -> None:
        self.axes = [axis for axis, n in enumerate(shape) if n > 1] or [0]
        self.shape = tuple(shape[axis] for axis in self.axes)
        self.problem = Problem("grid", self.shape)
        self.size = self.problem.size
        self.real = real
        self.kept = (*self.shape[:-1], self.shape[-1] // 2 + 1) if real else self.shape

    def forward(self, values: np.ndarray) -> np.ndarray:
        """The flat coefficients of an array; only half of them for a real one."""
        transform = scipy.fft.rfftn if self.real else scipy.fft.fftn
        values = values.reshape(self.shape)
        return transform(values, norm="forward", workers=threads(self.size)).reshape(-1)

    def inverse(self, bins: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The flat values of the lines in some bins."""
        spectrum = np.zeros(self.kept, dtype=np.complex128)
        spectrum.reshape(-1)[bins] = coefficients
        if self.real:
            # The first and the middle plane of a half spectrum hold both modes of their pairs.
            mirrored = -self.frequencies(bins) % self.problem.lengths
            inside = mirrored[:, -1] < self.kept[-1]
            spectrum[tuple(mirrored[inside].T)] = coefficients[inside].conj()
        transform = scipy.fft.irfftn if self.real else scipy.fft.ifftn
        workers = threads(self.size)
        return transform(
            spectrum, self.shape, norm="forward", overwrite_x=True, workers=workers
        ).reshape(-1)

    def frequencies(self, bins: np.ndarray) -> np.ndarray:
        """The (bins, dim) frequencies, in the band of `numpy.fft.fftfreq`."""
        return self.problem.centre(np.stack(np.unravel_index(bins, self.kept), axis=1))

    def bins(self, frequencies: np.ndarray) -> np.ndarray:
        """The inverse of `frequencies`."""
        return np.ravel_multi_index(tuple((frequencies % self.problem.lengths).T), self.kept)

    def modes(self, frequencies: np.ndarray) -> np.ndarray:
        """How many modes each line stands for: 2 for a ± pair, else 1."""
        if not self.real:
            return np.ones(len(frequencies), dtype=np.int64)
        return 1 + (2 * frequencies % self.problem.lengths).any(axis=1)

    def magnitudes(self, spectrum: np.ndarray) -> np.ndarray:
        """The absolute values of a flat spectrum, with each ± pair in one bin only."""
        magnitudes = np.abs(spectrum)
        magnitudes[self.twins] = 0
        return magnitudes

    def rounding(
        self, frequencies: np.ndarray, coefficients: np.ndarray, epsilon: float
    ) -> tuple[float, float]:
        """The residual that rounding leaves, and the largest false mode that it makes.

        Both are relative to the signal's RMS. The lines come largest first.
        """
        frequencies, coefficients = frequencies[:256], coefficients[:256]
        if self.real:
            frequencies = np.concatenate([frequencies, -frequencies])
            coefficients = np.concatenate([coefficients, coefficients])
        level = rounding_level(self.problem, frequencies, coefficients, epsilon)
        stored = level_at(self.problem, 0, epsilon) - level_at(self.problem, 0, 0.0)
        # The errors of a periodic signal repeat, and so gather in a few modes. None exceeds their
        # RMS, which is a quarter of the level for phases and under epsilon / 2 for storage.
        return level, (level - stored) / 4 + epsilon / 2

    @property
    def lone(self) -> np.ndarray:
        """The bins of a real signal that are their own mirror image, and so are real."""
        return self._mirrors[0]

    @property
    def twins(self) -> np.ndarray:
        """The bins of a real signal that repeat the conjugate of an earlier bin."""
        return self._mirrors[1]

    @cached_property
    def _mirrors(self) -> tuple[np.ndarray, np.ndarray]:
        if not self.real:
            return np.zeros(0, dtype=np.int64), np.zeros(0, dtype=np.int64)
        *others, last = self.shape
        mirror = np.zeros(1, dtype=np.int64)
        for n in reversed(others):
            mirror = (-np.arange(n)[:, None] % n * len(mirror) + mirror).reshape(-1)
        rows = np.arange(len(mirror))
        planes = np.array([0] if last % 2 else [0, last // 2])
        lone, twins = (
            (chosen[:, None] * self.kept[-1] + planes).reshape(-1)
            for chosen in (rows[mirror == rows], rows[mirror < rows])
        )
        return lone, twins


def within(sizes: np.ndarray, k: int | None) -> int:
    """How many leading lines, of these sizes in modes, fit in k. The first always does."""
    if k is None:
        return len(sizes)
    return min(len(sizes), max(1, int(np.searchsorted(np.cumsum(sizes), k, side="right"))))
