"""The largest lines of a grid from some of its entries, by greedy pursuit.

Lines must stand out from the floor of the residual's spectrum, and not from its mean square: the
lines that are still to be found would raise that.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from dsfft.core.goal import Goal
from dsfft.core.memory import require_memory
from dsfft.numerics.detection import FALSE_ALARM, threshold
from dsfft.numerics.least_squares import Fit, energy
from dsfft.numerics.pursuit import Criterion, prune, pursue
from dsfft.solvers.dense.grid import FourierGrid
from dsfft.solvers.dense.operators import MaskedGrid, OffGrid
from dsfft.solvers.dense.solution import GridFit
from dsfft.solvers.stopping import stagnant, validate

# A stage costs FFTs of the whole grid, so it may add this many lines.
_BATCH = 256
# Without k, tones stop where their normal equations reach this size, and take seconds.
_MOST_UNKNOWNS = 768
# Equal modes stand out from each other's leakage once there are this many entries for each.
_CLEAR_ENTRIES = 30
# Lines under the threshold are tried while that is cheap: up to these unknowns, on such a grid.
_TRIAL_UNKNOWNS, _TRIAL_ENTRIES = 512, 2**20
# With k and a subset, this share of the lines may be false: half of the weakest then are, which is
# where one more stops lowering the error.
_FALSE_SHARE = 0.3
# Neighbouring modes overlap this much when a gap takes 60% of an axis. Each then has 0.44 of its
# power to itself.
_BLURRED = 0.75


class GridPursuit:
    """A fit to the values at distinct flat positions. `partial` says that others were not read."""

    def __init__(
        self,
        grid: FourierGrid,
        entries: np.ndarray,
        values: np.ndarray,
        goal: Goal,
        epsilon: float,
        partial: bool,
    ) -> None:
        # A power of two scales without rounding, and keeps every square in range.
        self._scale = 2.0 ** max(math.frexp(float(np.abs(values).max()))[1] - 1, -1000)
        self._values = values.astype(np.result_type(values, np.float64))[:, None] / self._scale
        self._goal = replace(goal, noise=goal.noise and min(goal.noise / self._scale, 1e100))
        self._grid, self._epsilon, self._partial = grid, epsilon, partial
        self._count = count = len(values)
        self._energy = float(energy(self._values)[0])
        self._variation = float(energy(self._values - self._values.mean())[0])
        self._operator = operator = (OffGrid if goal.off_grid else MaskedGrid)(grid, entries)
        self._seen: tuple[np.ndarray, float, float] | None = None
        # With more modes than this, many sets of them fit equally well.
        self._most = max(1, min(count // 2, 4 * count // (3 * operator.unknowns)))
        # Modes beyond the k-th are fitted too, or they would disturb the others.
        surplus = (goal.k or 0) + 128
        if goal.off_grid:
            modes = _MOST_UNKNOWNS * (1 + grid.real) // operator.unknowns
            self._most = min(self._most, max(modes, (goal.k or 0) * 9 // 8))
            # Each takes its unknowns, and a pass over the entries in every step.
            surplus = max(8, min(192 // operator.unknowns, 2**25 // grid.size))
            size = 40 * (self._most * operator.unknowns / (1 + grid.real)) ** 2
            require_memory(size, f"A fit of {self._most:,} off-grid modes", "Lower k.")
        self._limit = min(self._most, (goal.k or self._most) + surplus)

    def solution(self, earlier: GridFit | None = None) -> GridFit:
        """Fit, beginning with the lines of an earlier fit."""
        lines = np.zeros((0, len(self._grid.shape)), np.int64)
        if earlier is not None and earlier.grid == self._grid:
            lines = earlier.lines
        fit = self._unmasked(self._pursue(lines, self._limit, FALSE_ALARM))
        return self._solution(self._trimmed(self._k_largest(fit)), fit)

    def cross_validated(self, error_of: Callable[[GridFit], float]) -> GridFit:
        """The stage of a pursuit from the constant that has the least error on other entries.

        Where whole chunks are unread, neighbouring entries are no independent evidence. Lines then
        pass any threshold that fit the entries at hand and predict no others.
        """
        stages: list[tuple[float, GridFit]] = []

        def enough(fit: Fit) -> bool:
            solution = self._solution(fit, fit)
            stages.append((error_of(solution), solution))
            history = [(len(each.lines), error) for error, each in stages]
            return stagnant(history, growth=3.0) or self._finished(fit)

        enough(fit := self._solve(np.zeros((1, len(self._grid.shape)), np.int64)))
        limit = min(self._limit, self._goal.k or _MOST_UNKNOWNS)
        enough(self._pursue(fit.terms, limit, FALSE_ALARM, enough, batch=2))
        return min(stages, key=lambda stage: stage[0])[1]

    def refitted(self, solution: GridFit) -> GridFit:
        """The same lines, fitted to these entries."""
        fit = self._solve(solution.lines)
        return self._solution(fit, fit)

    def _pursue(
        self,
        lines: np.ndarray,
        modes: int,
        false_alarm: float,
        enough: Callable[[Fit], bool] | None = None,
        batch: int = _BATCH,
    ) -> Fit:
        operator = self._operator

        def cutoff(fit: Fit) -> float:
            variance, evidence = self._noise(fit)
            ratio = threshold(false_alarm, operator.grid.size, self._grid.freedom, evidence)
            return max(math.sqrt(ratio * variance / self._count), self._spur(fit))

        operator.cutoff = cutoff
        if false_alarm > FALSE_ALARM:  # lines under the threshold are mostly false: few at a time
            batch = min(batch, 1 + self._count // (12 * self._operator.unknowns))
        criterion = self._criterion(modes, false_alarm)
        criterion = criterion._replace(batch=min(batch, max(4, criterion.most)))
        solve, enough = operator.solve, enough or self._finished
        fit = pursue(operator, self._values, lines, criterion, solve, enough)
        # Tones move when others are dropped, and a lower floor or a taller one changes what stays.
        while not (pruned := prune(operator, fit, criterion))[0].all():
            fit = solve(fit.terms[pruned[0]], self._values, pruned[1][pruned[0]])
        return fit

    def _criterion(self, modes: int, false_alarm: float) -> Criterion:
        grid = self._grid

        def noise(fit: Fit) -> tuple[np.ndarray, float]:
            variance, evidence = self._noise(fit)
            limit = threshold(false_alarm, self._operator.trials(fit.terms), grid.freedom, evidence)
            # Noise has all its power in one part of a real bin, and so reaches twice as high.
            lone = grid.real & (grid.modes(fit.terms) < grid.freedom)
            # A little under the height that lets a line in, or lines would come and go for ever.
            spurs = self._spur(fit) ** 2 * self._count / np.maximum(limit, 1)
            return np.maximum(0.72 * variance * (1 + lone), spurs)[:, None], evidence

        most = -(-modes // grid.freedom) if grid.real else modes
        return Criterion(false_alarm, most, freedom=(grid.freedom, 2 - grid.real), noise=noise)

    def _noise(self, fit: Fit) -> tuple[float, float]:
        """The variance of the noise in the residual, and the degrees of freedom that gave it."""
        if self._seen is None or self._seen[0] is not fit.residual:
            operator, count = self._operator, self._count
            bins = np.setdiff1d(operator.grid.typical, operator.taken(fit.terms), True)
            floor = operator.grid.floor(np.abs(operator.spectrum(fit.residual)[bins]))
            # The fit has taken its share of the noise away, and all of it from its own bins.
            spare = max(1.0, count - self._used(fit))
            variance = floor.power * count**2 / spare * (1 - self._modes(fit) / operator.grid.size)
            evidence = min(max(1, floor.quiet) * self._grid.freedom, spare * (2 - self._grid.real))
            if (given := self._goal.noise) is not None and variance < (1.1 * given) ** 2:
                variance, evidence = given**2, math.inf
            self._seen = fit.residual, variance, evidence
        return self._seen[1:]

    def _unmasked(self, fit: Fit) -> Fit:
        """Try lines under the threshold, since many equal lines hide each other like noise.

        They are kept if noise would not gain as much from any choice of as many frequencies. The
        chance of that is at most the number of choices times Chernoff's bound on a beta variable.
        """
        grid, size = self._grid, self._operator.grid.size
        affordable = _TRIAL_UNKNOWNS * 4 // self._operator.unknowns**3
        modes = min(self._most * 2 // 3, affordable)
        hidden = self._count < _CLEAR_ENTRIES * affordable and grid.size <= _TRIAL_ENTRIES
        if not hidden or modes < 1.5 * self._modes(fit) or self._finished(fit):
            return fit
        bold = self._pursue(fit.terms, modes, size)
        order = np.argsort(-(losses := self._losses(bold)), kind="stable")
        errors = energy(bold.residual) + np.cumsum(np.append(losses[order], 0)[::-1])[-2::-1]
        spare = self._count - self._used(fit)
        used = np.cumsum(grid.modes(bold.terms[order])) * self._operator.unknowns / 2
        fair, left = (used - self._used(fit)) / spare, errors / energy(fit.residual)
        valid = np.flatnonzero((fair > 0) & (left < 1 - fair))
        lines, fair, left = np.maximum(1, valid + 1 - len(fit.terms)), fair[valid], left[valid]
        divergence = fair * np.log(fair / (1 - left))
        divergence += (1 - fair) * np.log((1 - fair) / np.maximum(left, 1e-300))
        odds = spare / (1 + grid.real) * divergence - lines * np.log(math.e * size / lines)
        if odds.max(initial=0.0) < -math.log(FALSE_ALARM):
            return fit
        return self._pursue(bold.terms[order[: valid[odds.argmax()] + 1]], self._most, FALSE_ALARM)

    def _k_largest(self, fit: Fit) -> Fit:
        """At most k modes, from a fit of all that stand out."""
        goal, size = self._goal, self._grid.size
        if goal.k is None or self._modes(fit) == (k := min(goal.k, self._most)):
            return fit
        if self._modes(fit) < k:
            if goal.off_grid or goal.noise is not None or self._finished(fit):
                return fit
            # As with a dense FFT, k asks for lines under the noise too.
            false_alarm = min(size / 2, _FALSE_SHARE * k) if self._partial else size
            return self._cut(self._pursue(fit.terms, k, false_alarm), k)
        kept = self._cut(fit, k)
        # Solving again makes up for the lines that go. That is only worth its bias where the gaps
        # tie lines together more than random ones do, and it gains about k / entries by chance.
        tied = self._operator.coherence**2 * self._count > threshold(FALSE_ALARM, size)
        if goal.off_grid or self._exact(fit) or not tied:
            return kept
        solved = self._cut(self._pursue(fit.terms, k, size), k)
        chance = (1.002 + k / self._count) ** 2
        return kept if energy(kept.residual) <= chance * energy(solved.residual) else solved

    def _cut(self, fit: Fit, k: int) -> Fit:
        """The k largest modes, as they are."""
        order = np.argsort(-np.abs(fit.coefficients[:, 0]), kind="stable")
        kept, gone = np.split(order, [self._grid.within(fit.terms[order], k)])
        if not len(gone):
            return fit
        rest = fit.residual + self._operator.values(fit.terms[gone], fit.coefficients[gone])
        return Fit(fit.terms[kept], fit.coefficients[kept], rest, fit.variances[kept])

    def _trimmed(self, fit: Fit) -> Fit:
        """Without the lines that `tol` does not need."""
        if not self._goal.tol:
            return fit
        order = np.argsort(-(losses := self._losses(fit)), kind="stable")
        errors = energy(fit.residual) + np.cumsum(losses[order][::-1])[::-1]
        count = int(np.count_nonzero(errors > self._target(fit)))
        while count < len(order):
            fewer = self._solve(fit.terms[order[:count]], fit.coefficients[order[:count]])
            if energy(fewer.residual) <= self._target(fit):
                return fewer
            count += 1 + (len(order) - count) // 4
        return fit

    def _solution(self, fit: Fit, full: Fit) -> GridFit:
        """The solution with the lines of `fit`, which were chosen from those of `full`."""
        noise, evidence = self._noise(full)
        unfitted = ""
        if len(full.terms) and not self._finished(full):
            limit = threshold(FALSE_ALARM, self._operator.grid.size, self._grid.freedom, evidence)
            if self._modes(full) >= self._most - 1:
                unfitted = f"The fit stops at {self._most:,} modes, and smaller ones remain."
            elif self._operator.magnitudes(full).max() ** 2 > 4 * limit * noise / self._count:
                unfitted = "Peaks remain that do not resolve into steady lines."
        return GridFit(
            self._grid,
            fit.terms,
            fit.coefficients[:, 0] * self._scale,
            validate(self._values, self._values - fit.residual),
            math.sqrt(noise) * self._scale,
            self._rounding(fit)[0],
            self._exact(full, loosely=True),
            unfitted,
            self._doubt(fit) if fit.terms.any() else "",
        )

    def _doubt(self, fit: Fit) -> str:
        operator, grid = self._operator, self._grid
        steps = np.eye(len(grid.shape), dtype=np.int64)
        blurred = np.abs(operator.overlaps(steps, 0 * steps[:1]))[:, 0] > _BLURRED
        for axis in np.flatnonzero(blurred & (not self._goal.off_grid)):
            # A line that starts in the wrong bin gathers neighbours, which depend on each other.
            # And n places on an axis determine only n / 2 modes that differ on that axis alone.
            places = np.unique(np.unravel_index(operator.entries, grid.shape)[axis])
            crowd = np.unique(fit.terms * (1 - steps[axis]), axis=0, return_counts=True)[1].max()
            coherent = (fit.variances * self._count * (1 - _BLURRED**2) > 1).any()
            if coherent or 2 * crowd >= len(places) or not self._exact(fit, loosely=True):
                return "Gaps this long make neighbouring frequencies hard to tell apart."
        if operator.coherence > 1 - 1e-9:
            return (
                "The measured entries lie on a coarser grid, where some frequencies look the "
                "same; the slowest were chosen."
            )
        return ""

    def _solve(self, lines: np.ndarray, guess: np.ndarray | None = None) -> Fit:
        return self._operator.solve(lines, self._values, guess)

    def _losses(self, fit: Fit) -> np.ndarray:
        """By how much the residual's energy would grow without each line."""
        return self._grid.modes(fit.terms) * np.abs(fit.coefficients[:, 0]) ** 2 / fit.variances

    def _modes(self, fit: Fit) -> int:
        return int(self._grid.modes(fit.terms).sum())

    def _used(self, fit: Fit) -> float:
        """The entries that a fit uses up."""
        return self._modes(fit) * self._operator.unknowns / 2

    def _rounding(self, fit: Fit) -> tuple[float, float]:
        return self._grid.rounding(fit.terms, fit.coefficients[:, 0], self._epsilon)

    def _spur(self, fit: Fit) -> float:
        return self._rounding(fit)[1] * math.sqrt(self._energy / self._count)

    def _exact(self, fit: Fit, loosely: bool = False) -> bool:
        """A coarse type's level can still hide clear modes, so by default the bound is less."""
        return bool(energy(fit.residual) <= self._rounding(fit)[not loosely] ** 2 * self._energy)

    def _target(self, fit: Fit) -> float:
        """The residual's energy on the fitted entries at which others will meet `tol`."""
        margin = 0.9 * (1 - self._used(fit) / self._count) if self._partial else 1.0
        return ((self._goal.tol or 0.0) * margin) ** 2 * self._variation

    def _finished(self, fit: Fit) -> bool:
        return self._exact(fit) or bool(energy(fit.residual) <= self._target(fit))
