"""Which line to project on next, and what to change when the lines stop yielding modes."""

from math import isqrt

import numpy as np

from dsfft.core.problem import Problem
from dsfft.solvers.phaseshift.options import PAPER_WIDTH, PhaseShift
from dsfft.solvers.phaseshift.unwrapping import Decoded, Unwrapping, theorem_triple

# Fruitless rounds that make a stall: two for each block that has collisions, within these limits.
# Two modes collide modulo six primes in a row less than once in ten million.
_LEAST_PATIENCE = 6
_MOST_PATIENCE = 16
_RESHUFFLES = 4


class Course:
    """The blocks in use, and the block or tilted plane whose turn it is."""

    def __init__(self, problem: Problem, options: PhaseShift, seed: int) -> None:
        self._problem, self._options, self._seed = problem, options, seed
        self._width = PAPER_WIDTH
        self._deals = self._spent_deals = self._block = 0
        #: Rounds with shifts so far (the paper's i, from 0).
        self.rounds = 0
        #: Why no line is left to try, once that is so.
        self.stall = ""
        self._deal()

    def direction(self) -> dict[int, int]:
        """The next line, as a whole multiple of the axis of each block that it moves along."""
        blocks = len(self.unwrapping)
        plane = self._plane
        if plane is None and self._options.tilt not in ("auto", False) and blocks > 1:
            first = self.rounds // 2 * 2
            plane = (0, 1) if blocks == 2 else (first % blocks, (first + 1) % blocks)
        if plane is None:
            return {self._block: 1}
        if isinstance(self._options.tilt, tuple):
            height, base, _ = self._options.tilt
        else:
            height, base, _ = theorem_triple(max(self.unwrapping.widths[j] for j in plane))
        # The rows of the rotation, times the hypotenuse. The shifts stay on the axes, so the
        # frequencies need no turning back and their bandwidth does not grow.
        row = (height, base) if self.rounds % 2 else (base, -height)
        return dict(zip(plane, row, strict=True))

    def advance(self, decoded: Decoded, fruitful: bool) -> None:
        """Move on after a round."""
        self.rounds += 1
        blocks = len(self.unwrapping)
        # A stored round may have had other blocks.
        collisions = decoded.collisions if len(decoded.collisions) == blocks else np.zeros(blocks)
        # The blocks take turns, but one on which all colliding modes agree cannot part them.
        useful = np.flatnonzero(collisions) if collisions.any() else np.arange(blocks)
        self._block = int(useful[np.searchsorted(useful, self._block, "right") % len(useful)])
        if fruitful:
            self._start_count()
            self._plane_paid = self._plane is not None
            self._spent_deals, self.stall = 0, ""
            return
        self._idle += 1
        self._collisions += collisions
        if decoded.faint and self._narrow():
            return
        colliding = int(np.count_nonzero(self._collisions))
        if self._idle >= min(max(2 * colliding, _LEAST_PATIENCE), _MOST_PATIENCE):
            self._escape(colliding, decoded.faint)

    def _deal(self) -> None:
        axes = np.arange(self._problem.dim)
        if self._options.shuffle:
            np.random.default_rng((self._seed, self._deals, len(axes))).shuffle(axes)
        sizes = self._options._sizes(self._problem.lengths[axes].tolist(), self._width)
        self.unwrapping = Unwrapping(self._problem, axes, sizes)
        self._block = 0
        self._plane: tuple[int, int] | None = None
        self._plane_paid = False
        self._start_count()

    def _start_count(self) -> None:
        self._idle = 0
        self._collisions = np.zeros(len(self.unwrapping))

    def _narrow(self) -> bool:
        """Trade samples for precision, if the blocks are ours to choose and can still shrink."""
        if self._options.blocks != "auto" or len(self.unwrapping) == self._problem.dim:
            return False
        self._width = isqrt(min(self._width, max(self.unwrapping.widths)))
        self._deal()
        return True

    def _escape(self, colliding: int, faint: int) -> None:
        if self._options.tilt and self._plane is None and colliding > 1:
            first, second = sorted(np.argsort(-self._collisions, kind="stable")[:2].tolist())
            self._plane, self._plane_paid = (first, second), False
            self._start_count()
        elif self._plane is not None and self._plane_paid:
            self._plane = None  # what is left may lie in another plane
            self._start_count()
        elif self._options.shuffle and colliding and self._spent_deals < _RESHUFFLES:
            self._deals += 1
            self._spent_deals += 1
            self._deal()
        elif faint:
            self.stall = (
                "The phases are too coarse for blocks this wide. Use smaller blocks, or "
                'method="auto", which adapts its shifts to the precision.'
            )
        elif self._collisions.any() or self._plane is not None:
            fix = "larger blocks" if self._options.tilt else 'tilt="auto", larger blocks'
            self.stall = (
                "The search stalled: the remaining modes collide on every line that was tried. "
                f'Use {fix}, shuffle=True or method="auto", which has no worst case. A bandwidth '
                "that is too small, or a function that is noisy or not periodic, does this too."
            )
        else:
            self.stall = (
                "The search stalled on modes that do not fit the band. The bandwidth may be too "
                "small, or the function not periodic with this period."
            )
