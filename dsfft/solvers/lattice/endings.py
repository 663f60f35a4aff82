"""Why the lattice search stops."""

import math

from dsfft.solvers.lattice import tuning
from dsfft.solvers.lattice.planning import has_given_up
from dsfft.solvers.lattice.recovery import Recovery
from dsfft.solvers.lattice.survey import Floor
from dsfft.solvers.stopping import Ending, Reason, advise

# Within this factor of the rounding level, small modes sink into the rounding errors.
_NEAR_ROUNDING = 100
_MOST_SURPRISES = 3
_MOST_LATTICES = 400


def settled(known: Recovery) -> Ending | None:
    """The ending that the validations so far force, if any."""
    if known.exact:
        return Ending(Reason.EXACT)
    if known.state.surprises > _MOST_SURPRISES or len(known.residuals.all) > _MOST_LATTICES:
        return Ending(
            Reason.DISAGREEMENT,
            "The signal may be concentrated in a small region, or may change from one evaluation "
            "to the next.",
        )
    return None


def enough(known: Recovery) -> Ending | None:
    """A reason to stop although modes may remain, if there is one."""
    goal, seen, state, readings = known.goal, known.seen, known.state, known.readings
    kth, error = known.cut()
    # The margin spares most validations that would just miss.
    near = goal.tol and error <= (0.9 * goal.tol) ** 2 * readings.variation
    if near and (known.validation is None or known.validation.within(goal.tol)):
        return Ending(Reason.WITHIN_TOL)
    if known.compressible and known.foretold() <= _NEAR_ROUNDING * known.level / 10:
        return exhausted(known)
    if goal.k is None and goal.tol is None and not seen.explained:
        # What is left may be a crowd of modes, each too faint to count.
        top = seen.peaks.max(initial=seen.threshold)
        faint = top < math.sqrt(readings.noise or 0.0) * 4 / 3 * tuning.FAINTEST
        limit = tuning.ENDLESS_SAMPLES // (16 if readings.jumps else 1)
        laps = 0 if goal.max_samples else known.residuals.samples / limit
        if faint and len(known.registry) and (state.idle or laps > 1):
            return Ending(Reason.ABOVE_NOISE)
        # Neighbours that have stopped coming may have been a sparse spectrum's.
        if known.compressible and laps > (1 if state.idle < 2 and known.problem.continuous else 4):
            return Ending(Reason.ENDLESS)
    hopeless = (readings.jumps and state.stalls) or (has_given_up(known) and known.compressible)
    return _undecodable(known) if hopeless and not kth and goal.max_samples is None else None


def exhausted(known: Recovery) -> Ending:
    """Why no round could help."""
    (kth, error), seen = known.cut(), known.seen
    if not known.readings.count:
        return Ending(Reason.NO_DATA)
    if known.foretold() <= _NEAR_ROUNDING * known.level and not kth:
        return Ending(Reason.ROUNDING)
    top = max([0.0, *seen.peaks[-1:], *known.leftovers()[-1:]])
    if has_given_up(known) and top > max(kth, 0.0 if seen.clean else 1.5 * seen.threshold):
        # A peak that is a large part of the error calls for a wider band.
        minor = kth and known.compressible and top**2 < 0.1 * error
        return Ending(Reason.BEST_FIT) if minor else _undecodable(known)
    if kth:
        return Ending(Reason.K_MODES)
    if seen.floor is Floor.MODES:
        return Ending(Reason.STAGNATION, "What remains is more than the noise. " + _causes(known))
    if not len(known.registry) and not seen.clean:
        return Ending(
            Reason.NO_MODES,
            "The signal looks like pure noise. If it has faint modes or very many, the search goes "
            "deeper for a larger k. " + advise(known.goal, k="raise"),
        )
    return Ending(Reason.ABOVE_NOISE)


def out_of_budget(known: Recovery, decoding: bool) -> Ending:
    """No round fits in the budget. A `decoding` one had peaks to go after."""
    if known.cut()[0] and not decoding and not known.state.latest.surprised:
        return Ending(Reason.BEST_FIT)
    return Ending(
        Reason.BUDGET, _causes(known) * (known.problem.continuous and known.state.stalls > 0)
    )


def warning(known: Recovery) -> str:
    """A warning for a fit that is not exact, or ""."""
    if known.readings.jumps:
        return (
            "The function jumps at the end of its period, so it is probably not periodic, and its "
            "Fourier series converges slowly. Check `period`."
        )
    gappy = known.residuals.gaps > 0.02 * known.residuals.samples
    if gappy and known.compressible and known.problem.kind == "array":
        return (
            "Many modes lie side by side, and may be side lobes of the gaps that have displaced "
            'true ones. Crop the array to its data, or use method="dense".'
        )
    return ""


def _undecodable(known: Recovery) -> Ending:
    return Ending(Reason.STAGNATION, f"Modes remain that decode to no frequency. {_causes(known)}")


def _causes(known: Recovery) -> str:
    if not known.problem.continuous:
        return "The signal may not be sparse."
    return (
        "The bandwidth may be too small (a real signal with frequencies up to w needs 2w + 1), the "
        "function may not be periodic with this period, or it may have too many modes to resolve."
    )
