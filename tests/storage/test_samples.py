"""Getting samples back, from a log that is whole, merged or damaged."""

import contextlib
import json
import shutil
import time

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st

import dsfft
from dsfft.core.errors import StoreError
from dsfft.execution.pieces import Span
from dsfft.sampling.points import Points
from dsfft.storage.log import Log, coalesce
from dsfft.storage.objects import Folder, Objects
from tests.support.jobs import snapshot


class Recorded:
    def __init__(self, f):
        self.f, self.points, self.values = f, [], []

    def __call__(self, points):
        self.points.append(points.copy())
        self.values.append(self.f(points))
        return self.values[-1]


def waves(t):
    return np.cos(6 * np.pi * t[:, 0]) + np.sin(2 * np.pi * (t[:, 0] - 2 * t[:, 1]))


INPUTS = {"load": scipy.stats.norm(100, 5), "bolts": scipy.stats.randint(2, 6)}
SIGNALS = {
    "function": (waves, lambda f: dsfft.Function(f, 2, 64, period=(2, 3))),
    "grid": (lambda i: np.float32(waves(i / 999)), lambda f: dsfft.GridFunction(f, (999, 999))),
    "outputs": (lambda t: np.cos(2 * np.pi * t), lambda f: dsfft.Function(f, 2, 8, outputs=2)),
    "model": (lambda x: x[:, 0] * x[:, 1], lambda f: dsfft.Model(f, INPUTS)),
}


@pytest.mark.parametrize("kind", SIGNALS)
def test_samples_come_back_as_f_took_and_returned_them(tmp_path, kind):
    f, signal = SIGNALS[kind]
    method = "regression" if kind == "outputs" else "auto"
    spectrum = dsfft.transform(signal(f := Recorded(f)), store=tmp_path, method=method)
    before = snapshot(tmp_path)
    points, values = dsfft.load_samples(tmp_path)
    np.testing.assert_array_equal(points, np.concatenate(f.points), strict=True)
    np.testing.assert_array_equal(values, np.concatenate(f.values), strict=True)
    assert len(points) == spectrum.report.samples and snapshot(tmp_path) == before


@pytest.mark.filterwarnings("ignore")
def test_a_store_without_samples_says_so(tmp_path):
    spectrum = dsfft.transform(np.arange(8.0), store=tmp_path / "array")
    spectrum.save(tmp_path / "saved")
    runs = pd.DataFrame(np.random.default_rng(0).random((30, 3)), columns=["a", "b", "y"])
    dsfft.transform(
        dsfft.Table(runs, ["a", "b"], "y", inputs=[(0, 1)] * 2), store=tmp_path / "runs"
    )
    dsfft.transform(dsfft.Table(runs, "a", "y"), store=tmp_path / "series")
    for name, words in (
        ("array", "source"),
        ("runs", "source"),
        ("series", "source"),
        ("saved", "without its samples"),
        ("none", "no dsfft"),
    ):
        with pytest.raises(StoreError, match=words):
            dsfft.load_samples(tmp_path / name)


@pytest.mark.parametrize("place", ["folder", "memory"])
def test_a_round_ends_as_one_file(tmp_path, place):
    delays = [0.11] * 3  # each longer than a task

    def f(t):
        time.sleep(delays.pop() if delays else 0)
        return waves(t[None])[0]

    store = tmp_path if place == "folder" else zarr.storage.MemoryStore(keys := {})
    signal = dsfft.Function(f, 2, 16, vectorized=False)
    report = dsfft.transform(signal, store=store).report
    names = map(str, snapshot(tmp_path)) if place == "folder" else keys
    assert sum("values-" in name for name in names) == report.rounds
    assert len(dsfft.load_samples(store)[0]) == report.samples


def test_a_long_round_is_merged_as_it_goes_and_a_reader_misses_nothing(tmp_path, monkeypatch):
    (tmp_path / "log").mkdir()
    plan, log = [Points(np.zeros((600, 1)))], Log(Folder(tmp_path), "a")
    folder = log.add_plan(0, "", plan)
    for n in range(600):
        log.add_pieces(folder, [(Span(0, n, n + 1), np.full(1, n))])
    assert len(list(tmp_path.rglob("values-*"))) < 256
    reader = Log(Folder(tmp_path), "a")
    with monkeypatch.context() as killed:
        killed.setattr(Objects, "replace", lambda self, objects, keys: self.put(objects))
        other = Log(Folder(tmp_path), "a")
        other.pieces(folder, plan)
        other.merge(folder)
    log.merge(folder)
    ((_, values),) = coalesce(reader.pieces(folder, plan))
    assert values.tolist() == list(range(600))


@given(st.lists(st.tuples(st.integers(0, 1), st.integers(0, 20), st.integers(1, 6), st.booleans())))
@settings(derandomize=True, max_examples=100)
def test_pieces_coalesce_to_the_same_items_once(drawn):
    pieces = [
        (Span(index, at, at + n), np.arange(at, at + n, dtype="f4" if narrow else "c16"))
        for index, at, n, narrow in drawn
    ]

    def items(pieces):
        return [(s.request, s.start + n, v) for s, values in pieces for n, v in enumerate(values)]

    assert items(coalesce(pieces)) == sorted(set(items(pieces)))


@pytest.fixture(scope="module")
def sound(tmp_path_factory):
    store = tmp_path_factory.mktemp("sound") / "out.zarr"
    return store, dsfft.transform(dsfft.Function(waves, 2, 16), store=store)


DAMAGE = {
    "flip": lambda data, at, noise: data[:at] + bytes([data[at] ^ noise[0] or 1]) + data[at + 1 :],
    "overwrite": lambda data, at, noise: data[:at] + noise + data[at + len(noise) :],
    "insert": lambda data, at, noise: data[:at] + noise + data[at:],
    "cut": lambda data, at, noise: data[:at],
    "zero": lambda data, at, noise: data[:at] + bytes(len(data) - at),
    "delete": None,
}


@pytest.mark.slow
@given(st.data())
@settings(derandomize=True, max_examples=40, deadline=None)
def test_a_damaged_log_gives_true_samples_and_the_job_resumes(sound, data):
    store = sound[0].with_name("damaged.zarr")
    shutil.rmtree(store, ignore_errors=True)
    shutil.copytree(sound[0], store)
    files = st.sampled_from(sorted(path.relative_to(store) for path in store.rglob("*.npz")))
    for name in data.draw(st.lists(files, min_size=1, max_size=3, unique=True)):
        content = (store / name).read_bytes()
        (store / name).unlink()
        if damage := DAMAGE[data.draw(st.sampled_from(list(DAMAGE)))]:
            # From the end, where small numbers meet the archive's directory.
            at = len(content) - data.draw(st.integers(1, len(content)))
            (store / name).write_bytes(damage(content, at, data.draw(st.binary(min_size=1))))
    points, values = dsfft.load_samples(store)
    np.testing.assert_allclose(values, waves(points), atol=1e-12)
    resumed = dsfft.transform(dsfft.Function(waves, 2, 16), 5, store=store)
    assert resumed.report.status == "exact"
    assert sorted(resumed.frequencies.tolist()) == sorted(sound[1].frequencies.tolist())


@pytest.mark.slow
@given(st.data())
@settings(derandomize=True, max_examples=80, deadline=None)
@pytest.mark.filterwarnings("ignore")
def test_a_damaged_root_gives_a_result_or_a_clear_error(sound, data):
    store = sound[0].with_name("root.zarr")
    shutil.rmtree(store, ignore_errors=True)
    shutil.copytree(sound[0], store)
    root = node = json.loads((store / "zarr.json").read_text())
    key = "attributes"
    while isinstance(node[key], dict) and node[key] and (node is root or data.draw(st.booleans())):
        node = node[key]
        key = data.draw(st.sampled_from(sorted(node)))
    node[key] = data.draw(st.sampled_from([None, -1, 0.5, "x", [], [[]], {}, True, "absent"]))
    if node[key] == "absent":
        del node[key]
    (store / "zarr.json").write_text(json.dumps(root))
    for read in (dsfft.load, dsfft.load_samples):
        with contextlib.suppress(StoreError):
            read(store)
    with contextlib.suppress(StoreError):
        assert len(dsfft.transform(dsfft.Function(waves, 2, 16), store=store)) == 4
