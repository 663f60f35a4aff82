"""Refusing work that cannot fit in memory."""

from pathlib import Path

from dsfft.core.errors import ArgumentError

# Needs below this are never refused, which spares small jobs the look-up.
_ALWAYS_FITS = 2**26
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available_bytes() -> int:
    """The memory that this process can still take, within a container's limit."""
    import psutil

    available = int(psutil.virtual_memory().available)
    for name in _CGROUP_LIMITS:
        try:
            limit = int(Path(name).read_text())
        except (OSError, ValueError):
            continue
        available = min(available, limit - psutil.Process().memory_info().rss)
    return max(0, available)


def fits(needed: float) -> bool:
    return needed <= _ALWAYS_FITS or needed <= available_bytes()


def require_memory(needed: float, what: str, fix: str) -> None:
    """Raise "`what` needs about ... `fix`" unless `needed` bytes are free."""
    if not fits(needed):
        raise ArgumentError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and "
            f"{available_bytes() / 1e9:,.1f} GB are free. {fix}"
        )
