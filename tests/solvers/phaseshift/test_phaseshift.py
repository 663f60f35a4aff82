import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dsfft
from dsfft.core.errors import IncompleteWarning
from dsfft.sampling.planted import Planted, PlantedLattices, random_modes
from dsfft.solvers.phaseshift.options import PhaseShift

RECTANGLE = np.array([[-7, -3], [-7, 4], [5, -3], [5, 4]])


def run(f, shape, k=None, options="phaseshift", **arguments):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", IncompleteWarning)
        return dsfft.transform(dsfft.Function(f, len(shape), shape), k, method=options, **arguments)


def assert_modes(spectrum, frequencies, coefficients, status="exact", within=1e-11):
    found = dict(zip(map(tuple, spectrum.frequencies.tolist()), spectrum.coefficients, strict=True))
    truth = list(map(tuple, np.asarray(frequencies).tolist()))
    assert spectrum.report.status == status, spectrum.report.message
    assert set(found) == set(truth)
    np.testing.assert_allclose([found[w] for w in truth], coefficients, rtol=0, atol=within)


def recover(shape, k, options="phaseshift", seed=0, within=1e-11):
    modes = random_modes(shape, k, seed)
    spectrum = run(Planted(*modes), shape, k, options, seed=seed)
    assert_modes(spectrum, *modes, within=within)
    return spectrum.report


@pytest.mark.parametrize(("bandwidth", "k"), [(1, 1), (2, 2), (3, 3), (1000, 30), (2**22, 60)])
def test_one_dimension(bandwidth, k):
    report = recover((bandwidth,), k, within=1e-11 + 1e-15 * bandwidth)
    assert report.method == "phaseshift"
    assert report.samples <= 20 * k + 60


@pytest.mark.parametrize(
    ("shape", "k", "options"),
    [
        pytest.param((500, 500), 40, PhaseShift(1, tilt=False), id="parallel projection"),
        pytest.param((200,) * 6, 20, PhaseShift(1, tilt=False), id="parallel projection in 6-D"),
        pytest.param((20, 20), 60, PhaseShift(2), id="full unwrapping"),
        pytest.param((20,) * 8, 60, PhaseShift(8), id="full unwrapping in 8-D"),
        pytest.param((20,) * 20, 100, PhaseShift(4), id="equal blocks"),
        pytest.param((20,) * 20, 100, PhaseShift([3, 3, 3, 3, 4, 4]), id="unequal blocks"),
        pytest.param((20,) * 20, 100, PhaseShift(4, shuffle=True), id="shuffled blocks"),
        pytest.param((20,) * 3, 30, PhaseShift(2), id="d = 3"),
        pytest.param((20,) * 101, 50, PhaseShift(5), id="prime d"),
        pytest.param((2, 3, 1, 64, 7, 1001, 5), 50, PhaseShift(shuffle=True), id="mixed bands"),
        pytest.param((20,) * 10, 50, PhaseShift(oversampling=1.5), id="little oversampling"),
        pytest.param((20,) * 6, 30, PhaseShift(2, tilt=True), id="tilted planes"),
    ],
)
def test_projections(shape, k, options):
    recover(shape, k, options)


@pytest.mark.parametrize(
    ("dim", "k", "samples"),
    [(100, 1, 137), (100, 1024, 130_000), (1000, 1, 1037), (1000, 256, 321_000)],
)
@pytest.mark.slow
def test_the_papers_experiment(dim, k, samples):
    shape = (20,) * dim
    modes = random_modes(shape, k, 1)
    planted, counted = Planted(*modes), []
    spectrum = run(lambda t: counted.append(len(t)) or planted(t), shape, k)
    assert_modes(spectrum, *modes)
    assert spectrum.report.samples == sum(counted) == pytest.approx(samples, rel=0.08)


def test_the_largest_case_of_the_experiment():
    modes = random_modes((20,) * 1000, 1024, 2, np.int8)
    assert_modes(dsfft.transform(PlantedLattices(*modes, 20), 1024, method="phaseshift"), *modes)


@pytest.mark.parametrize("bandwidth", [2, 3, 20, 21])
def test_band_edges_unwrap(bandwidth):
    edges = np.array(list(itertools.product([-(bandwidth // 2), (bandwidth - 1) // 2], repeat=4)))
    signs = (-1.0) ** np.arange(16)  # they cancel at the paper's origin
    assert_modes(run(Planted(edges, signs), (bandwidth,) * 4, 16), edges, signs)


def test_a_rectangle_stalls_parallel_projection():
    signal = dsfft.Function(Planted([*RECTANGLE, [0, 1]], [1, 1, 1, 1, 2]), 2, 20)
    with pytest.warns(IncompleteWarning, match="collide on every line.*tilt"):
        spectrum = dsfft.transform(signal, 5, method=PhaseShift(blocks=1, tilt=False))
    assert_modes(spectrum, [[0, 1]], [2], "incomplete")
    assert spectrum.report.samples < 2000


@pytest.mark.parametrize("tilt", ["auto", True, (3, 4, 5)])
@pytest.mark.parametrize("signs", [[1, 1, 1, 1], [1, -1, -1, 1]])
def test_tilting_recovers_the_rectangle(tilt, signs):
    spectrum = run(Planted(RECTANGLE, signs), (20, 20), 4, PhaseShift(blocks=1, tilt=tilt))
    assert_modes(spectrum, RECTANGLE, signs)


def test_a_small_triple_has_its_own_worst_case():
    square = Planted([[0, 0], [3, 4], [4, -3], [7, 1]], np.ones(4))
    assert run(square, (20, 20), 4, PhaseShift(1, tilt=(3, 4, 5))).report.status == "incomplete"
    assert run(square, (20, 20), 4, PhaseShift(1, tilt=True)).report.status == "exact"


def test_tilting_recovers_a_full_band():
    recover((12, 12), 144, PhaseShift(blocks=1))


def rectangle_in(dim, axes):
    frequencies = np.full((4, dim), 2)
    frequencies[:, axes] = RECTANGLE
    return frequencies


def test_tilting_finds_the_plane_of_a_rectangle_among_many_blocks():
    frequencies = rectangle_in(100, [17, 83])
    assert_modes(run(Planted(frequencies, np.ones(4)), (20,) * 100, 4), frequencies, np.ones(4))


def test_shuffling_can_stand_in_for_tilting():
    frequencies = rectangle_in(4, [0, 3])
    f = Planted(frequencies, np.ones(4))
    assert run(f, (20,) * 4, 4, PhaseShift([3, 1], tilt=False)).report.status == "incomplete"
    spectrum = run(f, (20,) * 4, 4, PhaseShift([3, 1], tilt=False, shuffle=True))
    assert_modes(spectrum, frequencies, np.ones(4))


def test_a_cube_is_beyond_tilting():
    cube = list(itertools.product([-2, 3], repeat=3))
    report = run(Planted(cube, np.ones(8)), (20,) * 3, 8, PhaseShift(1)).report
    assert report.status == "incomplete"
    assert 'method="auto"' in report.message


@pytest.mark.parametrize("k", [None, 201, 2000, 10**5])
def test_k_absent_or_too_large(k):
    modes = random_modes((20,) * 30, 200, 3)
    spectrum = run(Planted(*modes), (20,) * 30, k)
    assert_modes(spectrum, *modes)
    assert spectrum.report.samples <= (75_000 if k == 2000 else 13_000)


@pytest.mark.parametrize("k", [1, 10, 99])
@pytest.mark.parametrize("ratio", [0.99, 0.85])
def test_k_too_small_gives_the_largest(k, ratio):
    frequencies, coefficients = random_modes((20,) * 10, 100, 4)
    coefficients *= ratio ** np.arange(100)
    spectrum = run(Planted(frequencies, coefficients), (20,) * 10, k)
    assert_modes(spectrum, frequencies[:k], coefficients[:k], "approximate", within=1e-9)
    truth = np.linalg.norm(coefficients[k:]) / np.linalg.norm(coefficients)
    assert truth / 1.5 < spectrum.report.residual < truth * 1.5


def test_zero_constant_and_real_functions():
    assert_modes(run(lambda t: np.zeros(len(t)), (20,) * 7, 3), np.zeros((0, 7)), [])
    assert_modes(run(lambda t: np.full(len(t), 2), (20,) * 7), np.zeros((1, 7)), [2])
    spectrum = run(lambda t: np.cos(2 * np.pi * (3 * t[:, 0] - t[:, 6])), (20,) * 7)
    w = np.array([3, 0, 0, 0, 0, 0, -1])
    assert_modes(spectrum, [w, -w], [0.5, 0.5])
    assert spectrum(np.zeros((1, 7))).dtype == np.float64


@pytest.mark.parametrize("scale", [1e-200, 1e-12, 1e12, 1e200])
def test_scale_and_dynamic_range(scale):
    frequencies, coefficients = random_modes((20,) * 20, 40, 5)
    coefficients *= scale * np.logspace(0, -6, 40)
    spectrum = run(Planted(frequencies, coefficients), (20,) * 20, 40)
    assert_modes(spectrum, frequencies, coefficients, within=1e-11 * scale)


def test_single_precision_narrows_the_blocks():
    modes = random_modes((20,) * 20, 30, 6)
    planted = Planted(*modes)
    spectrum = run(lambda t: planted(t).astype(np.complex64), (20,) * 20, 30)
    assert_modes(spectrum, *modes, within=1e-6)


def test_a_given_noise_is_allowed_for():
    modes, rng = random_modes((20,) * 10, 20, 7), np.random.default_rng(0)
    planted = Planted(*modes)
    spectrum = run(lambda t: planted(t) + rng.normal(0, 1e-5, len(t)), (20,) * 10, noise=1e-5)
    assert_modes(spectrum, *modes, "approximate", within=1e-4)


def test_tol_stops_early():
    f = Planted(*random_modes((20,) * 10, 300, 8))
    report = run(f, (20,) * 10, 300, tol=0.6).report
    assert (report.status, report.rounds) == ("approximate", 1)
    assert report.residual <= 0.6


@pytest.mark.parametrize("k", [None, 10])
@pytest.mark.parametrize(
    ("f", "cause"),
    [
        (Planted(*random_modes((60,) * 10, 10, 9)), "bandwidth"),
        (Planted([[10] + [0] * 9], [1]), "bandwidth"),
        (lambda t: t.sum(axis=1), "periodic"),
        (lambda t: np.random.default_rng(len(t)).normal(size=len(t)), "noisy"),
    ],
)
def test_signals_outside_the_model_end_promptly(f, cause, k):
    report = run(f, (20,) * 10, k).report
    assert report.status == "incomplete"
    assert cause in report.message
    assert report.samples < 200_000


@pytest.mark.parametrize("budget", [1, 5, 100, 900, 1400])
def test_the_budget_is_a_hard_cap(budget):
    frequencies, coefficients = random_modes((20,) * 20, 60, 10)
    spectrum = run(Planted(frequencies, coefficients), (20,) * 20, 60, max_samples=budget)
    assert spectrum.report.samples <= budget
    assert spectrum.report.status == "incomplete"
    assert "max_samples" in spectrum.report.message
    assert set(map(tuple, spectrum.frequencies)) <= set(map(tuple, frequencies))
    assert budget < 900 or len(spectrum.frequencies) > 20


@settings(max_examples=150, derandomize=True, deadline=None)
@given(
    shape=st.lists(st.integers(1, 12), min_size=1, max_size=5),
    modes=st.integers(0, 30),
    k=st.none() | st.integers(1, 40),
    blocks=st.just("auto") | st.integers(1, 5),
    tilt=st.sampled_from(["auto", True, False]),
    shuffle=st.booleans(),
    spill=st.sampled_from([0, 0, 0, 2]),
    seed=st.integers(0, 1000),
)
def test_exact_means_right(shape, modes, k, blocks, tilt, shuffle, spill, seed):
    modes = min(modes, int(np.prod(shape)))
    frequencies, phases = random_modes([n + spill for n in shape], modes, seed)
    signs = np.sign(phases.real)
    options = PhaseShift(blocks, tilt=tilt, shuffle=shuffle)
    spectrum = run(Planted(frequencies, signs), shape, k, options, seed=seed)
    solvable = not spill and blocks == "auto" and (k is None or k >= modes)
    if solvable or spectrum.report.status == "exact":
        assert_modes(spectrum, frequencies, signs)


def test_a_stored_job_resumes_under_a_larger_budget(tmp_path):
    modes = random_modes((20,) * 12, 80, 11)
    planted, counted = Planted(*modes), []

    def f(points):
        counted.append(len(points))
        return planted(points)

    options, store = PhaseShift(3, shuffle=True), tmp_path / "out.zarr"
    first = run(f, (20,) * 12, 80, options, max_samples=2050, store=store)
    assert first.report.status == "incomplete"
    assert_modes(run(f, (20,) * 12, 80, options, store=store), *modes)
    assert sum(counted) < 1.5 * first.report.samples


def test_impossible_jobs_are_refused_before_sampling():
    def f(points):
        raise AssertionError("sampled")

    for shape, k, options, message in [
        ((20,) * 20, 5, PhaseShift(20), "smaller blocks"),
        ((20,) * 20, 5, PhaseShift([5, 5]), "add up to 10, but dim is 20"),
        ((20,) * 10_000, 10**9, PhaseShift(), "memory"),
    ]:
        with pytest.raises(ValueError, match=message):
            run(f, shape, k, options)
