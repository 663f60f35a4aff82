"""Every kind of table gives the same rows, and columns are picked only where one fits."""

import gzip

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
import xarray as xr
from astropy import units
from astropy.table import MaskedColumn, QTable
from astropy.table import Table as AstropyTable
from astropy.time import Time
from hypothesis import given, settings
from hypothesis import strategies as st

import dsfft
from dsfft import Table
from dsfft.core.errors import ArgumentError, DsfftError, SignalError
from dsfft.signals.tables import table as table_module
from tests.support.servers import http  # noqa: F401

RNG = np.random.default_rng(0)
TIMES = np.sort(RNG.uniform(0, 50, 80)).round(6)
FRAME = pd.DataFrame(
    {
        "time": TIMES,
        "flux": (np.sin(2 * np.pi * TIMES / 3) + RNG.normal(0, 0.05, 80)).round(6),
        "flux_err": 0.05,
        "filter": ["g", "r"] * 40,
    }
)


def written(path, write):
    write(path)
    return path


def in_files(folder):
    for part in range(3):
        rows = FRAME[part::3]
        rows.set_axis(rows.columns.str.upper() if part else rows.columns, axis=1).to_parquet(
            folder / f"part-{part}.parquet"
        )
    return folder


def packed(folder):
    AstropyTable.from_pandas(FRAME).write(folder / "a.fits")
    (folder / "a.gz").write_bytes(gzip.compress((folder / "a.fits").read_bytes()))
    return folder / "a.gz"


SOURCES = {
    "csv": lambda folder: written(folder / "a.csv", lambda p: FRAME.to_csv(p, index=False)),
    "parquet": lambda folder: written(folder / "a", FRAME.set_index("time").to_parquet),
    "fits": lambda folder: written(folder / "a.fits", AstropyTable.from_pandas(FRAME).write),
    "fits.gz": packed,
    "glob": lambda folder: f"{in_files(folder)}/*.parquet",
    "folder": in_files,
    "partitioned": lambda folder: written(
        folder / "set", lambda p: FRAME.to_parquet(p, partition_cols=["filter"])
    ),
    "index": lambda _: FRAME.set_index("time"),
    "shuffled, with copies": lambda _: pd.concat([FRAME[::-1], FRAME[:9]]),
    "dask": lambda _: dd.from_pandas(FRAME, npartitions=3),
    "arrow": lambda _: pa.table(FRAME),
    "astropy": lambda _: AstropyTable.from_pandas(FRAME),
    "dict": lambda _: FRAME.to_dict("list"),
}


@pytest.mark.slow
@pytest.mark.parametrize("kind", SOURCES)
def test_every_source_gives_the_same_rows(kind, tmp_path):
    table = Table(SOURCES[kind](tmp_path))
    assert table.columns.picked == "x = 'time', y = 'flux', error = 'flux_err', band = 'filter'"
    assert table.rows.times.tolist() == FRAME.time.tolist()
    assert table.values[:, 0].tolist() == FRAME.flux.tolist()
    assert table.rows.bands.names[table.rows.bands.codes].tolist() == FRAME["filter"].tolist()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["csv", "parquet", "fits"])
def test_urls(kind, http):  # noqa: F811
    url = f"{http.url}/{SOURCES[kind](http.root).name}"
    assert Table(url).identity() == Table(FRAME).identity()


def test_astropy_times_units_and_masks():
    flux = MaskedColumn(FRAME.flux, mask=np.arange(80) < 3)
    table = Table(QTable({"when": Time(59000 + TIMES, format="mjd"), "y": flux}), "when", "y")
    assert (table.problem.units, table.missing) == (("days",), 3)
    assert table.rows.times == pytest.approx(59000 + TIMES[3:], abs=1e-10)
    assert Table(QTable({"t": TIMES * units.s, "y": FRAME.flux})).problem.units == ("s",)


def test_a_series_and_a_data_array_take_the_same_path():
    dates = pd.Timestamp("2021-03-04", tz="UTC") + pd.to_timedelta(TIMES, "D")
    series = pd.Series(FRAME.flux.to_numpy(), dates.tz_convert("Asia/Tokyo"))
    expected = dsfft.transform(Table(FRAME, "time", "flux"))
    for signal in (series, xr.DataArray(series.to_numpy(), {"time": dates.tz_localize(None)})):
        spectrum = dsfft.transform(signal)
        assert spectrum.coefficients == pytest.approx(expected.coefficients, abs=1e-5)
        assert spectrum(series.index[:5]) == pytest.approx(expected(TIMES[:5]), abs=1e-5)


@pytest.mark.parametrize(
    ("names", "picked"),
    [
        (["1", "2"], "x = '1', y = '2'"),
        (["HJD", "mag", "e_mag"], "x = 'HJD', y = 'mag', error = 'e_mag'"),
        (["SAP_FLUX", "TIME", "PDCSAP_FLUX", "TIMECORR"], "x = 'TIME', y = 'PDCSAP_FLUX'"),
        (["time", "a", "b"], "'a', 'b' could each be the values.*'time', 'a', 'b'"),
        (["mjd", "bjd", "mag"], "'mjd', 'bjd' could each be the time"),
        (["a", "b", "c"], "No column is plainly the time"),
    ],
)
def test_columns_are_picked_or_listed(names, picked):
    frame = pd.DataFrame(dict.fromkeys(names, TIMES))
    if picked.startswith("x ="):
        assert Table(frame).columns.picked == picked
    else:
        with pytest.raises(ArgumentError, match=picked):
            Table(frame)


def test_row_numbers_and_a_station_are_no_values(tmp_path):
    frame = pd.DataFrame({"date": pd.date_range("2021", periods=80), "T": TIMES, "station": 7})
    frame[::2].to_csv(path := tmp_path / "a.csv")
    assert Table(path).columns.picked == "x = 'date', y = 'T'"
    path.write_text("time,y\n1,5\n2,6\n3,oops\n4,7\n")
    with pytest.raises(SignalError, match=r"line 4.*oops"):
        Table(path)


def test_a_date_and_a_time_of_day_are_picked_together():
    frame = pd.DataFrame({"Day": ["2021-03-04"] * 2, "Time": ["06:00", "18:00"], "mm": [1, 2]})
    assert (Table(frame).rows.times % 1).tolist() == [0.25, 0.75]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "tiem"}, "'time', 'flux'"),
        ({"x": "time", "y": "TIME"}, "given as x and as y"),
        ({"x": TIMES}, "must name a column"),
        ({"y": "filter"}, "'g'"),
        ({"x": ["time", "flux", "filter"]}, "give inputs too"),
        ({"frequency_range": (2, 1)}, "must rise"),
        ({"frequency_range": 5}, "must be a pair"),
        ({"inputs": [(0, 1)], "by": "filter"}, "Leave out one or the other"),
        ({"inputs": [(0, 1)], "x": ["time", "flux"], "y": "flux_err"}, "x names 2 columns"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises(DsfftError, match=message):
        Table(FRAME, **options)


def test_no_rows_and_too_many(monkeypatch):
    with pytest.raises(SignalError, match="No row of the DataFrame has a time and a value"):
        Table(FRAME.assign(flux=np.nan), "time", "flux")
    monkeypatch.setattr(table_module, "MAX_ROWS", 79)
    with pytest.raises(ArgumentError, match="over 79 values"):
        Table(FRAME)


def test_runs_are_matched_to_their_inputs_by_name():
    frame = pd.DataFrame({"B": [1, 2, np.nan], "a": [3, 4, 5], "out": [6, 7, 8]})
    table = Table(frame, ["B", "a"], inputs={"a": (0, 9), "b": (0, 9)})
    assert (table.points.tolist(), table.values.tolist()) == ([[3, 1], [4, 2]], [[6], [7]])
    assert (table.missing, table.problem.names) == (1, ("a", "b"))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["parquet", "fits"])
@settings(max_examples=40)
@given(data=st.data())
def test_a_damaged_file_gives_rows_or_a_clear_error(kind, tmp_path_factory, data):
    path = SOURCES[kind](tmp_path_factory.mktemp("damaged"))
    content = bytearray(path.read_bytes())
    start = data.draw(st.integers(0, len(content)))
    content[start : start + data.draw(st.sampled_from([1, 30, 10**6]))] = data.draw(st.binary())
    path.write_bytes(content)
    try:
        assert 0 < Table(path).rows.size <= 80
    except DsfftError as error:
        assert path.name in str(error)
