"""A fit as a figure, as a notebook's cell and as a report."""

import functools
import importlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from epibayes.data.counts import label
from epibayes.errors import OptionError, check_choice
from epibayes.files import StrPath
from epibayes.fitting.prior import prior_predictive_pictures
from epibayes.fitting.summary import entries
from epibayes.fitting.verdict import Verdict
from epibayes.report import fit_figures, panels
from epibayes.report.page import Picture, Section, Table, fragment, number_text, write_page
from epibayes.text import terminal_text

_ARVIZ = {
    "trace": "Trace: the chains should overlap, and neither drift nor stick.",
    "rank": "Ranks: no chain should stray from the others.",
    "pair": "Pairs: a narrow ridge means that the data fix only a combination of two parameters.",
    "energy": "Energy: the two distributions should be about as wide as each other.",
}
_METHODS = {
    "nuts": "NUTS",
    "metropolis": "adaptive Metropolis-Hastings",
    "paper": "the paper's Metropolis-Hastings",
}
_LONGEST_VARIABLE, _MOST_PANELS = 24, 12


def describe(fit: Any) -> tuple[str, str]:
    """Return a title, and a sentence on the data and the sampler."""
    settings, blueprint = fit.settings, fit.blueprint
    method = _METHODS.get(settings["method"], settings["method"])
    run = f"{settings['chains']} × {settings['draws']:,} draws by {method}, seed {fit.seed}."
    if blueprint is None:
        return "PyMC model", run
    names = [stream.counts.name for stream in blueprint.streams]
    fitted = ", ".join(names) if len(names) <= 3 else f"{len(names)} series"
    dates = blueprint.counts.dates
    return (
        f"{blueprint.title} fitted to {fitted}",
        f"{label(dates[0])} to {label(dates[-1])}; {run}",
    )


def small_names(fit: Any, names: Sequence[str]) -> list[str]:
    """Keep the variables that are not curves over time, long vectors or a model's inner parts."""
    posterior = fit.posterior
    variables = (posterior[name] for name in names if meaning_of(fit, name) or not fit.blueprint)
    return [
        str(v.name)
        for v in variables
        if v[0, 0].size <= _LONGEST_VARIABLE and not fit_figures.is_over_time(v)
    ]


def main_entries(fit: Any) -> dict[str, np.ndarray]:
    """Return the sampled numbers worth a panel: small variables, then a few from the others."""
    small = small_names(fit, fit.free_names)
    rest = entries(fit.posterior, [name for name in fit.free_names if name not in small])
    few = list(rest)[len(rest) // 8 :: max(1, len(rest) // 4)]
    return {**entries(fit.posterior, small), **{name: rest[name] for name in few}}


def meaning_of(fit: Any, entry: str) -> str:
    """Say what an entry such as ``beta[0]`` is."""
    name, blueprint = entry.partition("[")[0], fit.blueprint
    if blueprint is None:
        return ""
    parameter = blueprint.parameters.get(name)
    return parameter.meaning if parameter else blueprint.derived.get(name, "")


def parameter_table(fit: Any) -> pd.DataFrame:
    """Return the summary of the small variables as text, to the digits that are known."""
    summary = fit.summary()
    names = small_names(fit, list(dict.fromkeys(e.partition("[")[0] for e in summary.index)))
    rows = {
        entry: {
            "mean": number_text(row["mean"], row["sd"]),
            "sd": number_text(row["sd"]),
            "95% interval": " to ".join(number_text(row[q], row["sd"]) for q in ("q2.5", "q97.5")),
            "ESS": number_text(np.floor(row["ess_bulk"])).partition(".")[0],
            "R-hat": "" if np.isnan(row["r_hat"]) else f"{min(row['r_hat'], 99):.3f}",
            "meaning": meaning_of(fit, entry),
        }
        for entry, row in summary.iterrows()
        if entry.partition("[")[0] in names
    }
    return pd.DataFrame.from_dict(rows, orient="index").rename_axis("variable")


def headlines(fit: Any) -> list[str]:
    """Return the model's main results as sentences."""
    return (
        fit.blueprint.headlines(fit.posterior) if fit.blueprint and fit.blueprint.headlines else []
    )


def plain_text(fit: Any) -> str:
    """Return the verdict, the main results and the parameters, for a terminal."""
    table = parameter_table(fit).drop(columns="meaning", errors="ignore").rename_axis(None)
    problems = Verdict(tuple(fit.diagnose().problems))
    parts = [
        ". ".join(describe(fit)),
        *([table.to_string()] if len(table) else []),
        *headlines(fit),
        problems,
    ]
    return terminal_text("\n".join(map(str, parts)))


def notebook_html(fit: Any) -> str:
    """Return the verdict, the main results and the parameters."""
    table = parameter_table(fit)
    parts = [". ".join(describe(fit)), fit.diagnose().callout(), headlines(fit)]
    return fragment([*parts, *([Table(table)] if len(table) else [])])


def _prior_pictures(fit: Any) -> list[Picture]:
    names = small_names(fit, fit.free_names)
    before = {} if fit.prior is None else entries(fit.prior, names)
    draw = fit_figures.draw_prior_and_posterior
    return [
        Picture(
            functools.partial(
                draw,
                name=name,
                meaning=meaning_of(fit, name),
                prior=before.get(name),
                posterior=draws,
            ),
            f"The prior and the posterior of {name}",
        )
        for name, draws in list(entries(fit.posterior, names).items())[:_MOST_PANELS]
    ]


def _arviz_kinds(fit: Any) -> list[str]:
    absent = {
        "energy": "energy" not in fit.groups["sample_stats"],
        "pair": len(main_entries(fit)) < 2,
    }
    return [kind for kind in _ARVIZ if not absent.get(kind)]


def figure(fit: Any, kind: str, forecast: int, later: pd.Series | None, beside: Any) -> Any:
    """Draw one kind of figure; see `Fit.plot`."""
    check_choice(
        "kind of plot for this fit", kind, ("fit", "counts", "curves", "priors", *_arviz_kinds(fit))
    )
    if beside is not None and (kind in (*_ARVIZ, "priors") or fit.blueprint is None):
        raise OptionError("beside goes with a plot over time: 'fit', 'counts' or 'curves'.")
    if kind in _ARVIZ:
        return panels.show_once(fit_figures.arviz_plot(kind, fit.groups, main_entries(fit)))
    pictures, blueprint = [], fit.blueprint
    if kind == "priors" or blueprint is None:
        pictures = _prior_pictures(fit)
    else:
        ahead = fit.project(forecast) if forecast else None
        if kind != "curves":
            counts = fit_figures.stream_pictures(blueprint, fit.groups["predictions"], ahead, later)
            pictures += counts if ahead is None else counts[1::2]
        if kind != "counts":
            pictures += fit_figures.curve_pictures(blueprint, fit.posterior, ahead)
        if beside is not None:
            pictures += fit_figures.context_pictures(blueprint, beside)
    if not pictures:
        raise OptionError(f"This model has nothing to draw for the kind {kind!r}.")
    return panels.grid([picture.content for picture in pictures])


def quantile_table(draws: xr.DataArray) -> pd.DataFrame:
    """Return the mean and quantiles of draws, with a row for each date."""
    rows, levels = draws.values.reshape(-1, draws.shape[-1]), (2.5, 5, 25, 50, 75, 95, 97.5)
    columns = {f"q{level:g}": np.percentile(rows, level, axis=0) for level in levels}
    dates = draws.indexes[draws.dims[-1]].rename("date")
    return pd.DataFrame({"mean": rows.mean(axis=0), **columns}, index=dates)


def forecast_table(fit: Any, ahead: xr.Dataset) -> pd.DataFrame:
    """Tabulate new counts by date, and by stream if there are several."""
    tables = {stream.name: quantile_table(ahead[stream.name]) for stream in fit.blueprint.streams}
    return pd.concat(tables, names=["stream"]) if len(tables) > 1 else tables.popitem()[1]


def _about_the_model(fit: Any) -> Section:
    blueprint = fit.blueprint
    priors = {
        name: {
            "prior": str(p.prior) if p.is_free else f"fixed at {p.prior:g}",
            "meaning": p.meaning,
        }
        for name, p in blueprint.parameters.items()
        if p.prior is not None
    }
    parts: list[Any] = [list(blueprint.notes)]
    if isinstance(population := blueprint.options.get("population"), int | float):
        parts[0].append(f"The population is {population:,.0f}.")
    if priors:
        table = pd.DataFrame.from_dict(priors, orient="index").rename_axis("parameter")
        parts += ["Each prior is cut to its parameter's range.", Table(table)]
    return Section("The model and the data", parts)


def _model_sections(fit: Any, forecast: int | None, later: pd.Series | None) -> list[Section]:
    blueprint, posterior = fit.blueprint, fit.posterior
    forecast = blueprint.forecast if forecast is None else forecast
    ahead = fit.project(forecast) if forecast else None
    counts = fit_figures.stream_pictures(blueprint, fit.groups["predictions"], ahead, later)
    legend = "Lines are medians. The bands hold 50% and 95% of the counts that the model predicts."
    sections = [
        Section("Main results", [headlines(fit)]),
        Section("Counts and forecast" if forecast else "Counts", [legend, *counts]),
        Section("Over time", fit_figures.curve_pictures(blueprint, posterior, ahead)),
        *(Section(title, [Table(table)]) for title, table in fit.tables.items()),
    ]
    for named in blueprint.figures:
        module, function = named.split(":")
        home = importlib.import_module(f"epibayes.report.{module}")
        sections += getattr(home, function)(blueprint, posterior)
    return sections


def write_report(
    fit: Any,
    path: StrPath,
    forecast: int | None,
    later: pd.Series | None,
    title: str | None,
    more: Sequence[Section],
) -> Path:
    """Write the report; see `Fit.report`."""
    import matplotlib.pyplot as plt

    verdict, blueprint, table = fit.diagnose(), fit.blueprint, parameter_table(fit)
    priors = _prior_pictures(fit)
    if blueprint is not None and fit.prior is not None:
        priors += prior_predictive_pictures(fit.model, fit.prior, np.random.default_rng(fit.seed))[
            :4
        ]
    diagnostics: list[Any] = []
    for kind in _arviz_kinds(fit):
        plt.close(drawn := fit_figures.arviz_plot(kind, fit.groups, main_entries(fit)))
        diagnostics += [_ARVIZ[kind], Picture(drawn, f"ArviZ's {kind} plot")]
    sections = [
        Section("Verdict", [verdict.callout(), verdict.passed]),
        *(_model_sections(fit, forecast, later) if blueprint else ()),
        Section("Parameters", [Table(table)] if len(table) else []),
        *more,
        Section("Prior and posterior", priors),
        Section("Sampler diagnostics", diagnostics),
        *([_about_the_model(fit)] if blueprint else ()),
    ]
    heading, subtitle = describe(fit)
    return write_page(
        path, title or heading, sections, f"{heading}. {subtitle}" if title else subtitle
    )
