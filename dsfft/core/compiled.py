"""Compiled kernels. Importing this loads Numba, so import their modules late."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F, fastmath: bool | set[str] = False) -> F:
    """Compile on the first call, and keep the result on disk if any folder can be written."""
    options: dict[str, Any] = {"nogil": True, "fastmath": fastmath}
    try:
        return njit(cache=True, **options)(function)
    except RuntimeError:
        return njit(**options)(function)


def fused_kernel(function: F) -> F:
    """A kernel whose products and sums may be fused, which is quicker and no less exact."""
    return kernel(function, {"contract"})
