"""Cubes along time

A year of hours with 8 tides, land and noise, in Zarr's default codec, on two Dask workers, from the
system's cache. Our times include writing the maps. DSFFT_CUBE_SIDE=512 makes the cube 9 GB, and
needs 20 GB of disk. An error is the RMS over the coefficients of a sample of positions.
"""

import os
import shutil
import tempfile
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from itertools import product
from pathlib import Path
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import psutil
import xarray
import zarr
from benchmarks._trials import Row, WrongAnswer, duration, measured, race, ratio, time_row, timed
from distributed import Client

import dsfft

SIDE = int(os.environ.get("DSFFT_CUBE_SIDE", 224))
HOURS, NOISE, MODES = 8760, 0.1, 17
#: The period in hours, and the typical amplitude.
TIDES = {
    "M2": (12.4206012, 1.0),
    "K1": (23.9344697, 0.55),
    "S2": (12.0, 0.45),
    "O1": (25.8193417, 0.4),
    "N2": (12.6583482, 0.2),
    "P1": (24.0658902, 0.18),
    "K2": (11.9672348, 0.12),
    "Q1": (26.8683567, 0.08),
}
PERIODS, AMPLITUDES = np.array(list(TIDES.values())).T


class Cube(NamedTuple):
    """A store, and its values and true maps at every `stride`th position."""

    path: Path
    stride: int
    values: np.ndarray
    maps: np.ndarray

    @property
    def size(self) -> str:
        return f"{zarr.open_array(self.path).nbytes / 1e9:.2g} GB"

    def error(self, spectrum: dsfft.Spectrum, within: float) -> float:
        """That of the maps, once the frequencies are known to be `within` so many bins."""
        offsets = np.abs(spectrum.frequencies[:, 0] - cycles(len(self.values))[:, None])
        if spectrum.report.status != "approximate" or offsets.min(axis=1).max() > within:
            raise WrongAnswer(f"{spectrum.report.message} Off by {offsets.min(axis=1)} bins.")
        every = slice(None, None, self.stride)
        maps = np.array([spectrum.coefficients[m, every, every] for m in offsets.argmin(axis=1)])
        if not np.array_equal(np.isnan(maps), np.isnan(self.maps)):
            raise WrongAnswer("the land is not where it should be")
        return rms(maps - self.maps)

    def least_error(self) -> float:
        """That of least squares with the true frequencies."""
        weights = np.tensordot(np.linalg.pinv(design(len(self.values))), self.values, 1)
        return rms(weights[:8] + 1j * weights[8:16] - self.maps)


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(np.abs(values) ** 2)))


def cycles(hours: int) -> np.ndarray:
    """A shorter series than a year cannot tell the tides apart, and gets other lines."""
    return hours / (PERIODS if hours == HOURS else np.geomspace(5, 60, 8))


def design(hours: int) -> np.ndarray:
    phases = 2 * np.pi * np.outer(np.arange(hours) / hours, cycles(hours))
    return np.column_stack([2 * np.cos(phases), -2 * np.sin(phases), np.ones(hours)])


def write_cube(path: Path, hours: int, side: int, chunks: tuple[int, int, int]) -> Cube:
    """Chunk by chunk, so that the cube is never in memory."""
    y, x = np.linspace(0, 1, side)[:, None], np.linspace(0, 1, side)
    a, b, c, d = np.random.default_rng(2024).normal(size=(4, 8, 1, 1))
    land = np.where((x - 0.2) ** 2 + (y - 0.1) ** 2 < 0.15, np.nan, 1)

    def maps(rows: slice, columns: slice) -> np.ndarray:
        u, v = x[columns], y[rows]
        size = AMPLITUDES[:, None, None] / 2 * (1 + 0.5 * np.sin(3 * (a * u + b * v)))
        return land[rows, columns] * size * np.exp(2j * (c * u + d * v + 9 * a))

    array = zarr.create_array(path, shape=(hours, side, side), chunks=chunks, dtype="f4")
    stride, waves = -(-side // 24), design(hours)[:, :-1].astype("f4")
    kept = np.empty((hours, *land[::stride, ::stride].shape), "f4")

    def write(t: int, i: int, j: int, weights: np.ndarray) -> None:
        values = np.tensordot(waves[t : t + chunks[0]], weights, 1)
        values += 3 + NOISE * np.random.default_rng((t, i, j)).standard_normal(values.shape, "f4")
        array[t : t + chunks[0], i : i + chunks[1], j : j + chunks[2]] = values
        part = values[:, -i % stride :: stride, -j % stride :: stride]
        corner = kept[t:, -(-i // stride) :, -(-j // stride) :]
        corner[tuple(map(slice, part.shape))] = part

    def tasks() -> Iterator[tuple[int, int, int, np.ndarray]]:
        for i, j in product(range(0, side, chunks[1]), range(0, side, chunks[2])):
            tile = maps(slice(i, i + chunks[1]), slice(j, j + chunks[2]))
            weights = np.concatenate([tile.real, tile.imag]).astype("f4")
            yield from ((t, i, j, weights) for t in range(0, hours, chunks[0]))

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(lambda task: write(*task), tasks()))
    return Cube(path, stride, kept, maps(slice(None, None, stride), slice(None, None, stride)))


@contextmanager
def stored(hours: int, side: int, chunks: tuple[int, int, int]) -> Iterator[tuple[Cube, Client]]:
    """A cube, and workers whose memory no other job has swollen."""
    with tempfile.TemporaryDirectory() as folder:
        cube = write_cube(Path(folder, "cube.zarr"), hours, side, chunks)
        options = {
            "dashboard_address": "127.0.0.1:0",
            "local_directory": folder,
            "host": "127.0.0.1",
        }
        with Client(n_workers=2, threads_per_worker=1, silence_logs=40, **options) as client:
            yield cube, client


def ours(cube: Cube, client: Client | None, seed: int, **options: Any) -> dsfft.Spectrum:
    shutil.rmtree(store := cube.path.with_name("maps.zarr"), ignore_errors=True)
    options |= {"client": client, "store": store, "seed": seed}
    return dsfft.transform(cube.path, MODES, axes=0, off_grid=True, **options)


def peak_memory(job: Callable[[], object]) -> float:
    """The most that this process or any child held during a job, in GB."""
    processes, peaks = [psutil.Process(), *psutil.Process().children(recursive=True)], []
    done = threading.Event()

    def watch() -> None:
        while not done.wait(0.02):
            peaks.extend(process.memory_info().rss for process in processes)

    (watcher := threading.Thread(target=watch)).start()
    try:
        job()
    finally:
        done.set()
        watcher.join()
    return max(peaks) / 1e9


def against_dask(layout: str, cube: Cube, client: Client) -> Iterator[Row]:
    array, case = da.from_zarr(cube.path), f"{cube.size} in {layout}"
    memory = peak_memory(lambda: ours(cube, client, 9))
    array.mean(axis=0).compute()
    mine, mean = race(
        lambda seed: ours(cube, client, seed),
        lambda seed: array.mean(axis=0).compute(),
        warm_up=False,
    )
    yield time_row(f"{case}, at most {memory:.1f} GB a process", mine.seconds, mean.seconds, "mean")
    error, least = cube.error(mine.result, 0.02), cube.least_error()
    yield "Its error", f"{error:.3g}", f"{least:.3g}, true frequencies", ratio(error, least)
    if layout != "daily slabs":
        return

    tenth = ours(cube, client, 0, max_bytes=array.nbytes // 10)
    error, limit = cube.error(tenth, 0.05), NOISE / np.sqrt(HOURS * tenth.report.share_read)
    yield "Its error from 10%", f"{error:.3g}", f"{limit:.3g}, noise limit", ratio(error, limit)
    # The peer is given the bins, which spares it a second pass to find them.
    bins = np.rint(cycles(HOURS)).astype(int)
    lines = da.fft.rfft(array.rechunk((-1, "auto", "auto")), axis=0)[bins]
    yield time_row(case, mine.seconds, timed(lines.compute)[1], "rechunk and rfft")


def against_utide(cube: Cube) -> Row:
    """Both in this process. UTide is given the constituents, and computes no intervals."""
    import utide

    spectrum, seconds = timed(lambda: ours(cube, None, 0, workers=0), 2)
    times = np.datetime64("2020-01-01", "h") + np.arange(HOURS)
    sea = np.argwhere(np.isfinite(cube.maps[0]))[::8]
    options = {"lat": 45, "nodal": False, "trend": False, "conf_int": "none", "verbose": False}

    def solve() -> list[Any]:
        return [utide.solve(times, cube.values[:, *at], constit=TIDES, **options) for at in sea]

    fits, theirs = timed(solve, 2)
    amplitudes = spectrum.to_xarray().amplitude.values[:, :: cube.stride, :: cube.stride]
    for at, fit in zip(sea, fits, strict=True):
        for name, amplitude in zip(fit.name, fit.A, strict=True):
            wave = np.abs(spectrum.to_pandas().period - TIDES[name][0]).argmin()
            if abs(amplitudes[wave, *at] / amplitude - 1) > 0.01:
                raise WrongAnswer(f"{name} is {amplitudes[wave, *at]}, and UTide's {amplitude}")
    each = seconds / np.isfinite(spectrum.coefficients[0]).sum()
    return time_row("A position at sea, amplitudes within 1%", each, theirs / len(sea), "UTide")


def ten_times() -> Row:
    """With short series, so that the maps are large: 1.2 million positions in the end."""
    figures = []
    for side in (352, 1113):
        with stored(400, side, (400, 64, 64)) as (cube, client):

            def job(seed: int = 0, cube: Cube = cube, client: Client = client) -> dsfft.Spectrum:
                return ours(cube, client, seed)

            memory = peak_memory(job)
            spectrum, seconds = timed(job)
            cube.error(spectrum, 0.02)
            figures.append((seconds, memory))
    (short, less), (long, more) = figures
    tenth = f"{duration(short)}, {less:.1f} GB, a tenth of them"
    return "1.2 million positions", f"{duration(long)}, {more:.1f} GB", tenth, ""


def era5(path: Path) -> Row:
    def peer(seed: int) -> tuple[np.ndarray, np.ndarray]:
        full = np.fft.rfft(xarray.load_dataset(path).t2m.values, axis=0, norm="forward")
        return np.argsort(-(np.abs(full) ** 2).sum(axis=(1, 2)))[:11], full

    mine, theirs = race(lambda seed: dsfft.transform(path, 21, axes="time"), peer)
    (top, full), bins = theirs.result, mine.result.frequencies[:, 0]
    if set(bins[bins >= 0]) != set(top) or not np.allclose(
        mine.result.coefficients[bins >= 0], full[bins[bins >= 0]], rtol=0, atol=1e-6
    ):
        raise WrongAnswer("the maps differ from the FFT's")
    return time_row("ERA5, k = 21, equal to 1e-6", mine.seconds, theirs.seconds, "NumPy's rfft")


def rows() -> Iterator[Row]:
    yield ten_times()
    with stored(HOURS, SIDE, (HOURS, 16, 16)) as (cube, client):
        yield from against_dask("columns", cube, client)
    with stored(HOURS, SIDE, (24, SIDE, SIDE)) as (cube, client):
        yield from against_dask("daily slabs", cube, client)
        yield against_utide(cube)
    if path := measured("era5_uk_2019_03.nc"):
        yield era5(path)
