"""Coded shifts, whose phases spell out a frequency that involves few axes.

The shifts are the rows of a parity-check matrix, so a singleton's phases are the syndromes of its
frequency. For t axes out of d, a function takes 2t of them, modulo one prime above d and the
bandwidth. A grid has a BCH code for each prime that divides its lengths, of up to 2t·log_p(d) rows.
The codes of all primes share the shifts, by the Chinese remainder theorem. Each syndrome is a word
that is read from coarse to fine, as in `shifts`.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dsfft.core.problem import UNIT
from dsfft.sampling.bch import LARGEST_FIELD, Bch
from dsfft.sampling.hashing import Hashing
from dsfft.sampling.lattice import Lattice
from dsfft.sampling.primes import factorize, next_prime
from dsfft.sampling.shifts import SPENT, Shifts, Tolerance, coarse_to_fine, misfit_limit

# The product of two words must fit in an int64.
_LARGEST_WORD = 2**31


@dataclass(frozen=True, eq=False)
class CodedLattice(Lattice):
    """A lattice whose shifts name the modes that involve at most `order` axes."""

    order: int = 0


class Syndromes:
    """The coded shifts of a band for modes of at most this order, at any radix of 2 or more."""

    def __init__(self, shape: tuple[int, ...], continuous: bool, order: int) -> None:
        self.order, self._continuous = order, continuous
        self._band = np.array(shape)
        # A function is coded as a grid whose lengths are all one prime.
        prime = next_prime(min(max(len(shape) + 1, *shape), _LARGEST_WORD))
        self._lengths = np.where(self._band > 1, prime, 1) if continuous else self._band
        self._modulus = math.lcm(*set(self._lengths.tolist()))
        # For each prime: its code, its power in the modulus, and the axes that it divides.
        self._parts = []
        for prime, count in factorize(self._modulus * (self._modulus < _LARGEST_WORD)).items():
            axes = np.flatnonzero(self._lengths % prime == 0)
            self._parts.append((Bch(prime, len(axes), order), prime**count, axes))
        fields = [code.prime**code.degree for code, _, _ in self._parts]
        self._words = max((code.rows for code, _, _ in self._parts), default=0)
        #: Whether the band has such a code.
        self.exists = bool(fields) and max(fields) <= LARGEST_FIELD

    def copies(self, radix: float) -> int:
        """The number of copies of a lattice, the unshifted one included."""
        return 1 + self._words * self._depth(radix)

    def shifts(self, radix: float) -> Shifts:
        checks = np.zeros((self._words, len(self._band)), np.int64)
        for code, power, axes in self._parts:
            lengths = self._lengths[axes]
            checks[: code.rows, axes] += code.matrix() * (lengths // np.gcd(lengths, power))
        gains = np.array(coarse_to_fine(self._modulus, self._depth(radix)))
        steps = (checks % self._lengths)[:, None] * gains[:, None] % self._lengths
        steps = steps.reshape(-1, len(self._band))
        if self._continuous:
            steps = np.rint(steps / self._lengths * UNIT).astype(np.int64)
        moved = steps != 0
        moved[:, 0] = True  # no shift is empty
        starts = np.append(0, moved.sum(axis=1).cumsum())
        return Shifts(starts, moved.nonzero()[1].copy(), steps[moved], np.tile(gains, self._words))

    def radix(self, lattice: Lattice) -> float:
        """The most values that one phase of a lattice with such shifts has to tell apart."""
        return self._modulus ** (self._words / len(lattice.gains))

    def decode(
        self, hashing: Hashing, bins: np.ndarray, tried: np.ndarray, tolerance: Tolerance
    ) -> tuple[np.ndarray, np.ndarray]:
        """As `peeling.decode`."""
        changed = np.flatnonzero((tried != bins[:, 0]) & (tried != SPENT))
        tried[changed] = bins[changed, 0]
        rows, limits = singletons(bins[changed], tolerance)
        rows, values = changed[rows], bins[changed[rows]]
        turns = np.angle(values[:, 1:] * values[:, :1].conj()) / (2 * np.pi)
        turns = turns.reshape(len(rows), self._words, (bins.shape[1] - 1) // self._words)
        words, size = np.zeros(turns.shape[:2], np.int64), self._modulus
        for level, gain in enumerate(hashing.lattice.gains[: turns.shape[2]].tolist()):
            miss = turns[..., level] - words * gain % size / size
            words = (words + np.rint((miss - np.rint(miss)) * (size / gain)).astype(int)) % size
        frequencies = np.zeros((len(rows), len(self._band)), np.int64)
        kept = np.array([*map(self._read, words, frequencies)], dtype=bool)
        half = self._band // 2
        frequencies = (frequencies + half) % self._lengths - half
        kept &= (frequencies < self._band - half).all(axis=1)

        homes, weights, phases = hashing.footprint(frequencies)
        turned = values * phases.conj()
        tap = np.abs(weights).argmax(axis=1)[:, None]
        kept &= np.take_along_axis(homes, tap, 1)[:, 0] == rows
        kept &= turned.var(axis=1) <= limits
        tried[rows[kept]] = SPENT
        coefficients = turned.mean(axis=1) / np.take_along_axis(weights, tap, 1)[:, 0]
        return frequencies[kept], coefficients[kept]

    def _depth(self, radix: float) -> int:
        return math.ceil(math.log(self._modulus) / math.log(radix) - 1e-7)

    def _read(self, words: np.ndarray, w: np.ndarray) -> bool:
        """Add to `w` the frequency that has these syndromes, if there is one."""
        for code, power, axes in self._parts:
            sums = words[: code.rows] * pow(self._modulus // power, -1, power) % power
            if (entries := code.decode(sums, power)) is None:
                return False
            for index, entry in entries.items():
                length = self._lengths.item(axes[index])
                own = math.gcd(length, power)
                rest = length // own
                w[axes[index]] += entry * own // power * rest * pow(rest, -1, own) % length
        return True


def singletons(bins: np.ndarray, tolerance: Tolerance) -> tuple[np.ndarray, np.ndarray]:
    """The rows of (bins, copies) whose modulus is the same in every copy, and their limits."""
    sizes = np.abs(bins)
    energy = (sizes**2).mean(axis=1)
    limits = misfit_limit(energy, *tolerance[1:])
    rows = np.flatnonzero((energy > tolerance.least) & (sizes.var(axis=1) <= limits))
    return rows, limits[rows]


@lru_cache(maxsize=16)
def syndromes(shape: tuple[int, ...], continuous: bool, order: int) -> Syndromes | None:
    """The coded shifts of a band, or None if its lengths would need too large a field."""
    code = Syndromes(shape, continuous, order)
    return code if code.exists else None
