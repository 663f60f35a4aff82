"""From the chosen option to the requests of a round."""

import math

import numpy as np

from dsfft.sampling.draws import Aim, draw_lattice, is_universal
from dsfft.sampling.lattice import Lattice
from dsfft.sampling.shifts import Digits
from dsfft.sampling.subgroups import group_of
from dsfft.sampling.syndromes import CodedLattice, Syndromes
from dsfft.solvers.lattice.planning import Option
from dsfft.solvers.lattice.recovery import Recovery
from dsfft.solvers.lattice.residuals import Binned

# More peaks than this over a floor are a compressible spectrum, which no single modulus parts.
_MOST_PEAKS = 400
# The most bins that are spent on a whole subgrid, to part a handful of modes.
_WHOLE_BINS = 2**15


def draw_lattices(
    known: Recovery, option: Option, cheap: bool, rng: np.random.Generator
) -> list[Lattice]:
    problem, code, bins = known.problem, option.code, option.bins
    shifts = code.shifts(option.radix) if code else None
    # An unshifted subgroup decodes nothing, so where rounds count a shifted one may use it again.
    earlier = known.residuals.shifted if code and cheap else known.residuals.all
    if isinstance(code, Digits):
        earlier = [binned for binned in earlier if not isinstance(binned.lattice, CodedLattice)]
    aim, drawn = _aim(known, shifted=bool(code)), list[Lattice]()
    for _ in range(option.lattices):
        used = [binned.lattice for binned in earlier] + drawn
        lattice = draw_lattice(problem, bins, used, rng, shifts, aim)
        # Windows are long, so first see what the subgroups leave for them.
        if code and lattice.windowed and drawn and not drawn[0].windowed:
            break
        if isinstance(code, Syndromes):
            lattice = CodedLattice(**vars(lattice), order=code.order)
        drawn.append(lattice)
        nested = len(drawn) == 2 and drawn[0].orders == lattice.orders
        if cheap and nested and not is_universal(problem, lattice):
            bins *= 4 if problem.dim > 1 else 2  # cheaper than the round that it saves
    return drawn


def _aim(known: Recovery, shifted: bool) -> Aim:
    """Which modes the next lattices of a grid should be shaped to part."""
    state, seen = known.state, known.seen
    if known.problem.continuous:
        return Aim()
    group = group_of(known.problem.shape)
    if not shifted:
        # Neighbours are judged on these, which must then see every digit of a frequency.
        judging = group.categorical and bool(known.residuals.all) and not seen.clean
        return Aim(state.universal or judging)
    if not seen.clean and len(seen.peaks) > _MOST_PEAKS:
        return Aim(state.universal)
    if seen.clean and (tries := state.stalls - len(group.moduli) - 1) >= 0:
        # Every kind has stalled. A universal lattice leaves together only modes that differ by
        # half or so of some lengths, and the whole subgrid of those axes parts them.
        sizes, axes = np.log(known.problem.lengths), np.zeros(known.problem.dim, dtype=bool)
        for binned in known.residuals.shifted[::-1][: tries % 3]:
            if len(masks := _contested(known, binned)):
                axes |= masks[(masks @ sizes).argmin()]
        whole = 0 < sizes @ axes <= math.log(_WHOLE_BINS)
        return Aim(contested=axes, whole=True) if whole else Aim(universal=True)
    # Each stall turns to the next modulus, and after the last to all of them at once.
    if turn := state.all_stalls % (1 + len(group.moduli)):
        return Aim(modulus=group.moduli[turn - 1])
    if not (state.universal and seen.clean and known.residuals.shifted):
        return Aim(state.universal)
    mask = _contested(known, known.residuals.shifted[-1]).sum(axis=0) > 0
    return Aim(True, mask if 0 < mask.sum() < len(mask) else None)


def _contested(known: Recovery, binned: Binned) -> np.ndarray:
    """For each multiton, a (dim,) mask of the axes on which its modes differ.

    A shift along any other axis turns all of them alike, and keeps the bin's magnitude.
    """
    if isinstance(binned.lattice, CodedLattice):
        return np.zeros((0, known.problem.dim), dtype=bool)
    sizes = np.abs(binned.residual)
    varies = (sizes[:, 1:] - sizes[:, :1]) ** 2 > binned.emptiness(known.seen)
    rows, shifts = varies[multitons := varies.any(axis=1)].nonzero()
    masks = np.zeros((multitons.sum(), known.problem.dim), dtype=bool)
    masks[rows, binned.lattice.axes[shifts]] = True
    return masks
