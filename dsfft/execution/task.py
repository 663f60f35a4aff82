"""A task as a worker sees it.

The signal, and a round's plan if it is large, wait in the scheduler's metadata. A worker fetches
each once, when it first needs it, so a late joiner is no special case and no task is tied to the
worker that holds some data.
"""

import contextlib
import io
import os
import pickle
import threading
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dsfft.core.errors import ClusterError, DsfftError
from dsfft.core.secrets import redact
from dsfft.execution.internals import scheduler_metadata
from dsfft.execution.pieces import Span, measure_spans
from dsfft.sampling.base import Request
from dsfft.signals.base import Signal

# A killed job cannot tell its workers to forget it, so they keep only the latest few.
_KEPT_JOBS = 8


class Work(NamedTuple):
    """What a task carries.

    `plan` holds the round's pickled requests, or is None if the scheduler has them. A request that
    can be cut is not in the plan: `cuts` has the part for each of its spans.
    """

    round: int
    plan: bytes | None
    spans: list[Span]
    cuts: dict[Span, Request]

    def pack(self) -> tuple[bytes, list[Any]]:
        """A pickle, and apart from it any Dask futures, which Dask replaces by their values."""
        import cloudpickle
        from distributed import Future

        futures: list[Any] = []

        class Packer(cloudpickle.Pickler):
            def persistent_id(self, thing: Any) -> int | None:
                if not isinstance(thing, Future):
                    return None
                futures.append(thing)
                return len(futures) - 1

        Packer(data := io.BytesIO()).dump(self)
        return data.getvalue(), futures

    @staticmethod
    def unpack(data: bytes, values: list[Any]) -> "Work":
        class Unpacker(pickle.Unpickler):
            def persistent_load(self, index: int) -> Any:
                return values[index]

        return Unpacker(io.BytesIO(data)).load()


class MissingModuleError(ClusterError):
    """A worker cannot import `module`, which the signal needs."""

    module = ""


@dataclass
class _Job:
    lock: threading.Lock = field(default_factory=threading.Lock)
    signal: Signal | None = None
    #: The pickled signal, if each thread needs its own, and those copies.
    pickled: bytes = b""
    copies: threading.local = field(default_factory=threading.local)
    round: int = -1
    requests: Sequence[Request] = ()

    def own_signal(self, worker: Any, name: str) -> Signal:
        """The signal for this thread. A callable may keep state, which no other should touch."""
        if self.signal is None:
            pickled = scheduler_metadata(worker, ["dsfft", name, "signal"])
            self.signal = self.copies.signal = _unpickle_signal(worker, pickled)
            self.pickled = b"" if self.signal.thread_safe else pickled
        elif not hasattr(self.copies, "signal"):
            self.copies.signal = self.signal
            if self.pickled:
                # One that can exist only once in a process (a port, a licence) is shared.
                with contextlib.suppress(Exception):
                    self.copies.signal = pickle.loads(self.pickled)
        return self.copies.signal


_jobs: dict[str, _Job] = {}
_jobs_lock = threading.Lock()


def entry_point() -> Callable[..., tuple[Any, ...]]:
    """The function that Dask runs.

    It is nested so that it is pickled by value: a scheduler then needs no dsfft, and a worker
    without it, or with another version, can say so.
    """

    def sample(work: bytes, held: Any, job: str, version: str, timed: bool) -> tuple[Any, ...]:
        import importlib

        from distributed import get_worker

        worker = get_worker()
        key = worker.get_current_task()

        def announce(stage: str) -> None:
            if timed:
                worker.log_event(job, [key, stage, worker.address])

        announce("loading")
        try:
            theirs = importlib.import_module("dsfft").__version__
            if theirs != version:
                return "incompatible", worker.address, f"has dsfft {theirs}, another version"
            task = importlib.import_module("dsfft.execution.task")
        except (ImportError, AttributeError) as error:
            return "incompatible", worker.address, f"cannot import dsfft ({error})"
        return task.perform(worker, job, work, held, announce)

    return sample


def exit_point() -> Callable[[str], None]:
    """The function that makes a worker forget a job, pickled by value too."""

    def forget(job: str) -> None:
        import sys

        getattr(sys.modules.get("dsfft.execution.task"), "_jobs", {}).pop(job, None)

    return forget


def cleanup_plugin(job: str, owner: str) -> Any:
    """A scheduler plugin that drops a job's signal, credentials and all, if its client dies."""
    from distributed import SchedulerPlugin

    class DropSignal(SchedulerPlugin):  # nested, to be pickled by value too
        def remove_client(self, scheduler: Any, client: str) -> None:
            if client == owner:
                scheduler.set_metadata(["dsfft", job], None)
                scheduler.remove_plugin(job)

    return DropSignal()


def perform(
    worker: Any, name: str, work: bytes, held: Any, announce: Callable[[str], None]
) -> tuple[Any, ...]:
    """("done", pieces, seconds) or ("error", pieces, pickled error, its text)."""
    try:
        number, plan, spans, cuts = Work.unpack(work, held)
        job = _job(name)
        with job.lock:
            signal = job.own_signal(worker, name)
            if job.round != number:
                plan = plan or scheduler_metadata(worker, ["dsfft", name, "plan"])
                job.round, job.requests = pickle.loads(plan)
            if job.round != number:
                raise ClusterError("The task belongs to a round that has ended.")
            requests = job.requests
        # Loading a model counts neither as the cost of a point nor against the timeout.
        if named := getattr(signal, "named", None):
            named.load()
        announce("sampling")
        pieces, seconds, failure = measure_spans(signal, requests, spans, cuts)
    except BaseException as error:
        return "error", [], *_pack(worker, error)
    if failure is not None:
        return "error", pieces, *_pack(worker, failure)
    return "done", pieces, seconds


def unpack_error(data: bytes, text: str) -> BaseException:
    try:
        return pickle.loads(data)
    except Exception:
        return ClusterError(f"A task failed on a worker:\n{text}")


def _pack(worker: Any, error: BaseException) -> tuple[bytes, str]:
    import cloudpickle

    text = redact("".join(traceback.format_exception(error)).rstrip())
    if not isinstance(error, Exception):
        error = ClusterError(f"A task was stopped by {type(error).__name__} on {worker.address}.")
    if not isinstance(error, DsfftError):
        error.add_note(f"On the worker {worker.address} (process {os.getpid()}):\n{text}")
    try:
        return cloudpickle.dumps(error), text
    except Exception:
        return b"", text


def _job(name: str) -> _Job:
    with _jobs_lock:
        job = _jobs[name] = _jobs.pop(name) if name in _jobs else _Job()
        for old in list(_jobs)[:-_KEPT_JOBS]:
            del _jobs[old]
        return job


def _unpickle_signal(worker: Any, data: bytes) -> Signal:
    try:
        return pickle.loads(data)
    except DsfftError:
        raise
    except ModuleNotFoundError as error:
        missing = MissingModuleError(
            f"The worker {worker.address} cannot import the module {error.name!r}, which the "
            'signal needs. Install it on every worker, or give f as "file.py:name", which is '
            "sent to them."
        )
        missing.module = error.name or ""
        raise missing from None
    except Exception as error:
        raise ClusterError(
            f"The worker {worker.address} cannot unpickle the signal "
            f"({redact(f'{type(error).__name__}: {error}')}). Give it the same Python and packages "
            'as this process, or give f as "module:name", which each worker loads for itself.'
        ) from None
