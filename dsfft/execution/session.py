"""A job on a Dask scheduler: sending its tasks, and hearing back without ever blocking."""

import asyncio
import contextlib
import itertools
import queue
import secrets
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from dsfft.core.errors import ClusterError
from dsfft.core.secrets import redact
from dsfft.core.version import __version__
from dsfft.execution.concurrency import Ticket
from dsfft.execution.pieces import Span
from dsfft.execution.task import Work, cleanup_plugin, entry_point, exit_point
from dsfft.sampling.base import Request

# A larger plan is fetched once by each worker, and not sent with each task.
_INLINE_PLAN_BYTES = 2**16


@dataclass(eq=False)
class Task:
    """`stage` is "sent", "loading" or "sampling", as far as the worker has told us."""

    spans: list[Span]
    tries: int = 0
    future: Any = None
    stage: str = "sent"
    since: float = field(default_factory=time.monotonic)
    worker: str | None = None
    ticket: Ticket | None = None


class Session:
    def __init__(self, client: Any, timed: bool, patience: float) -> None:
        self._client, self._timed, self._patience = client, timed, patience
        self.address = redact(client.scheduler.address)
        self._job = f"dsfft-{secrets.token_hex(8)}"
        self._entry = entry_point()
        self._numbers = itertools.count()
        self._round = 0
        self._plan: bytes | None = None
        self._replies: queue.SimpleQueue[tuple[Task, Any]] = queue.SimpleQueue()
        self._tasks: dict[str, Task] = {}
        self._requests: Sequence[Any] = ()
        self._placeholders: list[Any] = []
        if timed:
            client.subscribe_topic(self._job, self._hear)
        self._ask(client.register_plugin, cleanup_plugin(self._job, client.id), self._job)

    def threads(self) -> dict[str, int]:
        """The number of threads of each worker."""
        return self._ask(self._client.nthreads)

    def owners(self) -> dict[str, str]:
        """The worker that the scheduler has given each task to, by the task's key."""
        places = self._ask(self._client.processing)
        return {key: worker for worker, keys in places.items() for key in keys}

    def _lost(self) -> ClusterError:
        return ClusterError(
            f"The connection to the Dask scheduler at {self.address} was lost. Start the "
            "scheduler and run the job again: with a store, it resumes."
        )

    def share(self, what: str, data: bytes) -> None:
        self._ask(self._client.set_metadata, ["dsfft", self._job, what], data)

    def begin_round(self, requests: Sequence[Request]) -> None:
        import cloudpickle

        self._round, self._requests = self._round + 1, requests
        shared = [None if hasattr(request, "cut") else request for request in requests]
        self._plan = plan = cloudpickle.dumps((self._round, shared))
        if len(plan) > _INLINE_PLAN_BYTES:
            self.share("plan", plan)
            self._plan = None

    def send(self, tasks: Sequence[Task]) -> None:
        keys = self._keys(len(tasks))
        self._tasks.update(zip(keys, tasks, strict=True))
        facts = {"job": self._job, "version": __version__, "timed": self._timed}
        works = zip(*(self._work(task.spans) for task in tasks), strict=True)
        futures = self._map(self._entry, keys, *works, **facts)
        for task, future in zip(tasks, futures, strict=True):
            task.future, task.since = future, time.monotonic()
            asyncio.run_coroutine_threadsafe(self._await(task), self._client.loop.asyncio_loop)

    def advertise(self, tasks: int) -> None:
        """Show the scheduler that this many tasks are to come, which an adaptive cluster goes by.

        Real tasks are cut only when a thread is free, to the size that suits the cluster by then.
        So these are placeholders, which need a resource that no worker has.
        """
        more = tasks - len(self._placeholders)
        if abs(more) <= len(self._placeholders) // 4:
            return
        for _ in range(-more):
            self._placeholders.pop().release()
        if more > 0:
            resources = {"dsfft-placeholder": 1}
            self._placeholders += self._map(abs, self._keys(more), [0] * more, resources=resources)

    def replies(self, seconds: float) -> Iterator[tuple[Task, Any]]:
        """Wait up to `seconds` for one reply, and yield all that have come: tuples or errors."""
        with contextlib.suppress(queue.Empty):
            while True:
                task, reply = self._replies.get(timeout=seconds)
                self.drop(task)
                seconds = 0
                yield task, reply

    def drop(self, task: Task) -> None:
        """Let the scheduler forget a task, and so cancel it if it has not begun."""
        if task.future is not None and task.future.key in self._tasks:
            del self._tasks[task.future.key]
            task.future.release()

    def close(self, tidy_workers: bool) -> None:
        client = self._client
        self.advertise(0)
        for task in list(self._tasks.values()):
            self.drop(task)
        if not tidy_workers or client.status != "running":
            return

        async def tidy() -> None:
            await client.set_metadata(["dsfft", self._job], None)
            await client.unregister_scheduler_plugin(self._job)
            await client.run(exit_point(), self._job, on_error="ignore")

        with contextlib.suppress(Exception):
            if self._timed:
                client.unsubscribe_topic(self._job)
            client.sync(tidy, callback_timeout=1)  # a worker may be cut off, or hold the GIL

    def _keys(self, count: int) -> list[str]:
        return [f"dsfft-sample-{self._job[6:]}{next(self._numbers):08x}" for _ in range(count)]

    def _work(self, spans: list[Span]) -> tuple[bytes, list[Any]]:
        cuts = {
            span: request.cut(span.start, span.stop)
            for span in spans
            if hasattr(request := self._requests[span.request], "cut")
        }
        return Work(self._round, self._plan, spans, cuts).pack()

    def _map(self, function: Any, keys: list[str], *items: Any, **options: Any) -> list[Any]:
        try:
            with warnings.catch_warnings():
                # Each item goes to one worker once, so there is nothing for the user to mend.
                warnings.filterwarnings("ignore", "Sending large graph")
                return self._client.map(function, *items, key=keys, **options)
        except Exception:
            if self._client.status == "running":
                raise
            raise self._lost() from None

    def _ask(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """Call a method of the client, which on the client's own loop returns an awaitable."""
        with contextlib.suppress(OSError, RuntimeError, asyncio.CancelledError):
            if self._client.status == "running":
                return self._client.sync(self._while_connected, method, arguments)
        raise self._lost()

    async def _while_connected(self, method: Callable[..., Any], arguments: Any) -> Any:
        # Dask would try a dead scheduler for half a minute, and a frozen one for ever.
        call = asyncio.ensure_future(method(*arguments))
        deadline = time.monotonic() + self._patience
        while not (await asyncio.wait([call], timeout=0.1))[0]:
            if self._client.status != "running" or time.monotonic() > deadline:
                call.cancel()
                raise ConnectionError
        return call.result()

    async def _await(self, task: Task) -> None:
        try:
            reply = await task.future
        except (Exception, asyncio.CancelledError) as error:
            reply = error
        self._replies.put((task, reply))

    def _hear(self, event: Any) -> None:
        key, stage, worker = event[1]
        if task := self._tasks.get(key):
            task.since, task.stage, task.worker = time.monotonic(), stage, worker
