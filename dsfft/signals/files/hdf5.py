"""HDF5 datasets, and so NetCDF4 variables."""

import importlib.util
import os
import posixpath
from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any

from dsfft.core.errors import ArgumentError, require
from dsfft.signals.files.chunked import REMOTE_READS, ChunkedSource, Reader, runs
from dsfft.signals.files.contiguous import Placement, contiguous
from dsfft.signals.files.encoding import ATTRIBUTES, text
from dsfft.signals.files.location import Location
from dsfft.signals.files.source import Handle, Source
from dsfft.signals.files.streams import RemoteFile
from dsfft.signals.files.variables import Variable, choose, load, refuse_variable

h5py: Any = require("h5py", "hdf5", "Reading HDF5 and NetCDF4")

# NetCDF4 stores a dimension that has no coordinate as an empty dataset with this label.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable"


class Hdf5Source(ChunkedSource):
    """A dataset that h5py reads. `live` is the user's own object, used while it stays open."""

    def __init__(self, dataset: Any, file: Location | None, live: bool) -> None:
        shape, dtype = dataset.shape or (), dataset.dtype
        chunks = dataset.chunks or runs(shape, dtype.itemsize)
        # h5py reads under one lock, so threads gain only the wait for a network.
        super().__init__(shape, dtype, chunks, REMOTE_READS if file and file.remote else 1)
        self.reads_boxes = not (file and file.remote)
        self.chunk_bytes = prod(chunks) * dtype.itemsize
        self._file, self._path = file, dataset.name
        self._live = dataset if live else None
        self._reopened = Handle(_open_dataset, file, dataset.name)
        if file is not None:
            self.location, self.secrets = file.name, file.secrets

    def __getstate__(self) -> dict[str, Any]:
        if self._file is None:
            raise ArgumentError(
                "Workers cannot reopen an h5py dataset that is in memory or on a file object. "
                "Pass the path or URL of its file, with variable=."
            )
        return {**vars(self), "_live": None}

    def reader(self) -> Reader:
        if self._live:  # false once its file is closed
            return self._live.__getitem__
        dataset, stream = self._reopened.get()
        if stream is None:
            return dataset.__getitem__
        return lambda box: stream.outside_lock(lambda: dataset[box])

    def version(self) -> object:
        if self._file is None:
            return self.chunk_hash(), self.chunk_hash(last=True)
        self._reopened.forget()
        return self._path, self._file.version()


def open_hdf5(location: Location, variable: str | None) -> Source:
    file, stream = _open_file(location)
    with file:
        return _select(file, variable, partial(_source, location, stream, False), location.name)


def from_h5py(node: Any, variable: str | None) -> Source:
    """The source of a dataset, or of one in a file or a group."""
    if not node:
        raise ArgumentError("This h5py object belongs to a file that is closed. Pass its path.")
    opener = partial(_source, _path_of(node.file), None, True)
    if isinstance(node, h5py.Group):
        return _select(node, variable, opener, f"the HDF5 group {node.name}")
    name = (node.name or "").strip("/")
    if variable not in (name, posixpath.basename(name)):
        refuse_variable(variable, f"the HDF5 dataset {node.name}")
    return load(name, _describe(node, opener), partial(_find, node.file, opener))


def _select(group: Any, wanted: str | None, opener: Callable[[Any], Source], where: str) -> Source:
    find = partial(_find, group, opener)

    def listing() -> dict[str, Variable]:
        names: list[str] = []
        group.visit(names.append)
        # MATLAB keeps its own records under names that start with #.
        return {name: found for name in names if name[0] != "#" and (found := find(name))}

    return load(*choose(wanted, find, listing, where), find)


def _find(group: Any, opener: Callable[[Any], Source], name: str) -> Variable | None:
    node = group[name] if name and name in group else None
    if not isinstance(node, h5py.Dataset) or _BARE_DIMENSION in text(node.attrs.get("NAME", "")):
        return None
    return _describe(node, opener)


def _describe(dataset: Any, opener: Callable[[Any], Source]) -> Variable:
    attributes = {
        key: value
        for key in ATTRIBUTES
        if not isinstance(value := dataset.attrs.get(key), h5py.Empty | None)
    }
    scales = [dim[0].name if len(dim) else None for dim in dataset.dims] if dataset.shape else []
    if dataset.is_scale and len(scales) == 1:
        scales = [dataset.name]
    dims = [
        dataset.dims[axis].label or (scale and posixpath.basename(scale))
        for axis, scale in enumerate(scales)
    ]
    numeric = dataset.dtype.kind in "iuf"
    return Variable(
        dataset.shape or (),
        dataset.dtype,
        partial(opener, dataset),
        attributes,
        dims,
        scales,
        dataset.fillvalue if numeric else None,
        dataset.is_scale,
    )


def _source(file: Location | None, stream: Any, live: bool, dataset: Any) -> Source:
    if stream is None and file is not None:
        # An external link leads to another file.
        file = _path_of(dataset.file) if dataset.file.filename != file.url else file
        if dataset.file.mode != "r":
            dataset.file.flush()  # or others would read the file without its latest writes
    if file is not None and dataset.shape and dataset.dtype.kind in "biufc":
        offset = dataset.id.get_offset() if dataset.id.get_storage_size() else None
        as_numpy = dataset.id.get_type() == h5py.h5t.py_create(dataset.dtype, logical=True)
        if offset is not None and as_numpy:
            return contiguous(file, Placement.packed(offset, dataset.dtype, dataset.shape))
    return Hdf5Source(dataset, file, live)


def _path_of(file: Any) -> Location | None:
    """Where an open file can be opened again, if anywhere."""
    plain = file.driver in ("sec2", "stdio", "windows") and os.path.isfile(file.filename)
    return Location(file.filename) if plain else None


def _open_file(location: Location) -> tuple[Any, RemoteFile | None]:
    if importlib.util.find_spec("hdf5plugin"):
        importlib.import_module("hdf5plugin")  # registers Blosc, Zstandard and other filters
    # Each chunk is read once, so a cache of chunks would only take memory.
    if location.remote:
        stream = location.open()
        return h5py.File(stream, "r", rdcc_nbytes=0), stream
    try:
        return h5py.File(location.url, "r", rdcc_nbytes=0), None
    except OSError as error:
        if "lock" not in str(error):
            raise
    # The process that handed the dataset over may have its file open for writing.
    return h5py.File(location.url, "r", rdcc_nbytes=0, locking=False), None


def _open_dataset(location: Location | None, path: str) -> tuple[Any, RemoteFile | None]:
    if location is None:
        raise ArgumentError("The file of this h5py dataset has been closed.")
    file, stream = _open_file(location)
    return file[path], stream
