"""One sheet of an xlsx workbook as a table."""

import contextlib
import datetime
import io
import itertools
import warnings
import zipfile
from typing import Any

import pyarrow as pa

from epibayes.data import limits
from epibayes.data.notes import Notes, listed, quoted
from epibayes.data.reader.table.cells import kind_of, trim
from epibayes.data.reader.table.margins import HEAD_ROWS, find_top
from epibayes.data.reader.table.text_table import Table, new_table, without_margins
from epibayes.errors import DataError, EpibayesError, OptionError, unknown
from epibayes.text import terminal_text


def read_workbook(name: str, content: bytes, sheet: str | None, notes: Notes) -> Table:
    """Read the sheet that is named, or the only one that holds a table."""
    try:
        rows = _sheet_rows(name, content, sheet, notes)
    except EpibayesError:
        raise
    except Exception as error:  # openpyxl has no error of its own for a damaged file
        raise DataError(f"{name} cannot be read as an xlsx workbook ({quoted(error)}).") from error
    width = max(map(len, rows), default=0)
    if not width:
        raise DataError(f"{name} is empty.")
    limits.check_limit(name, len(rows) * width, limits.MAX_WORKBOOK_CELLS, "cells")
    margin = min(next(at for at, cell in enumerate(row) if cell) for row in rows if row)
    rows = [(row + [""] * (width - len(row)))[margin:] for row in rows]
    skipped = next(at for at, row in enumerate(rows) if any(row))
    rows = rows[skipped:]
    top = find_top(rows[:HEAD_ROWS], width - margin)
    headers = [""] * (width - margin) if top.header is None else rows[top.header]
    columns = [
        pa.chunked_array([cells], pa.string()) for cells in zip(*rows[top.body :], strict=True)
    ]
    table = new_table(name, headers, columns, skipped + top.body + 1)
    titles = sum(map(any, rows[: top.body if top.header is None else top.header]))
    return without_margins(table, top, titles, notes)


def _sheet_rows(name: str, content: bytes, sheet: str | None, notes: Notes) -> list[list[str]]:
    import openpyxl  # slow to import, and most files are text

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        size = sum(member.file_size for member in archive.infolist())
    limit = min(limits.MAX_WORKBOOK_BYTES, limits.unpacked_limit(len(content)))
    limits.check_limit(name, size, limit, "bytes when unpacked")
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which do not matter
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        with contextlib.closing(book):
            chosen = _choose_sheet(name, book.worksheets, sheet)
            if len(book.worksheets) > 1:
                notes.say(f"Read the sheet {quoted(chosen.title)}.")
            return _rows(name, chosen)


def _choose_sheet(name: str, sheets: list[Any], wanted: str | None) -> Any:
    if wanted is not None:
        for sheet in sheets:
            if trim(sheet.title).casefold() == trim(str(wanted)).casefold():
                return sheet
        titles = [terminal_text(sheet.title) for sheet in sheets]
        raise OptionError(f"{name}: {unknown('sheet', wanted, titles)}")
    tables = [
        sheet for sheet in sheets if sheet.sheet_state == "visible" and _has_data(name, sheet)
    ]
    if len(tables) > 1:
        raise OptionError(
            f"{name} has several sheets of data: {listed([s.title for s in tables], most=30)}. "
            "Choose one with sheet= (--sheet)."
        )
    return (tables or sheets)[0]


def _has_data(name: str, sheet: Any) -> bool:
    """Tell a table from a cover sheet: several of its rows hold numbers or dates."""
    rows = _rows(name, sheet, HEAD_ROWS)
    values = [sum(kind_of(cell) in ("date", "number") for cell in row[:40]) for row in rows]
    return sum(values) > 2


def _rows(name: str, sheet: Any, most: int | None = None) -> list[list[str]]:
    sheet.reset_dimensions()  # the size that a sheet declares is often wrong
    rows, cells = [], 0
    for values in itertools.islice(sheet.iter_rows(values_only=True), most):
        cells += len(values) + 1
        limits.check_limit(name, cells, limits.MAX_WORKBOOK_CELLS, "cells")
        row = [_text(value) for value in values]
        while row and not row[-1]:
            row.pop()
        rows.append(row)
    while rows and not rows[-1]:
        rows.pop()
    return rows


def _text(value: Any) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    return "" if value is None else trim(str(value))
