"""Periodic functions, and functions of a grid's indices."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

import numpy as np

from dsfft.core.errors import ArgumentError, ArgumentTypeError
from dsfft.core.goal import finite_number, whole_number
from dsfft.core.problem import MAX_BANDWIDTH, MAX_DIM, MAX_LENGTH, Problem
from dsfft.signals.computed import Computed

T = TypeVar("T")


def _is_list(value: Any) -> bool:
    if isinstance(value, np.ndarray):
        return value.ndim > 0
    return isinstance(value, Sequence) and not isinstance(value, str | bytes)


def _per_axis(name: str, value: Any, dim: int, check: Callable[[str, Any], T]) -> tuple[T, ...]:
    if not _is_list(value):
        return (check(name, value[()] if isinstance(value, np.ndarray) else value),) * dim
    if len(value) != dim:
        raise ArgumentError(
            f"{name} must be one number, or one for each of the {dim} axes, "
            f"but it has {len(value)}."
        )
    return tuple(check(f"{name}[{axis}]", item) for axis, item in enumerate(value))


def _brief(values: tuple[Any, ...]) -> str:
    if len(values) <= 8:
        return repr(values)
    return f"({', '.join(map(repr, values[:4]))}, ... {len(values):,} axes)"


class Function(Computed):
    """A periodic function, f(t) = Σ a·exp(2πi w·t / period).

    Args:
        f: takes (n, dim) floats in [0, period) and returns (n,) values. It may be the text
            "module:name" or "file.py:name", which each worker thread loads for itself, or an
            UM-Bridge model, "umbridge+http://host:port/model".
        dim: the number of axes, 1 to 100,000. An UM-Bridge server gives its own, and so does a
            bandwidth for each axis.
        bandwidth: N, one or one per axis, up to 2^40: -(N//2) ≤ w ≤ (N-1)//2.
        period: one, or one per axis.
        vectorized: False if `f` takes one (dim,) point and returns one number.
        outputs: a count or a list of names, if `f` returns (n, outputs) values.
        missing: "skip" leaves out points where `f` gives NaN or infinity, or raises.
    """

    def __init__(
        self,
        f: Callable[[np.ndarray], Any] | str,
        dim: int | None = None,
        bandwidth: int | Sequence[int] | np.ndarray | None = None,
        *,
        period: float | Sequence[float] | np.ndarray = 1.0,
        vectorized: bool = True,
        outputs: int | Sequence[str] | None = None,
        missing: str = "raise",
    ) -> None:
        if bandwidth is None:
            raise ArgumentTypeError(
                "A function needs a bandwidth: N holds the frequencies -(N//2) to (N-1)//2."
            )
        super().__init__(f, vectorized, outputs, missing)
        if dim is None:
            if self.remote is not None:
                dim = self.remote.dim
            elif _is_list(bandwidth):
                dim = len(bandwidth)  # type: ignore[arg-type]
            else:
                raise ArgumentTypeError("A function needs dim, the number of its axes.")
        dim = whole_number("dim", dim, 1, MAX_DIM)
        self._match_server(dim)
        shape = _per_axis(
            "bandwidth", bandwidth, dim, partial(whole_number, low=1, high=MAX_BANDWIDTH)
        )
        periods = _per_axis("period", period, dim, partial(finite_number, positive=True))
        self.problem = Problem("function", shape, periods, outputs=self.outputs)
        self._period = None if set(periods) == {1.0} else np.array(periods)

    def arguments(self, points: np.ndarray) -> np.ndarray:
        # Rounded to nearest, a float below 1 times the period stays below the period.
        if self._period is not None:
            points *= self._period
        return points

    def __repr__(self) -> str:
        def one(values: Any) -> str:
            return repr(values[0]) if len(set(values)) == 1 else _brief(values)

        problem = self.problem
        return (
            f"Function({self._name()}, dim={problem.dim}, bandwidth={one(problem.shape)}, "
            f"period={one(problem.period)}{self._options()})"
        )


class GridFunction(Computed):
    """A function of integer indices: an array too large to store.

    Args:
        f: takes (n, dim) int64 indices and returns (n,) values. It may be text, as for `Function`.
        shape: 1 to 100,000 lengths, each up to 2^50.
        vectorized: False if `f` takes one (dim,) index and returns one number.
        outputs: a count or a list of names, if `f` returns (n, outputs) values.
        missing: "skip" leaves out indices where `f` gives NaN or infinity, or raises.
    """

    def __init__(
        self,
        f: Callable[[np.ndarray], Any] | str,
        shape: int | Sequence[int] | np.ndarray,
        *,
        vectorized: bool = True,
        outputs: int | Sequence[str] | None = None,
        missing: str = "raise",
    ) -> None:
        dim = len(shape) if _is_list(shape) else 1  # type: ignore[arg-type]
        if not 1 <= dim <= MAX_DIM:
            raise ArgumentError(f"shape must have between 1 and {MAX_DIM:,} axes, not {dim:,}.")
        lengths = _per_axis("shape", shape, dim, partial(whole_number, low=1, high=MAX_LENGTH))
        super().__init__(f, vectorized, outputs, missing)
        self._match_server(dim)
        self.problem = Problem("grid", lengths, outputs=self.outputs)

    def __repr__(self) -> str:
        return f"GridFunction({self._name()}, shape={_brief(self.problem.shape)}{self._options()})"
