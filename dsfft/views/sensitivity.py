"""Sobol' indices and Shapley effects from the coefficients of an orthonormal expansion.

The variance is the sum of |a|² over all terms but the constant, and each term's part belongs to the
set of axes along which it varies (Sudret, 2008). A Shapley effect shares each part equally among
the members of its set (Owen, 2014).
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array, vstack

from dsfft.core.errors import ArgumentError, ArgumentTypeError
from dsfft.core.expansion import Expansion
from dsfft.core.memory import require_memory
from dsfft.views.axes import axis_names, shorten
from dsfft.views.text import Listing, count, table_lines

# Entries of the (modes, dim) frequencies handled at once: 32 MB as floats.
_BLOCK = 2**22
# A few dozen held-out values miss the largest errors, and so often show half the true share.
_UNDERSTATED = 2.0
# A smooth model's error gathers where the model is largest, and so has no more independent parts
# than this, however many terms there are (measured).
_PARTS = 200
_Z = 1.96


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Shares of the fit's variance, for independent inputs: a model's own, or else uniform ones.

    With `groups`, each group takes the place of an axis. Several outputs add a last axis.

    Attributes:
        first_order: (dim,) the share that each axis explains alone.
        total: (dim,) the share that involves each axis, alone or with others.
        shapley: (dim,) each axis's fair share. They sum to 1.
        first_order_interval, total_interval: (dim, 2) 95% intervals for the signal's own indices,
            which allow for what the fit leaves unexplained.
        pairwise: (dim, dim) the share that two axes explain together and with no third, beyond
            their first-order shares. A symmetric `scipy.sparse.csr_array` with a zero diagonal, or
            a NumPy array if there are several outputs.
        variance: the variance itself. If it is zero, so are all the shares.
        names: the names of the axes.
    """

    first_order: np.ndarray
    total: np.ndarray
    shapley: np.ndarray
    first_order_interval: np.ndarray
    total_interval: np.ndarray
    variance: float | np.ndarray
    names: tuple[str, ...]
    _pairs: np.ndarray
    _pair_shares: np.ndarray

    @cached_property
    def pairwise(self) -> Any:
        dim, shares = len(self.names), self._pair_shares
        if shares.ndim == 1:
            return self._symmetric(shares)
        require_memory(8 * dim * dim * shares.shape[1], "pairwise", "Pass groups of a few axes.")
        return np.stack([self._symmetric(column).toarray() for column in shares.T], axis=-1)

    def _symmetric(self, shares: np.ndarray) -> csr_array:
        upper = coo_array((shares, tuple(self._pairs.T)), shape=(len(self.names),) * 2)
        return (upper + upper.T).tocsr()

    def __repr__(self) -> str:
        def mean(shares: np.ndarray) -> np.ndarray:
            return shares.mean(axis=1) if shares.ndim > 1 else shares

        top, first_order, total = 10, mean(self.first_order), mean(self.total)
        names = [shorten(name) for name in self.names]
        axes = [
            [f"{first_order[axis]:.4f}", f"{total[axis]:.4f}", names[axis]]
            for axis in np.argsort(-total, kind="stable")[:top]
        ]
        left = len(names) - top
        footer = f"... and {count(left, 'more axis', 'more axes')}" if left > 0 else ""
        entries = self._symmetric(mean(self._pair_shares)).tocoo()
        pairs = [
            [f"{entries.data[n]:.4f}", f"{names[entries.row[n]]}, {names[entries.col[n]]}"]
            for n in np.argsort(-entries.data, kind="stable")[: 2 * top]
            if entries.row[n] < entries.col[n]
        ]
        lines = table_lines(Listing(["first order", "total", "axis"], axes, footer, numeric=2))
        lines += table_lines(Listing(["pairwise", "axes"], pairs, "", numeric=1))
        if isinstance(self.variance, float):
            return "\n  ".join([f"<Sobol' indices of a variance of {self.variance:.6g}>", *lines])
        outputs = count(len(self.variance), "output")
        return "\n  ".join([f"<Sobol' indices, as the mean over {outputs}>", *lines])


def sensitivity(expansion: Expansion, groups: Any = None) -> Sensitivity:
    names, labels = _groups(axis_names(expansion.problem), groups)
    shares, variance = variance_shares(expansion)
    blocks = [csr_array(active, dtype=float) for _, active in supports(expansion.frequencies)]
    axes = vstack([csr_array((0, len(labels))), *blocks], format="csr")
    members = csr_array((np.ones(len(labels)), (np.arange(len(labels)), labels)))
    # (terms, players): the groups, and then each axis that is in none.
    involved = csr_array(axes @ members > 0, dtype=float)
    involved.sort_indices()
    orders = np.diff(involved.indptr)
    first_order, total, shapley = (
        (involved.T @ (shares.T * weights).T)[: len(names)]
        for weights in (orders == 1, 1.0, 1 / np.maximum(orders, 1))
    )
    pairs = involved[np.flatnonzero(orders == 2)].indices.reshape(-1, 2)
    named = (pairs < len(names)).all(axis=1)
    # An ill-conditioned fit errs most where there are no points, held out or not.
    margin = max(_UNDERSTATED, expansion.notes.get("amplification", 0.0))
    unexplained = np.fmin(_unexplained(expansion, variance), 1 / margin) * margin
    # The samples fix no coefficient better than they would if the terms took all the error.
    evidence = max(1, min(expansion.report.samples - len(expansion), len(expansion), _PARTS))
    return Sensitivity(
        first_order,
        total,
        shapley,
        _interval(first_order, unexplained, evidence),
        _interval(total, unexplained, evidence),
        variance,
        names,
        pairs[named],
        shares[orders == 2][named],
    )


def variance_shares(expansion: Expansion) -> tuple[np.ndarray, Any]:
    """Each mode's share of the variance, (modes,), and the variance; or both for each output."""
    magnitudes = np.abs(expansion.coefficients)
    for rows, active in supports(expansion.frequencies):
        magnitudes[rows][~active.any(axis=1)] = 0.0
    # Scaled first, so that the squares neither overflow nor vanish.
    scale = magnitudes.max(axis=0, initial=0.0)
    power = (magnitudes / np.where(scale > 0, scale, 1.0)) ** 2
    with np.errstate(over="ignore"):
        variance = power.sum(axis=0) * scale * scale
    shares = power / np.maximum(power.sum(axis=0), 1.0)
    return shares, variance if shares.ndim > 1 else float(variance)


def supports(frequencies: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Blocks of modes, each with the (block, dim) mask of the axes along which they vary.

    A fractional frequency counts as its nearest bin.
    """
    step = max(1, _BLOCK // frequencies.shape[1])
    for first in range(0, len(frequencies), step):
        rows = slice(first, first + step)
        yield rows, np.abs(frequencies[rows]) >= 0.5


def _interval(shares: np.ndarray, error: np.ndarray | float, evidence: int) -> np.ndarray:
    """(dim, 2, ...) bounds on indices that are `shares` in the fit.

    The error, a share e of the variance, may lie wholly inside or outside an index's terms. The
    part of it that lies along the fit itself is one of `evidence` such parts, and turns the angle
    arcsin √share by about √(e/evidence).
    """
    angle, turn = np.arcsin(np.sqrt(np.minimum(shares, 1))), _Z * np.sqrt(error / evidence)
    low = np.sin(np.maximum(angle - turn, 0)) ** 2 * (1 - error)
    high = np.sin(np.minimum(angle + turn, math.pi / 2)) ** 2 * (1 - error) + error
    rounding = 64 * np.finfo(float).eps
    return np.stack([low - rounding, high + rounding], axis=1).clip(0, 1)


def _unexplained(expansion: Expansion, variance: np.ndarray | float) -> np.ndarray | float:
    """The share of the variance that the fit leaves, for each output where that is known."""
    report, details = expansion.report, expansion.details
    with np.errstate(all="ignore"):
        if "held_out" in details:
            errors = np.abs(details["held_out"] - details["predicted"]) / np.sqrt(variance)
            shares = np.mean(errors**2, axis=0).reshape(np.shape(variance))
            return shares / (1 + shares)
        if not math.isnan(report.unexplained):
            return report.unexplained
        return report.residual**2 * np.sum(np.abs(expansion.coefficients) ** 2, axis=0) / variance


def _groups(axes: list[str], groups: Any) -> tuple[tuple[str, ...], np.ndarray]:
    """The groups' names, and each axis's group. Axes in no group are numbered after them."""
    if groups is None:
        return tuple(axes), np.arange(len(axes))
    if isinstance(groups, np.ndarray):
        groups = groups.tolist()
    if isinstance(groups, Sequence) and not isinstance(groups, str):
        if len(groups) == len(axes) and all(isinstance(label, str) for label in groups):
            groups = {g: [a for a, label in enumerate(groups) if label == g] for g in groups}
        else:
            found = [[_axis(axes, member) for member in _listed(group)] for group in groups]
            groups = {f"{'+'.join(axes[a] for a in group)}": group for group in found}
    if not isinstance(groups, Mapping) or not groups:
        raise ArgumentTypeError(
            "groups must be a dict or a list of lists of axes, by name or number, or a list with "
            f"a label for each axis, not {groups!r}."
        )
    labels = np.full(len(axes), -1)
    for number, (name, group) in enumerate(groups.items()):
        members = [_axis(axes, member) for member in _listed(group)]
        if not members:
            raise ArgumentError(f"The group {name!r} is empty.")
        if (taken := np.flatnonzero(labels[members] >= 0)).size:
            raise ArgumentError(
                f"{axes[members[taken[0]]]!r} is in two groups. Ask for each in a call of its own."
            )
        labels[members] = number
    labels[labels < 0] = len(groups) + np.arange(np.count_nonzero(labels < 0))
    return tuple(map(str, groups)), labels


def _listed(group: Any) -> list[Any]:
    return [group] if isinstance(group, str) or not np.iterable(group) else list(group)


def _axis(axes: list[str], member: Any) -> int:
    if isinstance(member, Integral) and -len(axes) <= int(member) < len(axes):
        return int(member) % len(axes)
    if isinstance(member, str) and member in axes:
        return axes.index(member)
    known = ", ".join(map(repr, axes[:8])) + ", ..." * (len(axes) > 8)
    raise ArgumentError(f"groups names {member!r}, but the {len(axes):,} axes are {known}.")
