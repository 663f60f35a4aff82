"""The bins that the boxes have reported, and how far each can be trusted."""

import math

import numpy as np

from dsfft.sampling.blocks import Blocks, BoxReports
from dsfft.sampling.peaks import raised
from dsfft.sampling.window import Window, scatter

# Bins that every box reports. Their median gives its noise within 20%, whatever the tones.
_SENTINELS = 64
# A tone that leaks less than this share of its power into the next bin is within 0.03 of a whole
# frequency. Such an edge is looked for within this many bins of a peak.
_SHARP, _NEAR = 1e-3, 3


class BinTable:
    """Values by box and bin. A bin that has been asked for once is asked for ever after.

    Attributes:
        bins: sorted. For real data the mirror image of each is there too.
        since: for each bin, the first box that has it.
        values: (boxes, bins), zero before `since`.
        neighbours: (bins, stencil) positions in `bins`, or −1.
        noise: (boxes,) the power of a bin's error.
        floors: (bins,) the same by bin, where noise is not white. The larger of the two holds.
        coloured: (bins,) whether that floor is raised, and did not fall in the last round.
    """

    def __init__(self, window: Window) -> None:
        self.window = window
        self.sentinels = window.leaders(scatter(window.size, _SENTINELS))
        self.origins = np.zeros((0, len(window.shape)), np.int64)
        self.bins = self.since = self._mirrors = self._zones = np.zeros(0, np.int64)
        self.values = np.zeros((0, 0), np.complex128)
        self.neighbours = np.zeros((0, len(window.stencil)), np.int64)
        self.noise = self.floors = self._reported = np.zeros(0)
        self.coloured = self._whole = np.zeros(0, bool)
        self._zone_floors = np.full(len(window.zone_slots), math.inf)

    def add(self, request: Blocks, reports: BoxReports) -> None:
        window, usable = self.window, np.isfinite(reports.doubt)
        if not usable.any():
            return
        asked = request.bins
        bins = np.union1d(asked, window.mirror(asked)) if window.real else asked
        since = np.full(len(bins), len(self.origins))
        values = np.zeros((len(self.origins) + int(usable.sum()), len(bins)), np.complex128)
        old = np.searchsorted(bins, self.bins)
        since[old], values[: len(self.origins), old] = self.since, self.values
        new, origins = values[len(self.origins) :], request.origins[usable]
        self.bins, self.since, self.values = bins, since, values
        self.neighbours = self.find(window.around(bins))
        if window.real:
            self._mirrors = self.find(window.mirror(bins))
            new[:, self._mirrors[self.find(asked)]] = reports.values[usable].conj()
        new[:, self.find(asked)] = reports.values[usable]
        new += self._predict(request.frequencies, request.amplitudes, origins)
        self.origins = np.concatenate([self.origins, origins])

        floors, shares = reports.floors[usable], reports.count[usable] / window.size
        reported = np.median(floors, axis=1) + reports.doubt[usable]
        self._reported = np.concatenate([self._reported, reported])
        self._whole = np.concatenate([self._whole, shares == 1])
        # A floor includes the leakage of tones not yet subtracted, so the lowest is the truest.
        before = self._zone_floors
        self._zone_floors = np.minimum(before, (floors * shares[:, None]).mean(axis=0))
        coloured = raised(self._zone_floors) & (before < 3 * self._zone_floors)
        self._zones = window.zones(bins)
        self.floors = self._zone_floors[self._zones]
        self.coloured = coloured[self._zones]
        self.noise = self._reported

    def find(self, bins: np.ndarray) -> np.ndarray:
        """The positions of some bins in `bins`, or −1."""
        if not len(self.bins):
            return np.full(bins.shape, -1)
        at = np.minimum(np.searchsorted(self.bins, bins), len(self.bins) - 1)
        return np.where(self.bins[at] == bins, at, -1)

    @property
    def surrounded(self) -> np.ndarray:
        """(bins,) whether a bin is a peak that was followed, or next to one."""
        near = np.zeros(len(self.bins), bool)
        near[self.neighbours[(self.neighbours >= 0).all(axis=1)]] = True
        return near

    @property
    def seen(self) -> np.ndarray:
        """(boxes, bins) whether a value was reported."""
        return np.arange(len(self.origins))[:, None] >= self.since

    def fitted(self, frequencies: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """What some tones give to `values`."""
        return self._predict(frequencies, amplitudes, self.origins) * self.seen

    def scatter(self, residual: np.ndarray) -> np.ndarray:
        """(boxes,) the power that a fit leaves in a typical bin; 0 for a box with gaps."""
        power = np.abs(residual[:, self.find(self.sentinels)]) ** 2
        return np.median(power, axis=1) / math.log(2) * self._whole

    def weigh(self, residual: np.ndarray, least: float) -> None:
        """Set `noise` and `floors` from what a fit leaves. `noise` is at least `least`.

        An early box of clean data took the tones' leakage for its noise.
        """
        lowered = np.minimum(self._reported, 2 * self.scatter(residual))
        self.noise = np.maximum(np.where(self._whole, lowered, self._reported), least)
        usual = np.median(self._zone_floors)
        fall = 4 * np.median(self.noise) / usual if usual else 1.0
        self.floors = self._zone_floors[self._zones] * min(1.0, fall)

    def sharp_axes(self, peaks: np.ndarray) -> list[int]:
        """The axes that the box spans, and along which the values near some peaks do not leak."""
        window, places = self.window, self.window.places(self.bins)
        power = (np.abs(self.values) ** 2).sum(axis=0) / self.seen.sum(axis=0)
        near = np.ones((len(places), len(peaks)), bool)
        for axis in range(len(window.shape)):
            near &= window.distances(places, window.places(peaks), axis) <= _NEAR
        close = near.any(axis=1)
        strong = np.flatnonzero(close & (power > 0.1 * power[close].max(initial=0.0)))
        sharp = []
        for axis in np.flatnonzero(window.fractional & (window.sides == window.lengths)).tolist():
            steps = np.outer([1, -1], np.eye(len(window.shape), dtype=np.int64)[axis])
            beside = self.find(window.bins(places[strong, None] + steps))
            if ((beside >= 0) & (power[beside] < _SHARP * power[strong, None])).any():
                sharp.append(axis)
        return sharp

    def block(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The largest full block of values within each row of (groups, n) positions or −1.

        Returns the (groups, boxes) and (groups, n) masks of its boxes and bins.
        """
        boxes = len(self.origins)
        since = np.where(columns >= 0, self.since[columns], boxes)
        starts = np.unique(since)
        sizes = (since[:, :, None] <= starts).sum(axis=1) * (boxes - starts)
        start = starts[sizes.argmax(axis=1), None]
        return np.arange(boxes) >= start, (since <= start) & (columns >= 0)

    def _predict(
        self, frequencies: np.ndarray, amplitudes: np.ndarray, origins: np.ndarray
    ) -> np.ndarray:
        local = amplitudes * self.window.phases(frequencies, origins)
        values = self.window.leakage(frequencies, local, self.bins)
        return values + values[:, self._mirrors].conj() if self.window.real else values
