"""The rounds of a search by boxes: which to read next, and when to stop."""

import math
from collections.abc import Sequence

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.goal import Goal
from dsfft.sampling.base import Request
from dsfft.sampling.blocks import Blocks, Readings, slices
from dsfft.sampling.window import Window, window_of
from dsfft.signals.array import ArraySignal
from dsfft.solvers.blocks.survey import Survey
from dsfft.solvers.blocks.tiling import Tiling
from dsfft.solvers.blocks.verdict import Probes, conclude
from dsfft.solvers.search import Allowance, Forecast, Outcome, Search

# Boxes that a result must predict: two corners and two more, or up to 12 to be called exact.
_CHECKS, _EXACT_CHECKS = 4, 12
# Boxes per level that tell one tone's frequency from a thousand others.
_LADDER = 5
# A search gives up after this many boxes; sooner if so many peaks are open that they look like a
# continuum. 50 tones in one bin take about 50.
_PATIENCE, _SHORT_PATIENCE, _CONTINUUM = 256, 40, 32
# Values that the evidence may hold: 256 MB.
_MAX_VALUES = 2**24
# Along an axis this short, such as colours, there are too few entries to fit several tones and
# their frequencies too. Tones at its whole frequencies can make any pattern.
_SHORT_AXIS = 4


class BlockSearch(Search):
    """Peaks in one box give coarse frequencies, and their phases in others the fine part.

    Each box is first a check of the tones found before it, and then evidence for the next fit.
    """

    method = "boxes"
    default_samples = 2**30

    def __init__(self, signal: ArraySignal, goal: Goal) -> None:
        self._signal, self._goal = signal, goal
        self._survey = self._begin(None)
        # A finished survey, which stands if the one with larger boxes does not finish.
        self._earlier: Survey | None = None
        # The largest boxes that have been tried, and whether to try larger ones next.
        self._tried, self._deeper = self._survey.tiling, False
        self._starts = self._ends = np.zeros((0, signal.problem.dim), np.int64)
        self._probes = Probes()
        self._missing = 0
        self._stop = ""

    def accepts(self, request: Request) -> bool:
        return isinstance(request, Blocks)

    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        survey = self._survey
        self._stop = ""
        if self._deeper and (shape := self._tried.larger()):
            tiling = Tiling(self._signal, self._goal, shape)
            origins = self._draw(rng, tiling, 1, [], checking=False)
            # Worth a look only if the boxes to follow it up can be paid for as well.
            if origins and left.covers(Cost(*(8 * part for part in tiling.box_cost()))):
                return [self._request(shape, origins, 0, np.zeros(0, np.int64))]
        spread, ladder, checking = self._needs()
        if not spread:
            return []
        tiling = survey.tiling
        origins = self._draw(rng, tiling, spread, ladder, checking)
        costs = np.array([self._signal.box_cost(slices(at, tiling.shape)) for at in origins])
        totals = np.cumsum(costs.reshape(-1, 3), axis=0)
        count = int(((totals[:, 0] <= left.samples) & (totals[:, 2] <= left.bytes)).sum())
        if not count:
            over = "max_samples" if origins and totals[0, 0] > left.samples else "max_bytes"
            self._stop = "done" if survey.confirmed > 1 else over if origins else "exhausted"
            return []
        return [self._request(tiling.shape, origins[:count], min(count, spread), survey.wanted)]

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        self._stop = ""
        for request, rows in zip(requests, values, strict=True):
            assert isinstance(request, Blocks)
            window = self._window(tuple(request.shape))
            readings = request.unpack(window, rows)
            self._starts = np.vstack([self._starts, request.origins])
            self._ends = np.vstack([self._ends, request.origins + window.sides])
            self._missing += request.cost(self._signal).samples - int(readings.count.sum())
            self._probes.add(window, request.origins, readings)
            if not len(request.bins):
                self._look_deeper(window, readings)
                continue
            if (
                window.shape != self._survey.window.shape
            ):  # a stored round, planned for another goal
                self._survey = self._begin(window.shape)
                self._tried = self._survey.tiling
            survey = self._survey
            survey.absorb(request, readings)
            blank = not survey.new_peaks and not len(survey.model.amplitudes)
            short = self._goal.k is not None and survey.confirmed > 1 and not survey.filled
            scouting = survey.rounds == 1 and not survey.confirmed > 1
            self._deeper = (
                (short or (scouting and (blank or survey.faint)))
                and survey.rounds > 0
                and not survey.exact
                and not self._within_tolerance()
            )
        self.modes = len(self._survey.model.both_signs()[1])
        self.residual = self._survey.residual

    def outcome(self) -> Outcome:
        survey, stop = self._survey, self._stop
        if self._earlier is not None and stop != "done":
            survey, stop = self._earlier, stop and "done"
        return conclude(survey, stop, self._probes, self._missing, len(self._starts))

    def forecast(self) -> Forecast:
        tiling = self._survey.tiling
        # A box fixes a frequency to about a hundredth of its bin, and a search bridges 2^15 more.
        cells = math.prod(max(1.0, n / 50) for n in tiling.counts[tiling.sides > 1].tolist())
        cells *= math.prod(tiling.counts[tiling.sides == 1].tolist())
        ladder = min(len(tiling.levels) - 1, int(math.log2(cells) // 12))
        boxes = 1 + self._first_count() + _CHECKS + (ladder and (ladder + 1) * _LADDER)
        each, goal = tiling.box_cost(), self._goal
        boxes = min(boxes, tiling.total, (goal.max_samples or self.default_samples) // each.samples)
        if goal.max_bytes and each.bytes:
            boxes = min(boxes, goal.max_bytes // each.bytes)
        chunks = f" ({each.chunks:,} chunk{'s' * (each.chunks != 1)} each)" if each.chunks else ""
        return Forecast(
            f"About {boxes} boxes of {'×'.join(map(str, tiling.shape))} entries{chunks}: one to "
            "find the peaks, some to sharpen them, and the last to check the fit. Data without "
            f"noise takes up to {_EXACT_CHECKS} checks. Faint modes take larger boxes, and modes "
            f"that crowd into one peak take up to {self._patience()} of them.",
            Cost(*(boxes * part for part in each)),
        )

    def _needs(self) -> tuple[int, list[int], bool]:
        """How many boxes to draw from each level, which levels besides the top, and if to check."""
        survey = self._survey
        tiling = survey.tiling
        required = _CHECKS
        if survey.exact:
            required = min(_EXACT_CHECKS, max(_CHECKS, tiling.total // 16))
        passed = survey.exact or survey.confirmed
        if passed >= required or (self._within_tolerance() and not survey.exact):
            self._stop = "done"
            return 0, [], False
        # A fit that leaves nothing open gets its check, however late it comes.
        hopeful = survey.rounds and not (survey.unresolved or survey.new_peaks)
        grace = (_EXACT_CHECKS + 2 * _CHECKS) * bool(hopeful)
        if survey.spread >= self._patience() + grace and not (passed and survey.rounds):
            self._stop = "stalled"
            return 0, [], False
        if not survey.spread and not survey.new_peaks:
            return 1, [], False
        if survey.unresolved:
            ladder = list(range(survey.lowest, len(tiling.levels) - 1))
            count = max(_LADDER if ladder else _CHECKS, survey.spread // 2)
            return min(count, max(_CHECKS, self._patience() - survey.spread)), ladder, False
        if survey.new_peaks:
            return self._first_count(), [], False
        return max(_CHECKS, required - passed), [], True

    def _first_count(self) -> int:
        """Boxes for new peaks. Along an axis of one entry, only more boxes tell frequencies."""
        tiling = self._survey.tiling
        thin = float(np.log(tiling.counts[tiling.sides == 1]).sum())
        # A phase for each axis and one for the amplitude, and one to spare.
        return 2 + max(1, int(np.count_nonzero(tiling.counts > 1))) + min(5, int(thin / 2))

    def _patience(self) -> int:
        survey = self._survey
        total = survey.tiling.total
        most = min(_PATIENCE, max(total // 10, min(total // 4, 96), 24))
        if survey.unresolved > _CONTINUUM:
            most = min(most, _SHORT_PATIENCE)
        return 0 if survey.evidence.values.size > _MAX_VALUES else most

    def _within_tolerance(self) -> bool:
        survey, tol = self._survey, self._goal.tol
        return tol is not None and survey.spread > _CHECKS and survey.residual <= tol

    def _draw(
        self,
        rng: np.random.Generator,
        tiling: Tiling,
        count: int,
        ladder: list[int],
        checking: bool,
    ) -> list[np.ndarray]:
        """Origins in unread tiles: `count` from the whole array, then from each ladder level."""
        claimed: set[bytes] = set()

        def free(corner: np.ndarray) -> bool:
            overlaps = (self._starts < corner + tiling.pitch) & (self._ends > corner)
            if corner.tobytes() in claimed or overlaps.all(axis=1).any():
                return False
            claimed.add(corner.tobytes())
            return True

        # Any change that lasts to an end of the array reaches one of its extreme corners.
        corners = tiling.corners() if checking else []
        origins = [at for at in corners if free(at // tiling.pitch * tiling.pitch)]
        everywhere = (np.zeros_like(tiling.lengths), tiling.lengths)
        if checking:
            read = np.vstack([self._starts, *origins])
            origins += tiling.between(rng, count - len(origins), read, free)
        else:
            origins += tiling.draw(rng, count, everywhere, free, whole=True)
        origins += tiling.draw(rng, count - len(origins), everywhere, free, whole=False)
        for level in ladder:
            region = tiling.region(level, self._survey.evidence.origins[0])
            origins += tiling.draw(rng, count, region, free, whole=True)
        return origins

    def _request(
        self, shape: tuple[int, ...], origins: list[np.ndarray], spread: int, bins: np.ndarray
    ) -> Blocks:
        survey = self._survey
        tones = survey.model.frequencies.copy(), survey.model.amplitudes.copy()
        return Blocks(shape, np.array(origins), spread, *tones, bins, survey.peaks_per_box)

    def _look_deeper(self, window: Window, readings: Readings) -> None:
        """Start again with larger boxes, if one of them shows tones that are not yet known."""
        old, new = self._survey, self._begin(window.shape)
        self._tried, new.power = new.tiling, old.power
        peaks, known = new.peaks(readings), window.nearest(old.model.frequencies)
        bins, strange = peaks.bins, ~np.isin(peaks.bins, window.leaders(window.around(known)))
        # The crest of coloured noise is a peak in boxes of any size.
        if not np.any(strange & (peaks.contrasts > 1.25) & ~(peaks.coloured | bool(old.broad))):
            return
        if old.confirmed > 1 and len(known):
            self._earlier = old
        self._survey, new.new_peaks = new, len(bins)
        new.follow(np.concatenate([bins, known]))
        self._deeper = new.too_small(peaks)

    def _begin(self, shape: tuple[int, ...] | None) -> Survey:
        signal, tiling = self._signal, Tiling(self._signal, self._goal, shape)
        window = self._window(tiling.shape)
        return Survey(signal.problem, self._goal, signal.epsilon, tiling, window)

    def _window(self, shape: tuple[int, ...]) -> Window:
        array, short = self._signal.shape, 0 if self._goal.off_grid else _SHORT_AXIS
        whole = tuple(axis for axis, length in enumerate(array) if length <= short)
        return window_of(array, shape, self._signal.dtype.kind != "c", whole)
