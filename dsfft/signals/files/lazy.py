"""Dask arrays, and arrays that another library reads when they are sliced."""

import os
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

from dsfft.core.errors import ArgumentError
from dsfft.signals.files.chunked import LOCAL_READS, ChunkedSource, Reader, runs
from dsfft.signals.files.grid import Box
from dsfft.signals.files.location import file_version


class LazySource(ChunkedSource):
    """Anything that gives its entries for `numpy.asarray(array[box])`."""

    reads_boxes = True

    def __init__(self, array: Any, chunks: Sequence[Any] | None, concurrency: int) -> None:
        chunks = chunks or runs(array.shape, array.dtype.itemsize)
        super().__init__(array.shape, array.dtype, chunks, concurrency)
        self._array = array

    def reader(self) -> Reader:
        return lambda box: np.asarray(self._array[box])

    def version(self) -> object:
        is_file = self.location is not None and os.path.isfile(self.location)
        stamp = file_version(str(self.location)) if is_file else None
        return stamp, self.chunk_hash(), self.chunk_hash(last=True)


class DaskSource(LazySource):
    """Each chunk is computed in the process that asks for it, so only peaks and bins travel."""

    def __init__(self, array: Any) -> None:
        from dask.array.utils import meta_from_array

        if any(n != n for n in array.shape):
            raise ArgumentError(
                "The Dask array has chunks of unknown size. Call its compute_chunk_sizes() first."
            )
        distributed = sys.modules.get("distributed")
        self._persisted = bool(distributed and distributed.futures_of(array))
        # A task can reach its cluster only from its own thread.
        super().__init__(array, array.chunks, 1 if self._persisted else LOCAL_READS)
        self.masked = isinstance(meta_from_array(array), np.ma.MaskedArray)

    def reader(self) -> Reader:
        return self._compute

    def version(self) -> object:
        return self._array.name, super().version()

    def _compute(self, box: Box) -> np.ndarray:
        part = self._array[box]
        if not self._persisted:
            if part.npartitions == 1:
                return part.compute(scheduler="synchronous")
            return part.compute(scheduler="threads", num_workers=self.concurrency)
        from distributed import get_client, get_worker, worker_client

        try:
            get_worker()
        except ValueError:
            return get_client().compute(part).result()
        with worker_client() as client:
            return client.compute(part).result()
