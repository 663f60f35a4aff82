"""Weights that allow for understated errors, and values that allow for outliers.

A cell's variance is a·σ² + f, where σ is its stated error, a is a common factor, and f is a floor
for each band. They maximise the Gaussian likelihood of the residuals, with each square capped as in
Huber's Proposal 2 (1964). A value far from the fit is drawn in towards it, and least squares on
such values, repeated, gives Huber's M-estimate. Unlike a row that is left out, one that is drawn in
still counts, so a narrow eclipse is not lost.
"""

from typing import NamedTuple

import numpy as np

from dsfft.solvers.series.series import MAD, Series

#: Residuals are drawn in to this many standard deviations, which 0.3% of Gaussian ones pass.
CLIP = 3.0
# A square counts for at most this, so that the variances withstand 15% of outliers.
_CAP = 2.5**2
# The mean of the capped square of a standard normal number.
_CAPPED_MEAN = 0.9776
_STEPS = 4
# The least floor, as a share of the variance of a band's best rows. No few may then decide a fit.
_LEAST_FLOOR = 0.05
# A band's floor leans on that of all bands, as if they were this many cells of its own.
_BORROWED = 4


class Weighting(NamedTuple):
    """
    Attributes:
        roots: (n,) 1 over each cell's standard deviation.
        values: (n,) the values, with outliers drawn in.
        noise: a typical cell's standard deviation.
        outliers: the cells that are further from the fit than Gaussian noise ever is.
    """

    roots: np.ndarray
    values: np.ndarray
    noise: float
    outliers: np.ndarray


def weigh(series: Series, fitted: np.ndarray | float, unknowns: int, least: float) -> Weighting:
    """From a fit with so many unknowns. No standard deviation is under `least`."""
    residual, some = series.values - fitted, series.sample.index
    groups, size = series.cells.groups[some], len(series.counts)
    squares = residual[some] ** 2 * (series.size / max(1, series.size - unknowns))
    counts = np.bincount(groups, minlength=size)
    typical = MAD**2 * series.medians_of(squares, groups)
    if series.coarse:
        typical = np.bincount(groups, squares, size) / np.maximum(counts, 1)
    tiny = least**2
    cap, floors, factor = np.inf if series.coarse else _CAP, np.maximum(typical, tiny), 0.0
    stated = np.zeros(len(squares)) if series.stated is None else series.stated[some]
    if series.stated is not None:
        usual = series.usual
        factor = min(1.0, float(floors[groups].sum() / usual[groups].sum()))
        floors = np.maximum(floors - factor * usual, 0.1 * floors)
    for _ in range(_STEPS):
        inverse = 1 / (factor * stated + floors[groups])
        excess = np.minimum(squares * inverse, cap) * inverse / _CAPPED_MEAN
        if factor:
            factor *= float(excess @ stated) / float(inverse @ stated)
        totals = np.bincount(groups, inverse, size) + (counts == 0)
        floors = np.maximum(floors * np.bincount(groups, excess, size) / totals, tiny)
    if size > 1:
        spare = np.maximum(counts - 2, 0) * series.varies
        common = float(np.exp(np.log(floors) @ (spare + 1e-9) / (spare + 1e-9).sum()))
        floors = common * (floors / common) ** (spare / (spare + _BORROWED))
    if series.stated is not None:
        floors = np.maximum(floors, _LEAST_FLOOR * factor * series.best)
    variances = floors[series.cells.groups]
    deviations = np.sqrt(variances if series.stated is None else variances + factor * series.stated)
    limits = np.inf if series.coarse else CLIP * deviations
    values = fitted + np.clip(residual, -limits, limits)
    outliers = np.flatnonzero(np.abs(residual) > 2 * limits)
    noise = float(np.mean(deviations[some] ** -2) ** -0.5)
    return Weighting(1 / deviations, values, noise, outliers)
