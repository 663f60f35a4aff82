import errno
import fcntl
import json
import os
import subprocess

import pytest
import zarr

from dsfft.core.errors import StoreError
from dsfft.storage import claim as claims
from dsfft.storage.claim import claim
from dsfft.storage.objects import Folder, open_objects
from tests.support.jobs import alive, process, until

STALE = "log/dsfft.claim-0"


@pytest.fixture
def memory(monkeypatch):
    monkeypatch.setattr(claims, "RENEW_SECONDS", 0.05)
    return open_objects(zarr.storage.MemoryStore(), None, write=True)


@pytest.mark.parametrize("kind", ["lock", "lease", "no locks"])
def test_one_holder_at_a_time(tmp_path, memory, monkeypatch, kind):
    def unsupported(*_):
        raise OSError(errno.ENOSYS, "Function not implemented")

    if kind == "no locks":
        monkeypatch.setattr(fcntl, "flock", unsupported)
    objects = memory if kind == "lease" else Folder(tmp_path / "out")
    for _ in range(2):
        with claim(objects) as check:
            for _ in range(2):
                with pytest.raises(StoreError, match="in use"), claim(objects):
                    pass
            check()
    assert objects.top() == []


@pytest.mark.slow
def test_a_dead_jobs_lock_does_not_block_even_if_its_child_lives(tmp_path):
    code = (
        "import os, sys, time\n"
        "from dsfft.storage.claim import claim, Folder\n"
        "with claim(Folder(sys.argv[1])):\n"
        "    if not os.fork(): print(os.getpid(), flush=True)\n"
        "    time.sleep(100)"
    )
    with process("-c", code, tmp_path, stdout=subprocess.PIPE) as holder:
        child = int(holder.stdout.readline())
        with pytest.raises(StoreError, match="in use"), claim(Folder(tmp_path)):
            pass
        holder.kill()
        holder.wait()
        with claim(Folder(tmp_path)):
            assert alive(child)


@pytest.mark.parametrize("here", [True, False])
def test_a_dead_jobs_lease_does_not_block(memory, monkeypatch, here):
    # On this machine its process is looked up, and the lease need not run out.
    monkeypatch.setattr(claims, "LEASE_SECONDS", 10_000 if here else 0.2)
    owner = {"machine": claims._machine() if here else "far", "pid": os.getpid(), "born": -1}
    memory.put({STALE: json.dumps(owner).encode()})
    with claim(memory):
        assert memory.get(STALE) is None


def test_a_job_learns_that_its_lease_was_taken(memory):
    with claim(memory) as check:

        def refused():
            memory.delete(memory.keys("log"))
            try:
                check()
            except StoreError as error:
                return "stalled" in str(error)

        assert until(refused)
