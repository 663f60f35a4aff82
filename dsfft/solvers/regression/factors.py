"""The one-axis functions whose products are a regression's terms."""

import numpy as np

from dsfft.bases.marginals import marginal
from dsfft.bases.selection import mirror
from dsfft.core.problem import Problem

# The factors in all, shared among the axes from the lowest up, and the least for each axis.
_FACTORS = 2**12
_PER_AXIS = 2
# The most axes in a term. Terms of higher order are the work of lattices.
_ORDER = 12


class Factors:
    """A numbered list of waves or polynomials, each along one axis. Factor 0 is the constant.

    A term is a row of `width` factor numbers in falling order, so padded with zeros.

    Attributes:
        axis, index: each factor's axis, and its frequency or degree there.
        real: whether all factors are real, as polynomials and the waves of binary axes are.
        paired: whether terms are the real and imaginary parts of products, as a real signal's are.
        conjugate: the number of each factor's complex conjugate.
    """

    def __init__(self, problem: Problem, real_signal: bool) -> None:
        self.problem, self.width = problem, min(problem.dim, _ORDER)
        self.polynomial = problem.inputs is not None
        self.real = self.polynomial or (problem.kind == "grid" and max(problem.shape) <= 2)
        self.paired = real_signal and not self.real
        counts = problem.lengths - 1
        if self.paired and problem.continuous:
            counts -= counts % 2  # the lowest frequency of an even band has no conjugate in it
        levels = 2 * np.arange(1, _FACTORS // 2 + 1)
        ranked = np.sort(counts)
        short = np.searchsorted(ranked, levels)
        totals = np.append(0, ranked.cumsum())[short] + levels * (len(counts) - short)
        counts = np.minimum(counts, levels[totals <= _FACTORS].max(initial=_PER_AXIS))
        axis = np.repeat(np.arange(problem.dim), counts)
        index = np.arange(len(axis)) - (counts.cumsum() - counts)[axis] + 1
        if not self.polynomial:  # from the lowest frequency of the band to the highest
            index -= (counts[axis] + 1) // 2 + 1
            index += index >= 0
        self.axis, self.index = np.append(-1, axis), np.append(0, index)
        self.conjugate = np.arange(len(self.axis))
        if self.paired:
            mirrored = mirror(Problem(problem.kind, tuple(problem.lengths[axis].tolist())), index)
            self.conjugate[1:] += mirrored - index - np.sign(mirrored) * (mirrored != index)
        self._codes = np.random.default_rng(0).integers(2**63, size=len(self.axis)) * 2 + 1
        self._codes[0] = 0

    def __len__(self) -> int:
        return len(self.axis)

    def keys(self, terms: np.ndarray) -> np.ndarray:
        """A 64-bit hash of each term, which is the sum of its factors' own."""
        return self._codes[terms].sum(axis=-1)

    def at(self, points: np.ndarray) -> np.ndarray:
        """The (factors, n) values at points: a model's in its units, else as they are sampled."""
        values = np.ones((len(self), len(points)), float if self.real else complex)
        starts = np.searchsorted(self.axis, np.arange(self.problem.dim + 1)).tolist()
        for axis, x in enumerate(points.T):
            rows = slice(starts[axis], starts[axis + 1])
            index, length = self.index[rows, None], self.problem.shape[axis]
            if self.problem.inputs is not None:
                values[rows] = marginal(self.problem.inputs[axis]).polynomials(x, len(index))[1:]
            elif self.real:
                values[rows] = 1 - 2 * x
            else:
                turns = index * x if self.problem.continuous else index * x % length / length
                values[rows] = np.exp(2j * np.pi * (turns - np.rint(turns)))
        return values

    def frequencies(self, terms: np.ndarray) -> np.ndarray:
        """The (terms, dim) frequencies or degrees."""
        dense = np.zeros((len(terms), self.problem.dim), np.int64)
        rows, places = np.nonzero(terms)
        dense[rows, self.axis[terms[rows, places]]] = self.index[terms[rows, places]]
        return dense

    def parts(self, terms: np.ndarray) -> np.ndarray:
        """For each paired term, 1 if it is a real part, -1 if an imaginary one, 0 if it is real.

        Of the terms w and -w, one stands for √2·cos(2π w·t) and the other for √2·sin(2π w·t).
        """
        gaps = terms - self.conjugate[terms]
        return np.sign(gaps[np.arange(len(terms)), (gaps != 0).argmax(axis=1)])

    def leaders(self, terms: np.ndarray) -> np.ndarray:
        """Of each paired term and its conjugate, the one that stands for the real part."""
        if not self.paired:
            return terms
        return np.where(self.parts(terms)[:, None] < 0, self.conjugate[terms], terms)


def products(values: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """The (terms, n) products of the (factors, n) values."""
    result = values[terms[:, 0]]
    for row, factors in zip(result, terms[:, 1:].tolist(), strict=True):
        for factor in filter(None, factors):
            row *= values[factor]
    return result
