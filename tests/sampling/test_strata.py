"""The blind spot of stratified draws, against counted misses."""

import numpy as np
import pytest

from dsfft.sampling.strata import blind_spot, needed, strata, stratified


@pytest.mark.parametrize("counts", [(100,), (1, 16, 16), (3650, 1, 2), (2, 2)])
def test_strata_have_equal_volumes_and_do_not_overlap(counts):
    cells = strata(np.array(counts), 59)
    np.testing.assert_allclose(np.diff(cells, axis=1).prod(axis=2), 1 / 59)
    points = np.random.default_rng(0).random((200, 1, len(counts)))
    assert (((points >= cells[:, 0]) & (points < cells[:, 1])).all(axis=2).sum(axis=1) == 1).all()


def test_the_counts_for_some_blind_spots():
    assert [needed(0.05, total) for total in (10, 256, 10**6, 2**70)] == [10, 54, 59, 59]
    assert (needed(0, 500), needed(1, 500), needed(0.01, 10**9)) == (500, 0, 299)
    assert (blind_spot(0, 9), blind_spot(9, 9)) == (1, 0)


@pytest.mark.parametrize("region", ["scattered", "patch", "comb"])
def test_a_twentieth_of_the_chunks_is_seldom_missed(region):
    rng, marked = np.random.default_rng(0), np.zeros((40, 50), bool)
    if region == "scattered":
        marked.flat[rng.choice(2000, 100, replace=False)] = True
    else:
        marked[np.s_[7:17, 21:31] if region == "patch" else np.s_[::4, ::5]] = True
    draws = (stratified(rng, np.array(marked.shape), needed(0.05, 2000)) for _ in range(200))
    misses = sum(not marked[*chunks.T].any() for chunks in draws)
    assert misses <= (0 if region == "patch" else 17)  # 10 are expected at worst
