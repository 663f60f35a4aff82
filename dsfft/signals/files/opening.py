"""From whatever the user hands over to a source. No library is imported to recognise its types."""

import os
import sys
from collections.abc import Mapping
from numbers import Integral
from typing import Any

import numpy as np

from dsfft.core.errors import ArgumentError, ArgumentTypeError
from dsfft.signals.base import Signal
from dsfft.signals.files.contiguous import from_memmap
from dsfft.signals.files.failures import reporting
from dsfft.signals.files.formats import open_location
from dsfft.signals.files.joined import join
from dsfft.signals.files.labelled import from_pandas, from_xarray
from dsfft.signals.files.lazy import DaskSource
from dsfft.signals.files.location import Location, expand
from dsfft.signals.files.memory import MemorySource
from dsfft.signals.files.source import Source, require_numbers
from dsfft.signals.files.variables import refuse_variable
from dsfft.signals.files.xarray_internals import h5py_node

_HDUS = ("PrimaryHDU", "ImageHDU", "CompImageHDU", "BinTableHDU", "TableHDU")
_WRAP = (
    "Wrap a function as dsfft.Function(f, dim, bandwidth), or, if it takes integer indices, as "
    "dsfft.GridFunction(f, shape)."
)


def open_source(thing: Any, variable: Any, options: Mapping[str, Any] | None) -> Source:
    if isinstance(variable, Integral) and not isinstance(variable, bool):
        variable = str(variable)  # the number of a FITS extension
    if not isinstance(variable, str | None):
        raise ArgumentTypeError(f"variable must be a name, not {variable!r}.")
    if not isinstance(options, Mapping | None):
        raise ArgumentTypeError(f"storage_options must be a dict, not {type(options).__name__}.")
    if _is(thing, "upath", "UPath"):
        thing, options = str(thing), {**thing.storage_options, **(options or {})}
    if isinstance(thing, str | os.PathLike):
        return _open_address(os.fsdecode(thing), variable, options)
    if isinstance(thing, list | tuple) and thing and isinstance(thing[0], str | os.PathLike):
        if not all(isinstance(item, str | os.PathLike) for item in thing):
            raise ArgumentTypeError("A list of files may hold only paths and URLs.")
        return _open_files(expand(thing, options), variable)
    if _is(thing, "zarr", "Array", "Group") or _is(thing, "zarr.abc.store", "Store"):
        from dsfft.signals.files.zarr_groups import from_zarr

        return from_zarr(thing, variable)
    with reporting(f"Could not open the {type(thing).__name__}"):
        return _open_object(thing, variable)


def _open_address(address: str, variable: str | None, options: Any) -> Source:
    if not address:
        raise ArgumentError("The path of the array is empty.")
    target, colon, name = address.rpartition(":")
    names_function = colon and name.isidentifier() and "://" not in address and len(target) > 1
    if address.startswith("umbridge+") or (names_function and not os.path.exists(address)):
        shown = Location(address).name if "://" in address else address
        raise ArgumentError(
            f"{shown} is not a file, and seems to name a function. {_WRAP} "
            "To pick an array within a file, use variable=."
        )
    return _open_files(expand(address, options), variable)


def _open_files(locations: list[Location], variable: str | None) -> Source:
    parts = [open_location(location, variable) for location in locations]
    for part in parts:
        require_numbers(part)
    return parts[0] if len(parts) == 1 else join(parts)


def _open_object(thing: Any, variable: str | None) -> Source:
    if _is(thing, "xarray", "DataArray", "Dataset", "DataTree", "Variable"):
        return from_xarray(thing, variable, _open_data)
    if _is(thing, "pandas", "Series", "DataFrame"):
        return from_pandas(thing, variable)
    if _is(thing, "h5py", "Dataset", "Group"):
        from dsfft.signals.files.hdf5 import from_h5py

        return from_h5py(thing, variable)
    if _is(thing, "astropy.io.fits", "HDUList", *_HDUS):
        from dsfft.signals.files.fits import from_astropy

        return from_astropy(thing, variable)
    if isinstance(thing, np.lib.npyio.NpzFile):
        path = getattr(thing.zip, "filename", None)
        return _reopen(thing, path, variable)
    if _is(thing, "netCDF4", "Variable", "Dataset"):
        is_variable = _is(thing, "netCDF4", "Variable")
        group = thing.group() if is_variable else thing
        name = thing.name if is_variable else variable
        group.sync()
        return _reopen(thing, group.filepath(), name and f"{group.path}/{name}")
    if _is(thing, "h5netcdf", "Variable", "Group"):
        return _open_object(h5py_node(thing), variable)
    source = _open_data(thing)
    refuse_variable(variable, f"the {type(thing).__name__}")
    return source


def _reopen(thing: Any, path: Any, variable: str | None) -> Source:
    """Workers need the file behind an object."""
    if not isinstance(path, str) or not os.path.isfile(path):
        raise ArgumentError(
            f"This {type(thing).__name__} has no local file behind it. Pass its path or URL, or "
            "read the array that you want and pass that."
        )
    return open_location(Location(path), variable)


def _open_data(thing: Any) -> Source:
    """An array with no labels."""
    if _is(thing, "dask.array", "Array"):
        return DaskSource(thing)
    if _is(thing, "astropy.utils.masked", "Masked"):
        thing = np.ma.MaskedArray(np.asarray(thing.unmasked), thing.mask)
    elif _is(thing, "astropy.nddata", "NDData"):
        thing = np.ma.MaskedArray(thing.data, np.ma.nomask if thing.mask is None else thing.mask)
    if isinstance(thing, np.ma.MaskedArray):
        if np.ma.getmask(thing) is not np.ma.nomask:
            return MemorySource(np.ma.MaskedArray(np.asarray(thing.data), thing.mask))
        thing = thing.data
    if isinstance(thing, np.ndarray):
        return from_memmap(thing) or MemorySource(np.asarray(thing))
    if isinstance(thing, Signal):
        raise ArgumentTypeError(f"A {type(thing).__name__} is not stored: pass it to transform.")
    if callable(thing):
        raise ArgumentTypeError(f"A bare callable does not say where it can be sampled. {_WRAP}")
    if not isinstance(thing, list | tuple | range | memoryview) and not hasattr(thing, "__array__"):
        raise ArgumentTypeError(
            f"Cannot transform a {type(thing).__name__}. Pass a dsfft.Function, a GridFunction, an "
            "array (NumPy, Zarr, Dask, xarray, h5py), or the path or URL of an array."
        )
    try:
        return MemorySource(np.asarray(thing))
    except ValueError as error:
        raise ArgumentError(f"The {type(thing).__name__} is not an array: {error}") from None


def _is(thing: Any, module: str, *names: str) -> bool:
    """Whether `thing` is of a library's types. If that was never imported, it cannot be."""
    return any(isinstance(thing, getattr(sys.modules.get(module), name, ())) for name in names)
