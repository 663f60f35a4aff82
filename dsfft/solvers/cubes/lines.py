"""Which lines the stations share: the greedy pursuit, on their summed power.

This is simultaneous orthogonal matching pursuit. Powers are scaled so that white noise gives its
variance in every bin.
"""

from functools import cached_property
from math import inf, prod
from typing import Any, NamedTuple

import numpy as np
from scipy.fft import next_fast_len

from dsfft.bases.trended import TrendedWaves, centred, paired
from dsfft.core.goal import Goal
from dsfft.core.problem import Problem
from dsfft.numerics.least_squares import Fit
from dsfft.numerics.pursuit import Criterion, pursue
from dsfft.numerics.rounding import level_at
from dsfft.solvers.cubes.background import Background, summed_power
from dsfft.solvers.cubes.fitting import StationFit, StationSeries, distances
from dsfft.solvers.cubes.stations import Survey
from dsfft.solvers.stopping import Reason

#: Each line is two columns of every position's fit. With more, an FFT is the better tool.
MOST_LINES = 512
# Without k, this many lines are fitted first, so that their leakage is not taken for background.
_FIRST_LINES = 16
# A new line starts at least this many bins from the others, where two cannot cancel.
_APART = 0.9
# The share of a wave outside the fitted columns below which the samples cannot tell it from them.
_DISTINCT = 0.02
# A peak is tried along with stronger ones if it is this far above their leakage, in amplitude.
_ABOVE_LEAKAGE = 2.0
_HIGHEST_DEGREE = 2
# Rounding a periodic signal makes lines, of up to this share of the rounding level.
_ROUNDING_LINE = 1 / 16


class Lines(NamedTuple):
    """What the stations say.

    Attributes:
        modes: (modes, axes) by falling power. A real line's two modes follow each other.
        colours: for each mode, the residual's power near it over its mean power.
        residual, unexplained: as in the report, at the stations.
        background: (2, n) distances from frequency 0, and the residual's RMS coefficient there.
    """

    modes: np.ndarray
    degree: int
    colours: np.ndarray
    reason: Reason
    residual: float
    unexplained: float
    background: np.ndarray


class Periodogram:
    """The power that each further frequency would take from a fit's residual."""

    def __init__(self, finder: "LineFinder", fit: StationFit) -> None:
        self.fit, self._finder = fit, finder
        series, sides = finder.series, finder.sides
        power = summed_power(sides, series.points, fit.residual) / series.count
        # A wave can only gain by its part outside the columns that are fitted already.
        values, vectors = np.linalg.eigh(fit.covariance)
        columns = fit.design * series.presence[:, None] @ (vectors * np.sqrt(np.abs(values)))
        outside = 1 - summed_power(sides, series.points, columns) / series.presence.sum()
        self.free = (outside > _DISTINCT) & ~finder.around(fit.basis.lines)
        self.power = np.where(self.free, power / np.maximum(outside, _DISTINCT), 0)

    @cached_property
    def background(self) -> Background:
        finder = self._finder
        used = self.free & finder.independent
        return Background(finder.radii[used], self.power[used], prod(finder.shape))


class LineFinder:
    """The pursuit's operator. Its stations make one long output, since their total power counts.

    `ranked` asks for the k strongest bins, whether or not they stand out from the noise.
    """

    def __init__(
        self, survey: Survey, shape: tuple[int, ...], goal: Goal, epsilon: float, ranked: bool
    ) -> None:
        self.shape, self._goal, self.ranked = shape, goal, ranked
        self.series = series = StationSeries(survey, shape)
        # A sample of the steps has high sidelobes, from which only a fine grid tells the peak.
        fineness = 2 if 2 * len(survey.steps) > prod(shape) or len(shape) > 1 else 4
        fine = (next_fast_len(fineness * n, real=True) if n > 1 else 1 for n in shape)
        self.sides = tuple(fine) if goal.off_grid else shape
        self._spacing = np.array(shape) / self.sides
        self.level = level_at(Problem("array", shape), sum(shape) / 2, epsilon)
        self.floor = self.level**2 * series.scale.whole
        rounding = self.floor * _ROUNDING_LINE**2 * series.presence.sum()
        self._least = max(rounding, 2 * (goal.noise or 0) ** 2 * series.scale.weight)
        self._degree, self._local = 0, False
        self._fits: list[tuple[Fit, StationFit]] = []
        self._periodogram: Periodogram | None = None

    def find(self, start: np.ndarray | None = None) -> tuple[Lines, StationFit]:
        """The lines, from some that were found before, and their fit."""
        empty = np.zeros((0, len(self.shape)), np.float64 if self._goal.off_grid else np.int64)
        lines = empty if start is None else start
        # Slow lines may be a trend in disguise, so at first the trend is judged without them.
        quick = lines[np.linalg.norm(lines, axis=1) > _HIGHEST_DEGREE + 1]
        fit = self._pursue(lines, self._trend(quick))
        settled = len(quick) == len(lines) == len(fit.basis.lines)
        if not settled and (degree := self._trend(fit.basis.lines)) != fit.basis.degree:
            fit = self._pursue(fit.basis.lines, degree)
        return self._summary(fit)

    def propose(self, fit: Fit, count: int) -> np.ndarray:
        periodogram = self._periodogram_of(self._own(fit))
        power = periodogram.power
        wanted = self._half & (power > self._limit(periodogram.fit, self.radii))
        if self._goal.off_grid:
            wanted &= power == _dilated(power, 1)
        places = np.flatnonzero(wanted)
        places = places[np.argsort(-power.flat[places], kind="stable")[: 64 * count]]
        index = np.column_stack(np.unravel_index(places, self.sides))
        heights, leakage = np.sqrt(power.flat[places]), np.zeros(len(places))
        room = (len(self.series.points) - periodogram.fit.basis.width) // (1 + self.series.real)
        chosen: list[int] = []
        while len(chosen) < min(count, room + 1 if self.ranked else room // 2):
            if not len(clear := np.flatnonzero(heights > _ABOVE_LEAKAGE * leakage)):
                break
            chosen.append(best := clear[0])
            for sign in (1, -1) if self.series.real else (1,):
                offsets = (index - sign * index[best]) % self.sides
                leakage += heights[best] * self._window[tuple(offsets.T)]
        lines = index[chosen] * self._spacing if self._goal.off_grid else index[chosen]
        return centred(self.shape, lines)

    def trials(self, terms: np.ndarray) -> float:
        """The limits allow for the number of bins already."""
        return 1.0

    def around(self, lines: np.ndarray) -> np.ndarray:
        """A mask of the frequencies that are too near to these lines, or to 0."""
        lines = np.vstack(
            [np.zeros(len(self.shape)), lines, -lines[: len(lines) * self.series.real]]
        )
        reach = np.ceil(_APART / self._spacing).astype(np.int64)
        offsets = np.indices(tuple(2 * reach + 1)).reshape(len(reach), -1).T - reach
        index = np.rint(lines / self._spacing).astype(np.int64)[:, None] + offsets
        near = (np.abs(index * self._spacing - lines[:, None]) < _APART).all(axis=2)
        mask = np.zeros(self.sides, bool)
        mask[tuple((index[near] % self.sides).T)] = True
        return mask

    @cached_property
    def radii(self) -> np.ndarray:
        """Each frequency's distance from 0, in bins of the longest axis."""
        along = np.meshgrid(*map(np.fft.fftfreq, self.sides), indexing="ij", sparse=True)
        return np.sqrt(sum(part**2 for part in along)) * max(self.shape)

    @cached_property
    def independent(self) -> np.ndarray:
        """A mask of one frequency in each bin."""
        mask = np.zeros(self.sides, bool)
        bins = (np.arange(n) * side // n for n, side in zip(self.shape, self.sides, strict=True))
        mask[np.ix_(*bins)] = True
        return mask & self._half

    @cached_property
    def _half(self) -> np.ndarray:
        """A mask without the mirror images of a real signal's frequencies."""
        numbers = np.arange(prod(self.sides)).reshape(self.sides)
        mirrors = numbers[np.ix_(*(-np.arange(n) % n for n in self.sides))]
        return (numbers <= mirrors) | (not self.series.real)

    @cached_property
    def _window(self) -> np.ndarray:
        """The amplitude that a line leaks at each offset; off the grid, the most within 2 bins.

        So of the two peaks that a merged pair leaves on its sides, one is tried at a time.
        """
        presence = self.series.presence
        window = np.sqrt(summed_power(self.sides, self.series.points, presence[:, None]))
        reach = round(2 / self._spacing.min()) if self._goal.off_grid else 0
        return _dilated(window / presence.sum(), reach)

    def _pursue(self, lines: np.ndarray, degree: int) -> StationFit:
        goal, series = self._goal, self.series
        self._degree, self._local, self._fits = degree, False, []
        asked = goal.k is not None or goal.tol is not None
        # One more than k needs, since the level and a wave at the Nyquist limit are single modes.
        most = min(MOST_LINES, (goal.k or 2 * MOST_LINES) // (1 + series.real) + 1)
        if self.ranked and not len(lines):
            lines = self.propose(self._solve(lines), most)
        values = series.values.reshape(-1, 1)

        def run(lines: np.ndarray, most: int) -> Fit:
            floor = self.floor * _ROUNDING_LINE**2
            criterion = Criterion(1.0, most, floor, noise=self._noise)
            return pursue(self, values, lines, criterion, self._solve, self._enough)  # type: ignore[arg-type]

        if asked or not len(lines):
            lines = (fit := run(lines, most if asked else _FIRST_LINES)).terms
        if not asked:
            self._local = True
            while len((fit := run(lines, most)).terms) < len(lines):
                lines = fit.terms  # each line that goes raises the background of the others
        return self._own(fit)

    def _solve(self, lines: np.ndarray, *unused: object) -> Fit:
        for fit, _ in self._fits:
            if fit.terms is lines:
                return fit
        if self._goal.off_grid:
            own = self._merged(self.series.refine(lines, self._degree, self.floor))
        else:
            own = self.series.fit(lines, self._degree)
        gather = own.basis.gather
        covariance = gather @ own.covariance @ gather.conj().T
        fit = Fit(own.basis.lines, gather @ own.evened, own.residual.reshape(-1, 1), covariance)
        self._fits = [*self._fits[-2:], (fit, own)]
        return fit

    def _merged(self, fit: StationFit) -> StationFit:
        """Without the lines that only make up for an error in a close neighbour's frequency.

        Pruning holds the frequencies, so it would keep them.
        """
        series = self.series
        while True:
            lines = fit.basis.lines
            close = np.flatnonzero(
                (distances(fit.basis, lines, lines) < _APART / 2).sum(axis=1) > 1
            )
            if not len(close):
                return fit
            weakest = close[fit.powers[close].argmin()]
            fewer = series.refine(np.delete(lines, weakest, axis=0), self._degree, self.floor)
            lost = np.mean(fewer.energies - fit.energies) / (1 + series.real)
            if lost > self._limit(fit, self._radii(lines[[weakest]])):
                return fit
            fit = fewer

    def _own(self, fit: Fit) -> StationFit:
        known = (own for theirs, own in self._fits if theirs.residual is fit.residual)
        return next(known, None) or self.series.fit(fit.terms, self._degree)

    def _periodogram_of(self, fit: StationFit) -> Periodogram:
        if self._periodogram is None or self._periodogram.fit is not fit:
            self._periodogram = Periodogram(self, fit)
        return self._periodogram

    def _limit(self, fit: StationFit, radii: np.ndarray) -> np.ndarray:
        """The power that a line needs."""
        if self.ranked:
            return np.array(self._least)
        background = self._periodogram_of(fit).background
        limit = background.limit(radii) if self._local else background.typical_limit
        return np.maximum(limit, self._least)

    def _radii(self, lines: np.ndarray) -> np.ndarray:
        return np.linalg.norm(centred(self.shape, lines) / self.shape, axis=1) * max(self.shape)

    def _noise(self, fit: Fit) -> tuple[np.ndarray, float]:
        return self._limit(self._own(fit), self._radii(fit.terms)).reshape(-1, 1), inf

    def _enough(self, fit: Fit) -> bool:
        tol = self._goal.tol
        return tol is not None and self._unexplained(self._own(fit)) <= tol**2

    def _unexplained(self, fit: StationFit) -> float:
        variation = max(self.series.scale.variation, self.floor) * self.series.count
        return float(fit.energies.sum() / variation) if variation else 0.0

    def _trend(self, lines: np.ndarray) -> int:
        """The highest degree that explains more than the slowest waves and the background can."""
        series = self.series
        basis = TrendedWaves(self.shape, lines, _HIGHEST_DEGREE, series.real)
        slowest = np.eye(len(self.shape), dtype=lines.dtype)[sorted({a for a, _ in basis.terms})]
        slowest = slowest if series.real else np.vstack([slowest, -slowest])
        slowest = slowest[(distances(basis, slowest, lines) >= _APART).all(axis=1)]
        if not basis.terms or len(series.points) < 2 * (basis.width + 2 * len(slowest)):
            return 0
        fit = series.fit(np.vstack([lines, slowest]), _HIGHEST_DEGREE)
        terms = slice(1, basis.first)
        # Halved, since one real weight scatters twice as widely as a line's power.
        gains = np.mean(np.abs(fit.evened[terms]) ** 2, axis=1) / 2
        gains /= fit.covariance.diagonal().real[terms]
        significant = gains > max(self._least, fit.energies.sum() / series.count)
        if significant.any():
            significant &= gains > self._periodogram_of(fit).background.limit(np.array(2.0))
        return max((d for (_, d), s in zip(basis.terms, significant, strict=True) if s), default=0)

    def _summary(self, fit: StationFit) -> tuple[Lines, StationFit]:
        """Cut to k modes. The level is one if it is strong enough, and is fitted in any case."""
        series, goal, steps = self.series, self._goal, self.series.presence.sum()
        self._local = False

        def by_power(fit: StationFit, with_level: Any) -> np.ndarray:
            order = np.argsort(-np.append(level, fit.powers), kind="stable")
            return np.pad(fit.basis.lines, [(1, 0), (0, 0)])[order[with_level | (order > 0)]]

        level = np.mean(np.abs(fit.evened[0] + series.means) ** 2)
        lines = by_power(fit, level * steps > self._limit(fit, np.zeros(1)))
        kept = lines[np.cumsum(1 + paired(self.shape, lines, series.real)) <= (goal.k or inf)]
        if np.count_nonzero(waves := kept.any(axis=1)) < len(fit.powers):
            fit = self._own(self._solve(kept[waves]))
        modes = self._modes(by_power(fit, not waves.all()))
        energy = float(fit.energies.sum())
        noise = energy / max(1, series.count - fit.weights.size)
        colours, curve = np.ones(len(modes)), np.zeros((2, 0))
        if noise > self.floor and (background := self._periodogram_of(fit).background).measured:
            colours, radii = background.level(self._radii(modes)) / noise, np.exp(background.knots)
            curve = np.stack(
                [radii, np.sqrt(background.level(radii) / steps / series.scale.weight)]
            )
        residual = (energy / series.count / series.scale.whole) ** 0.5 if energy else 0.0
        if residual <= self.level:
            reason = Reason.EXACT
        elif goal.tol is not None and self._unexplained(fit) <= goal.tol**2:
            reason = Reason.WITHIN_TOL
        elif len(kept) < len(lines) or len(modes) == goal.k:
            reason = Reason.K_MODES
        else:
            reason = Reason.ENDLESS if len(fit.powers) >= MOST_LINES else Reason.ABOVE_NOISE
        unexplained = self._unexplained(fit)
        return Lines(modes, fit.basis.degree, colours, reason, residual, unexplained, curve), fit

    def _modes(self, lines: np.ndarray) -> np.ndarray:
        """Each line, and after a real one its conjugate. The positive frequency comes first."""
        lines = centred(self.shape, lines)
        if not self.series.real:
            return lines
        leading = lines[np.arange(len(lines)), (lines != 0).argmax(axis=1)]
        lines = lines * np.where(leading < 0, -1, 1)[:, None]
        both = np.stack([lines, -lines], axis=1)
        used = np.column_stack([np.ones(len(lines), bool), paired(self.shape, lines, True)])
        return centred(self.shape, both[used]) + 0


def _dilated(values: np.ndarray, reach: int) -> np.ndarray:
    """The largest value within `reach` entries on each axis, around the ends too."""
    for axis in range(values.ndim):
        values = np.maximum.reduce([np.roll(values, by, axis) for by in range(-reach, reach + 1)])
    return values
