"""Exact phases, as fractions of a turn in uint64: integer overflow then takes the modulus.

A vector of fractions is held as `high` (units of 2^-64) and `low`, the float that is left over.
`low` matters only for large frequencies, and is empty when there are none.
"""

import numpy as np

from dsfft.bases.synthesis import TURN
from dsfft.core.compiled import fused_kernel, inlined_kernel, kernel

_STEPS = np.outer([1, 1j, -1, -1j], np.exp(2j * np.pi * np.arange(64) / 256)).ravel()


@kernel
def fractions(numerators: np.ndarray, denominators: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`synthesis.fractions` for vectors, compiled."""
    high = np.empty(len(numerators), np.uint64)
    low = np.empty(len(numerators), np.float64)
    for i in range(len(numerators)):
        denominator = denominators[i]
        guess = np.uint64(numerators[i] % denominator / denominator * TURN)
        # numerator·2^64 wraps to zero, which leaves the exact remainder of the guess.
        error = -np.int64(guess * np.uint64(denominator)) / denominator
        high[i] = guess + np.uint64(np.int64(np.rint(error)))
        low[i] = (error - np.rint(error)) / TURN
    return high, low


@kernel
def from_float(turns: float) -> np.uint64:
    """Any number of turns as a phase."""
    return np.uint64(np.int64((turns - np.rint(turns)) * (TURN / 2))) * np.uint64(2)


@inlined_kernel
def dot(w: np.ndarray, high: np.ndarray, low: np.ndarray, first: int) -> np.uint64:
    """The phase of frequency w against the fractions that begin at `first`."""
    phase = np.uint64(0)
    for i in range(len(w)):  # a signed index could be negative, which would rule out SIMD
        phase += np.uint64(w[i]) * high[np.uint64(first + i)]
    if len(low):
        rest = 0.0
        for i in range(len(w)):
            rest += w[i] * low[first + i]
        phase += from_float(rest)
    return phase


@fused_kernel
def cis(phase: np.uint64) -> complex:
    """exp(2πi·phase): a table, and a series that is exact to rounding within half its step."""
    step = (phase + np.uint64(2**55)) >> np.uint64(56)
    x = np.int64(phase - (step << np.uint64(56))) * (2 * np.pi / TURN)
    square = x * x
    cos = 1 + square * (-1 / 2 + square * (1 / 24 - square * (1 / 720)))
    sin = x * (1 + square * (-1 / 6 + square * (1 / 120 - square * (1 / 5040))))
    return _STEPS[step] * complex(cos, sin)
