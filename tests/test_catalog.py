"""Catalogues: the same result from any order, files and workers, and a job that resumes."""

import subprocess
import sys

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import zarr

import dsfft
from dsfft.cli import main
from dsfft.core.errors import ArgumentError, SignalError, StoreError
from dsfft.execution import catalog as grouping
from dsfft.solvers.series import batch
from tests.support.servers import s3, s3_server  # noqa: F401

PERIODS = pd.Series(np.linspace(1, 3, 12), 2**60 + np.arange(12))


def make_rows():
    rng = np.random.default_rng(0)
    keys = rng.permutation(PERIODS.index.repeat(60))
    times = rng.uniform(0, 50, len(keys))
    values = np.sin(2 * np.pi * times / PERIODS[keys].to_numpy()) + rng.normal(0, 0.05, len(keys))
    return pd.DataFrame({"star": keys, "time": times, "mag": values})


ROWS = make_rows()


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr(grouping, "_FEWEST_ROWS", 150)


@pytest.fixture(scope="module")
def expected():
    return run(ROWS).to_pandas()


def run(source, k=None, frequency_range=(0.1, 2), **job):
    table = dsfft.Table(source, "time", "mag", by="star", frequency_range=frequency_range)
    return dsfft.transform(table, k, **job)


def scatter(folder, suffix="parquet"):
    for part in range(5):
        getattr(ROWS[part::5], f"to_{suffix}")(folder / f"{part}.{suffix}", index=False)
    return f"{folder}/*.{suffix}"


def test_each_object_gets_its_period_and_its_spectrum(expected):
    assert expected.index.tolist() == PERIODS.index.tolist()
    assert expected.period.to_numpy() == pytest.approx(PERIODS, rel=2e-3)
    assert expected.amplitude.to_numpy() == pytest.approx(1, abs=0.04)
    catalog, key = run(ROWS), PERIODS.index[3]
    alone = dsfft.Table(ROWS[ROWS.star == key], "time", "mag", frequency_range=(0.1, 2))
    assert catalog[key].to_pandas().equals(dsfft.transform(alone).to_pandas())
    assert list(catalog) == PERIODS.index.tolist() and str(key) in catalog
    with pytest.raises(KeyError, match="no object 7 among its 12"):
        catalog[7]


@pytest.mark.parametrize("suffix", ["parquet", "csv"])
def test_rows_from_many_files(suffix, tmp_path, expected, monkeypatch):
    monkeypatch.setattr(grouping, "PART_ROWS", 200)  # so the pieces wait on disk
    pd.testing.assert_frame_equal(run(scatter(tmp_path, suffix)).to_pandas(), expected)


@pytest.mark.slow
def test_on_workers(tmp_path, expected):
    from distributed import Client

    assert run(scatter(tmp_path), workers=2).to_pandas().equals(expected)
    options = {
        "processes": False,
        "dashboard_address": "127.0.0.1:0",
        "host": "127.0.0.1",
        "protocol": "tcp",
    }
    with Client(n_workers=1, threads_per_worker=2, **options) as client:
        persisted = client.persist(dd.from_pandas(ROWS, npartitions=5))
        assert run(persisted, client=client).to_pandas().equals(expected)


def test_an_object_that_cannot_be_fitted_has_a_reason(monkeypatch):
    times, solve = np.linspace(0, 7, 40) ** 2, batch.solve_rows

    def fragile(rows, *arguments):
        return solve(rows, *arguments) if rows.size != 39 else 1 / 0

    monkeypatch.setattr(batch, "solve_rows", fragile)
    objects = {
        "few": (times[:3], times[:3]),
        "flat": (times, 1.0),
        "gaps": (times, np.nan),
        "long": (times * 1e9, times),
        "noise": (times, np.random.default_rng(0).normal(size=40)),
        "odd": (times[:39], times[:39]),
        None: (times, times),
    }
    frames = [pd.DataFrame({"star": key, "time": t, "mag": y}) for key, (t, y) in objects.items()]
    with pytest.warns(UserWarning, match="no 'star'"):
        catalog = run(pd.concat([ROWS.astype({"star": str}), *frames]))
    found = catalog.to_pandas()
    assert found.status.value_counts().to_dict() == {
        "approximate": 12,
        "failed": 5,
        "incomplete": 1,
    }
    words = ["fewer than 8", "constant", "fewer than 8", "too wide", "No mode", "ZeroDivision"]
    assert all(word in reason for word, reason in zip(words, found.reason[12:], strict=True))
    assert catalog["flat"].report.message == "The values are constant."
    assert catalog["flat"].to_pandas().empty


def test_a_range_that_suits_no_object_is_refused(tmp_path):
    with pytest.raises(ArgumentError, match="would fit"):
        run(ROWS, frequency_range=(0, 1e9), store=tmp_path / "out")
    assert len(run(ROWS, store=tmp_path / "out")) == 12
    with pytest.raises(SignalError, match="names an object"):
        run(ROWS.assign(star=None))


@pytest.mark.slow
def test_from_a_bucket_to_a_bucket(s3, tmp_path, expected):  # noqa: F811
    (tmp_path / "rows").mkdir()
    scatter(tmp_path / "rows")
    store = f"{s3.url}/out.zarr"
    run(s3.upload(tmp_path / "rows"), store=store)
    catalog = dsfft.load(store)
    assert catalog.to_pandas().equals(expected) and len(catalog[PERIODS.index[0]]) == 3


KILLED = """
import os, sys, dsfft
from dsfft.execution import catalog
from dsfft.storage import catalog as store
catalog._FEWEST_ROWS, store._DUTY = 150, 1e9
table = dsfft.Table(sys.argv[1], "time", "mag", by="star", frequency_range=(0.1, 2))
dsfft.transform(table, store=sys.argv[2], progress=lambda state: state.round == 2 and os._exit(9))
"""


@pytest.mark.slow
def test_a_killed_job_resumes(tmp_path, expected):
    files, store, states = scatter(tmp_path), tmp_path / "out.zarr", []
    assert subprocess.run([sys.executable, "-c", KILLED, files, store]).returncode == 9
    partial = dsfft.load(store)
    assert partial.report.status == "incomplete"
    assert 0 < len(partial) < 12 and len(partial[next(iter(partial))]) == 3
    assert run(files, store=store, progress=states.append).to_pandas().equals(expected)
    assert [state.round for state in states] == list(range(3, states[0].total + 1))
    assert run(files, store=store, progress=pytest.fail).to_pandas().equals(expected)


def test_a_store_keeps_what_it_holds(tmp_path, expected):
    store, key = tmp_path / "out.zarr", PERIODS.index[0]
    run(ROWS, store=store)
    assert sorted(zarr.open_group(store)["details/period"][:]) == expected.period.tolist()
    one = dsfft.Table(ROWS[ROWS.star == key], "time", "mag")
    for other, message in [
        (lambda: run(ROWS[1:], store=store), "other rows"),
        (lambda: run(ROWS, 5, store=store), "another k"),
        (lambda: dsfft.transform(one, store=store), "a catalogue"),
        (lambda: dsfft.load(store).save(store), "already holds"),
    ]:
        with pytest.raises(StoreError, match=message):
            other()
    dsfft.load(store).save(tmp_path / "copy")
    dsfft.transform(one, store=store, overwrite=True)
    assert not list(store.rglob("batch-*"))
    assert dsfft.load(tmp_path / "copy").to_pandas().equals(expected)
    for path in (tmp_path / "copy").rglob("*.npz"):
        path.write_bytes(path.read_bytes()[:-50])
    with pytest.raises(StoreError, match="damaged"):
        dsfft.load(tmp_path / "copy")[key]


@pytest.mark.slow
def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = dict(zip(PERIODS.index, ["007", "=1+1", "$x^$", *"abcdefghi"], strict=True))
    ROWS.assign(star=ROWS.star.map(names)).to_csv("rows.csv", index=False)
    for line in (
        "run rows.csv --by STAR --frequency-range 0.1,2 --workers 0 --out out.zarr",
        "show out.zarr",
        "show out.zarr --object 007 --json",
        "plot out.zarr --out all.png",
        "plot out.zarr --object $x^$ --out one.png",
        "export out.zarr --out all.csv",
        "export out.zarr --out all.parquet",
        "export out.zarr --object =1+1 --out one.csv",
    ):
        assert main(line.split()) == 0, capsys.readouterr().err
    assert "x = 'time', y = 'mag'" in capsys.readouterr().out
    assert pd.read_csv("all.csv", dtype=str).star[:3].tolist() == ["$x^$", "007", "'=1+1"]
    assert pd.read_parquet("all.parquet").set_index("star").period["007"] == pytest.approx(1, 1e-3)
    assert pd.read_csv("one.csv").period[0] == pytest.approx(PERIODS.iloc[1], 1e-3)
