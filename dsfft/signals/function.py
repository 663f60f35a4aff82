"""Signals that are computed on demand."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from dsfft.core.errors import ArgumentError, ArgumentTypeError
from dsfft.core.goal import finite_number, whole_number
from dsfft.core.problem import MAX_BANDWIDTH, MAX_DIM, MAX_LENGTH, Problem
from dsfft.core.secrets import redact
from dsfft.signals.base import BATCH_COORDINATES, BATCH_POINTS, PointSet, Signal
from dsfft.signals.callables import Named
from dsfft.signals.faults import FunctionError, describe, fault_at
from dsfft.signals.values import Unusable, as_values

if TYPE_CHECKING:
    from dsfft.signals.umbridge import RemoteModel

T = TypeVar("T")
_ONE_AT_A_TIME = "If f takes one point at a time, pass vectorized=False."


class Computed(Signal):
    """What `Function` and `GridFunction` share: calling `f` and vetting what comes back."""

    _period: np.ndarray | None = None

    def __init__(self, f: Callable[[np.ndarray], Any] | str, vectorized: bool) -> None:
        if not isinstance(vectorized, bool | np.bool_):
            raise ArgumentTypeError(f"vectorized must be True or False, not {vectorized!r}.")
        self.f = f
        self._vectorized = bool(vectorized)
        self.named: Named | None = None
        self.remote: RemoteModel | None = None
        if isinstance(f, str) and f.lower().startswith("umbridge+"):
            from dsfft.signals import umbridge

            self.remote = umbridge.RemoteModel(f)
            self._vectorized = False  # the protocol takes one point a request
        elif isinstance(f, str):
            self.named = Named(f)
        elif not callable(f):
            raise ArgumentTypeError(
                'f must be a function, or text such as "module:name" or "file.py:name", '
                f"not {type(f).__name__}. An array goes to `transform` as it is."
            )

    def identity(self) -> str | None:
        """For text, the name and a hash of the source, with no credential. Else None."""
        origin = self.named or self.remote
        return None if origin is None else origin.identity

    def _name(self) -> str:
        if isinstance(self.f, str):
            return repr(redact(self.f))
        return getattr(self.f, "__name__", type(self.f).__name__)

    def _match_server(self, dim: int) -> None:
        if self.remote is not None and dim != self.remote.dim:
            raise ArgumentError(
                f"The model {self._name()} takes {self.remote.dim} inputs, but dim is {dim}."
            )

    def sample(self, points: np.ndarray) -> np.ndarray:
        return self._values(points.copy(), points.copy)

    def evaluate(self, request: PointSet, start: int, stop: int) -> np.ndarray:
        batch = max(1, min(BATCH_POINTS, BATCH_COORDINATES // self.problem.dim))
        parts = []
        for points in request.batches(start, stop, batch):
            first, start = start, start + len(points)
            parts.append(self._values(points, partial(request.points, first, start)))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def _values(self, points: np.ndarray, rebuild: Callable[[], np.ndarray]) -> np.ndarray:
        """Finite values (n,). `f` may spoil the points, so an error takes them from `rebuild`."""

        def given() -> np.ndarray:
            return self._scaled(rebuild())

        points = self._scaled(points)
        if self.remote is not None:
            values = self.remote(points)
        else:
            f: Any = self.f
            lock: AbstractContextManager[Any] = nullcontext()
            if self.named is not None:
                f, turn = self.named.load()
                lock = turn.lock
            with lock:
                values = (_call_batch if self._vectorized else _call_each)(f, points, given)
        finite = np.isfinite(values)
        if not finite.all():
            row = int(finite.argmin())
            raise _not_finite(given()[row], values[row])
        return values

    def _scaled(self, points: np.ndarray) -> np.ndarray:
        # Rounded to nearest, a float below 1 times the period stays below the period.
        if self._period is not None:
            points *= self._period
        return points


def _not_finite(point: np.ndarray, value: np.number) -> FunctionError:
    return fault_at(
        point,
        f"f returned {'NaN' if np.isnan(value) else 'infinity'} ({value}).",
        "It must be finite everywhere.",
    )


def _call_each(f: Callable, points: np.ndarray, given: Callable[[], np.ndarray]) -> np.ndarray:
    parts = []
    for row, point in enumerate(points):
        try:
            value = as_values(f(point), 1)
        except Unusable as what:
            advice = "With vectorized=False it must return one number."
            raise fault_at(given()[row], f"f returned {what}.", advice) from None
        except (Exception, SystemExit) as error:
            raise fault_at(given()[row], f"f raised {describe(error)}") from error
        if not np.isfinite(value[0]):  # at once: the rest of the batch may take hours
            raise _not_finite(given()[row], value[0])
        parts.append(value)
    return np.concatenate(parts)


def _call_batch(f: Callable, points: np.ndarray, given: Callable[[], np.ndarray]) -> np.ndarray:
    shape = points.shape
    try:
        return as_values(f(points), shape[0])
    except Unusable as what:
        raise FunctionError(
            f"Given points of shape {shape}, f returned {what}. It must return one number for "
            f"each point, in shape ({shape[0]},). {_ONE_AT_A_TIME}"
        ) from None
    except (Exception, SystemExit) as error:
        points = given()
        row = _failing_row(f, points, type(error))
        if row is None:
            raise FunctionError(
                f"Given points of shape {shape}, f raised {describe(error)} "
                f"It did not do so again on a single point. {_ONE_AT_A_TIME}"
            ) from error
        suspect = row == 0 and isinstance(error, TypeError | IndexError | ValueError)
        advice = f"It was given points of shape {shape}. {_ONE_AT_A_TIME}" if suspect else ""
        raise fault_at(points[row], f"f raised {describe(error)}", advice) from error


def _failing_row(f: Callable, points: np.ndarray, kind: type[BaseException]) -> int | None:
    """The first point that raises `kind` by itself, by bisection: at most one more batch's cost."""

    def fails(start: int, stop: int) -> bool:
        try:
            f(points[start:stop].copy())
        except (Exception, SystemExit) as error:
            return type(error) is kind
        return False

    # Most faults are bugs that any point shows.
    if len(points) == 1 or fails(0, 1):
        return 0
    low, high = 1, len(points)
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (low, middle) if fails(low, middle) else (middle, high)
    return low if fails(low, high) else None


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
    """

    def __init__(
        self,
        f: Callable[[np.ndarray], Any] | str,
        dim: int | None = None,
        bandwidth: int | Sequence[int] | np.ndarray | None = None,
        *,
        period: float | Sequence[float] | np.ndarray = 1.0,
        vectorized: bool = True,
    ) -> None:
        if bandwidth is None:
            raise ArgumentTypeError(
                "A function needs a bandwidth: N holds the frequencies -(N//2) to (N-1)//2."
            )
        super().__init__(f, vectorized)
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
        self.problem = Problem("function", shape, periods)
        self._period = None if set(periods) == {1.0} else np.array(periods)

    def __repr__(self) -> str:
        def one(values: Any) -> str:
            return repr(values[0]) if len(set(values)) == 1 else _brief(values)

        problem = self.problem
        return (
            f"Function({self._name()}, dim={problem.dim}, bandwidth={one(problem.shape)}, "
            f"period={one(problem.period)})"
        )


class GridFunction(Computed):
    """A function of integer indices: an array too large to store.

    Args:
        f: takes (n, dim) int64 indices and returns (n,) values. It may be text, as for `Function`.
        shape: 1 to 100,000 lengths, each up to 2^50.
        vectorized: False if `f` takes one (dim,) index and returns one number.
    """

    def __init__(
        self,
        f: Callable[[np.ndarray], Any] | str,
        shape: int | Sequence[int] | np.ndarray,
        *,
        vectorized: bool = True,
    ) -> None:
        dim = len(shape) if _is_list(shape) else 1  # type: ignore[arg-type]
        if not 1 <= dim <= MAX_DIM:
            raise ArgumentError(f"shape must have between 1 and {MAX_DIM:,} axes, not {dim:,}.")
        lengths = _per_axis("shape", shape, dim, partial(whole_number, low=1, high=MAX_LENGTH))
        super().__init__(f, vectorized)
        self._match_server(dim)
        self.problem = Problem("grid", lengths)

    def __repr__(self) -> str:
        return f"GridFunction({self._name()}, shape={_brief(self.problem.shape)})"
