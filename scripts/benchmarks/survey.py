"""Chunked arrays

Zarr arrays of modes of magnitude 1 under noise 1, with `k` not given. The huge ones compute each
chunk when it is fetched, and count the fetches. Counts include validation to a blind spot of 5%;
those in brackets are without it. A dense FFT reads every chunk.
"""

import resource
import sys
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy.fft
import zarr
from benchmarks._trials import Row, WrongAnswer, flush_files, race, ratio, time_row

import dsfft
from tests.support.computed import Tones, computed, errors, planted, random_tones

CUBE, BRICK = (2048,) * 3, (64,) * 3


def rows() -> Iterator[Row]:
    tones = planted((4096,) * 3, 200, "complex64", 1)
    yield counted("4096³ in 128³ chunks, 200 modes", tones, (128,) * 3)
    frequencies, amplitudes = random_tones(CUBE, 100)
    frequencies[50:] = frequencies[:50] + np.eye(3, dtype=int)[np.arange(50) % 3]
    pairs = Tones(CUBE, frequencies, amplitudes, "complex64", 1)
    yield counted("2048³ in 64³ chunks, 50 adjacent pairs", pairs, BRICK)
    tones = planted(CUBE, 25, "complex64", 1, within=8)
    yield counted("The same, 25 modes in one peak", tones, BRICK)
    tones = planted((2**36,), 20, "float32", 1, off_grid=True)
    yield counted("2^36 in chunks of 2^20, 20 lines off the grid", tones, (2**20,))
    tones = planted((3650, 720, 1440), 50, "float32", 1)
    yield counted("3650×720×1440 in time steps, 50 lines", tones, (1, 720, 1440))
    tones = planted((2**24, 2**24), 50, "complex64", 1)
    yield counted("(2^24)² in 32² chunks, 50 modes", tones, (32, 32))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    yield (
        "Peak memory of these",
        f"{peak / (1e9 if sys.platform == 'darwin' else 1e6):.2f} GB",
        "",
        "",
    )
    yield regional_row()
    with tempfile.TemporaryDirectory() as folder:
        yield disk_row(Path(folder) / "large.zarr")


def verify(spectrum: dsfft.Spectrum, tones: Tones) -> None:
    report, (frequency, coefficient) = spectrum.report, errors(spectrum, tones)
    if report.status != "approximate":
        raise WrongAnswer(f"{report.status}: {report.message}")
    if frequency > 0.01 or coefficient > 0.05:
        raise WrongAnswer(f"a frequency is off by {frequency}, a coefficient by {coefficient}")


def counted(case: str, tones: Tones, chunks: tuple[int, ...]) -> Row:
    counts, off_grid = [], tones.frequencies.dtype.kind == "f"
    for blind_spot in (0.05, 1):
        array, reads = computed(tones, chunks)
        verify(spectrum := dsfft.transform(array, off_grid=off_grid, blind_spot=blind_spot), tones)
        counts.append(reads.total())
    total = spectrum.report.chunks_total
    return case, f"{counts[0]:,} chunks ({counts[1]:,})", f"{total:,}", ratio(counts[0], total)


def regional_row(seeds: int = 10) -> Row:
    t, y, x = np.indices((256, 128, 128), sparse=True)
    data = Tones((256, 128, 128), [[5, 17, -9]], [1], "float32", 0.3).dense()
    data += (20 * (y // 32 == 2) * (x // 32 == 1) * np.cos(2 * np.pi * 11 * t / 256)).astype("f4")
    array = zarr.create_array({}, data=data, chunks=(256, 8, 8), compressors=None)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        found = [dsfft.transform(array, 10, seed=seed) for seed in range(seeds)]
    met = sum(abs(spectrum.frequencies[0, 0]) == 11 for spectrum in found)
    return "A line in 6% of the chunks", f"found with {met} of {seeds} seeds", "", ""


def disk_row(path: Path, side: int = 1024) -> Row:
    tones = planted((side,) * 3, 50, "float32", 1)
    array = zarr.create_array(path, shape=tones.shape, chunks=BRICK, dtype=tones.dtype)
    for top in range(0, side, BRICK[0]):
        array[top : top + BRICK[0]] = tones.block((top, 0, 0), (BRICK[0], side, side))
    dsfft.transform(path, 100, seed=1)  # imports, which take no part of the peer's time
    ours, dense = race(
        lambda seed: dsfft.transform(path, 100, seed=seed),
        lambda seed: scipy.fft.rfftn(zarr.open_array(path)[...], workers=-1),
        repeats=1,
        warm_up=False,
        before=lambda: flush_files(path),
    )
    verify(spectrum := ours.result, tones)
    half = spectrum.frequencies[:, 2] >= 0
    truth = dense.result[*spectrum.frequencies[half].T] / side**3
    if np.abs(truth - spectrum.coefficients[half]).max() > 0.01:
        raise WrongAnswer("the coefficients are not those of rfftn")
    case = f"{side}³ float32 on disk in 64³ chunks, k = 100"
    return time_row(case, ours.seconds, dense.seconds, "reading and rfftn")
