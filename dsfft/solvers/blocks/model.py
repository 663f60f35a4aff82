"""The tones that explain the evidence."""

import math
from typing import NamedTuple

import numpy as np

from dsfft.sampling.peaks import spill
from dsfft.solvers.blocks.evidence import BinTable
from dsfft.solvers.blocks.groups import GROUP_TONES, batches_of, merged
from dsfft.solvers.blocks.locate import Region, next_level
from dsfft.solvers.blocks.multiton import HOT, Multiton
from dsfft.solvers.blocks.patch import Patch
from dsfft.solvers.blocks.singleton import solve_singletons

# The most bins of a multiton: in 3-D, those around two or three dozen strong ones.
_MULTITON_BINS = 192
# With this many boxes, a steady peak that no single tone fits is searched for several.
_FEW_BOXES = 8
# Boxes that part about two dozen tones in one peak.
_MANY_BOXES = 48
_SWEEPS = 12
_STEPS = 16
_MANY_TONES = 128
# Noise that falls as f^-3 has a crest this far above the floor of its zone.
_CREST = 1e6
# Searches that may fail in a row, and those of a round that may fail after trying many tones.
_FAILURES, _THOROUGH = 8, 2
# The median power of many tones' sum is 0.7 of its mean, and is rarely under this share of it.
_FLEETING = 0.01
# A tone is dropped if noise would give its amplitude more than once in e^12 fits.
_NEEDED = 12.0
# A frequency is taken to be whole within this many standard errors.
_SNAP = 4.5


class Unexplained(NamedTuple):
    """Peaks that the tones leave: their bins and powers, and the lowest level each needs.

    Those marked `broad` are the crest of coloured noise, which no more boxes would resolve.
    """

    bins: np.ndarray
    powers: np.ndarray
    levels: np.ndarray
    broad: np.ndarray


class ToneModel:
    """Tones with (tones, dim) frequencies, and what they leave of the evidence (`residual`)."""

    def __init__(self, evidence: BinTable) -> None:
        self.evidence, self.window = evidence, evidence.window
        self.frequencies = np.zeros((0, len(self.window.shape)))
        self.amplitudes = np.zeros(0, np.complex128)
        self.variances = np.zeros(0)
        self.residual = evidence.values
        #: The power of the strongest tone that the last solve added, or 0.
        self.novelty = 0.0
        self._deviations = np.zeros_like(self.frequencies)
        self._least, self._failures, self._thorough = 0.0, 0, 0
        # The tones that `residual` lacks, as rows of frequencies and then the amplitude.
        self._subtracted = np.zeros((0, len(self.window.shape) + 1), np.complex128)

    def solve(self, regions: list[Region], least: float, snap_within: float) -> Unexplained:
        """Fit the tones to all evidence, and add what it now shows.

        No bin's noise has less power than `least`. A frequency becomes whole if it is whole within
        its error, and that error is under `snap_within`.
        """
        self._least, self.novelty, self._thorough = least, 0.0, _THOROUGH
        self._failures = min(self._failures, _FAILURES - _THOROUGH - 1)
        self.residual, self._subtracted = self.evidence.values, self._subtracted[:0]
        self._refine()
        failed: dict[int, int] = {}
        # A tone that the fit drops leaves its peak as it was, to be read the same way for ever.
        read = np.zeros(len(self.evidence.bins), bool)
        visited: set[bytes] = set()
        for _ in range(_SWEEPS):
            peaks, leaks = self._peaks()
            waiting = np.array([peak not in failed for peak in peaks.tolist()], bool)
            peaks, leaks = peaks[waiting], leaks[waiting]
            changed = self._add_singletons(peaks, regions, failed, read)
            changed = changed or self._add_multitons(peaks, leaks, regions, failed)
            if not changed:
                break
            self._refine()
            # The fit may drop what a search has added, and the next would only add it again.
            if (reached := self._cells()) in visited:
                break
            visited.add(reached)
        offsets = np.abs(self.frequencies - np.rint(self.frequencies))
        whole = (offsets <= _SNAP * self._deviations) & (self._deviations < snap_within)
        if (whole & (offsets > 0)).any():
            snapped = np.where(whole, np.rint(self.frequencies), self.frequencies)
            centre = self.evidence.origins.mean(axis=0) / self.window.lengths
            self.amplitudes *= np.exp(2j * np.pi * (self.frequencies - snapped) @ centre)
            self.frequencies = snapped
            self._refine(whole)
        peaks = self._peaks()[0]
        levels = [failed.get(peak, len(regions) - 1) for peak in peaks.tolist()]
        bins, powers = self.evidence.bins[peaks], self._powers(peaks)[0]
        return Unexplained(bins, powers, np.array(levels), self._broad(peaks))

    def both_signs(self) -> tuple[np.ndarray, np.ndarray]:
        """The frequencies and amplitudes of all modes, with the conjugates of real data."""
        return self.window.both_signs(self.frequencies, self.amplitudes)

    def _cells(self) -> bytes:
        """The bins of the tones, as a key that is the same in any order."""
        return np.sort(self.window.nearest(self.frequencies)).tobytes()

    def _powers(self, columns: np.ndarray | slice = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """By bin: the weighted mean power of the residual, and its mean ratio to that of noise."""
        evidence = self.evidence
        seen = np.arange(len(evidence.noise))[:, None] >= evidence.since[columns]
        weights = seen / np.maximum(evidence.noise[:, None], evidence.floors[columns])
        total = (weights * np.abs(self.residual[:, columns]) ** 2).sum(axis=0)
        return total / weights.sum(axis=0), total / seen.sum(axis=0)

    def _broad(self, peaks: np.ndarray) -> np.ndarray:
        """Which peaks stand on a raised floor, no higher than its slope allows, and stay."""
        evidence = self.evidence
        powers, contrasts = self._powers(peaks)
        low = contrasts < _CREST
        # Crowded tones raise the floor too, so a peak that would change the answer gets longer.
        lines = np.abs(self.amplitudes[self.frequencies.any(axis=1)]) ** 2
        patience = np.where(powers < (lines.min() if len(lines) else 0), _FEW_BOXES, _MANY_BOXES)
        old = len(evidence.noise) - evidence.since[peaks] >= patience
        return evidence.coloured[peaks] & low & old

    def _peaks(self) -> tuple[np.ndarray, np.ndarray]:
        """The positions of the peaks left, the clearest first, and what others leak into them."""
        evidence, window = self.evidence, self.window
        power, contrast = self._powers()
        near = evidence.neighbours
        peaks = (contrast > HOT) & (power >= np.where(near >= 0, power[near], 0).max(axis=1))
        # A tone midway between two bins can make them equal.
        peaks &= ~((near >= 0) & (near < near[:, :1]) & (power[near] == power[:, None])).any(axis=1)
        # A sentinel on its own says nothing of frequencies.
        peaks &= evidence.surrounded
        peaks = evidence.find(window.leaders(evidence.bins[peaks]))
        leaks = spill(window, evidence.bins[peaks], power[peaks], tapered=False)
        clear = power[peaks] > np.minimum(2 * leaks, 0.5 * power[peaks].max(initial=0.0))
        order = np.flatnonzero(clear)[np.argsort(-contrast[peaks[clear]], kind="stable")]
        return peaks[order], leaks[order]

    def _add_singletons(
        self, peaks: np.ndarray, regions: list[Region], failed: dict[int, int], read: np.ndarray
    ) -> bool:
        """Add, all at once, the tones that have a peak to themselves. Their bins become `read`."""
        evidence, window = self.evidence, self.window
        taken = window.leaders(window.around(window.nearest(self.frequencies)))
        peaks = peaks[~np.isin(evidence.bins[peaks], taken) & ~read[peaks]]
        if not len(peaks):
            return False
        singletons = solve_singletons(evidence, self.residual, peaks)
        if singletons.solved.any():
            read[peaks[singletons.solved]] = True
            self.novelty = max(self.novelty, float(self._powers(peaks[singletons.solved])[0].max()))
            new = window.pin(singletons.frequencies[singletons.solved], 0.5)
            self.frequencies = np.vstack([self.frequencies, new])
            self.amplitudes = np.r_[self.amplitudes, np.zeros(len(new))]
            return True
        # More boxes will settle these at less cost than a search, unless several tones beat slowly.
        for row in np.flatnonzero(singletons.steady):
            if np.count_nonzero(evidence.seen[:, peaks[row]]) < _FEW_BOXES:
                reach = 2 * singletons.errors[row]
                failed[int(peaks[row])] = next_level(window.lengths, regions, reach, 0)
        return False

    def _add_multitons(
        self, peaks: np.ndarray, leaks: np.ndarray, regions: list[Region], failed: dict[int, int]
    ) -> bool:
        """Search the peaks one by one. `failed` gains the bins of those that do not resolve."""
        evidence, window = self.evidence, self.window
        changed = False
        for peak, leak in zip(peaks.tolist(), leaks, strict=True):
            power, contrast = self._powers(np.array([peak]))
            # What defeats the clearest peaks will defeat the others, so the effort falls off.
            if self._failures >= _FAILURES:
                break
            if contrast[0] <= HOT or peak in failed:
                continue
            # A sum of steady tones is in every box, and a chirp or a burst only in some.
            by_box = np.abs(self.residual[evidence.since[peak] :, peak]) ** 2
            if np.median(by_box) < _FLEETING * by_box.mean():
                failed[peak] = len(regions) - 1
                continue
            columns = self._surroundings(peak)
            boxes, kept = (mask[0] for mask in evidence.block(columns[None]))
            columns = columns[kept]
            bins = evidence.bins[columns]
            direct = np.isin(window.nearest(self.frequencies), bins)
            own = direct | (window.real & np.isin(window.nearest(-self.frequencies), bins))
            if not own.any() and self._broad(np.array([peak]))[0]:
                continue
            frequencies = np.where(direct[:, None], self.frequencies, -self.frequencies)[own]
            amplitudes = np.where(direct, self.amplitudes, self.amplitudes.conj())[own]
            mirrored = window.real and bool(np.isin(window.mirror(bins), window.around(bins)).any())
            places, origins = window.places(bins)[None], evidence.origins[boxes]
            ones = np.ones((1, len(origins))), np.ones((1, len(bins)))
            patch = Patch(window, origins, places, *ones, mirrored)
            values = self.residual[boxes][:, columns]
            values = values + patch.fitted(frequencies[None], amplitudes[None])[0]
            noise = np.maximum(evidence.noise[boxes], evidence.floors[peak]) + leak / HOT
            within = [Region(extent, members[boxes]) for extent, members in regions]
            most = GROUP_TONES // 2 if self._thorough > 0 else 3
            found = Multiton(patch, values, noise, within).resolve(frequencies, amplitudes, most)
            self._failures = max(0, self._failures + (-1 if found.settled else 1))
            if not found.settled:
                self._thorough -= 1
                mirrors = evidence.find(window.leaders(bins))
                failed.update(dict.fromkeys([peak, *mirrors.tolist()], found.level))
            if len(found.amplitudes) or own.any():
                changed = True
                if found.settled or len(found.amplitudes) > len(amplitudes):
                    self.novelty = max(self.novelty, float(power[0]))
                self.frequencies = np.vstack([self.frequencies[~own], found.frequencies])
                self.amplitudes = np.r_[self.amplitudes[~own], found.amplitudes]
                self._subtract()
        return changed

    def _surroundings(self, peak: int) -> np.ndarray:
        """The positions of the strong bins that hang together with a peak, and their neighbours."""
        neighbours = self.evidence.neighbours
        least = 0.03 * self._powers(np.array([peak]))[0][0]
        strong = np.array([peak])
        columns = np.zeros(0, np.int64)
        while True:
            wider = np.unique(neighbours[strong])
            wider = wider[wider >= 0]
            if len(wider) == len(columns) or (len(columns) and len(wider) > _MULTITON_BINS):
                return columns
            columns = wider
            power, contrast = self._powers(columns)
            strong = np.union1d(strong, columns[(power > least) & (contrast > HOT)])

    def _refine(self, fixed: np.ndarray | None = None) -> None:
        """Step every group of tones until none gains, and drop the tones that are not needed."""
        evidence = self.evidence
        fixed = np.zeros(self.frequencies.shape, bool) if fixed is None else fixed
        self._update()
        self.variances = np.zeros(len(self.amplitudes))
        self._deviations = np.zeros_like(self.frequencies)
        # What each tone's group gained in its last step. 1 is a move of one standard error, and
        # the next would be far less.
        gains = np.full(len(self.amplitudes), math.inf)
        while len(self.amplitudes):
            batches = batches_of(evidence, self.frequencies)
            last = math.inf
            for count in range(_STEPS):
                noise = evidence.noise
                for tones, columns, mirrored in batches:
                    if (moving := (gains[tones] >= 1).any(axis=1)).any():
                        some = tones[moving]
                        gains[some] = self._step(some, columns[moving], mirrored, fixed)[:, None]
                self._update()
                # In clean data the errors shrink with each step, and so the next gain grows.
                if np.median(evidence.noise / noise) < 0.1:
                    gains[:] = math.inf
                    continue
                if (gain := gains.max()) < 1 or (count > 3 and gain > 0.7 * last):
                    break
                last = gain
            needs = np.abs(self.amplitudes) ** 2 / self.variances
            kept = np.ones(len(needs), bool)
            for tones, _, _ in batches:
                # Two tones that mimic each other both look needless, so the better half stays.
                ranked = np.take_along_axis(tones, needs[tones].argsort(axis=1), axis=1)
                doubtful = (~(needs[tones] > _NEEDED)).sum(axis=1, keepdims=True)
                kept[ranked[2 * np.arange(tones.shape[1]) < doubtful]] = False
            if kept.all():
                kept, self.amplitudes = merged(self.window, self.frequencies, self.amplitudes)
            if kept.all():
                return
            for tones, _, _ in batches:
                gains[tones[~kept[tones].all(axis=1)]] = math.inf
            self.frequencies, self.amplitudes = self.frequencies[kept], self.amplitudes[kept]
            self.variances, self._deviations = self.variances[kept], self._deviations[kept]
            fixed, gains = fixed[kept], gains[kept]
            self._update()

    def _subtract(self) -> None:
        """Bring `residual` up to date, at the cost of only those tones that have changed."""
        old, new = self._subtracted, np.column_stack([self.frequencies, self.amplitudes])
        new = self._subtracted = new[self.amplitudes != 0]
        was, now = (rows.view(f"V{16 * rows.shape[1]}").ravel() for rows in (old, new))
        gone, come = old[~np.isin(was, now)], new[~np.isin(now, was)]
        gone[:, -1] *= -1
        residual, tones = self.residual, np.vstack([gone, come])
        if len(tones) >= len(new):
            residual, tones = self.evidence.values, new
        self.residual = residual - self.evidence.fitted(tones[:, :-1].real, tones[:, -1])

    def _update(self) -> None:
        self._subtract()
        self.evidence.weigh(self.residual, self._least)

    def _step(
        self, tones: np.ndarray, columns: np.ndarray, mirrored: bool, fixed: np.ndarray
    ) -> np.ndarray:
        """Step (groups, n) tones on (groups, bins) positions. Returns each group's gain."""
        evidence = self.evidence
        boxes, bins = evidence.block(columns)
        floors = (evidence.floors[columns] * bins).max(axis=1, keepdims=True)
        # Near its own mirror image a patch holds each value twice.
        weights = boxes / np.sqrt(np.maximum(evidence.noise, floors) * (1 + mirrored))
        places = self.window.places(evidence.bins[columns])
        patch = Patch(self.window, evidence.origins, places, weights, bins, mirrored)
        start = self.frequencies[tones], self.amplitudes[tones]
        values = patch.weighted(np.moveaxis(self.residual[:, columns], 0, 1)) + patch.fitted(*start)
        # Moving many tones is slow, and the steps left out add up to under one standard error.
        least = 1 / max(len(self.amplitudes), _MANY_TONES)
        step = patch.fit(*start, values, fixed[tones], steps=2, rtol=0.0, atol=least)
        misfit = np.maximum(step.misfit, 1.0)
        self.frequencies[tones], self.amplitudes[tones] = step.frequencies, step.amplitudes
        self.variances[tones] = step.variances * misfit
        self._deviations[tones] = step.deviations * np.sqrt(misfit)[..., None]
        return step.gain
