"""Operators for a pursuit on some of a grid's entries. They see the residual by its FFT."""

from collections import Counter
from collections.abc import Callable
from functools import cached_property

import numpy as np

from dsfft.numerics.least_squares import Fit, least_squares
from dsfft.sampling.tones import MaskedTones
from dsfft.solvers.dense.grid import FourierGrid, grid_of

# The tallest new lines, whose images through the gaps are kept out of a stage.
_SHADING_LINES = 64
# A peak is taken for leakage unless it is this many times what a taller one leaks there.
_SHADE = 1.5
# Off the grid, peaks are sought on a finer grid of frequencies, where that has at most this many.
_FINE_BINS = 2**22
# A peak that was proposed this often and is still there is no line.
_TRIES = 2
# What a fit leaves of two close tones is flat over this many bins, and then falls as 1 / distance.
_REACH = 3.0


class MaskedGrid:
    """Modes of whole frequency at the entries with these flat positions.

    Attributes:
        unknowns: the real numbers that are fitted for each mode of a complex signal.
        depth: the share of the tallest peak under which the next stage will see more clearly.
        cutoff: the magnitude that a bin of a fit's residual must exceed to be proposed.
    """

    unknowns, depth, _fineness = 2, 0.02, 1

    def __init__(self, grid: FourierGrid, entries: np.ndarray) -> None:
        self.grid, self.entries = grid, entries
        # The modes at which a factorisation takes as long as conjugate gradients' FFTs (measured).
        self._factorised = max(2**29, 2000 * grid.size) ** (1 / 3)
        self.cutoff: Callable[[Fit], float] = lambda fit: 0.0
        self._spectra: list[tuple[np.ndarray, np.ndarray]] = []

    def forward(self, terms: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return self.grid.inverse(terms, coefficients[:, 0])[self.entries, None]

    def adjoint(self, terms: np.ndarray, residual: np.ndarray) -> np.ndarray:
        return self.grid.pick(self.spectrum(residual), terms)[:, None] * len(residual)

    def gram(self, terms: np.ndarray) -> np.ndarray:
        if len(terms) > self._factorised:
            return np.full(len(terms), float(len(self.entries)))
        return self.overlaps(terms, terms) * len(self.entries)

    def solve(self, lines: np.ndarray, values: np.ndarray, guess: np.ndarray | None) -> Fit:
        """The least-squares fit of some lines, whose conjugates are fitted with them."""
        count, (modes, start) = len(lines), self._modes(lines, guess)
        # The whole Gram matrix solves it in one step from anywhere, and a guess would cost FFTs.
        fit = least_squares(self, modes, values, start if len(modes) > self._factorised else None)
        covariance = fit.covariance[(slice(count),) * fit.covariance.ndim]
        limits = np.broadcast_to(fit.limits, len(fit.terms))[:count]
        coefficients = fit.coefficients[:count].astype(np.complex128)
        return Fit(lines, coefficients, fit.residual, covariance, limits)

    def propose(self, fit: Fit, count: int) -> np.ndarray:
        magnitudes = self.magnitudes(fit)
        bins = np.flatnonzero(magnitudes > max(self.cutoff(fit), self.depth * magnitudes.max()))
        if len(bins) > (pool := (2 * count + 64) * self._fineness):
            bins = bins[np.argpartition(magnitudes[bins], -pool)[-pool:]]
        frequencies = self.grid.frequencies(bins)
        # Of modes that the gaps make identical, the slowest comes first.
        speeds = np.abs(frequencies / self.grid.lengths).sum(axis=1)
        order = np.argsort(magnitudes[bins] * (1e-9 * speeds - 1), kind="stable")
        return self.peaks(frequencies[order], magnitudes[bins[order]], count)

    def trials(self, terms: np.ndarray) -> np.ndarray:
        """The mean is one candidate, and any other line one of all."""
        return np.where(terms.any(axis=1), self.grid.size, 1.0)

    def magnitudes(self, fit: Fit) -> np.ndarray:
        """The residual's magnitude in each bin that a new line could take."""
        magnitudes = self.grid.magnitudes(self.spectrum(fit.residual))
        magnitudes[self.taken(fit.terms)] = 0
        return magnitudes

    def values(self, lines: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        """`forward`, for lines."""
        return self.forward(*self._modes(lines, coefficients))

    def spectrum(self, residual: np.ndarray) -> np.ndarray:
        """The mean of the residual times each mode's conjugate.

        The first is remembered, which is that of the values, and so is the latest.
        """
        for known, spectrum in self._spectra:
            if known is residual:
                return spectrum
        self._spectra[1:] = [(residual, self.grid.transform(self._spread(residual[:, 0])))]
        return self._spectra[-1][1]

    def overlaps(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The (rows, columns) mean products of two lists of modes, from the mask's spectrum."""
        lengths = self.grid.lengths  # a negative index wraps as a frequency does
        return self.window[tuple((rows % lengths).T[:, :, None] - (columns % lengths).T[:, None])]

    def leakage(self, frequencies: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """The (frequencies, lines) heights at which lines of unit height show at others."""
        leakage = np.abs(self.overlaps(frequencies, lines))
        if self.grid.real:
            leakage += np.abs(self.overlaps(frequencies, -lines)) * (self.grid.modes(lines) - 1)
        return leakage

    def taken(self, lines: np.ndarray) -> np.ndarray:
        """The bins that some lines leave empty."""
        return self.grid.bins(lines)[0]

    def peaks(self, frequencies: np.ndarray, heights: np.ndarray, count: int) -> np.ndarray:
        """The terms for at most `count` bins, tallest first, that are not others' leakage."""
        leakage = self.leakage(frequencies, frequencies[:_SHADING_LINES])
        shade = np.tril(leakage * heights[:_SHADING_LINES], -1).max(axis=1, initial=0.0)
        return frequencies[heights > _SHADE * shade][:count]

    @cached_property
    def window(self) -> np.ndarray:
        """The whole spectrum of the mask, which is 1 at frequency 0."""
        mask, shape = self._spread(np.ones(len(self.entries))), self.grid.shape
        return grid_of(shape, False).transform(mask).reshape(shape)

    @cached_property
    def coherence(self) -> float:
        """The largest overlap of two different modes."""
        return float(np.abs(self.window.flat[1:]).max(initial=0.0))

    def _modes(self, lines: np.ndarray, x: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        paired = self.grid.modes(lines) == 2
        x = np.zeros((len(lines), 1), np.complex128) if x is None else x
        return np.concatenate([lines, -lines[paired]]), np.concatenate([x, x[paired].conj()])

    def _spread(self, values: np.ndarray) -> np.ndarray:
        spread = np.zeros(self.grid.size, dtype=values.dtype)
        spread[self.entries] = values * (self.grid.size / len(values))
        return spread


class OffGrid(MaskedGrid):
    """Tones of any frequency. They start at the peaks of a finer grid, and then move.

    Halfway between bins a tone shows 64% of its height on each axis, and an image of it through
    the gaps may be taller.
    """

    depth = 0.1  # false tones in the tails of a close pair would keep it from parting

    def __init__(self, grid: FourierGrid, entries: np.ndarray) -> None:
        dim = len(grid.shape)
        self._padding = np.ones(dim, dtype=np.int64)
        for axis in np.argsort(grid.shape)[::-1].tolist() * (2 if dim == 1 else 1):
            if 2 * self._padding.prod() * grid.size <= min(_FINE_BINS, 16 * grid.size):
                self._padding[axis] *= 2
        fine = grid_of(tuple((grid.lengths * self._padding).tolist()), grid.real)
        points = np.unravel_index(entries, grid.shape)
        super().__init__(fine, np.ravel_multi_index(points, fine.shape))
        self._tones, self.unknowns = MaskedTones(grid.shape, grid.real, entries), 2 + dim
        self._fineness = fine.size // grid.size
        self._tried: Counter[bytes] = Counter()

    def solve(self, lines: np.ndarray, values: np.ndarray, guess: np.ndarray | None) -> Fit:
        return self._tones.solve(lines.astype(np.float64), values, guess)

    def values(self, lines: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        return self._tones.forward(lines, coefficients)

    def taken(self, lines: np.ndarray) -> np.ndarray:
        return np.zeros(0, np.int64)

    def peaks(self, frequencies: np.ndarray, heights: np.ndarray, count: int) -> np.ndarray:
        peaks: list[int] = []
        left, tones = np.arange(len(heights)), frequencies / self._padding
        while len(left) and len(peaks) < count:
            top = left[:1]
            leakage = self.leakage(frequencies[left], frequencies[top])[:, 0]
            for sign in (1, -1)[: 1 + self.grid.real]:
                bins = np.abs(self._tones.fold.wrap(tones[left] - sign * tones[top]))
                distances = (bins - 0.5 / self._padding) / self._tones.resolution
                lobes = 1 / np.maximum(1, distances / _REACH).prod(axis=1)
                leakage = np.maximum(leakage, lobes)
            self._tried[key := frequencies[top].tobytes()] += 1
            if self._tried[key] > _TRIES:
                leakage = leakage * (leakage > 0.9)  # it must not hide its surroundings
            else:
                peaks.append(top[0])
            left = left[heights[left] > _SHADE * leakage * heights[top]]
        return tones[peaks]
