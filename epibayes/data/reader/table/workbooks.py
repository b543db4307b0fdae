"""One sheet of an xlsx, xlsm, xls or ods workbook as a table."""

import io
import itertools
import zipfile
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from epibayes.data import limits
from epibayes.data.notes import Notes, listed, quoted
from epibayes.data.reader.bytes.sources import ZIP_MARK
from epibayes.data.reader.table import sheet_process
from epibayes.data.reader.table.cells import kind_of, trim
from epibayes.data.reader.table.lost_cells import Errors, with_cells_as_text, xls_errors
from epibayes.data.reader.table.margins import HEAD_ROWS, find_top
from epibayes.data.reader.table.text_table import Table, new_table, without_margins
from epibayes.errors import DataError, EpibayesError, OptionError, unknown
from epibayes.text import terminal_text

WORKBOOK_MARKS = (ZIP_MARK, b"\xd0\xcf\x11\xe0")
_ODS_ROWS, _ODS_COLUMNS = 1_048_576, 16_384  # calamine drops whatever lies beyond


class _Book(NamedTuple):
    content: bytes
    size: int  # when unpacked
    errors: Errors
    is_ods: bool = False


class _Sheet(NamedTuple):
    position: int
    title: str
    is_visible: bool


def read_workbook(name: str, content: bytes, sheet: str | None, notes: Notes) -> Table:
    """Read the sheet that is named, or the only one that holds a table."""
    try:
        rows = _sheet_rows(name, _prepared(name, content), sheet, notes)
    except sheet_process.SheetError as error:
        raise _unreadable(name, error) from None
    except MemoryError:
        raise DataError(
            f"{name} is too large: its sheets do not fit in memory. The limit of "
            f"{limits.MAX_WORKBOOK_CELLS:,} cells counts the empty ones, so delete any stray cell "
            "far from the table, or save the table as CSV."
        ) from None
    width = max(map(len, rows), default=0)
    if not width:
        raise DataError(f"{name} is empty.")
    margin = min(next(at for at, cell in enumerate(row) if cell) for row in rows if row)
    skipped = next(at for at, row in enumerate(rows) if row)
    blank = [""] * (width - margin)
    rows = [row[margin:] + blank[len(row) - margin :] if row else blank for row in rows[skipped:]]
    top = find_top(rows[:HEAD_ROWS], width - margin)
    headers = blank if top.header is None else rows[top.header]
    # Only the filled rows are turned into columns: a stray cell can lie a million rows down.
    body = rows[top.body :]
    is_filled = np.array([row is not blank for row in body], bool)
    places = pa.array(is_filled.cumsum() * is_filled)
    columns = [
        pa.chunked_array([pa.array(cells, pa.string()).take(places)])
        for cells in zip(blank, *itertools.compress(body, is_filled), strict=True)
    ]
    table = new_table(name, headers, columns, skipped + top.body + 1)
    titles = sum(map(any, rows[: top.body if top.header is None else top.header]))
    return without_margins(table, top, titles, notes)


def _unreadable(name: str, error: Exception) -> DataError:
    return DataError(f"{name} cannot be read as an xlsx, xls or ods workbook ({quoted(error)}).")


def _prepared(name: str, content: bytes) -> _Book:
    """Check the size and kind of a workbook, and save the cells that calamine would lose."""
    limit = min(limits.MAX_WORKBOOK_BYTES, limits.unpacked_limit(len(content)))
    try:
        if not content.startswith(ZIP_MARK):
            limits.check_limit(name, len(content), limit, "bytes")
            return _Book(content, len(content), xls_errors(content))
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            size = sum(member.file_size for member in archive.infolist())
            limits.check_limit(name, size, limit, "bytes when unpacked")
            parts = {part.lower() for part in archive.namelist()}
            if "word/document.xml" in parts:
                raise DataError(f"{name} is a Word document; copy its table into a spreadsheet.")
            if any(part.endswith("workbook.bin") for part in parts):  # its errors would be lost
                raise DataError(f"{name} is an xlsb workbook; save it as xlsx or CSV.")
            if "meta-inf/manifest.xml" in parts and (
                b"encryption-data" in archive.read("META-INF/manifest.xml")
            ):
                raise PermissionError
            return _Book(with_cells_as_text(archive) or content, size, {}, "content.xml" in parts)
    except (EpibayesError, MemoryError):
        raise
    except PermissionError:
        raise DataError(f"{name} is protected by a password; save a copy without one.") from None
    except Exception as error:  # damage shows as errors of many kinds
        raise _unreadable(name, error) from error


def _sheet_rows(name: str, book: _Book, wanted: str | None, notes: Notes) -> list[list[str]]:
    allowances = limits.workbook_memory(book.size), limits.workbook_seconds(book.size)
    with sheet_process.opened(book.content, *allowances) as ask:

        def rows_of(sheet: _Sheet, most: int | None = None) -> list[list[str]]:
            height, left, right = ask("load", sheet.position)
            if book.is_ods and (height >= _ODS_ROWS or right >= _ODS_COLUMNS):
                raise DataError(
                    f"{name} is too large: the sheet {quoted(sheet.title)} is filled to its last "
                    "row or column. Delete any stray cell far from the table, or save it as CSV."
                )
            height = min(height, most or height)
            limits.check_limit(name, height * (right - left), limits.MAX_WORKBOOK_CELLS, "cells")
            rows = ask("rows", height)
            for (row, column), text in book.errors.get(sheet.position, {}).items():
                if row < height and left <= column < right:
                    rows[row] = rows[row] or [""] * (right - left)
                    rows[row][column - left] = text
            return _trimmed(rows)

        sheets = [_Sheet(*sheet) for sheet in ask("sheets")]
        if not sheets:
            raise DataError(f"{name} has no sheet of cells.")
        chosen = _choose_sheet(name, sheets, wanted, lambda sheet: rows_of(sheet, HEAD_ROWS))
        if len(sheets) > 1:
            notes.say(f"Read the sheet {quoted(chosen.title)}.")
        return rows_of(chosen)


def _choose_sheet(
    name: str, sheets: list[_Sheet], wanted: str | None, head: Callable[[_Sheet], list[list[str]]]
) -> _Sheet:
    if wanted is not None:
        for sheet in sheets:
            if trim(sheet.title).casefold() == trim(str(wanted)).casefold():
                return sheet
        titles = [terminal_text(sheet.title) for sheet in sheets]
        raise OptionError(f"{name}: {unknown('sheet', wanted, titles)}")
    if len(sheets) == 1:
        return sheets[0]
    tables = [sheet for sheet in sheets if sheet.is_visible and _has_data(head(sheet))]
    if len(tables) > 1:
        raise OptionError(
            f"{name} has several sheets of data: {listed([s.title for s in tables], most=30)}. "
            "Choose one with sheet= (--sheet)."
        )
    return (tables or sheets)[0]


def _has_data(rows: list[list[str]]) -> bool:
    """Tell a table from a cover sheet: several of its rows hold numbers or dates."""
    values = [sum(kind_of(cell) in ("date", "number") for cell in row[:40]) for row in rows]
    return sum(values) > 2


def _trimmed(rows: list[list[str]]) -> list[list[str]]:
    for row in rows:
        row[:] = map(trim, row)
        while row and not row[-1]:
            row.pop()
    while rows and not rows[-1]:
        rows.pop()
    return rows
