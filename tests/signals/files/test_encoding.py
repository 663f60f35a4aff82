"""Scales, offsets and declared gaps, against each format's own library."""

import pickle

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from astropy.io import fits
from hypothesis import given, settings
from hypothesis import strategies as st

from dsfft import DsfftError, open_array
from dsfft.signals.files.encoding import PLAIN
from tests.support.formats import assert_reads, noise

X = noise((12, 9), "f8")
GAPPY = np.where(X > 1, np.nan, X)
COUNTS = np.arange(-54, 54, dtype="i2").reshape(12, 9)

DECLARED = {
    "packed": ("i2", {"scale_factor": 0.01, "add_offset": 5.0, "_FillValue": -50}),
    "missing": ("f4", {"missing_value": np.array([-3, 7], "f4")}),
    "zero fill": ("i2", {"_FillValue": 0}),
    "range": ("i2", {"scale_factor": 0.1, "valid_range": np.array([-21, 33], "i2")}),
    "minimum": ("f8", {"valid_min": -10.0}),
    "maximum": ("i2", {"scale_factor": -0.3, "valid_max": np.int16(7)}),
    "float range": ("i2", {"scale_factor": 10.0, "valid_range": np.array([-50, 50], "f4")}),
    "small float range": ("i2", {"scale_factor": 1e-3, "valid_range": np.array([-50.0, 50.0])}),
    "unsigned": ("i1", {"_Unsigned": "true", "_FillValue": -1}),
}


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("case", DECLARED)
def test_cf_attributes(case, kind, tmp_path):
    dtype, attributes = DECLARED[case]
    path = tmp_path / "a.nc"
    with netCDF4.Dataset(path, "w", format=kind) as file:
        file.createDimension("y", 12), file.createDimension("x", 9)
        stored = file.createVariable(
            "v", dtype, ("y", "x"), fill_value=attributes.get("_FillValue")
        )
        stored[:] = COUNTS
        stored.setncatts({key: value for key, value in attributes.items() if key != "_FillValue"})
    with netCDF4.Dataset(path) as file:
        expected = file["v"][:].astype(float).filled(np.nan)
    assert np.isnan(expected).any()
    assert bool(assert_reads(path, expected, rtol=1e-14).doubts) == ("float" in case)
    with pytest.warns() if case == "missing" else np.errstate():
        for decode in (True, False):
            with xr.open_dataset(path, mask_and_scale=decode) as dataset:
                assert_reads(dataset, expected, rtol=1e-14)


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_entries_never_written_are_gaps(kind, tmp_path):
    with netCDF4.Dataset(tmp_path / "a.nc", "w", format=kind) as file:
        file.createDimension("t", 5)
        file.createVariable("v", "f4", ("t",))[:3] = [1, 0, 2]
    assert_reads(tmp_path / "a.nc", np.array([1, 0, 2, np.nan, np.nan]))


def test_a_double_attribute_marks_the_nearest_float(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["x"] = np.where(X > 1, -999.9, X).astype("f4")
        file["x"].attrs["missing_value"] = -999.9
    assert_reads(tmp_path / "a.h5", GAPPY.astype("f4"))


def test_limits_in_unpacked_units():
    attributes = {"scale_factor": 0.5, "add_offset": 100, "valid_range": [95.0, 110.0]}
    values = COUNTS * 0.5 + 100
    expected = np.where((values < 95) | (values > 110), np.nan, values)
    assert_reads(zarr.create_array({}, data=COUNTS, attributes=attributes), expected)


def test_a_scale_that_is_no_number():
    with pytest.raises(DsfftError, match="scale_factor"):
        open_array(zarr.create_array({}, data=COUNTS, attributes={"scale_factor": "big"}))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(("fill", "read"), [(0, 0), (1, 1), (np.nan, np.nan), (-9999, np.nan)])
def test_zarr_fill_values(fill, read, version):
    array = zarr.create_array(
        {}, shape=(6,), chunks=(2,), dtype="f4", fill_value=fill, zarr_format=version
    )
    array[:4] = [0, 1, 2, 3]
    assert_reads(array, np.array([0, 1, 2, 3, read, read]))


def test_a_zarr_fill_value_of_zero_is_data_beside_dimension_names():
    attributes = {"_ARRAY_DIMENSIONS": ["y", "x"]}
    array = zarr.create_array({}, data=COUNTS, fill_value=0, zarr_format=2, attributes=attributes)
    assert_reads(array, COUNTS)


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize(
    "encoding",
    [
        {"_FillValue": -9.5},
        {"_FillValue": 0},
        {"_FillValue": -128, "dtype": "i1", "scale_factor": 0.05},
    ],
)
def test_zarr_written_by_xarray(encoding, version, tmp_path):
    dataset = xr.Dataset({"v": (("y", "x"), GAPPY)})
    dataset.to_zarr(tmp_path, encoding={"v": encoding}, zarr_format=version, consolidated=False)
    expected = xr.open_zarr(tmp_path, consolidated=False)["v"].values
    assert np.isnan(expected).sum() == (X > 1).sum()
    for path in (tmp_path, tmp_path / "v"):
        assert_reads(path, expected, rtol=1e-14)


@pytest.mark.parametrize("version", [2, 3])
def test_zeros_that_xarray_wrote_as_data(version, tmp_path):
    dataset = xr.Dataset({"v": (("y", "x"), COUNTS)}, {"x": np.arange(9)})
    dataset.to_zarr(tmp_path, zarr_format=version, consolidated=False)
    assert not assert_reads(tmp_path, COUNTS).doubts


@pytest.mark.parametrize("chunks", [None, (4, 9)])
@pytest.mark.parametrize(
    ("level", "fill", "is_gap"),
    [(1000, 1000, False), (0, 1000, True), (0, -99, True), (-99, -99, False)],
)
def test_an_hdf5_fill_value_is_judged_by_the_data(level, fill, is_gap, chunks, tmp_path):
    x = np.where(X > 1, fill, np.rint(level + 10 * X))
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=x, fillvalue=fill, chunks=chunks)
    signal = assert_reads(tmp_path / "a.h5", np.where((x == fill) & is_gap, np.nan, x))
    assert f"taken for {'a gap' if is_gap else 'data'}" in signal.doubts[0]
    del signal  # it holds the file open
    with h5py.File(tmp_path / "a.h5", "a") as file:  # as the warning advises
        file["x"].attrs["_FillValue"] = np.nan if is_gap else fill
    assert not assert_reads(tmp_path / "a.h5", np.where((x == fill) > is_gap, np.nan, x)).doubts


@pytest.mark.slow
@settings(max_examples=40)
@given(
    kind=st.sampled_from(["NETCDF4", "NETCDF3_64BIT_DATA", 2, 3]),
    dtype=st.sampled_from(["i1", "i2", "i4", "f4", "f8"]),
    fill=st.none() | st.sampled_from([0, 1, -50]),
    attributes=st.fixed_dictionaries(
        {},
        optional={
            "scale_factor": st.sampled_from([10.0, 0.01, -0.5]),
            "add_offset": st.sampled_from([273.15, -1.0]),
            "missing_value": st.sampled_from([0, 7]),
        },
    ),
)
@pytest.mark.filterwarnings("ignore")
def test_any_packing_reads_as_in_xarray(kind, dtype, fill, attributes, tmp_path_factory):
    path = tmp_path_factory.mktemp("packed") / "a"
    dataset = xr.Dataset({"v": (("y", "x"), COUNTS.astype(dtype), attributes)})
    if fill is not None:
        dataset["v"].attrs["_FillValue"] = np.dtype(dtype).type(fill)
    if isinstance(kind, str):
        dataset.to_netcdf(path, format=kind, engine="netcdf4")
    else:
        dataset.to_zarr(path, zarr_format=kind, consolidated=False)
    with xr.open_dataset(path, engine="netcdf4" if isinstance(kind, str) else "zarr") as oracle:
        assert_reads(path, oracle["v"].values, rtol=1e-5)


@pytest.mark.parametrize("kind", [fits.ImageHDU, fits.CompImageHDU])
def test_fits_scale_and_blank(kind, tmp_path):
    hdu = kind(COUNTS)
    hdu.header.update(BSCALE=0.25, BZERO=10.0, BLANK=-7)
    fits.HDUList([fits.PrimaryHDU(), hdu]).writeto(tmp_path / "a.fits")
    expected = np.where(COUNTS == -7, np.nan, COUNTS * 0.25 + 10)
    assert_reads(tmp_path / "a.fits", expected)
    for raw in (False, True):
        with fits.open(tmp_path / "a.fits", do_not_scale_image_data=raw) as hdus:
            assert_reads(hdus, expected)
            assert hdus[1].data is not None  # now it is in memory
            assert_reads(hdus[1], expected)


@pytest.mark.parametrize("dtype", ["i1", "u2", "u4", "u8"])
def test_fits_integers_with_an_offset(dtype, tmp_path):
    x = (COUNTS + 60).astype(dtype)
    fits.writeto(tmp_path / "a.fits", x)
    assert_reads(tmp_path / "a.fits", x.astype(float))


def test_a_quantised_fits_image(tmp_path):
    fits.CompImageHDU(np.tile(GAPPY, 9).astype("f4")).writeto(tmp_path / "a.fits")
    assert_reads(tmp_path / "a.fits", fits.getdata(tmp_path / "a.fits"))


def test_a_real_ccd_frame(measured):
    path = measured("ccd_a8280271.fits")
    assert_reads(path, fits.getdata(path).astype(float))


def test_plain_entries_are_not_copied_on_a_worker():
    entries = np.ones(4, np.float32)
    assert pickle.loads(pickle.dumps(PLAIN)).decode(entries, entries.dtype) is entries
