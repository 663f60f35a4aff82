import subprocess
import sys

import numpy as np
import pytest
import zarr

from dsfft import DsfftError, open_array
from dsfft.core import memory


@pytest.mark.parametrize(
    ("membership", "limits"),
    [
        ("0::/job/step/task", {"job/memory.max": "2000000000", "job/step/memory.max": "max"}),
        ("5:cpu:/x\n4:memory:/job/step", {"memory/job/memory.limit_in_bytes": "2000000000"}),
        ("0::/outside/the/container", {"memory.max": "2000000000"}),
    ],
)
def test_the_tightest_cgroup_counts(membership, limits, tmp_path, monkeypatch):
    for name, text in {"membership": membership, **limits}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    assert memory.available_bytes() < 2e9
    assert list(memory._cgroup_limits()) == [2e9]


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="psutil reads limits on Linux")
def test_ulimit_counts():
    script = """
import psutil, resource
from dsfft.core.memory import available_bytes
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 10**8, -1))
print(available_bytes())
"""
    assert 5e7 < int(subprocess.check_output([sys.executable, "-c", script])) <= 1e8


@pytest.mark.parametrize("length", [10**12, 100])
def test_a_chunk_too_large_for_memory_is_refused(length):
    signal = open_array(zarr.create_array({}, shape=(length,), chunks=(10**12,), dtype="f8"))
    with pytest.raises(DsfftError, match=r"one chunk.*16,000.0 GB.*smaller chunks"):
        signal.sample(np.array([[0]]))
