"""The modes found so far."""

from functools import lru_cache

import numpy as np

# Address space (1 GB) that is set aside for the expected modes, to spare them a move.
_RESERVED_ENTRIES = 2**27
# Entries that are hashed at once: 4 MB, which stay in cache.
_BLOCK_ENTRIES = 2**19
_FOLD = np.uint64(24)


class Registry:
    """Distinct frequencies and their coefficients. Finding a frequency again corrects it."""

    def __init__(self, dim: int, expected: int = 0) -> None:
        # Rows that are not yet written take no memory.
        rows = 128 + min(expected + expected // 8, _RESERVED_ENTRIES // dim)
        self._frequencies = np.empty((rows, dim), dtype=np.int64)
        self._coefficients = np.zeros(rows, dtype=np.complex128)
        self._rows: dict[int, int] = {}

    def __len__(self) -> int:
        return len(self._rows)

    @property
    def frequencies(self) -> np.ndarray:
        """(modes, dim) int64, a view that the next change outdates."""
        return self._frequencies[: len(self._rows)]

    @property
    def coefficients(self) -> np.ndarray:
        """(modes,) complex128, a view that may be written to."""
        return self._coefficients[: len(self._rows)]

    def add(self, frequencies: np.ndarray, coefficients: np.ndarray) -> None:
        """Add (n, dim) int64 frequencies; coefficients of a known frequency are summed."""
        known, rows = len(self._rows), self._rows
        targets = [rows.setdefault(key, len(rows)) for key in keys(frequencies).tolist()]
        if len(rows) > len(self._coefficients):
            kept = self._frequencies[:known], self._coefficients[:known]
            self._frequencies = np.empty((2 * len(rows), kept[0].shape[1]), dtype=np.int64)
            self._coefficients = np.zeros(2 * len(rows), dtype=np.complex128)
            self._frequencies[:known], self._coefficients[:known] = kept
        if len(rows) - known == len(targets):
            self._frequencies[known : len(rows)] = frequencies
            self._coefficients[known : len(rows)] = coefficients
            return
        index = np.array(targets, dtype=np.int64)
        self._frequencies[index] = frequencies
        np.add.at(self._coefficients, index, coefficients)

    def replace(self, frequencies: np.ndarray, coefficients: np.ndarray) -> None:
        """Hold these modes instead."""
        coefficients = coefficients.copy()
        self._rows = {}
        self._coefficients[:] = 0
        self.add(frequencies, coefficients)

    def keep(self, mask: np.ndarray) -> None:
        """Prune the modes where the (modes,) mask is false."""
        kept = np.flatnonzero(mask)
        if len(kept) == len(self):
            return
        # Fill the holes from the end, so that few rows move.
        holes = np.flatnonzero(~mask[: len(kept)])
        movers = kept[len(kept) - len(holes) :]
        self._frequencies[holes] = self._frequencies[movers]
        self._coefficients[holes] = self._coefficients[movers]
        self._coefficients[len(kept) :] = 0
        names = keys(self._frequencies[: len(kept)]).tolist()
        self._rows = {key: row for row, key in enumerate(names)}


def keys(frequencies: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row. Two of a million modes share one with probability under 1e-6."""
    rows = 1 + _BLOCK_ENTRIES // frequencies.shape[1]
    if len(frequencies) > rows:
        return np.concatenate(
            [*map(keys, np.split(frequencies, range(rows, len(frequencies), rows)))]
        )
    bits = frequencies.view(np.uint64)
    # Without their upper bits folded in, multiples of 2^n would have only 64 − n bits of hash.
    return (bits ^ (bits >> _FOLD)).dot(_multipliers(frequencies.shape[1]))


def unlisted(frequencies: np.ndarray, listed: np.ndarray) -> np.ndarray:
    """The ascending indices of the first copy of each frequency that is not `listed`."""
    _, firsts = np.unique(np.append(keys(listed), keys(frequencies)), return_index=True)
    return np.sort(firsts[firsts >= len(listed)]) - len(listed)


@lru_cache(maxsize=8)
def _multipliers(dim: int) -> np.ndarray:
    return np.random.PCG64(0).random_raw(dim) | 1
