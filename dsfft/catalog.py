"""Catalogues: a spectrum and a period for each object of a table, and the job that fits them."""

import contextlib
import math
import time
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from dsfft.core.catalog import FAILED, CatalogProgress, Entries, Summary, join_entries
from dsfft.core.errors import ArgumentError, SignalError, require
from dsfft.core.goal import Goal
from dsfft.core.report import Progress, Report
from dsfft.spectrum import Spectrum
from dsfft.views.catalog import CatalogView
from dsfft.views.html import as_html
from dsfft.views.plot import plot
from dsfft.views.text import as_text, count

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from dsfft.execution.pool import Pool
    from dsfft.signals.tables.table import Table
    from dsfft.solvers.series.batch import BatchFitter
    from dsfft.storage.catalog import Batches, CatalogStore

_UNFINISHED = "The job is still running, or was stopped. To resume it, run the same command again."
# So many objects that all refuse the frequency range, before any accepts it, end the job.
_REFUSALS = 5


class UnknownObjectError(ArgumentError, KeyError):
    __str__ = ArgumentError.__str__


class Catalog(Mapping[Any, Spectrum]):
    """A `Spectrum` for each object of a `Table` with `by`, as in `catalog[key]`.

    Attributes:
        report: the status and cost of the whole job.
    """

    def __init__(self, summary: Summary, batches: "Batches") -> None:
        order = np.argsort(summary.keys(), kind="stable")
        entries = {name: column[order] for name, column in summary.entries.items()}
        self._summary, self._batches = replace(summary, entries=entries), batches
        self.report = summary.report

    __eq__, __hash__ = object.__eq__, object.__hash__

    @property
    def _view(self) -> CatalogView:
        return CatalogView(self._summary)

    @cached_property
    def _places(self) -> dict[str, int]:
        return {key: place for place, key in enumerate(self._summary.entries["key"])}

    def __len__(self) -> int:
        return len(self._summary.entries["key"])

    def __iter__(self) -> Iterator[Any]:
        return iter(self._summary.keys().tolist())

    def __contains__(self, key: object) -> bool:
        from dsfft.signals.tables.rows import label_text

        return label_text(key) in self._places

    def __getitem__(self, key: Any) -> Spectrum:
        from dsfft.signals.tables.rows import label_text

        if (place := self._places.get(name := label_text(key))) is None:
            some = ", ".join(map(repr, self._summary.keys()[:3].tolist()))
            raise UnknownObjectError(
                f"The catalogue has no object {key!r} among its {len(self):,}"
                + f", whose keys begin {some}" * bool(some)
                + f". {self.report.message * (self.report.status == 'incomplete')}".rstrip()
            )
        batch = int(self._summary.entries["batch"][place])
        return Spectrum._of(self._batches.expansion(batch, name))

    def __repr__(self) -> str:
        return as_text(self._view)

    def _repr_html_(self) -> str:
        return as_html(self._view)

    def to_pandas(self) -> Any:
        """A DataFrame with a row per object, indexed by key: period, amplitude, status and more."""
        return self._view.to_pandas()

    def plot(self) -> "Figure":
        """Draw amplitude against period, the false-alarm probabilities, and the statuses."""
        return plot(self._view)

    def save(
        self, store: Any, *, overwrite: bool = False, storage_options: dict[str, Any] | None = None
    ) -> None:
        """Write the catalogue to a Zarr store, for `dsfft.load`."""
        from dsfft.storage.catalog import save_catalog

        save_catalog(self._summary, self._batches, store, overwrite, storage_options)


def load_catalog(store: Any, storage_options: dict[str, Any] | None = None) -> Catalog | None:
    """The catalogue of a finished, running or killed job, or None if the store holds none."""
    from dsfft.storage.catalog import read_catalog

    found = read_catalog(store, storage_options)
    return None if found is None else Catalog(*found)


def forecast_catalog(table: "Table", goal: Goal, method: Any) -> list[tuple[str, str]]:
    """Labelled lines for a dry run."""
    from dsfft.execution.catalog import batch_count

    _check_options(goal, method)
    parts = table.source.counted(table.columns.names)
    rows = sum(part.rows for part in parts)
    plan = f"group about {count(rows, 'row')} by {table.by}, in {count(len(parts), 'part')}"
    lines = [("plan", f"{plan}, and fit {count(batch_count(rows), 'batch', 'batches')}")]
    return lines + [("picked", table.columns.picked)] * bool(table.columns.picked)


def run_catalog(
    table: "Table",
    goal: Goal,
    method: Any = "auto",
    *,
    workers: int | None = None,
    client: Any = None,
    store: Any = None,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    task_timeout: float | None = None,
    after_round: Callable[[Progress], None] | None = None,
    on_dashboard: Callable[[str], None] | None = None,
) -> Catalog:
    """Group the rows, and fit the batches that the store lacks. Keywords are as for `run_job`."""
    from dsfft.execution.pool import open_pool
    from dsfft.storage.attributes import plain_goal
    from dsfft.storage.catalog import open_store

    _check_options(goal, method)
    with contextlib.ExitStack() as stack:
        pool = stack.enter_context(open_pool(workers, client, task_timeout, on_dashboard))
        held = None
        if store is not None:
            record = {"goal": plain_goal(replace(goal, seed=0)), "signal": table.identity()}
            held = stack.enter_context(open_store(store, storage_options, overwrite, record))
            if held.stored is not None and held.job["finished"]:
                return Catalog(held.stored, held.batches)
        return _Job(table, goal, held, after_round).run(pool)


def _check_options(goal: Goal, method: Any) -> None:
    from dsfft.solvers.series.search import check_series_options

    check_series_options(goal, method)
    if goal.max_samples is not None:
        raise ArgumentError("A catalogue uses every row. Leave out max_samples.")
    require("finufft", "tables", "A series on uneven times")


@dataclass(frozen=True)
class _Task:
    """What a worker does with a batch. Its spectra come back packed, and are kept as they are."""

    fitter: "BatchFitter"

    def __call__(self, item: tuple[int, Any]) -> tuple[Entries, bytes, int, str]:
        from dsfft.execution.catalog import rows_of
        from dsfft.storage.catalog import pack

        entries, expansions, nameless, refusal = self.fitter(item[0], rows_of(item[1]))
        return entries, pack(entries["key"].tolist(), expansions), nameless, refusal


class _Job:
    def __init__(
        self,
        table: "Table",
        goal: Goal,
        store: "CatalogStore | None",
        after_round: Callable[[Progress], None] | None,
    ) -> None:
        from dsfft.storage.catalog import Batches

        self._table, self._goal, self._store, self._after_round = table, goal, store, after_round
        self._began = time.perf_counter()
        self._batches = Batches() if store is None else store.batches
        self._record: dict[str, Any] = {} if store is None else store.job
        self._parts = [store.stored.entries] if store and store.stored else []
        known = join_entries(self._parts)
        self._done = set(known["batch"].tolist())
        self._objects, self._rows = len(known["key"]), int(known["rows"].sum())
        self._refusal, self._accepted = "", bool(self._done)

    @property
    def _refused(self) -> bool:
        """Whether the frequency range has suited no object so far, and is too wide for some."""
        return bool(self._refusal) and not self._accepted

    def run(self, pool: "Pool") -> Catalog:
        from dsfft.execution.catalog import batch_count, grouped
        from dsfft.solvers.series.batch import BatchFitter

        table, store, done = self._table, self._store, len(self._done)
        parts = table.source.counted(table.columns.names)
        number = self._record.setdefault("batches", batch_count(sum(p.rows for p in parts)))
        if store is not None:
            store.begin(self._summary(finished=False))
        task = _Task(BatchFitter(table.problem, table.frequency_range, self._goal))
        try:
            with grouped(pool, parts, table.columns, table.source.name, number, self._done) as todo:
                # The largest go first, so that the workers end together.
                items = sorted(todo.items(), key=lambda item: -item[1].size)
                self._total = done + len(items)
                pool.map(task, items, lambda index, result: self._keep(items[index][0], *result))
        except BaseException:
            if store is not None and len(self._done) > done and not self._refused:
                with contextlib.suppress(Exception):
                    store.publish(self._summary(finished=False))
            raise
        if self._refused:
            raise ArgumentError(self._refusal)
        if not self._objects:
            raise SignalError(f"No row of {table.source.name} names an object in {table.by!r}.")
        summary = self._summary(finished=True)
        if store is not None:
            store.publish(summary, finished=True)
        return Catalog(summary, self._batches)

    def _keep(
        self, number: int, entries: Entries, data: bytes, nameless: int, refusal: str
    ) -> None:
        self._accepted |= bool((entries["status"] != FAILED).any())
        self._refusal = self._refusal or refusal
        self._objects += len(entries["key"])
        if self._refused and self._objects >= _REFUSALS:
            raise ArgumentError(self._refusal)
        if nameless:
            self._record["nameless"] = nameless
        self._batches.put(number, data)
        self._parts.append(entries)
        self._done.add(number)
        self._rows += int(entries["rows"].sum())
        if self._store is not None and self._store.due and not self._refused:
            self._store.publish(self._summary(finished=False))
        if self._after_round is not None:
            counts = len(self._done), self._total, self._objects, self._rows
            self._after_round(CatalogProgress.of(*counts))

    def _summary(self, finished: bool) -> Summary:
        from dsfft.solvers.series.search import METHOD

        table, entries = self._table, join_entries(self._parts)
        self._parts = [entries]
        failed = entries["reason"][entries["status"] == FAILED]
        message = "" if finished else _UNFINISHED
        if finished and len(failed) == self._objects:
            message = f"No object could be fitted. {failed[0]}"
        nameless = self._record.get("nameless", 0)
        warning = f"{count(nameless, 'row')} with no {table.by!r} were left out." * bool(nameless)
        report = Report(
            "incomplete" if message else "approximate",
            math.nan,
            self._rows,
            len(self._done),
            METHOD,
            missing=nameless,
            seconds=time.perf_counter() - self._began,
            message=message,
            warning=warning,
        )
        problem = replace(table.problem, shape=(self._rows,))
        return Summary(
            entries, report, problem, table.by or "", table.textual, table.columns.picked
        )
