"""The search of one series. Its only round reads the rows."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from dsfft.core.cost import Cost
from dsfft.core.errors import ArgumentError
from dsfft.core.goal import Goal
from dsfft.sampling.base import Request
from dsfft.sampling.points import Points
from dsfft.signals.base import Signal
from dsfft.signals.tables.rows import Rows
from dsfft.signals.tables.table import Table
from dsfft.solvers.search import Allowance, Forecast, Outcome, Search
from dsfft.solvers.series.fit import fit_series, strays
from dsfft.solvers.series.outcome import describe, lines_fitted
from dsfft.solvers.series.series import FEWEST_TIMES, Series, UnfitError
from dsfft.solvers.stopping import Ending, Validation, conclude

METHOD = "periodogram"
#: Without k, the most waves. Red noise offers lines without end, and each makes the fit slower.
MOST_WAVES = 100
# The rows that a result keeps for its figure.
_DRAWN_ROWS = 20_000


def solve_rows(
    rows: Rows,
    wanted: tuple[float, float] | None,
    goal: Goal,
    missing: int,
    most_waves: int = MOST_WAVES,
    drawn_rows: int = _DRAWN_ROWS,
) -> Outcome:
    """The lines of one object's tidy rows, in the frequency range that is `wanted`."""
    series, most = Series(rows, wanted), lines_fitted(goal, most_waves)
    if len(cells := series.placeholders()):
        series = series.without(cells)
    fitted = fit_series(series, goal, most, rows.size > drawn_rows)
    if len(cells := strays(fitted)):
        with suppress(UnfitError):  # nothing else varies
            fitted = fit_series(series.without(cells), goal, most, rows.size > drawn_rows)
    missing += rows.size - fitted.series.rows.size
    outcome = describe(fitted, goal, most_waves, drawn_rows, missing)
    return replace(outcome, notes={**outcome.notes, "range_given": wanted is not None})


def check_series_options(goal: Goal, method: object) -> None:
    if method != "auto":
        raise ArgumentError(f'A table with a time column has one method, "auto", not {method!r}.')
    if goal.max_bytes is not None:
        raise ArgumentError("max_bytes is for stored arrays. A table is read whole: leave it out.")
    if (goal.max_samples or FEWEST_TIMES) < FEWEST_TIMES:
        raise ArgumentError(f"max_samples must be at least {FEWEST_TIMES} for a series.")


class SeriesSearch(Search):
    """It takes every row, or as many random ones as `max_samples` allows."""

    method = METHOD

    def __init__(self, table: Signal, goal: Goal, method: object) -> None:
        assert isinstance(table, Table) and table.by is None
        check_series_options(goal, method)
        self._table, self._goal, self.default_samples = table, goal, table.rows.size
        try:
            self._cadence = Series.check(table.rows, table.frequency_range)
        except UnfitError as error:
            raise UnfitError(f"Cannot fit {table.source.name}. {error}") from None
        self._read = np.zeros(table.rows.size, bool)
        outputs = (len(table.problem.outputs),) if table.problem.outputs else ()
        nothing = np.zeros((0, 1)), np.zeros((0, *outputs), complex)
        self._outcome = conclude(*nothing, True, goal, Ending(), Validation())

    def plan(self, rng: np.random.Generator, left: Allowance) -> Sequence[Request]:
        unread = np.flatnonzero(~self._read)
        if len(unread) > left.samples:
            unread = np.sort(rng.choice(unread, left.samples, replace=False))
        return [Points(unread[:, None])] if len(unread) else []

    def accepts(self, request: Request) -> bool:
        return isinstance(request, Points)

    def absorb(self, requests: Sequence[Request], values: Sequence[np.ndarray]) -> None:
        table = self._table
        for request in requests:
            assert isinstance(request, Points)
            self._read[request.coordinates[:, 0]] = True
        rows = table.rows if self._read.all() else table.rows.take(np.flatnonzero(self._read))
        outcome = solve_rows(rows, table.frequency_range, self._goal, table.missing)
        self._outcome = replace(outcome, notes={**outcome.notes, "picked": table.columns.picked})
        self.modes, self.residual = len(outcome.frequencies), outcome.residual

    def outcome(self) -> Outcome:
        return self._outcome

    def forecast(self) -> Forecast:
        _, span, low, high, *_ = self._cadence
        rows = min(self.default_samples, self._goal.max_samples or self.default_samples)
        words = f"a periodogram from {low / span:.3g} to {high / span:.3g} cycles per unit of x"
        picked = self._table.columns.picked
        return Forecast(f"{words}, with {picked}" if picked else words, Cost(rows))
