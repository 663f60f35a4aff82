"""Whole jobs as users run them: killed, stopped and resumed, in scripts, notebooks and commands."""

import signal
import subprocess
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import xarray
import zarr

import dsfft
from dsfft.core.errors import IncompleteWarning
from dsfft.sampling.planted import Planted, random_modes
from tests.support.jobs import Model, alive, family, job, process, snapshot, stored_samples, until
from tests.support.kills import kill_again_and_again

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(("workers", "kills"), [(0, 4), (2, 3)])
def test_kill_9_loses_only_the_tasks_in_flight(tmp_path, workers, kills):
    assert kill_again_and_again(Model(tmp_path, k=40, delay=0.005), workers, kills)


@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
@pytest.mark.parametrize("workers", [None, 2])
def test_a_signal_keeps_the_samples_and_leaves_no_process(tmp_path, number, workers):
    model, store = Model(tmp_path, k=30), str(tmp_path / "out.zarr")
    # So the job can neither end first, nor stop by waiting for its tasks.
    model.order("hang-always", after=20)
    with job(model, k=30, workers=workers, store=store) as child:
        until(lambda: model.count() >= 20 and stored_samples(store))
        others = family(child)
        child.send_signal(number)
        assert child.wait(60) == (143 if number == signal.SIGTERM else -number)
        assert not any(map(alive, others))
    (tmp_path / "hang-always").unlink()
    kept = stored_samples(store)
    assert dsfft.load(store).report.status == "incomplete"
    model.forget()
    spectrum = dsfft.transform(model.signal(), 30, store=store)
    assert model.found(spectrum) and model.count() == spectrum.report.samples - kept


def test_a_program_keeps_its_own_sigterm_handler_and_may_use_any_thread(tmp_path):
    model, seen = Model(tmp_path), set()

    def run(store):
        def note(_):
            seen.add(signal.getsignal(signal.SIGTERM))

        return dsfft.transform(model.signal(), store=tmp_path / store, progress=note)

    before = signal.signal(signal.SIGTERM, signal.SIG_IGN)
    try:
        assert model.found(run("a")) and seen == {signal.SIG_IGN}
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        assert model.found(run("b")) and signal.getsignal(signal.SIGTERM) is signal.SIG_DFL
        with ThreadPoolExecutor(1) as other:
            assert model.found(other.submit(run, "c").result())
    finally:
        signal.signal(signal.SIGTERM, before)
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("dsfft-write")]


def test_the_command_refuses_a_store_in_use_and_then_returns_its_result(tmp_path):
    model, options = Model(tmp_path), ("--workers", 0, "--out", "out.zarr")
    model.order("hang")
    with model.command(*options):
        until(lambda: not (tmp_path / "hang").exists())
        before = snapshot(tmp_path / "out.zarr")
        assert "is in use" in model.run(*options, status=1)
        assert snapshot(tmp_path / "out.zarr") == before
    first, samples = model.run(*options), model.count()
    assert "exact" in first and model.run(*options) == first
    assert model.count() == samples + 3  # by which the function is recognised


SCRIPT = """
import atexit, os, numpy as np, dsfft
def f(t):
    atexit.register(os.makedirs, "tidied", exist_ok=True)
    return np.cos(6 * np.pi * t[:, 1])
print(sorted(dsfft.transform(dsfft.Function(f, 2, 8), workers=1).frequencies.tolist()))
"""


def test_a_script_without_a_main_guard_works_quietly(tmp_path):
    (tmp_path / "script.py").write_text(SCRIPT)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with process("script.py", cwd=tmp_path, **pipes) as child:
        assert child.communicate() == ("[[0, -3], [0, 3]]\n", "")
    assert (tmp_path / "tidied").exists()


CELLS = [
    "import dsfft, numpy as np\nW = np.array([2, -3])",
    "def f(t):\n    return np.exp(2j * np.pi * t @ W)",
    "first = dsfft.transform(dsfft.Function(f, 2, 8), workers=1, store='out.zarr', progress=True)",
    # Running a cell again does not make its function another one.
    "def f(t):\n    return np.exp(2j * np.pi * t @ W)",
    "again = dsfft.transform(dsfft.Function(f, 2, 8), workers=1, store='out.zarr')",
    "assert again.report.seconds == first.report.seconds",
    "assert again.frequencies.tolist() == [[2, -3]]\nagain",
]


def test_a_notebook_uses_workers_and_a_store(tmp_path, monkeypatch):
    pytest.importorskip("ipykernel")
    from jupyter_client.manager import run_kernel

    for name in ("IPYTHONDIR", "JUPYTER_DATA_DIR", "JUPYTER_RUNTIME_DIR"):
        monkeypatch.setenv(name, str(tmp_path / name))
    shown = []
    with run_kernel(cwd=str(tmp_path), startup_timeout=120) as kernel:
        for cell in CELLS:
            reply = kernel.execute_interactive(cell, output_hook=shown.append, timeout=120)
            assert reply["content"]["status"] == "ok", reply["content"]
    assert (
        "text/html"
        in [m for m in shown if m["msg_type"] == "execute_result"][-1]["content"]["data"]
    )
    assert not any("Traceback" in m["content"].get("text", "") for m in shown)


SHAPE = (512, 512)
MODES = random_modes(SHAPE, 12, 3)


def counted(kind):
    """Twelve modes as a signal of this kind, and a list that grows with each sample or chunk."""
    planted, reads = Planted(MODES[0], MODES[1] * np.arange(12, 0, -1)), []

    def f(points):
        reads.extend(map(tuple, points.tolist()))
        return planted(points / SHAPE if kind == "grid" else points)

    if kind == "function":
        return dsfft.Function(f, 2, SHAPE), reads
    if kind == "grid":
        return dsfft.GridFunction(f, SHAPE), reads
    dense = np.zeros(SHAPE, complex)
    dense[tuple(MODES[0].T)] = planted.coefficients
    data = np.fft.ifftn(dense, norm="forward")
    if kind == "numpy":
        array = dsfft.open_array(data)
        sample = array.sample
        array.sample = lambda points: (reads.extend(points), sample(points))[1]
        return array, reads

    class Counting(zarr.storage.WrapperStore):
        async def get(self, key, prototype, byte_range=None):
            reads.extend([key] * key.startswith("c/"))
            return await super().get(key, prototype, byte_range)

    return zarr.create_array(
        Counting(zarr.storage.MemoryStore()), data=data, chunks=(32, 32)
    ), reads


@pytest.mark.filterwarnings("ignore", category=IncompleteWarning)
@pytest.mark.parametrize("limit", ["k", "max_samples"])
@pytest.mark.parametrize("kind", ["function", "grid", "numpy", "zarr"])
def test_a_larger_goal_pays_only_for_what_is_new(tmp_path, kind, limit):
    signal, reads = counted(kind)
    small = 3 if limit == "k" else dsfft.transform(signal, 12).report.samples * 2 // 3

    def run(**goal):
        reads.clear()
        spectrum = dsfft.transform(signal, store=tmp_path, **{"k": 12, **goal})
        return spectrum, spectrum.report.chunks_read or spectrum.report.samples, len(reads)

    _, before, _ = run(**{limit: small})
    spectrum, after, paid = run()
    # A stored array is recognised by a few chunks and a function by 3 points, in every run.
    _, _, recognition = run()
    assert before > 0 and paid - recognition <= after - before
    assert recognition == (0 if kind == "numpy" else 3) or kind == "zarr"
    assert spectrum.report.status == "exact"
    with xarray.open_zarr(tmp_path) as result:
        assert result.frequencies.values.tolist() == MODES[0].tolist()
        np.testing.assert_allclose(result.coefficients, MODES[1] * np.arange(12, 0, -1), atol=1e-9)
