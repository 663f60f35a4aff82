"""Settings for every test. They go in the environment, so that child processes share them."""

import os
from pathlib import Path

import pytest
from hypothesis import settings

# Test processes share the cores, and BLAS threads that spin while they wait slow them all.
for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(name, "1")

# Output is compared as plain text, and no figure opens a window.
for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
    os.environ.pop(name, None)
os.environ["MPLBACKEND"] = "Agg"

# No test may look for a cloud's credentials on the network.
os.environ["AWS_EC2_METADATA_DISABLED"] = "true"

settings.register_profile("repeatable", derandomize=True, deadline=None, database=None)
settings.load_profile("repeatable")


@pytest.fixture(scope="session")
def measured():
    """`measured(name)` is the path of a file of real measurements. Without it, the test skips."""

    def find(name):
        path = Path(os.environ.get("DSFFT_DATA", ""), name)
        if not (os.environ.get("DSFFT_DATA") and path.exists()):
            pytest.skip(f"needs {name} in the folder that DSFFT_DATA names")
        return path.resolve()

    return find
