"""The noise floor, on powers drawn from a known level."""

import numpy as np
import pytest

from dsfft.numerics.noise import noise_floor, sample_bins


def noise(shape, freedom=2, seed=0):
    return 3 * np.random.default_rng(seed).chisquare(freedom, shape) / freedom


@pytest.mark.parametrize("freedom", [1, 2, 10])
@pytest.mark.parametrize("peaks", [0, 40, 3600])
def test_peaks_do_not_move_the_floor_even_if_they_fill_most_bins(freedom, peaks):
    powers = noise(4000, freedom)
    powers[:peaks] += np.geomspace(300, 1e12, peaks)
    floor = noise_floor(powers, 1e-7, freedom=freedom)
    assert floor.quiet == 4000 - peaks == np.count_nonzero(powers <= floor.limit)
    assert floor.power == pytest.approx(3, rel=0.2 if peaks > 40 else 0.06)


@pytest.mark.parametrize("freedom", [1, 2])
def test_noise_gives_peaks_at_about_the_stated_rate(freedom):
    powers = noise((2000, 100), freedom)
    floors = noise_floor(powers, 1e-3, freedom=freedom)
    assert 150 < (100 - floors.quiet).sum() < 300
    assert floors.power[7] == noise_floor(powers[7], 1e-3, freedom=freedom).power


def test_two_bins_make_a_floor_only_at_a_level_that_is_known():
    powers = np.r_[1e-30, 2e-30, np.ones(30)]
    assert noise_floor(powers, 1e-4).quiet == 32
    assert noise_floor(powers, 1e-4, negligible=1e-28).quiet == 2
    assert noise_floor(powers, 1e-4, known=1e-20)[:2] == (1e-20, 2)


def test_sampled_bins_are_distinct_and_follow_no_period():
    bins = sample_bins(2**20, 4096)
    assert len(set(bins)) == 4096 and np.bincount(bins % 16).min() > 200
