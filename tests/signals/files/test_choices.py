"""What is read from a file that holds tables, and the measured files from end to end."""

import gzip

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.io import fits

from dsfft import DsfftError, open_array, transform
from dsfft.signals.files.source import TabularError
from tests.support.formats import assert_reads, noise

IMAGE = noise((4, 4))


def hdus(*columns, primary=None):
    table = fits.BinTableHDU.from_columns(
        [fits.Column(name, "D", array=np.arange(9.0)) for name in columns], name="ROWS"
    )
    after = [fits.ImageHDU(IMAGE, name="APERTURE")] if primary is None else []
    return fits.HDUList([fits.PrimaryHDU(primary), table, *after])


@pytest.mark.parametrize(
    ("variable", "y"), [(None, None), ("flux", "FLUX"), ("rows", None), (1, None)]
)
def test_a_light_curve_is_not_its_aperture(variable, y, tmp_path):
    hdus("TIME", "FLUX").writeto(tmp_path / "a.fits")
    with pytest.raises(TabularError, match=r"APERTURE \(4, 4\), TIME \(9,\), FLUX") as caught:
        open_array(tmp_path / "a.fits", variable)
    assert (caught.value.extension, caught.value.y) == (1, y)
    assert assert_reads(tmp_path / "a.fits", IMAGE, "aperture").problem.variable == "APERTURE"


def test_columns_count_among_the_choices():
    with pytest.raises(DsfftError, match=r"several arrays.*APERTURE.*WAVE.*FLUX"):
        open_array(hdus("WAVE", "FLUX"))
    assert "columns BMAJ" in assert_reads(hdus("BMAJ", primary=IMAGE), IMAGE).doubts[0]


def test_files_of_rows_are_tables(tmp_path):
    frame = pd.DataFrame({"t": [1, 2], "y": [3, 4]})
    frame.to_parquet(tmp_path / "a.parquet")
    frame.to_csv(tmp_path / "a.txt", encoding="utf-16")
    (tmp_path / "a.gz").write_bytes(gzip.compress(frame.to_csv().encode()))
    for name in ("a.parquet", "a.txt", "a.gz", "*.parquet", "."):
        with pytest.raises(TabularError):
            open_array(tmp_path / name)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "variable", "spacing"),
    [
        ("boulder_monthly.nc", "temp", (365.2425 / 12,)),
        ("t2m_gaussian_grid.nc", "T", (np.nan, 1.9041, 1.875)),
        ("era5_uk_2019_03.nc", None, (3600, -0.25, 0.25)),
    ],
)
def test_measured_files(name, variable, spacing, measured):
    x = xr.load_dataset(measured(name), decode_times=False)[variable or "t2m"].values.astype(float)
    signal = assert_reads(measured(name), x, variable, rtol=1e-12)
    np.testing.assert_allclose(np.array(signal.problem.spacing, float), spacing, 1e-4)
    assert not signal.doubts
    spectrum, dense = transform(signal, k=5, method="dense"), np.fft.fftn(x, norm="forward")
    np.testing.assert_allclose(spectrum.coefficients, dense[tuple(spectrum.frequencies.T)], 1e-4)
    np.testing.assert_allclose(abs(spectrum.coefficients), -np.sort(-abs(dense), None)[:5], 1e-4)
