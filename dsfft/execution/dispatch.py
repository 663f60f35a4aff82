"""Measuring on Dask workers, which may die, hang or join late."""

import logging
import sys
import time
from collections import Counter, deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import CancelledError
from math import inf
from typing import Any

import numpy as np

from dsfft.core.errors import ArgumentError, ClusterError, SignalError
from dsfft.core.secrets import redact
from dsfft.core.version import __version__
from dsfft.execution.backlog import Backlog
from dsfft.execution.cluster import Cluster, setting
from dsfft.execution.concurrency import Concurrency
from dsfft.execution.failures import Unskipped
from dsfft.execution.interrupts import check_interrupt
from dsfft.execution.pieces import Keep, Piece, Runner, Span, count
from dsfft.execution.session import Session, Task
from dsfft.execution.task import MissingModuleError, unpack_error
from dsfft.sampling.base import PointRequest, Request
from dsfft.signals.base import Signal
from dsfft.signals.computed import SKIP_ADVICE, Computed

# A thread is idle for about 20 ms between two tasks, which is 4% of this.
TASK_SECONDS = 0.5
# A task costs the scheduler, the job and its worker about 4 ms. Tasks are no shorter than that.
OVERHEAD_SECONDS = 0.004
# Tasks that end together queue for their successors. They grow to this length to hide that wait.
_CROWDED_SECONDS = 2.0
_POLL_SECONDS = 0.25
# An adaptive cluster grows until its queue would take this long: Dask's `target-duration`.
_ADAPTIVE_SECONDS = 5.0
# Later rounds are not planned yet. A job has about eight, so half as many are still to come.
_ROUNDS_AHEAD = 4
# Enough placeholders to ask for 100 threads at once, and then to double any cluster.
_PLACEHOLDERS, _PLACEHOLDERS_PER_THREAD = 1000, 4
# Allowed on top of the timeout for a task to reach its worker.
_DELIVERY_SECONDS = 2.0
# A user needs the whole of a fatal point to try it by hand, but a longer one would fill the screen.
_SHOWN_AXES = 128

log = logging.getLogger("dsfft")


class OnDask(Runner):
    """Keeps one task on each worker thread. The cluster starts with the first task."""

    def __init__(
        self,
        signal: Signal,
        cluster: Cluster,
        timeout: float | None,
        on_dashboard: Callable[[str], None] | None,
        has_store: bool,
    ) -> None:
        self._signal, self._cluster, self._timeout = signal, cluster, timeout
        self._on_dashboard, self._has_store = on_dashboard, has_store
        remote = getattr(signal, "remote", None)
        # A fixed concurrency is for each process to keep.
        adapts = remote is not None and remote.concurrency[0] < remote.concurrency[1]
        self._server = Concurrency(1, 2**30) if adapts else None
        self._backlog = Backlog(signal)
        self._started = False
        self._threads: dict[str, int] = {}
        self._requests: Sequence[Request] = ()
        self._ready: deque[Task] = deque()
        self._running: set[Task] = set()
        # Tasks that were given up, but still hold a thread that we cannot free.
        self._hung: set[Task] = set()
        self._by_value: set[str] = set()
        self._finished = 0
        self._polled = self._had_workers = self._joined = 0.0
        self._warned = False

    def client(self) -> Any:
        if not self._started:
            self._start()
        return self._cluster.client

    def run(self, requests: Sequence[Request], spans: Iterable[Span], keep: Keep) -> None:
        self.client()
        self._requests, self._keep, self._had_workers = requests, keep, time.monotonic()
        self._backlog.fill(requests, spans)
        self._session.begin_round(requests)
        try:
            while self._backlog or self._ready or self._running:
                if time.monotonic() > self._polled + _POLL_SECONDS:
                    self._poll()
                    self._advertise()
                self._send()
                for task, reply in self._session.replies(_POLL_SECONDS):
                    self._receive(task, reply)
                check_interrupt()
        except BaseException as error:
            self._session.advertise(0)
            if self._has_store:
                self._drain(self._backlog.grace() if isinstance(error, SignalError) else 0)
            raise

    def close(self) -> None:
        try:
            if self._started:
                self._session.close(tidy_workers=not self._cluster.local)
        finally:
            self._cluster.close()

    def _start(self) -> None:
        payload = _pickle_signal(self._signal)
        self._cluster.start()
        self._wait = setting("worker-timeout", "60s")
        self._retries = setting("retries", 3)
        patience = setting("scheduler-timeout", "120s")
        self._session = Session(self._cluster.client, self._timeout is not None, patience)
        self._started = True
        if self._on_dashboard is not None and (link := self._cluster.dashboard()):
            self._on_dashboard(link)
        self._session.share("signal", payload)
        self._had_workers = began = time.monotonic()
        self._poll()
        while self._cluster.local and len(self._threads) < self._cluster.expected:
            if self._threads and time.monotonic() > began + self._wait:
                break
            time.sleep(0.02)
            check_interrupt()
            self._poll()

    def _capacity(self) -> int:
        return sum(self._threads.values()) - len(self._hung)

    def _send(self) -> None:
        # With no worker, one waiting task tells an adaptive cluster to start some.
        threads = self._capacity() if self._threads else 1
        if self._server is not None:
            threads = min(threads, self._server.limit)
        most = inf if self._timeout is None else self._timeout / 4
        seconds = min(task_seconds(threads), most)
        tasks: list[Task] = []
        while len(self._running) + len(tasks) < threads and (self._ready or self._backlog):
            if not self._ready:
                wave = self._backlog.wave(threads, seconds, min(OVERHEAD_SECONDS, most), most)
                self._ready.extend(map(Task, wave))
            tasks.append(self._ready.popleft())
            if self._server is not None:
                tasks[-1].ticket = self._server.ticket(len(self._running) + len(tasks))
        if tasks:
            self._running.update(tasks)
            self._session.send(tasks)

    def _advertise(self) -> None:
        """Show an adaptive cluster the work to come. That stands between rounds, so it stays."""
        threads = self._capacity()
        if self._cluster.local or threads < 1 or not self._running:
            return
        # An item whose kind has not been timed takes at least as long as we have waited for it.
        waited = self._polled - max(self._joined, *(task.since for task in self._running))
        tasks, seconds = self._backlog.work(task_seconds(threads), waited)
        # Threads beyond one round's tasks, or beyond what a model's server takes, would be idle.
        useful = min(tasks, self._server.limit if self._server else inf)
        wanted = min(useful, _ROUNDS_AHEAD * seconds / _ADAPTIVE_SECONDS)
        shown = wanted * max(1, _ADAPTIVE_SECONDS * tasks / seconds) if wanted > 1 else 0
        most = max(_PLACEHOLDERS, _PLACEHOLDERS_PER_THREAD * threads)
        self._session.advertise(int(min(shown, most)))

    def _receive(self, task: Task, reply: Any) -> None:
        self._hung.discard(task)
        if task not in self._running:
            return
        self._running.remove(task)
        if isinstance(reply, BaseException):
            self._receive_failure(task, reply)
        elif reply[0] == "done":
            self._deliver(reply[1])
            self._backlog.learn(task.spans, reply[2])
            self._finished += 1
            if self._server is not None and task.ticket is not None:
                self._server.learn(task.ticket, reply[2] / count(task.spans))
        elif reply[0] == "incompatible":
            raise ClusterError(
                f"The worker {reply[1]} {reply[2]}. Install dsfft {__version__}, which this job "
                "runs, on every worker."
            )
        else:
            self._deliver(reply[1])
            error = unpack_error(*reply[2:])
            if not (isinstance(error, MissingModuleError) and self._send_module(error.module)):
                raise error
            self._retry(task, str(error), "")

    def _deliver(self, pieces: list[Piece]) -> None:
        if pieces:
            self._keep([(span, np.require(values, requirements="W")) for span, values in pieces])

    def _receive_failure(self, task: Task, error: BaseException) -> None:
        from distributed import KilledWorker

        if isinstance(error, KilledWorker):
            # Dask has already tried the task on other workers, unless it allows no failure.
            task.tries += error.allowed_failures > 0
            advice = "The function may crash there, or need more memory than a worker has."
            self._retry_or_skip(task, "its worker died", advice)
            return
        self._session.threads()  # raises if the scheduler is what failed
        if isinstance(error, CancelledError):
            raise ClusterError("The job's tasks were cancelled, or the cluster was restarted.")
        advice = (
            "Check that the scheduler and the workers have the same Python and Dask as the job."
        )
        self._retry(task, redact(f"Dask raised {type(error).__name__}: {error}"), advice)

    def _send_module(self, name: str) -> bool:
        """Send local workers the code of a module that was loaded from outside `sys.path`."""
        if self._cluster.local and name in sys.modules and name not in self._by_value:
            self._by_value.add(name)
            self._session.share("signal", _pickle_signal(self._signal, self._by_value))
        return name in self._by_value

    def _retry_or_skip(self, task: Task, what: str, advice: str) -> None:
        """A crash or a hang that comes twice at one point is a failed run."""
        signal, span = self._signal, task.spans[0]
        if not isinstance(signal, Computed) or isinstance(self._requests[span.request], Unskipped):
            self._retry(task, what, advice)
        elif signal.missing != "skip":
            self._retry(task, what, f"{advice} {SKIP_ADVICE}")
        elif count(task.spans) > 1:
            self._retry(Task(task.spans, -1), what, advice)  # each part gets all its own tries
        elif task.tries < min(1, self._retries):
            self._retry(task, what, advice)
        else:
            log.info("Leaving out %s: %s.", self._describe(task.spans), what)
            self._deliver([(span, signal.gap())])
            self._finished += self._finished > 0  # progress, unless every point may be fatal

    def _retry(self, task: Task, what: str, advice: str) -> None:
        if task.tries >= self._retries:
            raise ClusterError(
                f"A task failed {task.tries + 1} times; the last time, {what}. "
                f"It was working on {self._describe(task.spans)}. {advice}"
            )
        log.info("Sending a task again: %s.", what)
        # Smaller tasks corner a fatal point, and outrun faults that come at random.
        parts = self._backlog.divide(task.spans, 8)
        self._ready.extendleft(Task(spans, task.tries + 1) for spans in reversed(parts))

    def _describe(self, spans: list[Span]) -> str:
        index, start, stop = spans[0]
        request, items = self._requests[index], count(spans)
        if describe := getattr(request, "describe", None):
            return describe(start, stop) + ", and more" * (len(spans) > 1)
        if not isinstance(request, PointRequest):
            return f"{items:,} of the array's blocks"
        points = request.points(start, start + 1)
        (point,) = self._signal.arguments(points) if isinstance(self._signal, Computed) else points
        shown = point[:_SHOWN_AXES].tolist()
        text = repr(shown) + (" and so on" if len(shown) < len(point) else "")
        return f"the point {text}" if items == 1 else f"{items:,} points, the first being {text}"

    def _drain(self, seconds: float) -> None:
        """Keep what the running tasks deliver in that time."""
        deadline = time.monotonic() + seconds
        while self._running:
            for task, reply in self._session.replies(max(0.0, deadline - time.monotonic())):
                if (
                    task in self._running
                    and isinstance(reply, tuple)
                    and reply[0] != "incompatible"
                ):
                    self._deliver(reply[1])
                self._running.discard(task)
            if time.monotonic() >= deadline:
                return

    def _poll(self) -> None:
        self._cluster.replace_dead(self._finished)
        if not self._threads:
            self._joined = time.monotonic()
        self._threads = self._session.threads()
        self._polled = now = time.monotonic()
        if self._timeout is not None:
            self._enforce(self._timeout, now)
        if self._capacity() > 0:
            self._had_workers, self._warned = now, False
        elif now > self._had_workers + self._wait:
            raise self._no_workers()
        elif now > self._had_workers + 5 and not self._warned and not self._cluster.local:
            self._warned = True
            log.warning("Waiting up to %g s for a Dask worker.", self._wait)

    def _no_workers(self) -> ClusterError:
        what = "No worker has joined the Dask scheduler"
        if self._hung:
            what = "Every worker hangs in a task that ran past its timeout, and no other has joined"
        elif self._finished:
            what = "No worker is left on the Dask scheduler, and none has joined"
        return ClusterError(
            f"{what} in {self._wait:g} s. Start workers for {self._session.address}. To wait "
            "longer, set dsfft.worker-timeout in Dask's configuration "
            "(DASK_DSFFT__WORKER_TIMEOUT=2h)."
        )

    def _enforce(self, timeout: float, now: float) -> None:
        for task in [task for task in self._hung if task.worker not in self._threads]:
            self._hung.remove(task)
            self._session.drop(task)
        grace = {"sent": _DELIVERY_SECONDS, "loading": self._wait, "sampling": 0.0}
        late = [task for task in self._running if now > task.since + timeout + grace[task.stage]]
        if not late:
            return
        owners = self._session.owners()
        for task in late:
            owner = owners.get(task.future.key)
            if owner is not None and task.worker not in (None, owner):
                task.stage, task.since, task.worker = "sent", now, None
            elif task.stage != "sent" and (owner or task.future.done()):
                self._give_up(task, task.worker)
                advice = "Raise task_timeout (--task-timeout) if one point can take that long."
                self._retry_or_skip(task, f"it ran past the task timeout of {timeout:g} s", advice)
            elif owner and (self._cluster.local or len(self._running) < self._capacity()):
                # Its worker is frozen, or busy with other people's work: no fault of the task's.
                self._give_up(task, owner)
                self._ready.appendleft(Task(task.spans, task.tries))

    def _give_up(self, task: Task, worker: str | None) -> None:
        """Stop waiting for a task, and restart its worker if that has no thread left."""
        self._running.remove(task)
        self._hung.add(task)
        task.worker = worker
        ours = self._cluster.local or task.stage != "sent"
        hung = Counter(other.worker for other in self._hung)[worker]
        if (
            worker
            and ours
            and hung >= self._threads.get(worker, 1)
            and self._cluster.can_restart(worker)
        ):
            # Dropped first, or the scheduler would hand them to another worker.
            for other in [other for other in self._hung if other.worker == worker]:
                self._hung.remove(other)
                self._session.drop(other)
            self._threads.pop(worker, None)
            self._cluster.restart(worker)


def task_seconds(threads: int) -> float:
    """How long a task should be. On any cluster, its overhead stays within a quarter of a core."""
    wave = OVERHEAD_SECONDS * threads
    return max(TASK_SECONDS, min(16 * wave, _CROWDED_SECONDS), 4 * wave)


def _pickle_signal(signal: Signal, by_value: Iterable[str] = ()) -> bytes:
    import cloudpickle

    known = cloudpickle.list_registry_pickle_by_value()
    modules = [sys.modules[name] for name in by_value if name not in known]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    try:
        return cloudpickle.dumps(signal)
    except Exception as error:
        if isinstance(error, ArgumentError):
            raise
        fix = 'Give f as text, "module:name" or "file.py:name", which each worker loads for itself'
        if signal.problem.kind == "array":
            fix = "Give the array's path or URL, which each worker opens for itself"
        raise ArgumentError(
            f"The signal cannot be pickled for the workers ({redact(str(error))}). {fix}."
        ) from None
    finally:
        for module in modules:
            cloudpickle.unregister_pickle_by_value(module)
