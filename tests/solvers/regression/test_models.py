import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import dsfft
from tests.support.problems import quietly
from tests.support.simulators import (
    G_INDICES,
    G_INPUTS,
    ISHIGAMI_INDICES,
    ISHIGAMI_INPUTS,
    ishigami,
    sobol_g,
    unexplained,
)

FRESH = np.random.default_rng(0).random((2000, 6))
ANGLES = (2 * FRESH[:, :3] - 1) * np.pi


def smooth(x):
    return np.exp(x[:, 0] * x[:, 1] - x[:, 2]) / (1 + x[:, 3] + x[:, 4] * x[:, 5])


def test_ishigami_has_its_closed_form_indices():
    spectrum = dsfft.transform(dsfft.Model(ishigami, ISHIGAMI_INPUTS), max_samples=500)
    indices = spectrum.sensitivity()
    assert np.allclose([indices.first_order, indices.total], ISHIGAMI_INDICES, atol=1e-9)
    assert np.allclose(indices.shapley, ISHIGAMI_INDICES.mean(axis=0), atol=1e-9)
    assert np.allclose(spectrum(ANGLES), ishigami(ANGLES), atol=1e-8)


def test_a_polynomial_of_normal_and_discrete_inputs_is_exact():
    inputs = {"z": stats.norm(3, 2), "coin": stats.bernoulli(0.25), "die": stats.randint(1, 7)}
    spectrum = dsfft.transform(
        dsfft.Model(lambda x: (x[:, 0] - 3) ** 2 * x[:, 1] + x[:, 2], inputs)
    )
    assert (spectrum.report.status, spectrum.report.samples, len(spectrum)) == ("exact", 192, 5)
    # The square has mean 4 and variance 32, the coin 1/4 and 3/16, and the die a variance of 35/12.
    z, coin, both, die = parts = np.array([32 / 16, 16 * 3 / 16, 32 * 3 / 16, 35 / 12])
    indices = spectrum.sensitivity()
    assert indices.variance == pytest.approx(parts.sum(), rel=1e-12)
    assert np.allclose(indices.first_order * parts.sum(), [z, coin, die], rtol=1e-11)
    assert np.allclose(indices.total * parts.sum(), [z + both, coin + both, die], rtol=1e-11)


@settings(max_examples=15)
@given(seed=st.integers(0, 10**6), scale=st.sampled_from([1e-150, 1.0, 1e150]))
def test_a_sparse_polynomial_is_never_wrong_and_exact(seed, scale):
    rng = np.random.default_rng(seed)
    powers = rng.integers(1, 4, (5, 6)) * (rng.random((5, 6)) < 0.3)
    weights = rng.standard_normal(5) * scale

    def f(x):
        return (x[:, None] ** powers).prod(axis=2) @ weights

    spectrum = quietly(dsfft.Model(f, [(0, 1)] * 6), max_samples=700, seed=seed)
    error = np.abs(spectrum(FRESH) - f(FRESH)).max() / scale
    assert error < (1e-10 if spectrum.report.status == "exact" else 1e-3)


def test_a_model_stops_by_itself_and_more_runs_help():
    model = dsfft.Model(smooth, [(0, 1)] * 6)
    results = [dsfft.transform(model, max_samples=runs) for runs in (None, 60, 200, 500)]
    errors = [unexplained(spectrum, smooth, FRESH) for spectrum in results]
    assert errors[0] < 1e-4
    assert errors[3] < errors[2] / 10 < errors[1] / 100
    assert results[0].report.samples <= 1100
    assert [spectrum.report.samples for spectrum in results[1:]] == [60, 200, 500]
    assert {spectrum.report.status for spectrum in results} == {"approximate"}


def test_noise_is_never_explained():
    rng = np.random.default_rng(0)
    model = dsfft.Model(lambda x: x[:, 0] + 0.3 * rng.standard_normal(len(x)), [(0, 1)] * 20)
    with pytest.warns(UserWarning, match="Raise max_samples"):
        report = dsfft.transform(model, tol=0.1, max_samples=1000).report
    assert report.unexplained == pytest.approx(0.09 / (0.09 + 1 / 12), rel=0.35)
    assert report.noise == pytest.approx(0.3, rel=0.2)
    assert dsfft.transform(model, noise=0.3).report.samples < 500


@pytest.mark.slow
@pytest.mark.parametrize("runs", [100, 500])
@pytest.mark.parametrize(
    ("f", "inputs", "truth"),
    [(ishigami, ISHIGAMI_INPUTS, ISHIGAMI_INDICES), (sobol_g, G_INPUTS, G_INDICES)],
)
def test_intervals_cover_the_truth(f, inputs, truth, runs):
    covered, widths = [], []
    for seed in range(10):
        found = quietly(dsfft.Model(f, inputs), max_samples=runs, seed=seed).sensitivity()
        low, high = np.moveaxis([found.first_order_interval, found.total_interval], -1, 0)
        covered.append((low <= truth) & (truth <= high))
        widths.append((high - low).max())
    assert np.mean(covered) >= 0.9
    assert runs == 100 or np.median(widths) < 0.15


@pytest.mark.slow
def test_intervals_cover_a_smooth_model_of_many_terms():
    rates = np.array([2, 1.5, 1, 0.7, 0.5, 0.3])
    parts = rates / 2 / np.tanh(rates / 2) - 1  # each factor's variance over its squared mean
    truth, covered = parts / (np.prod(1 + parts) - 1), []
    model = dsfft.Model(lambda x: np.exp(x @ rates), [(0, 1)] * 6)
    for seed in range(300, 306):
        low, high = quietly(model, max_samples=2000, seed=seed).sensitivity().first_order_interval.T
        covered.append((low <= truth) & (truth <= high))
    assert np.mean(covered) >= 0.9


def test_outputs_in_different_units_count_alike():
    def f(x):
        return np.c_[1e9 * smooth(x), 1e-9 * np.sin(3 * x[:, 5]), np.zeros(len(x))]

    spectrum = dsfft.transform(dsfft.Model(f, [(0, 1)] * 6, outputs=list("uvw")), max_samples=400)
    assert spectrum.coefficients.shape == (len(spectrum), 3)
    assert (np.abs(spectrum(FRESH) - f(FRESH)).mean(axis=0) <= [1e7, 1e-14, 0]).all()
    indices = spectrum.sensitivity()
    assert (indices.total_interval.shape, indices.pairwise.shape) == ((6, 2, 3), (6, 6, 3))
    assert indices.total[:, 1] == pytest.approx([0, 0, 0, 0, 0, 1], abs=1e-9)


def test_a_thousand_outputs():
    times = np.linspace(0.1, 2, 1000)

    def f(x):
        return np.exp(-x[:, :1] * times) * np.cos(3 * x[:, 1:2] * times)

    spectrum = dsfft.transform(dsfft.Model(f, [(0, 1)] * 6, outputs=1000), max_samples=300)
    assert unexplained(spectrum, f, FRESH).max() < 1e-8


def test_scattered_failures_cost_little_and_a_region_is_warned_of():
    def run(fails):
        f = lambda x: np.where(fails(x), np.nan, smooth(x))  # noqa: E731
        return quietly(dsfft.Model(f, [(0, 1)] * 6, missing="skip"), max_samples=400)

    whole, scattered = run(lambda x: x[:, 0] > 1), run(lambda x: x[:, 0] * 1e6 % 1 < 0.05)
    assert 8 < scattered.report.missing < 35
    assert not scattered.report.warning
    assert unexplained(scattered, smooth, FRESH) < 4 * unexplained(whole, smooth, FRESH)
    assert "fill a region, along axis 2" in run(lambda x: x[:, 2] > 0.95).report.warning


def test_failures_along_a_diagonal_are_a_region_too():
    def f(x):
        return np.where(np.abs(x[:, 0] - x[:, 1]) < 0.06, np.nan, np.abs(x[:, 0] - 0.3))

    with pytest.warns(UserWarning, match="fill a region"):
        dsfft.transform(dsfft.Model(f, [(0, 1)] * 2, missing="skip"), max_samples=400)


@pytest.mark.slow
def test_ten_inputs_among_a_thousand():
    axes = np.random.default_rng(0).choice(1000, 10, replace=False)

    def f(x):
        x = x[:, axes]
        return (
            np.sin(3 * x[:, :6]).sum(axis=1)
            + 4 * (x[:, 6] - 0.5) * (x[:, 7] - 0.5)
            + x[:, 8] * x[:, 9]
        )

    total = dsfft.transform(dsfft.Model(f, [(0, 1)] * 1000), max_samples=3000).sensitivity().total
    assert set(np.argsort(-total)[:10]) == set(axes)


def table(points, **options):
    frame = pd.DataFrame(points, columns=list("abc")).assign(y=ishigami(points))
    return dsfft.Table(frame, list("abc"), "y", inputs=ISHIGAMI_INPUTS, **options)


def test_runs_in_a_table_are_cross_validated():
    spectrum = dsfft.transform(table(ANGLES[:90]))
    assert (spectrum.report.status, spectrum.report.warning) == ("approximate", "")
    assert unexplained(spectrum, ishigami, ANGLES) < 3 * spectrum.report.unexplained < 0.5
    assert dsfft.transform(table(ANGLES[:400])).report.status == "exact"


def test_repeated_rows_do_not_validate_each_other():
    frame = pd.DataFrame(FRESH[:30, :4], columns=list("abcy"))
    source = dsfft.Table(pd.concat([frame] * 8), list("abc"), "y", inputs=[(0, 1)] * 3)
    assert quietly(source).report.unexplained > 0.8


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: x * [1, 0.5, 1], "do not follow the stated distribution of 'b'"),
        (
            lambda x: np.c_[x[:, 0], np.where(x[:, 2] > 0, x[:, 0], x[:, 1]), x[:, 2]],
            "'a', 'b' are cor",
        ),
    ],
)
def test_rows_that_do_not_follow_the_inputs(change, words):
    with pytest.warns(UserWarning, match=words):
        dsfft.transform(table(change(ANGLES[:200])))


@pytest.mark.slow
def test_lognormal_tails_do_not_spoil_the_indices():
    spreads = np.array([0.6, 0.4, 0.2, 0.1])
    parts = np.expm1(spreads**2)
    truth = parts / (np.prod(1 + parts) - 1)
    model = dsfft.Model(lambda x: x.prod(axis=1), [stats.lognorm(s) for s in spreads])
    found = dsfft.transform(model, max_samples=1000, seed=3).sensitivity()
    assert np.abs(found.first_order - truth).max() < 1e-3
    assert np.abs(found.first_order_interval - truth[:, None]).max() < 0.01


def test_a_level_that_was_never_drawn_is_warned_of():
    model = dsfft.Model(lambda x: x.sum(axis=1), {"a": (0, 1), "flood": stats.bernoulli(1e-6)})
    with pytest.warns(UserWarning, match="same value of 'flood'"):
        dsfft.transform(model)


def test_an_input_that_hardly_varies_in_the_runs_hides_no_other():
    def f(x):
        return np.where(x[:, 0] > 0.1, np.nan, x[:, 1])

    spectrum = quietly(dsfft.Model(f, [(0, 1)] * 3, missing="skip"))
    assert spectrum.report.unexplained < 1e-20
