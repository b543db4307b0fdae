"""A column of months or quarters, which must not be taken for weeks, days or seasons."""

import itertools

import numpy as np

from epibayes.data import vocabulary
from epibayes.data.notes import Notes, quoted
from epibayes.data.reader.dates.forms import YEAR, Period, recognise_period, season_year
from epibayes.data.reader.dates.parsing import UNREADABLE, day_number, full_year
from epibayes.data.reader.options import Options
from epibayes.errors import DataError


def periods_written(texts: list[str], is_compact: bool = False) -> list[Period | None] | None:
    """Return each text's month or quarter, if most texts are one. `is_compact` allows 202301."""

    def read(text: str) -> Period | None:
        return recognise_period(text) or (_compact(text) if is_compact else None)

    if not any(map(read, texts[:20])):
        return None
    periods = list(map(read, texts))
    found = [period for period in periods if period]
    if len(found) <= sum(text.lower() not in vocabulary.MISSING for text in texts) / 2:
        return None
    # In Mar-14, Mar-15 the numbers are days, and in Mar-14, Apr-14 they are years.
    if any(period.year < 100 for period in found):
        same_month = [a.month == b.month for a, b in itertools.pairwise(dict.fromkeys(found))]
        if not same_month or np.mean(same_month) >= 0.5:
            return None
    return periods


def _compact(text: str) -> Period | None:
    is_month = len(text) == 6 and text.isdecimal() and YEAR.fullmatch(text[:4])
    return Period(int(text[:4]), int(text[4:]), is_bare=True) if is_month else None


def first_days(
    texts: list[str], header: str, source: str, options: Options, notes: Notes
) -> tuple[np.ndarray, int] | None:
    """Return the first day of each text and the months in one, if they are months or quarters."""
    is_named = options.unit == "month" or vocabulary.unit_named(header) == "month"
    is_weeks = vocabulary.mentions(header, vocabulary.WEEK) or options.weeks is not None
    if (is_weeks and not is_named) or not (periods := periods_written(texts, is_compact=True)):
        return None
    found = {text: period for text, period in zip(texts, periods, strict=True) if period}
    if not is_named and all(period.is_bare for period in found.values()):
        _doubt_bare_numbers(found, source, vocabulary.mentions(header, vocabulary.DATE), notes)
    months = next(iter(found.values())).months

    def first_day(text: str) -> float:
        if (period := found.get(text)) is None or period.months != months:
            return np.nan if text.lower() in vocabulary.MISSING else UNREADABLE
        return day_number(full_year(period.year), period.month, 1)

    return np.array([first_day(text) for text in texts]), months


def _doubt_bare_numbers(found: dict[str, Period], source: str, is_date: bool, notes: Notes) -> None:
    """2023-05 is a month by ISO 8601, but weeks and seasons are written so too."""
    first = next(iter(found))
    if len(found) > 1 and all(map(season_year, found)):
        raise DataError(f"{source} is dated by seasons ({quoted(first)}). Write one year for each.")
    weeks = "If they are weeks, name their calendar with weeks= (--weeks): iso or mmwr."
    numbers = sorted(period[:2] for period in found.values())
    if sum(number > 12 for _, number in numbers) > 1:
        raise DataError(f"{source}: times such as {quoted(first)} go past month 12. {weeks}")
    if any((year + 1, 1) == after for (year, n), after in itertools.pairwise(numbers) if n == 12):
        return
    if first.isdecimal():
        raise DataError(
            f"{source}: times such as {quoted(first)} may be months or weeks. For months give "
            f"unit='month' (--unit month). {weeks}"
        )
    said = f"Times such as {quoted(first)} are read as months. {weeks}"
    notes.say(said) if is_date else notes.doubt("weeks", said)
