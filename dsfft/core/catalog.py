"""A catalogue as plain data. Stores and views take this; users get it wrapped in a `Catalog`."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from dsfft.core.problem import Problem
from dsfft.core.report import Progress, Report

#: A catalogue's columns and their types. `batch` says where an object's spectrum is kept.
COLUMNS = {
    "key": object,
    "period": float,
    "amplitude": float,
    "false_alarm": float,
    "status": object,
    "reason": object,
    "period_error": float,
    "alias": float,
    "unexplained": float,
    "waves": np.int64,
    "rows": np.int64,
    "batch": np.int64,
}
#: The status of an object that could not be fitted. The others are those of a `Report`.
FAILED = "failed"

Entries = dict[str, np.ndarray]


def join_entries(parts: Sequence[Entries]) -> Entries:
    return {
        name: np.concatenate([np.zeros(0, kind), *(part[name] for part in parts)])
        for name, kind in COLUMNS.items()
    }


@dataclass(frozen=True, eq=False)
class Summary:
    """
    Attributes:
        entries: `COLUMNS`, with a row for each object. Keys are text.
        by: the column of the keys.
        textual: whether that column's type is text, so that keys such as "7" are no numbers.
        picked: the columns that were not named, in words.
    """

    entries: Entries
    report: Report
    problem: Problem
    by: str
    textual: bool = False
    picked: str = ""

    def keys(self) -> np.ndarray:
        """The keys as int64 if they all are whole numbers, as written; otherwise as text."""
        keys = self.entries["key"]
        try:
            numbers = np.array([int(key) for key in keys], np.int64)
        except (ValueError, OverflowError):
            return keys
        return keys if self.textual or (numbers.astype(str) != keys).any() else numbers


class CatalogProgress(Progress):
    """`round` counts batches out of `total`, `modes` objects, and `samples` rows."""

    total: int

    @classmethod
    def of(cls, batches: int, total: int, objects: int, rows: int) -> "CatalogProgress":
        state = cls(batches, objects, rows, float("nan"))
        state.total = total
        return state
