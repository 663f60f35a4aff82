"""Why a search by boxes ended, in words that claim no more than the boxes show."""

import math

import numpy as np

from dsfft.sampling.peaks import peak_ratio
from dsfft.solvers.blocks.survey import BoxSurvey
from dsfft.solvers.blocks.validation import Inspection
from dsfft.solvers.stopping import Ending, Reason, Validation, advise, reached

DENSE = 'method="dense" reads the whole array.'
# Noise that was given is taken to explain an error of up to this many times as much.
_NOISE_MARGIN = 1.5


def settled(survey: BoxSurvey, boxes: Inspection, validation: Validation) -> Ending:
    """The ending of a fit that passed its check, from all the boxes under its tones."""
    goal, selection, level = survey.goal, survey.selection, survey.rounding
    outliers, error = boxes.outliers(survey), boxes.mean(boxes.error)
    clean = error <= level**2 * boxes.mean(boxes.power) and not outliers.any()
    if clean and not survey.model.frequencies.any():
        return Ending(Reason.BEST_FIT, "No box that was read shows any variation.")
    if reason := reached(goal, validation, level if clean and not selection.omitted else -1.0):
        return Ending(
            reason, "The modes predict unseen boxes to rounding." * (reason is Reason.EXACT)
        )
    if outliers.any():
        worst = np.where(outliers, boxes.error, 0).argmax()
        return Ending(
            Reason.DISAGREEMENT,
            f"The data changes across the array: {outliers.sum()} of {len(outliers)} boxes hold "
            f"more than the modes and the noise, most near index "
            f"{tuple(boxes.points[worst, 0].tolist())}. Transform a part of the array; {DENSE}",
        )
    crest = math.sqrt(survey.latest.broad)
    if crest > min(np.abs(selection.coefficients), default=0.0):
        return Ending(
            Reason.STAGNATION,
            "Besides any steady lines, a band of noise or drift may hold larger coefficients, "
            f"up to {crest:.2g}. Ask for fewer modes with k; {DENSE}",
        )
    if survey.filled:
        return Ending(Reason.K_MODES)
    if clean:
        return Ending(
            Reason.BEST_FIT,
            "The signal has lines between the bins, whose leakage never ends. "
            "off_grid=True returns each line once.",
        )
    # A tone can show as little as half its height in a box.
    limit = 2 * survey.latest.noise * math.sqrt(peak_ratio(survey.window) / survey.window.size)
    if goal.noise is None or math.sqrt(error) > _NOISE_MARGIN * goal.noise:
        if not len(selection.coefficients):
            return Ending(Reason.NO_MODES, f"In the boxes, any is under about {limit:.2g}. {DENSE}")
        if goal.noise is not None:
            return Ending(
                Reason.DISAGREEMENT,
                f"The modes leave an error of {math.sqrt(error):.3g} per entry, and noise is "
                f"{goal.noise:.3g}. The rest is not sparse, or there is more noise: omit noise.",
            )
    band = f", and up to {crest:.2g} in the band where it is strongest" if crest else ""
    return Ending(
        Reason.ABOVE_NOISE,
        f"What is left in the boxes that were read shows no peak. It can hide modes under "
        f"{limit:.2g}{band}.",
    )


def unsettled(survey: BoxSurvey, reason: Reason, boxes: int) -> Ending:
    """The ending of a search that stopped for this reason after so many boxes."""
    if reason is Reason.BUDGET:
        cost = survey.tiling.box_cost()
        size = f" and {cost.bytes:,} bytes" if cost.bytes else ""
        return Ending(
            reason,
            f"A box takes {cost.samples:,} entries{size}. No fit passed its check on {boxes} of "
            "them, and a search takes 8 or more.",
        )
    if reason is Reason.STAGNATION:
        what = "no fit has passed its check"
        if count := survey.latest.unresolved:
            what = f"{count:,} peaks do not resolve into steady lines"
        return Ending(
            reason,
            f"After {boxes} boxes, {what}. The data changes across the array, or is not sparse. "
            f"{advise(survey.goal, k='lower', tol='raise')} Or transform a part of it; {DENSE}",
        )
    return Ending(reason)
