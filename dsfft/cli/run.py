"""`dsfft run`."""

import sys
from contextlib import nullcontext
from typing import Annotated, Any

import typer

from dsfft import api
from dsfft.cli import values
from dsfft.cli.display import print_facts, print_view, say
from dsfft.cli.exits import INCOMPLETE, reporting
from dsfft.cli.source import open_source
from dsfft.core.errors import ArgumentError
from dsfft.core.goal import Goal, whole_number
from dsfft.core.secrets import redact
from dsfft.signals.base import Signal
from dsfft.spectrum import Spectrum
from dsfft.views.progress import progress_bar
from dsfft.views.text import describe_problem, large, stored_cost

_SIGNAL, _GOAL, _JOB = "The signal", "What to find", "Where to run"
# The modes that the summary lists.
_TOP = 10


def _flag(panel: str, text: str, *names: str, metavar: str | None = None) -> Any:
    return typer.Option(*names, help=text, metavar=metavar, rich_help_panel=panel)


def run(
    source: Annotated[
        str,
        typer.Argument(
            metavar="SOURCE",
            help="An array's path or URL, a function as module:name or file.py:name, "
            "or umbridge+http://host:port/model.",
        ),
    ],
    out: Annotated[
        str | None,
        typer.Option("--out", "-o", metavar="STORE", help="The result: a Zarr path or URL."),
    ] = None,
    dim: Annotated[int | None, _flag(_SIGNAL, "A function's number of axes.", metavar="D")] = None,
    bandwidth: Annotated[
        str | None,
        _flag(_SIGNAL, "Frequencies per axis: one number, or 20,20,8.", metavar="N"),
    ] = None,
    period: Annotated[
        str | None,
        _flag(_SIGNAL, "One or one per axis, such as 2pi. Default: 1.", metavar="P"),
    ] = None,
    shape: Annotated[
        str | None,
        _flag(_SIGNAL, "For a function of grid indices: 64,64,8, or one with --dim.", metavar="N"),
    ] = None,
    vectorized: Annotated[
        bool, _flag(_SIGNAL, "Whether the function takes many points at a time, or one.")
    ] = True,
    variable: Annotated[
        str | None, _flag(_SIGNAL, "The array, in a file that has several.", metavar="NAME")
    ] = None,
    axes: Annotated[
        str | None,
        _flag(_GOAL, "Transform only these axes of an array: time, or 0,2.", metavar="NAMES"),
    ] = None,
    k: Annotated[
        str | None,
        _flag(_GOAL, "At most K modes. Default: all above the noise.", "-k", "--k", metavar="K"),
    ] = None,
    tol: Annotated[float | None, _flag(_GOAL, "Stop at this relative residual.")] = None,
    noise: Annotated[
        float | None, _flag(_GOAL, "Standard deviation of a sample's error. Default: estimated.")
    ] = None,
    max_samples: Annotated[
        str | None, _flag(_GOAL, "Cap on points or entries, such as 1e6.", metavar="N")
    ] = None,
    max_bytes: Annotated[
        str | None, _flag(_GOAL, "Cap on bytes read, such as 2GB.", metavar="SIZE")
    ] = None,
    off_grid: Annotated[
        bool, _flag(_GOAL, "Give an array's lines fractional frequencies.", "--off-grid")
    ] = False,
    blind_spot: Annotated[
        float,
        _flag(_GOAL, "The share of a store's chunks that may differ unseen.", metavar="SHARE"),
    ] = Goal.blind_spot,
    method: Annotated[str, _flag(_GOAL, "auto, phaseshift or dense.", metavar="NAME")] = "auto",
    seed: Annotated[int, _flag(_GOAL, "The same seed samples the same points.")] = 0,
    workers: Annotated[
        int | None,
        _flag(_JOB, "Local Dask processes, or 0 for none. Default: one per core.", metavar="N"),
    ] = None,
    scheduler: Annotated[
        str | None, _flag(_JOB, "Use the Dask cluster at this address.", metavar="ADDRESS")
    ] = None,
    task_timeout: Annotated[
        float | None, _flag(_JOB, "Retry a task that takes longer.", metavar="SECONDS")
    ] = None,
    overwrite: Annotated[
        bool, _flag(_JOB, "Replace the store's job instead of resuming it.", "--overwrite")
    ] = False,
    dry_run: Annotated[
        bool, _flag(_JOB, "Print the plan and its likely cost, and sample nothing.", "--dry-run")
    ] = False,
    progress: Annotated[
        bool | None, _flag(_JOB, "Report each round. Default: on a terminal.")
    ] = None,
    storage_option: values.StorageOptions = None,
    traceback: values.Traceback = False,
) -> None:
    """Find the largest Fourier modes of a function or an array.

    Running the same command again resumes the job.
    """
    options = values.storage_options(storage_option)
    again = "the same command without --overwrite" if overwrite else "the same command again"
    resume = "" if dry_run else f"Finished samples are kept in {out}. To resume, run {again}."
    with reporting(traceback, options, resume):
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
        signal = open_source(
            source,
            dim=dim,
            bandwidth=bandwidth,
            period=period,
            shape=shape,
            vectorized=vectorized,
            variable=variable,
            storage_options=options,
        )
        signal, goal = api.along(signal, goal, values.option("--axes", axes, values.axes, "axes"))
        if dry_run:
            return print_facts(_forecast(signal, goal, method))
        if workers is None and scheduler is None:
            from dask.system import CPU_COUNT

            workers = CPU_COUNT
        spectrum = watched(
            signal,
            goal,
            method,
            progress=progress,
            workers=workers or None,
            client=scheduler,
            store=out,
            overwrite=overwrite,
            storage_options=options,
            task_timeout=task_timeout,
        )
        print_view(spectrum._view, _TOP, ("store", str(out)))
        if spectrum.report.status == "incomplete":
            message = f"The result is incomplete. {spectrum.report.message}"
            say(redact(message), label="warning:", style="yellow")
            raise typer.Exit(INCOMPLETE)


def watched(
    signal: Signal, goal: Goal, method: str, *, progress: bool | None = None, **job: Any
) -> Spectrum:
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


def _forecast(signal: Signal, goal: Goal, method: str) -> list[tuple[str, str]]:
    from dsfft.solvers.choice import choose_search

    search = choose_search(signal, goal, method)
    plan, cost = search.forecast()
    cap = goal.max_samples or search.default_samples
    lines = [
        ("signal", describe_problem(signal.problem)),
        ("method", search.method),
        ("plan", plan),
        ("cost", f"about {large(cost.samples)} samples (the cap is {large(cap)})"),
    ]
    if (extent := signal.extent())[1]:
        lines.append(("read", f"about {stored_cost(cost.chunks, cost.bytes, extent)}"))
    return [*lines, ("dry run", "nothing was sampled or written")]
