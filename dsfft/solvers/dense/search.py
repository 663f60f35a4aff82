"""The search that reads a whole grid, or as much of it as the budget allows."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsfft.bases.synthesis import synthesize
from dsfft.core.cost import Cost
from dsfft.core.errors import SignalError
from dsfft.core.goal import Goal
from dsfft.core.memory import fits, require_memory
from dsfft.numerics.detection import FALSE_ALARM, threshold
from dsfft.numerics.least_squares import standard_error
from dsfft.numerics.noise import sample_bins
from dsfft.numerics.rounding import EPSILON
from dsfft.sampling.base import PointRequest, Request
from dsfft.sampling.blocks import RawBlocks
from dsfft.sampling.entries import Entries, Slab, slabs, strides
from dsfft.sampling.strata import blind_spot
from dsfft.signals.array import ArraySignal
from dsfft.signals.base import Signal
from dsfft.solvers.dense.fitting import GridPursuit
from dsfft.solvers.dense.full import transform_all
from dsfft.solvers.dense.grid import grid_of
from dsfft.solvers.dense.solution import GridFit
from dsfft.solvers.search import Allowance, Forecast, Outcome, Search
from dsfft.solvers.stopping import (
    FEWEST_VALIDATED,
    Ending,
    Reason,
    Validation,
    conclude,
    reached,
    stagnant,
    validate,
)

# Peak bytes per entry of a fit to gaps, a subset or off-grid lines (measured: up to 130).
FIT_BYTES = 140
# A subset's first round, and the most entries kept back to check it: these give its error to 2%.
_FIRST_ENTRIES = 64
_MOST_HELD = 2048
# Of whole chunks, one in this many is kept back.
_FOLDS = 4
# Fewer entries cannot show that a line lies between bins.
_FEWEST_OFF_GRID = 8
# Points that a function is asked for twice. Noise, unless very coarse, changes every one.
_REPEATS = 4


def dense_bytes(signal: Signal, goal: Goal, gaps: bool = False) -> int:
    """The memory that the search needs, beyond an array that is in it already."""
    size = signal.problem.size
    fitted = gaps or goal.off_grid or (goal.max_samples or size) < size
    if fitted or not isinstance(signal, ArraySignal):
        return size * FIT_BYTES
    # The spectrum, its magnitudes and the FFT's workspace; then the entries and their slabs.
    copies = 3 if signal.layout.medium == "memory" else 5
    return size * (copies * signal.dtype.itemsize + 2)


class Attempt(NamedTuple):
    """One round's fit.

    Attributes:
        modes: as they are returned.
        validation: their error on entries that were kept back, or on all if all were read.
        earlier: the residual on the same entries of the fit before, and its number of modes.
    """

    solution: GridFit
    modes: tuple[np.ndarray, np.ndarray, bool]
    validation: Validation
    whole: bool
    earlier: tuple[float, int] = (math.inf, 0)


class DenseSearch(Search):
    """Method "dense" if what is left of the budget covers the grid, and otherwise "subset".

    A subset doubles each round. Its last entries are kept out of the fit, and validate it. Single
    entries and whole chunks that another search read are used too, and are not read again.
    """

    def __init__(self, signal: Signal, goal: Goal) -> None:
        self._signal, self._goal, self._problem = signal, goal, signal.problem
        self._array = signal if isinstance(signal, ArraySignal) else None
        self._size = size = self._problem.size
        # A grid's points that were sampled twice count twice, and an array's entries once.
        self.default_samples = size * (1 if self._array else 2)
        self.method = "dense" if (goal.max_samples or size) >= size else "subset"
        self._epsilon = self._array.epsilon if self._array else EPSILON
        self._points: list[tuple[PointRequest, np.ndarray]] = []
        self._boxes: list[tuple[Slab, np.ndarray]] = []
        self._latest: Attempt | None = None
        self._missing, self._ended = 0, False

    def accepts(self, request: Request) -> bool:
        return isinstance(request, PointRequest | Slab | RawBlocks)

    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        if self._latest and self._latest.whole:
            requests = self._plan_repeats(rng, left)
        else:
            requests = self._plan_all(left) or self._plan_some(rng, left)
        self._ended = not requests
        return requests

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        if self._array and self._latest and self._latest.whole:
            return
        for request, measured in zip(requests, values, strict=True):
            if isinstance(request, PointRequest):
                self._points.append((request, measured))
                self._epsilon = max(self._epsilon, float(np.finfo(measured.dtype).eps))
            elif isinstance(request, Slab):
                self._boxes.append((request, measured))
            elif isinstance(request, RawBlocks):
                self._boxes += request.slabs(self._problem.shape, measured)
        if self._boxes and sum(data.size for _, data in self._boxes) >= self._size:
            self._latest = self._fit_whole(self._assemble(self._boxes), self._goal)
            self._boxes.clear()
        elif isinstance(requests[0], Entries):  # another search's rounds wait for one of its own
            self._latest = self._fit_points()
        if self._latest:
            self.method = "dense" if self._latest.whole else "subset"
            self.modes, self.residual = len(self._latest.modes[1]), self._latest.validation.residual

    def outcome(self) -> Outcome:
        if self._ended and self._latest is None:  # it got no round of its own
            self._latest = self._fit_boxes() if self._boxes else self._fit_points()
            self.method = "dense" if self._latest and self._latest.whole else "subset"
        goal, ending = self._goal, self._ending() if self._ended else Ending()
        if (latest := self._latest) is None:
            kind = np.float64 if goal.off_grid else np.int64
            nothing = np.zeros((0, self._problem.dim), kind), np.zeros(0, np.complex128)
            return conclude(*nothing, False, goal, ending, Validation(), missing=self._missing)
        solution, (chunks, _) = latest.solution, self._signal.extent()
        noise = solution.noise if goal.noise is None else goal.noise
        seen = chunks if latest.whole else len(self._boxes) or solution.training.size
        return conclude(
            *latest.modes,
            goal,
            ending,
            latest.validation,
            solution.doubt,
            noise=noise,
            standard_error=max(noise, solution.noise) * self._unit_error(solution),
            missing=self._missing,
            blind_spot=blind_spot(seen, chunks if latest.whole or self._boxes else math.inf)
            if chunks
            else math.nan,
        )

    def forecast(self) -> Forecast:
        chunks, size = self._signal.extent()
        if self.method == "dense":
            words = "Read every entry, and take a dense FFT."
            return Forecast(words, Cost(self._size, chunks, size))
        samples = self._goal.max_samples or self._size
        rounds = 1 + max(0, int(math.log2(samples / self._first_round())))
        words = "Fit the modes to a random subset of the entries, which doubles each round."
        return Forecast(words, Cost(samples, rounds * chunks, rounds * size))

    def _plan_all(self, left: Allowance) -> Sequence[Request]:
        if self._array is None:
            unread = self._unread()
            return [Entries(self._problem.shape, unread)] if 0 < len(unread) <= left.samples else ()
        # Entries are used once however often they are read, so the budget need only cover all.
        budget = self._goal.max_samples or self.default_samples
        if budget < self._size:
            return ()
        requests = slabs(self._array, budget - left.samples, [box for box, _ in self._boxes])
        costs = [request.cost(self._signal) for request in requests]
        return requests if left.covers(Cost(*map(sum, zip(*costs, strict=True)))) else ()

    def _plan_some(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        if self._boxes or not left.samples or self._reached():
            return ()
        unread = self._unread()
        count = most = min(left.samples, len(unread))
        # Halve the final total, so that the last round is a full doubling too.
        have = self._size - len(unread)
        while (have + count) // 2 >= max(1.5 * have, self._first_round()):
            count = (have + count) // 2 - have
        for size in (count, most):
            request = Entries(self._problem.shape, rng.choice(unread, size, replace=False))
            cost = request.cost(self._signal)
            # Each round fetches the chunks again, so the last that can takes all that is left.
            if size == most or 2 * cost.bytes <= left.bytes:
                break
        return [request] if most and left.covers(cost) else ()

    def _plan_repeats(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        """A function's whole spectrum is returned unless it has noise, which only repeats show."""
        count = min(_REPEATS, left.samples, self._size // 4)
        if self._array or self._goal.k or self._goal.noise is not None or not count:
            return ()
        entries, _, _ = self._distinct()
        repeated = sum(len(values) for _, values in self._points) - len(entries)
        # Noise would leave no bin empty.
        if repeated >= count or (self._reached() is Reason.EXACT and 2 * self.modes < self._size):
            return ()
        return [Entries(self._problem.shape, rng.choice(self._size, count, replace=False))]

    def _first_round(self) -> int:
        if self._signal.medium == "chunked":
            return self._size  # each round would fetch every chunk again
        # Each round costs FFTs of the whole grid, beside which an array's entries are free.
        free = self._size // 128 if self._array else 0
        return max(_FIRST_ENTRIES, 6 * (self._goal.k or 0), free)

    def _unread(self) -> np.ndarray:
        unread = np.ones(self._size, dtype=bool)
        unread[self._distinct()[0]] = False
        return np.flatnonzero(unread)

    def _distinct(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """The distinct entries in order of arrival, their values, and whether all repeats agree."""
        if not self._points:
            return np.zeros(0, np.int64), np.zeros(0), True
        steps = strides(self._problem.lengths)
        entries = np.concatenate(
            [r.positions if isinstance(r, Entries) else r.points() @ steps for r, _ in self._points]
        )
        values = np.concatenate([values for _, values in self._points])
        _, first, inverse = np.unique(entries, return_index=True, return_inverse=True)
        # Sums may be taken in another order in another batch.
        rounding = 64 * self._epsilon * np.nanmax(np.abs(values), initial=0.0)
        repeatable = not (np.abs(values - values[first[inverse]]) > rounding).any()
        first.sort()
        return entries[first], values[first], repeatable

    def _assemble(self, boxes: Sequence[tuple[Slab, np.ndarray]]) -> np.ndarray:
        """The array without axes of length 1, with NaN outside the boxes."""
        if boxes[0][1].size == self._size:
            return boxes[0][1]
        whole = np.full(self._problem.shape, np.nan, boxes[0][1].dtype)
        for slab, data in boxes:
            whole[slab.box] = data.reshape(whole[slab.box].shape)
        return whole.squeeze()

    def _pursuit(
        self, entries: np.ndarray, values: np.ndarray, goal: Goal, partial: bool
    ) -> GridPursuit:
        values = _narrow(values)
        grid = grid_of(self._problem.shape, values.dtype.kind == "f")
        return GridPursuit(grid, entries, values, goal, self._epsilon, partial)

    def _fit_whole(self, values: np.ndarray, goal: Goal) -> Attempt:
        values, solution = _narrow(values), None
        if not goal.off_grid or self._size < _FEWEST_OFF_GRID:
            grid = grid_of(self._problem.shape, values.dtype.kind == "f")
            solution = transform_all(grid, values, goal, self._epsilon)
        if solution is None:
            if self._array and (infinite := np.isinf(values)).any():
                index = np.unravel_index(infinite.argmax(), self._problem.shape)
                self._array.sample(np.array([index]))  # raises an error that names the entry
            fix = "Set max_samples to well under its size, or fill the gaps."
            require_memory(self._size * FIT_BYTES, "A dense fit to this array with gaps", fix)
            if not len(entries := np.flatnonzero(~np.isnan(values))):
                raise SignalError(
                    f"All {self._size:,} entries are missing (NaN, masked or a declared fill "
                    "value), so there is nothing to transform."
                )
            solution = self._pursuit(entries, values.reshape(-1)[entries], goal, False).solution()
        self._missing = self._size - solution.training.size
        modes, validation = solution.modes(self._problem, goal.k), solution.training
        if solution.grid.real and not modes[2]:  # k = 1 took one mode of a pair
            residual, unexplained, size = validation
            share = (1 + residual**2) / 2
            scale = unexplained / residual**2 if unexplained else 1.0
            validation = Validation(math.sqrt(share), share * scale, size)
        return Attempt(solution, modes, validation, True)

    def _fit_points(self) -> Attempt | None:
        (entries, values, repeatable), goal = self._distinct(), self._goal
        if len(entries) == self._size:
            if repeatable and goal.noise is None and not (self._array or goal.k):
                goal = replace(goal, noise=0.0)
            return self._fit_whole(values[np.argsort(entries)], goal)
        measured = np.flatnonzero(~np.isnan(values))
        self._missing = len(values) - len(measured)
        if not len(measured):
            return None
        # Only this search's own entries are random, and so fit to validate.
        own = sum(len(part) for request, part in self._points if isinstance(request, Entries))
        count = min(max(FEWEST_VALIDATED, len(measured) // 12), len(measured) // 4, _MOST_HELD)
        count = min(count, int(np.count_nonzero(measured >= len(values) - own)))
        used, held = np.split(measured, [len(measured) - count])
        pursuit, earlier = self._pursuit(entries[used], values[used], goal, True), self._latest
        solution = pursuit.solution(earlier.solution if earlier else None)
        attempt = self._validated(solution, entries[held], values[held])
        if earlier is None:
            return attempt
        before = self._validated(earlier.solution, entries[held], values[held]).validation
        return attempt._replace(earlier=(before.residual, len(earlier.modes[1])))

    def _fit_boxes(self) -> Attempt | None:
        """The best fit of some whole chunks. Those that are kept back decide how far it goes."""
        boxes = [box for box in self._boxes if not np.isnan(box[1]).all()]
        self._missing = sum(int(np.isnan(data).sum()) for _, data in self._boxes)
        if len(boxes) < 2 or not fits(self._size * FIT_BYTES):
            return None

        def measured(some: Sequence[tuple[Slab, np.ndarray]]) -> tuple[np.ndarray, np.ndarray]:
            values = self._assemble(some).reshape(-1)
            return (entries := np.flatnonzero(~np.isnan(values))), values[entries]

        entries, values = measured(boxes[1::_FOLDS])
        held = entries[rows := sample_bins(len(entries), _FOLDS * _MOST_HELD)], values[rows]
        training = measured([box for index, box in enumerate(boxes) if index % _FOLDS != 1])
        best = self._pursuit(*training, self._goal, True).cross_validated(
            lambda solution: self._validated(solution, *held).validation.residual
        )
        entries, values = measured(boxes)
        solution = self._pursuit(entries, values, self._goal, True).refitted(best)
        validation = self._validated(best, *held).validation
        # A few chunks vary less than the array does.
        share = float(
            np.var(held[1], dtype=complex).real / (np.var(values, dtype=complex).real or 1)
        )
        validation = validation._replace(unexplained=validation.unexplained * (share or 1.0))
        return Attempt(solution, solution.modes(self._problem, self._goal.k), validation, False)

    def _validated(self, solution: GridFit, entries: np.ndarray, values: np.ndarray) -> Attempt:
        modes = solution.modes(self._problem, self._goal.k)
        points = entries[:, None] // strides(self._problem.lengths) % self._problem.lengths
        fitted = synthesize(self._problem, *modes[:2], points)
        return Attempt(solution, modes, validate(values, fitted), False)

    def _unit_error(self, solution: GridFit) -> float:
        return float(standard_error(1.0, 1 / solution.training.size))

    def _reached(self) -> Reason | None:
        """The goal that the fit has met, if any."""
        if (latest := self._latest) is None:
            return None
        solution, (_, coefficients, real), validation, whole, (before, _) = latest
        modes, used, k = len(coefficients), solution.training.size, self._goal.k
        # With modes for half of the entries, others fit them too. And zeros may hide a few spikes.
        unique = not solution.doubt and not 2 * modes > used < self._size and bool(modes or whole)
        fitted = unique and solution.training.residual <= solution.level
        reason = reached(self._goal, validation, solution.level if fitted else -1.0, whole)
        if reason and (modes or whole):
            return reason
        if k is None or modes < max(1, k - real) or not validation.size:
            return None
        # With 100 entries for each mode, their errors add about 0.5% to the residual. At 4
        # standard errors, each coefficient should also be within 1% of the largest.
        error = solution.noise * self._unit_error(solution)
        precise = used >= 100 * modes and 400 * error <= abs(coefficients[0])
        level = stagnant([(1, before), (2, validation.residual)], gain=0.005, rounds=1)
        return Reason.K_MODES if whole or solution.settled or (precise and level) else None

    def _ending(self) -> Ending:
        latest, k = self._latest, self._goal.k
        if latest and latest.whole:
            if reason := self._reached():
                return Ending(reason)
            hint = "Give k, or noise=0, to get smaller ones." if k is None else ""
            none = "" if self.modes else "No mode stands out."
            return Ending(Reason.ABOVE_NOISE, latest.solution.unfitted or f"{none} {hint}".strip())
        count = self._missing + (latest.solution.training.size if latest else 0)
        read = f"The fit has {count:,} of {self._size:,} entries."
        if reason := self._reached():
            return Ending(reason, f"{read} A change in unread ones cannot show.")
        if latest is None or self._boxes:
            return Ending(Reason.NO_DATA if self._missing and not latest else Reason.BUDGET, read)
        # A mean stands out of any data.
        solution, (frequencies, coefficients, _), validation, _, (_, before) = latest
        tallest = np.abs(coefficients[frequencies.any(axis=1) | (k == 1)]).max(initial=0.0)
        limit = (
            solution.noise * self._unit_error(solution) * threshold(FALSE_ALARM, self._size) ** 0.5
        )
        if not (validation.residual < 1 and tallest > limit):
            return Ending(Reason.NO_MODES, f"{read} Raise max_samples or max_bytes.")
        # The weakest of k modes may be under the noise of a subset, and then hardly matter.
        modes = len(coefficients)
        filled = k is not None and modes >= k / 2 and count >= 4 * k
        if self._goal.tol is None:
            filled |= modes <= 1.1 * before
        elif k is not None:
            filled &= modes >= k - 1
        return Ending(Reason.BEST_FIT if filled else Reason.BUDGET, read)


def _narrow(values: np.ndarray) -> np.ndarray:
    """The real part of complex values that have no other. Gaps are NaN in either part."""
    if values.dtype.kind != "c":
        return values
    if np.abs(values.flat[:64].imag).max() > 0 or (np.abs(values.imag) > 0).any():
        return values
    return np.where(np.isnan(values), np.nan, values.real)
