"""The rows of series as plain arrays, which are cheap to send, to join and to group."""

import zlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from dsfft.signals.tables.cells import numbers
from dsfft.signals.tables.columns import Columns
from dsfft.signals.tables.dates import to_days
from dsfft.signals.tables.text import find_column


class Labels(NamedTuple):
    """A column of names: each row's place among the sorted `names`. A gap is named ""."""

    codes: np.ndarray
    names: np.ndarray

    @classmethod
    def of(cls, column: Any) -> "Labels":
        codes, distinct = column.factorize()
        texts = np.array([*map(label_text, distinct.tolist()), ""], dtype=object)
        names, places = np.unique(texts, return_inverse=True)
        return cls(places.astype(np.int32)[codes], names)

    @classmethod
    def join(cls, parts: Sequence["Labels"]) -> "Labels":
        names = np.unique(np.concatenate([part.names for part in parts]))
        codes = [np.searchsorted(names, part.names).astype(np.int32)[part.codes] for part in parts]
        return cls(np.concatenate(codes), names)

    def take(self, index: np.ndarray | slice) -> "Labels":
        """Some rows, with only the names that they use."""
        codes = self.codes[index]
        used = np.bincount(codes, minlength=len(self.names)) > 0
        return Labels((used.cumsum(dtype=np.int32) - 1)[codes], self.names[used])

    def hashes(self) -> np.ndarray:
        """A number for each name, the same in every process."""
        texts = (name.encode(errors="surrogatepass") for name in self.names)
        return np.fromiter(map(zlib.crc32, texts), np.int64, len(self.names))


def label_text(cell: Any) -> str:
    """The name in a cell. 7, 7.0 and "7" are one name, since files differ in their types."""
    if isinstance(cell, bytes):
        cell = cell.decode(errors="replace")
    elif isinstance(cell, float | np.floating) and float(cell).is_integer():
        cell = int(cell)
    return str(cell).strip()


class Rows(NamedTuple):
    """
    Attributes:
        times: (n,) numbers, or days since 1970 if `dated`.
        values: (n, outputs), with NaN for gaps.
        errors: (n, outputs) or (n, 1) standard deviations.
        keys: the object that each row belongs to.
    """

    times: np.ndarray
    values: np.ndarray
    errors: np.ndarray | None = None
    bands: Labels | None = None
    keys: Labels | None = None
    dated: bool = False
    #: The relative spacing of the values' type.
    epsilon: float = float(np.finfo(np.float64).eps)

    @classmethod
    def of(cls, frame: Any, columns: Columns, where: str) -> "Rows":
        def column(name: str) -> Any:
            return frame[find_column(list(frame.columns), name, where)]

        date, *clock = map(column, columns.x)
        if date.dtype.kind == "m":
            times, dated = date.dt.total_seconds().to_numpy(float, na_value=np.nan) / 86400, False
        else:
            times, dated = to_days(date, clock[0] if clock else None, where)
        bands, keys = (
            None if name is None else Labels.of(column(name)) for name in (columns.band, columns.by)
        )
        errors = matrix(frame, columns.error, where) if columns.error else None
        narrow = any(str(column(name).dtype).lower() == "float32" for name in columns.y)
        epsilon = float(np.finfo(np.float32 if narrow else np.float64).eps)
        return cls(times, matrix(frame, columns.y, where), errors, bands, keys, dated, epsilon)

    @classmethod
    def join(cls, parts: Sequence["Rows"]) -> "Rows":
        if len(parts) == 1:
            return parts[0]
        joined: list[Any] = []
        for pieces in zip(*(part[:5] for part in parts), strict=True):
            join: Any = Labels.join if isinstance(pieces[0], Labels) else np.concatenate
            joined.append(None if pieces[0] is None else join(pieces))
        dated, epsilon = any(p.dated for p in parts), max(p.epsilon for p in parts)
        return cls(*joined)._replace(dated=dated, epsilon=epsilon)

    @property
    def size(self) -> int:
        return len(self.times)

    def take(self, index: np.ndarray | slice) -> "Rows":
        return self._replace(
            times=self.times[index],
            values=self.values[index],
            errors=None if self.errors is None else self.errors[index],
            bands=None if self.bands is None else self.bands.take(index),
            keys=None if self.keys is None else self.keys.take(index),
        )

    def groups(self, labels: np.ndarray) -> Iterator[tuple[int, "Rows"]]:
        """Each distinct one of (n,) small whole numbers, with its rows."""
        counts = np.bincount(labels)
        # NumPy sorts narrow integers by radix.
        order = np.argsort(labels.astype(np.min_scalar_type(len(counts))), kind="stable")
        ends = counts.cumsum()
        for label in np.flatnonzero(counts):
            yield int(label), self.take(order[ends[label] - counts[label] : ends[label]])

    def tidy(self) -> tuple["Rows", int]:
        """The rows of one object that can be fitted, and how many had gaps.

        They are sorted and rid of copies, so that no result depends on how a file was put together.
        """
        measured = np.isfinite(self.values) & np.isfinite(self.times)[:, None]
        errors = self.errors
        if errors is not None:
            stated = np.isfinite(errors) & (errors >= 0)
            if (measured & stated & (errors > 0)).any():
                measured &= stated
            else:
                errors = None
        rows = self._replace(values=np.where(measured, self.values, np.nan), errors=errors)
        kept = np.flatnonzero(measured.any(axis=1))
        order = kept[np.argsort(self.times[kept])]
        if not np.diff(self.times[order]).all():
            cells = [self.times, *np.nan_to_num(rows.values, nan=np.inf).T]
            cells += [] if errors is None else list(np.nan_to_num(errors, nan=np.inf).T)
            cells += [] if self.bands is None else [self.bands.codes]
            order = kept[np.lexsort([cell[kept] for cell in reversed(cells)])]
            differs = np.any([cell[order[1:]] != cell[order[:-1]] for cell in cells], axis=0)
            order = order[np.append(True, differs)]
        return rows.take(order), self.size - len(kept)


def matrix(frame: Any, names: Sequence[str], where: str) -> np.ndarray:
    """These columns as (rows, columns) float64, with NaN for gaps."""
    present = list(frame.columns)
    return np.column_stack([numbers(frame[find_column(present, n, where)], where) for n in names])
