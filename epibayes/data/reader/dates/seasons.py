"""Week or month numbers that run through the turn of a year, as from week 40 to week 39."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from epibayes.data.notes import quoted
from epibayes.data.reader.dates.forms import season_year
from epibayes.data.reader.table.selection import codes_of
from epibayes.data.reader.table.text_table import Table
from epibayes.errors import DataError


class _Year(NamedTuple):
    """The numbers that one year has, and those that can open a season or be its last."""

    most: int
    latest_opening: int
    usual_close: int
    advice: str

    @property
    def near(self) -> int:
        """The longest step between neighbouring rows that is no gap."""
        return self.most // 12


_YEARS = {
    "week": _Year(53, 45, 39, ". Give each row its year in a column 'year', or write 2020-W01"),
    "month": _Year(12, 10, 9, ". Give each row its year in a column 'year', or write 2020-01"),
    "day": _Year(366, 0, 0, ". Write dates, or number the days on from the first"),
}


class Season(NamedTuple):
    """Numbers below `opening` belong to the second year."""

    opening: int
    unit: str


def season_column(table: Table) -> str | None:
    """Return the column whose labels each name two years, as 2023/24 does."""
    for name in table.of_kind(list(table.columns)[:100], "text"):
        if all(season_year(text) is not None for text in table.sample(name)):
            return name
    return None


def find_season(
    numbers: np.ndarray,
    unit: str | None,
    labels: Callable[[], np.ndarray],
    place: Callable[[int], str],
) -> Season | None:
    """Find where the numbers of one series start again; refuse that unless it makes one season.

    `labels` gives a code for the series of each number. `unit` is None if nothing names it.
    """
    rows = np.flatnonzero(np.isfinite(numbers))
    known = numbers[rows]
    if len(rows) < 3 or known.min() < 0:
        return None
    top = known.max()
    unit = unit or ("month" if top == 12 else "week" if 51 <= top <= 53 else "day")
    if unit not in _YEARS or top > (year := _YEARS[unit]).most:
        return None
    if unit == "day" and 28 <= top <= 31:
        year = year._replace(most=31)
    leap = year.most - 3 * year.near
    if not (np.abs(np.diff(known)) >= leap).any():
        return None
    series = labels()[rows]
    order = np.argsort(series, kind="stable")
    rows, known, series = rows[order], known[order], series[order]
    steps = np.diff(known) * (series[1:] == series[:-1])
    if np.median(steps[steps != 0] if steps.any() else 0) < 0:  # the latest comes first
        rows, known, series, steps = rows[::-1], known[::-1], series[::-1], -steps[::-1]
    turns = np.flatnonzero(steps <= -leap)
    is_orderly = np.count_nonzero(steps < 0) - len(turns) <= np.count_nonzero(steps) / 10
    if not len(turns) or not is_orderly:
        return None
    is_turning = np.isin(series, series[turns])
    turned = np.r_[0, np.cumsum(steps <= -leap)]
    opens = np.r_[True, series[1:] != series[:-1]]
    turned -= np.maximum.accumulate(np.where(opens, turned, 0))
    opening = known[is_turning & (turned == 0)].min()
    if turned.max() > 1 or known[turned > 0].max() >= opening or opening > year.latest_opening:
        raise starts_again(place(int(rows[turns[0] + 1])), unit)
    return Season(int(opening), unit)


def starts_again(place: str, unit: str) -> DataError:
    """Build the error for numbers whose year cannot be told."""
    return DataError(f"{place}: the {unit} numbers start again{_YEARS[unit].advice}.")


def unordered_season(numbers: np.ndarray, unit: str, source: str, column: str) -> Season:
    """Find the opening of seasons whose rows do not pass from one year into the next."""
    year, known = _YEARS[unit], np.unique(numbers[np.isfinite(numbers)])
    if known[0] > year.most / 2 or known[-1] <= year.usual_close:
        return Season(int(known[0] if known[0] > year.most / 2 else year.usual_close + 1), unit)
    if (gaps := np.diff(known)).max() > year.near:
        return Season(int(known[gaps.argmax() + 1]), unit)
    raise DataError(
        f"{source}: {quoted(column)} names two years, and nothing shows which {unit}s lie in "
        f"each. Put the rows in the order of time, or give each its year in a column 'year'."
    )


def series_codes(table: Table, times: np.ndarray, time_columns: list[str]) -> np.ndarray:
    """Number the series of a long table, by its year and the labels that recur at most times."""
    most = 2 * len(table) / len(np.unique(times))
    names = [name for name in list(table.columns)[:100] if name not in time_columns]
    recurring = [name for name in names if len(table.labels(name).distinct) <= most]
    # Small counts recur too, but neither in runs nor equally often.
    labels = [name for name in recurring if table.kind(name) != "number" or _is_even(table, name)]
    return codes_of(table, time_columns[:-1] + labels)[0]


def _is_even(table: Table, name: str) -> bool:
    sizes = np.bincount(table.labels(name).codes)
    runs = 1 + np.count_nonzero(np.diff(table.labels(name).codes))
    return bool(runs <= max(len(sizes), len(table) / 8) or sizes.min() == sizes.max())


def numbered_on(numbers: np.ndarray, season: Season, seasons: np.ndarray) -> np.ndarray:
    """Number the second year on from the first, which has 53 weeks if its season says so."""
    has_53 = np.bincount(seasons, numbers == 53) > 0
    length = 12 if season.unit == "month" else 52 + has_53[seasons]
    return numbers + length * (numbers < season.opening)
