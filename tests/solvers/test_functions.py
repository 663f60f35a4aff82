"""The choice between lattices and regression, and several outputs."""

import runpy
from pathlib import Path

import numpy as np
import pytest

import dsfft
from tests.support.problems import is_right, quietly, random_case
from tests.support.simulators import unanimity, unexplained

BITS = np.random.default_rng(0).integers(2, size=(1000, 500))
SPLINES = runpy.run_path(str(Path(__file__).parents[2] / "scripts/examples/splines.py"))


@pytest.mark.parametrize("players", [100, pytest.param(500, marks=pytest.mark.slow)])
def test_a_game_goes_to_regression(players):
    game = unanimity(players, seed=players)
    spectrum = dsfft.transform(dsfft.GridFunction(game, [2] * players))
    report = spectrum.report
    assert (report.status, report.method) == ("exact", "regression")
    assert report.samples <= 1200
    assert unexplained(spectrum, game, BITS[:, :players]) < 1e-24


def test_a_sum_of_bits_has_its_constant():
    signal = dsfft.GridFunction(lambda b: 5 + b[:, :20].sum(axis=1), [2] * 100)
    spectrum = dsfft.transform(signal, max_samples=2000)
    assert (spectrum.report.status, len(spectrum)) == ("exact", 21)
    assert spectrum.coefficients == pytest.approx([15] + [-0.5] * 20)


@pytest.mark.slow
def test_any_budget_is_used_and_more_is_no_worse():
    game, errors = unanimity(500, seed=1), []
    for budget in (20, 100, 300, 600, 1000):
        spectrum = quietly(dsfft.GridFunction(game, [2] * 500), max_samples=budget)
        assert spectrum.report.samples == budget or spectrum.report.status == "exact"
        errors.append(unexplained(spectrum, game, BITS))
    assert errors[0] < 1.3
    assert errors[-1] < 0.15
    assert (np.diff(errors) < 0.1).all()


@pytest.mark.slow
def test_splines_reach_the_best_error_of_100_modes():
    spectrum = dsfft.transform(dsfft.Function(SPLINES["splines"], 10, 33), 100, max_samples=2000)
    assert spectrum.report.status == "approximate"
    assert SPLINES["error"](spectrum.frequencies, spectrum.coefficients) < 0.351


@pytest.mark.slow
@pytest.mark.parametrize("k", [None, 12])
def test_a_mode_on_every_axis_is_not_lost_behind_low_orders(k):
    case = random_case((9,) * 40, 41)
    case.frequencies[1:] = np.eye(40, dtype=int)
    case.coefficients[:] = np.linspace(2, 0.5, 41)
    spectrum = dsfft.transform(case.function(), k)
    assert is_right(
        case._replace(frequencies=case.frequencies[:k], coefficients=case.coefficients[:k]),
        spectrum,
    )


def test_a_resumed_job_samples_what_an_unbroken_one_does(tmp_path):
    signal = dsfft.GridFunction(unanimity(60, seed=2, games=12), [2] * 60)

    def stop(state):
        if state.round == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        dsfft.transform(signal, store=tmp_path / "job", progress=stop)
    resumed, unbroken = dsfft.transform(signal, store=tmp_path / "job"), dsfft.transform(signal)
    assert [s[:3] for s in resumed.report.history] == [s[:3] for s in unbroken.report.history]
    assert np.allclose(resumed(BITS[:, :60]), unbroken(BITS[:, :60]), atol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("grid", [False, True])
@pytest.mark.parametrize("shape", [(4, 5), (9,) * 12])
def test_several_outputs_share_their_modes(shape, grid):
    cases = [random_case(shape, 6, seed) for seed in range(3)]
    parts = [case.grid().f if grid else case.callable() for case in cases]

    def f(x):
        return np.stack([part(x) for part in parts], axis=1) * [1e-8, 1, 1e8]

    signal = (
        dsfft.GridFunction(f, shape, outputs=3)
        if grid
        else dsfft.Function(f, None, shape, outputs=3)
    )
    spectrum = dsfft.transform(signal)
    assert spectrum.report.status == "exact"
    assert len(spectrum) == len(np.unique(np.vstack([c.frequencies for c in cases]), axis=0))
    points = np.random.default_rng(0).random((50, len(shape)))
    points = (points * shape).astype(int) if grid else points
    assert unexplained(spectrum, f, points).max() < 1e-24
    assert len(dsfft.transform(signal, 4)) == 4


def test_an_odd_function_has_its_terms_of_order_three_found():
    def game(bits):
        signs = 1 - 2 * bits
        return signs[:, :6].sum(axis=1) + signs[:, [0, 1, 2]].prod(1) - signs[:, [3, 4, 5]].prod(1)

    signal = dsfft.GridFunction(game, [2] * 200)
    spectrum = quietly(signal, method="regression", max_samples=400)
    assert (spectrum.report.status, len(spectrum)) == ("exact", 8)


@pytest.mark.parametrize("budget", [300, 700])
def test_a_fit_that_is_worse_than_the_mean_is_not_returned(budget):
    def chain(t):
        return 3 + np.cos(2 * np.pi * np.diff(t)).sum(axis=1)

    points = np.random.default_rng(1).random((2000, 300))
    spectrum = quietly(dsfft.Function(chain, 300, 5), max_samples=budget)
    assert spectrum.report.status == "incomplete"
    assert unexplained(spectrum, chain, points) < 1.03


@pytest.mark.parametrize("seed", range(6))
def test_a_mode_that_explains_little_is_not_given_up_for_the_mean(seed):
    rng = np.random.default_rng(seed)
    signal = dsfft.GridFunction(lambda b: b[:, 3] + rng.normal(0, 3, len(b)), [2] * 12)
    spectrum = quietly(signal, method="regression", max_samples=2000, seed=seed)
    assert [0, 0, 0, 1] + [0] * 8 in np.abs(spectrum.frequencies).tolist()
