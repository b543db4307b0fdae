"""Tell whether events are dated by day or by week, and which day of its week a date is."""

from typing import NamedTuple

import numpy as np

from epibayes.data.notes import Notes, quoted
from epibayes.data.reader.dates.axis import months_of
from epibayes.data.reader.dates.forms import recognise
from epibayes.data.reader.dates.timeline import Timeline
from epibayes.data.reader.reports.request import Request
from epibayes.data.vocabulary import end_named, unit_named
from epibayes.errors import DataError

_MONDAY = 4  # 5 January 1970 was one


class Weeks(NamedTuple):
    """Weekly dates: their remainder of 7 as days since 1970, and the days to each week's end."""

    weekday: int
    to_end: int
    dated_by: str = "end"


def usual_weekday(days: np.ndarray) -> tuple[int, float]:
    """Return the commonest remainder of 7, and the proportion of the days that have it."""
    tally = np.bincount((days % 7).astype(int))
    return int(tally.argmax()), tally.max() / len(days)


def find_weeks(events: Timeline, reports: Timeline, request: Request, notes: Notes) -> Weeks | None:
    """Return the weeks of the events, or None if they are dated by day."""
    lags = reports.days - events.days
    days = np.unique(events.days[lags >= -6])
    if request.step == 1 or not len(days):
        return None
    header, (weekday, share) = events.names[0], usual_weekday(days)
    written = recognise(events.cells.text_at(0))
    is_named = unit_named(header) == "week"
    is_told = is_named or bool(written and written.form == "week" and not written.numbers[2])
    is_aligned = not (lags % 7).any()
    seen = len(np.union1d(days, np.unique(reports.days))) if is_aligned else len(days)
    # Three cases of a sparse daily list fall on one weekday once in 49 times.
    is_telling = seen > 3 or (seen > 1 and len(lags) > len(days) and is_aligned)
    is_weekly = share == 1 and (is_told or is_telling or request.step == 7)
    if not (is_weekly or (share >= 0.8 and len(days) >= 10)):
        return None
    dated_by = request.options.dated_by or (end_named(header) if is_named else None)
    # Reports with the labels of the events' weeks are dated by week too.
    is_labelled = is_aligned and (lags == 0).any()
    # A report from before the date of its week shows that date to be no first day.
    if not (dated_by or is_labelled or (written and written.form == "week") or lags.min() < 0):
        said = (
            "Each date is taken as the last day of its week. If it is the first, give "
            "dated_by='start' (--dated-by start), or an incomplete week passes as a whole one."
        )
        if weekday == _MONDAY and (lags < 6).any():
            notes.doubt("week start", f"The weeks are dated by Mondays. {said}")
        elif (lags < 6).any():
            notes.say(said)
    return Weeks(weekday, 6 if dated_by == "start" and not is_labelled else 0, dated_by or "end")


def check_regular(
    days: np.ndarray, events: Timeline, weeks: Weeks | None, request: Request
) -> None:
    """Refuse distinct dates that are neither days nor weeks, and a week on another weekday."""
    if weeks and (is_off := events.days % 7 != weeks.weekday).any():
        row = int(is_off.argmax())
        raise DataError(
            f"{events.place(row)}: {quoted(events.cells.text_at(row))} is not on the weekday of "
            "the other dates, which are weekly. Correct it, or give step=1 (--step 1) if the "
            "events are dated by day."
        )
    gaps, months = np.diff(days), months_of(days)
    at_turn = (months_of(days - 1) != months).all() or (months_of(days + 1) != months).all()
    is_coarse = len(gaps) >= 6 and np.gcd.reduce(gaps) not in (1, 7)
    if request.step is None and (is_coarse or (len(gaps) > 1 and at_turn)):
        raise DataError(
            f"{events.place(0)}: the dates lie {gaps.min()} days or more apart, but a reporting "
            "triangle is by day or by week. If the dates between have no events, give step=1 or "
            "step=7 (--step)."
        )
