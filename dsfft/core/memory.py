"""Refusing work that cannot fit in memory."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from dsfft.core.errors import ArgumentError

# Needs below this are never refused, which spares small jobs the look-up.
_ALWAYS_FITS = 2**26
_MEMBERSHIP, _CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def available_bytes() -> int:
    """The memory that this process can still take, within its cgroups' limits and `ulimit`."""
    import psutil

    process = psutil.Process()
    used = process.memory_info()
    room = [psutil.virtual_memory().available, *(limit - used.rss for limit in _cgroup_limits())]
    for name, taken in (("RLIMIT_AS", used.vms), ("RLIMIT_DATA", getattr(used, "data", 0))):
        if hasattr(psutil, name) and (limit := process.rlimit(getattr(psutil, name))[0]) >= 0:
            room.append(limit - taken)
    return max(0, int(min(room)))


def _cgroup_limits() -> Iterator[int]:
    """The limits of this process's cgroup and of those above it, as Slurm and systemd nest them."""
    try:
        memberships = [line.split(":", 2) for line in _MEMBERSHIP.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        if not controllers:
            root, name = _CGROUPS, "memory.max"
        elif "memory" in controllers.split(","):
            root, name = _CGROUPS / "memory", "memory.limit_in_bytes"
        else:
            continue
        own = Path(path.lstrip("/"))
        for group in (own, *own.parents):
            with suppress(OSError, ValueError):  # not mounted in this container, or "max"
                yield int((root / group / name).read_text())


def fits(needed: float) -> bool:
    return needed <= _ALWAYS_FITS or needed <= available_bytes()


def require_memory(needed: float, what: str, fix: str) -> None:
    """Raise "`what` needs about ... `fix`" unless `needed` bytes are free."""
    if not fits(needed):
        raise ArgumentError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and "
            f"{available_bytes() / 1e9:,.1f} GB are free. {fix}"
        )
