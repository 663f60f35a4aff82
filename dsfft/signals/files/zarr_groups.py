"""Finding a Zarr array, with its attributes and coordinates."""

import base64
import posixpath
import struct
import warnings
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
import zarr
from zarr.errors import NodeTypeValidationError
from zarr.storage import FsspecStore, LocalStore, StorePath, ZipStore

from dsfft.core.errors import ArgumentError, SignalError
from dsfft.signals.files.failures import http_status, reporting
from dsfft.signals.files.location import Location
from dsfft.signals.files.source import Source
from dsfft.signals.files.variables import Finder, Variable, choose, load, refuse_variable
from dsfft.signals.files.zarr_arrays import ZarrSource, store_location, store_secrets
from dsfft.signals.files.zarr_internals import closing_at_exit, run
from dsfft.signals.files.zarr_reads import ProbingStore

_ZERO_FILL = (
    "The store's fill value is 0, so entries of 0 were taken for gaps, as xarray takes them. If "
    "they are data, set the array's attribute _FillValue to NaN.",
)


def open_zarr(location: Location, variable: str | None, zipped: bool = False) -> Source | None:
    """The array in the store at a location, or None if no store is there."""
    if zipped and location.remote:
        raise SignalError(f"{location.name} is a zipped Zarr store. Download or unzip it first.")
    store = run(ZipStore.open(location.url, mode="r")) if zipped else _store(location)
    node = _open_node(ProbingStore(store), "")
    return None if node is None else _select(store, node, variable, location)


def from_zarr(thing: Any, variable: str | None) -> Source:
    """The source of an array, or of one in a group or a store."""
    is_node = isinstance(thing, zarr.Array | zarr.Group)
    store = thing.store if is_node else thing
    where = store_location(store)
    with reporting(f"Could not open {where or 'the Zarr store'}", store_secrets(store)):
        node = thing if is_node else _open_node(ProbingStore(store), "")
        if node is None:
            raise ArgumentError(f"There is no Zarr array or group in {where or 'this store'}.")
        on_disk = where is not None and isinstance(store, LocalStore)
        return _select(store, node, variable, Location(str(where)) if on_disk else None)


def _select(store: Any, node: Any, wanted: str | None, location: Location | None) -> Source:
    secrets = location and location.secrets
    where = store_location(store) or "the Zarr store"
    find = _finder(store, node.metadata.zarr_format, secrets)
    if isinstance(node, zarr.Array):
        own = posixpath.basename(node.path or where)
        if wanted not in (own, node.path):
            refuse_variable(wanted, where)
        if node.path:
            return load(node.path, _describe(store, secrets, node), find)
        # Opened by its own address, the array has its coordinates in the folder above.
        siblings = _siblings(location, node) if any(_describe(store, secrets, node).dims) else None
        described = _describe(store, secrets, node, in_group=siblings is not None)
        return load(None, described, siblings or (lambda _: None))

    def member(name: str) -> Variable | None:
        return find(posixpath.join(node.path, name))

    def listing() -> dict[str, Variable]:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about each stray file
            try:
                members = dict(node.members(max_depth=None))
            except (ValueError, OSError, NotImplementedError):
                if not isinstance(store, FsspecStore):
                    raise
                members = {}
        if not members and wanted is None and where.startswith("http"):
            raise ArgumentError(
                f"The arrays in {where} cannot be listed over HTTP without consolidated metadata. "
                "Name one with variable= (or --variable)."
            )
        return {
            name: _describe(store, secrets, array)
            for name, array in sorted(members.items())
            if isinstance(array, zarr.Array)
        }

    name, chosen = choose(wanted, member, listing, where)
    if wanted is None:  # consolidated metadata may be out of date
        chosen = member(name) or chosen
    return load(posixpath.join(node.path, name), chosen, find)


def _store(location: Location) -> Any:
    if location.remote:
        url = location.url.rstrip("/")
        return closing_at_exit(FsspecStore.from_url(url, location.options, read_only=True))
    return LocalStore(location.url, read_only=True)


def _open_node(store: ProbingStore, path: str, formats: tuple[Any, ...] = (3, 2)) -> Any:
    """The array or group at a path, or None."""
    where = StorePath(store, path)
    for zarr_format in formats:
        with suppress(FileNotFoundError, NodeTypeValidationError):
            return zarr.Array(run(zarr.AsyncArray.open(where, zarr_format=zarr_format)))
        with suppress(FileNotFoundError):
            return zarr.Group.open(where, zarr_format=zarr_format)
    if store.refusal is not None:
        raise store.refusal
    return None


def _finder(store: Any, zarr_format: int, secrets: Any) -> Finder:
    def find(path: str) -> Variable | None:
        try:
            node = _open_node(ProbingStore(store), path, (zarr_format,))
        except Exception as error:
            if http_status(error) != 403:  # how a bucket that may not be listed says "absent"
                raise
            return None
        return _describe(store, secrets, node) if isinstance(node, zarr.Array) else None

    return find


def _siblings(location: Location | None, array: zarr.Array) -> Finder | None:
    if location is not None:
        store, version = _store(location.parent()), array.metadata.zarr_format
        # The user did not name that folder, so it may well be out of reach.
        with suppress(Exception):
            if isinstance(_open_node(ProbingStore(store), "", (version,)), zarr.Group):
                return _finder(store, version, location.secrets)
    return None


def _describe(store: Any, secrets: Any, array: zarr.Array, in_group: bool = True) -> Variable:
    attributes: dict[str, Any] = dict(array.attrs)
    metadata: Any = array.metadata
    dims = getattr(metadata, "dimension_names", None) or attributes.get("_ARRAY_DIMENSIONS") or ()
    if "_FillValue" in attributes:
        attributes["_FillValue"] = _fill_attribute(attributes["_FillValue"])
    fill = array.fill_value if np.dtype(array.dtype).kind in "iufc" else None
    doubts: tuple[str, ...] = ()
    # In format 2, xarray keeps _FillValue as the fill value, in a group with named dimensions.
    by_xarray = metadata.zarr_format == 2 and "_ARRAY_DIMENSIONS" in attributes
    if by_xarray and fill is not None and (fill or in_group):
        attributes.setdefault("_FillValue", fill)
        doubts = _ZERO_FILL if attributes["_FillValue"] == 0 else ()
    opener = partial(ZarrSource, store, array, secrets)
    return Variable(array.shape, array.dtype, opener, attributes, dims, fill=fill, doubts=doubts)


def _fill_attribute(value: Any) -> Any:
    """In format 3, xarray writes a float as its 8 bytes in base64, and a complex as two."""
    if isinstance(value, list) and len(value) == 2 and all(isinstance(v, str) for v in value):
        return complex(*map(_fill_attribute, value))
    if isinstance(value, str) and len(value) == 12 and value.endswith("="):
        return struct.unpack("<d", base64.b64decode(value))[0]
    return value
