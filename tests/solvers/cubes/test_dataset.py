"""A cube's result as a dataset, a table, a figure and files."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib import pyplot as plt

import dsfft
from dsfft.cli import main
from dsfft.core.errors import ArgumentError, SignalError

HOURS = np.arange(240)
AMPLITUDE = np.linspace(1, 2, 12).reshape(3, 4)
PHASE = np.linspace(-3, 3, 12).reshape(3, 4)


@pytest.fixture
def source():
    values = 5 + AMPLITUDE * np.cos(2 * np.pi * HOURS[:, None, None] / 12 + PHASE)
    values[:, 0, 0] = np.nan
    coordinates = {
        "time": ("time", HOURS, {"units": "hours since 2020-05-01"}),
        "depth": ("depth", [1.0, 5.0, 50.0], {"units": "m"}),
        "station": ["Brest", "Cádiz", "Oban", "Vigo"],
        "phase": (("depth", "station"), PHASE),
        "opened": ("station", pd.date_range("1990", periods=4)),
        "member": 7,
    }
    attributes = {"units": "cm"}
    return xr.DataArray(values, coordinates, ("time", "depth", "station"), "level", attributes)


def test_the_dataset_has_the_coordinates_and_units_of_the_source(source, tmp_path):
    spectrum = dsfft.transform(source, axes="time", store=tmp_path / "out.zarr")
    maps = spectrum.to_xarray()
    for name in ("depth", "station", "opened", "member"):
        np.testing.assert_array_equal(maps[name], source[name])
    np.testing.assert_array_equal(maps.phase_, PHASE)
    assert (maps.depth.units, maps.amplitude.units, maps.period.units) == ("m", "cm", "h")
    assert maps.phase.origin == "time = 2020-05-01T00:00:00"
    assert maps.period.values == pytest.approx([12])
    sea = np.where(np.isnan(source[0]), np.nan, 1)
    for name, expected in dict(amplitude=AMPLITUDE, phase=PHASE, mean=5, explained=1).items():
        np.testing.assert_allclose(maps[name].squeeze(), sea * expected)

    xr.testing.assert_equal(xr.open_zarr(tmp_path / "out.zarr"), maps)
    dsfft.load(tmp_path / "out.zarr").save(tmp_path / "copy.zarr")
    xr.testing.assert_identical(dsfft.load(tmp_path / "copy.zarr").to_xarray(), maps)


def test_on_a_descending_axis_frequencies_are_positive_and_phases_follow(source):
    maps = dsfft.transform(source[::-1], axes="time").to_xarray()
    hours = HOURS[:, None, None] - HOURS[-1]
    wave = maps.amplitude.values * np.cos(
        2 * np.pi * maps.frequency.item() * hours + maps.phase.values
    )
    assert maps.frequency.item() > 0
    np.testing.assert_allclose(5 + wave, source, atol=1e-9)


def test_the_error_of_an_amplitude_is_its_scatter():
    rng = np.random.default_rng(0)
    values = 3 * np.cos(2 * np.pi * HOURS / 12)[:, None] + rng.normal(size=(240, 1000))
    maps = dsfft.transform(values, 2, axes=0).to_xarray()
    assert maps.amplitude_error.mean() == pytest.approx(np.sqrt(2 / 240), rel=0.03)
    assert maps.amplitude.std() == pytest.approx(np.sqrt(2 / 240), rel=0.1)


def test_the_fit_can_be_subtracted_evaluated_and_inverted(source):
    spectrum = dsfft.transform(source.transpose("depth", "time", "station"), axes="time")
    values = source.values.transpose(1, 0, 2)
    np.testing.assert_allclose(spectrum.to_dask((2, 100, 3)), values)
    np.testing.assert_allclose(np.fft.ifft(spectrum.to_dense(), axis=1, norm="forward"), values)
    assert spectrum([2, 245, 1]) == pytest.approx(values[2, 5, 1])
    row = spectrum.to_pandas().iloc[0]
    assert row.tolist() == pytest.approx([1 / 12, 12, np.sqrt(np.mean(AMPLITUDE.flat[1:] ** 2)), 1])
    with pytest.raises(ArgumentError, match="no meaning"):
        spectrum.sensitivity()


@pytest.mark.slow
@pytest.mark.parametrize("axes", ["time", ("time", "depth"), ("station", "time", "depth")])
def test_the_figure_has_periods_and_maps(source, axes):
    source = source.fillna(5).assign_coords(depth=[0, 1, 2])
    figure = dsfft.transform(source, 7, axes=axes).plot()
    figure.canvas.draw()
    titles = [panel.get_title() for panel in figure.axes]
    assert "12 hours" in [text.get_text() for panel in figure.axes for text in panel.texts]
    for start in ("Amplitude at 12 hours", "Phase at 12 hours"):
        assert any(title.startswith(start) for title in titles) == (len(axes) != 3)
    plt.close(figure)


@pytest.mark.slow
def test_the_command_runs_shows_and_exports(source, tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    source.to_netcdf("in.nc")
    assert not main(["run", "in.nc", "--axes", "time", "--dry-run"])
    assert "one read" in capsys.readouterr().out
    assert not main(["run", "in.nc", "--axes", "time", "--workers", "0", "--out", "out.zarr"])
    assert "12 h" in capsys.readouterr().out
    assert not main(["show", "out.zarr", "--json"])
    assert json.loads(capsys.readouterr().out)["waves"]["period"] == pytest.approx([12])
    assert not main(["export", "out.zarr", "--out", "maps.npz"])
    np.testing.assert_allclose(np.load("maps.npz")["amplitude"][0, 1:], AMPLITUDE[1:])


def test_a_store_whose_job_failed_at_once_can_be_shown(tmp_path):
    with pytest.raises(SignalError):
        dsfft.transform(np.full((20, 3), np.inf), axes=0, store=tmp_path / "out.zarr")
    spectrum = dsfft.load(tmp_path / "out.zarr")
    assert "incomplete" in repr(spectrum) and spectrum.to_xarray().explained.isnull().all()
