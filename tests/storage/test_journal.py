import errno
import os
import shutil
from collections import namedtuple
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr

import dsfft
from dsfft.core.errors import IncompleteWarning, SignalError, StoreError
from tests.support.jobs import Model, snapshot
from tests.support.servers import SECRET, s3, s3_server  # noqa: F401


class Stop(BaseException):
    """Stands in for a kill."""


class Stopping(Model):
    """Stops before the call that would take the ledger past the number in the file "limit"."""

    def __call__(self, points):
        limit = Path(self.folder, "limit")
        if limit.exists() and self.count() + len(np.atleast_2d(points)) > int(limit.read_text()):
            limit.unlink()
            raise Stop
        return super().__call__(points)


@pytest.fixture
def model(tmp_path):
    return Stopping(tmp_path)


@pytest.fixture
def store(tmp_path):
    return tmp_path / "out.zarr"


def stop_at(model, samples, store, **options):
    Path(model.folder, "limit").write_text(str(samples))
    with pytest.raises(Stop):
        dsfft.transform(model.signal(), store=store, **options)


def distinct(model):
    return len(np.unique(model.points(), axis=0))


@pytest.mark.parametrize("method", ["auto", "phaseshift"])
@pytest.mark.parametrize("place", ["folder", "memory"])
@pytest.mark.slow
def test_a_job_stopped_again_and_again_samples_what_an_unbroken_one_does(
    model, store, method, place
):
    store = store if place == "folder" else zarr.storage.MemoryStore()
    options = {"k": model.k, "method": method}
    unbroken, points = dsfft.transform(model.signal(), **options), model.points()
    model.forget()
    for share in (0.05, 0.3, 0.6, 0.99):
        stop_at(model, int(share * len(points)), store, **options)
        assert dsfft.load(store).report.status == "incomplete"
    resumed = dsfft.transform(model.signal(), store=store, **options)
    assert model.found(resumed) and model.found(dsfft.load(store))
    assert resumed.report.samples == unbroken.report.samples == model.count()
    assert sorted(model.points().tolist()) == sorted(points.tolist())


@pytest.mark.filterwarnings("error")
def test_each_round_can_be_read_while_the_job_runs(model, store):
    seen = []

    def look(state):
        report = dsfft.load(store).report
        assert (report.status, report.rounds) == ("incomplete", state.round)
        assert report.samples == state.samples
        seen.append(xarray.open_zarr(store).sizes["mode"])

    spectrum = dsfft.transform(model.signal(), store=store, progress=look)
    assert len(seen) == spectrum.report.rounds > 1 and seen[-1] == model.k
    assert set(zarr.open_group(store).keys()) == {"frequencies", "coefficients"}


def test_a_finished_job_returns_its_result_after_three_samples_and_no_write(model, store):
    first = dsfft.transform(model.signal(), store=store)
    before, samples = snapshot(store), model.count()
    again = dsfft.transform(model.signal(), store=store)
    assert model.found(again) and again.report.seconds == first.report.seconds
    assert (snapshot(store), model.count()) == (before, samples + 3)


@pytest.mark.filterwarnings("ignore", category=IncompleteWarning)
@pytest.mark.parametrize("small", [{"k": 3}, {"max_samples": 60}, {"tol": 0.9}])
def test_a_larger_goal_reuses_the_samples(model, store, small):
    first = dsfft.transform(model.signal(), store=store, **small)
    assert "tol" in small or not model.found(first)
    second = dsfft.transform(model.signal(), model.k, store=store)
    assert model.found(second)
    # A result that needs no new sample is checked by taking three again.
    repeats = 3 if second.report.samples == first.report.samples else 0
    assert second.report.samples == model.count() - repeats == distinct(model)


def test_a_smaller_k_needs_no_more_than_a_check(model, store):
    first = dsfft.transform(model.signal(), store=store)
    second = dsfft.transform(model.signal(), 4, store=store)
    assert len(second) == len(dsfft.load(store)) == 4 and second.report.status != "exact"
    assert first.report.samples <= second.report.samples >= model.count() - 3


def test_a_lowered_budget_holds_for_a_stored_round(model, store):
    stop_at(model, 10, store, k=model.k)
    with pytest.warns(IncompleteWarning):
        dsfft.transform(model.signal(), model.k, store=store, max_samples=11)
    assert model.count() <= 10 + 11
    spectrum = dsfft.transform(model.signal(), model.k, store=store)
    assert model.found(spectrum) and spectrum.report.samples == distinct(model)


def test_another_job_is_refused_untouched(model, store, tmp_path):
    stop_at(model, 30, store, k=model.k)
    before = snapshot(store)
    for signal, options, words in [
        (dsfft.Function(model, 5, 20), {}, "dim is 6 there, and 5 here"),
        (dsfft.Function(model, 6, 22), {}, "bandwidth is 20 there, and 22 here"),
        (dsfft.Function(model, 6, 20, period=2), {}, "period"),
        (dsfft.GridFunction(model, (20,) * 6), {}, "kind of signal"),
        (model.signal(), {"seed": 1}, "seed"),
        (model.signal(), {"method": "phaseshift"}, "method"),
        (Stopping(tmp_path, seed=2).signal(), {}, "another function"),
        (dsfft.Function(lambda t: t[:, 0], 6, 20), {}, "another function"),
    ]:
        with pytest.raises(StoreError, match=f"{words}.*overwrite"):
            dsfft.transform(signal, model.k, store=store, **options)
    assert snapshot(store) == before


def test_a_saved_result_is_not_a_job(model, store):
    dsfft.transform(model.signal()).save(store)
    with pytest.raises(StoreError, match=r"saved result.*overwrite"):
        dsfft.transform(model.signal(), store=store)
    assert model.found(dsfft.transform(model.signal(), store=store, overwrite=True))


@pytest.mark.slow
def test_nor_is_a_catalogue_and_each_kind_of_result_replaces_another_whole(model, store):
    import pandas as pd

    cube = np.cos(np.arange(64) * np.pi / 4)[:, None] * np.ones(5)
    cube = xarray.DataArray(cube, dims=("t", "x"), coords={"x": np.arange(5.0), "level": 3.0})
    dsfft.transform(cube, 2, axes="t", store=store)
    times = np.random.default_rng(0).uniform(0, 50, 60)
    rows = pd.DataFrame({"t": times, "y": np.cos(times), "star": 1})
    dsfft.transform(dsfft.Table(rows, "t", "y", by="star"), store=store, overwrite=True)
    with pytest.raises(StoreError, match=r"a catalogue.*overwrite"):
        dsfft.transform(model.signal(), store=store)
    with pytest.raises(StoreError, match="a catalogue"):
        dsfft.load_samples(store)
    dsfft.transform(model.signal(), store=store, overwrite=True)
    assert model.found(dsfft.load(store)) and not list(store.rglob("batch-*"))
    assert sorted(os.listdir(store)) == ["coefficients", "frequencies", "log", "zarr.json"]


def test_a_second_job_on_a_store_in_use_is_refused(model, store):
    def intrude(_):
        for overwrite in (False, True):
            with pytest.raises(StoreError, match="in use"):
                dsfft.transform(model.signal(), store=store, overwrite=overwrite)
        with pytest.raises(StoreError, match="in use"):
            dsfft.load(store).save(store, overwrite=True)

    spectrum = dsfft.transform(model.signal(), store=store, progress=intrude)
    assert model.found(spectrum) and model.count() == spectrum.report.samples


def test_overwrite_starts_afresh_but_not_for_a_function_that_fails(model, store, tmp_path):
    dsfft.transform(model.signal(), store=store)
    before = snapshot(store)
    with pytest.raises(SignalError):
        dsfft.transform(dsfft.Function(lambda t: 1 / 0, 6, 20), store=store, overwrite=True)
    assert snapshot(store) == before
    other = Model(tmp_path, seed=2)
    dsfft.transform(other.signal(), store=store, overwrite=True)
    assert other.found(dsfft.load(store))
    assert not any(path.exists() for path in before if path.suffix == ".npz")


def test_a_function_that_never_worked_does_not_block_its_correction(model, store):
    with pytest.raises(SignalError):
        dsfft.transform(dsfft.Function(lambda t: t.sum(), 6, 20), store=store)
    assert model.found(dsfft.transform(model.signal(), store=store))
    assert len(list(store.glob("log/run-*"))) == 1


def test_damage_costs_only_the_damaged_samples(model, store, caplog):
    samples = dsfft.transform(model.signal(), store=store).report.samples
    piece = sorted(store.rglob("values-*"))[1]
    lost = sum(map(len, np.load(piece).values()))
    data = bytearray(piece.read_bytes())
    data[data.index(b"\n") + 5] ^= 1  # one bit of a value
    piece.write_bytes(data)
    shutil.rmtree(store / "coefficients")
    assert model.found(dsfft.transform(model.signal(), store=store))
    assert model.count() == samples + 3 + lost and "damaged" in caplog.text
    assert model.found(dsfft.load(store))


def test_pieces_may_be_real_and_then_complex(store):
    calls = []

    def f(indices):
        calls.append(len(indices))
        values = np.exp(2j * np.pi * (indices @ [3, 5] % 64) / 64) * (len(calls) > 1)
        return values if len(calls) > 1 else values.real

    spectrum = dsfft.transform(dsfft.GridFunction(f, (64, 64)), 1, store=store, method="dense")
    assert spectrum.frequencies.tolist() == [[3, 5]] and abs(spectrum.coefficients[0] - 1) < 0.01


def test_an_unwritable_or_full_store_is_reported_before_sampling(model, store, monkeypatch):
    with pytest.raises(StoreError, match="Cannot write"):
        dsfft.transform(model.signal(), store=Path(__file__) / "out.zarr")
    usage = namedtuple("Usage", "total free")(10**9, 100)
    monkeypatch.setattr(shutil, "disk_usage", lambda path: usage)
    with pytest.raises(StoreError, match="full"):
        dsfft.transform(model.signal(), store=store)
    assert model.count() == 0


def test_a_disk_that_fills_loses_one_task(model, store, monkeypatch):
    def full(*_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(StoreError, match="No space left"):
        dsfft.transform(
            model.signal(), store=store, progress=lambda _: patch.setattr(os, "replace", full)
        )
    assert dsfft.load(store).report.rounds == 1 and not list(store.glob("log/dsfft.*"))
    spectrum = dsfft.transform(model.signal(), store=store)
    assert model.found(spectrum) and model.count() == spectrum.report.samples


def test_the_source_is_never_the_store(tmp_path, store):
    data = np.exp(2j * np.pi * 3 * np.arange(64) / 64)
    zarr.create_array(tmp_path / "data.zarr", data=data)
    dsfft.transform(tmp_path / "data.zarr", 20, store=store)
    before = snapshot(tmp_path)
    with pytest.raises(StoreError, match="signal itself"):
        dsfft.transform(tmp_path / "data.zarr", store=tmp_path / "data.zarr", overwrite=True)
    with pytest.raises(StoreError, match="signal itself"):
        dsfft.transform(store / "coefficients", store=store, overwrite=True)
    assert snapshot(tmp_path) == before


def test_an_array_that_has_changed_is_refused(store):
    data = np.cos(2 * np.pi * 3 * np.arange(256) / 256)
    first = dsfft.transform(data, 2, store=store)
    assert dsfft.transform(data.copy(), 2, store=store).report.seconds == first.report.seconds
    with pytest.raises(StoreError, match="another array"):
        dsfft.transform(2 * data, 2, store=store)


@pytest.mark.slow
def test_a_job_resumes_on_s3(model, s3):  # noqa: F811
    url, options = f"{s3.url}/out.zarr", {"k": model.k, "storage_options": s3.options}
    stop_at(model, 50, url, **options)
    spectrum = dsfft.transform(model.signal(), store=url, **options)
    assert model.found(dsfft.load(url)) and model.count() == spectrum.report.samples
    objects = s3.files.cat(s3.files.find(url))
    assert not any(SECRET.encode() in data or "claim" in key for key, data in objects.items())
