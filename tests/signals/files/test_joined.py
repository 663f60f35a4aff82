"""Many files as one array, and parts of an array, against xarray."""

import os

import h5py
import numpy as np
import psutil
import pytest
import xarray as xr
from astropy.io import fits
from astropy.wcs import WCS
from hypothesis import given, settings
from hypothesis import strategies as st

from dsfft import DsfftError, open_array
from dsfft.signals.files import source
from tests.support.formats import assert_reads, everything, noise

CUBE = xr.DataArray(
    noise((24, 3, 5), "f8"),
    {
        "time": xr.date_range("2019-02-27", periods=24, freq="6h"),
        "level": ("level", [1000, 850, 500], {"units": "hPa"}),
        "lat": np.linspace(50.4, 50, 5, dtype="f4"),
    },
    ("time", "level", "lat"),
    "v",
)


def save(folder, parts, **options):
    """Names sort against the order of the parts."""
    paths = [folder / f"{len(parts) - i}.nc" for i in range(len(parts))]
    for part, path in zip(parts, paths, strict=True):
        part.to_netcdf(path, **options)
    return paths


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_64BIT"])
def test_files_joined_along_time(kind, tmp_path):
    # Each file counts time from its own start, and is packed in its own way.
    parts = [CUBE[:5], CUBE[5:6], CUBE[6:16], CUBE[20:]]
    for i, part in enumerate(parts):
        part.encoding = {"dtype": "i2", "scale_factor": 1e-3 * (i + 1), "_FillValue": -32000}
    paths = save(tmp_path, parts, format=kind)
    expected = xr.concat(map(xr.load_dataarray, paths), "time").reindex_like(CUBE).values
    for thing in (tmp_path / "*.nc", paths[::-1], [str(tmp_path / "[12].nc"), *paths[:2]]):
        signal = assert_reads(thing, expected, rtol=1e-12).along((0,))
        assert signal.origin(0) == "2019-02-27T00:00:00" and not signal.doubts
        assert (signal.problem.spacing[0], signal.problem.units[0]) == (6, "hours")
    assert_reads(paths, expected[8:12, 2], rtol=1e-12, select={"time": "2019-03-01", "level": 500})


def test_files_joined_along_another_axis(tmp_path):
    save(tmp_path, [CUBE[..., :2], CUBE[..., 2:]])
    assert assert_reads(tmp_path / "?.nc", CUBE.values).problem.spacing[2] < 0


def test_a_file_for_each_step(tmp_path):
    save(tmp_path, list(CUBE[:4]))
    signal = assert_reads(tmp_path / "*.nc", CUBE.values[:4])
    assert signal.problem.names == CUBE.dims
    found = xr.decode_cf(xr.Dataset(coords=signal.coordinates()))
    xr.testing.assert_equal(found, CUBE[:4].coords.to_dataset())


def test_fits_frames_are_ordered_by_their_dates(tmp_path):
    sky = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -0.1, "CDELT2": 0.1, "CRVAL2": 60}
    for name, row in enumerate([3, 0, 1, 4]):
        header = fits.Header({**sky, "DATE-OBS": f"2020-01-01T00:0{row}:00", "BUNIT": "Jy"})
        fits.writeto(tmp_path / f"{name}.fits", CUBE.values[row], header)
    expected = CUBE.values[:5].copy()
    expected[2] = np.nan
    signal = assert_reads(tmp_path / "*.fits", expected)
    assert signal.problem.spacing == pytest.approx((60, 0.1, -0.1), rel=1e-6)
    assert signal.problem.units == ("s", "deg", "deg") and signal.attributes == {"units": "Jy"}
    ra, dec = WCS(header).pixel_to_world_values(*np.meshgrid(range(5), range(3)))
    np.testing.assert_allclose(signal.coordinates()["ra_world"][1], ra)
    np.testing.assert_allclose(signal.coordinates()["dec_world"][1], dec)


def test_fits_cubes_are_joined_along_their_differing_axis(tmp_path):
    for name, rows in [("a", slice(10, 24)), ("b", slice(0, 10))]:
        cards = {"CTYPE3": "FREQ", "CUNIT3": "MHz", "CDELT3": 2, "CRPIX3": 1}
        header = fits.Header({**cards, "CRVAL3": 100 + 2 * rows.start})
        fits.writeto(tmp_path / f"{name}.fits", CUBE.values[rows], header)
    signal = assert_reads(tmp_path / "*.fits", CUBE.values)
    assert signal.problem.spacing[0] == 2 and signal.origin(0) == "100 MHz"
    assert_reads(tmp_path / "*.fits", CUBE.values[9:12], select={"freq": slice(118, 122)})


@pytest.mark.skipif(os.name != "posix", reason="counts file descriptors")
def test_unlabelled_files_are_stacked_and_not_all_kept_open(tmp_path):
    x = noise((3 * source.OPEN_FILES, 4))
    for i, row in enumerate(x):
        np.save(tmp_path / f"frame{i}.npy", row)
    before = psutil.Process().num_fds()
    signal = open_array(tmp_path / "frame*.npy")
    np.testing.assert_array_equal(everything(signal), x)
    assert psutil.Process().num_fds() - before <= 2 * source.OPEN_FILES
    assert "in the order of their" in signal.doubts[0]


def test_a_rewritten_part_is_another_array(tmp_path):
    paths = save(tmp_path, [CUBE[:5], CUBE[5:]], format="NETCDF3_64BIT")
    before = open_array(paths).identity()
    assert before == open_array(paths).identity() != open_array(paths, select={1: 500}).identity()
    (2 * CUBE[5:]).to_netcdf(paths[1], format="NETCDF3_64BIT")
    assert assert_reads(paths, np.concatenate([CUBE[:5], 2 * CUBE[5:]])).identity() != before


@pytest.mark.parametrize(
    ("parts", "message"),
    [
        ([CUBE[:5], CUBE[4:]], "overlap.*2019-02-28T00:00:00"),
        ([CUBE[:5], CUBE[5:, :2]], "differ along 'time' and 'level'"),
        ([CUBE[:5], CUBE[5:].rename("w")], "variable, 'w' and 'v'"),
        ([CUBE[:5].assign_attrs(units="K"), CUBE[5:].assign_attrs(units="degC")], "units"),
        ([], "no file matches"),
    ],
)
def test_files_that_cannot_be_joined(parts, message, tmp_path):
    save(tmp_path, parts)
    with pytest.raises(DsfftError, match=message):
        open_array(tmp_path / "*.nc")


@pytest.mark.parametrize(
    ("select", "same"),
    [
        ({"level": "850"}, {"level": 850}),
        ({"LAT": "50.1", "1": 500}, {"lat": np.float32(50.1), "level": 500}),
        ({"lat": slice("50.1", "50.3")}, {"lat": slice(50.31, 50.09)}),
        ({"time": "2019-03"}, None),
        ({"time": "2019-03-01T06:00"}, {"time": np.datetime64("2019-03-01T06")}),
        ({"time": np.datetime64("2019-03-01T06", "ns")}, None),
        ({"time": slice("2019-02-28", "2019-03-02")}, None),
        ({"time": slice(None, "20190228", 2)}, None),
    ],
)
def test_a_selection_is_that_of_xarray(select, same, tmp_path):
    expected = CUBE.sel(same or select)
    CUBE.to_netcdf(tmp_path / "a.nc", encoding={"v": {"chunksizes": (5, 2, 5)}})
    for thing in (CUBE, tmp_path / "a.nc", open_array(CUBE)):
        signal = assert_reads(thing, expected.values, select=select)
        found = xr.decode_cf(xr.Dataset(coords=signal.coordinates()))
        xr.testing.assert_equal(found, expected.coords.to_dataset())


@pytest.mark.parametrize("calendar", ["noleap", "360_day", "standard"])
def test_dates_in_other_calendars(calendar, tmp_path):
    attributes = {"units": "days since 1-1-1 00:00:0.0", "calendar": calendar}
    array = xr.DataArray(np.arange(2000.0), {"t": ("t", 5e5 + np.arange(0, 2e5, 100), attributes)})
    array.to_netcdf(tmp_path / "a.nc")
    decoded = xr.load_dataarray(tmp_path / "a.nc", decode_times=xr.coders.CFDatetimeCoder(True))
    select = {"t": slice("1600-02", "1700")}
    for thing in (tmp_path / "a.nc", decoded):
        signal = assert_reads(thing, decoded.sel(select).values, select=select)
        assert signal.origin(0) == decoded.sel(select).t.values[0].isoformat()


@pytest.mark.parametrize(
    ("select", "message"),
    [
        ({"level": 700}, "nothing is at 700.*from 1000 hPa to 500 hPa"),
        ({"time": slice("2020", "2021")}, "2020..2021.*from 2019-02-27T00:00:00 to"),
        ({"time": "March"}, "'March' is not a date"),
        ({"level": "high"}, "'high' is not"),
        ({"depth": 1}, "select asks for 'depth'.*'level'"),
        ({"time": "2019-03-01T00", "level": 500, "lat": 50}, "scalar"),
        ("level=500", "must be a dict"),
    ],
)
def test_bad_selections(select, message):
    with pytest.raises(DsfftError, match=message):
        open_array(CUBE, select=select)


def test_a_selection_is_charged_the_whole_chunks(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("x", data=noise((20, 6)), chunks=(5, 3))
    assert open_array(tmp_path / "a.h5", select={0: slice(5, 15), 1: 4}).extent() == (2, 2 * 15 * 4)


SLICES = st.builds(slice, st.integers(0, 3), st.integers(4, 14), st.integers(1, 4))


@pytest.mark.slow
@settings(max_examples=40)
@given(st.sets(st.integers(1, 12), min_size=7), SLICES, st.integers(1, 5))
def test_any_box_of_an_array_with_missing_rows(rows, part, chunk):
    whole = xr.DataArray(noise((14, 14)), {"time": np.arange(14)}, ("time", "x"))
    given = whole[sorted({0, 13, *rows})]
    expected = given.reindex_like(whole).values[:, part]
    signal = assert_reads(given.chunk(chunk), expected, select={"x": part})
    np.testing.assert_array_equal(signal.read((part, slice(None))), expected[part])
    assert signal.box_cost((slice(None),) * 2).chunks == signal.extent()[0]
