"""Lines at any times, refined together.

A cell of group g and output o is modelled as level[g] + scale[g]·Σⱼ Re(c[j, o]·exp(2πi·f[j]·t)).
The weighted sum of squares is minimised over the frequencies, the coefficients, the levels and the
scales at once, by the shared Gauss-Newton driver. A long series gives its gradient from every cell,
and its curvature from a sample of them.
"""

from itertools import accumulate, pairwise
from typing import NamedTuple

import numpy as np

from dsfft.numerics.gauss_newton import Equations, gauss_newton, hold
from dsfft.numerics.least_squares import inverse_gram
from dsfft.solvers.series.series import Series
from dsfft.solvers.series.sinusoids import blocks, waves
from dsfft.solvers.series.spacing import Spacing
from dsfft.solvers.series.weights import Weighting

# Steps end once the next would lower χ² by less than this for each unknown: a fifth of its error.
_SETTLED = 0.04
# The sum of squares of a close pair is a narrow, curved valley, and takes more steps.
_STEPS, _PAIR_STEPS = 12, 60
# Single precision gives a wave to 1e-7, and so serves down to this noise.
_SINGLE = 1e-4


class Lines(NamedTuple):
    """(lines,) frequencies, (lines, outputs) complex amplitudes, (groups,) levels and scales."""

    frequencies: np.ndarray
    coefficients: np.ndarray
    levels: np.ndarray
    scales: np.ndarray


class Solution(NamedTuple):
    """
    Attributes:
        residual: (n,) weighted.
        curvature: JᵀJ for the cosines (output by output), the sines, the levels, the scales, and
            the frequencies that are free. The row of a parameter that is held is zero.
        ties: (free frequencies, lines) each line's frequency as a multiple of one of them.
    """

    lines: Lines
    residual: np.ndarray
    curvature: np.ndarray
    ties: np.ndarray

    def judge(self) -> tuple[np.ndarray, np.ndarray]:
        """A complex covariance of the coefficients, and what χ² would gain without each line.

        A cosine and a sine have unequal variances near an alias of zero, which no complex
        covariance can say. So its diagonal is scaled to give each line's exact gain.
        """
        coefficients = self.lines.coefficients
        lines, outputs = coefficients.shape
        if not lines:
            return np.zeros((0, 0), complex), np.zeros(0)
        size = 2 * lines * outputs
        linear = size + len(self.lines.levels)
        inverse = inverse_gram(self.curvature[:linear, :linear])[:size, :size]
        parts = inverse.reshape(2, outputs, lines, 2, outputs, lines)
        (aa, ab), (_, bb) = np.einsum("aolbol->abol", parts)
        a, b = coefficients.real.T, -coefficients.imag.T
        gains = (a * a * bb - 2 * a * b * ab + b * b * aa) / np.maximum(aa * bb - ab * ab, 1e-300)
        gains = np.maximum(gains.sum(axis=0), 1e-30)
        best = int((aa + bb).sum(axis=1).argmin())
        block = parts[:, best, :, :, best]
        covariance = block[0, :, 0] + block[1, :, 1] + 1j * (block[0, :, 1] - block[1, :, 0])
        wanted = 2 * np.maximum((a * a + b * b).sum(axis=0), 1e-200) / gains
        scale = np.sqrt(wanted / (aa + bb)[best])
        return covariance * scale * scale[:, None], gains


def refine(
    series: Series,
    weighting: Weighting,
    start: Lines,
    scaled: bool,
    orders: np.ndarray | None = None,
) -> Solution:
    """The nearest optimum. `scaled` frees the scales.

    `orders` (lines,) ties each line that has one to that multiple of a common frequency.
    """
    model = _Model(series, weighting, start, scaled, orders)
    found = gauss_newton(
        model.residual,
        model.equations,
        model.start,
        move=model.move,
        steps=_PAIR_STEPS if model.spacing.paired else _STEPS,
        rtol=_SETTLED * len(model.start) / series.size,
        atol=_SETTLED / 100,
    )
    cosines, sines, levels, scales, frequencies = model.unpack(found.parameters)
    lines = Lines(frequencies, (cosines - 1j * sines).T, levels, scales)
    return Solution(lines, found.residual, model.curvature, model.ties)


class _Model:
    def __init__(
        self,
        series: Series,
        weighting: Weighting,
        start: Lines,
        scaled: bool,
        orders: np.ndarray | None,
    ) -> None:
        self.series, self.weighting = series, weighting
        self.dtype = np.float32 if weighting.noise > _SINGLE else np.float64
        free, coefficients = start.frequencies, start.coefficients.T
        self.ties = np.eye(len(free))
        if orders is not None and np.count_nonzero(orders) > 1:
            self.ties = np.vstack([orders, self.ties[orders == 0]])
            shares = self.ties * (np.abs(coefficients) ** 2).sum(axis=0).clip(1e-100)
            free = shares @ free / (shares * self.ties).sum(axis=1)
        parts = coefficients.real.ravel(), -coefficients.imag.ravel(), *start[2:], free
        self.start, self.shape = np.concatenate(parts), coefficients.shape
        self.parts = [slice(*ends) for ends in pairwise(accumulate(map(len, parts), initial=0))]
        self.spacing = Spacing(free, self.ties, series.cadence)

        sample = self.sample = series.sample
        self.roots = weighting.roots[sample.index] * sample.boost
        self.jacobian = np.empty((len(self.start), len(self.roots)))
        self.jacobian[self.parts[2]] = sample.members * self.roots
        self.scalable = series.scalable * scaled
        self.scalable_rows = self.jacobian[self.parts[2]] * self.scalable[:, None]

    def unpack(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        cosines, sines, levels, scales, free = [x[part] for part in self.parts]
        return (
            cosines.reshape(self.shape),
            sines.reshape(self.shape),
            levels,
            scales,
            free @ self.ties,
        )

    def residual(self, x: np.ndarray) -> np.ndarray:
        cosines, sines, levels, scales, frequencies = self._latest = self.unpack(x)
        sample, (roots, values, *_) = self.sample, self.weighting
        cos, sin = waves(frequencies, sample.cells.times, self.dtype)
        signal = ((cosines @ cos + sines @ sin) * sample.columns).sum(axis=0)
        self._seen = cos, sin, signal, gains = cos, sin, signal, scales[sample.cells.groups]
        if not isinstance(sample.index, slice):
            return self._sweep()
        return roots * (values - levels[sample.cells.groups] - gains * signal)

    def equations(self, x: np.ndarray, residual: np.ndarray) -> Equations:
        """They are asked for only at the x of the latest residual."""
        (cosines, sines, *_), (cos, sin, signal, scales) = self._latest, self._seen
        jacobian, parts, gains = (
            self.jacobian,
            self.parts,
            self.sample.columns * (self.roots * scales),
        )
        shape = *self.shape, len(signal)
        np.multiply(gains[:, None], cos, out=jacobian[parts[0]].reshape(shape))
        np.multiply(gains[:, None], sin, out=jacobian[parts[1]].reshape(shape))
        np.multiply(self.scalable_rows, signal, out=jacobian[parts[3]])
        gains *= self.sample.angles
        jacobian[parts[4]] = self.ties @ ((sines.T @ gains) * cos - (cosines.T @ gains) * sin)
        gradient = jacobian @ residual if isinstance(self.sample.index, slice) else self._gradient
        self.curvature = jacobian @ jacobian.T
        if self.spacing.loose:
            return self.curvature, gradient
        free = np.ones(len(x), bool)
        free[parts[4]] = ~self.spacing.stuck(x[parts[4]], gradient[parts[4]], self._powers(x))
        return hold((self.curvature, gradient), free)

    def move(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        moved, part = x + step, self.parts[4]
        moved[part] = self.spacing.step(x[part], step[part])
        if not self.spacing.loose:
            moved[part] = self.spacing.confine(x[part], moved[part], self._powers(moved))
        return moved

    def _powers(self, x: np.ndarray) -> np.ndarray:
        cosines, sines, *_ = self.unpack(x)
        return self.ties @ (cosines**2 + sines**2).sum(axis=0)

    def _sweep(self) -> np.ndarray:
        """The residual at every cell, and its gradient, in one pass."""
        cosines, sines, levels, scales, frequencies = self._latest
        (times, outputs, groups), (roots, values, *_) = self.series.cells, self.weighting
        signal, residual = np.zeros(len(times)), roots * (values - levels[groups])
        gains, moments = roots * scales[groups], np.zeros((2, *self.shape, 2))
        ends = np.searchsorted(outputs, np.arange(len(cosines) + 1))
        for output, (first, last) in enumerate(pairwise(ends)):
            a, b = cosines[output].astype(self.dtype), sines[output].astype(self.dtype)
            for block in blocks(last - first, len(a)):
                at = slice(first + block.start, min(last, first + block.stop))
                cos, sin = waves(frequencies, times[at], self.dtype)
                signal[at] = a @ cos + b @ sin
                residual[at] -= gains[at] * signal[at]
                pulls = np.empty((2, cos.shape[1]), self.dtype)
                pulls[0] = pull = gains[at] * residual[at]
                pulls[1] = pull * times[at]
                moments[0, output] += cos @ pulls.T
                moments[1, output] += sin @ pulls.T
        slopes = 2 * np.pi * (sines * moments[0, ..., 1] - cosines * moments[1, ..., 1]).sum(axis=0)
        pull = roots * residual
        shifts, stretches = self.series.sums(pull), self.series.sums(pull * signal) * self.scalable
        self._gradient = np.concatenate(
            [moments[..., 0].ravel(), shifts, stretches, self.ties @ slopes]
        )
        return residual
