"""Drawings of a rolling run: its successive projections, and its intervals by day."""

import functools
from collections.abc import Mapping
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr

from epibayes.data.counts import Counts
from epibayes.report import panels
from epibayes.report.page import Picture

_MOST_PROJECTIONS = 7


def _projections(axes: Any, counts: Counts, ahead: Mapping[int, xr.Dataset], name: str) -> None:
    days = list(ahead)[:: -(-len(ahead) // _MOST_PROJECTIONS)]
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(days)))
    for day, colour in zip(days, colours, strict=True):
        draws = ahead[day][name]
        panels.bands(
            axes, draws.indexes["date"], draws.values, colour, label=f"day {day}", inner=False
        )
    shown = counts.dates <= draws.indexes["date"][-1]
    if name == "counts":
        panels.points(axes, counts.dates[shown], counts.values[shown])
        panels.from_zero(axes, log=True)
        panels.name_axes(axes, f"{counts.name}: projections and what happened", "count per day")
    else:
        panels.name_axes(axes, "Infectious people: projections", "people")
    panels.date_axis(axes, counts.dates[shown])
    axes.legend(ncols=2 if name == "counts" else 1)


def _intervals(axes: Any, name: str, rows: pd.DataFrame) -> None:
    axes.vlines(rows.index, rows["q2.5"], rows["q97.5"], linewidth=2)
    axes.plot(rows.index, rows["q50"], "o")
    axes.set(xlabel="day of the update", xticks=rows.index[:: 1 + len(rows) // 10])
    panels.name_axes(axes, name)


def pictures(counts: Counts, ahead: Mapping[int, xr.Dataset], table: pd.DataFrame) -> list[Picture]:
    """Return the projections of the counts and of I, then each variable's interval by day."""
    variables = dict.fromkeys(["peak_day", "peak_infected", *table.index.unique("variable")])
    return [
        *(
            Picture(
                functools.partial(_projections, counts=counts, ahead=ahead, name=name),
                f"Projections of {name}",
            )
            for name in ("counts", "I")
        ),
        *(
            Picture(
                functools.partial(_intervals, name=name, rows=table.xs(name, level="variable")),
                f"The 95% interval of {name} at each update",
            )
            for name in variables
        ),
    ]
