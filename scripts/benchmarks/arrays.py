"""Measured data, and arrays that are not sparse

k = 100. An error is ‖x − fit‖ / ‖x − mean‖, the worst of three seeds. For float64 arrays that are
not sparse, a row gives the least favourable of white noise, a random walk and five leaking tones,
against `scipy.fft.rfftn` on all cores and `argpartition`.
"""

from collections.abc import Iterator

import numpy as np
import scipy.fft
from benchmarks._trials import Row, WrongAnswer, duration, measured, race, ratio, time_row, timed

import dsfft

K = 100
FILES = {
    "Tide gauge": "tide_honolulu_2010.npy",
    "Density map": "microed_emd3001.npy",
    "Kepler light curve": "kepler_kic11754974.npy",
    "Protein variants": "poelwijk_2x13.npy",
}
TIDE_HOURS = np.array([12.4206, 23.937, 25.820, 12.001])
SHAPES = {"2^20": (2**20,), "1024²": (1024, 1024), "2048²": (2048, 2048), "256³": (256,) * 3}


def fit_error(spectrum: dsfft.Spectrum, x: np.ndarray) -> float:
    if spectrum.report.status != "approximate" or len(spectrum.coefficients) > K:
        raise WrongAnswer(f"{spectrum.report.status}: {spectrum.report.message}")
    dense = np.zeros(x.shape, dtype=np.complex128)
    dense[tuple(spectrum.frequencies.T)] = spectrum.coefficients
    kept = ~np.isnan(x)
    error = (x - np.fft.ifftn(dense, norm="forward"))[kept]
    return float(np.linalg.norm(error) / np.linalg.norm(x[kept] - x[kept].mean()))


def quarter_row(name: str, x: np.ndarray) -> Row:
    fits = (dsfft.transform(x, K, max_samples=x.size // 4, seed=seed) for seed in range(3))
    error = max(fit_error(spectrum, x) for spectrum in fits)
    dense = np.fft.fftn(np.where(np.isnan(x), np.nanmean(x), x))
    dense.flat[np.argsort(np.abs(dense), axis=None)[:-K]] = 0
    best = np.sqrt(np.nanmean(np.abs(x - np.fft.ifftn(dense)) ** 2) / np.nanvar(x))
    peer = f"{best:.3f}, FFT of all" + ", gaps filled" * bool(np.isnan(x).any())
    return f"{name}, error from 25% of the entries", f"{error:.3f}", peer, ratio(error, best)


def tides_row(x: np.ndarray) -> Row:
    spectrum, seconds = timed(lambda: dsfft.transform(x, 20, off_grid=True))
    periods = len(x) / spectrum.frequencies[spectrum.frequencies > 0]
    error = np.abs(periods[:, None] - TIDE_HOURS).min(axis=0).max()
    if error > 0.01:
        raise WrongAnswer(f"a tidal period is off by {error:.3f} h")
    return "Four tidal periods, off the grid", f"within {error:.3f} h; {duration(seconds)}", "", ""


def unfriendly(shape: tuple[int, ...]) -> Iterator[np.ndarray]:
    rng, grid = np.random.default_rng(0), np.indices(shape, sparse=True)
    noise = rng.normal(size=shape)
    yield noise
    yield noise.cumsum(axis=0) if len(shape) == 1 else noise.cumsum(0).cumsum(1)
    waves = (a * np.cos(2 * np.pi * sum(rng.random() * i for i in grid)) for a in (3, 2, 1, 1, 0.5))
    yield sum(waves, np.zeros(shape))


def against_dense(x: np.ndarray) -> tuple[float, float]:
    def peer(seed: int) -> np.ndarray:
        return np.argpartition(np.abs(scipy.fft.rfftn(x, workers=-1)), -K // 2, axis=None)

    repeats = 3 if x.size > 2**22 else 9
    ours, theirs = race(lambda seed: dsfft.transform(x, K, seed=seed), peer, repeats=repeats)
    dense, found = scipy.fft.fftn(x, norm="forward", workers=-1), ours.result.coefficients
    sizes = np.sort(np.partition(np.abs(dense), -K, axis=None)[-K:])[::-1]
    error = max(
        np.abs(found - dense[tuple(ours.result.frequencies.T)]).max(),
        np.abs(np.abs(found) - sizes[: len(found)]).max(),
    )
    if len(found) < K - 1 or error > 0.01 * sizes[0]:
        raise WrongAnswer(f"{len(found)} modes, off by {error / sizes[0]:.1e} of the largest")
    return ours.seconds, theirs.seconds


def rows() -> Iterator[Row]:
    for name, file in FILES.items():
        if path := measured(file):
            yield quarter_row(name, np.load(path))
    if path := measured(FILES["Tide gauge"]):
        yield tides_row(np.load(path))
    for label, shape in SHAPES.items():
        times = max(map(against_dense, unfriendly(shape)), key=lambda pair: pair[0] / pair[1])
        yield time_row(f"{label}, not sparse", *times, "rfftn")
