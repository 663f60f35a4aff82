"""What boxes of one shape have shown, and what is still open."""

import math
from dataclasses import replace
from itertools import takewhile
from typing import NamedTuple

import numpy as np

from dsfft.bases.leakage import expand, mean_power
from dsfft.bases.selection import largest
from dsfft.core.goal import Goal
from dsfft.numerics.least_squares import sum_of_squares
from dsfft.numerics.noise import largest_spur
from dsfft.numerics.rounding import rounding_level
from dsfft.sampling.blocks import Blocks, BoxReports
from dsfft.sampling.peaks import peak_ratio, raised, spill, tapered_axes
from dsfft.sampling.window import Window
from dsfft.signals.array import ArraySignal
from dsfft.solvers.blocks.evidence import BinTable
from dsfft.solvers.blocks.locate import Region
from dsfft.solvers.blocks.model import ToneModel, Unexplained
from dsfft.solvers.blocks.multiton import HOT
from dsfft.solvers.blocks.tiling import BoxTiling

#: The most peaks that are followed. The fit's time grows as their square.
MAX_PEAKS = 4096
#: A peak under this many thresholds comes and goes from box to box.
MARGINAL = 2.0
# Away from its crest, coloured noise makes no peak of this many thresholds.
_TOWERING = 1e3
# The share of a check's error that a refit may remove: the residual is then right within 5%.
_STALE = 0.1
# Midway between two bins, a tone has 4/π² of its power in each.
_SCALLOP = 0.4
# Peaks that cover this share of the bins link up into groups too large to fit quickly.
_CROWDED = 1 / 3


class BoxPeaks(NamedTuple):
    """The peaks that some boxes report, tallest first.

    Attributes:
        boxes: which box reported each.
        powers: those of tones that would make them.
        contrasts: their heights, in thresholds.
        coloured: whether they stand on a raised floor, where noise makes peaks too.
    """

    boxes: np.ndarray
    bins: np.ndarray
    powers: np.ndarray
    contrasts: np.ndarray
    coloured: np.ndarray

    @classmethod
    def of(cls, window: Window, reports: BoxReports, least: float) -> "BoxPeaks":
        """No floor has less power than `least`."""
        found: list[list[np.ndarray]] = []
        ratio = peak_ratio(window)
        gain = 1.5 ** int(tapered_axes(window).sum())  # what the taper takes from a peak
        rows = zip(reports.peaks, reports.heights, reports.floors, strict=True)
        for box, (bins, heights, floors) in enumerate(rows):
            bins, heights = bins[heights > 0], heights[heights > 0]
            if found and not len(bins):
                continue
            zones = window.zones(bins)
            floor = np.maximum(floors[zones], max(np.median(floors), least / gain, 1e-300))
            contrast = heights / np.maximum(floor, 1e-30 * heights) / ratio
            # Noise on the flank of a tall peak makes small ones.
            leaks = np.sqrt(spill(window, bins, heights, tapered=True))
            clear = np.sqrt(heights) > leaks + np.sqrt(floor * ratio)
            # In clean data the floor is leakage, and lines stand far higher than any noise.
            coloured = raised(floors)[zones] & (contrast < _TOWERING)
            columns = np.full(len(bins), box), bins, heights * gain, contrast, coloured
            found.append([column[clear] for column in columns])
        peaks = cls(*map(np.concatenate, zip(*found, strict=True)))
        return peaks.take(np.argsort(-peaks.powers, kind="stable"))

    def take(self, rows: np.ndarray) -> "BoxPeaks":
        return BoxPeaks(*(column[rows] for column in self))

    def distinct(self) -> tuple["BoxPeaks", np.ndarray]:
        """The tallest in each bin, and how many boxes report one there."""
        _, firsts, counts = np.unique(self.bins, return_index=True, return_counts=True)
        return self.take(np.sort(firsts)), counts[np.argsort(firsts)]

    def need_larger_boxes(self, window: Window) -> bool:
        # One marginal peak can be noise. Crowded peaks hide each other and raise the floor.
        marginal, count = int(((self.contrasts < MARGINAL) & ~self.coloured).sum()), len(self.bins)
        width = min(len(window.stencil), 27) * (1 + window.real)
        return marginal > max(1, 0.1 * count) or count * width > _CROWDED * window.size


class Assessment(NamedTuple):
    """What one round showed.

    Attributes:
        checks: its boxes that came from the whole array and had entries.
        power, error: in those, the mean power of the data, and of the error of the earlier tones.
        exact: whether that error is rounding.
        agreed: whether it is, or the round changed nothing that matters.
        noise: the standard deviation of one entry's error.
        new_peaks: peaks that matter and have no evidence yet.
        unresolved: peaks that matter and that the tones do not explain.
        lowest: the lowest level of the tiling at which those need boxes.
        broad: the power of the strongest peak that was given up as coloured noise, or 0.
        faint: whether the boxes seem too small for some of the tones.
    """

    checks: int = 0
    power: float = 0.0
    error: float = math.nan
    exact: bool = False
    agreed: bool = False
    noise: float = 0.0
    new_peaks: int = 0
    unresolved: int = 0
    lowest: int = 0
    broad: float = 0.0
    faint: bool = False


class Selection(NamedTuple):
    """Modes, largest first. `omitted` is the mean power of the tones that they leave out."""

    frequencies: np.ndarray
    coefficients: np.ndarray
    real: bool
    omitted: float


class BoxSurvey:
    """The tones that fit the boxes of one shape, and the history of its rounds.

    Attributes:
        history: an assessment of the start, and one of each round that had entries.
        wanted: the bins that the next boxes should report.
        peaks_per_box: and the most peaks.
    """

    def __init__(self, signal: ArraySignal, goal: Goal, tiling: BoxTiling, window: Window) -> None:
        self.problem, self.goal, self.epsilon = signal.problem, goal, signal.epsilon
        self.tiling, self.model = tiling, ToneModel(BinTable(window))
        self.history = [Assessment()]
        self.wanted = self.model.evidence.sentinels
        expected = MAX_PEAKS // 4 if goal.k is None else max(256, 2 * goal.k)
        self.peaks_per_box = min(MAX_PEAKS, expected, window.size // 8 + 1)
        self.selection = self.select(self.model.frequencies, self.model.amplitudes)

    @property
    def window(self) -> Window:
        return self.model.window

    @property
    def latest(self) -> Assessment:
        return self.history[-1]

    @property
    def confirmed(self) -> int:
        """The latest boxes in a row that agreed with tones fitted before they were read."""
        return sum(each.checks for each in takewhile(lambda each: each.agreed, self.history[::-1]))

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
        return k is not None and len(self.selection.coefficients) >= max(1, k - self.window.real)

    @property
    def matters(self) -> float:
        """The least power in a bin that could change which k modes are the largest."""
        scallop = _SCALLOP ** min(3, int((self.window.sides > 1).sum()))
        return scallop * abs(self.selection.coefficients[-1]) ** 2 if self.filled else 0.0

    def least(self, power: float) -> float:
        """The power in a bin that rounding, or the noise that the user gave, can account for."""
        # A fractional frequency is itself rounded, which shifts the phase across the array.
        frequencies, amplitudes = self.model.frequencies, self.model.amplitudes
        steps = np.spacing(np.abs(frequencies)) * (frequencies != np.rint(frequencies))
        drift = float((np.abs(amplitudes) * steps.sum(axis=1)).max(initial=0.0))
        spur = largest_spur(self.problem, self.rounding, self.epsilon)
        given = (self.goal.noise or 0.0) ** 2 / self.window.size
        return max(spur**2 * power + drift**2, given, 1e-200)

    def select(self, frequencies: np.ndarray, amplitudes: np.ndarray) -> Selection:
        """The largest lines, or DFT coefficients, of some tones."""
        problem, k, real = self.problem, self.goal.k, self.window.real
        frequencies, amplitudes = self.window.both_signs(frequencies, amplitudes)
        if self.goal.off_grid or np.array_equal(frequencies, np.rint(frequencies)):
            lines = frequencies if self.goal.off_grid else frequencies.astype(np.int64)
            modes = largest(problem, lines, amplitudes, k, real)
            tail = np.argsort(-np.abs(amplitudes), kind="stable")[len(modes[1]) :]
            return Selection(*modes, mean_power(problem, frequencies[tail], amplitudes[tail]))
        floor = min(3 * self.standard_error, np.abs(amplitudes).min() / 8)
        modes = largest(problem, *expand(problem, frequencies, amplitudes, k, floor), k, real)
        total = mean_power(problem, frequencies, amplitudes)
        # The difference is known only to the rounding of the total.
        return Selection(*modes, max(total - sum_of_squares(modes[1]), 1e-16 * total))

    def follow(self, bins: np.ndarray) -> None:
        """Ask for the bins around some peaks from now on."""
        around = self.window.around(bins).ravel()
        self.wanted = self.window.leaders(np.concatenate([self.wanted, around]))

    def absorb(self, request: Blocks, reports: BoxReports) -> None:
        """Each box is first a check of the tones so far, and then evidence for the next fit."""
        before, checks = self.latest, np.flatnonzero(reports.count[: request.spread])
        now = before._replace(checks=len(checks))
        if len(checks):
            entries = reports.count[checks].sum()
            power, error = (float(x[checks].sum() / entries) for x in reports[1:3])
            now = now._replace(power=power, error=error, exact=error <= self.rounding**2 * power)
        self.wanted = np.union1d(self.wanted, request.bins)
        steady = True
        if np.isfinite(reports.doubt).any():
            now, steady = self._refit(request, reports, now)
        elif not len(checks):
            return
        # Clean data goes on converging, as the tones fill its gaps or their leakage goes.
        converging = now.error > 2 * now.noise**2 and not now.error > before.error / 4
        if now.exact:
            now = now._replace(new_peaks=0, unresolved=0)
        agreed = now.exact or (steady and not (converging or now.new_peaks or now.unresolved))
        self.history.append(now._replace(agreed=agreed))

    def _refit(
        self, request: Blocks, reports: BoxReports, now: Assessment
    ) -> tuple[Assessment, bool]:
        """Take in a round. Also returns whether the tones are still those that it checked."""
        evidence, usable = self.model.evidence, np.isfinite(reports.doubt)
        older = len(evidence.origins) - 1
        evidence.add(request, reports)
        noise = math.sqrt((reports.floors[usable].mean(axis=1) * reports.count[usable]).mean())
        left, model = self._solve(self.least(now.power), older), self.model
        self.selection = self.select(model.frequencies, model.amplitudes)
        matters, least = self.matters, self.least(now.power)
        open_ = (left.powers >= matters) & ~left.broad

        peaks, repeats = BoxPeaks.of(self.window, reports, least).distinct()
        new = ~np.isin(peaks.bins, evidence.bins[evidence.surrounded]) & (
            peaks.powers >= matters / 2
        )
        # The faintest tones turn up one by one for ever, so after the first rounds they must recur.
        new &= (peaks.contrasts > MARGINAL) | (repeats > 2) | (len(self.history) <= 3)
        new &= ~peaks.coloured | (2 * repeats > usable.sum())
        room = MAX_PEAKS - sum(each.new_peaks for each in self.history)
        new &= np.cumsum(new) <= min(room, self.peaks_per_box)
        self.follow(
            np.r_[peaks.bins[new], left.bins[open_], self.window.nearest(model.frequencies)]
        )
        if reports.heights[:, -1].any() and not self.filled:
            self.peaks_per_box = min(MAX_PEAKS, 4 * self.peaks_per_box)

        after = model.residual[-usable.sum() :, evidence.find(request.bins)]
        gained = (np.abs(reports.values[usable]) ** 2 - np.abs(after) ** 2).sum() / usable.sum()
        stale = gained * (1 + self.window.real) > max(_STALE * now.error, matters)
        doubt = np.median(reports.doubt[usable])
        doubtful = doubt > max(HOT * noise**2 / self.window.size, least, matters)
        return now._replace(
            noise=noise,
            new_peaks=int(new.sum()),
            unresolved=int(open_.sum()),
            lowest=int(left.levels[open_].min(initial=len(self.tiling.levels) - 1)),
            broad=float(left.powers[left.broad].max(initial=0.0)),
            faint=peaks.need_larger_boxes(self.window),
        ), not (stale or doubtful or model.novelty > matters)

    def _solve(self, least: float, older: int) -> Unexplained:
        """Peaks that were followed before the box `older` have had two fits in which to resolve."""
        evidence, levels = self.model.evidence, range(len(self.tiling.levels))
        at = evidence.origins
        spans = (self.tiling.region(level, at[0]) for level in levels)
        regions = [Region(size, ((at >= low) & (at < low + size)).all(1)) for low, size in spans]
        # Off the grid, a frequency is made whole only where that changes nothing but rounding.
        left = self.model.solve(regions, least, 1e-6 if self.goal.off_grid else 0.25)
        # Neighbours along an axis that the box spans have the same phases in all boxes, so free
        # frequencies cannot part them. If they do not leak, each is simply one bin.
        stuck = left.bins[evidence.since[evidence.find(left.bins)] < older][:64]
        if self.goal.off_grid or not len(stuck) or not (axes := evidence.sharp_axes(stuck)):
            return left
        evidence.window = replace(self.window, whole=(*self.window.whole, *axes))
        self.model = ToneModel(evidence)
        return self.model.solve(regions, least, 0.25)
