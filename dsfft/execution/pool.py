"""Plain calls on a job's workers, with the retries and limits that its samples get."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsfft.core.cost import Cost
from dsfft.execution.choice import choose_runner
from dsfft.execution.interrupts import interruptible
from dsfft.execution.pieces import Piece, Runner, gaps
from dsfft.sampling.base import Request
from dsfft.signals.base import Signal


class _NoSignal(Signal):
    def sample(self, points: np.ndarray) -> np.ndarray:
        raise NotImplementedError("a call carries its own data")


@dataclass(frozen=True, eq=False)
class _Call(Request):
    function: Callable[[Any], Any]
    item: Any
    name: str
    size = 1
    whole = True

    def measure(self, signal: Signal, start: int, stop: int) -> np.ndarray:
        return np.fromiter([self.function(self.item)], object)

    def cost(self, signal: Signal) -> Cost:
        return Cost()

    def cut(self, start: int, stop: int) -> Request:
        return self

    def describe(self, start: int, stop: int) -> str:
        return self.name


class Pool:
    """The workers of a job. They start when they are first needed."""

    def __init__(self, runner: Runner) -> None:
        self._runner = runner

    @property
    def client(self) -> Any:
        """The Dask client, or None if calls run in this thread."""
        return self._runner.client()

    @property
    def threads(self) -> int:
        """How many calls can run at once, on the workers that are there now."""
        return 1 if self.client is None else max(1, sum(self.client.nthreads().values()))

    def map(
        self,
        function: Callable[[Any], Any],
        items: Sequence[Any],
        keep: Callable[[int, Any], None],
        describe: Callable[[int], str] | None = None,
    ) -> None:
        """Call `keep(index, function(item))` in this thread, as each item is done.

        An item is one task, and any Dask future in it arrives as its value. `describe(index)`
        names an item whose task keeps failing.
        """
        describe = describe or (lambda index: f"part {index + 1:,} of {len(items):,}")
        calls = [_Call(function, item, describe(index)) for index, item in enumerate(items)]

        def deliver(pieces: list[Piece]) -> None:
            for span, results in pieces:
                keep(span.request, results[0])

        if calls:
            self._runner.run(calls, gaps(calls, ()), deliver)


@contextlib.contextmanager
def open_pool(
    workers: int | None = None,
    client: Any = None,
    task_timeout: float | None = None,
    on_dashboard: Callable[[str], None] | None = None,
) -> Iterator[Pool]:
    """A pool for the block, from the arguments that `transform` takes."""
    runner = choose_runner(_NoSignal(), workers, client, task_timeout, on_dashboard, True)
    with interruptible(), contextlib.closing(runner):
        yield Pool(runner)
