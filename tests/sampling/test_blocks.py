"""What a box reports, against sums and FFTs written out in full."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from dsfft import open_array
from dsfft.sampling.blocks import Blocks, slices
from dsfft.sampling.peaks import centroids, cross
from dsfft.sampling.window import Window
from tests.support.computed import Tones, random_tones

SHAPES = st.lists(st.integers(1, 9), min_size=1, max_size=4).map(tuple)


def scene(shape, real):
    """A window, some tones, a box's origin, and the box's entries."""
    array = tuple(5 * side + 2 for side in shape)
    frequencies, amplitudes = random_tones(array, 3, off_grid=True)
    origin = 2 * np.array(shape)
    points = np.moveaxis(np.indices(shape), 0, -1) + origin
    values = np.exp(2j * np.pi * (points / array) @ frequencies.T) @ amplitudes
    window = Window(array, shape, real)
    local = amplitudes * window.phases(frequencies, origin[None])
    return window, frequencies, local, 2 * values.real if real else values


@settings(max_examples=40)
@given(SHAPES, st.booleans())
def test_tones_are_rendered(shape, real):
    window, frequencies, local, values = scene(shape, real)
    np.testing.assert_allclose(window.render(frequencies, local[0]), values, atol=1e-12)
    rows, columns = window.halves
    folded = (rows[:, None] + columns).reshape(*window.padded, -1)
    np.testing.assert_array_equal(np.moveaxis(folded, -1, 0), np.indices(window.padded))


@settings(max_examples=40)
@given(SHAPES, st.booleans())
def test_leakage_and_picked_bins_are_the_fft(shape, real):
    window, frequencies, local, values = scene(shape, real)
    bins, expected = np.arange(window.size), np.fft.fftn(values, norm="forward").ravel()
    np.testing.assert_allclose(window.pick(window.transform(values), bins), expected, atol=1e-12)
    leaked = window.leakage(frequencies, local, bins)[0]
    leaked = leaked + real * leaked[window.mirror(bins)].conj()
    np.testing.assert_allclose(leaked, expected, atol=1e-12)


def test_phases_keep_their_precision_on_the_longest_axis():
    length, w, n = 2**50 - 27, 2**48 + 12345, 2**49 + 987654321
    phase = Window((length,), (8,), False).phases(np.array([[float(w)]]), np.array([[n]]))
    assert abs(phase[0, 0] - np.exp(2j * np.pi * (w * n % length / length))) < 1e-14


def test_a_centroid_is_the_frequency_of_a_lone_tone():
    tones = Tones((900, 700), [[123.4, -56.7]], [2j])
    window = Window(tones.shape, (30, 20), False)
    peak = window.nearest(tones.frequencies)
    values = window.pick(window.transform(tones.block((60, 40), (30, 20))), cross(window, peak))
    centre, spread = centroids(window, peak, values[:, None], np.ones((1, 1, 2, 3), bool))
    np.testing.assert_allclose(centre, tones.frequencies, atol=1e-9)
    assert spread.max() < 1e-9


def measure(data, shape, origin, frequencies=(), amplitudes=()):
    frequencies = np.reshape(frequencies, (-1, data.ndim)).astype(float)
    request = Blocks(
        shape, np.array([origin]), 1, frequencies, np.array(amplitudes, complex), np.arange(5), 16
    )
    window, rows = Window(data.shape, shape, False), request.measure(open_array(data), 0, 1)
    return window, rows, request.unpack(window, rows)


def test_a_box_sends_back_only_the_peaks_that_are_not_yet_known():
    tones = Tones((512, 512), [[40, -100], [-200, 8], [77, 131]], [3, 2, 1], noise=0.5)
    data, origin = tones.dense(), np.array([128, 256])
    window, rows, readings = measure(data, (128, 128), origin, tones.frequencies[:1], [3])
    box = data[slices(origin, window.shape)]
    assert rows.nbytes < box.nbytes / 100
    found = readings.peaks[0, readings.heights[0] > 0]
    np.testing.assert_array_equal(found, window.nearest(tones.frequencies[1:]))
    assert readings.energy[0] == pytest.approx(np.sum(np.abs(box) ** 2))
    assert readings.error[0] / box.size == pytest.approx(2**2 + 1 + 0.5**2, rel=0.02)
    assert readings.floors.mean() * box.size == pytest.approx(0.5**2, rel=0.1)
    np.testing.assert_array_equal(readings.probes[0], box.ravel()[readings.spots[0]])


def test_gaps_and_the_edge_are_not_counted_and_an_empty_box_is_of_no_use():
    data = Tones((100, 100), [[3, 4]], [1]).dense()
    data[:32, :32], data[80, 80] = np.nan, np.nan
    assert measure(data, (32, 32), [72, 72])[2].count[0] == 28 * 28 - 1
    empty = measure(data, (32, 32), [0, 0])[2]
    assert empty.count[0] == 0 and empty.doubt[0] == np.inf and (empty.spots == -1).all()
