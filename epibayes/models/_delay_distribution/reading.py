"""A line list to the windows of its two events."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa

from epibayes.data.notes import Notes, counted, listed, quoted
from epibayes.data.reader.dates.forms import recognise
from epibayes.data.reader.dates.parsing import FIRST_DAY, LAST_DAY, date_cells, read_days
from epibayes.data.reader.options import Options
from epibayes.data.reader.side_tables.common import numbered_times
from epibayes.data.reader.table.cells import Cells
from epibayes.data.reader.table.loading import load_table
from epibayes.data.reader.table.numbers import read_numbers
from epibayes.data.reader.table.selection import matching_rows
from epibayes.data.reader.table.text_table import Table
from epibayes.errors import DataError, OptionError
from epibayes.models._delay_distribution.pairs import Pairs, added_up

# With more than this proportion of the cases left out as impossible, the verdict has a doubt.
_FEW = 0.02
_LARGEST_DAY = 1e6


def read_pairs(
    source: Any, first: Any, second: Any, inclusive: bool | None, options: Options
) -> Pairs:
    """Read the windows of every usable row, and warn of what is doubtful."""
    notes = Notes()
    table = load_table(source, options.encoding, options.sheet, notes)
    if filters := {table.find(name, "where"): v for name, v in options.filters().items()}:
        table = table.keep(matching_rows(table, filters))
    events = _columns(table, first, "first"), _columns(table, second, "second")
    if events[0] == events[1]:
        raise OptionError("first and second name the same column.")
    names = list(dict.fromkeys([*events[0], *events[1]]))
    is_dated = bool(table.of_kind(names, "date"))
    times = _dates(table, names, options, notes) if is_dated else _numbers(table, names)
    (early, _), (late, in_days) = (
        _windows(times, event, is_dated, inclusive, notes) for event in events
    )
    windows, counts = np.column_stack([*early, *late]), _counts(table, options, notes)
    labels = _label(events[0]), _label(events[1])
    usable, doubts = _usable(table, windows, counts, labels, notes)
    windows, counts = added_up(windows[usable], counts[usable])
    if is_dated:
        doubts += _weekly(windows, labels, notes)
    notes.warn()
    return Pairs(windows, counts, labels, is_dated, in_days, tuple(notes.sentences), tuple(doubts))


def _columns(table: Table, given: Any, option: str) -> list[str]:
    names = list(given) if isinstance(given, list | tuple) else [given]
    if given is None or len(names) not in (1, 2):
        raise OptionError(
            f"{option} must name the column of the {option} event, or the two columns between "
            f"which it lies. {table.source} has {listed(list(table.columns), most=20)}."
        )
    return [table.find(name, option) for name in names]


def _label(event: list[str]) -> str:
    """Name an event by its column, or by what its two share, as onset_start and onset_end do."""
    shared = re.match(r"(.{3,})[ _.-].*\n\1[ _.-]", "\n".join(event))
    return shared[1] if shared else "/".join(event)


def _place(table: Table, name: str, row: int) -> str:
    return f"{table.source}, row {table.number_of(row)}, column {quoted(name)}"


def _dates(
    table: Table, names: Sequence[str], options: Options, notes: Notes
) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Return each cell's first and last day. One column may settle day-first for another."""
    each = [date_cells(table.column(name), notes) for name in names]
    offsets = np.cumsum([0, *(len(cells.distinct) for cells in each)])
    codes = np.concatenate([cells.codes + at for cells, at in zip(each, offsets, strict=False)])
    texts = pa.concat_arrays([cells.distinct for cells in each])
    cells = Cells(codes, texts).rewritten(texts)

    def place(position: int) -> str:
        return _place(table, names[position // len(table)], position % len(table))

    days = read_days(cells, " ".join(names), place, options, notes)[cells.codes]
    if (wrong := (days < FIRST_DAY) | (days > LAST_DAY)).any():
        at = int(wrong.argmax())
        raise DataError(
            f"{place(at)}: {quoted(cells.text_at(at))} is not a date. Write it as 2020-03-14, or "
            "leave it blank. Both events must be dates, or both day numbers."
        )
    written = map(recognise, cells.texts)
    is_week = np.array([bool(w and w.form == "week" and not w.numbers[2]) for w in written])
    shaped = (part.reshape(len(names), -1) for part in (days - 6 * is_week[cells.codes], days))
    return dict(zip(names, zip(*shaped, strict=True), strict=True))


def _numbers(table: Table, names: Sequence[str]) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    times = {}
    for name in names:
        try:
            days = numbered_times(table, name)
        except DataError as error:
            wording = "the counts have no dates, so days must be numbers"
            ours = f"{quoted(name)} must hold dates with their year, or day numbers"
            raise DataError(str(error).replace(wording, ours)) from None
        if (far := abs(days) > _LARGEST_DAY).any():
            row = int(far.argmax())
            raise DataError(f"{_place(table, name, row)}: {days[row]:g} is not a number of days.")
        times[name] = days, days
    return times


def _windows(
    times: Any, event: list[str], is_dated: bool, inclusive: bool | None, notes: Notes
) -> tuple[tuple[np.ndarray, np.ndarray], bool]:
    """Return the start and the end of an event's windows, and whether they are whole days."""
    start, end, named = times[event[0]][0], times[event[-1]][1], " to ".join(map(quoted, event))
    is_whole = not ((start % 1 > 0) | (end % 1 > 0)).any()
    if inclusive is None:
        inclusive = is_dated or (is_whole and bool((start == end).any()))
        if len(event) == 2 and is_whole and not is_dated:
            reading = "days 3 and 4" if inclusive else "the one day between the times 3 and 4"
            notes.doubt(
                f"bounds of {named}",
                f"In {named}, the bounds 3 and 4 would be read as {reading}. Give "
                f"inclusive={inclusive} if that is right, and inclusive={not inclusive} if not.",
            )
        elif len(event) == 2 and is_dated and not (abs(end - start - 1) > 0).any():
            notes.doubt(
                f"bounds of {named}",
                f"Every interval of {named} ends on the day after it starts, and is read as two "
                "days. Give inclusive=True if that is right, and inclusive=False for one day.",
            )
    if len(event) == 1:
        inclusive = is_whole
        reading = "the day within which the event lies" if is_whole else "an exact time, in days"
    else:
        reading = "an interval that holds both its days" if inclusive else "an interval of time"
    notes.say(f"Read {named} as {reading}.")
    return (start, np.where(end < start, -np.inf, end + inclusive)), inclusive


def _counts(table: Table, options: Options, notes: Notes) -> np.ndarray:
    if options.column is None:
        for name in table.columns:
            if name.lower() in ("n", "count", "counts", "cases", "freq", "frequency"):
                advice = f"If {quoted(name)} counts the cases, give column={quoted(name)}."
                notes.doubt("counts", f"Each row is taken as one case. {advice}")
        return np.ones(len(table))
    name = table.find(options.column, "column")
    (counts,) = read_numbers(table, [name], None, notes)
    if (wrong := ~(np.isfinite(counts) & (counts >= 0) & (counts == np.floor(counts)))).any():
        row = int(wrong.argmax())
        raise DataError(
            f"{_place(table, name, row)}: {quoted(table.text_at(name, row))} is not a number of "
            "cases, which must be whole and at least 0."
        )
    return counts


def _usable(
    table: Table, windows: np.ndarray, counts: np.ndarray, labels: tuple[str, str], notes: Notes
) -> tuple[np.ndarray, list[str]]:
    """Mark the rows that have a possible delay, and say what became of the others."""
    first, second = map(quoted, labels)

    def left_out(rows: np.ndarray, why: str) -> str:
        numbers = listed(np.flatnonzero(rows), table.number_of, 4)
        return f"Left out {counted(int(counts[rows].sum()), 'case')} {why} (row {numbers})."

    has_cases = counts > 0
    if (blank := has_cases & np.isnan(windows).any(axis=1)).any():
        notes.doubt("blank", left_out(blank, f"with no time for {first} or for {second}"))
    known = has_cases & ~blank
    if not known.any():
        raise DataError(f"{table.source} has no case with a time for both {first} and {second}.")
    if (inverted := known & np.isinf(windows).any(axis=1)).any():
        raise DataError(
            f"{table.source}, row {listed(np.flatnonzero(inverted), table.number_of, 4)}: an "
            "interval ends before it starts. Name the column of the earlier bound first."
        )
    negative = known & (windows[:, 3] <= windows[:, 0])
    if counts[negative].sum() > counts[known & (windows[:, 0] < windows[:, 2])].sum():
        raise DataError(
            f"{table.source}: {second} comes before {first} in {counts[negative].sum():,.0f} of "
            f"{counts[known].sum():,.0f} cases. Are first and second swapped? The three families "
            "have no negative delays."
        )
    if negative.any():
        notes.doubt("negative", left_out(negative, f"in which {second} is not after {first}"))
    is_many = counts[negative].sum() > _FEW * counts[known].sum()
    advice = "Correct them. If negative delays are real, none of the families can describe them."
    return known & ~negative, [f"{notes.doubts['negative']} {advice}"] if is_many else []


def _weekly(windows: np.ndarray, labels: tuple[str, str], notes: Notes) -> list[str]:
    """Doubt single dates that all fall on one weekday, since they stand for weeks as a rule."""
    found = []
    for name, (start, end) in zip(labels, (windows.T[:2], windows.T[2:]), strict=True):
        if len(np.unique(start)) > 3 and np.ptp(start % 7) == 0 and (end - start == 1).all():
            found.append(
                f"Every date of {quoted(name)} falls on one weekday, and is read as one day. If "
                "it stands for a week, give the columns of the week's first and last days."
            )
            notes.doubt(f"weekly {name}", found[-1])
    return found
