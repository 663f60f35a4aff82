"""Least squares for groups of tones, each fitted to a patch of boxes and bins.

A tone's values are the outer product of its phases by box and its response by bin, so the normal
equations are products of two small Gram matrices and no Jacobian is ever built.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from dsfft.numerics.gauss_newton import Equations, gauss_newton, hold
from dsfft.sampling.window import Window

# The step, in bins, of a central difference that is then right to 1e-10.
_NUDGE = 1e-5
# A step moves the phase across the boxes by at most this many turns, where it is still linear.
_REACH = 0.25
# A real tone this close to its conjugate, in cycles, is made its own conjugate.
_PIN = 0.04


class PatchFit(NamedTuple):
    """Tones after a fit, and what is known of them. Arrays begin with (groups, tones).

    Attributes:
        gain: (groups,) by how much it lowered the weighted sum of squares.
        variances: of the amplitudes, if the weights are the inverse of the errors' power.
        deviations: the standard errors of the frequencies, likewise.
        misfit: the weighted power of the errors along each tone, 1 for noise.
    """

    frequencies: np.ndarray
    amplitudes: np.ndarray
    gain: np.ndarray
    variances: np.ndarray
    deviations: np.ndarray
    misfit: np.ndarray


@dataclass(frozen=True)
class Patch:
    """Boxes and bins, weighted. Values on a patch are (groups, boxes, bins), after `weighted`.

    Attributes:
        places: (groups, bins, dim) indices of the bins.
        weights: (groups, boxes) the inverse of the standard error of each box.
        mixing: (groups, bins, bins) a linear map that whitens the bins, or (groups, bins) a mask.
        mirrored: the conjugates of the tones are near enough to count.
    """

    window: Window
    origins: np.ndarray
    places: np.ndarray
    weights: np.ndarray
    mixing: np.ndarray
    mirrored: bool

    def weighted(self, values: np.ndarray) -> np.ndarray:
        return self.weights[..., None] * self._mixed(values.mT).mT

    def fitted(self, frequencies: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """The weighted values of (groups, tones, dim) tones."""
        frequencies, amplitudes = self._with_conjugates(frequencies, amplitudes)
        return self._phases(frequencies) * amplitudes[:, None] @ self.responses(frequencies).mT

    def responses(self, frequencies: np.ndarray) -> np.ndarray:
        """(groups, bins, tones)"""
        return self._mixed(np.prod(self._factors(frequencies, 0.0), axis=0))

    def fit(
        self,
        frequencies: np.ndarray,
        amplitudes: np.ndarray,
        values: np.ndarray,
        fixed: np.ndarray | bool = False,
        **limits: Any,
    ) -> PatchFit:
        """Fit the tones to weighted values. `fixed` marks frequencies that must not move.

        `limits` are those of `gauss_newton`.
        """
        window, misfit, first = self.window, np.zeros(0), []
        reach = _REACH * window.lengths / (np.ptp(self.origins, axis=0) + window.sides)

        def equations(x: np.ndarray, residual: np.ndarray) -> Equations:
            nonlocal misfit
            first.append(residual)
            matrix, slope, misfit = self._equations(*_tones(x), residual)
            turning = ~self._lone(_tones(x)[0])[..., None]
            moving = turning & ~np.asarray(fixed) & window.fractional
            free = np.concatenate([np.ones_like(turning), turning, moving], axis=2)
            return hold((matrix, slope), free.mT)

        def move(x: np.ndarray, step: np.ndarray) -> np.ndarray:
            old, changed = _tones(x)[0], _tones(x + step)[1]
            moved = old + np.clip(step[:, 2:].mT, -reach, reach)
            if self.mirrored:
                moved = window.pin(moved, _PIN)
            turns = ((moved - old) * self._centre[:, None] / window.lengths).sum(axis=2)
            changed = changed * np.exp(-2j * np.pi * turns)
            return _parameters(moved, np.where(self._lone(moved), changed.real, changed))

        found = gauss_newton(
            lambda x: values - self.fitted(*_tones(x)),
            equations,
            _parameters(frequencies, amplitudes),
            move=move,
            batched=True,
            **limits,
        )
        errors = found.variances() / 2  # half of a complex error's power is in each real part
        variances = np.where(errors[:, 0] > 0, errors[:, 0] + errors[:, 1], np.inf)
        gain = (np.abs(first[0]) ** 2).sum(axis=(1, 2)) - found.cost
        return PatchFit(*_tones(found.parameters), gain, variances, errors[:, 2:].mT ** 0.5, misfit)

    def _mixed(self, columns: np.ndarray) -> np.ndarray:
        """(groups, bins, n)"""
        return self.mixing @ columns if self.mixing.ndim == 3 else self.mixing[..., None] * columns

    def _lone(self, frequencies: np.ndarray) -> np.ndarray:
        """Which tones of real data are their own conjugates."""
        return self.window.real & (self.window.modes(frequencies) == 1)

    def _equations(
        self, frequencies: np.ndarray, amplitudes: np.ndarray, residual: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The normal equations, by (real part, imaginary part, each axis) × tone; the misfit."""
        window = self.window
        groups, tones, dim = frequencies.shape
        frequencies, amplitudes = self._with_conjugates(frequencies, amplitudes)
        count = frequencies.shape[1]
        # Phases are taken about the patch's centre, where they are independent of the frequencies.
        ramps = 2j * np.pi * (self.origins - self._centre[:, None]) / window.lengths
        ramps = np.concatenate([np.ones_like(ramps[..., :1]), ramps], axis=2)
        by_box = ramps[..., None] * self._phases(frequencies)[:, :, None]
        factors = self._factors(frequencies, 0.0)
        rates = self._factors(frequencies, _NUDGE) - self._factors(frequencies, -_NUDGE)
        rates *= (window.sides / window.lengths / (2 * _NUDGE))[:, None, None, None]
        products = [factors.prod(axis=0)]
        products += [rates[i] * np.delete(factors, i, axis=0).prod(axis=0) for i in range(dim)]
        by_box = by_box.reshape(*by_box.shape[:2], -1)
        by_bin = self._mixed(np.concatenate(products, axis=2))

        # Derivative i is by_box[i] ⊗ by_bin[0] + by_box[0] ⊗ by_bin[i], and twice the tone at 0.
        shape = (groups, dim + 1, count, dim + 1, count)
        p, k = ((part.conj().mT @ part).reshape(shape) for part in (by_box, by_bin))
        gram = p * k[:, :1, :, :1] + p[:, :1, :, :1] * k
        gram += p[:, :, :, :1] * k[:, :1] + p[:, :1] * k[:, :, :, :1]
        along = (residual @ by_bin.conj()).reshape(groups, -1, dim + 1, count)
        boxes = by_box.conj().reshape(-1, *along.shape[1:])
        slope = (boxes * along[:, :, :1] + boxes[:, :, :1] * along).sum(axis=1)

        signs = np.where(np.arange(count) < tones, 1.0, -1.0)
        links = np.empty((groups, dim + 2, count), np.complex128)
        links[:, 0], links[:, 1], links[:, 2:] = 0.5, 0.5j * signs, (signs * amplitudes)[:, None]
        rows = np.r_[0, 0 : dim + 1]
        gram = gram[:, rows][:, :, :, rows] * links[:, None, None]
        matrix = (gram * links.conj()[..., None, None]).real
        folds = (dim + 2, count // tones, tones)
        matrix = matrix.reshape(groups, *folds, *folds).sum(axis=(2, 5))
        slope = (slope[:, rows] * links.conj()).real.reshape(groups, *folds).sum(axis=2)
        norms = np.einsum("gii->gi", k[:, 0, :tones, 0, :tones]).real
        norms = norms * np.count_nonzero(self.weights, axis=1)[:, None]
        misfit = (np.abs(along[:, :, 0, :tones]) ** 2).sum(axis=1) / np.where(norms, norms, 1.0)
        size = (dim + 2) * tones
        return matrix.reshape(groups, size, size), slope.reshape(groups, size), misfit

    @cached_property
    def _centre(self) -> np.ndarray:
        """(groups, dim) the weighted mean of the boxes' centres."""
        total = (self.weights**2).sum(axis=1, keepdims=True)
        shares = self.weights**2 / np.where(total, total, 1.0)
        return shares @ self.origins + (self.window.sides - 1) / 2

    def _phases(self, frequencies: np.ndarray) -> np.ndarray:
        return self.weights[..., None] * self.window.phases(frequencies, self.origins)

    def _factors(self, frequencies: np.ndarray, nudge: float) -> np.ndarray:
        """(dim, groups, bins, tones)"""
        return np.array(
            [
                self.window.response(
                    frequencies[:, None, :, i], self.places[..., i, None], i, nudge
                )
                for i in range(frequencies.shape[2])
            ]
        )

    def _with_conjugates(
        self, frequencies: np.ndarray, amplitudes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        if not self.mirrored:
            return frequencies, amplitudes
        return np.hstack([frequencies, -frequencies]), np.hstack([amplitudes, amplitudes.conj()])


def _parameters(frequencies: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
    return np.concatenate([amplitudes.real[:, None], amplitudes.imag[:, None], frequencies.mT], 1)


def _tones(parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return parameters[:, 2:].mT, parameters[:, 0] + 1j * parameters[:, 1]
