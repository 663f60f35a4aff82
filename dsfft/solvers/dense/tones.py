"""Lines at fractional frequencies, from all or some of a grid's entries."""

import math
from collections import Counter

import numpy as np

from dsfft.core.memory import require_memory
from dsfft.solvers.dense.greedy import CLEAR_ENTRIES, Greedy, Lines, State
from dsfft.solvers.dense.grid import Grid
from dsfft.solvers.dense.newton import APART, Newton
from dsfft.solvers.dense.squares import Squares

# Peaks are sought on a finer grid of frequencies, where that has at most this many.
_FINE_BINS = 2**22
# Without k, the lines stop where their normal equations reach this size, and take seconds.
_MOST_UNKNOWNS = 768
_TRIAL_MODES = 48
# Of two lines half a bin apart, about this share of each is its own.
_RESOLVED = 0.2
_CLOSE_PAIR_ERRORS = 20
_MOST_MERGING = 6
_TRIES = 2


class ToneFit(Greedy):
    patience = _TRIES
    tallest = 8.0  # two lines a tenth of a bin apart may well cancel that far

    def _prepare(self, entries: np.ndarray) -> None:
        grid, values, goal = self.grid, self.values, self.goal
        dim = len(grid.shape)
        # Halfway between bins a line shows 64% of its height on each axis, and an image of it
        # through the gaps may be taller.
        self.padding = np.ones(dim, dtype=np.int64)
        for axis in np.argsort(grid.shape)[::-1].tolist() * (2 if dim == 1 else 1):
            if 2 * self.padding.prod() * grid.size <= min(_FINE_BINS, 16 * grid.size):
                self.padding[axis] *= 2
        fine = Grid(tuple((grid.problem.lengths * self.padding).tolist()), grid.real)
        places = np.ravel_multi_index(np.unravel_index(entries, grid.shape), fine.shape)
        self.squares = Squares(fine, places, values)
        self.newton = Newton(grid, entries, values)
        self.tried: Counter[int] = Counter()
        self.apart = False
        self.before = math.inf

        self.unknowns = 2 + dim
        modes = _MOST_UNKNOWNS * (1 + grid.real) // self.unknowns
        determined = max(1, min(self.count // 2, 4 * self.count // (3 * self.unknowns)))
        self.most = min(determined, max(modes, (goal.k or 0) * 9 // 8))
        # Each takes its unknowns, and a pass over the entries in every step.
        self.surplus = max(8, min(192 // self.unknowns, 2**25 // grid.size))
        hidden = self.count < CLEAR_ENTRIES * _TRIAL_MODES
        self.trial = min(self.most * 3 // 4, _TRIAL_MODES) if hidden else 0
        unknowns = self.most * self.unknowns / (1 + grid.real)
        require_memory(40 * unknowns**2, f"A fit of {self.most:,} off-grid modes", "Lower k.")

    def _solve(self, frequencies: np.ndarray, coefficients: np.ndarray) -> Lines:
        return self.newton.solve(frequencies, coefficients, self.apart)

    def _fitted(self, frequencies: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return self.newton.fitted(frequencies, coefficients)

    def _frequencies(self, bins: np.ndarray) -> np.ndarray:
        return self.squares.grid.frequencies(bins) / self.padding

    def _bins(self, frequencies: np.ndarray) -> np.ndarray:
        return np.zeros(0, dtype=np.int64)

    def _peaks(self, bins: np.ndarray, heights: np.ndarray, wanted: int) -> np.ndarray:
        fine = self.squares.grid
        frequencies = fine.frequencies(bins)
        # What a fit leaves of a close pair is low beside its tails. While lines may come close,
        # false ones in those tails do harm.
        steepness, lowest = (2.0, 0.0) if self.apart else (0.3, 0.1)
        left = np.flatnonzero(heights >= lowest * heights.max(initial=0.0))
        peaks: list[int] = []
        while len(left) and len(peaks) < wanted:
            top = left[0]
            self.tried[bins[top]] += 1
            # A peak that keeps coming back is no line, and must not hide its surroundings.
            barren = self.tried[bins[top]] > _TRIES
            if not barren:
                peaks.append(top)
            others, peak = frequencies[left], frequencies[top : top + 1]
            leakage = self.squares.leakage(others, peak)[:, 0]
            # The line lies between the bins, so its side lobes may be anywhere under this bound.
            for sign in (1, -1)[: 1 + fine.real]:
                distances = (np.abs(fine.problem.centre(others - sign * peak)) - 0.5) / self.padding
                distances /= self.newton.resolution
                lobes = 1 / np.maximum(1, steepness * distances).prod(axis=1)
                leakage = np.maximum(leakage, lobes)
            if barren:
                leakage = leakage * (leakage > 0.9)
            left = left[heights[left] > 1.5 * leakage * heights[top]]
        return np.array(peaks, dtype=np.int64)

    def _settle(
        self, frequencies: np.ndarray, coefficients: np.ndarray, limit: int, chance: float | None
    ) -> State:
        """Let lines come as close as they like, unless they keep merging."""
        free = None
        if not self.apart:
            lines = self._solve(frequencies, coefficients)
            if np.count_nonzero(self._merging(lines)) <= _MOST_MERGING + len(coefficients) / 16:
                free = super()._settle(*lines[:2], limit, chance)
                if free.rms < 0.98 * self.before or len(free.lines.unique) == len(coefficients):
                    return free
        self.apart = True
        near = self.newton.distances(frequencies, frequencies) < APART / 2
        first = ~np.tril(near, -1).any(axis=1)
        spaced = super()._settle(frequencies[first], coefficients[first], limit, chance)
        if free is None or spaced.rms < 0.98 * min(free.rms, self.before):
            return spaced
        self.apart = False
        return free

    def _scan(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        self.before = state.rms
        return super()._scan(state)

    def _merging(self, lines: Lines) -> np.ndarray:
        """Two lines well within a bin can mimic one whose height drifts, as real lines do.

        So they must stand far clearer of the error around them than a lone line.
        """
        merging = lines.unique < _RESOLVED * np.abs(lines.coefficients)
        if merging.any():
            unrest = self.newton.unrest(lines.frequencies[merging])
            merging[merging] = lines.unique[merging] < _CLOSE_PAIR_ERRORS * unrest
        return merging

    def _needed(self, lines: Lines, chance: float | None) -> np.ndarray:
        return super()._needed(lines, chance) & ~self._merging(lines)

    def _spared(self, lines: Lines, doomed: np.ndarray) -> np.ndarray:
        """The doomed lines that have a smaller doomed neighbour, whose loss may save them."""
        rows = np.flatnonzero(doomed & (lines.unique < 0.7 * np.abs(lines.coefficients)))
        rows = rows[np.argsort(np.abs(lines.coefficients[rows]), kind="stable")]
        near = self.newton.distances(lines.frequencies[rows], lines.frequencies[rows]) < 2 * APART
        spared = np.zeros(len(doomed), dtype=bool)
        for index, row in enumerate(rows):
            if not spared[row]:
                spared[rows[index + 1 :][near[index, index + 1 :]]] = True
        return spared

    def _finish(self, state: State) -> State:
        return self._largest(state)
