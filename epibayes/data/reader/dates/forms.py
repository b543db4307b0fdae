"""The ways to write one date. What needs the whole column to settle is left to `dates`."""

import functools
import re
from collections.abc import Iterable
from typing import Literal, NamedTuple

from epibayes.data.vocabulary import DATE, DAY, UNITS, WEEK, folded, month_number

# A time of day with whatever follows it. Python and Arrow both read this pattern.
TIME = r"(?:[Tt_:]|,?\s+)\d{1,2}:\d\d[\d:.,]*\s*(?:[AaPp]\.?[Mm]\.?)?\s*[A-Za-z]{0,5}\s*[-+\d:]*$"

_YEAR_FIRST = re.compile(
    r"(\d{4})(?:[-/._ ]|\. |\s?[年년]\s?)(\d\d?)(?:[-/._ ]|\. |\s?[月월]\s?)(\d\d?)"
    r"(?:[.日일z]|[-+]\d\d:\d\d)?"
)
_COMPACT = re.compile(r"([12]\d{3})([01]\d)([0-3]\d)(?:\.0+|t\d{4,6}z?)?")
_YEAR_LAST = re.compile(r"(\d\d?)(?:[-/._ ]|\. )(\d\d?)(?:[-/._ ]|\. )(\d{4}|\d\d)\.?")
_WEEK = re.compile(r"(\d{4})[-/ _]?(w|wk|week|kw|s|se|ew|epiweek) ?(\d\d?)(?:-?([1-7]))??")
_WEEK_FIRST = re.compile(r"(w|wk|week|kw|s|se|ew) ?(\d\d?)(?:[-/ _]|, )(\d{4})")
_BARE_WEEK = re.compile(r"(\d{4})(?:[-/ _](\d\d?)|(\d\d)(?:\.0+)?)|(\d\d?)[-/](\d{4})")
_NUMBERED = re.compile(r"(?:([^\W\d_]+)[ _.]?)?(-?\d{1,7})(?:[.,]0+)?")
NUMBER_WORDS = (DATE | DAY | WEEK).union(*UNITS.values())
_PERIOD = re.compile(r"([12]\d{3})(?:[-/._ ]?([mqt])|[-/._ ]|\s?[年년]\s?)(\d\d?)[月월]?")
_PERIOD_FIRST = re.compile(r"([mqt]?)(\d\d?)[-/._ ]([12]\d{3})")
_NAMED_MONTH = re.compile(
    r"([^\W\d_]+)(?: de |[-/._, ']*)(\d{4}|\d\d)|(\d{4})[-/._ ]*([^\W\d_]+)\.?"
)
_SEASON = re.compile(r"(?:[^\W\d_]+ )?((?:[12]\d)?\d\d) ?[-/–_] ?((?:[12]\d)?\d\d)")
YEAR = re.compile(r"(?:1[89]|20)\d\d")
_TWO_NUMBERS = re.compile(r"\d\D+\d|\d{8}")
_SERIAL = re.compile(r"([1-7]\d{4})(?:[.,]\d+)?")
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? |^[^\W\d]+\.?, (?=\d+\D+\d+\D)")
_FILLERS = {"st", "nd", "rd", "th", "er", "de", "del", "of"}


class Written(NamedTuple):
    """The numbers of a date as written, and what they stand for.

    ========  ==========================================================
    form      numbers
    ========  ==========================================================
    ymd       year, month, day
    either    year, then day and month in an order still to be settled
    week      year, week, and the ISO weekday or 0
    serial    a spreadsheet's day number, 0, 0
    ========  ==========================================================
    """

    form: Literal["ymd", "either", "week", "serial"]
    numbers: tuple[int, int, int]
    short_year: bool = False
    week_mark: str = ""


@functools.lru_cache(maxsize=16_384)
def recognise(text: str) -> Written | None:
    """Take apart text that can only be a date, such as 3/14/20, 18-May-14 or 2020-W11."""
    if not 5 < len(text) < 70 or not _TWO_NUMBERS.search(text):
        return None
    text = re.sub(TIME, "", folded(text).lstrip("'").translate(_DASHES))
    text = _WEEKDAY.sub("", text)
    if found := _YEAR_FIRST.fullmatch(text) or _COMPACT.fullmatch(text):
        return Written("ymd", (int(found[1]), int(found[2]), int(found[3])))
    if found := _YEAR_LAST.fullmatch(text):
        return Written("either", (int(found[3]), int(found[1]), int(found[2])), len(found[3]) == 2)
    if found := _WEEK.fullmatch(text):
        return Written("week", (int(found[1]), int(found[3]), int(found[4] or 0)), False, found[2])
    if found := _WEEK_FIRST.fullmatch(text):
        return Written("week", (int(found[3]), int(found[2]), 0), False, found[1])
    return _with_month_name(text)


_DASHES = str.maketrans("‐‑–−", "----")


def recognise_number(text: str, is_week: bool) -> Written | None:
    """Take apart what is a date only in a column of dates: a serial, or a week as in 202011."""
    if is_week and (found := _BARE_WEEK.fullmatch(text)):
        year, week = found[1] or found[5], found[2] or found[3] or found[4]
        return Written("week", (int(year), int(week), 0))
    if found := _SERIAL.fullmatch(text):
        return Written("serial", (int(found[1]), 0, 0))
    return None


class Period(NamedTuple):
    """A month or a quarter as written: its year, its first month and its length in months.

    `is_bare` means that its numbers could as well be a year and a week.
    """

    year: int
    month: int
    months: int = 1
    is_bare: bool = False


def recognise_period(text: str) -> Period | None:
    """Take apart a month or a quarter, such as 2023-01, Jan 2023 or 2023-Q1.

    A year of two digits is left as it is. The month may be past 12.
    """
    if not 5 <= len(text) < 25 or text[-5:].isdecimal():
        return None
    text = folded(text).lstrip("'").translate(_DASHES)
    if found := _NAMED_MONTH.fullmatch(text):
        month = month_number(found[1] or found[4])
        return Period(int(found[2] or found[3]), month) if month else None
    if found := _PERIOD.fullmatch(text):
        year, mark, number = found.groups()
    elif found := _PERIOD_FIRST.fullmatch(text):
        mark, number, year = found.groups()
    else:
        return None
    if mark in ("q", "t"):
        return Period(int(year), 3 * int(number) - 2, 3)
    return Period(int(year), int(number), 1, not mark and text.isascii())


def season_year(text: str) -> int | None:
    """Return the year in which a season such as 2023/24 begins, with as many digits as it has."""
    found = _SEASON.fullmatch(text)
    return int(found[1]) if found and (int(found[2]) - int(found[1])) % 100 == 1 else None


def whole_number(text: str) -> int | None:
    """Read a day or week number: 12, 12.0, "Week 12" or "W12"."""
    found = _NUMBERED.fullmatch(text if text.isdecimal() else folded(text))
    if found and (not found[1] or found[1] in NUMBER_WORDS):
        return int(found[2])
    return None


def month_of(text: str) -> int | None:
    """Return the number of a month's name."""
    word = text.rstrip(".")
    return month_number(folded(word)) if word.isalpha() else None


def units_written(texts: Iterable[str]) -> list[str]:
    """Return the units that cells such as "Week 12" or "W12" name."""
    cells = (_NUMBERED.fullmatch(folded(text)) for text in texts)
    marks = {found[1] for found in cells if found}
    return [unit for unit, names in UNITS.items() if marks & names]


def resembles_date(text: str) -> bool:
    """Tell a date, even a mistyped one, from words such as "Total" or "Source: ministry"."""
    long_words = len(re.findall(r"[^\W\d_]{3,}", text))
    numbers = len(re.findall(r"\d+", text))
    return bool(recognise(text)) or (long_words, numbers) == (1, 2) or (numbers > 0 == long_words)


def _with_month_name(text: str) -> Written | None:
    parts = [part for part in re.findall(r"\d+|[^\W\d_]+", text) if part not in _FILLERS]
    names = [part for part in parts if not part.isdecimal()]
    if len(parts) != 3 or len(names) != 1 or not (month := month_number(names[0])):
        return None
    day, year = (part for part in parts if part.isdecimal())
    if len(day) == 4:
        day, year = year, day
    if len(day) > 2 or len(year) not in (2, 4):
        return None
    return Written("ymd", (int(year), month, int(day)), len(year) == 2)
