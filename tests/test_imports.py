import subprocess
import sys

import pytest

HEAVY = {"distributed", "zarr", "matplotlib", "numba"}


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments", [["-c", "import dsfft"], ["-m", "dsfft", "--help"], ["-m", "dsfft", "run", "-h"]]
)
def test_starting_loads_nothing_heavy(arguments):
    command = [sys.executable, "-X", "importtime", *arguments]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    loaded = {line.rpartition("|")[2].strip().partition(".")[0] for line in log.splitlines()}
    assert "dsfft" in loaded
    assert not loaded & HEAVY
