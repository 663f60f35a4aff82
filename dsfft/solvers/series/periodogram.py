"""Σ cᵢ·exp(−2πi·f·tᵢ) on a fine grid of frequencies, by FINUFFT, and its peaks."""

import threading
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from dsfft.core.errors import require
from dsfft.core.memory import require_memory
from dsfft.solvers.series.series import Series
from dsfft.solvers.series.sinusoids import waves

#: Points across a peak. A parabola through three of them gives its height to 2%.
OVERSAMPLING = 3
# The sums only nominate lines, and a residual's are made afresh, so two digits are enough. Single
# precision gives those up to this size.
_ACCURACY, _SINGLE = 1e-2, 2**17
# Plans up to this size are kept, since making one takes longer than using it.
_KEPT = 2**18
# The points of an outline, on each scale.
_OUTLINE = 1000
_AROUND = np.arange(-1, 2)[:, None]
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
        unit = 2 ** max(4, self.size.bit_length() - 5)
        self._modes = -(-self.size // unit) * unit
        require_memory(_BYTES_PER_POINT * self._modes, "The periodogram", "Narrow frequency_range.")
        real, both = ("f4", "c8") if self._modes <= _SINGLE else ("f8", "c16")
        self._angles = (2 * np.pi / OVERSAMPLING * times).astype(real, copy=False)
        self._shift = np.empty(len(times), both)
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
            if getattr(plan, "angles", None) is not self._angles:
                plan.setpts(self._angles)
                plan.angles = self._angles
        return plan.execute(self._shift * strengths.astype(self._angles.dtype, copy=False))[
            : self.size
        ]

    def outline(self, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Fewer frequencies, for a linear or a logarithmic scale, and the top power near each."""
        steps = [space(1, len(power), _OUTLINE) for space in (np.linspace, np.geomspace)]
        firsts = np.unique(np.concatenate(steps).astype(int)) - 1
        middles = (firsts + np.append(firsts[1:], len(power)) - 1) / 2
        return self.frequencies(middles), np.maximum.reduceat(power, firsts)

    def peaks(self, sums: list[np.ndarray], power: np.ndarray, count: int) -> Peaks:
        """The highest local maxima of `power`. A slope that rises to an end of the grid has one."""
        # Every 16th point gives a level that about 16 times as many points pass.
        some = power[::16]
        level = np.partition(some, -count)[-count] if len(some) > 16 * count else 0
        places = np.flatnonzero(power[1:-1] >= level) + 1
        rises = (power[places] > power[places - 1]) | (places == 1)
        places = places[rises & ((power[places] >= power[places + 1]) | (places == len(power) - 2))]
        if len(places) > 2 * count:
            places = places[np.argpartition(power[places], -2 * count)[-2 * count :]]
        around = places + _AROUND
        left, top, right = np.sqrt(power[around], dtype=np.float64)
        at = (right - left) / np.maximum(4 * top - 2 * left - 2 * right, 1e-300)
        last = (self.high - self.low) * OVERSAMPLING + 1
        at = np.minimum(np.maximum(at, np.maximum(1 - places, -1)), np.minimum(last - places, 1))
        left, top, right = np.array([part[around] for part in sums]).swapaxes(0, 1)
        values = top + at / 2 * (right - left + at * (left + right - 2 * top))
        heights = (np.abs(values) ** 2).sum(axis=0)
        best = np.argsort(-heights)[:count]
        frequencies = np.minimum(self.frequencies((places + at)[best]), self.high)
        return Peaks(frequencies, values[:, best], heights[best])


def power_of(sums: list[np.ndarray]) -> np.ndarray:
    """Σ|sums|² over the outputs."""
    power = np.abs(sums[0])
    power *= power
    for part in sums[1:]:
        power += np.abs(part) ** 2
    return power


def window_peaks(series: Series, weights: np.ndarray, low: float, high: float, count: int) -> Peaks:
    """Those of the spectral window, whose power is the squared coherence of lines so far apart."""
    grid = Grid(series.cells.times, low, high)
    sums = [grid.sums(weights / weights.sum())]
    return grid.peaks(sums, power_of(sums), count)


def _plan(modes: int, threads: int) -> Any:
    finufft = require("finufft", "tables", "A series on uneven times")
    dtype, eps = ("complex64", _ACCURACY) if modes <= _SINGLE else ("complex128", _ACCURACY / 10)
    return finufft.Plan(1, (modes,), 1, eps, -1, dtype, nthreads=threads, upsampfac=1.25)


@lru_cache(maxsize=64)
def _kept_plan(modes: int, thread: int) -> Any:
    return _plan(modes, threads=1)
