"""Series and catalogues

The stars are searched from 0.5 to 5 cycles a day, in one thread. nifty-ls sums five bands'
periodograms, at its default spacing. A period is right within 1e-4 of the published one. The large
catalogues are simulated, with 100 rows an object, shuffled over 20 Parquet files.
"""

import tempfile
import threading
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import nifty_ls
import numpy as np
import pandas as pd
import psutil
import utide
from benchmarks._trials import Row, WrongAnswer, duration, measured, race, ratio, time_row, timed

import dsfft

RANGE = 0.5, 5.0
TIDES = {"M2": 12.420601, "K1": 23.934470, "O1": 25.819342, "S2": 12.0}
SIZES = 2_000, 5_000, 20_000


def rows() -> Iterator[Row]:
    if path := measured("sdss_rrlyrae.parquet"):
        yield from stars(path)
    if path := measured("tide_honolulu_2010.npy"):
        yield tide(np.load(path))
    yield long_series()
    yield from catalogues()


def periods(source: object) -> pd.DataFrame:
    columns = {"error": "magerr", "band": "band", "by": "star"}
    table = dsfft.Table(source, "time", "mag", frequency_range=RANGE, **columns)
    return dsfft.transform(table, workers=0).to_pandas()


def peer_periods(frame: pd.DataFrame) -> pd.Series:
    found = {}
    for key, star in frame.groupby("star"):
        size = int(5 * np.ptp(star.time) * (RANGE[1] - RANGE[0]))
        results = [
            nifty_ls.lombscargle(
                *band[["time", "mag", "magerr"]].to_numpy().T.copy(), *RANGE, size, nthreads=1
            )
            for _, band in star.groupby("band")
        ]
        found[key] = 1 / results[0].freq()[np.nanargmax(sum(each.power for each in results))]
    return pd.Series(found)


def stars(path: Path) -> Iterator[Row]:
    frame = pd.read_parquet(path)
    truth = pd.read_csv(path.with_name("sdss_rrlyrae_periods.csv"), index_col="star").period
    few = frame[frame.star.isin(truth.index[:3])]
    periods(few), peer_periods(few)
    jobs = lambda _: periods(path).period, lambda _: peer_periods(pd.read_parquet(path))
    ours, peer = race(*jobs, repeats=1, warm_up=False)
    right = [int((abs(side.result / truth - 1) < 1e-4).sum()) for side in (ours, peer)]
    case = f"{len(truth)} SDSS RR Lyrae stars: periods right"
    yield case, f"{right[0]}", f"{right[1]}, nifty-ls", ratio(right[1], right[0])
    yield time_row(
        "The same: time a star", *(s.seconds / len(truth) for s in (ours, peer)), "nifty-ls"
    )

    noise = pd.concat([frame.assign(star=10 * frame.star + copy) for copy in range(5)])
    found = periods(noise.assign(mag=np.random.default_rng(7).normal(18, noise.magerr)))
    case = f"{len(found):,} series of noise on their times: false alarm under 0.01"
    yield case, f"{(found.false_alarm < 0.01).mean():.1%}", "", ""


def tide(heights: np.ndarray) -> Row:
    """UTide's amplitudes from the whole record are the truth for both."""
    dates = pd.date_range("2010-01-01", periods=len(heights), freq="h")
    whole = pd.DataFrame({"date": dates, "height": heights})

    def peer(frame: pd.DataFrame) -> np.ndarray:
        options = {"lat": 21.3, "nodal": False, "conf_int": "none", "verbose": False}
        fit = utide.solve(frame.date.to_numpy(), frame.height.to_numpy(), **options)
        return pd.Series(fit.A, fit.name)[list(TIDES)].to_numpy()

    truth, errors = peer(whole), []
    for seed in range(3):
        frame = whole.sample(frac=0.7, random_state=100 + seed).sort_index()
        with tempfile.TemporaryDirectory() as folder:
            frame.to_csv(path := Path(folder, "tide.csv"), index=False)
            waves = dsfft.transform(dsfft.Table(path), 41).to_pandas()
        misses = np.abs(24 * waves.period.to_numpy()[:, None] - list(TIDES.values()))
        if misses.min(axis=0).max() > 0.01:
            raise WrongAnswer(f"the tides' periods are off by {misses.min(axis=0)} h")
        sides = waves.amplitude.to_numpy()[misses.argmin(axis=0)], peer(frame)
        errors.append([np.abs(side / truth - 1).max() for side in sides])
    ours, theirs = np.median(errors, axis=0)
    case = "Honolulu tide, 30% of rows dropped: worst amplitude of 4 tides, against all rows"
    return case, f"{ours:.1%}", f"{theirs:.1%}, UTide", ratio(ours, theirs)


def long_series() -> Row:
    rng = np.random.default_rng(7)
    times, planted = np.sort(rng.uniform(0, 1000, 10**6)), np.sort(rng.uniform(0.1, 100, 20))
    values = rng.normal(size=len(times))
    for frequency in planted:
        values += rng.uniform(0.1, 1) * np.cos(2 * np.pi * (frequency * times + rng.random()))
    frame = pd.DataFrame({"t": times, "y": values})
    ours, peer = race(
        lambda _: dsfft.transform(dsfft.Table(frame, "t", "y", frequency_range=(0.05, 100))),
        lambda _: nifty_ls.lombscargle(times, values, fmin=0.05, fmax=100),
        repeats=2,
    )
    found = np.sort(ours.result.to_pandas().frequency)
    if len(found) != len(planted) or np.abs(found - planted).max() > 1e-4:
        raise WrongAnswer(f"{len(found)} lines: {found}")
    case = "10^6 uneven points: all 20 lines fitted"
    return time_row(case, ours.seconds, peer.seconds, "one nifty-ls periodogram")


def catalogues() -> Iterator[Row]:
    small, medium, large = SIZES
    one, two = (catalogue(medium, workers)[0] for workers in (1, 2))
    yield time_row(f"{medium:,} objects, two workers", two, one, "one worker")
    (short, _), (long, memory) = (catalogue(size, 2) for size in (small, large))
    case = f"{large:,} objects, two workers: time over that of {small:,}"
    yield case, f"{long / short:.1f} ({duration(long)})", "", ""
    yield "The same: the largest process", f"{memory / 1e9:.2f} GB", "", ""


def catalogue(objects: int, workers: int) -> tuple[float, int]:
    """The time from the files to the finished store, and the peak memory of any process."""
    rng = np.random.default_rng(objects)
    truth, keys = rng.uniform(0.3, 1.5, objects), rng.permutation(np.arange(objects).repeat(100))
    with tempfile.TemporaryDirectory() as folder:
        for part, star in enumerate(np.array_split(keys, 20)):
            times = rng.uniform(0, 200, len(star))
            values = np.sin(2 * np.pi * times / truth[star]) + rng.normal(0, 0.2, len(star))
            frame = pd.DataFrame({"star": star, "time": times, "mag": values})
            frame.to_parquet(Path(folder, f"{part}.parquet"))

        def job() -> pd.DataFrame:
            table = dsfft.Table(f"{folder}/*.parquet", by="star", frequency_range=RANGE)
            return dsfft.transform(table, workers=workers, store=f"{folder}/out.zarr").to_pandas()

        watch = PeakMemory()
        watch.start()
        try:
            found, seconds = timed(job)
        finally:
            watch.over.set()
    if len(found) != objects or np.mean(abs(found.period / truth - 1) < 1e-3) < 0.995:
        raise WrongAnswer(f"of {objects:,} periods, too many are missing or wrong")
    return seconds, watch.peak


class PeakMemory(threading.Thread):
    def __init__(self) -> None:
        super().__init__(daemon=True)
        self.over, self.peak = threading.Event(), 0

    def run(self) -> None:
        while not self.over.wait(0.5):
            for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
                with suppress(psutil.Error):
                    self.peak = max(self.peak, process.memory_info().rss)
