"""CSV, TSV and their kin: find the delimiter and the header, then let Arrow parse the rest."""

import csv
import io
import itertools
import re
from collections import Counter

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from epibayes.data import limits
from epibayes.data.notes import Notes, listed, quoted
from epibayes.data.reader.table.cells import kind_of, trim
from epibayes.data.reader.table.margins import HEAD_ROWS, find_top, is_prose
from epibayes.data.reader.table.text_table import Table, new_table, without_margins
from epibayes.errors import DataError

# In order of preference: a comma also turns up inside numbers and names.
_DELIMITERS = "\t;|,"
_HEAD_BYTES = 2_000_000
_BLOCK_BYTES = 1 << 24


def read_delimited(name: str, content: bytes, notes: Notes) -> Table:
    """Read UTF-8 text as a table."""
    lines = _head_lines(content)
    if not any(trim(line).strip(_DELIMITERS + '" ') for line in lines):
        raise DataError(f"{name} is empty.")
    delimiter, width = _delimiter(lines)
    if width == 1 and _is_aligned(lines):
        content = re.sub(rb"(?m)^ +| +(?=\r?$)", b"", content)
        return read_delimited(name, re.sub(rb" +", b"\t", content), notes)
    if re.search(f'{re.escape(delimiter)} +"', "".join(lines)):
        # Arrow takes a quote after a space for part of the text.
        content = re.sub(f'(?<=[{delimiter}]) +(?=")(?!"[{delimiter}\r\n])'.encode(), b"", content)
        lines = _head_lines(content)
    rows, ends = _split(lines, delimiter)
    if not any(trim(cell) for row in rows for cell in row):
        raise DataError(f"{name} is not a table: its first row never ends.")
    limits.check_limit(name, width, limits.MAX_COLUMNS, "columns")
    top = find_top(rows, width)
    headers = [] if top.header is None else rows[top.header]
    while len(headers) > width and not trim(headers[-1]):
        headers.pop()
    if headers and len(headers) < width:
        _refuse_cells_past_header(name, rows, top.body, headers)
    width = max(width, len(headers))
    limits.check_limit(name, width, limits.MAX_COLUMNS, "columns")
    offset = len("".join(lines[: ends[top.body - 1]]).encode()) if top.body else 0
    columns = _parse(name, content, offset, delimiter, width, top.body + 1, notes)
    headers += [""] * (width - len(headers))
    table = new_table(name, headers, columns, top.body + 1, delimiter)
    above = rows[: top.body if top.header is None else top.header]
    return without_margins(table, top, sum(any(map(trim, row)) for row in above), notes)


def _head_lines(content: bytes) -> list[str]:
    head = io.StringIO(content[:_HEAD_BYTES].decode(errors="ignore"), newline="")
    return list(itertools.islice(head, HEAD_ROWS))


def _split(lines: list[str], delimiter: str) -> tuple[list[list[str]], list[int]]:
    """Return the rows of the first lines, and the line on which each ends."""
    reader = csv.reader(lines, delimiter=delimiter)
    rows, ends = [], []
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:  # an endless cell; the rows before it are enough to go by
        pass
    return rows, ends


def _delimiter(lines: list[str]) -> tuple[str, int]:
    """Choose the delimiter that cuts most rows into the same number of cells, and that number."""
    if declared := re.fullmatch(r'"?sep=([\t;|,])"?\s*', lines[0], re.IGNORECASE):
        candidates = declared[1]
    else:
        candidates = "".join(mark for mark in _DELIMITERS if any(mark in line for line in lines))
    best, best_share = (",", 1), 0.0
    for delimiter in candidates:
        rows, _ = _split(lines, delimiter)
        # Rows of data vote, since a short table can have more remarks than rows.
        filled = [row for row in rows if any(map(trim, row))]
        with_values = [
            row for row in filled if any(kind_of(trim(c)) in ("date", "number") for c in row[:20])
        ]
        if not filled:
            continue
        width = Counter(map(len, with_values or filled)).most_common(1)[0][0]
        share = sum(len(row) == width for row in filled) / len(filled)
        if width > 1 and share > best_share and (with_values or share > 0.5):
            best, best_share = (delimiter, width), share
    return best


def _is_aligned(lines: list[str]) -> bool:
    """Tell whether spaces separate the columns, as in what R and Fortran print."""
    rows = [re.split(" +", line.strip()) for line in lines if line.strip()]
    return (
        len({len(row) for row in rows}) == 1
        and len(rows[0]) > 1
        and not any("\t" in line or '"' in line for line in lines)
        and kind_of(rows[-1][-1]) == "number"
        and kind_of(" ".join(rows[-1])) != "date"
    )


def _refuse_cells_past_header(
    name: str, rows: list[list[str]], body: int, headers: list[str]
) -> None:
    if len(headers) + 1 == len(rows[-1]) and all(
        row[:1] == [str(number)] for number, row in enumerate(rows[body:], start=1)
    ):
        headers.insert(0, "")  # R writes row numbers with no header above them
        return
    for number, row in enumerate(rows[body:], start=body + 1):
        if any(map(trim, row[len(headers) :])) and not is_prose(row):
            raise _too_many_cells(name, number, row, len(headers))


def _too_many_cells(name: str, number: int, row: list[str], width: int) -> DataError:
    return DataError(
        f"{name}, row {number}: there are {len(row)} cells where the header has {width} "
        f"({listed(row)}). A number or name that holds the delimiter needs quotes around it."
    )


def _occurrences(content: bytes, byte: bytes, offset: int) -> int:
    """Count a byte, in pieces that stay in the processor's cache, quicker than bytes.count."""
    every, piece = np.frombuffer(content, np.uint8, offset=offset), 1 << 18
    starts = range(0, len(every), piece)
    return sum(int(np.count_nonzero(every[at : at + piece] == byte[0])) for at in starts)


def _parse(
    name: str, content: bytes, offset: int, delimiter: str, width: int, first: int, notes: Notes
) -> list[pa.ChunkedArray]:
    """Parse the rows below the header as text. Position 0 is row `first` of the file."""
    if offset >= len(content):
        return []
    lines = _occurrences(content, b"\n", offset) or _occurrences(content, b"\r", offset)
    limits.check_limit(name, lines * width, limits.MAX_CELLS, "cells")
    ragged: dict[int, str] = {}

    def set_aside(row: pyarrow.csv.InvalidRow) -> str:
        ragged[row.number - 1] = row.text
        return "skip"

    names = [str(position) for position in range(width)]
    has_quotes = content.find(b'"', offset) >= 0
    try:
        # One thread, and empty lines kept, so that every row's number is known.
        body = pyarrow.csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)[offset:]),
            pyarrow.csv.ReadOptions(use_threads=False, block_size=_BLOCK_BYTES, column_names=names),
            pyarrow.csv.ParseOptions(
                delimiter=delimiter,
                newlines_in_values=has_quotes,
                ignore_empty_lines=False,
                invalid_row_handler=set_aside,
            ),
            pyarrow.csv.ConvertOptions(
                check_utf8=False, column_types=dict.fromkeys(names, pa.string())
            ),
        )
    except pa.ArrowInvalid as error:
        raise DataError(
            f"{name} cannot be cut into rows; is a quotation mark left open? ({quoted(error, 90)})"
        ) from None
    if ragged:
        body = _with_ragged_rows(name, body, ragged, delimiter, first, notes)
    if has_quotes and len(body) < lines + (content[-1:] not in b"\r\n"):
        _refuse_swallowed_rows(name, body, delimiter, first)
    return body.columns


def _with_ragged_rows(
    name: str, body: pa.Table, ragged: dict[int, str], delimiter: str, first: int, notes: Notes
) -> pa.Table:
    """Put back the rows of another length: padded, or as one cell if they are prose."""
    width = body.num_columns
    rows, short = [], []
    for position, text in ragged.items():
        row = next(iter(_split([text], delimiter)[0]), [text])
        if is_prose(row):
            row = [text]
        elif any(map(trim, row[width:])):
            raise _too_many_cells(name, position + first, row, width)
        elif len(row) < width and (any(map(trim, row[1:])) or kind_of(trim(row[0])) == "date"):
            short.append(position + first)
        rows.append(row[:width] + [""] * (width - len(row)))
    if short:
        notes.doubt(
            "short rows",
            f"There are fewer cells than the header has in row {listed(short, str)}. Those "
            "missing at the end are read as blank.",
        )
    padded = [pa.array(cells, pa.string()) for cells in zip(*rows, strict=True)]
    positions = np.fromiter(ragged, dtype=np.int64)
    joined = pa.concat_tables([body, pa.table(padded, names=body.column_names)])
    if positions[0] == len(body):  # all at the end, as footnotes are
        return joined
    places = positions - np.arange(len(positions))
    return joined.take(np.insert(np.arange(len(body)), places, len(body) + np.arange(len(rows))))


def _refuse_swallowed_rows(name: str, body: pa.Table, delimiter: str, first: int) -> None:
    """Refuse a cell whose stray quotation mark has taken in the rows after it."""
    for column in body.columns:
        for position in np.flatnonzero(pc.match_substring(column, "\n").to_numpy())[:1000]:
            for line in column[position].as_py().splitlines()[1:3]:
                cells = line.split(delimiter)
                kinds = {kind_of(trim(cell)) for cell in cells}
                if len(cells) >= body.num_columns and kinds & {"date", "number"}:
                    raise DataError(
                        f"{name}, row {position + first}: a quotation mark is left open, so the "
                        f"rows after it, from {quoted(line)}, fall into one cell."
                    )
