"""The choice among the highest peaks, by the fit of their harmonics.

Gaps that recur, such as days, give each line aliases that fit a sinusoid almost as well. But the
harmonics of an alias are not the aliases of the harmonics. So each peak gets the evidence for
a periodic curve whose harmonics fall off geometrically, averaged over a few rates of decay. With
a Gaussian prior of precision Λ on the coefficients, and ν spare samples of unknown variance,

    log evidence = −(ν/2)·log(min ‖y − A·c‖² + cᵀΛc) − ½·log det(AᵀA + Λ) + ½·log det Λ.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from dsfft.numerics.gauss_newton import Equations, gauss_newton
from dsfft.solvers.series.periodogram import Peaks
from dsfft.solvers.series.series import Series
from dsfft.solvers.series.sinusoids import waves
from dsfft.solvers.series.spacing import CLOSEST

#: The peaks that compete.
PEAKS = 16
# A peak with less than this share of the highest one's power is no fundamental that could win.
_CONTENDS = 0.5
# The best of them are compared again.
_RIVALS = 4
_HARMONICS = 6
# The ratio of each harmonic to the one before: for a sinusoid, a rounded curve and a sawtooth.
_DECAYS = np.array([0.02, 0.2, 0.55])
_ORDERS = np.arange(1, _HARMONICS + 1)
_POWERS = _DECAYS[:, None] ** (2 * (_ORDERS - 1))
_SHARES = np.tile(_POWERS / _POWERS.sum(axis=1, keepdims=True), 2)
# The share of the variance that is taken to be noise, until a first fit has measured it.
_FIRST_NOISE = 0.05
# Past this many visits, chance no longer makes a false peak: only the aliases of the top compete.
_FEW_VISITS = 2**11
# An alias has at least this coherence with its line.
_COHERENT = 0.5
# A harmonic's power over that of noise, which chance passes once in 150 times.
_STANDS_OUT = 5.0
# Visits times peaks that are fitted at once: 100 MB.
_BATCH = 2**20


class Choice(NamedTuple):
    """
    Attributes:
        frequency: that of the best curve.
        orders: its harmonics that stand out.
        coefficients: (orders, outputs) their complex amplitudes, if they were fitted.
        rivals: the frequencies that might win under other weights, this one included.
        evidence: the logarithm of the odds of this curve against none, if it was fitted.
        rival: the frequency of the best alias, or NaN.
        margin: the logarithm of the odds against it.
    """

    frequency: float
    orders: np.ndarray
    coefficients: np.ndarray | None
    rivals: np.ndarray
    evidence: float = -np.inf
    rival: float = np.nan
    margin: float = np.inf


def contenders(peaks: Peaks) -> np.ndarray:
    return peaks.frequencies[peaks.power >= _CONTENDS * peaks.power[0]]


def choose(series: Series, gains: np.ndarray, values: np.ndarray, peaks: np.ndarray) -> Choice:
    """Among `peaks`, highest first, for weighted `values` ≈ `gains` times a periodic curve."""
    if series.visits[-1] > _FEW_VISITS:
        peaks = peaks[_coherence(series, gains, peaks) > _COHERENT]
        if len(peaks) == 1:
            return Choice(float(peaks[0]), np.ones(1, int), None, peaks)
    curves = _curves(series, gains, values)
    step = max(1, _BATCH // sum(len(curve.times) for curve in curves.values()))
    batches = (peaks[first : first + step] for first in range(0, len(peaks), step))
    fitted = [_refine(list(curves.values()), batch, series) for batch in batches]
    frequencies, *grams = map(np.concatenate, zip(*fitted, strict=True))
    evidences = [curve.evidence(gram) for curve, gram in zip(curves.values(), grams, strict=True)]
    evidence = np.logaddexp.reduce(sum(evidences), axis=0)
    ranks = np.argsort(-evidence, kind="stable")
    ranked, odds = frequencies[ranks], evidence[ranks[0]] - evidence[ranks]

    coefficients, strengths = np.zeros((_HARMONICS, series.outputs), complex), np.zeros(_HARMONICS)
    for (output, curve), gram in zip(curves.items(), grams, strict=True):
        coefficients[:, output], powers = curve.harmonics(gram[ranks[0]])
        strengths += powers / len(curves)
    kept = (strengths > _STANDS_OUT) & (_ORDERS * ranked[0] < series.cadence.ceiling)
    # Harmonics of a wave that hardly fits into the span would be closer than lines may be.
    kept &= ranked[0] > CLOSEST
    kept[0] = True
    choice = Choice(
        float(ranked[0]), _ORDERS[kept], coefficients[kept], ranked[:_RIVALS], evidence.max()
    )
    alike = (_coherence(series, gains, ranked) > _COHERENT) & (np.abs(ranked - ranked[0]) > 0.5)
    if not alike.any():
        return choice
    return choice._replace(rival=float(ranked[alike][0]), margin=float(odds[alike][0]))


def _curves(series: Series, gains: np.ndarray, values: np.ndarray) -> dict[int, "_Curves"]:
    """For each output that varies, the weighted means of its visits."""
    visits = series.visits
    weights = np.bincount(visits, gains**2)
    used = np.flatnonzero(weights)
    if len(used) > _BATCH:
        used = np.sort(np.random.default_rng(0).choice(used, _BATCH, replace=False))
    roots = np.sqrt(weights[used])
    times = np.bincount(visits, gains**2 * series.cells.times)[used] / weights[used]
    means = np.bincount(visits, gains * values)[used] / roots
    outputs = series.cells.outputs[np.searchsorted(visits, used)]
    ends = enumerate(pairwise(np.searchsorted(outputs, np.arange(series.outputs + 1))))
    ceiling = series.cadence.ceiling
    return {o: _Curves(times[a:b], roots[a:b], means[a:b], ceiling) for o, (a, b) in ends if b > a}


def _coherence(series: Series, gains: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """How well a wave of each frequency can mimic one of the first, from 0 to 1."""
    some, boost, *_ = series.sample
    weights = (gains[some] * boost) ** 2
    cos, sin = waves(frequencies, series.cells.times[some], np.float32)
    first = (np.stack([cos[0], sin[0]]) * (weights / weights.sum())).T
    (cc, cs), (sc, ss) = (cos @ first).T, (sin @ first).T
    return np.maximum(np.hypot(cc + ss, sc - cs), np.hypot(cc - ss, sc + cs))


def _refine(curves: list["_Curves"], peaks: np.ndarray, series: Series) -> list[np.ndarray]:
    """Each peak's best frequency, by variable projection, and each output's Gram matrices there."""
    low, high = series.cadence.low, series.cadence.high
    best = [peaks, np.full(len(peaks), np.inf), *([np.zeros(1)] * len(curves))]

    def residual(x: np.ndarray) -> np.ndarray:
        left = np.stack([curve.residual(x[:, 0]) for curve in curves], axis=1)
        cost = np.vecdot(left, left)
        better = cost < best[1]
        for place, new in enumerate([x[:, 0], cost, *(curve.grams for curve in curves)]):
            best[place] = np.where(better.reshape(-1, *[1] * (new.ndim - 1)), new, best[place])
        return left

    def equations(x: np.ndarray, _: np.ndarray) -> Equations:
        curvature, gradient = np.sum([curve.equations() for curve in curves], axis=0)
        return curvature[:, None, None], gradient[:, None]

    def move(x: np.ndarray, step: np.ndarray) -> np.ndarray:
        return np.clip(x + np.clip(step, -0.2, 0.2), low, high)

    # A peak is within a tenth of its width of the optimum, which one step brings to a hundredth.
    gauss_newton(residual, equations, peaks[:, None], move=move, batched=True, steps=1)
    return [best[0], *best[2:]]


class _Curves:
    """Periodic curves through one output's visits, at many frequencies at once."""

    #: (frequencies, p + 1, p + 1) of the cosines, the sines and the values, all centred.
    grams: np.ndarray

    def __init__(
        self, times: np.ndarray, roots: np.ndarray, values: np.ndarray, ceiling: float
    ) -> None:
        self.times, self.ceiling = times, ceiling
        self.roots = roots / (weight := np.linalg.norm(roots))
        values = values - self.roots * (self.roots @ values)
        self.values = values / (size := np.linalg.norm(values) or 1.0)
        self.unit = size / weight
        self.prior = np.diag(self._precisions(_FIRST_NOISE)[-1])
        self.least = 1.0

    def residual(self, frequencies: np.ndarray) -> np.ndarray:
        """The root of what each curve leaves, with its prior's penalty."""
        harmonics = frequencies[:, None] * _ORDERS
        rows = np.empty((len(frequencies), 2 * _HARMONICS + 1, len(self.times)))
        for part, wave in enumerate(waves(harmonics.ravel(), self.times, np.float32)):
            target = rows[:, part * _HARMONICS : (part + 1) * _HARMONICS]
            np.multiply(wave.reshape(target.shape), self.roots, out=target)
            target[:, 1:][harmonics[:, 1:] >= self.ceiling] = 0
        rows[:, -1] = self.values
        self._rows, self._means = rows, rows @ self.roots
        self.grams = rows @ rows.mT - self._means[:, :, None] * self._means[:, None]
        self._matrix = self.grams[:, :-1, :-1] + self.prior
        self._fit = np.linalg.solve(self._matrix, self.grams[:, :-1, -1:])[..., 0]
        left = np.abs(1 - np.vecdot(self._fit, self.grams[:, :-1, -1]))
        self.least = min(self.least, float(left.min()))
        return np.sqrt(left)

    def equations(self) -> tuple[np.ndarray, np.ndarray]:
        """The curvature and the gradient in each frequency, at the latest residual."""
        cosines, sines = self._fit[:, :_HARMONICS], self._fit[:, _HARMONICS:]
        turned = np.concatenate([sines * _ORDERS, -cosines * _ORDERS], axis=1)
        slopes = (turned[:, None] @ self._rows[:, :-1])[:, 0] * (2 * np.pi * self.times)
        means = slopes @ self.roots
        overlaps = (self._rows @ slopes[..., None])[..., 0] - self._means * means[:, None]
        explained = np.linalg.solve(self._matrix, overlaps[:, :-1, None])[..., 0]
        curvature = np.vecdot(slopes, slopes) - means**2 - np.vecdot(explained, overlaps[:, :-1])
        return curvature, overlaps[:, -1] - np.vecdot(self._fit, overlaps[:, :-1])

    def evidence(self, grams: np.ndarray) -> np.ndarray:
        """(decays, frequencies) log evidences."""
        precisions = self._precisions(self.least)
        matrices = np.repeat(grams[None], len(_DECAYS), axis=0)
        diagonals = np.einsum("dfpp->dfp", matrices)
        diagonals[..., :-1] += precisions[:, None]
        diagonals[..., -1] += 1e-9
        # The last pivot is the root of the least sum of squares, and the rest give the determinant.
        pivots = np.log(np.einsum("dfpp->dfp", np.linalg.cholesky(matrices)))
        occam = pivots[..., :-1].sum(axis=-1) - np.log(precisions).sum(axis=1)[:, None] / 2
        return -max(1, len(self.times) - 1) * pivots[..., -1] - occam

    def harmonics(self, gram: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """One curve's complex amplitudes, and their powers over that of noise."""
        inverse = np.linalg.inv(gram[:-1, :-1] + self.prior)
        fit = inverse @ gram[:-1, -1]
        noise = max(1 - fit @ gram[:-1, -1], 1e-12) / max(1, len(self.times) - 1)
        powers = (fit**2 / inverse.diagonal()).reshape(2, -1).mean(axis=0) / noise
        return self.unit * (fit[:_HARMONICS] - 1j * fit[_HARMONICS:]), powers

    def _precisions(self, noise: float) -> np.ndarray:
        """(decays, p): the noise's variance over each coefficient's, if it is this share of all."""
        visits = len(self.times)
        return max(noise, 1e-6) / visits / max(1 - noise, 1 / visits) / _SHARES
