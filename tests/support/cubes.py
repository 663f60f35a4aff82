"""Cubes of planted tides, and least squares at their true frequencies."""

from typing import NamedTuple

import numpy as np

#: In hours: M2, K1, S2, O1, N2, P1, K2 and Q1.
PERIODS = np.array(
    [12.420601, 23.934470, 12.0, 25.819342, 12.658348, 24.065890, 11.967235, 26.868357]
)
SIZES = np.array([1.0, 0.55, 0.45, 0.4, 0.2, 0.18, 0.12, 0.08])


class Tides(NamedTuple):
    """`maps` holds the (lines, y, x) coefficients at the positive `cycles`, and NaN on land."""

    values: np.ndarray
    cycles: np.ndarray
    maps: np.ndarray


def tides(steps, side, *, seed=0, noise=0.1, lines=8, level=3.0, dtype="f4"):
    rng = np.random.default_rng(seed)
    y, x = np.mgrid[0 : 1 : side * 1j, 0 : 1 : side * 1j]
    a, b, c, d = rng.normal(size=(4, lines, 1, 1))
    size = SIZES[:lines, None, None] / 2 * (1 + 0.5 * np.sin(3 * (a * x + b * y)))
    maps = size * np.exp(2j * (c * x + d * y + 9 * a))
    maps[:, (x - 0.2) ** 2 + (y - 0.1) ** 2 < 0.15] = np.nan
    cycles = steps / PERIODS[:lines]
    values = level + signal(steps, cycles, maps)
    values += noise * rng.standard_normal(values.shape, np.float32)
    return Tides(values.astype(dtype), cycles, maps)


def signal(steps, cycles, maps):
    phases = 2 * np.pi * np.outer(np.arange(steps) / steps, cycles)
    design = 2 * np.hstack([np.cos(phases), -np.sin(phases)])
    return np.tensordot(design, np.concatenate([maps.real, maps.imag]), 1)


def least_squares(values, cycles):
    """The coefficients at these frequencies beside a level, position by position."""
    phases = 2 * np.pi * np.outer(np.arange(len(values)) / len(values), cycles)
    design = np.column_stack([2 * np.cos(phases), -2 * np.sin(phases), np.ones(len(values))])
    flat = values.reshape(len(values), -1).astype(float)
    weights, gaps = np.linalg.pinv(design) @ flat, np.isnan(flat)
    for at in np.flatnonzero(gaps.any(axis=0) & ~gaps.all(axis=0)):
        weights[:, at] = np.linalg.lstsq(design[~gaps[:, at]], flat[~gaps[:, at], at])[0]
    real, imaginary = np.split(weights[:-1], 2)
    return (real + 1j * imaginary).reshape(-1, *values.shape[1:])


def matched(spectrum, cycles):
    """For each true line, the error of the nearest frequency in bins, and its map."""
    offsets = spectrum.frequencies[:, 0] - np.asarray(cycles)[:, None]
    return np.abs(offsets).min(axis=1), np.asarray(spectrum.coefficients)[np.abs(offsets).argmin(1)]


def rms(values):
    return np.sqrt(np.nanmean(np.abs(values) ** 2))
