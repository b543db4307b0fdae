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
    """The numbers that one year has, and those with which a season can open or usually closes."""

    most: int
    openings: range
    usual_close: int
    advice: str

    @property
    def near(self) -> int:
        """The longest step between neighbouring rows that is no gap."""
        return self.most // 12


_YEARS = {
    "week": _Year(
        53, range(14, 46), 39, ". Give each row its year in a column 'year', or write 2020-W01"
    ),
    "month": _Year(
        12, range(3, 11), 9, ". Give each row its year in a column 'year', or write 2020-01"
    ),
    "day": _Year(366, range(0), 0, ". Write dates, or number the days on from the first"),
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


class Turn(NamedTuple):
    """The first row after a year's last number, and the `season` if that is all that it means.

    `repeats` means that the numbers after it come round to those before.
    """

    row: int
    unit: str
    season: Season | None
    repeats: bool
    opening: int


def find_turn(
    numbers: np.ndarray, unit: str | None, labels: Callable[[], np.ndarray]
) -> Turn | None:
    """Find where the numbers of one series, which otherwise count up, start again.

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
    leap = {"week": 49, "month": 11, "day": 27 if top <= 31 else 364}[unit]
    if not (np.abs(np.diff(known)) >= leap).any():
        return None
    series = labels()[rows]
    order = np.argsort(series, kind="stable")
    rows, known, series = rows[order], known[order], series[order]
    steps = np.diff(known) * (series[1:] == series[:-1])
    if np.count_nonzero(steps == -1) > np.count_nonzero(steps == 1):  # the latest comes first
        rows, known, series, steps = rows[::-1], known[::-1], series[::-1], -steps[::-1]
    is_turn = steps <= -leap
    others = steps[(steps != 0) & ~is_turn]
    if (
        not is_turn.any()
        or not len(others)
        or np.mean(others == 1) < 0.8
        or np.mean(others < 0) > 0.02
    ):
        return None
    turned = np.r_[0, np.cumsum(is_turn)]
    turned -= np.maximum.accumulate(np.where(np.r_[True, series[1:] != series[:-1]], turned, 0))
    opening = int(known[np.isin(series, series[1:][is_turn]) & (turned == 0)].min())
    repeats = bool(turned.max() > 1 or known[turned > 0].max() >= opening)
    season = Season(opening, unit) if opening in year.openings and not repeats else None
    return Turn(int(rows[is_turn.argmax() + 1]), unit, season, repeats, opening)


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
    recurring = [n for n in names if len(table.labels(n).distinct) <= most or _is_stacked(table, n)]
    # Small counts recur too, but neither in runs nor equally often.
    labels = [name for name in recurring if table.kind(name) != "number" or _is_even(table, name)]
    return codes_of(table, time_columns[:-1] + labels)[0]


def _is_stacked(table: Table, name: str) -> bool:
    """Tell whether each label has one run of several rows."""
    cells = table.labels(name)
    return 1 + np.count_nonzero(np.diff(cells.codes)) == len(cells.distinct) <= len(table) / 2


def _is_even(table: Table, name: str) -> bool:
    sizes = np.bincount(table.labels(name).codes)
    runs = 1 + np.count_nonzero(np.diff(table.labels(name).codes))
    return bool(runs <= max(len(sizes), len(table) / 8) or sizes.min() == sizes.max())


def numbered_on(numbers: np.ndarray, season: Season, seasons: np.ndarray) -> np.ndarray:
    """Number the second year on from the first, which has 53 weeks if its season says so."""
    has_53 = np.bincount(seasons, numbers == 53) > 0
    length = 12 if season.unit == "month" else 52 + has_53[seasons]
    return numbers + length * (numbers < season.opening)
