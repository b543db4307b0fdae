"""The page of `Fit.report`."""

from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epibayes.errors import SamplingError
from epibayes.files import StrPath
from epibayes.fitting.forecasting.comparison import ScenarioComparison, horizon_for
from epibayes.fitting.presentation import drawings
from epibayes.fitting.presentation.figures import ARVIZ_PLOTS, arviz_kinds, prior_pictures
from epibayes.fitting.presentation.text import (
    describe,
    headlines,
    main_entries,
    model_missing,
    parameter_table,
    shown,
)
from epibayes.fitting.prior import prior_predictive_pictures
from epibayes.report import Picture, Section, Table, panels
from epibayes.report.page import write_page


def _about_the_model(fit: Any) -> Section:
    blueprint = fit.blueprint
    priors = [
        (p.label or name, str(p.prior) if p.is_free else f"fixed at {p.prior:g}", p.meaning)
        for name, p in blueprint.parameters.items()
        if p.prior is not None and (p.meaning or not p.nuisance)
    ]
    parts: list[Any] = [list(blueprint.notes)]
    if (population := blueprint.call.population) is not None:
        parts[0].append(f"The population is {population:,.0f}.")
    if priors:
        table = pd.DataFrame(priors, columns=["parameter", "prior", "meaning"])
        parts += ["Each prior is cut to its parameter's range.", Table(table)]
    return Section("The model and the data", parts)


def _residuals(fit: Any) -> Section:
    pictures = drawings.residual_pictures(fit)
    legend = (
        "Each count's place among those that the model predicts, as a normal score, up to 6. They "
        "should scatter about 0 with no pattern, and 19 in 20 should lie in the band."
    )
    return Section("Residuals", [legend, *pictures] if pictures else [])


def _sensitivity(fit: Any) -> Section:
    table = shown(fit, fit.prior_sensitivity()).dropna(axis=1, how="all").round(2).astype(str)
    legend = (
        "How far each result moves when the priors, or the likelihood, are raised to a power. "
        "Under 0.05 is negligible."
    )
    return Section("Prior sensitivity", [legend, Table(table)] if len(table) else [])


def _without_blueprint(fit: Any) -> Section:
    missing = model_missing(fit)
    return Section("Main results", [headlines(fit), *missing]) if missing else _residuals(fit)


def _model_sections(fit: Any, forecast: int | None, later: Any) -> list[Section]:
    blueprint, posterior = fit.blueprint, fit.posterior
    ahead, unsolved = None, []
    try:
        intervals = blueprint.simulator.horizon if forecast is None else forecast
        ahead = fit.project(intervals) if intervals else None
    except SamplingError as error:
        if forecast:
            raise
        unsolved = [f"There is no forecast. {error}"]
    counts = drawings.stream_pictures(blueprint, fit.groups.get("predictions"), ahead, later)
    legend = "Lines are medians. The bands hold 50% and 95% of the counts that the model predicts."
    fitted = [legend, *unsolved, *counts] if blueprint.streams else []
    sections = [
        Section(
            "Main results", [headlines(fit), *model_missing(fit), *blueprint.pictures(posterior)]
        ),
        Section("Counts" if ahead is None else "Counts and forecast", fitted),
        Section("Over time", drawings.curve_pictures(blueprint, posterior, ahead)),
        _residuals(fit),
        *(Section(title, [Table(table)]) for title, table in fit.tables.items()),
    ]
    return sections + [s for part in blueprint.reporters for s in part.sections(posterior)]


def _scenarios(fit: Any, scenarios: Any, forecast: int | None) -> list[Section]:
    if scenarios is None or scenarios == {}:
        return []
    if not isinstance(scenarios, ScenarioComparison):
        blueprint = fit._from_factory("Scenarios need")
        intervals = horizon_for(blueprint, scenarios) if forecast is None else forecast
        scenarios = fit.compare_scenarios(scenarios, intervals)
    return [scenarios.section()]


def write_report(
    fit: Any,
    path: StrPath,
    forecast: int | None,
    later: Any,
    title: str | None,
    more: Any,
    scenarios: Any = None,
) -> Path:
    """Write the report; see `Fit.report`."""
    blueprint = fit.blueprint if forecast or later is not None else fit._blueprint_at_hand
    compared = _scenarios(fit, scenarios, forecast)
    verdict, table = fit.diagnose(), parameter_table(fit)
    priors = prior_pictures(fit)
    if blueprint is not None and not fit._lack and fit.prior is not None:
        rng = np.random.default_rng(fit.seed)
        priors += prior_predictive_pictures(fit._basis, fit.prior, rng, most=4)
    diagnostics: list[Any] = []
    for kind in arviz_kinds(fit):
        drawn = panels.released(drawings.arviz_plot(kind, fit.groups, main_entries(fit)))
        diagnostics += [ARVIZ_PLOTS[kind], Picture(drawn, f"ArviZ's {kind} plot")]
    sections = [
        Section("Assumptions", verdict.assumptions),
        Section("Verdict", [verdict.callout(), verdict.passed]),
        *(_model_sections(fit, forecast, later) if blueprint else [_without_blueprint(fit)]),
        *compared,
        Section("Parameters", [Table(table)] if len(table) else []),
        *more,
        Section("Prior and posterior", priors),
        *([] if fit._lack or fit.prior is None else [_sensitivity(fit)]),
        Section("Sampler diagnostics", diagnostics),
        *([_about_the_model(fit)] if blueprint else ()),
    ]
    heading, subtitle = describe(fit)
    subtitle = f"{heading}. {subtitle}" if title else subtitle
    return write_page(path, title or heading, sections, subtitle)
