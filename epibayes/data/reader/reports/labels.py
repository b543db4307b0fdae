"""The strata, and the rows that are added up within each: no total, and nothing twice."""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from epibayes.data import limits
from epibayes.data.notes import Notes, listed, quoted
from epibayes.data.reader.reports.request import DAYS, Request
from epibayes.data.reader.reports.rows import Rows
from epibayes.data.reader.series.count_columns import is_code, names_cases
from epibayes.data.reader.series.layout import doubt_unused_counts
from epibayes.data.reader.series.line_list import LineList
from epibayes.data.reader.series.shape import note_repeats
from epibayes.data.reader.series.sums import totals
from epibayes.data.reader.series.sums.batches import check_batches
from epibayes.data.reader.series.sums.guard import Guard, in_use
from epibayes.data.reader.series.sums.meaning import meaning, overlapping_ages
from epibayes.data.reader.series.sums.parts import Parts
from epibayes.data.reader.series.sums.survey import survey_of_rows
from epibayes.data.reader.table.cells import Cells
from epibayes.data.reader.table.selection import combine, first_of_each
from epibayes.data.vocabulary import COUNT, is_total, mentions
from epibayes.errors import DataError


class Entries(NamedTuple):
    """One value for each part, day of event and day of report, sorted by those.

    A part is one series of the file, such as a county's, and `strata` has the stratum of each.
    """

    parts: np.ndarray
    events: np.ndarray
    reports: np.ndarray
    values: np.ndarray
    strata: np.ndarray

    def keep(self, marks: np.ndarray) -> "Entries":
        """Return the entries in a mask, or at some positions."""
        parts, events, reports, values = (column[marks] for column in self[:4])
        return Entries(parts, events, reports, values, self.strata)

    def in_order(self) -> "Entries":
        """Return the entries sorted."""
        return self.keep(np.lexsort((self.reports, self.events, self.parts)))

    def follow(self) -> np.ndarray:
        """Mark each entry that has the part and the event of the one before it."""
        return np.r_[False, (np.diff(self.parts) == 0) & (np.diff(self.events) == 0)]


def read_entries(rows: Rows, request: Request, notes: Notes) -> tuple[Entries, list[str] | None]:
    """Return the entries of some rows, and the names of their strata if they are split."""
    strata, names = np.zeros(len(rows.table), dtype=np.int64), None
    by = None if request.by is None else rows.table.find(request.by, "by")
    if by is not None:
        rows = _without_total(rows, by, by in _listed_in_where(rows, request), notes)
        codes, labels = in_use(rows.table.labels(by))
        order = np.argsort(np.array(labels, dtype=object))
        strata, names = np.argsort(order)[codes], [labels[at] or "(blank)" for at in order]
    guard, parts = _guard(rows, by, strata, request), strata
    if rows.column is None or request.options.line_list:
        kept = _cases(rows, guard, strata, request, notes)
    else:
        parts, kept = _counts(rows, guard, strata, notes)
    events, reports = (timeline.days.astype(np.int64) for timeline in (rows.events, rows.reports))
    entries = Entries(parts, events, reports, rows.values, strata[first_of_each(parts)]).keep(kept)
    return _added_up(entries), names


def _added_up(entries: Entries) -> Entries:
    cells = entries.parts
    for days in (entries.events, entries.reports):
        cells, _ = combine(cells, days - days.min())
    found = entries.keep(first_of_each(cells))._replace(values=np.bincount(cells, entries.values))
    return found.in_order()


def _listed_in_where(rows: Rows, request: Request) -> list[str]:
    filters = request.options.filters().items()
    return [rows.table.find(name, "where") for name, values in filters if len(values) > 1]


def _by_date(rows: Rows, dates: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Add up all reports, with a row for each of `dates` and a column for each of `codes`."""
    height, width = int(dates.max()) + 1, int(codes.max()) + 1
    limits.check_limit(
        rows.table.source, height * width, limits.MAX_GRID_CELLS, "parts times dates"
    )
    sums = np.bincount(dates * width + codes, np.nan_to_num(rows.values), height * width)
    return sums.reshape(height, width)


def _dates(rows: Rows, strata: np.ndarray) -> np.ndarray:
    """Number the pairs of a stratum and a date."""
    return combine(strata, (rows.events.days - rows.events.days.min()).astype(np.int64))[0]


def _without_total(rows: Rows, by: str, is_listed: bool, notes: Notes) -> Rows:
    """Leave out a stratum that is the total of the others, which are then not independent."""
    codes, labels = in_use(rows.table.labels(by))
    if len(labels) < 2:
        return rows
    sums = _by_date(rows, _dates(rows, 0 * codes), codes)
    suspect = totals.suspect_in_region(sums, labels) if rows.column else None
    total = next(filter(is_total, labels), None)
    if total is None and suspect and suspect.grade != "possible":
        total = suspect.label
    where = f"In the column {quoted(by)}"
    if total is not None and not is_listed:
        notes.doubt(
            "total",
            f"{where}, {quoted(total)} is the total of the other strata, and is left out. To read "
            "it, choose it with where= (--where); if it is no total, list every stratum there.",
        )
        return _without_total(rows.keep(codes != labels.index(total)), by, is_listed, notes)
    found = totals.subtotal(sums) if rows.column else None
    nested = overlapping_ages(labels) or [labels[at] for at in found or ()]
    if nested and not is_listed:
        raise DataError(
            f"{rows.table.source}: in the column {quoted(by)}, {quoted(nested[0])} looks like a "
            f"total that includes {listed(nested[1:])}, and strata must not overlap. List those "
            "to read in where= (--where)."
        )
    if doubtful := total or (nested and nested[0]) or (suspect and suspect.label):
        notes.doubt(
            "near total",
            f"{where}, {quoted(doubtful)} may be a total that includes other strata. If so, list "
            "the others alone in where= (--where).",
        )
    return rows


def _guard(rows: Rows, by: str | None, strata: np.ndarray, request: Request) -> Guard:
    table, options = rows.table, request.options
    others = [name for name in table.columns if name not in (by, rows.column, *rows.events.names)]

    def survey() -> totals.Survey:
        dates = _dates(rows, strata)
        timeline = replace(rows.events, cells=Cells(dates, pa.nulls(dates.max() + 1)))
        return survey_of_rows(table, timeline, rows.column or "", options.decimal)

    summed = [table.find(name, "sum_over") for name in options.summed()]
    return Guard(table, others, [], _listed_in_where(rows, request), summed, survey)


def _cases(
    rows: Rows, guard: Guard, strata: np.ndarray, request: Request, notes: Notes
) -> np.ndarray:
    """Check a line list, and return its rows without those that were entered twice."""
    table, every_row = rows.table, np.arange(len(rows.table))
    if rows.column is None:
        notes.say("Each row is read as one case.")
        doubt_unused_counts(table, notes)
        guard.refuse_diseases(every_row)
    else:
        dates = _dates(rows, strata)
        timeline = replace(rows.events, cells=Cells(dates, pa.nulls(dates.max() + 1)))
        others = [
            n for n in guard.others if n not in rows.reports.names and table.kind(n) != "date"
        ]
        check_batches(replace(guard, others=others), timeline, every_row, rows.values, notes)
    if request.shape == "releases":  # each lists its cases anew
        return every_row
    options = replace(request.options, column=rows.column)
    cases = LineList(table, rows.events, "cases", rows.values, guard, options)
    return cases.without_repeats(every_row, notes)


def _counts(
    rows: Rows, guard: Guard, strata: np.ndarray, notes: Notes
) -> tuple[np.ndarray, np.ndarray]:
    """Check a table of counts. Return the part of each row, and the rows that repeat no other."""
    table, dates = rows.table, _dates(rows, strata)
    guard.refuse_diseases(np.arange(len(table)))
    cells, filled = combine(dates, (rows.reports.days - rows.reports.days.min()).astype(np.int64))
    keys, parts = [], 0 * strata
    for name in filter(partial(_holds_labels, rows, guard), guard.others):
        if filled == len(table):
            break
        codes = table.labels(name).codes
        finer, count = combine(cells, codes)
        if count > filled:
            keys.append(name)
            cells, filled, parts = finer, count, combine(parts, codes)[0]
    firsts = first_of_each(cells)
    if filled < len(table):
        _check_repeats(rows, firsts[cells], notes)
    if keys:
        examples = first_of_each(parts)
        columns = {name: table.labels(name) for name in keys}
        labels = {name: Cells(c.codes[examples], c.distinct) for name, c in columns.items()}
        sums = _by_date(rows, dates, parts)
        guard.check(Parts(np.arange(len(sums)), sums, None, labels, examples), False, notes)
        notes.say(
            f"Summed {len(examples):,} series that differ in {listed(keys, most=3)}; where= "
            "(--where) chooses among them, and by= (--by) makes strata of them."
        )
    return combine(strata, parts)[0], firsts


def _holds_labels(rows: Rows, guard: Guard, name: str) -> bool:
    """Tell a column that may tell series apart from row numbers and from other counts."""
    table = rows.table
    if name in (*guard.chosen, *guard.summed):
        return True
    few = list(dict.fromkeys(table.sample(name)))
    if (names_cases(name) or not table.headers[name]) and len(few) > 0.7 * len(table.sample(name)):
        return False
    if table.kind(name) != "number" or is_code(table, name):
        return True
    return not mentions(name, COUNT) and meaning(name, few) != "unknown"


def _check_repeats(rows: Rows, originals: np.ndarray, notes: Notes) -> None:
    """Refuse rows with the dates and the labels of earlier ones, unless they are duplicates."""
    table, values = rows.table, np.nan_to_num(rows.values, nan=np.inf)
    repeats = np.flatnonzero(originals != np.arange(len(table)))
    differ = values[repeats] != values[originals[repeats]]
    # Many equal rows with a count of 1 are more likely cases than duplicates.
    are_cases = len(repeats) > 2 and np.mean(values == 1) > 0.8
    if not differ.any() and not are_cases:
        note_repeats(table, repeats, notes)
        return
    row = repeats[differ.argmax()]
    raise DataError(
        f"{table.source}: rows {table.number_of(originals[row])} and {table.number_of(row)} are "
        f"both for {DAYS.label(rows.events.days[row])} as reported on "
        f"{DAYS.label(rows.reports.days[row])}, with no label to tell them apart. Remove one, or "
        "give line_list=True (--line-list) and column= (--column) if each is a batch of cases."
    )
