"""Where a table's rows are: files or other libraries' tables, in parts that fit in memory."""

import hashlib
import os
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from dsfft.core.errors import ArgumentTypeError, SignalError, require
from dsfft.signals.files.failures import reporting
from dsfft.signals.files.location import Location, expand
from dsfft.signals.files.streams import Packed
from dsfft.signals.tables.text import find_column, read_text

#: The rows that one task reads, if its file can be cut: about 60 MB of the columns that we use.
PART_ROWS = 2**21
# The rows from which columns are picked.
_HEAD_ROWS = 1000
_FITS, _PARQUET, _GZIP = b"SIMPLE  =", b"PAR1", b"\x1f\x8b"
_KINDS = "a path, URL or glob, or a pandas, Dask, Arrow or Astropy table"


@dataclass(frozen=True)
class FilePart:
    """A file, or some row groups of a Parquet file. `rows` may be an estimate."""

    location: Location
    rows: int = 0
    groups: tuple[int, ...] | None = None
    extension: int | None = None
    #: The columns of a text file that stay text.
    labels: tuple[str, ...] = ()

    def read(self, names: Sequence[str] | None) -> Any:
        """A DataFrame that holds these columns. With None, it holds all, and perhaps few rows."""
        place = self.location
        failure = f"Could not read {place.name}, which may be truncated or corrupt"
        with reporting(failure, place.secrets):
            head = place.read(0, len(_FITS))
            if head.startswith(_PARQUET):
                return self._read_parquet(names)
            file: Location | Packed = Packed(place, "gzip") if head.startswith(_GZIP) else place
            with file.open() as stream:
                if stream.read(len(_FITS)) == _FITS:
                    stream.seek(0)
                    return _read_fits(stream, self.extension, place.name)
            return read_text(place.read(0, place.size), place.name, self.labels)

    def _read_parquet(self, names: Sequence[str] | None) -> Any:
        # A folder such as band=g holds the value of a column that its files leave out.
        folders = (folder.partition("=") for folder in self.location.name.split("/")[:-1])
        with _parquet(self.location) as file:
            stored = file.schema_arrow.names
            implied = {key: unquote(at) for key, sign, at in folders if sign and key not in stored}
            if names is None:
                table = next(file.iter_batches(_HEAD_ROWS), file.schema_arrow.empty_table())
            else:
                found = {find_column([*stored, *implied], n, self.location.name) for n in names}
                groups = range(file.num_row_groups) if self.groups is None else self.groups
                table = file.read_row_groups(groups, sorted(found - set(implied)), False)
        return _from_arrow(table).assign(**implied)


@dataclass(frozen=True, eq=False)
class FramePart:
    """A DataFrame, or a partition of Dask's: a delayed one, until a worker receives it."""

    frame: Any
    rows: int = 0

    @property
    def lazy(self) -> bool:
        return _is(self.frame, "dask.delayed", "Delayed")

    def read(self, names: Sequence[str] | None) -> Any:
        with reporting("Could not compute a partition of the Dask DataFrame"):
            return _from_pandas(self.frame.compute() if self.lazy else self.frame)


Part = FilePart | FramePart


@dataclass
class Source:
    """
    Attributes:
        name: what messages call it.
        head: a DataFrame with every column, and some or all of the first part's rows.
        whole: whether `head` is all of the table.
    """

    name: str
    head: Any
    parts: list[Part]
    whole: bool = False
    token: str = field(default="", repr=False)

    def frames(self, names: Sequence[str]) -> Iterator[tuple[Any, str]]:
        """Each part's rows, and its name."""
        for part in self.parts:
            yield self.head if self.whole else part.read(names), part_name(part, self.name)

    def counted(self, names: Sequence[str]) -> list[Part]:
        """The parts, each with about its number of rows and none much larger than need be."""
        if self.whole:
            frame, starts = self.head[list(names)], range(0, max(1, len(self.head)), PART_ROWS)
            return [FramePart(f := frame.iloc[at : at + PART_ROWS], len(f)) for at in starts]
        if isinstance(self.parts[0], FilePart):
            return _count_files([p for p in self.parts if isinstance(p, FilePart)], len(self.head))
        import dask

        frames = [part.frame for part in self.parts if isinstance(part, FramePart)]
        with reporting("Could not compute the Dask DataFrame"):
            sizes = dask.compute(*map(dask.delayed(len), frames))
        return [FramePart(frame, size) for frame, size in zip(frames, sizes, strict=True)]

    def version(self, names: Sequence[str]) -> str:
        """A hash that changes with the files, or with these columns of a table in memory."""
        if self.token:
            facts: Any = self.token
        elif isinstance(self.parts[0], FilePart):
            places = [part.location for part in self.parts if isinstance(part, FilePart)]
            facts = [(place.name, place.version()) for place in places]
        else:
            from pandas.util import hash_pandas_object

            facts = int(hash_pandas_object(self.head[list(names)], index=False).to_numpy().sum())
        return hashlib.sha256(repr(facts).encode()).hexdigest()


class Extension(NamedTuple):
    """One table of a FITS file that has several."""

    path: Any
    number: int


def part_name(part: Part, source: str) -> str:
    return part.location.name if isinstance(part, FilePart) else source


def open_source(thing: Any, options: Mapping[str, Any] | None, labels: Sequence[str]) -> Source:
    """`labels` names the columns that hold names, whatever they look like."""
    pandas = require("pandas", "tables", "Reading a table")
    if not isinstance(options, Mapping | None):
        raise ArgumentTypeError(f"storage_options must be a dict, not {type(options).__name__}.")
    extension = None
    if isinstance(thing, Extension):
        thing, extension = thing
    paths = thing if isinstance(thing, list | tuple) else [thing]
    if paths and all(isinstance(path, str | os.PathLike) for path in paths):
        return _open_files(paths, options, tuple(labels), extension)
    name = f"the {type(thing).__name__}"
    if _is(thing, "dask.dataframe", "DataFrame"):
        from dask.base import tokenize

        parts: list[Part] = [FramePart(partition) for partition in thing.to_delayed()]
        return Source("the Dask DataFrame", parts[0].read(None), parts, token=tokenize(thing))
    with reporting(f"Could not read {name}"):
        if isinstance(thing, pandas.Series):
            frame = _from_pandas(thing.to_frame("value" if thing.name is None else thing.name))
        elif isinstance(thing, pandas.DataFrame | Mapping):
            frame = _from_pandas(pandas.DataFrame(thing))
        elif _is(thing, "astropy.io.fits", "HDUList"):
            frame = _from_hdus(thing, extension, name)
        elif _is(thing, "astropy.io.fits", "BinTableHDU", "TableHDU"):
            frame = _from_hdus([thing], None, name)
        elif _is(thing, "astropy.table", "Table"):
            frame = _from_astropy(thing)
        elif hasattr(thing, "__arrow_c_stream__"):
            frame = _from_arrow(require("pyarrow", "tables", "Reading Arrow tables").table(thing))
        elif isinstance(thing, np.ndarray) and thing.dtype.names:
            frame = _frame({column: thing[column] for column in thing.dtype.names})
        else:
            raise ArgumentTypeError(f"A Table's source must be {_KINDS}, not {name[4:]}.")
    return Source(name, frame, [FramePart(frame)], whole=True)


def _open_files(
    paths: Sequence[Any], options: Any, labels: tuple[str, ...], extension: int | None
) -> Source:
    places = []
    for path in paths:
        found = expand(path, options)
        with reporting(f"Could not open {found[0].name}", found[0].secrets):
            info = found[0].info()
        if info is None:
            raise SignalError(f"{found[0].name} does not exist: no such file was found.")
        if info["type"] == "directory" and len(found) == 1:
            found = expand(f"{os.fsdecode(path).rstrip('/')}/**/*.parquet", options)
        places += found
    parts: list[Part] = [FilePart(place, extension=extension, labels=labels) for place in places]
    head = parts[0].read(None)
    others = f" and {len(places) - 1:,} more" * (len(places) > 1)
    return Source(places[0].name + others, head, parts, not others and not _is_parquet(places[0]))


def _count_files(files: list[FilePart], first_rows: int) -> list[Part]:
    """Only the first file and the large ones are opened. The others are judged by their size."""
    parts: list[Part] = []
    density = None
    for part in files:
        place = part.location
        with reporting(f"Could not read {place.name}", place.secrets):
            guess = int((density or 0) * place.size)
            if (density is None or guess > PART_ROWS) and _is_parquet(place):
                with _parquet(place) as file:
                    sizes = [
                        file.metadata.row_group(i).num_rows for i in range(file.num_row_groups)
                    ]
                guess = sum(sizes)
                parts += [
                    replace(part, rows=sum(sizes[i] for i in run), groups=tuple(run))
                    for run in runs(sizes, PART_ROWS)
                ]
            else:
                guess = first_rows if density is None else guess
                parts.append(replace(part, rows=guess))
            # A file of few rows is mostly header, and says little about the others.
            if guess >= _HEAD_ROWS or not _is_parquet(place):
                density = density or max(1, guess) / max(1, place.size)
    return parts or list(files)


def runs(sizes: Sequence[int], most: float) -> Iterator[list[int]]:
    """Consecutive places whose sizes add up to `most` or less, or single places that exceed it."""
    run: list[int] = []
    total = 0
    for place, size in enumerate(sizes):
        if run and total + size > most:
            yield run
            run, total = [], 0
        run.append(place)
        total += size
    if run:
        yield run


def _is_parquet(place: Location) -> bool:
    return place.read(0, len(_PARQUET)) == _PARQUET


@contextmanager
def _parquet(place: Location) -> Iterator[Any]:
    parquet = require("pyarrow.parquet", "tables", "Reading Parquet")
    with place.open() as stream:
        yield parquet.ParquetFile(stream)


def _from_arrow(table: Any) -> Any:
    """Whole numbers with gaps stay exact, since they may be the names of objects."""
    import pandas
    import pyarrow

    def nullable(kind: Any) -> Any:
        return pandas.ArrowDtype(kind) if kind in gapped else None

    gapped = {c.type for c in table.columns if c.null_count and pyarrow.types.is_integer(c.type)}
    return table.to_pandas(ignore_metadata=True, use_threads=False, types_mapper=nullable)


def _from_pandas(frame: Any) -> Any:
    """An index that has a name, or holds times, is a column too."""
    index = frame.index
    if index.name is None and index.nlevels == 1 and index.dtype.kind in "Mmf":
        frame = frame.rename_axis("time")
    levels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    return frame.set_axis([str(name) for name in frame.columns], axis=1)


def _read_fits(stream: Any, extension: int | None, where: str) -> Any:
    fits = require("astropy.io.fits", "fits", "Reading FITS")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of odd cards and units, which missions use freely
        with fits.open(stream, memmap=False) as hdus:
            return _from_hdus(hdus, extension, where)


def _from_hdus(hdus: Any, extension: int | None, where: str) -> Any:
    tables = [hdu for hdu in hdus if hasattr(hdu, "columns") and not hdu.is_image]
    if not tables:
        raise SignalError(f"{where} holds images and no table. Pass it to transform as it is.")
    hdu = tables[0] if extension is None else hdus[extension]
    columns = {}
    for column in hdu.columns:
        cells = np.asarray(hdu.data[column.name])
        has_null = cells.dtype.kind in "iu" and column.null is not None
        columns[column.name] = np.ma.masked_equal(cells, column.null) if has_null else cells
    return _frame(columns, {column.name: column.unit for column in hdu.columns})


def _from_astropy(table: Any) -> Any:
    columns, units = {}, {}
    for name, column in table.columns.items():
        units[name] = getattr(column, "unit", None)
        if _is(column, "astropy.time", "Time"):
            counted = column.format in ("jd", "bkjd", "btjd")
            column, units[name] = column.value if counted else column.mjd, "days"
        elif _is(column, "astropy.time", "TimeDelta"):
            column, units[name] = column.jd, "days"
        mask = getattr(column, "mask", False)
        cells = np.asarray(getattr(column, "unmasked", column))
        columns[name] = np.ma.MaskedArray(cells, mask) if np.any(mask) else cells
    return _frame(columns, units)


def _frame(columns: Mapping[str, np.ndarray], units: Mapping[str, Any] | None = None) -> Any:
    """A DataFrame of the columns that have one cell a row. `attrs["units"]` holds their units."""
    import pandas

    converted = {}
    for name, column in columns.items():
        if column.ndim == 1:
            cells = np.ma.getdata(column).astype(column.dtype.newbyteorder("="))
            if cells.dtype.kind in "SU":
                cells = np.char.strip(cells.astype(str))
            if np.ma.is_masked(column):
                kept = pandas.Series(pandas.array(cells) if cells.dtype.kind in "iub" else cells)
                cells = kept.mask(np.ma.getmaskarray(column))
            converted[name] = cells
    frame = pandas.DataFrame(converted)
    frame.attrs["units"] = {name: str(unit) for name, unit in (units or {}).items() if unit}
    return frame


def _is(thing: Any, module: str, *names: str) -> bool:
    return any(isinstance(thing, getattr(sys.modules.get(module), name, ())) for name in names)
