"""A spectrum as a Zarr group that is replaced in one step.

The root `zarr.json` holds the report and, consolidated, the metadata of both arrays. Successive
results alternate between Zarr's two chunk-key separators, so the chunks of a new result never
touch those of the last, and writing the root switches readers from one to the other.
"""

import json
import zlib
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsfft.core.errors import ArgumentTypeError, StoreError
from dsfft.core.expansion import Expansion
from dsfft.core.version import __version__
from dsfft.storage.attributes import plain, read_problem, read_report
from dsfft.storage.claim import claim
from dsfft.storage.objects import SCRATCH, Objects, open_objects

FORMAT_VERSION = 1
_AXES = {"frequencies": ["mode", "axis"], "coefficients": ["mode"]}
# A chunk is one request to an object store; Zarr's advice is a few megabytes or more.
_CHUNK_BYTES = 2**24
# A store chooses its codecs, so it may name only those that do nothing but decode numbers.
_CODECS = {"bytes", "gzip", "zstd", "blosc", "crc32c", "transpose"}
_TYPES = {"frequencies": ("int64", "float64"), "coefficients": ("complex128",)}
MALFORMED = (AttributeError, LookupError, TypeError, ValueError)


@dataclass(frozen=True)
class Head:
    """The root of a store: its attributes, and the metadata of its arrays by name."""

    attributes: dict[str, Any]
    arrays: dict[str, Any]

    @property
    def blank(self) -> bool:
        """Whether the store has been marked as ours, and has no result yet."""
        return "report" not in self.attributes


def save_spectrum(
    expansion: Expansion,
    store: Any,
    *,
    overwrite: bool = False,
    storage_options: dict[str, Any] | None = None,
) -> None:
    """Write a spectrum alone, without the samples behind it."""
    check_overwrite(overwrite)
    objects = open_objects(store, storage_options, write=True)
    read_own_head(objects)
    with claim(objects):
        head = read_own_head(objects)
        if head is not None and not head.blank and not overwrite:
            raise StoreError(
                f"The store {objects.name} already holds a result. Choose another store, or pass "
                "overwrite=True (--overwrite) to replace it."
            )
        written = write_result(objects, expansion, head)
        if head is not None:
            remove_replaced(objects, written)


def load_spectrum(store: Any, *, storage_options: dict[str, Any] | None = None) -> Expansion:
    """Read the latest result of a finished, running or killed job."""
    objects = open_objects(store, storage_options, write=False)
    head = read_head(objects)
    while head is not None and not head.blank:
        try:
            return read_result(objects, head)
        except StoreError:
            # A running job may have written two results since the root was read.
            if (latest := read_head(objects)) == head:
                raise
            head = latest
    raise StoreError(f"There is no dsfft result at {objects.name}. Check the path.")


def check_overwrite(overwrite: Any) -> None:
    if overwrite not in (True, False):
        raise ArgumentTypeError(f"overwrite must be True or False, not {overwrite!r}.")


def read_head(objects: Objects) -> Head | None:
    """The root of a dsfft store, or None if this is not one."""
    data = objects.get("zarr.json")
    if data is None:
        return None
    try:
        root = json.loads(data)
        attributes = root.get("attributes") or {}
        if attributes.get("format") != "dsfft":
            return None
        arrays = (root.get("consolidated_metadata") or {}).get("metadata") or {
            name: json.loads(objects.get(f"{name}/zarr.json") or b"{}") for name in _AXES
        }
    except MALFORMED as error:
        raise damaged(objects, f"zarr.json cannot be read: {error}") from error
    if (version := attributes.get("format_version")) != FORMAT_VERSION:
        raise StoreError(
            f"The store {objects.name} has format version {version!r}, and dsfft {__version__} "
            f"reads version {FORMAT_VERSION}. Upgrade dsfft."
        )
    return Head(attributes, arrays)


def read_own_head(objects: Objects) -> Head | None:
    """The root of a store that may be written to, or None if it is empty. Others are refused."""
    head = read_head(objects)
    if head is None and (names := objects.top()):
        unfinished = names == ["log"] and all(k.startswith(SCRATCH) for k in objects.keys("log"))
        # A job that is just starting may have written its root since we looked.
        if not unfinished and (head := read_head(objects)) is None:
            raise StoreError(
                f"{objects.name} exists and is not a dsfft store, so it is never written to, "
                "even with overwrite. Choose a new or empty folder."
            )
    return head


def damaged(objects: Objects, cause: str) -> StoreError:
    return StoreError(f"The store {objects.name} is damaged or is not a dsfft result ({cause}).")


def read_result(objects: Objects, head: Head) -> Expansion:
    try:
        problem = read_problem(head.attributes["problem"])
        report = read_report(head.attributes["report"])
        frequencies, coefficients = (_read_array(objects, n, head.arrays[n]) for n in _AXES)
        fits = coefficients.ndim == 1 and frequencies.shape == (len(coefficients), problem.dim)
        # Zarr reads a missing chunk as zeros, which would pass for a result.
        if not fits or _checksum(frequencies, coefficients) != head.attributes["checksum"]:
            raise ValueError("its arrays do not match their checksum")
        return Expansion(frequencies, coefficients, report, problem, bool(head.attributes["real"]))
    except (*MALFORMED, EOFError, MemoryError, RuntimeError, zlib.error) as error:
        raise damaged(objects, f"{type(error).__name__}: {error}") from error


def write_result(
    objects: Objects, expansion: Expansion, last: Head | None, job: dict[str, Any] | None = None
) -> Head:
    """Replace the result whose root is `last`. `job` is the record that lets a job resume."""
    if last is None and objects.rewritable:
        # The first object must mark the folder as ours, or a kill would leave a foreign one.
        objects.put({"zarr.json": _json(_root(Head(_mark(), {})))})
    arrays = dict(zip(_AXES, _canonical(expansion), strict=True))
    attributes = {
        **_mark(),
        "problem": plain(expansion.problem),
        "report": plain(expansion.report),
        "real": bool(expansion.real),
        "checksum": _checksum(*arrays.values()),
    }
    if job is not None:
        attributes["job"] = job
    separator = "." if last is not None and _separator(last) == "/" else "/"
    head = Head(attributes, {name: _metadata(name, a, separator) for name, a in arrays.items()})
    for name, array in arrays.items():
        for key, block in _blocks(name, array, head.arrays[name]):
            objects.put({key: zlib.compress(block.tobytes(), 1, wbits=31)})
    objects.put({"zarr.json": _json(_root(head))})
    # These copies serve readers that ignore consolidated metadata.
    objects.put({f"{name}/zarr.json": _json(meta) for name, meta in head.arrays.items()})
    return head


def remove_replaced(objects: Objects, head: Head) -> None:
    """Delete the chunks and samples of earlier results, and nothing that a user has added."""
    run = f"log/run-{head.attributes.get('job', {}).get('run')}/"
    old = [k for k in objects.keys("log") if k.startswith("log/run-") and not k.startswith(run)]
    for name, metadata in head.arrays.items():
        chunks = {k for k in objects.keys(name) if k.startswith((f"{name}/c/", f"{name}/c."))}
        old += chunks.difference(_chunk_keys(name, metadata))
    objects.delete(old)


def _mark() -> dict[str, Any]:
    return {"format": "dsfft", "format_version": FORMAT_VERSION, "dsfft_version": __version__}


def _canonical(expansion: Expansion) -> tuple[np.ndarray, np.ndarray]:
    kind = "<f8" if expansion.frequencies.dtype.kind == "f" else "<i8"
    return (
        np.ascontiguousarray(expansion.frequencies, kind),
        np.ascontiguousarray(expansion.coefficients, "<c16"),
    )


def _checksum(frequencies: np.ndarray, coefficients: np.ndarray) -> int:
    return zlib.crc32(coefficients.ravel().data, zlib.crc32(frequencies.ravel().data))


def _json(data: dict[str, Any]) -> bytes:
    return json.dumps(data, allow_nan=False).encode()


def _root(head: Head) -> dict[str, Any]:
    return {
        "zarr_format": 3,
        "node_type": "group",
        "attributes": head.attributes,
        "consolidated_metadata": {
            "kind": "inline",
            "must_understand": False,
            "metadata": head.arrays,
        },
    }


def _metadata(name: str, array: np.ndarray, separator: str) -> dict[str, Any]:
    count = max(1, -(-array.nbytes // _CHUNK_BYTES))
    rows = max(1, -(-len(array) // count))
    return {
        "zarr_format": 3,
        "node_type": "array",
        "shape": list(array.shape),
        "data_type": array.dtype.name,
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": [rows, *array.shape[1:]]},
        },
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": separator}},
        "fill_value": [0.0, 0.0] if array.dtype.kind == "c" else 0,
        "codecs": [
            {"name": "bytes", "configuration": {"endian": "little"}},
            {"name": "gzip", "configuration": {"level": 1}},
        ],
        "dimension_names": _AXES[name],
        "attributes": {},
    }


def _separator(head: Head) -> str | None:
    try:
        return str(head.arrays["frequencies"]["chunk_key_encoding"]["configuration"]["separator"])
    except MALFORMED:
        return None


def _rows(metadata: dict[str, Any]) -> int:
    return int(metadata["chunk_grid"]["configuration"]["chunk_shape"][0])


def _chunk_keys(name: str, metadata: dict[str, Any]) -> list[str]:
    separator = metadata["chunk_key_encoding"]["configuration"]["separator"]
    rest = ["0"] * (len(metadata["shape"]) - 1)
    count = -(-metadata["shape"][0] // _rows(metadata))
    return [separator.join([f"{name}/c", str(index), *rest]) for index in range(count)]


def _blocks(
    name: str, array: np.ndarray, metadata: dict[str, Any]
) -> Iterator[tuple[str, np.ndarray]]:
    rows = _rows(metadata)
    for index, key in enumerate(_chunk_keys(name, metadata)):
        block = array[index * rows : (index + 1) * rows]
        if len(block) < rows:
            block = np.pad(block, [(0, rows - len(block))] + [(0, 0)] * (array.ndim - 1))
        yield key, block


def _read_array(objects: Objects, name: str, metadata: dict[str, Any]) -> np.ndarray:
    import zarr
    from zarr.storage import StorePath

    codecs = {codec["name"] for codec in metadata["codecs"]}
    known = (
        metadata["zarr_format"] == 3
        and metadata["data_type"] in _TYPES[name]
        and metadata["chunk_key_encoding"]["name"] in ("default", "v2")
    )
    if not known or not codecs <= _CODECS:
        raise ValueError(f"{name} has a type or a codec that dsfft does not write")

    def read(store: Any) -> np.ndarray:
        return np.asarray(zarr.Array.from_dict(StorePath(store, name), metadata)[...])

    return objects.through_zarr(read)
