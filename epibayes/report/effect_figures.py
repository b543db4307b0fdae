"""Drawings of the effects of policies and covariates on R."""

import functools
import textwrap
from collections.abc import Sequence
from typing import Any

import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from epibayes.data.counts import REGION
from epibayes.report import panels
from epibayes.report.panels import COLOURS
from epibayes.text import plot_text


def draw_boxes(axes: Any, rows: pd.DataFrame, labels: Sequence[str], title: str) -> None:
    """Draw each row's quantiles of a percent change as a box, from the top down."""
    for place, row in enumerate(rows.itertuples()):
        colour = COLOURS[0] if getattr(row, "informed", True) else COLOURS[6]
        axes.plot([row.q5, row.q95], [place] * 2, color=colour, linewidth=1)
        axes.plot([row.q25, row.q75], [place] * 2, color=colour, linewidth=7, solid_capstyle="butt")
        axes.plot(row.q50, place, "|", color="white", markersize=7, markeredgewidth=1.5)
    axes.axvline(0, color="black", linewidth=0.7)
    panels.name_axes(axes, title)
    axes.set_yticks(range(len(rows)), [plot_text(text) for text in labels], fontsize=8)
    axes.set(ylim=(len(rows) - 0.4, -0.6), xlabel="change in R")
    axes.xaxis.set_major_locator(ticker.MaxNLocator(5, steps=[1, 2, 5, 10]))
    axes.xaxis.set_major_formatter(ticker.PercentFormatter(decimals=0))


def wrapped(text: str) -> str:
    """Break a long label into a few lines."""
    return textwrap.fill(text, 44, max_lines=3, placeholder=" …")


def effects_figure(effects: pd.DataFrame, by: str, *, shown: bool) -> Figure:
    """Draw before-and-after effects with a panel for each "region" or each "policy"."""
    if by != REGION:
        effects = effects.assign(policy=effects["policies"]).explode("policy")
    drawings = []
    for title, rows in effects.groupby(by, sort=False):
        labels = [wrapped(" and ".join(names)) for names in rows["policies"]]
        if by != REGION:
            more = [f" (with {n - 1} more)" * (n > 1) for n in rows["policies"].map(len)]
            labels = [f"{name}{others}" for name, others in zip(rows[REGION], more, strict=True)]
        drawings.append(functools.partial(draw_boxes, rows=rows, labels=labels, title=title))
    figure = panels.grid(drawings, shown=shown)
    width, height = figure.get_size_inches()
    figure.set_size_inches(max(1.2 * width, 8), height)
    for axes in figure.axes:
        axes.set_xlim(min(effects["q5"].min(), 0) - 5, min(max(effects["q95"].max(), 0), 150) + 5)
    return figure
