"""Where boxes go, and how large they are."""

import numpy as np
import pytest

from dsfft import open_array
from dsfft.core.goal import Goal
from dsfft.solvers.blocks.tiling import Tiling
from tests.support.computed import Tones, computed


def tiling_of(shape, chunks, **goal):
    array, _ = computed(Tones(shape, [], [], "float32"), chunks)
    return Tiling(open_array(array), Goal(**goal), None)


@pytest.mark.parametrize(
    ("shape", "chunks", "box"),
    [
        ((4096,) * 3, (128,) * 3, (128,) * 3),
        ((3650, 720, 1440), (1, 720, 1440), (1, 720, 1440)),
        ((2**24,) * 2, (32, 32), (256, 128)),
        ((2**16,) * 2, (2**13,) * 2, (2048, 4096)),
    ],
)
def test_a_box_is_whole_chunks_unless_one_is_too_large(shape, chunks, box):
    assert tiling_of(shape, chunks).shape == box


def test_a_budget_keeps_boxes_small():
    assert tiling_of((2**24,) * 2, (32, 32), max_bytes=10**6).box_cost().bytes * 24 <= 10**6


@pytest.mark.parametrize("seed", range(20))
def test_twelve_checks_reach_every_eighth_and_leave_no_thick_slab(seed):
    tiling, rng = tiling_of((4096,) * 3, (32,) * 3), np.random.default_rng(seed)
    read = np.vstack([rng.integers(128, size=(6, 3)) * 32, *tiling.corners()])
    read = np.vstack([read, *tiling.between(rng, 10, read, lambda corner: True)])
    assert len(np.unique(read // 2048, axis=0)) == 8
    assert np.diff(np.sort(read, axis=0), axis=0).max() < 4096 / 6
