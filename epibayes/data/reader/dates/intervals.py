"""The interval that each date stands for. A count is dated by the last day of its interval."""

import numpy as np

from epibayes.data import vocabulary
from epibayes.data.notes import Notes
from epibayes.data.reader.dates.axis import Axis, month_ends, months_of
from epibayes.data.reader.dates.time_columns import TimeColumns
from epibayes.data.reader.dates.written import Written
from epibayes.data.reader.options import Options
from epibayes.data.vocabulary import end_named, time_words, unit_named, words
from epibayes.errors import OptionError

_WEEK_OF = (["week", "of"], ["w", "c"], ["semaine", "du"], ["semana", "del"])
_WEEKS = vocabulary.UNITS["week"] - {"w"} | {"wc"}
_ILLNESS = vocabulary.word_set("onset symptom symptoms sintomas illness positive")
_MONDAY = 4  # 5 January 1970 was one


def interval_ends(
    written: Written, time: TimeColumns, options: Options, notes: Notes
) -> tuple[np.ndarray, Axis]:
    """Return the time at which the interval of each distinct text ends, and their axis."""
    is_known = np.isfinite(written.times)
    is_used = np.bincount(written.cells.codes, minlength=len(is_known)) > 0
    days = np.unique(written.times[is_known & is_used])
    header = time.names[0] if len(time.names) == 1 and not time.across else time.corner
    if written.unit == "week":
        return written.times, Axis(True, "week", weekly=True)
    if covered := _months_covered(days, written.months, header, options):
        length, later = covered
        times, months = written.times.copy(), months_of(written.times[is_known])
        times[is_known] = months // 12 * 12 + 11 if options.unit == "year" else months + later
        axis = Axis(True, "month", months=length)
        noun = axis.noun(length) + " period" * (length == 6)
        notes.say(f"The counts are by {noun}, and each is dated by the last day of its {noun}.")
        is_told = written.months or options.unit or unit_named(header) in ("month", "year")
        if not is_told and days[0] != month_ends(months_of(days[0])):
            notes.say("If each was measured on its own date, give dated_by='end' (--dated-by end).")
        return times, axis
    axis = Axis(True, "day", weekly=len(days) > 1 and not np.ptp(days % 7))
    return written.times + _days_after(days, axis, header, time.opens, options, notes), axis


def _months_covered(
    days: np.ndarray, written: int, header: str, options: Options
) -> tuple[int, int] | None:
    """Tell whether some sorted, distinct dates stand for months, quarters or years.

    Returns the months that each covers, and how many of them follow the month of its date.
    """
    if options.unit == "year":
        return 12, 0
    if written or options.unit:
        return written or 1, max(written - 1, 0)
    months, named = months_of(days), unit_named(header)
    is_first, is_last = (
        (month_ends(months - 1) + 1 == days).all(),
        (month_ends(months) == days).all(),
    )
    if named not in ("month", "year") or not len(set(months)) == len(days) > 1:
        # A cumulative count on the 1st closes the time since the date before it.
        closes = options.totals or (is_first and (options.cumulative or options.dated_by == "end"))
        if len(days) < 3 or closes or not (is_first or is_last):
            return None
    apart = int(np.gcd.reduce(np.diff(months)))
    length = 1 if named == "month" else next(n for n in (12, 6, 3, 1) if apart % n == 0)
    return length, length - 1 if is_first else 0


def _days_after(
    days: np.ndarray, axis: Axis, header: str, opens: bool, options: Options, notes: Notes
) -> int:
    """Return the days from each date to the end of its interval."""
    gaps = np.diff(days).astype(int)
    found = set(time_words(header))
    is_named = bool(found & _WEEKS) or words(header) in _WEEK_OF
    step = 7 if axis.weekly or (is_named and (not len(gaps) or np.median(gaps) == 7)) else 1
    common = int(np.gcd.reduce(gaps)) if len(gaps) else 1
    if common > 1 and len(gaps) >= 3 and np.mean(gaps == common) >= 0.5:
        step = common
    # In "symptom start" it is the illness that starts.
    is_plain = is_named or (not found & _ILLNESS and len(gaps) > 1 and step % 7 == 0)
    says_end = end_named(header) == "end"
    says_start = (end_named(header) == "start" and is_plain) or words(header) in _WEEK_OF
    is_evident = (opens or says_start) and not says_end
    if options.dated_by == "start" or (options.dated_by is None and is_evident):
        if step == 1 and options.dated_by and (gaps != 1).all():
            raise OptionError(
                "dated_by='start' (--dated-by) needs dates that are evenly spaced, so that the "
                "end of each interval is known."
            )
        if step > 1:
            notes.say(
                f"Each date is the first day of its interval, so the count is dated {step - 1} "
                "days later, by the last; dated_by='end' (--dated-by end) says otherwise."
            )
        return step - 1
    if step == 7 and not (options.dated_by or says_end or options.cumulative or options.totals):
        said = (
            "Each date is taken as the last day of its week. If it is the first, give "
            "dated_by='start' (--dated-by start)."
        )
        if is_named and days[0] % 7 == _MONDAY:
            notes.doubt("week start", f"The weeks are dated by Mondays. {said}")
        else:
            notes.say(said)
    return 0
