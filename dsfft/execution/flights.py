"""The tasks that are on a Dask cluster: sending them, and hearing back without ever blocking."""

import asyncio
import contextlib
import itertools
import pickle
import queue
import secrets
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

from dsfft.core.errors import ClusterError
from dsfft.core.secrets import redact
from dsfft.core.version import __version__
from dsfft.execution.pieces import Span
from dsfft.execution.task import Work, entry_point, exit_point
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


class Flights:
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
        if timed:
            client.subscribe_topic(self._job, self._hear)

    def ask(self, question: str, **arguments: Any) -> Any:
        """Call one of the scheduler's handlers."""
        client = self._client
        with contextlib.suppress(OSError, RuntimeError, asyncio.CancelledError):
            if client.status == "running":
                handler = getattr(client.scheduler, question)
                return client.sync(self._while_connected, handler, arguments)
        raise self.lost()

    def lost(self) -> ClusterError:
        return ClusterError(
            f"The connection to the Dask scheduler at {self.address} was lost. Start the "
            "scheduler and run the job again: with a store, it resumes."
        )

    def share(self, what: str, data: bytes) -> None:
        self.ask("set_metadata", keys=["dsfft", self._job, what], value=data)

    def begin_round(self, requests: Sequence[Request]) -> None:
        import cloudpickle

        self._round += 1
        self._plan = plan = cloudpickle.dumps((self._round, requests))
        if len(plan) > _INLINE_PLAN_BYTES:
            self.share("plan", plan)
            self._plan = None

    def send(self, tasks: Sequence[Task]) -> None:
        keys = [f"dsfft-sample-{self._job[6:]}{next(self._numbers):08x}" for _ in tasks]
        works = [pickle.dumps(Work(self._round, self._plan, task.spans)) for task in tasks]
        self._tasks.update(zip(keys, tasks, strict=True))
        facts = {"job": self._job, "version": __version__, "timed": self._timed}
        try:
            futures = self._client.map(self._entry, works, key=keys, **facts)
        except Exception:
            if self._client.status == "running":
                raise
            raise self.lost() from None
        for task, future in zip(tasks, futures, strict=True):
            task.future, task.since = future, time.monotonic()
            asyncio.run_coroutine_threadsafe(self._await(task), self._client.loop.asyncio_loop)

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
        for task in list(self._tasks.values()):
            self.drop(task)
        if not tidy_workers or client.status != "running":
            return

        async def tidy() -> None:
            await client.scheduler.set_metadata(keys=["dsfft", self._job], value=None)
            await client.run(exit_point(), self._job, on_error="ignore")

        with contextlib.suppress(Exception):
            if self._timed:
                client.unsubscribe_topic(self._job)
            client.sync(tidy, callback_timeout=1)  # a worker may be cut off, or hold the GIL

    async def _while_connected(self, handler: Any, arguments: dict[str, Any]) -> Any:
        # Dask would try a dead scheduler for half a minute, and a frozen one for ever.
        call = asyncio.ensure_future(handler(**arguments))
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
