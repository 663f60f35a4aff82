import numpy as np
import pytest

import dsfft
from tests.support.spectra import spectrum_of, spectrum_of_array

ARRAY = np.random.default_rng(0).normal(size=(4, 5))


def test_a_function_takes_points_in_its_own_period():
    spectrum = spectrum_of([[1, -2], [0, 3]], [2, 1j], (8, 8), "function", period=(2.0, 0.5))
    t = np.random.default_rng(1).normal(size=(20, 2)) * 3
    truth = 2 * np.exp(2j * np.pi * (t[:, 0] / 2 - 4 * t[:, 1])) + 1j * np.exp(
        12j * np.pi * t[:, 1]
    )
    np.testing.assert_allclose(spectrum(t), truth, atol=1e-12)
    np.testing.assert_allclose(spectrum([[1, 0]]), [-2 + 1j], atol=1e-14)


def test_an_array_takes_indices_of_any_type_and_gives_real_values():
    spectrum = spectrum_of_array(ARRAY)
    indices = np.stack(np.indices(ARRAY.shape), axis=-1)
    for dtype in (np.int64, np.uint8, np.uint64, np.float32):
        values = spectrum(indices.astype(dtype))
        assert values.dtype == np.float64
        np.testing.assert_allclose(values, ARRAY, atol=1e-14)
    assert spectrum([-1, 7]) == pytest.approx(ARRAY[-1, 2])
    assert spectrum(np.empty((0, 2))).shape == (0,)


def test_one_axis_takes_a_flat_list_or_a_number():
    spectrum = spectrum_of_array(ARRAY[0])
    np.testing.assert_allclose(spectrum(range(5)), ARRAY[0])
    np.testing.assert_allclose(spectrum(np.arange(5)[:, None]), ARRAY[0])
    assert spectrum(3) == pytest.approx(ARRAY[0, 3])


def test_off_grid_lines_continue_between_and_beyond_the_entries():
    t = np.array([-3, 0.5, 250])
    values = spectrum_of([2.25], [1], (100,))(t)
    np.testing.assert_allclose(values, np.exp(2j * np.pi * 2.25 * t / 100), atol=1e-13)


def test_no_modes_is_the_zero_signal():
    assert spectrum_of([], [], (8, 8), "function")([[0.1, 0.2]]).tolist() == [0]


@pytest.mark.parametrize(
    ("points", "kind", "words"),
    [
        (np.zeros((2, 3)), ValueError, r"\(n, 2\).*\(2, 3\)"),
        (1, ValueError, r"\(n, 2\)"),
        ([[1, 2], [3]], ValueError, r"\(n, 2\)"),
        ([[0, 0], [0, np.nan]], ValueError, "point 1"),
        ([[0.5, 1]], ValueError, "whole indices, not 0.5"),
        ([[1j, 0]], TypeError, "real numbers"),
        ([["a", "b"]], TypeError, "real numbers"),
    ],
)
def test_bad_points(points, kind, words):
    with pytest.raises(kind, match=words) as caught:
        spectrum_of_array(ARRAY)(points)
    assert isinstance(caught.value, dsfft.DsfftError)


def test_a_saved_spectrum_reads_the_same(tmp_path):
    spectrum = spectrum_of_array(ARRAY, names=("y", "x"), spacing=(2.0, None), units=("m", ""))
    spectrum.save(tmp_path / "copy.zarr")
    assert repr(dsfft.load(tmp_path / "copy.zarr")) == repr(spectrum)


def test_reports_with_unknown_fields_are_equal(tmp_path):
    spectrum = spectrum_of_array(ARRAY)
    spectrum.save(tmp_path / "copy.zarr")
    loaded = dsfft.load(tmp_path / "copy.zarr").report
    assert np.isnan(loaded.blind_spot)
    assert len({loaded, spectrum.report}) == 1
    assert loaded != spectrum_of_array(ARRAY, report={"blind_spot": 0.0}).report
