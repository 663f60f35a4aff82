"""How a tone between the bins of a DFT leaks into all of them."""

import numpy as np

from dsfft.core.problem import Problem

# Entries of a (bins, tones) matrix that are built at once: 16 MB.
_BLOCK = 2**20
# Coefficients returned when k is not given. The rest of one 1-D tone is then under 0.5% RMS.
MAX_TERMS = 10_000
# Candidates per coefficient wanted: tails of several tones can add up to pass one that is larger.
_SPARE = 4


def dirichlet(offsets: np.ndarray, length: int, whole: np.ndarray | int = 0) -> np.ndarray:
    """The mean of exp(2πi·x·n/length) over n = 0 .. length − 1, at x = offsets + whole.

    This is the DFT coefficient that a unit tone gives to the bin x below it. `whole` holds
    integers, broadcast against `offsets`, so that a large offset need not round a small fraction.
    """
    nearest = np.rint(offsets)
    fraction = offsets - nearest
    half = length // 2
    x = ((nearest.astype(np.int64) + whole + half) % length - half) + fraction
    # Under this the kernel is 1 to rounding, and the cotangent would overflow.
    on_bin = np.abs(x) < 1e-100
    scale = np.exp(1j * np.pi * fraction) * np.sin(np.pi * fraction) / length
    cotangent = 1 / np.tan(np.where(on_bin, 1.0, x) * (np.pi / length))
    return np.where(on_bin, 1.0, scale * (cotangent - 1j))


def coefficients_at(
    problem: Problem, frequencies: np.ndarray, amplitudes: np.ndarray, bins: np.ndarray
) -> np.ndarray:
    """The (n,) DFT coefficients of a sum of (tones, dim) tones at (n, dim) bins, whole or not."""
    values = np.zeros(len(bins), np.complex128)
    step = max(1, _BLOCK // max(1, len(amplitudes)))
    for top in range(0, len(bins), step):
        rows = bins[top : top + step]
        kernel = np.ones((len(rows), len(amplitudes)), np.complex128)
        for axis, length in enumerate(problem.shape):
            distinct, index = np.unique(rows[:, axis], return_inverse=True)
            whole = np.rint(distinct)
            offsets = frequencies[:, axis] - np.rint(frequencies[:, axis])
            if bins.dtype.kind == "f":
                offsets = offsets - (distinct - whole)[:, None]
            steps = (np.rint(frequencies[:, axis]) - whole[:, None]).astype(np.int64)
            kernel *= dirichlet(offsets, length, steps)[index]
        values[top : top + step] = kernel @ amplitudes
    return values


def mean_power(problem: Problem, frequencies: np.ndarray, amplitudes: np.ndarray) -> float:
    """The mean of |x|² over the whole grid, for a sum of tones."""
    if np.array_equal(frequencies, np.rint(frequencies)):
        return float(np.vdot(amplitudes, amplitudes).real)
    overlaps = coefficients_at(problem, frequencies, amplitudes, frequencies)
    return float(np.vdot(amplitudes, overlaps).real)


def expand(
    problem: Problem,
    frequencies: np.ndarray,
    amplitudes: np.ndarray,
    k: int | None,
    floor: float = 0.0,
) -> tuple[np.ndarray, np.ndarray]:
    """The largest DFT coefficients of a sum of tones: (n, dim) int64 bins and (n,) values.

    They are largest first and exceed `floor`. There are at most k + 1 (a spare one shows whether k
    splits a ± pair), or without k at most MAX_TERMS more than there are tones.
    """
    wanted = MAX_TERMS + len(amplitudes) if k is None else k + 1
    if np.array_equal(frequencies, np.rint(frequencies)):
        bins, values = problem.centre(frequencies.astype(np.int64)), amplitudes
    else:
        limit = _SPARE * wanted + len(amplitudes)
        level = float(np.abs(amplitudes).max())
        lowest = max(floor / _SPARE, level * 1e-16)
        while True:
            level = max(level / 4, lowest)
            bins = _bins_above(problem, frequencies, np.abs(amplitudes), level, limit)
            if len(bins) >= limit or level == lowest:
                break
        bins = np.unique(problem.centre(bins), axis=0)
        values = coefficients_at(problem, frequencies, amplitudes, bins)
    order = np.argsort(-np.abs(values), kind="stable")[:wanted]
    order = order[np.abs(values[order]) > floor]
    return bins[order], values[order]


def _bins_above(
    problem: Problem, frequencies: np.ndarray, sizes: np.ndarray, level: float, limit: int
) -> np.ndarray:
    """The bins, at most `limit` and with repeats, to which one tone alone gives over `level`."""
    bins = np.rint(frequencies).astype(np.int64)
    fractions = frequencies - bins
    nearest = [np.abs(dirichlet(fractions[:, i], n)) for i, n in enumerate(problem.shape)]
    sizes = sizes * np.prod(nearest, axis=0)
    tones = np.arange(len(sizes))
    for axis, length in enumerate(problem.shape):
        fraction = fractions[tones, axis]
        # A bin j away gets at most π/2 · |fraction| / (|j| − 1/2) of what the nearest one does.
        reach = np.minimum(np.pi / 2 * np.abs(fraction) * sizes / level + 0.5, limit)
        counts = np.minimum(2 * reach.astype(np.int64) + 1, length)
        parent = np.repeat(np.arange(len(counts)), counts)
        steps = np.arange(len(parent)) - (np.cumsum(counts) - counts + counts // 2)[parent]
        gain = np.abs(dirichlet(fraction[parent], length, -steps)) / nearest[axis][tones[parent]]
        sizes = sizes[parent] * gain
        kept = np.flatnonzero(sizes > level)
        if len(kept) > limit:
            kept = kept[np.argpartition(-sizes[kept], limit)[:limit]]
        sizes, tones, bins = sizes[kept], tones[parent[kept]], bins[parent[kept]]
        bins[:, axis] += steps[kept]
    return bins
