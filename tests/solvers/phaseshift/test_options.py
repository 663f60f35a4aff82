import itertools
import math
from fractions import Fraction

import numpy as np
import pytest

from dsfft import DsfftError
from dsfft.sampling.planted import random_modes
from dsfft.solvers.phaseshift.options import PhaseShift
from dsfft.solvers.phaseshift.unwrapping import theorem_triple


def test_equal_settings_have_one_repr():
    default = "PhaseShift(blocks='auto', oversampling=5, tilt='auto', shuffle=False)"
    assert repr(PhaseShift()) == repr(PhaseShift(None, 5.0)) == default
    assert repr(PhaseShift(np.array([2, 3]), tilt=None)) == repr(PhaseShift((2, 3), tilt=False))


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("blocks", 0),
        ("blocks", 2.5),
        ("blocks", "all"),
        ("blocks", [3, -1]),
        ("oversampling", 0.5),
        ("oversampling", float("nan")),
        ("tilt", (3, 4, 6)),
        ("tilt", "yes"),
        ("shuffle", "no"),
    ],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(DsfftError, match=name):
        PhaseShift(**{name: value})


@pytest.mark.parametrize("bandwidth", [1, 2, 6, 12, 20, 21, 57])
def test_the_triple_of_theorem_1_parts_the_whole_band(bandwidth):
    a, b, c = theorem_triple(bandwidth)
    assert a * a + b * b == c * c
    assert a < b < c and b > 2 * bandwidth and math.gcd(a, b) == 1
    band = np.array(list(itertools.product(range(bandwidth), repeat=2)))
    for row in ([b, -a], [a, b]):
        assert len(np.unique(band @ row)) == bandwidth**2


@pytest.mark.parametrize(("blocks", "k"), [([2, 2], 1), ([2, 2], 10), ([3, 1], 4), ([1] * 4, 50)])
def test_the_bound_is_the_papers_product(blocks, k):
    lines = sum(20**size for size in blocks)
    product = math.prod(Fraction(20**4 - j * lines, 20**4) for j in range(k))
    assert PhaseShift(blocks).worst_case_bound([20] * 4, k) == pytest.approx(float(1 - product))


def test_the_bound_at_its_extremes():
    bound = PhaseShift(5).worst_case_bound
    pairs = 1024 * 1023 / 2
    assert bound([20] * 100, 1024) == pytest.approx(pairs * 20 * 20.0**-95, rel=1e-9, abs=0)
    assert bound([20] * 1000, 1024) == bound([20] * 5, 1024) == 0
    assert bound([20] * 10, 10**6) == 1
    assert bound([20] * 15, 10**6 + 1) == pytest.approx(bound([20] * 15, 10**6), rel=1e-5)


def stalls(frequencies):
    """Whether peeling off the modes that are alone on some axis leaves any."""
    while len(frequencies):
        equal = frequencies[:, None] == frequencies[None]
        alone = (equal.sum(axis=1) == 1).any(axis=1)
        if not alone.any():
            return True
        frequencies = frequencies[~alone]
    return False


def test_the_bound_holds_for_two_blocks():
    share = np.mean([stalls(random_modes((30, 30), 6, seed)[0]) for seed in range(300)])
    assert share <= PhaseShift(1).worst_case_bound((30, 30), 6) < 0.7


def test_the_bound_misses_stalls_among_many_narrow_blocks():
    assert PhaseShift(1).worst_case_bound((2,) * 30, 50) < 1e-4
    assert stalls(random_modes((2,) * 30, 50, 0)[0])
