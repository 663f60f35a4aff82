"""Σ cᵢ·exp(−2πi·f·tᵢ) on a fine grid of frequencies, by FINUFFT, and its peaks."""

import threading
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dsfft.core.errors import require
from dsfft.core.memory import require_memory
from dsfft.solvers.series.sinusoids import waves

#: Points across a peak. A parabola through three of them gives its height to 1%.
OVERSAMPLING = 4
# The sums only nominate lines, and a residual's are made afresh, so three digits are enough.
_ACCURACY = 1e-3
# Plans up to this size are kept, since making one takes longer than using it.
_KEPT = 2**19
# The sums, the transform's own grid, and the power.
_BYTES_PER_POINT = 56


class Peaks(NamedTuple):
    """(peaks,) frequencies, highest first, their (outputs, peaks) sums, and (peaks,) power."""

    frequencies: np.ndarray
    sums: np.ndarray
    power: np.ndarray


class Grid:
    """Frequencies from just under `low` to just over `high`, for times from −1/2 to 1/2."""

    def __init__(self, times: np.ndarray, low: float, high: float) -> None:
        self.low, self.high = low, high
        self.size = int((high - low) * OVERSAMPLING) + 4
        # Few lengths, so that the objects of a catalogue share plans.
        unit = 2 ** max(4, self.size.bit_length() - 3)
        self._modes = -(-self.size // unit) * unit
        require_memory(_BYTES_PER_POINT * self._modes, "The periodogram", "Narrow frequency_range.")
        self._angles, self._shift = 2 * np.pi / OVERSAMPLING * times, np.empty(len(times), complex)
        middle = np.array([-self.frequencies(self._modes // 2)])
        self._shift.real, self._shift.imag = (part[0] for part in waves(middle, times, np.float32))
        self._plan = None
        if self._modes > _KEPT:
            self._plan = _plan(self._modes, threads=0)
            self._plan.setpts(self._angles)

    def frequencies(self, places: Any) -> Any:
        return self.low + (places - 1) / OVERSAMPLING

    def sums(self, strengths: np.ndarray) -> np.ndarray:
        """From (n,) real strengths."""
        plan = self._plan
        if plan is None:
            plan = _kept_plan(self._modes, threading.get_ident())
            plan.setpts(self._angles)
        return plan.execute(self._shift * strengths)[: self.size]

    def peaks(self, sums: list[np.ndarray], power: np.ndarray, count: int) -> Peaks:
        """The highest local maxima of `power`. A slope that rises to an end of the grid has one."""
        inner = power[1:-1]
        rises, falls = inner > power[:-2], inner >= power[2:]
        rises[0] = falls[-1] = True
        places = np.flatnonzero(rises & falls) + 1
        if len(places) > 2 * count:
            places = places[np.argpartition(power[places], -2 * count)[-2 * count :]]
        around = places + np.arange(-1, 2)[:, None]
        left, top, right = np.sqrt(power[around], dtype=np.float64)
        bend = np.maximum(2 * top - left - right, 1e-300)
        frequencies = self.frequencies(places + np.clip((right - left) / bend / 2, -1, 1))
        frequencies = np.clip(frequencies, self.low, self.high)
        at = (frequencies - self.frequencies(places)) * OVERSAMPLING
        lagrange = np.stack([at * (at - 1) / 2, 1 - at**2, at * (at + 1) / 2])
        values = np.stack([(part[around] * lagrange).sum(axis=0) for part in sums])
        heights = (np.abs(values) ** 2).sum(axis=0)
        best = np.argsort(-heights)[:count]
        return Peaks(frequencies[best], values[:, best], heights[best])


def power_of(sums: list[np.ndarray]) -> np.ndarray:
    """Σ|sums|² over the outputs."""
    power = np.abs(sums[0])
    power *= power
    for part in sums[1:]:
        power += np.abs(part) ** 2
    return power


def _plan(modes: int, threads: int) -> Any:
    finufft = require("finufft", "tables", "A series on uneven times")
    return finufft.Plan(1, (modes,), eps=_ACCURACY, isign=-1, nthreads=threads, upsampfac=1.25)


@lru_cache(maxsize=16)
def _kept_plan(modes: int, thread: int) -> Any:
    return _plan(modes, threads=1)
