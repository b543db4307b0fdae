"""The renewal model's priors, and its unknowns as PyMC variables."""

import functools
import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.band import picking
from epibayes.errors import OptionError
from epibayes.models._renewal.coordinates import RenewalCoordinates
from epibayes.models._renewal.design import WEEKDAYS, Design, Source
from epibayes.models._renewal.inputs import first_count_day
from epibayes.models._renewal.rough_fit import follows_walk
from epibayes.models.components.delays import DISPERSION
from epibayes.models.components.rt_summaries import REGION
from epibayes.models.parameters import Parameter, declare, distribution, with_priors
from epibayes.models.priors import Prior, Priors


def choose_priors(design: Design, pooled: bool, priors: Priors | None) -> dict[str, Parameter]:
    """Choose the priors. Those of levels are centred on the counts, and vague."""
    defaults = {
        "initial_R": Parameter("R when the model begins", Prior("LogNormal", 0.25, 0.6)),
        "initial_infections": Parameter("infections a day when the model begins", 1.0),
        "walk_sd": Parameter("sd of the change in log R over a week", Prior("HalfNormal", 0.25)),
    }
    if design.regressors.names:
        defaults["effect"] = Parameter("change in log R", Prior("Normal", 0, 0.5), lower=-math.inf)
    if design.regressors.names and pooled:
        defaults["effect_sd"] = Parameter("sd of an effect among regions", Prior("HalfNormal", 0.2))
    main = design.sources[0]
    for source in design.sources:
        share = Parameter("people counted for each infection", 1.0)
        defaults[f"k{source.suffix}"] = DISPERSION
        defaults[f"ascertainment{source.suffix}"] = share
        if source.weekdays:
            defaults[f"weekday_sd{source.suffix}"] = Parameter("sd of log weekday effects", 0.5)
    given = with_priors(defaults, priors)
    for name, parameter in given.items():
        if parameter.prior == 0 and not name.startswith("effect"):
            raise OptionError(f"{name} cannot be fixed at 0. A small number has the same effect.")

    counted = given[f"ascertainment{main.suffix}"].typical
    week = first_count_day(main) - main.days[0] + np.arange(7)
    daily = [np.repeat(item.values / item.spans / item.step, item.step) for item in main.counts]
    early = [row[week[0] :][~np.isnan(row[week[0] :])][:7].mean() for row in daily]
    levels = np.log((np.array(early) + 0.1) / counted)
    centred = {"initial_infections": Prior("LogNormal", levels.mean(), math.hypot(2, levels.std()))}
    for source in design.sources[1:]:
        ratio = counted * _daily_mean(source) / _daily_mean(main)
        centred[f"ascertainment{source.suffix}"] = Prior("LogNormal", math.log(ratio), 1.5)
    return with_priors(defaults, {**centred, **(priors or {})})


def _daily_mean(source: Source) -> float:
    counts = source.counts[0]
    return float(np.nansum(counts.values) / (counts.spans[counts.observed].sum() * counts.step))


def _normals(name: str, count: int, sd: Any, guide: Any = None) -> Any:
    """Add a flat vector of independent normals, of every region in turn, to the current model."""
    model = pm.modelcontext(None)
    model.add_coord(dim := f"{name}_index", np.arange(count))
    # With a size in place of the zeros, PyTensor cannot draw it for many values of sd at once.
    variable = pm.Normal.dist(as_data(np.zeros(count)), sd)
    return model.register_rv(guide(variable) if guide else variable, name, dims=(dim,))


def record(name: str, flat: Any, dim: str | None, meaning: str | None = None) -> Any:
    """Record a flat vector over the regions, if there are several, and over `dim`."""
    model = pm.modelcontext(None)
    dims = [item for item in (REGION, dim) if item in model.coords]
    if meaning:
        model.blueprint.derived[name] = meaning
    shape = tuple(len(model.coords[item]) for item in dims)
    return pm.Deterministic(name, flat.reshape(shape) if shape else flat[0], dims=dims)


def declare_all(design: Design, parameters: dict[str, Parameter], by: str | None) -> dict[str, Any]:
    """Declare every unknown. Those that belong to a region come back as flat vectors."""
    model, value = pm.modelcontext(None), {}
    names, guide = design.regressors.names, RenewalCoordinates(design, parameters)
    if names:
        model.add_coord("covariate", names)
    own = ["initial_R", *(f"k{source.suffix}" for source in design.sources)]
    later = ("initial_infections", "initial_R")[: 1 + follows_walk(parameters)]
    for name, parameter in parameters.items():
        if name in later:
            continue
        if name in own:
            variable = declare(name, parameter, dims=by)
            value[name] = variable if by else pt.stack([variable])
        else:
            dims = "covariate" if name.startswith("effect") else None
            value[name] = declare(name, parameter, dims=dims)
    if "effect_sd" in value:
        every = picking(np.tile(np.arange(len(names)), design.regions))
        mean, sd = every @ value["effect"], every @ value["effect_sd"]
        guided = functools.partial(guide.effect_scores, mean=mean, sd=sd)
        value["effect"] = mean + sd * _normals("effect_scores", len(every.starts), 1.0, guided)
        record("regional_effect", value["effect"], "covariate", "change in log R in one region")
    for source in design.sources:
        if source.weekdays:
            name, sd = f"weekday_contrasts{source.suffix}", value[f"weekday_sd{source.suffix}"]
            value[name] = _normals(name, 6 * design.regions, sd)
            model.add_coord("day_of_week", WEEKDAYS)
            factors = design.weekday_effects(value[name])
            record(f"weekday{source.suffix}", factors, "day_of_week", "factor on that day's count")
    step_sd = value["walk_sd"] * as_data(design.step_scale)
    guided = functools.partial(guide.walk, step_sd=step_sd, value=value)
    value["walk"] = _normals("walk", design.steps * design.regions, step_sd, guided)
    if "initial_R" in later:
        parameter, shape = parameters["initial_R"], by and (model.dim_lengths[by],)
        first = guide.initial_r(distribution(parameter.prior, parameter, None, shape), value)  # type: ignore[arg-type]
        first = model.register_rv(first, "initial_R", dims=by and (by,))
        value["initial_R"] = first if by else pt.stack([first])
    value["log_R"] = design.log_r(value)
    shift, name = guide.level_shift(value["log_R"], value), "initial_infections"
    level = declare(name, parameters[name], dims=by, shift=shift if by else shift[0])
    value[name] = level if by else pt.stack([level])
    return value
