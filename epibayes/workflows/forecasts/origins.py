"""The choice of the dates from which a backtest forecasts or nowcasts."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.gridding import label
from epibayes.data.reports import Reports
from epibayes.errors import DataError, OptionError, check_whole

_DEFAULT_ORIGINS = 10
_FEWEST_COUNTS = 6
# Reporting depends on the weekday, and this stride visits each of five or of seven.
_DAILY_RELEASES_APART = 4


def choose_origins(
    origins: Any, every: int | None, horizons: int, dates: pd.Index, step: int, releases: bool
) -> list[Any]:
    """Return the origins that the user asks for among `dates`: some by name, or the last few."""
    if _is_count(origins):
        daily = step == 1 and isinstance(dates, pd.DatetimeIndex) and not releases
        every = (7 if daily else 1) if every is None else check_whole("every", every)
        usable = dates if releases else dates[_FEWEST_COUNTS - 1 : -horizons]
        if usable.empty:
            raise DataError(
                f"The series is too short for a backtest: it has {len(dates)} counts, and needs "
                f"{_FEWEST_COUNTS} before an origin and {horizons} after it."
            )
        count = len(usable) if releases else _DEFAULT_ORIGINS
        count = count if origins is None else check_whole("origins", origins)
        return list(usable[::-every][:count][::-1])
    kind = "the last date of a release" if releases else "a date of the counts"
    return _named(origins, dates, kind)


def choose_releases(origins: Any, every: int | None, reports: Reports, max_delay: int) -> list[Any]:
    """Return the releases to nowcast from: some by name, or the last few whose truth is known."""
    releases = reports.releases
    if not _is_count(origins):
        return _named(origins, releases[releases > _start(reports)], "the date of a release")
    span = pd.Timedelta(days=max_delay * reports.step)
    fewest = pd.Timedelta(days=_FEWEST_COUNTS * reports.step)
    first = max(max(releases[0], _start(reports)) + span, _start(reports) + fewest)
    usable = releases[(releases >= first) & (releases <= releases[-1] - span)]
    if usable.empty:
        raise DataError(
            f"The reports are too short for a backtest: the releases run from {label(releases[0])} "
            f"to {label(releases[-1])}, and an origin needs {span.days} days of them before it "
            f"and after it. Give a max_delay (--max-delay) below {max_delay}, or name the origins."
        )
    if every is None:
        is_daily = np.median((releases[1:] - releases[:-1]).days) == 1
        every = _DAILY_RELEASES_APART if is_daily else 1
    count = _DEFAULT_ORIGINS if origins is None else origins
    return choose_origins(count, every, 0, usable, reports.step, releases=True)


def _start(reports: Reports) -> pd.Timestamp:
    """Return the last date on which a release would hold none of the triangle's dates."""
    return reports.as_of - pd.Timedelta(days=len(reports.dates) * reports.step)


def _is_count(origins: Any) -> bool:
    return origins is None or isinstance(origins, int | np.integer)


def _named(origins: Any, dates: pd.Index, kind: str) -> list[Any]:
    by_label = {label(date): date for date in dates}
    wanted = [origins] if isinstance(origins, str | datetime.date) else list(origins)
    for origin in wanted or [None]:
        if label(origin) not in by_label:
            raise OptionError(
                f"The origin {label(origin)} is not {kind}. "
                f"Those run from {label(dates[0])} to {label(dates[-1])}."
            )
    return sorted({by_label[label(origin)] for origin in wanted})
