"""Filling the gaps of a box, so that its bins are those of a whole one.

Zeros in the gaps would give each tone a train of images. So the box's own tones are fitted to the
measured entries and continued through the gaps.
"""

import numpy as np

from dsfft.sampling.peaks import centroids, cross, find_peaks, power_of, threshold, zone_floors
from dsfft.sampling.window import Window, window_of

# Scattered gaps make images this faint in power. Each round then gains as much without any filling.
_FAINT_IMAGE = 1e-4
# Filling stops at this share of the first peak's power, or after this many stages.
_DEPTH = 1e-10
_STAGES = 10
_STEPS = 3
_MAX_TONES = 512


def fill_gaps(window: Window, values: np.ndarray, measured: np.ndarray) -> tuple[np.ndarray, float]:
    """A box made whole, and the power of the error that its gaps may still leave in a bin.

    `values` is zero wherever `measured` is false.
    """
    box = window_of(window.shape, window.shape, window.real)
    share = float(measured.mean())
    images = power_of(box, measured / share)
    images[0] = 0
    widening = float(images.max())
    images[box.slots(box.around(np.zeros(1, np.int64)))[0]] = 0
    image = float(images.max())
    fit = _Fit(box, values, measured)
    first = 0.0
    for stage in range(_STAGES + 1):
        spectrum = box.transform(fit.rest) / share
        power = np.abs(spectrum) ** 2
        floors = zone_floors(box, power)
        bins, heights = find_peaks(box, power, np.maximum(floors, np.median(floors)), _MAX_TONES)
        top = float(heights.max(initial=0.0))
        first = first or top
        if widening < _FAINT_IMAGE or top <= _DEPTH * first or stage == _STAGES:
            break
        before = fit.energy
        fit.add(spectrum, bins[heights >= min(0.8, 2 * image) * top])
        for _ in range(_STEPS):
            fit.step()
        if fit.energy > before - 0.05 * top * share * box.size:
            break
    noise = threshold(box) * float(np.median(floors))
    return fit.whole + fit.rest / share, widening * max(0.0, top - noise)


class _Fit:
    """Tones fitted to the measured entries. Each takes its Newton steps as if it were alone."""

    def __init__(self, box: Window, values: np.ndarray, measured: np.ndarray) -> None:
        self.box, self.values, self.measured = box, values, measured
        self.frequencies = np.zeros((0, len(box.shape)))
        self.amplitudes = np.zeros(0, np.complex128)
        self.whole, self.rest = np.zeros_like(values), values
        self.energy = float(np.vdot(values, values).real)
        self.count = int(measured.sum())
        # The phase per cycle along each axis, about the measured entries' centre.
        angles = [
            2 * np.pi * index / side
            for index, side in zip(np.indices(box.shape, sparse=True), box.shape, strict=True)
        ]
        self.centre = np.array([(measured * angle).sum() for angle in angles]) / self.count
        self.ramps = [angle - mean for angle, mean in zip(angles, self.centre, strict=True)]
        moments = [[(measured * (a * b)).sum() for a in self.ramps] for b in self.ramps]
        self.inverse = np.linalg.pinv(np.array(moments), 1e-9)

    def add(self, spectrum: np.ndarray, bins: np.ndarray) -> None:
        """Start tones at those of the peaks that have none near them."""
        box = self.box
        values = box.pick(spectrum, cross(box, bins))[:, None]
        new = centroids(box, bins, values, np.ones(values.shape, bool))[0]
        for sign in (1, -1) if box.real else (1,):
            apart = [box.distances(new, sign * self.frequencies, i) for i in range(len(box.shape))]
            new = new[(np.max(apart, axis=0) > 1).all(axis=1)]
        new = new[: _MAX_TONES - len(self.amplitudes)]
        lone = self._lone(new)
        new[lone] = np.rint(2 * new[lone]) / 2
        self.frequencies = np.concatenate([self.frequencies, new])
        self.amplitudes = np.concatenate([self.amplitudes, np.zeros(len(new))])

    def step(self) -> None:
        box, lone = self.box, self._lone(self.frequencies)
        change = box.correlate(self.frequencies, self.rest) / self.count / (1 + lone)
        slopes = np.stack([box.correlate(self.frequencies, self.rest * r) for r in self.ramps], 1)
        moving = (self.amplitudes != 0) & ~lone
        shift = np.zeros_like(self.frequencies)
        shift[moving] = (slopes[moving] / self.amplitudes[moving, None]).imag @ self.inverse
        shift = np.clip(shift, -0.25, 0.25)
        for damping in (1.0, 0.5, 0.2):
            frequencies = self.frequencies + damping * shift
            amplitudes = self.amplitudes + damping * change
            amplitudes = amplitudes * np.exp(-1j * damping * shift @ self.centre)
            whole = box.render(frequencies, amplitudes)
            rest = (self.values - whole) * self.measured
            if (energy := float(np.vdot(rest, rest).real)) < self.energy:
                self.frequencies, self.amplitudes = frequencies, amplitudes
                self.whole, self.rest, self.energy = whole, rest, energy
                return

    def _lone(self, frequencies: np.ndarray) -> np.ndarray:
        """Which real tones cannot be told from their conjugates."""
        return self.box.real & (np.abs(self.box.wrap(2 * frequencies)) < 0.2).all(axis=1)
