"""What the raw values say of a signal: its size, its precision, its noise, whether it is real."""

import math

import numpy as np

from dsfft.numerics.least_squares import sum_of_squares
from dsfft.numerics.rounding import EPSILON
from dsfft.sampling.segments import Segments

# Within this factor of 1, fourth powers of values and of their rounding errors fit a float64.
_SAFE = 1e30
# The share of the variation that is worth a warning, as the size of a jump.
_JUMP = 0.03


class Readings:
    """
    Attributes:
        unit: the power of two by which values are divided, 1 unless they are huge or tiny.
        epsilon: the relative spacing of the values.
        real: whether all values so far were real.
        count, missing: the values that were measured, and the gaps.
        power, variation: their mean square, about zero and about their mean.
        segmented: whether `Segments` have been sampled.
    """

    def __init__(self, epsilon: float | None, noise: float | None) -> None:
        self.unit = 1.0
        self.epsilon = epsilon or EPSILON
        self.real, self.segmented = True, False
        self.count = self.missing = 0
        self.power = self.variation = 0.0
        self._mean: complex = 0.0
        self._given, self._measured, self._jump = noise, math.nan, 0.0

    @property
    def noise(self) -> float | None:
        """The variance of a sample's error, if it was given or measured apart from the modes."""
        if self._given is not None:
            return (self._given / self.unit) ** 2
        return None if math.isnan(self._measured) else self._measured

    @property
    def jumps(self) -> bool:
        """Whether the function jumps at the end of its period, by 7 times the noise or more."""
        return self._jump**2 > _JUMP**2 * self.variation + 50 * self._measured

    def take(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The values in double precision and in `unit`, and a mask of the gaps if there are any."""
        values = raw
        if raw.dtype.char not in "dD":
            values = raw.astype(np.result_type(raw, np.float64))
        energy = sum_of_squares(values)
        if not self.power and not _SAFE**-2 < energy < _SAFE**2:
            top = float(np.fmax.reduce(np.abs(values), initial=0.0))
            if top and not 1 / _SAFE < top < _SAFE:
                self.unit = 2.0 ** math.floor(math.log2(top))
        present, gaps = values, None
        if self.unit != 1 or math.isnan(energy):
            values = values / self.unit
            present = values[~(gaps := np.isnan(values))]
            energy = sum_of_squares(present)
        self.missing += len(values) - len(present)
        if len(present):
            self._pool(present, energy)
            self.real = self.real and not (present.dtype.kind == "c" and present.imag.any())
            if raw.dtype.char not in "dD":
                self.epsilon = max(self.epsilon, float(np.finfo(raw.dtype).eps))
        return values, (gaps if len(present) < len(values) else None)

    def measure_noise(self, segments: Segments, values: np.ndarray) -> None:
        self.segmented = True
        self._measured, self._jump = segments.noise(values), segments.jump(values)

    def _pool(self, values: np.ndarray, energy: float) -> None:
        """Chan's update of a mean and a variance."""
        mean = np.add.reduce(values).item() / len(values)
        squares = energy - len(values) * abs(mean) ** 2
        if squares < 1e-6 * energy:  # a large mean has taken the digits of that difference
            squares = float(np.var(values)) * len(values)
        self.count += len(values)
        share, step = len(values) / self.count, mean - self._mean
        self.variation = (1 - share) * (self.variation + share * abs(step) ** 2)
        self.variation += squares / self.count
        self._mean += share * step
        self.power = self.variation + abs(self._mean) ** 2
