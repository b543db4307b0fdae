"""Drawings of successive forecasts or nowcasts, from a backtest or a rolling run, and of scores."""

from collections.abc import Iterator, Mapping
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import ticker

from epibayes.data.counts import Counts
from epibayes.report import panels
from epibayes.report.page import Picture
from epibayes.report.panels import COLOURS, MEDIAN
from epibayes.text import plot_text

_MOST_PROJECTIONS, _MOST_NOWCASTS = 7, 6


def over_truth(forecasts: pd.DataFrame, truth: pd.DataFrame, location: str) -> Picture:
    """Return one region's forecasts over its counts, from origins whose bands do not overlap."""
    rows = forecasts[forecasts["location"] == location]

    def draw(axes: Any) -> None:
        reached = None
        for date, made in rows.groupby("reference_date"):
            if reached is None or date > reached:
                label = "forecast" if reached is None else None
                panels.quantile_bands(axes, made.set_index("target_end_date"), COLOURS[1], label)
                reached = made["target_end_date"].max()
        first, last = rows["reference_date"].min(), rows["target_end_date"].max()
        before = truth.index[truth.index < first][-max(4, rows["horizon"].nunique()) :]
        counts = truth[location].loc[before[0] if len(before) else first : last]
        panels.points(axes, counts.index, counts.to_numpy())
        heights = pd.Series([counts.max(), min(rows[MEDIAN].max(), 4 * counts.max()), 1])
        panels.cap_height(axes, 2 * heights.max())
        dates = counts.index if len(counts) else pd.Index([first, last])
        panels.name_dated(axes, dates, location, "count")

    return Picture(draw, f"Forecasts of {location} over the counts that came true")


def nowcasts_over_truth(rows: pd.DataFrame, truth: pd.Series, title: str, step: int) -> Picture:
    """Return some origins' nowcasts of one series, and what was then reported, over the truth.

    Each is drawn back to the origin before it, so that none hides another. `step` is in days.
    """
    ends = rows.groupby("origin")["date"].max()
    # A nowcast needs a few dates to show its shape.
    room = pd.Timedelta(days=min(7 if step == 1 else 28, step * rows["steps_back"].nunique()))
    room, shown = max(room, (ends.max() - ends.min()) / (_MOST_NOWCASTS - 1)), ends.index[-1:]
    for origin in ends.index[::-1]:
        if ends[shown[0]] - ends[origin] >= room:
            shown = shown.insert(0, origin)

    def draw(axes: Any) -> None:
        reached = start = ends[shown[0]] - 2 * room
        for origin in shown:
            made = rows[(rows["origin"] == origin) & (rows["date"] > reached)].set_index("date")
            named = origin == shown[0]
            panels.quantile_bands(axes, made, COLOURS[0], "nowcast" if named else None)
            style = {"marker": "x", "markevery": [-1], "markersize": 4, "linewidth": 1}
            label = "reported by then" if named else None
            axes.plot(made["reported"], "--", color=COLOURS[1], label=label, **style)
            reached = ends[origin]
        counts = truth.loc[start:reached]
        panels.points(axes, counts.index, counts.to_numpy(), "eventual count")
        panels.cap_height(axes, 2.5 * np.nanmax([*counts, 1]))
        panels.name_dated(axes, counts.index, title, "count")

    return Picture(draw, f"Nowcasts of {title} over the counts that came true")


def nowcast_scores(by_step: pd.DataFrame, target: str, unit: str) -> list[Picture]:
    """Return WIS, and the coverage of the first model's intervals, by `unit` before the origin."""
    rows = by_step.reset_index()

    def frame(axes: Any) -> None:
        axes.set_xlabel(f"{unit}s back from the origin")
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        axes.legend()

    def errors(axes: Any) -> None:
        for own, style in _by_model(rows):
            axes.plot(own["steps_back"], own["wis"], **style)
        panels.from_zero(axes, log=False)
        panels.name_axes(axes, f"WIS of the {target}: lower is better", "count")
        frame(axes)

    def coverage(axes: Any) -> None:
        own, _ = next(_by_model(rows))
        for width, colour in ((95, COLOURS[0]), (50, COLOURS[5])):
            style = {"color": colour, "label": f"{width}% interval"}
            axes.plot(own["steps_back"], own[f"coverage_{width}"], ".-", **style)
            axes.axhline(width / 100, color=colour, linewidth=0.8, linestyle=":")
        axes.set(title=f"Coverage of the {target}", ylabel="truths within it", ylim=(0, 1.03))
        axes.yaxis.set_major_formatter(ticker.PercentFormatter(1))
        frame(axes)

    return [
        Picture(errors, f"WIS of the {target} by steps back"),
        Picture(coverage, f"Coverage of the {target} by steps back"),
    ]


def _by_model(rows: pd.DataFrame) -> Iterator[tuple[pd.DataFrame, dict[str, Any]]]:
    """Yield the rows of the first few models, each with the style of its line."""
    groups = rows.groupby("model", sort=False, observed=True)
    for at, ((name, own), colour) in enumerate(zip(groups, COLOURS, strict=False)):
        width = 1.2 if at else 2.2
        style = {"color": colour, "linewidth": width, "marker": ".", "markersize": 3 * width}
        yield own, {**style, "label": plot_text(str(name)[:30])}


def calibration(rows: pd.DataFrame, levels: Mapping[str, float]) -> list[Picture]:
    """Return how often counts fell within each interval, and below each quantile."""
    names = list(levels)
    pairs = list(zip(names[: len(names) // 2], names[::-1], strict=False))

    def frame(axes: Any, title: str, stated: str, found: str) -> None:
        axes.plot([0, 1], [0, 1], color="black", linewidth=0.7)
        axes.set(title=title, xlabel=stated, ylabel=found, xlim=(0, 1), ylim=(0, 1.02))
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_formatter(ticker.PercentFormatter(1))
        axes.legend()

    def intervals(axes: Any) -> None:
        for own, style in _by_model(rows):
            held = [own["observed"].between(own[low], own[high]).mean() for low, high in pairs]
            axes.plot([levels[high] - levels[low] for low, high in pairs], held, **style)
        frame(axes, "Intervals: below the line is too narrow", "interval", "counts within it")

    def quantiles(axes: Any) -> None:
        for own, style in _by_model(rows):
            gaps = own[names].sub(own["observed"], axis=0)
            axes.plot(list(levels.values()), ((gaps > 0) + (gaps == 0) / 2).mean(), **style)
        frame(axes, "Quantiles: below the line is too low", "quantile", "counts below it")

    return [
        Picture(intervals, "The coverage of each central interval"),
        Picture(quantiles, "The share of counts below each quantile"),
    ]


def scores(by_horizon: pd.DataFrame, by_date: pd.DataFrame) -> list[Picture]:
    """Return relative WIS by horizon, and WIS by reference date."""

    def horizons(axes: Any) -> None:
        for own, style in _by_model(by_horizon.reset_index()):
            axes.plot(own["horizon"], own["relative_wis"], **style)
        axes.set(xlabel="horizon", ylim=(0, 1.1 * axes.get_ylim()[1]))
        axes.xaxis.set_major_locator(ticker.MaxNLocator(integer=True))
        panels.name_axes(axes, "WIS by horizon: lower is better", "relative to the baseline")
        axes.legend()

    def dates(axes: Any) -> None:
        for own, style in _by_model(by_date.reset_index()):
            axes.plot(own["reference_date"], own["wis"], **style)
        axes.set_ylim(bottom=0)
        origins = by_date.index.unique("reference_date").sort_values()
        panels.name_dated(axes, origins, "WIS by reference date", "count")

    return [Picture(horizons, "Relative WIS by horizon"), Picture(dates, "WIS by reference date")]


def _projections(axes: Any, counts: Counts, ahead: Mapping[int, xr.Dataset], name: str) -> None:
    days = list(ahead)[:: -(-len(ahead) // _MOST_PROJECTIONS)]
    colours = matplotlib.colormaps["viridis"](np.linspace(0, 0.85, len(days)))
    for day, colour in zip(days, colours, strict=True):
        dates, draws = ahead[day].indexes["date"], ahead[day][name].values
        panels.bands(axes, dates, draws, colour, label=f"day {day}", inner=False)
    shown = counts.dates <= dates[-1]
    title, unit, columns = "Infectious people: projections", "people", 1
    if name == "counts":
        panels.points(axes, counts.dates[shown], counts.values[shown])
        panels.from_zero(axes, log=True)
        title, unit, columns = f"{counts.name}: projections and what happened", "count per day", 2
    panels.name_dated(axes, counts.dates[shown], title, unit, ncols=columns)


def _intervals(axes: Any, name: str, table: pd.DataFrame) -> None:
    rows = table.xs(name, level="variable")
    axes.vlines(rows.index, rows["q2.5"], rows["q97.5"], linewidth=2)
    axes.plot(rows.index, rows["q50"], "o")
    axes.set(xlabel="day of the update", xticks=rows.index[:: 1 + len(rows) // 10])
    panels.name_axes(axes, name)


def rolling_pictures(
    counts: Counts, ahead: Mapping[int, xr.Dataset], table: pd.DataFrame
) -> list[Picture]:
    """Return the projections of the counts and of I, then each variable's interval by day."""
    variables = dict.fromkeys(["peak_day", "peak_infected", *table.index.unique("variable")])
    about = "Projections of {}".format
    paths = [Picture.of(about(name), _projections, counts, ahead, name) for name in ("counts", "I")]
    about = "The 95% interval of {} at each update".format
    return paths + [Picture.of(about(name), _intervals, name, table) for name in variables]
