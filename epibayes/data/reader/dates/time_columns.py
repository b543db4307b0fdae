"""Find what tells the time: a column of dates or numbers, several columns, or the headers."""

import itertools
import re
from collections.abc import Collection
from typing import Literal, NamedTuple

import numpy as np

from epibayes.data import vocabulary
from epibayes.data.notes import Notes, listed, quoted
from epibayes.data.reader.dates import clues
from epibayes.data.reader.dates.forms import (
    NUMBER_WORDS,
    month_of,
    recognise,
    recognise_period,
    resembles_date,
    whole_number,
)
from epibayes.data.reader.dates.months import periods_written
from epibayes.data.reader.dates.rivals import (
    PLAIN_DATE,
    check_rival,
    doubt_later_dates,
    find_rivals,
    opens_its_week,
    sampled_days,
)
from epibayes.data.reader.options import Options
from epibayes.data.reader.table.text_table import Table
from epibayes.data.vocabulary import end_named, mentions, time_words, unit_named, words
from epibayes.errors import DataError

_DECORATION = re.compile(r"^X(?=\d)| ?(?:[*†‡]+|\([a-z]\))$")
_TIME_WORDS = vocabulary.DATE | vocabulary.DAY | vocabulary.WEEK


class TimeColumns(NamedTuple):
    """The columns that give the time; `across` means that their headers do, one a column.

    `guessed` means that only its place and its numbers suggest the column, and `opens` that
    another column shows its dates to be first days. Several names are a year and what it is cut
    into, which is `unit`; a column of month names has that too. `corner` is a first header that
    speaks of the weeks across.
    """

    names: list[str]
    form: Literal["dates", "numbers"]
    across: bool = False
    guessed: bool = False
    opens: bool = False
    unit: str | None = None
    corner: str = ""


def header_text(header: str) -> str:
    """Undo the X that R puts before a header that begins with a digit, and a footnote's mark."""
    return _DECORATION.sub("", header)


def find_time(table: Table, options: Options, taken: Collection[str], notes: Notes) -> TimeColumns:
    """Find the time among the columns that are not `taken` for something else."""
    free = [name for name in table.columns if name not in taken]
    if options.date_column is not None:
        time = _from_column(table, table.find(options.date_column, "date_column"), free)
        is_date = table.kind(time.names[0]) == "date"
        return time._replace(opens=is_date and _opens(table, time.names[0], free, options))
    if across := _across(table):
        return across
    dated = table.of_kind(free, "date")
    if dated and (chosen := _among_dates(table, dated, free, options, notes)):
        return chosen
    free = [name for name in free if name not in dated]
    for vocabulary_tried in (vocabulary.DATE, vocabulary.DAY, vocabulary.WEEK):
        named = [name for name in free if clues.is_named(table, name, vocabulary_tried)]
        if named:
            return _from_column(table, _only(table, named, notes), free)
    for holds in (clues.holds_months, clues.holds_quarters):
        if named := [name for name in free if holds(table, name)]:
            return _from_column(table, _only(table, named, notes), free)
    unnamed = [name for name in free if clues.holds_serials(table, name)]
    unnamed = unnamed or [name for name in free if clues.holds_bad_dates(table, name)]
    if not unnamed and len(free) > 1 and clues.counts_intervals(table, free[0]):
        return _from_column(table, free[0], free)._replace(guessed=True)
    if not unnamed:
        longer = [
            n for n in free if clues.is_named(table, n, NUMBER_WORDS - _TIME_WORDS - {"d", "w"})
        ]
        longer = [name for name in longer if clues.counts_intervals(table, name)]
        unnamed = longer if len(longer) == 1 else []
    if not unnamed:
        raise DataError(
            f"{table.source} has no column of dates, or of day or week numbers, among "
            f"{listed(list(table.columns), most=20)}. Name it with date_column= (--date-column)."
        )
    return _from_column(table, _only(table, unnamed, notes), free)


def _among_dates(
    table: Table, dated: list[str], free: list[str], options: Options, notes: Notes
) -> TimeColumns | None:
    """Choose a column of dates; None if all hold one date, and weeks or months give the time."""
    rivals = find_rivals(table, free)
    if rivals and all(len(set(table.sample(name))) == 1 for name in dated):
        notes.say(f"Passed over {listed(dated)}, with one date in every row.")
        return None
    if len(dated) == 2:
        for first, last in itertools.permutations(dated):
            if _closes(table, last, first, options):
                dated = [last]
                notes.say(f"Dates come from {quoted(last)}, the last day of each week.")
    name = _only(table, dated, notes)
    for other in dated:
        if other != name and (unit_named(other) == "week") > (unit_named(name) == "week"):
            doubt_later_dates(table, name, other, options, notes)
    for rival in rivals:
        if rival.name != name:
            check_rival(table, name, sampled_days(table, name, options), rival, notes)
    return TimeColumns([name], "dates", opens=_opens(table, name, free, options))


def _closes(table: Table, last: str, first: str, options: Options) -> bool:
    """Tell whether two columns hold the ends of weeks. A report may come six days later too."""
    named = end_named(first), end_named(last)
    if named[0] == "end" or not (named[1] == "end" or (named[0] == "start" and named[1] is None)):
        return False
    days = sampled_days(table, first, options)
    is_weekly = np.ptp(days % 7) == 0 and not mentions(last, vocabulary.RELEASE)
    return bool(is_weekly and (sampled_days(table, last, options) - days == 6).all())


def _opens(table: Table, name: str, free: list[str], options: Options) -> bool:
    """Tell whether another column holds the last days, or the numbers, of the weeks of a column."""
    others = [other for other in free[:200] if other != name]
    if any(_closes(table, end, name, options) for end in table.of_kind(others, "date")):
        return True
    rivals = [rival for rival in find_rivals(table, others, by_shape=True) if rival.unit == "week"]
    return any(opens_its_week(sampled_days(table, name, options), rival) for rival in rivals)


def _across(table: Table) -> TimeColumns | None:
    names = list(table.columns)
    headers = [header_text(table.headers[name]) for name in names]
    form: Literal["dates", "numbers"] = "dates"
    found = [at for at, header in enumerate(headers) if recognise(header)]
    is_one_day = found == [len(names) - 1] and not any(table.kind(n) == "date" for n in names)
    unit = None
    if len(found) < 2 and not is_one_day:
        # Beside a column of dates, months and numbers in the headers name releases or regions.
        plain = [name for name in names[:20] if words(name) in PLAIN_DATE]
        if any(_tells_time(table, name) for name in plain):
            return None
        found = [at for at, header in enumerate(headers) if recognise_period(header)]
        if len(found) < 2 or not periods_written([headers[at] for at in found]):
            found = []
    if not found:
        numbers = {at: n for at, h in enumerate(headers) if (n := whole_number(h)) is not None}
        if len(numbers) < 3:
            numbers, unit = {at: n for at, h in enumerate(headers) if (n := month_of(h))}, "month"
        if len(numbers) < 3 or np.median(np.abs(np.diff(list(numbers.values())))) not in (1, 7):
            return None
        # With a column of dates beside them, numbered headers are codes of regions.
        others = [name for at, name in enumerate(names) if at not in numbers]
        if any(_tells_time(table, name) for name in others):
            return None
        found = list(numbers)
        form = "dates" if all(number in clues.SERIALS for number in numbers.values()) else "numbers"
    # Mistyped dates stay in, to be named in an error and not dropped unseen.
    days = [
        name
        for at, name in enumerate(names)
        if at in range(found[0], found[-1] + 1)
        or (len(re.findall(r"\d+", headers[at])) > 1 and resembles_date(headers[at]))
    ]
    corner = names[0] if {"week", "wochen"} & set(time_words(names[0])) else ""
    return TimeColumns(days, form, across=True, unit=unit, corner=corner)


def _tells_time(table: Table, name: str) -> bool:
    if table.kind(name) == "date":  # but for that of an export, which is the same in every row
        return len(table) == 1 or len(set(table.sample(name))) > 1
    return clues.is_named(table, name, _TIME_WORDS) or clues.holds_months(table, name)


def _only(table: Table, names: list[str], notes: Notes) -> str:
    if len(names) == 1:
        return names[0]
    varying = [name for name in names if len(set(table.sample(name))) > 1]
    plain = [name for name in names if words(name) in PLAIN_DATE]
    # A column that holds one date, such as that of the export, can be passed over.
    chosen = [name for name in plain if name in varying] if plain else varying
    if len(chosen) != 1:
        raise DataError(
            f"{table.source} has several columns of dates: {listed(names, most=20)}. "
            "Choose one with date_column= (--date-column)."
        )
    others = [name for name in names if name != chosen[0]]
    notes.say(
        f"Dates come from {quoted(chosen[0])}, not {listed(others)}; date_column= "
        "(--date-column) chooses another."
    )
    return chosen[0]


def _from_column(table: Table, name: str, free: list[str]) -> TimeColumns:
    """Tell dates from numbers, and join a day, week, month or quarter to its year."""
    if table.kind(name) == "date" or periods_written(clues.filled(table, name)):
        return TimeColumns([name], "dates")
    others = [other for other in free[:200] if other != name]
    years, numbers = clues.year_columns(table, others), clues.sampled_numbers(table, name)
    if clues.holds_quarters(table, name) and len(years) == 1:
        return TimeColumns([*years, name], "dates", unit="quarter")
    is_week = mentions(name, vocabulary.WEEK)
    is_month = clues.holds_months(table, name) and unit_named(name) not in ("day", "week")
    if numbers is None and not is_month:
        return TimeColumns([name], "dates")
    middle, most = (np.median(numbers), max(numbers)) if numbers else (0, 0)
    if middle >= 100_000 or (middle >= 10_000 and not is_week):
        return TimeColumns([name], "dates")
    if len(years) == 1 and ((is_week and most <= 53) or (is_month and middle <= 12)):
        return TimeColumns([*years, name], "dates", unit="week" if is_week else "month")
    months = [other for other in others if clues.holds_months(table, other)]
    if unit_named(name) == "day" and most <= 31 and not years and clues.are_several(table, months):
        raise DataError(
            f"{table.source} has the months and the days of its dates, but no year. Add a column "
            "'year'."
        )
    if not is_week and len(years) == len(months) == 1 and most <= 31:
        return TimeColumns([*years, *months, name], "dates", unit="day")
    return TimeColumns([name], "numbers", unit="month" if numbers is None else None)
