"""A job's samples, for export."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from dsfft.core.problem import Problem
from dsfft.core.report import Report
from dsfft.views.axes import axis_names, distinct, output_names
from dsfft.views.base import Columns, real_columns
from dsfft.views.text import count


@dataclass(frozen=True, eq=False)
class Samples:
    """What `load_samples` gives, with the job that it belongs to."""

    points: np.ndarray
    values: np.ndarray
    problem: Problem
    report: Report

    def contents(self) -> str:
        return count(len(self.points), "sample")

    def columns(self) -> Columns:
        """A column for each input and each output, so that a `Table` reads a model's runs back."""
        values = self.values if self.values.ndim == 2 else self.values[:, None]
        columns: Columns = {}
        for name, column in zip(output_names(self.problem) or ["value"], values.T, strict=True):
            columns |= real_columns(name, column)
        names = distinct((*axis_names(self.problem), *columns), "")
        return dict(zip(names, [*self.points.T, *columns.values()], strict=True))

    def arrays(self) -> dict[str, Any]:
        found = {"points": self.points, "values": self.values, "names": axis_names(self.problem)}
        return {**found, "outputs": output_names(self.problem)} if self.problem.outputs else found
