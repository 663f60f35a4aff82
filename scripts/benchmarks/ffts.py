"""Arrays in memory: against dense FFTs

100 modes in double precision, with `k` given. The peer is the faster of SciPy and FFTW, on all
cores, by `rfftn` for real data. Its planning and the search for the largest entries are not timed.
The processor's caches are flushed before each call. A cell is entries read, then time.
"""

import os
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import pyfftw
import scipy.fft
from benchmarks._trials import (
    Modes,
    Row,
    Trial,
    WrongAnswer,
    array_of,
    checked,
    flush_processor,
    modes,
    race,
    save_figure,
    trial_row,
)
from matplotlib.figure import Figure

import dsfft

K = 100
# Each shape, and whether the array is real, with unequal magnitudes.
CASES = {
    "2^24": ((2**24,), False),
    "4096²": ((4096, 4096), False),
    "256³": ((256,) * 3, False),
    "255·256·257 in 1-D": ((255 * 256 * 257,), False),
    "256³, real, unequal": ((256,) * 3, True),
    "2^20, real, unequal": ((2**20,), True),
    "2^14": ((2**14,), False),
}
# Without a limit, FFTW takes minutes to plan at these sizes.
PLANNING_SECONDS = 5

Job = Callable[[int], np.ndarray]


def planted(shape: tuple[int, ...], k: int, real: bool) -> tuple[np.ndarray, Modes]:
    if not real:
        truth = modes(shape, k, seed=0)
        return array_of(shape, truth), truth
    half, sizes = modes((*shape[:-1], shape[-1] // 2 - 1), k // 2, seed=0, unequal=True)
    half[:, -1] += 1 + (shape[-1] // 2 - 1) // 2  # positive, so that no two are conjugates
    lengths = np.array(shape)
    frequencies = (np.concatenate([half, -half]) + lengths // 2) % lengths - lengths // 2
    truth = frequencies, np.concatenate([sizes, sizes.conj()])
    return array_of(shape, truth).real.copy(), truth


def fastest_fft(array: np.ndarray) -> tuple[str, Job]:
    real = array.dtype.kind == "f"
    out = (*array.shape[:-1], array.shape[-1] // 2 + 1) if real else array.shape
    plan = pyfftw.FFTW(
        pyfftw.empty_aligned(array.shape, array.dtype),
        pyfftw.empty_aligned(out, complex),
        axes=range(array.ndim),
        flags=["FFTW_MEASURE"],
        threads=os.cpu_count() if array.size > 2**16 else 1,
        planning_timelimit=PLANNING_SECONDS,
    )
    plan.input_array[...] = array  # planning writes over it
    fft = scipy.fft.rfftn if real else scipy.fft.fftn
    jobs = {"SciPy": lambda _: fft(array, workers=-1), "FFTW": lambda _: plan()}
    timings = race(*jobs.values(), repeats=1, warm_up=array.size < 2**22, before=flush_processor)
    return min(zip(timings, jobs.items(), strict=True), key=lambda pair: pair[0].seconds)[1]


def sparse(array: np.ndarray, truth: Modes, counts: list[int], seed: int) -> dsfft.Spectrum:
    spectrum = dsfft.transform(array, len(truth[1]), seed=seed)
    counts.append(spectrum.report.samples)
    return spectrum


def against_fft(case: str, array: np.ndarray, truth: Modes, peer: str, fft: Job) -> Row:
    counts: list[int] = []
    ours, theirs = race(
        partial(sparse, array, truth, counts), fft, repeats=5, before=flush_processor
    )
    errors = checked(ours.result, truth)
    kept = truth[0][:, -1] % array.shape[-1] < theirs.result.shape[-1]
    found = theirs.result[tuple((truth[0][kept] % array.shape).T)] / array.size
    if not np.allclose(found, truth[1][kept]):
        raise WrongAnswer(f"{peer} does not give the planted modes")
    mine = Trial(int(np.median(counts[1:])), ours.seconds, ours.seconds, errors)
    return trial_row(case, mine, Trial(array.size, theirs.seconds, theirs.seconds, errors), peer)


def crossover(case: str, shape: tuple[int, ...], peer: str, fft: Job) -> Row:
    """The k from which the dense FFT is the faster tool."""
    sparsities, times = [4**n for n in range(2, 10)], []
    for k in sparsities:
        array, truth = planted(shape, k, real=False)
        ours, theirs = race(
            partial(sparse, array, truth, []), fft, repeats=1, before=flush_processor
        )
        checked(ours.result, truth)
        times.append((ours.seconds, theirs.seconds))
    mine, dense = np.array(times)[:, 0], np.median(times, axis=0)[1]
    figure = Figure(figsize=(6.4, 3.2), layout="constrained")
    axes = figure.subplots()
    axes.loglog(sparsities, mine, "-o", markersize=4, label="dsfft")
    axes.axhline(dense, color="C1", linestyle="--", label=peer)
    axes.set(title=case, xlabel="modes, k", ylabel="seconds")
    axes.grid(alpha=0.3)
    axes.legend()
    save_figure(figure, "dense-crossover.png")
    k = np.exp(np.interp(np.log(dense), np.log(np.maximum.accumulate(mine)), np.log(sparsities)))
    return f"{case}: the k up to which we win", f"{float(f'{k:.2g}'):,.0f}", "", ""


def rows() -> Iterator[Row]:
    for case, (shape, real) in CASES.items():
        array, truth = planted(shape, K, real)
        peer = fastest_fft(array)
        yield against_fft(case, array, truth, *peer)
        if case == "256³":
            swept = crossover(case, shape, *peer)
    yield swept
