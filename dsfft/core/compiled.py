"""Compiled kernels. Importing this loads Numba, so import their modules late."""

from collections.abc import Callable
from typing import Any, TypeVar

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])


def kernel(function: F, **options: Any) -> F:
    """Compile on the first call, and keep the result on disk if any folder can be written."""
    try:
        return njit(cache=True, nogil=True, **options)(function)
    except RuntimeError:
        return njit(nogil=True, **options)(function)


def fused_kernel(function: F) -> F:
    """A kernel whose products and sums may be fused, which is quicker and no less exact."""
    return kernel(function, fastmath={"contract"})


def inlined_kernel(function: F) -> F:
    """A kernel for inner loops, which neither makes nor returns an array.

    It need not count references to its arguments, which would take 30 ns a call. Numba has only a
    private option for that.
    """
    return kernel(function, forceinline=True, _nrt=False)
