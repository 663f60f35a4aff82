"""Which lines a cube has, and their maps, on cubes that are read in one piece."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

import dsfft
from dsfft.core.errors import ArgumentError, IncompleteWarning, SignalError
from tests.support.cubes import least_squares, matched, rms, signal, tides


def random_maps(rng, *shape):
    return rng.normal(size=(*shape, 2)) @ [1, 1j]


def assert_strongest_bins(spectrum, values, axes, k):
    lengths = [values.shape[axis] for axis in axes]
    full = np.moveaxis(np.fft.fftn(values, axes=axes, norm="forward"), axes, range(len(axes)))
    powers = (np.abs(full) ** 2).reshape(*lengths, -1).sum(axis=-1)
    bins = tuple((spectrum.frequencies % lengths).T)
    assert min(k, powers.size) - 1 <= len(spectrum) <= k
    np.testing.assert_allclose(powers[bins], np.sort(powers, None)[::-1][: len(spectrum)], 1e-9)
    np.testing.assert_allclose(spectrum.coefficients, full[bins], atol=1e-9)


@pytest.mark.slow
@settings(max_examples=40)
@given(st.data())
def test_on_the_grid_the_maps_are_the_strongest_of_an_fft(data):
    shape = data.draw(st.lists(st.integers(1, 18), min_size=2, max_size=3))
    axes = data.draw(st.permutations(range(len(shape))))[: data.draw(st.integers(1, 2))]
    if axes == list(range(len(shape))):
        axes.reverse()
    rng, k = np.random.default_rng(data.draw(st.integers(0, 99))), data.draw(st.integers(2, 20))
    values = random_maps(rng, *shape) if data.draw(st.booleans()) else rng.normal(size=shape)
    spectrum = dsfft.transform(values, k, axes=axes)
    assert_strongest_bins(spectrum, values, axes, k)


@pytest.mark.slow
def test_era5_has_the_maps_of_an_fft_and_two_lines_above_its_weather(measured):
    path = measured("era5_uk_2019_03.nc")
    values = xr.load_dataset(path).t2m.values.astype(float)
    assert_strongest_bins(dsfft.transform(path, 21, axes="time"), values, [0], 21)
    assert dsfft.transform(path, axes="time").frequencies[:, 0].tolist() == [0, 31, -31, 62, -62]


@pytest.mark.parametrize("dtype", ["f4", "f8"])
@pytest.mark.parametrize("cycles", [[7, 40, 41], [7.3, 40.0, 41.4]])
def test_a_cube_without_noise_is_exact(cycles, dtype):
    maps = random_maps(np.random.default_rng(0), 3, 4, 5)
    values = (signal(256, cycles, maps) + 2).astype(dtype)
    spectrum = dsfft.transform(values, axes=0, off_grid=cycles[0] != 7)
    offsets, found = matched(spectrum, cycles)
    assert (spectrum.report.status, len(spectrum)) == ("exact", 7)
    assert max(offsets.max(), np.abs(found - maps).max()) < 300 * np.finfo(dtype).eps + 1e-11


def test_complex_waves_along_two_axes():
    rng = np.random.default_rng(1)
    cycles, maps = np.array([[3.3, -5.6], [-7.2, 0.4]]), random_maps(rng, 2, 6)
    y, x = np.mgrid[:24, :32] / np.array([24, 32])[:, None, None]
    waves = np.exp(2j * np.pi * (cycles[:, :1, None] * y + cycles[:, 1:, None] * x))
    values = np.einsum("lyx,lp->ypx", waves, maps) + 0.01 * random_maps(rng, 24, 6, 32)
    spectrum = dsfft.transform(values, axes=(0, 2), off_grid=True)
    order = np.argsort(-spectrum.frequencies[:, 0])
    np.testing.assert_allclose(spectrum.frequencies[order], cycles, atol=1e-3)
    np.testing.assert_allclose(spectrum.coefficients[order], maps, atol=5e-3)
    assert rms(spectrum.to_dask().compute() - values) < 0.015


def test_gaps_may_differ_by_position_and_land_is_nan():
    values, cycles, maps = tides(2000, 12, lines=5, dtype="f8")
    rng = np.random.default_rng(0)
    values[rng.random(values.shape) < 0.4] = np.nan
    values[:1200, 11, 11] = values[500:600] = np.nan
    spectrum = dsfft.transform(values, axes=0, off_grid=True)
    offsets, found = matched(spectrum, cycles)
    assert len(spectrum) == 11 and offsets.max() < 0.01
    assert spectrum.report.missing == np.isnan(values).sum()
    assert np.array_equal(np.isnan(found), np.isnan(maps))
    own = spectrum.frequencies[1::2, 0]
    np.testing.assert_allclose(spectrum.coefficients[1::2], least_squares(values, own), atol=1e-9)
    assert spectrum.report.standard_error == pytest.approx(rms(found - maps), rel=0.15)


def test_a_position_with_too_few_values_is_nan_and_said_so():
    values = tides(500, 6, lines=2).values
    values[3:, 5, 5] = np.nan
    with pytest.warns(UserWarning, match="1 of the positions have too few values"):
        spectrum = dsfft.transform(values, 5, axes=0, off_grid=True)
    assert np.isnan(spectrum.coefficients[:, 5, 5]).all()


@pytest.mark.parametrize("k", [None, 5])
@pytest.mark.parametrize("bend", [0, 20])
@pytest.mark.parametrize("cycles", [[30, 77], [30.4, 77.7]])
def test_a_trend_is_not_taken_for_lines(cycles, bend, k):
    rng = np.random.default_rng(2)
    time = np.linspace(0, 1, 400)[:, None]
    trend = 9 + rng.normal(10, 3, 30) * time + bend * time**2
    values = signal(400, cycles, 0.3 * random_maps(rng, 2, 30)) + trend
    noisy = values + 0.1 * rng.normal(size=values.shape)
    spectrum = dsfft.transform(noisy, k, axes=0, off_grid=cycles[0] != 30)
    assert len(spectrum) == 5 and matched(spectrum, cycles)[0].max() < 0.01
    assert rms(spectrum.to_dask().compute() - values) < 0.02
    if cycles[0] == 30:
        full = np.fft.fft(noisy, axis=0, norm="forward")
        np.testing.assert_allclose(spectrum.coefficients, full[spectrum.frequencies[:, 0]], 1e-8)


@pytest.mark.parametrize("cycles", [[1, 2], [1.0, 2.0], [1.4, 9.0], [0.8, 30.0]])
def test_slow_lines_are_not_taken_for_a_trend(cycles):
    rng = np.random.default_rng(3)
    maps = random_maps(rng, 2, 30)
    values = signal(365, cycles, maps) + 20 + 0.1 * rng.normal(size=(365, 30))
    spectrum = dsfft.transform(values, 5, axes=0, off_grid=isinstance(cycles[0], float))
    offsets, found = matched(spectrum, cycles)
    assert offsets.max() < 0.01 and rms(found - maps) < 0.02
    assert spectrum.to_xarray().sizes["term"] == 1


@pytest.mark.parametrize("growth", [0.3, 1.0, 3.0])
def test_a_line_that_grows_is_not_split_into_large_opposite_ones(growth):
    rng = np.random.default_rng(4)
    values = signal(600, [50.3], random_maps(rng, 1, 20))
    values *= 1 + growth * np.linspace(-0.5, 0.5, 600)[:, None]
    spectrum = dsfft.transform(values + 0.01 * rng.normal(size=(600, 20)), 6, axes=0, off_grid=True)
    assert np.sum(np.abs(spectrum.coefficients) ** 2) < 1.3 * np.sum(values**2) / 600


@pytest.mark.parametrize("seed, apart", [(5, 0.4), (6, 0.3), (7, 0.6)])
def test_close_lines_whose_maps_differ_are_told_apart(seed, apart):
    rng = np.random.default_rng(seed)
    cycles, maps = [50.3, 50.3 + apart], random_maps(rng, 2, 40)
    values = signal(600, cycles, maps) + 0.1 * rng.normal(size=(600, 40))
    spectrum = dsfft.transform(values, axes=0, off_grid=True)
    offsets, found = matched(spectrum, cycles)
    assert len(spectrum) == 4 and offsets.max() < 0.005 and rms(found - maps) < 0.02


@pytest.mark.slow
@pytest.mark.parametrize("memory", [0.0, 0.95])
@pytest.mark.parametrize("patterns", [1, 30])
def test_noise_has_no_lines_however_red_and_however_alike_the_positions(memory, patterns):
    from scipy.signal import lfilter

    for seed in range(3):
        rng = np.random.default_rng(seed)
        noise = lfilter([1], [1, -memory], rng.normal(size=(1200, patterns)), axis=0)[200:]
        spectrum = dsfft.transform(noise @ rng.normal(size=(patterns, 30)) + 99, axes=0)
        assert spectrum.frequencies.tolist() == [[0]]


def test_tol_stops_at_the_share_that_is_left():
    values = tides(1000, 8, lines=2, noise=0.01).values
    report = dsfft.transform(values, axes=0, tol=0.1).report
    assert report.message == "The error is within tol." and 1e-3 < report.unexplained <= 0.01


@pytest.mark.parametrize("off_grid", [False, True])
def test_cubes_with_nothing_in_them(off_grid):
    zeros = dsfft.transform(np.zeros((40, 3)), 5, axes=0, off_grid=off_grid)
    assert (zeros.report.status, zeros.coefficients.shape) == ("exact", (0, 3))
    level = dsfft.transform(np.full((40, 3), 7), 5, axes=0, off_grid=off_grid)
    assert level.report.status == "exact" and np.allclose(level.coefficients, [[7, 7, 7]])
    with pytest.warns(IncompleteWarning, match="Every value that was read is missing"):
        dsfft.transform(np.full((40, 3), np.nan), axes=0, off_grid=off_grid)


def test_bad_input_names_its_cause():
    values = np.ones((40, 3))
    with pytest.raises(ArgumentError, match="Leave out method='dense'"):
        dsfft.transform(values, axes=0, method="dense")
    with pytest.raises(ArgumentError, match="Raise it to"):
        dsfft.transform(values, axes=0, max_samples=2)
    values[17, 2] = np.inf
    with pytest.raises(SignalError, match=r"\(17, 2\).* infinite"):
        dsfft.transform(values, axes=0)
