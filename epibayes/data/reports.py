"""The reporting triangle: counts by the date of their event and the date of their report."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.counts import DATE
from epibayes.data.gridding import label
from epibayes.errors import OptionError

STRATUM, DELAY, REPORT_DATE = "stratum", "delay", "report_date"


@dataclass(frozen=True, eq=False)
class Reports:
    """A reporting triangle, as `read_reports` gives it.

    Attributes
    ----------
    table : pandas.DataFrame
        The columns ``stratum``, ``date``, ``report_date`` and ``count``. A count is the change that
        a release made, so it is negative for a downward revision. Zeros are left out.
    dates : pandas.DatetimeIndex
        Every date of an event up to the last that could have been reported, `step` days apart.
    releases : pandas.DatetimeIndex
        The dates on which reports came out. They lie whole steps before `as_of`, and hold every
        ``report_date``. The first after a gap holds all that the missed ones would have held.
    as_of : pandas.Timestamp
        When the data were taken. A report of that date has a delay of 0 for the last of `dates`.
    step : int
        1 for daily reports and 7 for weekly ones. Delays are in steps.
    strata : tuple of str
        Their names; for a triangle that is not split, its `name` alone.
    name : str
        What is counted, in the user's words.
    notes : tuple of str
        What was made of the file.
    """

    table: pd.DataFrame
    dates: pd.DatetimeIndex
    releases: pd.DatetimeIndex
    as_of: pd.Timestamp
    step: int
    strata: tuple[str, ...]
    name: str
    notes: tuple[str, ...] = ()

    @property
    def attrs(self) -> dict[str, Any]:
        """Its notes, where a series has them."""
        return {"notes": list(self.notes)}

    @property
    def is_split(self) -> bool:
        """Whether it has strata."""
        return self.strata != (self.name,)

    def _steps(self, dates: Any, last: pd.Timestamp) -> np.ndarray:
        days = np.asarray((pd.DatetimeIndex(dates) - last).days)
        return days // self.step + len(self.dates) - 1

    @property
    def cells(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The position of the stratum, that of the date, and the delay of each row of `table`."""
        at = self._steps(self.table[DATE], self.dates[-1])
        delays = self._steps(self.table[REPORT_DATE], self.as_of) - at
        return pd.Index(self.strata).get_indexer(self.table[STRATUM]), at, delays

    @property
    def released(self) -> np.ndarray:
        """For each of `dates`, whether the release that gives it a delay of 0 came out."""
        return np.isin(np.arange(len(self.dates)), self._steps(self.releases, self.as_of))

    def cumulative(self, max_delay: int) -> np.ndarray:
        """Return the counts known at each delay, by stratum, date and delay from 0 to `max_delay`.

        They are NaN where there has been no release at that delay.
        """
        (strata, at, delays), size = self.cells, len(self.dates)
        changes, kept = np.zeros((len(self.strata), size, max_delay + 1)), delays <= max_delay
        np.add.at(changes, (strata[kept], at[kept], delays[kept]), self.table["count"][kept])
        released = np.append(self.released, np.zeros(max_delay, bool))
        is_known = released[np.add.outer(np.arange(size), np.arange(max_delay + 1))]
        return np.where(is_known, changes.cumsum(axis=2), np.nan)

    def latest(self) -> pd.DataFrame:
        """Return the counts reported so far, by date, with a column for each stratum.

        A date that no release has yet covered is NaN.
        """
        strata, at, _ = self.cells
        totals = np.zeros((len(self.dates), len(self.strata)))
        np.add.at(totals, (at, strata), self.table["count"])
        totals[self._steps(self.releases[-1:], self.as_of)[0] + 1 :] = np.nan
        return pd.DataFrame(totals, self.dates, list(self.strata))

    def known_at(self, as_of: Any) -> "Reports":
        """Return the triangle as it stood on an earlier date."""
        steps = -((pd.Timestamp(as_of) - self.as_of).days // self.step)
        then = self.as_of - pd.Timedelta(days=steps * self.step)
        if not (0 <= steps < len(self.dates) and self.releases[0] <= then):
            raise OptionError(
                f"as_of must lie from {label(self.releases[0])} to {label(self.as_of)}, the "
                "dates that these reports cover."
            )
        table = self.table[self.table[REPORT_DATE] <= then].reset_index(drop=True)
        dates, releases = self.dates[: len(self.dates) - steps], self.releases
        return replace(
            self, table=table, dates=dates, releases=releases[releases <= then], as_of=then
        )

    def since(self, position: int) -> "Reports":
        """Return the triangle from one of its dates on, by that date's position."""
        dates = self.dates[max(position, 0) :]
        table = self.table[self.table[DATE] >= dates[0]].reset_index(drop=True)
        return replace(self, table=table, dates=dates)

    def to_dict(self) -> dict[str, Any]:
        """Return the fields, from which ``Reports(**fields)`` makes it again."""
        return dict(vars(self))
