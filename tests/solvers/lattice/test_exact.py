"""Exactly sparse functions, and functions that are not what they were declared to be."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsfft
from tests.support.problems import (
    as_dict,
    by_lattices,
    hard_cases,
    is_right,
    noisy,
    quietly,
    random_case,
    random_problem,
    structured_problem,
)

HARD = hard_cases()


class Counted:
    def __init__(self, f):
        self.f, self.samples = f, 0

    def __call__(self, points):
        assert points.min() >= 0 and points.max() < 1
        self.samples += len(points)
        return self.f(points)


@pytest.mark.slow
@pytest.mark.parametrize(("dim", "k", "limit"), [(1000, 256, 43_000), (100, 1024, 19_800)])
@pytest.mark.parametrize("told", [True, False])
def test_samples(dim, k, limit, told):
    case = random_case((20,) * dim, k, seed=3)
    f = Counted(case.callable())
    spectrum = dsfft.transform(dsfft.Function(f, dim, 20), k if told else None)
    assert spectrum.report.status == "exact"
    assert case.error(spectrum) < 1e-11
    assert spectrum.report.samples == f.samples <= limit


@pytest.mark.parametrize("name", HARD)
@pytest.mark.parametrize("told", [True, False])
def test_hard_spectra(name, told):
    case = HARD[name]
    spectrum = dsfft.transform(case.function(), max(1, len(case.coefficients)) if told else None)
    assert spectrum.report.status == "exact"
    assert is_right(case, spectrum)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("pose", "first"),
    [(random_problem, 0), (random_problem, 600), (structured_problem, 0)],
)
def test_random_problems_are_exact_when_they_say_so_and_whenever_they_can_be(pose, first):
    for seed in range(first, first + 80):
        case, signal, options = pose(seed)
        spectrum = quietly(signal, **options)
        exact = spectrum.report.status == "exact"
        assert not exact or is_right(case, spectrum), seed
        assert spectrum.report.samples <= (options["max_samples"] or np.inf), seed
        assert len(spectrum) <= (options["k"] or np.inf), seed
        # Without k, a grid that is full of modes cannot be told from noise.
        room = options["k"] or (np.inf if signal.problem.continuous else signal.problem.size // 2)
        if not options["max_samples"] and room >= len(case.coefficients):
            assert exact, seed


@settings(max_examples=60)
@given(
    st.dictionaries(
        st.tuples(st.integers(-4, 3), st.integers(-1, 1), st.integers(-50, 49)),
        st.sampled_from([1, -1, 1j, 0.5, 1e-3]),
        max_size=24,
    ),
    st.tuples(*[st.floats(0.1, 50)] * 3),
    st.integers(0, 2**32),
)
def test_any_sum_of_modes_over_any_period(modes, period, seed):
    def f(t):
        waves = (a * np.exp(2j * np.pi * (t / period @ w)) for w, a in modes.items())
        return sum(waves, np.zeros(len(t), complex))

    spectrum = dsfft.transform(dsfft.Function(f, 3, (8, 3, 100), period=period), seed=seed)
    assert spectrum.report.status == "exact"
    assert as_dict(spectrum) == pytest.approx(modes, abs=1e-11)


def test_a_k_that_is_too_large_gives_the_true_modes_at_no_great_cost():
    case = random_case((20,) * 50, 30)
    spectrum = dsfft.transform(case.function(), 100_000)
    assert spectrum.report.status == "exact"
    assert is_right(case, spectrum)
    assert spectrum.report.samples < 2000


def test_a_k_that_is_too_small_gives_the_largest_modes():
    case = random_case((20,) * 50, 60)
    case = case._replace(coefficients=case.coefficients * np.linspace(2, 1, 60))
    spectrum = dsfft.transform(case.function(), 20)
    assert spectrum.report.status == "approximate"
    np.testing.assert_array_equal(spectrum.frequencies, case.frequencies[:20])
    left = np.linalg.norm(case.coefficients[20:]) / np.linalg.norm(case.coefficients)
    assert spectrum.report.residual == pytest.approx(left, rel=0.25)


@pytest.mark.parametrize("budget", [1, 5, 40, 300, 1000])
def test_a_budget_is_a_hard_cap_and_is_named(budget):
    f = Counted(random_case((20,) * 100, 200).callable())
    with pytest.warns(UserWarning, match="max_samples"):
        spectrum = dsfft.transform(dsfft.Function(f, 100, 20), 200, max_samples=budget)
    assert spectrum.report.status == "incomplete"
    assert spectrum.report.samples == f.samples <= budget


@pytest.mark.slow
@pytest.mark.parametrize("k", [None, 40])
@pytest.mark.parametrize(
    ("f", "dim", "cause"),
    [
        (random_case((20,) * 30, 40).callable(), 30, "bandwidth"),
        (random_case((1000,), 40).callable(), 1, "bandwidth"),
        (lambda t: np.exp(t.sum(axis=1) / 4), 5, "periodic"),
        (lambda t: np.exp(2j * np.pi * 2.5 * t[:, 0]), 3, "periodic"),
        (noisy(lambda t: np.zeros(len(t), complex), 1.0), 20, "noise"),
    ],
)
def test_a_signal_that_breaks_the_terms_is_named(f, dim, cause, k):
    with pytest.warns(UserWarning, match=cause):
        spectrum = dsfft.transform(dsfft.Function(f, dim, 10), k)
    assert spectrum.report.status != "exact"
    assert spectrum.report.samples < 100_000


def test_a_function_that_differs_in_a_sixteenth_of_an_axis_is_not_exact():
    f = random_case((20,) * 4, 10).callable()
    signal = dsfft.Function(lambda t: f(t) + (np.abs(t[:, 0] - 0.4) < 1 / 32), 4, 20)
    assert all(quietly(signal, 10, seed=seed).report.status != "exact" for seed in range(5))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("f", "jumps"),
    [
        (lambda t: np.abs(np.sin(t[:, 0])) ** 0.2, False),
        (lambda t: np.maximum(np.sin(t[:, 1]), 0) ** 0.3 * np.cos(t[:, 0]), False),
        (lambda t: 1e4 + np.sqrt(t[:, 0]), True),
    ],
)
def test_only_a_jump_is_called_one(f, jumps, seed):
    report = by_lattices(dsfft.Function(f, 2, 64, period=2 * np.pi), 9, seed=seed).report
    assert ("jumps" in report.warning) == jumps
    assert "Give k" not in report.message


def test_failed_runs_are_left_out():
    case = random_case((20,) * 10, 30)
    f = case.callable()
    signal = dsfft.Function(
        lambda t: np.where(t[:, 0] < 0.05, np.nan, f(t)), 10, 20, missing="skip"
    )
    result = by_lattices(signal)
    assert result.report.status == "exact"
    assert is_right(case, result)
    assert result.report.missing == pytest.approx(0.05 * result.report.samples, rel=0.5)


def test_a_job_too_large_for_memory_is_refused_before_it_samples():
    f = Counted(lambda t: t[:, 0])
    with pytest.raises(dsfft.DsfftError, match="memory"):
        dsfft.transform(dsfft.Function(f, 100_000, 20), 10**9)
    assert f.samples == 0
