"""The rows that count: chosen, reported by ``as_of``, and with two dates that can be right."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epibayes.data.notes import Notes, counted, listed, quoted
from epibayes.data.reader.dates.parsing import UNREADABLE, not_a_date
from epibayes.data.reader.dates.timeline import Timeline
from epibayes.data.reader.reports.columns import read_both
from epibayes.data.reader.reports.request import DAYS, Request
from epibayes.data.reader.reports.weeks import Weeks, check_regular, find_weeks
from epibayes.data.reader.series.count_columns import find_count_column
from epibayes.data.reader.series.remarks import remark_rows
from epibayes.data.reader.table.numbers import SUPPRESSED, first_fault, not_a_count, read_numbers
from epibayes.data.reader.table.selection import matching_rows, note_spellings
from epibayes.data.reader.table.text_table import Table
from epibayes.data.vocabulary import COUNT, mentions, word_set
from epibayes.errors import DataError

_MOST_EARLY = 0.2  # of the rows
_DELAY = word_set("delay delays lag")


class Traffic(NamedTuple):
    """The days on which something was reported, and how many cases or revisions on each."""

    days: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, days: np.ndarray, values: np.ndarray) -> "Traffic":
        """Add up some rows by their day of report. A blank is no report, and a zero is one."""
        known = np.isfinite(days) & np.isfinite(values)
        distinct, at = np.unique(days[known].astype(np.int64), return_inverse=True)
        return cls(distinct, np.bincount(at, np.abs(values[known])))


@dataclass(frozen=True, eq=False)
class Rows:
    """Some rows of a table, with their two dates and their counts.

    Attributes
    ----------
    column : str or None
        That of the counts; None if each row is a case.
    weeks : Weeks or None
        None if the events are dated by day.
    chosen, whole : Traffic
        The reports in the rows that ``where`` chooses, and in all. Those of events before
        ``start``, or of no known date, also show that a release came out.
    """

    table: Table
    events: Timeline
    reports: Timeline
    values: np.ndarray
    column: str | None
    weeks: Weeks | None
    chosen: Traffic
    whole: Traffic

    def keep(self, marks: np.ndarray) -> "Rows":
        """Return the rows in a mask."""
        table = self.table.keep(marks)
        events, reports = self.events.keep(marks), self.reports.keep(marks)
        return replace(self, table=table, events=events, reports=reports, values=self.values[marks])


def read_rows(table: Table, request: Request, notes: Notes) -> Rows:
    """Read the rows of a table. Later reports go first, so that they can decide nothing."""
    options = request.options
    filters = {table.find(name, "where"): values for name, values in options.filters().items()}
    labels = [*filters, *([] if request.by is None else [table.find(request.by, "by")])]
    column = None if options.column is None else table.find(options.column, "column")
    events, reports = read_both(table, request, [*labels, column or ""], notes)
    chosen, first = matching_rows(table, filters), np.nanmin(reports.days, initial=np.inf)
    is_undated = ~np.isfinite(reports.days)
    is_later = np.where(is_undated, events.days, reports.days) > request.last_day
    is_later &= ~is_undated | np.isfinite(events.days)
    if not (chosen & ~is_later).any():
        raise DataError(
            f"{table.source} has no report by as_of ({DAYS.label(request.last_day)}) among the "
            f"rows chosen. Its first is of {DAYS.label(min(first, 1e5))}."
        )
    table, chosen = table.keep(~is_later), chosen[~is_later]
    events, reports = events.keep(~is_later), reports.keep(~is_later)
    if column is None and not options.line_list:
        column = _count_column(table, [*labels, *events.names, *reports.names], events, notes)
    for label in labels:
        note_spellings(table, label, notes)
    is_remark = np.zeros(len(table), dtype=bool)
    if (has_none := ~np.isfinite(reports.days)).any():
        is_remark = has_none & remark_rows(table, events, [column] if column else [], Notes())
        if is_remark.any():
            notes.say(f"Skipped remarks or sums, with no date: {_cite(table, is_remark)}.")
    values = np.ones(len(table))
    if column is not None:
        values = read_numbers(table, [column], options.decimal, notes)[0]
    chosen &= ~is_remark
    is_possible = ~(reports.days < events.days - 6)
    traffic = (Traffic.of(reports.days[m], values[m]) for m in (chosen & is_possible, is_possible))
    rows = Rows(table, events, reports, values, column, None, *traffic)
    # The six days before `start` may belong to its week.
    is_wanted = chosen & ~(events.days < request.first_day - 6 * (request.step == 7))
    if not is_wanted.any():
        raise events.nothing_in_window(table.source, np.flatnonzero(chosen))
    return _checked(_dated(rows.keep(is_wanted), notes), request, notes)


def _count_column(table: Table, taken: list[str], events: Timeline, notes: Notes) -> str | None:
    delays = [name for name in table.columns if mentions(name, _DELAY)]
    taken = [*taken, *(name for name in delays if not mentions(name, COUNT))]
    free = [name for name in table.columns if name not in taken]
    if not table.of_kind(free, "number") and not any(mentions(name, COUNT) for name in free):
        return None
    return find_count_column(table, taken, events.days, notes)


def _cite(table: Table, marks: np.ndarray) -> str:
    rows = np.flatnonzero(marks)
    return f"{counted(len(rows), 'row')} (row {listed(rows, table.number_of, most=5)})"


def _held(rows: Rows, marks: np.ndarray) -> str:
    """Name some rows, and what they hold if that is not a case each."""
    held = f", with {np.nansum(rows.values[marks].clip(-1e15)):,.0f} in all" * bool(rows.column)
    return _cite(rows.table, marks) + held


def _dated(rows: Rows, notes: Notes) -> Rows:
    """Leave out the rows that lack either date."""
    for timeline in (rows.events, rows.reports):
        if (unreadable := timeline.days == UNREADABLE).any():
            row = int(unreadable.argmax())
            raise not_a_date(timeline.place(row), timeline.cells.text_at(row))
    for kind in ("event", "report"):
        timeline = rows.events if kind == "event" else rows.reports
        name, undated = quoted(timeline.names[0]), np.isnan(timeline.days)
        if undated.all():
            raise DataError(f"{rows.table.source} has no row with both dates: {name} is missing.")
        if undated.any():
            notes.doubt(
                f"no {kind} date",
                f"The {kind} date, {name}, is missing in {_held(rows, undated)}. These are left "
                f"out: {undated.mean():.1%} of the rows.",
            )
            rows = rows.keep(~undated)
    return rows


def _checked(rows: Rows, request: Request, notes: Notes) -> Rows:
    """Leave out reports before their event, and refuse mistyped years and what is no count."""
    weeks = find_weeks(rows.events, rows.reports, request, notes)
    rows = _without_early(replace(rows, weeks=weeks), notes)
    every_row = np.arange(len(rows.table))
    days, _ = rows.events.distinct_days(every_row, notes)
    if request.as_of is None:  # which a mistyped year would then set
        stray = Notes()
        last = rows.reports.distinct_days(every_row, stray)[0][-2:]
        if stray.doubts and np.ptp(last) >= 180:
            raise DataError(stray.sentences[0])
    check_regular(days, rows.events, weeks, request)
    if rows.column is None:
        return rows
    if (at := first_fault(rows.values)) is not None:
        date = DAYS.label(rows.events.days[at])
        raise not_a_count(rows.table, rows.column, at, date, rows.values[at])
    if (is_hidden := rows.values == SUPPRESSED).any():
        said = f"The count is suppressed in {_cite(rows.table, is_hidden)}"
        if not request.options.partial_sums:
            raise DataError(
                f"{rows.table.source}: {said}, and a reporting triangle cannot hold that. Choose "
                "other rows, or count these as missing with partial_sums=True (--partial-sums)."
            )
        notes.doubt("suppressed", f"{said}, so the counts run low.")
        rows = replace(rows, values=np.where(is_hidden, np.nan, rows.values))
    if np.isnan(rows.values).all():
        raise DataError(f"{rows.table.source} has no counts in {quoted(rows.column)}.")
    return rows


def _without_early(rows: Rows, notes: Notes) -> Rows:
    """Leave out reports from before the day, or the week, of their event."""
    opens = rows.events.days + (rows.weeks.to_end - 6 if rows.weeks else 0)
    is_early, is_filled = rows.reports.days < opens, np.nan_to_num(rows.values) != 0
    wrong = is_early & is_filled  # a square table has zeros or blanks there
    event, report = (quoted(timeline.names[0]) for timeline in (rows.events, rows.reports))
    said = f"{report} is before {event} in {_held(rows, wrong)}"
    if is_early.all() or wrong.sum() > max(2, _MOST_EARLY * is_filled.sum()):
        raise DataError(
            f"{rows.table.source}: {said}. Are the columns swapped? date_column= (--date-column) "
            "dates the event, and report_column= (--report-column) its report."
        )
    if wrong.any():
        notes.doubt(
            "early reports",
            f"{said}. A report cannot come before its event, so one date is wrong, and these are "
            "left out.",
        )
    return rows.keep(~is_early)
