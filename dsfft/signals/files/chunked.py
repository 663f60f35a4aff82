"""Arrays in which reading one entry fetches its whole chunk."""

import threading
from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from math import prod
from typing import Any

import numpy as np

from dsfft.core.errors import DsfftError
from dsfft.core.memory import require_memory
from dsfft.signals.files.failures import reporting, retry
from dsfft.signals.files.grid import Box, ChunkGrid, packed_strides, run_shape
from dsfft.signals.files.source import Layout, Source, content_hash, describe

# Reads in flight. A network needs many to hide its latency; a disk, enough to overlap decoding.
REMOTE_READS = 16
LOCAL_READS = 4
# Large chunks get fewer, so that those in flight fit in this many bytes.
BYTES_IN_FLIGHT = 2**27
# A contiguous array behind a network or a library is read in runs of a thousandth of it, within
# these limits. An object store sends about the larger in the time that it takes to answer.
RUN_BYTES = (2**16, 2**20)

Reader = Callable[[Box], np.ndarray]


def runs(shape: Sequence[int], itemsize: int, strides: Sequence[int] = ()) -> tuple[int, ...]:
    """The chunks in which to read an array that has none. Without strides it is in C order."""
    size = min(max(prod(shape) * itemsize // 1024, RUN_BYTES[0]), RUN_BYTES[1])
    return run_shape(shape, strides or packed_strides(shape, itemsize), size)


class ChunkedSource(Source):
    """Groups reads by chunk, and fetches each chunk once per call, several at a time."""

    grid: ChunkGrid
    # Whether chunks may come as masked arrays.
    masked = False
    # Whether the reader takes any box, and is quicker over many chunks than a loop here.
    reads_boxes = False
    # Values that no message may show.
    secrets: Mapping[str, Any] | None = None

    def __init__(
        self,
        shape: Sequence[int],
        dtype: np.dtype,
        chunks: Sequence[int | Sequence[int]],
        concurrency: int,
    ) -> None:
        self.grid = ChunkGrid(shape, chunks)
        self.shape, self.dtype = self.grid.shape, np.dtype(dtype)
        self.layout = Layout("chunked", self.grid.largest, self.dtype.itemsize)
        # What one chunk unpacks to. A format may declare chunks that are larger than the array.
        self.chunk_bytes = prod(self.grid.largest) * self.dtype.itemsize
        self.concurrency = max(1, min(concurrency, BYTES_IN_FLIGHT // max(1, self.chunk_bytes)))

    def require_room(self) -> None:
        require_memory(
            2 * self.chunk_bytes,  # a codec holds its input and its output
            f"Reading one chunk of {describe(self.location, self.variable)}",
            "Store the array in smaller chunks, of a few MB each.",
        )

    @abstractmethod
    def reader(self) -> Reader:
        """A thread-safe function that reads the box of one chunk. It serves one call."""

    def chunk_name(self, chunk: Sequence[int]) -> str:
        spans = ", ".join(f"{part.start}:{part.stop}" for part in self.grid.box(chunk))
        return f"chunk {tuple(map(int, chunk))}, entries [{spans}],"

    def take(self, points: np.ndarray) -> np.ndarray:
        values = self._empty((len(points),))
        chunks = self.grid.locate(points)
        order, firsts = self.grid.group(chunks)
        fetch = self._fetcher()

        def gather(first: int, last: int) -> None:
            rows = order[first:last]
            chunk = chunks[rows[0]]
            corner = [part.start for part in self.grid.box(chunk)]
            values[rows] = fetch(chunk)[tuple((points[rows] - corner).T)]

        self._each(gather, zip(firsts, [*firsts[1:], len(points)], strict=False), len(firsts))
        return values

    def read(self, box: Box) -> np.ndarray:
        count, _ = self.grid.cover(box)
        fetch = self._fetcher()
        if count == 1:
            ((chunk, inside, _),) = self.grid.split(box)
            whole: Any = fetch(chunk)
            part = whole[(*inside, ...)]
            # A small view would keep its whole chunk in memory.
            return part if 2 * part.size >= whole.size else part.copy()
        ranges = self.grid.ranges(box)
        if self.reads_boxes and count and all(wanted.step == 1 for wanted in ranges):
            try:
                return self.reader()(tuple(slice(wanted.start, wanted.stop) for wanted in ranges))
            except (DsfftError, MemoryError):
                raise
            except Exception:
                pass  # the loop below tries again, and names the chunk at fault
        values = self._empty(tuple(map(len, ranges)))

        def place(chunk: Sequence[int], inside: Box, target: Box) -> None:
            values[target] = fetch(chunk)[inside]

        self._each(place, self.grid.split(box), count)
        return values

    def chunk_hash(self, last: bool = False) -> str:
        """A hash of the first or last chunk, for a store that says nothing about its versions."""
        return content_hash(self._fetcher()([n - 1 if last else 0 for n in self.grid.counts]))

    def _empty(self, shape: tuple[int, ...]) -> np.ndarray:
        values = np.empty(shape, self.dtype)
        return np.ma.MaskedArray(values, np.zeros(shape, bool)) if self.masked else values

    def _fetcher(self) -> Callable[[Any], np.ndarray]:
        self.require_room()
        name = describe(self.location, self.variable)
        with reporting(f"Could not open {name}", self.secrets):
            read = self.reader()

        def fetch(chunk: Any) -> np.ndarray:
            box = self.grid.box(chunk)
            try:
                values = np.asanyarray(retry(lambda: read(box)))
                if values.shape != tuple(part.stop - part.start for part in box):
                    raise ValueError(f"it came with the shape {values.shape}")
            except Exception:
                failure = f"The {self.chunk_name(chunk)} of {name} is corrupt or unreadable"
                with reporting(failure, self.secrets):
                    raise
            return values

        return fetch

    def _each(self, work: Callable[..., None], tasks: Iterable[tuple], count: int) -> None:
        """Call `work(*task)` for every task. After a failure or Ctrl-C, start no more."""
        queue, lock, stop = iter(tasks), threading.Lock(), threading.Event()

        def drain() -> None:
            try:
                while not stop.is_set():
                    with lock:
                        task = next(queue, None)
                    if task is None:
                        return
                    work(*task)
            except BaseException:
                stop.set()
                raise

        helpers = min(self.concurrency, count) - 1
        if helpers < 1:
            return drain()
        pool = ThreadPoolExecutor(helpers, "dsfft-read")
        try:
            others = [pool.submit(drain) for _ in range(helpers)]
            drain()
            for other in others:
                other.result()
        finally:
            stop.set()
            pool.shutdown(wait=False)
