"""The reproduction number over time, from the renewal equation."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from epibayes.compiling.graphs import untraced
from epibayes.data.counts import DATE, REGION
from epibayes.data.covariates import read_covariates
from epibayes.data.policies import read_policies
from epibayes.dynamics.band import picking
from epibayes.dynamics.renewal import growth_rate
from epibayes.dynamics.scenario import Scope
from epibayes.errors import check_flag, check_number
from epibayes.models._renewal.design import Course, Design
from epibayes.models._renewal.forecast import advance
from epibayes.models._renewal.imports import read_imported
from epibayes.models._renewal.inputs import (
    read_delays,
    read_design,
    read_imports,
    read_interval,
    read_series,
    read_sources,
    with_regressors,
)
from epibayes.models._renewal.last_days import ends_in_a_fall
from epibayes.models._renewal.results import describe
from epibayes.models._renewal.triangles import (
    add_nowcast,
    counts_so_far,
    read_triangle,
    record_eventual,
)
from epibayes.models._renewal.unknowns import choose_priors, declare_all
from epibayes.models.blueprint import Blueprint, Sampling, Simulator, start_model
from epibayes.models.components.assumptions import Assumptions
from epibayes.models.components.rt_summaries import RT, RT_CURVE
from epibayes.models.parameters import Quantity, record
from epibayes.models.priors import Priors
from epibayes.models.registry import Call, factory
from epibayes.models.reporter import Curve, Reporter


@factory(
    pooling=("by", "region"),
    dated=("policies",),
    foreseen=("as_of", "holidays"),
    readers={"policies": read_policies, "covariates": read_covariates, "imported": read_imported},
    formerly={"zeros": "observed", "robust": False, "local_scale": False, "feedback": True},
)
@untraced
def renewal(
    counts: Any,
    *,
    disease: str | None = None,
    counted: str | Mapping[str, str] | None = None,
    generation_interval: Any = None,
    delay: Any = None,
    uncertain_delays: bool = False,
    imported: Any = None,
    local_only: bool | None = None,
    reporting_delay: Any = None,
    as_of: Any = None,
    max_delay: int | None = None,
    window: int | None = None,
    feedback: bool = False,
    weekday_effects: bool | Mapping[str, bool] | None = None,
    zeros: str = "auto",
    holidays: Any = None,
    robust: bool = True,
    local_scale: bool = True,
    policies: Any = None,
    covariates: Any = None,
    region: str | None = None,
    by: str = "stream",
    population: Any = None,
    knot_days: int | None = None,
    damping: float | None = None,
    priors: Priors | None = None,
) -> pm.Model:
    """Build a renewal model of the reproduction number over time.

    Parameters
    ----------
    counts : pandas.Series, sequence, or a mapping or DataFrame of several
        New counts: by day, week, month, quarter or year, or as irregular totals. Negative ones are
        mended as revisions. The first of several streams gives the model its dates. With a
        triangle from `read_reports`, the reporting delay is learned too, as in `nowcast`, and its
        strata are regions.
    disease : str, optional
        Whose published delays to use; `diseases` lists them. The built-in examples know theirs.
        With none, the delays that are not given are COVID-19's, and the verdict warns of that.
    counted : {"cases", "admissions", "deaths"} or a mapping by stream, optional
        What the disease's delay leads to. By default, what the series' name mentions, or cases.
    generation_interval : Delay, optional
        Days from one infection to the next, in place of the disease's. It may have priors, which
        makes variables such as ``generation_interval_mean``.
    delay : Delay, or a mapping with one for each stream, optional
        Days from infection to the date under which a person is counted, in place of the disease's.
        It may have priors too.
    uncertain_delays : bool
        Let the disease's delays carry their published uncertainty, where `diseases` has it.
    imported : Series, sequence, str or a mapping by region, optional
        Cases that were infected elsewhere, by the date under which they are counted: a series, a
        value for each count, the name of a column of `counts`, or a file with a column
        ``imported``. They infect others, and R is that of local transmission. The counts (of the
        first stream) include them, unless `local_only`.
    local_only : bool, optional
        The counts leave out the imported cases. By default, so if their name says "local".
    reporting_delay : Delay or mapping, optional
        Days from the counted date until the count is in the data, which must be known. The latest
        counts are then incomplete.
    as_of : date, optional
        When the data were taken; by default, the date of the last count.
    max_delay, window : int, optional
        For a triangle: the longest reporting delay, and how many of the latest dates it is learned
        from. See `nowcast`, which also names its priors.
    feedback : bool
        For a triangle: let the course of the epidemic inform the reporting delay, in one joint
        posterior. A sudden fall in the counts can then be taken for a longer delay.
    weekday_effects : bool or mapping, optional
        By default, on for two weeks or more of dated daily counts.
    zeros : {"auto", "unreported", "observed"}
        Which zeros are days with no report, whose cases the next report holds: those that the
        neighbouring counts rule out, all, or none. "auto" also finds such days among missing ones.
    holidays : str or list of dates, optional
        A country, as in "DE" or "US-NY", or dates. Their counts carry next to no weight.
    robust : bool
        Let any report be stray, as a backlog is, so that it does not pull Rt.
    local_scale : bool
        Let the sd of the walk's steps change over time.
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
        Days between the knots of the smooth part of log R; by default 3, or 7 for long or
        weekly series, or one interval for calendar months, quarters and years.
    damping : float, optional
        The proportion of log R that forecasts keep from one week to the next. By default it
        follows from how steady R has been.
    priors : mapping, optional
        A `Prior` or a fixed number for ``initial_R``, ``initial_infections`` (a day), ``walk_sd``
        (of log R over a week), ``k``, ``ascertainment``, ``stray_share``, ``weekday_sd``,
        ``effect`` (on log R) and, for regions, ``effect_sd``. With streams, write
        ``k_deaths`` and so on. One policy or covariate, such as "masks", may have its own
        ``effect_masks``.

    Returns
    -------
    pymc.Model
        It records ``R``, ``growth_rate`` (per day), ``doubling_time`` (days; negative for
        halving) and ``infections`` (the local ones) on every date, and ``R_today``.
    """
    damping = None if damping is None else check_number("damping", damping, 0, 1)
    reporting = {"reporting_delay": reporting_delay, "as_of": as_of, "zeros": zeros}
    reporting |= {"weekday_effects": weekday_effects, "holidays": holidays, "robust": robust}
    of_triangle = {"max_delay": max_delay, "window": window, "imported": imported, "priors": priors}
    if late := read_triangle(counts, reporting | of_triangle, check_flag("feedback", feedback)):
        counts, by = counts_so_far(late), REGION if late.dims else by
    inputs = read_series(counts, by, imported)
    assumed = Assumptions.of(disease, counts, inputs.notes, uncertain_delays)
    interval = read_interval(inputs, assumed, generation_interval)
    sources = read_sources(inputs, assumed, read_delays(inputs, assumed, delay, counted), reporting)
    sources = [sources[0].learning(late)] if late else sources
    sources, imports = read_imports(inputs, sources, local_only)
    design = read_design(inputs, sources, imports, interval, knot_days, population, local_scale)
    design = with_regressors(inputs, design, policies, covariates, region)
    regions = inputs.regions
    parameters = choose_priors(design, bool(regions), priors)

    blueprint = Blueprint("Renewal model", inputs.first, parameters, notes=inputs.notes)
    options = inputs.options | {"disease": assumed.option}
    blueprint.call = Call(inputs.data, options, without_presets=inputs.without_presets)
    blueprint.reporters.append(assumed.reporter())
    if damping is None:
        blueprint.notes.append(
            "Forecasts let Rt fade towards 1, the faster the less steady it has been. They begin "
            "that up to a week before the last count, so their curves may set out with a step."
        )
    if imports:
        blueprint.notes.append(
            "With imports, forecasts let Rt fade not towards 1 but towards the value that keeps "
            "incidence level, which is the proportion of the last six weeks' cases that are local."
        )
    blueprint.sampling = Sampling(_nuts_settings(blueprint, design))
    describe(blueprint, design, regions, inputs.marks)
    coords: dict[str, Any] = {REGION: regions} if regions else {}
    coords |= {source.dim: source.counts[0].dates.values for source in sources[1:]}
    with start_model(blueprint, **coords) as model:
        fitted, value = declare_all(blueprint, design, REGION if regions else None)
        course = design.course(value["log_R"], value)
        _record_curves(blueprint, design, course, value)
        if late:
            record_eventual(late, design, course, value)
        observed = design.course(fitted["log_R"], fitted) if design.is_cut else course
        for source, events in zip(sources, observed.events, strict=True):
            source.observe(blueprint, events, design.span, fitted)
            if imports and source.prefix:
                imports.add_to_streams(blueprint, source)
    onward = functools.partial(advance, design, value, damping)
    # R on the day `start` also sets the growth of the infections before it.
    scope = Scope({name: {"R": 1} for name in ("R", "Rt")}, regions, design.start + 1)
    blueprint.simulator = Simulator(onward, math.ceil(14 / inputs.first.step), scope=scope)
    if late:
        add_nowcast(model, late, sources[0], value)
    return model


def _nuts_settings(blueprint: Blueprint, design: Design) -> dict[str, Any]:
    """The coordinates leave little for NUTS to learn, except among several effects or streams."""
    effects = len(design.regressors.names)
    settings = {"tune": 500, "target_accept": 0.9, "low_rank": False}
    if effects or design.sources[0].counts[0].step > 1:  # hard to tell apart from the walk
        settings.update(target_accept=0.95)
    if effects > 1 or len(design.sources) > 1:
        settings.update(tune=1000, low_rank=True)
    if effects and design.regions > 1:
        settings.update(draws=1500)
    if design.uncertain:  # the walk follows a delay along a curve, and the coordinates a line
        settings.update(tune=1000, draws=2000, target_accept=0.95, low_rank=True)
    if design.sources[0].late:  # whose coefficients are hundreds
        settings.update(draws=1500)
    # Among hundreds of values of R, chance alone would lift the largest R-hat past 1.01.
    if design.regions * len(design.sources[0].counts[0]) > 300:
        settings.update(draws=2000)
    # A last few low counts are a fall in Rt or stray reports, and chains cross slowly between them.
    if any(ends_in_a_fall(blueprint, source) for source in design.sources):
        settings.update(draws=3000, target_accept=0.95)
    if np.isfinite(design.population).any():
        settings.update(tune=1000, target_accept=0.98, low_rank=True)
    return settings


def _record_curves(blueprint: Blueprint, design: Design, course: Course, value: Any) -> None:
    r = pt.exp(design.by_interval(course.log_r))
    growth = growth_rate(r, design.generation(value))
    record("R", r, DATE)
    record("growth_rate", growth, DATE)
    record("doubling_time", math.log(2) / growth, DATE)
    record("infections", design.by_interval(course.infections, total=True), DATE)
    last = picking(len(blueprint.counts) * np.arange(1, design.regions + 1) - 1)
    record("R_today", last @ r, None)
    blueprint.quantities.update(R=RT, R_today=Quantity("R on the last date"))
    infected = (
        f"{'Local infections' if design.imports else 'Infections'} per {blueprint.counts.interval}"
    )
    curves = [
        RT_CURVE,
        Curve("Growth rate", "per day", ("growth_rate",), reference=0.0),
        Curve(infected, "people", ("infections",), log_scale=True),
    ]
    blueprint.reporters.append(Reporter(curves=curves))
