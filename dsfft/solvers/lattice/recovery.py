"""The modes that a job's lattices give, brought up to date by each round."""

import math
from collections.abc import Sequence

import numpy as np

from dsfft.bases.selection import largest
from dsfft.bases.synthesis import synthesize
from dsfft.core.goal import Goal
from dsfft.core.problem import Problem
from dsfft.numerics.least_squares import sum_of_squares
from dsfft.numerics.rounding import EPSILON, level_at, rounding_level
from dsfft.sampling.base import Request
from dsfft.sampling.draws import is_universal
from dsfft.sampling.lattice import Lattice
from dsfft.sampling.points import Points, Sums
from dsfft.sampling.segments import Segments
from dsfft.sampling.syndromes import CodedLattice
from dsfft.solvers.lattice import tuning
from dsfft.solvers.lattice.history import Round, State
from dsfft.solvers.lattice.readings import Readings
from dsfft.solvers.lattice.residuals import Binned, Residuals
from dsfft.solvers.lattice.survey import TINY, Floor, Survey, survey
from dsfft.solvers.registry import unlisted
from dsfft.solvers.stopping import FEWEST_VALIDATED, Validation, validate

# Peeling and pursuit help each other, and a floor that gaps have raised falls by a share each time.
_MOST_PASSES = 40
# A relative error that is not worth a refit, even in double precision.
_FINE = 1e-12


class Recovery:
    """Magnitudes and powers are in `readings.unit`.

    Attributes:
        tails: whether modes are also sought next to the known ones.
        seen: what the best unshifted lattice shows.
        level: the relative rounding level: that of the band's edge, until the modes are known.
        holdout: the latest points that the fit has never seen, and their values.
        validation: the error there, or None if the fit has changed since.
    """

    def __init__(self, problem: Problem, goal: Goal, epsilon: float | None, tails: bool) -> None:
        self.problem, self.goal, self.tails = problem, goal, tails
        self.readings = Readings(epsilon, goal.noise)
        self.residuals = Residuals(problem, goal.k or 0)
        self.registry = self.residuals.registry
        self.seen, self.state = Survey(), State()
        self.holdout: tuple[Points | Sums, np.ndarray] | None = None
        self.validation: Validation | None = None
        self._history: list[Round] = []
        self._level: float | None = None
        self._seeds = self.registry.frequencies
        # Kept until the next look, which follows every change of the modes.
        self._cut: tuple[float, float] | None = None
        self._answer: tuple[np.ndarray, np.ndarray, bool] | None = None

    @property
    def level(self) -> float:
        return self._level or level_at(self.problem, sum(self.problem.shape), self.readings.epsilon)

    @property
    def widest(self) -> Binned:
        """The unshifted lattice that sees most, among the universal ones if need be."""
        choices = self.residuals.unshifted
        if self.state.universal:
            choices = [b for b in choices if is_universal(self.problem, b.lattice)] or choices
        if len(choices) == 1:
            return choices[0]
        return max(reversed(choices), key=lambda binned: binned.lattice.averaging)

    @property
    def compressible(self) -> bool:
        """Whether the spectrum decays away from its large modes, as a smooth function's does."""
        return 4 * self.state.grown > len(self.registry)

    @property
    def exact(self) -> bool:
        if self.validation is None or self.validation.size < FEWEST_VALIDATED:
            return False
        return self.validation.residual <= self.level and self.foretold() <= self.level

    def answer(self) -> tuple[np.ndarray, np.ndarray, bool]:
        """The modes to return, and whether they are a real signal's."""
        if self._answer is None:
            modes = self.registry.frequencies, self.registry.coefficients
            # A false candidate may have been fitted before the rounding errors were measured.
            if not (kept := np.abs(modes[1]) ** 2 > self.seen.negligible).all():
                modes = modes[0][kept], modes[1][kept]
            self._answer = largest(self.problem, *modes, self.goal.k, self.readings.real)
        return self._answer

    def cut(self) -> tuple[float, float]:
        """The k-th magnitude, or 0 while there are fewer modes, and the power of the error."""
        if (k := self.goal.k) is None or len(self.registry) < k:
            return 0.0, self.seen.power
        if self._cut is None:
            sizes = np.abs(self.registry.coefficients)
            sizes.sort()
            self._cut = sizes.item(-k), self.seen.power + sum_of_squares(sizes[:-k])
        return self._cut

    def foretold(self) -> float:
        """The relative residual that the lattices foretell for the answer."""
        if not self.residuals.unshifted:
            return math.nan
        return math.sqrt(self.cut()[1] / self.readings.power) if self.readings.power else 0.0

    def leftovers(self) -> np.ndarray:
        """The ascending magnitudes of the last shifted bins that an exact fit has not emptied.

        These show modes that cancel in the unshifted lattice, or that it cannot part.
        """
        if not self.seen.clean or not self.residuals.shifted:
            return np.zeros(0)
        binned = self.residuals.shifted[-1]
        energy = binned.energy()
        return np.sort(np.sqrt(energy[energy > binned.emptiness(self.seen)]))

    def seed(self, frequencies: np.ndarray) -> None:
        """Candidates, which are fitted as soon as there are bins enough to judge them."""
        self._seeds, self.holdout = frequencies, None
        if self.residuals.unshifted and self._plant():
            self.validation = None

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        residuals, earlier, fresh = self.residuals, len(self.residuals.all), False
        for request, raw in zip(requests, values, strict=True):
            taken, gaps = self.readings.take(raw)
            if isinstance(request, Lattice):
                residuals.add_lattice(request, taken, gaps)
            elif isinstance(request, Segments):
                self.readings.measure_noise(request, taken)
            elif isinstance(request, Points | Sums):
                self.holdout, fresh = (request, taken), True
        result, self._answer = Round(), None
        if (new := residuals.all[earlier:]) and residuals.unshifted:
            self.validation = None
            result = self._reduce(new, speculative=not earlier)
        # Points that came before the last lattice are few, and serve only to confirm an exact fit.
        if self.holdout and ((fresh and not new) or self.foretold() <= self.level):
            surprised = self._validate(*self.holdout)
            if self._has_drifted():
                self._pursue(growing=False)
                surprised = self._validate(*self.holdout)
            result = result._replace(surprised=surprised)
        self._history.append(result)
        before, self.state = self.state, State.after(self._history)
        if residuals.unshifted and self.state.universal and not before.universal:
            self._look()

    def _reduce(self, new: list[Binned], speculative: bool) -> Round:
        shifted = [binned for binned in new if len(binned.lattice.gains)]
        before, known = self._look(), len(self.registry)
        error = self.cut()[1] if self.compressible else math.inf
        grown = self._explain()
        seen, found = self.seen, len(self.registry) - known
        pace = sum_of_squares(grown) / max(seen.power, TINY) if found > 0 < len(grown) else 0.0
        result = Round(unshifted=len(new) - len(shifted), grown=len(grown), pace=pace)
        if self.compressible:
            self._settle_level(self.registry.frequencies, self.registry.coefficients)
        if not shifted:
            return result
        if speculative:  # losing that bet is no stall
            return result._replace(
                congruent=seen.clean and bool(len(seen.peaks) or len(self.leftovers()))
            )
        leftovers, last = len(self.leftovers()), shifted[-1]
        left = len(seen.peaks) or leftovers
        bins = math.prod(len(binned.residual) for binned in shifted)
        # Bins that are all full prove nothing.
        full = leftovers == len(last.residual) <= 2 * tuning.MOST_BINS
        result = result._replace(bins=1 if full else bins)
        if left and isinstance(last.lattice, CodedLattice):
            repeated = found <= 0 and self.state.stalls > 2
            if repeated or 4 * last.unread(seen) > max(found, 0):
                return result._replace(outgrown=last.lattice.order)
        fewer = len(seen.peaks) < len(before.peaks) or seen.power < 0.99 * before.power
        helped = found > 0 and (fewer or not len(before.peaks))
        helped &= self.cut()[1] < (1 - tuning.LEAST_GAIN) * error
        return result._replace(stalled=bool(left) and not helped)

    def _explain(self) -> np.ndarray:
        """Peel and pursue for as long as that helps. Returns the coefficients that it grew."""
        residuals, state, grown = self.residuals, self.state, np.zeros(0)
        self._plant()
        if residuals.gaps:
            self._pursue(growing=False)
        fruitful = True
        for _ in range(_MOST_PASSES):
            modes, variance = len(self.registry), self.seen.variance
            if residuals.peel(self.seen):
                self._look()
            elif not fruitful:
                break
            peeled = len(self.registry) - modes
            # Peeling alone is exact. A refit would only smear the unfound modes over the found.
            doubtful = residuals.gaps or state.latest.surprised or self._is_dusty()
            if self.seen.clean and not doubtful:
                break
            grown = np.append(grown, self._pursue(growing=not self.seen.clean))
            # Over a far lower floor, the neighbours that were turned down deserve another look.
            fruitful = self.seen.variance < tuning.LOWER_FLOOR * variance
            if not fruitful and (peeled <= 0 or len(self.registry) <= modes):
                break
        return grown

    def _has_drifted(self) -> bool:
        """Whether rounding errors may have added up along chains of peeling, as a refit undoes."""
        if self.validation is None or not self.validation.residual < 100 * self.level:
            return False
        # In a large job each coefficient already rests on many samples.
        small = len(self.registry) * sum(b.lattice.count for b in self.residuals.all) <= 2**22
        coarse = self.readings.epsilon == EPSILON and self.foretold() > _FINE and small
        return coarse or self.validation.residual > self.level / 3

    def _is_dusty(self) -> bool:
        """Whether the only peaks are the errors of modes that shared a bin with another's edge."""
        peaks, sizes = self.seen.peaks, self.registry.coefficients
        return bool(len(peaks) and len(sizes) and peaks[-1] < 1e-5 * np.abs(sizes).min())

    def _plant(self) -> bool:
        if not 0 < 3 * len(self._seeds) < sum(len(b.residual) for b in self.residuals.all):
            return False
        new = self._seeds[unlisted(self._seeds, self.registry.frequencies)]
        self._seeds = new[:0]
        self.registry.add(new, np.zeros(len(new), np.complex128))
        self._pursue(growing=False)
        return True

    def _pursue(self, growing: bool) -> np.ndarray:
        # A candidate must show on several lattices, and under noise on uncrowded ones.
        growing &= self.tails and len(self.residuals.unshifted) > 2
        if not (growing or len(self.registry)):
            return np.zeros(0)
        from dsfft.solvers.lattice.pursuit import RobustPursuit, is_uncrowded

        growing &= self.seen.floor is not Floor.NOISE or is_uncrowded(self.seen)
        if growing:
            self.residuals.use_kernels()
        return RobustPursuit(self.residuals, self._look, growing).run()

    def _look(self, modes: int | None = None) -> Survey:
        binned, self._cut, self._answer = self.widest, None, None
        fitted = (len(self.registry) if modes is None else modes) / self.residuals.samples
        self.seen = survey(
            binned.lattice,
            binned.residual[:, 0],
            self.readings,
            self.level,
            fitted,
            self.compressible,
        )
        return self.seen

    def _settle_level(self, frequencies: np.ndarray, coefficients: np.ndarray) -> None:
        self._level = rounding_level(self.problem, frequencies, coefficients, self.readings.epsilon)

    def _validate(self, points: Points | Sums, values: np.ndarray) -> bool:
        """Returns whether the error is far larger than the lattices foretold."""
        frequencies, coefficients, real = self.answer()
        modes = frequencies, coefficients
        if isinstance(points, Sums):
            from dsfft.bases.superposition import synthesize_sums

            fitted = synthesize_sums(*modes, points.coarse, points.fine, points.shape)
        else:
            fitted = synthesize(self.problem, *modes, points.coordinates, self.residuals.compiled)
        self.validation = validate(values, fitted.real if real else fitted)
        if self.foretold() <= self.level:  # only then are all the modes that round in hand
            self._settle_level(*modes)
        if not self.validation.residual > self.level or not self.residuals.unshifted:
            return False
        self._look()
        # A real answer leaves out a pair that k would split.
        split = self.cut()[0] / math.sqrt(self.readings.power) * real
        return self.validation.residual > 2.5 * (self.foretold() + split)
