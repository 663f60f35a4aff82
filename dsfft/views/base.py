"""What each kind of result provides to be shown, drawn and exported.

`views.text`, `views.html`, `views.plot` and `views.export` make every format out of a `View`, and
`views.kinds` says which view an expansion has.
"""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any

import numpy as np

from dsfft.core.errors import ArgumentError, require
from dsfft.core.expansion import Expansion
from dsfft.core.report import Report
from dsfft.views.text import Facts, Listing, count, job_facts

if TYPE_CHECKING:
    from matplotlib.figure import Figure

#: Equally long 1-D arrays of real numbers or of text, by name.
Columns = dict[str, np.ndarray]


class View(ABC):
    """A result, for people and for files. Each format escapes the text that it is given."""

    #: The public class, which heads `repr`.
    heading = "Spectrum"
    report: Report

    @abstractmethod
    def facts(self) -> Facts:
        """Labelled lines, the first of which is "status"."""

    @abstractmethod
    def listing(self, top: int) -> Listing:
        """The `top` most important rows."""

    @abstractmethod
    def title(self) -> str:
        """What was found, such as "12 modes", for a figure and for messages."""

    def contents(self) -> str:
        """What an export holds, for a message."""
        return self.title()

    @abstractmethod
    def draw(self, figure: "Figure") -> None:
        """Add panels to an empty figure, which may be resized. `views.plot` adds the title."""

    @abstractmethod
    def columns(self) -> Columns:
        """The table of a CSV or Parquet export."""

    def arrays(self) -> dict[str, Any]:
        """The arrays of an .npz export, beside the report."""
        return self.columns()

    def document(self, top: int | None) -> dict[str, Any]:
        """The entries of `show --json`, beside the report. They may hold real arrays and NaN."""
        return {name: column[:top] for name, column in self.columns().items()}

    def to_pandas(self) -> Any:
        return data_frame(self.columns())


class ExpansionView(View):
    """The view behind a `Spectrum`. A conversion that a kind does not override is refused."""

    def __init__(self, expansion: Expansion) -> None:
        self.expansion, self.problem, self.report = expansion, expansion.problem, expansion.report

    def facts(self) -> Facts:
        """The job's status, cost, doubts and signal. A kind appends what it found."""
        return job_facts(self.report, self.problem)

    def title(self) -> str:
        return count(len(self.expansion), "mode")

    @abstractmethod
    def evaluate(self, points: Any) -> np.ndarray:
        """`spectrum(points)`, given the user's own argument; see `views.points`."""

    @abstractmethod
    def to_xarray(self) -> Any: ...

    def sensitivity(self, groups: Any) -> Any:
        raise self._refusal("sensitivity()")

    def to_dense(self, max_bytes: int) -> np.ndarray:
        raise self._refusal("to_dense()")

    def to_dask(self, chunks: Any) -> Any:
        raise self._refusal("to_dask()")

    def _refusal(self, call: str) -> ArgumentError:
        what = "a transform along chosen axes" if self.problem.axes else f"a {self.problem.kind}"
        return ArgumentError(
            f"{call} has no meaning for {what}. Use to_pandas() or to_xarray() for the terms, "
            "or call the spectrum at the points that you need."
        )


def data_frame(columns: Columns) -> Any:
    return require("pandas", "tables", "to_pandas()").DataFrame(columns)


def real_columns(name: str, values: np.ndarray) -> Columns:
    """One column, or two for complex values."""
    if np.isrealobj(values):
        return {name: values}
    return {f"{name}_real": values.real, f"{name}_imag": values.imag}
