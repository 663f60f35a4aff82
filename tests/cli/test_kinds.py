"""Each kind of signal, from the command's options to its exports."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray

import dsfft

pytestmark = pytest.mark.slow

SIMULATOR = """
import numpy as np

def f(x):
    values = np.column_stack([3 * x[:, 0] + x[:, 1], x[:, 0] * x[:, 1]])
    values[x[:, 0] * 1e6 % 1 < 0.05] = np.nan
    return values
"""
JOB = "--workers 0 --out r.zarr"


@pytest.fixture
def hours():
    return np.sort(np.random.default_rng(0).uniform(0, 500, 300))


def test_a_model_and_then_its_exported_runs(cli):
    Path("simulator.py").write_text(SIMULATOR)
    Path("inputs.txt").write_text("span -1 1\nchord -1 1\n")
    model = f"run simulator.py:f --inputs inputs.txt --outputs lift,drag {JOB}"
    assert "skip" in cli(model).err
    status, out, _ = cli(f"{model} --missing skip")
    assert status == 0
    assert "lift: 3.33333, drag: 0.111111" in out
    assert "left out of the fit" in out
    cli("export r.zarr --out indices.csv")
    indices = pd.read_csv("indices.csv", index_col=["output", "input"])
    assert indices.total.tolist() == pytest.approx([0.9, 0.1, 1, 1])

    cli("export r.zarr --samples --out runs.csv")
    assert cli("run runs.csv --inputs inputs.txt --y lift --workers 0 --out t.zarr").status == 0
    assert json.loads(cli("show t.zarr --json").out)["total"] == pytest.approx([0.9, 0.1])


def test_a_part_of_joined_files_along_time(cli):
    times = pd.date_range("2020-01-01", periods=120, freq="h")
    size = np.arange(1.0, 7).reshape(2, 3)
    field = np.cos(2 * np.pi * np.arange(120) / 12)[:, None, None] * size
    cube = xarray.DataArray(field, {"time": times, "level": [850, 500], "x": [0, 1, 2]}, name="t")
    for name, part in (("a.nc", cube[:60]), ("b.nc", cube[60:])):
        part.to_netcdf(name, engine="h5netcdf")
    part = "--select level=500 --select time=2020-01-02.."
    status, out, _ = cli(f"run a.nc b.nc {part} --axes time -k 2 {JOB}")
    assert status == 0
    assert "t: array of shape 96 x 3" in out
    np.testing.assert_allclose(np.abs(dsfft.load("r.zarr").coefficients), [size[1] / 2] * 2)


def test_a_table_needs_no_options_if_its_columns_are_plain(cli, hours):
    pd.DataFrame({"time": hours, "level": 2 * np.cos(2 * np.pi * hours / 12.42)}).to_csv(
        "a.csv", index=False
    )
    status, out, _ = cli(f"run a.csv {JOB}")
    assert status == 0
    assert "level" in out
    for spectrum in dsfft.load("r.zarr"), dsfft.transform("a.csv"):
        wave = spectrum.to_pandas().nlargest(1, "amplitude").iloc[0]
        assert [wave.period, wave.amplitude] == pytest.approx([12.42, 2], rel=1e-4)


def test_a_catalogue_and_one_object(cli, hours):
    noise = np.random.default_rng(1).normal(0, 0.1, (2, len(hours)))
    periods = {"007": 3.3, "=1+1": 7.1}
    rows = [
        pd.DataFrame({"t": hours, "v": np.cos(2 * np.pi * hours / period) + error, "star": star})
        for (star, period), error in zip(periods.items(), noise, strict=True)
    ]
    pd.concat(rows).to_parquet("a.parquet")
    job = f"run a.parquet --x t --y v --by star --frequency-range 0.1,1 {JOB}"
    assert "600 rows" in cli(f"{job} --dry-run").out
    status, _, err = cli(f"{job} --progress")
    assert status == 0
    assert err.endswith(": 2 objects, 600 rows\n")
    assert cli("export r.zarr --samples --out s.csv").status == 2
    assert "007" in cli("show r.zarr").out
    assert "\n0.1408" in cli("show r.zarr --object =1+1").out
    assert cli("show r.zarr --object 7").status == 2
    cli("export r.zarr --out periods.parquet")
    table = pd.read_parquet("periods.parquet")
    assert dict(zip(table.iloc[:, 0], table.period, strict=True)) == pytest.approx(periods, 1e-3)
    cli("export r.zarr --out periods.csv")
    assert "'=1+1" in Path("periods.csv").read_text()
    assert cli("plot r.zarr --out all.png").status == 0
    assert cli("plot r.zarr --object 007 --out one.png").status == 0
