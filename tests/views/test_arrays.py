import dask.array as da
import numpy as np
import pytest
import xarray
from hypothesis import given, settings
from hypothesis import strategies as st

from dsfft import DsfftError
from dsfft.views import arrays
from tests.support.spectra import spectrum_of, spectrum_of_array


@settings(max_examples=40)
@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(2, 9), st.booleans())
def test_dense_is_fftn_and_the_reconstruction_is_the_array(shape, chunk, real):
    re, im = np.random.default_rng(0).normal(size=(2, *shape))
    x = re if real else re + 1j * im
    spectrum = spectrum_of_array(x)
    np.testing.assert_array_equal(spectrum.to_dense(), np.fft.fftn(x, norm="forward"))
    lazy = spectrum.to_dask(chunks=chunk)
    values = lazy.compute(scheduler="sync")
    assert lazy.dtype == values.dtype == x.dtype
    np.testing.assert_allclose(values, x, atol=1e-13)


def test_modes_in_several_batches(monkeypatch):
    monkeypatch.setattr(arrays, "_FACTOR_ENTRIES", 70)
    x = np.random.default_rng(1).normal(size=103)
    np.testing.assert_allclose(spectrum_of_array(x).to_dask(), x, atol=1e-13)


@pytest.mark.slow
def test_lines_are_subtracted_from_a_terabyte_array():
    w = np.array([[5, -2048, 77], [0.25, 1000.5, -3]])
    spectrum = spectrum_of(w, [2, 1j], (4096,) * 3)
    data = da.ones((4096,) * 3, chunks=128, dtype=complex)
    rest = data - spectrum.to_dask(chunks=data.chunks)
    assert rest.nbytes > 1e12
    box = np.s_[4000:4003, 126:130, 4090:4096]
    truth = 1 - np.exp(2j * np.pi * np.moveaxis(np.mgrid[box], 0, -1) @ w.T / 4096) @ [2, 1j]
    np.testing.assert_allclose(rest[box], truth, atol=1e-10)


def test_phases_are_exact_on_a_long_axis():
    length, w = 2**34 + 1, 2**33 - 12345
    lazy = spectrum_of([w], [1], (length,)).to_dask(chunks=((length - 10, 10),))
    truth = [np.exp(2j * np.pi * (w * j % length) / length) for j in range(length - 10, length)]
    np.testing.assert_allclose(lazy[-10:], truth, atol=1e-14)


def test_no_modes():
    spectrum = spectrum_of([], [], (3, 4), real=True)
    np.testing.assert_array_equal(spectrum.to_dask(), np.zeros((3, 4)))
    np.testing.assert_array_equal(spectrum.to_dense(), np.zeros((3, 4)))
    assert spectrum.to_xarray().sizes == {"mode": 0, "axis": 2}


def test_guards():
    with pytest.raises(DsfftError, match=r"1\.1 TB, more than max_bytes"):
        spectrum_of([], [], (4096,) * 3).to_dense()
    with pytest.raises(DsfftError, match="max_bytes"):
        spectrum_of([], [], (10,)).to_dense(max_bytes=159)
    with pytest.raises(DsfftError, match="Fractional"):
        spectrum_of([0.5], [1], (10,)).to_dense()
    with pytest.raises(DsfftError, match="does not fit"):
        spectrum_of([], [], (10, 10)).to_dask(chunks=(2, 2, 2))
    for shape in ((20,) * 10_000, (1,) * 65):
        for convert in ("to_dense", "to_dask"):
            with pytest.raises(DsfftError, match="entries"):
                getattr(spectrum_of([], [], shape, "grid"), convert)()


def test_xarray_has_names_and_physical_frequencies_and_can_be_saved(tmp_path):
    axes = {"names": ("time", "depth"), "spacing": (0.5, None), "units": ("h", "")}
    spectrum = spectrum_of([[-4, 1], [10, 0]], [2j, 1], (100, 8), **axes)
    spectrum.to_xarray().to_netcdf(tmp_path / "modes.nc", engine="h5netcdf")
    dataset = xarray.load_dataset(tmp_path / "modes.nc", engine="h5netcdf")
    assert dataset.frequencies.sel(axis="depth").values.tolist() == [1, 0]
    assert dataset.physical_frequencies.sel(axis="time").values.tolist() == [-0.08, 0.2]
    assert dataset.physical_units.sel(axis="time") == "1/h"
    assert dataset.coefficients.values.tolist() == [2j, 1]
    assert dataset.attrs["status"] == "exact"
