"""A model that keeps a ledger of its samples, and jobs and clusters in processes of their own."""

import contextlib
import json
import os
import signal
import socket
import subprocess
import sys
import threading
import time
from pathlib import Path

import numpy as np
import psutil

import dsfft
from dsfft.sampling.planted import Planted, random_modes

ROOT = Path(__file__).parents[2]
BANDWIDTH = 20


class Model:
    """Planted modes. Each evaluated point is added to a ledger, whichever process evaluates it.

    A file in `folder` named "die" or "hang" makes one call do that; "die-always" and
    "hang-always" make every call, once the ledger has as many points as the file says.
    """

    def __init__(self, folder, dim=6, k=12, seed=1, delay=0.0):
        self.folder, self.dim, self.k, self.delay = str(folder), dim, k, delay
        self.arguments = (self.folder, dim, k, seed, delay)
        self.planted = Planted(*random_modes((BANDWIDTH,) * dim, k, seed))

    def __call__(self, points):
        rows = np.atleast_2d(points)
        if self._ordered("die"):
            os.kill(os.getpid(), signal.SIGKILL)
        if self._ordered("hang"):
            time.sleep(120)
        time.sleep(self.delay * len(rows))
        record = np.column_stack([np.full(len(rows), os.getpid()), rows])
        with open(f"{self.folder}/ledger", "ab", buffering=0) as ledger:
            ledger.write(record.tobytes())
        values = self.planted(rows)
        return values if points.ndim == 2 else values[0]

    def _ordered(self, fault):
        with contextlib.suppress(FileNotFoundError):
            os.unlink(f"{self.folder}/{fault}")
            return True
        always = Path(self.folder, f"{fault}-always")
        return always.exists() and self.count() >= int(always.read_text())

    def order(self, fault, after=0):
        draft = Path(self.folder, "order")
        draft.write_text(str(after))
        draft.replace(Path(self.folder, fault))

    def signal(self, **options):
        return dsfft.Function(self, self.dim, BANDWIDTH, **options)

    def command(self, *options, **settings):
        """`dsfft run` on this model, as a file in its folder, in a process of its own."""
        source = f"from {__name__} import Model\nf = Model{self.arguments!r}\n"
        Path(self.folder, "model.py").write_text(source)
        signal = ("model.py:f", "--dim", self.dim, "--bandwidth", BANDWIDTH)
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        return process(
            "-m", "dsfft", "run", *signal, *options, cwd=self.folder, **pipes, **settings
        )

    def run(self, *options, status=0, **settings):
        """What that command prints."""
        with self.command(*options, **settings) as child:
            said = child.communicate(timeout=180)[0]
        assert child.returncode == status, said
        return said

    def _ledger(self):
        path, width = Path(self.folder, "ledger"), self.dim + 1
        numbers = np.fromfile(path) if path.exists() else np.zeros(0)
        return numbers[: len(numbers) // width * width].reshape(-1, width)

    def points(self):
        return self._ledger()[:, 1:]

    def pids(self):
        return set(self._ledger()[:, 0].astype(int).tolist())

    def count(self):
        path = Path(self.folder, "ledger")
        return path.stat().st_size // (8 * (self.dim + 1)) if path.exists() else 0

    def forget(self):
        Path(self.folder, "ledger").unlink(missing_ok=True)

    def found(self, spectrum):
        """Whether a spectrum is exactly the planted one."""
        rows = map(tuple, self.planted.frequencies.tolist())
        truth = dict(zip(rows, self.planted.coefficients, strict=True))
        rows = map(tuple, spectrum.frequencies.tolist())
        found = dict(zip(rows, spectrum.coefficients, strict=True))
        right = found.keys() == truth.keys() and all(abs(found[w] - truth[w]) < 1e-9 for w in truth)
        return right and spectrum.report.status == "exact"


def snapshot(folder):
    """Every file below a folder, with its bytes and the time it was written."""
    files = sorted(path for path in Path(folder).rglob("*") if path.is_file())
    return {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}


def stored_samples(store):
    """The number of distinct items in a store's log, read with NumPy alone."""
    items = set()
    for path in Path(store).rglob("values-*"):
        with contextlib.suppress(FileNotFoundError), np.load(path) as file:  # a job may merge it
            for request, start, stop in (map(int, name.split("-")) for name in file):
                items.update((path.parent, request, item) for item in range(start, stop))
    return len(items)


def until(condition, seconds=90.0):
    deadline = time.monotonic() + seconds
    while not (value := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return value


def alive(pid):
    try:
        return psutil.Process(pid).status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def family(child):
    return [member.pid for member in psutil.Process(child.pid).children(recursive=True)]


@contextlib.contextmanager
def process(*arguments, env=None, **options):
    """Python with these arguments, in a group that is killed at the end."""
    settings = {**os.environ, "PYTHONPATH": str(ROOT), **(env or {})}
    command = [sys.executable, *map(str, arguments)]
    with subprocess.Popen(command, env=settings, start_new_session=True, **options) as child:
        try:
            yield child
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(child.pid, signal.SIGKILL)


def job(model, **arguments):
    """`transform` on a model, in a process of its own."""
    code = (
        "import dsfft, signal; from tests.support.jobs import Model\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        f"dsfft.transform(Model{model.arguments!r}.signal(), **{arguments!r})"
    )
    return process("-c", code, stderr=subprocess.PIPE, text=True)


class Cluster(contextlib.ExitStack):
    """A scheduler and workers on loopback, started by Dask's own commands."""

    def __init__(self, folder, env=None):
        super().__init__()
        self.folder = Path(folder)
        file = self.folder / f"scheduler-{time.monotonic_ns()}.json"
        options = ("--host", "127.0.0.1", "--port", 0, "--scheduler-file", file)
        self.scheduler = self._dask("scheduler", *options, env=env)

        def address():
            with contextlib.suppress(OSError, ValueError):
                return json.loads(file.read_text())["address"]

        self.address = until(address)

    def _dask(self, *arguments, env=None):
        options = ("--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        command = ("-m", "dask", *arguments, *options)
        child = process(*command, env=env, cwd=self.folder, stderr=subprocess.DEVNULL)
        return self.enter_context(child)

    def worker(self, threads=1, nanny=False, env=None, link=None):
        """With a `Link`, all of the worker's traffic passes through it."""
        address, place = self.address, ("--host", "127.0.0.1")
        if link is not None:
            with socket.create_server(("127.0.0.1", 0)) as spare:
                own = f"tcp://127.0.0.1:{spare.getsockname()[1]}"
            address = link.to(address)
            place = ("--listen-address", own, "--contact-address", link.to(own))
        options = ("--nthreads", threads, "--memory-limit", 0, "--nanny" if nanny else "--no-nanny")
        return self._dask("worker", address, *place, *options, env=env)

    def wait(self, workers):
        from distributed import Client

        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=90)


class Link(contextlib.ExitStack):
    """A relay on loopback that, once `cut` is set, drops all that is sent and closes nothing."""

    def __init__(self):
        super().__init__()
        self.cut = threading.Event()

    def to(self, address):
        server = self.enter_context(socket.create_server(("127.0.0.1", 0)))
        port = int(address.rpartition(":")[2])
        threading.Thread(target=self._accept, args=(server, port), daemon=True).start()
        return f"tcp://127.0.0.1:{server.getsockname()[1]}"

    def _accept(self, server, port):
        with contextlib.suppress(OSError):
            while True:
                near = self.enter_context(server.accept()[0])
                far = self.enter_context(socket.create_connection(("127.0.0.1", port)))
                for ends in ((near, far), (far, near)):
                    threading.Thread(target=self._pass, args=ends, daemon=True).start()

    def _pass(self, source, target):
        with contextlib.suppress(OSError):
            while data := source.recv(2**16):
                if not self.cut.is_set():
                    target.sendall(data)
