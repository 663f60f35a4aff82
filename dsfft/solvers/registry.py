"""The modes found so far."""

import numpy as np

from dsfft.core.compiled import kernel

# Address space (1 GB) that is set aside for the expected modes, to spare them a move.
_RESERVED_ENTRIES = 2**27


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
        index = np.array(targets, dtype=np.int64)
        _merge(self._frequencies, self._coefficients, index, frequencies, coefficients)

    def unknown(self, frequencies: np.ndarray) -> np.ndarray:
        """The indices of the first copy of each frequency that is not yet here."""
        firsts: dict[int, int] = {}
        for index, key in enumerate(keys(frequencies).tolist()):
            if key not in self._rows:
                firsts.setdefault(key, index)
        return np.array(list(firsts.values()), dtype=np.int64)

    def magnitudes(self, frequencies: np.ndarray) -> np.ndarray:
        """The magnitudes of those of the frequencies that are here."""
        rows = {self._rows.get(key, -1) for key in keys(frequencies).tolist()} - {-1}
        return np.abs(self._coefficients[sorted(rows)])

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


@kernel
def keys(frequencies: np.ndarray) -> np.ndarray:
    """A 64-bit hash of each row. Two of a million modes share one with probability 3e-8."""
    hashes = np.empty(len(frequencies), np.uint64)
    for m in range(len(frequencies)):
        total = np.uint64(0)
        for i in range(frequencies.shape[1]):
            # The finaliser of SplitMix64, on each entry and its position.
            x = np.uint64(frequencies[m, i]) + np.uint64(i + 1) * np.uint64(0x9E3779B97F4A7C15)
            x = (x ^ (x >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
            x = (x ^ (x >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
            total += x ^ (x >> np.uint64(31))
        hashes[m] = total
    return hashes


@kernel
def _merge(
    table: np.ndarray,
    sums: np.ndarray,
    rows: np.ndarray,
    frequencies: np.ndarray,
    coefficients: np.ndarray,
) -> None:
    for n in range(len(rows)):
        sums[rows[n]] += coefficients[n]
        for i in range(frequencies.shape[1]):
            table[rows[n], i] = frequencies[n, i]
