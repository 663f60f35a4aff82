"""A task as a worker sees it.

The signal, and a round's plan if it is large, wait in the scheduler's metadata. A worker fetches
each once, when it first needs it, so a late joiner is no special case and no task is tied to the
worker that holds some data.
"""

import os
import pickle
import threading
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from dsfft.core.errors import ClusterError, DsfftError
from dsfft.core.secrets import redact
from dsfft.execution.pieces import Span, measure_spans
from dsfft.sampling.base import Request
from dsfft.signals.base import Signal

# A killed job cannot tell its workers to forget it, so they keep only the latest few.
_KEPT_JOBS = 8


class Work(NamedTuple):
    """`plan` holds the round's pickled requests, or is None if the scheduler has them."""

    round: int
    plan: bytes | None
    spans: list[Span]


class MissingModuleError(ClusterError):
    """A worker cannot import `module`, which the signal needs."""

    module = ""


@dataclass
class _Job:
    lock: threading.Lock = field(default_factory=threading.Lock)
    signal: Signal | None = None
    round: int = -1
    requests: Sequence[Request] = ()


_jobs: dict[str, _Job] = {}
_jobs_lock = threading.Lock()


def entry_point() -> Callable[..., tuple[Any, ...]]:
    """The function that Dask runs.

    It is nested so that it is pickled by value: a scheduler then needs no dsfft, and a worker
    without it, or with another version, can say so.
    """

    def sample(work: bytes, job: str, version: str, timed: bool) -> tuple[Any, ...]:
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
                return "unfit", worker.address, f"has dsfft {theirs}, another version"
            task = importlib.import_module("dsfft.execution.task")
        except (ImportError, AttributeError) as error:
            return "unfit", worker.address, f"cannot import dsfft ({error})"
        return task.perform(worker, job, work, announce)

    return sample


def exit_point() -> Callable[[str], None]:
    """The function that makes a worker forget a job, pickled by value too."""

    def forget(job: str) -> None:
        import sys

        getattr(sys.modules.get("dsfft.execution.task"), "_jobs", {}).pop(job, None)

    return forget


def perform(
    worker: Any, name: str, work: bytes, announce: Callable[[str], None]
) -> tuple[Any, ...]:
    """("done", pieces, seconds) or ("error", pieces, pickled error, its text)."""
    try:
        number, plan, spans = pickle.loads(work)
        job = _job(name)
        with job.lock:
            if job.signal is None:
                job.signal = _unpickle_signal(worker, _fetch(worker, name, "signal"))
            if job.round != number:
                job.round, job.requests = pickle.loads(plan or _fetch(worker, name, "plan"))
            if job.round != number:
                raise ClusterError("The task belongs to a round that has ended.")
            signal, requests = job.signal, job.requests
        # Loading a model counts neither as the cost of a point nor against the timeout.
        if named := getattr(signal, "named", None):
            named.load()
        announce("sampling")
        pieces, seconds, failure = measure_spans(signal, requests, spans)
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


def _fetch(worker: Any, job: str, what: str) -> bytes:
    from distributed.utils import sync

    return sync(worker.loop, worker.scheduler.get_metadata, keys=["dsfft", job, what])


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
