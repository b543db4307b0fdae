"""Rows inside a table that have no date, and hold words or a sum over dates."""

from collections.abc import Callable

import numpy as np

from epibayes.data.notes import Notes, counted, listed, quoted
from epibayes.data.reader.dates.forms import resembles_date
from epibayes.data.reader.dates.parsing import UNREADABLE
from epibayes.data.reader.dates.timeline import Timeline
from epibayes.data.reader.table.cells import SUPPRESSED_TEXT, kind_of
from epibayes.data.reader.table.text_table import Table
from epibayes.data.vocabulary import MISSING, is_total, words
from epibayes.errors import DataError


def remark_rows(table: Table, timeline: Timeline, columns: list[str], notes: Notes) -> np.ndarray:
    """Mark the rows inside the table that have no date and hold a remark or a sum over dates."""
    is_remark = np.zeros(len(table), dtype=bool)
    rows = np.flatnonzero(~np.isfinite(timeline.days))
    if not len(rows):
        return is_remark
    few, codes = table.keep(rows), timeline.cells.codes[rows]
    is_words = _marks(timeline.cells.texts, lambda text: not resembles_date(text))[codes]
    is_sum = _marks(timeline.cells.texts, is_total)[codes]
    test = _is_value if columns else _is_filled
    cells = {name: few.cells(name) for name in columns or few.columns}
    filled = {name: _marks(each.texts, test)[each.codes] for name, each in cells.items()}
    if columns:
        is_empty = ~np.any(list(filled.values()), axis=0)
    else:  # in a line list a remark fills one cell, and a case without a date fills more
        is_empty = np.sum(list(filled.values()), axis=0) <= (
            len(filled) > 2 or timeline.days[rows] == UNREADABLE
        )
    is_remark[rows] = is_sum | (is_words & is_empty)
    is_header = _marks(timeline.cells.texts, lambda text: text in timeline.names)[codes]
    for row in rows[is_header][:10]:
        if others := [n for n in columns if words(table.text_at(n, row)) not in ([], words(n))]:
            raise DataError(
                f"{table.source}, row {table.number_of(row)}: a second table begins, of "
                f"{quoted(table.text_at(others[0], row))}. Save each in a file of its own."
            )
    if is_remark.any():
        skipped = np.flatnonzero(is_remark)
        notes.say(
            f"Skipped {counted(len(skipped), 'row')} of remarks or sums, with no date (row "
            f"{listed(skipped, table.number_of)})."
        )
    return is_remark


def _is_filled(text: str) -> bool:
    return text.lower() not in MISSING


def _is_value(text: str) -> bool:
    """Tell a count from the words in a second header, such as a row of units."""
    return kind_of(text) == "number" or bool(SUPPRESSED_TEXT.fullmatch(text))


def _marks(texts: list[str], test: Callable[[str], bool]) -> np.ndarray:
    return np.array([test(text) for text in texts], dtype=bool)
