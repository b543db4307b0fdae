"""Put events and reports on one grid of slots, so that a delay is a difference of two slots."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from epibayes.data.notes import Notes, counted, listed
from epibayes.data.reader.reports.differences import Coverage
from epibayes.data.reader.reports.request import DAYS, Request
from epibayes.data.reader.reports.weeks import Weeks, usual_weekday

_WEEKDAYS = ("Thursday", "Friday", "Saturday", "Sunday", "Monday", "Tuesday", "Wednesday")
_LAST_DAYS = {"mmwr": 2, "iso": 3}  # remainders of 7; 1970 began on a Thursday
_MOST_STALE = 2


@dataclass(frozen=True)
class Grid:
    """Slots of `step` days. Slot 0 holds the last date and the last release, and others are below.

    Attributes
    ----------
    as_of, last_date : int
        The days since 1970 that label slot 0, for reports and for events.
    slack : int
        How many days after it is due a release may come: 3 if each goes to the nearest slot.
    closes : int
        The day on which the release of slot 0 is due. A holiday may have moved `as_of` off it.
    """

    step: int
    as_of: int
    last_date: int
    slack: int
    closes: int

    def of_events(self, days: Any) -> Any:
        """Return the slots of some events."""
        return -((self.last_date - days) // self.step)

    def of_reports(self, days: np.ndarray) -> np.ndarray:
        """Return the slots of some reports."""
        return np.minimum(-((self.closes + self.slack - days) // self.step), 0)

    def dates(self, slots: Any) -> Any:
        """Return the days that label the events of some slots."""
        return self.last_date + self.step * slots

    def releases(self, slots: Any) -> Any:
        """Return the days that label the reports of some slots."""
        return self.as_of + self.step * slots


def weekday_name(day: int) -> str:
    """Name the weekday of a day since 1970."""
    return _WEEKDAYS[day % 7]


def lay_out(
    days: np.ndarray, weeks: Weeks | None, coverage: Coverage | None, request: Request, notes: Notes
) -> Grid:
    """Return the grid for reports that came on some sorted days."""
    as_of = int(days[-1] if request.as_of is None else request.last_day)
    if weeks is None and request.step != 7:
        return Grid(1, as_of, as_of, 0, as_of)
    weekday, share = usual_weekday(days)
    is_seldom = len(days) < 2 or np.median(np.diff(days)) >= 6
    closes, slack = as_of, 0
    if is_seldom and (coverage is not None or (weeks is not None and share >= 0.5)):
        # A release a week: one that a holiday moves is still that week's.
        as_of -= (as_of - int(days[-1])) % 7
        closes, slack = as_of + (weekday - as_of + 3) % 7 - 3, 3
        if share < 1:
            notes.say(
                "The releases came on different weekdays. Each is dated by the "
                f"{weekday_name(as_of)} of its week, as the last one is."
            )
    elif share < 1:
        notes.say(
            f"Reports are added up into weeks that end on {weekday_name(as_of)}, as as_of does."
        )
    if weeks is not None:
        ended = closes - weeks.to_end
        notes.say("The counts are weekly, and each week keeps the date that it has in the file.")
        return Grid(7, as_of, ended - (ended - weeks.weekday) % 7, slack, closes)
    newest = as_of
    if coverage is not None and not coverage.omits_zeros:
        newest -= int(coverage.days[-1] - coverage.newest[-1])
    last = newest - (newest - _LAST_DAYS.get(request.options.weeks or "", newest)) % 7
    notes.say(f"Days are added up into weeks, each dated by its last day, a {weekday_name(last)}.")
    return Grid(7, as_of, last, slack, closes)


def place_releases(
    grid: Grid, coverage: Coverage, is_summed: bool, notes: Notes
) -> tuple[Grid, np.ndarray]:
    """Return the slot of each release, on a grid that ends at the last date they can cover.

    A release belongs to the last date that it holds whole, however long after that it came out.
    `is_summed` if days are added up into weeks.
    """
    by_date = grid.of_reports(coverage.days)
    newest = coverage.newest
    if not grid.slack:  # the last release of a slot stands for it
        newest = newest[np.searchsorted(by_date, by_date, side="right") - 1]
    reach = (newest - grid.last_date) // grid.step if is_summed else grid.of_events(newest)
    reach = np.minimum(reach, by_date)
    slots = by_date - (by_date - reach).min()
    if not coverage.omits_zeros:
        # Releases go on revising a series that has ended, and keep their own dates then.
        is_over = reach == reach[-1]
        ended = is_over & (np.ptp(by_date[is_over]) > _MOST_STALE)
        slots = np.where(ended, reach + by_date - by_date[is_over][0], reach)
        if (stale := (np.diff(slots) == 0) & (np.diff(by_date) > 0)).any():
            notes.doubt(
                "stale",
                f"The release of {listed(coverage.days[1:][stale], DAYS.label, most=3)} holds no "
                "new date, and is read as a correction of the one before it.",
            )
    behind = int(by_date[-1] - slots[-1])
    grid = replace(grid, last_date=grid.last_date - behind * grid.step)
    if grid.as_of > grid.last_date:
        notes.say(
            f"A release comes {counted(grid.as_of - grid.last_date, 'day')} after the last date "
            "that it covers, whose delay is then 0."
        )
    return grid, slots + behind
