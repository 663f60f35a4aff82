"""Where a job's tasks run."""

from collections.abc import Callable
from typing import Any

from dsfft.core.errors import ArgumentError
from dsfft.core.goal import finite_number, whole_number
from dsfft.core.memory import require_memory
from dsfft.execution.cluster import Cluster, active_client, check_client
from dsfft.execution.inline import InThread
from dsfft.execution.pieces import Runner
from dsfft.signals.base import Signal

# Sending a larger in-memory array to workers takes longer than reading its entries here.
_SENT_BYTES = 2**24
# A Python process with NumPy and Dask, before it loads the signal.
_WORKER_BYTES = 10**8


def choose_runner(
    signal: Signal,
    workers: int | None,
    client: Any,
    timeout: float | None,
    on_dashboard: Callable[[str], None] | None,
    has_store: bool,
) -> Runner:
    """Check the arguments. No process starts and no connection opens until the first task."""
    if workers is not None:
        workers = whole_number("workers", workers, 0)
        if client is not None:
            raise ArgumentError(
                "Give workers, to start local processes, or client, to use a cluster, but not both."
            )
        require_memory(workers * _WORKER_BYTES, f"Starting {workers:,} workers", "Ask for fewer.")
    if timeout is not None:
        timeout = finite_number("task_timeout", timeout, positive=True)
    if client is not None:
        check_client(client)
    elif timeout is None and getattr(signal, "remote", None):
        workers = 0  # threads wait for a server as well as processes do, and know of each other
    elif workers is None:
        client = active_client()
    here = client is None and not workers
    if here and timeout is not None:
        raise ArgumentError(
            "task_timeout needs workers or a client: a call in this thread cannot be stopped."
        )
    if here or signal.in_place or _too_large_to_send(signal):
        return InThread(signal, has_store)

    from dsfft.execution.dispatch import OnDask
    from dsfft.execution.local import LocalWorkers

    cluster = Cluster(client) if workers is None else LocalWorkers(workers, bool(on_dashboard))
    return OnDask(signal, cluster, timeout, on_dashboard, has_store)


def _too_large_to_send(signal: Any) -> bool:
    return signal.medium == "memory" and signal.problem.size * signal.layout.itemsize > _SENT_BYTES
