"""Shifts whose phases spell out a frequency digit by digit. `peeling.decode` reads them.

Neighbouring axes are packed into a word, W = w₀ + N₀·w₁ + N₀N₁·w₂ + ..., with M = ΠNᵢ values.
A shift of gain c turns a mode by c·W/M. If one phase tells `radix` values apart, a word takes
⌈log M / log radix⌉ shifts, coarse to fine, the first of gain 1. A grid shifts by whole steps
only, so there each word is one axis.
"""

import math
from bisect import bisect_right
from functools import lru_cache
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from dsfft.core.problem import UNIT
from dsfft.sampling.lattice import Lattice

# A word must stay exact in float64, with room for rounding.
_WORD_BITS = 50
# One float64 phase tells no more values apart than this.
MAX_RADIX = 2.0**46
# Radices are rounded down to this many steps per bit, so that plans can be cached.
_STEPS_PER_BIT = 4
#: Marks a bin that has given a mode. It gives no other this round, so a wrong mode that
#: another bin cancels cannot come back for ever.
SPENT = complex(np.inf, 0)


class Shifts(NamedTuple):
    """The fields of `Lattice` that hold its shifts."""

    starts: np.ndarray
    axes: np.ndarray
    steps: np.ndarray
    gains: np.ndarray


class Tolerance(NamedTuple):
    """What a decoder takes for a singleton, in mean squares over the copies.

    Its energy is above `least`, and the misfit of one mode is within `misfit_limit` of the rest.
    """

    least: float
    share: float
    low: float
    high: float


def misfit_limit(energy: Any, share: float, low: float, high: float) -> Any:
    """A share of the energy, but at least `low`, at most `high`, and never over a quarter."""
    return np.minimum(np.maximum(low, np.minimum(share * energy, high)), energy / 4)


def coarse_to_fine(size: int, depth: int) -> list[int]:
    """The gains with which `depth` shifts read a word of `size` values."""
    return [max(level + 1, round(size ** (level / depth))) for level in range(depth)]


def radix_of(lattice: Lattice, shape: tuple[int, ...]) -> float:
    """The most values that one phase of a lattice's shifts has to tell apart."""
    parts = lattice.starts.tobytes(), lattice.axes.tobytes(), lattice.gains.tobytes()
    return _radix(shape, *parts) if len(lattice.gains) else 1.0


@lru_cache(maxsize=16)
def _radix(shape: tuple[int, ...], *parts: bytes) -> float:
    starts, axes, gains = (np.frombuffer(part, np.int64) for part in parts)
    reach = np.multiply.reduceat(np.take(shape, axes), starts[:-1])
    # A finer shift of the same word follows, or the word must be read to its last digit.
    reach[:-1] = np.where(gains[1:] > 1, gains[1:], reach[:-1])
    return float((reach / gains).max())


class Digits:
    """The fewest shifts that name any mode of a band, at any radix of 2 or more."""

    def __init__(self, shape: tuple[int, ...], continuous: bool) -> None:
        self._shape, self._continuous = shape, continuous
        self._axes = [axis for axis, length in enumerate(shape) if length > 1]
        self._bits = [0.0, *accumulate(math.log2(shape[axis]) for axis in self._axes)]
        self._plans: dict[int, tuple[int, list[tuple[int, int, int]]]] = {}
        self._built: dict[int, Shifts] = {}

    def copies(self, radix: float) -> int:
        """The number of copies of a lattice, the unshifted one included."""
        return 1 + self._plan(_grade(radix))[0]

    def shifts(self, radix: float) -> Shifts:
        grade = _grade(radix)
        if grade not in self._built:
            self._built[grade] = self._build(self._plan(grade)[1])
        return self._built[grade]

    def _plan(self, grade: int) -> tuple[int, list[tuple[int, int, int]]]:
        """The number of shifts, and the words as (first axis, end axis, shifts)."""
        if grade not in self._plans:
            bits = grade / _STEPS_PER_BIT
            depths = (1, 2, 3, 4) if self._continuous else (0,)
            packings = [self._pack(min(depth * bits, _WORD_BITS), bits) for depth in depths]
            self._plans[grade] = min(
                ((sum(word[2] for word in words), words) for words in packings),
                key=lambda plan: plan[0],
            )
        return self._plans[grade]

    def _pack(self, capacity: float, bits: float) -> list[tuple[int, int, int]]:
        words, first = [], 0
        while first < len(self._axes):
            end = max(first + 1, bisect_right(self._bits, self._bits[first] + capacity + 1e-7) - 1)
            depth = math.ceil((self._bits[end] - self._bits[first]) / bits - 1e-7)
            words.append((first, end, depth))
            first = end
        return words

    def _build(self, words: list[tuple[int, int, int]]) -> Shifts:
        starts, axes, steps, gains = [0], [], [], []
        for first, end, depth in words:
            members = self._axes[first:end]
            *weights, size = accumulate((self._shape[a] for a in members), int.__mul__, initial=1)
            for gain in coarse_to_fine(size, depth):
                for weight in weights:
                    step = gain * weight % size
                    steps.append((step * UNIT + size // 2) // size if self._continuous else step)
                axes += members
                starts.append(len(axes))
                gains.append(gain)
        return Shifts(*(np.array(row, dtype=np.int64) for row in (starts, axes, steps, gains)))


def _grade(radix: float) -> int:
    return int(_STEPS_PER_BIT * math.log2(min(max(radix, 2.0), MAX_RADIX)))


digits = lru_cache(maxsize=16)(Digits)
