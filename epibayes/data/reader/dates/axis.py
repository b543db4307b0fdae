"""The scale on which the times of one file are whole numbers."""

import datetime
import numbers
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.months import MONTH_DAYS, last_days, month_numbers
from epibayes.data.reader.dates.forms import recognise, recognise_period, whole_number
from epibayes.data.reader.dates.parsing import UNREADABLE, as_dates, day_number
from epibayes.data.reader.options import Options
from epibayes.errors import OptionError


@dataclass(frozen=True)
class Axis:
    """What the times of one file have in common.

    Attributes
    ----------
    dated : bool
        Times are days since 1970 or, with `months`, months since then. Otherwise they are the
        file's own numbers.
    unit : str
        What the numbers count or, for dates, "week" if they are written as weeks.
    weekly : bool
        All of the file's dates fall on one weekday.
    months : int
        The months that each count covers, of which its time is the last; 0 for days and weeks.
    start, end : float
        The window that is asked for; infinite if not given.
    """

    dated: bool
    unit: str
    weekly: bool = False
    months: int = 0
    start: float = -np.inf
    end: float = np.inf

    @property
    def tick(self) -> str:
        """The unit of the times."""
        return "day" if self.dated and not self.months else self.unit

    @property
    def step(self) -> int:
        """The step between counts, as far as the times alone show it."""
        return self.months or (7 if self.weekly else 1)

    def in_days(self, times: Any) -> Any:
        """Return about how many days a difference of dates is; numbers stay as they are."""
        return times * (MONTH_DAYS if self.months else 1)

    def last_days(self, times: Any) -> np.ndarray:
        """Return the days since 1970 on which some times end."""
        return month_ends(times) if self.months else np.asarray(times, dtype=np.int64)

    def time_of(self, day: float) -> float:
        """Return the last time that has ended by the end of a day."""
        return float(months_of(day + 1) - 1) if self.months else day

    def label(self, time: float) -> str:
        """Write a time as an ISO date, or as its number."""
        day = int(self.last_days(time))
        return str(np.datetime64(day, "D")) if self.dated else str(day)

    def index(self, times: np.ndarray) -> pd.Index:
        """Return some times as the index of a series."""
        return as_dates(self.last_days(times)) if self.dated else pd.Index(times, name="date")

    def noun(self, step: int) -> str:
        """Name one step: "day", "week", "month", "quarter", "year" or, say, "14-day"."""
        names = {"day": {7: "week"}, "month": {3: "quarter", 12: "year"}}.get(self.tick, {})
        return self.tick if step == 1 else names.get(step, f"{step}-{self.tick}")

    def within(self, options: Options) -> "Axis":
        """Return the axis with the window that the options ask for."""
        start = -np.inf if options.start is None else self.bound("start", options.start)
        end = np.inf if options.end is None else self.bound("end", options.end)
        if start > end:
            raise OptionError(f"start ({options.start}) is after end ({options.end}).")
        return replace(self, start=start, end=end)

    def bound(self, name: str, value: Any) -> float:
        """Return the time that the option `name` gives."""
        if not self.dated:
            is_number = isinstance(value, str | numbers.Real)
            if is_number and (number := whole_number(str(value))) is not None:
                return float(number)
            raise OptionError(
                f"{name}: the counts have no dates, so {value!r} must be a whole number."
            )
        text = str(value).strip() if isinstance(value, str | datetime.date | np.datetime64) else ""
        day = UNREADABLE
        if (date := recognise(text)) and date.form == "ymd" and not date.short_year:
            day = day_number(*date.numbers)
        elif self.months and (period := recognise_period(text)) and period.year > 99:
            month = (period.year - 1970) * 12 + period.month + period.months - 2
            day = float(month_ends(month)) if 1 <= period.month <= 12 else UNREADABLE
        if day == UNREADABLE:
            raise OptionError(f"{name}: {value!r} is not a date such as 2020-03-14.")
        return self.time_of(day) if name == "end" else self.time_of(day - 1) + 1


def months_of(days: Any) -> np.ndarray:
    """Return the months since 1970 in which some days since 1970 lie."""
    return month_numbers(np.asarray(days, np.int64))


def month_ends(months: Any) -> np.ndarray:
    """Return the last days, since 1970, of some months since 1970."""
    return last_days(np.asarray(months, np.int64)).astype(np.int64)
