"""The model of one position of a cube: a level, a polynomial trend and some waves."""

from dataclasses import dataclass
from functools import cached_property, lru_cache
from math import prod

import numpy as np

from dsfft.bases.synthesis import waves
from dsfft.core.problem import Problem

# On a shorter axis, a trend cannot be told from a few waves.
_SHORTEST_TREND = 16
# A design of up to 32 MB is built once, and not again for each tile.
_KEPT_ENTRIES = 2**22


@dataclass(frozen=True, eq=False)
class TrendedWaves:
    """A design matrix over the *steps*, the entries of the transformed axes counted in C order.

    Its columns are the level, the trend's terms, and the lines. A real signal's line stands for
    the modes ±w and has two real columns, whose weights are the parts of w's coefficient.

    Attributes:
        lines: (lines, axes) in cycles per axis length: int64 on the grid, and else float64.
        degree: that of the trend along each axis.
        orthogonal: whether the trend is less its projection on the lines, so that on a whole grid
            their coefficients are an FFT's.
    """

    shape: tuple[int, ...]
    lines: np.ndarray
    degree: int
    real: bool
    orthogonal: bool = False

    @staticmethod
    def of_modes(
        shape: tuple[int, ...], modes: np.ndarray, degree: int, real: bool
    ) -> "TrendedWaves":
        """The model behind a result with these frequencies. All tiles get the same object."""
        return _of_modes(shape, modes.tobytes(), modes.dtype, degree, real)

    def __reduce__(self) -> tuple[type, tuple]:
        """Without what it has cached."""
        return TrendedWaves, (self.shape, self.lines, self.degree, self.real, self.orthogonal)

    @cached_property
    def paired(self) -> np.ndarray:
        """Which lines stand for two modes."""
        return paired(self.shape, self.lines, self.real)

    @cached_property
    def terms(self) -> list[tuple[int, int]]:
        """The axis and the degree of each term of the trend."""
        axes = [axis for axis, length in enumerate(self.shape) if length >= _SHORTEST_TREND]
        return [(axis, degree) for degree in range(1, self.degree + 1) for axis in axes]

    @property
    def first(self) -> int:
        """The first column of the lines."""
        return 1 + len(self.terms)

    @cached_property
    def owners(self) -> np.ndarray:
        """The line of each column from `first` on."""
        return np.concatenate([np.arange(len(self.lines)), np.flatnonzero(self.paired)])

    @property
    def width(self) -> int:
        return self.first + len(self.owners)

    def points(self, steps: np.ndarray) -> np.ndarray:
        return np.column_stack(np.unravel_index(steps, self.shape))

    def at(self, steps: np.ndarray) -> np.ndarray:
        """The (n, width) columns at these steps. Never write to them."""
        if prod(self.shape) * self.width > _KEPT_ENTRIES:
            return self.design(self.points(steps))
        every = np.array_equal(steps, np.arange(len(self._whole)))
        return self._whole if every else self._whole[steps]

    def design(self, points: np.ndarray) -> np.ndarray:
        """The (n, width) columns at (n, axes) indices."""
        lines = waves(Problem("array", self.shape), self.lines, points)
        if self.real:
            lines *= 1 + self.paired
        trend = np.empty((len(points), len(self.terms)), np.float64 if self.real else lines.dtype)
        for column, (axis, degree) in enumerate(self.terms):
            trend[:, column] = self._polynomial(axis, degree, points[:, axis])
        if self.orthogonal:
            projection = lines @ self._trend_spectrum
            trend -= projection.real if self.real else projection
        parts = (lines.real, -lines.imag[:, self.paired]) if self.real else (lines,)
        return np.column_stack([np.ones(len(points)), trend, *parts])

    def turned(self, design: np.ndarray) -> np.ndarray:
        """The derivative of the lines' columns by their phase."""
        columns = design[:, self.first :]
        if not self.real:
            return 1j * columns
        turned, count = np.zeros_like(columns), len(self.lines)
        turned[:, :count][:, self.paired] = columns[:, count:]
        turned[:, count:] = -columns[:, :count][:, self.paired]
        return turned

    @cached_property
    def gather(self) -> np.ndarray:
        """The (lines, width) matrix that turns weights of columns into the lines' coefficients."""
        matrix = np.zeros((len(self.lines), self.width), np.complex128)
        columns = np.arange(len(self.owners))
        matrix[self.owners, self.first + columns] = np.where(columns < len(self.lines), 1, 1j)
        return matrix

    @cached_property
    def _whole(self) -> np.ndarray:
        return self.design(self.points(np.arange(prod(self.shape))))

    def _polynomial(self, axis: int, degree: int, index: np.ndarray) -> np.ndarray:
        """Legendre's over the axis, whose entries are the centres of its cells, with mean 0."""
        length = self.shape[axis]
        values = np.polynomial.Legendre.basis(degree)((2 * index + 1) / length - 1)
        return values + (degree == 2) / (2 * length**2)

    @cached_property
    def _trend_spectrum(self) -> np.ndarray:
        """The (lines, terms) Fourier coefficients of the trend's terms."""
        spectrum = np.zeros((len(self.lines), len(self.terms)), np.complex128)
        for column, (axis, degree) in enumerate(self.terms):
            values = self._polynomial(axis, degree, np.arange(self.shape[axis]))
            along = ~np.delete(self.lines, axis, axis=1).any(axis=1)
            spectrum[:, column] = along * np.fft.fft(values, norm="forward")[self.lines[:, axis]]
        return spectrum


@lru_cache(maxsize=2)
def _of_modes(
    shape: tuple[int, ...], data: bytes, dtype: np.dtype, degree: int, real: bool
) -> TrendedWaves:
    modes = np.frombuffer(data, dtype).reshape(-1, len(shape))
    lines = modes[first_of_line(shape, modes, real) == np.arange(len(modes))]
    return TrendedWaves(shape, lines[lines.any(axis=1)], degree, real, dtype.kind != "f")


def centred(shape: tuple[int, ...], frequencies: np.ndarray) -> np.ndarray:
    """Frequencies in the band of `numpy.fft.fftfreq`. Those that are in it keep every digit."""
    lengths = np.array(shape)
    return frequencies - lengths * np.floor(frequencies / lengths + 0.5).astype(np.int64)


def paired(shape: tuple[int, ...], frequencies: np.ndarray, real: bool) -> np.ndarray:
    """Which frequencies have a conjugate other than themselves."""
    return real & (2 * frequencies % np.array(shape)).any(axis=1)


def first_of_line(shape: tuple[int, ...], modes: np.ndarray, real: bool) -> np.ndarray:
    """For each mode, its own index, or that of the mode before it if that is its conjugate."""
    second = np.zeros(len(modes), bool)
    second[1:] = real & ~((modes[1:] + modes[:-1]) % np.array(shape)).any(axis=1)
    return np.arange(len(modes)) - second
