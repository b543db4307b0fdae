"""The reporting triangle: counts by the date of their event and the date of their report."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.counts import DATE
from epibayes.data.gridding import label
from epibayes.data.notes import counted, listed, quoted
from epibayes.errors import DataError, OptionError, check_choice, check_whole
from epibayes.text import terminal_text

STRATUM, DELAY, REPORT_DATE = "stratum", "delay", "report_date"


@dataclass(frozen=True, eq=False, repr=False)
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
    dated_by : {"end", "start"}
        Which of its days a week's date is.
    """

    table: pd.DataFrame
    dates: pd.DatetimeIndex
    releases: pd.DatetimeIndex
    as_of: pd.Timestamp
    step: int
    strata: tuple[str, ...]
    name: str
    notes: tuple[str, ...] = ()
    dated_by: str = "end"

    def __post_init__(self) -> None:
        if fault := self._fault():
            raise DataError(f"These are not the fields of a reporting triangle: {fault}.")

    def _fault(self) -> str | None:
        """Name the first thing that would put a count in the wrong cell, or in none."""
        if self.step not in (1, 7):
            return f"step must be 1 or 7, not {self.step!r}"
        if not {STRATUM, DATE, REPORT_DATE, "count"} <= set(self.table.columns):
            return "table needs the columns stratum, date, report_date and count"
        if not len(self.dates) or ((self.dates[1:] - self.dates[:-1]).days != self.step).any():
            return "dates must rise by one step at a time"
        before = np.asarray((self.as_of - self.releases).days)
        if not len(before) or before[-1] < 0 or (before % self.step).any():
            return "releases must lie whole steps before as_of"
        if (np.diff(before) >= 0).any() or len(set(self.strata)) < len(self.strata):
            return "releases must rise, and strata differ"
        for column, known in (
            (STRATUM, self.strata),
            (DATE, self.dates),
            (REPORT_DATE, self.releases),
        ):
            if not self.table[column].isin(known).all():
                return f"table has a {column} that the other fields lack"
        if (self.cells[2] < 0).any():
            return "table has a report before its date"
        return None

    def __repr__(self) -> str:
        noun = "day" if self.step == 1 else "week"
        lines = [
            f"Reports of {quoted(self.name)} as of {label(self.as_of)}: "
            f"{self.table['count'].sum():,.0f} so far",
            f"  dates     {counted(len(self.dates), noun)}, {label(self.dates[0])} to "
            f"{label(self.dates[-1])}",
            f"  releases  {len(self.releases):,}, {label(self.releases[0])} to "
            f"{label(self.releases[-1])}",
            *([f"  strata    {listed(self.strata)}"] if self.is_split else []),
            *(f"  - {terminal_text(note)}" for note in self.notes),
        ]
        return "\n".join(lines)

    @property
    def attrs(self) -> dict[str, Any]:
        """Its notes, where a series has them."""
        return {"notes": list(self.notes)}

    @property
    def is_split(self) -> bool:
        """Whether it has strata."""
        return self.strata != (self.name,)

    @property
    def lag(self) -> int:
        """The days from a date to the release that gives it a delay of 0."""
        return (self.as_of - self.dates[-1]).days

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

    def to_frame(
        self, max_delay: int | None = None, *, cumulative: bool = False, stratum: str | None = None
    ) -> pd.DataFrame:
        """Return the triangle with a row for each date and a column for each delay.

        Parameters
        ----------
        max_delay : int, optional
            The last delay, in steps. By default it is the longest at which a count changed.
        cumulative : bool
            Give the count known at each delay, and not the change since the release before.
        stratum : str, optional
            The one to give. By default the rows of a split triangle are by stratum and date.

        Returns
        -------
        pandas.DataFrame
            NaN where there has been no release at that delay.
        """
        if max_delay is None:
            max_delay = int(self.cells[2].max(initial=0))
        known = self.cumulative(check_whole("max_delay", max_delay, 0))
        frame = pd.DataFrame(
            known.reshape(-1, known.shape[2]),
            pd.MultiIndex.from_product([self.strata, self.dates], names=[STRATUM, DATE]),
            pd.RangeIndex(known.shape[2], name=DELAY),
        )
        if not cumulative:
            frame -= frame.ffill(axis=1).shift(axis=1).fillna(0)
        if stratum is None:
            return frame if self.is_split else frame.droplevel(STRATUM)
        check_choice(STRATUM, stratum, self.strata)
        return frame.loc[[stratum]].droplevel(STRATUM)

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
