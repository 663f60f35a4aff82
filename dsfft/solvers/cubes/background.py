"""The power spectrum of many series together, and the background that a line must stand out from.

Real cubes are red: their power rises steeply towards long periods. So the background at a
frequency is a power law, fitted to the nearest bins with their peaks left out.
"""

from math import prod

import numpy as np
import scipy.fft

from dsfft.numerics.detection import FALSE_ALARM, threshold

# The bins that measure one background: they give it to 12% if all positions move as one.
# A few are needed for any slope and scatter at all.
_NEIGHBOURS, _FEWEST = 64, 4
# Backgrounds that are measured at even steps, besides a few towards the lowest frequency.
_KNOTS, _LOW_KNOTS = 256, 7
# A bin this far above the background is left out of it. Noise is, 3 times in 1,000.
_PEAK = 6.0
# The interquartile range of a normal distribution, in standard deviations.
_QUARTILES = 1.349
# Entries that are transformed at once, and up to which the steps' products are taken instead.
_BATCH = 2**21
_TINY = float(np.finfo(np.float64).tiny) ** 0.5


def summed_power(sides: tuple[int, ...], points: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Σ |fftn|² of the columns of `values`, placed at (n, axes) `points` of a grid of zeros."""
    axes, size = tuple(range(len(sides))), prod(sides)
    real = values.dtype.kind != "c"
    if len(points) ** 2 <= min(_BATCH, size * values.shape[1] // 8):
        # Few steps of many series: the transform of the summed autocorrelation is quicker.
        lags = np.ravel_multi_index(tuple((points[:, None] - points).T), sides, mode="wrap").T
        products = (values @ values.conj().T).ravel()
        summed: np.ndarray = np.bincount(lags.ravel(), products.real, size)
        if not real:
            summed = summed + 1j * np.bincount(lags.ravel(), products.imag, size)
        return np.maximum(scipy.fft.fftn(summed.reshape(sides)).real, 0)
    scale = float(np.linalg.norm(values)) or 1.0
    power, width = np.zeros(()), max(1, _BATCH // size)
    for first in range(0, values.shape[1], width):
        part = values[:, first : first + width]
        grid = np.zeros((*sides, part.shape[1]), np.float32 if real else np.complex64)
        grid[tuple(points.T)] = part / scale
        parts = (scipy.fft.rfftn if real else scipy.fft.fftn)(grid, axes=axes).view(np.float32)
        power = power + np.einsum("...s,...s->...", parts, parts).astype(np.float64)
    if real:
        index = np.indices(sides, sparse=True)
        mirrored = index[-1] > sides[-1] // 2
        power = power[
            tuple(np.where(mirrored, -i % n, i) for i, n in zip(index, sides, strict=True))
        ]
    return power * scale**2


class Background:
    """From the powers of independent bins, and their distances from frequency 0.

    Attributes:
        knots: the logarithms of the distances at which it was measured.
        typical_limit: the median of `limit` over the bins: that of the white noise under them.
    """

    def __init__(self, radii: np.ndarray, powers: np.ndarray, trials: int) -> None:
        self.measured = len(radii) >= _FEWEST
        if not self.measured:
            radii, powers = np.arange(1.0, _FEWEST + 1), np.full(_FEWEST, powers.max(initial=0))
        order = np.argsort(radii, kind="stable")
        x, logs = np.log(radii[order]), np.log(powers[order] + _TINY)
        width = min(_NEIGHBOURS, len(x))
        even = np.linspace(0, len(x) - 1, min(_KNOTS, 2 + 2 * len(x) // width)).astype(np.int64)
        low = np.linspace(min(x[0], 0.0), x[width // 2], _LOW_KNOTS)
        self.knots = np.unique(np.concatenate([low, x[even]]))
        middles = (np.searchsorted(x, self.knots) + np.searchsorted(x, self.knots, "right")) // 2
        near = np.clip(middles - width // 2, 0, len(x) - width)[:, None] + np.arange(width)
        level, scatter, evidence = _power_laws(x[near] - self.knots[:, None], logs[near])
        # If all series move as one, a bin's power follows Fisher's F. If none do, it hardly varies.
        alone = threshold(FALSE_ALARM, trials, 2, 2 * evidence)
        self._levels = np.log(level)
        self._limits = self._levels + np.log1p(scatter * (alone - 1))
        self.typical_limit = float(np.median(self.limit(np.exp(x[even]))))

    def level(self, radii: np.ndarray) -> np.ndarray:
        """The mean power without a line."""
        return np.exp(np.interp(np.log(radii + _TINY), self.knots, self._levels))

    def limit(self, radii: np.ndarray) -> np.ndarray:
        """The power that any bin passes only by a false alarm."""
        return np.exp(np.interp(np.log(radii + _TINY), self.knots, self._limits))


def _power_laws(x: np.ndarray, logs: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each row of log powers that are linear in x: the mean power at x = 0, the powers'
    relative scatter, and the number of bins whose plain mean would be as precise.
    """
    quiet = np.ones(x.shape, bool)
    for _ in range(2):
        centre = x.mean(axis=1, where=quiet, keepdims=True)
        apart = (x - centre) * quiet
        # The added 1 holds the slope near 0 where the bins span too little to show it.
        spread = (apart**2).sum(axis=1, keepdims=True) + 1
        flattened = np.exp(logs - (apart * logs).sum(axis=1, keepdims=True) / spread * x)
        lower, median, upper = np.quantile(flattened, [0.25, 0.5, 0.75], axis=1)
        # The median of an exponential distribution is ln 2 of its mean.
        quiet = flattened <= _PEAK * median[:, None] / np.log(2)
    scatter = np.minimum((upper - lower) / (_QUARTILES * median + _TINY), 1.0)
    evidence = 1 / (1 / quiet.sum(axis=1) + (centre**2 / spread)[:, 0])
    return flattened.mean(axis=1, where=quiet) + _TINY, scatter, evidence
