"""Telling apart the tones that share the bins of one peak, by their phases from box to box."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsfft.sampling.peaks import centroids, cross
from dsfft.solvers.blocks.locate import Region, Whitened, distinct, locate, next_level
from dsfft.solvers.blocks.patch import Patch, PatchFit

# A bin is unexplained above this many times the power of its noise. A box sees peaks from about
# 20, and a floor that is measured by zone can be off by a factor of 2 or 3.
HOT = 6.0
# One visit lowers the unexplained power by at most this, for the neighbours' errors come next.
_DEPTH = 1e-4
# Directions with less than this share of the strongest one's power are not whitened.
_LOADING = 1e-3
_MAX_RANK = 16
# Tones spread evenly reach 1.7 standard deviations from their mean.
_REACH = 2.5
# A tone counts as proven if chance would give its like once in e^8 = 3,000 searches.
_PROOF = 8.0


class Resolution(NamedTuple):
    """A multiton's tones, whether they explain it, and the lowest level that the search needs."""

    frequencies: np.ndarray
    amplitudes: np.ndarray
    settled: bool
    level: int


class Multiton:
    """The (boxes, bins) values around a peak, less all tones but its own.

    `plain` is its patch, as one group and with no mixing; `noise` is the power of error by box.
    """

    def __init__(
        self, plain: Patch, values: np.ndarray, noise: np.ndarray, regions: list[Region]
    ) -> None:
        self.plain, self.values, self.noise, self.regions = plain, values, noise, regions
        self.window = plain.window
        self.bins = self.window.bins(plain.places[0])
        # Complex values that a tone uses up: its amplitude, and half a one for each axis.
        self.price = 1 + np.count_nonzero(np.ptp(plain.origins, axis=0)) / 2

    def resolve(self, frequencies: np.ndarray, amplitudes: np.ndarray, most: int) -> Resolution:
        """Add up to `most` tones to those given, or in their place, greedily.

        If they do not explain the values, only those that chance cannot account for are kept.
        """
        tones = self._vetted(frequencies, amplitudes)
        residual = self._residual(*tones)
        power = float((np.abs(residual) ** 2).mean(axis=0).max())
        whitened, rank = self._whiten(residual, power)
        patch = whitened.patch
        values = patch.weighted(self.values)
        boxes = len(self.values)
        limit = min(len(tones[1]) + most, boxes, int(1 + boxes * rank / (1.5 * self.price)))
        proven, lowest = tones, len(self.regions) - 1
        while len(tones[1]) < limit:
            centre, reach = self._region(residual)
            level = next_level(self.window.lengths, self.regions, reach, 0)
            # An error in the centre can leave a tone to be found around another, from any level.
            lowest = min(lowest, level)
            errors = patch.weighted(residual)[0]
            count = min(1 + len(tones[1]) // 4, limit - len(tones[1]))
            new = locate(whitened, self.regions, errors, centre, reach, tones[0], count)
            if not len(new):
                break
            before, known = tones, len(tones[1])
            step = _descend(
                patch, values, np.vstack([tones[0], new]), np.r_[tones[1], np.zeros(len(new))]
            )
            odds = self._odds(step, rank, reach)
            tones = self._needed(patch, values, step)
            residual = self._residual(*tones)
            if self._settled(residual, power):
                # With no freedom left any values would fit, unless the frequency was known.
                if odds[known:].max() > 0 or (len(tones[1]) == 1 and (reach < 1).all()):
                    return Resolution(*tones, True, lowest)
                break
            if odds[known:].max() > _PROOF:
                proven = tones
            if len(tones[1]) <= len(before[1]):
                limit -= 1 + limit // 8  # an exchange, which must not go on for ever
        return Resolution(*self._vetted(*proven), False, lowest)

    def _residual(self, frequencies: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        if not len(amplitudes):
            return self.values
        return self.values - self.plain.fitted(frequencies[None], amplitudes[None])[0]

    def _settled(self, residual: np.ndarray, power: float) -> bool:
        noise = self.noise + _DEPTH * power
        return bool((np.abs(residual) ** 2 / noise[:, None]).mean(axis=0).max() < HOT)

    def _whiten(self, residual: np.ndarray, power: float) -> tuple[Whitened, float]:
        """A patch on which unexplained tones disturb each other least, and its useful rank.

        Tones in one bin differ in faint slopes and curvatures across the neighbouring bins. With
        those raised to the level of the bin itself, each box gives several values instead of one.
        """
        weights = 1 / np.sqrt(self.noise + _LOADING * power)
        _, singular, rows = np.linalg.svd(residual * weights[:, None], full_matrices=False)
        powers = singular[:_MAX_RANK] ** 2 / len(residual)
        # A search's grid misses a tone by a fraction of a bin, which must not look like another.
        coarse = (self.window.sides / self.window.lengths)[self.window.sides > 1]
        loading = HOT + powers[0] * (_LOADING + (coarse**2).sum() / 4)
        kept = max(1, int((powers > 0.1 * loading).sum()))
        powers, directions = powers[:kept], rows[:kept].T
        gains = np.sqrt(loading / (powers + loading))
        mixing = np.eye(len(directions)) - directions * (1 - gains) @ directions.conj().T
        patch = replace(self.plain, weights=weights[None], mixing=mixing[None])
        left = powers * gains**2
        return Whitened(patch, directions, gains), float(left.sum() / (left.max() or 1.0)) or 1.0

    def _region(self, residual: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the reach of the frequencies under the strongest bin."""
        window = self.window
        residual = residual / np.sqrt(self.noise + _LOADING * np.abs(residual).max() ** 2)[:, None]
        peak = self.bins[(np.abs(residual) ** 2).sum(axis=0).argmax(), None]
        matches = cross(window, peak)[0, :, :, None] == self.bins
        values = residual[:, matches.argmax(axis=2)][None]
        seen = np.broadcast_to(matches.any(axis=2), values.shape)
        centre, spread = centroids(window, peak, values, seen)
        return centre[0], np.minimum(_REACH * spread[0], 0.75 * window.lengths / window.sides)

    def _odds(self, step: PatchFit, rank: float, reach: np.ndarray) -> np.ndarray:
        """For each tone, ln of the odds against chance explaining as much of the values along it.

        With n free values, chance explains t times what it leaves once in (1 + t)^n tries, and
        each cell of the searched region is a try.
        """
        boxes, tones = len(self.values), step.amplitudes.shape[1]
        freedom = max(0.0, boxes - self.price * (1 + (tones - 1) / rank))
        ratios = _needs(step) / boxes
        return freedom * np.log1p(ratios) - float(np.log1p(2 * reach).sum())

    def _needed(
        self, patch: Patch, values: np.ndarray, step: PatchFit
    ) -> tuple[np.ndarray, np.ndarray]:
        """The tones without those that repeat another, or that later ones have made idle."""
        frequencies, amplitudes = step.frequencies[0], step.amplitudes[0]
        order = np.argsort(-np.abs(amplitudes), kind="stable")
        apart = np.full(frequencies.shape[1], 0.05)
        order = order[
            distinct(frequencies[order], apart, self.window.lengths, len(order), patch.mirrored)
        ]
        # Noise alone gives a needless tone about 1; one that stands for another is kept.
        idle = (_needs(step) < 4) & (np.abs(amplitudes) < 0.3 * np.abs(amplitudes).max())
        kept = np.sort(order[~idle[order]])
        if len(kept) == len(amplitudes):
            return frequencies, amplitudes
        step = _descend(patch, values, frequencies[kept], amplitudes[kept])
        return step.frequencies[0], step.amplitudes[0]

    def _vetted(
        self, frequencies: np.ndarray, amplitudes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those of some tones that stand out from what they leave unexplained."""
        if not len(amplitudes):
            return frequencies, amplitudes
        power = float((np.abs(self.values) ** 2).mean(axis=0).max())
        whitened, rank = self._whiten(self.values, power)
        patch, reach = whitened.patch, self._region(self.values)[1]
        values = patch.weighted(self.values)
        while len(amplitudes):
            step = _descend(patch, values, frequencies, amplitudes)
            odds = self._odds(step, rank, reach)
            kept = odds > _PROOF / 2
            if kept.all():
                return step.frequencies[0], step.amplitudes[0]
            # Two tones that mimic each other both look needless, so the better half stays for now.
            doubtful = np.flatnonzero(~kept)
            kept[doubtful[np.argsort(-odds[doubtful])[: len(doubtful) // 2]]] = True
            frequencies, amplitudes = step.frequencies[0, kept], step.amplitudes[0, kept]
        return frequencies, amplitudes


def _needs(step: PatchFit) -> np.ndarray:
    """(tones,) the power of each amplitude over its variance, given the errors that are left."""
    return np.abs(step.amplitudes[0]) ** 2 / step.variances[0] / np.maximum(step.misfit[0], 1e-12)


def _descend(
    patch: Patch, values: np.ndarray, frequencies: np.ndarray, amplitudes: np.ndarray
) -> PatchFit:
    """Fit one group's tones, until a step gains little. A new one has no amplitude yet."""
    tones = frequencies[None], amplitudes[None].astype(np.complex128)
    if not amplitudes.all():
        tones = patch.fit(*tones, values, fixed=True, steps=1, rtol=0.0)[:2]
    return patch.fit(*tones, values, steps=8, rtol=0.02)
