"""Dask workers on this machine, for one job.

They are plain subprocesses, and not the `multiprocessing` children of `LocalCluster`, which run
the user's script again and so need a `__main__` guard in it. They also import Dask while the
scheduler does, and end with the job however it ends.
"""

import contextlib
import json
import logging
import os
import pickle
import signal
import subprocess
import sys
import time
from importlib.util import find_spec

from dsfft.core.errors import ClusterError
from dsfft.execution.cluster import Cluster

LOOPBACK = "127.0.0.1"
_START = (
    "import json, sys; sys.path[:] = json.loads(sys.argv.pop()); "
    "from dsfft.execution.worker import main; main()"
)
# Each worker has one core's worth of work, so the libraries in it get one thread.
_THREAD_LIMITS = ("OMP", "OPENBLAS", "MKL", "NUMEXPR", "NUMBA")
# Time for a model's own clean-up, before its process is killed.
_EXIT_SECONDS = 1.5
# Each worker may die this often without any task finishing; more than a task's tries explain.
_MOST_DEATHS = 8


class LocalWorkers(Cluster):
    local = True

    def __init__(self, count: int, dashboard: bool) -> None:
        super().__init__(None)
        self.expected = count
        self._dashboard = dashboard and find_spec("bokeh") is not None
        self._processes: list[subprocess.Popen] = []
        self._settings = b""
        self._progress = self._deaths = 0

    def start(self) -> None:
        for _ in range(self.expected):
            self._processes.append(_spawn())
        import dask
        from distributed import Client, LocalCluster

        # A compiled model may hold the GIL, and so stop the heartbeat, for as long as it likes.
        ttl = dask.config.get("distributed.scheduler.worker-ttl")
        settings = {"distributed.scheduler.worker-ttl": None if ttl == "5 minutes" else ttl}
        with dask.config.set(settings):
            cluster = LocalCluster(
                n_workers=0,
                host=LOOPBACK,
                scheduler_port=0,
                dashboard_address=f"{LOOPBACK}:0",
                silence_logs=logging.CRITICAL,
                # Every death comes back to the job, which retries in smaller tasks.
                scheduler_kwargs={"dashboard": self._dashboard, "allowed_failures": 0},
            )
        self._stack.callback(cluster.close)
        self.client = Client(cluster, set_as_default=False)
        self._settings = pickle.dumps((cluster.scheduler_address, dask.config.config))
        for process in self._processes:
            self._configure(process)

    def dashboard(self) -> str | None:
        return super().dashboard() if self._dashboard else None

    def replace_dead(self, progress: int) -> None:
        if progress != self._progress:
            self._progress, self._deaths = progress, 0
        for slot, process in enumerate(self._processes):
            if process.poll() is None:
                continue
            _kill(process)
            self._deaths += 1
            if self._deaths > _MOST_DEATHS * self.expected:
                raise ClusterError(
                    f"The local workers keep dying, the last with exit code {process.returncode}. "
                    "See what they printed above, or run without workers."
                )
            self._processes[slot] = _spawn()
            self._configure(self._processes[slot])

    def can_restart(self, worker: str) -> bool:
        return True

    def restart(self, worker: str) -> None:
        pid = self._describe(worker).get("name")
        for process in self._processes:
            if process.pid == pid:
                _kill(process)

    def close(self) -> None:
        deadline = time.monotonic() + _EXIT_SECONDS
        try:
            for process in self._processes:
                process.terminate()
            self._disconnect()
            for process in self._processes:
                with contextlib.suppress(subprocess.TimeoutExpired):
                    process.wait(max(0.0, deadline - time.monotonic()))
        finally:
            while self._processes:
                _kill(self._processes.pop())
            self._stack.close()

    def _configure(self, process: subprocess.Popen) -> None:
        assert process.stdin is not None
        with contextlib.suppress(BrokenPipeError):  # `replace_dead` will find it dead
            process.stdin.write(self._settings)
            process.stdin.flush()


def _spawn() -> subprocess.Popen:
    limits = {f"{library}_NUM_THREADS": "1" for library in _THREAD_LIMITS}
    path = json.dumps([os.path.abspath(entry) for entry in sys.path])
    try:
        # In a session of its own, a worker misses the terminal's Ctrl-C, and can be killed
        # together with any simulator that it has started.
        return subprocess.Popen(
            [sys.executable, "-u", "-P", "-c", _START, path],
            stdin=subprocess.PIPE,
            env={**limits, "VECLIB_MAXIMUM_THREADS": "1", **os.environ},
            start_new_session=True,
        )
    except OSError as error:
        raise ClusterError(f"Cannot start a local worker ({error}). Ask for fewer.") from error


def _kill(process: subprocess.Popen) -> None:
    assert process.stdin is not None
    if process.stdin.closed:
        return
    with contextlib.suppress(ProcessLookupError, PermissionError):
        if sys.platform == "win32":
            process.kill()
        else:
            os.killpg(process.pid, signal.SIGKILL)
    process.wait()
    with contextlib.suppress(BrokenPipeError):
        process.stdin.close()
