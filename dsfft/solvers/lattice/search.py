"""The lattice search as the round loop sees it."""

import math
import sys
from collections.abc import Callable, Sequence

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.goal import Goal
from dsfft.core.memory import fits, require_memory
from dsfft.core.problem import Problem
from dsfft.numerics.least_squares import standard_error
from dsfft.numerics.rounding import level_at
from dsfft.sampling.base import PointRequest, Request
from dsfft.sampling.lattice import Lattice
from dsfft.sampling.points import Points, Sums
from dsfft.sampling.segments import Segments
from dsfft.sampling.shifts import digits
from dsfft.solvers.lattice import endings, tuning
from dsfft.solvers.lattice.drawing import draw_lattices
from dsfft.solvers.lattice.planning import Option, options, required, speculation
from dsfft.solvers.lattice.recovery import Recovery
from dsfft.solvers.lattice.sizing import fewest_bins, size_lattices
from dsfft.solvers.search import Allowance, Forecast, Outcome, Search
from dsfft.solvers.stopping import FEWEST_VALIDATED, Ending, Reason, Validation, conclude

# An allowance of more bytes than this is no limit.
_NO_LIMIT = 2**61
# The points of `Sums`.
_SUMS = 256
# The values of a lattice, their FFT, its bins and their residual.
_SAMPLE_BYTES = 4 * 16


class LatticeSearch(Search):
    """Random lattices for a function or a grid, peeled across rounds.

    Args:
        epsilon: the relative spacing of the values, if coarser than their type's.
        cheap: whether samples cost next to nothing, so that rounds are what to save.
        price: what a request costs, where a budget of bytes may apply.
        low_order: whether the modes probably involve few axes each. It may be changed later.
        tails: whether to follow a compressible spectrum, from its large modes to their neighbours.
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
        tails: bool = True,
    ) -> None:
        self._problem, self._goal, self._cheap, self._cost = problem, goal, cheap, price
        self.default_samples = 2**20 + 4 * (problem.dim + 8) * max(goal.k or 0, 2048)
        modes = min(goal.k or 1, problem.size, goal.max_samples or sys.maxsize)
        # The registry and the result, and the bins at eight axes to a shift, with their values.
        require_memory(
            modes * (16 * problem.dim + 8 * problem.dim + 400),
            f"A spectrum of {modes:,} modes on {problem.dim:,} axes",
            "Lower k, or leave it out to get the modes that the signal has.",
        )
        self._known = Recovery(problem, goal, epsilon, tails)
        self.low_order, self.ending = low_order, Ending()

    def accepts(self, request: Request) -> bool:
        return isinstance(request, Lattice | Points | Sums | Segments)

    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        known, listed = self._known, self._options()
        step = listed if isinstance(listed, Ending) else self._draw_best(listed, rng, left)
        if not isinstance(step, Ending):
            return step
        # An earlier, tighter budget or failed runs may have left too few points to vouch for a fit.
        size = known.validation.size if known.validation else 0
        scant = size < FEWEST_VALIDATED <= min(left.samples, known.readings.count)
        if (known.validation is None or scant) and (
            points := self._draw_points(self._points(), rng, left)
        ):
            return points
        self.ending = Ending(Reason.EXACT) if known.exact else step
        return []

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        known = self._known
        known.absorb(requests, values)
        self.modes = len(known.registry)
        self.residual = known.validation.residual if known.validation else known.foretold()

    def seed(self, frequencies: np.ndarray) -> None:
        """Offer (n, dim) candidate modes. Those that the lattices support are kept."""
        self._known.seed(np.ascontiguousarray(frequencies, dtype=np.int64))
        self.modes, self.ending = len(self._known.registry), Ending()

    def price(self) -> float:
        """The samples that finishing will probably take, or infinity if no end is in sight."""
        known = self._known
        if not known.seen.explained:
            return math.inf
        listed = options(known, self._cheap, self.low_order)
        shifted = min((option.samples for option in listed if option.code), default=0.0)
        return 0.0 if known.exact else shifted + self._points()

    def outcome(self) -> Outcome:
        known, readings = self._known, self._known.readings
        frequencies, coefficients, real = known.answer()
        unit, floor = readings.unit * bool(readings.power), known.seen.variance
        # Where the floor is all noise it is the better estimate, as it rests on more samples.
        noise = floor if readings.noise is None or floor < 1.8 * readings.noise else readings.noise
        weight = sum(b.lattice.averaging * b.lattice.count for b in known.residuals.all)
        return conclude(
            frequencies,
            coefficients * readings.unit,
            real,
            self._goal,
            self.ending,
            known.validation or Validation(),
            "" if self.ending.reason is Reason.EXACT else endings.warning(known),
            noise=math.sqrt(noise) * unit if self._goal.noise is None else self._goal.noise,
            standard_error=float(standard_error(floor, 1 / max(weight, 1))) * unit,
            missing=readings.missing,
        )

    def forecast(self) -> Forecast:
        problem, goal = self._problem, self._goal
        modes = min(goal.k or 100, problem.size)
        rounding = level_at(problem, math.sqrt(sum(n * n for n in problem.shape))) / 10
        noise = goal.noise or rounding * math.sqrt(modes)
        bins = 2 * modes if self._cheap else fewest_bins(modes)
        code = digits(problem.shape, problem.continuous)
        sizing = size_lattices(problem, code, modes, noise, bins)
        samples = int(sizing.samples * (1.5 if self._cheap else 1)) + 2 * modes + 256
        samples = min(samples, goal.max_samples or samples)
        cost = Cost(samples)
        if self._cost is not None:
            trial = Points.random(problem, min(samples, 2**16), np.random.default_rng(0))
            cost = Cost(*(n * samples // trial.size for n in self._cost(trial)))
        return Forecast(
            f"Count the modes on random lattices, peel lattices of {sizing.bins:,} bins in "
            f"{code.copies(sizing.radix):,} shifted copies, and validate on fresh points. The "
            f"estimate is for {modes:,} modes of magnitude 1 and a noise of {goal.noise or 0:g}.",
            cost,
        )

    def _options(self) -> list[Option] | Ending:
        known = self._known
        if ending := endings.settled(known):
            return ending
        if option := required(known, self._cheap):
            return [option]
        return (
            endings.enough(known)
            or options(known, self._cheap, self.low_order)
            or endings.exhausted(known)
        )

    def _draw_best(
        self, listed: list[Option], rng: np.random.Generator, left: Allowance
    ) -> list[PointRequest] | Ending:
        known, best = self._known, listed[0]
        # Set aside a validation.
        budget = left.samples + known.residuals.samples
        samples = max(0, left.samples - min(max(32, budget // 64), 256, budget // 4))
        room = Allowance(samples, left.bytes if left.bytes > _NO_LIMIT else left.bytes * 9 // 10)
        shifted = next((option for option in listed if option.code), None)
        if shifted and 0 < samples - shifted.samples < best.samples:
            best = shifted  # an unshifted round would leave too little for it
        missing = known.seen.missing
        if best.code and not fits(_SAMPLE_BYTES * best.samples + 16 * missing * self._problem.dim):
            return Ending(
                Reason.MEMORY,
                f"About {missing:,.0f} more modes are in sight. Use a machine with more, or a tol "
                "that fewer modes meet.",
            )
        if not (requests := self._draw(best, rng, room)):
            return endings.out_of_budget(known, decoding=shifted is not None)
        spare = left.samples - sum(request.size for request in requests)
        if self._cost and left.bytes < _NO_LIMIT:
            return requests
        return requests + self._draw_ahead(best, rng, Allowance(spare // 4, left.bytes))

    def _draw(
        self, option: Option, rng: np.random.Generator, left: Allowance
    ) -> list[PointRequest]:
        """The option's lattices, or as much of them as the budget allows."""
        while option.bins >= max(2, option.least):
            drawn = draw_lattices(self._known, option, self._cheap, rng)
            if self._affords(drawn, left):
                return [*drawn]
            if option.code and option.lattices > 1:
                option = option._replace(lattices=option.lattices - 1)
            else:
                share = min(0.9, left.samples / sum(lattice.size for lattice in drawn))
                option = option._replace(bins=int(option.bins * share))
        return []

    def _draw_ahead(
        self, option: Option, rng: np.random.Generator, left: Allowance
    ) -> list[PointRequest]:
        """What later rounds would probably ask for, if it fits in what is `left` for that."""
        known, ahead = self._known, list[PointRequest]()
        unsure = known.residuals.all and (known.compressible or not known.seen.clean)
        if self._problem.continuous and unsure and not known.readings.segmented:
            segments = Segments.random(self._problem, rng)
            return [segments] if segments.size <= 2 * left.samples else []
        if self._cheap and (bet := speculation(known)) and left.samples >= 4 * bet.bins + 2**10:
            ahead = self._draw(option := bet, rng, left)
        hopeful = len(ahead) == option.lattices or (option.code and known.seen.clean)
        # A grid's validation depends on how many samples the job takes.
        timely = self._cheap or self._problem.continuous
        if hopeful and timely and known.holdout is None and left.samples > _SUMS:
            return ahead + self._draw_points(self._exact_points(), rng, left)
        return ahead

    def _draw_points(
        self, count: int, rng: np.random.Generator, left: Allowance
    ) -> list[PointRequest]:
        """Fresh points: `count` of them, or as many as the budget allows."""
        problem = self._problem
        # A grid's lattices may run along its axes, and so leave whole slabs for these to see.
        thrifty = not self._cheap and self._known.residuals.samples < 4 * _SUMS
        spread = not problem.continuous and count < _SUMS // 2 and not thrifty
        if spread and self._affords([sums := Sums.random(problem, rng)], left):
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
        if self._cost is None or left.bytes > _NO_LIMIT:
            return True
        return sum(self._cost(request).bytes for request in requests) <= left.bytes

    def _points(self) -> int:
        """A few points expose an inexact fit; measuring a residual to 10% takes hundreds."""
        known = self._known
        if known.seen.clean and known.foretold() <= known.level:
            # Nothing found may also mean that the signal is zero in most places.
            return self._exact_points() * (1 if len(known.registry) else 8)
        # What unfound modes leave is less even than noise.
        share, most = known.residuals.samples // 16, 512 if known.seen.explained else 2048
        return min(max(share, 512 if self._cheap else 128), most)

    def _exact_points(self) -> int:
        readings = self._known.readings
        return tuning.EXACT_POINTS + 2 * tuning.EXACT_POINTS * readings.missing // (
            readings.count + 1
        )
