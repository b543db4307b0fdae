"""Drawings of delays and of policies' effects on R."""

import functools
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker
from matplotlib.figure import Figure

from epibayes.data.policies import start_positions
from epibayes.dynamics.delays import Delay
from epibayes.models.blueprint import Blueprint
from epibayes.models.components.rt_summaries import (
    LEVELS,
    REGION,
    before_and_after,
    effects_as_text,
)
from epibayes.report import panels
from epibayes.report.page import Picture, Section, Table
from epibayes.report.panels import COLOURS
from epibayes.text import plot_text

BEFORE_AND_AFTER = (
    "The change from mean R over the 7 days before a policy to the mean over its first 7 days, cut "
    "short at the next policy. Boxes hold 50% of the draws and whiskers 90%. The week before is "
    "not cut, so a policy inherits the fall of one just before it, and any change in behaviour "
    "at the time: this is not its causal effect."
)
_DELAYS = {
    "generation_interval": "Generation interval",
    "delay": "From infection to the counted date",
    "reporting_delay": "Reporting delay",
}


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


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 44, max_lines=3, placeholder=" …")


def effects_figure(effects: pd.DataFrame, by: str, *, shown: bool) -> Figure:
    """Draw before-and-after effects with a panel for each "region" or each "policy"."""
    drawings = []
    if by == REGION:
        for region, rows in effects.groupby(REGION, sort=False):
            labels = [_wrapped(" and ".join(names)) for names in rows["policies"]]
            drawings.append(functools.partial(draw_boxes, rows=rows, labels=labels, title=region))
    else:
        each = effects.assign(policy=effects["policies"]).explode("policy")
        for policy, rows in each.groupby("policy", sort=False):
            labels = [
                f"{region} (with {len(names) - 1} more)" if len(names) > 1 else region
                for region, names in zip(rows[REGION], rows["policies"], strict=True)
            ]
            drawings.append(functools.partial(draw_boxes, rows=rows, labels=labels, title=policy))
    figure = panels.grid(drawings, shown=shown)
    width, height = figure.get_size_inches()
    figure.set_size_inches(max(1.2 * width, 8), height)
    for axes in figure.axes:
        axes.set_xlim(min(effects["q5"].min(), 0) - 5, min(max(effects["q95"].max(), 0), 150) + 5)
    return figure


def policy_sections(blueprint: Blueprint, posterior: xr.Dataset) -> list[Section]:
    """Return the report's section on R before and after each policy, if there are any."""
    starts = start_positions(blueprint.options["policies"] or {}, blueprint.counts)
    effects = before_and_after(posterior["R"], starts, blueprint.uninformed_from)
    if effects.empty:
        return []
    figure = effects_figure(effects.assign(region="Policies in order of date"), REGION, shown=False)
    picture = Picture(figure, "The change in R after each policy")
    return [Section("Policies", [BEFORE_AND_AFTER, picture, Table(effects_as_text(effects))])]


def _percent_changes(effects: xr.DataArray, dim: str) -> pd.DataFrame:
    quantiles = (100 * np.expm1(effects)).quantile(list(LEVELS.values()), ("chain", "draw"))
    return pd.DataFrame(quantiles.values.T, effects.indexes[dim], list(LEVELS))


def regression_sections(blueprint: Blueprint, posterior: xr.Dataset) -> list[Section]:
    """Return the report's section on the renewal model's effects, overall and by region."""
    tables = {}
    if "effect" in posterior:
        title = "Mean effects among regions" if REGION in posterior.dims else "Effects"
        tables[title] = _percent_changes(posterior["effect"], "covariate")
    for name in posterior.indexes["covariate"] if "regional_effect" in posterior else ():
        tables[name] = _percent_changes(posterior["regional_effect"].sel(covariate=name), REGION)
    pictures = [
        Picture(
            functools.partial(
                draw_boxes, rows=rows, labels=[_wrapped(text) for text in rows.index], title=title
            ),
            f"{title}: the change in R",
        )
        for title, rows in tables.items()
    ]
    legend = (
        "Boxes hold 50% of the draws and whiskers 90%. An effect is what sets in with a policy or "
        "follows a covariate, beyond R's smooth drift. Whatever else changed then is in it too."
    )
    return [Section("Effects compared", [legend, *pictures])] if pictures else []


def _draw_delay(axes: Any, delay: Delay, title: str) -> None:
    delay.plot(axes)
    panels.name_axes(axes, title, "probability")


def delay_sections(blueprint: Blueprint, posterior: xr.Dataset) -> list[Section]:
    """Return the report's section on the delays that the model takes as known."""
    pictures = []
    for option, role in _DELAYS.items():
        texts = blueprint.options.get(option) or {}
        for stream, text in texts.items() if isinstance(texts, dict) else [("", texts)]:
            title = f"{stream}: {role.lower()}" if stream else role
            drawing = functools.partial(_draw_delay, delay=Delay(text), title=title)
            pictures.append(Picture(drawing, title))
    known = "These are taken as known, so no interval above allows for errors in them."
    return [Section("Delays", [known, *pictures])]
