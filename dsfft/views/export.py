"""A result as CSV, Parquet, .npz or JSON."""

import csv
import json
import math
import os
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any, Protocol

import numpy as np

from dsfft.core.errors import DsfftError, require
from dsfft.core.report import Report
from dsfft.views.axes import printable
from dsfft.views.base import Columns, View

# A spreadsheet takes a cell that begins so for a formula.
_FORMULA = re.compile(r"\s*[=+@-]")
_NEGATIVE_NUMBER = re.compile(r"-\d+(\.\d*)?")
# Rows that are turned into Python objects at once.
_ROWS = 1024


class Exportable(Protocol):
    """The part of a `View` that files are written from."""

    @property
    def report(self) -> Report: ...

    def columns(self) -> Columns: ...

    def arrays(self) -> dict[str, Any]: ...


def write_csv(view: Exportable, path: Path) -> None:
    columns = view.columns()
    rows = len(next(iter(columns.values())))
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(map(_inert, columns))
        for first in range(0, rows, _ROWS):
            parts = (_cells(column[first : first + _ROWS]) for column in columns.values())
            writer.writerows(zip(*parts, strict=True))


def _cells(column: np.ndarray) -> list[Any]:
    if column.dtype.kind in "biuf":
        return column.tolist()
    return [_inert(str(cell)) for cell in column]


def _inert(text: str) -> str:
    """`text` as a cell that no spreadsheet evaluates."""
    # Some spreadsheets split on semicolons, which would begin a cell inside the text.
    text = re.sub(r";(?=[\s\"]*[=+@-])", r"\\x3b", printable(text))
    return f"'{text}" if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text) else text


def write_parquet(view: Exportable, path: Path) -> None:
    """The report is JSON in the file's metadata."""
    parquet = require("pyarrow.parquet", "tables", "Writing Parquet")
    import pyarrow

    metadata = {"dsfft.report": json.dumps(_report(view.report))}
    parquet.write_table(pyarrow.table(view.columns(), metadata=metadata), path)


def write_npz(view: Exportable, path: Path) -> None:
    """Plain arrays, which `numpy.load` reads without pickle."""
    arrays: dict[str, Any] = {"report": np.array(json.dumps(_report(view.report)))}
    for name, value in view.arrays().items():
        array = np.asarray(value)
        arrays[name] = array.astype(str) if array.dtype.kind == "O" else array
    with path.open("wb") as file:
        np.savez_compressed(file, **arrays)


WRITERS: dict[str, Callable[[Exportable, Path], None]] = {
    ".csv": write_csv,
    ".npz": write_npz,
    ".parquet": write_parquet,
}


def as_json(view: View, top: int | None = None) -> str:
    """Strict JSON, with null for a number that is not finite."""
    document = {"report": _report(view.report), **_strict(view.document(top))}
    return json.dumps(document, allow_nan=False)


def _report(report: Report) -> dict[str, Any]:
    history = [state._asdict() for state in report.history]
    return _strict({**asdict(report), "share_read": report.share_read, "history": history})


def _strict(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _strict(item) for key, item in value.items()}
    if isinstance(value, np.ndarray):
        return value.tolist() if value.dtype.kind in "biu" else _strict(value.tolist())
    if isinstance(value, list | tuple):
        return [_strict(item) for item in value]
    if isinstance(value, np.generic):
        value = value.item()
    return None if isinstance(value, float) and not math.isfinite(value) else value


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Yield a temporary path that becomes `path` on success, so a failed write loses nothing."""
    target = path.resolve()
    partial = target.with_name(f".{target.stem[:64]}.{os.getpid()}{path.suffix}")
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        try:
            yield partial
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise DsfftError(f"Cannot write {path}: {error.strerror or error}.") from error
