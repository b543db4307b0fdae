"""New data sets from one draw of a model's parameters, for calibration."""

from typing import Any

import pandas as pd
import pymc as pm

from epibayes.compiling.interpreter import evaluate
from epibayes.dynamics.noise import whole
from epibayes.errors import OptionError
from epibayes.models.blueprint import blueprint_of, is_stochastic


def check_can_replicate(model: pm.Model) -> None:
    """Refuse a model whose counts cannot be simulated from its parameters alone."""
    blueprint = blueprint_of(model)
    if is_stochastic(model):
        raise OptionError("Calibration takes a stochastic model's ODE skeleton only.")
    if blueprint is not None and any(stream.cumulative for stream in blueprint.streams):
        raise OptionError('Independent running totals cannot be simulated: set likelihood="daily".')
    series = blueprint.streams if blueprint else model.observed_RVs
    if len(series) != 1 and not (blueprint and blueprint.simulator.replicate):
        raise OptionError(f"Calibration takes a model of one observed series, not {len(series)}.")


def replicated(template: pm.Model, build: Any, counts: Any, truth: Any, rng: Any) -> pm.Model:
    """Simulate counts from `truth`, and return the model that fits them; `build` makes one."""
    values, blueprint = {rv: truth[rv.name] for rv in template.free_RVs}, blueprint_of(template)
    if blueprint is None:
        (drawn,) = evaluate(template.observed_RVs, values, rng)
        return build(pd.Series(drawn, counts.index) if isinstance(counts, pd.Series) else drawn)
    if blueprint.simulator.replicate is not None:
        simulated, changes = blueprint.simulator.replicate(truth, rng)
    else:
        (stream,), changes = blueprint.streams, {}
        (drawn,) = evaluate([stream.predictive], values, rng)
        simulated = stream.counts.to_series()
        simulated.iloc[stream.counts.observed] = whole(drawn)[stream.counts.observed]
    if "priors" in blueprint.options:  # a default that follows the counts must now stay put
        parameters = blueprint.parameters.items()
        changes["priors"] = {name: p.prior for name, p in parameters if p.prior is not None}
    return blueprint.rebuild(simulated, **changes)
