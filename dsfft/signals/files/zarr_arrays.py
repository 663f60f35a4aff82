"""Zarr arrays, format 2 and 3, with or without shards."""

import json
import os
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import product
from math import prod
from typing import Any

import numpy as np
import zarr
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, ZipStore

from dsfft.core.errors import SignalError
from dsfft.core.secrets import redact
from dsfft.signals.files.chunked import LOCAL_READS, REMOTE_READS, ChunkedSource, Reader
from dsfft.signals.files.failures import is_absent, reporting, retry
from dsfft.signals.files.location import file_version, object_version
from dsfft.signals.files.source import Handle, content_hash, describe
from dsfft.signals.files.zarr_internals import (
    base_store,
    buffers,
    closing_at_exit,
    object_info,
    run,
)
from dsfft.signals.files.zarr_reads import ChunkStore

# The chunks whose size and time go into a fingerprint: about 0.2 s of work, on disk or remotely.
LOCAL_STAMPS = 2**15
REMOTE_STAMPS = 8


class ZarrSource(ChunkedSource):
    """An array of `store`. `secrets` are values to hide besides the store's own options."""

    def __init__(self, store: Any, array: zarr.Array, secrets: Any) -> None:
        base = base_store(store)
        local = isinstance(store, LocalStore | MemoryStore | ZipStore)
        super().__init__(
            array.shape, array.dtype, array.chunks, LOCAL_READS if local else REMOTE_READS
        )
        self.location, self.variable = store_location(store), array.path or None
        self.secrets = {"given": secrets, "own": store_secrets(store)}
        self._metadata, self._path = array.metadata, array.path
        self._objects = array.shards or array.chunks
        self.chunk_bytes = prod(array.chunks) * self.dtype.itemsize
        # Zarr reads ten chunks at once whatever their size, and those of a shard one by one.
        self.reads_boxes = self.concurrency >= LOCAL_READS and (local or not array.shards)
        if type(store) is LocalStore:
            self._store = Handle(_local_store, self.location)
        elif type(store) is ZipStore:
            # A copy of a store that is open for writing would empty the file.
            self._store = Handle(_zip_store, self.location, opened=store)
        else:
            self._store = Handle(closing_at_exit, store)
        if _unpickles(self._metadata.to_dict()):
            raise SignalError(
                f"The chunks of {describe(self.location, self.variable)} are pickles, which are "
                "never loaded because they could run code. Store the array with another codec."
            )
        self._folder = self.location if isinstance(base, LocalStore) else None

    def reader(self) -> Reader:
        own = self._key("zarr.json" if self._metadata.zarr_format == 3 else ".zarray")
        name = describe(self.location, self.variable)
        store = ChunkStore(self._store.get(), name, (own, ".zmetadata"), self.secrets)
        array: Any = zarr.Array(zarr.AsyncArray(self._metadata, StorePath(store, self._path)))
        return array.__getitem__

    def chunk_name(self, chunk: Sequence[int]) -> str:
        corner = [part.start for part in self.grid.box(chunk)]
        key = self._chunk_key([i // n for i, n in zip(corner, self._objects, strict=True)])
        return f"{super().chunk_name(chunk)} stored as {key},"

    def version(self) -> object:
        metadata = self._metadata.to_dict()
        metadata.pop("attributes", None)  # those that matter are in the encoding
        with reporting(f"Could not read {describe(self.location, self.variable)}", self.secrets):
            return json.dumps(metadata, sort_keys=True, default=repr), self._stamps()

    def _stamps(self) -> object:
        base = base_store(self._store.get())
        if self._folder is not None:
            paths = [os.path.join(self._folder, key) for key in self._some_keys(LOCAL_STAMPS)]
            return [file_version(path) for path in paths]
        if isinstance(base, ZipStore):
            if base.read_only:
                self._store.forget()
            return file_version(str(self.location))
        if isinstance(base, FsspecStore):
            base.fs.invalidate_cache()
            some = self._some_keys(REMOTE_STAMPS)
            stamps = [retry(partial(_remote_stamp, base, key)) for key in some]
            if any(stamps):
                return stamps
        if type(base) is MemoryStore:
            stored = buffers(base)
            keys = sorted(key for key in stored if key.startswith(self._key("")))
            return [(key, content_hash(stored[key].as_numpy_array())) for key in keys]
        return self.chunk_hash()

    def _some_keys(self, limit: int) -> Iterator[str]:
        """Every chunk's key, or `limit` of them: the first, the last, and a fixed random draw."""
        counts = [-(-n // size) for n, size in zip(self.shape, self._objects, strict=True)]
        if np.prod(counts, dtype=float) <= limit:
            return map(self._chunk_key, product(*map(range, counts)))
        # RandomState's stream is the same in every version of NumPy.
        drawn = np.random.RandomState(0).randint(0, counts, (limit, len(counts)), np.int64)
        drawn[0], drawn[-1] = 0, np.subtract(counts, 1)
        return map(self._chunk_key, drawn.tolist())

    def _chunk_key(self, index: Sequence[int]) -> str:
        return self._key(self._metadata.encode_chunk_key(tuple(index)))

    def _key(self, name: str) -> str:
        return f"{self._path}/{name}" if self._path else name


def store_location(store: Any) -> str | None:
    """The absolute path, or URL without credentials, of a store that has one."""
    base = base_store(store)
    if isinstance(base, LocalStore):
        return os.path.abspath(base.root)
    if isinstance(base, ZipStore):
        return os.path.abspath(base.path)
    if isinstance(base, FsspecStore):
        files = getattr(base.fs, "sync_fs", base.fs)
        url = base.path if "://" in base.path else files.unstrip_protocol(base.path)
        return redact(url).removeprefix("file://")
    return None


def store_secrets(store: Any) -> Any:
    """The options with which a store reaches its server."""
    return getattr(getattr(base_store(store), "fs", None), "storage_options", None)


def _unpickles(metadata: Any) -> bool:
    """Whether any codec, however deep in a shard, is that of `pickle`."""
    if isinstance(metadata, dict):
        if metadata.get("id") == "pickle" or metadata.get("name") == "numcodecs.pickle":
            return True
        metadata = [value for key, value in metadata.items() if key != "attributes"]
    return isinstance(metadata, list | tuple) and any(map(_unpickles, metadata))


def _remote_stamp(store: FsspecStore, key: str) -> object:
    try:
        return object_version(object_info(store, key))
    except FileNotFoundError as error:
        if is_absent(error):
            return None
        raise


def _local_store(path: str) -> LocalStore:
    return LocalStore(path, read_only=True)


def _zip_store(path: str) -> ZipStore:
    return run(ZipStore.open(path, mode="r"))
