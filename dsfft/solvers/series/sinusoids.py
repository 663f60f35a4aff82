"""Lines at any times, refined together.

A cell of group g and output o is modelled as level[g] + scale[g]·Σⱼ Re(c[j, o]·exp(2πi·f[j]·t)).
The weighted sum of squares is minimised over the frequencies, the coefficients, the levels and the
scales at once, by the shared Gauss-Newton driver. A long series gives its gradient from every cell,
and its curvature from a sample of them.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from dsfft.numerics.gauss_newton import Equations, gauss_newton, hold
from dsfft.solvers.series.series import FEWEST_IN_BAND, Cells, Series

if TYPE_CHECKING:
    from dsfft.solvers.series.weights import Weighting

#: Rayleigh's limit, less a margin for lines that are exactly on it. Closer lines would share out a
#: line that wanders, or turn into a large opposite pair.
CLOSEST = 0.9
# A longer step could leave the peak.
_LONGEST_STEP = 0.25
# Steps end once the next would lower χ² by less than this: a fifth of a standard error.
_SETTLED = 0.04
_STEPS = 12
# Entries of the (lines, cells) arrays that are built at once, which stay in the cache.
_BLOCK = 2**16
# Single precision gives a wave to 1e-7, at a tenth of the cost. It serves down to this noise.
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


def waves(frequencies: np.ndarray, times: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """cos and sin of 2π·f·t, each (frequencies, times)."""
    turns = frequencies[:, None] * times
    turns -= np.rint(turns)
    angles = turns.astype(dtype, copy=False)
    angles *= 2 * np.pi
    return np.cos(angles), np.sin(angles)


def indicators(labels: np.ndarray, count: int) -> np.ndarray:
    return (labels == np.arange(count)[:, None]).astype(np.float64)


def blocks(size: int, lines: int) -> Iterator[slice]:
    step = max(1024, _BLOCK // max(1, lines))
    return (slice(first, first + step) for first in range(0, size, step))


def synthesis(frequencies: np.ndarray, coefficients: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Σⱼ Re(c[j]·exp(2πi·f[j]·t)), (times, outputs)."""
    total = np.zeros((len(times), coefficients.shape[1]))
    for block in blocks(len(times), len(frequencies)):
        cos, sin = waves(frequencies, times[block], np.float64)
        total[block] = cos.T @ coefficients.real - sin.T @ coefficients.imag
    return total


def refine(
    series: Series,
    weighting: "Weighting",
    start: Lines,
    scaled: bool,
    orders: np.ndarray | None = None,
    closest: float = CLOSEST,
) -> Solution:
    """The nearest optimum. `scaled` frees the scales.

    `orders` (lines,) ties each line that has one to that multiple of a common frequency.
    """
    model = _Model(series, weighting, start, scaled, orders, closest)
    found = gauss_newton(
        model.residual,
        model.equations,
        model.start,
        move=model.move,
        steps=_STEPS,
        rtol=_SETTLED / series.size,
        atol=_SETTLED / 100,
    )
    return Solution(model.lines(found.parameters), found.residual, model.curvature, model.ties)


class _Model:
    def __init__(
        self,
        series: Series,
        weighting: "Weighting",
        start: Lines,
        scaled: bool,
        orders: np.ndarray | None,
        closest: float,
    ) -> None:
        self.series, self.weighting = series, weighting
        self.dtype = np.float32 if weighting.noise > _SINGLE else np.float64
        frequencies, coefficients = start.frequencies, start.coefficients.T
        self.ties = np.eye(len(frequencies))
        if orders is not None and orders.any():
            self.ties = np.vstack([orders, self.ties[orders == 0]])
        shares = self.ties * (np.abs(coefficients) ** 2).sum(axis=0).clip(1e-100)
        free = shares @ frequencies / (shares * self.ties).sum(axis=1)
        parts = coefficients.real.ravel(), -coefficients.imag.ravel(), *start[2:], free
        self.start = np.concatenate(parts)
        ends = np.cumsum([0, *map(len, parts)]).tolist()
        self.parts = list(map(slice, ends[:-1], ends[1:]))
        self.free = np.ones(len(self.start), bool)
        self.free[self.parts[3]] = scaled & (series.counts >= FEWEST_IN_BAND)
        self.free[ends[3] + series.references] = False
        low, high = series.cadence.low, series.cadence.high
        self.bounds = np.minimum(low, free), np.where(free > high, np.inf, high)
        # A pair that has been resolved already keeps its distance.
        self.apart = np.minimum(closest, np.abs(free - free[:, None]))
        self.hemmed = np.zeros(len(free), bool)
        if len(free) < len(frequencies):
            beside = np.abs(free[1:, None] - free[0] * self.ties[0]).min(axis=1)
            self.hemmed[1:], self.apart[0], self.apart[:, 0] = beside < 1.5 * CLOSEST, 0, 0
        self.longest = _LONGEST_STEP / self.ties.max(axis=1, initial=1)
        self.index, self.boost = series.sample
        self.sample = series.cells.take(self.index)
        self.members = indicators(self.sample.groups, len(series.counts))
        self.columns = indicators(self.sample.outputs, series.outputs)

    def lines(self, x: np.ndarray) -> Lines:
        cosines, sines, levels, scales, frequencies = self._unpack(x)
        return Lines(frequencies, (cosines - 1j * sines).T, levels, scales)

    def residual(self, x: np.ndarray) -> np.ndarray:
        if not isinstance(self.index, slice):
            return self._sweep(x)
        _, _, levels, scales, _ = self._unpack(x)
        groups, (roots, values, *_) = self.sample.groups, self.weighting
        return roots * (values - levels[groups] - scales[groups] * self._look(x))

    def equations(self, x: np.ndarray, residual: np.ndarray) -> Equations:
        """They are asked for only at the x of the latest residual."""
        if not isinstance(self.index, slice):
            self._look(x)
        cosines, sines, _, scales, _ = self._unpack(x)
        (cos, sin, signal), roots = self._seen, self.weighting.roots[self.index] * self.boost
        jacobian = np.empty((len(x), len(roots)))
        gains = self.columns * (roots * scales[self.sample.groups])
        for part, wave in zip(self.parts, (cos, sin), strict=False):
            shape = len(gains), len(wave), len(roots)
            np.multiply(gains[:, None], wave, out=jacobian[part].reshape(shape))
        np.multiply(self.members, roots, out=jacobian[self.parts[2]])
        np.multiply(jacobian[self.parts[2]], signal, out=jacobian[self.parts[3]])
        gains *= 2 * np.pi * self.sample.times
        jacobian[self.parts[4]] = self.ties @ ((sines.T @ gains) * cos - (cosines.T @ gains) * sin)
        gradient = jacobian @ residual if isinstance(self.index, slice) else self._gradient
        equations = hold((jacobian @ jacobian.T, gradient), self.free)
        self.curvature = equations[0]
        if (stuck := self._stuck(x, gradient[self.parts[4]])).any():
            return hold(equations, np.append(np.ones(len(x) - len(stuck), bool), ~stuck))
        return equations

    def move(self, x: np.ndarray, step: np.ndarray) -> np.ndarray:
        part = self.parts[4]
        step[part] = np.minimum(np.maximum(step[part], -self.longest), self.longest)
        moved = x + step
        free = moved[part]
        np.minimum(np.maximum(free, self.bounds[0]), self.bounds[1], out=free)
        if (np.abs(free - free[:, None]) < self.apart).any():
            ranked = self._ranks(moved).argsort()
            for place, line in enumerate(ranked):
                for stronger in ranked[:place][abs(free[ranked[:place]] - free[line]) < CLOSEST]:
                    side = np.sign(x[part][line] - x[part][stronger])
                    distance = max(side * (free[line] - free[stronger]), self.apart[line, stronger])
                    free[line] = max(free[stronger] + side * distance, self.bounds[0][line])
        return moved

    def _stuck(self, x: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """The frequencies that are pulled out of the range, or onto a stronger neighbour."""
        free = x[self.parts[4]]
        stuck = self.hemmed | np.where(pulls < 0, free <= self.bounds[0], free >= self.bounds[1])
        ahead = (free - free[:, None]) * np.sign(pulls)[:, None]
        if (crowded := (ahead > 0) & (ahead < 1.01 * self.apart)).any():
            ranks = self._ranks(x)
            stuck |= (crowded & (ranks < ranks[:, None])).any(axis=1)
        return stuck

    def _ranks(self, x: np.ndarray) -> np.ndarray:
        """Each free frequency's place by the power of its lines, from 0 for the strongest."""
        cosines, sines, *_ = self._unpack(x)
        return (
            (-(self.ties > 0).astype(float) @ (cosines**2 + sines**2).sum(axis=0))
            .argsort()
            .argsort()
        )

    def _unpack(self, x: np.ndarray) -> tuple[np.ndarray, ...]:
        cosines, sines, levels, scales, free = (x[part] for part in self.parts)
        shape = self.series.outputs, self.ties.shape[1]
        return cosines.reshape(shape), sines.reshape(shape), levels, scales, free @ self.ties

    def _look(self, x: np.ndarray) -> np.ndarray:
        """The sum of the lines at the sample's cells. Their waves are kept for the equations."""
        cosines, sines, _, _, frequencies = self._unpack(x)
        cos, sin = waves(frequencies, self.sample.times, self.dtype)
        signal = ((cosines @ cos + sines @ sin) * self.columns).sum(axis=0)
        self._seen = cos, sin, signal
        return signal

    def _sweep(self, x: np.ndarray) -> np.ndarray:
        """The residual at every cell, and its gradient, in one pass."""
        cosines, sines, levels, scales, frequencies = self._unpack(x)
        (times, outputs, groups), (roots, values, *_) = self.series.cells, self.weighting
        signal, residual = np.empty((2, len(times)))
        gains, rest = roots * scales[groups], roots * (values - levels[groups])
        moments = np.zeros((2, *cosines.shape, 2))
        ends = np.searchsorted(outputs, np.arange(len(cosines) + 1))
        for output, (first, last) in enumerate(pairwise(ends)):
            a, b = cosines[output].astype(self.dtype), sines[output].astype(self.dtype)
            for block in blocks(last - first, len(a)):
                at = slice(first + block.start, min(last, first + block.stop))
                cos, sin = waves(frequencies, times[at], self.dtype)
                signal[at] = a @ cos + b @ sin
                residual[at] = rest[at] - gains[at] * signal[at]
                pulls = np.empty((2, cos.shape[1]), self.dtype)
                pulls[0] = gains[at] * residual[at]
                pulls[1] = pulls[0] * times[at]
                moments[0, output] += cos @ pulls.T
                moments[1, output] += sin @ pulls.T
        slopes = 2 * np.pi * (sines * moments[0, ..., 1] - cosines * moments[1, ..., 1]).sum(axis=0)
        pulls = roots * residual
        shifts = (np.bincount(groups, pull, len(levels)) for pull in (pulls, pulls * signal))
        self._gradient = np.concatenate([moments[..., 0].ravel(), *shifts, self.ties @ slopes])
        return residual


def correlate(frequencies: np.ndarray, cells: Cells, strengths: np.ndarray, outputs: int) -> Any:
    """Σ strengths·exp(−2πi·f·t) over each output's cells, (outputs, frequencies)."""
    sums = np.zeros((outputs, len(frequencies)), complex)
    for block in blocks(len(strengths), len(frequencies)):
        cos, sin = waves(frequencies, cells.times[block], np.float32)
        pulls = (indicators(cells.outputs[block], outputs) * strengths[block]).astype(np.float32)
        sums += pulls @ cos.T - 1j * (pulls @ sin.T)
    return sums
