"""One job: a search, the workers that sample for it, and the store that keeps it."""

import contextlib
import os
import signal as signals
import threading
from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

from dsfft.core.errors import ArgumentError, StoreError
from dsfft.core.expansion import Expansion
from dsfft.core.goal import Goal, finite_number, whole_number
from dsfft.core.memory import require_memory
from dsfft.core.report import Progress
from dsfft.execution.cluster import Cluster, active_client, check_client
from dsfft.execution.failures import Probation
from dsfft.execution.inline import InThread
from dsfft.signals.base import Signal
from dsfft.signals.computed import Computed
from dsfft.solvers.loop import Rounds
from dsfft.solvers.search import Search

if TYPE_CHECKING:
    from dsfft.execution.dispatch import OnDask

# Sending a larger in-memory array to workers takes longer than reading its entries here.
_SENT_BYTES = 2**24
# A Python process with NumPy and Dask, before it loads the signal.
_WORKER_BYTES = 10**8


def run_job(
    signal: Signal,
    goal: Goal,
    search: Search,
    *,
    method: str,
    workers: int | None = None,
    client: Any = None,
    store: Any = None,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    task_timeout: float | None = None,
    after_round: Callable[[Progress], None] | None = None,
    on_dashboard: Callable[[str], None] | None = None,
) -> Expansion:
    """Run `search` to its end. `method` is the user's choice, as text, for the store."""
    rounds = Rounds(signal, goal, search)
    runner: InThread | OnDask | Probation
    runner = _choose_runner(signal, workers, client, task_timeout, on_dashboard)
    nothing_to_close = store is None and isinstance(runner, InThread)
    if isinstance(signal, Computed) and signal.missing == "skip":
        runner = Probation(runner, lambda: bool(rounds.history))
    if nothing_to_close:
        rounds.run(runner, after_round)
        return rounds.expansion()

    with _unwinding_on_sigterm(), contextlib.closing(runner):
        if store is None:
            rounds.run(runner, after_round)
            return rounds.expansion()

        from dsfft.storage.journal import Journal
        from dsfft.storage.objects import open_objects
        from dsfft.storage.result import check_overwrite

        check_overwrite(overwrite)
        objects = open_objects(store, storage_options, write=True)
        if not objects.rewritable:
            raise StoreError(
                f"A job rewrites its result each round, which the store {objects.name} does not "
                "allow. Run it with a folder, and then save the spectrum there."
            )
        journal = Journal(objects, signal, goal, method, runner)

        def publish(state: Progress) -> None:
            # A callback that loads the store must find the round that it was told of.
            journal.publish(rounds.expansion, wait=after_round is not None)
            if after_round is not None:
                after_round(state)

        with journal.open(overwrite, search.method):
            if journal.result is not None:
                return journal.result
            rounds.run(journal, publish)
            expansion = rounds.expansion()
            journal.finish(expansion)
            return expansion


def _choose_runner(
    signal: Signal,
    workers: int | None,
    client: Any,
    timeout: float | None,
    on_dashboard: Callable[[str], None] | None,
) -> "InThread | OnDask":
    """Check the arguments. No process starts and no connection opens until the first task."""
    if workers is not None and client is not None:
        raise ArgumentError(
            "Give workers, to start local processes, or client, to use a cluster, but not both."
        )
    if timeout is not None:
        timeout = finite_number("task_timeout", timeout, positive=True)
    if workers is not None:
        workers = whole_number("workers", workers, 1)
        require_memory(workers * _WORKER_BYTES, f"Starting {workers:,} workers", "Ask for fewer.")
    elif client is not None:
        check_client(client)
    elif (client := active_client()) is None:
        if timeout is not None:
            raise ArgumentError(
                "task_timeout needs workers or a client: a call in this thread cannot be stopped."
            )
        return InThread(signal)
    if signal.medium == "memory":
        array: Any = signal
        if array.problem.size * array.layout.itemsize > _SENT_BYTES:
            return InThread(signal)

    from dsfft.execution.dispatch import OnDask
    from dsfft.execution.local import LocalWorkers

    cluster = Cluster(client) if workers is None else LocalWorkers(workers, bool(on_dashboard))
    return OnDask(signal, cluster, timeout, on_dashboard)


@contextlib.contextmanager
def _unwinding_on_sigterm() -> Iterator[None]:
    """Make SIGTERM end the job as Ctrl-C does, unless the program handles it itself."""
    ours = (
        threading.current_thread() is threading.main_thread()
        and signals.getsignal(signals.SIGTERM) is signals.SIG_DFL
    )
    if not ours:
        yield
        return

    job = os.getpid()

    def stop(number: int, frame: Any) -> None:
        signals.signal(number, signals.SIG_DFL)
        if os.getpid() != job:  # a child that the user's function has forked
            signals.raise_signal(number)
        raise _Terminated

    signals.signal(signals.SIGTERM, stop)
    try:
        yield
    except _Terminated:
        raise SystemExit(128 + signals.SIGTERM) from None
    finally:
        signals.signal(signals.SIGTERM, signals.SIG_DFL)


class _Terminated(BaseException):
    """Not a SystemExit, which would count as the user's function exiting."""
