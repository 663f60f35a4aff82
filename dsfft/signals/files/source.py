"""The interface between `ArraySignal` and each way of storing an array."""

import hashlib
import os
import threading
import uuid
import weakref
from abc import ABC, abstractmethod
from collections import OrderedDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np

from dsfft.core.errors import ArgumentError, SignalError
from dsfft.core.problem import MAX_LENGTH
from dsfft.signals.files.encoding import PLAIN, Encoding
from dsfft.signals.files.grid import Box, ChunkGrid

# Files that a process keeps open. A mapped one takes two descriptors, and macOS allows 256.
OPEN_FILES = 64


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


class TabularError(SignalError):
    """What was opened as an array is a table, which `Table` reads.

    Attributes:
        columns: the times and values of a series on uneven times; None for a file of rows.
        x, y: the columns of the times and of the values, where they are known.
        unit: that of the times, if they are numbers.
        extension: the number of the FITS extension that holds the table.
    """

    def __init__(
        self,
        message: str,
        columns: dict[str, np.ndarray] | None = None,
        x: str | None = None,
        y: str | None = None,
        unit: str = "",
        extension: int | None = None,
    ) -> None:
        super().__init__(message)
        self.columns, self.x, self.y, self.unit, self.extension = columns, x, y, unit, extension


class Source(ABC):
    """An array's entries as they are stored. It can be pickled, and read from many threads.

    Attributes:
        grid: the chunks of a stored array; None in memory.
        location: the absolute path, or the URL without credentials.
        variable: the array's name within a file that can hold several.
        encoding: how stored entries become values.
        dims: the name of each axis, or none.
        coordinates: arrays that label some of the axes. One that has its axis's name is its scale.
        steps: the spacing and unit of the axes for which a header gives them.
        attributes: its units and names, as text.
        doubts: what had to be guessed.
        concurrency: how many reads are worth having in flight.
    """

    shape: tuple[int, ...]
    dtype: np.dtype
    layout: Layout
    grid: ChunkGrid | None = None
    location: str | None = None
    variable: str | None = None
    encoding: Encoding = PLAIN
    dims: tuple[str, ...] = ()
    coordinates: Mapping[str, "Source"] = {}
    steps: Mapping[str, tuple[float | None, str]] = {}
    attributes: Mapping[str, str] = {}
    doubts: tuple[str, ...] = ()
    concurrency = 1

    def scale(self, dim: str) -> "Source | None":
        """The coordinate that numbers an axis."""
        found = self.coordinates.get(dim)
        return found if found is not None and found.dims == (dim,) else None

    def values(self, box: Box | None = None) -> np.ndarray:
        """A coordinate's values. Unlike a signal's, they keep their type unless they are packed."""
        entries = self.read(box or (slice(None),) * len(self.shape))
        encoding = self.encoding
        if self.dtype.kind == "f" or (encoding.scale, encoding.offset) != (1, 0):
            return encoding.decode(np.asanyarray(entries), encoding.value_type(self.dtype)[0])
        return np.asarray(entries)

    def glance(self) -> np.ndarray:
        """Up to 1,000 entries from each of the first, middle and last chunks, to settle a guess."""
        grid = self.grid or ChunkGrid(self.shape, self.shape)
        if not self.shape or not grid.total:
            return np.empty(0, self.dtype)
        chunks = {tuple((n - 1) * place // 2 for n in grid.counts) for place in range(3)}
        # RandomState's stream is the same in every version of NumPy.
        draw: Any = np.random.RandomState(0).randint
        spans = [np.array([(s.start, s.stop) for s in grid.box(chunk)]) for chunk in sorted(chunks)]
        points = [draw(*span.T, (1000, len(self.shape)), np.int64) for span in spans]
        return np.ma.compressed(self.take(np.concatenate(points)))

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


def unnamed(axis: int) -> str:
    return f"axis_{axis}"


def describe(location: str | None, variable: str | None = None) -> str:
    """What messages call an array."""
    if variable:
        return f"the variable {variable!r}" + (f" of {location}" if location else "")
    return location or "the array"


def require_numbers(source: Source) -> None:
    """Refuse what has no spectrum."""
    if source.dtype.kind not in "biufc":
        fields = source.dtype.names
        fix = f"Pass one of its fields: {', '.join(fields)}" if fields else "Convert it to numbers"
        fault = f"it is not numeric: its type is {source.dtype}. {fix}"
    elif not source.shape:
        fault = "it is a scalar, with no axis"
    elif 0 in source.shape:
        fault = f"it is empty: its shape is {source.shape}"
    elif max(source.shape) > MAX_LENGTH:
        fault = f"its shape is {source.shape}, and an axis may have at most {MAX_LENGTH:,} entries"
    else:
        return
    error = ArgumentError if source.location is None else SignalError
    raise error(f"Cannot transform {describe(source.location, source.variable)}: {fault}.")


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
        self._given = opened is not None
        self._token = uuid.uuid4().hex
        self._lock = threading.Lock()

    def get(self) -> Any:
        with self._lock:
            opened = self._opened
            if opened is None or self._process != os.getpid():
                self._opened = opened = self._opener(*self._arguments)
                self._process = os.getpid()
        with _RECENT_LOCK:
            _RECENT[id(self)] = weakref.ref(self)
            _RECENT.move_to_end(id(self))
            oldest = _RECENT.popitem(last=False)[1]() if len(_RECENT) > OPEN_FILES else None
        if oldest is not None and not oldest._given:
            oldest._opened = None  # it closes once no read holds it
        return opened

    def forget(self) -> None:
        """Open it afresh when it is next needed, here and in the copies made from now on."""
        with self._lock:
            self._opened, self._token = None, uuid.uuid4().hex

    def __reduce__(self) -> tuple[Any, ...]:
        return _shared_handle, (self._token, self._opener, self._arguments)


_RECENT: "OrderedDict[int, weakref.ref[Handle]]" = OrderedDict()
_RECENT_LOCK = threading.Lock()
_RECEIVED: "weakref.WeakValueDictionary[str, Handle]" = weakref.WeakValueDictionary()


def _shared_handle(token: str, opener: Callable[..., Any], arguments: tuple[Any, ...]) -> Handle:
    handle = Handle(opener, *arguments)
    handle._token = token
    return _RECEIVED.setdefault(token, handle)
