"""The method of Choi, Christlieb and Wang, "High-Dimensional Sparse Fourier Algorithms"."""

from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from dsfft.solvers.phaseshift.search import PhaseShiftSearch

__all__ = ["PhaseShiftSearch"]


def __getattr__(name: str) -> Any:
    # `import dsfft` reaches the options through this package, and must not load Numba.
    if name != "PhaseShiftSearch":
        raise AttributeError(name)
    from dsfft.solvers.phaseshift.search import PhaseShiftSearch

    return PhaseShiftSearch
