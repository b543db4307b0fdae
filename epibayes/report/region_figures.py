"""Drawings of many regions, from frames of quantiles."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from epibayes.report import panels
from epibayes.report.page import Picture
from epibayes.report.panels import COLOURS, MEDIAN
from epibayes.text import plot_text

MOST_PANELS = 120
_MOST_RANKED = 120
_VERDICT_COLOURS = {"ok": COLOURS[0], "caution": COLOURS[4], "fail": COLOURS[1]}


def _draw_counts(axes: Any, name: str, curves: Mapping[str, pd.DataFrame]) -> None:
    counts = curves["counts"]
    if MEDIAN in counts:
        panels.quantile_bands(axes, counts, COLOURS[0], "fitted")
    if "forecast" in curves:
        panels.quantile_bands(axes, curves["forecast"], COLOURS[1], "forecast")
    panels.points(axes, counts.index, counts["observed"])
    medians = [rows[MEDIAN].max() for rows in curves.values() if MEDIAN in rows]
    panels.cap_height(axes, 3 * np.nanmax([counts["observed"].max(), *medians, 1]))
    panels.name_dated(axes, counts.index, name, "count")


def _draw_r(axes: Any, name: str, curves: Mapping[str, pd.DataFrame]) -> None:
    rows = curves["R"]
    panels.quantile_bands(axes, rows, COLOURS[2])
    axes.axhline(1, color="black", linewidth=0.7)
    if len(late := rows.index[~rows["informed"].astype(bool)]):
        panels.shade_uninformed(axes, late[0], late[-1])
    panels.name_dated(axes, rows.index, name, "R")


def panel(name: str, curves: Mapping[str, pd.DataFrame], kind: str) -> Picture:
    """Return a region's "counts", with any forecast, or its "R"."""
    draw = _draw_r if kind == "R" else _draw_counts
    return Picture.of(f"{name}: {kind} over time", draw, name, curves)


def ranking(table: pd.DataFrame, *, shown: bool) -> Figure:
    """Draw every region's latest R, or else its growth, in order and coloured by verdict."""
    name, reference, title = ("growth", 0, "Growth, % a week")
    if "R" in table:
        name, reference, title = ("R", 1, "R on the last date")
    rows = table.sort_values(name).tail(_MOST_RANKED)

    def draw(axes: Any) -> None:
        places = np.arange(len(rows))
        for level, colour in _VERDICT_COLOURS.items():
            if (chosen := (rows["verdict"] == level).to_numpy()).any():
                part = rows[chosen]
                axes.hlines(places[chosen], part[f"{name}_lower"], part[f"{name}_upper"], colour)
                axes.plot(part[name], places[chosen], "o", color=colour, markersize=4, label=level)
        axes.axvline(reference, color="black", linewidth=0.7)
        axes.set_yticks(places, [plot_text(str(region)[:30]) for region in rows.index])
        axes.set(title=f"{title}, with 95% intervals", ylim=(-0.7, len(rows) - 0.3))
        axes.legend(title="verdict", loc="upper left", bbox_to_anchor=(1, 1))

    figure = panels.grid([draw], shown=shown)
    figure.set_size_inches(9.2, 1.2 + 0.19 * len(rows))
    return figure


def ranking_pictures(table: pd.DataFrame) -> list[Picture]:
    """Return the ranking for a page, unless there is nothing to rank."""
    return [Picture(ranking(table, shown=False), "The regions in order")] if len(table) > 1 else []
