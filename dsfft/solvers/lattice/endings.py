"""Why the tuned search stops, in words for the user."""

import math

import numpy as np

from dsfft.solvers.lattice.knowledge import Knowledge
from dsfft.solvers.stopping import Ending, Reason

# Without k, tol or max_samples, an endless tail is followed for this many samples.
_TAIL_SAMPLES = 2**17
# Within this factor of the rounding level, a tail's modes sink into the rounding errors.
_NEAR_ROUNDING = 100
_MOST_SURPRISES = 3
_MOST_STAGES = 400


_ALL_FOUND = Ending(Reason.ABOVE_NOISE)


def settled(known: Knowledge) -> Ending | None:
    """The ending that the checks so far force, if any."""
    if known.exact:
        return Ending(Reason.EXACT)
    if known.surprises > _MOST_SURPRISES or len(known.evidence.stages) > _MOST_STAGES:
        return Ending(
            Reason.DISAGREEMENT,
            "The signal may be "
            "concentrated in a small region, or may change from one evaluation to the next.",
        )
    return None


def enough(known: Knowledge) -> Ending | None:
    """A reason to stop although modes may remain, if there is one."""
    goal, evidence, seen = known.goal, known.evidence, known.survey
    residual, tol = known.expected_residual(), goal.tol or -1.0
    within = known.check is None or known.validation.within(goal.tol)
    readings = known.readings
    if residual * math.sqrt(readings.power) <= 0.9 * tol * readings.spread and tol > 0 and within:
        return Ending(Reason.WITHIN_TOL)
    if known.tail and residual <= _NEAR_ROUNDING * known.level / 10:
        return exhausted(known)

    top = seen.peaks.max(initial=0.0)
    if goal.k is None and goal.tol is None and not known.explained:
        # What is left may be a crowd of modes, each too faint to count.
        faint = max(top, seen.threshold) < math.sqrt(known.noise or 0.0) / 6
        limit = _TAIL_SAMPLES * min(known.patience, 4) // (16 if known.jumps else 1)
        long = goal.max_samples is None and evidence.samples > limit
        if faint and len(evidence.registry) and (known.idle or long):
            return _ALL_FOUND
        # Neighbours that have stopped coming may have been a sparse spectrum's.
        if known.tail and long and (known.idle < 2 or evidence.samples > 3 * limit):
            return Ending(Reason.ENDLESS)

    kth, dropped = known.cut()
    # A peak that is a large part of the error calls for a wider band instead.
    if kth and known.futile > known.patience and top**2 < 0.1 * (seen.power + dropped):
        return Ending(Reason.BEST_FIT)
    stuck = (known.futile > known.patience and not known.explained) or (
        known.jumps and known.stalls
    )
    if stuck and not kth and goal.max_samples is None:
        return Ending(Reason.STAGNATION, _advice(known))
    return None


def exhausted(known: Knowledge) -> Ending:
    """Why there is nothing more to find."""
    kth, seen = known.cut()[0], known.survey
    if not known.readings.count:
        return Ending(Reason.NO_DATA)
    if known.expected_residual() <= _NEAR_ROUNDING * known.level and not kth:
        return Ending(Reason.ROUNDING)
    left = np.append(seen.peaks, known.stuck()).max(initial=0.0)
    if known.undecoded and left > max(kth, 0.0 if known.clean else 1.5 * seen.threshold):
        return Ending(
            Reason.STAGNATION, f"Strong modes remain that decode to no frequency. {_advice(known)}"
        )
    if kth:
        return Ending(Reason.K_MODES)
    if known.noise is not None and not known.explained:
        return Ending(
            Reason.STAGNATION,
            "What remains is more than the noise, yet holds no mode that can be found. "
            + _advice(known),
        )
    if not len(known.evidence.registry) and not known.clean:
        remedy = "raise k" if known.goal.k else "give their number as k"
        return Ending(
            Reason.NO_MODES,
            "The signal looks like pure noise. If it has faint modes or very "
            f"many, {remedy}, which makes the search go deeper.",
        )
    return _ALL_FOUND


def out_of_budget(known: Knowledge, decoding: bool) -> Ending:
    """The next round does not fit in the budget. A `decoding` one had peaks to go after."""
    if known.cut()[0] and not decoding and not known.surprised:
        return Ending(Reason.BEST_FIT)
    outside = known.problem.continuous and (known.undecoded or known.futile)
    return Ending(Reason.BUDGET, _advice(known) * bool(outside))


def doubt(known: Knowledge) -> str:
    """A warning for any fit that is not exact, or ""."""
    if known.jumps:
        return (
            "The function jumps at the end of its period, so it is probably not periodic, and its "
            "Fourier series converges slowly. Check `period`."
        )
    if known.tail and known.evidence.gaps > 0.02 * known.evidence.samples:
        return (
            "Many modes lie side by side, and may be side lobes of the gaps that have displaced "
            'true ones. Crop the array to its data, or use method="dense".'
        )
    return ""


def _advice(known: Knowledge) -> str:
    if not known.problem.continuous:
        return "The signal may not be sparse."
    return (
        "The bandwidth may be too small (a real signal with frequencies up to w needs 2w + 1), the "
        "function may not be periodic with this period, or it may have too many modes to resolve."
    )
