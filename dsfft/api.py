"""`transform`, and reading its store."""

import os
import sys
import warnings
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from typing import Any

import numpy as np

from dsfft.catalog import Catalog, forecast_catalog, load_catalog, run_catalog
from dsfft.core.errors import ArgumentError, ArgumentTypeError, IncompleteWarning
from dsfft.core.goal import Goal
from dsfft.core.report import Progress
from dsfft.job import run_job
from dsfft.signals.array import ArraySignal, open_array
from dsfft.signals.base import Signal
from dsfft.signals.files.source import TabularError
from dsfft.signals.tables.opening import as_table
from dsfft.signals.tables.table import Table
from dsfft.solvers.choice import choose_search
from dsfft.solvers.phaseshift.options import PhaseShift
from dsfft.spectrum import Spectrum
from dsfft.views.text import Facts, describe_problem, large, stored_cost

# Or a Catalog. Naming it would make type checkers refuse every use of a result as a Spectrum.
Result = Spectrum | Any


def transform(
    signal: Any,
    k: int | None = None,
    *,
    method: str | PhaseShift = "auto",
    tol: float | None = None,
    noise: float | None = None,
    max_samples: int | None = None,
    max_bytes: int | None = None,
    off_grid: bool = False,
    seed: int = 0,
    workers: int | None = None,
    client: Any = None,
    store: Any = None,
    overwrite: bool = False,
    progress: bool | Callable[[Progress], None] | None = None,
    variable: str | None = None,
    storage_options: dict[str, Any] | None = None,
    task_timeout: float | None = None,
    axes: int | str | Sequence[int | str] | None = None,
    blind_spot: float = 0.05,
) -> Result:
    """Find the largest modes of a signal, from as few samples as it takes.

    Args:
        signal: a `Function`, `GridFunction`, `Model` or `Table`; an array, as for `open_array`; or
            the path or URL of an array or a table.
        k: at most this many modes, the largest. Without it, all above the noise.
        method: "auto"; "regression" for functions and grids; "phaseshift" or a `PhaseShift` for
            functions; "dense" for arrays and grids.
        tol: stop at this RMS error, relative to the signal's standard deviation.
        noise: the standard deviation of one sample's error. It is estimated when not given.
        max_samples: a hard cap on points evaluated or entries used, validation included.
        max_bytes: a hard cap on the uncompressed bytes read from a stored array.
        off_grid: for arrays, return each line once, at its fractional frequency.
        seed: the same seed samples the same points, on any number of workers.
        workers: start this many local Dask processes. 0 runs in the calling thread.
        client: a Dask client or a scheduler's address. With neither this nor `workers`, the job
            runs on the active client if there is one, else in the calling thread.
        store: a Zarr path or URL for the samples and the result. The same call resumes.
        overwrite: replace a store that holds another job. No other folder is ever replaced.
        progress: True for a bar, or a callable that gets the named tuple (round, modes, samples,
            residual) after each round.
        variable: the array to take from a file or dataset that holds several.
        storage_options: fsspec options for the URLs in `signal` and `store`.
        task_timeout: the seconds after which a Dask task counts as hung and is tried again.
        axes: transform an array along these axes only, by number or name. All positions on the
            other axes share the frequencies, and each has its own coefficients.
        blind_spot: validate a stored array on enough chunks to meet any such share of them, with
            95% confidence. 0 reads them all.

    Returns:
        A `Spectrum`, or a `Catalog` for a table with `by`. An "incomplete" result comes with a
        `UserWarning`, as does any doubt in `report.warning`.
    """
    goal = Goal(k, tol, noise, max_samples, max_bytes, off_grid, seed, blind_spot=blind_spot)
    if not isinstance(signal, Signal):
        _refuse_pair(signal)
        signal = open_data(signal, variable, storage_options)
    elif variable is not None:
        raise ArgumentError("`variable` picks an array from a file or dataset. Leave it out here.")
    signal, goal = along(signal, goal, axes)
    with _watcher(progress) as after_round:
        result = run(
            signal,
            goal,
            method,
            workers=workers,
            client=client,
            store=store,
            overwrite=overwrite,
            storage_options=storage_options,
            task_timeout=task_timeout,
            after_round=after_round,
        )
    report = result.report
    if report.status == "incomplete":
        warnings.warn(f"{report.message} {report.warning}".strip(), IncompleteWarning, stacklevel=2)
    elif report.warning:
        warnings.warn(report.warning, stacklevel=2)
    return result


def open_data(
    source: Any, variable: Any, storage_options: Any, select: Any = None, **table: Any
) -> Signal:
    """An array or, if `source` turns out to hold rows, a `Table` with the keywords `table`."""
    if _holds_rows(source):
        return Table(source, y=variable)
    # The options may be meant for the store alone.
    first = source[0] if isinstance(source, list | tuple) and source else source
    if not (isinstance(first, str | os.PathLike) and "://" in str(first)):
        storage_options = None
    try:
        return open_array(source, variable, storage_options=storage_options, select=select)
    except TabularError as found:
        if select and found.columns is None:
            raise ArgumentError("--select takes a part of an array, and this is a table.") from None
        return as_table(source, found, storage_options, **table)


def _holds_rows(source: Any) -> bool:
    """Whether an object is a table. A DataFrame of plain numbers with no time is an array."""
    kinds = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(source).__mro__}
    if ("pandas", "DataFrame") in kinds:
        times = any(str(name).casefold() in ("t", "time") for name in source.columns)
        return times or any(dtype.kind not in "biufc" for dtype in source.dtypes)
    return not kinds.isdisjoint({("astropy", "Table"), ("pyarrow", "Table"), ("dask", "DataFrame")})


def _refuse_pair(signal: Any) -> None:
    """(X, y) is how scikit-learn takes runs, and (t, y) how SciPy takes a series."""
    if not (isinstance(signal, tuple) and len(signal) == 2):
        return
    x, y = (getattr(part, "shape", ()) for part in signal)
    if not (x and y and x[0] == y[0]):
        return
    advice = (
        "Put them in a DataFrame, and pass dsfft.Table(frame, x=[input columns], y=column, "
        "inputs=...) for the runs of a model, or dsfft.Table(frame, x=time column, y=column) for "
        "a series."
    )
    if x != y:
        raise ArgumentTypeError(f"An (X, y) pair is not a signal. {advice}")
    if len(x) == 1:
        taken = f"The pair is taken for one array of shape (2, {x[0]}). Are they x and y?"
        warnings.warn(f"{taken} {advice}", stacklevel=3)


def along(signal: Signal, goal: Goal, axes: Any) -> tuple[Signal, Goal]:
    """The signal and the goal of a transform along `axes`, as the user gave them."""
    if axes is not None:
        if signal.problem.kind != "array":
            raise ArgumentError(
                f"axes picks axes of an array, and this is a {signal.problem.kind}. Leave it out."
            )
        goal = replace(goal, axes=signal.problem.find_axes(axes))
    if isinstance(signal, ArraySignal):
        signal = signal.along(goal.axes)
    return signal, goal


def run(signal: Signal, goal: Goal, method: str | PhaseShift, **job: Any) -> Spectrum | Catalog:
    """Choose the search and run it; `job` holds the keywords of `run_job`."""
    if isinstance(signal, Table) and signal.by is not None:
        return run_catalog(signal, goal, method, **job)
    search = choose_search(signal, goal, method)
    name = repr(PhaseShift()) if method == "phaseshift" else str(method)
    return Spectrum._of(run_job(signal, goal, search, method=name, **job))


def forecast(signal: Signal, goal: Goal, method: str) -> Facts:
    """What `run` would do, and its likely cost."""
    if isinstance(signal, Table) and signal.by is not None:
        return forecast_catalog(signal, goal, method)
    search = choose_search(signal, goal, method)
    plan, cost = search.forecast()
    cap = goal.max_samples or search.default_samples
    capped = f" (the cap is {large(cap)})" if cap < sys.maxsize else ""
    lines = [
        ("signal", describe_problem(replace(signal.problem, axes=goal.axes))),
        *(("warning", doubt) for doubt in signal.doubts),
        ("method", search.method),
        ("plan", plan),
        ("cost", f"about {large(cost.samples)} samples{capped}"),
    ]
    if (extent := signal.extent())[1]:
        lines.append(("read", f"about {stored_cost(cost.chunks, cost.bytes, extent)}"))
    return lines


def load(store: Any, *, storage_options: dict[str, Any] | None = None) -> Result:
    """Read the `Spectrum` or `Catalog` of a finished, running or killed job from its store."""
    from dsfft.storage.result import load_spectrum

    if (catalog := load_catalog(store, storage_options)) is not None:
        return catalog
    return Spectrum._of(load_spectrum(store, storage_options=storage_options))


def load_samples(
    store: Any, *, storage_options: dict[str, Any] | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Read the samples of a finished, running or killed job from its store.

    Returns:
        The (n, dim) points as `f` took them, and the (n,) or (n, outputs) values that it returned.
        A skipped run has NaN. For an array, they are the single entries that were read.
    """
    from dsfft.storage import samples

    return samples.load_samples(store, storage_options=storage_options)


def _watcher(progress: Any) -> AbstractContextManager[Callable[[Progress], None] | None]:
    if progress is True:
        from dsfft.views.progress import progress_bar

        return progress_bar()
    if progress is None or progress is False or callable(progress):
        return nullcontext(progress or None)
    raise ArgumentTypeError(f"progress must be True, False or a callable, not {progress!r}.")
