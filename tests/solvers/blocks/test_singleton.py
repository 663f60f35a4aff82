"""Counting whole turns between boxes."""

import numpy as np
import pytest

from dsfft.solvers.blocks.singleton import count_turns


def solve(length, boxes, noise, prior, seed, disturb=0.0):
    rng = np.random.default_rng(seed)
    lengths, prior = np.full(len(prior), length), np.array(prior, float)
    origins, truth = rng.integers(length, size=(boxes, len(prior))), rng.normal(0, prior)
    turns = origins / lengths @ truth + 0.3 + rng.normal(0, noise, boxes)
    turns[0] += disturb
    return count_turns(origins, lengths, turns % 1, np.full(boxes, noise), prior), truth


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("prior", [[2000], [20, 20], [2, 2, 2], [300, 0.1, 0.1]])
def test_the_frequency_is_found_from_many_cycles_away(prior, seed):
    found, truth = solve(2**36, 9, 1e-3, prior, seed)
    np.testing.assert_allclose(found, truth, atol=0.01)


def test_too_few_boxes_give_no_answer():
    assert solve(2**20, 3, 1e-3, [20, 20], 0)[0] is None


def test_phases_that_no_tone_has_give_no_answer():
    assert solve(2**20, 12, 1e-3, [2, 2], 0, disturb=0.3)[0] is None
