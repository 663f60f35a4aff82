"""All that the tuned search has learnt, and how a round adds to it."""

import math
from collections.abc import Sequence

import numpy as np

from dsfft.bases.selection import largest
from dsfft.bases.superposition import synthesize_sums
from dsfft.bases.synthesis import synthesize
from dsfft.core.goal import Goal
from dsfft.core.problem import Problem
from dsfft.numerics.rounding import EPSILON, level_at, rounding_level
from dsfft.sampling.base import Request
from dsfft.sampling.draws import is_thorough
from dsfft.sampling.lattice import Lattice
from dsfft.sampling.points import Points, Sums
from dsfft.sampling.segments import Segments
from dsfft.sampling.subgroups import group_of
from dsfft.solvers.lattice.evidence import Evidence, Floor, Stage
from dsfft.solvers.lattice.neighbours import add_neighbours
from dsfft.solvers.lattice.readings import Readings
from dsfft.solvers.lattice.refit import refit
from dsfft.solvers.lattice.survey import NOTHING_SEEN, survey
from dsfft.solvers.stopping import Validation, validate

# An exact fit is refitted once more only up to this many mode-line pairs; in a larger job each
# coefficient already rests on many samples.
_POLISH_ENTRIES = 2**22
# Fresh points that can vouch for an exact fit.
_FEWEST_CHECKED = 16


class Knowledge:
    """
    Attributes:
        noise: the variance of a sample's error if it was given or measured apart, else None.
        jumps: whether the function jumps at the end of its period.
        survey, floor: what the best probe shows. Like the registry, in `readings.unit`.
        clean: whether that floor is mere rounding.
        check: the relative residual on fresh points, or None if the fit has changed since.
        surprises: checks that came out far worse than the probes foretold.
        stalls: rounds in a row whose shifted lines explained nothing.
        setbacks: all such rounds.
        patience: the stalls to put up with: on a grid of many axes, two for each kind of lines.
        meagre: whether the last round's shifted lines explained only a few of the peaks.
        futile: shifted rounds in a row that did not improve the fit of a tail.
        undecoded: the magnitude of the largest peak that was given up on, or 0.
        thorough: whether lines must be able to part any two frequencies.
        idle: rounds since the search among neighbours last explained something.
        grown: modes that it found.
        pace: the power that it found in the last round, over the power that is left.
        tried_tail: whether a round of several probes has given that search a fair chance.
    """

    def __init__(self, problem: Problem, goal: Goal, epsilon: float | None, polish: bool) -> None:
        self.problem, self.goal, self._polish = problem, goal, polish
        self.evidence = Evidence(problem, goal.k or 0)
        self.readings = Readings(epsilon)
        self.noise: float | None = None
        self.jumps = self.clean = self.thorough = self.surprised = self.tried_tail = False
        self.meagre = False
        self.survey, self.floor = NOTHING_SEEN, Floor(0.0, 0.0)
        self.check: float | None = None
        self.surprises = self.stalls = self.setbacks = self.futile = self.grown = 0
        self.idle = 2
        self.undecoded = self.pace = 0.0
        self._odds = 1
        moduli = [] if problem.continuous else group_of(problem.shape).moduli
        self.patience = 2 * len(moduli) + 3 if moduli else 1
        self._checked = 0
        self.validation = Validation()
        self._level: float | None = None
        self._answer: tuple[np.ndarray, np.ndarray, bool] | None = None

    @property
    def probe(self) -> Stage:
        """The probe that sees most: the largest, and among the thorough ones if need be."""
        probes = self.evidence.probes
        if self.thorough:
            probes = [p for p in probes if is_thorough(self.problem, p.lines)] or probes
        return max(reversed(probes), key=lambda probe: probe.averaging)

    @property
    def level(self) -> float:
        """The relative rounding level: that of the band's edge, until modes have been checked."""
        if self._level is None:
            return level_at(self.problem, sum(self.problem.shape), self.readings.epsilon)
        return self._level

    @property
    def explained(self) -> bool:
        """Whether the floor is all noise. A noise measured from 30 numbers may be a third low."""
        return self.clean or (self.noise is not None and self.floor.variance <= 3 * self.noise)

    @property
    def tail(self) -> bool:
        """Whether the spectrum decays away from its large modes, as a smooth function's does."""
        return 4 * self.grown > len(self.evidence.registry)

    @property
    def exact(self) -> bool:
        if self.check is None or self._checked < _FEWEST_CHECKED or not self.evidence.probes:
            return False
        return max(self.check, self.expected_residual()) <= self.level

    def answer(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """The modes to return, in `readings.unit`, and whether they are a real signal's."""
        if self._answer is None:
            registry = self.evidence.registry
            modes = registry.frequencies, registry.coefficients
            self._answer = largest(self.problem, *modes, self.goal.k, self.readings.real)
        return self._answer

    def cut(self) -> tuple[float, float]:
        """The k-th magnitude, or 0 while there are fewer modes, and the power of those under it."""
        k, coefficients = self.goal.k, self.evidence.registry.coefficients
        if k is None or len(coefficients) < k:
            return 0.0, 0.0
        sizes = np.abs(coefficients)
        sizes.sort()
        return sizes.item(-k), float(sizes[:-k] @ sizes[:-k]) if len(sizes) > k else 0.0

    def expected_residual(self) -> float:
        """The relative residual that the probes foretell for the answer."""
        if not self.evidence.probes:
            return math.nan
        power = self.readings.power
        return math.sqrt((self.survey.power + self.cut()[1]) / power) if power else 0.0

    def stuck(self) -> np.ndarray:
        """The magnitudes of the last shifted bins that an exact fit has not emptied.

        These show modes that cancel in the probe, or that it cannot part.
        """
        if not self.clean or not self.evidence.shifted:
            return np.zeros(0)
        stage = self.evidence.shifted[-1]
        energy = stage.energy()
        return np.sqrt(energy[energy > stage.emptiness(self.floor)])

    @property
    def misled(self) -> bool:
        """Whether the last round's shifts may have failed because the probe gave a false picture.

        Under noise, a short or crowded probe's peaks may be heaps of modes. And some lines fold a
        smooth function's modes onto a few bins, which shows when all the shifted bins are full.
        """
        stage = self.evidence.stages[-1]
        if not self.stalls or stage.lines.count == 1:
            return False
        if self.clean:
            return len(self.stuck()) == len(stage.residual) > 64
        return 8 * self.probe.lines.size < stage.lines.size or self.survey.quiet < 16

    def skirt(self) -> float:
        """The power per sample in a typical bin, under a tail whose top is still unknown; else 0.

        A carrier wave moves a smooth function's modes away from the constant, where the search
        among neighbours starts. None of them is alone in its bin, but the largest nearly are.
        """
        seen, probes = self.survey, self.evidence.probes
        if not self.problem.continuous or self.explained or len(probes) < 3:
            return 0.0
        if 3 * len(seen.peaks) < seen.quiet or seen.power < 0.8 * self.readings.power:
            return 0.0
        typical = float(np.quantile(self.probe.energy(), 0.75))
        return typical * self.probe.averaging if seen.peaks[-1] ** 2 > 1e3 * typical else 0.0

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        evidence, known = self.evidence, len(self.evidence.stages)
        checks = []
        for request, raw in zip(requests, values, strict=True):
            taken, gaps = self.readings.take(raw)
            if isinstance(request, Lattice):
                evidence.add_stage(request, taken, gaps)
            elif isinstance(request, Segments) and gaps is None:
                self.noise, seam = request.roughness(taken)
                # A kink gives under 1e-5 of the power, and a jump of 3% of the signal this much.
                self.jumps = seam > 3e-5 * self.readings.power + 50 * self.noise
            elif isinstance(request, Points | Sums):
                checks.append((request, taken, gaps))
        if self.goal.noise is not None:
            self.noise = (self.goal.noise / self.readings.unit) ** 2
        new = evidence.stages[known:]
        if new and evidence.probes:
            self.check = self._answer = None
            # Shifts that were taken before any probe were a bet, and losing it is no stall.
            self._reduce([stage for stage in new if stage.lines.count > 1 and known])
            self.surprised = False
            # Modes that outlast roomy stages are congruent.
            self.thorough |= bool(
                not known and evidence.shifted and self.clean and self.stuck().size
            )
            self.tried_tail |= sum(stage.lines.count == 1 for stage in new) > 1
        # A check that came with lines is small, and serves only to confirm an exact fit.
        if checks and not (new and self.expected_residual() > self.level):
            self._absorb_check(*checks[-1])

    def seed(self, frequencies: np.ndarray) -> None:
        evidence = self.evidence
        new = frequencies[evidence.registry.unknown(frequencies)]
        if len(new) and 4 * len(new) < evidence.samples and evidence.probes:
            evidence.add_modes(new, np.zeros(len(new), np.complex128))
            self.check = self._answer = None
            self._refit(confirm=False, robust=False)

    def _absorb_check(
        self, points: Points | Sums, values: np.ndarray, gaps: np.ndarray | None
    ) -> None:
        frequencies, coefficients, real = self.answer()
        if isinstance(points, Sums):
            fitted = synthesize_sums(
                frequencies, coefficients, points.coarse, points.fine, points.shape
            )
        else:
            fitted = synthesize(self.problem, frequencies, coefficients, points.coordinates)
        self.validation = validate(values, fitted.real if real else fitted)
        self.check = self.validation.residual
        self._checked = len(values) - (0 if gaps is None else int(gaps.sum()))
        self._level = rounding_level(self.problem, frequencies, coefficients, self.readings.epsilon)
        if self.check > self._level and self.evidence.probes:
            self._look()
            # A real answer leaves out a pair that k would split.
            spare = (
                math.sqrt(self.cut()[0] ** 2 / self.readings.power) if real and self.cut()[0] else 0
            )
            self.surprised = self.check > 2.5 * (self.expected_residual() + spare)
            self.surprises += self.surprised
            self.thorough |= self.surprised

    def _reduce(self, shifted: list[Stage]) -> None:
        """Decode, refit and look among neighbours, for as long as one of them helps."""
        evidence, registry = self.evidence, self.evidence.registry
        self._look()
        before = self.survey
        error = self.expected_residual() if shifted and self.tail else math.inf
        known = len(registry)
        parents, grown = None, []
        if shifted and (skirt := self.skirt()) and evidence.peel(Floor(skirt, skirt)):
            self._look()
        for _ in range(60 if evidence.gaps else 12):
            modes, variance = len(registry), self.floor.variance
            if evidence.peel(self.floor):
                evidence.refill()
                self._look()
            # Peeling alone is exact. A refit would only smear the unfound modes over the found.
            if self.clean and not (evidence.gaps or self.surprised or self.stalls > 1):
                break
            sparse = len(self.survey.peaks) < 0.1 * self.survey.quiet
            self._refit(confirm=sparse)
            if not self.clean and (sparse or not self.explained) and len(evidence.probes) > 2:
                decoded = parents is None or len(registry) > modes
                parents = add_neighbours(evidence, self.floor, None if decoded else parents)
                grown += [parents] * bool(len(parents))
                self._look()
            if len(registry) <= modes * 1.01 and self.floor.variance > 0.8 * variance:
                break
        if grown:
            self._refit(confirm=False)
        if self._wants_polish():
            self._refit(confirm=False, robust=not len(self.survey.peaks))
        sizes = registry.magnitudes(np.vstack(grown)) if grown else np.zeros(0)
        self.grown += len(sizes)
        self.pace = float(sizes @ sizes) / max(self.survey.power, 1e-250)
        productive = len(registry) > known and self.pace > 0.02
        if self.tail:
            modes_found = registry.frequencies, registry.coefficients
            self._level = rounding_level(self.problem, *modes_found, self.readings.epsilon)
        self.idle = 0 if productive else self.idle + (not shifted)
        cleared = len(before.peaks) - len(self.survey.peaks)
        self.meagre = bool(shifted) and 0 < cleared < 0.15 * len(before.peaks)
        if shifted:
            self.futile = self.futile + 1 if self.expected_residual() > 0.997 * error else 0
            fewer = len(self.survey.peaks) < len(before.peaks)
            lower = self.survey.power < 0.99 * before.power
            emptied = not len(before.peaks) and len(registry) > known
            self._note_progress(shifted, (len(registry) > known and (fewer or lower)) or emptied)

    def _refit(self, confirm: bool, robust: bool = True) -> None:
        """With gaps, go on until it settles: a coefficient's error has side lobes like a mode."""
        for _ in range(30 if self.evidence.gaps else 1):
            power = self.survey.power
            refit(self.evidence, self.floor, confirm, robust)
            self._look()
            if self.survey.power > 0.9 * power:
                break

    def _wants_polish(self) -> bool:
        """Whether an exact fit is all but finished, and a joint refit would gain it digits."""
        evidence, peaks = self.evidence, self.survey.peaks
        if not self.clean or not len(evidence.registry):
            return False
        if len(peaks):
            # A mode that shared its bin with the skirt of another leaves a tiny peak behind.
            return bool(peaks[-1] < 1e-5 * np.abs(evidence.registry.coefficients).min())
        entries = len(evidence.registry) * sum(stage.lines.count for stage in evidence.stages)
        return self._polish and entries <= _POLISH_ENTRIES

    def _note_progress(self, shifted: list[Stage], progress: bool) -> None:
        if progress or not (len(self.survey.peaks) or len(self.stuck())):
            self.stalls, self._odds = 0, 1
            return
        self.stalls += 1
        self.setbacks += 1
        self.thorough = True
        self._look()
        bins = len(shifted[-1].residual)
        # Two modes share one of p bins once in p times. Bins that are all full prove nothing.
        if len(self.stuck()) < bins or bins > 2**16:
            self._odds *= math.prod(len(stage.residual) for stage in shifted)
        if self._odds > 10**5 and self.stalls > self.patience + self.clean:
            self.undecoded = float(np.append(self.survey.peaks, self.stuck()).max(initial=0.0))
            self.stalls, self._odds = 0, 1

    def _look(self) -> None:
        """Survey the best probe, and set the floor from it."""
        readings, evidence = self.readings, self.evidence
        power, epsilon = readings.power, readings.epsilon
        # Rounding to a type leaves an RMS error of 0.2 of its epsilon, in lines as often as not.
        known = max((0.2 * epsilon) ** 2 * power, 0.7 * (self.noise or 0.0), 1e-250)
        if evidence.gaps:
            # Gaps smear what is left over the bins, even if unevenly enough to spare a few.
            left = float(self.probe.energy().mean()) * self.probe.averaging
            known = max(known, 0.2 * left * evidence.gaps / evidence.samples)
        negligible = max(16 * EPSILON, 0.5 * epsilon) ** 2 * power
        rounding = self.level**2 * power
        seen = survey(self.probe, known, negligible, readings.real)
        # A tail sinks through the rounding level without a gap.
        bound = min(rounding, 3 * known) if self.tail else rounding
        self.clean = seen.variance <= max(bound, 1e-250)
        if self.clean:
            # The rounding of points and phases also makes lines, up to the size of its RMS.
            rough = seen.variance if self.noise is None else min(seen.variance, 10 * known)
            negligible = max(negligible, min(rounding, 16 * rough))
            seen = seen.above(math.sqrt(negligible))
        else:
            # The fit has taken up its share of the noise.
            seen = seen.scaled(1 / max(0.5, 1 - len(evidence.registry) / evidence.samples))
        self.survey, self.floor = seen, Floor(seen.variance, negligible)
