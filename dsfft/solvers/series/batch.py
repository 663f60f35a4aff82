"""The fit of a batch of objects. One that cannot be fitted gets a reason, and the rest go on."""

import math
import time
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from dsfft.core.catalog import COLUMNS, FAILED, Entries
from dsfft.core.errors import ArgumentError, MissingExtraError
from dsfft.core.expansion import Expansion
from dsfft.core.goal import Goal
from dsfft.core.problem import Problem
from dsfft.core.report import Report
from dsfft.signals.tables.rows import Rows
from dsfft.signals.tables.table import MAX_ROWS
from dsfft.solvers.series.cadence import RangeError
from dsfft.solvers.series.outcome import Period
from dsfft.solvers.series.search import METHOD, solve_rows
from dsfft.solvers.series.series import UnfitError
from dsfft.solvers.stopping import Reason

#: Without k, the most waves of one object.
MOST_WAVES = 24
# The rows that each object keeps for its figure.
_DRAWN_ROWS = 2000
_OUT_OF_RANGE = "frequency_range is too wide, or too slow, for the span of its times."


class Fits(NamedTuple):
    """
    Attributes:
        nameless: the rows that belong to no object.
        refusal: the error of a frequency range that some object refused, or "".
    """

    entries: Entries
    expansions: list[Expansion]
    nameless: int
    refusal: str


@dataclass(frozen=True)
class BatchFitter:
    problem: Problem
    wanted: tuple[float, float] | None
    goal: Goal

    def __call__(self, number: int, rows: Rows) -> Fits:
        assert rows.keys is not None
        records, expansions, nameless, refusal = [], [], 0, ""
        for code, own in rows._replace(keys=None).groups(rows.keys.codes):
            if not (key := rows.keys.names[code]):
                nameless = own.size
                continue
            expansion, record = self._fit(own)
            if record["reason"] == _OUT_OF_RANGE:
                refusal = expansion.report.message
            expansions.append(replace(expansion, notes={**expansion.notes, "object": key}))
            records.append({**record, "key": key, "batch": number})
        entries = {n: np.array([row[n] for row in records], kind) for n, kind in COLUMNS.items()}
        return Fits(entries, expansions, nameless, refusal)

    def _fit(self, rows: Rows) -> tuple[Expansion, dict[str, Any]]:
        began = time.perf_counter()
        rows, missing = rows.tidy()
        problem = replace(self.problem, shape=(rows.size,))
        try:
            if rows.values.size > MAX_ROWS:
                raise UnfitError(f"It has over {MAX_ROWS:,} values, the limit for one series.")
            outcome = solve_rows(rows, self.wanted, self.goal, missing, MOST_WAVES, _DRAWN_ROWS)
        except MissingExtraError:
            raise
        except Exception as error:
            return _failure(problem, missing, error)
        shared = vars(outcome).keys() & Report.__dataclass_fields__.keys()
        report = Report(
            **{name: getattr(outcome, name) for name in shared},
            samples=rows.size,
            rounds=1,
            method=METHOD,
            seconds=time.perf_counter() - began,
        )
        modes, notes = (outcome.frequencies, outcome.coefficients), outcome.notes
        waves = int(np.count_nonzero(outcome.frequencies > 0))
        record = {
            **{name: notes[name] for name in Period._fields},
            "status": outcome.status,
            "reason": " ".join(notes["doubts"]) if waves else Reason.NO_MODES.sentence,
            "unexplained": outcome.unexplained,
            "waves": waves,
            "rows": rows.size,
        }
        return Expansion(*modes, report, problem, True, outcome.details, notes), record


def _failure(problem: Problem, missing: int, error: Exception) -> tuple[Expansion, dict[str, Any]]:
    message = str(error)
    if not isinstance(error, UnfitError | ArgumentError):
        message = f"The fit broke down ({type(error).__name__}: {message[:200]})."
    report = Report(
        "incomplete", math.nan, problem.size, 1, METHOD, missing=missing, message=message
    )
    outputs = (len(problem.outputs),) if problem.outputs else ()
    nothing = np.zeros((0, 1)), np.zeros((0, *outputs), complex)
    record = {
        **Period()._asdict(),
        "status": FAILED,
        "reason": _OUT_OF_RANGE if isinstance(error, RangeError) else message,
        "unexplained": math.nan,
        "waves": 0,
        "rows": problem.size,
    }
    return Expansion(*nothing, report, problem, True), record
