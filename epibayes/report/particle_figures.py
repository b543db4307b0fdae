"""Drawings for filters, simulations, searches and profiles."""

import functools
from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.figure import Figure

from epibayes.data.counts import Counts
from epibayes.report import panels
from epibayes.report.panels import COLOURS, Drawing
from epibayes.text import plot_text

_BENCHMARK: dict[str, Any] = {"color": COLOURS[1], "linestyle": "--", "label": "autoregression"}


def draw_fan(axes: Any, counts: Counts, simulated: Any, title: str, log: bool = False) -> None:
    """Draw counts against simulations, by path and date, that have not seen them."""
    dates = simulated.indexes["date"]
    for path in simulated.values[:5]:
        axes.plot(dates, path, color=COLOURS[6], linewidth=0.4, alpha=0.5)
    panels.bands(axes, dates, simulated.values, label="simulated")
    panels.points(axes, counts.dates, counts.values)
    if log:
        axes.set_yscale("symlog", linthresh=1, linscale=0.3)
        axes.set_ylim(bottom=0)
    panels.name_dated(
        axes, dates, f"{counts.name}: {title}", f"count per {counts.interval}", by=counts.unit
    )


def draw_forecast(axes: Any, counts: Counts, ahead: Any, later: pd.Series | None = None) -> None:
    """Draw the last counts, a forecast by path and date, and any counts that came `later`."""
    dates = ahead.indexes["date"]
    recent = slice(-max(2 * len(dates), 20), None)
    panels.bands(axes, dates, ahead.values, COLOURS[1], label="forecast")
    panels.points(axes, counts.dates[recent], counts.values[recent])
    later = None if later is None else counts.dated_alike(later)
    if later is not None and later.reindex(dates).notna().any():
        panels.points(axes, dates, later.reindex(dates), "observed later", hollow=True)
    panels.name_dated(
        axes, dates, f"{counts.name}: forecast", f"count per {counts.interval}", by=counts.unit
    )


def draw_ess(axes: Any, by_date: pd.DataFrame, particles: int) -> None:
    """Draw how many particles each count left in play."""
    axes.plot(by_date.index, by_date["ess"], linewidth=1)
    axes.set(yscale="log", ylim=(0.8, 1.5 * particles))
    panels.name_dated(axes, by_date.index, "Effective sample size", f"of {particles:,} particles")


def draw_log_likelihoods(axes: Any, by_date: pd.DataFrame) -> None:
    """Draw each count's log-likelihood under the model and under the benchmark."""
    seen = by_date[by_date["count"].notna()]
    axes.plot(seen.index, seen["log_likelihood"], linewidth=1, label="model")
    axes.plot(seen.index, seen["benchmark"], linewidth=1, **_BENCHMARK)
    _compress(axes, seen["log_likelihood"])
    panels.name_dated(axes, by_date.index, "Log-likelihood of each count")


def draw_filtered(axes: Any, states: pd.DataFrame, name: str) -> None:
    """Draw a state or a flow as it was known on each date."""
    own = states[name]
    axes.fill_between(own.index, own["q2.5"], own["q97.5"], alpha=0.25, linewidth=0)
    axes.plot(own.index, own["mean"], linewidth=1.5)
    panels.name_dated(axes, own.index, f"{name}, given the counts so far", "people")


def _compress(axes: Any, log_likelihoods: Any) -> None:
    """Keep a few dreadful values from flattening the rest."""
    finite = np.asarray(log_likelihoods)[np.isfinite(log_likelihoods)]
    if finite.size and finite.min() < 20 * min(finite.max(), -5):
        axes.set_yscale("symlog", linthresh=10)
        axes.set_ylim(1.3 * finite.min(), 0.7 * min(axes.dataLim.y1, 0))


def _spans_decades(values: Any) -> bool:
    return bool(np.min(values) > 0 and np.max(values) > 30 * np.min(values))


def _draw_trace(axes: Any, traces: pd.DataFrame, name: str, best: int, benchmark: float) -> None:
    by_start = traces[name].unstack("start").replace(-np.inf, np.nan)
    axes.plot(by_start.index, by_start, color=COLOURS[6], linewidth=0.7, alpha=0.6)
    axes.plot(by_start.index, by_start[best], color=COLOURS[0], linewidth=1.8, label="best")
    if name == "log_likelihood":
        axes.axhline(benchmark, **_BENCHMARK)
        _compress(axes, by_start.to_numpy())
        axes.legend()
    elif _spans_decades(by_start.to_numpy()):
        axes.set_yscale("log")
    panels.name_axes(axes, "Log-likelihood, perturbed" if name == "log_likelihood" else name)
    axes.xaxis.set_major_locator(ticker.MaxNLocator(6, integer=True))
    axes.set_xlabel("iteration")


def convergence(traces: pd.DataFrame, best: int, benchmark: float) -> list[Drawing]:
    """Return a drawing of every search's progress, for the likelihood and for each parameter."""
    names = ["log_likelihood", *traces.columns.drop("log_likelihood")]
    draw = functools.partial(_draw_trace, traces=traces, best=best, benchmark=benchmark)
    return [functools.partial(draw, name=name) for name in names]


def pairs(starts: pd.DataFrame, ends: pd.DataFrame, names: Sequence[str], shown: bool) -> Figure:
    """Plot the starts and the end points, each parameter against the others and the likelihood."""
    size = len(names)
    with matplotlib.rc_context(panels.STYLE):
        inches = (max(4.6, 1.5 * size + 1),) * 2
        if shown:
            import matplotlib.pyplot as plt
        figure = plt.figure(figsize=inches) if shown else Figure(figsize=inches)
        figure.set_layout_engine("constrained")
        cells = figure.subplots(size, size, sharex="col", sharey="row", squeeze=False)
        for row, upright in enumerate([*names[1:], "log_likelihood"]):
            for column, level in enumerate(names):
                axes = cells[row, column]
                axes.set_visible(column <= row)
                if upright != "log_likelihood":
                    axes.plot(starts[level], starts[upright], ".", color="0.7", label="start")
                axes.plot(ends[level], ends[upright], "o", markersize=3.5, label="end")
                axes.plot(*ends[[level, upright]].iloc[0], "*", markersize=10, label="best")
                axes.tick_params(labelsize=7)
            if upright == "log_likelihood":
                _compress(cells[row, 0], ends[upright])
            elif _spans_decades([starts[upright], ends[upright]]):
                cells[row, 0].set_yscale("log")
            cells[row, 0].set_ylabel(plot_text(upright))
        for axes, level in zip(cells[-1], names, strict=True):
            axes.set_xscale("log" if _spans_decades([starts[level], ends[level]]) else "linear")
            axes.set_xlabel(plot_text(level))
        figure.legend(*cells[0, 0].get_legend_handles_labels(), loc="upper right")
    return panels.show_once(figure) if shown else figure


def draw_profile(
    axes: Any, table: pd.DataFrame, tried: pd.DataFrame, cutoff: float, benchmark: float
) -> None:
    """Draw the best log-likelihood at each value of a parameter, and the interval's cutoff."""
    name, heights = str(table.index.name), table["log_likelihood"]
    axes.plot(tried[name], tried["log_likelihood"], ".", color="0.7", label="other searches")
    errors = table["standard_error"].replace(np.inf, np.nan)
    axes.errorbar(table.index, heights, 2 * errors, fmt="o-", markersize=4, label="best")
    axes.axhline(cutoff, color=COLOURS[2], linewidth=1, label="95% cutoff")
    lowest = max(min(heights.min(), cutoff), cutoff - 20) - 2
    if lowest - 20 < benchmark < heights.max() + 20:
        axes.axhline(benchmark, **_BENCHMARK)
        lowest = min(lowest, benchmark - 1)
    highest = max(heights.max(), min(benchmark, heights.max() + 20)) + 2
    scale = "log" if _spans_decades(table.index) else "linear"
    axes.set(ylim=(lowest, highest), xscale=scale, xlabel=plot_text(name))
    panels.name_axes(axes, f"Profile of {name}", "log-likelihood")
    axes.legend()
