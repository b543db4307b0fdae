"""Counts and curves on the dates to come."""

import numpy as np
import pymc as pm
import xarray as xr

from epibayes.data.counts import as_counts
from epibayes.errors import OptionError
from epibayes.fitting.recording import as_predictions, for_each_draw, labelled
from epibayes.models.blueprint import DATE, blueprint_of


def project(
    model: pm.Model, posterior: xr.Dataset, intervals: int, rng: np.random.Generator
) -> xr.Dataset:
    """Return new counts of each stream, and the curves, for the next `intervals`."""
    blueprint = blueprint_of(model)
    if blueprint is None:
        raise OptionError("Forecasts need a model from one of the factories in epibayes.models.")
    if blueprint.project is not None:
        return blueprint.project(posterior, intervals, rng)
    longer = blueprint.rebuild(as_counts(blueprint.data).extended(intervals).to_series())
    streams = longer.blueprint.streams
    names = [name for curve in blueprint.curves for name in curve.variables]
    outputs = [
        *(longer[name] for name in names),
        *(s.increments if s.cumulative else s.predictive for s in streams),
    ]
    results = for_each_draw(longer, outputs, posterior, rng)
    curves = labelled(longer, dict(zip(names, results, strict=False)))
    whole = as_predictions(longer, streams, results[len(names) :]).assign(curves.data_vars)
    return whole.isel({DATE: slice(-intervals, None)})
