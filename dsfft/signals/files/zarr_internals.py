"""The private parts of Zarr that dsfft needs, which test_internals.py pins."""

import asyncio
import atexit
from collections.abc import AsyncIterator, Coroutine, Mapping, Sequence
from contextlib import suppress
from functools import cache
from typing import Any, TypeVar

from zarr.core.sync import sync
from zarr.storage import FsspecStore, MemoryStore, WrapperStore

T = TypeVar("T")


def run(coroutine: Coroutine[Any, Any, T], timeout: float | None = None) -> T:
    """Wait for a coroutine on Zarr's own event loop, to which a store's connections belong."""
    return sync(coroutine, timeout=timeout)


async def ensure_open(store: Any) -> None:
    await store._ensure_open()


def base_store(store: Any) -> Any:
    """The store inside any wrappers."""
    while isinstance(store, WrapperStore):
        store = store._store
    return store


def buffers(store: MemoryStore) -> Mapping[str, Any]:
    return store._store_dict


def object_info(store: FsspecStore, key: str) -> dict[str, Any]:
    """fsspec's `info` of a key. The public one would run on another loop than the store's."""
    return run(store.fs._info(f"{store.path}/{key}"))


class GetStore(WrapperStore):
    """A wrapper whose every read goes through `get`.

    Newer versions of Zarr have other ways to read, which would pass straight to the store inside.
    """

    _supports_sync_io = False

    @property
    def inner(self) -> Any:
        return self._store

    async def get_ranges(
        self, key: str, byte_ranges: Sequence[Any], *, prototype: Any, **_: Any
    ) -> AsyncIterator[Sequence[tuple[int, Any]]]:
        parts = await asyncio.gather(*(self.get(key, prototype, part) for part in byte_ranges))
        yield list(enumerate(parts))


def closing_at_exit(store: Any) -> Any:
    """gcsfs would close its session on another event loop than Zarr's, and print a traceback."""
    files = getattr(base_store(store), "fs", None)
    if type(files).__module__.startswith("gcsfs"):
        _close_at_exit(files)
    return store


@cache
def _close_at_exit(files: Any) -> None:
    def close() -> None:
        with suppress(Exception):
            run(files._session.close(), timeout=1)

    atexit.register(close)
