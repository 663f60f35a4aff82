"""Signs that a regression's points do not stand for the inputs' distribution."""

import math

import numpy as np

from dsfft.bases.marginals import marginal
from dsfft.core.problem import Problem

# The chance of a needless warning.
_FALSE_ALARM = 1e-3
# A distance between two CDFs, or a correlation, that is plain rather than merely significant.
_PLAIN = 0.1
# The most rows and axes that are compared in pairs.
_COMPARED = 2048


def failures_cluster(problem: Problem, points: np.ndarray, failed: np.ndarray) -> str:
    """A warning if failed runs fill a region: if they favour a range, or neighbour each other."""
    count, lost = len(points), int(failed.sum())
    if lost == count:
        return ""
    # Kolmogorov and Smirnov's test of the failed runs against the rest, on each axis.
    order = np.argsort(points, axis=0, kind="stable")
    steps = np.cumsum(np.where(failed, 1 / lost, -1 / (count - lost))[order], axis=0)
    ends = np.diff(np.take_along_axis(points, order, axis=0), axis=0) > 0
    distances = (np.abs(steps[:-1]) * ends).max(axis=0)
    axes = np.flatnonzero(distances > _critical(lost * (count - lost) / count, problem.dim))
    if not len(axes) and not _neighbours_fail(points[:_COMPARED], failed[:_COMPARED]):
        return ""
    along = f", along {_names(problem, axes)}" if len(axes) else ""
    return (
        f"The {lost:,} failed runs fill a region{along}. The fit there is an extrapolation, "
        "which the error and the indices do not account for."
    )


def never_varied(problem: Problem, points: np.ndarray) -> str:
    """A warning if a discrete input's other levels were too rare to be drawn."""
    axes = np.flatnonzero((np.ptp(points, axis=0) == 0) & (problem.lengths > 1))
    if not len(axes) or len(points) < 2:
        return ""
    return (
        f"Every run had the same value of {_names(problem, axes)}, so nothing is known of the "
        "others. Fit a rare level as a model of its own."
    )


def rows_disagree(problem: Problem, points: np.ndarray) -> str:
    """A warning if a table's rows plainly have other distributions, or are correlated."""
    assert problem.inputs is not None
    count, stray = len(points), []
    some = np.linspace(0, count - 1, min(count, _COMPARED)).astype(int)
    ranks = np.empty((len(some), problem.dim))
    for axis, text in enumerate(problem.inputs):
        values, where, repeats = np.unique(points[:, axis], return_inverse=True, return_counts=True)
        seen, stated = np.cumsum(repeats) / count, marginal(text).quantiles(values)
        before = marginal(text).quantiles(np.nextafter(values, -np.inf))
        distance = max(np.abs(seen - stated).max(), np.abs(seen - repeats / count - before).max())
        low, high = marginal(text).distribution.ppf(np.array([0.0, 1.0]))
        margin = 0.01 * np.ptp(values)  # for rounded numbers
        outside = values[0] < low - margin or values[-1] > high + margin
        if outside or distance > max(_PLAIN, _critical(count, problem.dim)):
            stray.append(axis)
        ranks[:, axis] = (seen - repeats / count / 2)[where[some]]
    doubts = []
    if stray:
        doubts.append(
            f"The rows do not follow the stated distribution of {_names(problem, stray)}. "
            "The indices are for the stated one, and the error is for the rows."
        )
    ranks = ranks[:, :_COMPARED] - ranks[:, :_COMPARED].mean(axis=0)
    ranks /= np.linalg.norm(ranks, axis=0) + 1e-300
    correlations = np.triu(ranks.T @ ranks, 1)
    pair = np.unravel_index(np.abs(correlations).argmax(), correlations.shape)
    if abs(correlations[pair]) > max(2 * _PLAIN, 2 * _critical(len(ranks), correlations.size)):
        doubts.append(
            f"The inputs {_names(problem, list(pair))} are correlated in the rows "
            f"({correlations[pair]:.2f}), but the indices are for independent inputs."
        )
    return " ".join(doubts)


def _critical(count: float, trials: int) -> float:
    """The distance of an empirical CDF that chance seldom gives (Massart, 1990)."""
    return math.sqrt(math.log(2 * trials / _FALSE_ALARM) / (2 * count))


def _neighbours_fail(points: np.ndarray, failed: np.ndarray) -> bool:
    from scipy.special import bdtrc

    rows = np.flatnonzero(failed)
    points = points / (np.ptp(points, axis=0) + 1e-300)
    distances = (points**2).sum(axis=1) - 2 * points[rows] @ points.T
    distances[np.arange(len(rows)), rows] = np.inf
    alike = int(failed[distances.argmin(axis=1)].sum())
    # Two runs are often each other's nearest, so only half of them count.
    return alike > 1 and bdtrc(alike // 2 - 1, len(rows) // 2, failed.mean()) < _FALSE_ALARM


def _names(problem: Problem, axes: np.ndarray | list) -> str:
    names = [repr(problem.names[axis]) if problem.names else f"axis {axis}" for axis in axes[:4]]
    return ", ".join(names) + (f" and {len(axes) - 4:,} more" if len(axes) > 4 else "")
