"""Showing a job's progress on standard error."""

import math
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from dsfft.core.catalog import CatalogProgress
from dsfft.core.report import Progress
from dsfft.views.text import count


@contextmanager
def progress_bar() -> Iterator[Callable[[Progress], None]]:
    """Yield a callback for each round. It draws a bar on a terminal, and elsewhere writes lines."""
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True, force_jupyter=False)
    if not (sys.stderr.isatty() and console.is_interactive):
        yield lambda state: print(_describe(state), file=sys.stderr, flush=True)
        return
    with progress.Progress(
        progress.BarColumn(bar_width=12),
        progress.TimeElapsedColumn(),
        progress.TextColumn("{task.description}"),
        console=console,
        transient=True,
        refresh_per_second=5,
        # Rich would send what the user's function prints to standard error, past their pipe.
        redirect_stdout=sys.stdout.isatty(),
    ) as bar:
        task = bar.add_task("starting", total=None)

        def update(state: Progress) -> None:
            # How many rounds a search takes is not known until it ends.
            total = state.total if isinstance(state, CatalogProgress) else None
            bar.update(task, description=_describe(state), completed=state.round, total=total)

        yield update


def _describe(state: Progress) -> str:
    if isinstance(state, CatalogProgress):
        done = f"{state.round:,} of {count(state.total, 'batch', 'batches')}"
        return f"{done}: {count(state.modes, 'object')}, {count(state.samples, 'row')}"
    text = f"round {state.round}: {count(state.modes, 'mode')}, {count(state.samples, 'sample')}"
    return text if math.isnan(state.residual) else f"{text}, residual {state.residual:.2g}"
