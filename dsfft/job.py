"""One job: a search, the workers that sample for it, and the store that keeps it."""

import contextlib
from collections.abc import Callable
from typing import Any

from dsfft.core.errors import StoreError
from dsfft.core.expansion import Expansion
from dsfft.core.goal import Goal
from dsfft.core.report import Progress
from dsfft.execution.choice import choose_runner
from dsfft.execution.failures import FirstSuccess
from dsfft.execution.inline import InThread
from dsfft.execution.interrupts import interruptible
from dsfft.signals.base import Signal
from dsfft.signals.computed import Computed
from dsfft.solvers.loop import Rounds
from dsfft.solvers.search import Search


def run_job(
    signal: Signal,
    goal: Goal,
    search: Search,
    *,
    method: str,
    workers: int | None = None,
    client: Any = None,
    store: Any = None,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
    task_timeout: float | None = None,
    after_round: Callable[[Progress], None] | None = None,
    on_dashboard: Callable[[str], None] | None = None,
) -> Expansion:
    """Run `search` to its end. `method` is the user's choice, as text, for the store."""
    rounds = Rounds(signal, goal, search)
    runner = choose_runner(signal, workers, client, task_timeout, on_dashboard, store is not None)
    nothing_to_close = store is None and isinstance(runner, InThread)
    if isinstance(signal, Computed) and signal.missing == "skip":
        runner = FirstSuccess(runner, lambda: bool(rounds.history))
    if nothing_to_close:
        rounds.run(runner, after_round)
        return rounds.expansion()

    with interruptible(), contextlib.closing(runner):
        if store is None:
            rounds.run(runner, after_round)
            return rounds.expansion()

        from dsfft.storage.journal import Journal
        from dsfft.storage.objects import open_objects
        from dsfft.storage.result import check_overwrite

        check_overwrite(overwrite)
        objects = open_objects(store, storage_options, write=True)
        if not objects.rewritable:
            raise StoreError(
                f"A job rewrites its result each round, which the store {objects.name} does not "
                "allow. Run it with a folder, and then save the spectrum there."
            )
        journal = Journal(objects, signal, goal, method, runner)

        def publish(state: Progress) -> None:
            # A callback that loads the store must find the round that it was told of.
            journal.publish(rounds.expansion, wait=after_round is not None)
            if after_round is not None:
                after_round(state)

        with journal.open(overwrite, search.method):
            if journal.result is not None:
                return journal.result
            rounds.run(journal, publish)
            expansion = rounds.expansion()
            journal.finish(expansion)
            return expansion
