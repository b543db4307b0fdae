"""The bookkeeping of the Poisson-day SIR model: who is infectious on each day, past and to come."""

import functools
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from epibayes.data.counts import Counts, as_counts
from epibayes.data.gridding import label
from epibayes.dynamics.noise import scatter
from epibayes.errors import DataError, OptionError
from epibayes.models.blueprint import Blueprint
from epibayes.models.components.projection import Future


def impute_recoveries(
    cases: np.ndarray, log_mean: float, log_sd: float, rng: np.random.Generator
) -> np.ndarray:
    """Let each case recover round(LogNormal) days after its report, with one draw for each day."""
    illness = stats.lognorm(log_sd, scale=np.exp(log_mean))
    longest = int(min(len(cases), illness.isf(1e-15) + 1))
    by_lag = np.diff(illness.cdf(np.arange(longest + 1) - 0.5))
    # The last entry is for those who recover after the series ends.
    split = rng.multinomial(cases.astype(np.int64), [*by_lag, max(0.0, 1 - by_lag.sum())])
    recoveries = np.zeros(len(cases))
    for lag in range(longest):
        recoveries[lag:] += split[: len(cases) - lag, lag]
    return recoveries


def aligned_recoveries(recoveries: Any, cases: Counts) -> np.ndarray:
    """Return the user's recoveries on the dates of the cases."""
    try:
        given = as_counts(recoveries, minimum=0)
    except DataError as error:
        raise DataError(f"In recoveries: {error}") from None
    if not hasattr(recoveries, "attrs") and len(given) == len(cases):
        return given.values
    if not cases.dates.isin(given.dates).all():
        raise DataError(
            f"recoveries must cover the dates of the cases, {label(cases.dates[0])} to "
            f"{label(cases.dates[-1])}."
        )
    return given.to_series().reindex(cases.dates).to_numpy()


def interpolated(values: np.ndarray) -> np.ndarray:
    """Fill blanks with whole numbers, for the running sums alone. They begin at the first count."""
    days, seen = np.arange(len(values)), ~np.isnan(values)
    if not seen.any():
        raise DataError("recoveries holds only blanks on the dates of the cases.")
    return np.round(np.interp(days, days[seen], values[seen], left=0))


def run_forward(
    value: Any, betas: np.ndarray, susceptible: Any, infectious: Any, population: float, rng: Any
) -> dict[str, np.ndarray]:
    """Simulate a day for each entry of the last axis of `betas`, for all its other entries at once.

    Returns each day's cases and recoveries, and S and I as it begins.
    """
    draw = functools.partial(scatter, dispersion=value.get("k"), rng=rng)
    s, i = (np.full(betas.shape[:-1], float(start)) for start in (susceptible, infectious))
    days = []
    for beta in np.moveaxis(betas, -1, 0):
        cases = np.minimum(draw(beta * s * i / population), s)
        recoveries = np.minimum(draw(value["gamma"] * i), i + cases)
        days.append((cases, recoveries, s, i))
        s, i = s - cases, i + cases - recoveries
    paths = np.moveaxis(np.array(days), 0, -1)
    return dict(zip(("counts", "recoveries", "S", "I"), paths, strict=True))


def advance(susceptible: float, infectious: float, population: float, future: Future) -> Any:
    """Go on from the states after the last count, through any blanks, with the latest beta."""
    counts, value = future.model.blueprint.counts, future.parameters()
    blank = len(counts) - 1 - counts.observed[-1]
    betas = np.repeat(value["beta"][:, -1:], blank + future.intervals, axis=1)
    paths = run_forward(value, betas, susceptible, infectious, population, future.rng)
    return {name: path[:, blank:] for name, path in paths.items()}


def replicate(
    blueprint: Blueprint, period: np.ndarray, first: int, population: float, drawn: Any, rng: Any
) -> tuple[pd.Series, dict[str, Any]]:
    """Simulate cases and recoveries from the `first` infectious people."""
    if not first:
        raise OptionError(
            "To simulate poisson_sir, someone must be infectious: set initial_infected."
        )
    value = {name: drawn.get(name, item.prior) for name, item in blueprint.parameters.items()}
    betas = np.broadcast_to(value["beta"], period[-1] + 1)[period]
    paths = run_forward(value, betas, population - first, first, population, rng)
    series = {name: pd.Series(path, blueprint.counts.dates) for name, path in paths.items()}
    return series["counts"], {"recoveries": series["recoveries"]}
