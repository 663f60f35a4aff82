"""Arrays in memory: against SciPy and FFTW

Complex128 arrays of random modes of magnitude 1, with `k` given. The dense transforms have two
threads, and their time leaves out finding the k largest entries. FFTW runs through pyFFTW, on a
plan that was measured beforehand. Each time is the least of several calls after the first, and the
first four rows give the median time and the most entries of five seeds. The plot shows the k from
which a dense FFT is the faster tool. The C++ FFAST is not run by this suite; for the length
255·256·257 it is reported to take 1,532 entries and about 0.2 ms.
"""

from collections.abc import Callable, Iterator
from math import prod

import numpy as np
import pyfftw
import scipy.fft
from benchmarks._trials import Modes, Row, checked, duration, errors_of, save_figure, timed
from matplotlib.figure import Figure

import dsfft
from dsfft.sampling.planted import random_modes

THREADS = 2
# Shapes, with the entries that may be used and the speed-up over SciPy that is wanted at k = 100.
CASES = {
    "2^24": ((2**24,), 2**24 // 200, 100),
    "4096²": ((4096, 4096), 2**24 // 200, 100),
    "256³": ((256,) * 3, 2**24 // 200, 100),
    "255·256·257 in 1-D": ((255 * 256 * 257,), 2000, 300),
}
SWEPT = ("2^24", "256³")


def array_of(shape: tuple[int, ...], truth: Modes) -> np.ndarray:
    dense = np.zeros(shape, dtype=np.complex128)
    dense[tuple(truth[0].T)] = truth[1]
    return scipy.fft.ifftn(dense, norm="forward", overwrite_x=True, workers=THREADS)


def planted_array(shape: tuple[int, ...], k: int) -> tuple[np.ndarray, Modes]:
    truth = random_modes(shape, k, seed=0)
    return array_of(shape, truth), truth


def dense_time(transform: Callable[[], np.ndarray], truth: Modes) -> float:
    dense, seconds = timed(transform, repeats=3)
    found = np.argwhere(np.abs(dense) > dense.size / 2)
    errors_of((found, dense[tuple(found.T)] / dense.size), (truth[0] % dense.shape, truth[1]))
    return seconds


def dense_times(array: np.ndarray, truth: Modes) -> dict[str, float]:
    # Planning writes over the input, and without a limit it takes minutes at this size.
    plan = pyfftw.FFTW(
        pyfftw.empty_aligned(array.shape, array.dtype),
        pyfftw.empty_aligned(array.shape, array.dtype),
        axes=range(array.ndim),
        flags=["FFTW_MEASURE"],
        threads=THREADS,
        planning_timelimit=10,
    )
    plan.input_array[...] = array
    return {
        "SciPy": dense_time(lambda: scipy.fft.fftn(array, workers=THREADS), truth),
        "FFTW": dense_time(plan, truth),
    }


def sparse_time(
    array: np.ndarray, truth: Modes, repeats: int, seed: int = 0
) -> tuple[dsfft.Spectrum, float]:
    spectrum, seconds = timed(lambda: dsfft.transform(array, len(truth[1]), seed=seed), repeats)
    checked(spectrum, truth)
    return spectrum, seconds


def crossing(sparsities: list[int], times: list[float], dense: float) -> str:
    """Where the times first pass a dense transform's, by interpolation in logarithms."""
    above = next((n for n, seconds in enumerate(times) if seconds > dense), None)
    if above is None:
        return f"no k up to {sparsities[-1]:,}"
    pair = slice(max(0, above - 1), above + 1)
    k = np.exp(np.interp(np.log(dense), np.log(times[pair]), np.log(sparsities[pair])))
    return f"k ≈ {float(f'{k:.2g}'):,.0f}"


def sweep(peers: dict[str, dict[str, float]]) -> Iterator[Row]:
    sparsities = [4**n for n in range(1, 11)]
    figure = Figure(figsize=(8, 3.6), layout="constrained")
    for name, axes in zip(SWEPT, figure.subplots(1, len(SWEPT), sharey=True), strict=True):
        runs = [sparse_time(*planted_array(CASES[name][0], k), 2) for k in sparsities]
        times = [seconds for _, seconds in runs]
        dense = np.array([spectrum.report.method == "dense" for spectrum, _ in runs])
        axes.loglog(sparsities, times, "-o", markersize=4, label="dsfft")
        switched = np.array(sparsities)[dense], np.array(times)[dense]
        axes.loglog(*switched, "ks", fillstyle="none", label="dsfft chose a dense FFT")
        for (peer, seconds), colour in zip(peers[name].items(), ("C1", "C2"), strict=True):
            axes.axhline(seconds, color=colour, linestyle="--", label=peer)
        axes.set(title=name, xlabel="modes, k")
        axes.grid(alpha=0.3)
        wins = [f"{peer} from {crossing(sparsities, times, t)}" for peer, t in peers[name].items()]
        worst = max(times) / peers[name]["SciPy"]
        measured = f"{'; '.join(wins)}. At worst we take {worst:.1f}× SciPy's time"
        yield f"{name}: where a dense FFT wins", "", measured, None
    figure.axes[0].set_ylabel("seconds")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    save_figure(figure, "dense-crossover.png")


def awkward_lengths() -> Iterator[Row]:
    modes, coefficients = random_modes((4096,), 100, seed=0)
    for case, size, frequencies, share in (
        ("Prime length 16,777,213", 16_777_213, random_modes((16_777_213,), 100)[0], 0.02),
        ("2^24, all modes congruent mod 4096", 2**24, modes * 4096 + 77, None),
        ("2^24, 100 adjacent modes", 2**24, np.arange(100)[:, None] + 123_456, None),
    ):
        truth = frequencies, coefficients
        spectrum, seconds = sparse_time(array_of((size,), truth), truth, repeats=5)
        used = spectrum.report.samples
        yield (
            f"{case}, k = 100",
            "exact" + (f", from under {share:.0%} of the entries" if share else ""),
            f"exact, from {used:,} entries ({used / size:.3%}), in {duration(seconds)}",
            used < (share or 1) * size,
        )


def rows() -> Iterator[Row]:
    peers = {}
    for name, (shape, entries, factor) in CASES.items():
        array, truth = planted_array(shape, 100)
        runs = [sparse_time(array, truth, 50, seed) for seed in range(5)]
        peers[name] = dense_times(array, truth)
        used = max(spectrum.report.samples for spectrum, _ in runs)
        _, _, seconds, _, slowest = sorted(seconds for _, seconds in runs)
        against = [f"{t / seconds:.0f}× {peer} ({duration(t)})" for peer, t in peers[name].items()]
        yield (
            f"{name}, k = 100",
            f"under {entries:,} entries; {factor}× faster than SciPy",
            f"{used:,} entries ({used / prod(shape):.3%}); {duration(seconds)}, "
            f"which is {' and '.join(against)}; {peers[name]['SciPy'] / slowest:.0f}× SciPy "
            "with the slowest seed",
            used < entries and peers[name]["SciPy"] >= factor * slowest,
        )
    yield from awkward_lengths()
    for size in (2**10, 2**14, 2**18):
        array, truth = planted_array((size,), 100)
        _, seconds = sparse_time(array, truth, repeats=20)
        _, dense = timed(lambda array=array: scipy.fft.fft(array), repeats=20)
        verdict = "we lose" if seconds > dense else "we win"
        measured = f"{verdict}: {duration(seconds)} against SciPy's {duration(dense)}"
        yield f"A short array, 2^{size.bit_length() - 1}, k = 100", "", measured, None
    yield from sweep(peers)
