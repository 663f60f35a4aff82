"""From the modes that were found to the modes that are returned."""

import numpy as np

from dsfft.core.problem import Problem

# Fitted frequencies of a ± pair agree far better than this many bins, and distinct lines cannot.
_OFF_GRID_STEP = 2.0**-20


def largest(
    problem: Problem, frequencies: np.ndarray, coefficients: np.ndarray, k: int | None, real: bool
) -> tuple[np.ndarray, np.ndarray, bool]:
    """At most k modes, largest first, and whether they sum to a real signal.

    A real signal's modes come in conjugate pairs: a missing partner is added, and a pair that k
    would split is left out. The one exception is k = 1, which would leave nothing.
    """
    if real and problem.continuous:
        # The lowest frequency of an even bandwidth has no partner in the band.
        inside = (frequencies >= -((problem.lengths - 1) // 2)).all(axis=1)
        frequencies, coefficients = frequencies[inside], coefficients[inside]
    if real and len(coefficients):
        return _largest_pairs(problem, frequencies, coefficients, k)
    order = np.argsort(-np.abs(coefficients), kind="stable")[:k]
    return frequencies.take(order, axis=0), coefficients[order], real


def mirror(problem: Problem, frequencies: np.ndarray) -> np.ndarray:
    """The frequencies of the conjugate modes. On a grid they wrap into the band."""
    if problem.continuous:
        return -frequencies
    # Adding and taking away half a length would round a fractional frequency.
    return np.where(2 * frequencies == -problem.lengths, frequencies, -frequencies)


def _largest_pairs(
    problem: Problem, frequencies: np.ndarray, coefficients: np.ndarray, k: int | None
) -> tuple[np.ndarray, np.ndarray, bool]:
    # Name each pair by its member that is the greater on the first axis where they differ.
    mirrored = mirror(problem, frequencies)
    rows = np.arange(len(frequencies))
    first = (frequencies != mirrored).argmax(axis=1)
    gap = frequencies[rows, first] - mirrored[rows, first]
    flip = gap < 0
    leaders = np.where(flip[:, None], mirrored, frequencies)
    names = np.rint(leaders / _OFF_GRID_STEP) + 0.0 if leaders.dtype.kind == "f" else leaders
    names = np.ascontiguousarray(names).view(f"V{names.shape[1] * names.itemsize}").ravel()
    _, index, group, members = np.unique(
        names, return_index=True, return_inverse=True, return_counts=True
    )
    paired = gap[index] != 0
    imaginary = np.bincount(group, np.where(flip, -coefficients.imag, coefficients.imag))
    means = (np.bincount(group, coefficients.real) + 1j * imaginary * paired) / members

    order = np.argsort(-np.abs(means), kind="stable")
    picks = np.repeat(order, 1 + paired[order])
    second = np.zeros(len(picks), dtype=bool)
    second[1:] = picks[1:] == picks[:-1]
    split = k is not None and k < len(picks) and bool(second[k])
    count = k - 1 if split and k is not None and k > 1 else k
    picks, second = picks[:count], second[:count]
    chosen, values = leaders[index[picks]], means[picks]
    chosen[second] = mirror(problem, chosen[second])
    values[second] = values[second].conj()
    return chosen, values, not (split and k == 1)
