"""An estimated delay in words, tables and figures, beside the naive estimate."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker

from epibayes.models._delay_distribution.estimate import Estimate
from epibayes.models._delay_distribution.families import IN_WORDS
from epibayes.models._delay_distribution.likelihood import FOREVER, log_probabilities, terms_of
from epibayes.models._delay_distribution.pairs import added_up
from epibayes.report import Picture, Section, panels
from epibayes.report.page import number_text
from epibayes.report.panels import COLOURS
from epibayes.text import plot_text

_MOST_BARS = 60


def beside_naive(estimate: Estimate) -> pd.DataFrame:
    """Tabulate the posterior median and 95% interval of each summary, and its naive value."""
    pairs, delays = estimate.pairs, estimate.delays
    mean = np.average(pairs.naive, weights=pairs.counts)
    sd = np.sqrt(pairs.counts @ (pairs.naive - mean) ** 2 / (pairs.size - 1))
    both = {
        "mean": (estimate.posterior["mean"], mean),
        "sd": (estimate.posterior["sd"], sd),
        "median": (delays.median(), pairs.quantile(pairs.naive, 0.5)),
        "95th percentile": (delays.ppf(0.95), pairs.quantile(pairs.naive, 0.95)),
    }
    rows = {n: [*np.quantile(v, [0.5, 0.025, 0.975]), naive] for n, (v, naive) in both.items()}
    columns = ["estimate", "q2.5", "q97.5", "naive"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("days")


def headlines(estimate: Estimate) -> list[str]:
    """State each summary with its naive value."""
    between = "dates" if (estimate.pairs.widths == 1).all() else "midpoints"
    lines = [
        "The delay's {} is {} days (95% credible interval {} to {}); the naive one is {}.".format(
            name, *map(number_text, row)
        )
        for name, row in beside_naive(estimate).iterrows()
    ]
    note = f"These are posterior medians. Naive values take the differences of the {between}."
    return [*lines, note]


def families(estimate: Estimate) -> pd.DataFrame:
    """Tabulate each family's maximum likelihood fit."""
    table = estimate.maxima
    below = table["log_likelihood"].max() - table["log_likelihood"]
    return table[["mean", "sd"]].assign(**{"log-likelihood below the best": below})


def sections(estimate: Estimate) -> list[Section]:
    """Return the figures' legend."""
    legend = "The curve is the estimated distribution of all delays, with 50% and 95% bands. "
    if _is_coarse(estimate):
        legend += (
            "The intervals are too wide for a histogram. The grey area lies between the shortest "
            "and the longest delays that they allow."
        )
    else:
        legend += "The bars are the observed delays, so they lack any that have not yet ended."
        legend += " The points are the bars that the fit expects." * bool(_grid(estimate))
    return [Section("How to read the figures", [legend])]


def pictures(estimate: Estimate) -> list[Picture]:
    """Return the figures."""
    return [
        Picture.of("Observed delays against the fitted distribution", _draw_density, estimate),
        Picture.of("The proportion of delays that have ended by each day", _draw_ended, estimate),
    ]


def _longest(estimate: Estimate) -> float:
    """Return where the axis ends: past nearly all delays, observed or fitted, within reason."""
    seen = estimate.pairs.quantile(estimate.pairs.naive, 0.995)
    return float(max(seen + 1, min(np.median(estimate.delays.ppf(0.98)), 3 * seen), 3))


def _grid(estimate: Estimate) -> tuple[float, float] | None:
    """Return the step and the offset of the naive delays, if all windows put them on one grid."""
    pairs = estimate.pairs
    step = pairs.widths[1, 0]
    if step == 0 or np.ptp(pairs.widths, axis=1).any():
        return None
    steps = (pairs.naive - pairs.naive[0]) / step
    return (step, pairs.naive[0] % step) if np.allclose(steps, steps.round()) else None


def _expected(estimate: Estimate, edges: np.ndarray) -> np.ndarray:
    """Return the proportion of naive delays that the fit expects between edges on their grid."""
    pairs, family, best = estimate.pairs, estimate.family, estimate.best
    width = pairs.widths[0, 0]
    rooms, cases = added_up((pairs.cutoff - pairs.windows[:, :1]), pairs.counts)
    ends = np.minimum(edges + width / 2, rooms)
    logs = log_probabilities(terms_of(width, -FOREVER, ends.ravel()), family, *best)
    ever = log_probabilities(terms_of(width, -FOREVER, rooms.ravel()), family, *best)
    return np.diff(cases @ np.exp(logs.reshape(ends.shape) - ever[:, None])) / pairs.size


def _is_coarse(estimate: Estimate) -> bool:
    """Say whether uneven windows are so wide that a histogram of midpoints would mislead."""
    pairs = estimate.pairs
    blur = pairs.quantile(pairs.widths.sum(axis=0), 0.75)
    return _grid(estimate) is None and blur > max(2, 2 * np.median(estimate.posterior["sd"]))


def _draw_bars(axes: Any, estimate: Estimate) -> None:
    pairs, longest, grid = estimate.pairs, _longest(estimate), _grid(estimate)
    step, offset = grid or (1.0, 0.0 if pairs.in_days else 0.5)
    wide = step * np.ceil(longest / step / _MOST_BARS)
    edges = np.arange(offset - step / 2 - step * (offset > 0), longest + wide, wide)
    middles = edges[:-1] + wide / 2
    heights = np.histogram(pairs.naive, edges, weights=pairs.counts)[0] / pairs.size / wide
    axes.bar(middles, heights, 0.9 * wide, color="0.8", label="observed")
    if grid:
        style = {"markersize": 3, "label": "fitted, as observed", "zorder": 3}
        axes.plot(middles, _expected(estimate, edges) / wide, "o", color=COLOURS[1], **style)


def _draw_density(axes: Any, estimate: Estimate) -> None:
    days = np.linspace(0, _longest(estimate), 201)[1:]
    density = estimate.delays.pdf(days)
    highest = np.quantile(density[:, 4:], 0.975, axis=0).max()  # there may be a pole at 0
    left, title = 0.0, "Estimated delays"
    if not _is_coarse(estimate):
        _draw_bars(axes, estimate)
        left, highest = axes.dataLim.x0, max(highest, axes.dataLim.y1)
        title = "Observed and estimated delays"
    panels.bands(axes, days, density, label=f"estimated {IN_WORDS[estimate.family]}, all delays")
    axes.set(xlim=(left, days[-1]), ylim=(0, 1.3 * highest))
    _name(axes, estimate, title, "proportion per day", "upper right")


def _draw_ended(axes: Any, estimate: Estimate) -> None:
    pairs, longest = estimate.pairs, _longest(estimate)
    days, blur = np.linspace(0, longest, 601), pairs.widths.sum(axis=0) / 2

    def ended(delays: np.ndarray) -> np.ndarray:
        return np.histogram(delays, [-np.inf, *days], weights=pairs.counts)[0].cumsum() / pairs.size

    if _is_coarse(estimate):
        bounds = ended(pairs.naive + blur), ended(pairs.naive - blur)
        axes.fill_between(days, *bounds, color="0.88", lw=0, label="allowed by the intervals")
    axes.plot(days, ended(pairs.naive), color="0.4", linewidth=1, label="naive")
    panels.bands(axes, days[::3], estimate.delays.cdf(days[::3]), label="estimated")
    if (reach := pairs.follow_up.max()) < longest:
        axes.axvline(reach, color="black", linewidth=0.7, linestyle=":", label="longest follow-up")
    axes.set(xlim=(0, longest), ylim=(0, 1.02))
    _name(axes, estimate, "Cumulative distribution", "proportion of delays", "lower right")


def _name(axes: Any, estimate: Estimate, title: str, unit: str, legend: str) -> None:
    panels.name_axes(axes, title, unit)
    axes.set_xlabel(plot_text("days from {:.20} to {:.20}".format(*estimate.pairs.names)))
    axes.xaxis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5, 10], integer=True))
    axes.legend(loc=legend)
