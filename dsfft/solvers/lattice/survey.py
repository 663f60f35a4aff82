"""What one probe says of the modes still missing and of the floor under them."""

import math
from typing import NamedTuple

import numpy as np

from dsfft.core.compiled import kernel
from dsfft.solvers.lattice.evidence import Stage

# A bin of pure noise stands out on one probe in e^_MARGIN.
_MARGIN = 8.0
# Fewer quiet bins than this may be a fluke, unless they sit at a noise level already known.
_FEWEST_QUIET = 12


class Survey(NamedTuple):
    """
    Attributes:
        variance: the power per sample in the quiet bins.
        threshold: the magnitude above which a bin stands out.
        quiet: the number of bins that do not.
        peaks: the magnitudes of those that do, ascending.
        crowding: modes per peak, from the share of quiet bins.
        power: the power per sample of the whole residual.
    """

    variance: float
    threshold: float
    quiet: int
    peaks: np.ndarray
    crowding: float
    power: float

    def above(self, magnitude: float) -> "Survey":
        """Without the peaks of up to this magnitude."""
        return self._replace(peaks=self.peaks[self.peaks.searchsorted(magnitude, "right") :])

    def scaled(self, factor: float) -> "Survey":
        """With the floor's power raised by a factor."""
        extra = (factor - 1) * self.variance
        return self._replace(variance=self.variance + extra, power=self.power + extra)


NOTHING_SEEN = Survey(0.0, 0.0, 0, np.zeros(0), 1.0, 0.0)


def survey(probe: Stage, known: float, negligible: float, real: bool) -> Survey:
    """Split a probe's bins into floor and peaks. The floor's variance is at least `known`."""
    energy = probe.energy()
    bins, windowed = len(energy), probe.lines.windowed
    ratio = math.log(bins) + _MARGIN
    if real and max(probe.lines.orders) <= 4:
        ratio *= 2  # real bins have heavier tails than complex ones
    ranked = np.sort(energy)
    quiet, mean, limit = _split(ranked, known / probe.averaging, negligible, ratio)
    load = -math.log(quiet / bins) * bins
    if windowed:
        tops = (energy > limit) & (energy >= np.roll(energy, 1)) & (energy > np.roll(energy, -1))
        peaks, load = np.sort(energy[tops]), load / 4
    else:
        peaks = ranked[quiet:]
    return Survey(
        mean * probe.averaging,
        math.sqrt(limit),
        quiet,
        np.sqrt(peaks),
        max(1.0, load / max(1, len(peaks))),
        float(ranked.sum()) * probe.averaging / bins,
    )


@kernel
def _split(
    ranked: np.ndarray, known: float, negligible: float, ratio: float
) -> tuple[int, float, float]:
    """Climb the sorted energies until one is too far above the mean of those below it."""
    total, mean, limit = 0.0, known, negligible
    for count in range(1, len(ranked) + 1):
        total += ranked[count - 1]
        mean = max(total / count, known)
        # The mean of few bins is uncertain.
        limit = max(ratio * (1 + ratio / count) * mean, negligible)
        settled = count >= _FEWEST_QUIET or (count > 1 and mean <= max(4 * known, negligible))
        if settled and count < len(ranked) and ranked[count] > limit:
            return count, mean, limit
    return len(ranked), mean, limit
