"""`Table`: rows that were measured already."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dsfft.core.errors import ArgumentError, ArgumentTypeError, SignalError
from dsfft.core.goal import finite_number
from dsfft.core.problem import Problem
from dsfft.signals.base import Signal
from dsfft.signals.inputs import model_problem
from dsfft.signals.tables.columns import as_names, model_columns, series_columns, time_unit
from dsfft.signals.tables.dates import is_dates
from dsfft.signals.tables.rows import Rows, matrix
from dsfft.signals.tables.sources import FilePart, open_source

#: The cells (rows times columns of y) of one series. Its fit takes about 150 bytes for each.
MAX_ROWS = 20_000_000
#: The columns of y in a series, which are fitted as one system.
MAX_OUTPUTS = 16

Names = str | Sequence[str] | None


class Table(Signal):
    """Rows with a time column, or the runs of a model.

    Args:
        source: the path, URL or glob of CSV, Parquet or FITS files, or a pandas, Dask, Arrow or
            Astropy table.
        x: the time column, or a date column and a time-of-day column. Dates count in days. With
            `inputs`, the input columns.
        y: the column of values, or several. Like `x`, it may be left out if only one column fits.
        inputs: the inputs' distributions, as for `Model`. The rows are then runs of a model.
        error: the column of each row's standard deviation.
        band: a column of labels, whose rows have their own level and scale.
        by: the column that names each row's object. `transform` then gives a `Catalog`.
        frequency_range: (low, high) in cycles per unit of `x`. The default comes from the sampling.
        storage_options: fsspec options for a URL.
    """

    in_place = True
    #: The rows of a series, sorted by time.
    rows: Rows
    #: The runs of a model: (n, dim) inputs, (n, outputs) values with NaN for gaps, and errors.
    points: np.ndarray
    values: np.ndarray
    errors: np.ndarray | None
    #: The rows that were left out since they lack a time, an input or every value.
    missing = 0

    def __init__(
        self,
        source: Any,
        x: Names = None,
        y: Names = None,
        *,
        inputs: Any = None,
        error: Names = None,
        band: str | None = None,
        by: str | None = None,
        frequency_range: tuple[float, float] | None = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        is_model = inputs is not None
        if is_model and not (band is by is frequency_range is None):
            raise ArgumentError(
                "band, by and frequency_range are for series in time, and inputs is for the runs "
                "of a model. Leave out one or the other."
            )
        given = {
            "x": as_names("x", x),
            "y": as_names("y", y, None if is_model else MAX_OUTPUTS),
            "error": as_names("error", error),
            "band": as_names("band", band, 1),
            "by": as_names("by", by, 1),
        }
        if len(given["x"]) > 2 and not is_model:
            raise ArgumentError(
                f"x names {len(given['x'])} columns. A series has one, or a date and a time of "
                "day. If the rows are runs of a model, give inputs too."
            )
        self.frequency_range = _checked_range(frequency_range)
        problem = model_problem(inputs) if is_model else None
        self.source = open_source(source, storage_options, given["band"] + given["by"])
        head, where = self.source.head, self.source.name
        if problem is None:
            self.columns = series_columns(head, where, given)
        else:
            self.columns = model_columns(head, where, given, problem.names)
        self.by = self.columns.by
        first = self.source.parts[0]
        self.location = first.location.name if isinstance(first, FilePart) else None
        outputs = self.columns.y if len(self.columns.y) > 1 else None
        variable = None if outputs else self.columns.y[0]
        problem = self._read_series() if problem is None else self._read_runs(problem)
        self.problem = replace(problem, variable=variable, outputs=outputs)

    def sample(self, points: np.ndarray) -> np.ndarray:
        """A request holds the numbers of rows."""
        values = self.values[points[:, 0]]
        return values if self.problem.outputs else values[:, 0]

    def identity(self) -> str:
        """A fingerprint of the rows, and of what is asked of them."""
        digest = hashlib.sha256(repr((self.columns[:5], self.frequency_range)).encode())
        if self.by is not None:
            digest.update(self.source.version(self.columns.names).encode())
        elif self.problem.kind == "model":
            _hash(digest, self.points, self.values, self.errors)
        else:
            _hash(digest, *self.rows[:3], self.rows.bands and self.rows.bands.codes)
        return digest.hexdigest()

    @property
    def textual(self) -> bool:
        """Whether the objects' keys are text by their type. In a text file they have none."""
        keys = self.source.head[self.by]
        typed = keys.index.name != "line"
        return typed and any(
            isinstance(key, str | bytes) for key in keys.dropna().iloc[:1].tolist()
        )

    def __repr__(self) -> str:
        x, y = (", ".join(names) for names in self.columns[:2])
        return f"Table({self.source.name!r}, {x!r}, {y!r}{f', by={self.by!r}' * bool(self.by)})"

    def _read_series(self) -> Problem:
        source, columns = self.source, self.columns
        time = source.head[columns.x[0]]
        in_days = time.dtype.kind == "m" or is_dates(time)
        unit = "days" if in_days else time_unit(source.head, columns.x[0])
        if self.by is not None:
            Rows.of(source.head, columns, source.name)  # a wrong column fails now, not on a worker
            return Problem("series", (0,), names=columns.x[:1], units=(unit,))
        parts, cells = [], 0
        for frame, where in source.frames(columns.names):
            check_size(cells := cells + len(frame) * len(columns.y), source.name)
            parts.append(Rows.of(frame, columns, where))
        self.rows, self.missing = Rows.join(parts).tidy()
        self.values, self.errors = self.rows.values, self.rows.errors
        self._require_rows(self.rows.size, "a time and a value")
        if columns.error and self.errors is None:
            self.doubts = (f"{columns.error[0]!r} holds no error above zero, and was not used.",)
        return Problem("series", (self.rows.size,), names=columns.x[:1], units=(unit,))

    def _read_runs(self, problem: Problem) -> Problem:
        x, y, error = self.columns[:3]
        if len(x) != problem.dim:
            raise ArgumentError(f"x names {len(x):,} columns, and inputs has {problem.dim:,}.")
        if len(error) not in (0, 1, len(y)):
            raise ArgumentError("error must name one column, or one for each column of y.")
        places = {name.casefold(): name for name in x}
        if problem.names and {name.casefold() for name in problem.names} == set(places):
            exact = set(problem.names) == set(x)
            x = problem.names if exact else tuple(places[name.casefold()] for name in problem.names)
        frames = self.source.frames(self.columns.names)
        cells = np.concatenate([matrix(frame, (*x, *y, *error), where) for frame, where in frames])
        cells[~np.isfinite(cells)] = np.nan
        gaps = np.isnan(cells)
        kept = ~gaps[:, : len(x)].any(axis=1) & ~gaps[:, len(x) : len(x) + len(y)].all(axis=1)
        self.missing = int((~kept).sum())
        self.points, self.values, errors = np.split(cells[kept], [len(x), len(x) + len(y)], axis=1)
        self.errors = np.broadcast_to(errors, self.values.shape) if error else None
        self._require_rows(len(self.points), "every input and a value")
        return replace(problem, names=problem.names or x)

    def _require_rows(self, count: int, what: str) -> None:
        if not count:
            names = ", ".join(map(repr, self.columns.names))
            raise SignalError(f"No row of {self.source.name} has {what}, in the columns {names}.")


def check_size(cells: int, where: str) -> None:
    if cells > MAX_ROWS:
        raise ArgumentError(
            f"{where} has over {MAX_ROWS:,} values, the limit for one series. Take a stretch of "
            "it, average neighbouring rows, or give by if it holds several objects."
        )


def _checked_range(given: Any) -> tuple[float, float] | None:
    if given is None:
        return None
    try:
        low, high = given
    except (TypeError, ValueError):
        raise ArgumentTypeError(
            f"frequency_range must be a pair (low, high), not {given!r}."
        ) from None
    low, high = (finite_number("Each end of frequency_range", end) for end in (low, high))
    if not low < high < math.inf:
        raise ArgumentError(f"frequency_range must rise from low to high, not {given!r}.")
    return low, high


def _hash(digest: Any, *arrays: Any) -> None:
    for array in arrays:
        digest.update(b"-" if array is None else np.ascontiguousarray(array).data)
