"""Public measurements, against the reference values that come with them."""

import re

import numpy as np
import pytest
import xarray as xr

import dsfft
from dsfft.cli import main
from tests.support.arrays import assert_largest, fit_error, measured

pytestmark = pytest.mark.slow

CADENCE_DAYS = 0.0204336


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize(
    "name, bound",
    [
        ("tide", 1.15 * 0.144),
        ("microed", 1.15 * 0.708),
        ("kepler", 1.15 * 0.146),
        ("poelwijk", 1.25 * 0.190),
    ],
)
def test_a_quarter_of_the_entries_fit_nearly_as_well_as_all(name, bound, seed):
    x = np.load(measured(name))
    spectrum = dsfft.transform(x, 100, max_samples=x.size // 4, seed=seed)
    assert spectrum.report.status == "approximate" and spectrum.report.samples <= x.size // 4
    assert len(spectrum.coefficients) <= 100 and fit_error(spectrum, x) <= bound


def test_the_light_curve_with_its_gaps_from_the_command(tmp_path):
    path, out = measured("kepler"), tmp_path / "out.zarr"
    assert main(["run", str(path), "-k", "100", "--workers", "0", "--out", str(out)]) == 0
    spectrum = dsfft.load(out)
    assert fit_error(spectrum, np.load(path)) <= 0.16 and spectrum.report.missing == 15_362


@pytest.mark.parametrize("k", [2, 20])
def test_the_strongest_pulsation(k):
    x = np.load(measured("kepler"))
    cycles = abs(dsfft.transform(x, k, off_grid=True).frequencies[0, 0])
    assert cycles / (len(x) * CADENCE_DAYS) == pytest.approx(16.3448, abs=2e-4)


def test_the_periods_of_the_tides_reach_the_command(tmp_path, capsys):
    x, out = np.load(measured("tide")), str(tmp_path / "out.zarr")
    hours = ("time", np.arange(len(x)), {"units": "hours since 2010-01-01"})
    xr.DataArray(x, {"time": hours}, "time", "level").to_netcdf(path := str(tmp_path / "tide.nc"))
    assert main(["run", path, "-k", "21", "--off-grid", "--workers", "0", "--out", out]) == 0
    capsys.readouterr()
    assert main(["show", out]) == 0
    shown = re.findall(r"([\d.]+) hours$", capsys.readouterr().out, re.MULTILINE)
    periods = np.array(shown, dtype=float)
    for period in (12.4206, 23.937, 25.820, 12.001):
        assert abs(periods - period).min() <= 0.01


def test_a_telescope_frame():
    from astropy.io import fits

    path = measured("ccd")
    assert_largest(dsfft.transform(path, 50), fits.getdata(path).astype(float), 50, share=1e-3)


def test_temperatures_in_kelvin_meet_tol_about_their_mean():
    x = xr.load_dataset(path := measured("era5")).t2m.values
    spectrum = dsfft.transform(path, tol=0.1)
    assert (
        fit_error(spectrum, x) == pytest.approx(0.1, rel=0.01) and spectrum.report.share_read == 1
    )
    assert spectrum.report.unexplained == pytest.approx(0.01, rel=0.01)
    assert 'axes="time"' in dsfft.transform(path, 21).report.message
