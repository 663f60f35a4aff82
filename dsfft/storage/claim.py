"""One writer per store: a lock where the file system has them, and a lease elsewhere."""

import contextlib
import errno
import json
import os
import secrets
import socket
import sys
import threading
import time
from collections.abc import Callable, Iterator

from dsfft.core.errors import StoreError
from dsfft.storage.background import tidy
from dsfft.storage.objects import SCRATCH, Folder, Objects

_LOCK = f"{SCRATCH}lock"
_CLAIM = f"{SCRATCH}claim-"
# A lease is renewed this often, and has run out after several missed renewals.
RENEW_SECONDS = 3.0
LEASE_SECONDS = 20.0

_locks: set[int] = set()


def _drop_inherited_locks() -> None:
    # A forked child of the user's function may outlive the job, and must not keep its lock.
    while _locks:
        os.close(_locks.pop())


if sys.platform != "win32":
    os.register_at_fork(after_in_child=_drop_inherited_locks)


@contextlib.contextmanager
def claim(objects: Objects) -> Iterator[Callable[[], None]]:
    """Hold the store, and yield a check that raises if another job has since taken it."""
    with contextlib.ExitStack() as stack:
        held = not objects.rewritable
        if isinstance(objects, Folder):
            held = stack.enter_context(_lock(objects))
        yield (lambda: None) if held else stack.enter_context(_Lease(objects)).check


def _in_use(objects: Objects, holder: str = "another job") -> StoreError:
    return StoreError(
        f"The store {objects.name} is in use by {holder}. "
        "Wait for that job or stop it, or choose another store."
    )


@contextlib.contextmanager
def _lock(folder: Folder) -> Iterator[bool]:
    """Yield whether the file system could lock. The kernel frees the lock of a dead job."""
    path = folder.path / _LOCK
    new = not folder.path.exists()
    with folder.failing_to("write to"):
        descriptor = _take_lock(folder)
    try:
        if descriptor is not None:
            _locks.add(descriptor)
            with os.scandir(path.parent) as entries:
                drafts = [f"log/{e.name}" for e in entries if e.name.startswith("dsfft.draft-")]
            folder.delete(drafts)
        yield descriptor is not None
    finally:
        with contextlib.suppress(OSError):
            path.unlink(missing_ok=True)
        if descriptor in _locks:
            _locks.remove(descriptor)
            os.close(descriptor)
        with contextlib.suppress(OSError):
            path.parent.rmdir()
            if new:
                folder.path.rmdir()


def _take_lock(folder: Folder) -> int | None:
    path = folder.path / _LOCK
    while True:
        path.parent.mkdir(parents=True, exist_ok=True)
        if sys.platform == "win32":
            return None
        import fcntl

        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError as error:
            os.close(descriptor)
            if error.errno in (errno.EAGAIN, errno.EACCES):
                raise _in_use(folder) from None
            return None
        # The last holder removes the file, perhaps between our opening and our locking it.
        with contextlib.suppress(FileNotFoundError):
            if os.path.samestat(os.fstat(descriptor), path.stat()):
                return descriptor
        os.close(descriptor)


class _Lease:
    """Each claimant writes an object of its own, and then looks for those of others."""

    def __init__(self, objects: Objects) -> None:
        self._objects = objects
        self._key = _CLAIM + secrets.token_hex(8)
        self._owner = {"machine": _machine(), "pid": os.getpid(), "born": _birth(os.getpid())}
        self._over = threading.Event()
        self._lost = False
        self._renewer = threading.Thread(target=self._renew, name="dsfft-lease", daemon=True)

    def __enter__(self) -> "_Lease":
        for key in self._rivals():
            self._outlast(key)
        self._write()
        if self._rivals():
            self._objects.delete([self._key])
            raise _in_use(self._objects)
        self._renewer.start()
        return self

    def __exit__(self, failure: object, *_: object) -> None:
        self._over.set()
        if failure is None:
            tidy(self._release, LEASE_SECONDS)
        else:
            tidy(self._release)

    def _release(self) -> None:
        self._renewer.join()
        self._objects.delete([self._key])

    def check(self) -> None:
        if self._lost or self._over.is_set():
            raise _in_use(self._objects, "another job, which took it while this one was stalled")

    def _rivals(self) -> list[str]:
        keys = self._objects.keys("log")
        return [key for key in keys if key.startswith(_CLAIM) and key != self._key]

    def _outlast(self, key: str) -> None:
        """Remove a dead job's claim, or raise."""
        first = self._objects.get(key)
        if first is None:
            return
        try:
            owner = json.loads(first)
            machine, pid, born = owner["machine"], int(owner["pid"]), owner["born"]
        except (ValueError, KeyError, TypeError):
            machine, pid, born = "", 0, None
        if machine == self._owner["machine"] and _birth(pid) != born:
            self._objects.delete([key])
            return
        # Watching for a renewal needs no agreement between the clocks of two machines.
        deadline = time.monotonic() + LEASE_SECONDS
        while (latest := self._objects.get(key)) and time.monotonic() < deadline:
            if latest != first:
                raise _in_use(self._objects, f"process {pid} on {str(machine).split(' ')[0]!r}")
            time.sleep(RENEW_SECONDS / 6)
        self._objects.delete([key])

    def _write(self) -> None:
        record = {**self._owner, "renewed": time.time()}
        self._objects.put({self._key: json.dumps(record).encode()})

    def _renew(self) -> None:
        while not self._lost and not self._over.wait(RENEW_SECONDS):
            with contextlib.suppress(StoreError):
                self._lost = self._objects.get(self._key) is None
                if not self._lost:
                    self._write()


def _machine() -> str:
    """A name that two processes share only if they see the same process ids."""
    name = socket.gethostname()
    with contextlib.suppress(OSError), open("/proc/sys/kernel/random/boot_id") as boot:
        name += f" {boot.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    return name


def _birth(pid: int) -> int | None:
    """When a process began, in seconds after boot, or None if it has ended."""
    import psutil

    try:
        process = psutil.Process(pid)
        if process.status() != psutil.STATUS_ZOMBIE:
            return round(process.create_time() - psutil.boot_time())
    except psutil.Error:
        pass
    return None
