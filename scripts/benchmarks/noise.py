"""Functions: noise, low precision and tails

Modes have magnitude 1, and no run is told the noise, the standard deviation of a complex Gaussian
error. Figures are samples, as ranges over seeds. B-splines are `scripts/examples/splines.py`, whose
best relative errors are 0.3493 for k=100 and 0.01234 for k=1000.
"""

import runpy
from collections.abc import Callable, Iterator
from types import SimpleNamespace

import numpy as np
from benchmarks._trials import EXAMPLES, Row, WrongAnswer, save_figure, span
from matplotlib.figure import Figure

import dsfft
from tests.support.problems import (
    as_dict,
    in_float32,
    low_order_case,
    noisy,
    quietly,
    random_case,
)

SPLINES = SimpleNamespace(**runpy.run_path(str(EXAMPLES / "splines.py")))
FIRST_SEED = 100
LEVELS = (1e-12, 1e-6, 1e-3, 0.1, 0.5, 1.0)


class Runs:
    """Runs jobs, and keeps each one's reported residual over its true error."""

    def __init__(self) -> None:
        self.ratios: list[float] = []

    def judge(self, spectrum: dsfft.Spectrum, f: Callable, dim: int, period: float = 1.0) -> None:
        points = np.random.default_rng(7).random((1000, dim)) * period
        values = f(points)
        error = np.linalg.norm(values - spectrum(points)) / np.linalg.norm(values)
        self.ratios.append(spectrum.report.residual / error)

    def planted(
        self, shape: tuple[int, ...], k: int, noise: float, seeds: int, make: Callable = random_case
    ) -> tuple[int, list]:
        """How many runs had every frequency right, and their samples."""
        right, samples = 0, []
        for seed in range(FIRST_SEED, FIRST_SEED + seeds):
            case = make(shape, k, seed)
            f = case.callable(noise, seed)
            spectrum = quietly(
                dsfft.Function(f, len(shape), shape), len(case.coefficients), seed=seed
            )
            right += bool(np.isfinite(case.error(spectrum)))
            samples.append(spectrum.report.samples)
            self.judge(spectrum, f, len(shape))
        return right, samples

    def smooth(
        self, f: Callable, dim: int, k: int, seeds: int, budget: int | None = None
    ) -> list[dsfft.Spectrum]:
        signal = dsfft.Function(f, dim, SPLINES.BANDWIDTH)
        spectra = [
            quietly(signal, k, max_samples=budget, seed=FIRST_SEED + n) for n in range(seeds)
        ]
        for spectrum in spectra:
            self.judge(spectrum, f, dim)
        return spectra


def draw(samples: dict[float, list[int]]) -> None:
    figure = Figure(figsize=(6.4, 3.6), layout="constrained")
    axes = figure.subplots()
    low, middle, high = np.array([np.percentile(runs, (0, 50, 100)) for runs in samples.values()]).T
    axes.loglog(list(samples), middle, "-o", markersize=4, label="median and range")
    axes.fill_between(list(samples), low, high, alpha=0.2)
    axes.axhline(4 * 100 * 256, color="C3", linestyle="--", label="4·d·k")
    axes.set(xlabel="noise of one sample", ylabel="samples", title="d = 100, N = 20, k = 256")
    axes.grid(alpha=0.3)
    axes.legend(loc="center left")
    save_figure(figure, "samples-by-noise.png")


def noise_rows(runs: Runs) -> Iterator[Row]:
    def row(case: str, right: int, samples: list[int]) -> Row:
        return case, f"{span(samples)}; right in {right} of {len(samples)}", "", ""

    curve = {}
    for noise in LEVELS:
        right, curve[noise] = runs.planted((20,) * 100, 256, noise, 10 if noise == 0.5 else 3)
        if noise in (1e-3, 0.5):
            yield row(f"d=100, k=256, noise {noise:g}", right, curve[noise])
    draw(curve)
    case = "d=1000, k=256 on 1-3 axes, noise 0.1"
    yield row(case, *runs.planted((20,) * 1000, 256, 0.1, 5, low_order_case))
    yield row("d=10, k=20, noise 5", *runs.planted((20,) * 10, 20, 5.0, 10))
    yield row("d=3, N=2^20, k=50, noise 0.1", *runs.planted((2**20,) * 3, 50, 0.1, 10))
    silences = (noisy(lambda t: np.zeros(len(t), complex), 1.0, seed) for seed in range(5))
    found = sum(len(quietly(dsfft.Function(f, 10, 20))) for f in silences)
    yield "Pure noise", f"{found} modes in 5 runs", "", ""


def precision_row(runs: Runs) -> Row:
    case = random_case((20,) * 100, 256, FIRST_SEED)
    spectrum = dsfft.transform(dsfft.Function(f := in_float32(case), 100, 20))
    runs.judge(spectrum, f, 100)
    if not np.isfinite(error := case.error(spectrum)):
        raise WrongAnswer("a frequency is wrong in float32")
    return "d=100, 256 modes, float32", f"{spectrum.report.samples:,}; error {error:.0e}", "", ""


def shots_row() -> Row:
    example = runpy.run_path(str(EXAMPLES / "circuit.py"))
    exact, measured = (
        quietly(dsfft.Function(example[name], 16, 3, period=2 * np.pi))
        for name in ("circuit", "circuit_with_shots")
    )
    true, found = as_dict(exact), as_dict(measured).keys()
    large = {w for w, a in true.items() if abs(a) > 0.02}
    figure = f"{measured.report.samples:,}; {len(large & found)} of {len(large)} modes above 0.02"
    return "The circuit with 1,000 shots", f"{figure}, {len(found - true.keys())} false", "", ""


def spline_rows(runs: Runs) -> Iterator[Row]:
    for k, seeds, budget in ((100, 3, 2000), (1000, 1, 8000)):
        spectra = runs.smooth(SPLINES.splines, 10, k, seeds, budget)
        error = max(SPLINES.error(s.frequencies, s.coefficients) for s in spectra)
        samples = span(s.report.samples for s in spectra)
        yield (
            f"B-splines, k={k}, budget {budget:,}",
            f"{samples}; error {error:.4g}, in {spectra[-1].report.seconds:.1f} s",
            "",
            "",
        )
    lone = random_case((33,) * 10, 10, FIRST_SEED)
    f = lone.callable()
    signal = dsfft.Function(lambda t: SPLINES.splines(t) + 0.1 * f(t), 10, SPLINES.BANDWIDTH)
    spectrum = quietly(signal, 1000, seed=FIRST_SEED)
    found = len(as_dict(lone).keys() & as_dict(spectrum).keys())
    yield (
        "Plus 10 isolated modes, no budget",
        f"{spectrum.report.samples:,}; {found} found",
        "",
        "",
    )


def rows() -> Iterator[Row]:
    runs = Runs()
    yield from noise_rows(runs)
    yield precision_row(runs)
    yield shots_row()
    yield from spline_rows(runs)
    spread = f"{min(runs.ratios):.2f} to {max(runs.ratios):.2f}"
    yield "`report.residual` over the true error", spread, "", ""
