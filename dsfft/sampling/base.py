"""Requests: descriptions of what to sample, small enough to send to a worker and to store."""

from abc import ABC, abstractmethod
from collections.abc import Iterator

import numpy as np

from dsfft.core.cost import Cost
from dsfft.signals.base import Signal


class Request(ABC):
    """A row of `size` items (points, or boxes) that can be measured in any pieces, anywhere.

    A subclass is a frozen dataclass whose fields are None, bools, numbers, strings, tuples of
    those, or numeric arrays. It is listed in `storage.schema`, so that a store can hold it.
    """

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of items."""

    @abstractmethod
    def measure(self, signal: Signal, start: int, stop: int) -> np.ndarray:
        """One row per item from start to stop. The pieces of a request are concatenated."""

    @abstractmethod
    def cost(self, signal: Signal) -> Cost:
        """What measuring every item costs, known before it is paid."""


class PointRequest(Request):
    """A request whose items are single points."""

    @abstractmethod
    def batches(self, start: int, stop: int, batch: int) -> Iterator[np.ndarray]:
        """The points start to stop, as new (n, dim) arrays with n at most `batch`."""

    def points(self, start: int = 0, stop: int | None = None) -> np.ndarray:
        """The points start to stop, (n, dim)."""
        stop = self.size if stop is None else stop
        parts = list(self.batches(start, stop, stop - start))
        return parts[0] if len(parts) == 1 else np.concatenate(parts)

    def measure(self, signal: Signal, start: int, stop: int) -> np.ndarray:
        return signal.evaluate(self, start, stop)

    def cost(self, signal: Signal) -> Cost:
        return signal.cost(self)
