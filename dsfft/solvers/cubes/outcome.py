"""A sweep's maps as a result: how far to trust them, and what to tell the user."""

import math
from typing import NamedTuple

import numpy as np

from dsfft.core.goal import Goal
from dsfft.numerics.rounding import EPSILON
from dsfft.sampling.strata import blind_spot
from dsfft.solvers.cubes.dataset import Labels
from dsfft.solvers.cubes.lines import MOST_LINES, Lines
from dsfft.solvers.cubes.sweep import Sweep
from dsfft.solvers.search import Outcome
from dsfft.solvers.stopping import Ending, Reason, Validation, conclude

# A residual that is the difference of two sums of squares is known to this share of them.
_RESOLVED = 2**12 * EPSILON
# Fewer slabs than this, far apart, fit an alias as well as they fit the line.
_FEWEST_SLABS = 8


class Coverage(NamedTuple):
    """
    Attributes:
        doubt: whether later data showed other lines than those of the maps.
        seen, units: the slabs or tiles that were read, and that there are.
    """

    ended: bool
    doubt: bool
    seen: int
    units: int


def conclude_sweep(
    sweep: Sweep, lines: Lines, coverage: Coverage, goal: Goal, labels: Labels
) -> Outcome:
    tiling, fitted = sweep.tiling, max(1, sweep.fitted)
    left, variation, whole = sweep.squares
    validation = Validation(lines.residual, lines.unexplained)
    # The sums cannot show rounding errors, but they show any position that the stations belie.
    exact = lines.reason is Reason.EXACT and bool(
        left <= _RESOLVED * variation + (4 * lines.residual) ** 2 * whole
    )
    if sweep.fitted and not exact:
        validation = Validation(math.sqrt(left / (whole or 1)), left / (variation or 1), sweep.used)
    spare = sweep.used - sweep.fitted * (1 if _sampled(sweep) else sweep.basis.width)
    warning = ""
    if sweep.lost:
        warning = (
            f"{sweep.lost:,} of the positions have too few values to tell the lines apart, and "
            "their maps are NaN."
        )
    unseen = blind_spot(coverage.seen, coverage.units) if tiling.signal.extent()[0] else math.nan
    ending = _ending(sweep, lines, coverage, goal, exact)
    maps = dict(sweep.maps)
    notes = {
        **labels.notes,
        "degree": sweep.basis.degree,
        "edition": sweep.edition,
        "sides": list(tiling.sides),
        "positions": sweep.fitted,
        "variance": variation / max(1, sweep.used),
        "magnitudes": np.sqrt(sweep.powers / (sweep.fitted or math.nan)).tolist(),
        "background": lines.background.tolist(),
    }
    return conclude(
        sweep.modes,
        maps.pop("coefficients"),
        sweep.basis.real,
        goal,
        ending,
        # An error within tol makes no answer of maps that are missing or in doubt.
        validation if ending.reason.status != "incomplete" or not goal.tol else Validation(),
        warning,
        noise=math.sqrt(left / spare) if spare > 0 and not exact else 0.0,
        standard_error=math.sqrt(sweep.variances.mean() / fitted) if len(sweep.modes) else 0.0,
        missing=sweep.entries - sweep.present,
        blind_spot=unseen,
        details={**maps, **labels.arrays, "tiles": tiling.tiles[sweep.filled]},
        notes=notes,
    )


def _sampled(sweep: Sweep) -> bool:
    """Whether the maps come from a share of the steps."""
    return sweep.tiling.by_slab and sweep.entries < sweep.tiling.signal.problem.size


def _ending(sweep: Sweep, lines: Lines, coverage: Coverage, goal: Goal, exact: bool) -> Ending:
    tiling = sweep.tiling
    share = sweep.entries / tiling.signal.problem.size
    if not coverage.ended:
        return Ending()
    if len(sweep.filled) < len(tiling.tiles):
        covered = 0 if tiling.by_slab else share
        return Ending(
            Reason.BUDGET, f"{1 - covered:.0%} of the positions have no maps, and are NaN."
        )
    if coverage.doubt:
        return Ending(Reason.BUDGET, "The data that were read last show other lines than these.")
    if share < 0.5 and (coverage.seen < _FEWEST_SLABS or sweep.lost > sweep.fitted):
        return Ending(Reason.BUDGET, "Too few steps were read to tell lines from their aliases.")
    if not sweep.present:
        return Ending(Reason.NO_DATA)
    if lines.reason is Reason.ENDLESS:
        return Ending(Reason.ENDLESS, f"A transform along axes fits at most {MOST_LINES} lines.")
    detail = "" if share == 1 else f"The maps are fitted from {100 * share:.3g}% of the steps."
    if lines.reason is Reason.EXACT:
        return Ending(Reason.EXACT if exact and share == 1 else Reason.BEST_FIT, detail)
    if not len(sweep.modes) and lines.reason is Reason.ABOVE_NOISE:
        return Ending(Reason.NO_MODES, detail)
    left, variation, _ = sweep.squares
    missed = lines.reason is Reason.WITHIN_TOL and left > (goal.tol or 0) ** 2 * variation
    return Ending(Reason.BEST_FIT if missed else lines.reason, detail)
