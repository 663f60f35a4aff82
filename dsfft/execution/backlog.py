"""Cutting a round into tasks: long enough to be worth their overhead, short enough to lose."""

import logging
from collections import deque
from collections.abc import Hashable, Iterable, Sequence
from math import ceil, inf

from dsfft.execution.pieces import Span, count
from dsfft.sampling.base import PointRequest, Request
from dsfft.signals.base import BATCH_COORDINATES, BATCH_POINTS, Signal

# A task may grow by this factor at a time, in case the first items were unusually cheap.
_GROWTH = 64
# A call with a fixed cost is made long enough that the cost is 2% of it, if that takes under
# 5 s. A longer call would lose too much to a kill, and settles for 25%.
_AMORTISE, _AMORTISE_SECONDS, _AMORTISE_SLOW = 50, 5.0, 4
# A longer wait needs explaining.
_QUIET_SECONDS = 10.0
_WHOLE = "whole"


class Speed:
    """The time that items of one kind take, learned from finished tasks.

    One call of the signal takes up to `batch` items, and the first takes `width`. If calls have
    no fixed cost, `batch` is 1 and no task is cut below `width`.
    """

    def __init__(self, batch: int = 1, width: int = 1) -> None:
        self._batch, self._width = batch, width
        self._quickest = self._largest = (0, 0.0)
        self._items = self._seconds = 0.0
        self._sizes_differ = False

    def learn(self, items: int, seconds: float) -> None:
        seconds = max(seconds, 1e-7)
        self._sizes_differ |= self._largest[0] not in (0, items)
        if not self._items or seconds < self._quickest[1]:
            self._quickest = (items, seconds)
        if items >= self._largest[0]:
            self._largest = (items, seconds)
        # Old tasks fade quickly, since the first may have paid for an import or a compilation.
        self._items = self._items / 4 + items
        self._seconds = self._seconds / 4 + seconds

    def items(self, seconds: float) -> int:
        """How many items fit in that time, at least one."""
        if not self._items:
            return 1
        return max(1, int(min(seconds * self._items / self._seconds, _GROWTH * self._largest[0])))

    def seconds(self, unknown: float) -> float:
        """The time that an item takes."""
        return self._seconds / self._items if self._items else unknown

    def efficient(self) -> int:
        """How many items make up for the cost that a call has whatever its size."""
        (few, short), (many, long) = self._quickest, self._largest
        if self._batch == 1 or not many:
            return self._width
        if not self._sizes_differ:
            return 2 * many  # one size alone cannot tell the two costs apart
        each = (long - short) / (many - few) if many > few else 0.0
        fixed = short - each * few
        # A smaller share of the quickest call is within the jitter of a timing.
        if fixed < short / 3:
            return 1
        seconds = max(min(_AMORTISE * fixed, _AMORTISE_SECONDS), _AMORTISE_SLOW * fixed)
        return ceil(min(seconds / each if each > 0 else inf, 8 * many, self._batch))


class Backlog:
    """The spans of a round that are still to be measured, and the speeds of the whole job."""

    def __init__(self, signal: Signal) -> None:
        self._signal = signal
        self._speeds: dict[Hashable, Speed] = {}
        self._kinds: list[Hashable] = []
        self._spans: dict[Hashable, deque[Span]] = {}
        self._items: dict[Hashable, int] = {}
        self._longest = 0.0

    def __bool__(self) -> bool:
        return bool(self._spans)

    def fill(self, requests: Sequence[Request], spans: Iterable[Span]) -> None:
        self._kinds = [self._kind(request) for request in requests]
        self._spans = {}
        for span in spans:
            self._spans.setdefault(self._kinds[span.request], deque()).append(span)
        self._items = {kind: count(spans) for kind, spans in self._spans.items()}

    def wave(
        self, threads: int, seconds: float, least: float = 0.0, most: float = inf
    ) -> list[list[Span]]:
        """One task per thread, of up to `seconds`, sized so that the last wave is a full one.

        A task is not cut below `least` seconds, nor grown beyond `most` for efficiency.
        """
        kind, spans = next(iter(self._spans.items()))
        speed, left = self._speeds[kind], count(spans)
        efficient = speed.efficient() if most == inf else min(speed.efficient(), speed.items(most))
        waves = ceil(left / (threads * max(speed.items(seconds), efficient)))
        size = max(ceil(left / (threads * waves)), speed.items(least))
        tasks: list[list[Span]] = []
        while spans and len(tasks) < threads:
            tasks.append([spans.popleft()] if kind == _WHOLE else _cut(spans, size))
        if not spans:
            del self._spans[kind]
        return tasks

    def learn(self, spans: Sequence[Span], seconds: float) -> None:
        self._speeds[self._kinds[spans[0].request]].learn(count(spans), seconds)
        self._longest = max(self._longest, seconds)

    def work(self, task_seconds: float, unknown: float) -> tuple[int, float]:
        """About how many tasks and seconds the round has. An item of a new kind takes `unknown`."""
        tasks, seconds = 0, 0.0
        for kind, items in self._items.items():
            each = self._speeds[kind].seconds(unknown)
            tasks += ceil(items * min(1.0, each / task_seconds))
            seconds += items * each
        return tasks, seconds

    def grace(self) -> float:
        """The seconds that running tasks get, after an error, to deliver their samples."""
        seconds = 1 + 2 * self._longest
        if seconds > _QUIET_SECONDS:
            logging.getLogger("dsfft").warning(
                "The job has met an error. Waiting up to %.0f s to store the samples under way.",
                seconds,
            )
        return seconds

    def divide(self, spans: Sequence[Span], parts: int) -> list[list[Span]]:
        """A failed task as smaller ones."""
        if self._kinds[spans[0].request] == _WHOLE:
            return [list(spans)]
        left, size, tasks = deque(spans), ceil(count(spans) / parts), []
        while left:
            tasks.append(_cut(left, size))
        return tasks

    def _kind(self, request: Request) -> Hashable:
        signal, speed = self._signal, Speed()
        kind: Hashable
        if getattr(request, "whole", False):
            kind = _WHOLE
        elif not isinstance(request, PointRequest):
            work = request.cost(signal).samples // max(1, request.size)
            kind = (type(request), int(work).bit_length())
        elif signal.medium == "chunked":
            kind = _WHOLE  # two pieces would both fetch the chunks that they share
        else:
            kind = "points"
            if getattr(signal, "vectorized", True):
                # With 1, `dim` or `outputs` points, a result of the wrong shape could pass.
                dim, outputs = signal.problem.dim, len(signal.problem.outputs or ())
                width = min({2, 3, 4} - {dim, outputs})
                speed = Speed(min(BATCH_POINTS, BATCH_COORDINATES // dim), width)
        self._speeds.setdefault(kind, speed)
        return kind


def _cut(spans: deque[Span], size: int) -> list[Span]:
    task = []
    while spans and size > 0:
        index, start, stop = spans.popleft()
        if stop - start > size:
            spans.appendleft(Span(index, start + size, stop))
            stop = start + size
        task.append(Span(index, start, stop))
        size -= stop - start
    return task
