"""The maps of a cube as a Zarr dataset, written tile by tile as a job fills them in.

A result lists the tiles that are filled, and has an edition that changes if a filled one does.
Within an edition, only the chunks of new tiles are written, and the others read as NaN. A new
edition is a new version of each array (see `storage.arrays`).
"""

import struct
from collections.abc import Iterator, Mapping
from itertools import product
from math import prod
from typing import Any

import numpy as np

from dsfft.core.expansion import Expansion
from dsfft.solvers.cubes.dataset import MAP_DETAILS, Variable, variables
from dsfft.solvers.cubes.scratch import HELD_BYTES
from dsfft.storage.arrays import (
    Metadata,
    check_safe,
    checksum,
    little_endian,
    next_separator,
    read_array,
    write_array,
)
from dsfft.storage.objects import Objects

# A map of up to the first size is one chunk. No chunk is larger than the second.
_SMALL_BYTES, _CHUNK_BYTES = 2**23, 2**24
# Chunks that are sent to a store at once.
_BATCH_BYTES = 2**25
_FILL = {"f": "NaN", "c": ["NaN", "NaN"]}


def write_maps(
    objects: Objects, expansion: Expansion, last: Mapping[str, Metadata], records: Mapping[str, Any]
) -> tuple[dict[str, Metadata], dict[str, Any]]:
    """Write what `last` lacks. `records` has what this returned when it wrote that."""
    record = records.get("maps", {})
    tiles, edition = expansion.details.get("tiles"), expansion.notes.get("edition")
    same = tiles is not None and edition == record.get("edition")
    if tiles is None:
        tiles = np.array([[np.zeros(len(extent := expansion.coefficients.shape[1:])), extent]], int)
    nodes: dict[str, Metadata] = {}
    for name, variable in variables(expansion).items():
        if same:
            nodes[name] = last[name]
        elif variable.is_map:
            nodes[name] = _new_map(
                objects, name, variable, expansion.notes["sides"], last.get(name)
            )
        else:
            nodes[name] = _write_whole(objects, name, variable, last.get(name))
        if variable.is_map:
            new = tiles[record["tiles"] if same else 0 :]
            _write_chunks(objects, name, variable.values, nodes[name], new)
    # While a job runs, chunks change under a root that a reader may already have.
    settled = expansion.report.status != "incomplete"
    settled &= isinstance(expansion.coefficients, np.ndarray)
    maps = {"edition": edition, "tiles": len(tiles)}
    if settled:
        maps["checksum"] = checksum(
            expansion.coefficients, *(expansion.details[key] for key in MAP_DETAILS)
        )
    return nodes, {"maps": maps, "checksum": checksum(expansion.frequencies)}


def read_maps(
    objects: Objects, nodes: Mapping[str, Metadata], attributes: Mapping[str, Any]
) -> tuple[np.ndarray, Any, dict[str, Any]]:
    """The frequencies, the coefficients and the details. Large maps are lazy."""
    frequencies = read_array(objects, "frequencies", nodes["frequencies"])
    crc = attributes["maps"].get("checksum")
    large = crc is None and 16 * prod(nodes["coefficients"]["shape"]) > HELD_BYTES
    read = _open_array if large else read_array
    coefficients = read(objects, "coefficients", nodes["coefficients"])
    details = {key: read(objects, name, nodes[name]) for key, name in MAP_DETAILS.items()}
    intact = crc is None or crc == checksum(coefficients, *details.values())
    if not intact or checksum(frequencies) != attributes["checksum"]:
        raise ValueError("its arrays do not match their checksum")
    for name, entry in attributes["notes"]["coordinates"].items():
        if "text" not in entry:
            details[name] = read_array(objects, name, nodes[name])
    return frequencies, coefficients, details


def _open_array(objects: Objects, name: str, metadata: Metadata) -> Any:
    import zarr
    from zarr.storage import StorePath

    check_safe(name, metadata)
    return objects.through_zarr(
        lambda store: zarr.Array.from_dict(StorePath(store, name), metadata)
    )


def _metadata(variable: Variable, chunks: list[int], last: Metadata | None) -> Metadata:
    """Uncompressed, since fitted numbers hardly compress, and trying would be slow."""
    dtype = variable.values.dtype
    encoding = {"name": "default", "configuration": {"separator": next_separator(last)}}
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(variable.values.shape),
        "data_type": dtype.name,
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunks}},
        "chunk_key_encoding": encoding,
        "fill_value": _FILL.get(dtype.kind, False if dtype.kind == "b" else 0),
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
        "dimension_names": list(variable.dimensions),
        "attributes": variable.attributes,
    }


def _key(name: str, metadata: Metadata, index: tuple[int, ...]) -> str:
    separator = metadata["chunk_key_encoding"]["configuration"]["separator"]
    return separator.join([f"{name}/c", *map(str, index)])


def _write_whole(
    objects: Objects, name: str, variable: Variable, last: Metadata | None
) -> Metadata:
    values = variable.values
    if values.ndim and values.dtype.kind != "U":
        metadata = write_array(objects, name, values, variable.dimensions, last)
        return metadata | {"attributes": variable.attributes}
    metadata = _metadata(variable, list(values.shape), last)
    if values.dtype.kind == "U":
        texts = [text.encode(errors="replace") for text in values.ravel().tolist()]
        sized = (struct.pack("<I", len(text)) + text for text in texts)
        data = b"".join([struct.pack("<I", len(texts)), *sized])
        codecs = [{"name": "vlen-utf8", "configuration": {}}]
        metadata |= {"data_type": "string", "fill_value": "", "codecs": codecs}
    else:
        data = little_endian(values).tobytes()
    objects.put({_key(name, metadata, (0,) * values.ndim): data})
    return metadata


def _new_map(
    objects: Objects, name: str, variable: Variable, sides: list[int], last: Metadata | None
) -> Metadata:
    """A map with no chunks yet. They are its tiles, unless those are very small or very large."""
    shape, itemsize = variable.values.shape, variable.values.dtype.itemsize
    chunks = [max(1, length) for length in (*shape[: len(shape) - len(sides)], *sides)]
    if prod(shape) * itemsize <= _SMALL_BYTES:
        chunks = [max(1, length) for length in shape]
    for axis in range(len(chunks)):
        chunks[axis] = max(
            1, min(chunks[axis], _CHUNK_BYTES // itemsize // prod(chunks[axis + 1 :]))
        )
    metadata = _metadata(variable, chunks, last)
    # The version before the last has these keys, and would show through where no tile is filled.
    prefix = _key(name, metadata, (0,))[:-1]
    objects.delete([key for key in objects.keys(name) if key.startswith(prefix)])
    return metadata


def _write_chunks(
    objects: Objects, name: str, values: Any, metadata: Metadata, tiles: np.ndarray
) -> None:
    chunks = metadata["chunk_grid"]["configuration"]["chunk_shape"]
    batch: dict[str, bytes] = {}
    for index in sorted(set(_touched(values.shape, chunks, tiles))):
        box = tuple(
            slice(at * side, (at + 1) * side) for at, side in zip(index, chunks, strict=True)
        )
        part = np.asarray(values[box])
        if list(part.shape) != chunks:
            part = np.pad(part, [(0, side - n) for side, n in zip(chunks, part.shape, strict=True)])
        batch[_key(name, metadata, index)] = little_endian(part).tobytes()
        if len(batch) * part.nbytes >= _BATCH_BYTES:
            objects.put(batch)
            batch = {}
    objects.put(batch)


def _touched(shape: tuple[int, ...], chunks: list[int], tiles: np.ndarray) -> Iterator[tuple]:
    """The chunks that the tiles lie in."""
    lead = len(shape) - tiles.shape[2]
    for starts, stops in tiles.tolist():
        spans = zip([*[0] * lead, *starts], [*shape[:lead], *stops], chunks, strict=True)
        yield from product(*(range(start // side, -(-stop // side)) for start, stop, side in spans))
