"""Noisy, rounded and smooth functions."""

import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.special import iv

import dsfft
from tests.support.problems import (
    Case,
    as_dict,
    by_lattices,
    in_float32,
    made_real,
    noisy,
    quietly,
    random_case,
)

pytestmark = pytest.mark.slow

EXAMPLE = Path(__file__).parents[3] / "scripts" / "examples" / "splines.py"
SPLINES = SimpleNamespace(**runpy.run_path(str(EXAMPLE)))


@pytest.mark.parametrize(
    ("shape", "k", "noise", "limit"),
    [
        ((20,) * 100, 256, 0.5, 60_000),
        ((20,) * 100, 256, 0.1, 30_000),
        ((20,) * 100, 256, 1e-3, 15_500),
        ((20,) * 100, 256, 1e-6, 9000),
        ((20,) * 10, 20, 5.0, 34_000),
        ((2**20,) * 3, 50, 0.1, 1600),
    ],
)
def test_noise_is_found_and_reported(shape, k, noise, limit):
    case = random_case(shape, k, seed=1)
    spectrum = dsfft.transform(case.function(noise), k)
    report = spectrum.report
    assert report.status == "approximate"
    assert case.error(spectrum) < 5 * report.standard_error
    assert case.distance(spectrum) / np.sqrt(k) == pytest.approx(report.standard_error, rel=0.5)
    assert report.noise == pytest.approx(noise, rel=0.2)
    assert report.residual == pytest.approx(noise / np.sqrt(k + noise**2), rel=0.25)
    assert report.samples <= limit


def test_without_k_noise_adds_no_mode():
    case = random_case((20,) * 30, 40)
    assert case.error(dsfft.transform(case.function(0.3))) < 0.05


def test_a_given_noise_is_used_and_reported():
    case = random_case((20,) * 30, 40)
    spectrum = dsfft.transform(case.function(0.3), 40, noise=0.3)
    assert spectrum.report.noise == 0.3
    assert case.error(spectrum) < 0.05


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", [float, complex])
def test_pure_noise_has_no_modes(kind, seed):
    f = noisy(lambda t: np.zeros(len(t), kind), 1.0, seed)
    assert len(quietly(dsfft.Function(f, 10, 20), seed=seed)) == 0


@pytest.mark.parametrize(
    "degrade",
    [
        in_float32,
        lambda case: lambda t: in_float32(case)(t).astype(complex),
        lambda case: lambda t: case.callable()(t).astype("c8"),
        lambda case: lambda t: case.callable()(t).round(6),
    ],
    ids=["float32", "float32 handed back as float64", "stored as float32", "six digits"],
)
def test_low_precision(degrade):
    case = random_case((20,) * 100, 100)
    spectrum = dsfft.transform(dsfft.Function(degrade(case), 100, 20))
    assert spectrum.report.status != "incomplete"
    assert case.error(spectrum) < 1e-4


def test_a_real_signal_gets_conjugate_pairs_and_real_values():
    case = made_real(random_case((21,) * 20, 30))
    spectrum = dsfft.transform(case.function(0.1), 60)
    modes = as_dict(spectrum)
    assert case.error(spectrum) < 0.02
    assert all(modes[tuple(-n for n in w)] == a.conjugate() for w, a in modes.items())
    assert spectrum(np.random.default_rng(0).random((5, 20))).dtype == np.float64


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(("k", "error", "limit"), [(100, 0.350, 10_000), (1000, 0.0130, 36_000)])
def test_splines(k, error, limit, seed):
    spectrum = by_lattices(dsfft.Function(SPLINES.splines, 10, 33), k, seed=seed)
    true = SPLINES.error(spectrum.frequencies, spectrum.coefficients)
    assert spectrum.report.status == "approximate"
    assert true <= error
    assert spectrum.report.samples <= limit
    assert spectrum.report.residual == pytest.approx(true, rel=0.3)


def test_the_closed_form_of_the_splines_is_their_fft():
    t = np.zeros((64**3, 10))
    t[:, [3, 6, 8]] = np.indices((64,) * 3).reshape(3, -1).T / 64
    dense = np.fft.fftn(SPLINES.splines(t).reshape((64,) * 3), norm="forward")
    w = np.zeros((3, 10), int)
    w[:, [3, 6, 8]] = [[0, 0, 0], [1, -2, 0], [3, 1, 7]]
    means = SPLINES.coefficients(w)[0] - dense[0, 0, 0]  # those of the other two products
    truth = pytest.approx(dense[*w[:, [3, 6, 8]].T], abs=1e-9)  # the FFT has aliases
    assert SPLINES.coefficients(w) - [means, 0, 0] == truth
    mean_square = np.mean(SPLINES.splines(np.random.default_rng(0).random((10**5, 10))) ** 2)
    assert mean_square == pytest.approx(SPLINES.power(), rel=0.03)


def test_isolated_modes_among_a_tail():
    lone = random_case((33,) * 10, 10)
    lone = lone._replace(coefficients=0.1 * lone.coefficients)
    f = lone.callable()
    signal = dsfft.Function(lambda t: SPLINES.splines(t) + f(t), 10, 33)
    found = as_dict(by_lattices(signal, 1000))
    assert all(abs(found[w] - a) < 1e-3 for w, a in as_dict(lone).items())


def test_axes_that_do_nothing():
    axes = np.random.default_rng(0).permutation(100)[:10]
    spectrum = by_lattices(dsfft.Function(lambda t: SPLINES.splines(t[:, axes]), 100, 33), 1000)
    assert not np.delete(spectrum.frequencies, axes, axis=1).any()
    assert SPLINES.error(spectrum.frequencies[:, axes], spectrum.coefficients) <= 0.0130
    assert spectrum.report.samples <= 40_000


def test_tol_stops_the_search():
    w = np.indices((25,) * 3).reshape(3, -1).T - 12
    case = Case((25,) * 3, w, iv(w, 1.0).prod(axis=1))
    signal = dsfft.Function(lambda t: np.exp(np.cos(2 * np.pi * t).sum(axis=1)), 3, 25)
    spent = []
    for tol in (1e-1, 1e-3, 1e-6):
        spectrum = by_lattices(signal, tol=tol)
        assert spectrum.report.residual <= tol
        assert case.distance(spectrum) <= 1.5 * tol * np.linalg.norm(case.coefficients)
        spent.append(spectrum.report.samples)
    assert spent == sorted(spent) and spent[0] < spent[-1]


def test_tol_is_pursued_about_a_large_mean():
    signal = dsfft.Function(lambda t: 300 + np.cos(t).sum(axis=1), 50, 9, period=2 * np.pi)
    result = by_lattices(signal, tol=0.02)
    assert np.count_nonzero(result.frequencies, axis=0).tolist() == [2] * 50


@pytest.mark.parametrize("seed", range(3))
def test_an_early_error_in_a_coefficient_is_mended(seed):
    w = np.indices((17,) * 4).reshape(4, -1).T - 8
    case = Case((17,) * 4, w, iv(w, 0.5).prod(axis=1))
    signal = dsfft.Function(lambda t: np.exp(np.cos(2 * np.pi * t).sum(axis=1) / 2), 4, 17)
    spectrum = by_lattices(signal, tol=1e-4, seed=seed)
    assert case.distance(spectrum) <= 1.5e-4 * np.linalg.norm(case.coefficients)


def envelope(dim, active, carrier):
    """exp(Σ cos 2πt / 3) of the first axes on a carrier wave, and its modes."""
    near = np.indices((13,) * active).reshape(active, -1).T - 6
    w = np.pad(near, ((0, 0), (0, dim - active))) + carrier

    def f(t):
        waves = np.cos(2 * np.pi * t[:, :active]).sum(axis=1) / 3
        return np.exp(waves + 2j * np.pi * carrier * t.sum(axis=1))

    return dsfft.Function(f, dim, 33), Case((33,) * dim, w, iv(near, 1 / 3).prod(axis=1))


def test_a_tail_on_a_carrier_wave_is_followed_from_its_top():
    signal, case = envelope(10, 4, 7)
    spectra = [by_lattices(signal, k=200, seed=seed) for seed in range(5)]
    best = np.linalg.norm(np.sort(case.coefficients)[:-200])
    assert max(case.distance(spectrum) for spectrum in spectra) <= 1.05 * best
    assert np.median([spectrum.report.samples for spectrum in spectra]) <= 12_000


@pytest.mark.parametrize("carrier", [0, 7])
@pytest.mark.parametrize("seed", [0, 314, 321, 323])
def test_a_lattice_that_folds_a_tail_onto_few_bins_is_not_believed(carrier, seed):
    signal, case = envelope(3, 3, carrier)
    best = np.linalg.norm(np.sort(case.coefficients)[:-199])
    assert case.distance(by_lattices(signal, k=200, seed=seed)) <= 1.05 * best


def test_a_tol_that_the_band_cannot_meet_blames_the_band():
    report = by_lattices(dsfft.Function(SPLINES.splines, 10, 9), tol=1e-5).report
    assert report.status == "incomplete" and "bandwidth" in report.message


def test_a_tol_under_the_noise_is_not_chased():
    case = random_case((20,) * 10, 20)
    spectrum = quietly(case.function(0.1), tol=1e-6)
    assert case.error(spectrum) < 0.02
    assert spectrum.report.residual > 1e-2
    assert spectrum.report.samples < 30_000
