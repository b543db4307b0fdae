"""A table of text cells with the row numbers of its file, before any meaning is given."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from epibayes.data.notes import Notes, counted, listed, quoted
from epibayes.data.reader.table.cells import (
    Cells,
    Kind,
    as_text,
    equals_text,
    kind_of,
    main_kind,
    trim,
)
from epibayes.data.reader.table.margins import Top, is_footnote, may_hold_counts
from epibayes.data.vocabulary import words
from epibayes.errors import DataError, OptionError, unknown
from epibayes.text import terminal_text

_SAMPLE_ROWS = 300
_SAMPLE_CELLS = 2_000_000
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
    per_row : int
        The positions that come from one row of the file: more than one once it is `stacked`.
    """

    source: str
    headers: dict[str, str]
    columns: dict[str, pa.ChunkedArray]
    rows: np.ndarray
    first_row: int
    delimiter: str | None = None
    per_row: int = 1
    _cells: dict[str, Cells] = field(default_factory=dict, init=False)
    _labels: dict[str, Cells] = field(default_factory=dict, init=False)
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
        return _taken(self.columns[name], self.rows)

    def cells(self, name: str) -> Cells:
        """Return one column as codes and distinct texts."""
        if name not in self._cells:
            self._cells[name] = Cells.of(self.column(name))
        return self._cells[name]

    def labels(self, name: str) -> Cells:
        """Return a column of names, with one spelling for those that differ in letter case."""
        if name not in self._labels:
            self._labels[name] = self.cells(name).spelt_alike()
        return self._labels[name]

    def text_at(self, name: str, row: int) -> str:
        """Return one cell."""
        return Cells.of(self.columns[name].slice(self.rows[row], 1)).text_at(0)

    def sample(self, name: str) -> list[str]:
        """Return the cells of rows spread evenly over the table."""
        if name not in self._samples:
            self._sample_together([name])
        return self._samples[name]

    @cached_property
    def _sampled_rows(self) -> np.ndarray:
        most = min(len(self), _SAMPLE_ROWS, _SAMPLE_CELLS // len(self.columns))
        return self.rows[np.linspace(0, len(self) - 1, most).astype(int)]

    def _sample_together(self, names: list[str]) -> None:
        """Sample columns of one type in one pass, since each call to Arrow has a fixed cost."""
        rows, columns = self._sampled_rows, [self.columns[name] for name in names]
        if len(rows) < len(columns[0]):
            columns = [_taken(column, rows) for column in columns]
        chunks = [chunk for column in columns for chunk in column.chunks]
        cells = Cells.of(pa.chunked_array(chunks, columns[0].type))
        texts = np.array(cells.texts, dtype=object)[cells.codes].reshape(len(names), -1)
        self._samples.update(zip(names, texts.tolist(), strict=True))

    def of_kind(self, names: Sequence[str], *kinds: Kind) -> list[str]:
        """Return those of some columns whose `kind` is one of these."""
        new = [name for name in names if name not in self._samples]
        if texts := [name for name in new if self.columns[name].type == pa.string()]:
            self._sample_together(texts)
        return [name for name in names if self.kind(name) in kinds]

    def kind(self, name: str) -> Kind:
        """Tell what most filled cells of a column look like."""
        if name not in self._kinds:
            kind = main_kind(self.sample(name))
            if kind == "blank" and len(self) > len(self._sampled_rows):
                kind = main_kind(self.cells(name).distinct[:_SAMPLE_ROWS].to_pylist())
            self._kinds[name] = kind
        return self._kinds[name]

    def number_of(self, row: int) -> str:
        """Return the number that the file's editor shows for a row."""
        return str(self.rows[row] // self.per_row + self.first_row)

    def stacked(self, names: list[str], header: str, value: str) -> "Table":
        """Return the table with some columns turned into two: their `header` and their `value`."""
        length, count = len(self.columns[names[0]]), len(names)
        row, which = np.divmod(np.arange(length * count), count)
        columns = {
            name: cells.take(row) for name, cells in self.columns.items() if name not in names
        }
        texts = [as_text(self.columns[name].combine_chunks()) for name in names]
        columns[header] = pa.chunked_array([[self.headers[name] for name in names]]).take(which)
        columns[value] = pa.chunked_array(texts).take(which * length + row)
        rows = (count * self.rows[:, None] + np.arange(count)).ravel()
        headers = {name: self.headers.get(name, name) for name in columns}
        return replace(self, headers=headers, columns=columns, rows=rows, per_row=count)

    def find(self, name: object, option: str) -> str:
        """Return the column that the user means, whatever the spaces and letter case."""
        text = trim(str(name))
        exact = [known for known, header in self.headers.items() if text in (known, header)]
        wanted = words(text)
        matches = exact or [known for known in self.headers if words(known) == wanted != []]
        if len(matches) > 1:
            raise OptionError(
                f"{self.source}: {option} {text!r} fits several columns: {listed(matches)}. "
                "Give them different headers."
            )
        if not matches:
            known = [terminal_text(known)[:60] for known in self.headers]
            raise OptionError(f"{self.source}, {option}: {unknown('column', text, known)}")
        return matches[0]


def _taken(column: pa.ChunkedArray, rows: np.ndarray) -> pa.ChunkedArray:
    """Take increasing rows chunk by chunk; Arrow's own `take` would first join all the chunks."""
    if column.num_chunks == 1 or len(column) < 200_000:
        return column.take(rows)
    pieces, start = [], 0
    for chunk in column.chunks:
        first, stop = np.searchsorted(rows, [start, start + len(chunk)])
        pieces.append(chunk.take(rows[first:stop] - start))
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
    if top.passed_over:
        notes.doubt(
            "titles",
            f"A row above the table is left out as a title, but may hold counts "
            f"({listed(top.passed_over, most=4)}). If so, put it below the header.",
        )
    if top.header is None:
        notes.say("There is no header, so the columns are called 'column 1', 'column 2' and so on.")
    elif (repeats := _rows_equal_to(table, table.headers)).size:
        notes.say(f"Skipped the repeated header in row {listed(repeats, table.number_of)}.")
        table = _without(table, repeats)
    return _without_footnotes(table, len(top.kinds), notes)


def _without_footnotes(table: Table, shown: int, notes: Notes) -> Table:
    """Cut the remarks below a table. The first `shown` columns say what a row of data is like."""
    names, beyond = list(table.columns)[:shown], list(table.columns.values())[shown:]
    head = table.keep(slice(_SAMPLE_ROWS))
    kinds = [head.kind(name) for name in names]
    end = len(table)
    doubtful: list[tuple[str, list[str]]] = []
    while end > max(1, len(table) - _MOST_FOOTNOTES):
        row = [table.text_at(name, end - 1) for name in names]
        # A region's first report may come long after the first columns.
        rest = (str(column[table.rows[end - 1]].as_py() or "") for column in beyond)
        if not is_footnote(row, kinds) or any(kind_of(trim(cell)) == "number" for cell in rest):
            break
        end -= 1
        if may_hold_counts(row, kinds):
            doubtful.insert(0, (table.number_of(end), row))
    if end < len(table):
        text = next((cell for name in names if (cell := table.text_at(name, end))), "")
        notes.say(
            f"Skipped {counted(len(table) - end, 'row')} below the table, from row "
            f"{table.number_of(end)} ({quoted(text)})."
        )
    if doubtful:
        notes.doubt(
            "footnotes",
            f"Row {listed([number for number, _ in doubtful], str)} is left out as a footnote, "
            f"but may hold data ({listed(doubtful[0][1], most=4)}). If so, give it a date.",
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
