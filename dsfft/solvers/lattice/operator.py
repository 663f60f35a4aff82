"""The measurement operator of a job's lattices: a sparse matrix from modes to bins."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from dsfft.bases.synthesis import waves
from dsfft.core.problem import Problem
from dsfft.solvers.lattice.residuals import Binned

# The entries of a block of the matrix: 128 MB. Up to four blocks are kept instead of rebuilt.
_BLOCK_ENTRIES = 2**22
_KEPT_ENTRIES = 4 * _BLOCK_ENTRIES


class _Block:
    """The (terms, width) rows and entries of `some` columns, lattice by lattice."""

    def __init__(self, binned: Sequence[Binned], terms: np.ndarray, some: slice) -> None:
        self.some, terms, self._height = some, terms[some], 0
        rows, entries = [], []
        for one in binned:
            bins, weights, phases = one.hashing.footprint(terms)
            copies = np.arange(self._height, self._height + one.lattice.count)
            rows.append((bins[..., None] * len(copies) + copies).reshape(len(terms), -1))
            entries.append((weights[..., None] * phases[:, None]).reshape(len(terms), -1))
            self._height += one.values.size
        self.rows, self.entries = np.hstack(rows), np.hstack(entries)
        self.squares = self.entries.real**2 + self.entries.imag**2

    @cached_property
    def matrices(self) -> tuple[csr_array, csr_array]:
        """The block's (terms, rows) transpose, and the block."""
        count, width = self.rows.shape
        parts = self.entries.ravel(), self.rows.ravel(), np.arange(count + 1) * width
        return (transpose := csr_array(parts, (count, self._height))), transpose.T


class LatticeOperator:
    """From the coefficients of frequencies to the bins of every copy of some lattices, in a column.

    Attributes:
        values: (rows, 1) the bins of the samples.
        weights: (rows, 1) the factor on each row.
    """

    def __init__(self, problem: Problem, binned: Sequence[Binned]) -> None:
        self.problem, self.binned = problem, binned
        self.values = np.concatenate([one.values.ravel() for one in binned])[:, None]
        self.weights = np.ones(self.values.shape)
        ends = np.cumsum([0] + [one.values.size for one in binned]).tolist()
        self._rows = list(map(slice, ends, ends[1:]))
        widths = [one.lattice.count * one.lattice.taps for one in binned]
        *self._firsts, self._width = np.cumsum([0, *widths]).tolist()
        # What gaps take from the bins follows from the bins, but in a window only from the points.
        self._gappy = [
            (b.lattice, b.gaps, rows, b.lattice.points()[b.gaps] if b.lattice.windowed else None)
            for b, rows in zip(binned, self._rows, strict=True)
            if b.gaps is not None
        ]
        self._latest: tuple[np.ndarray | None, list[_Block]] = None, []

    def split(self, column: np.ndarray) -> list[np.ndarray]:
        """A column as the (bins, copies) of each lattice."""
        parts = zip(self.binned, self._rows, strict=True)
        return [column[rows].reshape(one.values.shape) for one, rows in parts]

    def forward(self, terms: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
        image = np.zeros_like(self.values)
        for block in self._blocks(terms):
            image += block.matrices[1] @ coefficients[block.some]
        for lattice, gaps, rows, points in self._gappy:
            lost = np.zeros(lattice.size, np.complex128)
            if points is None:
                lost[gaps] = lattice.values(image[rows].reshape(-1, lattice.count))[gaps]
            else:
                lost[gaps] = waves(self.problem, terms, points) @ coefficients[:, 0]
            image[rows, 0] -= lattice.bins(lost).ravel()
        return image * self.weights

    def adjoint(self, terms: np.ndarray, residual: np.ndarray) -> np.ndarray:
        residual = residual * self.weights
        matches = np.zeros((len(terms), 1), np.complex128)
        for lattice, gaps, rows, points in self._gappy:
            bins = residual[rows].reshape(-1, lattice.count)
            lost = lattice.values(bins) * gaps
            if points is None:
                bins -= lattice.bins(lost)
            else:
                matches[:, 0] -= lost[gaps] @ waves(self.problem, terms, points).conj() / len(bins)
        residual = residual.conj()
        for block in self._blocks(terms):
            matches[block.some] += (block.matrices[0] @ residual).conj()
        return matches

    def gram(self, terms: np.ndarray) -> np.ndarray:
        """The diagonal, as if there were no gaps."""
        squares, sums = self.weights[:, 0] ** 2, np.zeros(len(terms))
        for block in self._blocks(terms):
            sums[block.some] = np.einsum("tw,tw->t", squares[block.rows], block.squares)
        return sums

    def estimates(self, terms: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each lattice's own estimate of a term in its residual, and the term's squared norm.

        Both are (lattices, terms), and take no account of `weights`.
        """
        residual = np.concatenate([one.residual.ravel() for one in self.binned]).conj()
        norms = np.zeros((len(terms), len(self.binned)))
        matches = norms.astype(np.complex128)
        for block in self._blocks(terms):
            products = residual[block.rows] * block.entries
            matches[block.some] = np.add.reduceat(products, self._firsts, axis=1)
            norms[block.some] = np.add.reduceat(block.squares, self._firsts, axis=1)
        return (matches.conj() / norms).T, norms.T

    def _blocks(self, terms: np.ndarray) -> Iterable[_Block]:
        if terms is self._latest[0]:
            return self._latest[1]
        step = 1 + _BLOCK_ENTRIES // max(self._width, self.problem.dim)
        firsts = range(0, len(terms), step)
        blocks = (_Block(self.binned, terms, slice(first, first + step)) for first in firsts)
        if len(terms) * self._width > _KEPT_ENTRIES:
            return blocks
        self._latest = terms, list(blocks)
        return self._latest[1]
