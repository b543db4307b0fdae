"""A table of text cells with the row numbers of its file, before any meaning is given."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pyarrow as pa

from epibayes.data.notes import Notes, counted, listed, quoted
from epibayes.data.reader.table.cells import Cells, Kind, equals_text, main_kind, trim
from epibayes.data.reader.table.margins import Top, is_footnote
from epibayes.data.vocabulary import words
from epibayes.errors import DataError, OptionError, unknown
from epibayes.text import terminal_text

_SAMPLE_ROWS = 300
_MOST_FOOTNOTES = 100


@dataclass(frozen=True, eq=False)
class Table:
    """Some rows of Arrow columns. Choosing rows copies nothing.

    Attributes
    ----------
    source : str
        What messages call the file.
    headers : dict
        The header as written, by the column's unique name.
    columns : dict
        Whole columns, by name.
    rows : numpy.ndarray
        Increasing positions in the columns of the rows that count.
    first_row : int
        The file's row number of position 0.
    delimiter : str or None
        None where numbers were stored as numbers, so that a point is the decimal mark.
    """

    source: str
    headers: dict[str, str]
    columns: dict[str, pa.ChunkedArray]
    rows: np.ndarray
    first_row: int
    delimiter: str | None = None
    _cells: dict[str, Cells] = field(default_factory=dict, init=False)
    _samples: dict[str, list[str]] = field(default_factory=dict, init=False)
    _kinds: dict[str, Kind] = field(default_factory=dict, init=False)

    def __len__(self) -> int:
        return len(self.rows)

    def keep(self, chosen: np.ndarray | slice) -> "Table":
        """Return the table of some of these rows."""
        rows = self.rows[chosen]
        return self if len(rows) == len(self) else replace(self, rows=rows)

    def column(self, name: str) -> pa.ChunkedArray:
        """Return the rows that count of one column."""
        if len(self) and self.rows[-1] - self.rows[0] + 1 == len(self):
            return self.columns[name].slice(self.rows[0], len(self))
        return self.columns[name].take(self.rows)

    def cells(self, name: str) -> Cells:
        """Return one column as codes and distinct texts."""
        if name not in self._cells:
            self._cells[name] = Cells.of(self.column(name))
        return self._cells[name]

    def text_at(self, name: str, row: int) -> str:
        """Return one cell."""
        return Cells.of(self.columns[name].slice(self.rows[row], 1)).text_at(0)

    def sample(self, name: str) -> list[str]:
        """Return the cells of rows spread evenly over the table."""
        if name not in self._samples:
            spread = np.linspace(0, len(self) - 1, min(len(self), _SAMPLE_ROWS)).astype(int)
            cells = Cells.of(_few(self.columns[name], self.rows[spread]))
            self._samples[name] = [cells.texts[code] for code in cells.codes]
        return self._samples[name]

    def kind(self, name: str) -> Kind:
        """Tell what most filled cells of a column look like."""
        if name not in self._kinds:
            kind = main_kind(self.sample(name))
            if kind == "blank" and len(self) > _SAMPLE_ROWS:
                kind = main_kind(self.cells(name).distinct[:_SAMPLE_ROWS].to_pylist())
            self._kinds[name] = kind
        return self._kinds[name]

    def number_of(self, row: int) -> str:
        """Return the number that the file's editor shows for a row."""
        return str(self.rows[row] + self.first_row)

    def find(self, name: object, option: str) -> str:
        """Return the column that the user means, whatever the spaces and letter case."""
        text = trim(str(name))
        exact = [known for known, header in self.headers.items() if text in (known, header)]
        loose = [known for known in self.headers if words(known) == words(text) != []]
        matches = exact or loose
        if len(matches) > 1:
            raise OptionError(
                f"{self.source}: {option} {text!r} fits several columns: {listed(matches)}. "
                "Give them different headers."
            )
        if not matches:
            known = [terminal_text(known)[:60] for known in self.headers]
            raise OptionError(f"{self.source}, {option}: {unknown('column', text, known)}")
        return matches[0]


def _few(column: pa.ChunkedArray, rows: np.ndarray) -> pa.ChunkedArray:
    """Take a few rows chunk by chunk; Arrow's own `take` would first join all the chunks."""
    pieces, start = [], 0
    for chunk in column.chunks:
        pieces.append(chunk.take(rows[(rows >= start) & (rows < start + len(chunk))] - start))
        start += len(chunk)
    return pa.chunked_array(pieces, column.type)


def new_table(
    source: str,
    headers: Sequence[str],
    columns: Sequence[pa.ChunkedArray],
    first_row: int,
    delimiter: str | None = None,
) -> Table:
    """Give columns unique names, and leave out empty rows and nameless empty columns."""
    if not columns or not len(columns[0]):
        raise DataError(f"{source} has no rows of data.")
    written, kept, seen = {}, {}, Counter[str]()
    for position, (header, column) in enumerate(zip(headers, columns, strict=True), start=1):
        header = re.sub(r"\s+", " ", trim(header))
        if not header and Cells.of(column).distinct[:2].to_pylist() == [""]:
            continue
        name = base = header or f"column {position}"
        while name in kept:
            seen[base] += 1
            name = f"{base} ({seen[base] + 1})"
        written[name], kept[name] = header, column
    table = Table(source, written, kept, np.arange(len(columns[0])), first_row, delimiter)
    return _without(table, _rows_equal_to(table, dict.fromkeys(kept, "")))


def without_margins(table: Table, top: Top, titles: int, notes: Notes) -> Table:
    """Leave out footnotes and repeats of the header, and say what was passed over."""
    if titles:
        notes.say(f"Skipped {counted(titles, 'title row')} above the table.")
    if top.header is None:
        notes.say("There is no header, so the columns are called 'column 1', 'column 2' and so on.")
    elif (repeats := _rows_equal_to(table, table.headers)).size:
        notes.say(f"Skipped the repeated header in row {listed(repeats, table.number_of)}.")
        table = _without(table, repeats)
    names = list(table.columns)[: len(top.kinds)]
    head = table.keep(slice(_SAMPLE_ROWS))
    kinds = [head.kind(name) for name in names]
    end = len(table)
    while end > max(1, len(table) - _MOST_FOOTNOTES) and is_footnote(
        [table.text_at(name, end - 1) for name in names], kinds
    ):
        end -= 1
    if end < len(table):
        text = next((cell for name in names if (cell := table.text_at(name, end))), "")
        notes.say(
            f"Skipped {counted(len(table) - end, 'row')} below the table, from row "
            f"{table.number_of(end)} ({quoted(text)})."
        )
    return table.keep(slice(end))


def _rows_equal_to(table: Table, texts: dict[str, str]) -> np.ndarray:
    """Find the rows that hold these texts. Each column narrows the search for the next."""
    found = table
    # A column that is filled in the first row is the likeliest to end the search at once.
    names = list(texts)
    names[:20] = sorted(names[:20], key=lambda name: table.text_at(name, 0) == texts[name])
    for name in names:
        found = found.keep(equals_text(found.column(name), texts[name]))
        if not len(found):
            return found.rows
    return np.searchsorted(table.rows, found.rows)


def _without(table: Table, rows: np.ndarray) -> Table:
    if len(rows) == len(table):
        raise DataError(f"{table.source} has no rows of data.")
    return replace(table, rows=np.delete(table.rows, rows)) if len(rows) else table
