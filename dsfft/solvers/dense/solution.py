"""What a fit to a grid's entries returns."""

from typing import NamedTuple

import numpy as np

from dsfft.bases.selection import largest
from dsfft.core.problem import Problem
from dsfft.solvers.dense.grid import FourierGrid
from dsfft.solvers.stopping import Validation


class GridFit(NamedTuple):
    """
    Attributes:
        lines, coefficients: (lines, dim) frequencies on the axes of the grid, and (lines,) values.
        training: the error on the entries that were fitted.
        noise: the standard deviation of one entry's error.
        level: the residual that rounding alone would leave.
        settled: more entries could not change the lines, since a fit of more than k is exact.
        unfitted: why lines above the noise were left out, as a sentence.
        doubt: why other lines might fit the measured entries as well, as a sentence.
    """

    grid: FourierGrid
    lines: np.ndarray
    coefficients: np.ndarray
    training: Validation
    noise: float
    level: float
    settled: bool = False
    unfitted: str = ""
    doubt: str = ""

    def modes(self, problem: Problem, k: int | None) -> tuple[np.ndarray, np.ndarray, bool]:
        """The modes as they are returned: on all axes, and in pairs."""
        frequencies = np.zeros((len(self.lines), problem.dim), dtype=self.lines.dtype)
        frequencies[:, np.flatnonzero(problem.lengths > 1).tolist() or [0]] = self.lines
        return largest(problem, frequencies, self.coefficients, k, self.grid.real)
