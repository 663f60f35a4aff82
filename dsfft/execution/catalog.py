"""A table's rows, grouped by object into batches.

Workers read the parts and cut them by a hash of each row's object. The pieces wait in a temporary
file beside the job, and a batch's pieces are read back only as its task is sent. So each process
holds one part or one batch at a time, and a worker that dies loses nothing but its task.
"""

import io
import pickle
import tempfile
import threading
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np

from dsfft.core.errors import DsfftError
from dsfft.execution.pool import Pool
from dsfft.signals.tables.columns import Columns
from dsfft.signals.tables.rows import Rows
from dsfft.signals.tables.sources import PART_ROWS, FramePart, Part, part_name, runs

# About a second of fitting, beside which a task's overhead is 2%.
_BATCH_ROWS = 2**15
# A small table has smaller batches, down to this size, so that several workers can share it.
_FEWEST_ROWS, _FEW_BATCHES = 2**12, 64
# Each part is cut into this many pieces at most, unless a batch would then exceed a part.
_MANY_BATCHES = 2**12


def batch_count(rows: int) -> int:
    small = min(_FEW_BATCHES, rows // _FEWEST_ROWS)
    return max(1, small, min(_MANY_BATCHES, rows // _BATCH_ROWS), rows // PART_ROWS)


class Batch:
    """Iterates over the pickled pieces of one batch. A worker receives them as a list."""

    def __init__(self, file: IO[bytes], lock: threading.Lock) -> None:
        self._file, self._lock = file, lock
        self.extents: list[tuple[int, int]] = []

    @property
    def size(self) -> int:
        return sum(length for _, length in self.extents)

    def __iter__(self) -> Iterator[bytes]:
        for start, length in self.extents:
            with self._lock:
                self._file.seek(start)
                piece = self._file.read(length)
            yield piece

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)


def rows_of(batch: Batch | list[bytes]) -> Rows:
    return Rows.join([pickle.loads(piece) for piece in batch])


@contextmanager
def grouped(
    pool: Pool, parts: list[Part], columns: Columns, name: str, count: int, done: Collection[int]
) -> Iterator[dict[int, Batch]]:
    """Each of `count` batches that has rows and is not `done`, by its number."""
    total, lock = sum(part.rows for part in parts), threading.Lock()
    batches: dict[int, Batch] = {}
    with io.BytesIO() if total <= PART_ROWS else tempfile.TemporaryFile() as file:

        def keep(_: int, pieces: list[tuple[int, bytes]]) -> None:
            for number, piece in pieces:
                batch = batches.setdefault(number, Batch(file, lock))
                batch.extents.append((file.tell(), len(piece)))
                _write(file, piece)

        cut = _Cut(columns, name, count, frozenset(done))
        share = min(PART_ROWS, max(_BATCH_ROWS, total / pool.threads))
        shards = [[parts[i] for i in run] for run in runs([part.rows for part in parts], share)]
        # Dask's partitions are computed a few at a time, or they would all stay in memory.
        lazy = pool.client is not None and any(getattr(part, "lazy", False) for part in parts)
        step = pool.threads if lazy else len(shards)
        for first in range(0, len(shards), step):
            some = shards[first : first + step]
            if lazy:
                some = [[_submitted(pool.client, part) for part in shard] for shard in some]
            pool.map(cut, some, keep, lambda index, some=some: part_name(some[index][0], name))  # type: ignore[misc]
        yield batches


@dataclass(frozen=True)
class _Cut:
    columns: Columns
    name: str
    count: int
    done: frozenset[int]

    def __call__(self, parts: list[Part]) -> list[tuple[int, bytes]]:
        names = self.columns.names
        rows = Rows.join(
            [Rows.of(part.read(names), self.columns, part_name(part, self.name)) for part in parts]
        )
        assert rows.keys is not None
        numbers = (rows.keys.hashes() % self.count).astype(np.int32)[rows.keys.codes]
        pieces = rows.groups(numbers)
        return [
            (number, pickle.dumps(piece)) for number, piece in pieces if number not in self.done
        ]


def _submitted(client: Any, part: Part) -> Part:
    assert isinstance(part, FramePart)
    return replace(part, frame=client.compute(part.frame))


def _write(file: IO[bytes], piece: bytes) -> None:
    try:
        file.write(piece)
    except OSError as error:
        raise DsfftError(
            f"Cannot keep the grouped rows in {tempfile.gettempdir()} ({error.strerror}). They "
            "take about 32 bytes each: free some space, or set TMPDIR to a larger disk."
        ) from error
