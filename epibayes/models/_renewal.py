"""The reproduction number over time, from the renewal equation."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.band import Band, picking
from epibayes.dynamics.renewal import growth_rate
from epibayes.errors import OptionError, check_number
from epibayes.models import observation
from epibayes.models.blueprint import DATE, Blueprint, Curve, Stream, factory, start_model
from epibayes.models.parameters import Parameter, declare, with_priors
from epibayes.models.priors import Prior, Priors
from epibayes.models.renewal_design import WEEKDAYS, Design, Source, observed_totals
from epibayes.models.renewal_forecast import date_dim, project, region_suffix
from epibayes.models.renewal_guide import Guide
from epibayes.models.renewal_inputs import (
    first_count_day,
    read_design,
    read_series,
    read_sources,
    with_regressors,
)
from epibayes.models.renewal_results import describe
from epibayes.models.reproduction import REGION


@factory
def renewal(
    counts: Any,
    *,
    generation_interval: Any = None,
    delay: Any = None,
    reporting_delay: Any = None,
    as_of: Any = None,
    weekday_effects: bool | Mapping[str, bool] | None = None,
    policies: Any = None,
    covariates: Any = None,
    region: str | None = None,
    by: str = "stream",
    population: Any = None,
    knot_days: int | None = None,
    damping: float = 0.8,
    priors: Priors | None = None,
) -> pm.Model:
    """Build a renewal model of the reproduction number over time.

    Parameters
    ----------
    counts : pandas.Series, sequence, or a mapping or DataFrame of several
        New counts: daily, weekly or as irregular totals. Negative ones are mended as revisions.
        The first of several streams gives the model its dates.
    generation_interval : Delay, optional
        Days from one infection to the next. The default is COVID-19's.
    delay : Delay, or a mapping with one for each stream
        Days from infection to the date under which a person is counted. The default is COVID-19's
        incubation period, plus onset to death if the series' name mentions deaths.
    reporting_delay : Delay or mapping, optional
        Days from that date until the count is in the data. The latest counts are then incomplete.
    as_of : date, optional
        When the data were taken; by default, the date of the last count.
    weekday_effects : bool or mapping, optional
        By default, on for two weeks or more of dated daily counts.
    policies : mapping, DataFrame or path, optional
        ``{policy: date}`` or ``{policy: [start, end]}``, a mapping of those by region, or a long
        or wide table. Each policy multiplies R while it is in force.
    covariates : DataFrame, Series or path, optional
        Numbers by date, each of which holds until the next, that enter log R linearly. For
        regions, a mapping of tables or a column ``region``.
    region : str, optional
        Whose policies and covariates to take from a table of several regions.
    by : {"stream", "region"}
        Whether several series count one epidemic in different ways, or come from different
        places. Regions share ``walk_sd``, and their effects are partly pooled.
    population : float, or a mapping by region, optional
        Susceptible people at the start, whom infections then deplete. Give ``ascertainment`` too.
    knot_days : int, optional
        Days between the knots of the smooth part of log R; by default 3, and 7 for long series.
    damping : float
        The share of log R that forecasts keep from one week to the next.
    priors : mapping, optional
        A `Prior` or a fixed number for ``initial_R``, ``initial_infections`` (a day), ``walk_sd``
        (of log R over a week), ``k``, ``ascertainment``, ``weekday_sd``, ``effect`` (on log R)
        and, for regions, ``effect_sd``. With streams, write ``k_deaths`` and so on.

    Returns
    -------
    pymc.Model
        It records ``R``, ``growth_rate`` (per day), ``doubling_time`` (days; negative for
        halving) and ``infections`` on every date, and ``R_today``.
    """
    damping = check_number("damping", damping, 0, 1)
    inputs = read_series(counts, by)
    sources = read_sources(inputs, delay, reporting_delay, as_of, weekday_effects)
    design = read_design(inputs, sources, generation_interval, knot_days, population)
    design = with_regressors(inputs, design, policies, covariates, region)
    regions = inputs.regions
    parameters = _parameters(design, bool(regions), priors)

    blueprint = Blueprint("Renewal model", inputs.first, parameters, notes=inputs.notes)
    blueprint.data, blueprint.options = inputs.data, inputs.options
    # The guide leaves little correlation, except among effects and among streams' levels.
    correlated = bool(design.regressors.names) or len(sources) > 1
    blueprint.nuts.update(tune=500, target_accept=0.9, low_rank=correlated)
    blueprint.forecast = math.ceil(14 / inputs.first.step)
    describe(blueprint, design, regions)
    coords: dict[str, Any] = {REGION: regions} if regions else {}
    coords |= {date_dim(design, source): source.counts[0].dates.values for source in sources[1:]}
    with start_model(blueprint, **coords) as model:
        value = _declare(design, parameters, REGION if regions else None)
        infections, log_effective = design.infections(value["log_R"], value)
        _add_curves(design, infections, log_effective)
        for source in sources:
            _observe(design, source, infections, value)
    blueprint.project = functools.partial(
        project, design, value, list(model.free_RVs), regions, damping
    )
    return model


def _parameters(design: Design, pooled: bool, priors: Priors | None) -> dict[str, Parameter]:
    """Choose the priors. Those of levels are centred on the counts, and vague."""
    defaults = {
        "initial_R": Parameter("R when the model begins", Prior("LogNormal", 0.25, 0.6)),
        "initial_infections": Parameter("infections a day when the model begins", 1.0),
        "walk_sd": Parameter("sd of the change in log R over a week", Prior("Exponential", 4)),
    }
    if design.regressors.names:
        defaults["effect"] = Parameter("change in log R", Prior("Normal", 0, 0.5), lower=-math.inf)
    if design.regressors.names and pooled:
        defaults["effect_sd"] = Parameter("sd of an effect among regions", Prior("HalfNormal", 0.2))
    main = design.sources[0]
    for source in design.sources:
        share = Parameter("people counted for each infection", 1.0)
        defaults[f"k{source.suffix}"] = observation.DISPERSION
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
    # With a size in place of the ones, PyTensor cannot draw it for many values of sd at once.
    variable = pm.Normal.dist(0, sd * as_data(np.ones(count)))
    return model.register_rv(guide(variable) if guide else variable, name, dims=(dim,))


def _record(name: str, flat: Any, dim: str | None, meaning: str | None = None) -> Any:
    """Record a flat vector over the regions, if there are several, and over `dim`."""
    model = pm.modelcontext(None)
    dims = [item for item in (REGION, dim) if item in model.coords]
    if meaning:
        model.blueprint.derived[name] = meaning
    shape = tuple(len(model.coords[item]) for item in dims)
    return pm.Deterministic(name, flat.reshape(shape) if shape else flat[0], dims=dims)


def _declare(design: Design, parameters: dict[str, Parameter], by: str | None) -> dict[str, Any]:
    """Declare every unknown. Those that belong to a region come back as flat vectors."""
    model, value = pm.modelcontext(None), {}
    names = design.regressors.names
    if names:
        model.add_coord("covariate", names)
    own = ["initial_R", *(f"k{source.suffix}" for source in design.sources)]
    for name, parameter in parameters.items():
        if name in own:
            variable = declare(name, parameter, dims=by)
            value[name] = variable if by else pt.stack([variable])
        elif name != "initial_infections":
            dims = "covariate" if name.startswith("effect") else None
            value[name] = declare(name, parameter, dims=dims)
    if "effect_sd" in value:
        every = picking(np.tile(np.arange(len(names)), design.regions))
        scores = _normals("effect_scores", len(names) * design.regions, 1.0)
        value["effect"] = every @ value["effect"] + (every @ value["effect_sd"]) * scores
        _record("regional_effect", value["effect"], "covariate", "change in log R in one region")
    for source in design.sources:
        if source.weekdays:
            name, sd = f"weekday_contrasts{source.suffix}", value[f"weekday_sd{source.suffix}"]
            value[name] = _normals(name, 6 * design.regions, sd)
            model.add_coord("day_of_week", WEEKDAYS)
            factors = design.weekday_effects(value[name])
            _record(f"weekday{source.suffix}", factors, "day_of_week", "factor on that day's count")
    step_sd = value["walk_sd"] * as_data(math.sqrt(design.knot_days / 7))
    guide = Guide(design, parameters)
    guided = functools.partial(guide.walk, step_sd=step_sd, value=value)
    value["walk"] = _normals("walk", design.steps * design.regions, step_sd, guided)
    value["log_R"] = design.log_r(value)
    shift, name = guide.level_shift(value["log_R"], value), "initial_infections"
    level = declare(name, parameters[name], dims=by, shift=shift if by else shift[0])
    value[name] = level if by else pt.stack([level])
    return value


def _add_curves(design: Design, infections: Any, log_effective: Any) -> None:
    blueprint = pm.modelcontext(None).blueprint
    r = pt.exp(design.by_interval(log_effective))
    growth = growth_rate(r, design.weights)
    _record("R", r, DATE, "reproduction number")
    _record("growth_rate", growth, DATE)
    _record("doubling_time", math.log(2) / growth, DATE)
    _record("infections", design.by_interval(infections, total=True), DATE)
    last = picking(len(blueprint.counts) * np.arange(1, design.regions + 1) - 1)
    _record("R_today", last @ r, None, "R on the last date")
    blueprint.curves += [
        Curve("Reproduction number", "R", ("R",), reference=1.0),
        Curve("Growth rate", "per day", ("growth_rate",), reference=0.0),
        Curve("Infections", f"people per {blueprint.counts.interval}", ("infections",)),
    ]


def _observe(design: Design, source: Source, infections: Any, value: Mapping[str, Any]) -> None:
    model, dim, k = pm.modelcontext(None), date_dim(design, source), value[f"k{source.suffix}"]
    mean, mean_name = design.expected(source, infections, value), f"expected{source.suffix}"
    if (source.reported < 1).any():
        _record(f"nowcast{source.suffix}", design.expected(source, infections, value, True), dim)
    if REGION not in model.coords:
        noise = observation.negative_binomial(k[0])
        observation.observe(
            source.counts[0], mean, noise, name=source.name, mean_name=mean_name, dim=dim
        )
        return
    # One variable holds all regions' counts, so that the graph does not grow with them.
    totals, values, owners = observed_totals(source.counts)
    noise = observation.negative_binomial(picking(owners) @ k)
    model.add_coord("observation", np.arange(len(values)))
    data = pm.Data("counts_data", values.astype(np.int64), dims="observation")
    variable = noise.distribution(totals @ mean + 1e-12)
    model.register_rv(variable, source.name, observed=data, dims=("observation",))
    for position, counts in enumerate(source.counts):
        suffix, at = region_suffix(position), position * len(counts) + np.arange(len(counts))
        own = pm.Deterministic(f"expected{suffix}", picking(at) @ mean, dims=DATE)
        drawn = observation.negative_binomial(k[position]).draw(_over_spans(counts, own) + 1e-12)
        model.blueprint.streams.append(Stream(f"counts{suffix}", counts, own.name, drawn))


def _over_spans(counts: Any, mean: Any) -> Any:
    covered = np.arange(counts.spans.max()) < counts.spans[:, None]
    return Band(covered, np.arange(len(counts)) + 1 - counts.spans) @ mean
