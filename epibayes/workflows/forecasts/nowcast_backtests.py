"""Nowcast from past releases with only what was known then, and score against what came in."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.counts import DATE
from epibayes.data.gridding import label
from epibayes.data.notes import counted
from epibayes.data.regions import find_total
from epibayes.data.reports import STRATUM, Reports
from epibayes.errors import DataError, check_whole, quietly, warn
from epibayes.files import StrPath, check_folder
from epibayes.models.components.late_reports.triangle import Triangle
from epibayes.models.registry import factory_named
from epibayes.workflows.forecasts import nowcasts, scoring
from epibayes.workflows.forecasts.forecasters import Forecast, Forecaster
from epibayes.workflows.forecasts.nowcast_results import TASK, NowcastBacktest
from epibayes.workflows.forecasts.origins import choose_releases
from epibayes.workflows.forecasts.quantiles import describe_draws, quantile_columns
from epibayes.workflows.tasks.fits import Recipe, doubts, gather, task_seed
from epibayes.workflows.tasks.running import run_tasks

UNCORRECTED = "uncorrected"
ALL_STRATA = "all strata"
# By target and stratum, what `describe_draws` gives for the latest dates
Described = dict[str, dict[str, np.ndarray]]


def backtest_nowcasts(
    reports: Reports,
    model: Any,
    options: Mapping[str, Any] | None,
    fit_options: Mapping[str, Any] | None,
    origins: Any,
    every: int | None,
    horizons: int | None,
    out: StrPath | None,
    executor: Any,
    workers: int | None,
    seed: int | None,
    progress: bool,
) -> NowcastBacktest:
    """Do as `backtest` says for a reporting triangle."""
    nowcasts.check_takes_reports(model if isinstance(model, Forecaster) else factory_named(model))
    recipe = Recipe.checked(model, options, fit_options)
    folder = None if out is None else check_folder(out)
    max_delay, chosen = _plan(reports, recipe.options.get("max_delay"), origins, every)
    steps = max_delay if horizons is None else min(check_whole("horizons", horizons), max_delay)
    recipe = replace(recipe, options={**recipe.options, "max_delay": max_delay})
    recipe = recipe.with_tables_read(dict(reports.latest().items()), each=False)
    truth = _truth(reports, max_delay)

    tasks: dict[tuple[Any, str], dict[str, Any]] = {}
    so_far, fitted = [], ALL_STRATA if reports.is_split else reports.name
    for origin in chosen:
        known = replace(reports.known_at(origin), notes=())  # they speak of later rows too
        counts = {name: own.to_numpy()[None] for name, own in _within(known, max_delay).items()}
        so_far.append(_as_table(known, _describe(counts, known.step, steps)))
        own = {"recipe": recipe.known_at(origin), "reports": known, "steps": steps}
        tasks[origin, fitted] = own | {"seed": task_seed(seed, label(origin))}
    baseline = _with_truth(pd.concat(so_far), truth, reports.step)
    baseline = baseline.assign(model=UNCORRECTED, reported=baseline["q0.5"])
    if baseline["observed"].isna().all():
        raise DataError(
            f"There is nothing to score: no date that is incomplete at these origins has had all "
            f"of its max_delay ({max_delay}) by {label(reports.as_of)}. Name earlier origins."
        )
    _check_model(tasks[chosen[-1], fitted])

    store = folder and folder / "tasks"
    done = run_tasks(nowcast_task, tasks, "Backtesting", executor, workers, store, progress)
    if not done.results:
        raise DataError(f"Every fit failed. The last: {list(done.failures.values())[-1]}")
    made = [_as_table(tasks[key]["reports"], r["quantiles"]) for key, r in done.results.items()]
    ours = pd.concat(made).merge(baseline[[*TASK, "reported", "observed"]], on=TASK)
    both = [ours.assign(model=recipe.build.__name__), baseline.merge(ours[TASK], on=TASK)]
    table, labels = pd.concat(both, ignore_index=True), [*TASK, "steps_back"]
    if table["observed"].isna().all():
        raise DataError("No fit that finished has a nowcast of a date that is now complete.")
    verdicts, said = gather(done.results)
    notes = [*reports.notes, *recipe.notes]
    if young := int(ours["observed"].isna().sum()):
        notes.append(f"Left unscored: {counted(young, 'nowcast')} whose truth is not complete.")
    result = NowcastBacktest(
        forecasts=table[["model", *labels, "reported", "observed", *scoring.QUANTILES]],
        scores=scoring.score(table, labels),
        truth=truth,
        verdicts=verdicts,
        failures=done.failures,
        resumed=done.resumed,
        baseline=UNCORRECTED,
        total=find_total(truth),
        notes=notes,
        max_delay=max_delay,
        step=reports.step,
    )
    warn(*said[:5], *result.doubts())
    if folder is not None:
        result.save(folder)
    return result


def nowcast_task(recipe: Recipe, reports: Reports, steps: int, seed: int | None) -> Any:
    """Make one nowcast of the latest `steps` dates, in a form that can be kept on disk."""
    fit, said = recipe.fit(reports, seed)
    # A sum reaches back to dates whose reports beyond max_delay are in the draws, but no truth.
    beyond = reports.latest().fillna(0) - _within(reports, recipe.options["max_delay"])
    draws = {
        name: rows - beyond[name].to_numpy()[-rows.shape[1] :]
        for name, rows in nowcasts.by_stratum(fit.nowcast(), reports).items()
    }
    quantiles = _describe(draws, reports.step, steps)
    return {"quantiles": quantiles, **doubts(fit.diagnose().findings, said)}


def _plan(reports: Reports, max_delay: Any, origins: Any, every: Any) -> tuple[int, list[Any]]:
    """Return the longest delay and the origins, each of which bears on the other's default."""
    if max_delay is not None:
        max_delay = check_whole("max_delay", max_delay)
        return max_delay, choose_releases(origins, every, reports, max_delay)
    # The whole triangle only says where to look. No later report sets the value itself.
    room = Triangle.of(reports, None, None).max_delay
    while True:
        chosen = choose_releases(origins, every, reports, room)
        max_delay = Triangle.of(reports.known_at(chosen[0]), None, None).max_delay
        if max_delay <= room:
            return max_delay, chosen
        room = max_delay


def _check_model(task: Mapping[str, Any]) -> None:
    """Refuse once what every task would. A fault in one origin's data is left to its task."""
    recipe = task["recipe"]
    with quietly(), suppress(DataError):
        nowcasts.nowcast_model(recipe.build, task["reports"], recipe.keywords)


def _within(reports: Reports, max_delay: int) -> pd.DataFrame:
    """Return the counts reported so far within `max_delay`, as the model takes them."""
    counts = Triangle(reports, max_delay, len(reports.dates)).so_far()
    values = np.column_stack([own.values for own in counts])
    return pd.DataFrame(values, reports.dates, list(reports.strata)).fillna(0)


def _truth(reports: Reports, max_delay: int) -> pd.DataFrame:
    """Return each stratum's counts within `max_delay`; NaN where more may yet come."""
    truth = _within(reports, max_delay)
    truth.loc[~Triangle(reports, max_delay, len(reports.dates)).seen[:, -1]] = np.nan
    return truth


def _describe(draws: Mapping[str, np.ndarray], step: int, steps: int) -> Described:
    described: Described = {}
    for name, rows in draws.items():
        for target, values in nowcasts.targets(rows, step).items():
            # The first dates have no sum.
            if dates := min(steps, int(np.isfinite(values).any(axis=0).sum())):
                own = describe_draws(Forecast({name: values[:, -dates:]}), dates)
                described.setdefault(target, {}).update(own)
    return described


def _as_table(known: Reports, described: Described) -> pd.DataFrame:
    tables = []
    for target, strata in described.items():
        for name, rows in strata.items():
            keys = {"origin": known.as_of, STRATUM: name, "target": target}
            dates = {DATE: known.dates[-len(rows) :], "steps_back": np.arange(len(rows))[::-1]}
            tables.append(pd.DataFrame({**keys, **dates}).join(quantile_columns(rows)))
    return pd.concat(tables, ignore_index=True)


def _with_truth(table: pd.DataFrame, truth: pd.DataFrame, step: int) -> pd.DataFrame:
    each = nowcasts.targets(truth.to_numpy().T, step).items()
    frames = {target: pd.DataFrame(rows.T, truth.index, truth.columns) for target, rows in each}
    observed = pd.concat({target: frame.unstack() for target, frame in frames.items()})
    keys = pd.MultiIndex.from_frame(table[["target", STRATUM, DATE]])
    return table.assign(observed=observed.reindex(keys).to_numpy())
