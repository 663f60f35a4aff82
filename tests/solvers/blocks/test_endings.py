"""Data that is not a sum of steady lines must not pass for one."""

import warnings

import numpy as np
import pytest

import dsfft
from dsfft.core.errors import IncompleteWarning
from tests.support.computed import computed, errors, planted

pytestmark = pytest.mark.slow

PLANE, TILE = (8192, 8192), (128, 256)


def by_index(change):
    def changed(values, origin):
        spans = (slice(at, at + side) for at, side in zip(origin, values.shape, strict=True))
        return change(values, *np.ogrid[tuple(spans)])

    return changed


def true_residual(spectrum, tones, chunks):
    """On small blocks all over the array."""
    rng, error, power = np.random.default_rng(3), 0.0, 0.0
    steps = np.indices((4,) * len(chunks)).reshape(len(chunks), -1).T
    for origin in rng.integers(np.array(tones.shape) - 4, size=(200, len(chunks))):
        values = tones.block(origin.tolist(), (4,) * len(chunks)).ravel()
        error += np.sum(np.abs(values - spectrum(origin + steps)) ** 2)
        power += np.sum(values**2)
    return np.sqrt(error / power)


def hiss(values, y, x):
    noise = np.random.default_rng([y[0, 0], x[0, 0]]).standard_normal(values.shape)
    return values + 3 * noise * (abs(y - 3000) < 800)


CHANGES = {
    "louder in one quarter": lambda v, y, x: v * (1 + (y > 4096) * (x < 4096)),
    "silent in a band": lambda v, y, x: v * (abs(y - 5000) > 700),
    "wrong in the last rows": lambda v, y, x: v + (y >= 8000),
    "drifting by a millionth": lambda v, y, x: v * (1 + 1e-6 * y / 8192),
    "with a trend": lambda v, y, x: v + 5 * x / 8192,
    "with a chirp": lambda v, y, x: v + np.cos(0.3 * y + x * x / 30_000),
    "noisy in a band": hiss,
}


@pytest.mark.parametrize("change", CHANGES)
def test_data_that_changes_is_not_exact_and_its_residual_does_not_flatter(change):
    tones = planted(PLANE, 2, "float64", change=by_index(CHANGES[change]))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IncompleteWarning)
        spectrum = dsfft.transform(computed(tones, TILE)[0], max_bytes=24 * 2**18)
    assert spectrum.report.method == "boxes" and spectrum.report.status != "exact"
    assert spectrum.report.residual > 0.6 * true_residual(spectrum, tones, TILE)


def test_a_search_that_cannot_settle_gives_up_and_says_why():
    chirp = by_index(lambda v, t: np.cos(t * (0.3 + t / 2**34)))
    tones = planted((2**23,), 0, "float64", change=chirp)
    array, reads = computed(tones, (2**15,))
    with pytest.warns(IncompleteWarning, match="changes across the array"):
        spectrum = dsfft.transform(array, max_bytes=2**25)
    assert spectrum.report.residual > 0.8 * true_residual(spectrum, tones, (2**15,))
    assert reads.total() == 128 and max(reads.values()) == 1


def test_noise_has_no_modes():
    array, reads = computed(planted((2**16, 2**16), 0, "float32", noise=1), TILE)
    with pytest.warns(IncompleteWarning, match="No mode stands out"):
        spectrum = dsfft.transform(array)
    assert not len(spectrum.coefficients) and spectrum.report.residual == pytest.approx(1, 0.01)
    assert reads.total() < 140


def test_boxes_that_are_all_zero_do_not_prove_an_empty_array():
    with pytest.warns(UserWarning, match="may lie elsewhere"):
        spectrum = dsfft.transform(computed(planted((2**16, 2**16), 0, "float32"), TILE)[0])
    assert spectrum.report.status == "approximate" and not len(spectrum.coefficients)


def test_noise_above_the_stated_level_is_pointed_out():
    array, _ = computed(planted((2**16, 2**16), 3, "float32", noise=1), TILE)
    with pytest.warns(IncompleteWarning, match="noise is 0.1"):
        dsfft.transform(array, noise=0.1)


def pink(level):
    def add(values, origin):
        white = np.fft.rfft(np.random.default_rng(origin).standard_normal(2 * len(values)))
        noise = np.fft.irfft(white / np.sqrt(1 + np.arange(len(white))))[: len(values)]
        return values + level * noise / noise.std()

    return add


def test_lines_are_found_in_pink_noise():
    tones = planted((2**32,), 5, "float32", change=pink(1))
    array, reads = computed(tones, (2**16,))
    spectrum = dsfft.transform(array)
    assert errors(spectrum, tones)[0] == 0 and reads.total() <= 70
    assert spectrum.report.status == "approximate" and "in the band" in spectrum.report.message


def test_lines_under_the_crest_of_the_noise_are_not_called_the_largest():
    tones = planted((2**32,), 5, "float32", change=pink(5))
    with pytest.warns(IncompleteWarning, match="may hold larger coefficients"):
        spectrum = dsfft.transform(computed(tones, (2**16,))[0], 10)
    assert errors(spectrum, tones)[0] == 0
