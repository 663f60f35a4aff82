"""Whole transforms of stored arrays, against `numpy.fft.fftn` of the clean array."""

import dask.array as da
import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from distributed import Client, wait

import dsfft
from tests.support.formats import WRITERS, write
from tests.support.servers import SECRET, http, s3, s3_server  # noqa: F401

pytestmark = pytest.mark.slow

# ruff: noqa: F811

K = 8


def waves(shape):
    """Four cosines, so K modes."""
    rng = np.random.default_rng(0)
    grid = np.indices(shape, sparse=True)
    x = np.zeros(shape)
    for amplitude in (4, 3, 2, 1):
        turns = sum(rng.integers(1, n) * index / n for index, n in zip(grid, shape, strict=True))
        x += amplitude * np.cos(2 * np.pi * (turns + rng.random()))
    return x


SMALL, CUBE = waves((12, 15, 16)), waves((64, 64, 64))
TRUTH = {x.shape: np.fft.fftn(x, norm="forward") for x in (SMALL, CUBE)}


def assert_modes(spectrum, x, atol=1e-9):
    expected = TRUTH[x.shape][tuple(spectrum.frequencies.T)]
    assert len(set(map(tuple, spectrum.frequencies))) == K and abs(expected).min() > 0.4
    np.testing.assert_allclose(spectrum.coefficients, expected, rtol=0, atol=atol)


@pytest.fixture(scope="module")
def client():
    options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with Client(n_workers=2, set_as_default=False, **options) as client:
        yield client


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_gives_the_result_of_the_clean_array(name, tmp_path):
    spectrum = dsfft.transform(write(tmp_path, name, SMALL), K)
    assert_modes(spectrum, SMALL)
    assert spectrum.report.status == "exact"
    assert spectrum.report.bytes_total == SMALL.nbytes


@pytest.mark.parametrize(
    "name", ["FORTRAN.NPY", "deflated.npz", "records.nc", "chunked.HDF5", "tiles.fits.fz"]
)
def test_workers_open_the_file_themselves(name, client, tmp_path):
    assert_modes(dsfft.transform(write(tmp_path, name, CUBE), K, client=client), CUBE)


def test_objects_on_workers(client, tmp_path):
    with h5py.File(tmp_path / "open.h5", "w") as file:
        dataset = file.create_dataset("x", data=CUBE, chunks=(16, 16, 16))
        assert_modes(dsfft.transform(dataset, K, client=client), CUBE)
    mapped = np.load(write(tmp_path, "plain.npy", CUBE), mmap_mode="r")
    lazy = da.from_array(CUBE / 2, 16) * 2
    for thing in (mapped, lazy, xr.open_dataset(write(tmp_path, "netcdf4-records.nc", CUBE))):
        assert_modes(dsfft.transform(thing, K, client=client), CUBE)


def test_a_dask_array_that_lives_on_the_cluster(client):
    with client.as_current():
        persisted = client.persist(da.from_array(CUBE / 2, 16) * 2)
        wait(persisted)
        assert_modes(dsfft.transform(persisted, K, client=client), CUBE)


def test_gaps_are_left_out_and_counted_and_labels_reach_the_result(tmp_path):
    gaps = np.random.default_rng(1).random(SMALL.shape) < 0.2
    hours = ("time", 3.0 * np.arange(12), {"units": "hours since 2020-01-01"})
    array = xr.DataArray(np.where(gaps, np.nan, SMALL), {"time": hours}, ("time", "y", "x"), "v")
    packing = {"dtype": "i2", "scale_factor": 1e-3, "_FillValue": -32768}
    array.to_netcdf(tmp_path / "a.nc", encoding={"v": packing})
    spectrum = dsfft.transform(tmp_path / "a.nc", K, store=tmp_path / "out.zarr")
    assert_modes(spectrum, SMALL, atol=1e-4)
    assert spectrum.report.missing == gaps.sum()
    problem = dsfft.load(tmp_path / "out.zarr")._problem
    assert (problem.names[0], problem.spacing[0], problem.units[0]) == ("time", 3, "hours")


@pytest.mark.parametrize("chunks", [(64, 64, 64), (16, 16, 16)])
def test_an_array_that_is_all_missing(chunks):
    array = zarr.create_array({}, shape=CUBE.shape, chunks=chunks, dtype="f4", fill_value=np.nan)
    with pytest.raises(dsfft.DsfftError, match="missing"):
        dsfft.transform(array, K)


def test_a_cube_over_s3_on_two_workers_into_s3(s3, client, tmp_path):
    zarr.create_array(tmp_path / "cube.zarr", data=CUBE, chunks=(16, 16, 16), shards=(32, 32, 32))
    from_disk = dsfft.transform(tmp_path / "cube.zarr", K)
    url, out = s3.upload(tmp_path / "cube.zarr"), f"{s3.url}/out.zarr"
    dsfft.transform(url, K, client=client, store=out, storage_options=s3.options)
    from_s3 = dsfft.load(out, storage_options=s3.options)
    assert_modes(from_s3, CUBE)
    np.testing.assert_array_equal(from_s3.frequencies, from_disk.frequencies)
    assert from_s3.report.chunks_read == from_disk.report.chunks_read
    assert not any(SECRET.encode() in data for data in map(s3.files.cat_file, s3.files.find(out)))


def test_a_cube_over_a_flaky_http_server_and_the_report_counts_its_reads(http, client):
    zarr.create_array(http.root / "cube.zarr", data=CUBE, chunks=(16, 16, 16))
    failed = set()

    def fail_once(hit):
        if hit.path not in failed:
            failed.add(hit.path)
            return 503

    http.fault = fail_once
    spectrum = dsfft.transform(f"{http.url}/cube.zarr", K, client=client)
    assert_modes(spectrum, CUBE)
    assert spectrum.report.chunks_read == sum("/c/" in path for path, _ in http.sent)


def test_rewritten_data_does_not_resume_an_old_job(tmp_path):
    path = write(tmp_path, "v3.zarr", SMALL)
    for _ in range(2):
        assert_modes(dsfft.transform(path, K, store=tmp_path / "out.zarr"), SMALL)
    zarr.open_array(path)[5, 5, 5] = 9
    with pytest.raises(dsfft.DsfftError, match="overwrite"):
        dsfft.transform(path, K, store=tmp_path / "out.zarr")
