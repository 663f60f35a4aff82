"""Arrays with known spectra, the measured data, and comparisons with `numpy.fft.fftn`."""

import os
from pathlib import Path

import numpy as np
import pytest

DATA = Path(os.environ.get("DSFFT_DATA") or "no such folder")


def measured(name):
    """The path of the measured file whose name starts so."""
    if not DATA.is_dir():
        pytest.skip("DSFFT_DATA names no folder of measured data")
    return next(DATA.glob(f"{name}_*"))


def sparse_array(shape, k, seed=0, real=False):
    """k random modes of magnitude 1, or their real part."""
    rng = np.random.default_rng(seed)
    dense = np.zeros(shape, dtype=complex)
    dense.flat[rng.choice(dense.size, k, replace=False)] = np.exp(2j * np.pi * rng.random(k))
    x = np.fft.ifftn(dense, norm="forward")
    return x.real.copy() if real else x


def tones(shape, frequencies, amplitudes):
    """The sum of a·exp(2πi w·index / shape), for fractional frequencies w."""
    grid = np.indices(shape, sparse=True)
    return sum(
        a * np.exp(2j * np.pi * sum(w * i / n for w, i, n in zip(row, grid, shape, strict=True)))
        for row, a in zip(frequencies, amplitudes, strict=True)
    )


def white(shape, seed=0):
    return np.random.default_rng([seed, 1]).normal(size=shape)


def scatter(spectrum, shape):
    """The spectrum as the array that `fftn` would give."""
    dense = np.zeros(shape, dtype=complex)
    np.add.at(dense, tuple(spectrum.frequencies.T), spectrum.coefficients)
    return dense


def assert_spectrum(spectrum, x, atol=1e-11):
    """Every bin of `fftn` agrees, those that were not returned too."""
    error = scatter(spectrum, x.shape) - np.fft.fftn(x, norm="forward")
    assert abs(error).max() <= atol


def assert_largest(spectrum, x, k, share=1e-12):
    """The modes are the k largest of `fftn`, to a share of the largest."""
    dense = np.fft.fftn(x, norm="forward")
    sizes = np.sort(abs(dense), axis=None)[::-1][:k]
    count = len(spectrum.coefficients)
    assert count == k or (np.isrealobj(x) and count == k - 1)
    assert len(np.unique(spectrum.frequencies, axis=0)) == count
    error = spectrum.coefficients - dense[tuple(spectrum.frequencies.T)]
    assert abs(error).max() <= share * sizes[0]
    assert abs(abs(spectrum.coefficients) - sizes[:count]).max() <= share * sizes[0]


def fit_error(spectrum, x):
    """‖x − fit‖ / ‖x − mean‖ over the measured entries."""
    fit, kept = np.fft.ifftn(scatter(spectrum, x.shape), norm="forward"), ~np.isnan(x)
    return np.linalg.norm((x - fit)[kept]) / np.linalg.norm(x[kept] - x[kept].mean())
