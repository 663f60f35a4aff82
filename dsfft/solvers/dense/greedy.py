"""Greedy least squares on some of a grid's entries, for whole or fractional frequencies.

Each stage takes the FFT of what the fit leaves, adds the peaks that stand out, solves for all lines
together and drops those that are no longer needed.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.special import betaln

from dsfft.core.goal import Goal
from dsfft.solvers.dense.floor import FALSE_ALARM, Floor, measure_floor
from dsfft.solvers.dense.grid import Fit, Grid, within
from dsfft.solvers.dense.squares import Squares

_STAGES = 40
# Equal modes stand out from each other's leakage once there are this many entries for each.
CLEAR_ENTRIES = 30


class Lines(NamedTuple):
    """Frequencies (lines, dim), coefficients, and the part of each that no others can mimic."""

    frequencies: np.ndarray
    coefficients: np.ndarray
    unique: np.ndarray

    def take(self, rows: np.ndarray | slice) -> "Lines":
        return Lines(self.frequencies[rows], self.coefficients[rows], self.unique[rows])


class State(NamedTuple):
    """Lines, the most needed first, and the (entries,) error that they leave."""

    lines: Lines
    modes: int
    error: np.ndarray
    rms: float


class Greedy(ABC):
    """A fit to (entries,) values of about unit size. `partial` says that others were not read.

    A `chance` is that with which noise passes for a line at one frequency; None lets any line in.
    """

    #: The entries, on the grid whose FFT is searched for peaks.
    squares: Squares
    #: The real numbers that are fitted for each mode of a complex signal.
    unknowns: int
    #: The most modes to fit, and to try below the threshold.
    most: int
    trial: int
    #: The modes beyond the k-th that are fitted too, or they would disturb the others.
    surplus: int
    #: Stages in a row that may fail before the fit ends.
    patience = 0
    #: The largest coefficient, over the signal's RMS. Larger ones cancel, and swell in the gaps.
    tallest = 1.5

    def __init__(
        self,
        grid: Grid,
        entries: np.ndarray,
        values: np.ndarray,
        goal: Goal,
        epsilon: float,
        partial: bool,
    ) -> None:
        self.grid, self.values, self.goal = grid, values, goal
        self.epsilon, self.partial = epsilon, partial
        self.count = len(values)
        self.rms = root_mean_square(values) or 1.0
        self.floor = Floor(0.0)
        self._prepare(entries)

    @abstractmethod
    def _prepare(self, entries: np.ndarray) -> None:
        """Set the attributes above, for values at these flat positions."""

    @abstractmethod
    def _solve(self, frequencies: np.ndarray, coefficients: np.ndarray) -> Lines:
        """The lines that fit best, from a guess."""

    @abstractmethod
    def _fitted(self, frequencies: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The (entries,) values of some lines."""

    @abstractmethod
    def _peaks(self, bins: np.ndarray, heights: np.ndarray, wanted: int) -> np.ndarray:
        """Which of some bins, tallest first, are lines and not the leakage of taller ones."""

    @abstractmethod
    def _finish(self, state: State) -> State:
        """At most k modes, from a fit of all that stand out."""

    @property
    def chance(self) -> float:
        return FALSE_ALARM / self.squares.grid.size

    def fit(self, frequencies: np.ndarray, coefficients: np.ndarray) -> Fit:
        """Fit, beginning with the lines of an earlier fit."""
        self._scanned = self.values, self.squares.correlations
        limit = min(self.most, (self.goal.k or self.most) + self.surplus)
        state = self._grow(self._settle(frequencies, coefficients, limit, None), limit, self.chance)
        if not self._done(state) and self.trial > 1.5 * state.modes:
            state = self._unmask(state)
        noise = self.floor.height * math.sqrt(self.count)
        settled = state.rms <= self._rounding(state.lines)[0] * self.rms
        rest = self._rest(state)
        state = self._trim(self._finish(state))
        return Fit(
            state.lines.frequencies,
            state.lines.coefficients,
            state.rms / self.rms,
            noise,
            self._rounding(state.lines)[0],
            settled,
            rest,
            self._doubt(state) if state.lines.frequencies.any() else "",
        )

    def _grow(self, state: State, limit: int, chance: float | None) -> State:
        """Add lines for as long as they help."""
        failures = 0
        for _ in range(_STAGES):
            spectrum, magnitudes = self._scan(state)
            if self._done(state):
                break
            bins = self._propose(state, magnitudes, limit, chance)
            if not len(bins):
                break
            grown = self._settle(
                np.concatenate([state.lines.frequencies, self._frequencies(bins)]),
                np.concatenate([state.lines.coefficients, spectrum[bins]]),
                limit,
                chance,
            )
            # Exchanges at the limit gain ever less.
            enough = 1.0 if grown.modes > 1.02 * state.modes else 0.98
            failures = 0 if grown.rms < enough * state.rms else failures + 1
            if grown.rms < state.rms:
                state = grown
            if failures > (self.patience if state.modes < limit - 1 else 0):
                break
        if not self._needed(state.lines, chance).all():
            state = self._settle(*state.lines[:2], limit, chance)
        return state

    def _unmask(self, state: State) -> State:
        """Try lines below the threshold, since many equal lines hide each other like noise.

        They are kept if noise would not gain as much from any choice of as many frequencies.
        """
        floor, real = self.floor, self.grid.real
        bold = self._grow(state, self.trial, None)
        sizes = self.grid.modes(bold.lines.frequencies)
        energies = np.append(sizes * bold.lines.unique**2, bold.rms**2)
        ratios = np.cumsum(energies[::-1])[::-1][1:] / state.rms**2
        lines = np.arange(1, len(sizes) + 1) - len(state.lines.unique)
        # Half the degrees of freedom that the new lines use, and of those that are left.
        used = (np.cumsum(sizes) - state.modes) * self.unknowns / (2 + 2 * real)
        left = (self.count - np.cumsum(sizes) * self.unknowns / 2) / (1 + real)
        valid = np.flatnonzero((lines > 0) & (used > 0) & (ratios * (left + used) < left))
        lines, used, left = lines[valid], used[valid], left[valid]
        ratios = np.maximum(ratios[valid], 1e-300)
        # The log of the number of choices, times the tail of a beta distribution.
        odds = lines * np.log(math.e * self.squares.grid.size / lines) - betaln(left, used)
        odds += left * np.log(ratios) + (used - 1) * np.log1p(-ratios) - np.log(left)
        if odds.min(initial=0.0) > math.log(FALSE_ALARM):
            self.floor = floor
            return state
        chosen = bold.lines.take(slice(valid[odds.argmin()] + 1))
        return self._grow(self._settle(*chosen[:2], self.most, None), self.most, self.chance)

    def _scan(self, state: State) -> tuple[np.ndarray, np.ndarray]:
        """The spectrum of the error and its magnitudes, from which the floor is set."""
        if self._scanned[0] is not state.error:
            self._scanned = state.error, self.squares.correlate(state.error)
        spectrum = self._scanned[1]
        magnitudes = self.squares.grid.magnitudes(spectrum)
        taken = self._bins(state.lines.frequencies)
        magnitudes[taken] = 0
        height, evidence = measure_floor(self.squares.grid, magnitudes, taken)
        # The fit has taken its share of the noise away, and all of it from its own bins.
        freedom = max(1, self.count - state.modes * self.unknowns / 2)
        height *= math.sqrt(self.count / freedom * (1 - state.modes / self.squares.grid.size))
        given = (self.goal.noise or 0.0) / math.sqrt(self.count)
        if self.goal.noise is not None and height < 1.1 * given:
            self.floor = Floor(given)
        else:
            self.floor = Floor(height, min(evidence, freedom * (2 - self.grid.real)))
        return spectrum, magnitudes

    def _propose(
        self, state: State, magnitudes: np.ndarray, limit: int, chance: float | None
    ) -> np.ndarray:
        """The bins of the lines to add. At the limit a few are still tried, in exchange."""
        grid = self.squares.grid
        pace = self.count // (6 * self.unknowns) if chance is None else max(256, 4 * state.modes)
        wanted = max(1, min(max(limit - state.modes, limit // 4, 4), pace) // (1 + grid.real))
        # Far under the tallest peak, the next stage will see more clearly.
        lowest = max(self._rounding(state.lines)[1] * self.rms, 0.02 * float(magnitudes.max()))
        if chance is not None:
            lowest = max(lowest, self.floor.threshold(chance))
        bins = np.flatnonzero(magnitudes > lowest)
        if len(bins) > (pool := (2 * wanted + 64) * grid.size // self.grid.size):
            bins = bins[np.argpartition(magnitudes[bins], -pool)[-pool:]]
        frequencies = grid.frequencies(bins)
        # Of modes that the gaps make identical, the slowest comes first.
        speeds = np.abs(frequencies / grid.problem.lengths).sum(axis=1)
        order = np.argsort(magnitudes[bins] * (1e-9 * speeds - 1), kind="stable")
        if chance is not None:
            tall = magnitudes[bins] > self.floor.thresholds(grid, frequencies, chance)
            order = order[tall[order]]
        bins = bins[order]
        return bins[self._peaks(bins, magnitudes[bins], wanted)]

    def _settle(
        self, frequencies: np.ndarray, coefficients: np.ndarray, limit: int, chance: float | None
    ) -> State:
        """Solve, and drop the lines that are not needed or are beyond the limit."""
        while True:
            lines = self._solve(frequencies, coefficients)
            lines = lines.take(np.argsort(-lines.unique, kind="stable"))
            needed = self._needed(lines, chance)
            needed[within(self.grid.modes(lines.frequencies), limit) :] = False
            if needed.all():
                return self._state(lines)
            # Two lines that mimic each other both look needless, so only one of them goes.
            needed |= self._spared(lines, ~needed)
            frequencies, coefficients, _ = lines.take(needed)

    def _spared(self, lines: Lines, doomed: np.ndarray) -> np.ndarray:
        """The better half of the doomed lines that others mimic."""
        masked = np.flatnonzero(doomed & (lines.unique < 0.7 * np.abs(lines.coefficients)))
        spared = np.zeros(len(doomed), dtype=bool)
        spared[masked[: len(masked) // 2]] = True
        return spared

    def _needed(self, lines: Lines, chance: float | None) -> np.ndarray:
        magnitudes = np.abs(lines.coefficients)
        needed = magnitudes > self._rounding(lines)[1] * self.rms
        needed &= (magnitudes < self.tallest * self.rms) | (magnitudes < 2 * lines.unique)
        if chance is not None:
            # A little under the height that lets a line in, or lines would come and go for ever.
            heights = self.floor.thresholds(self.grid, lines.frequencies, chance)
            needed &= lines.unique > 0.85 * heights
        return needed

    def _largest(self, state: State) -> State:
        """The k largest modes, as they are."""
        lines = state.lines.take(np.argsort(-np.abs(state.lines.coefficients), kind="stable"))
        count = within(self.grid.modes(lines.frequencies), self.goal.k)
        return state if count == len(lines.unique) else self._state(lines.take(slice(count)))

    def _trim(self, state: State) -> State:
        """Drop the lines that `tol` does not need."""
        lines = state.lines
        energies = self.grid.modes(lines.frequencies) * lines.unique**2
        left = state.rms**2 + np.cumsum(energies[::-1])[::-1]
        count = int(np.count_nonzero(left > self._target(state) ** 2))
        while self.goal.tol and count < len(energies):
            fewer = self._state(self._solve(*lines.take(slice(count))[:2]))
            if fewer.rms <= self._target(state):
                return fewer
            count += 1 + (len(energies) - count) // 4
        return state

    def _rest(self, state: State) -> str:
        if self._done(state) or not state.modes:
            return ""
        if state.modes >= self.most - 1:
            return f"The fit stops at {self.most:,} modes, and smaller ones remain."
        if self._scan(state)[1].max() > 2 * self.floor.threshold(self.chance):
            return "Peaks remain that do not resolve into steady lines."
        return ""

    def _doubt(self, state: State) -> str:
        if np.abs(self.squares.window[1:]).max(initial=0.0) > 1 - 1e-9:
            return (
                "The measured entries lie on a coarser grid, where some frequencies look the "
                "same; the slowest were chosen."
            )
        return ""

    def _frequencies(self, bins: np.ndarray) -> np.ndarray:
        """The frequencies of bins of the searched grid."""
        return self.grid.frequencies(bins)

    def _bins(self, frequencies: np.ndarray) -> np.ndarray:
        """The bins of the searched grid that some lines leave empty."""
        return self.grid.bins(frequencies)

    def _state(self, lines: Lines) -> State:
        error = self.values - self._fitted(*lines[:2]) if len(lines.unique) else self.values
        modes = int(self.grid.modes(lines.frequencies).sum())
        return State(lines, modes, error, root_mean_square(error))

    def _rounding(self, lines: Lines) -> tuple[float, float]:
        return self.grid.rounding(lines.frequencies, lines.coefficients, self.epsilon)

    def _exact(self, state: State) -> bool:
        # The level of a coarse type can still hide clear modes, so this is the stricter bound.
        return state.rms <= self._rounding(state.lines)[1] * self.rms

    def _target(self, state: State) -> float:
        """The RMS error on the fitted entries at which others will meet `tol`."""
        margin = 0.9 * (1 - state.modes * self.unknowns / 2 / self.count) if self.partial else 1.0
        return (self.goal.tol or 0.0) * self.rms * margin

    def _done(self, state: State) -> bool:
        return self._exact(state) or state.rms <= self._target(state)


def root_mean_square(values: np.ndarray) -> float:
    return math.sqrt(np.vdot(values, values).real / len(values))
