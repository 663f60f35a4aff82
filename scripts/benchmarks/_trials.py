"""What the suites share: timed runs whose answers are checked, and figures."""

import os
import statistics
import time
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import scipy.fft

import dsfft
from dsfft.sampling.planted import Planted, PlantedLattices, random_modes

#: The case, our figure, the peer's with its name, and `ratio`. With no peer, the last two are "".
Row = tuple[str, str, str, str]
Modes = tuple[np.ndarray, np.ndarray]

BANDWIDTH = 20
ROOT = Path(__file__).resolve().parents[2]
PICTURES = Path(os.environ.get("DSFFT_PICTURES", ROOT / "docs" / "img"))
EXAMPLES = ROOT / "scripts" / "examples"
# More than the last level of cache that one core can use.
_CACHE_BYTES = 2**27


class WrongAnswer(Exception):
    """A method returned other modes than the signal has."""


class Metered:
    """A callable that counts its points and the time spent in it."""

    def __init__(self, f: Callable[[np.ndarray], np.ndarray]) -> None:
        self.f, self.samples, self.seconds = f, 0, 0.0

    def __call__(self, points: np.ndarray) -> np.ndarray:
        began = time.perf_counter()
        values = self.f(points)
        self.seconds += time.perf_counter() - began
        self.samples += len(points)
        return values


class Trial(NamedTuple):
    """One run. `outside` is the part of `seconds` that was not spent in the signal."""

    samples: int
    seconds: float
    outside: float
    errors: np.ndarray


def timed(job: Callable[[], Any], repeats: int = 1) -> tuple[Any, float]:
    """A job's result, and its least wall time."""
    times = []
    for _ in range(repeats):
        result = None  # a large result must not count towards the next run's memory
        began = time.perf_counter()
        result = job()
        times.append(time.perf_counter() - began)
    return result, min(times)


class Timing(NamedTuple):
    """A job's last result, and its median wall time."""

    result: Any
    seconds: float


def race(
    *jobs: Callable[[int], Any],
    repeats: int = 3,
    warm_up: bool = True,
    before: Callable[[], None] | None = None,
) -> list[Timing]:
    """Time jobs on equal terms: in turns, equally often, and each after a call of `before`.

    A job gets the number of the repeat, to use as its seed, so that it never finds the entries of
    its last run in a cache. `warm_up` gives each one untimed run first.
    """
    results: list[Any] = [None] * len(jobs)
    times: list[list[float]] = [[] for _ in jobs]
    for repeat in range(repeats + warm_up):
        for index, job in enumerate(jobs):
            results[index] = None
            if before is not None:
                before()
            results[index], seconds = timed(partial(job, repeat))
            times[index].append(seconds)
    medians = [statistics.median(seconds[warm_up:]) for seconds in times]
    return list(map(Timing, results, medians))


def flush_processor() -> None:
    """Push an array out of the processor's caches."""
    np.ones(_CACHE_BYTES // 8).sum()


def flush_files(path: Path) -> None:
    """Drop a file, or a folder's files, from the system's cache, where the system can."""
    for file in [path] if path.is_file() else filter(Path.is_file, path.rglob("*")):
        with open(file, "rb") as opened:
            if hasattr(os, "posix_fadvise"):
                os.fsync(opened.fileno())
                os.posix_fadvise(opened.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)


def measured(name: str) -> Path | None:
    """A file of measured data in the folder DSFFT_DATA, or None: its rows are then left out."""
    folder = os.environ.get("DSFFT_DATA")
    if folder and (path := Path(folder, name)).exists():
        return path
    print(f"  Leaving out the rows for {name}, which is not in the folder DSFFT_DATA.")
    return None


def ratio(ours: float, theirs: float) -> str:
    """The peer's cost or error over ours, so that a loss is under 1. A loss is bold."""
    value = float(f"{theirs / ours:.2g}")
    text = f"{value:,.0f}" if 10 <= value < 1e6 else f"{value:#.2g}"
    return text if value >= 1 else f"**{text}**"


def time_row(case: str, ours: float, theirs: float, peer: str) -> Row:
    return case, duration(ours), f"{duration(theirs)}, {peer}", ratio(ours, theirs)


def count_row(case: str, ours: float, theirs: float, peer: str) -> Row:
    return case, f"{ours:,.0f}", f"{theirs:,.0f}, {peer}", ratio(ours, theirs)


def errors_of(found: Modes, truth: Modes, within: float = 1e-9) -> np.ndarray:
    """The error of each coefficient, once every frequency is known to be right."""
    rows = {w.astype(np.int64).tobytes(): row for row, w in enumerate(found[0])}
    order = [rows.get(w.astype(np.int64).tobytes(), -1) for w in truth[0]]
    if len(found[0]) != len(order) or -1 in order:
        raise WrongAnswer(f"{len(found[0])} modes, with {order.count(-1)} of {len(order)} missing")
    errors = np.abs(found[1][order] - truth[1])
    if not errors.max() <= within:
        raise WrongAnswer(f"a coefficient is off by {errors.max():.1e}")
    return errors


def checked(spectrum: dsfft.Spectrum, truth: Modes) -> np.ndarray:
    """The errors of a spectrum that must be exact."""
    if spectrum.report.status != "exact":
        raise WrongAnswer(f"{spectrum.report.status}: {spectrum.report.message}")
    return errors_of((spectrum.frequencies, spectrum.coefficients), truth)


def modes(
    shape: tuple[int, ...], k: int, seed: int, unequal: bool = False, **options: Any
) -> Modes:
    """Random modes of magnitude 1, or of `unequal` ones: log-uniform from 0.01 to 1."""
    frequencies, coefficients = random_modes(shape, k, seed, **options)
    scale = 100 ** -np.random.default_rng((seed, 1)).random(k) if unequal else 1
    return frequencies, coefficients * scale


def array_of(shape: tuple[int, ...], truth: Modes) -> np.ndarray:
    dense = np.zeros(shape, dtype=np.complex128)
    dense[tuple(truth[0].T)] = truth[1]
    return scipy.fft.ifftn(dense, norm="forward", overwrite_x=True, workers=-1)


def plain_trial(dim: int, k: int, method: Any, seed: int = 0, unequal: bool = False) -> Trial:
    """Random modes behind a plain NumPy callable."""
    truth = modes((BANDWIDTH,) * dim, k, seed, unequal)
    f = Metered(Planted(*truth))
    signal = dsfft.Function(f, dim, BANDWIDTH)
    spectrum, seconds = timed(lambda: dsfft.transform(signal, k, method=method, seed=seed))
    return Trial(f.samples, seconds, seconds - f.seconds, checked(spectrum, truth))


def lattice_trial(dim: int, k: int, method: Any, seed: int = 0, unequal: bool = False) -> Trial:
    """The same modes in a signal that evaluates a lattice by FFT, so that the solver is timed."""
    truth = modes((BANDWIDTH,) * dim, k, seed, unequal, dtype=np.int8)
    signal = PlantedLattices(*truth, BANDWIDTH)
    spectrum, seconds = timed(lambda: dsfft.transform(signal, k, method=method, seed=seed))
    return Trial(spectrum.report.samples, seconds, seconds, checked(spectrum, truth))


def in_turns(*trials: Callable[[int], Trial], repeats: int) -> list[Trial]:
    """`race` for trials that time themselves: the median of each figure, and all errors."""
    runs = [[trial(seed) for trial in trials] for seed in range(repeats + 1)][1:]
    return [
        Trial(
            *np.median([run[:3] for run in side], axis=0), np.concatenate([r.errors for r in side])
        )
        for side in zip(*runs, strict=True)
    ]


def trial_row(case: str, ours: Trial, theirs: Trial, peer: str = "") -> Row:
    """Samples, and then time."""
    mine, others = (f"{side.samples:,.0f}; {duration(side.seconds)}" for side in (ours, theirs))
    ratios = f"{ratio(ours.samples, theirs.samples)}; {ratio(ours.seconds, theirs.seconds)}"
    return case, mine, ", ".join(filter(None, (others, peer))), ratios


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def span(counts: Iterable[int]) -> str:
    low, *_, high = sorted([*counts] * 2)
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def save_figure(figure: Any, name: str) -> None:
    PICTURES.mkdir(parents=True, exist_ok=True)
    figure.savefig(PICTURES / name, dpi=110, metadata={"Software": None})
