"""Tones at fractional frequencies, fitted to the measured entries of a box.

The objective is Σ |x[n] − Σⱼ cⱼ·exp(2πi·wⱼ·n/shape)|² over the measured n, in all c and w at once.
In real data a tone that is not its own conjugate stands for a ± pair. `Fold` makes each sum over
the entries a matrix product.
"""

import math

import numpy as np

from dsfft.numerics.gauss_newton import Equations, gauss_newton, hold
from dsfft.numerics.least_squares import Fit, inverse_gram
from dsfft.sampling.fold import Fold

# The curvature is estimated from this many entries for each unknown, and no fewer in all than
# _LEAST_ROWS. A step then leaves at most half of the error; the gradient uses every entry.
_ROWS_PER_UNKNOWN, _LEAST_ROWS = 8, 4096
# With no more unknowns than these, a new curvature costs little more than a gradient.
_FEW_UNKNOWNS = 64
# Halving the error this often takes it from 1 to rounding.
_STEPS = 50
# A tone's values are linear in its frequency over this many bins, which is the longest step.
_STRIDE = 0.25
# Two tones within a bin mimic one whose height drifts, as real lines do. So what each has of its
# own must be this many times the error's spectrum around them.
_CLEAR = 20.0


class MaskedTones:
    """The linear map from tones to the entries of a box at these flat positions.

    Terms are (tones, dim) frequencies, in cycles per side of the box.

    Attributes:
        resolution: (dim,) the bins that tell two tones apart: 1 unless the entries span less.
    """

    def __init__(self, shape: tuple[int, ...], real: bool, entries: np.ndarray) -> None:
        self.fold = fold = Fold(shape, shape, real)
        points = np.unravel_index(entries, shape)
        self._places = np.ravel_multi_index(points, fold.padded)
        # Measured from the middle of the data, a tone's phase does not depend on its frequency.
        self._middle = np.array([index.mean() for index in points]) / fold.lengths
        spans = math.sqrt(12) * np.array([index.std() for index in points])
        self.resolution = np.maximum(1, fold.lengths / (spans + 1))
        rows, columns = (2 * np.pi * half / fold.lengths for half in fold.halves)
        self._angles = rows - 2 * np.pi * self._middle, columns
        self._waves = b"", (np.zeros(0), np.zeros(0))

    def forward(self, terms: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        rows, columns = self._factors(terms)
        rows = rows * (coefficients[:, 0] * self.fold.modes(terms))
        if self.fold.real:
            rows, columns = rows.view(float), columns.conj().view(float)
        return (rows @ columns.T).reshape(-1)[self._places, None]

    def adjoint(self, terms: np.ndarray, residual: np.ndarray) -> np.ndarray:
        return self._moments(terms, residual)[:, :1].conj() * self.fold.modes(terms)[:, None]

    def gram(self, terms: np.ndarray) -> np.ndarray:
        return len(self._places) * self.fold.modes(terms).astype(float)

    def solve(
        self,
        terms: np.ndarray,
        values: np.ndarray,
        guess: np.ndarray | None,
        steps: int = _STEPS,
        coupled: bool = True,
    ) -> Fit:
        """The nearest best fit. Unless `coupled`, each tone steps as if it were alone."""
        if not len(terms):
            return Fit(terms, np.zeros((0, 1), complex), values, np.zeros(0))
        coefficients = np.zeros(len(terms), complex) if guess is None else guess[:, 0]
        if (new := coefficients == 0).any():
            rest = values - self.forward(terms, coefficients[:, None])
            coefficients = coefficients + new * self.adjoint(terms, rest)[:, 0] / self.gram(terms)
        # Of tones that depend on each other, a pursuit drops the first.
        order = np.argsort(np.abs(coefficients), kind="stable")
        terms, coefficients = terms[order], coefficients[order]
        sizes, count = self.fold.modes(terms), len(values)
        # A step is in each tone's magnitude, its phase and its frequencies, the last two times the
        # magnitude. So the curvature does not change with the coefficients' sizes.
        free = np.ones((len(terms), 2 + terms.shape[1]), bool)
        free[:, 1:] = ((sizes == 2) | (not self.fold.real))[:, None]
        known, curvature = np.array(np.inf), np.zeros(0)
        drift = _STRIDE / 2 if free.size > _FEW_UNKNOWNS else 0.0

        def equations(x: np.ndarray, residual: np.ndarray) -> Equations:
            nonlocal known, curvature
            w, c = _split(x)
            now = np.column_stack([w / self.resolution, _phase(c) / 4])
            # A few restless tones among hundreds slow the steps less than a new curvature would.
            if np.mean(np.abs(now - known).max(axis=1) > drift) > 0.05:
                known, curvature = now, self._curvature(w, c, coupled)
            moments = self._moments(w, residual) * (_phase(c) * sizes)[:, None]
            gradient = np.column_stack([moments[:, 0].real, -moments.imag])
            return hold((curvature, gradient.reshape(curvature.shape[:-1])), free)

        def move(x: np.ndarray, step: np.ndarray) -> np.ndarray:
            w, c = _split(x)
            shift = step[:, 2:] / np.maximum(np.abs(c), 1e-300)[:, None]
            shift /= np.maximum(1, np.abs(shift / self.resolution).max(axis=1) / _STRIDE)[:, None]
            # The shift as it is rounded, so that the phase in the middle stays where it is.
            turn = np.exp(-2j * np.pi * (w + shift - w) @ self._middle)
            c = turn * (c + _phase(c) * (step[:, :2] @ [1, 1j]))
            return np.column_stack([c.real, c.imag, w + shift])

        found = gauss_newton(
            lambda x: values - self.forward(x[:, 2:], _split(x)[1][:, None]),
            equations,
            np.column_stack([coefficients.real, coefficients.imag, terms]),
            move=move,
            steps=steps,
            rtol=0.1 * len(terms) / count,  # a tenth of what fitting noise gains
            first_damping=1e-5 if coupled else 1.0,  # two close tones lie in a narrow valley
        )
        w, c = _split(found.parameters)
        if not coupled:
            return Fit(w, c[:, None], found.residual, 1 / self.gram(w))
        # The covariance of the magnitudes, turned to the phases, scaled as for whole frequencies.
        used = np.diagonal(found.curvature) > 0
        inverse = inverse_gram(found.curvature[np.ix_(used, used)])
        rows = (np.cumsum(used) - 1)[:: free.shape[1]]
        turned = _phase(c) * np.sqrt(sizes)
        covariance = inverse[np.ix_(rows, rows)] * np.outer(turned, turned.conj())
        # A tone depends on the others if under a fifth of it is its own, and that is not clear.
        limits = np.where(free[:, 1], 25 / count, np.inf)
        if (close := covariance.diagonal().real > limits).any():
            clear = self._clearness(w[close], c[close], found.residual)
            limits[close] = np.maximum(25, clear**2) / count
        return Fit(self.fold.wrap(w), c[:, None], found.residual, covariance, limits)

    def _clearness(self, w: np.ndarray, c: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """Magnitudes, over `_CLEAR` times the RMS of the error's spectrum to either side."""
        steps = np.kron(np.diag(self.resolution), [[-2.5], [-1.5], [1.5], [2.5]])
        around = self._moments((w[:, None] + steps).reshape(-1, w.shape[1]), residual)[:, 0]
        level = np.sqrt((np.abs(around) ** 2).reshape(len(w), -1).mean(axis=1)) / len(residual)
        return np.abs(c) / np.maximum(_CLEAR * level, 1e-12 * np.abs(c) + 1e-300)

    def _moments(self, terms: np.ndarray, residual: np.ndarray) -> np.ndarray:
        """(tones, 1 + dim) the sums of conj(residual) × unit tone, and × the angle on each axis."""
        rows, columns = self._factors(terms)
        folded = np.zeros((len(rows), len(columns)), residual.dtype)
        folded.reshape(-1)[self._places] = residual[:, 0].conj()
        by_row = rows * (folded @ columns.view(folded.dtype)).view(complex)
        by_column = columns * (folded.T @ rows.view(folded.dtype)).view(complex)
        slopes = by_row.T @ self._angles[0] + by_column.T @ self._angles[1]
        return np.column_stack([by_row.sum(axis=0), slopes])

    def _curvature(self, w: np.ndarray, c: np.ndarray, coupled: bool) -> np.ndarray:
        """JᵀJ: one matrix, tone by tone, or a block for each tone."""
        rows, columns = self._factors(w)
        sizes, count = self.fold.modes(w), len(self._places)
        unknowns = len(w) * (2 + w.shape[1])
        wanted = min(count, max(_LEAST_ROWS, _ROWS_PER_UNKNOWN * unknowns * coupled))
        chosen = self._places[np.random.default_rng(0).choice(count, wanted, replace=False)]
        row, column = np.divmod(chosen, len(columns))
        angles = np.column_stack([np.ones(wanted), self._angles[0][row] + self._angles[1][column]])
        if not coupled:
            block = np.eye(2 + w.shape[1])
            block[1:, 1:] = angles.T @ angles / wanted
            return block * self.gram(w)[:, None, None]
        rows, total = rows * (_phase(c) * sizes), np.zeros((unknowns, unknowns))
        for part in np.array_split(np.arange(wanted), 1 + wanted * unknowns // 2**20):
            waves = rows[row[part]] * columns[column[part]]
            parts = [(waves.real, -waves.imag), (waves.imag, waves.real)]
            for along, across in parts[: 2 - self.fold.real]:
                slopes = np.empty((*along.shape, 1 + angles.shape[1]))
                slopes[..., 0] = along
                for axis, angle in enumerate(angles[part].T):
                    np.multiply(across, angle[:, None], out=slopes[..., 1 + axis])
                slopes = slopes.reshape(len(part), -1)
                total += slopes.T @ slopes
        return total * (count / wanted)

    def _factors(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if self._waves[0] != (key := terms.tobytes()) or not key:
            self._waves = key, self.fold.factors(terms)
        return self._waves[1]


def _split(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return parameters[:, 2:], parameters[:, 0] + 1j * parameters[:, 1]


def _phase(coefficients: np.ndarray) -> np.ndarray:
    return np.where(coefficients.imag == 0, 1 - 2 * (coefficients.real < 0), np.sign(coefficients))
