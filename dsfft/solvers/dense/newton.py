"""Joint least squares for lines at fractional frequencies, on some of a grid's entries."""

import math

import numpy as np
import scipy.linalg

from dsfft.sampling.fold import Fold
from dsfft.solvers.dense.greedy import Lines
from dsfft.solvers.dense.grid import Grid

_STEPS = 80
# Curvature is estimated from this many entries for each unknown, and no fewer in all than
# _LEAST_ROWS. A step then leaves at most half of the error; the gradient uses every entry.
_ROWS_PER_UNKNOWN = 8
_LEAST_ROWS = 4096
# A line moves at most this many bins in a step, and the curvature holds for half of that.
_STRIDE = 0.4
_RIDGE = 1e-11
# Lines this many bins apart overlap by a quarter at most, so neither can grow to cancel the other.
APART = 0.8


class Newton:
    """Gauss-Newton steps on all coefficients and frequencies at once.

    The grid is folded into rows and columns, so that a line is the product of a factor for each
    and the sums over all entries become matrix products.
    """

    def __init__(self, grid: Grid, entries: np.ndarray, values: np.ndarray) -> None:
        self.grid, self.values = grid, values
        shape, lengths = grid.shape, grid.problem.lengths
        self.fold = Fold(shape, shape, grid.real)
        rows, columns = self.fold.halves
        points = np.unravel_index(entries, shape)
        self.places = np.ravel_multi_index(points, self.fold.padded)
        # Measured from the middle of the data, a line's phase does not depend on its frequency.
        self.middle = np.array([index.mean() for index in points]) / lengths
        #: The (dim,) bins that tell two lines apart: one, unless the data spans less than an axis.
        spans = math.sqrt(12) * np.array([index.std() for index in points])
        self.resolution = np.maximum(1, lengths / (spans + 1))
        self.row_times = 2 * math.pi * (rows / lengths - self.middle)
        self.column_times = 2 * math.pi * columns / lengths
        self.shuffled = np.random.default_rng(0).permutation(self.places)
        #: What the latest `solve` left of the values.
        self.error = values
        # The latest `solve`'s curvature, its drift since, and the row of each of its lines.
        self._kept: tuple[np.ndarray, float, dict[bytes, int]] = np.zeros((0, 0)), 0.0, {}
        self._waves = b"", (np.zeros(0), np.zeros(0))

    def fitted(self, frequencies: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The (entries,) values of some lines."""
        rows, columns = self._factors(frequencies)
        rows = rows * (coefficients * self.grid.modes(frequencies))
        if self.grid.real:
            return (rows.view(float) @ columns.conj().view(float).T).reshape(-1)[self.places]
        return (rows @ columns.T).reshape(-1)[self.places]

    def solve(self, frequencies: np.ndarray, coefficients: np.ndarray, apart: bool) -> Lines:
        """The nearest best fit to a guess. With `apart`, lines stop short of each other."""
        if not len(coefficients):
            return Lines(frequencies, coefficients, np.zeros(0))
        sizes = self.grid.modes(frequencies)
        # Magnitude, phase and frequencies. A real signal's lone modes have only the first.
        free = np.ones((len(sizes), 2 + len(self.grid.shape)), dtype=bool)
        free[:, 1:] = ((sizes == 2) | (not self.grid.real))[:, None]
        error = self.values - self.fitted(frequencies, coefficients)
        energy = np.vdot(error, error).real
        stride = _STRIDE / 2 if apart else _STRIDE
        gram, drift = self._recall(frequencies)
        for _ in range(_STEPS):
            if apart:
                free[self._crowded(frequencies, coefficients), 2:] = False
            if drift > _STRIDE / 2:
                drift, gram = 0.0, self._curvature(frequencies, coefficients)
            gradient = self._gradient(frequencies, coefficients, error)[free]
            step = np.zeros(free.shape)
            step[free] = scipy.linalg.cho_solve((_factor(gram, free), True), gradient)
            # Noise moves the energy by 1 / entries of itself for each unknown.
            if gradient @ step[free] <= 0.01 * len(sizes) * energy / len(error) ** 2:
                break
            step /= sizes[:, None]
            magnitudes = np.maximum(np.abs(coefficients), 1e-300)
            step[:, 2:] /= magnitudes[:, None]
            step[:, 2:] /= np.maximum(
                1, np.abs(step[:, 2:] / self.resolution).max(axis=1) / stride
            )[:, None]
            if (moved := self._advance(frequencies, coefficients, step, error)) is None:
                if not drift:
                    break
                drift = math.inf
                continue
            turned = np.hypot(step[:, 0], step[:, 1]) / magnitudes
            moves = np.maximum(self._length(moved[0] - frequencies), turned / 4)
            # A few restless lines among hundreds slow the steps less than a new curvature would.
            drift += float(np.quantile(moves, 0.95))
            frequencies, coefficients, error = moved
            energy, before = np.vdot(error, error).real, energy
            # Lines that are merging gain a little for ever.
            if before - energy < (1 if apart else 0.1) * len(sizes) * energy / len(error):
                break
        if drift > _STRIDE / 2:
            gram = self._curvature(frequencies, coefficients)
        if apart:
            free[:, 2:] = False
        variances = np.zeros(free.shape)
        root, _ = scipy.linalg.lapack.dtrtri(_factor(gram, free), lower=True)
        variances[free] = (root**2).sum(axis=0)
        # The variance of each magnitude, over what it is for a line on its own.
        inflation = np.maximum(1, variances[:, 0] / sizes)
        self.error = error
        frequencies = self.fold.wrap(frequencies)
        self._kept = gram, drift, {line.tobytes(): row for row, line in enumerate(frequencies)}
        return Lines(frequencies, coefficients, np.abs(coefficients) / np.sqrt(inflation))

    def _recall(self, frequencies: np.ndarray) -> tuple[np.ndarray, float]:
        """The curvature and its drift, if these are some of the lines of the latest `solve`."""
        gram, drift, known = self._kept
        rows = np.array([known.get(line.tobytes(), -1) for line in frequencies])
        if rows.min() < 0:
            return gram, math.inf
        order = (np.arange(0, len(gram), len(known))[:, None] + rows).reshape(-1)
        return gram[np.ix_(order, order)], drift

    def unrest(self, frequencies: np.ndarray) -> np.ndarray:
        """The RMS height of the error's spectrum a few bins to either side of each line."""
        steps = np.kron(np.diag(self.resolution), [[-2.5], [-1.5], [1.5], [2.5]])
        around = (frequencies[:, None] + steps).reshape(-1, len(self.resolution))
        products = self._gradient(around, np.ones(len(around), complex), self.error)[:, :2]
        return np.sqrt(2 * (products**2).reshape(len(frequencies), -1).mean(axis=1))

    def distances(self, frequencies: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """The (frequencies, lines) distances, to the nearer mode of a ± pair."""
        signs = (1, -1)[: 1 + self.grid.real]
        return np.min([self._length(frequencies[:, None] - s * lines) for s in signs], axis=0)

    def _length(self, differences: np.ndarray) -> np.ndarray:
        """In units of the resolution, along the axis where it is largest."""
        return (np.abs(self.grid.problem.centre(differences)) / self.resolution).max(axis=-1)

    def _crowded(self, frequencies: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The lines that are near a stronger one, or very near any."""
        distances = self.distances(frequencies, frequencies)
        np.fill_diagonal(distances, self._length(2 * frequencies) if self.grid.real else math.inf)
        weaker = np.abs(coefficients)[:, None] <= np.abs(coefficients)
        return np.count_nonzero(distances < np.where(weaker, APART, APART / 2), axis=1) > 0

    def _advance(
        self, frequencies: np.ndarray, coefficients: np.ndarray, step: np.ndarray, error: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray] | None:
        """The lines and their error after the share of a step that lowers it, if any does."""
        share, energy = 1.0, np.vdot(error, error).real
        for attempt in range(5):
            shifted = frequencies + share * step[:, 2:]
            # The shift as it was rounded, so that the phase in the middle stays where it is.
            turn = np.exp(-2j * math.pi * (shifted - frequencies) @ self.middle)
            changed = turn * (coefficients + share * _phase(coefficients) * (step[:, :2] @ [1, 1j]))
            left = self.values - self.fitted(shifted, changed)
            gain = error - left
            best = np.vdot(error, gain).real / max(np.vdot(gain, gain).real, 1e-300)
            if np.vdot(left, left).real < energy and (attempt or best > 0.75):
                return shifted, changed, left
            share *= min(0.75, max(best, 0.2))
        return None

    def _gradient(
        self, frequencies: np.ndarray, coefficients: np.ndarray, error: np.ndarray
    ) -> np.ndarray:
        """The (lines, 2 + dim) products of the error with the derivatives of `_curvature`."""
        rows, columns = self._factors(frequencies)
        rows = rows * _phase(coefficients)
        folded = np.zeros((len(rows), len(columns)), dtype=error.dtype)
        folded.reshape(-1)[self.places] = error.conj() / len(error)
        by_row = rows * (folded @ columns.view(error.dtype)).view(complex)
        by_column = columns * (folded.T @ rows.view(error.dtype)).view(complex)
        total = by_row.sum(axis=0)
        moments = by_row.imag.T @ self.row_times + by_column.imag.T @ self.column_times
        return np.column_stack([total.real, -total.imag, -moments])

    def _curvature(self, frequencies: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """The normal equations in every line's magnitude, then phase, then frequencies."""
        rows, columns = self._factors(frequencies)
        rows = rows * _phase(coefficients)
        unknowns = len(coefficients) * (2 + len(self.grid.shape))
        chosen = self.shuffled[: max(_LEAST_ROWS, _ROWS_PER_UNKNOWN * unknowns)]
        gram = np.zeros((unknowns, unknowns))
        for places in np.array_split(chosen, 1 + len(chosen) * unknowns // 2**20):
            row, column = np.divmod(places, len(columns))
            waves = rows[row] * columns[column]
            times = self.row_times[row] + self.column_times[column]
            parts = [(waves.real, -waves.imag), (waves.imag, waves.real)]
            for along, across in parts[: 2 - self.grid.real]:
                slopes = np.hstack([along, across, *(across * t[:, None] for t in times.T)])
                gram += slopes.T @ slopes
        return gram / len(chosen) + _RIDGE * np.eye(unknowns)

    def _factors(self, frequencies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each line's (rows, lines) and (columns, lines) factors."""
        if self._waves[0] != (key := frequencies.tobytes()):
            self._waves = key, self.fold.factors(frequencies)
        return self._waves[1]


def _factor(gram: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The Cholesky factor for the unknowns marked in `free`, taken line by line."""
    order = np.arange(free.size).reshape(-1, len(free)).T[free]
    return scipy.linalg.cholesky(gram[np.ix_(order, order)], lower=True, check_finite=False)


def _phase(coefficients: np.ndarray) -> np.ndarray:
    return np.where(coefficients.imag == 0, 1 - 2 * (coefficients.real < 0), np.sign(coefficients))
