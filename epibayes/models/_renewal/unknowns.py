"""The renewal model's priors, and its unknowns as PyMC variables."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.band import picking
from epibayes.errors import OptionError, check_choice
from epibayes.models._renewal import cut
from epibayes.models._renewal.coordinates import RenewalCoordinates
from epibayes.models._renewal.design import Design
from epibayes.models._renewal.effects import effect_names
from epibayes.models._renewal.rough_fit import follows_walk
from epibayes.models.blueprint import Blueprint
from epibayes.models.components.late_reports.part import SHARES
from epibayes.models.components.reporting import Reporting
from epibayes.models.components.uncertain_delays import other_priors
from epibayes.models.parameters import (
    Parameter,
    Quantity,
    declare,
    declare_normals,
    distribution,
    record,
    with_priors,
)
from epibayes.models.priors import Prior, Priors


def choose_priors(design: Design, pooled: bool, priors: Priors | None) -> dict[str, Parameter]:
    """Choose the priors. Those of levels are centred on the counts, and vague."""
    priors = other_priors(priors, design.uncertain)
    defaults = {
        "initial_R": Parameter(
            "R when the model begins", Prior("LogNormal", 0.25, 0.6), nuisance=True
        ),
        "initial_infections": Parameter(
            "infections a day when the model begins", 1.0, nuisance=True
        ),
        "walk_sd": Parameter(
            "sd of the change in log R over a week", Prior("HalfNormal", 0.25), nuisance=True
        ),
    }
    if design.regressors.names:
        defaults["effect"] = Parameter("change in log R", Prior("Normal", 0, 0.5), lower=-math.inf)
        defaults, priors = _with_own_effects(design.regressors.names, defaults, priors)
    if design.regressors.names and pooled:
        defaults["effect_sd"] = Parameter(
            "sd of an effect among regions", Prior("HalfNormal", 0.2), nuisance=True
        )
    main = design.sources[0]
    for source in design.sources:
        defaults |= source.parameters
    of_reports = main.late.parameters if main.late else {}
    given = with_priors(defaults := defaults | of_reports, priors)
    for name, parameter in given.items():
        if parameter.prior == 0 and not name.startswith("effect") and name not in of_reports:
            raise OptionError(f"{name} cannot be fixed at 0. A small number has the same effect.")

    counted = given[f"ascertainment{main.suffix}"].typical
    whole = design.whole_sources[0]
    begun = whole.first_count_day - main.days[0]
    rates = [item.values / item.spans / (item.covered / item.spans) for item in main.counts]
    daily = [np.repeat(row, main.counts[0].lengths) for row in rates]
    early = [row[begun:][~np.isnan(row[begun:])][:7].mean() for row in daily]
    levels = np.log((np.array(early) + 0.1) / counted)
    centred = {"initial_infections": Prior("LogNormal", levels.mean(), math.hypot(2, levels.std()))}
    for source in design.sources[1:]:
        ratio = counted * _daily_mean(source) / _daily_mean(whole)
        centred[f"ascertainment{source.suffix}"] = Prior("LogNormal", math.log(ratio), 1.5)
    chosen = with_priors(defaults, {**centred, **(priors or {})})
    return chosen | {k: v for delay in design.uncertain for k, v in delay.parameters.items()}


def _with_own_effects(names: Sequence[str], defaults: Any, priors: Any) -> tuple[Any, Any]:
    """If any effect has a prior of its own, make each a parameter, by default under the shared."""
    own = effect_names(names)
    spelt = {f"effect_{name}": key for name, key in own.items() if not key.endswith("_")}
    given = {spelt.get(k, k): v for k, v in priors.items()} if isinstance(priors, Mapping) else {}
    for key in (key for key in given if str(key).startswith("effect_")):
        check_choice("parameter", key, dict.fromkeys([*own.values(), "effect_sd"]))
    if not given.keys() & own.values():
        return defaults, priors
    shared = {"effect": given.pop("effect")} if "effect" in given else {}
    usual = with_priors({"effect": defaults.pop("effect")}, shared)["effect"]
    each = {key: replace(usual, meaning=f"change in log R with {n}") for n, key in own.items()}
    return defaults | each, given


def _daily_mean(source: Reporting) -> float:
    counts = source.counts[0]
    return float(np.nansum(counts.values) / counts.covered[counts.observed].sum())


def declare_all(
    blueprint: Blueprint, design: Design, by: str | None
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Declare every unknown. Those that belong to a region come back as flat vectors.

    Return the values at which the counts are fitted, and those of the results. They are one and the
    same unless the design `is_cut`.
    """
    model, parameters = pm.modelcontext(None), blueprint.parameters
    value: dict[str, Any] = {}
    names, coordinates = design.regressors.names, RenewalCoordinates(design, parameters)
    if names:
        model.add_coord("covariate", names)
    own = ["initial_R", *(f"k{source.suffix}" for source in design.sources)]
    later = ("initial_infections", "initial_R")[: 1 + follows_walk(parameters)]
    for delay in design.uncertain:
        value |= delay.declare()
    if late := (main := design.sources[0]).late:
        value |= late.declare(blueprint, len(blueprint.counts))
    for name, parameter in parameters.items():
        if name in later or name in value:
            continue
        if name in own:
            variable = declare(name, parameter, dims=by)
            value[name] = variable if by else pt.stack([variable])
        else:
            dims = "covariate" if name in ("effect", "effect_sd") else None
            value[name] = declare(name, parameter, dims=dims)
    if names and "effect" not in value:
        effects = effect_names(names).values()
        stacked = pt.stack([value[name] for name in effects])
        value["effect"] = pm.Deterministic("effect", stacked, dims="covariate")
        if "effect_sd" in value:  # a fixed effect is the same in every region
            value["effect_sd"] *= as_data([float(parameters[name].is_free) for name in effects])
    if "effect_sd" in value:
        every = picking(np.tile(np.arange(len(names)), design.regions))
        mean, sd = every @ value["effect"], every @ value["effect_sd"]
        scored = functools.partial(coordinates.effect_scores, mean=mean, sd=sd)
        scores = declare_normals("effect_scores", len(every.starts), 1.0, scored)
        value["effect"] = mean + sd * scores
        record("regional_effect", value["effect"], "covariate")
        blueprint.quantities["regional_effect"] = Quantity("change in log R in one region")
    if design.is_cut:
        shares, value[SHARES] = value[SHARES], cut.rough_shares(main)
        moves = cut.moves_at(shares, main, coordinates.fits)
        if names:  # what was declared is a result, so it is the value after the move
            value["effect"] = value["effect"] - moves["effect"]
    for source in design.sources:
        value |= source.declare_weekdays(blueprint, value, coordinates.weekdays)
    scored = functools.partial(coordinates.walk, value=value)
    value["walk"] = design.walk.declare("walk", value["walk_sd"], scored)
    if "initial_R" in later:
        parameter, shape = parameters["initial_R"], by and (model.dim_lengths[by],)
        first = coordinates.initial_r(distribution(parameter.prior, parameter, None, shape), value)  # type: ignore[arg-type]
        first = model.register_rv(first, "initial_R", dims=by and (by,))
        value["initial_R"] = first if by else pt.stack([first])
    value["log_R"] = design.log_r(value)
    shift, name = coordinates.level_shift(value["log_R"], value), "initial_infections"
    level = declare(name, parameters[name], dims=by, shift=shift if by else shift[0])
    value[name] = level if by else pt.stack([level])
    if not design.is_cut:
        return value, value
    result = cut.moved(value, moves) | {SHARES: shares}
    return value, result | {"log_R": design.log_r(result)}
