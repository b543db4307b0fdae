"""Work out a table's shape, and keep the rows and columns that are asked for."""

from collections.abc import Callable, Iterator

import numpy as np

from epibayes.data.notes import Notes, counted, listed, quoted
from epibayes.data.reader.dates.forms import resembles_date
from epibayes.data.reader.dates.parsing import UNREADABLE
from epibayes.data.reader.dates.time_columns import TimeColumns, find_time
from epibayes.data.reader.dates.timeline import Timeline, read_timeline
from epibayes.data.reader.options import Options
from epibayes.data.reader.series.count_columns import find_count_column, region_columns
from epibayes.data.reader.series.long_shape import LineList, LongShape
from epibayes.data.reader.series.wide_shape import WideShape
from epibayes.data.reader.table.cells import SUPPRESSED_TEXT, kind_of
from epibayes.data.reader.table.numbers import read_numbers
from epibayes.data.reader.table.selection import matching_rows
from epibayes.data.reader.table.text_table import Table
from epibayes.data.vocabulary import MISSING, is_total
from epibayes.errors import DataError, OptionError

Shape = LongShape | LineList | WideShape


def find_shapes(
    table: Table, options: Options, split_by: list[str], every_column: bool, notes: Notes
) -> Iterator[Shape]:
    """Yield the counts of a table: one set, or with `every_column` one for each column."""
    filters = {table.find(name, "where"): values for name, values in options.filters().items()}
    column = None
    if options.column is not None:
        column = _named_column(table, options)
    labels = [*split_by, *filters]
    time = find_time(table, options, [*labels, column or ""], notes)
    timeline = read_timeline(table, time, options, notes)
    chosen = matching_rows(table, filters)
    # A column that is filtered down to several values still tells their rows apart.
    listed_in_where = [name for name, values in filters.items() if len(values) > 1]
    fixed = {*time.names, *split_by, *(filters.keys() - listed_in_where)}
    others = [name for name in table.columns if name not in fixed]
    if time.across:
        if column or every_column or options.line_list:
            raise _only_rows_to_choose(table, others)
        yield _wide(table.keep(chosen), time, timeline, options, others, listed_in_where, notes)
        return

    taken = {*time.names, *labels}
    if every_column:
        columns: list[str | None] = list(region_columns(table, taken))
    elif column is None and not options.line_list:
        columns = [find_count_column(table, taken, timeline.days, notes)]
    else:
        columns = [column]
    chosen &= ~_remarks(table, timeline, [name for name in columns if name], notes)
    if not chosen.any():
        raise DataError(f"{table.source} has no dated row among those chosen.")
    table, timeline = table.keep(chosen), timeline.keep(chosen)
    others = [name for name in others if name not in columns]
    for name in columns:
        if name is None:
            _introduce_line_list(table, time, options, notes)
            values = np.ones(len(table))
        else:
            values = read_numbers(table, [name], options.decimal, notes)[0]
            if options.line_list:
                notes.say("The rows of each date are added up; a date with no row has no cases.")
        shape = LineList if name is None or options.line_list else LongShape
        yield shape(table, timeline, name or "cases", values, others, listed_in_where, options)


def _named_column(table: Table, options: Options) -> str:
    try:
        return table.find(options.column, "column")
    except OptionError:
        try:
            time = find_time(table, options, (), Notes())
        except DataError:
            time = None
        if time and time.across:
            others = [name for name in table.columns if name not in set(time.names)]
            raise _only_rows_to_choose(table, others) from None
        raise


def _only_rows_to_choose(table: Table, labels: list[str]) -> OptionError:
    return OptionError(
        f"{table.source} has a column for each date, so there is no column of counts to choose. "
        f"Choose rows with where= (--where) or by= (--by), from {listed(labels, most=20)}."
    )


def _wide(
    table: Table,
    time: TimeColumns,
    timeline: Timeline,
    options: Options,
    others: list[str],
    chosen: list[str],
    notes: Notes,
) -> WideShape:
    notes.say(f"The table has a column for each of {counted(len(time.names), 'date')}.")
    # Sums for a month or a year may stand between the days.
    is_sum = np.array([is_total(table.headers[name]) for name in time.names])
    if (nameless := np.isnan(timeline.days)).any():
        raise DataError(
            f"{table.source}: {quoted(time.names[nameless.argmax()])} stands among the dates but "
            "has none in its header."
        )
    inside = ~timeline.outside(options) & ~is_sum
    if not inside.any():
        raise timeline.nothing_in_window(table.source, slice(None))
    names = [name for name, is_kept in zip(time.names, inside, strict=True) if is_kept]
    values = read_numbers(table, names, options.decimal, notes)
    return WideShape(table, timeline.keep(inside), "counts", values, others, chosen, options, names)


def _introduce_line_list(table: Table, time: TimeColumns, options: Options, notes: Notes) -> None:
    if options.cumulative or options.totals:
        raise DataError(
            f"{table.source} has no column of counts, so cumulative and totals do not apply. "
            "Name the column with column= (--column), or leave them out for a list of cases."
        )
    notes.say(
        f"Each row is read as one case, dated by {listed(time.names)}; a day with no row has none."
    )


def _remarks(table: Table, timeline: Timeline, columns: list[str], notes: Notes) -> np.ndarray:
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
