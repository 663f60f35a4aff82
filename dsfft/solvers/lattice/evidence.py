"""The bins of every round, with the registry subtracted from all of them."""

from typing import NamedTuple

import numpy as np

from dsfft.bases.synthesis import synthesize
from dsfft.core.compiled import fused_kernel
from dsfft.core.problem import Problem
from dsfft.sampling.hashing import Hashing
from dsfft.sampling.lattice import Lattice
from dsfft.solvers.lattice.decode import decode
from dsfft.solvers.registry import Registry


class Floor(NamedTuple):
    """What lies under the modes.

    Attributes:
        variance: the power, per sample, of the noise and of the modes too small to see.
        negligible: the squared magnitude under which a line is an artefact of rounding.
    """

    variance: float
    negligible: float


class Stage:
    """The bins of one request. Without shifts it is a probe: it shows modes, but names none.

    Attributes:
        residual: (bins, lines) what the registry leaves unexplained.
        averaging: the variance of a sample's noise over that of a bin's.
    """

    def __init__(self, lines: Lattice, values: np.ndarray, band: int, gaps: np.ndarray | None):
        self.lines = lines
        self.hashing = Hashing(lines, band)
        self.averaging = lines.averaging
        self.gaps = gaps
        if gaps is not None:
            self._gap_points = lines.points()[gaps]
            self._filling = np.zeros(len(self._gap_points), dtype=np.complex128)
            values = np.where(gaps, 0, values)
        self.residual = lines.bins(values)

    def noise(self, floor: Floor) -> float:
        """The variance under which nothing in a bin means anything."""
        return max(floor.variance / self.averaging, floor.negligible / 16)

    def emptiness(self, floor: Floor) -> float:
        """The energy up to which a bin of an exact fit counts as empty."""
        return max(4 * floor.negligible, 1e4 * self.noise(floor))

    def energy(self) -> np.ndarray:
        """(bins,) the mean squared residual over the lines."""
        return _mean_squares(self.residual)

    def measured_points(self) -> np.ndarray:
        """The (n, dim) points that are not gaps."""
        return self.lines.points()[slice(None) if self.gaps is None else ~self.gaps]

    def refill(self, problem: Problem, registry: Registry) -> None:
        """Fill the gaps with the fit itself, so that they add nothing to the residual."""
        modes = registry.frequencies, registry.coefficients
        if self.lines.windowed or len(self._filling) < 2 * self.lines.count:
            filling = synthesize(problem, *modes, self._gap_points)
        else:
            filling = self.lines.synthesize(*modes)[self.gaps]
        change = np.zeros(self.lines.size, dtype=np.complex128)
        change[self.gaps] = filling - self._filling
        self.residual += self.lines.bins(change)
        self._filling = filling


class Evidence:
    """The registry and the stages. Every change to a mode goes through here to reach all bins."""

    def __init__(self, problem: Problem, expected: int) -> None:
        self.problem = problem
        self.registry = Registry(problem.dim, expected)
        self.stages: list[Stage] = []
        self.probes: list[Stage] = []
        self.shifted: list[Stage] = []
        #: Samples in the stages, and how many of them are gaps.
        self.samples = self.gaps = 0
        self._band = max(problem.shape)

    def add_stage(self, lines: Lattice, values: np.ndarray, gaps: np.ndarray | None) -> None:
        stage = Stage(lines, values, self._band, gaps)
        self.stages.append(stage)
        # A band of one frequency needs no shift, so its probes also decode.
        if lines.count > 1 or self._band == 1:
            self.shifted.append(stage)
        if lines.count == 1:
            self.probes.append(stage)
        self.samples += lines.size
        if len(self.registry):
            stage.hashing.subtract(
                stage.residual, self.registry.frequencies, self.registry.coefficients
            )
        if gaps is not None:
            self.gaps += int(gaps.sum())
            stage.refill(self.problem, self.registry)

    def add_modes(self, frequencies: np.ndarray, coefficients: np.ndarray) -> None:
        self.registry.add(frequencies, coefficients)
        self._subtract(frequencies, coefficients)

    def drop(self, mask: np.ndarray) -> None:
        """Prune the modes where the (modes,) mask is true."""
        if mask.any():
            self._subtract(self.registry.frequencies[mask], -self.registry.coefficients[mask])
            self.registry.keep(~mask)

    def refill(self) -> None:
        for stage in self.stages:
            if stage.gaps is not None:
                stage.refill(self.problem, self.registry)

    def peel(self, floor: Floor) -> int:
        """Decode lone modes until none is left: each frees bins in the other stages.

        Returns the number of bins decoded.
        """
        stages, band = self.shifted[::-1], self.problem.lengths
        tried = [np.zeros(len(stage.residual), dtype=np.complex128) for stage in stages]
        decoded = idle = turn = 0
        while idle < len(stages):
            stage = stages[turn]
            frequencies, coefficients = decode(
                stage.residual,
                tried[turn],
                floor.variance / stage.averaging,
                floor.negligible,
                band,
                stage.lines.gains,
                *stage.hashing.geometry,
            )
            if len(coefficients) and self.gaps:
                return self._add_strongest(frequencies, coefficients)
            if len(coefficients):
                self.add_modes(frequencies, coefficients)
                decoded, idle = decoded + len(coefficients), 0
            else:
                idle += 1
            turn = (turn + 1) % len(stages)
        if decoded:
            self.drop(np.abs(self.registry.coefficients) ** 2 <= floor.negligible)
        return decoded

    def _add_strongest(self, frequencies: np.ndarray, coefficients: np.ndarray) -> int:
        """Gaps weaken each mode and give it side lobes, which go once the gaps are filled."""
        share, sizes = self.gaps / self.samples, np.abs(coefficients)
        # A block of gaps has side lobes of up to this height.
        lobe = np.sin(np.pi * share) / (np.pi * (1 - share) + 1e-9)
        kept = sizes >= min(1.5 * lobe, 0.9) * sizes.max()
        self.add_modes(frequencies[kept], coefficients[kept] / max(1 - share, 0.25))
        return int(kept.sum())

    def _subtract(self, frequencies: np.ndarray, coefficients: np.ndarray) -> None:
        for stage in self.stages:
            stage.hashing.subtract(stage.residual, frequencies, coefficients)


@fused_kernel
def _mean_squares(bins: np.ndarray) -> np.ndarray:
    energy = np.zeros(len(bins))
    for index in range(len(bins)):
        for value in bins[index]:
            energy[index] += value.real**2 + value.imag**2
        energy[index] /= bins.shape[1]
    return energy
