"""Sums of tones over a box of an array, as products of two small matrices."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

#: Tones whose factors are built at once: 16 MB for the largest box.
TONE_BLOCK = 512


@dataclass(frozen=True)
class Fold:
    """A box of an array, or all of it, folded into a nearly square matrix.

    Frequencies are floats, in cycles per length of the array. For real data a tone stands for
    itself and its conjugate.
    """

    array: tuple[int, ...]
    shape: tuple[int, ...]
    real: bool

    @cached_property
    def lengths(self) -> np.ndarray:
        return np.array(self.array, np.int64)

    @cached_property
    def sides(self) -> np.ndarray:
        return np.array(self.shape, np.int64)

    @cached_property
    def size(self) -> int:
        return math.prod(self.shape)

    def wrap(self, frequencies: np.ndarray) -> np.ndarray:
        """Frequencies moved into [−length/2, length/2) without rounding them."""
        return frequencies - self.lengths * np.floor(frequencies / self.lengths + 0.5)

    def modes(self, frequencies: np.ndarray) -> np.ndarray:
        """How many modes each of (..., dim) frequencies stands for: 2 for a ± pair, else 1."""
        return 1 + (self.real & (2 * frequencies % self.lengths != 0).any(axis=-1))

    def turns(self, frequencies: np.ndarray, indices: np.ndarray, axis: int) -> np.ndarray:
        """Frequency × index / length along one axis, modulo 1 and to full precision."""
        whole = np.rint(frequencies)
        _, rest = divide(whole.astype(np.int64), indices, self.array[axis])
        return (rest + (frequencies - whole) * indices) / self.array[axis]

    def phases(self, frequencies: np.ndarray, points: np.ndarray) -> np.ndarray:
        """The (..., points, tones) values of unit tones (..., tones, dim) at (points, dim)."""
        turns = sum(
            self.turns(frequencies[..., None, :, axis], points[:, axis, None], axis)
            for axis in range(len(self.shape))
        )
        return np.exp(2j * np.pi * turns)

    def render(self, frequencies: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """The entries of a box, given the amplitudes that the tones have at its origin."""
        values: np.ndarray | float = 0.0
        for first in range(0, max(1, len(amplitudes)), TONE_BLOCK):
            rows, columns = self.factors(frequencies[first : first + TONE_BLOCK])
            rows *= amplitudes[first : first + TONE_BLOCK] * (1 + self.real)
            if self.real:
                rows, columns = rows.view(np.float64), columns.conj().view(np.float64)
            values = rows @ columns.T + values if first else rows @ columns.T
        return np.reshape(values, self.padded)[tuple(map(slice, self.shape))]

    @cached_property
    def halves(self) -> tuple[np.ndarray, np.ndarray]:
        """(rows, dim) and (columns, dim): an entry's index is its row's plus its column's."""
        grids = (np.meshgrid(*axes, indexing="ij") for axes in self._axes)
        rows, columns = (np.stack(grid, axis=-1).reshape(-1, len(self.shape)) for grid in grids)
        return rows, columns

    @cached_property
    def _strides(self) -> np.ndarray:
        return self.size // np.cumprod(self.sides)

    @cached_property
    def _cut(self) -> tuple[int, int]:
        """The axis, and the run along it, at which a box folds into a nearly square matrix."""
        root = math.isqrt(self.size)
        axis = int(np.argmax(self._strides <= root))
        return axis, min(self.shape[axis], root // int(self._strides[axis]))

    @cached_property
    def padded(self) -> tuple[int, ...]:
        """The shape that the matrix holds: one axis may be a little longer than the box's."""
        axis, run = self._cut
        return (*self.shape[:axis], -(-self.shape[axis] // run) * run, *self.shape[axis + 1 :])

    @cached_property
    def _axes(self) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """The indices along each axis that the rows run over, and those that the columns do."""
        cut, run = self._cut
        whole, none = [np.arange(side) for side in self.shape], [np.arange(1)] * len(self.shape)
        return (
            [*whole[:cut], whole[cut][::run], *none[cut + 1 :]],
            [*none[:cut], np.arange(run), *whole[cut + 1 :]],
        )

    def factors(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(rows, tones) and (columns, tones): each tone is the outer product of its two."""
        halves = []
        for axes in self._axes:
            half = np.ones((1, len(frequencies)), np.complex128)
            for axis, indices in enumerate(axes):
                if len(indices) > 1:
                    turns = self.turns(frequencies[:, axis], indices[:, None], axis)
                    half = half[:, None] * np.exp(2j * np.pi * turns)
                    half = half.reshape(len(half) * len(indices), len(frequencies))
            halves.append(half)
        return halves[0], halves[1]


def divide(a: np.ndarray, b: np.ndarray | np.int64, length: int) -> tuple[np.ndarray, np.ndarray]:
    """q and r with a·b = q·length + r exactly and |r| < length, for numbers up to 2^50."""
    quotient = np.rint(a * (b / length)).astype(np.int64)
    # Both products may overflow, but their difference is small and so survives.
    return quotient, a * b - quotient * length
