"""A simulator: a function of inputs that have distributions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from dsfft.bases.marginals import in_units
from dsfft.signals.computed import Computed
from dsfft.signals.inputs import model_problem


class Model(Computed):
    """A function of independent random inputs, expanded in polynomials orthonormal under them.

    Args:
        f: takes (n, dim) floats in the inputs' own units, and returns (n,) values. It may be text,
            as for `Function`.
        inputs: a list, or a dict by name. Each entry is a (low, high) pair or a frozen
            `scipy.stats` distribution, continuous or discrete. A SALib problem serves too.
        outputs: a count or a list of names, if `f` returns (n, outputs) values.
        missing: "skip" leaves out points where `f` gives NaN or infinity, or raises.
        vectorized: False if `f` takes one (dim,) point.
    """

    def __init__(
        self,
        f: Callable[[np.ndarray], Any] | str,
        inputs: Any,
        *,
        outputs: int | Sequence[str] | None = None,
        missing: str = "raise",
        vectorized: bool = True,
    ) -> None:
        super().__init__(f, vectorized, outputs, missing)
        self.problem = model_problem(inputs, self.outputs)
        self._match_server(self.problem.dim)

    def arguments(self, points: np.ndarray) -> np.ndarray:
        """A request holds each input's quantiles."""
        assert self.problem.inputs is not None
        return in_units(self.problem.inputs, points)

    def __repr__(self) -> str:
        return f"Model({self._name()}, {self.problem.dim:,} inputs{self._options()})"
