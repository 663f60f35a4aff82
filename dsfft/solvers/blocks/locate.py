"""The frequencies that best match the values of a patch, searched coarse to fine."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from dsfft.solvers.blocks.patch import Patch

# Grid points of one search. Few boxes could not tell more apart; 2^18 points take 0.1 s.
_FEW_POINTS, _MANY_POINTS, _MANY_BOXES = 2**15, 2**18, 16
_LONG_AXIS = 2**12
# Grid maxima that are polished, and those of them that pass to the next level.
_POLISHED = 8
_BEAM = 3
# Fewer boxes than this in a region fit any frequency.
_FEWEST_BOXES = 3


class Region(NamedTuple):
    """A region of the array: its (dim,) extent, and which of the boxes lie in it."""

    extent: np.ndarray
    members: np.ndarray


class Whitened(NamedTuple):
    """A patch whose mixing scales (bins, rank) orthonormal `directions` by (rank,) `gains`."""

    patch: Patch
    directions: np.ndarray
    gains: np.ndarray


def next_level(lengths: np.ndarray, regions: list[Region], reach: np.ndarray, lowest: int) -> int:
    """The widest level from `lowest` up at which frequencies within ±reach can be searched."""
    budget = _budget(regions[-1])
    for level in range(len(regions) - 1, lowest, -1):
        if math.prod(_points(lengths, regions[level].extent, reach, 2).tolist()) <= budget:
            return level
    return lowest


def locate(
    whitened: Whitened,
    regions: list[Region],
    residual: np.ndarray,
    centre: np.ndarray,
    reach: np.ndarray,
    hints: np.ndarray,
    count: int,
) -> np.ndarray:
    """Up to `count` distinct frequencies within centre ± reach, the best first.

    `residual` is (boxes, bins), weighted. Boxes near each other pick a coarse frequency, and those
    farther apart sharpen it. A tone too near one of the `hints` to show at the coarse levels is
    looked for around them. Nothing is returned if a level lacks boxes.
    """
    patch = whitened.patch
    lengths = patch.window.lengths
    centres, level = centre[None], -1
    while level < len(regions) - 1:
        level = next_level(lengths, regions, reach, level + 1)
        extent, members = regions[level]
        if members.sum() < _FEWEST_BOXES:
            return centres[:0]
        near = replace(patch, origins=patch.origins[members], weights=patch.weights[:, members])
        wanted = max(_POLISHED, 2 * count)
        found = [
            _grid_maxima(whitened, near, residual[members], middle, reach, regions[level], wanted)
            for middle in centres
        ]
        best = _polish(near, residual[members], np.concatenate(found))
        cell = lengths / extent
        if level == len(regions) - 1:
            return best[distinct(best, cell / 2, lengths, count, patch.mirrored)]
        reach = np.minimum(reach, 0.75 * cell)
        best = np.concatenate([best[distinct(best, cell / 2, lengths, _BEAM)], hints[::-1]])
        centres = best[distinct(best, cell / 4, lengths, 2 * _BEAM)]
    return centres


def distinct(
    frequencies: np.ndarray, apart: np.ndarray, lengths: np.ndarray, count: int, both: bool = False
) -> list[int]:
    """The first `count` rows that are `apart` from those before, and if `both` their negatives."""
    left = np.ones(len(frequencies), bool)
    kept: list[int] = []
    while len(kept) < count and left.any():
        kept.append(int(left.argmax()))
        for sign in (1, -1) if both else (1,):
            gaps = frequencies - sign * frequencies[kept[-1]]
            left &= (np.abs(gaps - lengths * np.rint(gaps / lengths)) > apart).any(axis=1)
    return kept


def _budget(region: Region) -> int:
    return _MANY_POINTS if len(region.members) >= _MANY_BOXES else _FEW_POINTS


def _points(lengths: np.ndarray, extent: np.ndarray, reach: np.ndarray, density: int) -> np.ndarray:
    """Grid points along each axis, at `density` points per cell of resolution."""
    points = 2 * np.floor(reach / lengths * extent * density + 0.5).astype(np.int64) + 1
    return np.where(extent > 1, np.minimum(points, extent * density), 1)


def _grid_maxima(
    whitened: Whitened,
    patch: Patch,
    residual: np.ndarray,
    centre: np.ndarray,
    reach: np.ndarray,
    region: Region,
    count: int,
) -> np.ndarray:
    """The grid points at which one tone would explain the most."""
    window, extent = patch.window, region.extent
    # A denser grid loses less of a maximum that falls between its points: 19% per axis at 2.
    for density, budget in ((8, 2**12), (4, 2**14), (3, 2**15), (2, 4 * _MANY_POINTS), (1, 0)):
        points = _points(window.lengths, extent, reach, density)
        if math.prod(points.tolist()) <= budget:
            break
    while math.prod(points.tolist()) > 4 * _MANY_POINTS:
        points[points.argmax()] = (points.max() + 1) // 2
    steps = window.lengths / (extent * density)
    grids, factors = [], []
    for i, n in enumerate(points.tolist()):
        # A long axis is cut into runs, over each of which the response hardly changes.
        run = math.isqrt(n) // 2 if n > _LONG_AXIS else 1
        grids.append(centre[i] + steps[i] * (np.arange(-(-n // run) * run) - n // 2))
        coarse, fine = grids[i][run // 2 :: run], steps[i] * (np.arange(run) - run // 2)
        responses = window.response(coarse, patch.places[0, :, i, None], i)
        for part, by_bin in ((coarse, responses), (fine, np.ones((len(responses), run)))):
            if part is coarse or run > 1:
                turns = window.turns(part, patch.origins[:, i, None], i)
                factors.append((np.exp(-2j * np.pi * turns), by_bin))
    # The grid is folded into a matrix, so that each sum over boxes or bins is a matrix product.
    sizes = np.log([phases.shape[1] for phases, _ in factors])
    cut = int(np.abs(np.cumsum(sizes) - sizes.sum() / 2).argmin()) + 1
    halves = []
    for half in (factors[:cut], factors[cut:]):
        by_box = np.ones((len(residual), 1), np.complex64)
        by_bin = np.ones((residual.shape[1], 1), np.complex64)
        for phases, responses in half:
            by_box, by_bin = _outer(by_box, phases), _outer(by_bin, responses)
        halves.append((by_box, by_bin))
    (rows_box, rows_bin), (columns_box, columns_bin) = halves
    parts = patch.weights[0, :, None] * residual @ whitened.directions.conj() * whitened.gains
    parts = (parts / (np.abs(parts).max() or 1.0)).astype(np.complex64)
    norms = np.abs(rows_bin.T) ** 2 @ np.abs(columns_bin) ** 2
    least = 1e-6 * norms.max()
    match = np.zeros(norms.shape, np.complex64)
    for direction, gain, part in zip(whitened.directions.T, whitened.gains, parts.T, strict=True):
        response = (rows_bin.T * direction.conj().astype(np.complex64)) @ columns_bin
        norms -= np.float32(1 - gain**2) * np.abs(response) ** 2
        match += response.conj() * ((rows_box.T * part) @ columns_box)
    scores = (np.abs(match) ** 2 / np.maximum(norms, least or 1.0)).ravel()
    pool = min(len(scores), 64 * count)
    top = np.argpartition(-scores, pool - 1)[:pool]
    where = np.unravel_index(top[np.argsort(-scores[top])], tuple(map(len, grids)))
    best = np.stack([grid[index] for grid, index in zip(grids, where, strict=True)], axis=1)
    return best[distinct(best, 0.6 * window.lengths / extent, window.lengths, count)]


def _outer(so_far: np.ndarray, factor: np.ndarray) -> np.ndarray:
    return (so_far[:, :, None] * factor[:, None].astype(np.complex64)).reshape(len(so_far), -1)


def _polish(patch: Patch, residual: np.ndarray, frequencies: np.ndarray) -> np.ndarray:
    """Candidates, each moved to its own best fit, in order of what they explain."""
    tones = patch.window.pin(frequencies[:, None], 0.5)
    amplitudes = np.zeros((len(tones), 1), np.complex128)
    found = patch.fit(tones, amplitudes, residual, steps=3, rtol=0.0)
    return found.frequencies[np.argsort(-found.gain, kind="stable"), 0]
