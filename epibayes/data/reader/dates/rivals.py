"""A column of dates beside one of weeks, months or days. One may date the file, not the counts."""

from typing import NamedTuple

import numpy as np
import pyarrow as pa

from epibayes.data import vocabulary
from epibayes.data.notes import Notes, quoted
from epibayes.data.reader.dates.axis import months_of
from epibayes.data.reader.dates.forms import (
    YEAR,
    month_of,
    recognise,
    recognise_number,
    recognise_period,
    whole_number,
)
from epibayes.data.reader.dates.parsing import as_dates, read_days
from epibayes.data.reader.options import Options
from epibayes.data.reader.table.cells import Cells
from epibayes.data.reader.table.text_table import Table
from epibayes.data.vocabulary import end_named, is_unit, mentions, unit_named, words
from epibayes.errors import DataError

PLAIN_DATE = [[word] for word in vocabulary.DATE - {"onset", "timestamp"}]
_MOST_COLUMNS = 200


class Rival(NamedTuple):
    """A column that tells the time too: the number of each sampled cell within its year, or NaN.

    `has_year` means that the table says which year that is, so that it is no outbreak's week 1.
    """

    name: str
    unit: str
    numbers: np.ndarray
    has_year: bool


def find_rivals(table: Table, names: list[str], by_shape: bool = False) -> list[Rival]:
    """Return those of some columns that hold several weeks, months, years or day numbers.

    With `by_shape`, numbers such as 202401 are weeks whatever their header.
    """
    names = names[:_MOST_COLUMNS]
    has_years = any(is_unit(name) and unit_named(name) == "year" for name in names)
    rivals = []
    for name in names:
        unit, sample = unit_named(name), table.sample(name)
        if by_shape and unit is None and len(sample[0]) == 6 and YEAR.match(sample[0]):
            unit = "week"
        if len(set(sample)) < 2 or (unit is None and table.kind(name) == "number"):
            continue
        if not any(_within_year(text, unit) for text in sample[:: len(sample) // 10 + 1]):
            continue
        read = [_within_year(text, unit) for text in sample]
        found = [item for item in read if item]
        if len(found) > len(sample) / 2 and (found[0][2] or is_unit(name) or has_years):
            numbers = np.array([item[1] if item else np.nan for item in read])
            unit, _, has_year = found[0]
            rivals.append(Rival(name, unit, numbers, has_year or (has_years and unit != "day")))
    return rivals


def _within_year(text: str, unit: str | None) -> tuple[str, int, bool] | None:
    """Return a cell's unit, its number, and whether it names its year."""
    date = recognise(text) or recognise_number(text, is_week=unit == "week")
    if date and date.form == "week":
        return "week", date.numbers[1], True
    if (period := recognise_period(text)) and period.months == 1 and period.year > 99:
        return ("month", period.month, True) if period.month <= 12 else None
    number = whole_number(text) or month_of(text)
    if unit is None or number is None or (unit == "year" and not YEAR.fullmatch(text)):
        return None
    is_compact = unit == "month" and number > 100_000
    return unit, number % 100 if is_compact else number, is_compact or unit == "year"


def sampled_days(table: Table, name: str, options: Options) -> np.ndarray:
    """Return the day of each sampled cell, or NaN. Faults are left for the whole column to show."""
    cells = Cells.of(pa.array(table.sample(name)))
    try:
        days = read_days(cells, name, str, options, Notes())[cells.codes]
    except DataError:
        return np.full(len(cells.codes), np.nan)
    return np.where(np.abs(days) < 100_000, days, np.nan)


def check_rival(table: Table, name: str, days: np.ndarray, rival: Rival, notes: Notes) -> None:
    """Refuse or doubt the dates of the column `name` if they lie outside the rival's intervals."""
    known = np.isfinite(days) & np.isfinite(rival.numbers)
    days, numbers = days[known], rival.numbers[known]
    is_plain = words(name) in PLAIN_DATE or unit_named(name) == rival.unit

    def share_inside(*shifts: int) -> float:
        inside = [_calendar_numbers(days + shift, rival.unit) == numbers for shift in shifts]
        return np.any(inside, axis=(0, 1)).mean()

    is_finer = len(set(zip(days, numbers, strict=True))) > 1.2 * len(set(days))
    if not len(days) or (share_inside(0) >= 0.8 and (is_plain or not is_finer)):
        return
    # Calendars differ by up to a week, years may be fiscal, and a case is reported after its onset.
    is_near = is_plain and share_inside(-7, 0, 7) >= 0.8
    is_excused = is_near or rival.unit == "year" or "onset" in words(name)
    contradicts = is_unit(rival.name) and (rival.has_year or (is_finer and not is_plain))
    found = f"dates in {quoted(name)} do not lie in the {rival.unit}s of {quoted(rival.name)}"
    if mentions(name, vocabulary.RELEASE) or (contradicts and not is_excused):
        raise DataError(
            f"{table.source}: the {found}, and either may be the time of the counts. Choose one "
            "with date_column= (--date-column)."
        )
    said = f"The {found}, which date_column= (--date-column) would choose."
    is_doubtful = rival.has_year if is_plain else "onset" not in words(name)
    if rival.unit == "week" and is_unit(rival.name) and is_doubtful:
        notes.doubt("rival", said)
    elif rival.has_year:
        notes.say(said)


def doubt_later_dates(table: Table, name: str, weeks: str, options: Options, notes: Notes) -> None:
    """Warn if the chosen dates lie after the weeks that another column dates."""
    lags = sampled_days(table, name, options) - sampled_days(table, weeks, options)
    if np.mean(lags > (0 if end_named(weeks) == "end" else 6)) > 0.8:
        notes.doubt(
            "rival",
            f"The dates in {quoted(name)} lie after the weeks of {quoted(weeks)}, and may be those "
            "of publication. If so, choose the weeks with date_column= (--date-column).",
        )


def opens_its_week(days: np.ndarray, rival: Rival) -> bool:
    """Tell whether each date is the first day of the rival's week, and not the last of it."""
    known = np.isfinite(days) & np.isfinite(rival.numbers)
    if rival.unit != "week" or not known.any():
        return False
    iso, mmwr = _calendar_numbers(days[known], "week") == rival.numbers[known]
    weekdays = set((days[known] + 3) % 7)  # 0 is Monday
    return bool((weekdays == {0} and iso.all()) or (weekdays == {6} and mmwr.all() > iso.any()))


def _calendar_numbers(days: np.ndarray, unit: str) -> np.ndarray:
    """Return the numbers that each day can have in a unit, a row for each way to count."""
    dates = as_dates(days)
    if unit == "week":  # by their middle days: an ISO week's Thursday, an MMWR week's Wednesday
        middles = (days - (days + offset) % 7 + 3 for offset in (3, 4))
        return np.array([(as_dates(middle).day_of_year + 6) // 7 for middle in middles])
    if unit == "day":
        return np.array([dates.day, dates.day_of_year])
    return np.array([months_of(days) % 12 + 1 if unit == "month" else dates.year])
