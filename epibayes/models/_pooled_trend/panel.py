"""Counts of many regions on one grid, split into a shared level and each region's own.

A "week" in this package is one interval, which may also be a month, a quarter or a year.
"""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.counts import Counts, as_reported
from epibayes.data.gridding import label
from epibayes.data.months import MONTH_DAYS
from epibayes.errors import DataError, warn

# Keeps a count of 0 off the steep end of the fourth root.
_OFFSET = 0.5
# Above this weekly count, chance matters less than real swings, and regions weigh about the same.
_LARGE_REGION = 30.0
_FEWEST_WEEKS = 6
# Past a quarter, one count is hardly more like the next than it is like any other.
_MOST_WEEKS = 13


def months_in(counts: Counts) -> int:
    """Return the months in an interval, dated or numbered; 0 for any other kind of interval."""
    return counts.months or {"month": 1, "year": 12}.get(counts.unit, 0) * counts.stride


def weekly_counts(series: Any) -> Counts:
    """Check one region's counts."""
    counts = as_reported(series)
    # A revision or a total over a gap is not the count of its own week.
    values = np.where((counts.values < 0) | (counts.spans > 1), np.nan, counts.values)
    if np.isfinite(values).sum() < 2:
        raise DataError("The series is too short: it has fewer than 2 counts.")
    suits = counts.step == 7 or months_in(counts)
    if (counts.is_dated or counts.unit != "day") and not suits:
        summed = "forecast_quantiles and backtest add days up into weeks; " * counts.is_dated
        raise DataError(
            "pooled_trend needs weekly counts, or those of months or years, and these come every "
            f"{counts.interval}. {summed}renewal fits them as they are."
        )
    if not suits and getattr(series, "attrs", {}).get("unit") == "day":
        warn(
            "The counts are numbered by day, but pooled_trend takes each for a week's. If they are "
            "weeks, read them with unit='week' (--unit week). If not, give them dates."
        )
    return replace(counts, values=values, spans=np.ones_like(counts.spans))


def plural(counts: Counts) -> str:
    """Name the intervals: "weeks", "months" and so on."""
    if not months_in(counts):
        return "weeks"
    return "intervals" if " " in counts.interval else f"{counts.interval}s"


@dataclass(frozen=True, eq=False)
class Panel:
    """Levels by week and region, up to the last week in which anything was observed.

    A level is the fourth root of a count over its region's mean count, so 1 is an average week.

    Attributes
    ----------
    sizes, weights : numpy.ndarray
        Each region's mean count, and its weight in the shared level.
    shared : numpy.ndarray
        The weighted mean level of each week.
    own : numpy.ndarray
        What each region's level adds to that. Over a blank it stays as it was.
    seen : numpy.ndarray
        Whether each count was observed.
    years : numpy.ndarray
        The time of each week, in years.
    grid : Counts
        Any series on the dates of the table that was split.
    """

    sizes: np.ndarray
    weights: np.ndarray
    shared: np.ndarray
    own: np.ndarray
    seen: np.ndarray
    years: np.ndarray
    grid: Counts

    @classmethod
    def of(cls, table: pd.DataFrame, grid: Counts | None = None) -> "Panel":
        """Split a table of counts with a row for each of the grid's dates and a column a region."""
        grid = grid or as_reported(pd.Series(0, table.index))
        table = table.div(grid.relative_lengths, axis=0).loc[: table.last_valid_index()]
        seen = table.notna().to_numpy()
        known = seen.any(axis=1)
        if (known[1:] & known[:-1])[2:].sum() < _FEWEST_WEEKS - 3:
            raise DataError(
                f"The series is too short: pooled_trend needs {_FEWEST_WEEKS} {plural(grid)} in a "
                f"row, and has {known.sum()} {plural(grid)} up to {label(table.index[-1])}."
            )
        if not table.any(axis=None):
            raise DataError("All counts are zero, so there is no epidemic to fit.")
        sizes = table.mean().to_numpy() + _OFFSET
        weights = 1 / (1 / sizes + 1 / _LARGE_REGION)
        weights /= weights.sum()
        shared, own = _split(((table.to_numpy() + _OFFSET) / sizes) ** 0.25, seen, weights)
        if isinstance(table.index, pd.DatetimeIndex):
            days = (table.index - pd.Timestamp(0)).days.to_numpy()
        else:
            days = (months_in(grid) * MONTH_DAYS or 7) * np.arange(len(table))
        return cls(sizes, weights, shared, own, seen, days / 365.25, grid)

    @property
    def days(self) -> float:
        """The mean length of an interval."""
        return months_in(self.grid) * MONTH_DAYS or 7

    @property
    def pace(self) -> float:
        """How many weeks' worth of change an interval brings."""
        return min(self.days / 7, _MOST_WEEKS)

    @property
    def floors(self) -> np.ndarray:
        """Each region's level at a count of 0."""
        return (_OFFSET / self.sizes) ** 0.25

    @property
    def usual_own(self) -> np.ndarray:
        """Each region's mean own level up to each week.

        The mean of all weeks would not do: a series always returns to a mean that includes its
        own future, and the fit would learn a pull that forecasts do not have.
        """
        return self.own.cumsum(axis=0) / np.arange(1, len(self.own) + 1)[:, None]

    def is_telling(self, weeks: np.ndarray) -> np.ndarray:
        """Tell whether the change into each week is known, and is not from all zeros to all zeros.

        A long run of those would shrink the noise to nothing.
        """
        above_zero = self.seen & ~np.isclose(self.shared[:, None] + self.own, self.floors)
        known, some = (np.count_nonzero(part, axis=1) > 0 for part in (self.seen, above_zero))
        return known[weeks] & known[weeks - 1] & (some[weeks] | some[weeks - 1])

    def counts_of(self, levels: Any, sizes: Any = None) -> Any:
        """Turn positive levels into counts of a mean interval, not yet rounded or cut at 0."""
        return levels**4 * (self.sizes if sizes is None else sizes) - _OFFSET


def _split(
    levels: np.ndarray, seen: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Chain the shared level from week to week, so that a region's coming or going is no jump."""
    shared, own = np.full(len(levels), np.nan), np.full(levels.shape, np.nan)
    latest = np.full(levels.shape[1], np.nan)
    for week, present in enumerate(seen):
        if present.any():
            linked = present & ~np.isnan(latest)
            voters = linked if linked.any() else present
            implied = levels[week] - np.nan_to_num(latest)
            shared[week] = np.average(implied[voters], weights=weights[voters])
            latest = np.where(present, levels[week] - shared[week], latest)
        own[week] = latest
    shared = pd.Series(shared).interpolate(limit_direction="both").to_numpy()
    return shared, pd.DataFrame(own).bfill().to_numpy()
