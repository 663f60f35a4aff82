"""What one unshifted lattice shows of the missing modes, and of the floor under them."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from dsfft.numerics.detection import FALSE_ALARM
from dsfft.numerics.noise import noise_floor
from dsfft.numerics.rounding import EPSILON
from dsfft.sampling.lattice import WINDOW_TAPS, Lattice
from dsfft.solvers.lattice.readings import Readings

#: Stands in for a variance of zero.
TINY = 1e-250


class Floor(Enum):
    """What the zerotons hold."""

    ROUNDING = auto()
    NOISE = auto()
    #: More than the noise: modes too many or too small to stand out.
    MODES = auto()
    #: Noise or modes, as the noise has not been measured apart.
    UNKNOWN = auto()


class Survey(NamedTuple):
    """
    Attributes:
        variance: the power per sample in the zerotons.
        negligible: the squared magnitude under which a mode is an artefact of rounding.
        threshold: the magnitude above which a bin stands out.
        zerotons: the number of bins that do not.
        peaks: the magnitudes of those that do, ascending.
        missing: the modes in the peaks, from the share of zerotons.
        power: the power per sample of the whole residual.
    """

    floor: Floor = Floor.UNKNOWN
    variance: float = 0.0
    negligible: float = 0.0
    threshold: float = 0.0
    zerotons: int = 0
    peaks: np.ndarray = np.zeros(0)
    missing: float = 0.0
    power: float = 0.0

    @property
    def clean(self) -> bool:
        return self.floor is Floor.ROUNDING

    @property
    def explained(self) -> bool:
        return self.floor in (Floor.ROUNDING, Floor.NOISE)

    def noise(self, lattice: Lattice) -> float:
        """The variance under which nothing in a bin of this lattice means anything."""
        return max(self.variance / lattice.averaging, self.negligible / 16)


def survey(
    lattice: Lattice,
    bins: np.ndarray,
    readings: Readings,
    level: float,
    fitted: float,
    compressible: bool,
) -> Survey:
    """Split a lattice's (bins,) residual into zerotons and peaks.

    `level` is the relative rounding level, and `fitted` the modes fitted per sample.
    """
    energy, averaging = np.abs(bins) ** 2, lattice.averaging
    power, noise = float(np.add.reduce(energy)) * averaging / len(bins), readings.noise
    # Rounding to a type leaves an RMS error of 0.2 of its epsilon. A noise that was measured from
    # 30 numbers may be a third too high, and gaps smear what is left over the bins.
    least = max((0.2 * readings.epsilon) ** 2 * readings.power, 0.7 * (noise or 0.0), TINY)
    known = max(least, 0.2 * power * readings.missing / (readings.count + 1))
    negligible = max(16 * EPSILON, 0.5 * readings.epsilon) ** 2 * readings.power
    rounding = max(level**2 * readings.power, TINY)
    # Bins at the rounding level are no fluke, however few.
    full = energy[energy > rounding / averaging]
    few = {"fewest": 2} if len(bins) - len(full) > 1 else {}
    # But a lattice may fold a compressible spectrum onto some bins, and leave the rest empty by
    # chance. Its peaks then sink to the rounding level without a gap. Their median is the floor.
    if few and 4 * len(full) > len(bins) > 64:
        full.sort()
        # So do the edges of a window's peaks, with no such meaning.
        sinking = full[len(full) // 8] < 1e8 * rounding / averaging and not lattice.windowed
        known = max(known, full[len(full) // 2] * averaging * (compressible or sinking))
    if compressible:  # only a floor that has been measured can then be called rounding
        rounding = min(rounding, 3 * least)
    mean, zerotons, limit = noise_floor(
        energy,
        FALSE_ALARM / len(bins),
        freedom=1 if readings.real and max(lattice.orders) <= 4 else 2,
        known=known / averaging,
        negligible=negligible,
        **few,
    )
    variance = mean * averaging
    if variance <= rounding:
        # The rounding of points and phases also makes modes, up to the size of its RMS.
        rough = variance if noise is None else min(variance, 10 * known)
        floor, negligible = Floor.ROUNDING, max(negligible, min(rounding, 16 * rough))
    else:
        # The fit has taken up its share of the noise.
        extra = variance / max(0.5, 1 - fitted) - variance
        variance, power = variance + extra, power + extra
        floor = Floor.UNKNOWN if noise is None else Floor.MODES
        if noise is not None and variance <= 3 * noise:
            floor = Floor.NOISE

    if zerotons == len(bins):
        return Survey(floor, variance, negligible, math.sqrt(limit), zerotons, power=power)
    peaks = energy > max(limit, negligible)
    missing = -math.log(zerotons / len(bins)) * len(bins)
    if lattice.windowed:
        ring = np.concatenate([energy[-1:], energy, energy[:1]])
        peaks &= (energy >= ring[:-2]) & (energy > ring[2:])
        missing /= WINDOW_TAPS
    sizes = np.sqrt(energy[peaks])
    sizes.sort()
    if not lattice.windowed:
        missing *= len(sizes) / max(1, len(bins) - zerotons)
    missing = max(missing, len(sizes)) if len(sizes) else 0.0
    return Survey(floor, variance, negligible, math.sqrt(limit), zerotons, sizes, missing, power)
