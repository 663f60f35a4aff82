"""What the suites share: timed runs whose answers are checked, and figures."""

import time
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import dsfft
from dsfft.sampling.planted import Planted, PlantedLattices, random_modes

Row = tuple[str, str, str, bool | None]
Modes = tuple[np.ndarray, np.ndarray]

BANDWIDTH = 20
PICTURES = Path(__file__).resolve().parents[2] / "docs" / "img"
EXAMPLES = Path(__file__).resolve().parents[1] / "examples"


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


def plain_trial(dim: int, k: int, method: str, seed: int = 0) -> Trial:
    """Random modes of magnitude 1, behind a plain NumPy callable."""
    truth = random_modes((BANDWIDTH,) * dim, k, seed)
    f = Metered(Planted(*truth))
    signal = dsfft.Function(f, dim, BANDWIDTH)
    spectrum, seconds = timed(lambda: dsfft.transform(signal, k, method=method, seed=seed))
    return Trial(f.samples, seconds, seconds - f.seconds, checked(spectrum, truth))


def lines_trial(dim: int, k: int, method: str, seed: int = 0, repeats: int = 1) -> Trial:
    """The same modes, in a signal that evaluates whole lines by FFT."""
    truth = random_modes((BANDWIDTH,) * dim, k, seed, np.int8)
    signal = PlantedLattices(*truth, BANDWIDTH)
    spectrum, seconds = timed(lambda: dsfft.transform(signal, k, method=method, seed=seed), repeats)
    return Trial(spectrum.report.samples, seconds, seconds, checked(spectrum, truth))


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{1000 * seconds:.3g} ms"


def span(counts: Iterable[int]) -> str:
    low, *_, high = sorted([*counts] * 2)
    return f"{low:,}" if low == high else f"{low:,} to {high:,}"


def save_figure(figure: Any, name: str) -> None:
    PICTURES.mkdir(parents=True, exist_ok=True)
    figure.savefig(PICTURES / name, dpi=110, metadata={"Software": None})
