"""Take the counts of a whole file on enough of its dates to show how its rows relate."""

import numpy as np

from epibayes.data.notes import Notes
from epibayes.data.reader.dates.timeline import Timeline
from epibayes.data.reader.series.sums.totals import Survey
from epibayes.data.reader.table.numbers import read_numbers, usual_mark
from epibayes.data.reader.table.text_table import Table

_CELLS, _FEWEST_DATES = 10_000, 6


def survey_of_rows(table: Table, timeline: Timeline, column: str, decimal: str | None) -> Survey:
    """Survey a table that has a date in each row."""
    dates = len(timeline.cells.distinct)
    is_picked = np.zeros(dates, dtype=bool)
    is_picked[_spread(dates, len(table))] = True
    rows = np.flatnonzero(is_picked[timeline.cells.codes])
    few = table.keep(rows)
    values = _counts(few, [column], decimal)[0] * np.isfinite(timeline.days[rows])
    return Survey(few, np.arange(len(rows)), timeline.cells.codes[rows], values)


def survey_of_columns(table: Table, day_columns: list[str], decimal: str | None) -> Survey:
    """Survey a table that has a column for each date."""
    names = [day_columns[at] for at in _spread(len(day_columns), len(table) * len(day_columns))]
    dates, rows = np.indices((len(names), len(table))).reshape(2, -1)
    return Survey(table, rows, dates, _counts(table, names, decimal).ravel())


def _spread(dates: int, cells: int) -> np.ndarray:
    wanted = min(dates, max(_FEWEST_DATES, dates * _CELLS // cells))
    return np.linspace(0, dates - 1, wanted).round().astype(int)


def _counts(table: Table, names: list[str], decimal: str | None) -> np.ndarray:
    """Read numbers without complaint, since a fault in rows that are not asked for is no error."""
    values = read_numbers(table, names, decimal or usual_mark(table.delimiter), Notes())
    return np.where(np.isfinite(values), values, 0)
