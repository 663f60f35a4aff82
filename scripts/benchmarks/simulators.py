"""Simulators

Errors over the standard deviation on fresh points, as medians over seeds. OpenTURNS runs LARS with
corrected leave-one-out on 2,000 hyperbolic candidates. The functions are those of
`uqtestfuns`, and UQLab's with 100 inputs. The last five were not used to develop the method.
DSFFT_LONG=1 with `--timeout 3600` adds 2,000 runs, on 1,000 candidates and one seed.
"""

import os
import time
import warnings
from collections.abc import Callable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import openturns as ot
import uqtestfuns
from benchmarks._trials import Row, ratio, time_row
from SALib.analyze import sobol as analyze
from SALib.sample import sobol as sample
from scipy import stats

import dsfft
from dsfft.bases.marginals import in_units

TEN = [
    "Ishigami",
    "OTLCircuit",
    "Piston",
    "Borehole",
    "WingWeight",
    "Flood",
    "Sulfur",
    "SobolG",
    "Welch20D",
    "UQLab",
]
OTHERS = ["RobotArm", "DampedOscillator", "Friedman6D", "Dette8D", "UndampedOscillator"]
SEEDS = range(100, 103)


class Simulator(NamedTuple):
    model: dsfft.Model
    marginals: list[Any]
    points: np.ndarray
    values: np.ndarray

    def at(self, quantiles: np.ndarray) -> np.ndarray:
        return self.model.sample(quantiles)

    def error(self, fit: Callable[[np.ndarray], Any]) -> float:
        return np.sqrt(np.mean((np.ravel(fit(self.points)) - self.values) ** 2)) / self.values.std()


def uqlab(x: np.ndarray) -> np.ndarray:
    k = np.arange(1, 101) / 100
    sums = 3 + (x**3 - 5 * x) @ k + np.log((x**2 + x**4) @ k / 3)
    x1, x2, x3, x4, x5, x50, x51, x54 = x[:, [0, 1, 2, 3, 4, 49, 50, 53]].T
    return sums + x1 * x2**2 + x2 * x4 - x3 * x5 + x51 + x50 * x54**2


def both(name: str, *p: float) -> tuple[Any, Any]:
    """A distribution of `uqtestfuns`, as we take it and as OpenTURNS does."""
    if name.startswith("trunc"):  # OpenTURNS needs finite ends
        p = (*p[:2], *np.clip(p[2:], p[0] - 12 * p[1], p[0] + 30 * p[1]).tolist())
    match name:
        case "uniform":
            return p, ot.Uniform(*p)
        case "normal":
            return stats.norm(*p), ot.Normal(*p)
        case "lognormal":
            return stats.lognorm(p[1], scale=np.exp(p[0])), ot.LogNormal(*p)
        case "triangular":
            low, high, peak = p
            ours = stats.triang((peak - low) / (high - low), low, high - low)
            return ours, ot.Triangular(low, peak, high)
        case "trunc-normal":
            ends = (np.array(p[2:]) - p[0]) / p[1]
            return stats.truncnorm(*ends, *p[:2]), ot.TruncatedDistribution(
                ot.Normal(*p[:2]), ot.Interval(*p[2:])
            )
    whole = stats.make_distribution(stats.gumbel_r)() * p[1] + p[0]
    return stats.truncate(whole, *p[2:]), ot.TruncatedDistribution(
        ot.Gumbel(p[1], p[0]), ot.Interval(*p[2:])
    )


@cache
def simulator(name: str) -> Simulator:
    if name == "UQLab":
        f, pairs = uqlab, [both("uniform", 1.0, 2.0 + (axis == 19)) for axis in range(100)]
    else:
        f = getattr(uqtestfuns, name)(**({"input_dimension": 8} if name == "SobolG" else {}))
        pairs = [both(m.distribution, *map(float, m.parameters)) for m in f.prob_input.marginals]
    inputs, marginals = zip(*pairs, strict=True)
    model = dsfft.Model(f, list(inputs))
    points = in_units(model.problem.inputs, np.random.default_rng(0).random((10_000, len(pairs))))
    return Simulator(model, list(marginals), points, f(points))


@cache
def ours(name: str, runs: int, seed: int) -> tuple[float, float, dsfft.Spectrum]:
    """The error, the seconds and the result."""
    spectrum = dsfft.transform(simulator(name).model, max_samples=runs, seed=seed)
    return simulator(name).error(spectrum), spectrum.report.seconds, spectrum


def openturns(name: str, runs: int, candidates: int, seed: int) -> tuple[float, float]:
    case = simulator(name)
    dim = len(case.marginals)
    quantiles = stats.qmc.LatinHypercube(dim, seed=seed).random(runs)
    points, values = in_units(case.model.problem.inputs, quantiles), case.at(quantiles)
    began = time.perf_counter()
    families = [
        ot.HermiteFactory()
        if m.getName() == "LogNormal"
        else ot.StandardDistributionPolynomialFactory(m)
        for m in case.marginals
    ]
    order = ot.HyperbolicAnisotropicEnumerateFunction(dim, 0.5 if dim > 50 else 0.75)
    basis = ot.FixedStrategy(ot.OrthogonalProductPolynomialFactory(families, order), candidates)
    selection = ot.LeastSquaresMetaModelSelectionFactory(ot.LARS(), ot.CorrectedLeaveOneOut())
    joint = ot.JointDistribution(case.marginals)
    chaos = ot.FunctionalChaosAlgorithm(
        points, values[:, None], joint, basis, ot.LeastSquaresStrategy(selection)
    )
    chaos.run()
    seconds = time.perf_counter() - began
    return case.error(chaos.getResult().getMetaModel()), seconds


def salib(name: str, runs: int, seed: int) -> np.ndarray:
    """(2, dim) first-order and total indices, from at most this many runs."""
    dim = len(simulator(name).marginals)
    problem = {"num_vars": dim, "names": list(map(str, range(dim))), "bounds": [[0, 1]] * dim}
    quantiles = sample.sample(problem, runs // (dim + 2), calc_second_order=False, seed=seed)
    values = simulator(name).at(quantiles)
    found = analyze.analyze(problem, values, calc_second_order=False, num_resamples=2)
    return np.array([found["S1"], found["ST"]])


@cache
def true_indices(name: str) -> np.ndarray:
    """By Saltelli's and Jansen's estimators on 2^17 Sobol' points, which neither side uses."""
    case = simulator(name)
    dim, inputs, f = len(case.marginals), case.model.problem.inputs, case.model.f
    count = 2**17 if dim < 50 else 2**14
    a, b = (
        in_units(inputs, q) for q in np.hsplit(stats.qmc.Sobol(2 * dim, seed=0).random(count), 2)
    )
    fa, fb, indices = f(a), f(b), np.empty((2, dim))
    for axis in range(dim):
        step = f(np.where(np.arange(dim) == axis, b, a)) - fa
        indices[:, axis] = np.mean((fb - fb.mean()) * step), np.mean(step**2) / 2
    return indices / np.var([fa, fb])


def index_errors(name: str, seed: int) -> tuple[float, float]:
    found = ours(name, 500, seed)[2].sensitivity()
    sides = [found.first_order, found.total], salib(name, 10_000, seed)
    mine, theirs = (np.abs(side - true_indices(name)).max() for side in sides)
    return mine, theirs


def median_row(case: str, pairs: np.ndarray, peer: str) -> Row:
    """The medians of each side, and the median of their ratios."""
    mine, theirs = np.median(pairs, axis=0)
    return case, f"{mine:.2g}", f"{theirs:.2g}, {peer}", ratio(np.median(np.divide(*pairs.T)), 1)


def rows() -> Iterator[Row]:
    warnings.simplefilter("ignore")
    ot.Log.Show(ot.Log.NONE)
    # Its quickest mode: four times as fast as the default, with the same errors.
    ot.ResourceMap.SetAsString("LeastSquaresMetaModelSelection-DecompositionMethod", "Cholesky")

    def median_error(name: str, runs: int) -> float:
        return float(np.median([ours(name, runs, seed)[0] for seed in SEEDS]))

    errors = {}
    for name in TEN + OTHERS:
        theirs = np.median([openturns(name, 500, 2000, seed)[0] for seed in SEEDS])
        errors[name] = pair = np.array([[median_error(name, 500), theirs]])
        yield median_row(f"{name}, 500 runs", pair, "OpenTURNS")
    for case, names in (("The ten", TEN), ("The others", OTHERS)):
        yield median_row(f"{case}, median", np.vstack([errors[n] for n in names]), "OpenTURNS")

    pairs = np.array([np.median([index_errors(n, seed) for seed in SEEDS], axis=0) for n in TEN])
    case = f"Worst Sobol' index, 500 runs; ours better on {np.less(*pairs.T).sum()} of the ten"
    yield median_row(case, pairs, "SALib, 10,000 runs")

    if not os.environ.get("DSFFT_LONG"):
        return
    mine = np.array([ours(name, 2000, SEEDS[0])[:2] for name in TEN])
    theirs = np.array([openturns(name, 2000, 1000, SEEDS[0]) for name in TEN])
    yield median_row("The ten, 2,000 runs, median", np.c_[mine[:, 0], theirs[:, 0]], "OpenTURNS")
    yield time_row("Their time in all", mine[:, 1].sum(), theirs[:, 1].sum(), "OpenTURNS")
