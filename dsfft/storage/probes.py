"""Whether a signal still gives the values that a store holds, from a few that are taken again."""

import logging
from collections.abc import Iterator

import numpy as np

from dsfft.core.problem import Problem
from dsfft.execution.pieces import Piece, Runner, Span, measure_round
from dsfft.numerics.rounding import level_at
from dsfft.sampling.base import PointRequest
from dsfft.sampling.points import Points
from dsfft.storage.identity import Verdict
from dsfft.storage.log import Log, failed
from dsfft.storage.schema import entries_in

# Points for a function that repeats itself. It gets more if it is known to have changed, perhaps
# in a part of its domain, or if its values are so few that some agree by chance.
_FEW, _MORE = 3, 8
# Points for a noisy function, each taken twice, in stages.
_STAGES = (12, 24, 48, 96)
# The chance that a stage takes normal noise for a change.
_FALSE_ALARM = 1e-5
# The share of the variance by which a changed function may differ unseen, if the stages allow.
_HIDDEN = 1 / 16
# Items of an array, each of which may be several chunks.
_READS = 2
_SINGLE = float(np.finfo(np.float32).eps)

log = logging.getLogger("dsfft")


def objection(problem: Problem, stored: Log, runner: Runner, verdict: Verdict) -> str:
    """Why the signal cannot be taken for the one in the log, or "" if it can."""
    if problem.kind == "array":
        return _reread(stored, runner)
    points, values = _draw(stored)
    if not len(points):
        return "" if verdict is Verdict.SAME else "no stored sample is left to compare them by"
    return _Probes(problem, runner, points, values, verdict).objection()


def _reread(stored: Log, runner: Runner) -> str:
    """Read again the items of the first round that hold the most, since zeros tell nothing."""
    for folder, plan in stored.plans():
        items = {
            Span(index, start + row, start + row + 1): entries_in(plan[index], rows[row : row + 1])
            for (index, start, _), rows in stored.pieces(folder, plan)
            for row in range(0, len(rows), 1 + len(rows) // _STAGES[0])
        }
        spans = sorted(items, key=lambda span: -np.nansum(np.abs(items[span]), dtype=float))
        pieces: list[Piece] = []
        runner.run(plan, spans[:_READS], pieces.extend)
        for span, rows in pieces:
            old, new = items[span], entries_in(plan[span.request], rows)
            if old.shape != new.shape or not np.allclose(new, old, _SINGLE, 0, equal_nan=True):
                return "this one does not have the stored entries"
        if pieces:
            return ""
    return "no stored entry is left to compare them by"


def _draw(stored: Log) -> tuple[np.ndarray, np.ndarray]:
    """Points of the first rounds at which runs succeeded, shuffled, and their (n, outputs) values.

    The largest value comes first, or a function that is zero nearly everywhere would pass.
    """
    places: list[tuple[PointRequest, np.ndarray]] = []
    parts = []
    for folder, plan in stored.plans():
        for (index, start, _), values in stored.pieces(folder, plan):
            if isinstance(request := plan[index], PointRequest):
                good = np.flatnonzero(~failed(values))
                places.append((request, start + good))
                parts.append(values.reshape(len(values), -1)[good])
        if sum(map(len, parts)) >= 2 * _STAGES[-1]:
            break
    if not sum(map(len, parts)):
        return np.zeros(0), np.zeros(0)
    values, items = np.concatenate(parts), np.concatenate([items for _, items in places])
    owners = np.repeat(np.arange(len(parts)), list(map(len, parts)))
    others = np.random.default_rng(0).permutation(len(values))[: _STAGES[-1]].tolist()
    chosen = list(dict.fromkeys([int(np.abs(values).max(axis=1).argmax()), *others]))[: _STAGES[-1]]
    points = [places[owners[n]][0].points(int(items[n]), int(items[n]) + 1) for n in chosen]
    return np.concatenate(points), values[chosen]


class _Probes:
    """Stored values in units of each output's largest, and the means to take them again."""

    def __init__(
        self,
        problem: Problem,
        runner: Runner,
        points: np.ndarray,
        values: np.ndarray,
        verdict: Verdict,
    ) -> None:
        self._runner, self._points, self._verdict = runner, points, verdict
        largest = np.abs(values).max(axis=0).astype(float)
        self._unit = np.where(largest > 0, largest, 1.0)
        self._stored = values / self._unit
        self._changed = verdict in (Verdict.CHANGED, Verdict.SUSPECT)
        epsilon = float(np.finfo(values.dtype).eps)
        self._rounding = level_at(problem, sum(problem.shape) / 2, epsilon)
        if verdict is Verdict.SAME:
            # The order of a sum depends on the batch, and `f` may sum in single precision.
            self._rounding += 8 * _SINGLE * np.std(self._stored, axis=0)

    def objection(self) -> str:
        stored, refusal = self._stored, "this one does not give the stored values"
        coarse = len(np.unique(stored[:_MORE], axis=0)) < len(stored[:_MORE])
        again = self._take(slice(_FEW))
        if self._equal(again, stored) and (self._changed or coarse) and len(stored) > _FEW:
            again = np.concatenate([again, self._take(slice(_FEW, _MORE))])
        if self._equal(again, stored):
            return ""
        if self._verdict is Verdict.SUSPECT:
            return refusal
        # This spares a costly model the stages. Coarse noise may repeat too, but seldom.
        if self._changed and not coarse and self._equal(self._take(slice(len(again)), True), again):
            return refusal
        return self._objection_under_noise(refusal)

    def _objection_under_noise(self, refusal: str) -> str:
        """An F test. With s stored and a, b new, s − (a + b)/2 has 3/4 of the variance of a − b.

        Noise is measured by repeats, since a report's estimate includes the spectrum's tail, which
        would excuse another function. An unchanged one passes at any stage, in case its noise has
        outliers. A changed one goes on until little could hide in the noise.
        """
        from scipy.special import fdtri

        agrees, hidden = False, np.inf
        for first, second in self._stages():
            count, outputs = first.shape
            change = _power(self._stored[:count] - (first + second) / 2)
            noise = 3 / 4 * _power(first - second) + self._rounding**2
            limit = fdtri(count, count, 1 - _FALSE_ALARM / outputs)
            excess = np.max(change / (limit * noise))
            agrees = bool(excess <= 1)
            signal = np.maximum(np.var(self._stored, axis=0) - 2 / 3 * noise, self._rounding**2)
            hidden = float(np.median((limit - 1) * noise / signal))
            if (hidden <= _HIDDEN or not agrees) if self._changed else (agrees or excess > limit):
                break
        if not agrees:
            return refusal
        if self._changed:
            if hidden > 1:
                return "this one differs in its code or state, and is too noisy to be compared"
            log.warning(
                "The function has changed, and gives the stored values within its noise. That "
                "could hide a change of %.0f%% of its standard deviation.",
                max(1, 100 * hidden**0.5),
            )
        return ""

    def _stages(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        first = second = self._stored[:0]
        for count in _STAGES:
            if len(first) < len(self._stored):
                rows = slice(len(first), count)
                first = np.concatenate([first, self._take(rows)])
                second = np.concatenate([second, self._take(rows, backwards=True)])
                yield first, second

    def _take(self, rows: slice, backwards: bool = False) -> np.ndarray:
        """New values. Another order shows noise that depends on a point's place in its batch."""
        order = slice(None, None, -1 if backwards else 1)
        (values,) = measure_round(self._runner, [Points(self._points[rows][order])])
        return values.reshape(len(values), -1)[order] / self._unit

    def _equal(self, new: np.ndarray, old: np.ndarray) -> bool:
        """A run that fails, as some do at random, says nothing unless all do."""
        good = ~failed(new) & ~failed(old[: len(new)])
        errors = np.abs(new - old[: len(new)])[good]
        return bool(good.any() and (errors <= self._rounding).all())


def _power(errors: np.ndarray) -> np.ndarray:
    """Each output's mean square over the runs that succeeded, or NaN if none did."""
    good = errors[~failed(errors)]
    return (np.abs(good) ** 2).sum(axis=0) / (len(good) or np.nan)
