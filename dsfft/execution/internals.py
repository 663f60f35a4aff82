"""The one thing that we need of `distributed` for which it has no public call."""

from typing import Any


def scheduler_metadata(worker: Any, keys: list[str]) -> Any:
    """`Client.get_metadata` from a task's thread.

    `get_client()` would leave a default client in the worker, and so send to the cluster any Dask
    array that the user's function computes.
    """
    from distributed.utils import sync

    return sync(worker.loop, worker.scheduler.get_metadata, keys=keys)
