"""A catalogue in a Zarr store.

The table of objects is stored as a result, with a mode for each object and its columns as details,
and so is replaced in one step. Each batch's spectra are one .npz file in the log, which is written
before a table names it. A job resumes from the batches that the table names.
"""

import contextlib
import io
import json
import secrets
import time
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from dsfft.core.catalog import COLUMNS, Summary
from dsfft.core.errors import StoreError
from dsfft.core.expansion import Expansion
from dsfft.storage.attributes import plain, read_problem, read_report
from dsfft.storage.claim import claim
from dsfft.storage.objects import Objects, open_objects
from dsfft.storage.result import (
    Head,
    check_overwrite,
    damaged,
    occupied,
    read_head,
    read_own_head,
    read_result,
    reading,
    remove_replaced,
    write_result,
)

_CODED = ("status", "reason")
# The table is rewritten after a batch only while that takes under this share of the time.
_DUTY = 0.02


def pack(keys: Sequence[str], expansions: Sequence[Expansion]) -> bytes:
    """A batch's spectra: each kind of array joined into one, and the rest as JSON."""
    flat: dict[str, list[np.ndarray]] = {}
    sizes: dict[str, int] = {}
    records = {}
    for key, expansion in zip(keys, expansions, strict=True):
        terms = {"frequencies": expansion.frequencies, "coefficients": expansion.coefficients}
        places = {}
        for name, array in {**terms, **expansion.details}.items():
            places[name] = start, _ = sizes.get(name, 0), array.shape
            sizes[name] = start + array.size
            flat.setdefault(name, []).append(array.ravel())
        about = vars(expansion.report), vars(expansion.problem), dict(expansion.notes)
        records[key] = [places, *about]
    arrays: dict[str, Any] = {name: np.concatenate(parts) for name, parts in flat.items()}
    arrays["records"] = np.frombuffer(json.dumps(records).encode(), np.uint8)
    np.savez(file := io.BytesIO(), **arrays)
    return file.getvalue()


def unpack(data: bytes) -> Callable[[str], Expansion]:
    with np.load(io.BytesIO(data), allow_pickle=False) as file:
        flat = dict(file)
    records = json.loads(flat["records"].tobytes())

    def expansion(key: str) -> Expansion:
        places, report, problem, notes = records[key]
        details = {
            name: flat[name][start : start + int(np.prod(shape))].reshape(shape).copy()
            for name, (start, shape) in places.items()
        }
        terms = details.pop("frequencies"), details.pop("coefficients")
        return Expansion(*terms, read_report(report), read_problem(problem), True, details, notes)

    return expansion


class Batches:
    """Packed batches, in memory or in a store. The latest one that was asked for stays unpacked."""

    def __init__(self, objects: Objects | None = None, run: str = "") -> None:
        self._objects, self._run = objects, run
        self._held: dict[int, bytes] = {}
        self._latest: tuple[int, Callable[[str], Expansion]] | None = None

    def put(self, number: int, data: bytes) -> None:
        if self._objects is None:
            self._held[number] = data
        else:
            self._objects.put({self._key(number): data})

    def get(self, number: int) -> bytes:
        if self._objects is None:
            return self._held[number]
        if (data := self._objects.get(self._key(number))) is None:
            raise damaged(self._objects, f"{self._key(number)} is missing")
        return data

    def expansion(self, number: int, key: str) -> Expansion:
        objects = self._objects
        with reading(objects, self._key(number)) if objects else contextlib.nullcontext():
            if (latest := self._latest) is None or latest[0] != number:
                try:
                    self._latest = latest = number, unpack(self.get(number))
                except (zipfile.BadZipFile, OSError) as error:
                    raise ValueError(error) from error
            return latest[1](key)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_latest": None}

    def _key(self, number: int) -> str:
        return f"log/run-{self._run}/batch-{number}.npz"


class CatalogStore:
    """A store that a job holds.

    Attributes:
        stored: what an earlier run of the same job has finished, or None.
        job: the record that lets the job resume, to which it may add.
    """

    def __init__(
        self, objects: Objects, check: Callable[[], None], job: dict[str, Any], overwrite: bool
    ) -> None:
        self._objects, self._check = objects, check
        self._head = head = read_own_head(objects)
        self._due = 0.0
        self.stored: Summary | None = None
        self.job = {**job, "run": secrets.token_hex(4)}
        if head is not None and not head.blank and not overwrite and not _is_idle(head):
            with reading(objects, "its job record"):
                if difference := _difference(head, job):
                    raise occupied(objects, difference)
                self.job = {**head.attributes["job"], "run": _run_of(head)}
            self.stored = _read(objects, head)
        self.batches = Batches(objects, self.job["run"])

    def begin(self, summary: Summary) -> None:
        """Mark an empty store as ours. A result that is to be replaced stays until a batch ends."""
        if self._head is None or self._head.blank:
            self.publish(summary)
            self._due = 0.0

    @property
    def due(self) -> bool:
        """Whether the table should be written again."""
        return time.monotonic() >= self._due

    def publish(self, summary: Summary, finished: bool = False) -> None:
        self._check()
        began, last = time.monotonic(), self._head
        job = {**self.job, "finished": finished}
        self._head = write_result(self._objects, _as_expansion(summary), last, job)
        self._due = began + (time.monotonic() - began) / _DUTY
        if last is not None and (
            finished or last.attributes.get("job", {}).get("run") != job["run"]
        ):
            remove_replaced(self._objects, self._head, last)


@contextlib.contextmanager
def open_store(
    store: Any, options: Mapping[str, Any] | None, overwrite: bool, job: dict[str, Any]
) -> Iterator[CatalogStore]:
    """Hold a store for a job, or refuse it untouched if it holds anything else."""
    check_overwrite(overwrite)
    objects = open_objects(store, options, write=True)
    if not objects.rewritable:
        raise StoreError(
            f"A catalogue is rewritten as it grows, which {objects.name} does not allow."
        )
    read_own_head(objects)
    with claim(objects) as check:
        yield CatalogStore(objects, check, job, overwrite)


def save_catalog(
    summary: Summary, batches: Batches, store: Any, overwrite: bool, options: Any
) -> None:
    with open_store(store, options, overwrite, {"goal": None, "signal": None}) as target:
        target.begin(replace(summary, entries={n: c[:0] for n, c in summary.entries.items()}))
        for number in np.unique(summary.entries["batch"]).tolist():
            target.batches.put(number, batches.get(number))
        target.publish(summary, finished=True)


def read_catalog(store: Any, options: Mapping[str, Any] | None) -> tuple[Summary, Batches] | None:
    """That of a finished, running or killed job, or None if the store holds no catalogue."""
    objects = open_objects(store, options, write=False)
    while (head := read_head(objects)) is not None and head.is_catalog:
        try:
            with reading(objects, "its job record"):
                return _read(objects, head), Batches(objects, _run_of(head))
        except StoreError:
            # A running job may have replaced the table since the root was read.
            if read_head(objects) == head:
                raise
    return None


def _is_idle(head: Head) -> bool:
    """A job that failed before its first batch must not block the corrected one."""
    return head.is_catalog and not head.attributes["report"].get("rounds")


def _run_of(head: Head) -> str:
    if not (run := head.attributes["job"]["run"]).isalnum():
        raise ValueError("the name of its log is not valid")
    return str(run)


def _difference(head: Head, job: dict[str, Any]) -> str:
    if not head.is_catalog or job["signal"] is None:
        return "a result"
    stored = head.attributes["job"]
    if stored["signal"] != job["signal"]:
        return "the catalogue of other rows, columns or frequencies, or of files that have changed"
    changed = [name for name, value in job["goal"].items() if stored["goal"].get(name) != value]
    return f"a catalogue that was fitted with another {changed[0]}" if changed else ""


def _as_expansion(summary: Summary) -> Expansion:
    entries = summary.entries
    details = {name: entries[name] for name, kind in COLUMNS.items() if kind is not object}
    notes: dict[str, Any] = {"by": summary.by, "textual": summary.textual, "picked": summary.picked}
    for name in _CODED:
        codes: dict[str, int] = {}
        details[name] = np.array(
            [codes.setdefault(text, len(codes)) for text in entries[name]], int
        )
        notes[name] = list(codes)
    details["key"] = keys = summary.keys()
    if keys.dtype.kind == "O":
        texts = np.array([key.encode(errors="surrogatepass") for key in keys], bytes)
        details["key"] = texts.view(np.uint8).reshape(len(texts), texts.itemsize)
    frequencies, amplitudes = 1 / entries["period"][:, None], entries["amplitude"] / 2
    about = summary.report, summary.problem
    return Expansion(frequencies, amplitudes, *about, True, details, {"catalog": plain(notes)})


def _read(objects: Objects, head: Head) -> Summary:
    table = read_result(objects, head)
    with reading(objects, "its catalogue"):
        notes, entries = table.notes["catalog"], {name: table.details[name] for name in COLUMNS}
        for name in _CODED:
            entries[name] = np.array(list(map(str, notes[name])), object)[entries[name]]
        if (keys := entries["key"]).ndim == 1:
            texts = keys.astype(str).tolist()
        else:
            texts = [row.tobytes().rstrip(b"\0").decode(errors="surrogatepass") for row in keys]
        entries["key"] = np.array(texts, object)
        about = str(notes["by"]), bool(notes["textual"]), str(notes["picked"])
        return Summary(entries, table.report, table.problem, *about)
