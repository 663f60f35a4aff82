import os
import pickle
import subprocess
import sys
import threading
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from dsfft import DsfftError, Function
from dsfft.core.errors import SignalError

# Neither picklable nor thread-safe. With `meet` set, a call waits until four are under way.
MODEL = """
import sys, threading, time

class Model:
    def __init__(self):
        self.busy = threading.Lock()

    def __call__(self, points):
        assert self.busy.acquire(blocking=False), "entered twice"
        meet = getattr(sys, "meet", None)
        meet.wait(30) if meet else time.sleep(0.02)
        self.busy.release()
        return points[:, 0] + 1

    def method(self, points):
        return self(points)

model = Model()
"""
POINT = np.array([[0.25]])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    """An empty current folder. What is imported from it is forgotten afterwards."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", [path for path in sys.path if path not in ("", ".")])
    yield tmp_path
    for name in ("sim", "front", "pkg", "pkg.sim"):
        sys.modules.pop(name, None)


def write(folder, name, text):
    (folder / name).parent.mkdir(exist_ok=True)
    (folder / name).write_text(text)


def on_four_threads(text):
    signal = pickle.loads(pickle.dumps(Function(text, 1, 4)))
    start = threading.Barrier(4)

    def sample(_):
        start.wait(30)
        return signal.sample(POINT)[0]

    with ThreadPoolExecutor(4) as pool:
        return list(pool.map(sample, range(4)))


def on_another_machine(signal, folder):
    """Sample in a process that has none of this one's paths. Gives the value or the error."""
    script = """
import pickle, sys, numpy
try:
    result = pickle.load(sys.stdin.buffer).sample(numpy.array([[0.25]]))[0]
except Exception as error:
    result = error
sys.stdout.buffer.write(pickle.dumps(result))
"""
    command = [sys.executable, "-P", "-c", script]
    done = subprocess.run(command, input=pickle.dumps(signal), capture_output=True, cwd=folder)
    assert done.returncode == 0, done.stderr
    return pickle.loads(done.stdout)


@pytest.mark.parametrize("text", ["sim.py:model", "sim:model", "sim:model.method", "pkg.sim:model"])
def test_threads_get_their_own_models_and_overlap(folder, monkeypatch, text):
    for name in ("sim.py", "pkg/sim.py"):
        write(folder, name, MODEL)
    sys.path.append(str(folder))
    monkeypatch.setattr(sys, "meet", threading.Barrier(4), raising=False)
    assert on_four_threads(text) == [1.25] * 4


@pytest.mark.parametrize("text", ["front.py:model", "front:model.method", "pkg:model"])
def test_threads_take_turns_on_a_model_from_another_module(folder, text):
    write(folder, "sim.py", MODEL)
    for name in ("front.py", "pkg/__init__.py"):
        write(folder, name, "from sim import model")
    sys.path.append(str(folder))
    assert on_four_threads(text) == [1.25] * 4


@pytest.mark.parametrize("text", ["sim.py:model", "sim:model"])
def test_a_model_that_can_exist_only_once_is_shared(folder, text):
    write(folder, "sim.py", f"import os\nos.mkdir('licence')\n{MODEL}")
    sys.path.append(str(folder))
    assert on_four_threads(text) == [1.25] * 4


def test_the_calling_thread_uses_the_imported_module(folder):
    write(folder, "sim.py", "scale = 1\ndef f(t): return scale * t[:, 0]")
    sys.path.append(str(folder))
    first, second = Function("sim:f", 1, 4), Function("sim:f", 1, 4)
    sys.modules["sim"].scale = 4
    assert first.sample(POINT) == second.sample(POINT) == 1


@pytest.mark.slow
@pytest.mark.parametrize("text", ["sim.py:f", "sim:f"])
def test_a_local_file_travels(folder, text):
    source = """
from __future__ import annotations
import dataclasses

@dataclasses.dataclass
class Setting:
    gain: float = 8

def f(t):
    return Setting().gain * t[:, 0]

if __name__ == "__main__":
    raise SystemExit("run as a script")
"""
    write(folder, "sim.py", source)
    signal = Function(text, 1, 4)
    os.remove("sim.py")
    assert on_another_machine(signal, folder) == 2


def test_a_package_in_the_current_folder_is_found(folder):
    write(folder, "pkg/sim.py", MODEL)
    assert on_another_machine(Function("pkg.sim:model", 1, 4), "/") == 1.25


def test_a_workers_traceback_shows_the_files_lines(folder):
    write(folder, "sim.py", "class Diverged(Exception): pass\ndef f(t):\n    raise Diverged(7)")
    signal = Function("sim.py:f", 1, 4)
    os.remove("sim.py")
    error = on_another_machine(signal, folder)
    assert "[0.25], f raised Diverged: 7 (sim.py, line 3, in f)" in str(error)
    assert "    raise Diverged(7)" in "".join(traceback.format_exception(error))


@pytest.mark.slow
@pytest.mark.parametrize(("text", "fix"), [("sim:model", "file.py"), ("front.py:model", "imports")])
def test_a_worker_without_the_module_says_so(folder, text, fix):
    write(folder, "lib/sim.py", MODEL)
    write(folder, "front.py", "from sim import model")
    sys.path.append(str(folder / "lib"))
    error = on_another_machine(Function(text, 1, 4), folder)
    assert isinstance(error, SignalError)
    assert "cannot import the module 'sim'" in str(error) and fix in str(error)


def test_a_file_imports_its_neighbours(folder):
    write(folder, "deep/sim.py", MODEL)
    write(folder, "deep/front.py", "from sim import model")
    assert Function("deep/front.py:model", 1, 4).sample(POINT) == 1.25


@pytest.mark.parametrize(
    ("text", "source", "message"),
    [
        ("sim.py", "", '"file.py:name"'),
        ("http://me:hunter2@host/model", "", "not 'http://host/model'"),
        ("absent.py:f", "", "absent.py cannot be read"),
        ("absent.module:f", "", "no module named 'absent.module'"),
        ("sim.py:g", "def f(t): pass", "has no 'g'. It defines: f"),
        ("sim.py:f", "f = 3", "not a function"),
        ("sim.py:f", "def f(:", "SyntaxError"),
        ("sim.py:f", "import absent", "No module named 'absent'"),
        ("sim.py:f", "raise SystemExit(2)", "SystemExit"),
        ("sim.py:f", "import dsfft; dsfft.Function('sim.py:f', 1, 4)", "__main__"),
    ],
)
def test_mistakes_show_where_the_job_starts(folder, text, source, message):
    write(folder, "sim.py", source)
    with pytest.raises(DsfftError, match=message):
        Function(text, 1, 4)


def test_identity_follows_the_source_and_the_name_but_not_the_folder(folder):
    def identity(text):
        return Function(text, 1, 4).identity()

    write(folder, "a/sim.py", MODEL)
    write(folder, "b/sim.py", MODEL)
    sys.path.append(str(folder / "a"))
    file, module = identity("a/sim.py:model"), identity("sim:model")
    assert file == identity("b/sim.py:model") != identity("a/sim.py:model.method")
    write(folder, "a/sim.py", MODEL.replace("+ 1", "+ 2"))
    assert identity("a/sim.py:model") != file
    assert identity("sim:model") != module
    assert Function("a/sim.py:model", 1, 4).sample(POINT) == 2.25
