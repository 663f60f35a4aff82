"""`dsfft show`, `plot` and `export`, which read the store of a finished, running or killed job."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated

import typer

from dsfft.api import load, load_samples
from dsfft.cli import values
from dsfft.cli.display import print_view, say
from dsfft.cli.exits import reporting
from dsfft.core.errors import ArgumentError, require
from dsfft.core.report import Report
from dsfft.core.secrets import redact
from dsfft.views.base import View
from dsfft.views.export import WRITERS, as_json, replacing
from dsfft.views.samples import Samples

Store = Annotated[str, typer.Argument(metavar="STORE", help="A result's Zarr path or URL.")]

_TOP = 20


def show(
    store: Store,
    json: Annotated[bool, typer.Option("--json", help="Print JSON for programs.")] = False,
    top: Annotated[
        int | None,
        typer.Option(min=0, metavar="N", help=f"Modes to list. Default: {_TOP}, or all in JSON."),
    ] = None,
    storage_option: values.StorageOptions = None,
    traceback: values.Traceback = False,
) -> None:
    """Print a result's status, its cost and its largest modes."""
    options = values.storage_options(storage_option)
    with reporting(traceback, options):
        view = load(store, storage_options=options)._view
        if json:
            print(as_json(view, top), flush=True)
        else:
            print_view(view, _TOP if top is None else top)


def plot(
    store: Store,
    out: Annotated[
        str, typer.Option("--out", "-o", metavar="FILE", help="A .png, .pdf or .svg file.")
    ],
    storage_option: values.StorageOptions = None,
    traceback: values.Traceback = False,
) -> None:
    """Draw a result: its lines, peaks or variance by axis, their decay, and the rounds."""
    options = values.storage_options(storage_option)
    with reporting(traceback, options):
        from dsfft.views.plot import plot as draw

        canvas = require("matplotlib.backend_bases", "plot", "Plotting").FigureCanvasBase
        path = _output(out, [f".{kind}" for kind in canvas.get_supported_filetypes()])
        view = load(store, storage_options=options)._view
        figure = draw(view, pyplot=False)
        with replacing(path) as partial:
            figure.savefig(partial, dpi=130)
        say(f"Wrote {path}.")
        _warn(view.report)


def export(
    store: Store,
    out: Annotated[
        str, typer.Option("--out", "-o", metavar="FILE", help="A .csv, .parquet or .npz file.")
    ],
    samples: Annotated[
        bool, typer.Option("--samples", help="Write the job's points and values instead.")
    ] = False,
    storage_option: values.StorageOptions = None,
    traceback: values.Traceback = False,
) -> None:
    """Write a result at full precision: its modes, a model's indices or a catalogue's periods."""
    options = values.storage_options(storage_option)
    with reporting(traceback, options):
        path = _output(out, WRITERS)
        table: View | Samples
        if samples:
            taken = load_samples(store, storage_options=options)
            job = load(store, storage_options=options)
            table = Samples(*taken, job._problem, job.report)
        else:
            table = load(store, storage_options=options)._view
        with replacing(path) as partial:
            WRITERS[path.suffix.lower()](table, partial)
        say(f"Wrote {table.title()} to {path}.")
        if not samples:
            _warn(table.report)


def _warn(report: Report) -> None:
    """A file does not show its doubts as a summary does."""
    incomplete = "The result is incomplete: parts may be missing." * (report.status == "incomplete")
    for doubt in filter(None, (incomplete, report.warning)):
        say(redact(doubt), label="warning:", style="yellow")


def _output(out: str, suffixes: Collection[str]) -> Path:
    if "://" in out:
        raise ArgumentError(f"--out must be a local file, not {out}")
    path = Path(out).expanduser()
    if path.suffix.lower() not in suffixes:
        raise ArgumentError(f"--out must end in one of {', '.join(suffixes)}, and {out} does not.")
    return path
