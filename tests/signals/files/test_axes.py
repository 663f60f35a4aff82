"""Names, spacing and units."""

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
import zarr
from astropy.io import fits

from dsfft import DsfftError, open_array, transform
from dsfft.signals.files.source import TabularError
from tests.support.formats import assert_reads, everything, noise


def labels(thing, variable=None):
    problem = open_array(thing, variable).problem
    return problem.names, problem.spacing, problem.units


def along(coordinate, name="t", **attributes):
    values = np.arange(len(coordinate), dtype=float)
    return xr.DataArray(values, {name: (name, coordinate, attributes)}, name, "v")


def routes(array, folder):
    """The same labelled array by every route."""
    yield array
    array.to_netcdf(folder / "4.nc")
    yield from (folder / "4.nc", xr.open_dataset(folder / "4.nc"), h5py.File(folder / "4.nc")["v"])
    array.to_netcdf(folder / "3.nc", format="NETCDF3_64BIT")
    yield folder / "3.nc"
    for version in (2, 3):
        path = folder / f"{version}.zarr"
        array.to_zarr(path, zarr_format=version, consolidated=version == 2)
        yield from (path, path / "v", zarr.open_group(path)["v"], zarr.open_array(path / "v"))


def test_labels_by_every_route(tmp_path):
    coordinates = {
        "time": np.datetime64("2010-01-01", "ns") + np.arange(8) * np.timedelta64(6, "h"),
        "lat": ("lat", np.linspace(60, 59, 11, dtype="f4"), {"units": "degrees_north"}),
    }
    array = xr.DataArray(np.zeros((8, 11, 3)), coordinates, ("time", "lat", "member"), "v")
    for thing in routes(array, tmp_path):
        assert labels(thing) == (
            ("time", "lat", "member"),
            (6, pytest.approx(-0.1), None),
            ("hours", "degrees_north", ""),
        )


@pytest.mark.slow
def test_missing_rows_are_gaps_by_every_route(tmp_path):
    x, rows = noise((12, 3), "f8"), [0, 1, 2, 5, 6, 8, 9, 10, 11]
    whole = xr.DataArray(
        x, {"time": xr.date_range("2020", periods=12, freq="h")}, ("time", "x"), "v"
    )
    expected = whole[rows].reindex_like(whole).values
    for thing in routes(whole[rows], tmp_path):
        signal = assert_reads(thing, expected)
        assert signal.problem.spacing == (1, None) and not signal.doubts
        assert signal.along((1,)).shape == (9, 3)


@pytest.mark.slow
def test_coordinates_and_attributes_by_every_route(tmp_path):
    coordinates = {
        "time": xr.date_range("2010-01-01T06", periods=4, freq="6h"),
        "depth": ("depth", [1.0, 2.5, 7.0], {"units": "m"}),
        "station": ["north", "south"],
        "height": (("depth", "station"), noise((3, 2))),
        "member": 7,
    }
    dims = ("time", "depth", "station")
    array = xr.DataArray(np.zeros((4, 3, 2)), coordinates, dims, "v", {"units": "K"})
    for thing in routes(array, tmp_path):
        signal = open_array(thing).along((0,))
        assert signal.attributes == {"units": "K"} and not signal.doubts
        assert [signal.origin(i) for i in range(3)] == ["2010-01-01T06:00:00", "1 m", "north"]
        found = xr.decode_cf(xr.Dataset(coords=signal.coordinates()))
        xr.testing.assert_equal(found, array.coords.to_dataset())


@pytest.mark.parametrize(
    ("coordinate", "spacing", "unit"),
    [
        (xr.date_range("2000", periods=50, freq="2D"), 2, "days"),
        (xr.date_range("2000", periods=50, freq="10ms"), 0.01, "s"),
        (xr.date_range("2000", periods=50, freq="3h", calendar="noleap"), 3, "hours"),
        (xr.date_range("2000", periods=49, freq="MS"), 365.25 / 12, "days"),
        (np.arange(50) * np.timedelta64(5, "s"), 5, "s"),
        ((50_000 + 0.02 * np.arange(5000)).astype("f4"), 0.02, ""),
        (np.round(np.arange(100) / 3, 3), 1 / 3, ""),
        (2**62 + 3 * np.arange(50), 3, ""),
        (np.arange(50, 0, -2, dtype="u1"), -2, ""),
        (["a", "b", "c"], None, ""),
        ([4.0], None, ""),
        (np.degrees(np.arcsin(np.polynomial.legendre.leggauss(94)[0])), 1.90413, ""),
    ],
)
def test_even_coordinates(coordinate, spacing, unit):
    assert labels(along(coordinate)) == (
        ("t",),
        (spacing and pytest.approx(spacing, rel=1e-4),),
        (unit,),
    )


MONTHS = xr.date_range("1999-11", periods=60, freq="MS")
DAYS = xr.date_range("1999-12-20", periods=90)
MONTH = 365.25 / 12


@pytest.mark.parametrize("dropped", [[], [3, 20, 21, 22, 40]])
@pytest.mark.parametrize(
    ("coordinate", "units", "spacing", "unit"),
    [
        (MONTHS, None, MONTH, "days"),
        (MONTHS.strftime("%Y%m").astype("i4"), "YYYYMM", MONTH, "days"),
        (MONTHS.strftime("%Y%m").astype("f4"), None, MONTH, "days"),
        (MONTHS.strftime("%Y%m15").astype("i4"), "yyyymmdd", MONTH, "days"),
        (DAYS.strftime("%Y%m%d").astype("i4"), None, 1, "days"),
        (DAYS.strftime("%Y%m%d.5").astype(float), "day as %Y%m%d.%f", 1, "days"),
        ((MONTHS - MONTHS[0]).days + 14.5, "days", MONTH, "days"),
        ((MONTHS - MONTHS[0]).days, None, MONTH, ""),
        ((MONTHS - MONTHS[0]).days * 24, "hours since 1-1-1 00:00:0.0", 24 * MONTH, "hours"),
        (MONTHS.year + MONTHS.dayofyear / 365, "years", 1 / 12, "years"),
        (200_001 + np.arange(50), None, 1, ""),
    ],
)
def test_spellings_of_time(coordinate, units, spacing, unit, dropped):
    array = along(np.asarray(coordinate), "time", **({"units": units} if units else {}))
    expected = np.where(np.isin(array, dropped), np.nan, array)
    signal = assert_reads(array[~np.isnan(expected)], expected)
    assert signal.problem.spacing == (pytest.approx(spacing, rel=1e-3),)
    assert signal.problem.units == (unit,) and not signal.doubts


@pytest.mark.parametrize(
    ("name", "coordinate"),
    [
        ("level", [1000, 925, 850, 700, 600, 500, 400, 300, 250, 200]),
        ("level", [*range(100, 250, 25), *range(250, 750, 50), *range(750, 1001, 25)]),
        ("depth", np.geomspace(1, 2000, 30)),
        ("time", [0, 0, 0]),
        ("member", [1, 2, 3, 5, 8]),
        ("x", [0, 2, 1, 3]),
        ("x", [0.0, 1, np.nan, 3]),
    ],
)
def test_other_uneven_axes_go_by_index(name, coordinate):
    signal = assert_reads(along(coordinate, name), np.arange(len(coordinate)))
    assert signal.problem.spacing == (None,)
    assert f"{name!r} is unevenly spaced" in signal.doubts[0] and "by index" in signal.doubts[0]


def test_rows_missing_from_a_distance_are_gaps_with_a_warning():
    signal = assert_reads(along([5.0, 4, 3, 1], "x"), np.array([0, 1, 2, np.nan, 3]))
    assert signal.problem.spacing == (-1,) and "lacks 1 of 5" in signal.doubts[0]


def test_longitudes_may_wrap():
    assert labels(along([340, 350, 0, 10], "lon", units="degrees_east"))[1] == (10,)


@pytest.mark.parametrize(
    "coordinate",
    [
        np.geomspace(1, 2, 50),
        [0.0, 1, np.nan, 3],
        [0, 2, 1, 3],
        [0, 1, 2, 1000],
        DAYS + pd.to_timedelta(np.arange(90) ** 2, "s"),
    ],
)
def test_a_series_on_uneven_times_is_a_table(coordinate):
    with pytest.raises(TabularError, match="unevenly spaced") as caught:
        open_array(along(coordinate))
    error = caught.value
    np.testing.assert_array_equal(error.columns[error.x], coordinate)
    np.testing.assert_array_equal(error.columns[error.y], np.arange(len(coordinate)))


def test_a_cube_on_uneven_times_is_refused_only_along_them():
    cube = open_array(along(np.geomspace(1, 9, 8), "time").expand_dims(x=3))
    assert not cube.along((0,)).doubts
    with pytest.raises(DsfftError, match=r"'time'.*unevenly spaced.*Select one position"):
        transform(cube, k=1)


def test_frames_whose_times_jitter():
    times = 30 * (np.delete(np.arange(50), 7) + np.random.default_rng(0).uniform(-0.1, 0.1, 49))
    cube = open_array(along(times, "time").expand_dims(x=3))
    assert cube.shape == (3, 50) and cube.problem.spacing[1] == pytest.approx(30, rel=5e-3)
    assert "of a step" in cube.doubts[0] and not cube.along((0,)).doubts


def test_a_long_coordinate_is_checked_without_reading_it_all():
    group, length = zarr.create_group({}), 2**21
    group.create_array("v", shape=length, dtype="f4", chunks=2**12, dimension_names=["t"])
    time = group.create_array("t", shape=length, dtype="f8", chunks=2**17, dimension_names=["t"])
    time[:] = 0.5 * np.arange(length)
    time[2**17 + 5] = -1  # in a chunk that is not read
    assert labels(group)[1] == (0.5,)
    time[:] = 0.5 * np.delete(np.arange(length + 1), 2**17 + 5)
    assert open_array(group).shape == (length + 1,)


@pytest.mark.slow
@pytest.mark.parametrize("zone", [None, "Europe/Berlin"])
def test_a_series_with_rows_dropped(zone):
    hours = np.arange(7440)
    index = pd.date_range("2021-01-01", periods=7440, freq="h", tz=zone)
    level = pd.Series(np.cos(2 * np.pi * hours / 12.42), index, name="level")
    level = level.drop(index[np.random.default_rng(0).choice(hours[1:-1], 62, replace=False)])
    spectrum = transform(level, k=2, off_grid=True)
    assert labels(level) == (("time",), (1,), ("hours",)) and "level" in str(spectrum)
    np.testing.assert_allclose(7440 / abs(spectrum.frequencies), 12.42, rtol=1e-6)
    np.testing.assert_allclose(abs(spectrum.coefficients), 0.5, rtol=1e-6)


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(6),
        pd.period_range("2020-01", periods=6, freq="M"),
        pd.timedelta_range(0, periods=6, freq="5s"),
        pd.Index(DAYS[:6].date),
        DAYS[:6].strftime("%Y-%m-%d"),
        pd.Index(np.arange(6) / 10),
    ],
)
def test_kinds_of_pandas_index(index):
    series = pd.Series([0, 1, None, 3, 4, 5], index, "Int64")
    expected = np.array([0, 1, np.nan, 3, 4, 5])
    for thing in (series, series.dropna()):
        np.testing.assert_array_equal(everything(open_array(thing)), expected)
    assert_reads(series.dropna().to_frame("a"), expected, "a")


def test_plain_arrays_have_no_labels(tmp_path):
    fits.writeto(tmp_path / "a.fits", np.zeros((2, 3)))
    for thing in (np.zeros(3), zarr.zeros(3), tmp_path / "a.fits"):
        assert labels(thing) == (None, None, None)


SKY = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN"}


@pytest.mark.parametrize(
    ("cards", "expected"),
    [
        (
            {"CTYPE1": "FREQ", "CDELT1": 1e6, "CUNIT1": "Hz", "CDELT2": 2},
            (("axis_0", "FREQ"), (2, 1e6), ("", "Hz")),
        ),
        (
            {**SKY, "CD1_1": -0.5, "CD2_2": 0.25, "CDELT1": 1},
            (("DEC--TAN", "RA---TAN"), (0.25, -0.5), ("deg", "deg")),
        ),
        (
            {**SKY, "CD1_1": -3, "CD1_2": 4, "CD2_1": 4, "CD2_2": 3},
            (("DEC--TAN", "RA---TAN"), (5, -5), ("deg", "deg")),
        ),
        (
            {"CTYPE1": "WAVE-LOG", "CDELT1": 3, "CTYPE2": "TIME", "CDELT2": 2, "PC2_2": 4},
            (("TIME", "WAVE-LOG"), (8, None), ("", "")),
        ),
        (
            {**SKY, "CDELT1": 1, "CDELT2": 1, "PC001001": -0.5, "PC002002": 0.25},
            (("DEC--TAN", "RA---TAN"), (0.25, -0.5), ("deg", "deg")),
        ),
        (
            {**SKY, "CDELT1": -3.6, "CDELT2": 36, "CUNIT1": "arcsec", "CUNIT2": "arcsec"},
            (("DEC--TAN", "RA---TAN"), pytest.approx((0.01, -0.001)), ("deg", "deg")),
        ),
        (
            {"CTYPE1": "WAVE", "CD1_1": 2, "CUNIT1": "Angstrom", "CTYPE2": "STOKES"},
            (("STOKES", "WAVE"), (None, 2), ("", "Angstrom")),
        ),
        (
            {"CTYPE1": "LINEAR", "CRVAL1": 3.58, "CD1_1": 1e-4, "DC-FLAG": 1},
            (("axis_0", "LINEAR"), (None, None), ("", "")),
        ),
        (
            {"CTYPE1": "FREQ", "CDELT1": 2, "CTYPE2": "DEC--SIN", "CDELT2": 3},
            (("DEC--SIN", "FREQ"), (3, 2), ("deg", "")),
        ),
    ],
)
def test_fits_axes(cards, expected, tmp_path):
    fits.writeto(tmp_path / "a.fits", np.zeros((2, 3)), fits.Header(cards))
    assert labels(tmp_path / "a.fits") == expected
    assert labels(fits.PrimaryHDU(np.zeros((2, 3)), fits.Header(cards))) == expected
