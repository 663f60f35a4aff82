"""What a tile of a cube adds to the normal equations of its maps, and their solution.

At each position the maps minimise ‖x − A·c‖² over the steps that have a value. Aᴴx is a sum over
steps, so it can be gathered in any pieces, anywhere, and each value is needed only once.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from dsfft.bases.trended import TrendedWaves
from dsfft.numerics.patterns import Patterns

# Entries that are worked on at once, so that they stay in cache, and the fewest positions in them.
_STRIP_ENTRIES, _STRIP_POSITIONS = 2**19, 256
# Single precision holds the sum of squares of values within these limits.
_SAFE_ENERGY = (1e-20, 1e30)
# Gaps that inflate a variance this much have left the columns all but dependent.
_SINGULAR = 1e7
# From this inflation on, a position that lacks most of its values is given up if noise could pass
# for its signal: if a coefficient's variance is over this share of the values'.
_INFLATED, _HOPELESS = 10.0, 1 / 16


class InfiniteValue(Exception):
    """Some of the values are infinite."""


class TileFit(NamedTuple):
    """The last axis of each array counts a tile's positions. They are NaN where there is no fit.

    Attributes:
        weights: (columns, positions) those of the design's columns.
        errors: (1 + lines, positions) the standard errors of the level and of each line's
            coefficient, if the noise is white.
        counts: the values that were present, fitted or not.
        squares: (3, positions) the sums of squares of the residual, of the values about their
            mean, and of the values.
    """

    weights: np.ndarray
    errors: np.ndarray
    counts: np.ndarray
    squares: np.ndarray


class Projections:
    """Aᴴ(x − reference) and ‖x − reference‖² for each position, and the patterns of its gaps.

    The reference is the position's first value. It keeps a large mean from using up the digits.
    """

    def __init__(self, basis: TrendedWaves, positions: int, dtype: np.dtype) -> None:
        self.basis = basis
        self.reference = np.zeros(positions, dtype)
        self.sums = np.zeros((basis.width, positions), dtype)
        self.energy = np.zeros(positions)
        self._unseen = np.ones(positions, bool)
        self._patterns: list[Patterns] = []

    def add_values(self, steps: np.ndarray, parts: Sequence[np.ndarray]) -> None:
        """Add (some steps, positions) arrays, which together hold these steps."""
        adjoint = self.basis.at(steps).conj().T.astype(self.sums.dtype, copy=False)
        positions = len(self.energy)
        width = min(positions, max(_STRIP_POSITIONS, _STRIP_ENTRIES // len(steps)))
        # Reused, since on a Dask worker every large temporary is mapped afresh, page by page.
        buffer = np.empty(len(steps) * width, self.sums.dtype)
        products = np.empty(len(adjoint) * width, self.sums.dtype)
        gaps = np.empty(len(buffer), bool)
        ends = np.cumsum([len(part) for part in parts])
        empty = np.zeros(positions, bool)
        partial, bits = [np.zeros(0, np.int64)], [np.zeros((0, -(-len(steps) // 8)), np.uint8)]
        for first in range(0, positions, width):
            strip = slice(first, min(first + width, positions))
            reference, unseen = self.reference[strip], self._unseen[strip]
            values = buffer[: len(steps) * len(reference)].reshape(len(steps), -1)
            _adopt(reference, unseen, parts[0][0, strip])
            for part, end in zip(parts, ends, strict=True):
                np.subtract(part[:, strip], reference, out=values[end - len(part) : end])
            energy = _energy(values)
            if (holed := np.isnan(energy)).any():
                absent = np.isnan(values, out=gaps[: values.size].reshape(values.shape))
                empty[strip] = absent.all(axis=0)
                if empty[strip].all():
                    continue
                if len(some := np.flatnonzero(holed & ~empty[strip])):
                    partial.append(first + some)
                    bits.append(np.packbits(~absent.T[some], axis=1))
                    late = some[unseen[some]]
                    firsts = np.full_like(reference, np.nan)
                    firsts[late] = values[absent[:, late].argmin(axis=0), late]
                    _adopt(reference, unseen, firsts)
                    values[:, late] -= firsts[late]
                    np.copyto(values, 0, where=absent)
                    energy = _energy(values)
            sums = products[: len(adjoint) * len(reference)].reshape(len(adjoint), -1)
            np.matmul(adjoint, values, out=sums)
            if empty[strip].any():
                np.copyto(sums, 0, where=empty[strip])
                energy[empty[strip]] = 0
            self.sums[:, strip] += sums
            self.energy[strip] += energy
        self._patterns.append(Patterns.of(steps, empty, np.concatenate(partial), np.vstack(bits)))

    def fields(self) -> dict[str, np.ndarray]:
        """All that `add_fields` needs, in another process."""
        own = {"reference": self.reference, "sums": self.sums, "energy": self.energy}
        return own | Patterns.join(self._patterns)._asdict()

    def add_fields(self, fields: np.void) -> None:
        """Add the projections of other steps, which have references of their own."""
        patterns = Patterns(*(fields[name].copy() for name in Patterns._fields))
        totals = patterns.sums(self.basis.at(patterns.samples).conj())
        count = totals[:, 0].real[patterns.labels]
        _adopt(self.reference, self._unseen, np.where(count > 0, fields["reference"], np.nan))
        shift, sums = fields["reference"] - self.reference, fields["sums"]
        self.energy += fields["energy"] + (shift.conj() * (2 * sums[0] + count * shift)).real
        for row, theirs, total in zip(self.sums, sums, totals.T, strict=True):
            row += theirs
            row += shift * total[patterns.labels]
        self._patterns = [Patterns.join([*self._patterns, patterns])]

    def solve(self) -> TileFit:
        """The fit, whose weights take the place of the sums."""
        basis, patterns = self.basis, Patterns.join(self._patterns)
        positions = len(self.energy)
        weights = self.sums.astype(np.result_type(self.sums, np.float64), copy=False)
        errors = np.full((1 + len(basis.lines), positions), np.nan, np.float32)
        count, squares = np.zeros(positions, np.int64), np.full((3, positions), np.nan)
        half = np.count_nonzero(patterns.samples) / 2  # the padding is zeros
        for group in patterns.groups(basis.at(patterns.samples)):
            at, n = group.outputs, group.counts
            sums, energy = weights[:, at], self.energy[at]
            solved = group.solve(sums)
            variation = np.maximum(energy - np.abs(sums[0]) ** 2 / n, 0)
            left = np.clip(energy - np.einsum("cp,cp->p", solved.conj(), sums).real, 0, variation)
            noise = left / np.maximum(n - basis.width, 1)
            variances = np.vstack([group.variances[0], np.abs(basis.gather) @ group.variances])
            inflation = np.delete(group.inflation, range(1, basis.first), axis=0).max(axis=0)
            swamped = (variances.max(axis=0) * noise > _HOPELESS * variation / n) | (
                n <= basis.width
            )
            lost = (group.inflation.max(axis=0) > _SINGULAR) | (
                (inflation > _INFLATED) & swamped & (n < half)
            )
            whole = variation + n * np.abs(sums[0] / n + self.reference[at]) ** 2
            solved[0] += self.reference[at]
            weights[:, at], count[at] = solved, n
            errors[:, at] = np.sqrt(variances * noise)
            squares[:, at] = np.where(lost, np.nan, [left, variation, whole])
        unfitted = np.flatnonzero(np.isnan(squares[0]))
        weights[:, unfitted] = errors[:, unfitted] = np.nan
        return TileFit(weights, errors, count, squares)


def _adopt(reference: np.ndarray, unseen: np.ndarray, values: np.ndarray) -> None:
    """Take the first value that each position has as its reference."""
    if np.isinf(values).any():
        raise InfiniteValue
    first = unseen & ~np.isnan(values)
    np.copyto(reference, values, where=first)
    unseen &= ~first


def _energy(values: np.ndarray) -> np.ndarray:
    """The columns' sums of squares, in the values' own precision where that is safe."""
    with np.errstate(over="ignore"):
        energy = np.einsum("sp,sp->p", values.conj(), values).real
    top = np.fmax.reduce(energy)
    if top < _SAFE_ENERGY[0] or top > _SAFE_ENERGY[1]:
        if np.isinf(values).any():
            raise InfiniteValue
        return (np.abs(values).astype(np.float64) ** 2).sum(axis=0)
    return energy
