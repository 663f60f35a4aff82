"""The registry, the choice of modes to return, and their values."""

from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsfft.bases.selection import largest
from dsfft.bases.superposition import synthesize_sums
from dsfft.bases.synthesis import synthesize
from dsfft.core.problem import Problem
from dsfft.numerics.rounding import relative_residual
from dsfft.sampling.points import Sums
from dsfft.solvers.registry import Registry
from tests.support.problems import as_dict, random_case


@given(st.lists(st.integers(0, 2**32), max_size=8))
def test_the_registry_acts_as_a_dictionary_of_sums(seeds):
    registry, model = Registry(2), {}
    for rng in map(np.random.default_rng, seeds):
        frequencies = rng.integers(-9, 9, (rng.integers(200), 2))
        coefficients = rng.integers(1, 9, len(frequencies)) + 0j
        registry.add(frequencies, coefficients)
        for w, a in zip(map(tuple, frequencies.tolist()), coefficients, strict=True):
            model[w] = model.get(w, 0) + a
        registry.keep(registry.coefficients.real % 3 != 0)
        model = {w: a for w, a in model.items() if a.real % 3}
    assert as_dict(registry) == model


@given(st.lists(st.integers(1, 6), min_size=1, max_size=3), st.integers(2, 30))
def test_the_largest_modes_of_real_data_never_split_a_pair(shape, k):
    problem = Problem("array", tuple(shape))
    dense = np.fft.fftn(np.random.default_rng(k).standard_normal(shape), norm="forward")
    everywhere = problem.centre(np.indices(shape).reshape(len(shape), -1).T)
    frequencies, coefficients, real = largest(problem, everywhere, dense.ravel(), k, True)
    assert real and len(coefficients) in (k - 1, k, dense.size)
    assert coefficients == pytest.approx(dense[*frequencies.T])
    assert np.abs(coefficients) == pytest.approx(
        np.sort(np.abs(dense), axis=None)[::-1][: len(coefficients)]
    )
    kept = np.zeros_like(dense)
    kept[*frequencies.T] = coefficients
    assert np.abs(np.fft.ifftn(kept).imag).max() < 1e-15


def test_phases_on_the_longest_axes_are_exact():
    shape = (2**50, 10**15 + 37)
    case = random_case(shape, 3)
    sums = Sums.random(Problem("grid", shape), np.random.default_rng(0))
    turns = [
        [float(sum(map(Fraction, np.multiply(w, x, dtype=object), shape)) % 1) for w in modes]
        for modes in [case.frequencies.tolist()]
        for x in sums.points().tolist()
    ]
    truth = pytest.approx(np.exp(2j * np.pi * np.array(turns)) @ case.coefficients, abs=1e-13)
    for compiled in (False, True):
        assert synthesize(Problem("grid", shape), *case[1:3], sums.points(), compiled) == truth
    assert synthesize_sums(*case[1:3], sums.coarse, sums.fine, sums.shape) == truth


@pytest.mark.parametrize("scale", [1e-300, 1.0, 1e300])
def test_a_residual_ignores_scale_and_gaps(scale):
    values, fitted = np.array([3, np.nan, 4]) * scale, np.array([3, 7, 3]) * scale
    assert relative_residual(values, fitted) == pytest.approx(0.2)


@pytest.mark.parametrize("kind", ["function", "array"])
def test_numpy_and_the_kernel_give_the_plain_sum(kind):
    rng, problem = np.random.default_rng(0), Problem(kind, (20, 7, 4000))
    frequencies, coefficients = random_case(problem.shape, 9)[1:3]
    points = rng.uniform(-1, 2, (30, 3))
    turns = points
    if kind == "array":
        frequencies, points = frequencies + rng.random((9, 3)), points * problem.lengths
    truth = np.exp(2j * np.pi * turns @ frequencies.T) @ coefficients
    for compiled in (False, True):
        values = synthesize(problem, frequencies, coefficients, points, compiled)
        assert values == pytest.approx(truth, abs=1e-10)
    outputs = synthesize(problem, frequencies, np.outer(coefficients, [1, 2]), points)
    assert outputs == pytest.approx(np.outer(truth, [1, 2]), abs=1e-10)
