"""Grids: against sparse-transform

The peer is the q-ary sparse Fourier transform, at the bins, groups and peeling rule that take the
fewest samples and are right on the seeds raced. Its coded shifts do not apply to these modes of
full order. Magnitudes are unequal. A cell is samples, then time outside the callable.
"""

import itertools
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import NamedTuple

import numpy as np
from benchmarks._trials import (
    Metered,
    Modes,
    Planted,
    Row,
    Trial,
    WrongAnswer,
    checked,
    errors_of,
    in_turns,
    modes,
    timed,
    trial_row,
)
from sparse_transform.qsft.qsft import transform as qsft_transform
from sparse_transform.qsft.signals.input_signal_subsampled import SubsampledSignal

import dsfft

DIM, REPEATS = 100, 3


class Grid(NamedTuple):
    """k modes on DIM axes of length q."""

    q: int
    k: int

    def planted(self, seed: int) -> tuple[Metered, Modes]:
        planted = Planted(*(truth := modes((self.q,) * DIM, self.k, seed, unequal=True)))
        return Metered(lambda indices: planted(indices / self.q)), truth


def ours(grid: Grid, seed: int) -> Trial:
    f, truth = grid.planted(seed)
    signal = dsfft.GridFunction(f, (grid.q,) * DIM)
    spectrum, seconds = timed(lambda: dsfft.transform(signal, grid.k, seed=seed))
    return Trial(f.samples, seconds - f.seconds, seconds - f.seconds, checked(spectrum, truth))


def theirs(grid: Grid, digits: int, groups: int, peeling: str, seed: int) -> Trial:
    """The peer, with `groups` projections into q^digits bins."""
    f, truth = grid.planted(seed)
    shared = {"b": digits, "num_subsample": groups, "num_repeat": 1}
    query = {
        "query_method": "complex",
        "subsampling_method": "qsft",
        "delays_method_source": "identity",
        "delays_method_channel": "identity",
    }

    def job() -> dict[tuple[int, ...], complex]:
        signal = SubsampledSignal(func=f, n=DIM, q=grid.q, query_args=shared | query)
        return qsft_transform(signal, "identity", "identity", peeling_method=peeling, **shared)

    np.random.seed(seed)
    result, seconds = timed(job)
    # A mode that it took back stays in its answer, with a coefficient of zero.
    result = {w: a for w, a in result.items() if abs(a) > 1e-6}
    found = np.array(list(result)), np.array(list(result.values()))
    # Its threshold leaves out what is under 3e-5.
    errors = errors_of(found, (truth[0] % grid.q, truth[1]), within=1e-4)
    return Trial(f.samples, seconds - f.seconds, seconds - f.seconds, errors)


def their_best(grid: Grid) -> Callable[[int], Trial]:
    settings = itertools.product(range(1, 10), range(1, 7), ("single-detect", "multi-detect"))
    for digits, groups, peeling in sorted(settings, key=lambda s: grid.q ** s[0] * s[1]):
        if grid.q**digits * groups >= grid.k:  # peeling needs a bin for each mode
            with suppress(WrongAnswer):
                in_turns(peer := partial(theirs, grid, digits, groups, peeling), repeats=REPEATS)
                return peer
    raise WrongAnswer("no setting of sparse-transform recovered the modes")


def rows() -> Iterator[Row]:
    for grid in (Grid(20, 256), Grid(2, 100)):
        case = f"{grid.q}^{DIM}, k={grid.k}"
        yield trial_row(case, *in_turns(partial(ours, grid), their_best(grid), repeats=REPEATS))
