"""Sparse arrays through `transform`, with the chunks counted at the store."""

from itertools import cycle

import numpy as np
import pytest

import dsfft
from dsfft.core.errors import IncompleteWarning
from tests.support.computed import Tones, computed, errors, planted, random_tones

pytestmark = pytest.mark.slow

CUBE, BRICK = (1024,) * 3, (32,) * 3
PLANE, TILE = (8192, 8192), (128, 256)


def survey(tones, chunks, k=None, **options):
    """The spectrum, and the chunks that the store served for the search and its check."""
    array, reads = computed(tones, chunks)
    spectrum = dsfft.transform(array, k, blind_spot=1, **options)
    assert spectrum.report.method == "boxes"
    assert spectrum.report.chunks_read == reads.total()
    return spectrum, reads.total()


LAYOUTS = {
    "long": ((2**40,), (2**16,), 24),
    "prime": ((1_000_000_007,), (10_007,), 64),
    "odd and ragged": ((10_007, 9973), (197, 231), 14),
    "rows": ((40_000, 40_000), (1, 40_000), 18),
    "tiny chunks": ((2**24, 2**24), (64, 64), 232),
    "cube": (CUBE, BRICK, 14),
    "time steps": ((3650, 180, 360), (1, 180, 360), 20),
    "time series": ((4000, 500, 500), (4000, 4, 4), 14),
    "colour": ((8000, 8000, 3), (128, 128, 3), 14),
    "axis of one": ((8000, 1, 8000), (256, 1, 128), 14),
    "4-D": ((1000, 37, 180, 360), (1, 1, 180, 360), 18),
    "5-D": ((61, 50, 43, 70, 64), (8,) * 5, 16),
}


def in_turn(*kinds):
    """Each layout, with each (dtype, k) in turn."""
    cases = [(layout, *kind) for layout, kind in zip(LAYOUTS, cycle(kinds))]
    return pytest.mark.parametrize(("layout", "dtype", "k"), cases)


@in_turn(("float64", None), ("complex64", 10))
def test_clean_data_is_exact(layout, dtype, k):
    shape, chunks, most = LAYOUTS[layout]
    tones = planted(shape, 10, dtype)
    spectrum, reads = survey(tones, chunks, k)
    frequency, coefficient = errors(spectrum, tones)
    assert spectrum.report.status == "exact" and spectrum.frequencies.dtype == np.int64
    assert frequency == 0 and coefficient < (1e-7 if k else 1e-11) and reads <= most


@in_turn(("complex64", None), ("float32", 20))
def test_noisy_data_gives_its_modes_and_its_noise(layout, dtype, k):
    shape, chunks, most = LAYOUTS[layout]
    tones = planted(shape, 10, dtype, noise=1, seed=1)
    spectrum, reads = survey(tones, chunks, k, seed=1)
    report, (frequency, coefficient) = spectrum.report, errors(spectrum, tones)
    assert report.status == "approximate" and reads <= most
    assert frequency == 0 and coefficient < 4 * report.standard_error < 0.03
    assert report.noise == pytest.approx(1, rel=0.1)
    assert report.residual == pytest.approx(1 / np.sqrt(1 + (5 if k else 10)), rel=0.06)


def test_adjacent_pairs():
    frequencies, amplitudes = random_tones(CUBE, 12)
    frequencies[6:] = frequencies[:6] + np.tile(np.eye(3, dtype=int), (2, 1))
    tones = Tones(CUBE, frequencies, amplitudes, "complex64", 1)
    spectrum, reads = survey(tones, BRICK)
    assert errors(spectrum, tones)[0] == 0 and reads <= 24


def test_modes_that_all_share_one_peak():
    tones = planted(CUBE, 10, "complex64", noise=0.1, within=8)
    spectrum, reads = survey(tones, BRICK)
    assert errors(spectrum, tones)[0] == 0 and reads <= 32
    assert 0.8 < spectrum.report.residual / (0.1 / np.sqrt(10)) < 1.3


def test_the_mean_and_the_highest_frequencies_of_real_data():
    frequencies = [[512, 0, 512], [0, 0, 0], [512, 3, 4], [1, 0, 0]]
    tones = Tones(CUBE, frequencies, [1, 280, 1j, 1], "float64")
    spectrum, _ = survey(tones, BRICK)
    assert spectrum.report.status == "exact" and max(errors(spectrum, tones)) < 1e-11


@pytest.mark.parametrize("depth", [1, 3])
def test_a_line_with_an_amplitude_of_its_own_in_each_channel(depth):
    frequencies = [[channel, *w] for w in ([700, -31], [-5, 2222]) for channel in (-1, 0, 1)]
    tones = Tones((3, *PLANE), frequencies, [1, 2j, 0.5, -1, 0.3, 1j], "float64")
    spectrum, _ = survey(tones, (depth, 128, 128))
    assert spectrum.report.status == "exact" and max(errors(spectrum, tones)) < 1e-11


def test_a_pattern_of_neighbouring_modes_that_swings_as_one():
    pattern, amplitudes = random_tones((180, 360), 9, within=1)
    tones = Tones((3650, 180, 360), np.c_[np.full(9, 10), pattern], amplitudes, "float32", 1)
    spectrum, reads = survey(tones, (1, 180, 360))
    assert errors(spectrum, tones)[0] == 0 and reads <= 40


def test_crowded_modes_that_raise_the_floor_are_not_taken_for_red_noise():
    frequencies = [[-11, 1, -2], [-5, 0, 2], [-4, 0, 0], [10, -1, -1], [31, -2, 1]]
    tones = Tones((512, 32, 64), frequencies, np.ones(5), "complex64")
    spectrum, _ = survey(tones, (32, 4, 32))
    assert spectrum.report.status == "exact" and errors(spectrum, tones)[0] == 0


def decades(count, span, dtype="complex128", noise=0.0):
    frequencies, phases = random_tones(CUBE, count)
    return Tones(CUBE, frequencies, phases * np.logspace(0, -span, count), dtype, noise)


def test_magnitudes_over_ten_decades():
    tones = decades(8, 10)
    spectrum, reads = survey(tones, BRICK)
    assert spectrum.report.status == "exact" and max(errors(spectrum, tones)) < 1e-13
    assert reads <= 40


def test_a_small_k_gives_the_largest_and_counts_the_others_in_the_residual():
    tones = decades(15, 2)
    spectrum, _ = survey(tones, BRICK, 5)
    np.testing.assert_array_equal(spectrum.frequencies, tones.frequencies[:5])
    powers = np.abs(tones.amplitudes) ** 2
    assert spectrum.report.status == "approximate"
    assert spectrum.report.residual == pytest.approx(np.sqrt(powers[5:].sum() / powers.sum()), 0.02)


def test_tol_stops_early():
    loose, few = survey(decades(8, 10), BRICK, tol=1e-2)
    assert loose.report.status == "approximate" and loose.report.residual <= 1e-2 and few <= 14


def test_modes_too_faint_for_one_chunk_get_larger_boxes():
    tones = planted(CUBE, 5, "complex64", noise=25)
    spectrum, reads = survey(tones, BRICK)
    assert errors(spectrum, tones)[0] == 0 and 32 < reads <= 130


@pytest.mark.parametrize(
    ("shape", "chunks", "dtype"),
    [((2**36,), (2**17,), "float32"), (PLANE, TILE, "complex64"), (CUBE, BRICK, "float32")],
)
def test_lines_between_the_bins(shape, chunks, dtype):
    tones = planted(shape, 10, dtype, noise=1, off_grid=True)
    spectrum, reads = survey(tones, chunks, off_grid=True)
    frequency, coefficient = errors(spectrum, tones)
    assert frequency < 0.01 and coefficient < 0.02 and reads <= 18


def test_clean_lines_between_the_bins_are_exact_only_as_lines():
    tones = planted(CUBE, 5, "float64", off_grid=True)
    lines, _ = survey(tones, BRICK, off_grid=True)
    assert lines.report.status == "exact" and max(errors(lines, tones)) < 1e-10
    assert survey(tones, BRICK)[0].report.status == "approximate"


@pytest.mark.parametrize("dtype", ["float32", "complex128"])
def test_a_line_midway_between_two_bins_of_a_box_is_found_once(dtype):
    tones = Tones((400, 180, 360), [[37.3, 5.5, -11], [-90, 40.5, 60.5]], [1, 1], dtype)
    lines, _ = survey(tones, (1, 180, 360), off_grid=True)
    assert lines.report.status == "exact" and max(errors(lines, tones)) < 1e-6


@pytest.mark.parametrize(("shape", "chunks"), [((2**22,), (2**15,)), ((2048, 2048), (128, 128))])
def test_by_default_lines_between_the_bins_give_the_largest_dft_coefficients(shape, chunks):
    tones = planted(shape, 6, "float64", off_grid=True)
    spectrum, _ = survey(tones, chunks, 100)
    truth = np.fft.fftn(tones.dense(), norm="forward")
    sizes = -np.sort(-np.abs(truth), axis=None)
    np.testing.assert_allclose(spectrum.coefficients, truth[*spectrum.frequencies.T], atol=1e-9)
    np.testing.assert_allclose(np.abs(spectrum.coefficients), sizes[:100], atol=1e-9)
    left = np.linalg.norm(sizes[100:]) / np.linalg.norm(sizes)
    assert spectrum.report.residual == pytest.approx(left, rel=0.02)


def scattered(values, origin):
    return np.where(np.random.default_rng(origin).random(values.shape) < 0.3, np.nan, values)


def absent(values, origin):
    return values * (np.nan if np.random.default_rng(origin).random() < 0.4 else 1)


def coast(values, origin):
    y, x = np.indices(values.shape, sparse=True)
    return np.where(np.sin(y / 17) + np.cos(x / 23) > 0.6, np.nan, values)


@pytest.mark.parametrize("noise", [0, 1])
@pytest.mark.parametrize("gaps", [scattered, absent, coast])
def test_gaps_are_left_out(gaps, noise):
    tones = planted(PLANE, 6, "float64", noise, change=gaps)
    spectrum, reads = survey(tones, TILE)
    frequency, coefficient = errors(spectrum, tones)
    assert frequency == 0 and coefficient < (0.02 if noise else 1e-10) and reads <= 20
    assert spectrum.report.status == ("approximate" if noise else "exact")
    assert 0.1 < spectrum.report.missing / spectrum.report.samples < 0.7


@pytest.mark.parametrize("boxes", [0.5, 1, 3, 7])
def test_max_bytes_is_a_hard_cap(boxes):
    with pytest.warns(IncompleteWarning, match="Raise max_bytes"):
        spectrum, reads = survey(planted(CUBE, 5, "float32", 1), BRICK, max_bytes=boxes * 2**17)
    assert reads == int(boxes) and spectrum.report.bytes_read == reads * 2**17


def test_max_samples_is_met_with_parts_of_chunks():
    tones = planted(CUBE, 5, "float32", 0.1)
    spectrum, _ = survey(tones, BRICK, max_samples=100_000)
    assert spectrum.report.samples <= 100_000 and errors(spectrum, tones)[0] == 0
    crowded = planted(CUBE, 10, "float32", 0.1, within=8)
    with pytest.warns(IncompleteWarning, match="Raise max_samples"):
        assert survey(crowded, BRICK, max_samples=100_000)[0].report.samples <= 100_000
