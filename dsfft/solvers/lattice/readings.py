"""What the raw values say of a signal: its size, its precision, and whether it is real."""

import math

import numpy as np

from dsfft.numerics.rounding import EPSILON

# Within this factor of 1, fourth powers of values and of their rounding errors fit a float64.
_SAFE = 1e30


class Readings:
    """
    Attributes:
        unit: the power of two by which values are divided, 1 unless they are huge or tiny.
        epsilon: the relative spacing of the values.
        real: whether all values so far were real.
        count, missing: the values that were measured, and the gaps.
    """

    def __init__(self, epsilon: float | None) -> None:
        self.unit = 1.0
        self.epsilon = epsilon or EPSILON
        self.real = True
        self.count = self.missing = 0
        self._energy, self._sum = 0.0, 0j

    @property
    def power(self) -> float:
        """The mean squared value, in `unit`."""
        return self._energy / self.count if self.count else 0.0

    @property
    def spread(self) -> float:
        """The RMS variation about the mean, in `unit`."""
        return math.sqrt(max(0.0, self.power - abs(self._sum / max(1, self.count)) ** 2))

    def take(self, raw: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
        """The values in double precision and in `unit`, and a mask of the gaps if there are any."""
        values = raw
        if raw.dtype.char not in "dD":
            self.epsilon = max(self.epsilon, float(np.finfo(raw.dtype).eps))
            values = raw.astype(np.result_type(raw, np.float64))
        if not self._energy:
            top = float(np.fmax.reduce(np.abs(values), initial=0.0))
            if top and not 1 / _SAFE < top < _SAFE:
                self.unit = 2.0 ** math.floor(math.log2(top))
        if self.unit != 1:
            values = values / self.unit
        present, gaps = values, None
        if math.isnan(energy := np.vdot(values, values).real):
            gaps = np.isnan(values)
            present = values[~gaps]
            energy = np.vdot(present, present).real
        self._energy += float(energy)
        self._sum += complex(present.sum())
        self.count += len(present)
        self.missing += len(values) - len(present)
        self.real = self.real and not (present.dtype.kind == "c" and present.imag.any())
        return values, gaps
