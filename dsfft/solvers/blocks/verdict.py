"""The status of a search by boxes, and the sentence that explains it."""

import math

import numpy as np

from dsfft.core.report import Status
from dsfft.sampling.blocks import Readings
from dsfft.sampling.peaks import threshold
from dsfft.sampling.window import Window
from dsfft.solvers.blocks.survey import Survey
from dsfft.solvers.search import Outcome

_DENSE = 'method="dense" reads the whole array'
# An error's power, from a few dozen values of each box, is right within the first factor for the
# mean of all boxes, and well within the second for any one.
_POOLED, _OUTLIER = 1.3, 16.0


class Probes:
    """A few raw entries of every box that has been read."""

    def __init__(self) -> None:
        self._boxes: list[tuple[np.ndarray, np.ndarray]] = []

    def add(self, window: Window, origins: np.ndarray, readings: Readings) -> None:
        for origin, spots, values in zip(origins, readings.spots, readings.probes, strict=True):
            if (kept := spots >= 0).any():
                self._boxes.append((origin + window.places(spots[kept]), values[kept]))

    def errors(self, window: Window, frequencies: np.ndarray, amplitudes: np.ndarray) -> np.ndarray:
        """(boxes,) the mean power of what some modes leave in each box."""
        rests = (window.phases(frequencies, at) @ amplitudes - x for at, x in self._boxes)
        return np.array([np.mean(np.abs(rest) ** 2) for rest in rests])

    @property
    def power(self) -> float:
        """The mean power of the data, over all boxes."""
        return float(np.mean([np.mean(np.abs(values) ** 2) for _, values in self._boxes]))

    def __bool__(self) -> bool:
        return bool(self._boxes)


def conclude(survey: Survey, stop: str, probes: Probes, missing: int, boxes: int) -> Outcome:
    """The outcome after some boxes. `stop` is why the search ended, or empty while it runs."""
    # Where no fit holds, the next can be far worse, so the one that was checked stands.
    modes = survey.checked if stop == "stalled" else survey.model.both_signs()
    answer = survey.answer_of(*modes) if stop == "stalled" else survey.answer
    goal = survey.goal
    relative, worst = _errors(survey, probes, modes)
    omitted = answer.omitted / survey.power if survey.power else 0.0
    residual = math.sqrt(relative + omitted)
    status: Status = "incomplete"
    warning = ""
    if stop == "done" and not survey.model.frequencies.any() and survey.exact and not worst:
        # The same would be seen of an array that is empty but for a few chunks.
        status, message = "approximate", "No box that was read shows any variation."
        warning = f"All {boxes} boxes hold one value, and the data may lie elsewhere. {_DENSE}."
    elif stop == "done":
        status, message = _finished(survey, worst, residual)
    elif stop and boxes and not probes:
        message = f"All {boxes} boxes that were read hold only gaps. Crop the array to its data."
    else:
        message = _unfinished(survey, stop, boxes)
    noise = survey.noise if goal.noise is None else goal.noise
    return Outcome(
        *answer[:3], status, residual, message, noise, survey.standard_error, missing, warning
    )


def _errors(
    survey: Survey, probes: Probes, modes: tuple[np.ndarray, np.ndarray]
) -> tuple[float, float]:
    """The relative power of the fit's error, and its power in a box that stands out, or 0.

    The last check gives the first, unless the boxes before it are fitted worse: they may
    differ from it in all their entries, which probes show, or in a few, which the bins show.
    """
    if not probes or math.isnan(survey.residual):
        return survey.residual**2, 0.0
    estimates = [probes.errors(survey.window, *modes)]
    if survey.rounds:
        estimates.append(survey.evidence.scatter(survey.model.rest) * survey.window.size)
    relative = survey.residual**2
    pooled = max(float(each.mean()) for each in estimates) / (probes.power or 1.0)
    worst = max(float(each.max()) for each in estimates)
    usual = max(survey.error, survey.rounding**2 * survey.power)
    return pooled if pooled > _POOLED * relative else relative, worst * (worst > _OUTLIER * usual)


def _finished(survey: Survey, worst: float, residual: float) -> tuple[Status, str]:
    goal, answer = survey.goal, survey.answer
    if worst and survey.exact:
        return "approximate", (
            "The modes fit most of the boxes to rounding, but not all: "
            "the data changes across the array."
        )
    if survey.exact and not answer.omitted:
        return "exact", f"The modes predict {survey.exact} unseen boxes to rounding."
    if goal.tol is not None and residual <= goal.tol:
        return "approximate", "The residual is within tol."
    crest = math.sqrt(survey.broad)
    if crest > min(np.abs(answer.coefficients), default=0.0):
        return "incomplete", (
            "Besides any steady lines, a band of noise or drift may hold larger "
            f"coefficients, up to {crest:.2g}. Give a smaller k; {_DENSE}."
        )
    if survey.filled:
        return "approximate", f"These are the largest modes, for k = {goal.k:,}."
    if survey.exact:
        return "approximate", (
            "The signal has lines between the bins, whose leakage never ends. "
            "off_grid=True returns each line once."
        )
    limit = math.sqrt(threshold(survey.window) / survey.window.size) * 2 * survey.noise
    explained = goal.noise is not None and math.sqrt(survey.error) <= 1.5 * goal.noise
    if not len(answer.coefficients) and not explained:
        return "incomplete", (
            f"No mode stands out from the noise: any is under about {limit:.2g}. "
            f"The data may be noise, or not sparse. {_DENSE}."
        )
    if goal.noise is not None and not explained:
        return "incomplete", (
            f"The modes leave an error of {math.sqrt(survey.error):.3g} per entry, and noise is "
            f"{goal.noise:.3g}. The rest is not sparse, or the noise is larger: leave noise out."
        )
    if worst:
        return "approximate", (
            f"The modes leave an error of {math.sqrt(worst):.3g} per entry in one box, and far "
            "less in others: the data changes across the array."
        )
    band = f", and up to {crest:.2g} in the band where it is strongest" if crest else ""
    return "approximate", (
        f"What is left looks like noise. It can hide modes under {limit:.2g}{band}."
    )


def _unfinished(survey: Survey, stop: str, boxes: int) -> str:
    if stop in ("max_samples", "max_bytes"):
        cost = survey.tiling.box_cost()
        each = f"{cost.bytes:,} bytes" if stop == "max_bytes" else f"{cost.samples:,} entries"
        return (
            f"{stop} was reached before a fit had passed its check. A box takes {each}. "
            f"A search takes 8 boxes or more, and this one had {boxes}: raise {stop}."
        )
    if stop == "exhausted":
        return f"The array has too few chunks to fit on some and check on others. {_DENSE}."
    if stop == "stalled":
        what = "new peaks keep appearing"
        if survey.unresolved:
            what = f"{survey.unresolved:,} peaks do not resolve into steady lines"
        return (
            f"After {boxes} boxes, {what}. The data changes across the array, or is not sparse. "
            f"Give k or tol to ask for less, or transform a part of the array; {_DENSE}."
        )
    return "The search has not ended."
