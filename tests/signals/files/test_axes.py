"""Names, spacing and units."""

import h5py
import numpy as np
import pytest
import xarray as xr
import zarr
from astropy.io import fits

from dsfft import DsfftError, open_array
from dsfft.signals.files import axes


def labels(thing, variable=None):
    problem = open_array(thing, variable).problem
    return problem.names, problem.spacing, problem.units


def along(coordinate, **attributes):
    return xr.DataArray(np.zeros(len(coordinate)), {"t": ("t", coordinate, attributes)}, "t", "v")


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


def test_uneven_spacing_by_every_route(tmp_path):
    for thing in routes(along([0.0, 1, 2, 4, 5], units="m"), tmp_path):
        with pytest.raises(DsfftError, match=r"'t'.*unevenly spaced.*from 1 to 2 m"):
            open_array(thing)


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
    ],
)
def test_even_coordinates(coordinate, spacing, unit):
    assert labels(along(coordinate)) == (
        ("t",),
        (spacing and pytest.approx(spacing, rel=1e-4),),
        (unit,),
    )


@pytest.mark.parametrize(
    "coordinate",
    [
        np.delete(np.arange(10_000.0), 5000),
        np.geomspace(1, 2, 50),
        [0.0, 1, np.nan, 3],
        [5, 5, 5],
        [0, 2, 1, 3],
        xr.date_range("2000", periods=50, freq="B"),
        xr.date_range("2000", periods=50, freq="MS").delete(7),
    ],
)
def test_uneven_coordinates(coordinate):
    with pytest.raises(DsfftError, match="unevenly spaced"):
        open_array(along(coordinate))


def test_a_long_coordinate_is_checked_without_reading_it_all():
    length, read = 2**36, []

    def coordinate(part, skipped_at=length):
        read.append(part.stop - part.start)
        index = np.arange(part.start, part.stop)
        return 0.5 * (index + (index > skipped_at))

    assert axes.measure_axis("t", length, coordinate, "s", "here").spacing == 0.5
    assert sum(read) < 10_000
    with pytest.raises(DsfftError, match="unevenly"):
        axes.measure_axis("t", length, lambda part: coordinate(part, 2**33), "s", "here")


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
    ],
)
def test_fits_axes(cards, expected, tmp_path):
    fits.writeto(tmp_path / "a.fits", np.zeros((2, 3)), fits.Header(cards))
    assert labels(tmp_path / "a.fits") == expected
    assert labels(fits.PrimaryHDU(np.zeros((2, 3)), fits.Header(cards))) == expected
