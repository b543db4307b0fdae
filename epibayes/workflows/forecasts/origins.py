"""The choice of the dates from which a backtest forecasts."""

import datetime
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.gridding import label
from epibayes.errors import DataError, OptionError, check_whole

_DEFAULT_ORIGINS = 10
_FEWEST_COUNTS = 6


def choose_origins(
    origins: Any, every: int | None, horizons: int, dates: pd.Index, step: int, releases: bool
) -> list[Any]:
    """Return the origins that the user asks for among `dates`: some by name, or the last few."""
    if origins is None or isinstance(origins, int | np.integer):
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
    by_label = {label(date): date for date in dates}
    wanted = [origins] if isinstance(origins, str | datetime.date) else list(origins)
    kind = "the last date of a release" if releases else "a date of the counts"
    for origin in wanted or [None]:
        if label(origin) not in by_label:
            raise OptionError(
                f"The origin {label(origin)} is not {kind}. "
                f"Those run from {label(dates[0])} to {label(dates[-1])}."
            )
    return sorted({by_label[label(origin)] for origin in wanted})
