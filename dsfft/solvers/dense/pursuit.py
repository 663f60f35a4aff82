"""The largest modes of a grid, at whole frequencies, from some of its entries."""

import numpy as np

from dsfft.solvers.dense.greedy import CLEAR_ENTRIES, Greedy, Lines, State
from dsfft.solvers.dense.squares import Squares

# The tallest new lines, whose images through the gaps are kept out of a stage.
_SHADING_LINES = 64
# Lines below the threshold are tried while that is cheap: this many modes, on a grid this large.
_TRIAL_MODES = 256
_TRIAL_ENTRIES = 2**20
# With k and a subset, about this share of the lines may be false. Their number is at its best
# for the error where half of the weakest are.
_FALSE_SHARE = 0.3
# Neighbouring modes overlap this much when a gap takes 60% of an axis.
_BLURRED = 0.75
# The share of each of two such modes that the other cannot mimic.
_DISTINCT = 0.66


class Pursuit(Greedy):
    unknowns = 2

    def _prepare(self, entries: np.ndarray) -> None:
        grid, values, goal = self.grid, self.values, self.goal
        self.squares = Squares(grid, entries, values)
        self.most = max(1, self.count // 2)  # beyond this, many sets of modes fit equally well
        self.surplus = (goal.k or 0) + 128
        hidden = self.count < CLEAR_ENTRIES * _TRIAL_MODES and grid.size <= _TRIAL_ENTRIES
        self.trial = min(self.count // 3, _TRIAL_MODES) if hidden else 0

    def _doubt(self, state: State) -> str:
        steps = np.eye(len(self.grid.shape), dtype=np.int64)
        blurs = np.abs(self.squares.overlaps(steps, 0 * steps[:1]))[:, 0]
        lines = state.lines
        for axis in np.flatnonzero(blurs > _BLURRED):
            # A line that starts in the wrong bin gathers neighbours, which mimic each other. And
            # n places along an axis determine only n / 2 modes that differ on that axis alone.
            places = np.unique(np.unravel_index(self.squares.entries, self.grid.shape)[axis])
            others = lines.frequencies * (1 - steps[axis])
            crowd = np.unique(others, axis=0, return_counts=True)[1].max()
            mimicked = lines.unique < _DISTINCT * np.abs(lines.coefficients)
            inexact = state.rms > self._rounding(lines)[0] * self.rms
            if inexact or mimicked.any() or 2 * crowd >= len(places):
                return "Gaps this long make neighbouring frequencies hard to tell apart."
        return super()._doubt(state)

    def _solve(self, frequencies: np.ndarray, coefficients: np.ndarray) -> Lines:
        return Lines(frequencies, *self.squares.solve(frequencies, coefficients))

    def _fitted(self, frequencies: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return self.squares.fitted(self.grid.bins(frequencies), coefficients)

    def _peaks(self, bins: np.ndarray, heights: np.ndarray, wanted: int) -> np.ndarray:
        frequencies = self.grid.frequencies(bins)
        leakage = self.squares.leakage(frequencies, frequencies[:_SHADING_LINES])
        shade = np.tril(leakage * heights[:_SHADING_LINES], -1).max(axis=1, initial=0.0)
        return np.flatnonzero(heights > 1.5 * shade)[:wanted]

    def _finish(self, state: State) -> State:
        if self.goal.k is None:
            return state
        k = min(self.goal.k, self.most)
        if state.modes <= k:
            if state.modes == k or self._done(state) or self.goal.noise is not None:
                return state
            # As with a dense FFT, k asks for lines under the noise too.
            chance = min(0.5, _FALSE_SHARE * k / self.grid.size) if self.partial else None
            return self._grow(state, k, chance)
        kept = self._largest(state)
        if self._exact(state):
            return kept
        # Solving again makes up for the lines that go. That is only worth its bias where long
        # gaps tie the lines together; elsewhere it gains about k / entries by chance.
        solved = self._settle(*state.lines[:2], k, None)
        if kept.rms <= (1.002 + k / self.count) * solved.rms:
            return kept
        return self._grow(solved, k, None)
