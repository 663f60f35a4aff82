"""Partial unwrapping: each block of axes is read as the digits of one frequency."""

from collections.abc import Mapping, Sequence
from itertools import accumulate
from math import isqrt, prod
from operator import mul
from typing import NamedTuple

import numpy as np

from dsfft.core.errors import ArgumentError
from dsfft.core.problem import Problem
from dsfft.sampling.hashing import Hashing
from dsfft.sampling.lattice import UNIT, Lattice

# Here neighbouring frequencies differ by 4e-14 rad, the rounding of a small phase in float64.
MAX_WIDTH = 2**46
# A bin may miss the model of one mode by this share, besides the noise (the paper's τ).
_TOLERANCE = 1e-9
# A phase is read only if its error is within this share of the step between two frequencies.
# Noise moves the modulus as far as the phase, so a misread bin does not pass.
_STEP_SHARE = 0.3


class Decoded(NamedTuple):
    """The modes that were alone in their bins, and what kept the other occupied bins from it.

    Attributes:
        collisions: (blocks,) the bins that failed the modulus test under each block's shift.
        faint: the bins that passed it, but whose phases are too uncertain to read.
    """

    frequencies: np.ndarray
    coefficients: np.ndarray
    collisions: np.ndarray
    faint: int


def theorem_triple(bandwidth: int) -> tuple[int, int, int]:
    """A primitive Pythagorean triple a < b < c with b > 2·bandwidth, as Theorem 1 asks."""
    n = isqrt(bandwidth)
    n += n * (n + 1) <= bandwidth
    return 2 * n + 1, 2 * n * (n + 1), 2 * n * (n + 1) + 1


class Unwrapping:
    """Block j holds axes[starts[j]:starts[j + 1]], and its frequency is Σ weights·w over them."""

    def __init__(self, problem: Problem, axes: np.ndarray, sizes: Sequence[int]) -> None:
        self.problem, self.axes = problem, axes
        self.starts = np.cumsum([0, *sizes])
        self._bands = problem.lengths[axes]
        blocks = [part.tolist() for part in np.split(self._bands, self.starts[1:-1])]
        self.widths = [prod(bands) for bands in blocks]
        if (widest := max(self.widths)) > MAX_WIDTH:
            raise ArgumentError(
                f"A block unwraps to a bandwidth of about 2^{widest.bit_length() - 1}, and float64 "
                f"phases resolve at most 2^{MAX_WIDTH.bit_length() - 1}. Use smaller blocks."
            )
        self._weights = np.array(
            [weight for bands in blocks for weight in accumulate(bands[:-1], mul, initial=1)]
        )
        self._block_of = np.repeat(np.arange(len(blocks)), sizes)
        # The paper's ε = 1/(2·bandwidth), rounded down so that every shift is exact.
        self._epsilons = UNIT // (2 * np.array(self.widths))
        self.steps = self._epsilons[self._block_of] * self._weights

    @classmethod
    def of(cls, problem: Problem, lines: Lattice) -> "Unwrapping | None":
        """The unwrapping whose shifts these lines have, if there is one."""
        sizes = np.diff(lines.starts)
        if not sizes.all() or not np.array_equal(np.sort(lines.axes), np.arange(problem.dim)):
            return None
        try:
            unwrapping = cls(problem, lines.axes, sizes.tolist())
        except ArgumentError:
            return None
        return unwrapping if np.array_equal(unwrapping.steps, lines.steps) else None

    def __len__(self) -> int:
        return len(self.widths)

    def lines(
        self, direction: Mapping[int, int], prime: int, origin: np.ndarray, shifted: bool
    ) -> Lattice:
        """A line of `prime` points along Σ direction[j]·(block j), and its shift by each block."""
        generator = np.zeros((1, self.problem.dim), dtype=np.int64)
        for block, factor in direction.items():
            rows = slice(self.starts[block], self.starts[block + 1])
            weights = self._weights[rows].tolist()
            generator[0, self.axes[rows]] = [weight * factor % prime for weight in weights]
        if not shifted:
            return Lattice((prime,), generator, origin)
        return Lattice(
            (prime,), generator, origin, starts=self.starts, axes=self.axes, steps=self.steps
        )

    def decode(self, hashing: Hashing, bins: np.ndarray, rows: np.ndarray, floor: float) -> Decoded:
        """Read the given rows of (bins, blocks + 1), whose entries may be off by `floor`."""
        values = bins[rows]
        moduli = np.abs(values)
        slack = np.maximum(floor, _TOLERANCE * moduli[:, :1])
        collided = np.abs(moduli[:, 1:] - moduli[:, :1]) > slack
        alone = ~collided.any(axis=1)
        rows, values, slack = rows[alone], values[alone], slack[alone]

        step = 2 * np.pi * self._epsilons / UNIT
        phases = np.angle(values[:, 1:]) - np.angle(values[:, :1])
        phases -= 2 * np.pi * np.rint(phases / (2 * np.pi))
        frequencies = self._wrap(np.rint(phases / step).astype(np.int64))

        # Some collisions pass the modulus test, so the mode must also explain every line, and
        # belong to the bin that it came from.
        footprint = hashing.footprint(frequencies)
        turned = values * footprint.phases.conj()
        misfit = np.abs(turned[:, 1:] - turned[:, :1])
        fits = (misfit <= slack).all(axis=1)
        sharp = (misfit <= _STEP_SHARE * step * np.abs(turned[:, :1])).all(axis=1)
        kept = fits & sharp & (footprint.bins[:, 0] == rows)
        coefficients = turned[kept].mean(axis=1) / footprint.weights[kept, 0]
        faint = int(np.count_nonzero(fits & ~kept))
        return Decoded(frequencies[kept], coefficients, collided.sum(axis=0), faint)

    def _wrap(self, unwrapped: np.ndarray) -> np.ndarray:
        """(n, blocks) unwrapped frequencies to (n, dim), in integers."""
        half = self._bands // 2
        # The unwrapped range is not symmetric, so its lower end is taken off before the digits.
        raised = unwrapped + np.add.reduceat(half * self._weights, self.starts[:-1])
        frequencies = np.empty((len(unwrapped), self.problem.dim), dtype=np.int64)
        frequencies[:, self.axes] = raised[:, self._block_of] // self._weights % self._bands - half
        return frequencies
