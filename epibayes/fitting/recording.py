"""From draws of the free variables to ArviZ's groups."""

import numpy as np
import pymc as pm
import xarray as xr
from pytensor.tensor.random.op import RandomVariable

from epibayes.compiling.interpreter import evaluate
from epibayes.dynamics.noise import whole
from epibayes.fitting.sampling import Sampled
from epibayes.models.blueprint import blueprint_of, is_stochastic
from epibayes.models.components.draws import dated, for_each_draw, labelled


def record(model: pm.Model, sampled: Sampled, rng: np.random.Generator) -> dict[str, xr.Dataset]:
    """Add derived quantities, predictions and pointwise log-likelihoods to the draws."""
    blueprint, given = blueprint_of(model), sampled.groups
    streams = blueprint.streams if blueprint and "predictions" not in given else []
    observed = [] if is_stochastic(model) else model.observed_RVs
    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    others = [rv for rv in observed if rv.name not in {stream.name for stream in streams}]
    redrawn = [rv for rv in others if isinstance(rv.owner.op, RandomVariable)]
    derived = [v for v in model.deterministics if v.name not in given.get("posterior", ())]

    # One pass, so that a solver runs once for each draw.
    densities = [pm.logp(rv, data[rv], warn_rvs=False) for rv in observed]
    outputs = [*derived, *densities, *redrawn, *(stream.predictive for stream in streams)]
    results = iter(for_each_draw(model, outputs, sampled.draws, rng) if outputs else ())
    computed, likelihoods, replicas = (
        {variable.name: next(results) for variable in part} for part in (derived, observed, redrawn)
    )
    predictions = {}
    for stream, values in zip(streams, results, strict=True):
        predictions[stream.name] = whole(values).reshape(-1, len(stream.counts))
        if stream.name in likelihoods:
            replicas[stream.name] = values[..., stream.counts.observed]

    posterior = labelled(model, {**sampled.draws, **computed})
    counts = evaluate(list(data.values())) if data else []
    seen = {rv.name: np.asarray(values) for rv, values in zip(data, counts, strict=True)}
    groups = {
        "posterior": posterior,
        "sample_stats": labelled(model, sampled.statistics),
        "log_likelihood": labelled(model, likelihoods),
        "posterior_predictive": labelled(model, replicas),
        "predictions": dated(model, predictions, posterior) if streams else xr.Dataset(),
        "observed_data": labelled(model, seen, ()),
    }
    for name, group in given.items():
        groups[name] = groups.get(name, xr.Dataset()).assign(group.data_vars)
    return {name: group for name, group in groups.items() if group.data_vars}
