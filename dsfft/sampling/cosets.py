"""The grid indices of a lattice's copies."""

import numpy as np

from dsfft.core.compiled import kernel


@kernel
def coset_indices(
    first: int,
    last: int,
    counts: np.ndarray,
    centred: bool,
    generators: np.ndarray,
    origin: np.ndarray,
    shape: np.ndarray,
    starts: np.ndarray,
    axes: np.ndarray,
    steps: np.ndarray,
) -> np.ndarray:
    """The (last − first, dim) indices of these points of a grid's `Lattice`.

    `counts` is the number of steps along each generator. A `centred` one has its origin in the
    middle.
    """
    rank, dim = generators.shape
    length = 1
    for count in counts:
        length *= count
    indices = np.empty((last - first, dim), np.int64)
    digits, point = np.empty(rank, np.int64), np.empty(dim, np.int64)
    for n in range(last - first):
        if n and digits[rank - 1] + 1 < counts[rank - 1]:
            digits[rank - 1] += 1
            for i in range(dim):
                moved = point[i] + generators[rank - 1, i]
                point[i] = moved - shape[i] if moved >= shape[i] else moved
        else:
            copy, rest = divmod(first + n, length)
            for i in range(dim):
                point[i] = origin[i]
            if copy:
                for entry in range(starts[copy - 1], starts[copy]):
                    point[axes[entry]] += steps[entry]
            for j in range(rank - 1, -1, -1):
                rest, digits[j] = divmod(rest, counts[j])
                times = digits[j] - (length // 2 if centred else 0)
                for i in range(dim):
                    # The product may wrap, but its distance from a nearby multiple does not.
                    laps = int(times * (generators[j, i] / shape[i]))
                    point[i] = (point[i] + times * generators[j, i] - laps * shape[i]) % shape[i]
        for i in range(dim):
            indices[n, i] = point[i]
    return indices
