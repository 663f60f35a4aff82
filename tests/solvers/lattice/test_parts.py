"""The operator, the state, and what a router asks of the search."""

import math

import numpy as np
import pytest

from dsfft.core.goal import Goal
from dsfft.sampling.draws import draw_lattice
from dsfft.sampling.points import Points
from dsfft.sampling.shifts import digits
from dsfft.solvers.lattice import LatticeSearch
from dsfft.solvers.lattice.history import Round, State
from dsfft.solvers.lattice.operator import LatticeOperator
from dsfft.solvers.lattice.residuals import Binned
from dsfft.solvers.search import Allowance
from tests.support.operators import dot_test
from tests.support.problems import Case, as_dict, random_case


@pytest.mark.parametrize("gaps", [0.0, 0.2])
@pytest.mark.parametrize(
    ("kind", "shape"), [(Case.function, (20, 7)), (Case.grid, (12, 8, 6)), (Case.grid, (10_007,))]
)
def test_the_operator_gives_the_bins_of_samples_and_has_its_adjoint(kind, shape, gaps):
    rng, case, binned = np.random.default_rng(0), random_case(shape, 9), []
    signal = kind(case)
    for shifts in (None, digits(shape, signal.problem.continuous).shifts(4)):
        lattice = draw_lattice(signal.problem, 11, [], rng, shifts)
        mask = rng.random(lattice.size) < gaps if gaps else None
        binned.append(Binned(signal.problem, lattice, signal.sample(lattice.points()), mask))
    operator, coefficients = LatticeOperator(signal.problem, binned), case.coefficients[:, None]
    image = operator.forward(case.frequencies, coefficients)
    assert image == pytest.approx(operator.values, abs=1e-11)
    operator.weights = rng.random(image.shape)
    residual = rng.normal(size=(len(image), 2)).view(complex)
    dot_test(operator, case.frequencies, coefficients, residual)


def test_stalls_count_since_the_last_success_of_either_kind():
    stall, probe = Round(bins=7, stalled=True), Round(unshifted=1)
    state = State.after([stall, Round(bins=5), stall, probe, stall])
    assert (state.stalls, state.odds, state.all_stalls, state.idle) == (2, 49, 3, math.inf)
    state = State.after([stall, Round(unshifted=6, grown=9, pace=1.0), probe])
    assert (state.stalls, state.idle, state.pursued, state.universal) == (0, 1, True, True)


def play(search, signal, rounds):
    """The samples of up to this many rounds."""
    rng, spent = np.random.default_rng(rounds), 0
    while rounds and (requests := search.plan(rng, Allowance(10**6, 2**62))):
        search.absorb(requests, [request.measure(signal, 0, request.size) for request in requests])
        rounds, spent = rounds - 1, spent + sum(request.size for request in requests)
    return spent


def test_the_price_is_what_finishing_takes():
    signal = random_case((20,) * 100, 200).function()
    search = LatticeSearch(signal.problem, Goal())
    assert search.price() == math.inf and search.outcome().status == "incomplete"
    play(search, signal, 2)
    assert search.price() == pytest.approx(play(search, signal, 99), rel=0.3)
    assert search.price() == 0


def test_true_seeds_save_the_shifts_and_false_ones_are_dropped():
    case = random_case((20,) * 1000, 3)
    signal = case.function()
    search = LatticeSearch(signal.problem, Goal())
    play(search, signal, 1)
    points = Points.random(signal.problem, 50, np.random.default_rng(0))
    search.absorb([points], [signal.sample(points.coordinates)])
    search.seed(np.vstack([case.frequencies, random_case(case.shape, 3, seed=1).frequencies]))
    assert play(search, signal, 99) < 126  # the copies that shifts would take
    assert search.outcome().status == "exact"
    assert as_dict(search.outcome()) == pytest.approx(as_dict(case))
