"""What grows with the number of positions waits in an unnamed temporary file, if it is large."""

import contextlib
import pickle
import tempfile
import weakref
from collections.abc import Iterator
from math import prod
from typing import IO, Any

import numpy as np

from dsfft.core.errors import StoreError

#: Maps, and sums towards them, of up to this size stay in memory.
HELD_BYTES = 2**27
_WRITTEN_ENTRIES = 2**20


def _temporary_file(owner: object) -> IO[bytes]:
    file = tempfile.TemporaryFile(prefix="dsfft-")  # noqa: SIM115
    weakref.finalize(owner, file.close)
    return file


@contextlib.contextmanager
def _writing() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise StoreError(
            f"Cannot keep the maps in the temporary folder ({error.strerror or error}). "
            "Set TMPDIR to a folder with more room."
        ) from error


class DiskArray:
    """An array that is read only as far as it is indexed. `numpy.asarray` reads it all."""

    def __init__(self, shape: tuple[int, ...], dtype: Any) -> None:
        self.shape, self.dtype, self.ndim = shape, np.dtype(dtype), len(shape)
        self.size = prod(shape)
        self.nbytes = self.size * self.dtype.itemsize
        blank = np.full(_WRITTEN_ENTRIES, np.nan, dtype)
        with _writing():
            self._file = _temporary_file(self)
            for first in range(0, self.size, len(blank)):
                self._file.write(blank[: self.size - first].data)
            self._file.flush()

    def __repr__(self) -> str:
        return f"<lazy array of shape {self.shape}, {self.dtype}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        return np.array(self._mapped()[key])[()]

    def __setitem__(self, key: Any, values: np.ndarray) -> None:
        self._mapped()[key] = values

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[...], dtype)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self[...],)

    def _mapped(self) -> np.ndarray:
        # Mapped anew each time, so that the pages count against the process only while in use.
        return np.memmap(self._file, self.dtype, "r+", shape=self.shape)


class Shelf:
    """An object for each tile, of which one at a time is in use."""

    def __init__(self, size: int) -> None:
        self._objects: dict[int, Any] = {}
        self._slots: dict[int, tuple[int, int]] = {}
        with _writing():
            self._file = _temporary_file(self) if size > HELD_BYTES else None

    def take(self, tile: int) -> Any:
        """The tile's object, or None. `put` it back after a change."""
        if self._file is None or tile not in self._slots:
            return self._objects.get(tile)
        self._file.seek(self._slots[tile][0])
        return pickle.load(self._file)

    def put(self, tile: int, value: Any) -> None:
        if self._file is None:
            self._objects[tile] = value
            return
        data = pickle.dumps(value, 5)
        with _writing():
            start, room = self._slots.get(tile, (0, 0))
            if room < len(data):
                start = max((sum(slot) for slot in self._slots.values()), default=0)
                self._slots[tile] = start, 2 * len(data)
            self._file.seek(start)
            self._file.write(data)
