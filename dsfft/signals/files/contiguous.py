"""Arrays that lie uncompressed in a file: mapped if the file is local, else read by range."""

import mmap
import os
import shutil
import tempfile
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from dsfft.core.errors import SignalError
from dsfft.signals.files.chunked import REMOTE_READS, ChunkedSource, Reader, runs
from dsfft.signals.files.failures import reporting
from dsfft.signals.files.grid import Box, ChunkGrid, packed_strides, run_shape
from dsfft.signals.files.location import Location
from dsfft.signals.files.memory import gather, owner
from dsfft.signals.files.source import Handle, Layout, Source
from dsfft.signals.files.streams import Packed

PAGE_BYTES = 4096
# The kernel maps the cached neighbours of each page that is touched, and they count as memory of
# the process. So the pages of a file above this size are let go after every few points.
RESIDENT_BYTES = 2**28
RESIDENT_POINTS = 256


class Placement(NamedTuple):
    """Where an array's entries are in its file. `offset` is that of the entry (0, ..., 0)."""

    offset: int
    dtype: np.dtype
    shape: tuple[int, ...]
    strides: tuple[int, ...]

    @classmethod
    def packed(
        cls, offset: int, dtype: np.dtype, shape: Sequence[int], fortran: bool = False
    ) -> "Placement":
        return cls(offset, dtype, tuple(shape), packed_strides(shape, dtype.itemsize, fortran))

    @property
    def end(self) -> int:
        """The size of the shortest file that holds every entry."""
        if 0 in self.shape or self.dtype.hasobject:
            return 0
        steps = zip(self.shape, self.strides, strict=True)
        return self.offset + sum((n - 1) * max(0, step) for n, step in steps) + self.dtype.itemsize

    def view(self, buffer: Any) -> np.ndarray:
        return np.ndarray(self.shape, self.dtype, buffer, self.offset, self.strides)


def contiguous(file: Location | Packed, placement: Placement) -> Source:
    """The array at a place in a file."""
    if isinstance(file, Location):
        require_size(file.name, file.size, placement.end)
        if file.remote:
            return RangeSource(file, placement)
    return MappedSource(file, placement)


def require_size(name: str, size: int, needed: int) -> None:
    if size < needed:
        raise SignalError(
            f"{name} is truncated: its header calls for {needed:,} bytes, and it has {size:,}. "
            "Copy or download it again."
        )


class MappedSource(Source):
    """A local file. A compressed one is first unpacked into a temporary file, once per process."""

    def __init__(self, file: Location | Packed, placement: Placement) -> None:
        self._origin = file.location if isinstance(file, Packed) else file
        self._maps = Handle(_map, file, placement)
        self._large = placement.end > RESIDENT_BYTES
        self.shape, self.dtype, self.location = placement.shape, placement.dtype, self._origin.name
        self.grid = ChunkGrid(self.shape, run_shape(self.shape, placement.strides, PAGE_BYTES))
        self.layout = Layout("mapped", self.grid.largest, self.dtype.itemsize)
        self._placement = placement

    def take(self, points: np.ndarray) -> np.ndarray:
        scattered, _ = self._open()
        data = self._placement.view(scattered)
        if not self._large:
            return gather(data, points)
        values = np.empty(len(points), self.dtype)
        # In file order, neighbours share their pages' faults.
        order = np.argsort(points @ np.array(self._placement.strides))
        for first in range(0, len(points), RESIDENT_POINTS):
            rows = order[first : first + RESIDENT_POINTS]
            values[rows] = gather(data, points[rows])
            _advise(scattered, "MADV_DONTNEED")
        return values

    def read(self, box: Box) -> np.ndarray:
        _, sequential = self._open()
        if self._large:
            _advise(sequential, "MADV_DONTNEED")
        return self._placement.view(sequential)[box]

    def version(self) -> object:
        self._maps.forget()
        return self._placement.offset, self._placement.strides, self._origin.version()

    def _open(self) -> tuple[mmap.mmap, mmap.mmap]:
        maps = self._maps.get()
        # Touching a page past the end of a file that has shrunk would kill the process.
        require_size(self._origin.name, maps[0].size(), self._placement.end)
        return maps


class RangeSource(ChunkedSource):
    """A remote file, read in runs."""

    def __init__(self, file: Location, placement: Placement) -> None:
        _, dtype, shape, strides = placement
        super().__init__(shape, dtype, runs(shape, dtype.itemsize, strides), REMOTE_READS)
        self._file, self._placement = file, placement
        self.location, self.secrets = file.name, file.secrets

    def reader(self) -> Reader:
        offset, dtype, _, strides = self._placement

        def read(box: Box) -> np.ndarray:
            start = offset + sum(part.start * step for part, step in zip(box, strides, strict=True))
            run = Placement(0, dtype, tuple(part.stop - part.start for part in box), strides)
            return run.view(self._file.read(start, start + run.end))

        return read

    def version(self) -> object:
        return self._placement.offset, self._placement.strides, self._file.version()


def from_memmap(data: np.ndarray) -> Source | None:
    """The source of a view of a `numpy.memmap`, if the file holds what the view shows."""
    root = owner(data)
    if not isinstance(root, np.memmap) or not isinstance(root.base, mmap.mmap):
        return None
    if root.mode == "c" or root.filename is None or not _maps_file(root):
        return None
    offset = root.offset + data.ctypes.data - root.ctypes.data
    placement = Placement(offset, data.dtype, data.shape, data.strides)
    return contiguous(Location(os.fspath(root.filename)), placement)


def _maps_file(root: np.memmap) -> bool:
    """Whether the file is still there, and begins as the map does: it may have been replaced."""
    seen = root.ravel("K")[: PAGE_BYTES // max(1, root.itemsize)].tobytes()
    try:
        return (
            Location(os.fspath(str(root.filename))).read(root.offset, root.offset + len(seen))
            == seen
        )
    except OSError:
        return False


def _map(file: Location | Packed, placement: Placement) -> tuple[mmap.mmap, mmap.mmap]:
    """Two maps of a file: one for scattered entries, and one on which the kernel reads ahead."""
    origin = file.location if isinstance(file, Packed) else file
    if not origin.remote and not os.path.exists(origin.url):
        raise SignalError(f"{origin.name} is not there. Every worker must reach it at this path.")
    with (
        reporting(
            f"Could not read {origin.name}, which may be truncated or corrupt", origin.secrets
        ),
        _unpack(file) if isinstance(file, Packed) else file.open() as plain,
    ):
        require_size(origin.name, os.fstat(plain.fileno()).st_size, placement.end)
        scattered, sequential = (
            mmap.mmap(plain.fileno(), 0, access=mmap.ACCESS_READ) for _ in range(2)
        )
    _advise(scattered, "MADV_RANDOM")
    return scattered, sequential


def _unpack(file: Packed) -> Any:
    plain = tempfile.TemporaryFile()  # noqa: SIM115
    try:
        with file.open() as stream:
            shutil.copyfileobj(stream, plain, 2**22)
        plain.flush()
    except BaseException:
        plain.close()
        raise
    return plain


def _advise(pages: mmap.mmap, advice: str) -> None:
    if hasattr(mmap, advice):  # Windows has none
        pages.madvise(getattr(mmap, advice))
