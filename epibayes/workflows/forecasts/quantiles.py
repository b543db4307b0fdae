"""Forecasts of many regions as one table of quantiles."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.gridding import label
from epibayes.data.limits import MAX_INTERVALS_AHEAD
from epibayes.data.notes import listed, quoted
from epibayes.data.regions import Regions, common_dates, on_grids, until
from epibayes.errors import DataError, OptionError, check_whole, warn
from epibayes.files import StrPath, check_folder, write_table
from epibayes.models.registry import Factory
from epibayes.report import Section, Verdict, region_figures
from epibayes.report.page import write_page
from epibayes.workflows.forecasts import forecasters
from epibayes.workflows.forecasts.forecasters import DEFAULT_MODEL, Forecast, Forecaster
from epibayes.workflows.forecasts.scoring import LEVELS, MEMBER_LEVELS, QUANTILES
from epibayes.workflows.tasks.fits import doubts, gather, task_seed
from epibayes.workflows.tasks.running import run_tasks

ALL_REGIONS = "all regions"


def describe_draws(forecast: Forecast, horizons: int) -> dict[str, np.ndarray]:
    """Reduce each region's draws to a row a horizon: the hub's quantiles, then those for CRPS."""
    described = {}
    for region, draws in forecast.draws.items():
        if len(shape := np.shape(draws)) < 2 or shape[-1] != horizons:
            raise OptionError(f"A forecast needs draws by {horizons} horizons, not {shape}.")
        rows = np.reshape(draws, (-1, horizons))
        rows = rows[np.isfinite(rows).all(axis=1)]
        if not len(rows):
            raise DataError("No draw of the forecast is finite.")
        described[region] = np.round(np.quantile(rows, [*LEVELS, *MEMBER_LEVELS], axis=0)).T
    return described


def forecast_task(forecaster: Forecaster, regions: Regions, horizons: int, seed: Any) -> Any:
    """Make one forecast, in a form that can be kept on disk."""
    made = forecaster.forecast(regions, horizons, seed)
    if not made.draws or made.draws.keys() - regions.keys():
        raise OptionError(f"A forecast must be of {listed(list(regions))}, under those names.")
    missing = [name for name in regions if name not in made.draws]
    said = [*made.warnings, *(f"{quoted(name)} has no forecast." for name in missing)]
    return {"quantiles": describe_draws(made, horizons), **doubts(made.findings, said)}


def tasks_at(
    origin: Any, regions: Regions, forecaster: Forecaster, horizons: int, seed: int | None
) -> dict[tuple[Any, str], dict[str, Any]]:
    """Return the arguments of `forecast_task` by origin and region, for series that end there."""
    together = forecaster.together
    groups = {ALL_REGIONS: regions} if together else {n: {n: s} for n, s in regions.items()}
    return {
        (origin, name): {
            "forecaster": forecaster if together else forecaster.for_region(name, regions),
            "regions": group,
            "horizons": horizons,
            "seed": task_seed(seed, label(origin), name),
        }
        for name, group in groups.items()
    }


def as_table(origin: Any, step: Any, quantiles: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Lay out what `describe_draws` gave for each region. Horizon 0 is one step after `origin`."""
    rows = np.concatenate(list(quantiles.values()))
    horizons = np.tile(np.arange(len(rows) // len(quantiles)), len(quantiles))
    in_days = isinstance(origin, pd.Timestamp) and isinstance(step, int)
    unit = pd.Timedelta(days=step) if in_days else step
    ends = pd.Index([origin + unit * n for n in range(1, int(horizons.max()) + 2)])
    keys = {
        "reference_date": origin + unit,
        "location": np.repeat(list(quantiles), len(rows) // len(quantiles)),
        "horizon": horizons,
        "target_end_date": ends[horizons],
    }
    return pd.DataFrame(keys).join(quantile_columns(rows))


def quantile_columns(rows: np.ndarray) -> pd.DataFrame:
    """Name the columns of what `describe_draws` gave, for `scoring.score`."""
    table = pd.DataFrame(rows[:, : len(LEVELS)], columns=QUANTILES)
    return table.assign(members=list(rows[:, len(LEVELS) :]))


def forecast_quantiles(
    counts: Any,
    model: str | Factory | Forecaster = DEFAULT_MODEL,
    *,
    horizons: int = 4,
    options: Mapping[str, Any] | None = None,
    fit_options: Mapping[str, Any] | None = None,
    out: StrPath | None = None,
    executor: Any = None,
    workers: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> pd.DataFrame:
    """Forecast every region from the last date on which any has a count.

    Parameters
    ----------
    counts : pandas.DataFrame, mapping of pandas.Series, or pandas.Series
        New counts, with a column or an entry for each region.
    model : str, factory or Forecaster
        ``pooled_trend`` fits all regions at once, on weeks: daily counts are added up into weeks
        that end on Saturday. ``renewal`` with ``by="region"`` also fits all at once, in the data's
        own step. The other models are fitted to each region.
    horizons : int
        Intervals to look ahead. They are numbered from 0, as the forecast hubs do.
    options, fit_options : mapping, optional
        Keywords of the factory and of `fit`. ``population`` may map regions to numbers.
    out : path, optional
        A folder for forecasts.csv, report.html and finished fits, which a second call reads.
    executor, workers, seed, progress
        As for `fit_regions`.

    Returns
    -------
    pandas.DataFrame
        A row for each ``location`` and ``horizon``, with ``reference_date``, ``target_end_date``
        and whole counts ``q0.01`` to ``q0.99``. ``attrs["verdicts"]`` holds each fit's `Verdict`,
        and ``attrs["failures"]`` why a region has no forecast. Both also give warnings.
        ``attrs["notes"]`` says how the tables of policies and covariates were read.
    """
    forecaster = forecasters.as_forecaster(model, options, fit_options)
    horizons = check_whole("horizons", horizons, 1, MAX_INTERVALS_AHEAD)
    folder = None if out is None else check_folder(out)
    regions = on_grids(counts, forecaster.weekly)
    dates, step = common_dates(regions)
    known = until(regions, dates[-1])
    forecaster, notes = forecasters.with_tables_read(forecaster, known)
    alone = executor is None and (forecaster.together or len(known) == 1)
    if alone and isinstance(forecaster, forecasters.Fitted):  # one fit has the cores and the bar
        settings = {"cores": workers, "progress": progress, **forecaster.recipe.settings}
        forecaster = replace(forecaster, recipe=replace(forecaster.recipe, settings=settings))
    tasks = tasks_at(dates[-1], known, forecaster, horizons, seed)
    store, progress = folder and folder / "tasks", progress and not alone
    done = run_tasks(forecast_task, tasks, "Forecasting", executor, workers, store, progress)
    if not done.results:
        raise DataError(next(iter(done.failures.values())))

    quantiles = {n: q for result in done.results.values() for n, q in result["quantiles"].items()}
    table = as_table(dates[-1], step, quantiles).drop(columns="members")
    verdicts, said = gather({name: result for (_, name), result in done.results.items()})
    failures = {name: why for (_, name), why in done.failures.items()}
    failures |= dict.fromkeys((name for name in regions if name not in known), "It is all blank.")
    said += [f"{quoted(name)} has no forecast. {why}" for name, why in failures.items()]
    if doubted := [name for name, verdict in verdicts.items() if not verdict.ok]:
        worst = max((verdicts[name] for name in doubted), key=lambda v: v.level == "fail")
        first = worst.problems[0]
        whose = f"For {listed(doubted)}: " if len(tasks) > 1 else ""
        said.append(f"{whose}{worst.headline} {first.text} {first.remedy}")
    warn(*said)
    table.attrs.update(verdicts=verdicts, failures=failures)
    table.attrs.update(model=forecaster.name, weekly=forecaster.weekly, notes=notes)
    table.attrs.update(monthly=not isinstance(step, int))
    if folder is not None:
        write_table(folder / "forecasts.csv", table)
        write_report(table, regions, folder / "report.html")
    return table


def write_report(forecasts: pd.DataFrame, counts: Any, path: StrPath) -> Path:
    """Draw what `forecast_quantiles` gave for `counts`, the largest regions first."""
    about = forecasts.attrs
    regions = on_grids(counts, about["weekly"])
    pictures = []
    sizes = forecasts.groupby("location")["q0.5"].sum()
    for name in sizes.nlargest(region_figures.MOST_PANELS).index:
        ahead = forecasts[forecasts["location"] == name].set_index("target_end_date")
        recent = regions[name].iloc[-max(16, 3 * len(ahead)) :].to_frame("observed")
        pictures.append(region_figures.panel(name, {"counts": recent, "forecast": ahead}, "counts"))
    verdicts = about["verdicts"]
    troubles = [f"{n}: {v.headline} {v.problems[0].text}" for n, v in verdicts.items() if not v.ok]
    troubles += [f"{name} has no forecast. {why}" for name, why in about["failures"].items()]
    sections = [
        Section("Assumptions", Verdict.gathered(verdicts).assumptions),
        Section("Verdict", [troubles or next(iter(verdicts.values())).callout()]),
        Section("Notes", [about.get("notes")]),
        Section("Forecasts", ["Medians, with 50% and 95% intervals.", *pictures]),
    ]
    subtitle = f"Reference date {label(forecasts['reference_date'].iloc[0])}"
    return write_page(path, f"Forecasts by {about['model']}", sections, subtitle)
