"""Find the date of the event and that of the report, and read both for every row."""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pyarrow as pa

from epibayes.data import vocabulary
from epibayes.data.notes import Notes, listed, quoted
from epibayes.data.reader.dates.clues import holds_serials
from epibayes.data.reader.dates.parsing import UNREADABLE, date_cells, read_days
from epibayes.data.reader.dates.timeline import Timeline
from epibayes.data.reader.options import Options
from epibayes.data.reader.reports.request import DAYS, Request
from epibayes.data.reader.table.cells import Cells
from epibayes.data.reader.table.numbers import read_numbers
from epibayes.data.reader.table.text_table import Table
from epibayes.data.vocabulary import mentions, unit_named
from epibayes.errors import DataError, OptionError

_AS_OF = "as_of= (--as-of)"
_REPORT = vocabulary.RELEASE | vocabulary.word_set(
    "report reported reporting notification notified received entered meldedatum"
)


def read_both(
    table: Table, request: Request, taken: Collection[str], notes: Notes
) -> tuple[Timeline, Timeline]:
    """Return the days of the events and of their reports, with weekly dates as they are written."""
    options = request.options
    event, report = (
        None if name is None else table.find(name, option)
        for name, option in (
            (options.date_column, "date_column"),
            (request.report_column, "report_column"),
        )
    )
    delay = (
        None if request.delay_column is None else table.find(request.delay_column, "delay_column")
    )
    if event is not None and event in (report, delay):
        raise OptionError(f"{quoted(event)} cannot date both the events and their reports.")
    free = [name for name in table.columns if name not in {*taken, event, report, delay}]
    found = _dated(table, free, (event is None) + (report is None and delay is None))
    is_open = len(found) == 2
    event = event or found.pop(0)
    if delay is not None:
        (events,) = _read_together(table, [event], options, notes)
        return events, _after_delays(table, events, delay, options, notes)
    events, reports = _read_together(table, [event, report or found.pop()], options, notes)
    if is_open and _are_swapped(events, reports):
        events, reports = reports, events
    if options.date_column is None or request.report_column is None:
        notes.say(
            f"Events are dated by {quoted(events.names[0])}, and their reports by "
            f"{quoted(reports.names[0])}."
        )
    return events, replace(reports, window=_AS_OF)


def _dated(table: Table, free: list[str], wanted: int) -> list[str]:
    """Return the columns of dates, if there are just as many as have not been named."""
    if not wanted:
        return []
    dated = table.of_kind(free, "date")
    if len(dated) < wanted:
        dated += [name for name in free if name not in dated and holds_serials(table, name)]
    if len(dated) > wanted:  # a column that holds one date, such as that of the export
        varying = [name for name in dated if len(set(table.sample(name))) > 1]
        dated = varying if len(varying) == wanted else dated
    if len(dated) != wanted:
        fault = f"several columns of dates: {listed(dated, most=20)}"
        if len(dated) < wanted:
            fault = f"too few columns of dates among {listed(list(table.columns), most=20)}"
        raise DataError(
            f"{table.source} has {fault}. Name that of the event with date_column= "
            "(--date-column), and that of its report with report_column= (--report-column) or "
            "the delay between them with delay_column= (--delay-column)."
        )
    return dated


def _are_swapped(first: Timeline, second: Timeline) -> bool:
    """Tell whether the first column holds the reports: by the dates, or else by the headers."""
    both = np.isfinite(first.days) & np.isfinite(second.days)
    lead = first.days[both] - second.days[both]
    # A week may be dated by its last day, and its events be reported on the days before.
    weekly = [len(np.unique(timeline.days[both] % 7)) == 1 for timeline in (first, second)]
    if weekly[0] != weekly[1]:
        lead = lead[np.abs(lead) > 6]
    order = np.sign(lead).sum()
    named = [mentions(timeline.names[0], _REPORT) for timeline in (first, second)]
    if order or named[0] != named[1]:
        return bool(order > 0) if order else named[0]
    return bool((first.days[both] - second.days[both]).sum() > 0)


def _read_together(
    table: Table, names: list[str], options: Options, notes: Notes
) -> list[Timeline]:
    """Read columns as one, so that either can settle whether the day or the month comes first."""
    columns = [date_cells(table.column(name), notes) for name in names]
    starts = np.cumsum([0, *(len(cells.distinct) for cells in columns)])
    joint = Cells(
        np.concatenate([cells.codes + at for cells, at in zip(columns, starts, strict=False)]),
        pa.concat_arrays([cells.distinct for cells in columns]),
    )

    def place(at: int) -> str:
        column, row = divmod(at, len(table))
        return f"{table.source}, row {table.number_of(row)}, column {quoted(names[column])}"

    def timeline(at: int) -> Timeline:
        own, first = days[starts[at] :][columns[at].codes], at * len(table)
        return Timeline(
            DAYS, [names[at]], own, columns[at], lambda row: place(first + row), "start= (--start)"
        )

    days = read_days(joint, " ".join(names), place, options, notes)
    return [timeline(at) for at in range(len(names))]


def _after_delays(
    table: Table, events: Timeline, name: str, options: Options, notes: Notes
) -> Timeline:
    """Date each report by its delay, whose unit the header or the delays themselves must show."""
    delays = read_numbers(table, [name], options.decimal, notes)[0]
    if (wrong := np.isinf(delays) | (np.floor(delays) < delays)).any():
        row = int(wrong.argmax())
        raise DataError(
            f"{table.source}, row {table.number_of(row)}, column {quoted(name)}: "
            f"{quoted(table.text_at(name, row))} is not a whole number of days or weeks."
        )
    unit = unit_named(name)
    if unit not in (None, "day", "week"):
        raise DataError(f"{table.source}: the delays in {quoted(name)} must be in days or weeks.")
    if unit is None:
        days = np.unique(events.days[np.isfinite(events.days)])
        is_weekly = len(days) > 2 and np.mean(days % 7 == np.median(days % 7)) > 0.9
        unit = "week" if is_weekly and (delays % 7 > 0).any() else "day"
    notes.say(
        f"The delays in {quoted(name)} are read as {unit}s; a header such as 'delay_days' or "
        "'delay_weeks' settles that."
    )
    days = np.where(events.days == UNREADABLE, np.nan, events.days)
    return Timeline(
        DAYS,
        [name],
        days + delays * (7 if unit == "week" else 1),
        table.cells(name),
        lambda row: f"{table.source}, row {table.number_of(row)}, column {quoted(name)}",
        _AS_OF,
    )
