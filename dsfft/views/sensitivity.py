"""Sobol' indices from Fourier coefficients.

Modes are orthogonal, so the variance is the sum of |a|² over all but the constant, and each mode's
part belongs to the set of axes on which its frequency is not zero.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.sparse import coo_array, csr_array

from dsfft.core.expansion import Expansion
from dsfft.views.axes import axis_names, shorten
from dsfft.views.text import Table, count, table_lines

# Entries of the (modes, dim) frequencies handled at once: 32 MB as floats.
_BLOCK = 2**22


@dataclass(frozen=True, eq=False)
class Sensitivity:
    """Shares of the recovered signal's variance, for inputs that are uniform and independent.

    Attributes:
        first_order: (dim,) the share that each axis explains alone.
        total: (dim,) the share that involves each axis, alone or with others.
        pairwise: (dim, dim) the share that two axes explain together and with no third, beyond
            their first-order shares. A symmetric `scipy.sparse.csr_array` with a zero diagonal.
        variance: the variance itself. If it is zero, so are all the shares.
        names: the names of the axes.
    """

    first_order: np.ndarray
    total: np.ndarray
    pairwise: csr_array
    variance: float
    names: tuple[str, ...]

    def __repr__(self) -> str:
        top = 10
        names = [shorten(name) for name in self.names]
        axes = [
            [f"{self.first_order[axis]:.4f}", f"{self.total[axis]:.4f}", names[axis]]
            for axis in np.argsort(-self.total, kind="stable")[:top]
        ]
        left = len(names) - top
        footer = f"... and {count(left, 'more axis', 'more axes')}" if left > 0 else ""
        entries = self.pairwise.tocoo()
        pairs = [
            [f"{entries.data[n]:.4f}", f"{names[entries.row[n]]}, {names[entries.col[n]]}"]
            for n in np.argsort(-entries.data, kind="stable")[: 2 * top]
            if entries.row[n] < entries.col[n]
        ]
        lines = table_lines(Table(["first order", "total", "axis"], axes, footer, numeric=2))
        lines += table_lines(Table(["pairwise", "axes"], pairs, "", numeric=1))
        return "\n  ".join([f"<Sobol' indices of a variance of {self.variance:.6g}>", *lines])


def sensitivity(expansion: Expansion) -> Sensitivity:
    dim = expansion.problem.dim
    shares, variance = variance_shares(expansion)
    first_order, total = np.zeros(dim), np.zeros(dim)
    pairs, weights = [np.empty((0, 2), dtype=np.intp)], [np.empty(0)]
    for rows, active in supports(expansion.frequencies):
        order = active.sum(axis=1)
        total += shares[rows] @ active
        first_order += shares[rows][order == 1] @ active[order == 1]
        pairs.append(np.nonzero(active[order == 2])[1].reshape(-1, 2))
        weights.append(shares[rows][order == 2])
    upper = coo_array((np.concatenate(weights), tuple(np.concatenate(pairs).T)), shape=(dim, dim))
    names = tuple(axis_names(expansion.problem))
    return Sensitivity(first_order, total, (upper + upper.T).tocsr(), variance, names)


def variance_shares(expansion: Expansion) -> tuple[np.ndarray, float]:
    """Each mode's share of the variance, (modes,), and the variance."""
    magnitudes = np.abs(expansion.coefficients)
    for rows, active in supports(expansion.frequencies):
        magnitudes[rows] *= active.any(axis=1)
    # Scaled first, so that the squares neither overflow nor vanish.
    scale = float(magnitudes.max(initial=0))
    if scale == 0:
        return magnitudes, 0.0
    power = (magnitudes / scale) ** 2
    return power / power.sum(), float(power.sum()) * scale * scale


def supports(frequencies: np.ndarray) -> Iterator[tuple[slice, np.ndarray]]:
    """Blocks of modes, each with the (block, dim) mask of the axes along which they vary.

    A fractional frequency counts as its nearest bin.
    """
    step = max(1, _BLOCK // frequencies.shape[1])
    for first in range(0, len(frequencies), step):
        rows = slice(first, first + step)
        yield rows, np.abs(frequencies[rows]) >= 0.5
