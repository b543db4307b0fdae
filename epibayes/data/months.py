"""Calendar months, quarters and years: told from the dates of a series, and laid end to end."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epibayes.data.limits import LAST_YEAR
from epibayes.errors import DataError, OptionError

MONTH_DAYS = 365.25 / 12
# The key of ``attrs`` which says that dates are evenly spaced days, though they look like months
EVEN = "even"
_NAMES = {1: "month", 3: "quarter", 12: "year"}
# The last Friday of a month, or its last working day, is never nearer than this to the next.
_LEAST_DAYS = 26


class Periods(NamedTuple):
    """The last day of each count's period, the months in one, and whether a date was its first."""

    ends: pd.DatetimeIndex
    months: int
    moved: bool = False

    @property
    def notes(self) -> tuple[str, ...]:
        """What was made of the dates."""
        said = (
            f"Every date is the first of a month, so each count is taken as that of the "
            f"{period_name(self.months)} from then on, and is dated by its last day."
        )
        return (said,) * self.moved


def period_name(months: int) -> str:
    """Write "month", "quarter", "year" or, say, "6 months"."""
    return _NAMES.get(months, f"{months} months")


def month_numbers(dates: Any) -> np.ndarray:
    """Return the months since January 1970 in which some dates lie."""
    return np.asarray(dates, dtype="datetime64[D]").astype("datetime64[M]").astype(np.int64)


def last_days(numbers: np.ndarray) -> np.ndarray:
    """Return the last day of each month, as `month_numbers` numbers them."""
    following = (np.asarray(numbers) + 1).astype("datetime64[M]")
    return following.astype("datetime64[D]") - np.timedelta64(1, "D")


def month_ends(first: int, periods: int, months: int) -> pd.DatetimeIndex:
    """Return an index of last days from the month numbered `first` on, which knows its step."""
    if 1970 + (first + (periods - 1) * months) // 12 > LAST_YEAR:
        raise OptionError(f"Dates end with the year {LAST_YEAR}. Look fewer intervals ahead.")
    start, step = pd.Timestamp(last_days(np.array([first]))[0]), pd.offsets.MonthEnd(months)
    return pd.date_range(start, periods=periods, freq=step, name="date", unit="ns")


def lie_months_apart(dates: Any) -> bool:
    """Say whether an index holds dates of which no two are much under a month apart."""
    if not isinstance(dates, pd.DatetimeIndex):
        return False
    days, least = dates.values, np.timedelta64(_LEAST_DAYS, "D")
    if len(days) > 1 and abs(days[1] - days[0]) < least:  # days and weeks need no sorting
        return False
    return bool((np.diff(np.sort(days)) >= least).all())


def periods_of(index: pd.Index, dates: pd.Index) -> Periods | None:
    """Return the periods that an index stands for, if those are whole months.

    `dates` are its labels as days. They must all be last days of months, or all first days.
    """
    if not isinstance(dates, pd.DatetimeIndex) or not lie_months_apart(dates):
        return None
    if isinstance(index, pd.PeriodIndex):
        if not (index[0].start_time.day == 1 and dates[0].is_month_end):
            return None
        length = 1 + np.ptp(month_numbers([index[0].start_time, dates[0]]))
        return Periods(dates, int(np.gcd.reduce([length, *np.diff(month_numbers(dates))])))
    telling, step = dates, getattr(index, "freq", None)
    if len(dates) < 3 and step is not None:  # so few dates may fall on such days by chance
        telling = pd.date_range(dates[0], periods=3, freq=step)
    numbers = month_numbers(telling)
    if not (months := int(np.gcd.reduce(np.diff(numbers)))):
        return None
    if (telling.day == telling.days_in_month).all():
        return Periods(dates, months)
    # 1 February and 1 March are also four weeks apart.
    if (telling.day != 1).any() or (len(telling) == 2 and np.ptp(telling.day_of_week) == 0):
        return None
    ends = last_days(month_numbers(dates) + months - 1)
    return Periods(pd.DatetimeIndex(ends.astype("datetime64[ns]")), months, moved=True)


def refuse_unclear(days: np.ndarray, step: int) -> None:
    """Refuse days about whole months apart that a grid with this `step` would leave far apart."""
    if len(days) < 3 or not step < _LEAST_DAYS <= abs(days[1] - days[0]):
        return
    if (gaps := np.diff(np.sort(days))).min() < _LEAST_DAYS:
        return
    months = np.round(gaps / MONTH_DAYS).astype(np.int64)
    if np.mean(abs(gaps - months * MONTH_DAYS) <= 5) >= 0.8:
        code = {3: "Q", 12: "Y"}.get(int(months.min()), "M")
        period = {"M": "month", "Q": "quarter", "Y": "year"}[code]
        short = {1: "day", 7: "week"}.get(step, f"{step} days")
        raise DataError(
            f"The dates are about a {period} apart, but not all on the first or the last of a "
            f"month. If each count is that of its {period}, give series.to_period({code!r}). If it "
            f"is that of the {short} up to its date, give series.asfreq('{step}D')."
        )


def kept_even(data: Any) -> Any:
    """Mark each series in `data`, in place, whose dates could be taken for months."""
    if isinstance(data, dict):
        for item in data.values():
            kept_even(item)
    elif isinstance(data, pd.Series | pd.DataFrame) and lie_months_apart(data.index):
        data.attrs[EVEN] = True
    return data
