"""Arrays that are read whole: one FFT, or a fit around their gaps."""

import subprocess
import sys

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsfft
from tests.support.arrays import assert_largest, assert_spectrum, sparse_array, white


@settings(max_examples=150)
@given(
    shape=st.lists(st.integers(1, 9), min_size=1, max_size=4).map(tuple),
    real=st.booleans(),
    k=st.integers(2, 40),
)
def test_the_k_largest_bins_of_any_data(shape, real, k):
    x = white(shape) if real else white(shape) + 1j * white(shape, 1)
    spectrum = dsfft.transform(x, k)
    assert_largest(spectrum, x, min(k, x.size))
    report = spectrum.report
    assert (report.method, report.samples) == ("dense", x.size)
    assert (report.status == "exact") == (k >= x.size)
    left = x - spectrum(np.indices(shape).reshape(len(shape), -1).T).reshape(shape)
    assert report.residual == pytest.approx(np.linalg.norm(left) / np.linalg.norm(x), abs=1e-7)


@pytest.mark.parametrize("shape", [(4099,), (64, 50), (2,) * 12])
def test_without_k_the_modes_above_the_noise(shape):
    x = sparse_array(shape, 6, real=True)
    spectrum = dsfft.transform(x + 0.5 * white(shape))
    assert_spectrum(spectrum, x, atol=0.04)
    assert len(spectrum.coefficients) == np.count_nonzero(abs(np.fft.fftn(x)) > 1e-6)
    assert spectrum.report.noise == pytest.approx(0.5, rel=0.05)
    assert not len(dsfft.transform(white(shape)).coefficients)
    assert len(dsfft.transform(white(shape), noise=0).coefficients) == x.size


def test_a_few_empty_bins_show_that_there_is_no_noise():
    dense = np.r_[np.geomspace(1, 1e-3, 9), 0, 0]
    spectrum = dsfft.transform(np.fft.irfft(dense, 21))
    assert spectrum.report.status == "exact" and len(spectrum.coefficients) == 17


@pytest.mark.parametrize("gaps", [False, True])
def test_tol_takes_the_modes_that_the_variation_about_the_mean_needs(gaps):
    dense = np.zeros(4096, complex)
    dense[::200][:13] = [300, *0.5 ** np.arange(12)]
    x = np.fft.ifft(dense, norm="forward")
    x[white(4096) > (0.5 if gaps else 9)] = np.nan
    spectrum = dsfft.transform(x, tol=0.04)
    assert len(spectrum.coefficients) == 1 + 5 and spectrum.report.unexplained <= 0.04**2


@pytest.mark.parametrize("scale", [1e-300, 1e305])
@pytest.mark.parametrize("gaps", [False, True])
def test_values_whose_squares_or_sums_would_not_fit(scale, gaps):
    x = sparse_array((5000,), 4)
    spectrum = dsfft.transform(np.where(gaps & (white(5000) > 1), np.nan, x * scale))
    assert spectrum.report.status == "exact" and len(spectrum.coefficients) == 4
    truth = np.fft.fft(x, norm="forward")[spectrum.frequencies[:, 0]]
    np.testing.assert_allclose(spectrum.coefficients / scale, truth, atol=1e-12)


GAPS = {
    "scattered": lambda index: white(index.shape) > -0.3,
    "one entry": lambda index: index == 1234,
    "a block": lambda index: (index > 1000) & (index < 3400),
    "every night": lambda index: index % 24 < 10,
}


@pytest.mark.parametrize("gaps", GAPS)
@pytest.mark.parametrize("shape, real", [((6007,), True), ((60, 100), False), ((15, 20, 20), True)])
def test_gaps_are_left_out_of_the_fit_and_counted(gaps, shape, real):
    x = sparse_array(shape, 15, real=real)
    mask = GAPS[gaps](np.arange(x.size).reshape(shape))
    spectrum = dsfft.transform(np.ma.array(np.where(mask, 1e9, x), mask=mask))
    assert_spectrum(spectrum, x)
    assert (spectrum.report.status, spectrum.report.missing) == ("exact", mask.sum())


def test_more_modes_than_a_factorisation_suits():
    x = sparse_array((128, 128), 1200)
    spectrum = dsfft.transform(np.where(white(x.shape) > 1, np.nan, x))
    assert_spectrum(spectrum, x)
    assert spectrum.report.status == "exact"


def test_gaps_that_make_frequencies_look_the_same_are_never_exact():
    x = np.cos(2 * np.pi * 470 * np.arange(1000) / 1000)
    x[1::2] = np.nan
    with pytest.warns(UserWarning, match="coarser grid"):
        spectrum = dsfft.transform(x, 2)
    assert spectrum.report.status == "approximate"
    assert sorted(spectrum.frequencies[:, 0]) == [-30, 30]


@pytest.mark.parametrize("seed", range(12))
def test_after_a_very_long_gap_the_answer_is_right_or_in_doubt(seed, recwarn):
    x = sparse_array([(1024,), (17, 25, 8), (40, 60)][seed % 3], 8, seed, real=seed % 2)
    gappy = x.copy()
    gappy.flat[x.size // 10 : x.size * 9 // 10] = np.nan
    spectrum = dsfft.transform(gappy)
    if spectrum.report.status == "exact":
        assert_spectrum(spectrum, x, atol=1e-9)
    else:
        assert "hard to tell apart" in str(recwarn.pop(UserWarning).message)


@pytest.mark.parametrize("size", [10, 2**18])
def test_nothing_but_gaps_or_zeros(size):
    with pytest.raises(dsfft.DsfftError, match="entries are missing"):
        dsfft.transform(np.full(size, np.nan), 3)
    spectrum = dsfft.transform(np.zeros(size), 3)
    assert spectrum.report.status == "exact" and spectrum.frequencies.shape == (0, 1)


def test_a_repeatable_function_that_was_read_whole_is_exact():
    x, rng = white(20), np.random.default_rng(0)
    spectrum = dsfft.transform(dsfft.GridFunction(lambda i: x[i[:, 0]], (20,)))
    assert spectrum.report.status == "exact" and spectrum.report.samples <= 24
    assert_spectrum(spectrum, x)
    noisy = dsfft.GridFunction(lambda i: 50 + rng.normal(size=len(i)), (100,))
    spectrum = dsfft.transform(noisy)
    assert spectrum.report.status == "approximate" and len(spectrum.coefficients) == 1


@pytest.mark.slow
def test_a_dense_fft_loads_no_compiler():
    job = "dsfft.transform(numpy.random.rand(1024, 1024), 9, method='dense')"
    code = f"import sys, numpy, dsfft; {job}; sys.exit('numba' in sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
