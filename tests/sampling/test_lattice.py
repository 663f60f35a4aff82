"""Lattices: their points, the bins that a mode falls in, and the shifts that name it."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from dsfft.core.problem import Problem
from dsfft.sampling.draws import draw_lattice
from dsfft.sampling.hashing import Hashing
from dsfft.sampling.peeling import decode
from dsfft.sampling.points import Points, Sums
from dsfft.sampling.segments import Segments
from dsfft.sampling.shifts import Tolerance, digits
from dsfft.sampling.subgroups import Group
from dsfft.sampling.syndromes import syndromes
from tests.support.problems import low_order_case, random_case

LENGTHS = st.sampled_from([1, 2, 3, 4, 12, 20, 97, 256, 1009, 2**20])
SHAPES = st.lists(LENGTHS, min_size=1, max_size=5).map(tuple).filter(lambda s: max(s) > 1)
KINDS = st.sampled_from(["function", "grid"])
SEEDS = st.integers(0, 2**32)
EXACT = Tolerance(1e-12, 1e-4, 1e-16, 1e-12)


def shifted_lattice(kind, shape, bins, radix, seed):
    problem = Problem(kind, shape)
    shifts = digits(shape, problem.continuous).shifts(radix)
    return draw_lattice(problem, bins, [], np.random.default_rng(seed), shifts)


def sampled_bins(kind, case, lattice):
    signal = case.function() if kind == "function" else case.grid()
    return lattice.bins(signal.sample(lattice.points()))


@given(KINDS, SHAPES, st.integers(2, 40), st.booleans(), SEEDS)
def test_hashing_foretells_the_bins_of_sampled_modes(kind, shape, bins, compiled, seed):
    lattice = shifted_lattice(kind, shape, bins, 1000, seed)
    case = random_case(shape, 2, seed)
    residual = sampled_bins(kind, case, lattice)
    assert np.abs(residual).max() > 0.1
    Hashing(lattice, compiled=compiled).subtract(residual, case.frequencies, case.coefficients)
    assert np.abs(residual).max() < 1e-13 + 1e-14 * max(shape)


@given(KINDS, SHAPES, st.sampled_from([2, 3.5, 50, 1e6]), SEEDS)
def test_shifts_of_any_radix_spell_out_a_singleton(kind, shape, radix, seed):
    lattice = shifted_lattice(kind, shape, 5, radix, seed)
    case = random_case(shape, 1, seed)
    bins = sampled_bins(kind, case, lattice)
    frequencies, coefficients = decode(
        bins, np.zeros(len(bins), complex), EXACT[:], np.array(shape), lattice.gains,
        *Hashing(lattice).geometry,
    )  # fmt: skip
    np.testing.assert_array_equal(frequencies, case.frequencies)
    assert coefficients == pytest.approx(case.coefficients, abs=1e-7)


@given(
    KINDS,
    st.lists(st.sampled_from([1, 2, 3, 4, 5, 9, 12, 20, 97, 256]), min_size=1, max_size=3),
    st.integers(8, 300),
    st.integers(1, 6),
    st.sampled_from([2, 3.5, 1e6]),
    SEEDS,
)
def test_coded_shifts_spell_out_a_singleton_up_to_their_order(
    kind, lengths, dim, order, radix, seed
):
    shape = tuple(np.resize([2, *lengths], dim).tolist())
    code, case = syndromes(shape, kind == "function", order), low_order_case(shape, 1, seed, order)
    rng = np.random.default_rng(seed)
    lattice = draw_lattice(Problem(kind, shape), 3, [], rng, code.shifts(radix))
    assert lattice.count == code.copies(radix)
    bins = sampled_bins(kind, case, lattice)
    found = code.decode(Hashing(lattice), bins, np.zeros(len(bins), complex), EXACT)
    np.testing.assert_array_equal(found[0], case.frequencies)
    assert found[1] == pytest.approx(case.coefficients, abs=1e-9)


@pytest.mark.parametrize(
    ("shape", "continuous", "copies"), [((20,) * 1000, True, 7), ((2,) * 500, False, 28)]
)
def test_a_code_has_as_few_shifts_as_its_theory_says(shape, continuous, copies):
    assert syndromes(shape, continuous, 3).copies(1e9) == copies


@given(KINDS, SHAPES, st.integers(1, 50), SEEDS)
def test_any_piece_of_a_request_has_the_points_of_the_whole(kind, shape, batch, seed):
    lattice = shifted_lattice(kind, shape, 7, 50, seed)
    whole = lattice.points()
    start, stop = sorted(np.random.default_rng(seed).choice(lattice.size + 1, 2, replace=False))
    np.testing.assert_array_equal(
        np.vstack([*lattice.batches(start, stop, batch)]), whole[start:stop]
    )
    assert whole.min() >= 0 and (whole < (1 if kind == "function" else shape)).all()


@given(SHAPES, SEEDS)
def test_a_subgroup_has_its_order_and_closes(shape, seed):
    group, rng = Group(shape), np.random.default_rng(seed)
    order = int(rng.choice([n for n in group.orders(2000) if n <= 2000]))
    orders, generators = group.subgroup(order, rng)
    points = np.indices(orders).reshape(len(orders), -1).T @ generators % shape
    assert len(np.unique(points, axis=0)) == order
    assert not (np.array(orders)[:, None] * generators % shape).any()


def test_a_check_has_a_point_in_every_stratum_of_every_axis():
    points = Points.random(Problem("function", (5,) * 7), 32, np.random.default_rng(0)).points()
    assert (np.arange(32) == np.sort((points * 32).astype(int), axis=0).T).all()


@given(SEEDS)
def test_sums_meet_every_slab_of_one_percent(seed):
    shape = (2, 17, 100, 256, 1000, 4099, 2**40)
    points = Sums.random(Problem("grid", shape), np.random.default_rng(seed)).points()
    for length, column in zip(shape, np.sort(points, axis=0).T, strict=True):
        assert np.diff(column, append=column[0] + length).max() - 1 <= 0.01 * length


@pytest.mark.parametrize("noise", [0.0, 1e-9, 0.5])
def test_segments_measure_noise_under_any_number_of_modes(noise):
    segments = Segments.random(Problem("function", (20,) * 50), np.random.default_rng(0))
    variance = segments.noise(random_case((20,) * 50, 500).callable(noise)(segments.points()))
    assert np.sqrt(variance) == pytest.approx(noise, rel=0.3, abs=1e-11)
