"""Fits to a random part of a small array, under `max_samples`."""

import numpy as np
import pytest

import dsfft
from dsfft.core.errors import IncompleteWarning
from tests.support.arrays import assert_spectrum, sparse_array, white


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("shape", [(10007,), (100, 128), (2,) * 13])
def test_equal_modes_from_ten_entries_each(shape, seed):
    x = sparse_array(shape, 30, seed)
    spectrum = dsfft.transform(x, max_samples=300, seed=seed)
    assert_spectrum(spectrum, x)
    report = spectrum.report
    assert (report.method, report.status) == ("subset", "exact") and report.samples <= 300


def test_an_exact_fit_leaves_the_rest_of_the_budget():
    spectrum = dsfft.transform(sparse_array((300, 300), 10), 10, max_samples=40_000)
    assert spectrum.report.status == "exact" and spectrum.report.samples < 2000


@pytest.mark.parametrize("seed", range(3))
def test_the_residual_and_the_errors_are_those_of_unseen_entries(seed):
    x = sparse_array((20_000,), 10, seed)
    noisy = x + white(x.shape, seed)
    noisy[::7] = np.nan
    spectrum = dsfft.transform(noisy, 10, max_samples=5000, seed=seed)
    report = spectrum.report
    assert report.status == "approximate"
    assert_spectrum(spectrum, x, atol=4 * report.standard_error)
    assert report.standard_error < 0.06
    assert report.residual == pytest.approx(11**-0.5, rel=0.3)
    assert report.missing == pytest.approx(report.samples / 7, rel=0.3)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(8))
def test_noise_never_passes_for_modes(seed):
    with pytest.warns(IncompleteWarning, match="No mode stands out"):
        dsfft.transform(white(5000, seed), 2, max_samples=2000, seed=seed)


@pytest.mark.parametrize("budget", [1, 5, 60, 200])
def test_too_few_entries_are_incomplete(budget):
    with pytest.warns(IncompleteWarning, match="Raise max_samples"):
        spectrum = dsfft.transform(sparse_array((5000,), 100), 100, max_samples=budget)
    assert spectrum.report.samples <= budget


@pytest.mark.parametrize("size", [5000, 2**18])
def test_a_subset_of_zeros_does_not_make_a_spike_exact(size):
    x = np.zeros(size)
    x[1234] = 1
    with pytest.warns(IncompleteWarning):
        dsfft.transform(x, 5, max_samples=500)
