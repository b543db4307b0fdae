"""Forecast from past origins with only what was known then, and score against what came true."""

import functools
from collections.abc import Mapping
from typing import Any

import pandas as pd

from epibayes.data.counts import as_reported
from epibayes.data.gridding import label
from epibayes.data.limits import MAX_INTERVALS_AHEAD
from epibayes.data.regions import Regions, common_dates, find_total, on_grids, until
from epibayes.data.reports import Reports
from epibayes.errors import DataError, OptionError, check_choice, check_whole, warn
from epibayes.files import StrPath, check_folder
from epibayes.models.registry import Factory
from epibayes.workflows.forecasts import hub, scoring
from epibayes.workflows.forecasts.backtest_results import Backtest
from epibayes.workflows.forecasts.forecasters import (
    DEFAULT_MODEL,
    Flat,
    Forecaster,
    as_forecaster,
    with_tables_read,
)
from epibayes.workflows.forecasts.nowcast_backtests import UNCORRECTED, backtest_nowcasts
from epibayes.workflows.forecasts.origins import choose_origins
from epibayes.workflows.forecasts.quantiles import as_table, describe_draws, forecast_task, tasks_at
from epibayes.workflows.forecasts.rounds import is_source, read_named, read_rounds
from epibayes.workflows.tasks.fits import gather
from epibayes.workflows.tasks.running import run_tasks

FLAT = Flat().name
_DEFAULT_HORIZONS = 4


def backtest(
    data: Any,
    model: str | Factory | Forecaster = DEFAULT_MODEL,
    *,
    by: str | None = None,
    as_of_column: str | None = None,
    reading: Mapping[str, Any] | None = None,
    origins: Any = None,
    every: int | None = None,
    window: int | None = None,
    horizons: int | None = None,
    truth: Any = None,
    others: Any = None,
    target: str = hub.TARGET,
    baseline: str = FLAT,
    options: Mapping[str, Any] | None = None,
    fit_options: Mapping[str, Any] | None = None,
    out: StrPath | None = None,
    executor: Any = None,
    workers: int | None = None,
    seed: int | None = None,
    progress: bool = True,
) -> Backtest:
    """Fit a model again at each of some past dates, and score its forecasts or its nowcasts.

    Given what `read_reports` gives, it scores nowcasts against the counts reported within
    ``max_delay`` (one of the `options`; by default chosen from the reports up to the first origin).
    The baseline is then the uncorrected count, and the strata are fitted together.

    Parameters
    ----------
    data : file, pandas.Series, pandas.DataFrame, Reports, or counts by region or by release
        New counts of one region or many, as `read_regions` or `read_vintages` gives them. Give
        running totals as a file, so that no later revision reaches back before an origin.
    model : str, factory or Forecaster
        As for `forecast_quantiles`. For reports, a model that takes them, such as "nowcast".
    by, as_of_column, reading : optional
        For a file: the column of regions, the column that dates each release of the counts, and
        further keywords of `read_counts`.
    origins : int or list of dates, optional
        The last date of the counts in each fit, or how many of the latest to take. By default
        every release, or else 10. For reports, the dates of releases: by default the latest 10
        that have ``max_delay`` of reports before and after them.
    every : int, optional
        Intervals, or releases, from one origin to the next: 1, or 7 for daily counts. For daily
        reports it is 4, so that the origins fall on every weekday.
    window : int, optional
        Fit only this many intervals up to each origin.
    horizons : int, optional
        Intervals to look ahead, 4 by default. They are numbered from 0. For reports, how many of
        the latest dates to score at each origin; by default all that are incomplete.
    truth : file or counts, optional
        What to score against; by default the latest counts in `data`.
    others : file, folder, DataFrame, or a list or mapping of those, optional
        Other teams' forecasts, to score on the same tasks.
    target : str
        Which to take from a hub file that has several.
    baseline : str
        The model that relative WIS refers to: "flat", or one among `others`.
    options, fit_options : mapping, optional
        Keywords of the factory and of `fit`. Dated series, events and files of policies or
        covariates are cut at each origin.
    out : path, optional
        A folder for scores.csv, summary.csv, forecasts.csv and report.html. Finished fits are
        kept there, and a second call does only what is left.
    executor, workers, seed, progress
        As for `fit_regions`.

    Returns
    -------
    Backtest
        For reports a `NowcastBacktest`, which saves nowcasts.csv in place of forecasts.csv.
    """
    if isinstance(data, Reports):
        of_files = {"by": by, "as_of_column": as_of_column, "reading": reading or None}
        _refuse_for_reports(baseline, **of_files, window=window, truth=truth, others=others)
        arguments = origins, every, horizons, out, executor, workers, seed, progress
        return backtest_nowcasts(data, model, options, fit_options, *arguments)
    horizons = _DEFAULT_HORIZONS if horizons is None else horizons
    forecaster, reading = as_forecaster(model, options, fit_options), dict(reading or {})
    name, weekly = forecaster.name, forecaster.weekly
    horizons = check_whole("horizons", horizons, 1, MAX_INTERVALS_AHEAD)
    window = None if window is None else check_whole("window", window, 3)
    folder = None if out is None else check_folder(out)
    choose = functools.partial(choose_origins, origins, every, horizons)
    rounds = read_rounds(data, by, as_of_column, reading, weekly, choose)
    final = _truth(truth, by, reading, weekly, rounds.latest)
    every_region = {n: s for regions in rounds.known.values() for n, s in regions.items()}
    forecaster, notes = with_tables_read(forecaster, every_region)

    tasks: dict[tuple[Any, str], dict[str, Any]] = {}
    flat = []
    for origin, regions in rounds.known.items():
        whole = until(regions, origin)
        known = until(regions, origin, window) if window else whole
        if described := describe_draws(Flat().forecast(whole, horizons, seed), horizons):
            flat.append(as_table(origin, rounds.step, described))
            tasks |= tasks_at(origin, known, forecaster.known_at(origin), horizons, seed)
    rivals = _rivals(flat, final, others, target, name)
    check_choice("baseline", baseline, rivals["model"].unique())

    store = folder and folder / "tasks"
    done = run_tasks(forecast_task, tasks, "Backtesting", executor, workers, store, progress)
    if not done.results:
        raise DataError(f"Every fit failed. The last: {list(done.failures.values())[-1]}")
    made = [as_table(key[0], rounds.step, r["quantiles"]) for key, r in done.results.items()]
    ours = _with_truth(pd.concat(made).assign(model=name), final)
    shared = rivals.merge(ours[scoring.TASK], on=scoring.TASK)
    forecasts = pd.concat([ours, shared], ignore_index=True)
    if forecasts["observed"].isna().all():
        raise DataError("No fit that finished has a forecast of a date with a count.")
    verdicts, said = gather(done.results)
    result = Backtest(
        forecasts=forecasts[["model", *scoring.TASK, "horizon", "observed", *scoring.QUANTILES]],
        scores=scoring.score(forecasts),
        truth=final,
        verdicts=verdicts,
        failures=done.failures,
        resumed=done.resumed,
        baseline=baseline,
        total=find_total(final),
        notes=notes,
    )
    warn(*said[:5], *result.doubts())
    if folder is not None:
        result.save(folder)
    return result


def _refuse_for_reports(baseline: str, **unused: Any) -> None:
    if given := [name for name, value in unused.items() if value is not None]:
        hint = " The model's own window is one of its options." if "window" in given else ""
        raise OptionError(
            f"A backtest of nowcasts takes no {' or '.join(given)}: read_reports has read the "
            f"reports, which hold their own truth.{hint}"
        )
    if baseline != FLAT:
        check_choice("baseline of nowcasts", baseline, [UNCORRECTED])


def _truth(
    truth: Any, by: str | None, reading: Mapping[str, Any], weekly: bool, latest: Regions
) -> pd.DataFrame:
    """Return the counts to score against, a column a region."""
    if is_source(truth):
        try:
            truth = read_named(truth, by, reading)
        except OptionError:  # its columns may have other names, which the reader can find
            rest = {k: v for k, v in reading.items() if k not in ("column", "date_column")}
            truth = read_named(truth, by, rest)
    regions = latest if truth is None else on_grids(truth, weekly)
    if len(regions) == len(latest) == 1:
        regions = dict(zip(latest, regions.values(), strict=True))
    units = {series.attrs.get("unit") for series in (*regions.values(), *latest.values())} - {None}
    if common_dates(regions)[1] != common_dates(latest)[1] or len(units) > 1:
        raise DataError("The truth must have the same step as the counts, such as a week.")
    columns = {}
    for name, series in regions.items():
        counts = as_reported(series)
        # A total over a gap, or a revision, is not the count of its own interval.
        alone = (counts.spans == 1) & (counts.values >= 0)
        columns[name] = pd.Series(counts.values, counts.dates).where(alone)
    return pd.DataFrame(columns)


def _with_truth(forecasts: pd.DataFrame, truth: pd.DataFrame) -> pd.DataFrame:
    keys = pd.MultiIndex.from_frame(forecasts[["location", "target_end_date"]])
    return forecasts.assign(observed=truth.unstack().reindex(keys).to_numpy())


def _rivals(
    flat: list[pd.DataFrame], truth: pd.DataFrame, others: Any, target: str, ours: str
) -> pd.DataFrame:
    """Return the flat forecasts and the other teams', with the counts that came true."""
    table = _with_truth(pd.concat(flat).assign(model=FLAT), truth) if flat else None
    if table is None or table["observed"].isna().all():
        raise DataError(
            "There is nothing to score: the truth has no count for these regions on the dates "
            "after the origins."
        )
    if ours == FLAT:
        raise OptionError(f"The baseline is called {FLAT!r}, so the forecaster cannot be.")
    if others is None:
        return table
    theirs = hub.read_forecasts(others, target)
    if clash := {FLAT, ours} & set(theirs["model"]):
        raise OptionError(f"Another team's model is also called {clash.pop()!r}. Rename it.")
    dated = table["reference_date"].dtype.kind == "M"
    shared = theirs.merge(table[[*scoring.TASK, "horizon", "observed"]]) if dated else theirs[:0]
    if shared.empty:
        first = table.iloc[0]
        raise DataError(
            "The other forecasts share no reference date, location and target date with the "
            f"backtest's, such as {first['location']!r} on {label(first['reference_date'])}."
        )
    return pd.concat([table, shared], ignore_index=True)
