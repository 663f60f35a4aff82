"""The rounds of a search by boxes: which to read next, and when to stop."""

import math
from bisect import bisect_left
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.goal import Goal
from dsfft.sampling.base import Request
from dsfft.sampling.blocks import Blocks, BoxReports, RawBlocks, slices
from dsfft.sampling.strata import blind_spot, needed
from dsfft.sampling.window import Window, window_of
from dsfft.signals.array import ArraySignal
from dsfft.solvers.blocks.endings import DENSE, settled, unsettled
from dsfft.solvers.blocks.fallback import best_checked, with_trend
from dsfft.solvers.blocks.survey import Assessment, BoxPeaks, BoxSurvey, Selection
from dsfft.solvers.blocks.tiling import BoxTiling
from dsfft.solvers.blocks.validation import Inspection
from dsfft.solvers.search import Allowance, Forecast, Outcome, Search
from dsfft.solvers.stopping import Ending, Reason, Validation, conclude

# Boxes that a fit must predict before it is worth validating: two corners and two more.
_CHECKS = 4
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
# The most boxes in a round, and on which a budget is used up.
_MOST_BOXES = 2**12
# One part in this many of a budget is not fitted to.
_KEPT_BACK = 8
# Peaks that a box reports if it only validates.
_FEW_PEAKS = 8


class BoxRound(NamedTuple):
    """A round that was read. `validating` says that it was not part of the search for tones."""

    request: Blocks
    boxes: np.ndarray
    validating: bool
    missing: int


class BlockSearch(Search):
    """Peaks in one box give coarse frequencies, and their phases in others the fine part.

    A fit that predicts a few boxes is then validated on single chunks all over the array.

    Args:
        raw: fetch the boxes' entries, for a later search that must not read them again.
    """

    method = "boxes"
    default_samples = 2**30

    def __init__(self, signal: ArraySignal, goal: Goal, raw: bool = False) -> None:
        self._signal, self._goal, self._raw = signal, goal, raw
        # One for each size of box in which new tones showed.
        self._surveys = [self._begin(None)]
        self._chunks = self._survey.tiling.smallest()
        self._rounds: list[BoxRound] = []
        self._inspected: Inspection | None = None
        # Why the search stopped; None for a fit that passed its check.
        self._stopped: Reason | None = Reason.RUNNING

    def accepts(self, request: Request) -> bool:
        return isinstance(request, Blocks)

    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        self._stopped, request = None, self._plan_larger(rng, left)
        if request is None and not self._ready():
            request = self._plan_search(rng, left)
        # An answer that fails already needs no validation, if a later search will replace it.
        if request is None and self._stopped is None and not (self._raw and self._fails()):
            request = self._plan_validation(rng, left, self._chunks, self._unvalidated())
        # A job that was told how much to read, and has no good answer, fits all of that.
        limited = (self._goal.max_bytes or math.inf) < self._signal.extent()[1]
        if request is None and (limited or self._stopped is Reason.BUDGET) and self._fails():
            small = self._chunks.affordable(left) <= _MOST_BOXES
            tiling = self._chunks if small else self._survey.tiling
            count = _MOST_BOXES - len(self._read())
            request = self._plan_validation(rng, left, tiling, count, feeds=False)
        if request is not None:
            self._stopped = Reason.RUNNING
        return [] if request is None else [request]

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        self._stopped = Reason.RUNNING
        for request, rows in zip(requests, values, strict=True):
            assert isinstance(request, Blocks)
            window, survey = self._window(tuple(request.shape)), self._survey
            reports, fits = request.unpack(window, rows), bool(len(request.bins))
            least = max(survey.least(survey.latest.power), survey.latest.noise**2 / window.size)
            boxes = Inspection.of(len(self._rounds), window, request, reports, least)
            self._inspected = boxes if self._inspected is None else self._inspected.joined(boxes)
            validating = request.validates or (fits and self._ready())
            ends = np.minimum(request.origins + window.sides, window.lengths)
            missing = int((ends - request.origins).prod(axis=1).sum() - reports.count.sum())
            read = np.stack([request.origins, ends], axis=1)
            self._rounds.append(BoxRound(request, read, validating, missing))
            # If most boxes disagree the fit is wrong. If a few do, no steady tones will fit.
            outliers = boxes.outliers(survey)
            regional = validating and 0 < outliers.sum() < len(outliers) / 2
            if fits and not regional:
                if window.shape != survey.window.shape:  # a stored round, planned for another goal
                    self._surveys.append(self._begin(window.shape))
                self._survey.absorb(request, reports)
            elif not request.spread:
                self._absorb_larger(window, reports)
        self.modes = int(self._survey.window.modes(self._survey.model.frequencies).sum())
        self.residual = self._last_check().residual

    def outcome(self) -> Outcome:
        selection, ending, validation, survey = self._conclusion()
        blind, boxes, warning = self._blind_spot(), len(self._read()), ""
        stored = bool(self._signal.extent()[0])
        if ending.reason.status != "incomplete" and blind:
            scope = f"A change in up to {100 * blind:.2g}% of the {'chunks' if stored else 'array'}"
            detail = f"{ending.detail} {scope} could lie unread (at 95% confidence)."
            ending = ending._replace(detail=detail.strip())
            # The same would be seen of an array that is empty but for a few chunks.
            if not selection.frequencies.any() and validation.residual <= survey.rounding:
                warning = (
                    f"All {boxes} boxes hold one value, and the data may lie elsewhere. {DENSE}"
                )
        return conclude(
            *selection[:3],
            self._goal,
            ending,
            validation,
            warning,
            noise=survey.latest.noise if self._goal.noise is None else self._goal.noise,
            standard_error=survey.standard_error,
            missing=sum(each.missing for each in self._rounds),
            blind_spot=blind if stored else math.nan,
        )

    def forecast(self) -> Forecast:
        tiling, goal = self._survey.tiling, self._goal
        # A box fixes a frequency to about a hundredth of its bin, and a search bridges 2^15 more.
        cells = math.prod(max(1.0, n / 50) for n in tiling.counts[tiling.sides > 1].tolist())
        cells *= math.prod(tiling.counts[tiling.sides == 1].tolist())
        ladder = min(len(tiling.levels) - 1, int(math.log2(cells) // 12))
        boxes = 1 + self._first_count() + _CHECKS + (ladder and (ladder + 1) * _LADDER)
        left = Allowance(goal.max_samples or self.default_samples, goal.max_bytes or 2**62)
        boxes = min(boxes, tiling.total, tiling.affordable(left))
        cost = Cost(*(boxes * part for part in tiling.box_cost()))
        more = needed(goal.blind_spot, self._chunks.total) - (boxes - 2) * (not tiling.ragged)
        left = Allowance(left.samples - cost.samples, left.bytes - cost.bytes)
        more = max(0, min(more, self._chunks.affordable(left)))
        box, chunk = ("×".join(map(str, each.shape)) for each in (tiling, self._chunks))
        return Forecast(
            f"About {boxes} boxes of {box} entries, to find the peaks, sharpen them and check the "
            f"fit. Then {more} of {chunk} all over the array, to validate it. Faint modes take "
            f"larger boxes, and modes that crowd into one peak take up to {self._patience()}.",
            cost.plus(Cost(*(more * part for part in self._chunks.box_cost()))),
        )

    @property
    def _survey(self) -> BoxSurvey:
        return self._surveys[-1]

    def _read(self) -> np.ndarray:
        """The (boxes, 2, dim) first entries and ends of all boxes so far."""
        none = np.zeros((0, 2, self._signal.problem.dim), np.int64)
        return np.concatenate([none, *(each.boxes for each in self._rounds)])

    def _searched(self) -> int:
        """The boxes from the whole array that the search for tones has had at this size."""
        requests = (each.request for each in self._rounds if not each.validating)
        return sum(r.spread for r in requests if tuple(r.shape) == self._survey.tiling.shape)

    def _last_check(self) -> Validation:
        """The error on the last round's boxes of the tones that were fitted before it."""
        if self._inspected is None:
            return Validation()
        last = self._inspected.last()
        return last.validation(last.mean(last.error), self._survey.rounding)

    def _within_tol(self) -> bool:
        tol = self._goal.tol
        return tol is not None and self._searched() > _CHECKS and self._last_check().within(tol)

    def _ready(self) -> bool:
        return self._survey.confirmed >= _CHECKS or self._within_tol()

    def _fails(self) -> bool:
        return self._conclusion()[1].reason.status == "incomplete"

    def _plan_search(self, rng: np.random.Generator, left: Allowance) -> Blocks | None:
        """Boxes for what is open, or a check if nothing is. With none, `_stopped` says why."""
        survey, searched, patience = self._survey, self._searched(), self._patience()
        tiling, latest, read = survey.tiling, survey.latest, self._read()
        checking = bool(searched) and not (latest.unresolved or latest.new_peaks)
        # A fit that leaves nothing open gets its check, however late it comes.
        if searched >= patience + 5 * _CHECKS * checking and not survey.confirmed:
            self._stopped = Reason.STAGNATION
            return None
        ladder = range(latest.lowest, len(tiling.levels) - 1 if latest.unresolved else 0)
        if latest.unresolved:
            count = max(_LADDER if ladder else _CHECKS, searched // 2)
            count = min(count, max(_CHECKS, patience - searched))
        else:
            count = self._first_count() if latest.new_peaks else _CHECKS if checking else 1
        affordable = tiling.affordable(left)
        if len(read) and not checking:  # the end of a budget is kept back, to check the last fit
            affordable = max(0, affordable - max(1, (len(read) + affordable) // _KEPT_BACK))
        # Any change that lasts to an end of the array reaches one of its extreme corners.
        corners = tiling.corners()[: affordable // 2 * checking]
        origins = corners[[tiling.unread(corner, read) for corner in corners]]
        anchor = survey.model.evidence.origins[:1]
        for region in [None, *(tiling.region(level, anchor[0]) for level in ladder)]:
            room = min(count - len(origins) * (region is None), affordable - len(origins))
            taken = np.concatenate([read, tiling.boxes(origins)])
            origins = np.vstack([origins, tiling.draw(rng, room, taken, region, not checking)])
            if region is None:
                spread = len(origins)
        request = self._request(tiling, origins, spread, True, left)
        if request is None and survey.confirmed < 2:
            self._stopped = Reason.STAGNATION if affordable and not len(origins) else Reason.BUDGET
        return request

    def _plan_validation(
        self,
        rng: np.random.Generator,
        left: Allowance,
        tiling: BoxTiling,
        count: int,
        feeds: bool = True,
    ) -> Blocks | None:
        """Boxes of the survey's own shape also improve the fit, if the evidence has room."""
        survey = self._survey
        count = min(count, tiling.affordable(left), _MOST_BOXES, tiling.total)
        if count < 1 or not len(origins := tiling.draw(rng, count, self._read())):
            return None
        room = (len(survey.model.evidence.origins) + count) * len(survey.wanted) < _MAX_VALUES // 2
        feeds &= room and tiling.shape == survey.tiling.shape and not survey.latest.exact
        return self._request(tiling, origins, len(origins), feeds, left)

    def _plan_larger(self, rng: np.random.Generator, left: Allowance) -> Blocks | None:
        """One larger box, if the first showed only faint peaks, or there are fewer modes than k."""
        survey, latest = self._survey, self._survey.latest
        blank = not latest.new_peaks and not len(survey.model.amplitudes)
        if survey.confirmed > 1:
            wanted = latest.faint if self._goal.k is None else not survey.filled
        else:
            wanted = latest.faint or (blank and len(survey.history) == 2)
            wanted &= len(survey.history) <= 2
        if not wanted or latest.exact or self._within_tol():
            return None
        tried = max((tuple(each.request.shape) for each in self._rounds), key=math.prod)
        if not (shape := BoxTiling(self._signal, self._goal, tried).larger()):
            return None
        tiling = BoxTiling(self._signal, self._goal, shape)
        # It is worth a look only if the boxes to follow it up can be paid for as well.
        origins = tiling.draw(rng, int(tiling.affordable(left) >= 8), self._read(), whole=True)
        return self._request(tiling, origins, 0, False, left)

    def _absorb_larger(self, window: Window, reports: BoxReports) -> None:
        """Start again with larger boxes, if this one shows tones that are not yet known."""
        old, new = self._survey, self._begin(window.shape)
        peaks, _ = BoxPeaks.of(window, reports, new.least(old.latest.power)).distinct()
        known = window.nearest(old.model.frequencies)
        strange = ~np.isin(peaks.bins, window.leaders(window.around(known)))
        # The crest of coloured noise is a peak in boxes of any size.
        if np.any(strange & (peaks.contrasts > 1.25) & ~(peaks.coloured | bool(old.latest.broad))):
            new.follow(np.concatenate([peaks.bins, known]))
            faint = peaks.need_larger_boxes(window)
            new.history = [Assessment(power=old.latest.power, new_peaks=len(strange), faint=faint)]
            self._surveys.append(new)

    def _request(
        self, tiling: BoxTiling, origins: np.ndarray, spread: int, feeds: bool, left: Allowance
    ) -> Blocks | None:
        """As many of the boxes as the budget covers. One that straddles chunks costs more."""
        costs = np.reshape(
            [self._signal.box_cost(slices(at, tiling.shape)) for at in origins], (-1, 3)
        )
        count = sum(left.covers(Cost(*total)) for total in np.cumsum(costs, axis=0).tolist())
        if not count:
            return None
        survey = self._survey
        tones = survey.model.frequencies.copy(), survey.model.amplitudes.copy()
        bins = survey.wanted if feeds else survey.wanted[:0]
        peaks = survey.peaks_per_box if feeds or not spread else _FEW_PEAKS
        kind = RawBlocks if self._raw else Blocks
        return kind(tiling.shape, origins[:count], min(spread, count), *tones, bins, peaks)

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
        if survey.latest.unresolved > _CONTINUUM:
            most = min(most, _SHORT_PATIENCE)
        return 0 if survey.model.evidence.values.size > _MAX_VALUES else most

    def _blind_spot(self, more: int = 0) -> float:
        """The share of the chunks that could differ unseen, after `more` further ones.

        The corners are not random, and the search avoids the tiles that the edge cuts short.
        """
        chunks, searched, validated, entries = self._chunks, 0, more, 0
        for request, boxes, validating, _ in self._rounds:
            entries += int(np.diff(boxes, axis=1).prod(axis=2).sum())
            spread = boxes[: request.spread]
            corner = ~spread[:, 0].any(axis=1) | (spread[:, 1] == chunks.lengths).all(axis=1)
            validated += len(spread) * validating
            searched += int((~corner).sum()) * (not validating)
        ragged = max(survey.tiling.ragged for survey in self._surveys)
        both = ragged + (1 - ragged) * blind_spot(searched + validated, chunks.total)
        bound = min(both, blind_spot(validated, chunks.total))
        return 0.0 if entries >= self._signal.problem.size else bound

    def _unvalidated(self) -> int:
        """The further chunks that bring the blind spot down to the goal's."""
        share = self._goal.blind_spot
        counts = range(min(_MOST_BOXES, needed(share, self._chunks.total)))
        return bisect_left(counts, True, key=lambda more: self._blind_spot(more) <= share)

    def _conclusion(self) -> tuple[Selection, Ending, Validation, BoxSurvey]:
        survey, stopped, boxes = self._survey, self._stopped, self._inspected
        if boxes is None or not boxes.spread.any():
            empty = boxes is not None and stopped is not Reason.RUNNING
            reason = Reason.NO_DATA if empty else stopped or Reason.BUDGET
            return survey.selection, unsettled(survey, reason, 0), Validation(), survey
        # A finished survey stands if the one with larger boxes does not finish.
        finished = [
            old for old in self._surveys[:-1] if old.confirmed > 1 and len(old.model.amplitudes)
        ]
        if stopped not in (None, Reason.RUNNING) and finished:
            survey, stopped = finished[-1], None
        window, tones = survey.window, (survey.model.frequencies, survey.model.amplitudes)
        selection, level = survey.selection, survey.rounding
        if stopped is Reason.RUNNING:
            last = boxes.last()
            error = last.mean(last.error) + selection.omitted
            return selection, Ending(), last.validation(error, level), survey
        if stopped is None:
            boxes = boxes.under(window, tones)
            validation = boxes.validation(boxes.mean_error() + selection.omitted, level)
            return selection, settled(survey, boxes, validation), validation, survey
        requests = [each.request for each in self._rounds[: boxes.last().rounds[0] + 1]]
        fits = [(request.frequencies, request.amplitudes) for request in requests]
        fit, error = with_trend(window, boxes, best_checked(window, boxes, fits))
        selection, boxes = survey.select(*fit), boxes.under(window, fit)
        error = max(error, boxes.mean_error()) + selection.omitted
        ending = unsettled(survey, stopped, len(self._read()))
        return selection, ending, boxes.validation(error, level), survey

    def _begin(self, shape: tuple[int, ...] | None) -> BoxSurvey:
        tiling = BoxTiling(self._signal, self._goal, shape)
        return BoxSurvey(self._signal, self._goal, tiling, self._window(tiling.shape))

    def _window(self, shape: tuple[int, ...]) -> Window:
        array, short = self._signal.shape, 0 if self._goal.off_grid else _SHORT_AXIS
        whole = tuple(axis for axis, length in enumerate(array) if length <= short)
        return window_of(array, shape, self._signal.dtype.kind != "c", whole)
