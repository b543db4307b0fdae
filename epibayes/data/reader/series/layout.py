"""Work out a table's shape, and keep the rows and columns that are asked for."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from epibayes.data.notes import Notes, counted, listed, quoted
from epibayes.data.reader.dates.clues import year_columns
from epibayes.data.reader.dates.forms import units_written
from epibayes.data.reader.dates.seasons import season_column
from epibayes.data.reader.dates.time_columns import TimeColumns, find_time
from epibayes.data.reader.dates.timeline import Timeline, read_timeline
from epibayes.data.reader.options import Options
from epibayes.data.reader.series.count_columns import find_count_column, region_columns
from epibayes.data.reader.series.line_list import LineList
from epibayes.data.reader.series.long_shape import LongShape
from epibayes.data.reader.series.remarks import remark_rows
from epibayes.data.reader.series.results import check_size
from epibayes.data.reader.series.shape import Shape
from epibayes.data.reader.series.sums.guard import Guard
from epibayes.data.reader.series.sums.survey import survey_of_columns, survey_of_rows
from epibayes.data.reader.series.wide_shape import WideShape
from epibayes.data.reader.table.numbers import read_numbers
from epibayes.data.reader.table.selection import matching_rows, note_spellings
from epibayes.data.reader.table.text_table import Table
from epibayes.data.vocabulary import COUNT, DATE, MISSING, is_total, mentions
from epibayes.errors import DataError, OptionError

_UNDATED = DATE | {"unknown", "undated", "missing", "pending"}


def find_shapes(
    table: Table, options: Options, split_by: list[str], every_column: bool, notes: Notes
) -> Iterator[Shape]:
    """Yield the counts of a table: one set, or with `every_column` one for each column."""
    filters = {table.find(name, "where"): values for name, values in options.filters().items()}
    column = None
    if options.column is not None:
        column = _named_column(table, options)
    labels = [*split_by, *filters]
    # A column that is filtered down to several values still tells their rows apart.
    listed_in_where = [name for name, values in filters.items() if len(values) > 1]
    fixed = [name for name in labels if name in split_by or name not in listed_in_where]
    not_time = set(labels) - set(year_columns(table, set(labels) - set(fixed)))
    time = find_time(table, options, {*not_time, column or ""}, notes)
    if time.across and (column or every_column or options.line_list):
        raise _only_rows_to_choose(table, _but(table, time.names + fixed))
    if unit := _unit_beside_years(table, time, not_time, options):
        table, column = table.stacked(time.names, unit, "counts"), "counts"
        time = find_time(table, replace(options, date_column=unit), not_time, notes)
    timeline = read_timeline(table, time, fixed, options, notes)
    chosen = matching_rows(table, filters)
    for label in labels:
        note_spellings(table, label, notes)
    summed = [table.find(name, "sum_over") for name in options.summed()]
    others = _but(table, timeline.names + fixed)
    guard = partial(Guard, fixed=fixed, chosen=listed_in_where, summed=summed)
    if time.across:
        survey = partial(survey_of_columns, table, time.names, options.decimal)
        table = table.keep(chosen)
        yield _wide(timeline, guard(table, others, make_survey=survey), options, notes)
        return

    taken = {*time.names, *timeline.names, *labels}
    if every_column:
        columns: list[str | None] = list(region_columns(table, taken))
    elif column is None and not options.line_list:
        columns = [find_count_column(table, taken, timeline.days, notes)]
    else:
        columns = [column]
    chosen &= ~remark_rows(table, timeline, [name for name in columns if name], notes)
    if not chosen.any():
        raise DataError(f"{table.source} has no dated row among those chosen.")
    whole_file = table, timeline
    table, timeline = table.keep(chosen), timeline.keep(chosen)
    others = _but(table, [*timeline.names, *fixed, *filter(None, columns)])
    if every_column:  # each has a series, so their size is known before the first is read
        length = timeline.lengths(np.zeros(len(table), dtype=int), is_shared=False).sum()
        check_size(table.source, len(columns) * int(length))
    for name in columns:
        if name is None:
            _introduce_line_list(table, time, options, notes)
            values = np.ones(len(table))
        else:
            values = read_numbers(table, [name], options.decimal, notes)[0]
            if options.line_list:
                notes.say("The rows of each date are added up; a date with no row has no cases.")
        shape = LineList if name is None or options.line_list else LongShape
        survey = partial(survey_of_rows, *whole_file, name or "", options.decimal)
        checks = guard(table, others, make_survey=survey)
        yield shape(table, timeline, name or "cases", values, checks, replace(options, column=name))


def _but(table: Table, names: list[str]) -> list[str]:
    left_out = set(names)
    return [name for name in table.columns if name not in left_out]


def _unit_beside_years(
    table: Table, time: TimeColumns, taken: Collection[str], options: Options
) -> str | None:
    """Return "week" or "month" if the table has a column for each, and a row for each year."""
    if not time.across or time.form != "numbers":
        return None
    unit = options.unit or time.unit or next(iter(units_written(time.names)), None)
    if unit is None and time.names[0] == "1":
        unit = {"12": "month", "52": "week", "53": "week"}.get(time.names[-1])
    free = _but(table, [*time.names, *taken])
    has_years = len(year_columns(table, free)) == 1 or season_column(table) in free
    is_new = {unit, "counts"}.isdisjoint(table.columns)
    return unit if unit in ("week", "month") and has_years and is_new else None


def _named_column(table: Table, options: Options) -> str:
    try:
        return table.find(options.column, "column")
    except OptionError:
        try:
            time = find_time(table, options, (), Notes())
        except DataError:
            time = None
        if time and time.across:
            raise _only_rows_to_choose(table, _but(table, time.names)) from None
        raise


def _only_rows_to_choose(table: Table, labels: list[str]) -> OptionError:
    return OptionError(
        f"{table.source} has a column for each date, so there is no column of counts to choose. "
        f"Choose rows with where= (--where) or by= (--by), from {listed(labels, most=20)}."
    )


def _wide(timeline: Timeline, guard: Guard, options: Options, notes: Notes) -> WideShape:
    table, headers = guard.table, timeline.names
    notes.say(f"The table has a column for each of {counted(len(headers), 'date')}.")
    # Sums for a month or a year may stand between the days.
    is_sum = np.array([is_total(table.headers[name]) for name in headers])
    if (nameless := np.isnan(timeline.days)).any():
        raise DataError(
            f"{table.source}: {quoted(headers[nameless.argmax()])} stands among the dates but "
            "has none in its header."
        )
    unknown = [name for name in guard.others if name.lower() in MISSING]
    after = list(table.columns)[list(table.columns).index(headers[-1]) + 1 :]
    undated = list(dict.fromkeys(unknown + [name for name in after if mentions(name, _UNDATED)]))
    if undated := table.of_kind(undated, "number"):
        notes.doubt("undated", f"Left out the counts in {listed(undated)}, which have no date.")
    inside = ~timeline.outside(options) & ~is_sum
    if not inside.any():
        raise timeline.nothing_in_window(table.source, slice(None))
    names = [name for name, is_kept in zip(headers, inside, strict=True) if is_kept]
    values = read_numbers(table, names, options.decimal, notes)
    return WideShape(table, timeline.keep(inside), "counts", values, guard, options, names)


def _introduce_line_list(table: Table, time: TimeColumns, options: Options, notes: Notes) -> None:
    if options.cumulative or options.totals:
        raise DataError(
            f"{table.source} has no column of counts, so cumulative and totals do not apply. "
            "Name the column with column= (--column), or leave them out for a list of cases."
        )
    notes.say(
        f"Each row is read as one case, dated by {listed(time.names)}; a day with no row has none."
    )
    doubt_unused_counts(table, notes)


def doubt_unused_counts(table: Table, notes: Notes) -> None:
    """Warn of a column that may count the cases in each row of a line list."""
    named = [name for name in table.columns if mentions(name, COUNT - {"new", "value"})]
    for name in table.of_kind(named, "number")[:1]:
        if set(table.sample(name)) - {"0", "1", ""}:
            notes.doubt(
                "batches",
                f"The numbers in {quoted(name)} are not used. If they say how many cases each row "
                "holds, name that column with column= (--column).",
            )
