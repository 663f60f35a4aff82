"""What the times of a series allow: the frequencies to search, and where aliases begin."""

import math
from typing import NamedTuple

import numpy as np

from dsfft.core.errors import ArgumentError

#: The widest search, in cycles over the span. Its periodogram takes about 4 GB.
MAX_CYCLES = 2**24
#: A slower wave is hardly more than a level and a slope.
SLOWEST = 0.5
# By default, irregular times are searched to 5 times their mean Nyquist frequency, as in Astropy.
_CYCLES_PER_ROW = 2.5
# Sparse times have no such limit. They are searched to several cycles in their shorter steps, as
# far as a search of a few milliseconds reaches.
_CYCLES_PER_STEP, _CHEAP_CYCLES = 5, 2**16
# The coherence of the steps with a grid, past which times count as regular, and as exactly so.
# Calendar months are regular, and the nights of an observatory are not.
_REGULAR, _EXACT = 0.97, 1 - 1e-4


class RangeError(ArgumentError):
    """A frequency range does not suit the span of the times."""


class Cadence(NamedTuple):
    """Frequencies count cycles over the span, so that 1 is about the width of a peak.

    Attributes:
        low, high: the frequencies that are searched.
        ceiling: the highest harmonic that the times can tell from a lower frequency.
        rate: the sampling rate of times that lie exactly on a grid; otherwise 0.
    """

    centre: float
    span: float
    low: float
    high: float
    ceiling: float = math.inf
    rate: float = 0.0

    @classmethod
    def of(cls, times: np.ndarray, wanted: tuple[float, float] | None) -> "Cadence":
        """From sorted times, not all equal, and a range in cycles per unit of theirs."""
        first, span = float(times[0]), float(times[-1] - times[0])
        steps = np.diff(times) / span
        steps = steps[steps > 0]
        short = float(np.partition(steps, len(steps) // 10)[len(steps) // 10])
        rate, exact = _grid(steps, short)
        if wanted is not None:
            low, high = max(wanted[0] * span, SLOWEST / 2), wanted[1] * span
        elif rate:
            low, high = SLOWEST, rate / 2 - SLOWEST
        else:
            closest = min(_CYCLES_PER_STEP / short, _CHEAP_CYCLES)
            low, high = SLOWEST, max(_CYCLES_PER_ROW * len(steps), closest)
        if high - low > MAX_CYCLES:
            if wanted is not None:
                raise RangeError(_too_wide(wanted, span))
            high = MAX_CYCLES
        if high <= low and wanted is not None:
            raise RangeError(
                f"frequency_range ends at {wanted[1]:g}, and the times span only {span:g}, too "
                f"little for so slow a wave. It must reach beyond {low / span:.3g}."
            )
        bounded = rate and (high <= rate / 2 + 1 or (exact and low < rate / 2))
        ceiling = rate / 2 if bounded else math.inf
        return cls(first + span / 2, span, low, max(high, low + SLOWEST), ceiling, rate * exact)

    @property
    def ambiguous(self) -> bool:
        """Whether the range holds frequencies that give the very same values."""
        half = self.rate / 2
        return half > 0 and (self.low + 1) // half < (self.high - 1) // half

    def lowest_aliases(self, frequencies: np.ndarray) -> np.ndarray:
        """For each frequency, the lowest in the range that gives the same values."""
        if not self.ambiguous:
            return frequencies
        both = self.low + (np.stack([frequencies, -frequencies]) - self.low) % self.rate
        return both.min(axis=0)


def _grid(steps: np.ndarray, short: float) -> tuple[float, bool]:
    """The rate of a grid that the steps keep to (or 0), and whether the times stay on it."""
    step = float(steps[abs(steps / short - 1) < 0.5].mean())
    some = steps[:: 1 + len(steps) // 4096] / step
    some = some[some > 0.5]
    # Bursts, as of several bands in one night, are regular within and tell nothing of a grid.
    bursts = np.count_nonzero(some > 100) > 0.05 * len(some)
    if bursts or np.cos(2 * np.pi * some).mean() < _REGULAR:
        return 0.0, False
    counts = np.rint(steps / step)
    rate = float(counts.sum())
    exact = abs(np.exp(2j * np.pi * rate * steps.cumsum()[:: 1 + len(steps) // 4096]).mean())
    return (rate, True) if exact > _EXACT else (1 / step, False)


def _too_wide(wanted: tuple[float, float], span: float) -> str:
    reach = wanted[0] + MAX_CYCLES / span
    digit = 10 ** (math.floor(math.log10(reach - wanted[0])) - 2)
    return (
        f"frequency_range covers {(wanted[1] - wanted[0]) * span:.3g} cycles over the times' span "
        f"of {span:g}, and the limit is {MAX_CYCLES:,}. The range ({wanted[0]:g}, "
        f"{math.floor(reach / digit) * digit:.12g}) would fit. Frequencies are in cycles per unit "
        "of x, and dates count in days."
    )
