"""The bookkeeping of the Poisson-day SIR model: who is infectious on each day, past and to come."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy import stats

from epibayes.data.counts import Counts, as_counts, label
from epibayes.errors import DataError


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
    value: Mapping[str, Any],
    betas: np.ndarray,
    susceptible: Any,
    infectious: Any,
    population: float,
    rng: np.random.Generator,
) -> dict[str, np.ndarray]:
    """Simulate a day for each entry of the last axis of `betas`, for all its other entries at once.

    Returns each day's cases and recoveries, and S and I as it begins.
    """

    def draw(mean: np.ndarray) -> np.ndarray:
        return rng.poisson(rng.gamma(value["k"], mean / value["k"]) if "k" in value else mean)

    s, i = (np.full(betas.shape[:-1], float(start)) for start in (susceptible, infectious))
    days = []
    for beta in np.moveaxis(betas, -1, 0):
        cases = np.minimum(draw(beta * s * i / population), s)
        recoveries = np.minimum(draw(value["gamma"] * i), i + cases)
        days.append((cases, recoveries, s, i))
        s, i = s - cases, i + cases - recoveries
    paths = np.moveaxis(np.array(days), 0, -1)
    return dict(zip(("counts", "recoveries", "S", "I"), paths, strict=True))
