"""Small jobs that between them use every kind of request of format 1.

The archives beside this file were written by running it with commit ff91256 of dsfft:

    PYTHONPATH=path/to/that/clone python tests/storage/format_1/jobs.py

Each holds a finished store, and one whose last round was cut short. Never write them again with a
later release: they are what users have.
"""

import shutil
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

import numpy as np
import zarr

import dsfft
from dsfft.storage.log import Log

COEFFICIENTS = np.array([3, 2j, -1])


class Job(NamedTuple):
    """Three modes in a "function", a "grid", an "array" or "chunks", and the kinds it logs."""

    medium: str
    shape: tuple[int, ...]
    frequencies: list[list[int]]
    kinds: set[str]
    options: dict[str, Any] = {}  # noqa: RUF012

    def values(self, fractions):
        return np.exp(2j * np.pi * fractions @ np.transpose(self.frequencies)) @ COEFFICIENTS

    def signal(self):
        if self.medium == "function":
            return dsfft.Function(self.values, bandwidth=self.shape)
        if self.medium == "grid":
            return dsfft.GridFunction(lambda indices: self.values(indices / self.shape), self.shape)
        array = self.values(np.moveaxis(np.indices(self.shape), 0, -1) / self.shape)
        if self.medium == "array":
            return dsfft.open_array(array)
        chunks = [length // 16 for length in self.shape]
        store = zarr.storage.MemoryStore()
        return dsfft.open_array(
            zarr.create_array(store, data=array, chunks=chunks, compressors=None)
        )

    def run(self, store, k=3, **options):
        return dsfft.transform(self.signal(), k, store=store, **self.options, **options)


SMALL = [[1, -2, 0], [0, 3, -4], [-3, 0, 2]]
WIDE = [[17, -60], [-5, 33], [101, 2]]
JOBS = {
    "function": Job("function", (8, 8, 8), SMALL, {"lines", "segments", "points"}),
    "phaseshift": Job("function", (8, 8, 8), SMALL, {"lines", "points"}, {"method": "phaseshift"}),
    "grid": Job("grid", (4096, 4096), WIDE, {"lines", "sums"}),
    "array": Job("array", (512, 512), WIDE, {"lines", "sums"}),
    "prime": Job("array", (131101,), [[17], [-5000], [40001]], {"lines", "sums"}),
    "subset": Job("array", (16, 16, 16), SMALL, {"entries"}, {"max_samples": 400}),
    "whole": Job("array", (8, 8, 8), SMALL, {"slab"}),
    "chunks": Job("chunks", (512, 512), WIDE, {"boxes"}),
}


def interrupt(job, store, samples):
    """Stop a job before it logs the task that would complete its samples."""
    add_pieces, logged = Log.add_pieces, []

    def add_or_stop(log, folder, pieces):
        logged.extend(len(values) for _, values in pieces)
        if sum(logged) >= samples:
            raise KeyboardInterrupt
        add_pieces(log, folder, pieces)

    with mock.patch.object(Log, "add_pieces", add_or_stop), suppress(KeyboardInterrupt):
        job.run(store)


def logged_items(store):
    return sum(len(v) for path in store.rglob("values-*") for v in np.load(path).values())


if __name__ == "__main__":
    for name, job in JOBS.items():
        with tempfile.TemporaryDirectory() as folder:
            finished = Path(folder, "finished")
            job.run(finished)
            interrupt(job, Path(folder, "interrupted"), logged_items(finished))
            shutil.make_archive(str(Path(__file__).with_name(name)), "zip", folder)
