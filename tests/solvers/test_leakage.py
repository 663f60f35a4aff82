import numpy as np
import pytest

from dsfft.bases.leakage import dirichlet, expand, mean_power
from dsfft.core.problem import Problem


def tones(shape, count, seed):
    rng = np.random.default_rng(seed)
    frequencies = (rng.random((count, len(shape))) - 0.5) * shape
    frequencies[0] = np.floor(frequencies[0])
    amplitudes = rng.normal(size=count) + 1j * rng.normal(size=count)
    turns = (np.moveaxis(np.indices(shape), 0, -1) / shape) @ frequencies.T
    return frequencies, amplitudes, np.exp(2j * np.pi * turns) @ amplitudes


@pytest.mark.parametrize("length", [1, 2, 7, 64])
def test_dirichlet_is_the_mean_of_a_tone(length):
    offsets = np.array([0, 1e-13, 0.5, -0.5, 3, length, -length + 1e-9, 2.25, -70.3])
    direct = np.exp(2j * np.pi * np.outer(offsets, np.arange(length)) / length).mean(axis=1)
    np.testing.assert_allclose(dirichlet(offsets, length), direct, atol=1e-13)


@pytest.mark.parametrize("shape", [(5000,), (60, 71), (16, 1, 2, 33), (4, 3)])
@pytest.mark.parametrize("k", [1, 10, 200])
def test_expansion_gives_the_largest_entries_of_fftn(shape, k):
    frequencies, amplitudes, x = tones(shape, 6, seed=k)
    dense = np.fft.fftn(x, norm="forward")
    bins, values = expand(Problem("array", shape), frequencies, amplitudes, k)
    np.testing.assert_allclose(values, dense[tuple(bins.T)], atol=1e-11)
    best = np.sort(np.abs(dense).ravel())[::-1][:k]
    np.testing.assert_allclose(np.abs(values[:k]), best, atol=1e-11)


def test_expansion_without_k_stops_at_the_floor():
    frequencies, amplitudes, x = tones((4096,), 3, seed=1)
    _, values = expand(Problem("array", x.shape), frequencies, amplitudes, None, floor=0.01)
    assert len(values) == (np.abs(np.fft.fft(x, norm="forward")) > 0.01).sum()


def test_mean_power_counts_the_overlap_of_tones():
    frequencies, amplitudes, x = tones((5, 6), 8, seed=2)
    power = mean_power(Problem("array", x.shape), frequencies, amplitudes)
    assert power == pytest.approx(np.mean(np.abs(x) ** 2))
