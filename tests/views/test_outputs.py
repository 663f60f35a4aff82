"""Several outputs, and tables of waves."""

import numpy as np
import pandas as pd
import pytest

from dsfft.views.export import WRITERS
from tests.support.spectra import AWKWARD_NAMES, spectrum_of, spectrum_of_array

OUTPUTS = np.random.default_rng(0).normal(size=(4, 3, len(AWKWARD_NAMES)))


@pytest.fixture
def several():
    dense = np.fft.fftn(OUTPUTS, axes=(0, 1), norm="forward")
    modes = np.array([(i, j) for i in (0, 1, -2, -1) for j in (0, 1, -1)])
    options = {"real": True, "outputs": AWKWARD_NAMES}
    return spectrum_of(modes, dense[tuple(modes.T)], (4, 3), "grid", **options)


def test_every_conversion_has_a_last_axis_of_outputs(several):
    np.testing.assert_allclose(several(np.stack(np.indices((4, 3)), axis=-1)), OUTPUTS)
    np.testing.assert_allclose(several.to_dask(), OUTPUTS)
    dense = np.fft.fftn(OUTPUTS, axes=(0, 1), norm="forward")
    np.testing.assert_allclose(several.to_dense(), dense)
    assert several.to_xarray().coefficients.dims == ("mode", "output")
    assert (several.to_pandas()["imag_=1+1"] == several.coefficients[:, 4].imag).all()


def test_the_names_of_outputs_stay_text(several):
    text = repr(several)
    assert "the first 3 of 6 outputs" in text
    assert all(line.isprintable() for line in text.split("\n"))
    assert "<script" not in several._repr_html_()


def test_parquet_holds_what_pandas_gets(several, tmp_path):
    WRITERS[".parquet"](several._view, tmp_path / "a.parquet")
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "a.parquet"), several.to_pandas())


@pytest.mark.parametrize("step", [0.5, -0.5])
def test_the_waves_of_a_real_series_sum_to_it(step):
    x, times = np.random.default_rng(1).normal(size=8), step * np.arange(8)[:, None]
    waves = spectrum_of_array(x, spacing=(step,)).to_pandas()
    assert sorted(waves.period) == pytest.approx([1, 4 / 3, 2, 4, np.inf])
    turns = 2 * np.pi * times * waves.frequency.to_numpy() + waves.phase.to_numpy()
    np.testing.assert_allclose(np.cos(turns) @ waves.amplitude, x)


def test_the_unexplained_variance_comes_first_and_the_variable_is_named():
    report = {"status": "approximate", "unexplained": 0.25, "warning": "Doubt.", "blind_spot": 0.05}
    lines = repr(spectrum_of([1], [1], (8,), report=report, variable="t2m")).splitlines()
    assert lines[1].split(", ")[1] == "25% of the variance unexplained"
    assert lines[2].split() == ["warning", "Doubt."]
    assert any("t2m: array" in line for line in lines)
    assert any("5% of the chunks could differ" in line for line in lines)
