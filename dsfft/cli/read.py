"""`dsfft show`, `plot` and `export`, which read the store of a finished, running or killed job."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated, Any

import typer

from dsfft.api import load, load_samples
from dsfft.catalog import Catalog
from dsfft.cli import values
from dsfft.cli.display import print_view, say
from dsfft.cli.exits import reporting
from dsfft.core.errors import ArgumentError, require
from dsfft.core.report import Report
from dsfft.core.secrets import redact
from dsfft.views.base import ExpansionView, View
from dsfft.views.export import WRITERS, as_json, replacing
from dsfft.views.samples import Samples

Store = Annotated[str, typer.Argument(metavar="STORE", help="A result's Zarr path or URL.")]
Object = Annotated[
    str | None, typer.Option("--object", metavar="KEY", help="One object of a catalogue.")
]

_TOP = 20


def show(
    store: Store,
    json: Annotated[bool, typer.Option("--json", help="Print JSON for programs.")] = False,
    top: Annotated[
        int | None,
        typer.Option(min=0, metavar="N", help=f"Rows to list. Default: {_TOP}, or all in JSON."),
    ] = None,
    key: Object = None,
    storage_option: values.StorageOptions = None,
    traceback: values.Traceback = False,
) -> None:
    """Print a result's status, its cost and its largest modes."""
    options = values.storage_options(storage_option)
    with reporting(traceback, options):
        view = _view(store, key, options)
        if json:
            print(as_json(view, top), flush=True)
        else:
            print_view(view, _TOP if top is None else top)


def plot(
    store: Store,
    out: Annotated[
        str, typer.Option("--out", "-o", metavar="FILE", help="A .png, .pdf or .svg file.")
    ],
    key: Object = None,
    storage_option: values.StorageOptions = None,
    traceback: values.Traceback = False,
) -> None:
    """Draw a result: its lines, maps, folded curve, or variance by input."""
    options = values.storage_options(storage_option)
    with reporting(traceback, options):
        from dsfft.views.plot import plot as draw

        canvas = require("matplotlib.backend_bases", "plot", "Plotting").FigureCanvasBase
        path = _output(out, [f".{kind}" for kind in canvas.get_supported_filetypes()])
        view = _view(store, key, options)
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
    key: Object = None,
    storage_option: values.StorageOptions = None,
    traceback: values.Traceback = False,
) -> None:
    """Write a result at full precision: its modes, a model's indices or a catalogue's periods."""
    options = values.storage_options(storage_option)
    with reporting(traceback, options):
        path = _output(out, WRITERS)
        table = _samples(store, key, options) if samples else _view(store, key, options)
        with replacing(path) as partial:
            WRITERS[path.suffix.lower()](table, partial)
        say(f"Wrote {table.contents()} to {path}.")
        if not samples:
            _warn(table.report)


def _view(store: str, key: str | None, options: dict[str, Any] | None) -> View:
    result = load(store, storage_options=options)
    if key is None:
        return result._view
    if not isinstance(result, Catalog):
        raise ArgumentError(f"--object picks from a catalogue, and {store} holds one spectrum.")
    return result[key]._view


def _samples(store: str, key: str | None, options: dict[str, Any] | None) -> Samples:
    job = _view(store, key, options)
    if key is not None or not isinstance(job, ExpansionView):
        raise ArgumentError("A catalogue takes no samples of its own. Its rows are in its table.")
    return Samples(*load_samples(store, storage_options=options), job.problem, job.report)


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
