"""The log of a job: each round's plan, and each finished task's values, as .npz objects."""

import hashlib
import io
import json
import logging
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dsfft.core.errors import StoreError
from dsfft.execution.pieces import Piece, Span
from dsfft.sampling.base import Request
from dsfft.storage.attributes import frozen
from dsfft.storage.objects import Objects
from dsfft.storage.schema import build_request, kind_of, stored_fields

_PLAN = "plan.npz"
_ROUND = re.compile(r"(\d{6,})-[0-9a-f]{16}")
_UNREADABLE = (zipfile.BadZipFile, EOFError, OSError, ValueError, TypeError, LookupError)

log = logging.getLogger("dsfft")


class Log:
    """A round's folder is named by a hash of its plan and of the round before.

    So values are only ever matched with the plan that they were measured for, whichever objects
    a kill or a fault has cost us, and a damaged plan is simply one that is not there.
    """

    def __init__(
        self, objects: Objects, run: str, put: Callable[[str, bytes], None] | None = None
    ) -> None:
        self._objects, self._put = objects, put or (lambda key, data: objects.put({key: data}))
        self._root = f"log/run-{run}"
        self._names: dict[str, set[str]] = defaultdict(set)
        self._by_index: dict[int, set[str]] = defaultdict(set)
        for key in objects.keys(self._root):
            folder, _, name = key.removeprefix(f"{self._root}/").partition("/")
            if (match := _ROUND.fullmatch(folder)) and name.endswith(".npz"):
                self._names[folder].add(name)
                self._by_index[int(match[1])].add(folder)

    @property
    def has_samples(self) -> bool:
        return any(names - {_PLAN} for names in self._names.values())

    def plans(self) -> Iterator[tuple[str, list[Request]]]:
        """The folder and the requests of each stored round, in order."""
        previous, index = "", 0
        while True:
            for folder in sorted(self._by_index[index]):
                data = self._objects.get(f"{self._root}/{folder}/{_PLAN}")
                if data is not None and _folder(index, previous, data) == folder:
                    break
            else:
                return
            yield folder, self._decode(index, data)
            previous, index = folder, index + 1

    def plan(self, index: int) -> list[Request] | None:
        """The requests of one round, read without the plans before it."""
        for folder in self._by_index[index]:
            data = self._objects.get(f"{self._root}/{folder}/{_PLAN}")
            parents = self._by_index[index - 1] if index else {""}
            if data is not None and any(_folder(index, p, data) == folder for p in parents):
                return self._decode(index, data)
        return None

    def _decode(self, index: int, data: bytes) -> list[Request]:
        try:
            return decode_plan(data)
        except (*_UNREADABLE, AttributeError) as error:
            raise StoreError(
                f"Round {index + 1} in the store {self._objects.name} is of a kind that this "
                f"version of dsfft does not know ({error!r}). Resume it with the version that "
                "wrote it."
            ) from error

    def add_plan(self, index: int, previous: str, requests: Sequence[Request]) -> str:
        """Log the round that follows the folder `previous`, and return its own folder."""
        data = encode_plan(requests)
        folder = _folder(index, previous, data)
        if rivals := self._by_index[index] - {folder}:
            self._objects.delete(f"{self._root}/{rival}/{_PLAN}" for rival in rivals)
        self._put(f"{self._root}/{folder}/{_PLAN}", data)
        return folder

    def add_pieces(self, folder: str, pieces: Sequence[Piece]) -> None:
        arrays = {"-".join(map(str, span)): values for span, values in pieces}
        self._put(f"{self._root}/{folder}/values-{next(iter(arrays))}.npz", _pack(arrays))

    def pieces(self, folder: str, requests: Sequence[Request]) -> list[Piece]:
        """What earlier runs measured of a round. A damaged object counts as not measured."""
        keys = [f"{self._root}/{folder}/{name}" for name in sorted(self._names[folder] - {_PLAN})]
        pieces: list[Piece] = []
        for key, data in zip(keys, self._objects.get_many(keys), strict=True):
            try:
                pieces += [_piece(n, a, requests) for n, a in _unpack(data or b"").items()]
            except (*_UNREADABLE, NotImplementedError, RuntimeError, MemoryError):
                log.warning("%s in %s is damaged, and is sampled again.", key, self._objects.name)
                self._objects.delete([key])
                self._names[folder].discard(key.rpartition("/")[2])
        return pieces


def encode_plan(requests: Sequence[Request]) -> bytes:
    """Arrays become entries named "request.field", and all other fields one JSON text."""
    arrays, entries = {}, []
    for index, request in enumerate(requests):
        fields = {}
        for name, value in stored_fields(request).items():
            if isinstance(value, np.ndarray):
                arrays[f"{index}.{name}"] = value
            else:
                fields[name] = value
        entries.append({"kind": kind_of(request), "fields": fields})
    text = json.dumps(entries, default=_to_json)
    return _pack({"requests": np.array(text.encode()), **arrays})


def decode_plan(data: bytes) -> list[Request]:
    arrays = _unpack(data)
    entries = json.loads(arrays.pop("requests").item(), object_hook=_from_json)
    for name, array in arrays.items():
        index, _, field = name.partition(".")
        entries[int(index)]["fields"][field] = array
    return [
        build_request(entry["kind"], {name: frozen(v) for name, v in entry["fields"].items()})
        for entry in entries
    ]


def _to_json(value: Any) -> Any:
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, complex):
        return {"complex": [value.real, value.imag]}
    if isinstance(value, np.ndarray):  # inside a tuple
        return {"array": value.ravel().tolist(), "dtype": value.dtype.str, "shape": value.shape}
    raise TypeError(f"a request cannot hold a {type(value).__name__}")


def _from_json(data: dict[str, Any]) -> Any:
    if data.keys() == {"array", "dtype", "shape"}:
        return np.array(data["array"], data["dtype"]).reshape(data["shape"])
    return complex(*data["complex"]) if data.keys() == {"complex"} else data


def _folder(index: int, previous: str, plan: bytes) -> str:
    return f"{index:06d}-{hashlib.sha256(previous.encode() + plan).hexdigest()[:16]}"


def _piece(name: str, values: np.ndarray, requests: Sequence[Request]) -> Piece:
    span = Span(*map(int, name.split("-")))
    if span.stop > requests[span.request].size or len(values) != span.stop - span.start:
        raise ValueError(name)
    return span, values


def _pack(arrays: Mapping[str, np.ndarray]) -> bytes:
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, array in arrays.items():
            # Unlike `numpy.savez`, this gives equal bytes for equal arrays on every platform.
            entry = zipfile.ZipInfo(f"{name}.npy")
            entry.create_system = 3
            with archive.open(entry, "w", force_zip64=True) as file:
                np.lib.format.write_array(file, np.asarray(array), allow_pickle=False)
    return buffer.getvalue()


def _unpack(data: bytes) -> dict[str, np.ndarray]:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        # Reading an entry whole checks its CRC.
        return {
            name.removesuffix(".npy"): np.load(io.BytesIO(archive.read(name)), allow_pickle=False)
            for name in archive.namelist()
        }
