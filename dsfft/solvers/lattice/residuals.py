"""The bins of every lattice, with the known modes subtracted from all of them."""

import math

import numpy as np

from dsfft.core.problem import Problem
from dsfft.sampling.hashing import Hashing
from dsfft.sampling.lattice import Lattice
from dsfft.sampling.shifts import Tolerance, radix_of
from dsfft.sampling.syndromes import CodedLattice, singletons, syndromes
from dsfft.solvers.lattice.survey import Survey
from dsfft.solvers.registry import Registry

# Entries of decoded frequencies that are registered together: 512 kB, which stay in cache.
_BATCH_ENTRIES = 2**16


class Binned:
    """One lattice's (bins, copies) `values`, with zeros for its `gaps`, and their `residual`."""

    def __init__(
        self,
        problem: Problem,
        lattice: Lattice,
        values: np.ndarray,
        gaps: np.ndarray | None,
        compiled: bool = False,
    ) -> None:
        self._problem, self.lattice, self.gaps = problem, lattice, gaps
        self.hashing = Hashing(lattice, problem.band, compiled)
        self.values = lattice.bins(values if gaps is None else np.where(gaps, 0, values))
        self.residual = self.values.copy()
        self._code = None
        if isinstance(lattice, CodedLattice):
            self._code = syndromes(problem.shape, problem.continuous, lattice.order)
        self._radix = self._code.radix(lattice) if self._code else radix_of(lattice, problem.shape)

    def energy(self) -> np.ndarray:
        """(bins,) the mean squared residual over the copies."""
        parts = self.residual.view(np.float64)
        return np.einsum("bc,bc->b", parts, parts) / self.lattice.count

    def emptiness(self, seen: Survey) -> float:
        """The energy up to which a bin of an exact fit is a zeroton."""
        # Errors of modes that were peeled earlier add to the noise, up to a hundredfold.
        return max(4 * seen.negligible, 1e4 * seen.noise(self.lattice))

    def tolerance(self, seen: Survey) -> Tolerance:
        lattice, radix = self.lattice, self._radix
        noise = seen.variance / lattice.averaging
        # Four times the noise is no accident; a wide shift needs two standard deviations per digit.
        least = max(seen.negligible, noise * max(4.0, (2 * radix / math.pi) ** 2))
        low = noise * (2 + 8 / math.sqrt(lattice.count))
        if seen.clean:
            return Tolerance(least, 1e-4, low, max(1e4 * noise, seen.negligible))
        # A mode may share its bin with whatever leaves its digits legible.
        return Tolerance(least, radix**-2, low, math.inf)

    def decode(self, tried: np.ndarray, tolerance: Tolerance) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies and coefficients of the singletons that have changed since `tried`."""
        if self._code:
            return self._code.decode(self.hashing, self.residual, tried, tolerance)
        return self.hashing.decode(self.residual, tried, tolerance, self._problem.lengths)

    def unread(self, seen: Survey) -> int:
        """The number of singletons that are left, although they are far above the noise."""
        tolerance = self.tolerance(seen)
        clear = tolerance._replace(least=4 * tolerance.least, share=0.0)
        if seen.clean:
            clear = tolerance._replace(least=max(clear.least, self.emptiness(seen)))
        return len(singletons(self.residual, clear)[0])


class Residuals:
    """The known modes and the lattices' bins. Every change to a mode reaches all bins."""

    def __init__(self, problem: Problem, expected: int) -> None:
        self.problem = problem
        self.registry = Registry(problem.dim, expected)
        self.all: list[Binned] = []
        self.shifted: list[Binned] = []
        self.unshifted: list[Binned] = []
        #: The samples of the lattices, and how many of them are gaps.
        self.samples = self.gaps = 0
        #: Whether a grid's indices, digits or neighbours load Numba, so that kernels come free.
        self.compiled = not problem.continuous

    def add_lattice(self, lattice: Lattice, values: np.ndarray, gaps: np.ndarray | None) -> None:
        if len(lattice.gains) and not (self.compiled or isinstance(lattice, CodedLattice)):
            self.use_kernels()
        binned = Binned(self.problem, lattice, values, gaps, self.compiled)
        self.all.append(binned)
        if not len(lattice.gains):
            self.unshifted.append(binned)
        # A band of one frequency needs no shift.
        if len(lattice.gains) or self.problem.band == 1:
            self.shifted.append(binned)
        self.samples += lattice.size
        self.gaps += 0 if gaps is None else int(gaps.sum())
        if len(registry := self.registry):
            binned.hashing.subtract(binned.residual, registry.frequencies, registry.coefficients)

    def use_kernels(self) -> None:
        self.compiled = True
        for binned in self.all:
            binned.hashing.compiled = True

    def peel(self, seen: Survey) -> bool:
        """Decode singletons until none is left, as each frees bins in the other lattices.

        Returns whether there were any.
        """
        turns = [
            (binned, np.zeros(len(binned.residual), np.complex128), binned.tolerance(seen))
            for binned in reversed(self.shifted)
        ]
        idle = turn = 0
        found: list[tuple[np.ndarray, np.ndarray]] = []
        while idle < len(turns):
            binned, tried, tolerance = turns[turn % len(turns)]
            frequencies, coefficients = binned.decode(tried, tolerance)
            idle, turn = idle + 1, turn + 1
            if len(coefficients):
                self._subtract(frequencies, coefficients)
                found.append((frequencies, coefficients))
                idle = 0
            if found and (idle == len(turns) or sum(w.size for w, _ in found) > _BATCH_ENTRIES):
                self.registry.add(*map(np.concatenate, zip(*found, strict=True)))
                found = []
        if turn == idle:
            return False
        registry = self.registry
        if np.count_nonzero(cancelled := np.abs(registry.coefficients) <= seen.negligible**0.5):
            self._subtract(registry.frequencies[cancelled], -registry.coefficients[cancelled])
            registry.keep(~cancelled)
        return True

    def _subtract(self, frequencies: np.ndarray, coefficients: np.ndarray) -> None:
        for binned in self.all:
            binned.hashing.subtract(binned.residual, frequencies, coefficients)
