"""Whether further data have outdated the lines that a sweep is making maps of."""

from enum import Enum, auto
from typing import cast

import numpy as np

from dsfft.bases.trended import TrendedWaves
from dsfft.sampling.maps import CubeBlock
from dsfft.solvers.cubes.fitting import distances
from dsfft.solvers.cubes.lines import LineFinder, Lines
from dsfft.solvers.stopping import Reason

# Better frequencies must gain this share of the noise that the maps take up. With phases that
# refer to the first step, less adds under 10% to the maps' errors.
_WORTHWHILE = 0.05
# A line that has moved by more bins than this is another line.
_SAME_LINE = 0.25
# Standard errors by which a line must beat the one that it replaces. Where bins of noise are
# ranked too, it may be the best of thousands by chance.
_DECISIVE, _DECISIVE_AMONG_NOISE = 2.0, 4.0


class Change(Enum):
    NONE = auto()
    #: The same lines, at frequencies that make for clearly better maps.
    FREQUENCIES = auto()
    LINES = auto()


def revise(
    finder: LineFinder, block: CubeBlock, same_goal: bool, steps: float
) -> tuple[Lines, Change]:
    """The lines by all the stations so far, and how they differ from the block's.

    `steps` is how many the maps will be fitted from. Lines that were chosen for another goal are
    no place to start from, and stand only if they are found again.
    """
    series, modes = finder.series, cast(np.ndarray, block.modes)
    basis = TrendedWaves.of_modes(series.shape, modes, block.degree, series.real)
    before = series.fit(basis.lines, basis.degree).energies
    lines, fit = finder.find(basis.lines if same_goal else None)
    same = distances(basis, basis.lines, fit.basis.lines) < _SAME_LINE
    dropped, added = np.count_nonzero(~same.any(axis=1)), np.count_nonzero(~same.any(axis=0))
    differ = bool(dropped or added or lines.degree > basis.degree)
    if not same_goal and (differ or len(lines.modes) != len(modes)):
        return lines, Change.LINES
    if len(lines.modes) and not len(modes):  # all that was seen before were gaps
        return lines, Change.LINES

    gains = before - fit.energies
    noise = max(fit.energies.sum() / max(1, series.count - fit.weights.size), finder.floor)
    taken_up = noise * len(gains) * max(1, len(basis.owners)) * min(1, len(series.points) / steps)
    # Horvitz and Thompson's variance of the gain, for other stations might have been drawn.
    scatter = np.sqrt(gains**2 @ (1 - 1 / series.weights))
    errors = _DECISIVE_AMONG_NOISE if finder.ranked else _DECISIVE
    needed = _WORTHWHILE * taken_up + errors * scatter * np.sqrt(min(dropped, added))
    spoilt = lines.reason is Reason.EXACT and before.sum() > finder.floor * series.count
    if gains.sum() > needed or spoilt:
        return lines, Change.LINES if differ else Change.FREQUENCIES
    return lines, Change.NONE
