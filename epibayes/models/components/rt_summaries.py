"""Rt in words and tables, for the models that estimate it."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epibayes.data.counts import DATE, REGION
from epibayes.data.gridding import label
from epibayes.models.parameters import Quantity
from epibayes.models.reporter import Curve

_MOST_ROWS = 30
# With fewer counts than this, chance alone moves an estimate of R by more than 30%.
FEWEST_COUNTS = 12
RT = Quantity("reproduction number", "Rt")
RT_CURVE = Curve("Reproduction number", "R", ("R",), reference=1.0)


def by_region(posterior: xr.Dataset) -> Iterator[tuple[str, xr.Dataset]]:
    """Yield each region's name and draws; for a lone series, "" and all of them."""
    if REGION not in posterior.dims:
        yield "", posterior
        return
    for name in posterior.indexes[REGION]:
        yield name, posterior.sel({REGION: name})


def interval_text(draws: Any, style: str = ".2f") -> str:
    """Write a median and its 90% interval."""
    middle, low, high = np.quantile(draws, [0.5, 0.05, 0.95])
    return f"{middle:{style}} ({low:{style}} to {high:{style}})"


def chance_text(chance: float) -> str:
    """Write a probability no more sharply than some thousands of draws can tell it."""
    return "over 99%" if chance > 0.99 else "under 1%" if chance < 0.01 else f"{chance:.0%}"


def doubling_text(growth: Any) -> str:
    """Write the doubling or halving time and its 90% interval, from draws of the growth rate.

    The time itself jumps from plus to minus infinity at no growth, so it has no useful quantiles.
    """

    def days(rate: float) -> str:
        time = math.log(2) / max(abs(rate), 1e-9)
        return "over 999" if time > 999 else f"{time:.{int(time < 20)}f}"

    slow, middle, fast = np.quantile(growth, [0.05, 0.5, 0.95])
    typical = f"{'doubling' if middle > 0 else 'halving'} in {days(middle)} days"
    if slow < 0 < fast:
        return f"{typical} (halving in {days(slow)} to doubling in {days(fast)})"
    slow, fast = sorted((slow, fast), key=abs)
    return f"{typical} ({days(fast)} to {days(slow)})"


def r_sentence(draws: xr.Dataset, date: Any, few: bool = False, unit: str = "day") -> str:
    """Say what R and the growth were on one date, and whether `few` counts bear on that."""
    day = draws[["R", "growth_rate"]].sel({DATE: date})
    when = f"on {label(date)}" if unit == "day" else f"in {unit} {date}"
    return (
        f"R {when} is {interval_text(day['R'])}, and the chance that it is above 1 is "
        f"{chance_text(float((day['R'] > 1).mean()))}; infections are "
        f"{doubling_text(day['growth_rate'])}."
    ) + " So few counts bear on this that it rests mostly on the prior." * few


def r_table(posterior: xr.Dataset, informed: np.ndarray, step: int) -> pd.DataFrame:
    """Tabulate R, counting back by weeks from the last date. `informed` is by region and date."""
    dates, rows = posterior.indexes[DATE], {}
    stride = max(7 // step, 1)
    stride *= math.ceil(len(dates) * len(informed) / stride / max(_MOST_ROWS, 4 * len(informed)))
    for (region, draws), known in zip(by_region(posterior), informed, strict=True):
        for at in np.arange(len(dates))[::-stride][::-1]:
            r, growth = (draws[name].values[..., at] for name in ("R", "growth_rate"))
            if not np.isnan(r).any():
                rows[region, dates[at]] = {
                    "R (90% interval)": interval_text(r),
                    "P(R > 1)": chance_text(np.mean(r > 1)),
                    "growth per day": interval_text(growth, "+.1%"),
                    "doubling or halving": doubling_text(growth),
                    "rests on": "the counts" if known[at] else "mostly the prior",
                }
    table = pd.DataFrame(rows.values(), pd.MultiIndex.from_tuples(rows, names=[REGION, DATE]))
    return table if REGION in posterior.dims else table.droplevel(REGION)
