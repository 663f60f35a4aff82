import os
from pathlib import Path

import numpy as np
import pytest
import xarray
import zarr

import dsfft
from dsfft import api
from dsfft.cli import demo
from dsfft.core.goal import Goal
from tests.support.servers import serve
from tests.support.spectra import spectrum_of

MODEL = """
import numpy as np

def wave(t):
    return 2 * np.exp(1j * (3 * t[..., 0] - 2 * np.pi * t[..., 2]))

def one_point(t):
    assert t.shape == (3,)
    return wave(t)

def parity(index):
    return (-1.0) ** (index[:, 1] + index[:, 69])

def broken(t):
    raise RuntimeError("the [red]mesh[/oops] at https://me:hunter2@example.invalid/m?sig=abc")
"""
WAVE = "--bandwidth 8,2,4 --period 2pi,1,1 --workers 0 --out r.zarr"


@pytest.fixture
def http(tmp_path):
    with serve(tmp_path) as site:
        yield site


@pytest.fixture(autouse=True)
def model(tmp_path):
    (tmp_path / "cli_model.py").write_text(MODEL)


@pytest.mark.parametrize(
    "source",
    [
        "cli_model.py:wave",
        "cli_model:wave",
        "cli_model.py:one_point --no-vectorized",
        "cli_model.py:wave --method phaseshift -k 1",
    ],
)
def test_a_function(cli, source):
    status, out, err = cli(f"run {source} {WAVE}")
    assert (status, err) == (0, "")
    assert out.startswith("status  exact")
    assert "x0=3 x2=-1" in out
    spectrum = dsfft.load("r.zarr")
    assert spectrum.frequencies.tolist() == [[3, 0, -1]]
    assert spectrum.coefficients == pytest.approx([2])


def test_the_samples_come_back_as_the_function_took_them(cli):
    cli(f"run cli_model.py:wave {WAVE}")
    points, values = dsfft.load_samples("r.zarr")
    assert len(points) == dsfft.load("r.zarr").report.samples
    assert values == pytest.approx(2 * np.exp(1j * (3 * points[:, 0] - 2 * np.pi * points[:, 2])))
    assert f"{len(points)} samples" in cli("export r.zarr --samples --out s.csv").err
    table = np.genfromtxt("s.csv", delimiter=",", names=True)
    assert table.dtype.names == ("x0", "x1", "x2", "value_real", "value_imag")
    assert (table["x0"] == points[:, 0]).all() and (table["value_imag"] == values.imag).all()


def test_a_grid_function(cli):
    ended = cli("run cli_model.py:parity --shape 2 --dim 70 --workers 0 --out r.zarr --progress")
    assert ended.status == 0
    assert ended.out.endswith("x1=-1 x69=-1\n")
    assert ended.err.startswith("round 1: ")


def test_a_labelled_array_off_the_grid(cli):
    hours = np.arange(2000) * 0.5
    level = ("time", np.cos(2 * np.pi * hours / 12.42))
    coordinates = {"time": ("time", hours, {"units": "h"})}
    xarray.Dataset({"level": level, "other": level}, coordinates).to_netcdf(
        "a.nc", engine="h5netcdf"
    )
    assert "--variable" in cli("run a.nc --workers 0 --out r.zarr").err
    assert cli("run a.nc --variable level -k 2 --off-grid --workers 0 --out r.zarr").status == 0
    assert cli("show r.zarr").out.split()[-2:] == ["12.42", "h"]


def test_every_option_reaches_the_job(cli, monkeypatch):
    calls = []

    def run(signal, goal, method, **job):
        calls.append((goal, method, job))
        return spectrum_of([], [], (8,))

    monkeypatch.setattr(api, "run", run)
    start = "run cli_model.py:wave --dim 3 --bandwidth 8 --out r.zarr"
    cli(
        f"{start} -k 5 --tol 0.1 --noise 2 --max-samples 1e6 --max-bytes 2MB --off-grid --seed 7 "
        "--method dense --scheduler tcp://127.0.0.1:1 --task-timeout 9 --overwrite "
        "--storage-option anon=true"
    )
    cli(start)
    (goal, method, job), (default_goal, default_method, default_job) = calls
    assert (goal, method) == (Goal(5, 0.1, 2, 10**6, 2 * 10**6, True, 7), "dense")
    expected = {"workers": None, "client": "tcp://127.0.0.1:1", "store": "r.zarr"}
    expected |= {"overwrite": True, "storage_options": {"anon": True}, "task_timeout": 9}
    assert {name: job[name] for name in expected} == expected
    assert (default_goal, default_method) == (Goal(), "auto")
    assert default_job["workers"] >= 1
    assert default_job["after_round"] is None


def test_an_incomplete_result_is_stored_and_exits_with_3(cli):
    status, out, err = cli(f"run cli_model.py:wave {WAVE} --max-samples 3")
    assert status == 3
    assert out.startswith("status  incomplete")
    assert err.count("warning:") == 1
    assert "max_samples" in err
    assert dsfft.load("r.zarr").report.status == "incomplete"
    assert cli(f"run cli_model.py:wave {WAVE}").status == 0


def test_another_job_needs_overwrite(cli):
    cli(f"run cli_model.py:wave {WAVE}")
    other = "run cli_model.py:wave --bandwidth 8,4,4 --period 2pi,1,1 --workers 0 --out r.zarr"
    status, _, err = cli(other)
    assert status == 1
    assert "overwrite" in err
    assert cli(f"{other} --overwrite").status == 0


def test_a_dry_run_calls_nothing_and_writes_nothing(cli):
    status, out, _ = cli("run cli_model.py:broken --dim 1000 --bandwidth 20 -k 256 -o r --dry-run")
    assert status == 0
    assert "samples" in out
    assert not os.path.exists("r")


def test_a_dry_run_of_a_remote_cube_fetches_no_chunk(cli, http):
    zarr.create_array("cube.zarr", shape=(4096,) * 3, chunks=(128,) * 3, dtype="complex64")
    status, out, _ = cli(f"run {http.url}/cube.zarr -k 200 --dry-run")
    assert status == 0
    assert "of 32,768 chunks" in out
    assert "of 550 GB" in out
    assert not [hit for hit in http.hits if "/c/" in hit.path]


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("", ""),
        ("fly", "fly"),
        ("run", "SOURCE"),
        ("run cli_model.py:wave --dim 3 --bandwidth 8", "--out"),
        ("run cli_model.py -o r", "cli_model.py:name"),
        ("run cli_model.py:wave -o r --bandwidth 8", "--dim"),
        ("run cli_model.py:wave -o r --dim 3", "--bandwidth"),
        ("run cli_model.py:wave -o r --dim 3 --bandwidth 8,8", "3 axes"),
        ("run cli_model.py:wave -o r --dim 3 --shape 8,8", "--dim is 3"),
        ("run cli_model.py:wave -o r --shape 8 --period 2", "--period"),
        ("run cli_model.py:wave -o r --shape 8 --variable v", "--variable"),
        ("run cli_model.py:absent -o r --shape 8", "absent"),
        ("run cli_model.py:wave -o r --dim 3 --bandwidth 8 --method fast", "phaseshift"),
        ("run a.npy -o r --dim 3", "--dim"),
        ("run a.npy:v -o r", "a.npy --variable v"),
        ("run a.npy -o r --outputs 2", "--outputs"),
        ("run a.npy -o r --frequency-range 1,2", "not a table"),
        ("run a.npy -o r --frequency-range 1", "LOW,HIGH"),
        ("run a.npy -o r --select 0", "AXIS=VALUE"),
        ("run a.npy -o r --select 0=1 --select 0=2", "twice"),
        ("run a.npy -o r --axes time", "numbered 0 to 0"),
        ("run cli_model.py:wave -o r --inputs absent.toml", "absent.toml"),
        ("run cli_model.py:wave -o r --inputs absent.toml --dim 3", "--dim"),
        ("run cli_model.py:wave -o r --shape 8 --missing drop", "skip"),
        ("run cli_model.py:wave -o r --shape 8 --x time", "--x"),
        ("run a.npy -o r -k 0", "k must be"),
        ("run a.npy -o r --tol nan", "tol"),
        ("run a.npy -o r --workers -1", "--workers"),
        ("run a.npy -o r --workers 2 --scheduler tcp://127.0.0.1:1", "not both"),
    ],
)
def test_bad_usage_exits_with_2(cli, line, words):
    np.save("a.npy", np.ones(8))
    status, out, err = cli(line)
    assert status == 2
    assert words in err
    assert "Traceback" not in err
    assert ("Usage" in out) if not line else (out == "")
    assert not os.path.exists("r")


def test_a_traceback_is_printed_only_when_asked(cli):
    status, _, err = cli(f"run cli_model.py:broken {WAVE}")
    assert status == 1
    assert "[red]mesh[/oops]" in err
    assert "point" in err
    assert "Traceback" not in err
    status, _, err = cli(f"run cli_model.py:broken {WAVE} --traceback")
    assert status == 1
    assert "Traceback" in err
    assert "in broken" in err
    assert "hunter2" not in err
    assert "sig=abc" not in err


@pytest.mark.slow
@pytest.mark.parametrize(
    "line",
    [
        "run {url}/absent.npy?token=hunter2 --dry-run --traceback",
        "show {url}/absent.zarr --traceback",
        "run {url}/a.npy --dim 2 --dry-run",
        "show r.zarr {url}/extra",
        "show r.zarr --storage-option key=a secret=hunter2",
        "show r.zarr --storage-option hunter2",
        "show hunter2.zarr --storage-option secret=hunter2",
    ],
)
def test_no_credential_is_printed(cli, http, line):
    status, out, err = cli(line.format(url=http.url.replace("://", "://me:hunter2@")))
    assert status in (1, 2)
    assert err.count("error:") == 1
    assert "hunter2" not in out + err


@pytest.mark.slow
def test_the_demo_runs_twice_and_fails_on_a_wrong_result(cli, monkeypatch):
    status, out, _ = cli("demo --workers 0")
    assert status == 0
    assert "64 of 64 frequencies right, 0 spurious" in out
    assert Path("dsfft-demo.zarr").is_dir()

    def load(store):
        spectrum = dsfft.load(store)
        spectrum.frequencies[-1, -1] += 1
        return spectrum

    monkeypatch.setattr(demo, "load", load)
    status, out, _ = cli("demo --workers 0")
    assert status == 1
    assert "63 of 64 frequencies right, 1 spurious" in out
