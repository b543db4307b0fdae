"""Cells to numbers: thousands separators, decimal commas, blanks and suppressed cells."""

import re
from collections.abc import Callable, Iterable, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from epibayes.data.notes import Notes, quoted
from epibayes.data.reader.table.cells import SUPPRESSED_TEXT, Cells
from epibayes.data.reader.table.text_table import Table
from epibayes.data.vocabulary import MISSING
from epibayes.errors import DataError

# NaN is a blank. These two mark the other cells without a number; both carry through a sum.
SUPPRESSED = -np.inf
NOT_A_NUMBER = np.inf

_LARGEST_COUNT = 1e15  # floats hold every whole number up to here
_PLAIN = r"^-?[0-9]+(\.0|\.00)?$"
EITHER = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    decimal: re.compile(
        rf"([-+]?(?:\d+|[1-9]\d{{0,2}}(?:[{thousands}\s'’]\d{{2,3}})*[{thousands}\s'’]\d{{3}}|))"
        rf"(?:[{decimal}](\d*))?([eE][-+]?\d+)?"
    )
    for decimal, thousands in (".,", ",.")
}


def to_number(text: str, decimal: str) -> float:
    """Read one trimmed cell, given the decimal mark."""
    if text.lower() in MISSING:
        return np.nan
    if SUPPRESSED_TEXT.fullmatch(text):
        return SUPPRESSED
    found = _NUMBER[decimal].fullmatch(text.lstrip("'").replace("−", "-"))
    if not found or not (found[1].strip("+-") or found[2]):
        return NOT_A_NUMBER
    whole = re.sub(r"[^-+\d]", "", found[1])
    number = float(f"{whole}.{found[2] or 0}{found[3] or ''}")
    if abs(number) > _LARGEST_COUNT:
        return NOT_A_NUMBER
    # Spreadsheet arithmetic leaves whole numbers off in the last digits.
    return float(round(number)) if abs(number - round(number)) < 1e-9 else number


def is_fraction(text: str) -> bool:
    """Tell whether a cell cannot be a whole number with either decimal mark."""
    if text.isdecimal():
        return False
    numbers = [number for mark in ".," if np.isfinite(number := to_number(text, mark))]
    return text.endswith("%") or (bool(numbers) and not any(map(float.is_integer, numbers)))


def read_numbers(
    table: Table, names: Sequence[str], decimal: str | None, notes: Notes
) -> np.ndarray:
    """Return the numbers of some columns, with a row for each column."""
    numbers = np.empty((len(names), len(table)))
    pending: list[tuple[int, Cells, np.ndarray]] = []
    for at, name in enumerate(names):
        column = table.column(name)
        if _is_digits(column):
            numbers[at] = column.cast(pa.float64(), safe=False).to_numpy()
            continue
        cells = Cells.of(column)
        is_plain = pc.match_substring_regex(cells.distinct, _PLAIN)
        pending.append((at, cells, ~is_plain.to_numpy(zero_copy_only=False)))
    written = dict.fromkeys(
        text for _, cells, odd in pending for text in cells.distinct.filter(odd).to_pylist()
    )

    def place(text: str) -> str:
        at, cells, _ = next(entry for entry in pending if text in entry[1].texts)
        row = int(np.argmax(cells.codes == cells.texts.index(text)))
        return f"{table.source}, row {table.number_of(row)}, column {quoted(names[at])}"

    mark = decimal or _decimal_mark(list(written), table.delimiter, place, notes)
    known = {text: to_number(text, mark) for text in written}
    for at, cells, odd in pending:
        distinct = np.empty(len(odd))
        distinct[odd] = [known[text] for text in cells.distinct.filter(odd).to_pylist()]
        distinct[~odd] = cells.distinct.filter(~odd).cast(pa.float64()).to_numpy()
        numbers[at] = distinct[cells.codes]
    numbers[numbers > _LARGEST_COUNT] = NOT_A_NUMBER
    return numbers


def _is_digits(column: pa.ChunkedArray) -> bool:
    if pa.types.is_string(column.type):
        return bool(pc.all(pc.ascii_is_decimal(column)).as_py())
    return pa.types.is_integer(column.type)


def usual_mark(delimiter: str | None) -> str:
    """Return the decimal mark that goes with a delimiter: with semicolons it is the comma."""
    return "," if delimiter == ";" else "."


def mark_shown(texts: Iterable[str]) -> str | None:
    """Return the decimal mark of most of those cells that allow only one, if any does."""
    votes = dict.fromkeys(".,", 0)
    for text in texts:
        possible = [mark for mark in votes if np.isfinite(to_number(text, mark))]
        if len(possible) == 1:
            votes[possible[0]] += 1
    return max(votes, key=votes.__getitem__) if any(votes.values()) else None


def _decimal_mark(
    texts: list[str], delimiter: str | None, place: Callable[[str], str], notes: Notes
) -> str:
    """Settle the decimal mark from the cells that allow only one, or else from the delimiter."""
    marked = [text for text in texts if "." in text or "," in text]
    either = [text for text in marked if EITHER.fullmatch(text)]
    shown = mark_shown(marked) if len(either) < len(marked) else None
    mark = shown or usual_mark(delimiter)
    doubtful = [text for text in either if mark in text]
    # Counts are whole, so 1.234 is either a thousand and more or no count at all.
    if doubtful and delimiter is not None and not shown:
        raise DataError(
            f"{place(doubtful[0])}: {quoted(doubtful[0])} may have a thousands separator or "
            "decimals. Give the decimal mark: decimal=',' (--decimal ,) or decimal='.'."
        )
    if grouped := [text for text in either if mark not in text]:
        notes.say(
            f"Numbers have thousands separators: {grouped[0]} is {to_number(grouped[0], mark):.0f}."
        )
    return mark


def first_fault(values: np.ndarray) -> int | None:
    """Return the flat position of the first value that cannot be a count, if there is one."""
    faults = (values == NOT_A_NUMBER) | (np.floor(values) < values)
    return int(faults.argmax()) if faults.any() else None


def not_a_count(table: Table, name: str, row: int, date: str, value: float) -> DataError:
    """Build the error for a cell that `first_fault` found."""
    if value == NOT_A_NUMBER:
        fault = "is not a count. Correct it, or leave the cell blank if the count is not known"
    else:
        fault = (
            "is not a whole number. Choose counts, not rates or averages, with column= "
            "(--column); if the mark separates thousands, see decimal= (--decimal)"
        )
    return DataError(
        f"{table.source}, row {table.number_of(row)} ({date}), column {quoted(name)}: "
        f"{quoted(table.text_at(name, row))} {fault}."
    )
