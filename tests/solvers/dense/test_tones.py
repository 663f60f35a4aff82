"""Lines between the bins, in arrays that fit in memory."""

import numpy as np
import pytest

import dsfft
from tests.support.arrays import tones, white

AMPLITUDES = np.array([2, -1j, 0.6 + 0.3j, 0.2])


def lines(shape, seed=0):
    inner = np.array(shape) > 1
    return np.random.default_rng(seed).uniform(-0.45, 0.45, (4, len(shape))) * shape * inner


def assert_lines(spectrum, frequencies, amplitudes, bins, atol):
    assert spectrum.frequencies.shape == frequencies.shape
    distances = abs(spectrum.frequencies[:, None] - frequencies).max(axis=2)
    assert distances.min(axis=0).max() <= bins
    found = spectrum.coefficients[distances.argmin(axis=0)]
    np.testing.assert_allclose(found, amplitudes, rtol=0, atol=atol)


@pytest.mark.parametrize("shape", [(300,), (4099,), (40, 50), (1, 500), (20, 24, 30)])
@pytest.mark.parametrize("gaps", [0, 0.4])
def test_each_line_once_to_rounding(shape, gaps):
    x = tones(shape, lines(shape), AMPLITUDES)
    x[np.random.default_rng(1).random(shape) < gaps] = np.nan
    spectrum = dsfft.transform(x, off_grid=True)
    assert_lines(spectrum, lines(shape), AMPLITUDES, 1e-9, 1e-8)
    assert spectrum.report.status == "exact" and spectrum.frequencies.dtype == np.float64


@pytest.mark.parametrize("seed", range(3))
def test_a_real_signal_gives_pairs_and_its_mean_despite_noise_and_a_long_gap(seed):
    w = lines((20_000,), seed)
    x = 5 + 2 * tones((20_000,), w, AMPLITUDES).real + 0.3 * white(20_000, seed)
    x[4000:11_000] = np.nan
    spectrum = dsfft.transform(x, off_grid=True)
    amplitudes = np.r_[5, AMPLITUDES, AMPLITUDES.conj()]
    assert_lines(spectrum, np.vstack([[0], w, -w]), amplitudes, 0.02, 0.02)
    assert spectrum.report.status == "approximate"
    assert spectrum.report.noise == pytest.approx(0.3, rel=0.05)


def test_two_lines_half_a_bin_apart():
    w = np.array([[100.2], [100.7]])
    spectrum = dsfft.transform(tones((2000,), w, [1, 0.7j]), off_grid=True)
    assert_lines(spectrum, w, [1, 0.7j], 1e-8, 1e-7)


def test_the_lines_that_k_leaves_out_do_not_disturb_the_others():
    w = lines((1000,))
    spectrum = dsfft.transform(tones((1000,), w, AMPLITUDES), 2, off_grid=True)
    assert_lines(spectrum, w[:2], AMPLITUDES[:2], 1e-9, 1e-8)
    assert spectrum.report.residual == pytest.approx(0.49**0.5 / 5.49**0.5, rel=0.02)


def test_under_a_budget():
    w = lines((50_000,))
    spectrum = dsfft.transform(tones((50_000,), w, AMPLITUDES), off_grid=True, max_samples=500)
    assert_lines(spectrum, w, AMPLITUDES, 1e-8, 1e-7)
    assert spectrum.report.method == "subset" and spectrum.report.samples <= 500


def test_a_large_array_needs_only_some_boxes():
    shape = (1500, 1400)
    spectrum = dsfft.transform(tones(shape, lines(shape), AMPLITUDES), off_grid=True)
    assert_lines(spectrum, lines(shape), AMPLITUDES, 1e-7, 1e-6)
    assert spectrum.report.method == "boxes" and spectrum.report.samples < 2**20


def test_a_grid_function_has_no_lines_between_bins():
    with pytest.raises(ValueError, match="off_grid"):
        dsfft.transform(dsfft.GridFunction(np.sum, (10,)), off_grid=True)
