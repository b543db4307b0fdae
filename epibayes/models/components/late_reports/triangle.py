"""A reporting triangle as the model takes it: cut at the longest delay, with no negative cell."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.counts import DATE, Counts, as_counts
from epibayes.data.gridding import label
from epibayes.data.reports import REPORT_DATE, STRATUM, Reports
from epibayes.errors import DataError, OptionError, check_whole

_LEAST_WINDOW = 80
# The default longest delay is the one by which this proportion is reported, up to so many steps.
_COVERED, _LONGEST_DEFAULT = 0.99, 60
# A step of the chain ladder needs so many reports, or a tenth of all, lest one slow case set it.
_FEWEST = 50
_MOST_DELAYS, _MOST_CELLS = 366, 200_000


@dataclass(frozen=True, eq=False)
class Triangle:
    """The reports of each date up to `max_delay`.

    Attributes
    ----------
    reports : Reports
    max_delay : int
        In the reports' steps.
    window : int
        How many of the latest dates the delay is learned from. All earlier ones are complete.
    """

    reports: Reports
    max_delay: int
    window: int

    @classmethod
    def of(cls, reports: Any, max_delay: Any, window: Any) -> "Triangle":
        """Check the options, and choose those that are not given."""
        if not isinstance(reports, Reports):
            raise OptionError(
                f"A nowcast needs counts by the dates of both event and report, not a "
                f"{type(reports).__name__}. Read them with read_reports (epibayes nowcast)."
            )
        if max_delay is None:
            shares = empirical_shares(reports)
            max_delay = np.clip(np.searchsorted(shares, _COVERED), 1, _LONGEST_DEFAULT)
        max_delay = check_whole("max_delay", max_delay, 1, _MOST_DELAYS)
        if window is None:
            window = max(2 * max_delay, _LEAST_WINDOW)
        most = _MOST_CELLS // (max_delay + 1) + max_delay
        window = check_whole("window", window, max_delay + 1, most)
        window += int(np.argmax(reports.released[::-1]))  # the dates since the last release
        triangle = cls(reports, max_delay, min(window, len(reports.dates)))
        triangle._check()
        return triangle

    def _check(self) -> None:
        if not np.nansum(self.cells):
            since = label(self.dates[0])
            raise DataError(
                f"Nothing is reported of the dates from {since}, so there is no nowcast."
            )
        if not np.any((~np.isnan(self.cells)).sum(axis=2) > 1):
            raise DataError(
                f"No date has two releases within max_delay ({self.max_delay}), so the reports "
                "say nothing of the delay. Give more releases, or a longer max_delay."
            )

    @property
    def dates(self) -> pd.DatetimeIndex:
        """Those of the window."""
        return self.reports.dates[-self.window :]

    @property
    def strata(self) -> int:
        """How many there are."""
        return len(self.reports.strata)

    @property
    def unit(self) -> str:
        """That of the delays."""
        return "day" if self.reports.step == 1 else "week"

    @property
    def week(self) -> int:
        """How many dates a week has."""
        return 7 // self.reports.step

    @property
    def lately(self) -> int:
        """How many of the latest dates are judged together: a week's, and at least two."""
        return min(max(self.week, 2), self.window)

    @property
    def days(self) -> np.ndarray:
        """The days from a date to its release at each delay."""
        return self.reports.lag + self.reports.step * np.arange(self.max_delay + 1.0)

    @cached_property
    def _known(self) -> np.ndarray:
        """The counts known at each delay. A missed last release gives way to the next one."""
        reports, last = self.reports, self.max_delay
        known, out = reports.cumulative(last), np.flatnonzero(reports.released)
        following = np.searchsorted(out, np.arange(len(reports.dates)) + last)
        closed = np.flatnonzero(following < len(out))
        ends = np.append(out, -1)[following]
        (strata, at, delays), totals = reports.cells, np.zeros(known.shape[:2])
        kept = at + delays <= ends[at]
        np.add.at(totals, (strata[kept], at[kept]), reports.table["count"].to_numpy()[kept])
        known[:, closed, last] = totals[:, closed]
        return known

    @cached_property
    def _corrected(self) -> np.ndarray:
        """`_known`, with each downward revision taken out of the latest reports before it."""
        lowest = np.fmin.accumulate(self._known[..., ::-1], axis=2)[..., ::-1]
        return np.where(np.isnan(self._known), np.nan, np.maximum(lowest, 0))

    @cached_property
    def cells(self) -> np.ndarray:
        """New reports by stratum, date of the window and delay; NaN where there was no release."""
        known = self._corrected[:, -self.window :]
        filled = np.nan_to_num(np.fmax.accumulate(known, axis=2))
        return np.where(np.isnan(known), np.nan, np.diff(filled, prepend=0))

    @property
    def seen(self) -> np.ndarray:
        """By date of the window and delay, whether a release has covered it."""
        released = ~np.isnan(self.cells[0])
        return np.logical_or.accumulate(released[:, ::-1], axis=1)[:, ::-1]

    def so_far(self, dates: int | None = None) -> list[Counts]:
        """Return each stratum's counts within `max_delay`, on all dates or the latest so many."""
        totals, reports = np.fmax.reduce(self._corrected, axis=2), self.reports
        names = [f"{reports.name}, {name}" for name in reports.strata]
        names = names if reports.is_split else [reports.name]
        series = (
            pd.Series(row, reports.dates, name=n) for row, n in zip(totals, names, strict=True)
        )
        return [as_counts(own.iloc[-(dates or 0) :], minimum=0) for own in series]

    @property
    def revised_down(self) -> float:
        """The proportion of recent reports that downward revisions, however late, took back."""
        table = self.reports.since(len(self.reports.dates) - self.window).table["count"]
        return float(-table[table < 0].sum() / table[table > 0].sum())

    @property
    def latest(self) -> np.ndarray:
        """All that is reported so far, by stratum and date. No count is missing or below 0."""
        return self.reports.latest().fillna(0).clip(lower=0).to_numpy().T

    def with_cells(self, cells: np.ndarray) -> Reports:
        """Return reports of the window that hold other new reports where these have a release."""
        reports = self.reports.since(len(self.reports.dates) - self.window)
        strata, at, delays = np.nonzero(np.nan_to_num(cells))
        out = np.flatnonzero(reports.released)
        steps_back = self.window - 1 - out[np.searchsorted(out, at + delays)]
        table = {
            STRATUM: np.array(reports.strata)[strata],
            DATE: reports.dates[at],
            REPORT_DATE: reports.as_of - pd.to_timedelta(steps_back * reports.step, unit="D"),
            "count": cells[strata, at, delays],
        }
        return replace(reports, table=pd.DataFrame(table), notes=())


def empirical_shares(reports: Reports) -> np.ndarray:
    """Return the proportion reported by each delay, of what the longest delay yet seen brings.

    This is the chain ladder, which allows for right truncation, over all strata and the latest
    year of dates or so. A downward revision counts as a report too, as it changes the count.
    """
    recent = reports.since(len(reports.dates) - _MOST_DELAYS)
    recent = replace(recent, table=recent.table.assign(count=abs(recent.table["count"])))
    longest = int(recent.cells[2].max(initial=0))
    known = pd.DataFrame(recent.cumulative(longest).sum(axis=0))
    # The reports of missed releases are put at the next one's delay.
    filled = known.ffill(axis=1).where(known.bfill(axis=1).notna()).to_numpy()
    both = ~np.isnan(filled[:, :-1] + filled[:, 1:])
    before, after = (
        np.where(both, part, 0).sum(axis=0) for part in (filled[:, :-1], filled[:, 1:])
    )
    fewest = min(_FEWEST, recent.table["count"].sum() / 10)
    ratios = np.divide(before, after, out=np.ones(longest), where=after > fewest)
    return np.minimum(np.append(np.cumprod(ratios[::-1])[::-1], 1), 1)
