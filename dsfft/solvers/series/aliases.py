"""The choice among the highest peaks, by the fit of their harmonics.

Gaps that recur, such as days, give each line aliases that fit a sinusoid almost as well. But the
harmonics of an alias are not the aliases of the harmonics. So each peak gets the evidence for
a periodic curve whose harmonics fall off geometrically, averaged over a few rates of decay. With
a Gaussian prior of precision Λ on the coefficients, and ν spare samples of unknown variance,

    log evidence = −(ν/2)·log(min ‖y − A·c‖² + cᵀΛc) − ½·log det(AᵀA + Λ) + ½·log det Λ.
"""

from typing import NamedTuple

import numpy as np

from dsfft.numerics.gauss_newton import Equations, gauss_newton
from dsfft.solvers.series.series import Series
from dsfft.solvers.series.sinusoids import waves

#: The peaks that compete.
PEAKS = 20
_HARMONICS = 6
# The ratio of each harmonic to the one before: for a sinusoid, a rounded curve and a sawtooth.
_DECAYS = np.array([0.02, 0.2, 0.55])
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
        rival: the frequency of the best alias, or NaN.
        margin: the logarithm of the odds against the rival.
    """

    frequency: float
    orders: np.ndarray
    rival: float = np.nan
    margin: float = np.inf


def choose(series: Series, gains: np.ndarray, values: np.ndarray, peaks: np.ndarray) -> Choice:
    """Among `peaks`, highest first, for weighted `values` ≈ `gains` times a periodic curve."""
    visits = series.visits
    weights = np.bincount(visits, gains**2)
    if len(weights) > _FEW_VISITS:
        peaks = peaks[_coherence(series, gains, peaks) > _COHERENT]
        if len(peaks) == 1:
            return Choice(float(peaks[0]), np.ones(1, int))
    used = np.flatnonzero(weights)
    if len(used) > _BATCH:
        used = np.sort(np.random.default_rng(0).choice(used, _BATCH, replace=False))
    roots = np.sqrt(weights[used])
    times = np.bincount(visits, gains**2 * series.cells.times)[used] / roots**2
    means = np.bincount(visits, gains * values)[used] / roots
    outputs = series.cells.outputs[np.searchsorted(visits, used)]
    parts = [outputs == output for output in np.unique(outputs)]
    curves = [_Curves(times[part], roots[part], means[part], series) for part in parts]

    batches = np.array_split(peaks, min(len(peaks), -(-len(peaks) * len(used) // _BATCH)))
    fitted = [_refine(curves, batch, series) for batch in batches]
    frequencies = np.concatenate([found for found, _ in fitted])
    grams = [np.concatenate([each[part] for _, each in fitted]) for part in range(len(parts))]
    judged = [curve.evidence(gram) for curve, gram in zip(curves, grams, strict=True)]
    evidence = np.logaddexp.reduce(sum(each for each, _ in judged), axis=0)
    best, *others = np.argsort(-evidence, kind="stable")
    strengths = np.mean([each[best] for _, each in judged], axis=0)
    orders = np.union1d([1], 1 + np.flatnonzero(strengths > _STANDS_OUT))
    orders = orders[(orders == 1) | (orders * frequencies[best] < series.cadence.ceiling)]
    ranked = frequencies[[best, *others]]
    alike = (_coherence(series, gains, ranked) > _COHERENT) & (np.abs(ranked - ranked[0]) > 0.5)
    if not alike.any():
        return Choice(float(ranked[0]), orders)
    rival = others[alike.argmax() - 1]
    margin = float(evidence[best] - evidence[rival])
    return Choice(float(ranked[0]), orders, float(frequencies[rival]), margin)


def _coherence(series: Series, gains: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """How well a wave of each frequency can mimic one of the first, from 0 to 1."""
    some, boost = series.sample
    weights = (gains[some] * boost) ** 2
    cos, sin = waves(frequencies, series.cells.times[some], np.float32)
    first = (np.stack([cos[0], sin[0]]) * (weights / weights.sum())).T
    (cc, cs), (sc, ss) = (cos @ first).T, (sin @ first).T
    return np.maximum(np.hypot(cc + ss, sc - cs), np.hypot(cc - ss, sc + cs))


def _refine(
    curves: list["_Curves"], peaks: np.ndarray, series: Series
) -> tuple[np.ndarray, list[np.ndarray]]:
    """Each peak's best frequency, by variable projection, and the Gram matrices there."""
    low, high = series.cadence.low, series.cadence.high

    def residual(x: np.ndarray) -> np.ndarray:
        return np.hstack([curve.residual(x[:, 0]) for curve in curves])

    def equations(x: np.ndarray, _: np.ndarray) -> Equations:
        curvature, gradient = np.sum([curve.equations() for curve in curves], axis=0)
        return curvature[:, None, None], gradient[:, None]

    def move(x: np.ndarray, step: np.ndarray) -> np.ndarray:
        return np.clip(x + np.clip(step, -0.2, 0.2), low, high)

    found = gauss_newton(residual, equations, peaks[:, None], move=move, batched=True, steps=2)
    frequencies = found.parameters[:, 0]
    return frequencies, [curve.grams(frequencies) for curve in curves]


class _Curves:
    """Periodic curves through one output's visits, at many frequencies at once."""

    def __init__(
        self, times: np.ndarray, roots: np.ndarray, values: np.ndarray, series: Series
    ) -> None:
        self.times, self.ceiling = times, series.cadence.ceiling
        self.roots = roots / np.linalg.norm(roots)
        values = values - self.roots * (self.roots @ values)
        self.values = values / (np.linalg.norm(values) or 1.0)
        self.orders = np.arange(1, _HARMONICS + 1)
        self.prior = self._precisions(_FIRST_NOISE, _DECAYS[-1:])[0]
        self._frequencies = np.zeros(0)

    def grams(self, frequencies: np.ndarray) -> np.ndarray:
        """(frequencies, p + 1, p + 1) of the cosines, the sines and the values, all centred."""
        if not np.array_equal(frequencies, self._frequencies):
            harmonics = frequencies[:, None] * self.orders
            rows = np.empty((len(frequencies), 2 * _HARMONICS + 1, len(self.times)))
            for part, wave in enumerate(waves(harmonics.ravel(), self.times, np.float32)):
                target = rows[:, part * _HARMONICS : (part + 1) * _HARMONICS]
                np.multiply(wave.reshape(target.shape), self.roots, out=target)
                target[:, 1:][harmonics[:, 1:] >= self.ceiling] = 0
            rows[:, -1] = self.values
            self._frequencies, self._rows, self._means = frequencies, rows, rows @ self.roots
            self._grams = rows @ rows.mT - self._means[:, :, None] * self._means[:, None]
        return self._grams

    def residual(self, frequencies: np.ndarray) -> np.ndarray:
        """The root of what each curve leaves, with its prior's penalty, (frequencies, 1)."""
        grams = self.grams(frequencies)
        self._matrix = grams[:, :-1, :-1] + np.diag(self.prior)
        self._fit = np.linalg.solve(self._matrix, grams[:, :-1, -1:])[..., 0]
        return np.sqrt(np.abs(1 - np.vecdot(self._fit, grams[:, :-1, -1])))[:, None]

    def equations(self) -> tuple[np.ndarray, np.ndarray]:
        """The curvature and the gradient in each frequency, at the latest residual."""
        cosines, sines = self._fit[:, :_HARMONICS], self._fit[:, _HARMONICS:]
        turned = np.hstack([sines * self.orders, -cosines * self.orders])
        slopes = (turned[:, None] @ self._rows[:, :-1])[:, 0] * (2 * np.pi * self.times)
        means = slopes @ self.roots
        overlaps = (self._rows @ slopes[..., None])[..., 0] - self._means * means[:, None]
        explained = np.linalg.solve(self._matrix, overlaps[:, :-1, None])[..., 0]
        curvature = np.vecdot(slopes, slopes) - means**2 - np.vecdot(explained, overlaps[:, :-1])
        return curvature, overlaps[:, -1] - np.vecdot(self._fit, overlaps[:, :-1])

    def evidence(self, grams: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """(decays, frequencies) log evidences, and (frequencies, harmonics) powers over noise's."""
        spare = max(1, len(self.times) - 1)
        inverses = np.linalg.inv(grams[:, :-1, :-1] + np.diag(self.prior))
        fits = (inverses @ grams[:, :-1, -1:])[..., 0]
        left = np.maximum(1 - np.vecdot(fits, grams[:, :-1, -1]), 1e-12)
        powers = fits**2 / np.einsum("fpp->fp", inverses) * (spare / left[:, None])
        precisions = self._precisions(float(left.min()), _DECAYS)
        matrices = np.repeat(grams[None], len(_DECAYS), axis=0)
        diagonals = np.einsum("dfpp->dfp", matrices)
        diagonals += np.pad(precisions, [(0, 0), (0, 1)], constant_values=1e-9)[:, None]
        # The last pivot is the root of the least sum of squares, and the rest give the determinant.
        pivots = np.log(np.einsum("dfpp->dfp", np.linalg.cholesky(matrices)))
        occam = pivots[..., :-1].sum(axis=-1) - np.log(precisions).sum(axis=1)[:, None] / 2
        return -spare * pivots[..., -1] - occam, (
            powers[:, :_HARMONICS] + powers[:, _HARMONICS:]
        ) / 2

    def _precisions(self, noise: float, decays: np.ndarray) -> np.ndarray:
        """(decays, p): the noise's variance over each coefficient's, if it is this share of all."""
        shares = decays[:, None] ** (2 * (self.orders - 1))
        shares *= max(1 - noise, 1 / len(self.times)) / shares.sum(axis=1, keepdims=True)
        return np.tile(max(noise, 1e-6) / len(self.times) / shares, 2)
