"""What a search by boxes claims of the chunks that it did not read, and what a budget buys."""

import warnings

import dask.array as da
import numpy as np
import pytest
import xarray as xr
import zarr

import dsfft
from dsfft.core.errors import IncompleteWarning
from tests.support.arrays import assert_largest, fit_error, white
from tests.support.computed import Tones, computed, errors, planted

COLUMN = (64, 8, 8)


def regional(shape, noise, amplitude=20):
    """A plane wave, and a line in a sixteenth of the positions."""

    def change(values, origin):
        t, y, x = (np.indices(values.shape).T + origin).T
        inside = (4 * y // shape[1] == 2) & (4 * x // shape[2] == 1)
        return values + inside * amplitude * np.cos(2 * np.pi * 11 * t / shape[0])

    return Tones(shape, [[5, 17, -9]], [1], "float32", noise, change)


def quietly(signal, *arguments, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IncompleteWarning)
        return dsfft.transform(signal, *arguments, **options)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "seed"), [(0, 0), (0.3, 1)])
def test_a_regional_line_is_met_and_then_each_chunk_is_read_once(noise, seed):
    tones = regional((64, 128, 128), noise)
    array, reads = computed(tones, COLUMN)
    spectrum = dsfft.transform(array, 20, seed=seed)
    assert spectrum.report.method == "dense" and spectrum.report.blind_spot == 0
    assert len(reads) == reads.total() == spectrum.report.chunks_read == 256
    assert abs(spectrum.coefficients[0]) == pytest.approx(20 / 2 / 16, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(("noise", "amplitude"), [(0, 20), (0, 0.01), (0.3, 20), (0.3, 0.3)])
def test_a_regional_line_in_a_store_too_large_to_read_is_incomplete(noise, amplitude):
    tones = regional((512, 2**12, 2**12), noise, amplitude)
    with pytest.warns(IncompleteWarning, match="changes across the array"):
        report = dsfft.transform(computed(tones, (512, 8, 8))[0], seed=3).report
    error = amplitude**2 / 32 + noise**2
    assert report.residual > 0.6 * np.sqrt(error / (error + 0.5))


@pytest.mark.slow
@pytest.mark.parametrize(("share", "most"), [(0.05, 61), (0.2, 16), (0.02, 151)])
def test_the_blind_spot_is_reached_and_reported(share, most):
    tones = planted((2**14, 2**14), 3, "complex64")
    array, reads = computed(tones, (128, 256))
    report = dsfft.transform(array, blind_spot=share).report
    assert report.status == "exact" and "could lie unread" in report.message
    assert 1 - 0.05 ** (1 / reads.total()) <= report.blind_spot <= share and reads.total() <= most


def test_small_chunks_are_validated_one_by_one():
    array, reads = computed(planted((2**13, 2**13), 2, "complex64", noise=1), (64, 64))
    report = dsfft.transform(array).report
    assert report.status == "approximate" and report.blind_spot <= 0.05
    assert reads.total() <= 9 * 8 + 59


def test_a_blind_spot_of_zero_reads_every_chunk():
    tones = planted((1024, 1024), 2, "float32")
    for budget, method in ((None, "dense"), (tones.dense().nbytes // 4, "boxes")):
        array, reads = computed(tones, (64, 128))
        report = dsfft.transform(array, blind_spot=0, max_bytes=budget).report
        assert report.method == method and reads.total() == (32 if budget else 128)
        assert 0.05 < report.blind_spot < 0.1 if budget else report.blind_spot == 0


@pytest.mark.slow
def test_tol_is_about_the_mean():
    tones = Tones((2**16, 2**16), [[0, 0], [500, 77], [-3000, 9]], [300, 2, 1], "float64", 0.05)
    spectrum = dsfft.transform(computed(tones, (128, 256))[0], tol=0.1, blind_spot=0.2)
    assert errors(spectrum, tones)[0] == 0
    assert spectrum.report.unexplained == pytest.approx(0.05**2 / 2.5, rel=0.2)


def cube(shape):
    """A daily cycle with a map, on a slope, about a large mean."""
    t, y, x = np.indices(shape, sparse=True)
    daily = (1 + np.sin(y / 9) * np.cos(x / 13)) * np.cos(2 * np.pi * t / 24 + y / 20)
    return (280 + 3 * daily + y / 10 + white(shape)).astype(np.float32)


@pytest.mark.slow
def test_more_bytes_give_a_better_fit_and_none_is_worse_than_the_mean():
    x, fits = cube((240, 32, 32)), []
    stored = zarr.create_array({}, data=x, chunks=(1, 32, 32), compressors=None)
    for share in (0.02, 0.05, 0.1):
        spectrum = quietly(stored, 100, max_bytes=int(share * x.nbytes))
        fits.append(fit_error(spectrum, x))
        if spectrum.report.status == "incomplete":
            assert share - 1 / 240 < spectrum.report.share_read <= share
    assert 1.05 > fits[0] > fits[1] > fits[2] and fits[2] < 0.5


@pytest.mark.slow
def test_a_huge_smooth_field_under_a_budget_gets_its_mean_and_its_slowest_modes():
    def field(values, origin):
        y, x = (np.indices(values.shape).T + origin).T / 2**15
        return values + 280 + 10 * np.abs(y - 0.5) + 8 * np.sin(np.pi * x) ** 3

    tones = planted((2**15, 2**15), 0, "float32", 0.3, change=field)
    array, reads = computed(tones, (128, 256))
    spectrum = quietly(array, max_bytes=30 * 2**17)
    points = np.random.default_rng(0).integers(2**15, size=(300, 2))
    truth = np.array([tones.block(point, (1, 1)).item() for point in points.tolist()])
    unexplained = np.mean(np.abs(truth - spectrum(points)) ** 2) / truth.var()
    assert reads.total() == 30 and unexplained < 0.1
    assert spectrum.report.unexplained > unexplained / 2


@pytest.mark.slow
def test_a_cube_that_is_not_sparse_is_read_once_and_points_to_axes(tmp_path):
    x = cube((240, 32, 32))
    hours = ("time", np.arange(240), {"units": "hours since 2020-01-01"})
    data = xr.DataArray(x, {"time": hours}, ("time", "y", "x"), "t2m")
    data.to_netcdf(tmp_path / "cube.nc", encoding={"t2m": {"chunksizes": (2, 32, 32)}})
    spectrum = dsfft.transform(tmp_path / "cube.nc", 5)
    assert_largest(spectrum, x, 5, share=1e-4)
    assert spectrum.report.share_read <= 1 and 'axes="time"' in spectrum.report.message


@pytest.mark.parametrize(
    ("chunks", "budget"),
    [(((30, 31, 28) * 8, (25,) * 16), None), (((356,) * 2, (200,) * 2), 10**5)],
)
def test_uneven_chunks_and_few_chunks_are_read_once(chunks, budget):
    x = da.from_array(white((712, 400)), chunks=chunks)
    assert quietly(x, 5, max_samples=budget).report.share_read == 1
