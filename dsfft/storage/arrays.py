"""Zarr v3 arrays, written without touching the chunks of the array that they replace.

Successive versions of an array alternate between Zarr's two chunk-key separators. Readers switch
from one to the other when the metadata that a write returns is published.
"""

import re
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np

from dsfft.storage.objects import Objects

Metadata = dict[str, Any]

#: What reading JSON of the wrong form raises.
MALFORMED = (AttributeError, LookupError, TypeError, ValueError)
# A chunk is one request to an object store; Zarr's advice is a few megabytes or more.
_CHUNK_BYTES = 2**24
# A store chooses its codecs, so it may name only those that do nothing but decode numbers.
_CODECS = {"bytes", "gzip", "zstd", "blosc", "crc32c", "transpose"}
_CHUNK = re.compile(r"c([/.].*)?")
_FILL = {"b": False, "i": 0, "u": 0, "f": 0, "c": [0.0, 0.0]}


def little_endian(array: np.ndarray) -> np.ndarray:
    """The array as it is stored and summed: contiguous, and with at least one axis."""
    return np.ascontiguousarray(array, array.dtype.newbyteorder("<"))


def checksum(*arrays: np.ndarray) -> int:
    crc = 0
    for array in arrays:
        crc = zlib.crc32(little_endian(array).ravel().data, crc)
    return crc


def next_separator(last: Metadata | None) -> str:
    try:
        return "." if last is not None and _separator(last) == "/" else "/"
    except MALFORMED:
        return "/"


def write_array(
    objects: Objects, name: str, array: np.ndarray, dimensions: Sequence[str], last: Metadata | None
) -> Metadata:
    """Write the chunks of a numeric array that follows `last`, and return its metadata."""
    array, separator = little_endian(array), next_separator(last)
    count = max(1, -(-array.nbytes // _CHUNK_BYTES))
    rows = max(1, -(-len(array) // count))
    for index, first in enumerate(range(0, len(array) if array.size else 0, rows)):
        block = array[first : first + rows]
        if len(block) < rows:
            block = np.pad(block, [(0, rows - len(block))] + [(0, 0)] * (array.ndim - 1))
        key = separator.join([f"{name}/c", str(index), *["0"] * (array.ndim - 1)])
        objects.put({key: zlib.compress(block.tobytes(), 1, wbits=31)})
    chunks = [rows, *(max(1, length) for length in array.shape[1:])]
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(array.shape),
        "data_type": array.dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": separator}},
        "fill_value": _FILL[array.dtype.kind],
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "gzip", "configuration": {"level": 1}},
        ],
        "dimension_names": list(dimensions),
        "attributes": {},
    }


def check_safe(name: str, metadata: Metadata) -> None:
    """Refuse an array whose decoding could do anything but produce numbers."""
    known = (
        metadata["zarr_format"] == 3
        and np.dtype(str(metadata["data_type"])).kind in _FILL
        and metadata["chunk_key_encoding"]["name"] in ("default", "v2")
        and {codec["name"] for codec in metadata["codecs"]} <= _CODECS
    )
    if not known:
        raise ValueError(f"{name} has a type or a codec that dsfft does not write")


def read_array(objects: Objects, name: str, metadata: Metadata) -> np.ndarray:
    import zarr
    from zarr.storage import StorePath

    def read(store: Any) -> np.ndarray:
        return np.asarray(zarr.Array.from_dict(StorePath(store, name), metadata)[...])

    check_safe(name, metadata)
    return objects.through_zarr(read)


def stale_keys(objects: Objects, name: str, metadata: Metadata | None) -> list[str]:
    """What earlier versions of an array have left. With no metadata, it has been dropped."""
    chunks = [key for key in objects.keys(name) if _CHUNK.fullmatch(key.removeprefix(f"{name}/"))]
    if metadata is None:
        return [*chunks, f"{name}/zarr.json"]
    separator, sides = _separator(metadata), metadata["chunk_grid"]["configuration"]["chunk_shape"]

    def current(key: str) -> bool:
        index = key.removeprefix(f"{name}/").split(separator)[1:]
        return len(index) == len(sides) and all(
            at.isdecimal() and int(at) * side < length
            for at, side, length in zip(index, sides, metadata["shape"], strict=True)
        )

    return [key for key in chunks if not current(key)]


def _separator(metadata: Metadata) -> str:
    return str(metadata["chunk_key_encoding"]["configuration"]["separator"])
