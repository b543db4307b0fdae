"""What the header and the cells of one column suggest about the time that it may hold."""

import re
from collections.abc import Callable, Iterable

import numpy as np

from epibayes.data import vocabulary
from epibayes.data.reader.dates.forms import (
    month_of,
    recognise_number,
    resembles_date,
    season_year,
    whole_number,
)
from epibayes.data.reader.dates.months import periods_written
from epibayes.data.reader.table.text_table import Table
from epibayes.data.vocabulary import MISSING, mentions

# Serial numbers under a header that says nothing are believed only from 1982 to 2064.
SERIALS = range(30_000, 60_000)


def filled(table: Table, name: str) -> list[str]:
    """Return the sampled cells that are not missing."""
    return [text for text in table.sample(name) if text.lower() not in MISSING]


def is_named(table: Table, name: str, names: frozenset[str]) -> bool:
    """Tell "day" or "report_week" from "cases_per_day", and from a column of weekdays."""
    if not mentions(name, names) or mentions(name, vocabulary.COUNT | {"per", "of", "avg"}):
        return False
    return any(re.search(r"\d", text) for text in filled(table, name))


def sampled_numbers(table: Table, name: str) -> list[int] | None:
    """Return the sampled numbers of a column, if most of its cells are numbers."""
    texts = filled(table, name)
    numbers = [number for text in texts if (number := whole_number(text)) is not None]
    return numbers if len(numbers) > len(texts) / 2 else None


def holds_serials(table: Table, name: str) -> bool:
    """Tell a spreadsheet's day numbers under a header that says nothing."""
    if mentions(name, vocabulary.COUNT | vocabulary.CODE | vocabulary.ATTRIBUTE):
        return False
    serials = [recognise_number(text, is_week=False) for text in filled(table, name)]
    days = np.unique([serial.numbers[0] if serial else 0 for serial in serials])
    return len(days) > 1 and all(d in SERIALS for d in days) and np.median(np.diff(days)) <= 7


def holds_months(table: Table, name: str) -> bool:
    """Tell a column of months with their years, of month names, or of numbers headed "month"."""
    if table.kind(name) == "text":
        texts = filled(table, name)
        if all(map(season_year, texts)):
            return False
        are_names = len({month_of(text) for text in texts} - {None}) > 1
        return bool(periods_written(texts)) or (are_names and _mostly(month_of, texts))
    return is_named(table, name, vocabulary.MONTH) and not mentions(name, vocabulary.ATTRIBUTE)


def are_several(table: Table, months: list[str]) -> bool:
    """Tell whether a column holds several months, with no years."""
    texts = (filled(table, name) for name in months)
    return any(len(set(cells)) > 1 and not periods_written(cells) for cells in texts)


def holds_quarters(table: Table, name: str) -> bool:
    """Tell a column of quarters by its header."""
    return is_named(table, name, vocabulary.QUARTER)


def _mostly(test: Callable[[str], object], texts: list[str]) -> bool:
    return sum(bool(test(text)) for text in texts) > len(texts) / 2


def year_columns(table: Table, names: Iterable[str]) -> list[str]:
    """Return those of some columns that hold years of the calendar."""
    named = [name for name in names if is_named(table, name, vocabulary.YEAR)]
    return [name for name in named if _mostly(_is_year, filled(table, name))]


def _is_year(text: str) -> bool:
    return 1000 < (whole_number(text) or 0) < 10_000


def holds_bad_dates(table: Table, name: str) -> bool:
    """Tell dates that cannot be read, so that an error can name them."""
    texts = filled(table, name)
    return (
        table.kind(name) == "text"
        and sum(resembles_date(text) and len(re.findall(r"\d+", text)) > 1 for text in texts)
        > len(texts) / 2
    )


def counts_intervals(table: Table, name: str) -> bool:
    """Tell numbers that step by one or by seven, and are no codes or ages."""
    if mentions(name, vocabulary.COUNT | vocabulary.CODE | vocabulary.IDENTIFIER):
        return False
    if mentions(name, vocabulary.ATTRIBUTE) or not (numbers := sampled_numbers(table, name)):
        return False
    return len(set(numbers)) > 2 and np.median(np.diff(np.unique(numbers))) in (1, 7)
