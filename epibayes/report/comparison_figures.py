"""Drawings that set samplers side by side."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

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
        lines = axes.plot(
            np.linspace(0, 100, len(shown)), shown, color=colour, linewidth=0.6, alpha=0.6
        )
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
        products = np.array(
            [np.mean(centred[:, lag:] * centred[:, : length - lag]) for lag in lags]
        )
        axes.plot(
            lags, products / products[0] if products[0] else np.ones(len(lags)), label=sampler
        )
    axes.axhline(0, color="black", linewidth=0.7)
    panels.name_axes(axes, f"{name}: autocorrelation")
    axes.set_xlabel("lag, in kept draws")
    axes.legend()


def pictures(draws: Mapping[str, BySampler], most: int) -> list[Picture]:
    """Return densities, traces and autocorrelations for each of the first `most` entries."""
    kinds = {"densities": _densities, "traces": _traces, "autocorrelations": _autocorrelations}
    return [
        Picture(
            functools.partial(draw, name=name, draws={s: part[name] for s, part in draws.items()}),
            f"The samplers' {kind} of {name}",
        )
        for name in list(next(iter(draws.values())))[:most]
        for kind, draw in kinds.items()
    ]
