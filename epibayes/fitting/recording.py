"""From draws of the free variables to ArviZ's groups."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from pytensor.tensor.random.op import RandomVariable

from epibayes.compiling.interpreter import evaluate, evaluate_draws
from epibayes.fitting.sampling import Sampled
from epibayes.models.blueprint import DATE, Stream, blueprint_of

SAMPLE_DIMS = ("chain", "draw")


def for_each_draw(
    model: pm.Model, outputs: Sequence[Any], draws: Mapping[str, Any], rng: Any = None
) -> list[np.ndarray]:
    """Evaluate graphs at draws of the free variables. Both come by chain and draw."""
    arrays = {rv: np.asarray(draws[rv.name]) for rv in model.free_RVs}
    lead = next(iter(arrays.values())).shape[:2]
    rows = {rv: values.reshape(-1, *values.shape[2:]) for rv, values in arrays.items()}
    return [v.reshape(*lead, *v.shape[1:]) for v in evaluate_draws(outputs, rows, rng)]


def labelled(
    model: pm.Model, arrays: Mapping[str, np.ndarray], lead: Sequence[str] = SAMPLE_DIMS
) -> xr.Dataset:
    """Give arrays the dimensions and coordinates of the model's variables of the same names."""
    variables, coords = {}, {}
    for name, values in arrays.items():
        named = model.named_vars_to_dims.get(name) or (None,) * (values.ndim - len(lead))
        dims = (*lead, *(dim or f"{name}_dim_{axis}" for axis, dim in enumerate(named)))
        variables[name] = dims, values
        for dim, length in zip(dims, values.shape, strict=True):
            given = model.coords.get(dim)
            coords[dim] = np.arange(length) if given is None else pd.Index(given).to_numpy()
    return xr.Dataset(variables, coords)


def as_predictions(
    model: pm.Model, streams: Sequence[Stream], arrays: Sequence[np.ndarray]
) -> xr.Dataset:
    """Label each stream's simulated counts. Normal noise is rounded, and cut at 0."""
    variables = {}
    for stream, values in zip(streams, arrays, strict=True):
        dims = (*SAMPLE_DIMS, model.named_vars_to_dims.get(stream.expected, (DATE,))[-1])
        coords = (*map(np.arange, values.shape[:2]), stream.counts.dates.to_numpy())
        counts = np.maximum(np.round(values), 0).astype(float)
        variables[stream.name] = xr.DataArray(counts, dict(zip(dims, coords, strict=True)), dims)
    return xr.Dataset(variables)


def record(model: pm.Model, sampled: Sampled, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """Add derived quantities, predictions and pointwise log-likelihoods to the draws."""
    blueprint, given = blueprint_of(model), sampled.groups
    hidden_process = blueprint is not None and blueprint.process is not None
    streams = blueprint.streams if blueprint and "predictions" not in given else []
    observed = [] if hidden_process else model.observed_RVs
    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    by_name = {stream.name: stream for stream in streams}
    redrawn = [
        rv for rv in observed if rv.name not in by_name and isinstance(rv.owner.op, RandomVariable)
    ]
    derived = [v for v in model.deterministics if v.name not in given.get("posterior", ())]

    # One pass, so that a solver runs once for each draw.
    outputs = [
        *derived,
        *(pm.logp(rv, data[rv], warn_rvs=False) for rv in observed),
        *redrawn,
        *(stream.predictive for stream in streams),
    ]
    results = iter(for_each_draw(model, outputs, sampled.draws, rng) if outputs else ())
    computed, likelihoods, replicas = (
        {variable.name: next(results) for variable in part} for part in (derived, observed, redrawn)
    )
    simulated = list(results)
    for stream, values in zip(streams, simulated, strict=True):
        if stream.name in likelihoods:
            replicas[stream.name] = values[..., stream.counts.observed]

    counts = evaluate(list(data.values())) if data else []
    groups = {
        "posterior": labelled(model, {**sampled.draws, **computed}),
        "sample_stats": labelled(model, sampled.statistics),
        "log_likelihood": labelled(model, likelihoods),
        "posterior_predictive": labelled(model, replicas),
        "predictions": as_predictions(model, streams, simulated),
        "observed_data": labelled(
            model, {rv.name: np.asarray(v) for rv, v in zip(data, counts, strict=True)}, ()
        ),
    }
    for name, group in given.items():
        groups[name] = groups.get(name, xr.Dataset()).assign(group.data_vars)
    return {name: group for name, group in groups.items() if group.data_vars}
