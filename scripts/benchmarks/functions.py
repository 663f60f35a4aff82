"""Functions and grids: isolated modes

Random modes of magnitude 1, at N = 20 unless a grid is named, with `k` not given. Figures are
median samples over five seeds, validation included. The random problems are those of
`tests/support/problems.py`; many have a `k` or a budget that does not suit them.
"""

import runpy
import statistics
from collections import Counter
from collections.abc import Callable, Iterator

import numpy as np
from benchmarks._trials import BANDWIDTH, EXAMPLES, Row, WrongAnswer

import dsfft
from dsfft.sampling.planted import PlantedLattices
from tests.support import problems
from tests.support.problems import Case, is_right, low_order_case, quietly, random_case

SEEDS = range(100, 105)


def counted(
    name: str, make: Callable[[int], Case], grid: bool = False, seeds: range = SEEDS
) -> Row:
    counts = []
    for seed in seeds:
        case = make(seed)
        signal = case.grid() if grid else PlantedLattices(*case[1:3], BANDWIDTH)
        spectrum = quietly(signal, seed=seed)
        if spectrum.report.status != "exact" or not is_right(case, spectrum):
            raise WrongAnswer(f"{name}, seed {seed}: {spectrum.report.status}")
        counts.append(spectrum.report.samples)
    return name, f"exact from {statistics.median(counts):,.0f}", "", ""


def first_example() -> Row:
    signal = dsfft.Function(
        lambda t: np.cos(2 * np.pi * (3 * t[:, 0] - 7 * t[:, 999])) + 0.5, 1000, 20
    )
    reports = [dsfft.transform(signal, seed=seed).report for seed in SEEDS]
    if any(report.status != "exact" for report in reports):
        raise WrongAnswer("the first example is not exact")
    count = statistics.median(report.samples for report in reports)
    return "The README's first example", f"exact from {count:,.0f}", "", ""


def sweep() -> Row:
    statuses: Counter[str] = Counter()
    for pose, count in ((problems.random_problem, 400), (problems.structured_problem, 100)):
        for seed in range(10_000, 10_000 + count):
            case, signal, options = pose(seed)
            spectrum = quietly(signal, **options)
            statuses[spectrum.report.status] += 1
            if spectrum.report.status == "exact" and not is_right(case, spectrum):
                raise WrongAnswer(f"{pose.__name__}({seed}) is wrong, and marked exact")
    return "500 random problems", f"{statuses['exact']} exact, none of them wrong", "", ""


def circuit() -> Row:
    f = runpy.run_path(str(EXAMPLES / "circuit.py"))["circuit"]
    spectrum = dsfft.transform(dsfft.Function(f, 16, 3, period=2 * np.pi), seed=SEEDS[0])
    angles = np.random.default_rng(1).uniform(0, 2 * np.pi, (500, 16))
    if not (error := np.abs(spectrum(angles) - f(angles)).max()) <= 1e-9:
        raise WrongAnswer(f"the circuit is off by {error:.0e}")
    name = f"PennyLane circuit, 16 angles, {len(spectrum):,} modes"
    return name, f"exact from {spectrum.report.samples:,}", "", ""


def rows() -> Iterator[Row]:
    wide, few = (BANDWIDTH,) * 1000, (BANDWIDTH,) * 100
    yield first_example()
    yield counted("d=1000, 256 modes", lambda seed: random_case(wide, 256, seed))
    yield counted("d=100, 1,024 modes", lambda seed: random_case(few, 1024, seed))
    yield counted("d=1000, 256 modes on 1-3 axes", lambda seed: low_order_case(wide, 256, seed))
    for q, dim, k in ((2, 500, 200), (5, 200, 100)):
        name = f"{q}^{dim}, {k} modes on 1-3 axes"
        yield counted(name, lambda seed, a=(q,) * dim, k=k: low_order_case(a, k, seed), grid=True)
    name = "64×4×1024×31×6, three parents, 40 seeds"
    yield counted(name, lambda seed: problems.zeroed_case(seed=seed), True, range(100, 140))
    yield sweep()
    yield circuit()
