"""Least squares for whole frequencies on some of a grid's entries."""

import numpy as np
import scipy.linalg

from dsfft.solvers.dense.grid import Grid

# Keeps the normal equations solvable when the gaps make two modes look the same.
_RIDGE = 1e-9
_GRADIENT_STEPS = 40


class Squares:
    """The measured entries of a grid. Inner products are means over those entries.

    Attributes:
        correlations: the inner product of the values with the mode in each bin.
        window: the inner product of two modes, by the difference of their frequencies, as
            the half spectrum of the real mask.
    """

    def __init__(self, grid: Grid, entries: np.ndarray, values: np.ndarray) -> None:
        self.grid, self.entries, self.values = grid, entries, values
        self.correlations = self.correlate(values)
        self.half = Grid(grid.shape, real=True)
        self.window = self.half.forward(self._spread(np.ones(len(entries))))

    def correlate(self, values: np.ndarray) -> np.ndarray:
        """The inner products of (entries,) values with every mode."""
        return self.grid.forward(self._spread(values))

    def fitted(self, bins: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The (entries,) values of some lines."""
        return self.grid.inverse(bins, coefficients)[self.entries]

    def overlaps(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The (rows, columns) inner products of two lists of frequencies."""
        flat = np.zeros((len(rows), len(columns)), dtype=np.int64)
        last = (rows[:, -1, None] - columns[:, -1]) % self.grid.shape[-1]
        sign = np.where(last < self.half.kept[-1], 1, -1)
        for axis, (n, kept) in enumerate(zip(self.grid.shape, self.half.kept, strict=True)):
            difference = sign * (rows[:, axis, None] % n - columns[:, axis] % n)
            difference += n * (difference < 0)
            flat *= kept
            flat += difference
        overlaps = self.window[flat]
        overlaps.imag *= sign
        return overlaps

    def leakage(self, frequencies: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """The (frequencies, lines) heights at which lines of unit height show at others."""
        leakage = np.abs(self.overlaps(frequencies, lines))
        if self.grid.real:
            leakage += np.abs(self.overlaps(frequencies, -lines)) * (self.grid.modes(lines) - 1)
        return leakage

    def solve(self, frequencies: np.ndarray, guess: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lines' coefficients, and the part of each magnitude that the others cannot mimic."""
        bins = self.grid.bins(frequencies)
        paired = self.grid.modes(frequencies) == 2
        modes = len(bins) + int(paired.sum())
        if not modes:
            return np.zeros(0, dtype=np.complex128), np.zeros(0)
        # Where a factorisation takes as long as the FFTs of conjugate gradients (measured).
        if modes**3 > max(2**29, 2000 * self.grid.size):
            coefficients = self._descend(bins, guess.copy(), 1 + paired)
            unique = np.abs(coefficients)
        else:
            frequencies = np.concatenate([frequencies, -frequencies[paired]])
            known = self.correlations[bins]
            known = np.concatenate([known, known[paired].conj()])
            gram = self.overlaps(frequencies, frequencies)
            lower = scipy.linalg.cholesky(gram + _RIDGE * np.eye(modes), True, check_finite=False)
            root, _ = scipy.linalg.lapack.ztrtri(lower, lower=True)
            solution = np.zeros(modes, dtype=np.complex128)
            for _ in range(3):  # each pass takes away the ridge's bias in the one before
                solution += ((root @ (known - gram @ solution)).conj() @ root).conj()
            coefficients = solution[: len(bins)]
            unique = np.abs(coefficients) / np.linalg.norm(root[:, : len(bins)], axis=0)
        if self.grid.real:
            coefficients.imag[~paired] = 0
        return coefficients, unique

    def _descend(self, bins: np.ndarray, coefficients: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        """Conjugate gradients, from a guess. A ± pair weighs twice in every product."""
        error = self.values - self.fitted(bins, coefficients)
        energy = float(np.vdot(error, error).real) / len(error)
        direction = gradient = self.correlate(error)[bins]
        slope = np.vdot(gradient, sizes * gradient).real
        for _ in range(_GRADIENT_STEPS):
            # Stop when a step would gain a thousandth of what fitting noise does.
            if slope <= max(1e-3 * energy * len(bins) / len(error), 1e-33):
                break
            image = self.correlate(self.fitted(bins, direction))[bins]
            step = slope / np.vdot(direction, sizes * image).real
            coefficients += step * direction
            energy -= step * slope
            gradient = gradient - step * image
            slope, before = np.vdot(gradient, sizes * gradient).real, slope
            direction = gradient + slope / before * direction
        return coefficients

    def _spread(self, values: np.ndarray) -> np.ndarray:
        spread = np.zeros(self.grid.size, dtype=values.dtype)
        spread[self.entries] = values * (self.grid.size / len(values))
        return spread
