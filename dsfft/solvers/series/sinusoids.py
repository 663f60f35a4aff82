"""Sinusoids at any times: their values, their sums, and their products with data."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from dsfft.solvers.series.series import Cells, indicators

# Entries of the (lines, cells) arrays that are built at once, which stay in the cache.
_BLOCK = 2**16


def waves(frequencies: np.ndarray, times: np.ndarray, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """cos and sin of 2π·f·t, each (frequencies, times). float32 is ten times as fast."""
    turns = frequencies[:, None] * times
    turns -= np.rint(turns)
    angles = turns.astype(dtype, copy=False)
    angles *= 2 * np.pi
    return np.cos(angles), np.sin(angles)


def blocks(size: int, lines: int) -> Iterator[slice]:
    step = max(1024, _BLOCK // max(1, lines))
    return (slice(first, first + step) for first in range(0, size, step))


def synthesis(frequencies: np.ndarray, coefficients: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Σⱼ Re(c[j]·exp(2πi·f[j]·t)), (times, outputs)."""
    total = np.zeros((len(times), coefficients.shape[1]))
    for block in blocks(len(times), len(frequencies)):
        cos, sin = waves(frequencies, times[block], np.float64)
        total[block] = cos.T @ coefficients.real - sin.T @ coefficients.imag
    return total


def synthesis_at(frequencies: np.ndarray, coefficients: np.ndarray, cells: Cells) -> np.ndarray:
    """The same, (cells,), each for its own output."""
    return synthesis(frequencies, coefficients, cells.times)[
        np.arange(len(cells.times)), cells.outputs
    ]


def correlate(
    frequencies: np.ndarray,
    cells: Cells,
    strengths: np.ndarray,
    outputs: int,
    dtype: Any = np.float32,
) -> Any:
    """Σ strengths·exp(−2πi·f·t) over each output's cells, (outputs, frequencies)."""
    sums = np.zeros((outputs, len(frequencies)), complex)
    for block in blocks(len(strengths), len(frequencies)):
        cos, sin = waves(frequencies, cells.times[block], dtype)
        pulls = (indicators(cells.outputs[block], outputs) * strengths[block]).astype(dtype)
        sums += pulls @ cos.T - 1j * (pulls @ sin.T)
    return sums
