"""Filling the gaps of a box, so that its bins are those of a whole one.

Zeros in the gaps would give each tone a train of images. So the box's own tones are fitted to the
measured entries and continued through the gaps.
"""

import numpy as np

from dsfft.numerics.least_squares import energy, sum_of_squares
from dsfft.sampling.peaks import centroids, cross, find_peaks, peak_ratio, power_of, zone_floors
from dsfft.sampling.tones import MaskedTones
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
    tones, coefficients = np.zeros((0, len(box.shape))), np.zeros((0, 1), np.complex128)
    rest, operator, first, gained = values.copy(), None, 0.0, True
    for stage in range(_STAGES + 1):
        spectrum = box.transform(rest) / share
        power = np.abs(spectrum) ** 2
        floors = zone_floors(box, power)
        bins, heights = find_peaks(box, power, np.maximum(floors, np.median(floors)), _MAX_TONES)
        top = float(heights.max(initial=0.0))
        first = first or top
        if widening < _FAINT_IMAGE or top <= _DEPTH * first or stage == _STAGES or not gained:
            break
        operator = operator or MaskedTones(box.shape, box.real, np.flatnonzero(measured))
        new = _new_tones(box, spectrum, bins[heights >= min(0.8, 2 * image) * top], tones)
        tones = np.concatenate([tones, new])
        guess = np.pad(coefficients, [(0, len(new)), (0, 0)])
        fit = operator.solve(tones, values[measured][:, None], guess, _STEPS, coupled=False)
        gained = sum_of_squares(rest) - energy(fit.residual)[0] > 0.05 * top * share * box.size
        tones, coefficients, rest[measured] = fit.terms, fit.coefficients, fit.residual[:, 0]
    # `render` adds its conjugate to every real tone.
    whole = box.render(tones, coefficients[:, 0] * box.modes(tones) / (1 + box.real))
    noise = peak_ratio(box) * float(np.median(floors))
    return whole + rest / share, widening * max(0.0, top - noise)


def _new_tones(box: Window, spectrum: np.ndarray, bins: np.ndarray, old: np.ndarray) -> np.ndarray:
    """The frequencies of those of the peaks that have no tone within a bin."""
    values = box.pick(spectrum, cross(box, bins))[:, None]
    new = centroids(box, bins, values, np.ones(values.shape, bool))[0]
    for sign in (1, -1) if box.real else (1,):
        new = new[(np.abs(box.wrap(new[:, None] - sign * old)).max(axis=2) > 1).all(axis=1)]
    return box.pin(new[: _MAX_TONES - len(old)], 0.2)
