"""Stores that the first release wrote open whole, and resume."""

import json
import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray

import dsfft
from dsfft.storage.log import Log, encode_plan
from dsfft.storage.objects import Folder
from dsfft.storage.result import load_spectrum
from dsfft.storage.schema import kind_of
from tests.storage.format_1.jobs import COEFFICIENTS, JOBS
from tests.support.jobs import snapshot

pytestmark = pytest.mark.parametrize("name", JOBS)


@pytest.fixture
def stores(name, tmp_path):
    shutil.unpack_archive(Path(__file__).parent / "format_1" / f"{name}.zip", tmp_path)
    return tmp_path


def attributes(store):
    return json.loads((store / "zarr.json").read_text())["attributes"]


def rounds(store):
    """Each round's folder, requests and pieces."""
    log = Log(Folder(store), attributes(store)["job"]["run"])
    return [(folder, plan, log.pieces(folder, plan)) for folder, plan in log.plans()]


def items(store):
    """Each logged item, once for every time that it was logged."""
    return [
        (folder, request, item)
        for folder, _, pieces in rounds(store)
        for (request, start, stop), _ in pieces
        for item in range(start, stop)
    ]


def assert_right(spectrum, job):
    assert spectrum.frequencies.tolist() == job.frequencies
    np.testing.assert_allclose(spectrum.coefficients, COEFFICIENTS, atol=1e-9)
    assert spectrum.report.status == "exact"


def test_a_result_opens_whole(name, stores):
    spectrum, stored = dsfft.load(stores / "finished"), attributes(stores / "finished")
    assert_right(spectrum, JOBS[name])
    for field, value in stored["report"].items():
        if field != "history":
            assert getattr(spectrum.report, field) == value
    assert len(spectrum.report.history) == spectrum.report.rounds
    assert math.isnan(spectrum.report.unexplained)
    assert load_spectrum(stores / "finished").problem.shape == JOBS[name].shape
    assert list(xarray.open_zarr(stores / "finished").coefficients) == list(spectrum.coefficients)
    assert dsfft.load(stores / "interrupted").report.status == "incomplete"


@pytest.mark.slow
def test_a_stored_request_means_what_it_meant(name, stores):
    store, signal, kinds = stores / "finished", JOBS[name].signal(), set()
    for folder, plan, pieces in rounds(store):
        kinds.update(map(kind_of, plan))
        (file,) = store.glob(f"log/*/{folder}/plan.npz")
        assert encode_plan(plan) == file.read_bytes()
        for (index, start, stop), stored in pieces:
            values = plan[index].measure(signal, start, stop)
            assert values.shape == stored.shape
            if kind_of(plan[index]) == "boxes":  # the peaks of rounding errors may differ
                tail = 96 + 2 * len(plan[index].bins)
                values, stored = (np.c_[v[:, :3], v[:, -tail:]] for v in (values, stored))
            np.testing.assert_allclose(values, stored, atol=1e-8)
    assert kinds == JOBS[name].kinds


def test_a_finished_job_is_recalled(name, stores):
    before = snapshot(stores)
    report = JOBS[name].run(stores / "finished").report
    assert report.seconds == attributes(stores / "finished")["report"]["seconds"]
    assert snapshot(stores) == before


@pytest.mark.slow
@pytest.mark.parametrize(("state", "k"), [("interrupted", 3), ("finished", 4)])
def test_a_job_resumes_from_its_samples(name, stores, state, k):
    store = stores / state
    kept, samples = items(store), attributes(stores / "finished")["report"]["samples"]
    resumed = JOBS[name].run(store, k)
    assert_right(resumed, JOBS[name])
    assert_right(dsfft.load(store), JOBS[name])
    assert attributes(store)["format_version"] == 1
    logged = items(store)
    assert set(kept) <= set(logged) and len(set(logged)) == len(logged)
    if kept:
        # The stored rounds were used, and not just left in the log beside new ones.
        assert resumed.report.rounds == len(rounds(store))
        # Chunks are now validated on more of the array.
        assert name == "chunks" or resumed.report.samples <= 2 * samples
