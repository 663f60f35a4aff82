"""A Dask cluster that belongs to the user."""

import contextlib
import logging
import sys
from typing import Any

from dsfft.core.errors import ArgumentError, ArgumentTypeError, ClusterError
from dsfft.core.secrets import redact


def active_client() -> Any:
    """The user's current Dask client, if there is one that this thread can wait on."""
    distributed = sys.modules.get("distributed")
    if distributed is None:
        return None
    try:
        client = distributed.Client.current()
    except ValueError:
        return None
    if _in_task():
        return None  # the cluster is already at work on such tasks
    return client if client.status == "running" and not client.asynchronous else None


def _in_task() -> bool:
    from distributed import get_worker

    try:
        return get_worker() is not None
    except ValueError:
        return False


def check_client(client: Any) -> None:
    if isinstance(client, str):
        if not client.strip():
            raise ArgumentError("client is empty text. Give an address such as tcp://host:8786.")
        return
    from distributed import Client
    from distributed.deploy import Cluster as DaskCluster

    if not isinstance(client, Client | DaskCluster):
        raise ArgumentTypeError(
            f"client must be a Dask client or a scheduler's address, not {type(client).__name__}."
        )
    if client.asynchronous:
        raise ArgumentError("client is asynchronous. Give a blocking one, or its address.")


def setting(name: str, default: float | str) -> float:
    """A number, or a time in seconds, from Dask's configuration under `dsfft`."""
    import dask

    value = dask.config.get(f"dsfft.{name}", default)
    with contextlib.suppress(ValueError, TypeError, KeyError, IndexError):
        if (number := float(dask.utils.parse_timedelta(value))) >= 0:
            return number
    raise ArgumentError(f"The Dask setting dsfft.{name} must be like {default!r}, not {value!r}.")


class Cluster:
    """A connection to a scheduler, which is closed at the end only if it was opened here."""

    #: Whether the workers run on this machine, as our own processes.
    local = False
    #: The workers to wait for before the first task.
    expected = 1

    def __init__(self, client: Any) -> None:
        self._given = client
        self.client: Any = None
        self._stack = contextlib.ExitStack()

    def start(self) -> None:
        from distributed import Client, worker_client

        if _in_task():
            # The task gives up its thread while it waits, or none might be left for the samples.
            self._stack.enter_context(worker_client())
        if isinstance(self._given, Client):
            if self._given.status != "running":
                raise ClusterError(f"The Dask client is {self._given.status}. Connect a new one.")
            self.client = self._given
            return
        address = getattr(self._given, "scheduler_address", self._given)
        try:
            timeout = setting("connect-timeout", "15s")
            self.client = Client(self._given, timeout=timeout, set_as_default=False)
            return
        except (OSError, ValueError, TypeError, RuntimeError, AssertionError) as error:
            if isinstance(error, ArgumentError):
                raise
            cause = redact(str(error.__cause__ or error))
        raise ClusterError(
            f"Cannot connect to a Dask scheduler at {redact(address)} ({cause}). Check that it is "
            "running, its address, and Dask's TLS settings if it uses them."
        )

    def dashboard(self) -> str | None:
        """The address of the dashboard, if the scheduler serves one."""
        with contextlib.suppress(KeyError):
            return self.client.dashboard_link or None
        return None

    def replace_dead(self, progress: int) -> None:
        """Replace workers that have died. `progress` grows with each finished task."""

    def can_restart(self, worker: str) -> bool:
        return bool(self._describe(worker).get("nanny"))

    def _describe(self, worker: str) -> dict[str, Any]:
        return self.client.scheduler_info(n_workers=-1)["workers"].get(worker, {})

    def restart(self, worker: str) -> None:
        """Have a hung worker replaced, without waiting for that."""
        import asyncio

        async def restart() -> None:
            with contextlib.suppress(Exception):
                await self.client.restart_workers([worker], raise_for_error=False)

        asyncio.run_coroutine_threadsafe(restart(), self.client.loop.asyncio_loop)

    def close(self) -> None:
        self._disconnect()
        self._stack.close()

    def _disconnect(self) -> None:
        if self.client is not None and self.client is not self._given:
            # Dask logs a traceback for an attempt to reconnect that closing cuts short.
            logger, silence = logging.getLogger("distributed.client"), logging.Filter("nothing")
            logger.addFilter(silence)
            try:
                with contextlib.suppress(Exception):
                    self.client.close(timeout=2)
            finally:
                logger.removeFilter(silence)
