"""Forecasts of many regions as one table of quantiles."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.counts import label
from epibayes.data.limits import MAX_INTERVALS_AHEAD
from epibayes.data.notes import listed, quoted
from epibayes.data.regions import Regions, common_dates, on_grids, until
from epibayes.errors import DataError, check_whole, warn
from epibayes.files import StrPath
from epibayes.models.registry import options_for
from epibayes.report import region_figures
from epibayes.report.page import Section, write_page
from epibayes.workflows.forecasts.scoring import LEVELS, MEMBER_LEVELS, QUANTILES
from epibayes.workflows.tasks import fits as region_tasks
from epibayes.workflows.tasks.fits import Model
from epibayes.workflows.tasks.running import run_tasks

# The factory that takes all regions at once, and weeks only
POOLED = "pooled_trend"
ALL_REGIONS = "all regions"


def describe_draws(draws: np.ndarray) -> np.ndarray:
    """Reduce draws by horizon to a row a horizon: the hub's quantiles, then those for CRPS."""
    rows = draws.reshape(-1, draws.shape[-1])
    rows = rows[np.isfinite(rows).all(axis=1)]
    if not len(rows):
        raise DataError("No draw of the forecast is finite.")
    return np.round(np.quantile(rows, [*LEVELS, *MEMBER_LEVELS], axis=0)).T


def forecast_task(
    model: Model,
    regions: Regions,
    options: Mapping[str, Any],
    settings: Mapping[str, Any],
    horizons: int,
    seed: int | None,
) -> dict[str, Any]:
    """Fit the pooled model to all of `regions`, or another to the only one, and look ahead."""
    name, series = next(iter(regions.items()))
    counts = regions if model == POOLED else series
    result, said = region_tasks.fit_one(model, counts, options, settings, seed)
    if model == POOLED and result.blueprint is not None:
        ahead = result.project(horizons)
        draws = {s.counts.name: ahead[s.name].values for s in result.blueprint.streams}
    else:
        draws = {name: result.forecast(horizons).values}
    return {
        "quantiles": {region: describe_draws(values) for region, values in draws.items()},
        "findings": region_tasks.plain_findings(result),
        "warnings": said,
    }


def tasks_at(
    origin: Any,
    regions: Regions,
    model: Model,
    options: Mapping[str, Any],
    settings: Mapping[str, Any],
    horizons: int,
    seed: int | None,
) -> dict[tuple[Any, str], dict[str, Any]]:
    """Return the arguments of `forecast_task` by origin and region, for series that end there."""
    groups = {ALL_REGIONS: regions} if model == POOLED else {n: {n: s} for n, s in regions.items()}
    return {
        (origin, name): {
            "model": model,
            "regions": group,
            "options": options_for(model, name, options, regions),
            "settings": settings,
            "horizons": horizons,
            "seed": region_tasks.task_seed(seed, label(origin), name),
        }
        for name, group in groups.items()
    }


def as_table(origin: Any, step: int, quantiles: Mapping[str, np.ndarray]) -> pd.DataFrame:
    """Lay out what `describe_draws` gave for each region. Horizon 0 is one step after `origin`."""
    rows = np.concatenate(list(quantiles.values()))
    horizons = np.tile(np.arange(len(rows) // len(quantiles)), len(quantiles))
    unit = pd.Timedelta(days=step) if isinstance(origin, pd.Timestamp) else step
    keys = {
        "reference_date": origin + unit,
        "location": np.repeat(list(quantiles), len(rows) // len(quantiles)),
        "horizon": horizons,
        "target_end_date": origin + unit * pd.Index(horizons + 1),
    }
    table = pd.DataFrame(keys).join(pd.DataFrame(rows[:, : len(LEVELS)], columns=QUANTILES))
    return table.assign(members=list(rows[:, len(LEVELS) :]))


def forecast_quantiles(
    counts: Any,
    model: Model = POOLED,
    *,
    horizons: int = 4,
    options: Mapping[str, Any] | None = None,
    fit_options: Mapping[str, Any] | None = None,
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
    model : str or factory
        ``pooled_trend`` fits all regions at once, on weeks: daily counts are added up into weeks
        that end on Saturday. Any other model is fitted to each region, in the data's own step.
    horizons : int
        Intervals to look ahead. They are numbered from 0, as the forecast hubs do.
    options, fit_options : mapping, optional
        Keywords of the factory and of `fit`. ``population`` may map regions to numbers.
    executor, workers
        As for `fit_regions`.
    seed : int, optional
    progress : bool
        Show a progress bar.

    Returns
    -------
    pandas.DataFrame
        A row for each ``location`` and ``horizon``, with ``reference_date``, ``target_end_date``
        and whole counts ``q0.01`` to ``q0.99``. ``attrs["verdicts"]`` holds each fit's `Verdict`,
        and ``attrs["failures"]`` why a region has no forecast. Both also give warnings.
    """
    options, settings = dict(options or {}), dict(fit_options or {})
    model = region_tasks.checked_model(model, options, settings)
    horizons = check_whole("horizons", horizons, 1, MAX_INTERVALS_AHEAD)
    regions = on_grids(counts, weekly=model == POOLED)
    dates, step = common_dates(regions)
    known = until(regions, dates[-1])
    alone = executor is None and (model == POOLED or len(known) == 1)
    if alone:  # the one fit has the cores and the bar to itself
        settings = {"cores": workers, "progress": progress, **settings}
    tasks = tasks_at(dates[-1], known, model, options, settings, horizons, seed)
    done = run_tasks(
        forecast_task,
        tasks,
        executor=executor,
        workers=workers,
        description="Forecasting",
        progress=progress and not alone,
    )
    if not done.results:
        raise DataError(next(iter(done.failures.values())))

    quantiles = {n: q for result in done.results.values() for n, q in result["quantiles"].items()}
    table = as_table(dates[-1], step, quantiles).drop(columns="members")
    verdicts = {n: region_tasks.as_verdict(r["findings"]) for (_, n), r in done.results.items()}
    failures = {name: why for (_, name), why in done.failures.items()}
    failures |= dict.fromkeys((name for name in regions if name not in known), "It is all blank.")
    said = [text for result in done.results.values() for text in result["warnings"]]
    said += [f"{quoted(name)} has no forecast. {why}" for name, why in failures.items()]
    if doubted := [name for name, verdict in verdicts.items() if not verdict.ok]:
        worst = max((verdicts[name] for name in doubted), key=lambda v: v.level == "fail")
        first = worst.problems[0]
        whose = f"For {listed(doubted)}: " if len(tasks) > 1 else ""
        said.append(f"{whose}{worst.headline} {first.text} {first.remedy}")
    for text in dict.fromkeys(said):
        warn(text)
    table.attrs.update(verdicts=verdicts, failures=failures, model=region_tasks.model_name(model))
    return table


def write_report(forecasts: pd.DataFrame, counts: Any, path: StrPath) -> Path:
    """Draw what `forecast_quantiles` gave for `counts`, the largest regions first."""
    about = forecasts.attrs
    regions = on_grids(counts, weekly=about["model"] == POOLED)
    pictures = []
    sizes = forecasts.groupby("location")["q0.5"].sum()
    for name in sizes.nlargest(region_figures.MOST_PANELS).index:
        ahead = forecasts[forecasts["location"] == name].set_index("target_end_date")
        recent = regions[name].iloc[-max(16, 3 * len(ahead)) :].to_frame("observed")
        pictures.append(region_figures.panel(name, {"counts": recent, "forecast": ahead}, "counts"))
    verdicts = about["verdicts"]
    doubts = [f"{n}: {v.headline} {v.problems[0].text}" for n, v in verdicts.items() if not v.ok]
    doubts += [f"{name} has no forecast. {why}" for name, why in about["failures"].items()]
    sections = [
        Section("Verdict", [doubts or next(iter(verdicts.values())).callout()]),
        Section("Forecasts", ["Medians, with 50% and 95% intervals.", *pictures]),
    ]
    subtitle = f"Reference date {label(forecasts['reference_date'].iloc[0])}"
    return write_page(path, f"Forecasts by {about['model']}", sections, subtitle)
