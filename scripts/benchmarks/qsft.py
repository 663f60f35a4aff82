"""Grids: against sparse-transform

`sparse-transform` is the q-ary sparse Fourier transform (q-SFT). Both get the same NumPy callable
of random modes of magnitude 1. The peer is run with its noiseless decoder on every number of bins
and of groups that could hold the modes, fewest samples first, and its best setting is the first
that recovers all of three signals. Figures are medians over those. Ours include the final check,
which the peer does not make.
"""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from benchmarks._trials import (
    Metered,
    Modes,
    Row,
    Trial,
    WrongAnswer,
    checked,
    duration,
    errors_of,
    timed,
)
from sparse_transform.qsft.qsft import transform as qsft_transform
from sparse_transform.qsft.signals.input_signal_subsampled import SubsampledSignal

import dsfft
from dsfft.sampling.planted import Planted, random_modes

DIM = 100
SEEDS = range(3)


def planted_grid(q: int, k: int, seed: int) -> tuple[Metered, Modes]:
    truth = random_modes((q,) * DIM, k, seed)
    planted = Planted(*truth)
    return Metered(lambda indices: planted(indices / q)), truth


def ours(q: int, k: int, seed: int) -> Trial:
    f, truth = planted_grid(q, k, seed)
    signal = dsfft.GridFunction(f, (q,) * DIM)
    spectrum, seconds = timed(lambda: dsfft.transform(signal, k, seed=seed))
    return Trial(f.samples, seconds, seconds - f.seconds, checked(spectrum, truth))


def theirs(q: int, k: int, seed: int, digits: int, groups: int) -> Trial:
    """The peer, with `groups` projections into q^digits bins."""
    f, truth = planted_grid(q, k, seed)
    shared = {"b": digits, "num_subsample": groups, "num_repeat": 1}
    query = {
        "query_method": "complex",
        "subsampling_method": "qsft",
        "delays_method_source": "identity",
        "delays_method_channel": "identity",
    }

    def job() -> dict[tuple[int, ...], complex]:
        signal = SubsampledSignal(func=f, n=DIM, q=q, query_args=shared | query)
        return qsft_transform(
            signal, "identity", "identity", peeling_method="single-detect", **shared
        )

    np.random.seed(seed)
    result, seconds = timed(job)
    # A mode that it took back stays in its answer, with a coefficient of zero.
    result = {w: a for w, a in result.items() if abs(a) > 1e-6}
    found = np.array(list(result)), np.array(list(result.values()))
    return Trial(
        f.samples, seconds, seconds - f.seconds, errors_of(found, (truth[0] % q, truth[1]))
    )


def their_best(q: int, k: int) -> tuple[str, list[Trial]]:
    settings = itertools.product(range(1, 10), range(1, 7))
    for digits, groups in sorted(settings, key=lambda s: q ** s[0] * s[1]):
        if q**digits * groups >= k:  # peeling needs a bin for each mode
            try:
                runs = [theirs(q, k, seed, digits, groups) for seed in SEEDS]
            except WrongAnswer:
                continue
            return f"{groups} groups of {q**digits} bins", runs
    raise WrongAnswer("no setting of sparse-transform recovered the modes")


def median(runs: list[Trial], of: Callable[[Trial], float]) -> float:
    return float(np.median([of(run) for run in runs]))


def rows() -> Iterator[Row]:
    for q, k, limit in ((20, 256, 60_000), (2, 100, 19_000)):
        ours(q, k, 0)  # loads the compiled kernels
        own = [ours(q, k, seed) for seed in SEEDS]
        setting, peer = their_best(q, k)
        case = f"{q}^{DIM}, k = {k}"
        mine, others = (median(runs, lambda run: run.samples) for runs in (own, peer))
        yield (
            case,
            f"at most {limit:,} samples",
            f"{mine:,.0f}, against {others:,.0f} ({setting})",
            mine <= limit,
        )
        mine, others = (median(runs, lambda run: run.outside) for runs in (own, peer))
        yield (
            case,
            "at most 1/5 of the peer's time outside the callable" if q == 20 else "",
            f"1/{others / mine:.1f} of its time: {duration(mine)} against {duration(others)}",
            mine <= others / 5 if q == 20 else None,
        )
