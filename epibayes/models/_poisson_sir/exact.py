"""The conjugate posterior of the Poisson-day model, set beside the draws."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import stats

from epibayes.models.parameters import Parameter
from epibayes.models.priors import Prior


def conjugate(parameters: Mapping[str, Parameter], evidence: Mapping[str, Any]) -> pd.DataFrame:
    """Return the Gamma posterior of each rate that has an uncut Gamma prior."""
    rows = {}
    for entry, (events, exposure, first_date) in evidence.items():
        prior = parameters[entry.partition("[")[0]].prior
        if isinstance(prior, Prior) and prior.family == "Gamma" and len(prior.items) == 2:
            seen = ~np.isnan(events)
            shape = prior.arguments["alpha"] + events[seen].sum()
            rate = prior.arguments["beta"] + exposure[seen].sum()
            exact = stats.gamma(shape, scale=1 / rate)
            rows[entry] = first_date, shape, rate, exact.mean(), exact.std()
    columns = ["from", "shape", "rate", "mean", "sd"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=columns).rename_axis("variable")


def beside_draws(exact: pd.DataFrame, posterior: xr.Dataset) -> pd.DataFrame:
    """Add to what `conjugate` gave how far the draws are from it."""
    drawn = {"gamma": posterior["gamma"]} if "gamma" in posterior else {}
    for period in posterior["beta"].period.values if "beta" in posterior else ():
        drawn[f"beta[{period}]"] = posterior["beta"].sel(period=period)
    means, sds = np.array([(drawn[e].mean(), drawn[e].std()) for e in exact.index]).T
    gaps = {
        "draws' mean off by (sd)": (means - exact["mean"]) / exact["sd"],
        "draws' sd / exact": sds / exact["sd"],
    }
    return exact.assign(**gaps)
