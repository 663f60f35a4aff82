"""Delimited text as people save it: in any encoding and separator, among titles and comments.

The layout is worked out from the first lines. Pandas then reads the rows.
"""

import bz2
import csv
import gzip
import io
import lzma
import re
import unicodedata
import zlib
from collections import Counter
from collections.abc import Callable, Collection, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

from dsfft.core.errors import ArgumentError, SignalError
from dsfft.signals.tables.cells import GAPS, decimal_mark, filled, is_number, numbers, pandas
from dsfft.signals.tables.dates import CLOCK, is_date

__all__ = ["find_column", "is_text", "numbers", "read_text"]

# The lines from which the layout is judged, besides comments, and the most that a footer may have.
SAMPLE_LINES, FOOTER_LINES = 300, 20
# A space stands for any run of blanks. Of those that split the lines equally well, the first wins.
_SEPARATORS = "\t;|, "
_COMMENT = re.compile(r'[ \t]*"?(?:#(?!N/?A\b|NV\b|VALUE!|DIV/0!|NUM!)|%|//|!)+')
_RULE = re.compile(r"[-=+|:_\s]*[-=]{3}[-=+|:_\s]*")
_UNIT = re.compile(
    r"[\[(].*[\])]|.*[°%/].*|[yY]{2,4}\W.*|hh:.*|deg.*|UTC|GMT|[kcmnµ]?[mgsVAWK]|[hk]?Pa|[dhC]"
    r"|days?|hours?|min|sec|mag|met(er|re)s?|feet|ft|m?Jy|Hz|ppm|counts?|adu|units?|-+|"
)
_PACKED: dict[bytes, Callable[[bytes], bytes]] = {
    b"\x1f\x8b": gzip.decompress,
    b"BZh": bz2.decompress,
    b"\xfd7zXZ": lzma.decompress,
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")
_OPEN_QUOTE = re.compile(r'(?:^|[,;|\t ])"(?:[^"]|"")*$')
_TOTAL = re.compile(r"\W*(grand )?(totals?|sum|mean|average):?\"?[,;|\t ]", re.IGNORECASE)


class _Row(NamedTuple):
    line: int  # counted from 0
    cells: list[str]


def is_text(head: bytes) -> bool:
    """Whether a file that starts so may be delimited text."""
    text = _decode(head)
    return not _is_binary(text) and "\n" in text.strip() and any(map(str.isdigit, text))


def find_column(names: Sequence[Any], wanted: Any, where: str) -> Any:
    """The column of this name: as written, or else in any letter case and spacing."""
    for plain in (str, _plain):
        found = [name for name in names if plain(name) == plain(wanted)]
        if len(found) == 1:
            return found[0]
        if found:
            raise ArgumentError(
                f"{wanted!r} fits several columns of {where}: {', '.join(map(repr, found))}. "
                "Give the name as it is written, or rename one."
            )
    shown = ", ".join(map(repr, list(names)[:50])) + ", ..." * (len(names) > 50)
    raise ArgumentError(f"There is no column {wanted!r} in {where}. It has: {shown}.")


def read_text(data: bytes, where: str, keep: Collection[str] = ()) -> Any:
    """A pandas DataFrame, indexed by line number. Without a header, columns are named 1, 2, ...

    Columns of numbers become numbers, with NaN for gaps, unless they are named in `keep`.
    """
    text = _decode(_unpack(data, where))
    if _is_binary(text) or data.startswith(b"PK\x03\x04"):
        kind = "a workbook or an archive" if data.startswith((b"PK", b"\xd0\xcf")) else "not text"
        raise SignalError(f"{where} is {kind}, or is damaged. Save the table as CSV or Parquet.")
    lines = _lines(text)
    separator, rows = _split(lines, where)
    width = Counter(len(row.cells) for row in rows[len(rows) // 2 :] if _has_value(row.cells))
    if not width:
        raise SignalError(f"{where} is empty: no row of numbers or dates was found in it.")
    layout = _Layout(separator, rows, max(width, key=lambda n: (width[n], n)))
    first, header = layout.start()
    names = _names(layout, lines, first, header, where)
    kept = set(map(_plain, keep))
    as_text = [i for i, name in enumerate(names) if _plain(name) in kept]
    layout.valued = [i for i in layout.valued if i not in as_text]
    body = _body(layout, lines, first, header)
    return _frame(layout, body, first, names, as_text, where)


class _Layout:
    """What the first rows say: how wide they are, and which columns hold numbers or dates."""

    def __init__(self, separator: str, rows: list[_Row], width: int) -> None:
        self.separator, self.rows, self.width = separator, rows, width
        body = [row.cells for row in rows if len(row.cells) == width and _has_value(row.cells)]
        body = body[len(body) // 4 :]
        columns = [
            [cell for cell in column if cell not in GAPS] for column in zip(*body, strict=True)
        ]
        self.valued = [
            i for i, cells in enumerate(columns) if 2 * sum(map(_is_value, cells)) > len(cells)
        ]
        # Spreadsheets pad rows with empty cells.
        self.used = max(map(_length, body))
        self.mark = decimal_mark(cell for cells in columns for cell in cells)

    def is_data(self, cells: list[str]) -> bool:
        found = [cells[i] for i in self.valued if i < len(cells) and cells[i] not in GAPS]
        return bool(found) and all(map(_is_value, found))

    def is_header(self, cells: list[str]) -> bool:
        named = sum(cell not in GAPS and not _is_value(cell) for cell in cells)
        return named > 0 and _length(cells) >= self.used and len(cells) >= self.width - 1

    def start(self) -> tuple[int, _Row | None]:
        """The line of the first row of data, and the row above it that may name the columns."""
        rows = self.rows
        good = [self.is_data(row.cells) and len(row.cells) >= min(2, self.width) for row in rows]
        runs = (i for i in range(len(rows)) if all(good[i : i + 3]))
        first = top = next(runs, good.index(True) if any(good) else len(rows) - 1)
        # Rows with a bad cell are data too, if a header stands above them.
        while top and _has_value(rows[top - 1].cells) and len(rows[top - 1].cells) > 1:
            top -= 1
        if top and self.is_header(rows[top - 1].cells):
            first = top
        else:
            first = next((i for i in range(top, first) if good[i]), first)
        above = rows[:first]
        while len(above) > 1 and self._is_units(above[-1].cells, above[-2].cells):
            above.pop()
        return rows[first].line, above[-1] if above else None

    def _is_units(self, cells: list[str], before: list[str]) -> bool:
        """Whether a row gives the units of the one before: it spells them, or leaves some out."""
        if len(before) < self.used or _has_value(before) or sum(map(bool, before)) < 2:
            return False
        pairs = list(zip(cells, before, strict=False))[1:]
        left_out = len(cells) == len(before) and any(b and a in GAPS for a, b in pairs)
        return left_out or all(map(_UNIT.fullmatch, cells))


def _plain(name: Any) -> str:
    return re.sub(r"[\s_]+", "", unicodedata.normalize("NFKC", str(name))).casefold()


def _unpack(data: bytes, where: str) -> bytes:
    for magic, unpack in _PACKED.items():
        if data.startswith(magic):
            try:
                return unpack(data)
            except (OSError, EOFError, ValueError, zlib.error, lzma.LZMAError) as error:
                raise SignalError(f"{where} is truncated or corrupt: {error}.") from None
    return data


def _decode(data: bytes) -> str:
    head = data[:200]
    if head.startswith((b"\xff\xfe\0\0", b"\0\0\xfe\xff")):
        text = data.decode("utf-32", "replace")
    elif head.startswith((b"\xff\xfe", b"\xfe\xff")):
        text = data.decode("utf-16", "replace")
    elif 3 * head.count(0) > len(head) > 0 and 0 in (head[::2].count(0), head[1::2].count(0)):
        text = data.decode("utf-16-le" if head[0] else "utf-16-be", "replace")
    else:
        try:
            text = data.decode()
        except UnicodeDecodeError:
            text = data.removeprefix(b"\xef\xbb\xbf").decode("cp1252", "replace")
    text = text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n")
    if "\0" in text:  # it pads cells of fixed width; anywhere else it is damage
        text = re.sub(r'(?<!\0)\0{1,64}(?=[,;|\t\n"]|$)', "", text).replace("\0", "\x01")
    return text.replace("\r", "\n").rstrip("\x1a")


def _is_binary(text: str) -> bool:
    """A tenth of random bytes are control codes. Text has a stray one at most."""
    head = text[:4096]
    return len(_CONTROL.findall(head)) > 2 + len(head) / 30


def _lines(text: str) -> list[str]:
    """A row to a line. One that quotes a line break leaves empty lines, so that numbers hold."""
    lines = text.split("\n")
    if '"' not in text:
        return lines
    for i, line in enumerate(lines):
        if line.count('"') % 2 and not _COMMENT.match(line) and _OPEN_QUOTE.search(line):
            following = range(i + 1, min(i + FOOTER_LINES, len(lines)))
            last = next((j for j in following if lines[j].count('"') % 2), None)
            if last is not None:
                lines[i : last + 1] = [" ".join(lines[i : last + 1]), *[""] * (last - i)]
    return lines


def _cells(line: str, separator: str) -> list[str]:
    if separator == " ":
        line = line.replace("\t", " ").strip(" ")
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # a cell of over 128 kB
        cells = [line]
    return [cell.strip() for cell in cells]


def _is_value(cell: str) -> bool:
    return len(cell) < 80 and (is_number(cell) or is_date(cell) or bool(CLOCK.fullmatch(cell)))


def _has_value(cells: list[str]) -> bool:
    return any(map(_is_value, cells))


def _length(cells: list[str]) -> int:
    return max((i + 1 for i, cell in enumerate(cells) if cell), default=0)


def _is_blank(line: str) -> bool:
    return not line.strip(' \t,;|"\xa0') or (len(line) < 1000 and bool(_RULE.fullmatch(line)))


def _split(lines: list[str], where: str) -> tuple[str, list[_Row]]:
    """The separator that makes the most numbers and dates of the first lines, and their cells."""
    sample: list[tuple[int, str]] = []
    for number, line in enumerate(lines):
        if not _is_blank(line) and not _COMMENT.match(line):
            sample.append((number, line))
            if len(sample) == SAMPLE_LINES:
                break
    if not sample:
        raise SignalError(f"{where} is empty: it has no rows.")
    if re.match(r'\s*(\{|\[\s*[\[{"]|<[?!a-zA-Z])', sample[0][1]):
        raise SignalError(f"{where} looks like JSON or XML. Save the table as CSV or Parquet.")
    judged = [line for _, line in sample[len(sample) // 2 :][:40]]

    def merit(separator: str) -> float:
        rows = [cells for line in judged if len(cells := _cells(line, separator)) > 1]
        rows = [cells for cells in rows if _has_value(cells)]
        if 3 * len(rows) < len(judged):
            return 0.0
        if separator in "\t;|":  # unlike commas and spaces, these are seldom inside a cell
            return 2 + len(rows) / len(judged)
        shares = (sum(c in GAPS or _is_value(c) for c in cells) / len(cells) for cells in rows)
        return sum(shares) / len(judged)

    separator = max(_SEPARATORS, key=merit)
    if separator == "\t" and any(re.search(r"\t\t|\d +[-.\d]+(\t|$)", line) for line in judged):
        # Tabs that line columns up are blanks like any other.
        widths = {each: {len(_cells(line, each)) for line in judged} for each in "\t "}
        separator = " " if len(widths[" "]) == 1 < len(widths["\t"]) else separator
    return separator, [_Row(number, _cells(line, separator)) for number, line in sample]


def _names(
    layout: _Layout, lines: list[str], first: int, header: _Row | None, where: str
) -> list[str]:
    cells = header.cells if header and layout.is_header(header.cells) else None
    if header and layout.separator == " ":
        cells = _spaced_names(layout, lines[header.line])
    elif header and cells is None and not _is_title(layout, header.cells):
        if _length(header.cells) == layout.used - 1 and lines[header.line].startswith('"'):
            cells = ["", *header.cells]  # R leaves out the name of its column of row names
        elif len(header.cells) < layout.width:
            raise SignalError(
                f"The header in line {header.line + 1} of {where} has {len(header.cells)} cells, "
                f"and the rows have {layout.used}. Name every column. If the numbers have decimal "
                "commas, save the table with semicolons between the cells."
            )
        else:
            cells = header.cells
    # NumPy and many instruments write the header as a comment.
    for line in reversed(lines[max(0, first - 3) : first] if cells is None else []):
        comment = _COMMENT.match(line)
        found = _cells(line[comment.end() :], layout.separator) if comment else []
        if _length(found) == layout.used and not _has_value(found):
            cells = found
            if not any(map(_UNIT.fullmatch, found)):  # else the names may be in the line above
                break
    cells = list(cells or [])
    cells += [""] * layout.width
    return [cells[i] or str(i + 1) for i in range(max(layout.width, _length(cells)))]


def _is_title(layout: _Layout, cells: list[str]) -> bool:
    """One cell is a title, unless it may name a single column whose decimal commas split it."""
    split = layout.separator == "," and layout.width == 2 and len(cells) == 1
    digits = all(row.cells[-1].isdigit() for row in layout.rows[-2:])
    return sum(map(bool, cells)) < 2 and not (split and digits and " " not in cells[0])


def _spaced_names(layout: _Layout, line: str) -> list[str] | None:
    """The names in a line, where a blank parts cells but may stand within a name as well."""
    words = _cells(line, " ")
    options = [words, re.split(r"\s{2,}|\t", line.strip()), re.split(r"\s+(?![(\[])", line.strip())]
    last = layout.rows[-1].cells
    for cells in options:
        if len(cells) == layout.width:
            return cells
    for cells in options:
        if len(cells) == layout.width - 1:
            # One name may cover a date and its time, and R gives none to its row names.
            at = next((i for i, cell in enumerate(last) if i and CLOCK.fullmatch(cell)), None)
            if at is not None:
                return [*cells[:at], "", *cells[at:]]
            if line.startswith('"'):
                return ["", *cells]
    return None


def _body(layout: _Layout, lines: list[str], first: int, header: _Row | None) -> list[str]:
    """The lines of data. Others are left empty, so that each keeps its number."""
    repeated = lines[header.line] if header else None
    body = lines[first:]
    for i, line in enumerate(body):
        if line[:1].isdigit() and line != repeated:
            continue
        # A name such as #12 may start a row.
        is_comment = _COMMENT.match(line) and not (
            0 not in layout.valued
            and len(cells := _cells(line, layout.separator)) == layout.width
            and layout.is_data(cells)
        )
        if is_comment or line == repeated or _is_blank(line):
            body[i] = ""
    # Notes and totals may follow the data. A row with a bad cell is neither.
    for i in range(len(body) - 1, max(0, len(body) - 1 - FOOTER_LINES), -1):
        cells = _cells(body[i], layout.separator)
        is_row = _has_value(cells[:1]) or (len(cells) == layout.width and _has_value(cells))
        if ((is_row or layout.is_data(cells)) and not _TOTAL.match(body[i])) or body[i].count(
            '"'
        ) % 2:
            break
        body[i] = ""
    return body


def _frame(
    layout: _Layout, body: list[str], first: int, names: list[str], as_text: list[int], where: str
) -> Any:
    spaced, width = layout.separator == " ", len(names)
    # Spare columns show the rows that are too long.
    room = max(width, len(_cells(body[0], layout.separator))) + 1
    # Older versions round the last digits of a Julian date unless they are told not to.
    is_old = tuple(map(int, re.findall(r"\d+", pandas().__version__)[:2])) < (3, 1)
    exact = {"float_precision": "round_trip"} if is_old else {}
    try:
        frame = pandas().read_csv(
            io.StringIO("\n".join(body)),
            sep=r"\s+" if spaced else layout.separator,
            header=None,
            names=range(room),
            dtype=dict.fromkeys(as_text, str),
            na_values={i: [""] if i in as_text else sorted(GAPS) for i in range(room)},
            keep_default_na=False,
            skip_blank_lines=False,
            skipinitialspace=True,
            decimal="," if layout.mark == "," and layout.separator != "," else ".",
            low_memory=False,
            **exact,
        )
    except ValueError as error:
        if found := re.search(r"in line (\d+), saw", str(error)):
            raise _misfit(layout, body, first, int(found[1]) - 1, width, where) from None
        if found := re.search(r"inside string starting at row (\d+)", str(error)):
            line = first + int(found[1]) + 1
            raise SignalError(f"A quote in line {line} of {where} is never closed.") from None
        raise SignalError(f"{where} cannot be read as a table: {str(error).strip()}.") from None
    wrong = frame.iloc[:, width:].notna().any(axis=1)
    if spaced and width > 2 and len(frame) <= len(body):
        # Where blanks part the cells, nothing says which one a short row lacks.
        for i in frame.index[frame[width - 1].isna()]:
            wrong[i] |= 0 < len(_cells(body[i], " ")) < width
    if wrong.any():
        raise _misfit(layout, body, first, int(wrong.argmax()), width, where)
    frame = frame.iloc[:, :width].dropna(how="all")
    frame.index = (frame.index + first + 1).rename("line")
    # A semicolon parts the cells where the comma is taken.
    mark = layout.mark or ("," if layout.separator == ";" else None)
    columns = {}
    for i, name in enumerate(names):
        column = frame[i]
        if name == str(i + 1) and column.isna().all():
            continue
        while name in columns:
            name += "'"
        columns[name] = _typed(column.rename(name), i in as_text, mark, where)
    return pandas().DataFrame(columns, frame.index)


def _typed(column: Any, as_text: bool, mark: str | None, where: str) -> Any:
    """Numbers that pandas could not read: grouped, padded, or with another minus sign."""
    if column.dtype.kind in "biuf":
        return column
    if not as_text and all(map(is_number, filled(column.head(SAMPLE_LINES)))):
        with suppress(SignalError):  # it is raised again if the column is used
            return numbers(column, where, mark)
    return column.map(lambda cell: str(cell).replace("\xa0", " ").strip(), na_action="ignore")


def _misfit(
    layout: _Layout, body: list[str], first: int, row: int, width: int, where: str
) -> SignalError:
    count = len(_cells(body[min(row, len(body) - 1)], layout.separator))
    fix = (
        "Write NA for a gap" if count < width else "Put quotes round a cell that holds a separator"
    )
    return SignalError(
        f"Line {first + row + 1} of {where} has {count} cells, and the table has {width} columns. "
        f"{fix}."
    )
