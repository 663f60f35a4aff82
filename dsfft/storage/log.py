"""The log of a job: each round's plan, and each finished task's values, as .npz objects."""

import hashlib
import io
import json
import logging
import re
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from dsfft.core.errors import StoreError
from dsfft.execution.pieces import Piece, Span
from dsfft.sampling.base import Request
from dsfft.storage.arrays import MALFORMED
from dsfft.storage.attributes import frozen
from dsfft.storage.objects import Objects
from dsfft.storage.schema import build_request, kind_of, stored_fields

_PLAN = "plan.npz"
_ROUND = re.compile(r"(\d{6,})-[0-9a-f]{16}")
# A file of values under this size is merged with others. A larger one wastes no block or request.
_SMALL_BYTES = 2**20
# A long round is merged as it goes, whenever it has this many small files.
_LOOSE_FILES = 256

#: Writes objects, and then removes the keys that they replace.
Write = Callable[[Mapping[str, bytes], Sequence[str]], None]

log = logging.getLogger("dsfft")


class Log:
    """A round's folder is named by a hash of its plan and of the round before.

    So values are only ever matched with the plan that they were measured for, whichever objects
    a kill or a fault has cost us, and a damaged plan is simply one that is not there.
    """

    def __init__(self, objects: Objects, run: str, write: Write | None = None) -> None:
        self._objects, self._write = objects, write or objects.replace
        self._root = f"log/run-{run}"
        self._names: dict[str, set[str]] = defaultdict(set)
        self._by_index: dict[int, set[str]] = defaultdict(set)
        # Of the round whose pieces were last read: its files that are small, or of no use.
        self._loose: dict[str, list[Piece]] = {}
        self._list(self._root)

    def _list(self, below: str) -> None:
        for key in self._objects.keys(below):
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
        while found := next(self._plans_after(index, [previous]), None):
            yield found
            previous, index = found[0], index + 1

    def every_plan(self) -> Iterator[tuple[str, list[Request]]]:
        """The same, with the rounds after a damaged plan, which a job cannot replay."""
        for index in sorted(self._by_index):
            yield from self._plans_after(index, self._by_index[index - 1] if index else [""])

    def _plans_after(
        self, index: int, parents: Iterable[str]
    ) -> Iterator[tuple[str, list[Request]]]:
        for folder in sorted(self._by_index[index]):
            data = self._objects.get(f"{self._root}/{folder}/{_PLAN}")
            if data is not None and any(_folder(index, p, data) == folder for p in parents):
                yield folder, self._decode(index, data)

    def _decode(self, index: int, data: bytes) -> list[Request]:
        try:
            return decode_plan(data)
        except (*MALFORMED, zipfile.BadZipFile, EOFError) as error:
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
        self._write({f"{self._root}/{folder}/{_PLAN}": data}, ())
        return folder

    def pieces(self, folder: str, requests: Sequence[Request], retry: bool = False) -> list[Piece]:
        """What has been measured of a round. A damaged file counts as not measured.

        With `retry` neither does a failed run, and the next `merge` takes it out of the log.
        """
        keys = [f"{self._root}/{folder}/{name}" for name in sorted(self._names[folder] - {_PLAN})]
        files = self._objects.get_many(keys)
        if None in files:  # a running job has merged them since they were listed
            listed = self._names.pop(folder)
            self._list(f"{self._root}/{folder}")
            if self._names[folder] != listed:
                return self.pieces(folder, requests, retry)
        pieces, self._loose = [], {}
        for key, data in zip(keys, files, strict=True):
            try:
                found = [_piece(n, a, requests) for n, a in _unpack(data or b"").items()]
            except Exception:  # damaged bytes make zipfile and NumPy raise nearly anything
                log.warning("%s in %s is damaged, and is left out.", key, self._objects.name)
                found = []
            if stale := retry and any(failed(values).any() for _, values in found):
                found = [part for piece in found for part in _successes(piece)]
            if stale or _bytes(found) < _SMALL_BYTES:
                self._loose[key] = found
            pieces += found
        return pieces

    def add_pieces(self, folder: str, pieces: Sequence[Piece]) -> None:
        """Log more of the round whose pieces were last read."""
        self._put(folder, list(pieces), ())
        if len(self._loose) >= _LOOSE_FILES:
            self.merge(folder)

    def merge(self, folder: str, always: bool = False) -> None:
        """Replace that round's small files by one. A kill leaves some values twice, none lost."""
        if len(self._loose) > (0 if always else 1):
            loose, self._loose = self._loose, {}
            self._put(folder, coalesce(p for pieces in loose.values() for p in pieces), list(loose))

    def _put(self, folder: str, pieces: list[Piece], replaced: Sequence[str]) -> None:
        arrays = {"-".join(map(str, span)): values for span, values in pieces}
        files = {}
        if arrays:
            key = f"{self._root}/{folder}/values-{next(iter(arrays))}.npz"
            files[key] = _pack(arrays)
            if _bytes(pieces) < _SMALL_BYTES:
                self._loose[key] = pieces
        self._write(files, [key for key in replaced if key not in files])


def failed(values: np.ndarray) -> np.ndarray:
    """Which of a function's (n,) or (n, outputs) values are failed runs."""
    return np.isnan(values).any(axis=tuple(range(1, values.ndim)))


def coalesce(pieces: Iterable[Piece]) -> list[Piece]:
    """The same items in order, each once, in the fewest pieces that keep their types."""
    runs: list[tuple[Span, list[np.ndarray]]] = []
    for (index, start, stop), values in sorted(pieces, key=lambda piece: piece[0]):
        if runs and (last := runs[-1][0]).request == index and start <= last.stop:
            if stop <= last.stop:
                continue
            values, start, earlier = values[last.stop - start :], last.stop, runs[-1][1]
            if (values.dtype, values.shape[1:]) == (earlier[0].dtype, earlier[0].shape[1:]):
                earlier.append(values)
                runs[-1] = last._replace(stop=stop), earlier
                continue
        runs.append((Span(index, start, stop), [values]))
    return [(span, np.concatenate(parts, dtype=parts[0].dtype)) for span, parts in runs]


def _successes(piece: Piece) -> list[Piece]:
    (index, start, _), values = piece
    edges = np.flatnonzero(np.diff(~failed(values), prepend=False, append=False)).reshape(-1, 2)
    return [(Span(index, start + a, start + b), values[a:b]) for a, b in edges.tolist()]


def _bytes(pieces: Iterable[Piece]) -> int:
    return sum(values.nbytes for _, values in pieces)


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
