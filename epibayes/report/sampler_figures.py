"""Drawings that judge samplers: side by side, and by the ranks of a calibration run."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from epibayes.report import panels
from epibayes.report.page import Picture

# For each sampler, one number's draws by chain
BySampler = Mapping[str, np.ndarray]


def _densities(axes: Any, name: str, draws: BySampler) -> None:
    log = panels.wants_log_scale(*draws.values())
    for (sampler, values), colour in zip(draws.items(), panels.COLOURS, strict=False):
        panels.density(axes, values, log=log, label=sampler, color=colour)
    panels.name_density(axes, f"{name}: posterior")


def _traces(axes: Any, name: str, draws: BySampler) -> None:
    for (sampler, values), colour in zip(draws.items(), panels.COLOURS, strict=False):
        shown = values[:, :: max(1, values.shape[1] // 300)].T
        along = np.linspace(0, 100, len(shown))
        lines = axes.plot(along, shown, color=colour, linewidth=0.6, alpha=0.6)
        lines[0].set_label(sampler)
    axes.set_yscale("log" if panels.wants_log_scale(*draws.values()) else "linear")
    axes.margins(y=0.15)
    panels.name_axes(axes, f"{name}: every chain's trace")
    axes.set_xlabel("percent of the kept draws")
    axes.legend(loc="upper right", ncols=3)


def _autocorrelations(axes: Any, name: str, draws: BySampler) -> None:
    for sampler, values in draws.items():
        # About the mean of all chains, so that chains that keep apart show as correlated
        centred, length = values - values.mean(), values.shape[1]
        lags = range(min(41, length - 1))
        sums = np.array([np.mean(centred[:, lag:] * centred[:, : length - lag]) for lag in lags])
        axes.plot(lags, sums / sums[0] if sums[0] else np.ones(len(lags)), label=sampler)
    axes.axhline(0, color="black", linewidth=0.7)
    panels.name_axes(axes, f"{name}: autocorrelation")
    axes.set_xlabel("lag, in kept draws")
    axes.legend()


def side_by_side(draws: Mapping[str, BySampler], most: int) -> list[Picture]:
    """Return densities, traces and autocorrelations for each of the first `most` entries."""
    kinds = {"densities": _densities, "traces": _traces, "autocorrelations": _autocorrelations}
    return [
        Picture.of(f"The samplers' {kind} of {n}", draw, n, {s: draws[s][n] for s in draws})
        for n in list(next(iter(draws.values())))[:most]
        for kind, draw in kinds.items()
    ]


def _histogram(axes: Any, ranks: pd.Series, draws: int, bins: int) -> None:
    lower, upper = stats.binom.interval(0.99, len(ranks), 1 / bins)
    axes.axhspan(lower, upper, color="grey", alpha=0.2, linewidth=0, label="99% range if uniform")
    heights, *_ = axes.hist(ranks, np.linspace(0, draws + 1, bins + 1), rwidth=0.9)
    top = 1.25 * max(upper, *heights)
    axes.set(xlabel=f"rank of the true value among {draws} draws", ylim=(0, top))
    panels.name_axes(axes, ranks.name, "replicates")
    axes.legend(loc="upper right")


def rank_pictures(ranks: pd.DataFrame, draws: int, bins: int) -> list[Picture]:
    """Return a histogram for each column of ranks, which run from 0 to `draws`."""
    return [Picture.of(f"Ranks of {n}", _histogram, own, draws, bins) for n, own in ranks.items()]
