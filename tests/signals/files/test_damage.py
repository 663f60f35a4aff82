"""Damaged headers give an array that can be read, or an error that names the file."""

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st

from dsfft import DsfftError, open_array
from tests.support.formats import noise, write

WORDS = [b"\xff" * 4, b"\x7f\xff\xff\xff", b"\0" * 4, b"\0\0\0\x07", b"-1", b"9" * 12, b"()", b"O"]
EDITS = st.lists(
    st.tuples(st.integers(0, 9999), st.sampled_from(WORDS) | st.binary(max_size=4), st.booleans()),
    min_size=1,
    max_size=3,
)


@pytest.fixture(scope="module")
def originals(tmp_path_factory):
    """A folder, and the bytes of each file."""
    folder, x = tmp_path_factory.mktemp("originals"), noise((4, 3))
    cube = xr.DataArray(x, {"time": xr.date_range("2020", periods=4), "x": list("abc")}, name="v")
    packing = {"v": {"dtype": "i2", "scale_factor": 0.01, "_FillValue": -999}}
    cube.to_netcdf(folder / "labelled.nc", format="NETCDF3_CLASSIC", encoding=packing)
    for name in ("plain.npy", "stored.npz", "records.nc", "cdf5.nc"):
        write(folder, name, x)
    return folder, {path.name: path.read_bytes() for path in sorted(folder.iterdir())}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name", ["plain.npy", "stored.npz", "records.nc", "cdf5.nc", "labelled.nc"]
)
@settings(max_examples=150)
@given(edits=EDITS)
def test_a_damaged_header(originals, name, edits):
    folder, files = originals
    data = files[name]
    for place, new, overwrite in edits:
        at = place % len(data)
        data = data[:at] + new + data[at + (len(new) if overwrite else 2) :]
    path = folder / "damaged"
    path.unlink(missing_ok=True)
    path.write_bytes(data)
    try:
        signal = open_array(path)
        signal.sample(np.array([signal.shape]) - 1)
        signal.read((slice(0, 5),) * len(signal.shape))
        signal.coordinates(), signal.origin(0), signal.identity()
    except DsfftError as error:
        assert "damaged" in str(error)
        assert not any(word in str(error) for word in ("KeyError", "IndexError", "TypeError"))
