"""The `dsfft` command. Results go to standard output, and all else to standard error."""

import io
import sys
from collections.abc import Sequence
from typing import Annotated

import typer

from dsfft.cli import demo, read, run
from dsfft.cli.exits import usage_failure
from dsfft.core.version import __version__

_app = typer.Typer(
    add_completion=False,
    # Typer's own tracebacks can print local variables, and with them credentials.
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for _command in (run.run, read.show, read.plot, read.export, demo.demo):
    _app.command()(_command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"dsfft {__version__}")
        raise typer.Exit


@_app.callback()
def _options(
    version: Annotated[
        bool,
        typer.Option(
            "--version", callback=_print_version, is_eager=True, help="Print the version."
        ),
    ] = False,
) -> None:
    """Sparse Fourier transforms of signals far too large for an FFT.

    Exit status: 0 done, 1 failed, 2 bad usage, 3 the result is incomplete.
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    if isinstance(sys.stdout, io.TextIOWrapper):
        # An axis may have a name that the terminal's encoding cannot spell.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        status = _app(arguments or ["--help"], prog_name="dsfft", standalone_mode=False)
    except Exception as error:
        # Usage errors come from Click or from Typer's private copy of it, by Typer's version.
        if not hasattr(error, "format_message"):
            raise
        return usage_failure(error, arguments)
    return (status or 0) if arguments else 2
