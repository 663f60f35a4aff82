"""The command as a process of its own, with real workers, signals and terminals."""

import os
import re
import runpy
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil
import pytest

import dsfft

pytestmark = pytest.mark.slow

COMMAND = [sys.executable, "-m", "dsfft"]
CIRCUIT = Path(__file__).parents[2] / "scripts" / "examples" / "circuit.py"

MODEL = """
import os, time
import numpy as np

def f(t):
    while os.path.exists("hold"):
        open("called", "w").close()
        time.sleep(0.05)
    return np.cos(2 * np.pi * t[:, 1])
"""
JOB = ["run", "model.py:f", "--dim", "3", "--bandwidth", "4", "--out", "r.zarr"]


def wait_until(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def alive(process):
    with suppress(psutil.NoSuchProcess):
        return process.status() != psutil.STATUS_ZOMBIE
    return False


def test_the_circuit_example_on_two_workers(tmp_path):
    pytest.importorskip("pennylane")
    options = ["--dim", "16", "--bandwidth", "3", "--period", "2pi", "--workers", "2"]
    done = subprocess.run(
        [*COMMAND, "run", f"{CIRCUIT}:circuit", *options, "--out", tmp_path / "r.zarr"],
        capture_output=True,
        text=True,
    )
    assert done.returncode == 0, done.stderr
    assert re.search(r"dashboard: http://127\.0\.0\.1:\d+", done.stderr)
    assert "\x1b" not in done.stdout + done.stderr

    spectrum, example = dsfft.load(tmp_path / "r.zarr"), runpy.run_path(str(CIRCUIT))
    angles = np.random.default_rng(5).uniform(0, 2 * np.pi, (300, 16))
    truth = example["circuit"](angles)
    assert spectrum.report.status == "exact"
    assert np.abs(spectrum(angles) - truth).max() < 1e-9
    assert spectrum.report.samples <= 10 * len(spectrum)
    # Eight outcomes of ±1 that are nearly independent, averaged over 1,000 shots.
    shots = example["circuit_with_shots"](angles) - truth
    assert np.sqrt(np.mean(shots**2)) == pytest.approx(np.sqrt(8 / 1000), rel=0.25)


@pytest.mark.parametrize(("stop", "workers"), [(signal.SIGINT, "1"), (signal.SIGTERM, "0")])
def test_a_signal_stops_the_job_and_says_how_to_resume(tmp_path, stop, workers):
    (tmp_path / "model.py").write_text(MODEL)
    (tmp_path / "hold").touch()
    with subprocess.Popen(
        [*COMMAND, *JOB, "--workers", workers],
        cwd=tmp_path,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        # A shell starts a background job with Ctrl-C ignored.
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as job:
        try:
            wait_until(lambda: (tmp_path / "called").exists() or job.poll() is not None)
            children = psutil.Process(job.pid).children(recursive=True)
            os.killpg(job.pid, stop)  # as a terminal or a batch queue does
            err = job.communicate(timeout=60)[1]
        finally:
            (tmp_path / "hold").unlink()
            job.kill()
    assert job.returncode == 128 + stop, err
    assert "To resume, run the same command again." in err.splitlines()[-1]
    assert "Traceback" not in err
    wait_until(lambda: not any(map(alive, children)), 30)
    subprocess.run([*COMMAND, *JOB, "--workers", "0"], cwd=tmp_path, check=True)
    assert len(dsfft.load(tmp_path / "r.zarr")) == 2


def test_a_terminal_gets_a_bar_and_standard_output_stays_plain(tmp_path):
    (tmp_path / "model.py").write_text(MODEL)
    screen, terminal = os.openpty()
    with subprocess.Popen(
        [*COMMAND, *JOB, "--workers", "0"],
        cwd=tmp_path,
        stdout=subprocess.PIPE,
        stderr=terminal,
        env={**os.environ, "TERM": "xterm", "COLUMNS": "100"},
    ) as job:
        os.close(terminal)
        drawn = b""
        with suppress(OSError):  # how Linux says that the other end has closed
            while part := os.read(screen, 4096):
                drawn += part
        os.close(screen)
        out = job.stdout.read()
    assert job.returncode == 0
    assert re.search(rb"\x1b\[.*round \d+: 2 modes, [\d,]+ samples", drawn)
    assert out.startswith(b"status  exact")
