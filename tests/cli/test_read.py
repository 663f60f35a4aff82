import csv
import json
import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from tests.support.spectra import AWKWARD_NAMES, awkward_spectrum, spectrum_of, spectrum_of_array

AXES = {"names": ("time", "depth"), "spacing": (0.5, None), "units": ("h", "")}


def strict_json(text):
    return json.loads(text, parse_constant=lambda name: pytest.fail(f"{name} is not JSON"))


def read_csv(path, **options):
    with open(path, newline="", encoding="utf-8") as file:
        return list(csv.reader(file, **options))


@pytest.fixture
def saved(cli):
    spectrum = spectrum_of_array(np.random.default_rng(0).normal(size=(10, 3)), **AXES)
    spectrum.save("r.zarr")
    return spectrum


def test_show(cli):
    spectrum_of([[4.25, 0], [0, 1]], [2, 1], (102, 8), **AXES).save("r.zarr")
    status, out, err = cli("show r.zarr --top 1")
    assert (status, err) == (0, "")
    assert out.startswith("status  exact")
    assert out.splitlines()[-2].split()[3:] == ["time=4.2500", "0.08333333", "1/h", "12", "h"]
    assert out.endswith("1 more mode\n")


def test_json_has_every_mode_at_full_precision(cli, saved):
    document = strict_json(cli("show r.zarr --json").out)
    assert document["report"]["status"] == "exact"
    assert document["report"]["history"][0]["residual"] is None
    assert document["problem"]["shape"] == [10, 3]
    assert document["frequencies"] == saved.frequencies.tolist()
    assert [complex(*pair) for pair in document["coefficients"]] == saved.coefficients.tolist()
    assert document["physical_frequencies"] == [[w / 5, None] for w in saved.frequencies[:, 0]]
    document = strict_json(cli("show r.zarr --json --top 2").out)
    assert (document["modes"], len(document["frequencies"])) == (30, 2)


def test_csv_and_npz_lose_nothing(cli, saved):
    assert cli("export r.zarr --out modes.CSV").status == 0
    header, *rows = read_csv("modes.CSV")
    columns = dict(zip(header, np.array(rows, dtype=float).T, strict=True))
    assert (columns["frequency_depth"] == saved.frequencies[:, 1]).all()
    assert (columns["real"] + 1j * columns["imag"] == saved.coefficients).all()
    assert (columns["physical_frequency_time [1/h]"] == saved.frequencies[:, 0] / 5).all()

    assert cli("export r.zarr --out new/modes.npz").status == 0
    with np.load("new/modes.npz", allow_pickle=False) as file:
        arrays = dict(file)
    assert (arrays["frequencies"] == saved.frequencies).all()
    assert (arrays["coefficients"] == saved.coefficients).all()
    assert arrays["names"].tolist() == ["time", "depth"]
    assert strict_json(arrays["report"].item())["samples"] == 1234


@pytest.mark.slow
@pytest.mark.parametrize(("name", "magic"), [("a.png", b"\x89PNG"), ("a.pdf", b"%PDF")])
def test_plot(cli, saved, name, magic):
    assert cli(f"plot r.zarr --out {name}").status == 0
    assert Path(name).read_bytes().startswith(magic)


def test_a_job_with_no_modes_yet_can_be_read(cli):
    report = {"status": "incomplete", "residual": np.nan, "history": ()}
    spectrum_of([], [], (20,) * 1000, "function", report=report).save("r.zarr")
    assert cli("show r.zarr")[::2] == (0, "")
    assert strict_json(cli("show r.zarr --json").out)["report"]["residual"] is None
    assert "incomplete" in cli("export r.zarr --out a.csv").err
    assert len(read_csv("a.csv")) == 1


def test_names_stay_text(cli):
    awkward_spectrum().save("r.zarr")
    out = cli("show r.zarr").out
    assert f"{AWKWARD_NAMES[0]}=-1" in out
    assert all(line.isprintable() for line in out.split("\n"))
    assert strict_json(cli("show r.zarr --json").out)["problem"]["names"] == list(AWKWARD_NAMES)
    cli("export r.zarr --out a.csv")
    assert all(cell[0].isalpha() and cell.isprintable() for cell in read_csv("a.csv")[0])
    assert len(read_csv("a.csv", delimiter=";")[0]) == 1


@pytest.mark.slow
def test_a_terminal_that_cannot_spell_a_name(cli):
    awkward_spectrum(["λ"]).save("r.zarr")
    environment = {**os.environ, "PYTHONIOENCODING": "ascii"}
    out = subprocess.check_output(
        [sys.executable, "-m", "dsfft", "show", "r.zarr"], env=environment
    )
    assert rb"\u03bb=-1" in out


@pytest.mark.parametrize(
    ("line", "status", "words"),
    [
        ("show absent.zarr --json", 1, "absent.zarr"),
        ("show r.zarr --top -1", 2, "--top"),
        ("show r.zarr --object 1", 2, "one spectrum"),
        ("export r.zarr --samples --out a.csv", 1, "without its samples"),
        ("export r.zarr", 2, "--out"),
        ("export r.zarr --out a.xlsx", 2, ".csv, .npz"),
        ("export r.zarr --out s3://bucket/a.csv", 2, "local file"),
        ("plot r.zarr --out picture", 2, ".png"),
        ("export r.zarr --out folder.csv", 1, "Cannot write folder.csv"),
    ],
)
def test_failures_leave_nothing_behind(cli, saved, line, status, words):
    os.mkdir("folder.csv")
    ended = cli(line)
    assert (ended.status, ended.out) == (status, "")
    assert words in ended.err
    assert "Traceback" not in ended.err
    assert sorted(os.listdir()) == ["folder.csv", "r.zarr"]
