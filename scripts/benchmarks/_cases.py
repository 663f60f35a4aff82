"""Jobs that any release can run, since they use only the public interface of the first.

A case builds its signal once. Each run then takes a seed, checks its answer, and gives its samples
and seconds.
"""

import functools
import json
import runpy
import sys
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.fft
from benchmarks._trials import (
    BANDWIDTH,
    EXAMPLES,
    Modes,
    Planted,
    WrongAnswer,
    array_of,
    errors_of,
    lattice_trial,
    measured,
    modes,
    timed,
)

import dsfft

K = 100
Run = Callable[[int], tuple[int, float]]


class Case(NamedTuple):
    build: Callable[[], Run]
    repeats: int = 3
    data: str | None = None


def job(signal: Any, k: int | None, right: Callable[[dsfft.Spectrum], Any], **options: Any) -> Run:
    def run(seed: int) -> tuple[int, float]:
        spectrum, seconds = timed(lambda: dsfft.transform(signal, k, seed=seed, **options))
        if not right(spectrum):
            raise WrongAnswer(f"{spectrum.report.status}: {spectrum.report.message}")
        return spectrum.report.chunks_read or spectrum.report.samples, seconds

    return run


def finds(truth: Modes, within: float = 1e-9) -> Callable[[dsfft.Spectrum], int]:
    return lambda found: len(errors_of((found.frequencies, found.coefficients), truth, within))


def solver(dim: int, k: int) -> Run:
    return lambda seed: lattice_trial(dim, k, "auto", seed)[:2]


def function(dim: int, k: int, told: bool = True, noise: float = 0.0) -> Run:
    truth, rng = modes((BANDWIDTH,) * dim, k, 0), np.random.default_rng(0)
    planted = Planted(*truth)

    def f(points: np.ndarray) -> np.ndarray:
        return planted(points) + noise * rng.normal(0, 0.5**0.5, (len(points), 2)) @ [1, 1j]

    signal = dsfft.Function(f if noise else planted, dim, BANDWIDTH)
    return job(signal, k if told else None, finds(truth, noise or 1e-9))


def grid(q: int, k: int) -> Run:
    planted = Planted(*(truth := modes((q,) * 100, k, 0)))
    return job(dsfft.GridFunction(lambda i: planted(i / q), (q,) * 100), k, finds(truth))


def splines(k: int, error: float) -> Run:
    example = runpy.run_path(str(EXAMPLES / "splines.py"))
    signal = dsfft.Function(example["splines"], example["DIM"], example["BANDWIDTH"])
    return job(signal, k, lambda s: example["error"](s.frequencies, s.coefficients) <= error)


def sparse(*shape: int) -> Run:
    return job(array_of(shape, truth := modes(shape, K, 0)), K, finds(truth))


def not_sparse(*shape: int, walk: bool = False) -> Run:
    array = np.random.default_rng(0).normal(size=shape)
    for axis in range(len(shape) * walk):
        array = array.cumsum(axis)
    dense = scipy.fft.fftn(array, norm="forward")
    largest = np.abs(dense).max()

    def right(found: dsfft.Spectrum) -> bool:
        errors = np.abs(found.coefficients - dense[tuple(found.frequencies.T)])
        return max(errors.max(), largest - abs(found.coefficients[0])) <= 0.01 * largest

    return job(array, K, right)


def chunked() -> Run:
    import zarr

    shape = (256,) * 3
    array = array_of(shape, truth := modes(shape, K, 0)).astype(np.complex64)
    array += np.random.default_rng(0).standard_normal(shape, np.float32)
    stored = zarr.create_array({}, data=array, chunks=(32,) * 3, compressors=None)
    return job(stored, K, finds(truth, 0.05))


def series(name: str, k: int, cycles: float, **options: Any) -> Run:
    """A measured series, whose strongest line makes this many cycles a step."""
    values = np.load(measured(name))

    def right(found: dsfft.Spectrum) -> bool:
        return np.abs(np.abs(found.frequencies[:5, 0]) - cycles * len(values)).min() < 1

    return job(values, k, right, **options)


def case(build: Callable[..., Run], *arguments: Any, repeats: int = 3, **options: Any) -> Case:
    data = arguments[0] if build is series else None
    return Case(functools.partial(build, *arguments, **options), repeats, data)


CASES = {
    "d=1000, k=256": case(function, 1000, 256),
    "d=100, 1024 modes, no `k`": case(function, 100, 1024, told=False),
    "d=1000, k=1024, solver": case(solver, 1000, 1024, repeats=5),
    "d=100, k=16, solver": case(solver, 100, 16, repeats=51),
    "d=2, k=16, solver": case(solver, 2, 16, repeats=51),
    "d=100, k=256, noise 0.001": case(function, 100, 256, noise=1e-3),
    "d=100, k=256, noise 0.5": case(function, 100, 256, noise=0.5, repeats=9),
    "B-splines, k=100": case(splines, 100, 0.352),
    "B-splines, k=1000": case(splines, 1000, 0.0135, repeats=1),
    "20^100 grid, k=256": case(grid, 20, 256),
    "2^100 grid, k=100": case(grid, 2, 100),
    "2^24": case(sparse, 2**24, repeats=51),
    "4096²": case(sparse, 4096, 4096, repeats=51),
    "256³": case(sparse, 256, 256, 256, repeats=51),
    "1,048,573 (prime)": case(sparse, 1_048_573, repeats=51),
    "2^20, white noise": case(not_sparse, 2**20, repeats=5),
    "2048², random walk": case(not_sparse, 2048, 2048, walk=True),
    "256³, white noise": case(not_sparse, 256, 256, 256),
    "256³ Zarr, noise 1": case(chunked),
    "Kepler with gaps, k=100": case(series, "kepler_kic11754974.npy", K, 0.333983),
    "Tide off the grid, k=20": case(
        series, "tide_honolulu_2010.npy", 20, 1 / 12.4206, off_grid=True, repeats=1
    ),
}


def serve() -> None:
    """Answer each line of input, a case's name and a seed, with a line of samples and seconds."""
    built = functools.lru_cache(maxsize=1)(lambda name: CASES[name].build())
    for line in sys.stdin:
        name, seed = json.loads(line)
        print(json.dumps(built(name)(seed)), flush=True)
