"""A result as a Zarr group that is replaced in one step.

The root `zarr.json` holds the report and, consolidated, the metadata of every array. The chunks of
a new result never touch those of the last, so writing the root switches readers between them.
"""

import contextlib
import json
import re
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from dsfft.core.errors import ArgumentTypeError, DsfftError, StoreError
from dsfft.core.expansion import Expansion
from dsfft.core.problem import Problem
from dsfft.core.version import __version__
from dsfft.storage.arrays import MALFORMED, Metadata, checksum, read_array, stale_keys, write_array
from dsfft.storage.attributes import plain, read_problem, read_report
from dsfft.storage.claim import claim
from dsfft.storage.objects import SCRATCH, Objects, open_objects

LATEST_FORMAT = 2
_TERMS = ("frequencies", "coefficients")
_GROUP = {"zarr_format": 3, "node_type": "group", "attributes": {}}
# A root names what is read and what is deleted, so no name may lead out of the store.
_NODE = re.compile(r"(details/)?\w[\w -]*")


@dataclass(frozen=True)
class Head:
    """The root of a store: its attributes, and the metadata of its nodes by name."""

    attributes: dict[str, Any]
    arrays: dict[str, Any]

    @property
    def blank(self) -> bool:
        """Whether the store has been marked as ours, and has no result yet."""
        return "report" not in self.attributes

    @property
    def is_catalog(self) -> bool:
        notes = self.attributes.get("notes")
        return isinstance(notes, dict) and "catalog" in notes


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
            raise occupied(objects, "a result")
        written = write_result(objects, expansion, head)
        if head is not None:
            remove_replaced(objects, written, head)


def load_spectrum(store: Any, *, storage_options: dict[str, Any] | None = None) -> Expansion:
    """Read the latest result of a finished, running or killed job."""
    objects = open_objects(store, storage_options, write=False)
    head = require_head(objects)
    while True:
        try:
            return read_result(objects, head)
        except StoreError:
            # A running job may have replaced the result since the root was read.
            if (latest := require_head(objects)) == head:
                raise
            head = latest


def require_head(objects: Objects) -> Head:
    head = read_head(objects)
    if head is None or head.blank:
        raise StoreError(f"There is no dsfft result at {objects.name}. Check the path.")
    if head.is_catalog:
        raise StoreError(f"The store {objects.name} holds a catalogue. Open it with dsfft.load.")
    return head


def check_overwrite(overwrite: Any) -> None:
    if overwrite not in (True, False):
        raise ArgumentTypeError(f"overwrite must be True or False, not {overwrite!r}.")


def read_head(objects: Objects) -> Head | None:
    """The root of a dsfft store, or None if this is not one."""
    data = objects.get("zarr.json")
    if data is None:
        return None
    with reading(objects, "zarr.json"):
        root = json.loads(data)
        attributes = root.get("attributes") or {}
        if attributes.get("format") != "dsfft":
            return None
        arrays = (root.get("consolidated_metadata") or {}).get("metadata") or {
            name: json.loads(objects.get(f"{name}/zarr.json") or b"{}") for name in _TERMS
        }
        arrays = {name: node for name, node in arrays.items() if _NODE.fullmatch(name)}
    if (version := attributes.get("format_version")) not in range(1, LATEST_FORMAT + 1):
        raise StoreError(
            f"The store {objects.name} has format version {version!r}, and dsfft {__version__} "
            f"reads versions up to {LATEST_FORMAT}. Upgrade dsfft."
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


def occupied(objects: Objects, what: str) -> StoreError:
    return StoreError(
        f"The store {objects.name} already holds {what}. Choose another store, or pass "
        "overwrite=True (--overwrite) to replace it."
    )


@contextlib.contextmanager
def reading(objects: Objects, what: str) -> Iterator[None]:
    """Report what malformed content raises as damage to the store."""
    try:
        yield
    except DsfftError:
        raise
    except (*MALFORMED, ArithmeticError, EOFError, MemoryError, RuntimeError, zlib.error) as error:
        raise damaged(objects, f"{what} cannot be read: {type(error).__name__}: {error}") from error


def damaged(objects: Objects, cause: str) -> StoreError:
    return StoreError(f"The store {objects.name} is damaged or is not a dsfft result ({cause}).")


def read_result(objects: Objects, head: Head) -> Expansion:
    attributes = head.attributes
    with reading(objects, "its result"):
        problem, report = read_problem(attributes["problem"]), read_report(attributes["report"])
        if "maps" in attributes:
            from dsfft.storage.maps import read_maps

            frequencies, coefficients, details = read_maps(objects, head.arrays, attributes)
        else:
            (frequencies, coefficients), details = _read_terms(objects, head, problem), {}
        for name, record in attributes.get("details", {}).items():
            (array,) = _read_checked(objects, head, [f"details/{name}"], record["checksum"])
            details[name] = array.reshape(record["shape"])
        real, notes = bool(attributes["real"]), dict(attributes.get("notes", {}))
        return Expansion(frequencies, coefficients, report, problem, real, details, notes)


def write_result(
    objects: Objects, expansion: Expansion, last: Head | None, job: dict[str, Any] | None = None
) -> Head:
    """Replace the result whose root is `last`. `job` is the record that lets a job resume."""
    mark = {
        "format": "dsfft",
        "format_version": format_version(expansion.problem),
        "dsfft_version": __version__,
    }
    if last is None and objects.rewritable:
        # The first object must mark the folder as ours, or a kill would leave a foreign one.
        objects.put({"zarr.json": _json(_root(Head(mark, {})))})
    before = last or Head({}, {})
    if expansion.problem.axes is not None and expansion.notes:
        from dsfft.storage.maps import write_maps

        nodes, records = write_maps(objects, expansion, before.arrays, before.attributes)
    else:
        nodes, records = _write_arrays(objects, expansion, before.arrays)
    attributes = {
        **mark,
        "problem": plain(expansion.problem),
        "report": plain(expansion.report),
        "real": bool(expansion.real),
        "nodes": list(nodes),
        **records,
    }
    if expansion.notes:
        attributes["notes"] = plain(expansion.notes)
    if job is not None:
        attributes["job"] = job
    head = Head(attributes, nodes)
    objects.put({"zarr.json": _json(_root(head))})
    # These copies serve readers that ignore consolidated metadata.
    objects.put({f"{name}/zarr.json": _json(node) for name, node in nodes.items()})
    return head


def format_version(problem: Problem) -> int:
    """The lowest that can express a result: a reader of format 1 takes any for a Fourier sum."""
    fourier = problem.kind in ("function", "grid", "array")
    return 1 if fourier and problem.outputs is None and problem.axes is None else 2


def remove_replaced(objects: Objects, head: Head, last: Head) -> None:
    """Delete the chunks and samples of earlier results, and nothing that a user has added."""
    run = f"log/run-{head.attributes.get('job', {}).get('run')}/"
    old = [k for k in objects.keys("log") if k.startswith("log/run-") and not k.startswith(run)]
    # Consolidated metadata may also list arrays that the user has added.
    ours = [name for name in last.arrays if name in last.attributes.get("nodes", ())]
    for name in {*head.arrays, *ours}:
        if (node := head.arrays.get(name)) != _GROUP:
            old += stale_keys(objects, name, node)
    objects.delete(old)


def _write_arrays(
    objects: Objects, expansion: Expansion, last: dict[str, Metadata]
) -> tuple[dict[str, Metadata], dict[str, Any]]:
    """Write the chunks. Gives the nodes' metadata, and the attributes that vouch for them."""
    frequencies, coefficients = expansion.frequencies, np.asarray(expansion.coefficients)
    frequencies = np.asarray(frequencies, float if frequencies.dtype.kind == "f" else np.int64)
    real = coefficients.dtype.kind != "c" and format_version(expansion.problem) > 1
    coefficients = np.asarray(coefficients, float if real else complex)
    further = ["output" if n == 1 else f"output_{n}" for n in range(1, coefficients.ndim)]
    arrays = {
        "frequencies": (frequencies, ["mode", "axis"]),
        "coefficients": (coefficients, ["mode", *further]),
    }
    records: dict[str, Any] = {"checksum": checksum(frequencies, coefficients)}
    for name, detail in expansion.details.items():
        array = np.asarray(detail)
        arrays[f"details/{name}"] = array, [f"{name}_{n}" for n in range(max(1, array.ndim))]
        records.setdefault("details", {})[name] = {
            "shape": array.shape,
            "checksum": checksum(array),
        }
    nodes = {
        name: write_array(objects, name, array, dimensions, last.get(name))
        for name, (array, dimensions) in arrays.items()
    }
    return ({"details": _GROUP} if expansion.details else {}) | nodes, plain(records)


def _read_terms(objects: Objects, head: Head, problem: Problem) -> list[np.ndarray]:
    terms = _read_checked(objects, head, _TERMS, head.attributes["checksum"])
    frequencies, coefficients = terms
    if frequencies.shape != (len(coefficients), len(problem.axes or problem.shape)):
        raise ValueError("its arrays do not match its problem")
    return terms


def _read_checked(objects: Objects, head: Head, names: Sequence[str], crc: int) -> list[np.ndarray]:
    arrays = [read_array(objects, name, head.arrays[name]) for name in names]
    # Zarr reads a missing chunk as zeros, which would pass for a result.
    if checksum(*arrays) != crc:
        raise ValueError("its arrays do not match their checksum")
    return arrays


def _json(data: dict[str, Any]) -> bytes:
    return json.dumps(data, allow_nan=False).encode()


def _root(head: Head) -> dict[str, Any]:
    consolidated = {"kind": "inline", "must_understand": False, "metadata": head.arrays}
    return {**_GROUP, "attributes": head.attributes, "consolidated_metadata": consolidated}
