"""Functions: against the published method

The peer is our implementation of [that method](paper.md), with the block size and oversampling that
suit each case best. Bandwidth is 20, and `k` is given. A cell is samples, then time. *Solver* rows
evaluate each lattice by one FFT; the others call a NumPy matrix product.
"""

import itertools
import resource
import sys
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from functools import partial
from multiprocessing import get_context

from benchmarks._trials import (
    Row,
    Trial,
    WrongAnswer,
    duration,
    in_turns,
    lattice_trial,
    plain_trial,
    trial_row,
)

import dsfft

# The paper has 5 and 5. Blocks of 9 axes outrun float64's precision, and take more samples.
BLOCKS, OVERSAMPLING = (5, 7, 8), (1, 2, 5)


def best_setting(trial: Callable[..., Trial], dim: int, cost: str, seeds: int) -> dsfft.PhaseShift:
    """The one of least "samples" or "seconds", among those that are right on every seed."""
    costs = {}
    for blocks, oversampling in itertools.product({min(dim, n) for n in BLOCKS}, OVERSAMPLING):
        method = dsfft.PhaseShift(blocks=blocks, oversampling=oversampling)
        with suppress(WrongAnswer), warnings.catch_warnings(action="ignore"):
            costs[method] = getattr(in_turns(partial(trial, method), repeats=seeds)[0], cost)
    return min(costs, key=costs.__getitem__)


def against(dim: int, k: int, solver: bool, repeats: int, unequal: bool = False) -> Row:
    trial = partial(lattice_trial if solver else plain_trial, dim, k, unequal=unequal)
    if solver:
        peer = best_setting(trial, dim, "seconds", repeats)
    else:
        # Here the samples take the time, which grows as k², so the choice is made at a smaller k.
        peer = best_setting(partial(plain_trial, dim, k // 6, unequal=unequal), dim, "samples", 2)
    print(f"  The peer is {peer}.")
    ours, theirs = in_turns(partial(trial, "auto"), partial(trial, peer), repeats=repeats)
    case = f"d={dim}, k={k}" + ", unequal" * unequal + ", solver" * solver
    return trial_row(case, ours, theirs)


def time_and_memory(dim: int, k: int) -> tuple[int, float, float]:
    """Samples, seconds, and the peak bytes of this process."""
    lattice_trial(100, 2000, "auto")
    trial = lattice_trial(dim, k, "auto")
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return trial.samples, trial.seconds, peak * (1 if sys.platform == "darwin" else 1024)


def rows() -> Iterator[Row]:
    yield against(1000, 256, solver=False, repeats=2)
    yield against(100, 1024, solver=False, repeats=2, unequal=True)
    yield against(1000, 1024, solver=True, repeats=3)
    yield against(100, 16, solver=True, repeats=51)
    yield against(2, 16, solver=True, repeats=51)
    with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
        samples, seconds, peak = fresh.submit(time_and_memory, 1000, 100_000).result()
    yield (
        "d=1000, k=100,000, solver",
        f"{samples:,}; {duration(seconds)}; {peak / 1e9:.1f} GB",
        "",
        "",
    )
