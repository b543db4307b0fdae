"""Rank histograms of a calibration run."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from epibayes.report import panels
from epibayes.report.page import Picture


def _histogram(axes: Any, ranks: pd.Series, draws: int, bins: int) -> None:
    lower, upper = stats.binom.interval(0.99, len(ranks), 1 / bins)
    axes.axhspan(lower, upper, color="grey", alpha=0.2, linewidth=0, label="99% range if uniform")
    heights, *_ = axes.hist(ranks, np.linspace(0, draws + 1, bins + 1), rwidth=0.9)
    axes.set(
        xlabel=f"rank of the true value among {draws} draws", ylim=(0, 1.25 * max(upper, *heights))
    )
    panels.name_axes(axes, ranks.name, "replicates")
    axes.legend(loc="upper right")


def pictures(ranks: pd.DataFrame, draws: int, bins: int) -> list[Picture]:
    """Return a histogram for each column of ranks, which run from 0 to `draws`."""
    return [
        Picture(
            functools.partial(_histogram, ranks=column, draws=draws, bins=bins), f"Ranks of {name}"
        )
        for name, column in ranks.items()
    ]
