"""The tuned search as the round loop sees it."""

import math
import sys
from collections.abc import Callable, Sequence

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.goal import Goal
from dsfft.core.memory import require_memory
from dsfft.core.problem import Problem
from dsfft.numerics.rounding import level_at
from dsfft.sampling.base import PointRequest, Request
from dsfft.sampling.draws import draw_lines, is_thorough
from dsfft.sampling.lattice import Lattice
from dsfft.sampling.points import Points, Sums
from dsfft.sampling.segments import Segments
from dsfft.sampling.shifts import shift_codes
from dsfft.solvers.lattice.aim import aim
from dsfft.solvers.lattice.endings import doubt, out_of_budget
from dsfft.solvers.lattice.knowledge import Knowledge
from dsfft.solvers.lattice.policy import Wish, decide, wager
from dsfft.solvers.lattice.sizing import fewest_bins, size_lines
from dsfft.solvers.search import Allowance, Forecast, Outcome, Search
from dsfft.solvers.stopping import Ending, Reason, Validation, conclude

# Fresh points that check a fit which should be exact.
_EXACT_CHECK = 32
# An allowance of more bytes than this is no limit.
_NO_LIMIT = 2**61


class LatticeSearch(Search):
    """Random lines for a function or a grid.

    Args:
        epsilon: the relative spacing of the values, if coarser than their type's.
        cheap: whether samples cost next to nothing, so that rounds are what to save.
        price: what a request costs, where a budget of bytes may apply.
        low_order: whether the modes probably involve few axes each. It may be changed later.
    """

    method = "lines"

    def __init__(
        self,
        problem: Problem,
        goal: Goal,
        epsilon: float | None = None,
        cheap: bool = False,
        price: Callable[[PointRequest], Cost] | None = None,
        low_order: bool = False,
    ) -> None:
        self._problem, self._goal, self._cheap, self._price = problem, goal, cheap, price
        self.default_samples = 2**20 + 4 * (problem.dim + 8) * max(goal.k or 0, 2048)
        modes = min(goal.k or 1, problem.size, goal.max_samples or sys.maxsize)
        # The registry and the result, and the bins at eight axes to a shift, with their values.
        require_memory(
            modes * (16 * problem.dim + 6 * problem.dim + 400),
            f"A spectrum of {modes:,} modes on {problem.dim:,} axes",
            "Lower k, or leave it out to get the modes that the signal has.",
        )
        self._known = Knowledge(problem, goal, epsilon, polish=not cheap)
        self.low_order, self.ending = low_order, Ending()

    def accepts(self, request: Request) -> bool:
        return isinstance(request, Lattice | Points | Sums | Segments)

    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        known = self._known
        step = decide(known, self._cheap, left.samples)
        if isinstance(step, Wish):
            if requests := self._draw(step, rng, self._before_check(left)):
                rest = left.samples - sum(request.size for request in requests)
                return requests + self._draw_ahead(step, rng, Allowance(rest, left.bytes))
            step = out_of_budget(known, decoding=step.radix is not None)
        if known.check is None and (check := self._draw_check(self._check_size(), rng, left)):
            return check
        self.ending = Ending(Reason.EXACT) if known.exact else step
        return []

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        known = self._known
        known.absorb(requests, values)
        self.modes = len(known.evidence.registry)
        self.residual = known.expected_residual() if known.check is None else known.check

    def seed(self, frequencies: np.ndarray) -> None:
        """Offer (n, dim) candidate modes. Those that the lattices support are kept."""
        self._known.seed(np.ascontiguousarray(frequencies, dtype=np.int64))
        self.modes, self.ending = len(self._known.evidence.registry), Ending()

    def price(self) -> float:
        """The samples that finishing will probably take, or infinity if no end is in sight."""
        known = self._known
        seen = known.survey
        if not known.evidence.probes or not known.explained:
            return math.inf
        if not len(seen.peaks):
            return 0.0 if known.exact else self._check_size()
        missing = len(seen.peaks) * seen.crowding
        noise = math.sqrt(known.floor.variance) / seen.peaks[len(seen.peaks) // 6]
        sizing = size_lines(self._problem, missing, noise, fewest_bins(missing))
        return sizing.samples + _EXACT_CHECK

    def outcome(self) -> Outcome:
        known = self._known
        frequencies, coefficients, real = known.answer()
        unit, floor = known.readings.unit, known.floor.variance
        # Where the floor is all noise it is the better estimate, as it rests on more samples.
        noise = floor if known.noise is None or floor < 1.8 * known.noise else known.noise
        weight = sum(stage.averaging * stage.lines.count for stage in known.evidence.stages)
        return conclude(
            frequencies,
            coefficients * unit,
            real,
            self._goal,
            self.ending,
            Validation() if known.check is None else known.validation,
            noise=math.sqrt(noise) * unit * bool(known.readings.power)
            if self._goal.noise is None
            else self._goal.noise,
            standard_error=math.sqrt(floor / weight) * unit
            if known.readings.power and weight
            else 0.0,
            missing=known.readings.missing,
            warning="" if self.ending.reason is Reason.EXACT else doubt(known),
        )

    def forecast(self) -> Forecast:
        problem, goal = self._problem, self._goal
        modes = min(goal.k or 100, problem.size)
        rounding = level_at(problem, math.sqrt(sum(n * n for n in problem.shape))) / 10
        noise = goal.noise or rounding * math.sqrt(modes)
        bins = 2 * modes if self._cheap else fewest_bins(modes)
        sizing = size_lines(problem, modes, noise, bins)
        samples = int(sizing.samples * (1.5 if self._cheap else 1)) + 2 * modes + 256
        samples = min(samples, goal.max_samples or samples)
        cost = Cost(samples)
        if self._price is not None:
            trial = Points.random(problem, min(samples, 2**16), np.random.default_rng(0))
            cost = Cost(*(n * samples // trial.size for n in self._price(trial)))
        return Forecast(
            f"Probe with random lines, then peel rounds of {sizing.lines:,} shifted lines, first "
            f"of {sizing.bins:,} bins, and check on fresh points. The estimate is for {modes:,} "
            f"modes of magnitude 1 and a noise of {goal.noise or 0:g}.",
            cost,
        )

    def _draw(self, wish: Wish, rng: np.random.Generator, left: Allowance) -> list[PointRequest]:
        """The wished lines, or as much of them as the budget allows."""
        problem, known = self._problem, self._known
        earlier = [stage.lines for stage in known.evidence.stages]
        opening: list[PointRequest] = []
        if problem.continuous and not earlier:
            segments = Segments.random(problem, rng)
            opening = [segments] if 3 * segments.size <= left.samples else []
        codes = shift_codes(problem.shape, problem.continuous)
        shifts = None if wish.radix is None else codes.shifts(wish.radix)
        if shifts is not None and self._cheap:
            # A probe's subgroup decodes nothing, so shifted lines may well use it again.
            earlier = [lines for lines in earlier if lines.count > 1]
        target = aim(known, shifted=shifts is not None)
        wanted, count = wish.bins, wish.stages
        while (bins := wanted) >= max(2, wish.least):
            drawn: list[Lattice] = []
            for _ in range(count):
                lines = draw_lines(problem, bins, earlier + drawn, rng, shifts, target)
                # Windows are long, so first see what the subgroups leave for them.
                if shifts is not None and lines.windowed and drawn and not drawn[0].windowed:
                    break
                drawn.append(lines)
                if len(drawn) == 2 and self._cheap and _are_nested(problem, drawn):
                    bins *= 4 if problem.dim > 1 else 2  # cheaper than the round that it saves
            if self._affords(requests := [*opening, *drawn], left):
                return requests
            if shifts is not None and count > 1:
                count -= 1
            else:
                wanted = int(wanted * min(0.9, left.samples / sum(r.size for r in requests)))
        return []

    def _draw_ahead(
        self, step: Wish, rng: np.random.Generator, left: Allowance
    ) -> list[PointRequest]:
        """What later rounds will probably ask for, if it is cheap and the budget has room."""
        known, share = self._known, Allowance(left.samples // 4, left.bytes)
        if not self._cheap or (self._price and left.bytes < _NO_LIMIT):
            return []
        if step.radix is not None:
            hopeful = known.clean and step.stages > 1 and share.samples > 2**8
            return self._draw_check(_EXACT_CHECK, rng, share) if hopeful else []
        if (wish := wager(known)) is None or share.samples < 4 * wish.bins + 2**10:
            return []
        lines = self._draw(wish, rng, share)
        if len(lines) < wish.stages:
            return lines
        return lines + self._draw_check(_EXACT_CHECK, rng, share)

    def _draw_check(
        self, count: int, rng: np.random.Generator, left: Allowance
    ) -> list[PointRequest]:
        """Fresh points: `count` of them, or as many as the budget allows."""
        problem = self._problem
        # A grid's lines may run along its axes, and so leave whole slabs for the check to see.
        thrifty = not self._cheap and self._known.evidence.samples < 1024
        if not problem.continuous and count < 128 and not thrifty:
            sums = Sums.random(problem, rng)
            if self._affords([sums], left):
                return [sums]
        count = min(count, left.samples)
        while count:
            if self._affords([points := Points.random(problem, count, rng)], left):
                return [points]
            count //= 2
        return []

    def _affords(self, requests: Sequence[PointRequest], left: Allowance) -> bool:
        if sum(request.size for request in requests) > left.samples:
            return False
        if self._price is None or left.bytes > _NO_LIMIT:
            return True
        return sum(self._price(request).bytes for request in requests) <= left.bytes

    def _check_size(self) -> int:
        """A few points expose an inexact fit; measuring a residual to 10% takes hundreds."""
        known = self._known
        if known.clean and known.expected_residual() <= known.level:
            # Nothing found may also mean that the signal is zero in most places.
            wanted = _EXACT_CHECK if len(known.evidence.registry) else 256
            readings = known.readings
            return wanted * (readings.count + 2 * readings.missing) // max(1, readings.count)
        share = known.evidence.samples // 16
        # What a tail leaves is less even than noise.
        return min(max(share, 512 if self._cheap else 128), 512 if known.explained else 2048)

    def _before_check(self, left: Allowance) -> Allowance:
        """What is left once a check is set aside."""
        budget = left.samples + self._known.evidence.samples
        reserve = min(max(32, budget // 64), 256, budget // 4)
        spare = left.bytes if left.bytes > _NO_LIMIT else left.bytes * 9 // 10
        return Allowance(max(0, left.samples - reserve), spare)


def _are_nested(problem: Problem, drawn: list[Lattice]) -> bool:
    """Whether modes that are congruent modulo the first's order share a bin in both."""
    return drawn[0].orders == drawn[1].orders and not is_thorough(problem, drawn[0])
