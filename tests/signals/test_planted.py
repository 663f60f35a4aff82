import pickle

import numpy as np
import pytest

from dsfft import Function
from dsfft.sampling.lattice import UNIT, Lattice
from dsfft.sampling.planted import Planted, PlantedLattices, random_modes
from dsfft.sampling.points import Points


@pytest.mark.parametrize(("shape", "k"), [((2, 3, 1), 6), ((20,) * 100, 500), ((2**40,) * 2, 9)])
def test_random_modes_are_distinct_and_in_the_band(shape, k):
    frequencies, coefficients = random_modes(shape, k, 0)
    assert len(np.unique(frequencies, axis=0)) == k
    assert (-(np.array(shape) // 2) <= frequencies).all()
    assert (frequencies <= (np.array(shape) - 1) // 2).all()
    np.testing.assert_allclose(np.abs(coefficients), 1)


def test_impossible_modes_are_refused():
    with pytest.raises(ValueError, match="holds 6"):
        random_modes((2, 3), 7, 0)
    with pytest.raises(ValueError, match="int8"):
        random_modes((1000,), 7, 0, np.int8)


def test_planted_agrees_with_the_fft():
    frequencies, coefficients = random_modes((4, 5), 7, 1)
    points = np.indices((4, 5)).reshape(2, -1).T / (4, 5)
    values = pickle.loads(pickle.dumps(Planted(frequencies, coefficients)))(points)
    spectrum = np.fft.fftn(values.reshape(4, 5), norm="forward")
    np.testing.assert_allclose(spectrum[tuple(frequencies.T)], coefficients, atol=1e-14)


def test_whole_lines_agree_with_single_points():
    rng = np.random.default_rng(0)
    modes = random_modes((20,) * 30, 50, 2, np.int8)
    plain = Function(Planted(*random_modes((20,) * 30, 50, 2)), 30, 20)
    whole = pickle.loads(pickle.dumps(PlantedLattices(*modes, 20)))
    lines = Lattice(
        (13,),
        rng.integers(13, size=(1, 30)),
        rng.integers(UNIT, size=30),
        starts=np.array([0, 2, 3]),
        axes=np.array([4, 9, 0]),
        steps=rng.integers(UNIT, size=3),
    )
    for request in (lines, Points(rng.random((39, 30)))):
        pieces = [request.measure(whole, 0, 20), request.measure(whole, 20, 39)]
        np.testing.assert_allclose(
            np.concatenate(pieces), request.measure(plain, 0, 39), atol=1e-11
        )
