import subprocess
import sys

import pytest

from tests.support.pages import ROOT, example_command

pytestmark = pytest.mark.slow

HEAVY = {"distributed", "zarr", "matplotlib", "numba", "pandas"}
SMALL_JOBS = """
import numpy as np, dsfft
x = np.random.default_rng(0).random(500)
dsfft.transform(x, 10)
dsfft.transform(x.reshape(50, 10), 5, axes=0)
dsfft.transform(dsfft.Model(lambda x: x.prod(axis=1), [(0, 1)] * 3)).sensitivity()
"""


def loaded(*arguments, cwd=None):
    command = [sys.executable, "-X", "importtime", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True, cwd=cwd).stderr
    names = {line.rpartition("|")[2].strip().partition(".")[0] for line in log.splitlines()}
    assert "dsfft" in names
    return names


@pytest.mark.parametrize("arguments", [["-c", "import dsfft"], ["-m", "dsfft", "run", "-h"]])
def test_starting_loads_nothing_heavy(arguments):
    assert not loaded(*arguments) & HEAVY


def test_the_first_example_compiles_nothing(tmp_path):
    assert "numba" not in loaded(*example_command(ROOT / "README.md", tmp_path), cwd=tmp_path)


def test_small_jobs_compile_nothing():
    assert "numba" not in loaded("-c", SMALL_JOBS)
