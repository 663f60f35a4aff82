"""A job with a store: every sample is logged as it arrives, and none is measured twice."""

import contextlib
import dataclasses
import math
import secrets
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.errors import SignalError, StoreError
from dsfft.core.expansion import Expansion
from dsfft.core.goal import Goal
from dsfft.core.report import Report
from dsfft.execution.pieces import Piece, Runner, count, gaps, join
from dsfft.sampling.base import Request
from dsfft.signals.base import Signal
from dsfft.storage.background import Background, tidy
from dsfft.storage.claim import claim
from dsfft.storage.identity import Verdict
from dsfft.storage.log import Log
from dsfft.storage.objects import Folder, Objects
from dsfft.storage.result import Head, read_own_head, read_result, remove_replaced, write_result
from dsfft.storage.resume import Resume

_UNFINISHED = "The job is still running, or was stopped. To resume it, run the same command again."
# Writing a smaller result to a folder takes a few milliseconds, and is not worth a thread.
_QUICK_BYTES = 2**20
# A larger piece of a local array is read again from the array as fast as from a copy.
_COPIED_BYTES = 2**22
# A complex128 value, and room for a plan, a result and the file system's own needs.
_SAMPLE_BYTES, _SPARE_BYTES = 16, 2**16
# At 100 ms an upload, this many keep up with all the tasks that a job can send.
_UPLOADS = 32
# What a job that is stopping gives its last uploads. A batch queue allows 30 s or more.
_FLUSH_SECONDS = 5.0


class Journal:
    """The sampler of a job with a store. `result` is set if the store has the answer already."""

    def __init__(
        self, objects: Objects, signal: Signal, goal: Goal, method: str, runner: Runner
    ) -> None:
        self._objects, self._signal, self._goal, self._runner = objects, signal, goal, runner
        self._resume = Resume(objects, signal, goal, method)
        self._local = isinstance(objects, Folder)
        self._samples, self._results = Background(_UPLOADS), Background()
        self._head: Head | None = None
        self._verdict: Verdict | None = None
        self._run = secrets.token_hex(4)
        self._folder = ""
        self._replayed: tuple[int, list[Piece]] | None = None
        self._latest: Expansion | None = None
        # Whether the root names our run, and whether this call has sampled anything.
        self._published = self._sampled = False
        self.result: Expansion | None = None

    @contextlib.contextmanager
    def open(self, overwrite: bool, method: str) -> Iterator[None]:
        """Hold the store, or refuse it untouched. `method` is the name for the first report."""
        resume = self._resume
        resume.protect_source()
        self._head = head = read_own_head(self._objects)
        self._verdict = None if overwrite else resume.judge(head)
        if self._recall():
            yield
            return
        with claim(self._objects) as self._check_claim:
            self._head = read_own_head(self._objects)
            if not overwrite and (self._head != head or self._verdict is None):
                self._verdict = resume.judge(self._head)
            try:
                self._begin(method)
                yield
            finally:
                self._samples.close(_FLUSH_SECONDS)
                # A folder always answers, and its lock must outlast the write.
                self._results.close(None if self._local else _FLUSH_SECONDS / 2)
                if not self._published:
                    objects, run = self._objects, f"log/run-{self._run}"
                    tidy(lambda: objects.delete(objects.keys(run)))

    def stored(self) -> Iterator[Sequence[Request]]:
        goal, spent = self._goal, Cost()
        for index, (folder, requests) in enumerate(self._log.plans()):
            pieces = self._log.pieces(folder, requests, self._resume.retries(self._verdict))
            if goal.max_samples or goal.max_bytes:
                before = spent
                for request in requests:
                    spent = spent.plus(request.cost(self._signal))
                over = spent.samples > (goal.max_samples or math.inf)
                over = over or spent.bytes > (goal.max_bytes or math.inf)
                if over and gaps(requests, pieces):
                    # The budget has been lowered. The round stays in the log, for a larger one.
                    self._folder, spent = folder, before
                    yield ()
                    continue
            self._folder, self._replayed = folder, (index, pieces)
            yield requests

    def measure(self, index: int, requests: Sequence[Request]) -> Sequence[np.ndarray]:
        replayed, self._replayed = self._replayed, None
        if replayed is not None and replayed[0] == index:
            pieces = replayed[1]
        else:
            self._folder = self._log.add_plan(index, self._folder, requests)
            pieces = self._log.pieces(self._folder, requests)

        def keep(new: list[Piece]) -> None:
            self._keep(new)
            pieces.extend(new)

        if missing := gaps(requests, pieces):
            self._require_room(count(missing))
            # Files that are damaged or list runs to be made again must not share an item.
            self._log.merge(self._folder, always=True)
            try:
                self._runner.run(requests, missing, keep)
            except SignalError:
                self._log.merge(self._folder)
                raise
            self._log.merge(self._folder)
        return join(requests, pieces)

    def publish(self, expansion: Callable[[], Expansion], wait: bool) -> None:
        """Write the result so far, unless this round was a replay and the stored one is later."""
        if not self._sampled:
            return
        result = expansion()
        report = dataclasses.replace(result.report, status="incomplete", message=_UNFINISHED)
        result = dataclasses.replace(result, report=report)
        if wait or (self._local and result.frequencies.nbytes <= _QUICK_BYTES):
            self._results.wait()
            self._write(result)
        else:
            self._results.submit(self._write, result)

    def finish(self, expansion: Expansion) -> None:
        if self._verdict is not None and not self._sampled:
            self._resume.verify(self._run, self._runner, self._verdict)
        self._samples.wait()
        self._results.wait()
        self._write(expansion, finished=True)

    def _recall(self) -> bool:
        head, verdict = self._head, self._verdict
        if head is not None and verdict is not None and self._resume.finished(head, verdict):
            self._resume.verify(head.attributes["job"]["run"], self._runner, verdict)
            # A damaged result is made again from the log.
            with contextlib.suppress(StoreError):
                self.result = read_result(self._objects, head)
        return self.result is not None

    def _begin(self, method: str) -> None:
        head, verdict = self._head, self._verdict
        if head is not None and verdict is not None:
            job = head.attributes["job"]
            self._run, self._published = job["run"], True
            self._log = Log(self._objects, self._run, self._put)
            if verdict is Verdict.SAME:
                self._resume.identity.record = job["signal"]
            else:
                self._resume.verify(self._run, self._runner, verdict)
            self._recall()
            return
        self._log = Log(self._objects, self._run, self._put)
        problem = dataclasses.replace(self._signal.problem, axes=self._goal.axes)
        fractional = self._goal.off_grid or problem.kind == "series"
        frequencies = np.zeros(
            (0, len(problem.axes or problem.shape)), float if fractional else int
        )
        outputs = () if problem.outputs is None else (len(problem.outputs),)
        coefficients = np.zeros((0, *outputs), float if problem.kind == "model" else complex)
        report = Report("incomplete", math.nan, 0, 0, method, message=_UNFINISHED)
        self._latest = Expansion(frequencies, coefficients, report, problem)
        # A result that is to be overwritten stays until the signal has proved that it works.
        if head is None or head.blank:
            self._write(self._latest)

    def _keep(self, pieces: list[Piece]) -> None:
        if self._signal.medium in ("memory", "mapped"):
            # A record is the reduction of far more entries.
            pieces = [(s, v) for s, v in pieces if v.nbytes <= _COPIED_BYTES or v.dtype.names]
        if pieces:
            self._log.add_pieces(self._folder, pieces)
        if not self._sampled:
            self._sampled = True
            changed = self._resume.identity.find_counters()
            if self._latest is not None and (changed or not self._published):
                self._write(self._latest)

    def _put(self, files: Mapping[str, bytes], replaced: Sequence[str]) -> None:
        self._check_claim()
        if self._local:
            # At once: a function that holds the GIL would keep a thread from writing.
            self._objects.replace(files, replaced)
        else:
            self._samples.submit(self._objects.replace, files, replaced, last=bool(replaced))

    def _write(self, expansion: Expansion, finished: bool = False) -> None:
        self._check_claim()
        last, replacing = self._head, not self._published
        # Set first: an interrupt between the two must not cost the log that the root names.
        self._published = True
        job = self._resume.record(self._run, finished)
        self._head = write_result(self._objects, expansion, last, job)
        if last is not None and (replacing or finished):
            remove_replaced(self._objects, self._head, last)

    def _require_room(self, items: int) -> None:
        copied = self._signal.medium not in ("memory", "mapped")
        outputs = len(self._signal.problem.outputs or [""])
        needed = _SPARE_BYTES + (_SAMPLE_BYTES * items * outputs if copied else 0)
        if needed > (free := self._objects.free_bytes()):
            raise StoreError(
                f"The disk of the store {self._objects.name} is full: the next round needs "
                f"{needed:,} bytes, and {free:,} are free. Free some space and run the job again, "
                "and it will resume."
            )
