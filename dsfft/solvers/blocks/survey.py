"""What boxes of one shape have shown, and what is still open."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsfft.core.goal import Goal
from dsfft.core.problem import Problem
from dsfft.numerics.rounding import level_at, rounding_level
from dsfft.sampling.blocks import Blocks, Readings
from dsfft.sampling.peaks import raised, spill, tapered_axes, threshold
from dsfft.sampling.window import Window
from dsfft.solvers.blocks.answer import Answer, answer
from dsfft.solvers.blocks.cluster import HOT
from dsfft.solvers.blocks.evidence import Evidence
from dsfft.solvers.blocks.locate import Scale
from dsfft.solvers.blocks.model import Model, Unexplained
from dsfft.solvers.blocks.newton import both_signs
from dsfft.solvers.blocks.tiling import Tiling

#: The most peaks that are followed. The fit's time grows as their square.
MAX_PEAKS = 4096
# A peak under this many thresholds comes and goes from box to box.
_MARGINAL = 2.0
# Away from its crest, coloured noise makes no peak of this many thresholds.
_TOWERING = 1e3
# The share of a check's error that a refit may remove: the residual is then right within 5%.
_STALE = 0.1


class Peaks(NamedTuple):
    """The distinct peaks that some boxes report, tallest first.

    Attributes:
        powers: those of tones that would make them.
        contrasts: their heights, in thresholds.
        coloured: whether they stand on a raised floor, where noise makes peaks too.
        shares: the share of the boxes that report them.
    """

    bins: np.ndarray
    powers: np.ndarray
    contrasts: np.ndarray
    coloured: np.ndarray
    shares: np.ndarray


class Survey:
    """The evidence, the model and the open questions after each round.

    Attributes:
        wanted: the bins that the next boxes should report.
        new_peaks: peaks that matter and have no evidence yet.
        unresolved: peaks that matter and that the tones do not explain.
        lowest: the lowest level of the tiling at which those need boxes.
        spread: boxes so far that came from the whole array.
        confirmed: of those, how many in a row have agreed with tones fitted before they were read.
        exact: the same, for agreement to rounding.
        residual: the relative error on the last round's boxes of the tones fitted before it.
        checked: the frequencies and amplitudes of those tones, with both signs.
        power, error: the mean power per entry of the data, and of that error.
        broad: the power of the strongest peak that was given up as coloured noise, or 0.
        faint: the boxes seem too small for some of the tones.
    """

    def __init__(
        self, problem: Problem, goal: Goal, epsilon: float, tiling: Tiling, window: Window
    ) -> None:
        self.problem, self.goal, self.epsilon = problem, goal, epsilon
        self.tiling, self.window = tiling, window
        self.evidence = Evidence(window)
        self.model = Model(self.evidence)
        self.wanted = self.evidence.sentinels
        expected = MAX_PEAKS // 4 if goal.k is None else max(256, 2 * goal.k)
        self.peaks_per_box = min(MAX_PEAKS, expected, window.size // 8 + 1)
        self.new_peaks = self.unresolved = self.spread = self.confirmed = self.exact = 0
        self.rounds = self._followed = 0
        # Peaks that were followed before this box have had two fits in which to resolve.
        self._older = 0
        self.lowest = len(tiling.levels) - 1
        self.residual, self.power, self.error, self.noise = math.nan, 0.0, 0.0, 0.0
        self.checked = self.model.both_signs()
        self.broad, self.faint = 0.0, False
        self._answer: Answer | None = None
        # The share of a tone's power in its nearest bin can be this small.
        self._scallop = 0.4 ** min(3, int((window.sides > 1).sum()))

    @property
    def answer(self) -> Answer:
        if self._answer is None:
            self._answer = self.answer_of(*self.model.both_signs())
        return self._answer

    def answer_of(self, frequencies: np.ndarray, amplitudes: np.ndarray) -> Answer:
        floor = min(3 * self.standard_error, np.abs(amplitudes).min(initial=math.inf) / 8)
        return answer(self.problem, self.goal, frequencies, amplitudes, self.window.real, floor)

    @property
    def standard_error(self) -> float:
        return math.sqrt(np.median(self.model.variances)) if len(self.model.variances) else 0.0

    @property
    def rounding(self) -> float:
        """The relative error that rounding alone would leave."""
        return rounding_level(self.problem, *self.model.both_signs(), self.epsilon)

    @property
    def filled(self) -> bool:
        """Whether the answer has its k modes, or lacks one only because of a ± pair."""
        k = self.goal.k
        return k is not None and len(self.answer.coefficients) >= max(1, k - self.window.real)

    def scales(self) -> list[Scale]:
        origins = self.evidence.origins
        regions = [self.tiling.region(i, origins[0]) for i in range(len(self.tiling.levels))]
        return [
            Scale(extent, ((origins >= first) & (origins < first + extent)).all(axis=1))
            for first, extent in regions
        ]

    def absorb(self, request: Blocks, readings: Readings) -> None:
        checks = np.flatnonzero(readings.count[: request.spread])
        before = self.residual
        if len(checks):
            entries = readings.count[checks].sum()
            self.power = float(readings.energy[checks].sum() / entries)
            self.error = float(readings.error[checks].sum() / entries)
            self.checked = both_signs(self.window, request.frequencies, request.amplitudes)
            blank = math.inf if self.error else 0.0
            self.residual = math.sqrt(self.error / self.power) if self.power else blank
        self.spread += request.spread
        exact = self.residual <= self.rounding
        steady = self._fit(request, readings)
        # Clean data goes on converging, as the tones fill its gaps or their leakage goes.
        converging = self.error > 2 * self.noise**2 and not self.residual > before / 2
        # A fit that this round has changed by much is not the one that the round checked.
        stale = self._gained(request, readings) > max(_STALE * self.error, self._matters())
        settled = exact or (steady and not converging and not stale)
        if exact:
            self.new_peaks = self.unresolved = 0
        self.confirmed = self.confirmed + len(checks) if settled else 0
        self.exact = self.exact + len(checks) if exact else 0

    def follow(self, bins: np.ndarray) -> None:
        """Ask for the bins around some peaks from now on."""
        around = self.window.around(bins).ravel()
        self.wanted = self.window.leaders(np.concatenate([self.wanted, around]))

    def peaks(self, readings: Readings) -> Peaks:
        window, found = self.window, []
        gain = 1.5 ** int(tapered_axes(window).sum())
        for bins, heights, floors in zip(
            readings.peaks, readings.heights, readings.floors, strict=True
        ):
            bins, heights = bins[heights > 0], heights[heights > 0]
            zones = window.zones(bins)
            floor = np.maximum(floors[zones], np.median(floors))
            floor = np.maximum(floor, max(self._least() / gain, 1e-300))
            contrast = heights / np.maximum(floor, 1e-30 * heights) / threshold(window)
            # Noise on the flank of a tall peak makes small ones.
            leaks = np.sqrt(spill(window, bins, heights, tapered=True))
            clear = np.sqrt(heights) > leaks + np.sqrt(floor * threshold(window))
            # In clean data the floor is leakage, and lines stand far higher than any noise.
            coloured = raised(floors)[zones] & (contrast < _TOWERING)
            found.append((bins[clear], heights[clear] * gain, contrast[clear], coloured[clear]))
        columns = [np.concatenate(column) for column in zip(*found, strict=True)]
        order = np.argsort(-columns[1], kind="stable")
        _, firsts, counts = np.unique(columns[0][order], return_index=True, return_counts=True)
        order = order[np.sort(firsts)]
        shares = counts[np.argsort(firsts)] / max(1, int(np.isfinite(readings.doubt).sum()))
        bins, powers, contrasts, coloured = (column[order] for column in columns)
        return Peaks(bins, powers, contrasts, coloured, shares)

    def too_small(self, peaks: Peaks) -> bool:
        """Whether these peaks call for larger boxes."""
        window, count = self.window, len(peaks.bins)
        # One marginal peak can be noise. Crowded peaks hide each other and raise the floor.
        marginal = int(((peaks.contrasts < _MARGINAL) & ~peaks.coloured).sum())
        width = min(len(window.stencil), 27) * (1 + window.real)
        return marginal > max(1, 0.1 * count) or count * width > window.size / 2

    def _fit(self, request: Blocks, readings: Readings) -> bool:
        """Take in a round. Returns whether it left nothing new or unexplained that matters."""
        evidence, usable = self.evidence, np.isfinite(readings.doubt)
        self.wanted = np.union1d(self.wanted, request.bins)
        if not usable.any():
            return not self.new_peaks and not self.unresolved
        self.rounds += 1
        evidence.add(request, readings)
        noises = readings.floors[usable].mean(axis=1) * readings.count[usable]
        self.noise = math.sqrt(noises.mean())
        left, model = self._solve(), self.model
        self._answer = None
        matters = self._matters()
        open_ = (left.powers >= matters) & ~left.broad
        self.broad = float(left.powers[left.broad].max(initial=0.0))
        self.unresolved = int(open_.sum())
        self.lowest = int(left.levels[open_].min(initial=len(self.tiling.levels) - 1))

        peaks = self.peaks(readings)
        bins, powers, contrasts = peaks[:3]
        known = np.isin(bins, evidence.bins[evidence.surrounded])
        # The faintest tones turn up one by one for ever, so they are taken only at first.
        new = ~known & (powers >= matters / 2) & ((contrasts > _MARGINAL) | (self.rounds <= 3))
        new &= ~peaks.coloured | (peaks.shares > 0.5)
        room = min(MAX_PEAKS - self._followed, self.peaks_per_box)
        new &= np.cumsum(new) <= room
        self.new_peaks = int(new.sum())
        self._followed += self.new_peaks
        self.follow(np.r_[bins[new], left.bins[open_], self.window.nearest(model.frequencies)])
        if readings.heights[:, -1].any() and not self.filled:
            self.peaks_per_box = min(MAX_PEAKS, 4 * self.peaks_per_box)
        self.faint = self.too_small(peaks)
        doubtful = np.median(readings.doubt[usable]) > max(
            HOT * self.noise**2 / self.window.size, self._least(), matters
        )
        novel = model.novelty > matters
        return not (self.new_peaks or self.unresolved or novel or doubtful)

    def _solve(self) -> Unexplained:
        if self.goal.off_grid:
            # A frequency is made whole only where that changes nothing but rounding.
            return self.model.solve(self.scales(), self._least(), 1e-6)
        left = self.model.solve(self.scales(), self._least(), 0.25)
        # Neighbours along an axis that the box spans have the same phases in all boxes, so free
        # frequencies cannot part them. If they do not leak, each is simply one bin.
        stuck = left.bins[self.evidence.since[self.evidence.find(left.bins)] < self._older][:64]
        self._older = len(self.evidence.origins) - 1
        if len(stuck) and (axes := self.evidence.sharp_axes(stuck)):
            self.window = replace(self.window, whole=(*self.window.whole, *axes))
            self.evidence.window = self.window
            self.model = Model(self.evidence)
            return self.model.solve(self.scales(), self._least(), 0.25)
        return left

    def _matters(self) -> float:
        """The least power in a bin that could change which k modes are the largest."""
        return self._scallop * abs(self.answer.coefficients[-1]) ** 2 if self.filled else 0.0

    def _gained(self, request: Blocks, readings: Readings) -> float:
        """The mean power that the new fit takes from what the old one left in a round's boxes."""
        usable = np.isfinite(readings.doubt)
        if not (count := int(usable.sum())):
            return 0.0
        after = self.model.rest[-count:, self.evidence.find(request.bins)]
        gain = (np.abs(readings.values[usable]) ** 2 - np.abs(after) ** 2).sum()
        return float(gain) / count * (1 + self.window.real)

    def _least(self) -> float:
        """The power in a bin that rounding, or the noise that the user gave, can account for."""
        # The errors of a periodic signal repeat, and so can gather in a single bin.
        stored = level_at(self.problem, 0, self.epsilon) - level_at(self.problem, 0, 0.0)
        spur = (self.rounding - stored) / 4 + self.epsilon / 2
        # A fractional frequency is itself rounded, which shifts the phase across the array.
        frequencies, amplitudes = self.model.frequencies, self.model.amplitudes
        steps = np.spacing(np.abs(frequencies)) * (frequencies != np.rint(frequencies))
        drift = float((np.abs(amplitudes) * steps.sum(axis=1)).max(initial=0.0))
        given = (self.goal.noise or 0.0) ** 2 / self.window.size
        return max(spur**2 * self.power + drift**2, given, 1e-200)
