"""The interface between `ArraySignal` and each way of storing an array."""

import hashlib
import os
import threading
import uuid
import weakref
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np

from dsfft.signals.files.encoding import PLAIN, Encoding
from dsfft.signals.files.grid import Box, ChunkGrid


@dataclass(frozen=True)
class Layout:
    """What a read costs.

    Attributes:
        medium: "memory"; "mapped", a contiguous local file in which single entries are cheap; or
            "chunked", where reading one entry fetches its whole chunk.
        chunks: the shape of the smallest unit that can be fetched: the inner chunk of a shard,
            or a run of contiguous bytes of a file. Chunks at the far edges may be smaller.
        itemsize: stored bytes per entry, uncompressed.
    """

    medium: Literal["memory", "mapped", "chunked"]
    chunks: tuple[int, ...]
    itemsize: int


class Axis(NamedTuple):
    """The labels of one axis. The spacing is negative where the coordinate descends."""

    name: str
    spacing: float | None = None
    unit: str = ""


class Source(ABC):
    """An array's entries as they are stored. It can be pickled, and read from many threads.

    Attributes:
        grid: the chunks of a stored array; None in memory.
        location: the absolute path, or the URL without credentials.
        variable: the array's name within a file that can hold several.
        encoding: how stored entries become values.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    layout: Layout
    grid: ChunkGrid | None = None
    location: str | None = None
    variable: str | None = None
    encoding: Encoding = PLAIN
    axes: tuple[Axis, ...] | None = None

    def require_room(self) -> None:
        """Refuse an array whose smallest readable part does not fit in memory."""
        return

    @abstractmethod
    def take(self, points: np.ndarray) -> np.ndarray:
        """A new (n,) array, perhaps masked, of the entries at (n, dim) indices."""

    @abstractmethod
    def read(self, box: Box) -> np.ndarray:
        """The entries of a box, perhaps masked, and perhaps a view."""

    @abstractmethod
    def version(self) -> object:
        """Something whose `repr` changes when the entries do. No later read comes from a cache."""


def describe(location: str | None, variable: str | None = None) -> str:
    """What messages call an array."""
    if variable:
        return f"the variable {variable!r}" + (f" of {location}" if location else "")
    return location or "the array"


def content_hash(data: np.ndarray) -> str:
    """A hash of the entries in C order, made without copying more than a megabyte or so."""
    digest = hashlib.sha256()
    parts = [np.ma.getdata(data)]
    if np.ma.is_masked(data):
        parts.append(np.ma.getmaskarray(data))
    for part in parts:
        flags: Any = ["external_loop", "buffered", "zerosize_ok"]
        for block in np.nditer(part, flags, order="C", buffersize=2**17):
            digest.update(np.ascontiguousarray(block).view(np.uint8).data)
    return digest.hexdigest()


class Handle:
    """Something that each process opens for itself, once: `opener(*arguments)`.

    Only the recipe is pickled, and its copies within a process share what it opened.
    """

    def __init__(self, opener: Callable[..., Any], *arguments: Any, opened: Any = None) -> None:
        self._opener, self._arguments = opener, arguments
        self._opened, self._process = opened, os.getpid()
        self._token = uuid.uuid4().hex
        self._lock = threading.Lock()

    def get(self) -> Any:
        with self._lock:
            if self._opened is None or self._process != os.getpid():
                self._opened, self._process = self._opener(*self._arguments), os.getpid()
            return self._opened

    def forget(self) -> None:
        """Open it afresh when it is next needed, here and in the copies made from now on."""
        with self._lock:
            self._opened, self._token = None, uuid.uuid4().hex

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared_handle, (self._token, self._opener, self._arguments)


_RECEIVED: "weakref.WeakValueDictionary[str, Handle]" = weakref.WeakValueDictionary()


def _shared_handle(token: str, opener: Callable[..., Any], arguments: tuple[Any, ...]) -> Handle:
    handle = Handle(opener, *arguments)
    handle._token = token
    return _RECEIVED.setdefault(token, handle)
