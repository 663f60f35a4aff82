"""How a command ends: its message and its exit status, with no credential in either."""

import signal
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from traceback import format_exception
from typing import Any

import typer

from dsfft.cli.display import say
from dsfft.core.errors import ArgumentError, ArgumentTypeError, DsfftError, IncompleteWarning
from dsfft.core.secrets import redact
from dsfft.execution.interrupts import Terminated, interruptible
from dsfft.signals.faults import FunctionError

FAILED, BAD_USAGE, INCOMPLETE = 1, 2, 3


@contextmanager
def reporting(
    traceback: bool, storage_options: dict[str, Any] | None = None, resume: str = ""
) -> Iterator[None]:
    """Turn warnings, errors and interruptions into short messages and an exit status."""

    def tell(label: str, text: object, style: str) -> None:
        say(redact(str(text), storage_options), label=label, style=style)

    try:
        with interruptible(exit=False), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: tell("warning:", message, "yellow")
            # The command words this one itself, from the report.
            warnings.simplefilter("ignore", IncompleteWarning)
            yield
    except (typer.Exit, BrokenPipeError):
        raise
    except (KeyboardInterrupt, Terminated) as stop:
        tell("Stopped.", resume, "yellow")
        # The shell's convention for a process that a signal ended.
        number = signal.SIGTERM if isinstance(stop, Terminated) else signal.SIGINT
        raise typer.Exit(128 + number) from None
    except Exception as error:
        if traceback:
            tell("", "".join(format_exception(error)), "")
        ours = isinstance(error, DsfftError)
        text = str(error) if ours else f"{type(error).__name__}: {error}"
        if not traceback and (not ours or (isinstance(error, FunctionError) and error.__cause__)):
            text += "\nAdd --traceback to see the calls that led there."
        tell("error:", text, "bold red")
        usage = isinstance(error, ArgumentError | ArgumentTypeError)
        raise typer.Exit(BAD_USAGE if usage else FAILED) from None


def usage_failure(error: Any, arguments: Sequence[str]) -> int:
    """Report an error of the parser, which may quote a misplaced KEY=VALUE or URL."""
    values = {
        argument: argument.removeprefix("--storage-option=").partition("=")[2]
        for argument in arguments
        if argument.startswith("--storage-option=") or not argument.startswith("-")
    }
    say(redact(error.format_message(), values), label="error:", style="bold red")
    context = getattr(error, "ctx", None)
    say(f"Try '{context.command_path if context else 'dsfft'} --help'.")
    return BAD_USAGE
