"""Time of one forecasting round, and its growth with ten times the regions or the weeks.

The counts are simulated. A first small fit compiles the model, and is not timed.
"""

import warnings

import numpy as np
import pandas as pd

import epibayes as eb
from benchmarks._common import row, seconds


def weekly_counts(regions: int, weeks: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    season = 1.3 * np.cos(2 * np.pi * np.arange(weeks) / 52.18)
    shocks = pd.DataFrame(rng.normal(0, 0.5, (weeks, regions + 1))).ewm(span=12).mean().to_numpy()
    logs = rng.normal(4, 1, regions) + season[:, None] + shocks[:, :1] + shocks[:, 1:]
    dates = pd.date_range("2019-01-05", periods=weeks, freq="7D")
    return pd.DataFrame(rng.poisson(np.exp(logs)), dates)


def daily_counts(regions: int) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    means = 200 * np.exp(np.outer(np.arange(42), rng.normal(0, 0.02, regions)))
    dates = pd.date_range("2020-03-01", periods=42)
    return pd.DataFrame(rng.negative_binomial(30, 30 / (30 + means)), dates)


def one_round(regions: int, weeks: int) -> float:
    counts = weekly_counts(regions, weeks)
    return seconds(lambda: eb.forecast_quantiles(counts, seed=1, progress=False))


def separate_fits(regions: int) -> float:
    counts = daily_counts(regions)
    how = {"fit_options": {"chains": 2, "draws": 500}, "forecast": 14, "seed": 1, "progress": False}
    return seconds(lambda: eb.fit_regions("renewal", counts, **how))


def run() -> list[dict]:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", eb.EpibayesWarning)
        one_round(3, 20)
        season, few, short = one_round(53, 115), one_round(5, 115), one_round(53, 12)
        separate_fits(2)  # starts the workers
        two, twenty = separate_fits(2), separate_fits(20)
    return [
        row("pooled_trend, a round of 53 regions and 115 weeks", season, "s"),
        row("pooled_trend, 53 regions against 5", season / few, "times"),
        row("pooled_trend, 115 weeks against 12", season / short, "times"),
        row("fit_regions, renewal on 20 regions of 42 days, 2 chains", twenty, "s"),
        row("fit_regions, 20 regions against 2", twenty / two, "times"),
    ]


if __name__ == "__main__":
    for figure in run():
        print("{benchmark:52} {ours:8.2f} {unit}".format(**figure))
