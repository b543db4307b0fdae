"""A column of dates to days since 1970. Day-first or month-first is settled from all of it."""

import datetime
import re
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from epibayes.data import limits, vocabulary
from epibayes.data.notes import Notes, quoted
from epibayes.data.reader.dates.forms import TIME, Written, recognise, recognise_number
from epibayes.data.reader.options import Options
from epibayes.data.reader.table.cells import Cells
from epibayes.data.vocabulary import MISSING
from epibayes.errors import DataError

# Days are floats, so that NaN can stand for a blank and this for text that is no date.
UNREADABLE = np.inf

_EPOCH = datetime.date(1970, 1, 1).toordinal()
_ISO_DAY = r"^\d{4}-\d\d-\d\d"
_SERIAL_OF_EPOCH = 25_569
_ORDER_OPTIONS = "dayfirst=True (--dayfirst) or dayfirst=False (--monthfirst)"


def day_number(year: int, month: int, day: int) -> float:
    """Return the days since 1970 of a date, or `UNREADABLE` if the calendar has no such date."""
    try:
        return float(datetime.date(year, month, day).toordinal() - _EPOCH)
    except (ValueError, OverflowError):
        return UNREADABLE


FIRST_DAY, LAST_DAY = day_number(limits.FIRST_YEAR, 1, 1), day_number(limits.LAST_YEAR, 12, 31)


def as_dates(days: np.ndarray) -> pd.DatetimeIndex:
    """Turn days since 1970 into an index named ``date``."""
    return pd.DatetimeIndex(days.astype("datetime64[D]").astype("datetime64[ns]"), name="date")


def week_end(year: int, week: int, calendar: str) -> float:
    """Return the last day of an ISO week (a Sunday) or of an MMWR week (a Saturday)."""

    def first_day(of_year: int) -> float:
        # In both calendars week 1 holds 4 January. 1970 began on a Thursday.
        fourth = day_number(of_year, 1, 4)
        return fourth - (fourth + (3 if calendar == "iso" else 4)) % 7

    last = first_day(year) + 7 * week - 1
    return last if week >= 1 and last < first_day(year + 1) else UNREADABLE


def read_days(
    cells: Cells, header: str, place: Callable[[int], str], options: Options, notes: Notes
) -> np.ndarray:
    """Return the day of each distinct text. `place` words a row's position for a message."""
    is_week = vocabulary.mentions(header, vocabulary.WEEK) or options.weeks is not None
    written = [recognise(text) or recognise_number(text, is_week) for text in cells.texts]
    days = np.array([np.nan if t.lower() in MISSING else UNREADABLE for t in cells.texts])
    by_form: dict[str, dict[int, Written]] = {"ymd": {}, "either": {}, "week": {}, "serial": {}}
    for code, date in enumerate(written):
        if date:
            by_form[date.form][code] = date
    for code, date in by_form["ymd"].items():
        days[code] = day_number(_year(date), *date.numbers[1:])
    for code, date in by_form["serial"].items():
        days[code] = date.numbers[0] - _SERIAL_OF_EPOCH
    if by_form["serial"]:
        code = next(iter(by_form["serial"]))
        notes.say(
            f"Dates are spreadsheet serial numbers: {cells.texts[code]} is "
            f"{np.datetime64(int(days[code]), 'D')}."
        )
    if by_form["either"]:

        def cite(code: int) -> str:
            return f"{quoted(cells.texts[code])} ({place(int(np.argmax(cells.codes == code)))})"

        days[list(by_form["either"])] = _settle_order(by_form["either"], cite, options, notes)
    if by_form["week"]:
        days[list(by_form["week"])] = _week_days(by_form["week"].values(), header, options, notes)
    return days


def date_cells(column: pa.ChunkedArray, notes: Notes) -> Cells:
    """Encode a column of dates. Times go first, since a line list has a new one in every row."""
    if pa.types.is_timestamp(column.type):
        local = pc.local_timestamp(column) if column.type.tz else column
        days = pc.floor_temporal(local, unit="day")
        has_times, cells = not days.equals(local), Cells.of(days)
    elif (iso_cells := _iso_dates(column)) is not None:
        has_times, cells = True, iso_cells
    else:
        cells = Cells.of(column)
        dates = pc.replace_substring_regex(cells.distinct, TIME, "")
        if has_times := not dates.equals(cells.distinct):
            cells = cells.rewritten(dates)
    if has_times:
        notes.say("Times of day and zones are dropped; each date is taken as written.")
    return cells


def _iso_dates(column: pa.ChunkedArray) -> Cells | None:
    """Cut 2020-03-14T12:30 by position, which is far quicker than by pattern."""
    if not pa.types.is_string(column.type):
        return None
    if not pc.any(pc.match_substring_regex(column[:100], _ISO_DAY + r"[T ]\d\d:")).as_py():
        return None
    cells = Cells.of(pc.utf8_slice_codeunits(column, 0, 11))
    if not all(re.fullmatch(_ISO_DAY + "T?", t) or t.lower() in MISSING for t in cells.texts):
        return None
    return cells.rewritten(pc.utf8_slice_codeunits(cells.distinct, 0, 10))


def _year(date: Written, position: int = 0) -> int:
    return full_year(date.numbers[position]) if date.short_year else date.numbers[position]


def full_year(year: int) -> int:
    """Read a two-digit year as the latest that is at most ten years ahead."""
    if year > 99:
        return year
    latest = datetime.date.today().year + 10
    return latest - (latest - year) % 100


def _settle_order(
    dates: dict[int, Written], cite: Callable[[int], str], options: Options, notes: Notes
) -> np.ndarray:
    codes = list(dates)
    day_first = np.array([day_number(_year(d), d.numbers[2], d.numbers[1]) for d in dates.values()])
    month_first = np.array([day_number(_year(d), *d.numbers[1:]) for d in dates.values()])
    only_day_first = np.isfinite(day_first) & np.isinf(month_first)
    only_month_first = np.isfinite(month_first) & np.isinf(day_first)
    if options.dayfirst is not None:
        against = only_month_first if options.dayfirst else only_day_first
        if against.any():
            order = "day" if options.dayfirst else "month"
            raise DataError(
                f"{cite(codes[against.argmax()])} cannot be read {order} first, as "
                f"dayfirst={options.dayfirst} (--{order}first) asks."
            )
        return day_first if options.dayfirst else month_first
    year_first = _year_first(list(dates.values()), [day_first, month_first])
    if year_first is not None:
        notes.doubt(
            "year first",
            f"Dates such as {cite(codes[0])} are read year first, since they would otherwise lie "
            f"years apart. If the year comes last, give {_ORDER_OPTIONS}.",
        )
        return year_first
    if only_day_first.any() and only_month_first.any():
        raise DataError(
            f"The dates mix two orders: {cite(codes[only_day_first.argmax()])} has the day first "
            f"and {cite(codes[only_month_first.argmax()])} the month. Write them all one way."
        )
    if only_day_first.any() or only_month_first.any():
        notes.say(f"Dates are read {'day' if only_day_first.any() else 'month'} first.")
    elif (differ := day_first != month_first).any():
        raise DataError(
            f"Dates such as {cite(codes[differ.argmax()])} can be read day first or month first, "
            f"and none settles which. Give {_ORDER_OPTIONS}."
        )
    return day_first if only_day_first.any() else month_first


def _year_first(dates: list[Written], others: list[np.ndarray]) -> np.ndarray | None:
    """Return the reading 20-03-14 = 2020-03-14 if it alone keeps the dates close together."""
    if len(dates) < 3 or not all(date.short_year for date in dates):
        return None
    days = np.array([day_number(_year(d, 1), d.numbers[2], d.numbers[0]) for d in dates])
    if np.isinf(days).any():
        return None
    spans = [np.ptp(other) for other in others if np.isfinite(other).all()]
    return days if all(span > max(700, 5 * np.ptp(days)) for span in spans) else None


def _week_days(
    written: Iterable[Written], header: str, options: Options, notes: Notes
) -> list[float]:
    weeks = list(written)
    ends = {
        calendar: [week_end(*week.numbers[:2], calendar) for week in weeks]
        for calendar in ("iso", "mmwr")
    }
    marks = f"{header} {weeks[0].week_mark}"
    possible = [calendar for calendar, days in ends.items() if UNREADABLE not in days]
    if options.weeks:
        calendar = options.weeks
    elif vocabulary.mentions(marks, vocabulary.MMWR):
        calendar = "mmwr"
    elif len(possible) == 1:  # only one of the two has a week 53 in that year
        calendar = possible[0]
    else:
        calendar = "iso"
        if weeks[0].week_mark != "w" and not vocabulary.mentions(marks, vocabulary.ISO):
            notes.doubt(
                "weeks",
                "Nothing says whose weeks these are, so they are read as ISO weeks. For the "
                "weeks of the US CDC give weeks='mmwr' (--weeks mmwr).",
            )
    last = "Sunday" if calendar == "iso" else "Saturday"
    if not weeks[0].numbers[2]:
        notes.say(f"Each {calendar.upper()} week is dated by its last day, a {last}.")
    return [end - (7 - (w.numbers[2] or 7)) for end, w in zip(ends[calendar], weeks, strict=True)]


def not_a_date(place: str, text: str) -> DataError:
    """Build the error for a cell that should hold a date."""
    return DataError(
        f"{place}: {quoted(text)} is not a date, or not a day of the calendar. Write it with its "
        "year, as 2020-03-14 or 2020-W11. date_column= (--date-column) names another column."
    )


def parse_dates(
    column: Iterable[Any], *, dayfirst: bool | None = None, weeks: str | None = None
) -> pd.Series:
    """Read a column of dates in any of the forms that `read_counts` understands.

    Parameters
    ----------
    column : pandas.Series or iterable
        Dates as text. Pass all that belong together, such as ``table.stack()``, since day-first
        or month-first is settled from all of them.
    dayfirst : bool, optional
        How to read 01/02/2020 where the column does not settle it.
    weeks : {"iso", "mmwr"}, optional
        The calendar of week numbers.

    Returns
    -------
    pandas.Series
        Timestamps with the column's index, and NaT for blanks. A cell that is not a date is an
        error that names its index label.
    """
    series = column if isinstance(column, pd.Series) else pd.Series(list(column), dtype=object)
    notes = Notes()
    texts = ["" if pd.isna(cell) else str(cell) for cell in series]
    cells = date_cells(pa.chunked_array([texts], pa.string()), notes)

    def place(row: int) -> str:
        return f"row {series.index[row : row + 1].tolist()[0]!r}"

    days = read_days(cells, str(series.name), place, Options(dayfirst=dayfirst, weeks=weeks), notes)
    days = days[cells.codes]
    wrong = (days < FIRST_DAY) | (days > LAST_DAY)
    if wrong.any():
        row = int(wrong.argmax())
        raise DataError(f"In {place(row)}, {quoted(cells.text_at(row))} is not a possible date.")
    notes.warn()
    return pd.Series(as_dates(days), index=series.index, name=series.name)
