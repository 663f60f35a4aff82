"""Where boxes go, and how large they are."""

import numpy as np
import pytest

from dsfft import open_array
from dsfft.core.goal import Goal
from dsfft.solvers.blocks.tiling import BoxTiling
from tests.support.computed import Tones, computed


def tiling_of(shape, chunks, **goal):
    array, _ = computed(Tones(shape, [], [], "float32"), chunks)
    return BoxTiling(open_array(array), Goal(**goal), None)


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


@pytest.mark.parametrize("count", [1, 7, 40, 64, 70])
def test_no_tile_is_drawn_twice_and_none_is_out_of_reach(count):
    tiling = tiling_of((1000, 2000), (128, 256))
    read = tiling.boxes(tiling.corners())
    origins = tiling.draw(np.random.default_rng(count), count, read)
    tiles = np.vstack([origins, read[:, 0]]) // (128, 256)
    assert len(np.unique(tiles, axis=0)) == len(tiles) == min(count + 2, 64)
