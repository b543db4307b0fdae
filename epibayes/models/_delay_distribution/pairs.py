"""Pairs of events, each known to lie within a window of time."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.counts import DATE, Counts

COLUMNS = ["first_start", "first_end", "second_start", "second_end"]
_MARK = "pairs"


@dataclass(frozen=True, eq=False)
class Pairs:
    """The distinct rows of a line list.

    Attributes
    ----------
    windows : numpy.ndarray
        A row of `COLUMNS` for each, in days, from 1970 if they are dated. Day d is d to d + 1.
    counts : numpy.ndarray
        The cases in each row.
    names : tuple of str
        The two events, in the user's words.
    is_dated, in_days : bool
        Whether the times are dates, and whether the second event is recorded by whole days.
    notes, doubts : tuple of str
        What was made of the table, and which of that may bias the estimate.
    cutoff : float
        The time after which no second event could have been seen.
    """

    windows: np.ndarray
    counts: np.ndarray
    names: tuple[str, str] = ("first", "second")
    is_dated: bool = False
    in_days: bool = True
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    cutoff: float = np.inf

    @property
    def size(self) -> int:
        """The number of cases."""
        return int(self.counts.sum())

    @property
    def widths(self) -> np.ndarray:
        """The days in each first and each second window, as two rows."""
        return (self.windows[:, 1::2] - self.windows[:, ::2]).T.round(9)

    @property
    def naive(self) -> np.ndarray:
        """The days between the windows' midpoints: for two dates, their difference."""
        return self.windows @ np.array([-0.5, -0.5, 0.5, 0.5])

    @property
    def follow_up(self) -> np.ndarray:
        """The days from the middle of each first window to the cutoff."""
        return self.cutoff - self.windows[:, :2].mean(axis=1)

    def quantile(self, values: np.ndarray, level: Any) -> Any:
        """Return quantiles, over the cases, of a value for each row."""
        order = np.argsort(values)
        return values[order][np.searchsorted(self.counts[order].cumsum(), level * self.size)]

    def with_rows(self, windows: np.ndarray, counts: np.ndarray) -> "Pairs":
        """Return other rows, with equal ones added up."""
        distinct, totals = added_up(windows, counts)
        return replace(self, windows=distinct, counts=totals)

    def end_text(self, end: float) -> str:
        """Write the date or the day number that ends at this time."""
        if self.is_dated:
            return str(np.datetime64(int(end) - 1, "D"))
        return f"day {end - self.in_days:g}"

    def as_counts(self) -> Counts:
        """Return the cases by the day on which their first window begins."""
        days = np.floor(self.windows[:, 0]).astype(np.int64)
        values = np.bincount(days - days.min(), self.counts)
        every = days.min() + np.arange(len(values))
        dates = pd.Index(every.astype("datetime64[D]") if self.is_dated else every, name=DATE)
        name = f"{self.size:,} delays from {self.names[0]} to {self.names[1]}"
        return Counts(values, dates, 1, np.ones(len(values), np.int64), name)

    def to_frame(self) -> pd.DataFrame:
        """Return the plain form that a saved fit holds. It has no other column of the line list."""
        frame = pd.DataFrame(self.windows, columns=COLUMNS).assign(count=self.counts)
        kept = ("names", "is_dated", "in_days", "notes", "doubts")
        frame.attrs[_MARK] = {name: getattr(self, name) for name in kept}
        return frame

    @classmethod
    def from_frame(cls, frame: Any) -> "Pairs | None":
        """Undo `to_frame`; None for anything else."""
        if not (isinstance(frame, pd.DataFrame) and _MARK in frame.attrs):
            return None
        return cls(frame[COLUMNS].to_numpy(), frame["count"].to_numpy(), **frame.attrs[_MARK])


def added_up(rows: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows in order, and the sum of each one's weights."""
    order = np.lexsort(rows.T[::-1])
    rows = rows[order]
    starts = np.flatnonzero(np.append(True, (rows[1:] != rows[:-1]).any(axis=1)))
    return rows[starts], np.add.reduceat(weights[order].astype(float), starts)
