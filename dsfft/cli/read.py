"""`dsfft show`, `plot` and `export`, which read the store of a finished, running or killed job."""

from collections.abc import Collection
from pathlib import Path
from typing import Annotated

import typer

from dsfft.api import load
from dsfft.cli import values
from dsfft.cli.display import print_view, say
from dsfft.cli.exits import reporting
from dsfft.core.errors import ArgumentError, require
from dsfft.views.export import WRITERS, as_json, replacing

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
        figure = draw(load(store, storage_options=options)._view, pyplot=False)
        with replacing(path) as partial:
            figure.savefig(partial, dpi=130)
        say(f"Wrote {path}.")


def export(
    store: Store,
    out: Annotated[str, typer.Option("--out", "-o", metavar="FILE", help="A .csv or .npz file.")],
    storage_option: values.StorageOptions = None,
    traceback: values.Traceback = False,
) -> None:
    """Write a result's modes, at full precision, to CSV or .npz."""
    options = values.storage_options(storage_option)
    with reporting(traceback, options):
        path = _output(out, WRITERS)
        view = load(store, storage_options=options)._view
        with replacing(path) as partial:
            WRITERS[path.suffix.lower()](view, partial)
        say(f"Wrote {view.title()} to {path}.")
        if view.report.status == "incomplete":
            say("The result is incomplete: modes may be missing.", label="warning:", style="yellow")


def _output(out: str, suffixes: Collection[str]) -> Path:
    if "://" in out:
        raise ArgumentError(f"--out must be a local file, not {out}")
    path = Path(out).expanduser()
    if path.suffix.lower() not in suffixes:
        raise ArgumentError(f"--out must end in one of {', '.join(suffixes)}, and {out} does not.")
    return path
