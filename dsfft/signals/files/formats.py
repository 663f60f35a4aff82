"""Telling a file's format from its first bytes, whatever its name."""

import os
import zipfile
from pathlib import Path

from dsfft.core.errors import SignalError
from dsfft.signals.files.failures import http_status, reporting
from dsfft.signals.files.location import Location
from dsfft.signals.files.netcdf3 import open_netcdf3
from dsfft.signals.files.npy import open_npy, open_npz
from dsfft.signals.files.source import Source, TabularError
from dsfft.signals.files.streams import Packed
from dsfft.signals.files.variables import refuse_variable
from dsfft.signals.tables.text import is_text

_KNOWN = "dsfft reads .npy, .npz, Zarr, HDF5, NetCDF and FITS, and tables as text or Parquet"
_NPY, _FITS, _ZIP, _HDF5 = b"\x93NUMPY", b"SIMPLE  =", b"PK", b"\x89HDF\r\n\x1a\n"
_NETCDF3 = (b"CDF\x01", b"CDF\x02", b"CDF\x05")
_ZARR_METADATA = {"zarr.json", ".zarray", ".zgroup"}
# HDF5 may follow a block of the user's, of 512 bytes (as in MATLAB's files) or a doubling of that.
_HDF5_STARTS = (0, *(512 << n for n in range(4)))


def open_location(location: Location, variable: str | None) -> Source:
    with reporting(f"Could not open {location.name}", location.secrets):
        # An object store has no folders to ask about, and a web server may answer with a page.
        zarr_first = location.remote and ".zarr" in location.name.lower()
        if zarr_first and (source := _open_zarr(location, variable)):
            return source
        refusal = None
        try:
            info = location.info()
        except OSError as error:
            if http_status(error) != 403:
                raise
            info, refusal = None, error
        is_file = info is not None and info["type"] == "file"
        head = location.read(0, _HDF5_STARTS[-1] + len(_HDF5)) if is_file else b""
    damaged = f"Could not open {location.name}, which may be truncated or corrupt"
    with reporting(damaged, location.secrets):
        if is_file and (source := _open_file(location, head, variable)):
            return source
        is_folder = info is not None and not is_file and not location.remote
        if is_folder and (source := _open_zarr(location, variable)):
            return source
        if is_folder and next(Path(location.url).rglob("*.parquet"), None):
            raise _table(location, variable)
    with reporting(f"Could not open {location.name}", location.secrets):
        if location.remote and not zarr_first and (source := _open_zarr(location, variable)):
            return source
        if refusal is not None:
            raise refusal
    raise SignalError(_unreadable(location, info is not None, is_file, head))


def _open_file(location: Location, head: bytes, variable: str | None) -> Source | None:
    file: Location | Packed = location
    if head.startswith((b"\x1f\x8b", b"BZh")):
        file = Packed(location, "bzip2" if head.startswith(b"BZh") else "gzip")
        with file.open() as stream:
            head = stream.read(_HDF5_STARTS[-1])
    if head.startswith(_NPY):
        refuse_variable(variable, location.name)
        return open_npy(file)
    if head.startswith(_FITS):
        from dsfft.signals.files.fits import open_fits

        return open_fits(file, variable)
    is_metadata = os.path.basename(location.name) in _ZARR_METADATA
    if head.startswith(b"PAR1") or (is_text(head) and not is_metadata and not _mistaken(head)):
        raise _table(location, variable)
    if isinstance(file, Packed):
        raise SignalError(
            f"{location.name} is compressed with {file.method}, and holds an unknown format or one "
            f"that cannot be read so. Unpack it first: {_KNOWN}."
        )
    if head.startswith(_NETCDF3):
        return open_netcdf3(location, variable)
    if any(head.startswith(_HDF5, start) for start in _HDF5_STARTS):
        from dsfft.signals.files.hdf5 import open_hdf5

        return open_hdf5(location, variable)
    if head.startswith(_ZIP) and head[2:4] in (b"\x03\x04", b"\x05\x06"):
        with location.open() as stream, zipfile.ZipFile(stream) as archive:
            names = archive.namelist()
            if _ZARR_METADATA & set(names):
                return _open_zarr(location, variable, zipped=True)
            if not names or any(name.endswith(".npy") for name in names):
                return open_npz(location, archive, variable)
    return None


def _open_zarr(location: Location, variable: str | None, zipped: bool = False) -> Source | None:
    from dsfft.signals.files.zarr_groups import open_zarr

    return open_zarr(location, variable, zipped)


def _unreadable(location: Location, exists: bool, is_file: bool, head: bytes) -> str:
    name = location.name
    if not exists:
        return f"{name} does not exist: no such file or Zarr store was found."
    if not is_file:
        return f"{name} is a folder of unknown format: it has no zarr.json, .zarray or .zgroup."
    if not head:
        return f"{name} is empty: it has 0 bytes, so it may have been truncated."
    if any(magic.startswith(head) for magic in (_NPY, _FITS, _HDF5, b"PK\x03\x04", *_NETCDF3)):
        return f"{name} is truncated: it has only {len(head)} bytes."
    hint = _mistaken(head) or "Load it with its own library and pass the array"
    if os.path.basename(name) in _ZARR_METADATA:
        hint = "For a Zarr store, pass the folder"
    return f"{name} has an unknown format: {_KNOWN}. {hint}."


def _mistaken(head: bytes) -> str:
    """What a file is, if it is one that often stands where data was expected."""
    if head[0] == 0x80 and head[1:2] in b"\x02\x03\x04\x05":
        return "It looks like a pickle, which is never loaded because it could run code"
    if head.startswith(b"version https://git-lfs"):
        return "It is a Git LFS pointer: fetch the file with git lfs pull"
    if head.lstrip()[:5].lower() in (b"<!doc", b"<html"):
        return "It is a web page, perhaps for logging in"
    return ""


def _table(location: Location, variable: str | None) -> TabularError:
    return TabularError(
        f"{location.name} is a table, an unknown format for an array. Use dsfft.Table.", y=variable
    )
