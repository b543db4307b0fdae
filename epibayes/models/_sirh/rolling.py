"""Orme's rolling scheme, in which one window's posterior is the next one's prior."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from epibayes.models.priors import Prior
from epibayes.models.registry import Factory


def next_window(
    build: Factory, posterior: xr.Dataset, counts: pd.Series, options: Mapping[str, Any]
) -> pm.Model:
    """Build the model whose priors of rho, gamma and phi take the posterior's mean and sd."""
    # What was believed of S0 and I0 was of another date.
    priors = {n: p for n, p in (options.get("priors") or {}).items() if n not in ("S0", "I0")}
    for name in filter(posterior.__contains__, ("rho", "gamma", "phi")):
        priors[name] = Prior("Normal", float(posterior[name].mean()), float(posterior[name].std()))
    model = build(counts, **{**options, "priors": priors})
    # The paper's chains begin at the projected state. The other samplers search for the mode.
    then = posterior.sel(date=min(counts.index[0], posterior.indexes["date"][-1]))
    start = {f"{state}0": float(np.median(then[state])) / options["population"] for state in "SI"}
    sampling = model.blueprint.sampling
    model.blueprint.sampling = sampling._replace(paper=replace(sampling.paper, start=start))
    return model
