"""Find the column that holds the counts, or see that each row is a case."""

import re
from collections.abc import Collection

import numpy as np
import pandas as pd

from epibayes.data import vocabulary
from epibayes.data.notes import Notes, listed, quoted
from epibayes.data.reader.table.cells import SUPPRESSED_TEXT
from epibayes.data.reader.table.numbers import is_fraction
from epibayes.data.reader.table.text_table import Table
from epibayes.data.vocabulary import MISSING, mentions, words
from epibayes.errors import DataError

_PERSONAL = frozenset({"sex", "gender", "age"})
_ROW_NUMBERS = frozenset({"index", "row", "x", "unnamed"})
_CALENDAR = vocabulary.DAY | vocabulary.WEEK | vocabulary.MONTH | vocabulary.YEAR | {"weekday"}


def find_count_column(
    table: Table, taken: Collection[str], days: np.ndarray, notes: Notes
) -> str | None:
    """Return the one column that can hold counts, or None for a line list."""
    free = [name for name in table.columns if name not in taken]
    dates = pd.Series(days, copy=False).value_counts()
    rows_a_date = dates.to_numpy()
    dates_repeat = bool((rows_a_date > 1).any())
    table.of_kind(free)  # in one pass
    numbers = [name for name in free if _is_numeric(table, name)]
    numeric = [name for name in numbers if not _describes_rows(table, name, dates_repeat, numbers)]
    whole = {name for name in numeric if not any(map(is_fraction, set(table.sample(name))))}
    # A column of counts with one slip in it must not lose to another column unseen.
    candidates = [
        name
        for name in numeric
        if name in whole or np.mean([is_fraction(text) for text in table.sample(name)]) < 0.2
    ] or numeric
    if len(candidates) > 1:
        other = ", or give line_list=True (--line-list) if each row is a case" * dates_repeat
        raise DataError(
            f"{table.source} has several columns that may hold the counts: "
            f"{listed(candidates, most=40)}. Choose one with column= (--column){other}."
        )
    if candidates and _may_describe_cases(table, candidates[0], free, dates):
        raise DataError(
            f"{table.source} looks like a list of cases, in which {quoted(candidates[0])} may "
            "describe each case and not count them. If each row is a case, give line_list=True "
            "(--line-list). If that column does hold the counts, name it with column= (--column)."
        )
    if candidates:
        if len(free) > 1:
            notes.say(f"Counts come from the column {quoted(candidates[0])}.")
        return candidates[0]
    has_case_numbers = any(names_cases(name) and _all_differ(table, name) for name in free)
    if free and (_is_panel(rows_a_date) or not dates_repeat) and not has_case_numbers:
        raise DataError(
            f"{table.source} has no column of counts among {listed(free, most=20)}. Name it with "
            "column= (--column), or give line_list=True (--line-list) if each row is a case."
        )
    return None


def _is_panel(rows_a_date: np.ndarray) -> bool:
    """As many rows on every date are a sign of regions, not of cases."""
    return len(rows_a_date) > 1 and bool(np.mean(rows_a_date == np.median(rows_a_date)) > 0.8)


def _may_describe_cases(table: Table, name: str, free: list[str], dates: pd.Series) -> bool:
    """Tell a flag or a measurement of each case from counts. `dates` holds the rows of each."""
    cells = {text.removesuffix(".0") for text in table.sample(name) if text.lower() not in MISSING}
    is_named = mentions(name, vocabulary.COUNT)
    is_flag = cells <= ({"0", "1"} if is_named else {"0", "1", "2", "9", "99"}) and len(cells) > 1
    has_case_numbers = any(
        names_cases(other) and not _ends_in(other, _ROW_NUMBERS) and _all_differ(table, other)
        for other in free
    )
    if is_flag and has_case_numbers and (not is_named or dates.max() > 1):
        return True
    # With one row a date, a series has no use for a name or a sex that changes from row to row.
    if is_flag and not is_named and dates.max() == 1:
        texts = [n for n in table.of_kind(free, "text") if not mentions(n, _CALENDAR)]
        if any("" not in table.sample(n) and len(set(table.sample(n))) > 1 for n in texts):
            return True
    is_personal = has_case_numbers or (not is_named and any(mentions(n, _PERSONAL) for n in free))
    if is_flag + is_personal < 1 + is_named:
        return False
    # Counts come at even steps, with as many rows on each date; cases do not.
    gaps = np.diff(np.sort(dates.index[np.isfinite(dates.index)]))
    is_even = not len(gaps) or np.mean(gaps == gaps.min()) >= 0.75
    return not (
        is_even
        and (dates.max() == 1 or _is_panel(dates.to_numpy()) or _is_long(table, free, dates))
    )


def _is_long(table: Table, free: list[str], dates: pd.Series) -> bool:
    """Tell whether a column of places has as many labels as the fullest date has rows."""
    sizes = (
        np.bincount(table.labels(name).codes) for name in free if mentions(name, vocabulary.PLACE)
    )
    return any(len(rows) == dates.max() and rows.max() <= len(dates) for rows in sizes)


def region_columns(table: Table, taken: Collection[str]) -> list[str]:
    """Return the columns of a table that has one for each region."""
    free = [name for name in table.columns if name not in taken and table.headers[name]]
    names = [
        name
        for name in table.of_kind(free, "number", "blank")
        if not _is_calendar(name)
        and not (_ends_in(name, vocabulary.IDENTIFIER) and _numbers_rows(table, name))
    ]
    if not names:
        raise DataError(f"{table.source} has no columns of counts for by='columns' to read.")
    return names


def is_code(table: Table, name: str) -> bool:
    """Tell whether a column of numbers labels its rows, as FIPS codes and ages do."""
    if mentions(name, vocabulary.COUNT):
        return False
    return mentions(name, vocabulary.CODE | vocabulary.ATTRIBUTE) or any(
        re.fullmatch(r"0\d+", text) for text in table.sample(name)
    )


def names_cases(name: str) -> bool:
    """Tell whether a header such as ``case_id`` promises a different label in each row."""
    return _ends_in(name, vocabulary.IDENTIFIER) and not mentions(name, vocabulary.COUNT)


def _is_numeric(table: Table, name: str) -> bool:
    if table.kind(name) == "number":
        return True
    # A column called "cases" stays a candidate when it is empty or mostly suppressed.
    return mentions(name, vocabulary.COUNT) and (
        table.kind(name) == "blank"
        or any(text[:1].isdigit() or SUPPRESSED_TEXT.fullmatch(text) for text in table.sample(name))
    )


def _ends_in(name: str, names: frozenset[str]) -> bool:
    found = [word for word in words(name) if not word.isdecimal()]
    return not names.isdisjoint(found[-1:])


def _is_calendar(name: str) -> bool:
    return _ends_in(name, _CALENDAR) and not mentions(name, vocabulary.COUNT | {"per"})


def _describes_rows(table: Table, name: str, dates_repeat: bool, numeric: list[str]) -> bool:
    if mentions(name, vocabulary.COUNT):
        return False
    is_first = name == next(iter(table.columns))
    if (len(table.columns) == 2 and not dates_repeat) or (
        words(name) == ["number"] and not is_first
    ):
        return False
    if is_code(table, name) or _is_calendar(name):
        return True
    if is_first and (names_cases(name) or not table.headers[name]) and _all_differ(table, name):
        return dates_repeat or len(numeric) > 1
    return (is_first or names_cases(name)) and _numbers_rows(table, name)


def _all_differ(table: Table, name: str) -> bool:
    """Tell whether nearly every row has a label of its own; a few may be entered twice."""
    return len(set(table.sample(name))) > 0.7 * len(table.sample(name))


def _numbers_rows(table: Table, name: str) -> bool:
    """Tell whether a column holds consecutive numbers, each once, in any order."""
    sample = table.sample(name)
    if len(sample) < 3 or len(set(sample)) < len(sample) or not all(map(str.isdecimal, sample)):
        return False
    numbers = [float(text) for text in sample]
    return max(numbers) - min(numbers) < len(table)
