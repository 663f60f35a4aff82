"""Choosing a variable, objects of each library, and files that are no good."""

import os
import pickle
import shutil

import dask.array as da
import h5netcdf
import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
import zarr
from astropy.io import fits

from dsfft import DsfftError, open_array
from dsfft.signals.files import contiguous
from tests.support.formats import WRITERS, assert_reads, everything, noise, write

X = noise()
FILES = [name for name in WRITERS if "zarr" not in name and "suffix" not in name]


def save(dataset, path):
    if path.suffix == ".zarr":
        dataset.to_zarr(path, zarr_format=int(path.stem[-1]), consolidated=False)
    elif path.suffix == ".npz":
        np.savez(path, **{name: array.values for name, array in dataset.data_vars.items()})
    elif path.suffix == ".fits":
        images = [fits.ImageHDU(array.values, name=name) for name, array in dataset.items()]
        fits.HDUList([fits.PrimaryHDU(), *images]).writeto(path)
    elif path.suffix:
        dataset.to_netcdf(path, format="NETCDF4" if "4" in path.name else "NETCDF3_CLASSIC")
    return path if path.suffix else dataset


@pytest.mark.parametrize("name", ["v2.zarr", "v3.zarr", "4.nc", "3.nc", "a.npz", "a.fits", "live"])
def test_several_variables_are_listed(name, tmp_path):
    dims = ("t", "y", "x")
    thing = save(xr.Dataset({"wind": (dims, X), "rain": (dims, -X)}), tmp_path / name)
    for variable in (None, "snow"):
        with pytest.raises(ValueError, match=r"(?i)(?=.*wind)(?=.*rain)") as caught:
            open_array(thing, variable)
        assert isinstance(caught.value, DsfftError)
    wind, rain = assert_reads(thing, X, "wind"), assert_reads(thing, -X, "rain")
    assert wind.identity() != rain.identity()


@pytest.mark.parametrize("name", ["v2.zarr", "v3.zarr", "4.nc", "3.nc", "live"])
def test_coordinates_bounds_and_scalars_are_not_candidates(name, tmp_path):
    dataset = xr.Dataset(
        {"wind": (("t", "y", "x"), X), "crs": 0, "t_bounds": (("t", "side"), np.zeros((13, 2)))},
        {"t": ("t", np.arange(13.0), {"bounds": "t_bounds"}), "lat": (("y", "x"), X[0])},
    )
    assert_reads(save(dataset, tmp_path / name), X)


def test_a_single_array_has_no_variables(tmp_path):
    for thing in (X, write(tmp_path, "plain.npy", X), write(tmp_path, "v3.zarr", X)):
        with pytest.raises(DsfftError, match="single array"):
            open_array(thing, "wind")


def test_fits_extensions_by_number(tmp_path):
    hdus = [fits.PrimaryHDU(X), fits.ImageHDU(2 * X, name="SCI"), fits.ImageHDU(3 * X, name="SCI")]
    fits.HDUList(hdus).writeto(tmp_path / "a.fits")
    with pytest.raises(DsfftError, match=r"PRIMARY.*SCI:1.*SCI:2"):
        open_array(tmp_path / "a.fits")
    for variable, factor in [(0, 1), ("1", 2), ("sci:2", 3)]:
        assert_reads(tmp_path / "a.fits", factor * X, variable)


OBJECTS = {
    "zarr array": ("sharded.zarr", zarr.open_array),
    "zarr store": ("v2.zarr", zarr.storage.LocalStore),
    "npz": ("deflated.npz", np.load),
    "h5py file": ("chunked.HDF5", h5py.File),
    "h5py chunked": ("chunked.HDF5", lambda path: h5py.File(path, "r+")["group/x"]),
    "h5py contiguous": ("contiguous.h5", lambda path: h5py.File(path)["group/x"]),
    "netCDF4 file": ("classic.nc", netCDF4.Dataset),
    "netCDF4 variable": ("netcdf4-records.nc", lambda path: netCDF4.Dataset(path)["x"]),
    "h5netcdf": ("netcdf4.nc", h5netcdf.File),
    "hdu list": ("extension.fit", fits.open),
    "hdu": ("tiles.fits.fz", lambda path: fits.open(path)[1]),
    "dask": ("v3.zarr", lambda path: da.from_zarr(str(path))),
    "lazy dataset": ("netcdf4-records.nc", xr.open_dataset),
    "lazy data array": ("netcdf4.nc", lambda path: xr.open_dataarray(path, engine="h5netcdf")),
    "xarray on dask": ("netcdf4.nc", lambda path: xr.open_dataarray(path, chunks={"d0": 9})),
    "data tree": ("netcdf4.nc", xr.open_datatree),
}


@pytest.mark.parametrize("kind", OBJECTS)
def test_objects_stay_on_disk(kind, tmp_path, monkeypatch):
    name, opener = OBJECTS[kind]
    x = noise((31, 40, 47))
    write(tmp_path, name, x)
    monkeypatch.chdir(tmp_path)
    thing = opener(tmp_path / name if "dask" in kind else name)
    signal = open_array(thing)
    monkeypatch.chdir("/")
    assert_reads(signal, x)
    assert signal.layout.medium != "memory"
    assert len(pickle.dumps(signal)) < x.nbytes / 10
    assert pickle.loads(pickle.dumps(signal)).identity() == signal.identity()


def test_an_h5py_dataset_outlives_its_file_object(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        signals = [
            open_array(file.create_dataset(str(chunks), data=X, chunks=chunks))
            for chunks in (None, (4, 4, 4))
        ]
        closed = file["None"]
    for signal in signals:
        assert_reads(signal, X)
    with pytest.raises(DsfftError, match="closed"):
        open_array(closed)


def test_h5py_in_memory_works_but_cannot_be_sent():
    with h5py.File.in_memory() as file:
        signal = open_array(file.create_dataset("x", data=X))
        np.testing.assert_array_equal(everything(signal), X)
        with pytest.raises(DsfftError, match="Pass the path"):
            pickle.dumps(signal)


@pytest.mark.parametrize("dtype", ["?", ">i2", "f2", ">c8", "c16"])
@pytest.mark.parametrize("name", ["contiguous.h5", "chunked.HDF5", "v2.zarr", "v3.zarr"])
def test_types_of_hdf5_and_zarr(name, dtype, tmp_path):
    x = (3 * X[0] * (1 + 2j if "c" in dtype else 1)).astype(dtype)
    assert_reads(write(tmp_path, name, x), x.astype(complex if "c" in dtype else float))


def test_a_changed_hdu_is_read_from_memory(tmp_path):
    with fits.open(write(tmp_path, "primary.FITS", X)) as hdus:
        hdus[0].data = hdus[0].data + 1
        assert_reads(hdus, X + 1)


def test_dask_chunks_may_be_irregular_or_masked():
    signal = assert_reads(da.from_array(X, ((1, 0, 9, 3), 4, -1)), X)
    assert signal.box_cost((slice(0, 2), slice(0, 1), slice(0, 1))) == (2, 2, 10 * 4 * 17 * 4)
    assert_reads(da.ma.masked_greater(da.from_array(X, 9), 1), np.where(X > 1, np.nan, X))
    line = da.arange(10, chunks=3)
    with pytest.raises(DsfftError, match="compute_chunk_sizes"):
        open_array(line[line > 2])


def test_dask_computes_only_the_chunks_that_are_read():
    computed = []

    def block(block_id=None):
        computed.append(block_id)
        return np.full((8, 8), float(block_id[0]))

    lazy = da.map_blocks(block, chunks=((8,) * 50,) * 2, meta=np.empty((0, 0)))
    signal = open_array(xr.DataArray(lazy, dims=("y", "x")))
    assert computed == []
    assert signal.sample(np.array([[17, 0], [399, 399], [18, 7]])).tolist() == [2, 49, 2]
    assert sorted(computed) == [(2, 0), (49, 49)]


def test_runs_of_a_mapped_file_follow_its_order(tmp_path):
    x = np.zeros((256, 64, 256), "f4")
    assert open_array(write(tmp_path, "plain.npy", x)).layout.chunks == (1, 4, 256)
    assert open_array(write(tmp_path, "FORTRAN.NPY", x)).layout.chunks == (256, 4, 1)


def test_a_large_file_is_read_a_few_pages_at_a_time(tmp_path, monkeypatch):
    monkeypatch.setattr(contiguous, "RESIDENT_BYTES", 0)
    monkeypatch.setattr(contiguous, "RESIDENT_POINTS", 7)
    assert_reads(write(tmp_path, "FORTRAN.NPY", X), X)


@pytest.mark.parametrize("share", [0, 0.02, 0.6, 0.9])
@pytest.mark.parametrize("name", [*FILES, "store.zarr.zip"])
def test_a_truncated_file_is_called_so(name, share, tmp_path):
    path = write(tmp_path, name, noise((31, 20, 17)))
    os.truncate(path, int(share * path.stat().st_size))
    with pytest.raises(DsfftError, match=rf"{name}.* truncated"):
        everything(open_array(path))


def test_a_file_that_shrinks_while_it_is_mapped(tmp_path):
    signal = assert_reads(write(tmp_path, "plain.npy", X), X)
    os.truncate(tmp_path / "plain.npy", 200)
    with pytest.raises(DsfftError, match="truncated"):
        everything(signal)


def test_a_corrupt_hdf5_chunk_is_named(tmp_path):
    path = write(tmp_path, "chunked.HDF5", X)
    with h5py.File(path, "r+") as file:
        file["group/x"].id.write_direct_chunk((4, 6, 0), b"not deflated")
    with pytest.raises(DsfftError, match=r"chunk \(1, 2, 0\).*group/x.*corrupt"):
        everything(open_array(path))


@pytest.mark.parametrize(
    ("content", "words"),
    [(b"time,flux\n1,2\n", "unknown format"), (pickle.dumps(X), "pickle"), (b"", "empty")],
    ids=["text", "pickle", "nothing"],
)
def test_unknown_formats(content, words, tmp_path):
    (tmp_path / "x.npy").write_bytes(content)
    with pytest.raises(DsfftError, match=rf"x\.npy .*{words}"):
        open_array(tmp_path / "x.npy")


def test_missing_and_empty_things(tmp_path):
    zarr.create_group(tmp_path / "group")
    np.savez(tmp_path / "none.npz")
    np.save(tmp_path / "zero.npy", np.zeros((0, 3)))
    zarr.create_array(tmp_path / "zero", shape=(0, 3), dtype="f4")
    fits.PrimaryHDU().writeto(tmp_path / "bare.fits")
    with h5py.File(tmp_path / "words.h5", "w") as file:
        file["x"] = ["a", "b"]
    for name, words in [
        ("nowhere.zarr", "does not exist"),
        (".", "folder of unknown format"),
        ("group", "it is empty"),
        ("none.npz", "it is empty"),
        ("zero.npy", "it is empty"),
        ("zero", "it is empty"),
        ("bare.fits", "no image"),
        ("words.h5", "not numeric"),
    ]:
        with pytest.raises(DsfftError, match=words):
            open_array(tmp_path / name)
    assert not (tmp_path / "nowhere.zarr").exists()


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return os.mkdir, (self.path,)


@pytest.mark.parametrize("name", ["plain.npy", "stored.npz", "deflated.npz"])
def test_nothing_is_unpickled(name, tmp_path):
    path = write(tmp_path, name, np.array([Trap(str(tmp_path / "ran"))]))
    with pytest.raises(DsfftError, match="not numeric"):
        open_array(path)
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("place", ["filters", "compressor"])
def test_a_zarr_store_cannot_ask_for_unpickling(place, tmp_path):
    import json

    zarr.create_array(tmp_path / "x", shape=(4,), dtype="f8", zarr_format=2, compressors=None)
    metadata = json.loads((tmp_path / "x/.zarray").read_text())
    metadata[place] = [{"id": "pickle"}] if place == "filters" else {"id": "pickle"}
    (tmp_path / "x/.zarray").write_text(json.dumps(metadata))
    (tmp_path / "x/0").write_bytes(pickle.dumps(Trap(str(tmp_path / "ran"))))
    with pytest.raises(DsfftError, match="pickle"):
        everything(open_array(tmp_path / "x"))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("name", ["plain.npy", "v3.zarr", "chunked.HDF5", "tiles.fits.fz"])
def test_a_worker_that_cannot_see_the_file_says_so(name, tmp_path):
    path = write(tmp_path, name, X)
    sent = pickle.dumps(open_array(path))
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    with pytest.raises(DsfftError, match=name):
        everything(pickle.loads(sent))
