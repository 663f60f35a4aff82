"""The FFT of a whole grid, and the meaning of its bins."""

import os
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np
import scipy.fft

from dsfft.core.problem import Problem
from dsfft.numerics.detection import FALSE_ALARM
from dsfft.numerics.noise import NoiseFloor, largest_spur, noise_floor, sample_bins
from dsfft.numerics.rounding import rounding_level
from dsfft.sampling.fold import Fold

# Starting threads costs more than it saves on smaller transforms.
_THREADED_ENTRIES = 2**16


@dataclass(frozen=True)
class FourierGrid(Fold):
    """A grid without axes of length 1. Bins are flat indices into `transform`'s result.

    A line is one mode, or a ± pair of modes of real data.
    """

    @cached_property
    def problem(self) -> Problem:
        return Problem("grid", self.shape)

    @cached_property
    def kept(self) -> tuple[int, ...]:
        """The shape of the spectrum, of which real data needs only half."""
        return (*self.shape[:-1], self.shape[-1] // 2 + 1) if self.real else self.shape

    def transform(self, values: np.ndarray) -> np.ndarray:
        """The flat coefficients of an array."""
        transform = scipy.fft.rfftn if self.real else scipy.fft.fftn
        return transform(values.reshape(self.shape), norm="forward", workers=self._threads).ravel()

    def inverse(self, frequencies: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The flat values of some modes. For real data, each must come with its conjugate."""
        spectrum = np.zeros(self.kept, dtype=np.complex128)
        bins, flipped = self.bins(frequencies)
        spectrum.reshape(-1)[bins[~flipped]] = coefficients[~flipped]
        inverse = scipy.fft.irfftn if self.real else scipy.fft.ifftn
        return inverse(
            spectrum, self.shape, norm="forward", overwrite_x=True, workers=self._threads
        ).ravel()

    def frequencies(self, bins: np.ndarray) -> np.ndarray:
        """The (bins, dim) frequencies, in the band of `numpy.fft.fftfreq`."""
        return self.problem.centre(np.stack(np.unravel_index(bins, self.kept), axis=1))

    def bins(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The bins of (..., dim) frequencies, and whether those hold their conjugates instead."""
        flipped = frequencies[..., -1] % self.shape[-1] >= self.kept[-1]
        sign, bins = 1 - 2 * flipped, np.zeros(flipped.shape, np.int64)
        for axis, (length, kept) in enumerate(zip(self.shape, self.kept, strict=True)):
            bins = bins * kept + sign * frequencies[..., axis] % length
        return bins, flipped

    def pick(self, spectrum: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
        """The coefficients at (..., dim) frequencies."""
        bins, flipped = self.bins(frequencies)
        values = spectrum[bins]
        return np.conjugate(values, out=values, where=flipped)

    def magnitudes(self, spectrum: np.ndarray) -> np.ndarray:
        """The absolute values of a flat spectrum, with each ± pair in one bin only."""
        magnitudes = np.abs(spectrum)
        magnitudes[self.twins] = 0
        return magnitudes

    def floor(self, magnitudes: np.ndarray) -> NoiseFloor:
        """The noise in the magnitudes of some `typical` bins."""
        # A few bins may be empty by chance, or by a symmetry of the data.
        chance, fewest = FALSE_ALARM / self.size, max(1, len(magnitudes) // 8)
        return noise_floor(magnitudes**2, chance, freedom=self.freedom, fewest=fewest)

    def rounding(
        self, frequencies: np.ndarray, coefficients: np.ndarray, epsilon: float
    ) -> tuple[float, float]:
        """The residual that rounding leaves, and the largest false mode that it makes.

        Both are relative to the signal's RMS.
        """
        if self.real:
            frequencies = np.concatenate([frequencies, -frequencies])
            coefficients = np.concatenate([coefficients, coefficients])
        level = rounding_level(self.problem, frequencies, coefficients, epsilon)
        return level, largest_spur(self.problem, level, epsilon)

    def within(self, frequencies: np.ndarray, k: int | None) -> int:
        """How many of the leading lines fit in k modes. The first always does."""
        fitting = np.count_nonzero(np.cumsum(self.modes(frequencies)) <= (k or np.inf))
        return min(len(frequencies), max(1, int(fitting)))

    @cached_property
    def freedom(self) -> int:
        """The real numbers in a typical bin: 1 for real data on axes of length 2, and else 2."""
        return 1 if 2 * len(self.lone) > self.size else 2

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

    @cached_property
    def typical(self) -> np.ndarray:
        """A sample of the typical bins. The mean is often huge, or has been taken away."""
        usable = np.ones(np.prod(self.kept), dtype=bool)
        usable[self.lone] = self.freedom == 1
        usable[self.twins] = usable[0] = False
        bins = sample_bins(len(usable))
        return bins[usable[bins]]

    @property
    def _threads(self) -> int:
        if self.size < _THREADED_ENTRIES:
            return 1
        return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else -1


@lru_cache(maxsize=4)
def grid_of(shape: tuple[int, ...], real: bool) -> FourierGrid:
    """The grid of an array's shape. Grids are shared, so that their tables are built once."""
    shape = tuple(n for n in shape if n > 1) or (1,)
    return FourierGrid(shape, shape, real)
