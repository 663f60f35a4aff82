"""A result as plain data. Stores and views take this; users get it wrapped in a `Spectrum`."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from dsfft.core.problem import Problem
from dsfft.core.report import Report


@dataclass(frozen=True, eq=False)
class Expansion:
    """A sum of terms of the problem's basis, largest first.

    Attributes:
        frequencies: (terms, dim) each term's frequency, or degree, on each axis.
        coefficients: (terms,), with further axes for several outputs or for maps.
        real: whether the terms sum to a real signal.
        details: numeric arrays that a method adds for its views, such as held-out values.
        notes: the same, as JSON data.
    """

    frequencies: np.ndarray
    coefficients: np.ndarray
    report: Report
    problem: Problem
    real: bool = False
    details: Mapping[str, np.ndarray] = field(default_factory=dict)
    notes: Mapping[str, Any] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.frequencies)
