"""The day of every row (or column), the window that is asked for, and mistyped years."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from epibayes.data import limits
from epibayes.data.notes import Notes, quoted
from epibayes.data.reader.dates import parsing
from epibayes.data.reader.dates.axis import Axis
from epibayes.data.reader.dates.intervals import interval_ends
from epibayes.data.reader.dates.parsing import FIRST_DAY, LAST_DAY, UNREADABLE
from epibayes.data.reader.dates.time_columns import TimeColumns
from epibayes.data.reader.dates.written import place_in, read_written
from epibayes.data.reader.options import Options
from epibayes.data.reader.table.cells import Cells
from epibayes.data.reader.table.text_table import Table
from epibayes.errors import DataError, OptionError

_YEAR = 365.25
_STRAY_YEARS = 5


@dataclass(frozen=True, eq=False)
class Timeline:
    """A time on the axis for each row of a table, or for each day column of a wide one.

    `names` are the columns that give it, and `window` the options that can leave a date out.
    """

    axis: Axis
    names: list[str]
    days: np.ndarray
    cells: Cells
    place: Callable[[int], str]
    window: str = "start= or end= (--start, --end)"

    def keep(self, chosen: np.ndarray) -> "Timeline":
        """Return the timeline of the rows in a mask."""
        if chosen.all():
            return self
        rows = np.flatnonzero(chosen)
        cells = Cells(self.cells.codes[rows], self.cells.distinct)
        return replace(self, days=self.days[rows], cells=cells, place=lambda i: self.place(rows[i]))

    def outside(self, options: Options) -> np.ndarray:
        """Mark the days that play no part in the window that is asked for."""
        late = (self.days > self.axis.end) & (self.days != UNREADABLE)
        return late if options.needs_history else late | (self.days < self.axis.start)

    def lengths(self, groups: np.ndarray, is_shared: bool) -> np.ndarray:
        """Count the intervals in the window for each group of rows, before any is laid out.

        With `is_shared` all have the same dates. A span past its own limit counts for nothing.
        """
        axis, days = self.axis, self.days
        inside = np.isfinite(days) & (days >= axis.start) & (days <= axis.end)
        first, last = np.full((2, groups.max() + 1), [[np.inf], [-np.inf]])
        np.minimum.at(first, groups[inside], days[inside])
        np.maximum.at(last, groups[inside], days[inside])
        is_read = (last >= first) & (axis.in_days(last - first) <= limits.MAX_SPAN_YEARS * _YEAR)
        first, last = first[is_read], last[is_read]
        if is_shared and is_read.any():  # a few regions may yet be left out for a mistyped year
            first[:], last[:] = np.quantile(first, 0.01), np.quantile(last, 0.99)
        return ((last - first) // axis.step + 1).astype(int)

    def distinct_days(self, rows: np.ndarray, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
        """Return the sorted days of some dated rows and each row's position among them."""
        days = self.days[rows]
        if (unreadable := days == UNREADABLE).any():
            row = int(rows[unreadable.argmax()])
            if self.axis.dated:
                raise parsing.not_a_date(self.place(row), self.cells.text_at(row))
            raise DataError(f"{self._cite(row)} is not a whole day or week number.")
        whole = days.astype(np.int64)
        first = whole.min()
        if (whole[1:] > whole[:-1]).all():
            distinct, positions = whole, np.arange(len(whole))
        elif whole.max() - first > 20 * len(whole) + 1000:
            distinct, positions = np.unique(whole, return_inverse=True)
        else:  # counting is linear, where sorting is not
            seen = np.bincount(whole - first) > 0
            distinct, positions = np.flatnonzero(seen) + first, (seen.cumsum() - 1)[whole - first]
        self._check_span(distinct, lambda day: self._cite(rows[np.argmax(days == day)]), notes)
        return distinct, positions

    def nothing_in_window(self, source: str, rows: np.ndarray | slice) -> DataError:
        """Build the error for some rows of which ``start`` and ``end`` leave none."""
        days = self.days[rows][np.isfinite(self.days[rows])]
        if not len(days):
            return DataError(f"{source} has no dated row among those chosen.")
        return DataError(
            f"{source} has no dates from start to end (--start, --end): its dates run from "
            f"{self.axis.label(days.min())} to {self.axis.label(days.max())}."
        )

    def _cite(self, row: int) -> str:
        return f"{self.place(row)}: {quoted(self.cells.text_at(row))}"

    def _check_span(self, days: np.ndarray, cite: Callable[[int], str], notes: Notes) -> None:
        """Name a mistyped year before it is filled out into centuries of blanks."""
        advice = f"Is it mistyped? Correct it, or leave it out with {self.window}."
        for day in (days[0], days[-1]):
            if self.axis.dated and not FIRST_DAY <= self.axis.last_days(day) <= LAST_DAY:
                raise DataError(
                    f"{cite(day)} is not between the years {limits.FIRST_YEAR} and "
                    f"{limits.LAST_YEAR}. {advice}"
                )
        if len(days) < 2:
            return
        before = int((days[1:] - days[:-1]).argmax()) + 1
        gap, span = map(self.axis.in_days, (days[before] - days[before - 1], days[-1] - days[0]))
        stray = days[before - 1] if before < len(days) - before else days[before]
        is_alone = min(before, len(days) - before) <= max(2, len(days) // 20) and gap > span - gap
        if (
            gap < max(180, self.axis.in_days(2 * self.axis.months))
            and span <= limits.MAX_SPAN_YEARS * _YEAR
        ):
            return
        distance = f"{gap / _YEAR:.0f} years" if gap > 2 * _YEAR else f"{gap:.0f} days"
        found = f"{cite(stray)} lies {distance if self.axis.dated else gap} from the other dates."
        if is_alone and gap > _STRAY_YEARS * _YEAR:
            raise DataError(f"{found} {advice}")
        if span > limits.MAX_SPAN_YEARS * _YEAR:
            raise DataError(
                f"{cite(stray)}: the dates run from {self.axis.label(days[0])} to "
                f"{self.axis.label(days[-1])}, past the limit of {limits.MAX_SPAN_YEARS} years. "
                + advice
            )
        if is_alone:
            notes.doubt("stray date", f"{found} {advice}")


def read_timeline(
    table: Table, time: TimeColumns, labels: list[str], options: Options, notes: Notes
) -> Timeline:
    """Give each count the time at which its interval ends. `labels` split or filter the table."""
    written = read_written(table, time, labels, options, notes)
    times, axis = written.times, Axis(written.dated, written.unit)
    if written.dated:
        if options.unit in ("day", "week") or (options.unit and written.unit == "week"):
            raise OptionError(
                f"unit= (--unit) is for counts that are numbered, or dated by month or year, but "
                f"{table.source} has dates that give their own step. Leave it out."
            )
        times, axis = interval_ends(written, time, options, notes)
    days, place = times[written.cells.codes], place_in(table, time)
    return Timeline(axis.within(options), written.names, days, written.cells, place)
