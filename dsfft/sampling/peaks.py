"""The peaks and the noise floor in the spectrum of one box."""

import math
from functools import lru_cache

import numpy as np

from dsfft.numerics.detection import threshold
from dsfft.numerics.noise import noise_floor
from dsfft.sampling.window import Window

# A shorter axis has too few bins for a taper to separate anything.
_TAPERED_SIDE = 16
# The chance that noise makes a peak in a box. A false one costs only some bins of the next boxes.
_FALSE_PEAK = 1e-3
# The share of the noise that a floor leaves out, to be rid of the flanks of peaks. It is 2% low.
_FLANK = 3e-3


@lru_cache(maxsize=8)
def peak_ratio(window: Window) -> float:
    """The power, in floors, above which a box reports a peak."""
    return float(threshold(_FALSE_PEAK, window.size))


def tapered_axes(window: Window) -> np.ndarray:
    return window.sides >= _TAPERED_SIDE


@lru_cache(maxsize=2)
def taper(window: Window) -> np.ndarray:
    """A Hann taper with a mean square of 1, so that it keeps the level of white noise."""
    weights = np.ones((), np.float32)
    for side, tapered in zip(window.shape, tapered_axes(window), strict=True):
        hann = np.sin(np.pi * np.arange(side) / side) ** 2 * math.sqrt(8 / 3) if tapered else [1.0]
        weights = np.multiply.outer(weights, np.asarray(hann, np.float32))
    return weights


def power_of(window: Window, values: np.ndarray) -> np.ndarray:
    """The flat power spectrum of a box, by slot."""
    power = np.abs(window.transform(values))
    return np.square(power, out=power)


def zone_floors(window: Window, power: np.ndarray) -> np.ndarray:
    """The mean power of noise in each zone, of whose bins at least half count as noise."""
    sample = power[window.zone_slots]
    return noise_floor(sample, _FLANK, fewest=max(1, sample.shape[1] // 2)).power


def raised(floors: np.ndarray) -> np.ndarray:
    """Which zones have a floor far above the usual one, as red noise gives those near zero."""
    # A zone's floor is right within 20%.
    return floors > 3 * np.median(floors)


def find_peaks(
    window: Window, power: np.ndarray, floors: np.ndarray, count: int
) -> tuple[np.ndarray, np.ndarray]:
    """The bins and powers of the tallest local maxima that stand out from their zones' floors."""
    limits = peak_ratio(window) * floors
    slots = np.flatnonzero(power > limits.min())
    # Few peaks are wider than this above the next one, and a later box shows what they hid.
    if len(slots) > (pool := 64 * count):
        slots = slots[np.argpartition(power[slots], -pool)[-pool:]]
    bins, heights = window.from_slots(slots), power[slots]
    tall = heights > limits[window.zones(bins)]
    bins, heights = bins[tall], heights[tall]
    for step in window.stencil[1:]:
        if np.count_nonzero(step) == 1:
            tall = heights >= power[window.slots(window.bins(window.places(bins) + step))[0]]
            bins, heights = bins[tall], heights[tall]
    bins = window.leaders(bins)
    heights = power[window.slots(bins)[0]].astype(np.float64)
    order = np.argsort(-heights, kind="stable")[:count]
    return bins[order], heights[order]


def spill(window: Window, bins: np.ndarray, heights: np.ndarray, tapered: bool) -> np.ndarray:
    """A bound on the power that the tones under the other peaks leak into each of these."""
    places = window.places(bins)
    sources = np.argsort(-heights)[:512]
    hann = tapered_axes(window) & tapered
    total = np.zeros(len(bins))
    for sign in (1, -1) if window.real else (1,):
        gain = np.ones((len(bins), len(sources)))
        touching = np.ones(gain.shape, bool)
        for axis, side in enumerate(window.shape):
            apart = window.distances(places, sign * places[sources], axis)
            touching &= apart <= 1
            # The worst case is a tone half a bin from its peak.
            x = np.maximum(apart - 0.5, 0.5)
            share = math.sin(math.pi / (2 * side)) / np.sin(np.pi * x / side)
            gain *= (share * 0.75 / np.abs(x * x - 1) if hann[axis] else share) ** 2
        total += np.where(touching, 0.0, gain) @ heights[sources]
    return total


def centroids(
    window: Window, bins: np.ndarray, values: np.ndarray, seen: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (peaks, dim) mean and spread of the frequencies under peaks, from the boxes' insides.

    `values` (peaks, boxes, dim, 3) holds the bins before, at and after each peak along each axis,
    and `seen` marks the real ones. One tone z^n makes value·(1 − z·exp(−2πi·bin/side)) the same in
    all bins. That gives z by regression, and noise or other tones show as its misfit.
    """
    steps = np.exp(-2j * np.pi * np.arange(-1, 2) / window.sides[:, None])
    counts = np.maximum(seen.sum(axis=-1, keepdims=True), 1)
    u, v = (
        seen * (x - (seen * x).sum(axis=-1, keepdims=True) / counts)
        for x in (values, values * steps)
    )
    z = np.exp(1j * np.angle((v.conj() * u).sum(axis=(1, 3))))
    misfit = (np.abs(u - z[:, None, :, None] * v) ** 2).sum(axis=(1, 3))
    energy = (np.abs(v) ** 2).sum(axis=(1, 3))
    known = (energy > 0) & (window.sides > 1)
    per_radian = window.sides / (2 * np.pi)
    offsets = np.where(known, np.clip(np.angle(z) * per_radian, -1, 1), 0.0)
    spreads = np.where(known, np.sqrt(misfit / np.where(known, energy, 1.0)) * per_radian, 1.0)
    width = window.lengths / window.sides
    # A whole frequency is its bin, along an axis that the box spans.
    loose = window.fractional | (width > 1)
    centres = (window.places(bins) + offsets * loose) * width
    return window.wrap(centres), np.minimum(spreads, 1.0) * width * loose


def cross(window: Window, bins: np.ndarray) -> np.ndarray:
    """The (peaks, dim, 3) bins that `centroids` needs."""
    steps = np.eye(len(window.shape), dtype=np.int64)[:, None] * np.arange(-1, 2)[:, None]
    return window.bins(window.places(bins)[:, None, None] + steps)
