"""`dsfft run`."""

import sys
from contextlib import nullcontext
from typing import Any

import typer

from dsfft import api
from dsfft.catalog import Catalog
from dsfft.cli import options, values
from dsfft.cli.display import print_facts, print_view, say
from dsfft.cli.exits import INCOMPLETE, reporting
from dsfft.cli.source import Flags, open_source
from dsfft.core.errors import ArgumentError
from dsfft.core.goal import Goal, whole_number
from dsfft.core.secrets import redact
from dsfft.signals.base import Signal
from dsfft.spectrum import Spectrum
from dsfft.views.progress import progress_bar
from dsfft.views.text import TOP


def run(
    sources: options.Sources,
    out: options.Out = None,
    dim: options.Dim = None,
    bandwidth: options.Bandwidth = None,
    period: options.Period = None,
    shape: options.Shape = None,
    inputs: options.Inputs = None,
    outputs: options.Outputs = None,
    missing: options.Missing = None,
    vectorized: options.Vectorized = True,
    variable: options.Variable = None,
    select: options.Select = None,
    axes: options.Axes = None,
    off_grid: options.OffGrid = False,
    blind_spot: options.BlindSpot = Goal.blind_spot,
    x: options.X = None,
    y: options.Y = None,
    error: options.Error = None,
    band: options.Band = None,
    by: options.By = None,
    frequency_range: options.FrequencyRange = None,
    k: options.K = None,
    tol: options.Tol = None,
    noise: options.Noise = None,
    max_samples: options.MaxSamples = None,
    max_bytes: options.MaxBytes = None,
    method: options.Method = "auto",
    seed: options.Seed = 0,
    workers: options.Workers = None,
    scheduler: options.Scheduler = None,
    task_timeout: options.TaskTimeout = None,
    overwrite: options.Overwrite = False,
    dry_run: options.DryRun = False,
    progress: options.Progress = None,
    storage_option: values.StorageOptions = None,
    traceback: values.Traceback = False,
) -> None:
    """Find the largest modes of a function, a model, an array or a table.

    Running the same command again resumes the job.
    """
    access = values.storage_options(storage_option)
    flags = Flags(
        dim=dim,
        bandwidth=bandwidth,
        period=period,
        shape=shape,
        inputs=inputs,
        outputs=outputs,
        missing=missing,
        vectorized=vectorized,
        variable=variable,
        x=x,
        y=y,
        error=error,
        band=band,
        by=by,
        frequency_range=frequency_range,
        select=select or None,
    )
    again = "the same command without --overwrite" if overwrite else "the same command again"
    resume = "" if dry_run else f"Finished samples are kept in {out}. To resume, run {again}."
    with reporting(traceback, access, resume):
        if not out and not dry_run:
            raise ArgumentError("Say where the result goes, as in --out result.zarr.")
        if workers is not None and scheduler is not None:
            raise ArgumentError("Give --workers or --scheduler, not both.")
        if workers is not None:
            whole_number("--workers", workers, 0)
        goal = Goal(
            k=values.option("-k", k, values.whole, "a whole number"),
            tol=tol,
            noise=noise,
            max_samples=values.option("--max-samples", max_samples, values.whole, "a whole number"),
            max_bytes=values.option("--max-bytes", max_bytes, values.size, "a size such as 2GB"),
            off_grid=off_grid,
            seed=seed,
            blind_spot=blind_spot,
        )
        signal = open_source(sources, flags, access)
        signal, goal = api.along(signal, goal, values.option("--axes", axes, values.axes, "axes"))
        if dry_run:
            facts = api.forecast(signal, goal, method)
            return print_facts([*facts, ("dry run", "nothing was sampled or written")])
        if workers is None and scheduler is None:
            from dask.system import CPU_COUNT

            workers = CPU_COUNT
        result = watched(
            signal,
            goal,
            method,
            progress=progress,
            workers=workers,
            client=scheduler,
            store=out,
            overwrite=overwrite,
            storage_options=access,
            task_timeout=task_timeout,
        )
        print_view(result._view, TOP, ("store", str(out)))
        if result.report.status == "incomplete":
            message = f"The result is incomplete. {result.report.message}"
            say(redact(message), label="warning:", style="yellow")
            raise typer.Exit(INCOMPLETE)


def watched(
    signal: Signal, goal: Goal, method: str, *, progress: bool | None = None, **job: Any
) -> Spectrum | Catalog:
    """Run a job, showing its dashboard's address and its progress."""
    shown = sys.stderr.isatty() if progress is None else progress
    with progress_bar() if shown else nullcontext() as after_round:
        return api.run(
            signal,
            goal,
            method,
            after_round=after_round,
            on_dashboard=lambda address: say(redact(address), label="Dask dashboard:", style="dim"),
            **job,
        )
