"""`kill -9` at random moments, with an account of what each kill has cost."""

import time
from pathlib import Path

import numpy as np

import dsfft
from dsfft.core.errors import StoreError
from dsfft.execution.dispatch import TASK_SECONDS
from tests.support.jobs import Model, alive, family, stored_samples, until


def kill_again_and_again(model, workers, kills, seed=0):
    """Kill one command `kills` times, and let it finish. Gives the samples that each kill lost.

    It asserts that the job ends as an unbroken one does, and that a kill loses no more than a task
    for each worker. A job that ends before its kill arrives is left out of the list.
    """
    quick = Model(*model.arguments[:-1])
    # Point by point, as the command calls it: a batch rounds differently, and the plan follows.
    history = dsfft.transform(quick.signal(vectorized=False)).report.history
    points = model.points()
    model.forget()
    store, rng = Path(model.folder, "out.zarr"), np.random.default_rng(seed)
    options = ("--no-vectorized", "--workers", workers, "--out", store)
    # A round's end, when the result is rewritten, is too brief to be hit by chance.
    ends = rng.permutation([state.samples for state in history[:-1]])[: kills // 3]
    anywhere = rng.integers(1, len(points), kills - 1 - len(ends))
    losses = []
    # The first kill comes while the store is being made.
    for moment in [0, *sorted([*ends, *anywhere])]:
        kept, paid = stored_samples(store), model.count()
        count = paid + max(moment - kept, 1) if moment else 0
        if not _kill_at(model, options, count, rng.uniform(0, 0.03)):
            break
        losses.append(model.count() - paid - (stored_samples(store) - kept))
        assert 0 <= losses[-1] <= max(1, workers) * TASK_SECONDS / model.delay
        try:
            dsfft.load(store)
        except StoreError as error:
            assert "no dsfft result" in str(error) and not model.count()
    model.run(*options)
    assert model.found(dsfft.load(store))
    assert model.count() == len(points) + sum(losses)
    assert np.array_equal(np.unique(model.points(), axis=0), np.unique(points, axis=0))
    return losses


def _kill_at(model, options, count, pause):
    """Kill the job alone, once the ledger has `count` points. Its workers must follow it."""
    store = Path(model.folder, "out.zarr")
    with model.command(*options) as child:
        until(lambda: child.poll() is not None or (store.exists() and model.count() >= count))
        time.sleep(pause)
        others = family(child) if child.poll() is None else []
        child.kill()
        assert child.wait() in (0, -9), child.stdout.read()
        until(lambda: not any(map(alive, others)))
        return child.returncode != 0
