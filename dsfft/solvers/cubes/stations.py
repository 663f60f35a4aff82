"""The positions whose series are kept, to find the frequencies from.

They are a priority sample of all positions (see `sampling.maps.choose_stations`). The best of
several such samples are one again, so tiles can be merged, and stations let go as they lengthen.
"""

from typing import NamedTuple

import numpy as np

#: Values that the frequencies are found from. A pass over them takes about 10 ms.
STATION_ENTRIES = 2**21
#: However long their series, there are this many stations.
FEWEST_STATIONS = 32
# However short, no more than this. They give a line's power to under 1%.
_MOST_STATIONS = 2**15

_STATION = np.dtype(
    [("tile", "i8"), ("place", "i8"), ("size", "f8"), ("priority", "f8"), ("bar", "f8")]
)


class Survey(NamedTuple):
    """(steps, stations) values with NaN for gaps, and how many positions each one stands for."""

    steps: np.ndarray
    values: np.ndarray
    weights: np.ndarray


class Fragment(NamedTuple):
    """(steps, places) values of one tile, whose places ascend."""

    steps: np.ndarray
    places: np.ndarray
    values: np.ndarray


def capacity(steps: int) -> int:
    """How many stations are kept, with this many steps each."""
    return min(max(FEWEST_STATIONS, STATION_ENTRIES // max(1, steps)), _MOST_STATIONS)


class Stations:
    """`complete` says that every position of the tiles so far is a station."""

    def __init__(self, dtype: np.dtype) -> None:
        self.complete = True
        self.fragments: dict[int, list[Fragment]] = {}
        self._dtype = dtype
        self._tables: dict[int, np.ndarray] = {}

    def places(self, tile: int) -> np.ndarray:
        return self._tables[tile]["place"].copy() if tile in self._tables else np.zeros(0, np.int64)

    def add(self, tile: int, steps: np.ndarray, record: np.void) -> None:
        """Take the stations that a block has chosen."""
        table = np.zeros(len(record["places"]), _STATION)
        table["tile"], table["place"], table["bar"] = tile, record["places"], record["bar"]
        table["size"], table["priority"] = record["sizes"], record["priorities"]
        self.complete &= bool(record["bar"] == 0)
        self._tables[tile], self.fragments[tile] = table, []
        self.extend(tile, steps, table["place"], record["series"])

    def extend(self, tile: int, steps: np.ndarray, places: np.ndarray, values: np.ndarray) -> None:
        """Take further steps of a tile's stations."""
        if tile in self.fragments:
            self.fragments[tile].append(Fragment(steps, places, values.copy()))

    def thin(self) -> None:
        """Let go of the stations beyond the capacity."""
        tables = self._best(capacity(len(self._steps())))
        self.complete &= sum(map(len, tables.values())) == sum(map(len, self._tables.values()))
        self._tables = tables
        self.fragments = {
            tile: [_narrowed(part, table["place"]) for part in self.fragments[tile]]
            for tile, table in tables.items()
        }

    def survey(self, share: float | None) -> Survey:
        """The stations that fill this share of the capacity, or all, but none without values."""
        steps = self._steps()
        tables = self._tables if share is None else self._best(capacity(int(len(steps) / share)))
        table = np.concatenate([np.zeros(0, _STATION), *tables.values()])
        values, first = np.full((len(steps), len(table)), np.nan, self._dtype), 0
        for tile, own in tables.items():
            for part in (_narrowed(part, own["place"]) for part in self.fragments[tile]):
                at = np.searchsorted(steps, part.steps)
                if len(part.places) == len(own):
                    values[at, first : first + len(own)] = part.values
            first += len(own)
        present = ~np.isnan(values)
        rows, columns = present.any(axis=1), present.any(axis=0)
        weights = np.maximum(1.0, table["bar"] / table["size"])
        return Survey(steps[rows], values[rows].compress(columns, axis=1), weights[columns])

    def _steps(self) -> np.ndarray:
        """Those of the tile that has the most."""
        tiles = self.fragments.values()
        parts = max(tiles, key=lambda own: sum(len(part.steps) for part in own), default=[])
        return np.sort(np.concatenate([np.zeros(0, np.int64), *(part.steps for part in parts)]))

    def _best(self, count: int) -> dict[int, np.ndarray]:
        """Each tile's share of the `count` of highest priority, with the bar that they passed."""
        table = np.concatenate([np.zeros(0, _STATION), *self._tables.values()])
        if len(table) <= count:
            return self._tables
        bar = np.partition(table["priority"], -count - 1)[-count - 1]
        table = table[table["priority"] > bar]
        table["bar"] = np.maximum(table["bar"], bar)
        parts = np.split(table, np.flatnonzero(np.diff(table["tile"])) + 1)
        return {int(part["tile"][0]): part for part in parts}


def _narrowed(part: Fragment, places: np.ndarray) -> Fragment:
    kept = np.isin(part.places, places)
    return part if kept.all() else Fragment(part.steps, part.places[kept], part.values[:, kept])
