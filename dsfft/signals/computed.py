"""What functions, grid functions and models share: calling `f`, and vetting what comes back."""

from collections.abc import Callable, Iterable
from contextlib import AbstractContextManager, nullcontext
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from dsfft.core.errors import ArgumentError, ArgumentTypeError
from dsfft.core.secrets import redact
from dsfft.signals.base import BATCH_COORDINATES, BATCH_POINTS, PointSet, Signal
from dsfft.signals.callables import Named
from dsfft.signals.calls import Given, call_batch, call_each
from dsfft.signals.faults import FailedRun, FunctionError, fault_at
from dsfft.signals.values import output_names

if TYPE_CHECKING:
    from dsfft.signals.umbridge import RemoteModel

SKIP_ADVICE = 'To leave such points out, pass missing="skip" (--missing skip).'
_ADVICE = {"raise": SKIP_ADVICE, "skip": "It has failed at every point so far."}


class Computed(Signal):
    """A signal that calls `f`. A subclass sets `problem`, with `outputs=self.outputs`.

    Attributes:
        outputs: the names of the outputs, or None if values have no outputs axis.
        missing: "raise" ends the job at a failed run; "skip" gives that run NaN in every output.
    """

    def __init__(
        self,
        f: Callable[[np.ndarray], Any] | str,
        vectorized: bool,
        outputs: int | Iterable[str] | None = None,
        missing: str = "raise",
    ) -> None:
        if not isinstance(vectorized, bool | np.bool_):
            raise ArgumentTypeError(f"vectorized must be True or False, not {vectorized!r}.")
        if not isinstance(missing, str) or missing not in _ADVICE:
            raise ArgumentError(f'missing must be "raise" or "skip", not {missing!r}.')
        self.f, self.vectorized, self.missing = f, bool(vectorized), missing
        self.outputs = output_names(outputs)
        self.named: Named | None = None
        self.remote: RemoteModel | None = None
        if isinstance(f, str) and f.lower().startswith("umbridge+"):
            from dsfft.signals import umbridge

            self.remote = umbridge.RemoteModel(f, self.outputs, skip=missing == "skip")
            self.vectorized = False  # the protocol takes one point a request
        elif isinstance(f, str):
            self.named = Named(f)
        elif not callable(f):
            raise ArgumentTypeError(
                'f must be a function, or text such as "module:name" or "file.py:name", '
                f"not {type(f).__name__}. An array goes to `transform` as it is."
            )

    @property
    def thread_safe(self) -> bool:
        return isinstance(self.f, str)  # text is loaded by each thread for itself

    def arguments(self, points: np.ndarray) -> np.ndarray:
        """A request's (n, dim) points as `f` takes them. The points may be changed in place."""
        return points

    def identity(self) -> str | None:
        """For text, the name and a hash of the source, with no credential. Else None."""
        origin = self.named or self.remote
        return None if origin is None else origin.identity

    def sample(self, points: np.ndarray) -> np.ndarray:
        return self._join(self._runs(points.copy(), points.copy, self.missing == "skip"))

    def evaluate(self, request: PointSet, start: int, stop: int) -> np.ndarray:
        batch = max(1, min(BATCH_POINTS, BATCH_COORDINATES // self.problem.dim))
        parts: list[tuple[int, np.ndarray]] = []
        for points in request.batches(start, stop, batch):
            first, start = start, start + len(points)
            rebuild = partial(request.points, first, start)
            try:
                parts.append(
                    (first, self._join(self._runs(points, rebuild, self.missing == "skip")))
                )
            except FunctionError as error:
                error.paid = parts + [(first + row, values) for row, values in error.paid]
                raise
        return self._join(parts)

    def insist(self, points: np.ndarray) -> np.ndarray:
        """As `sample`, but a failed run raises its error whatever `missing` is."""
        return self._join(self._runs(points.copy(), points.copy, skip=False))

    def _runs(self, points: np.ndarray, rebuild: Given, skip: bool) -> list[tuple[int, np.ndarray]]:
        """The values of one batch in order, each stretch with its first row."""

        def given() -> np.ndarray:
            return self.arguments(rebuild())

        f: Any = self.f
        lock: AbstractContextManager[Any] = nullcontext()
        if self.named is not None:
            f, guard = self.named.load()
            lock = guard.lock
        count, points = len(points), self.arguments(points)
        runs: list[tuple[int, np.ndarray]] = []
        if self.remote is not None:
            calls = self.remote.calls(points)
        else:
            calls = (call_batch if self.vectorized else call_each)(f, points, given, self.outputs)
        try:
            with lock:
                for row, result in calls:
                    if isinstance(result, FailedRun):
                        if not skip:
                            raise self._fault(given(), row, result) from result.__cause__
                        runs += [(row, self.gap())] * (row < count)
                    elif np.isfinite(result).all():
                        runs.append((row, result))
                    elif skip:
                        result[_failed(result)] = np.nan
                        runs.append((row, result if len(result) > 1 else self.gap()))
                    else:
                        failed = _failed(result)
                        runs += [(row + a, result[a:b]) for a, b in _stretches(~failed)]
                        at = int(failed.argmax())
                        raise self._fault(given(), row + at, self._not_finite(result[at]))
        except FunctionError as error:
            error.paid = runs
            raise
        return runs

    @staticmethod
    def _join(runs: list[tuple[int, np.ndarray]]) -> np.ndarray:
        return runs[0][1] if len(runs) == 1 else np.concatenate([values for _, values in runs])

    def gap(self) -> np.ndarray:
        """The value of one failed run."""
        # A narrow type, so that joining it to good values leaves them their own precision.
        return np.full((1, len(self.outputs)) if self.outputs else 1, np.nan, np.float32)

    def _not_finite(self, values: np.ndarray) -> FailedRun:
        at = int(np.isfinite(values).argmin())
        value, where = np.ravel(values)[at], f" for {self.outputs[at]}" if self.outputs else ""
        return FailedRun(f"f returned {'NaN' if np.isnan(value) else 'infinity'} ({value}){where}.")

    def _fault(self, points: np.ndarray, row: int, failure: FailedRun) -> FunctionError:
        if row == len(points):
            return FunctionError(f"Given points of shape {points.shape}, {failure}")
        return fault_at(points[row], str(failure), _ADVICE[self.missing])

    def _name(self) -> str:
        if isinstance(self.f, str):
            return repr(redact(self.f))
        return getattr(self.f, "__name__", type(self.f).__name__)

    def _options(self) -> str:
        """The end of a repr: `outputs` and `missing`, unless they are the defaults."""
        outputs = f", outputs={len(self.outputs)}" if self.outputs else ""
        return outputs + ", missing='skip'" * (self.missing == "skip")

    def _match_server(self, dim: int) -> None:
        if self.remote is not None and dim != self.remote.dim:
            raise ArgumentError(
                f"The model {self._name()} takes {self.remote.dim} inputs, but was given {dim}."
            )


def _failed(values: np.ndarray) -> np.ndarray:
    return ~np.isfinite(values).reshape(len(values), -1).all(axis=1)


def _stretches(mask: np.ndarray) -> list[list[int]]:
    """The start and stop of each stretch of True."""
    return np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2).tolist()
