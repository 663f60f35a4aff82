"""What the round loop asks of a method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.report import Status
from dsfft.sampling.base import Request


class Allowance(NamedTuple):
    """What the job may still spend."""

    samples: int
    bytes: int

    def covers(self, cost: Cost) -> bool:
        return cost.samples <= self.samples and cost.bytes <= self.bytes


@dataclass(frozen=True)
class Outcome:
    """A search's answer: at most k modes, largest first, and the fields of `Report` it knows."""

    frequencies: np.ndarray
    coefficients: np.ndarray
    real: bool
    status: Status
    residual: float
    message: str = ""
    noise: float = 0.0
    standard_error: float = 0.0
    missing: int = 0
    warning: str = ""
    unexplained: float = math.nan
    blind_spot: float = math.nan
    details: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: Mapping[str, Any] = field(default_factory=dict)


class Forecast(NamedTuple):
    """A plan in words and its likely cost, for a dry run."""

    description: str
    cost: Cost


class Search(ABC):
    """A method: it plans each round and reduces the round's values into its modes.

    All that a search learns, it learns in `absorb`, from the requests and their values alone. A
    resumed job absorbs its stored rounds without planning them, perhaps under a larger `k` or
    budget, and then plans on. `plan` may record only why it stopped.
    """

    #: The name in `report.method`.
    method: str
    #: The cap on samples when `max_samples` is not given.
    default_samples: int
    #: The modes found so far and the latest residual (NaN if none), cheap to read.
    modes: int = 0
    residual: float = float("nan")

    @abstractmethod
    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        """The next round, within what is left, or nothing when the search has ended."""

    @abstractmethod
    def accepts(self, request: Request) -> bool:
        """Whether `absorb` can use a stored request, which another method may have planned."""

    @abstractmethod
    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        """Reduce one round."""

    @abstractmethod
    def outcome(self) -> Outcome:
        """The answer so far. It is "incomplete" until `plan` has returned nothing."""

    @abstractmethod
    def forecast(self) -> Forecast:
        """What the search expects to do, before any sample."""
