"""A series' fit in the table's own units: modes, standard errors, doubts, and rows for a figure."""

import math
from typing import Any, NamedTuple

import numpy as np

from dsfft.core.goal import Goal
from dsfft.solvers.search import Outcome
from dsfft.solvers.series.fit import ALIKE, Fitted
from dsfft.solvers.series.sinusoids import synthesis_at
from dsfft.solvers.stopping import Ending, Reason, Validation, conclude, reached


class Period(NamedTuple):
    """The strongest periodicity, which is the best peak if no line stands out.

    Attributes:
        period: the fundamental's.
        amplitude: that of its lowest harmonic, in the first column of y.
        alias: another period that fits about as well, or NaN.
    """

    period: float = math.nan
    period_error: float = math.nan
    amplitude: float = math.nan
    false_alarm: float = math.nan
    alias: float = math.nan


def waves_wanted(goal: Goal, default: int) -> int:
    """A wave is two modes. At least one is kept, so that a small k still gives a period."""
    return default if goal.k is None else max(1, goal.k // 2)


def lines_fitted(goal: Goal, default: int) -> int:
    """More than are wanted, or those that are cut would bias the others."""
    return default if goal.k is None else 3 * waves_wanted(goal, default) // 2 + 12


def describe(fitted: Fitted, goal: Goal, default: int, most_rows: int, missing: int) -> Outcome:
    """`default` caps the waves when there is no k, and `most_rows` the rows kept for a figure."""
    series, lines, cadence = fitted.series, fitted.solution.lines, fitted.series.cadence
    units = (series.spreads * lines.scales)[series.references]
    amplitudes, frequencies = lines.coefficients * units, lines.frequencies / cadence.span
    levels = series.medians + series.spreads * lines.levels
    errors = _standard_errors(fitted, units)
    period = _period(fitted, frequencies, amplitudes, errors)

    # Outputs count alike, whatever their units.
    sizes = np.linalg.norm(lines.coefficients, axis=1) / 2
    mean = float(np.linalg.norm((levels / series.spreads)[series.references]))
    by_size = np.argsort(-sizes, kind="stable")
    ranked = by_size[: len(sizes) * fitted.significant]
    kept = ranked[: waves_wanted(goal, default)]
    crowded = goal.k is not None and goal.k > 2 and 2 * len(kept) == goal.k
    if crowded and mean > sizes[kept[-1]]:
        kept, crowded = kept[:-1], False

    origin = math.floor(series.rows.times[0]) if series.rows.dated else 0
    centre = cadence.centre - origin
    halves = amplitudes[kept] / 2 * rotation(frequencies[kept], -centre)[:, None]
    modes = np.append(np.outer(frequencies[kept], [1, -1]), 0.0)
    pairs = np.stack([halves, halves.conj()], axis=1).reshape(-1, series.outputs)
    coefficients = np.vstack([pairs, levels[series.references]])
    order = np.argsort(-np.append(sizes[kept].repeat(2), mean), kind="stable")
    order = order[modes[order] != 0] if crowded else order

    validation, level = _validate(fitted, by_size[len(kept) :])
    reason, detail = reached(goal, validation, level, whole=True), ""
    if len(fitted.weighting.outliers) and reason is Reason.EXACT:
        reason = None
    if not fitted.significant:
        reason = Reason.NO_MODES
        detail = (
            f"The best peak, at a period of {period.period:.6g}, has a false-alarm probability of "
            f"{period.false_alarm:.2g}. Check frequency_range."
        )
    elif reason is None and len(kept) < len(ranked):
        reason = Reason.K_MODES
    elif reason is None and goal.k is None and len(kept) == default:
        reason, detail = Reason.BEST_FIT, f"It stops at {default} waves: give k for more."

    shape = series.outputs, series.bands
    absent = np.where(series.counts > 0, 1.0, np.nan)
    scales = (series.spreads * lines.scales).reshape(shape) / np.where(units, units, 1)[:, None]
    details = {
        **{name: error[kept] for name, error in errors.items()},
        "false_alarm": fitted.false_alarms[kept],
        "harmonic": fitted.orders[kept],
        "levels": (levels * absent).reshape(shape),
        "scales": scales * absent.reshape(shape),
        **_some_rows(fitted, origin, most_rows),
    }
    doubts = _doubts(fitted, kept, period)
    notes: dict[str, Any] = {
        **period._asdict(),
        "range": [cadence.low / cadence.span, cadence.high / cadence.span],
        "centre": centre,
        "origin": origin if series.rows.dated else None,
        "bands": [] if series.rows.bands is None else series.rows.bands.names.tolist(),
        "reference": int(series.references[0]),
        "outliers": len(fitted.weighting.outliers),
        "doubts": [brief for brief, _ in doubts],
    }
    noise = fitted.weighting.noise * float(series.spreads[series.references[0]])
    noise *= math.sqrt(np.min(fitted.noise.variance))
    return conclude(
        modes[order, None],
        coefficients[order] if series.outputs > 1 else coefficients[order, 0],
        True,
        goal,
        Ending(reason or Reason.ABOVE_NOISE, detail),
        validation,
        " ".join(f"{brief} {more}" for brief, more in doubts),
        noise=noise,
        standard_error=float(errors["amplitude_error"][fitted.anchor, 0]) / math.sqrt(2),
        missing=missing,
        details=details,
        notes=notes,
    )


def rotation(frequencies: np.ndarray, shift: float) -> np.ndarray:
    """exp(2πi·f·shift). That of −shift undoes it exactly, however large the shift."""
    turns = frequencies * shift
    return np.exp(2j * np.pi * (turns - np.rint(turns)))


def _standard_errors(fitted: Fitted, units: np.ndarray) -> dict[str, np.ndarray]:
    """A phase's is that at the middle of the times."""
    solution, covariance = fitted.solution, fitted.covariance
    coefficients = solution.lines.coefficients.T
    cosines = np.arange(coefficients.size).reshape(coefficients.shape)
    sines = cosines + coefficients.size
    aa, ab, bb = covariance[cosines, cosines], covariance[cosines, sines], covariance[sines, sines]
    c, s = np.cos(np.angle(coefficients)), -np.sin(np.angle(coefficients))
    along, across = (
        c * c * aa + 2 * c * s * ab + s * s * bb,
        s * s * aa - 2 * c * s * ab + c * c * bb,
    )
    variances = covariance.diagonal()[-len(solution.ties) :] @ solution.ties**2
    noise = fitted.noise.variance
    phases = np.sqrt(np.abs(across) * noise) / np.maximum(np.abs(coefficients), 1e-300)
    return {
        "frequency_error": np.sqrt(variances * noise) / fitted.series.cadence.span,
        "amplitude_error": np.sqrt(np.abs(along) * noise).T * np.abs(units),
        "phase_error": np.minimum(phases.T, np.pi),
    }


def _period(
    fitted: Fitted, frequencies: np.ndarray, amplitudes: np.ndarray, errors: dict[str, np.ndarray]
) -> Period:
    anchor, choice, family = fitted.anchor, fitted.choice, np.flatnonzero(fitted.orders)
    period = float(fitted.orders[anchor] / frequencies[anchor])
    return Period(
        period,
        period * float(errors["frequency_error"][anchor] / frequencies[anchor]),
        float(abs(amplitudes[family[fitted.orders[family].argmin()], 0])),
        float(fitted.false_alarms[anchor]),
        fitted.series.cadence.span / choice.rival if choice.margin < ALIKE else math.nan,
    )


def _validate(fitted: Fitted, cut: np.ndarray) -> tuple[Validation, float]:
    """The weighted error that fresh rows would show (Akaike's final prediction error), and the
    level of rounding. Outliers count as they were drawn in."""
    series, lines, (roots, values, *_) = fitted.series, fitted.solution.lines, fitted.weighting
    groups, residual = series.cells.groups, fitted.solution.residual
    if len(cut):
        left = synthesis_at(lines.frequencies[cut], lines.coefficients[cut], series.cells)
        residual = residual + roots * lines.scales[groups] * left
    unknowns = series.levels + (len(lines.frequencies) - len(cut)) * (2 * series.outputs + 1)
    error = residual @ residual * (series.size + unknowns) / max(1, series.size - unknowns)
    weights = roots**2
    means = series.means(values, weights)
    energy = weights @ (values + (series.medians / series.spreads)[groups]) ** 2
    unexplained = float(error / (weights @ (values - means[groups]) ** 2))
    level = 2 * series.rounding * math.sqrt(weights.sum() / energy)
    return Validation(math.sqrt(error / energy), unexplained, series.size), level


def _some_rows(fitted: Fitted, origin: float, most: int) -> dict[str, np.ndarray]:
    """What a figure needs. The periodogram is kept only if these rows cannot give it again."""
    rows = fitted.series.rows
    some: np.ndarray | slice = slice(None)
    if rows.size > most:
        some = np.sort(np.random.default_rng(0).choice(rows.size, most, replace=False))
    kept = {"times": rows.times[some] - origin, "values": rows.values[some]}
    if fitted.outline is not None:
        kept["periodogram"] = fitted.outline
    elif rows.errors is not None:
        kept["errors"] = rows.errors[some].astype(np.float32)
    if rows.bands is not None:
        kept["bands"] = rows.bands.codes[some].astype(np.uint8)
    return kept


def _doubts(fitted: Fitted, kept: np.ndarray, period: Period) -> list[tuple[str, str]]:
    """Each is a sentence that a catalogue's objects can share, and one with the numbers."""
    cadence, choice, doubts = fitted.series.cadence, fitted.choice, []
    if not len(kept):
        return []
    if cadence.ambiguous:
        doubts.append(
            (
                "The times lie on a grid, so each line has aliases in the range that fit alike.",
                f"The lowest is given. The grid's rate is {cadence.rate / cadence.span:g}.",
            )
        )
    elif choice.margin < ALIKE:
        doubts.append(
            (
                "Two aliases fit alike.",
                f"The period {cadence.span / choice.frequency:.7g} was taken, at odds of only "
                f"{math.exp(choice.margin):.2g} to 1 over {period.alias:.7g}.",
            )
        )
    if fitted.solution.lines.frequencies[kept[0]] in (cadence.low, cadence.high):
        doubts.append(
            (
                "The strongest line is at an end of the frequency range.",
                "It may be a trend, or lie beyond the range.",
            )
        )
    return doubts
