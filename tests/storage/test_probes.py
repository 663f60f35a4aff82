"""A store never gives another signal's result, and never refuses its own signal."""

import functools
import http.server
import sys
import threading

import numpy as np
import pytest
import zarr

import dsfft
from dsfft.core.errors import SignalError, StoreError
from tests.storage.test_identity import from_source
from tests.support.jobs import snapshot

pytestmark = pytest.mark.filterwarnings("ignore")


class Stop(BaseException):
    pass


def stop(_):
    raise Stop


def run(f, store, missing="raise", **options):
    return dsfft.transform(dsfft.Function(f, 2, 16, missing=missing), 2, store=store, **options)


def frequency(spectrum):
    return abs(spectrum.frequencies[0, 0])


@pytest.mark.parametrize("stopped", [False, True])
def test_a_module_that_f_imports_when_called_is_part_of_it(tmp_path, monkeypatch, stopped):
    def f(t):
        import edited_helper

        return np.cos(2 * np.pi * edited_helper.W * t[:, 0])

    def edit(text):
        (tmp_path / "edited_helper.py").write_text(text)
        monkeypatch.delitem(sys.modules, "edited_helper", raising=False)

    monkeypatch.syspath_prepend(tmp_path)
    edit("W = 3")
    if stopped:
        with pytest.raises(Stop):
            run(f, tmp_path / "out", progress=stop)
    else:
        run(f, tmp_path / "out")
    edit("W = 2 + 3")
    with pytest.raises(StoreError, match="another function"):
        run(f, tmp_path / "out")
    edit("W = 3  # as it was")
    assert frequency(run(f, tmp_path / "out")) == 3
    del sys.modules["edited_helper"]


@pytest.mark.parametrize("goal", [{}, {"tol": 0.5}])
@pytest.mark.parametrize("mean", [0, 1e7])
def test_so_is_a_file_that_it_reads(tmp_path, goal, mean):
    file = tmp_path / "w.txt"

    def f(t):
        return mean + np.cos(2 * np.pi * int(file.read_text()) * t[:, 0])

    signal = dsfft.Function(f, 2, 16)
    file.write_text("3")
    dsfft.transform(signal, store=tmp_path / "out")
    before = snapshot(tmp_path / "out")
    file.write_text("5")
    with pytest.raises(StoreError, match="another function"):
        dsfft.transform(signal, store=tmp_path / "out", **goal)
    assert snapshot(tmp_path / "out") == before


def test_a_function_of_two_values_is_not_taken_for_another(tmp_path):
    file = tmp_path / "axis.txt"
    signal = dsfft.GridFunction(lambda i: 1.0 * i[:, int(file.read_text())], (2,) * 30)
    file.write_text("0")
    dsfft.transform(signal, store=tmp_path / "out")
    for axis in range(1, 12):
        file.write_text(str(axis))
        with pytest.raises(StoreError, match="another function"):
            dsfft.transform(signal, store=tmp_path / "out")


SOURCE = """
import numpy as np
rng = np.random.default_rng()
def f(t):
    with open(__file__ + ".ledger", "ab") as ledger:
        ledger.write(b"." * len(t))
    return np.cos(6 * np.pi * t[:, 0]) + {noise} * rng.normal(size=len(t))
"""


@pytest.mark.parametrize(("noise", "most"), [(0, 8), (0.01, 30), (0.3, 200)])
def test_a_change_of_code_is_settled_by_the_values(tmp_path, noise, most):
    def attempt(seed, old="", new=""):
        source = SOURCE.format(noise=noise).replace("rng()", f"rng({seed})")
        (tmp_path / "model.py").write_text(source.replace(old, new))
        (ledger := tmp_path / "model.py.ledger").write_text("")
        return run(f"{tmp_path}/model.py:f", tmp_path / "out").report, ledger.stat().st_size

    first, _ = attempt(0)
    for change in (("def f", "# A wave.\ndef f"), ("6 * np.pi", "2 * 3.0 * np.pi * 1")):
        report, samples = attempt(1, *change)
        assert report.seconds == first.seconds and 0 < samples <= most
    for change in (("6 * np.pi", "8 * np.pi"), ("return", "return (t[:, 1] < 0.5) * 2 +")):
        with pytest.raises(StoreError, match="another function"):
            attempt(2, *change)


def test_noise_that_could_hide_another_function_excuses_no_change(tmp_path):
    source = "rng = np.random.default_rng({})\ndef f(t): return np.cos({} * np.pi * t[:, 0]) + "
    source += "3 * rng.normal(size=len(t))"
    first = run(from_source(source.format(0, 6)), tmp_path, max_samples=2000)
    again = run(from_source(source.format(1, 6)), tmp_path, max_samples=2000)
    assert again.report.seconds == first.report.seconds
    with pytest.raises(StoreError, match="too noisy"):
        run(from_source(source.format(2, 8)), tmp_path, max_samples=2000)


@pytest.mark.parametrize(
    "noise",
    [
        "rng.standard_t(2, len(t))",
        "rng.normal(size=len(t)) * np.exp(3 * np.cos(2 * np.pi * t[:, 1]))",
        "rng.integers(2, size=len(t))",
        "np.random.default_rng(t.view(np.uint32).ravel()).normal(size=len(t))",
    ],
)
def test_an_unchanged_function_is_known_again_whatever_its_noise(tmp_path, noise):
    source = f"def f(t): return np.cos(6 * np.pi * t[:, 0]) + 0.01 * {noise}"
    functions = [from_source(f"rng = np.random.default_rng({n})\n{source}") for n in range(12)]
    assert len({run(f, tmp_path, max_samples=1000).report.seconds for f in functions}) == 1


def test_outputs_are_compared_each_in_its_own_unit(tmp_path):
    file = tmp_path / "w.txt"

    def f(t):
        return np.cos(2 * np.pi * t[:, :1] * [3, int(file.read_text())]) * [1e9, 1e-9]

    def attempt(w):
        file.write_text(str(w))
        signal = dsfft.Function(f, 2, 16, outputs=2)
        return dsfft.transform(signal, store=tmp_path / "out", method="regression").report

    assert attempt(3).seconds == attempt(3).seconds
    with pytest.raises(StoreError, match="another function"):
        attempt(5)


class Flaky:
    """Fails on a tenth of its domain until it is repaired, and lists the points it is given."""

    def __init__(self, broken):
        self.broken, self.points = broken, []

    def __call__(self, t):
        self.points += t.tolist()
        values = np.cos(6 * np.pi * t[:, 0])
        return np.where(self.broken & (t[:, 1] % 0.1 < 0.01), np.nan, values)


def test_a_repaired_function_resumes_and_keeps_what_was_paid_for(tmp_path):
    with pytest.raises(SignalError, match="skip"):
        run(Flaky(True), tmp_path)
    kept, values = dsfft.load_samples(tmp_path)
    assert len(kept) and np.isfinite(values).all()
    spectrum = run(repaired := Flaky(False), tmp_path)
    assert spectrum.report.status == "exact" and frequency(spectrum) == 3
    assert len(repaired.points) <= spectrum.report.samples - len(kept) + 8


def test_a_stopped_job_resumes_with_skip_and_a_repair_fills_its_gaps(tmp_path):
    with pytest.raises(SignalError):
        run(Flaky(True), tmp_path)
    kept = len(dsfft.load_samples(tmp_path)[0])
    skipped = run(broken := Flaky(True), tmp_path, "skip")
    assert frequency(skipped) == 3 and len(broken.points) == skipped.report.samples - kept
    points, values = dsfft.load_samples(tmp_path)
    np.testing.assert_array_equal(np.isnan(values), points[:, 1] % 0.1 < 0.01)
    assert np.isnan(values).sum() == skipped.report.missing > 0
    assert run(Flaky(True), tmp_path, "skip").report.seconds == skipped.report.seconds

    repaired = run(Flaky(False), tmp_path, "skip")
    assert repaired.report.status == "exact" and repaired.report.missing == 0
    later, values = dsfft.load_samples(tmp_path)
    np.testing.assert_array_equal(later[: len(points)], points)
    assert np.isfinite(values).all()


MODEL = """
rng = np.random.default_rng({seed})
def f(x):
    y = np.c_[x[:, 0] + x[:, 1] ** 2, 1e6 * x[:, 1]] * (1 + {noise} * rng.normal(size=(len(x), 2)))
    {fault}
    return y
"""


@pytest.mark.parametrize("noise", [0, 0.01])
def test_a_model_that_failed_resumes_once_its_code_is_repaired(tmp_path, noise):
    def attempt(seed, fault):
        f = from_source(MODEL.format(seed=seed, noise=noise, fault=fault))
        model = dsfft.Model(f, {"a": (0, 1), "b": (2, 4)}, outputs=["y", "z"])
        return dsfft.transform(model, max_samples=200, store=tmp_path)

    with pytest.raises(SignalError, match="skip"):
        attempt(0, "y[x[:, 0] > 0.97] = np.nan")
    points, values = dsfft.load_samples(tmp_path)
    assert len(points) > 3
    spectrum = attempt(1, "")
    np.testing.assert_allclose(spectrum([0.5, 3]), [9.5, 3e6], rtol=0.01)
    later = {tuple(point): tuple(y) for point, y in zip(*dsfft.load_samples(tmp_path), strict=True)}
    assert [later[tuple(point)] for point in points] == list(map(tuple, values))
    assert len(later) == spectrum.report.samples


class Undated(http.server.SimpleHTTPRequestHandler):
    """Serves "?id=3" from the folder "3", with one date for all files and no ETag."""

    def translate_path(self, path):
        path, _, folder = path.partition("?id=")
        return super().translate_path(f"/{folder or 'current'}{path}")

    def date_time_string(self, timestamp=None):
        return super().date_time_string(0)

    def log_message(self, *_):
        pass


@pytest.fixture
def server(tmp_path):
    handler = functools.partial(Undated, directory=tmp_path)
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as served:
        threading.Thread(target=served.serve_forever, args=(0.01,), daemon=True).start()
        yield f"http://127.0.0.1:{served.server_port}"
        served.shutdown()


def wave(w, size):
    return np.cos(2 * np.pi * w * np.arange(size) / size)


@pytest.mark.slow
def test_two_files_behind_one_name_are_told_apart(tmp_path, server):
    for w in (3, 9):
        (tmp_path / str(w)).mkdir()
        np.save(tmp_path / f"{w}/get.npy", wave(w, 4096))
    first = dsfft.transform(f"{server}/get.npy?id=3", 2, store=tmp_path / "out")
    with pytest.raises(StoreError, match="another array"):
        dsfft.transform(f"{server}/get.npy?id=9", 2, store=tmp_path / "out")
    again = dsfft.transform(f"{server}/get.npy?id=3", 2, store=tmp_path / "out")
    assert again.report.seconds == first.report.seconds


@pytest.mark.slow
def test_so_is_a_chunked_array_that_was_rewritten(tmp_path, server):
    array = zarr.create_array(
        tmp_path / "current/a.zarr", data=wave(3000, 2**20), chunks=(2**11,), compressors=None
    )
    first = dsfft.transform(f"{server}/a.zarr", 2, store=tmp_path / "out")
    assert first.report.share_read < 0.5
    again = dsfft.transform(f"{server}/a.zarr", 2, store=tmp_path / "out")
    assert again.report.seconds == first.report.seconds
    array[:] = wave(9000, 2**20)
    with pytest.raises(StoreError, match="another array"):
        dsfft.transform(f"{server}/a.zarr", 2, store=tmp_path / "out")
