"""Where lines may move: within the range, and no closer than they can be told apart."""

import numpy as np

from dsfft.solvers.series.cadence import Cadence

#: Rayleigh's limit in cycles over the span, less a margin for lines that are exactly on it. Closer
#: lines would share out one line that wanders, or turn into a large opposite pair.
CLOSEST = 0.9
#: The limit for a pair that explains its neighbourhood alone, and so has earned its resolution.
RESOLVED = 0.15
# A longer step could leave the peak.
_LONGEST_STEP = 0.25
# No line moves this far in one fit, so those further from every limit need no watching.
_REACH = 6.0


class Spacing:
    """The limits on the `free` frequencies of one fit. `ties` is as in `Solution`."""

    def __init__(self, free: np.ndarray, ties: np.ndarray, cadence: Cadence) -> None:
        self._longest = _LONGEST_STEP / ties.max(axis=1, initial=1)
        limits = np.concatenate([free @ ties, [cadence.low, cadence.high]])
        self.loose = np.count_nonzero(abs(limits[:-2, None] - limits) < _REACH) == ties.shape[1]
        self.paired = False
        if self.loose:
            return
        # A harmonic may lie beyond the range.
        self._low = np.minimum(cadence.low, free)
        self._high = np.where(free > cadence.high, np.inf, cadence.high)
        distances = np.abs(free - free[:, None])
        close = distances < 0.8 * CLOSEST
        self.paired = bool(np.count_nonzero(close) > len(free))
        self._apart = np.minimum(distances, np.where(close, RESOLVED, CLOSEST))
        self._hemmed = np.zeros(len(free), bool)
        if len(free) < ties.shape[1]:
            beside = np.abs(free[1:, None] - free[0] * ties[0]).min(axis=1)
            self._hemmed[1:], self._apart[0], self._apart[:, 0] = beside < 1.5 * CLOSEST, 0, 0

    def step(self, free: np.ndarray, step: np.ndarray) -> np.ndarray:
        return free + np.minimum(np.maximum(step, -self._longest), self._longest)

    def confine(self, before: np.ndarray, free: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """Where a step ends. Of two lines that have come too close, the weaker gives way."""
        free = np.clip(free, self._low, self._high)
        crowded = np.abs(free - free[:, None]) < self._apart
        pairs = np.argwhere(crowded & (powers > powers[:, None]))
        for line, stronger in pairs[np.argsort(-powers[pairs[:, 0]], kind="stable")]:
            away = np.copysign(self._apart[line, stronger], before[line] - before[stronger])
            free[line] = max(free[stronger] + away, self._low[line])
        return free

    def stuck(self, free: np.ndarray, pulls: np.ndarray, powers: np.ndarray) -> np.ndarray:
        """The frequencies that are pulled out of the range, or onto a stronger neighbour."""
        ahead = (free - free[:, None]) * np.sign(pulls)[:, None]
        blocked = (ahead > 0) & (ahead < 1.01 * self._apart) & (powers > powers[:, None])
        at_end = np.where(pulls < 0, free <= self._low, free >= self._high)
        return self._hemmed | at_end | blocked.any(axis=1)


def kept_apart(peaks: np.ndarray, known: np.ndarray, low: float) -> np.ndarray:
    """Peaks on the flank of a known line are moved out to the least distance from it."""
    if not len(known):
        return peaks
    nearest = known[np.abs(peaks[:, None] - known).argmin(axis=1)]
    moved = nearest + np.copysign(CLOSEST, peaks - nearest)
    return np.where((np.abs(peaks - nearest) < CLOSEST) & (moved >= low), moved, peaks)


def clusters(frequencies: np.ndarray, powers: np.ndarray) -> list[np.ndarray]:
    """The runs of neighbouring lines in which some press on the limit, strongest first."""
    order = np.argsort(frequencies)
    gaps = np.diff(frequencies[order])
    if not (pressed := np.abs(gaps / CLOSEST - 1) < 0.15).any():
        return []
    runs = np.append(0, np.cumsum(gaps > 3 * CLOSEST))
    found = [order[runs == run] for run in np.unique(runs[1:][pressed])]
    return sorted(found, key=lambda lines: -powers[lines].sum())
