"""The sparse search on grids and arrays."""

import numpy as np
import pytest

import dsfft
from dsfft.core.goal import Goal
from dsfft.job import run_job
from dsfft.solvers.lattice import LatticeSearch
from tests.support.problems import Case, by_lattices, made_real, random_case, zeroed_case


def as_array(array, k, **options):
    """With no other search to fall back on."""
    signal, goal = dsfft.open_array(array), Goal(k, **options)
    search = LatticeSearch(signal.problem, goal, signal.epsilon, cheap=True, price=signal.cost)
    return run_job(signal, goal, search, method="auto")


@pytest.mark.parametrize(
    ("shape", "k", "limit"),
    [
        ((20,) * 100, 256, 52_000),
        ((2,) * 100, 100, 18_000),
        ((16_777_213,), 100, 13_000),
        ((2**24,), 100, 8500),
        ((255 * 256 * 257,), 100, 1100),
        ((2**50,), 20, 10_000),
        ((1, 2, 3, 1, 1009, 2**20, 6, 10**9 + 7), 50, 20_000),
    ],
)
def test_grid_functions(shape, k, limit):
    case = random_case(shape, k)
    spectrum = dsfft.transform(case.grid(), k)
    assert (spectrum.report.status, spectrum.report.method) == ("exact", "lines")
    assert case.error(spectrum) < 1e-9
    assert spectrum.report.samples <= limit


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("step", [1, 4096, 2**17], ids=["adjacent", "congruent", "widely so"])
def test_modes_that_subgroups_do_not_part(step, seed):
    frequencies = (np.arange(-50, 50)[:, None] * step) + 77
    case = Case((2**24,), frequencies, random_case((1000,), 100, seed).coefficients)
    spectrum = dsfft.transform(case.grid(), 100, seed=seed)
    assert spectrum.report.status == "exact"
    assert case.error(spectrum) < 1e-9


@pytest.mark.parametrize("shape", [(2,) * 60, (20,) * 30, (2**30,), (1009, 1013, 1019)])
def test_noisy_grids(shape):
    case = random_case(shape, 30)
    spectrum = dsfft.transform(case.grid(noise=0.3), 30)
    assert case.error(spectrum) < 0.05
    assert spectrum.report.noise == pytest.approx(0.3, rel=0.25)


@pytest.mark.parametrize("shape", [(128, 128, 128), (127 * 128 * 129,)])
def test_a_clean_array_takes_one_round(shape):
    case = random_case(shape, 50)
    spectrum = dsfft.transform(case.array(), 50)
    assert (spectrum.report.status, spectrum.report.rounds) == ("exact", 1)
    assert case.error(spectrum) < 1e-13
    assert spectrum.report.samples < 2000


@pytest.mark.parametrize("dtype", ["f4", "f8"])
def test_real_arrays(dtype):
    case = made_real(random_case((255, 1023), 20))
    spectrum = as_array(case.array().astype(dtype), 40)
    assert spectrum.report.status == "exact"
    assert case.error(spectrum) < 100 * np.finfo(dtype).eps


@pytest.mark.parametrize("shape", [(2**18,), (512, 512), (2,) * 18])
@pytest.mark.parametrize("share", [0.01, 0.3])
def test_scattered_gaps(shape, share):
    case = random_case(shape, 20)
    array = case.array()
    array[np.random.default_rng(0).random(shape) < share] = np.nan
    spectrum = as_array(array, 20)
    assert spectrum.report.status == "exact"
    assert case.error(spectrum) < 1e-11
    assert spectrum.report.missing == pytest.approx(share * spectrum.report.samples, rel=0.5)


def test_a_block_of_gaps_leaves_no_side_lobes():
    case = random_case((2**18,), 10)
    array = case.array()
    array[: len(array) // 3] = np.nan
    assert case.error(as_array(array, 30)) < 1e-11


@pytest.mark.parametrize("axis", range(3))
def test_a_changed_slab_is_seen_though_the_lattices_run_beside_it(axis):
    array = random_case((101, 103, 100), 20).array()
    array[(slice(None),) * axis + (slice(40, 42),)] *= 2
    for seed in range(4):
        assert as_array(array, 20, seed=seed, max_samples=8000).report.status != "exact"


def test_max_bytes_is_a_hard_cap(tmp_path):
    np.save(tmp_path / "x.npy", random_case((2**20,), 50).array())
    for cap in (10**4, 10**6):
        report = as_array(tmp_path / "x.npy", 50, max_bytes=cap).report
        assert report.status == "incomplete"
        assert report.bytes_read <= cap
        assert "max_bytes" in report.message


@pytest.mark.slow
@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("lengths", [(2, 3, 4, 6, 10, 20), (6,), (33,)])
def test_interactions_of_few_categorical_axes(lengths, seed, noise):
    rng = np.random.default_rng(seed)
    shape = np.resize(lengths, 30)
    w = np.unique(rng.integers(shape, size=(120, 30)) * (rng.random((120, 30)) < 2 / 30), axis=0)
    a = np.exp(2j * np.pi * rng.random(len(w)))

    def f(n):
        return np.exp(2j * np.pi * (n / shape @ w.T)) @ a + noise * rng.normal(size=len(n))

    spectrum = dsfft.transform(dsfft.GridFunction(f, shape.tolist()), len(w), seed=seed)
    assert sorted((spectrum.frequencies % shape).tolist()) == w.tolist()
    assert spectrum.report.status == ("approximate" if noise else "exact")


@pytest.mark.slow
def test_modes_of_few_parents_on_axes_of_mixed_lengths():
    for seed in range(200, 230):
        case = zeroed_case(seed=seed)
        result = by_lattices(case.grid(), seed=seed)
        assert result.report.status == "exact" and case.error(result) < 1e-10, seed


@pytest.mark.slow
def test_a_tail_on_axes_of_mixed_lengths():
    shape = (4, 6, 10, 3, 20, 12, 5, 16, 9, 8)

    def factor(n, axis):
        return np.exp(np.cos(2 * np.pi * n / shape[axis] + 1) / (1.5 + 1.5 * axis))

    def f(n):
        return np.prod([factor(n[:, axis], axis) for axis in range(10)], axis=0)

    # The transform of a product of one-axis factors is the product of their transforms.
    top, power = np.ones(1), 1.0
    for axis, length in enumerate(shape):
        squares = np.abs(np.fft.fft(factor(np.arange(length), axis), norm="forward")) ** 2
        top, power = np.sort(np.outer(top, squares).ravel())[-199:], power * squares.sum()
    spectrum = dsfft.transform(dsfft.GridFunction(f, shape), 200, max_samples=200_000)
    points = np.random.default_rng(0).integers(shape, size=(20_000, 10))
    assert np.mean((spectrum(points) - f(points)) ** 2) <= 1.3 * (power - top.sum())
