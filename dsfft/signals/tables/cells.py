"""The cells of a table: gaps, and numbers with either decimal mark and any grouping."""

import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from dsfft.core.errors import SignalError, require

_WORDS = "NA N/A n.a. NaN -NaN NaT null None nil missing <NA> #N/A #NA #NV #VALUE! #DIV/0! #NUM!"
GAPS = frozenset(
    spelling
    for word in [*_WORDS.split(), "", "-", "--", "---", "–", "—", ".", "..", "?", "\\N"]
    for spelling in (word, word.lower(), word.upper(), word.title())
)
_SPACES = " \xa0\u202f\u2009'’"
_FULL_WIDTH = {0xFF00 + i: 0x20 + i for i in range(1, 0x5F)}
_EXPONENT = r"(?:[eEdD][-+−]?[0-9]+)?"
# A number with this decimal mark. Its digits may be grouped in threes by the other, or by a space.
NUMBER = {
    mark: re.compile(
        rf"[-+−–]?(?:(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{other}{_SPACES}][0-9]{{3}})+)(?:[{mark}][0-9]*)?"
        rf"|[{mark}][0-9]+){_EXPONENT}|[-+]?(?i:inf|infinity)"
    )
    for mark, other in (".,", ",.")
}


def pandas() -> Any:
    return require("pandas", "tables", "Reading a table")


def is_number(cell: str) -> bool:
    cell = cell.translate(_FULL_WIDTH)
    return any(pattern.fullmatch(cell) for pattern in NUMBER.values())


def decimal_mark(cells: Iterable[str]) -> str | None:
    """The mark of most cells that can be read in one way only: 1,5 counts, and 1,500 does not."""
    votes = sum(bool(NUMBER[","].fullmatch(c)) - bool(NUMBER["."].fullmatch(c)) for c in cells)
    return None if not votes else "," if votes > 0 else "."


def filled(column: Any) -> Any:
    """The cells that are not gaps, as text, indexed by their position."""
    cells = column.reset_index(drop=True).dropna().astype(str).str.strip()
    return cells[~cells.isin(GAPS)].astype(object)


def numbers(column: Any, where: str, mark: str | None = None) -> np.ndarray:
    """A pandas column as floats, with NaN for gaps. `mark` serves if the cells show none."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(np.float64, na_value=np.nan)
    cells = filled(column).map(lambda cell: cell.translate(_FULL_WIDTH)).astype(object)
    distinct = cells.unique()
    mark = decimal_mark(distinct) or mark
    pattern = NUMBER[mark or "."]
    if (bad := next((cell for cell in distinct if not pattern.fullmatch(cell)), None)) is not None:
        fault = f"but its other numbers have the decimal mark {mark!r}. Write all in one way"
        if not is_number(bad):
            fault = "which is not a number. Correct it, or leave the cell empty for a gap"
        raise bad_cell(column, cells.index[cells == bad][0], where, fault)
    if mark is None and (commas := cells.str.contains(",")).any():
        fault = "whose comma may be a decimal mark or part thousands. Save it with decimal points"
        raise bad_cell(column, cells.index[commas][0], where, fault)
    grouping = _SPACES + ("." if mark == "," else ",")
    plain = str.maketrans(f"−–dD{mark or '.'}", "--ee.", grouping)
    values = np.full(len(column), np.nan)
    values[cells.index] = [float(cell.translate(plain)) for cell in cells]
    return values


def bad_cell(column: Any, position: int | np.integer, where: str, fault: str) -> SignalError:
    """An error that shows a cell and where it is."""
    place = f"line {column.index[position]}" if column.index.name == "line" else f"row {position}"
    cell = str(column.iloc[position])
    cell = cell if len(cell) <= 40 else f"{cell[:37]}..."
    return SignalError(f"In {place} of {where}, the column {column.name!r} has {cell!r}, {fault}.")
