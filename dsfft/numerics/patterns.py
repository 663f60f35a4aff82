"""Least squares for many outputs that share their columns, but not their gaps.

Outputs with the same gaps share one Gram matrix, so a land mask or a lost day costs nothing, and
only gaps that differ from output to output are solved one by one.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

# Added to a Gram matrix of unit diagonal. A step of refinement takes its bias away again.
_RIDGE = 1e-10
# Entries of the arrays that are built at once: 16 MB.
_BATCH = 2**21
# A pattern with this many outputs repays the overhead of being solved alone.
_COMMON = 16


class Group(NamedTuple):
    """Some outputs, and their normal equations: one set for all, or one for each.

    Attributes:
        counts: (sets,) the samples that are present.
        grams, inverses: (sets, columns, columns).
    """

    outputs: np.ndarray
    counts: np.ndarray
    grams: np.ndarray
    inverses: np.ndarray

    def solve(self, projections: np.ndarray) -> np.ndarray:
        """The weights (AᴴA)⁻¹·Aᴴx, from the (columns, outputs) Aᴴx."""
        weights = _apply(self.inverses, projections)
        return weights + _apply(self.inverses, projections - _apply(self.grams, weights))

    @property
    def variances(self) -> np.ndarray:
        """(columns, sets): those of the weights under unit noise."""
        return np.abs(np.einsum("scc->cs", self.inverses))

    @property
    def inflation(self) -> np.ndarray:
        """(columns, sets): how much larger the variances are than for orthogonal columns."""
        norms = np.einsum("scc->cs", self.grams).real
        return np.where(norms > _RIDGE * self.counts, self.variances * norms, np.inf)


class Patterns(NamedTuple):
    """Which samples each output has.

    Attributes:
        samples: (8·n,) their numbers. Those that only fill up a byte are present nowhere.
        bits: (patterns, n) the distinct patterns of presence, packed.
        labels: (outputs,) the pattern of each output.
    """

    samples: np.ndarray
    bits: np.ndarray
    labels: np.ndarray

    @classmethod
    def of(
        cls, samples: np.ndarray, empty: np.ndarray, partial: np.ndarray, bits: np.ndarray
    ) -> "Patterns":
        """From a mask of the empty outputs, and the numbers and packed rows of the partial ones."""
        whole = np.packbits(np.ones(len(samples), bool))
        rows = np.ascontiguousarray(bits).view(f"V{len(whole)}")[:, 0]
        _, firsts, inverse = np.unique(rows, return_index=True, return_inverse=True)
        labels = empty.astype(np.int32)
        labels[partial] = 2 + inverse
        padded = np.pad(samples, (0, -len(samples) % 8))
        return cls(padded, np.vstack([whole, 0 * whole, bits[firsts]]), labels)

    @classmethod
    def join(cls, parts: Sequence["Patterns"]) -> "Patterns":
        """The patterns of the same outputs over all the parts' samples."""
        labels, table = parts[0].labels, np.arange(len(parts[0].bits))[:, None]
        for part in parts[1:]:
            if len(part.bits) == len(table) and np.array_equal(part.labels, labels):
                table = np.column_stack([table, np.arange(len(table))])
                continue
            pairs, labels = np.unique(labels * np.int64(len(part.bits)) + part.labels, False, True)
            table = np.column_stack([table[pairs // len(part.bits)], pairs % len(part.bits)])
        bits = np.hstack([part.bits[rows] for part, rows in zip(parts, table.T, strict=True)])
        return cls(np.concatenate([part.samples for part in parts]), bits, labels.astype(np.int32))

    def sums(self, columns: np.ndarray, patterns: np.ndarray | slice = slice(None)) -> np.ndarray:
        """(patterns, columns): the sums of the columns over each pattern's samples."""
        bits, step = self.bits[patterns], max(1, _BATCH // len(columns))
        batches = (bits[first : first + step] for first in range(0, len(bits), step))
        return np.vstack([np.unpackbits(b, axis=1, count=len(columns)) @ columns for b in batches])

    def groups(self, design: np.ndarray) -> Iterator[Group]:
        """Each output that has a sample, once. `design` has a row for each of `samples`."""
        width = design.shape[1]
        counts = np.bitwise_count(self.bits).sum(axis=1, dtype=np.int64)
        sizes = np.bincount(self.labels, minlength=len(counts)) * (counts > 0)
        common = sizes >= (_COMMON if np.count_nonzero(sizes) > _COMMON else 1)
        for label in np.flatnonzero(common):
            present = np.unpackbits(self.bits[label], count=len(design)).view(bool)
            rows = design if present.all() else design[present]
            grams = (rows.conj().T @ rows)[None]
            inverses = _inverses(grams)
            outputs = np.flatnonzero(self.labels == label)
            for batch in np.array_split(outputs, 1 + len(outputs) * width // _BATCH):
                yield Group(batch, counts[[label]], grams, inverses)
        rare, step = np.flatnonzero(((sizes > 0) & ~common)[self.labels]), 1 + _BATCH // width**2
        for first in range(0, len(rare), step):
            labels = self.labels[outputs := rare[first : first + step]]
            grams = _grams(design, self.bits[labels])
            yield Group(outputs, counts[labels], grams, _inverses(grams))


def _grams(design: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """Each pattern's Gram matrix: one product of the patterns with the columns' products."""
    width = design.shape[1]
    left, right = np.triu_indices(width)
    halves = np.zeros((len(bits), len(left)), design.dtype)
    step = 1 + _BATCH // max(halves.shape) // 8
    for first in range(0, bits.shape[1], step):
        rows = design[8 * first : 8 * (first + step)]
        present = np.unpackbits(bits[:, first : first + step], axis=1, count=len(rows))
        halves += present @ (rows[:, left].conj() * rows[:, right])
    grams = np.empty((len(bits), width, width), design.dtype)
    grams[:, right, left], grams[:, left, right] = halves.conj(), halves
    return grams


def _inverses(grams: np.ndarray) -> np.ndarray:
    ridge = _RIDGE * np.einsum("scc->sc", grams).real.max(axis=1)
    return np.linalg.inv(grams + ridge[:, None, None] * np.eye(grams.shape[1]))


def _apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    if len(matrices) == 1:
        return matrices[0] @ vectors
    return (matrices @ vectors.T[..., None])[..., 0].T
