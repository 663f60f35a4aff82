"""Each test fails if a private part of a library goes away, or changes its meaning."""

import h5netcdf
import h5py
import numpy as np
import xarray as xr
import zarr
from astropy.io import fits
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore

from dsfft.signals.files import astropy_internals, xarray_internals, zarr_internals


def test_zarr_stores(tmp_path):
    store = MemoryStore()
    zarr.create_array(store, data=np.arange(4), chunks=(2,))
    assert zarr_internals.base_store(WrapperStore(WrapperStore(store))) is store
    assert set(zarr_internals.buffers(store)) == {"zarr.json", "c/0", "c/1"}
    zarr_internals.run(zarr_internals.ensure_open(LocalStore(tmp_path / "new")))
    assert (tmp_path / "new").is_dir()
    (tmp_path / "key").write_bytes(b"12345")
    assert zarr_internals.object_info(FsspecStore.from_url(str(tmp_path)), "key")["size"] == 5


def test_zarr_reads_only_through_get(tmp_path):
    class Empty(zarr_internals.GetStore):
        async def get(self, key, prototype, byte_range=None):
            keys.add(key)
            return await self.inner.get(key, prototype, byte_range) if key == "c/0" else None

    for shards, expected in [(None, [1, 1] + [0] * 6), ((4,), [1] * 4 + [0] * 4)]:
        keys, store = set(), LocalStore(tmp_path / str(shards))
        array = zarr.create_array(store, data=np.ones(8), chunks=(2,), shards=shards)
        wrapped = zarr.Array(zarr.AsyncArray(array.metadata, StorePath(Empty(store))))
        assert wrapped[:].tolist() == expected and {"c/0", "c/1"} <= keys


def test_astropy(tmp_path):
    fits.writeto(tmp_path / "a.fits", np.zeros(3))
    for raw in (False, True):
        with fits.open(tmp_path / "a.fits", do_not_scale_image_data=raw) as (hdu,):
            assert astropy_internals.is_scaled(hdu) is not raw
            assert not astropy_internals.is_loaded(hdu)
            assert hdu.data is not None and astropy_internals.is_loaded(hdu)


def test_xarray_and_h5netcdf(tmp_path):
    xr.Dataset({"v": ("t", [1.0, 2.0])}).to_netcdf(tmp_path / "a.nc", engine="h5netcdf")
    with xr.open_dataset(tmp_path / "a.nc", engine="h5netcdf") as dataset:
        assert not xarray_internals.is_in_memory(dataset["v"].variable)
        assert xarray_internals.is_in_memory(dataset["v"].variable.load())
    with h5netcdf.File(tmp_path / "a.nc") as file:
        assert isinstance(xarray_internals.h5py_node(file), h5py.Group)
        assert isinstance(xarray_internals.h5py_node(file["v"]), h5py.Dataset)
