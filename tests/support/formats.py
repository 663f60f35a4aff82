"""Writers of every format that is read, each through that format's own library."""

import gzip
import pickle

import numpy as np

from dsfft import open_array


def _npy(path, x):
    with open(path, "wb") as file:
        np.save(file, x)


def _npz(save):
    def write(path, x):
        with open(path, "wb") as file:
            save(file, x=x)

    return write


def _chunks(x):
    return tuple(max(1, n // 3) for n in x.shape)


def _zarr(sharded=False, **options):
    def write(path, x):
        import zarr

        shards = tuple(2 * n for n in _chunks(x)) if sharded else None
        zarr.create_array(path, data=x, chunks=_chunks(x), shards=shards, **options)

    return write


def _zipped_zarr(path, x):
    import zarr

    with zarr.storage.ZipStore(path, mode="w") as store:
        zarr.create_array(store, data=x, chunks=_chunks(x))


def _hdf5(chunked, **options):
    def write(path, x):
        import h5py

        with h5py.File(path, "w", **options) as file:
            packing = {"chunks": _chunks(x), "compression": "gzip"} if chunked else {}
            file.create_dataset("group/x", data=x, **packing)

    return write


def _netcdf(kind, records=False):
    def write(path, x):
        import netCDF4

        with netCDF4.Dataset(path, "w", format=kind) as file:
            dims = [f"d{axis}" for axis in range(x.ndim)]
            for axis, dim in enumerate(dims):
                file.createDimension(dim, None if records and not axis else x.shape[axis])
            file.createVariable("d0", "i2", ("d0",))[:] = np.arange(len(x))
            file.createVariable("x", x.dtype, dims)[:] = x

    return write


def _fits(kind):
    def write(path, x):
        from astropy.io import fits

        if kind == "tiles":
            lossless = {"compression_type": "GZIP_2", "quantize_level": 0}
            hdus = [fits.PrimaryHDU(), fits.CompImageHDU(x, tile_shape=_chunks(x), **lossless)]
        elif kind == "extension":
            table = fits.BinTableHDU.from_columns([fits.Column("a", "E", array=[1.0])])
            hdus = [fits.PrimaryHDU(), table, fits.ImageHDU(x)]
        else:
            hdus = [fits.PrimaryHDU(x)]
        with (gzip.open if kind == "gzip" else open)(path, "wb") as file:
            fits.HDUList(hdus).writeto(file)

    return write


WRITERS = {
    "plain.npy": _npy,
    "FORTRAN.NPY": lambda path, x: _npy(path, np.asfortranarray(x)),
    "stored.npz": _npz(np.savez),
    "deflated.npz": _npz(np.savez_compressed),
    "v2.zarr": _zarr(zarr_format=2, order="F"),
    "v3.zarr": _zarr(),
    "sharded.zarr": _zarr(sharded=True),
    "store-without-suffix": _zarr(),
    "store.zarr.zip": _zipped_zarr,
    "contiguous.h5": _hdf5(False),
    "chunked.HDF5": _hdf5(True),
    "user-block.mat": _hdf5(False, userblock_size=512),
    "netcdf4.nc": _netcdf("NETCDF4"),
    "netcdf4-records.nc": _netcdf("NETCDF4", records=True),
    "classic.nc": _netcdf("NETCDF3_CLASSIC"),
    "records.nc": _netcdf("NETCDF3_64BIT_OFFSET", records=True),
    "cdf5.nc": _netcdf("NETCDF3_64BIT_DATA", records=True),
    "primary.FITS": _fits("primary"),
    "extension.fit": _fits("extension"),
    "tiles.fits.fz": _fits("tiles"),
    "whole.fits.gz": _fits("gzip"),
}


def write(folder, name, x):
    WRITERS[name](folder / name, x)
    return folder / name


def noise(shape=(13, 10, 17), dtype="f4", seed=0):
    return np.random.default_rng(seed).normal(size=shape).astype(dtype)


def everything(signal):
    return signal.read((slice(None),) * len(signal.shape))


def assert_reads(thing, expected, variable=None, rtol=0.0, **options):
    """Points and boxes give `expected`, here and in a pickled copy. Returns the signal."""
    signal = open_array(thing, variable, **options)
    points = np.random.default_rng(1).integers(0, expected.shape, (50, expected.ndim))
    box = tuple(slice(n // 4, n, axis + 1) for axis, n in enumerate(expected.shape))
    copy = pickle.loads(pickle.dumps(signal))
    assert signal.shape == expected.shape
    for found, wanted in [
        (everything(signal), expected),
        (copy.sample(points), expected[tuple(points.T)]),
        (copy.read(box), expected[box]),
    ]:
        assert type(found) is np.ndarray
        assert found.dtype == signal.dtype and found.dtype.isnative and found.dtype.kind in "fc"
        np.testing.assert_allclose(found, wanted, rtol=rtol, atol=0)
    return signal
