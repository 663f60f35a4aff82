"""The paper's Algorithm 2, with Algorithms 1 and 3 as its cases of one block and of tilting."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.linalg import norm

from dsfft.bases.selection import largest
from dsfft.bases.synthesis import synthesize
from dsfft.core.cost import Cost
from dsfft.core.goal import Goal
from dsfft.core.memory import fits, require_memory
from dsfft.core.problem import Problem
from dsfft.numerics.rounding import EPSILON, level_at, rounding_level
from dsfft.sampling.base import Request
from dsfft.sampling.hashing import Hashing
from dsfft.sampling.lattice import UNIT, Lattice
from dsfft.sampling.points import Points
from dsfft.sampling.primes import next_prime
from dsfft.solvers.phaseshift.course import Course
from dsfft.solvers.phaseshift.options import PhaseShift
from dsfft.solvers.phaseshift.unwrapping import Unwrapping
from dsfft.solvers.registry import Registry
from dsfft.solvers.search import Allowance, Forecast, Outcome, Search
from dsfft.solvers.stopping import Ending, Reason, Validation, conclude, reached, validate

# Points that the fit never sees. They give the residual to about 15%.
_CHECK_POINTS = 32
# One unshifted line counts the modes when k is absent, or so large that a wrong k would be dear.
_BLIND_SAMPLES = 2**21
_FIRST_PROBE = 32
# A line with under a tenth of its bins empty only says that there are more modes than bins.
_FULL = 0.9
# Beyond this length (or 4·k) a line that is still full is taken for noise.
_LONGEST_PROBE = 2**15
# Noise exceeds this many of its standard deviations in under one bin in 1e7.
_SIGMAS = 6


class PhaseShiftSearch(Search):
    """Each round projects on one line, shifts it once per block, and reads the lone modes."""

    method = "phaseshift"

    def __init__(self, problem: Problem, goal: Goal, options: PhaseShift) -> None:
        self._problem, self._goal, self._options = problem, goal, options
        self._course = Course(problem, options, goal.seed)
        self._k = min(goal.k or 0, problem.size)
        first = self._first_round(self._k)
        require_memory(
            self._bytes(first, self._k),
            f"The phase-shift method with k = {self._k:,}",
            'Lower k, leave it out, or use method="auto".',
        )
        self.default_samples = max(10**7, 10 * first)
        self._registry = Registry(problem.dim)
        self._most_modes = 0
        # What the last line showed: about how many modes are missing, and whether any bin is left.
        self._missing = self._k if first <= _BLIND_SAMPLES else 0
        self._cleared = False
        self._probe = 0 if self._missing else _FIRST_PROBE
        self._real, self._epsilon = True, EPSILON
        self._check: tuple[np.ndarray, np.ndarray] | None = None
        self._fitted = np.zeros(0, dtype=np.complex128)
        self._validation, self._ending = Validation(), Ending()

    def forecast(self) -> Forecast:
        k = self._k or 100
        description = (
            f"the paper's method: {len(self._course.unwrapping) + 1:,} lines a round, "
            f"{self._options.oversampling:g} bins for each missing mode"
        )
        # A round finds exp(-1/c) of the missing modes, so the rounds form a geometric series.
        samples = self._first_round(k) * math.exp(1 / self._options.oversampling)
        guess = "" if self._k else f", priced for {k} modes"
        return Forecast(description + guess, Cost(round(samples) + _CHECK_POINTS))

    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        if ending := self._reached() or self._stuck():
            self._ending = ending
            return []
        requests: list[Request] = []
        room = left.samples
        if self._check is None and (points := min(_CHECK_POINTS, room // 4)):
            requests.append(Points.random(self._problem, points, rng))
            room -= points
        unwrapping = self._course.unwrapping
        count = 1 if self._probe else len(unwrapping) + 1
        prime = next_prime(self._probe or math.ceil(self._options.oversampling * self._missing))
        for _ in range(0 if self._probe else self._course.rounds):
            prime = next_prime(prime + 1)
        if prime * count > room:
            # A shorter line still finds some modes, down to about one bin for each.
            prime = next_prime(room // count * 3 // 4)
            if self._probe or prime < self._missing or prime * count > room:
                self._ending = Ending(Reason.BUDGET)
                return []
        if not fits(self._bytes(prime * count, 0 if self._probe else self._missing)):
            self._ending = Ending(Reason.MEMORY, 'Try method="auto".')
            return []
        # At the paper's origin, zero, equal and opposite coefficients would cancel.
        origin = rng.integers(UNIT, size=self._problem.dim)
        return [unwrapping.lines(self._course.direction(), prime, origin, count > 1), *requests]

    def accepts(self, request: Request) -> bool:
        if isinstance(request, Lattice) and request.shape is None:
            return request.count == 1 or Unwrapping.of(self._problem, request) is not None
        return isinstance(request, Points)

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        registry = self._registry
        for request, samples in zip(requests, values, strict=True):
            self._real = self._real and not (np.iscomplexobj(samples) and samples.imag.any())
            self._epsilon = max(self._epsilon, float(np.finfo(samples.dtype).eps))
            if isinstance(request, Lattice):
                self._reduce(request, samples)
            elif isinstance(request, Points):
                self._check = request.coordinates, samples
                self._fitted = self._at_check(registry.frequencies, registry.coefficients)
        self.modes = len(registry)
        if self._check is not None:
            self._validation = validate(self._check[1], self._fitted)
            self.residual = self._validation.residual

    def outcome(self) -> Outcome:
        registry = self._registry
        frequencies, coefficients, real = largest(
            self._problem, registry.frequencies, registry.coefficients, self._goal.k, self._real
        )
        ending, validation = self._ending, self._validation
        if self._check is not None and (real or len(coefficients) != len(registry)):
            validation = validate(self._check[1], self._at_check(frequencies, coefficients))
        if ending.reason is Reason.EXACT and not validation.residual <= self._level():
            ending = Ending(Reason.K_MODES, f"The signal has {len(registry):,} modes.")
        noise = self._goal.noise or 0.0
        return conclude(
            frequencies, coefficients, real, self._goal, ending, validation, noise=noise
        )

    def _reduce(self, lines: Lattice, samples: np.ndarray) -> None:
        """Take the registry out of the bins, then add the modes that are alone in theirs."""
        problem, registry = self._problem, self._registry
        hashing = Hashing(lines, max(problem.shape))
        bins = lines.bins(samples)
        # Rounding is not quite white, so averaging is given less than its due.
        level = level_at(problem, float((problem.lengths // 2).sum()), self._epsilon)
        rounding = level * norm(bins[:, 0]) * min(1, 8 / math.sqrt(lines.length))
        floor = rounding + _SIGMAS * (self._goal.noise or 0) / math.sqrt(lines.length)
        hashing.subtract(bins, registry.frequencies, registry.coefficients)
        occupied = np.flatnonzero(np.abs(bins[:, 0]) > floor)

        found, fruitful = 0, False
        if unwrapping := Unwrapping.of(problem, lines):
            decoded = unwrapping.decode(hashing, bins, occupied, floor)
            self._register(decoded.frequencies, decoded.coefficients, floor)
            found, fruitful = len(decoded.coefficients), len(registry) > self._most_modes
            self._most_modes = max(self._most_modes, len(registry))
            self._course.advance(decoded, fruitful)
        self._cleared = found == len(occupied)
        self._count_missing(lines, len(occupied), found, fruitful)

    def _register(self, frequencies: np.ndarray, coefficients: np.ndarray, floor: float) -> None:
        """A mode that is found again corrects its entry, and one that cancels is pruned."""
        registry = self._registry
        registry.add(frequencies, coefficients)
        small = np.abs(registry.coefficients) <= floor / 2
        if self._check is not None:
            self._fitted += self._at_check(frequencies, coefficients)
            self._fitted -= self._at_check(
                registry.frequencies[small], registry.coefficients[small]
            )
        registry.keep(~small)

    def _count_missing(self, lines: Lattice, occupied: int, found: int, fruitful: bool) -> None:
        """Set the paper's k* = k − |R|, unless the bins show that k is wrong."""
        stated, share = self._k - len(self._registry), occupied / lines.length
        self._probe = 0
        if share <= _FULL:
            seen = -lines.length * math.log1p(-share) - found
            seen = max(1, math.ceil(seen), 2 * (occupied - found) if lines.count > 1 else 0)
            self._missing = stated if seen / 2 <= stated <= 4 * seen else seen
        elif fruitful and stated > 0:
            self._missing = stated
        else:
            self._probe = max(_FIRST_PROBE, 4 * lines.length)

    def _reached(self) -> Ending | None:
        goal, registry = self._goal, self._registry
        if self._check is None:
            return None
        if reason := reached(goal, self._validation, self._level()):
            return Ending(reason)
        # Half as much again as the noise is 4 standard deviations of an RMS over the check.
        error = norm(self._check[1] - self._fitted) / math.sqrt(len(self._fitted))
        if goal.noise and self._cleared and error <= 1.5 * goal.noise:
            return Ending(Reason.ABOVE_NOISE)
        if goal.k and len(registry) >= goal.k:
            smallest = np.sort(np.abs(registry.coefficients))[-goal.k]
            # No missing mode is larger than all of them together.
            if error < smallest / 2:
                return Ending(Reason.K_MODES)
        return None

    def _stuck(self) -> Ending | None:
        if self._probe > 4 * max(_LONGEST_PROBE, 4 * self._k):
            return Ending(
                Reason.STAGNATION,
                "Every bin is occupied, however long the line: the function is noisy, not "
                "periodic with this period, or not sparse. The phase-shift method needs an exactly "
                'sparse signal or a given `noise`; method="auto" does not.',
            )
        return Ending(Reason.STAGNATION, self._course.stall) if self._course.stall else None

    def _level(self) -> float:
        registry = self._registry
        return rounding_level(
            self._problem, registry.frequencies, registry.coefficients, self._epsilon
        )

    def _at_check(self, frequencies: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        assert self._check is not None
        return synthesize(self._problem, frequencies, coefficients, self._check[0], compiled=True)

    def _first_round(self, k: int) -> int:
        return math.ceil(self._options.oversampling * k) * (len(self._course.unwrapping) + 1)

    def _bytes(self, samples: int, modes: int) -> int:
        """Samples, their FFT and its transpose; the registry and the copies made to decode it."""
        return 16 * 4 * samples + 8 * 5 * modes * self._problem.dim
