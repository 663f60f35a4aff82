"""The modes of one axis as waves, each with a period, an amplitude and a phase."""

from collections.abc import Sequence

import numpy as np

from dsfft.views.base import Columns

_TIME_UNITS = {"yr": 365.25 * 86400, "d": 86400.0, "h": 3600.0, "min": 60.0}


def wave_columns(
    frequencies: np.ndarray, coefficients: np.ndarray, real: bool, suffixes: Sequence[str] = ("",)
) -> Columns:
    """A row per wave, from (modes,) frequencies and (modes, outputs) coefficients.

    The signal is the sum of amplitude·exp(i(2π·frequency·x + phase)), or its real part. So a real
    signal's modes at f and −f make one wave, and a constant has an infinite period.
    """
    if real:
        coefficients = np.where(frequencies[:, None] < 0, coefficients.conj(), coefficients)
        frequencies, first, wave = np.unique(
            np.abs(frequencies), return_index=True, return_inverse=True
        )
        summed = np.zeros((len(frequencies), coefficients.shape[1]), complex)
        np.add.at(summed, wave, coefficients)
        order = np.argsort(first)
        frequencies, coefficients = frequencies[order], summed[order]
    with np.errstate(divide="ignore"):
        columns = {"frequency": frequencies + 0.0, "period": 1 / np.abs(frequencies)}
    for suffix, a in zip(suffixes, coefficients.T, strict=True):
        columns |= {f"amplitude{suffix}": np.abs(a), f"phase{suffix}": np.angle(a)}
    return columns


def familiar(period: float, unit: str) -> tuple[float, str]:
    """The unit in which people would give a period, and its size in `unit`.

    Dates are read as seconds, and nobody says that a tide returns after 44,714 s.
    """
    if unit == "s":
        for name, size in _TIME_UNITS.items():
            if period >= 2 * size:
                return size, name
    return 1.0, "deg" if unit.startswith("degree") else unit


def period_text(period: float, unit: str, digits: int = 4) -> str:
    """A period for a label, such as "12.42 h"."""
    size, unit = familiar(period, unit)
    period /= size
    whole = 10 ** (digits - 1) <= period < 1e9
    return f"{period:{',.0f' if whole else f'.{digits}g'}} {unit}".strip()
