"""Which modes the next lines on a grid should be shaped to part."""

import numpy as np

from dsfft.sampling.draws import Aim
from dsfft.sampling.subgroups import group_of
from dsfft.solvers.lattice.knowledge import Knowledge

# More peaks than this over a floor are a tail, which no single modulus parts.
_MOST_PEAKS = 400


def aim(known: Knowledge, shifted: bool) -> Aim:
    if known.problem.continuous:
        return Aim()
    group = group_of(known.problem.shape)
    if not shifted:
        # Neighbours are judged on the probes, which must then see every digit of a frequency.
        judging = group.categorical and bool(known.evidence.probes) and not known.clean
        return Aim(known.thorough or judging)
    if not known.clean and len(known.survey.peaks) > _MOST_PEAKS:
        return Aim(known.thorough)
    # Each setback turns to the next modulus, and after the last to all of them at once.
    if turn := known.setbacks % (1 + len(group.moduli)):
        return Aim(modulus=group.moduli[turn - 1])
    return Aim(known.thorough, _contested(known))


def _contested(known: Knowledge) -> np.ndarray | None:
    """A (dim,) mask of the axes on which modes that share a bin differ.

    A shift along any other axis turns all of a bin's modes alike, and keeps its magnitude.
    """
    if not (known.thorough and known.clean and known.evidence.shifted):
        return None
    stage = known.evidence.shifted[-1]
    sizes = np.abs(stage.residual)
    varies = ((sizes[:, 1:] - sizes[:, :1]) ** 2 > stage.emptiness(known.floor)).any(axis=0)
    mask = np.zeros(known.problem.dim, dtype=bool)
    mask[stage.lines.axes[varies]] = True
    return mask if 0 < mask.sum() < len(mask) else None
