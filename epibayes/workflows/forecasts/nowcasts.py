"""What a nowcast is of, its quantiles as a table, and which models can make one."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from epibayes.data.counts import DATE
from epibayes.data.reports import STRATUM, Reports
from epibayes.errors import OptionError
from epibayes.fitting.presentation.text import quantile_table
from epibayes.models.blueprint import blueprint_of
from epibayes.models.registry import Factory

COUNT, WEEK_SUM = "count", "7-day sum"
_WEEK = 7


def check_takes_counts(build: Factory) -> None:
    """Refuse a factory that takes reports alone, where the data are plain counts."""
    if next(iter(inspect.signature(build).parameters.values())).annotation is Reports:
        raise OptionError(
            f"{build.__name__} needs counts by the dates of both event and report, not plain "
            "counts. Read them with read_reports, and give those to fit or backtest (epibayes "
            "nowcast)."
        )


def check_takes_reports(model: Any) -> None:
    """Refuse what has no longest delay to set, whose own error about the counts would mislead."""
    if not callable(model) or "max_delay" not in inspect.signature(model).parameters:
        raise _no_nowcast(model)


def nowcast_model(build: Factory, reports: Reports, options: Mapping[str, Any]) -> pm.Model:
    """Build a model of late reports; refuse any other."""
    check_takes_reports(build)
    blueprint = blueprint_of(model := build(reports, **options))
    if blueprint is None or blueprint.simulator.nowcast is None:
        raise _no_nowcast(build)
    return model


def _no_nowcast(model: Any) -> OptionError:
    name = getattr(model, "__name__", None) or getattr(model, "name", repr(model))
    return OptionError(
        f"{name} cannot take a reporting triangle, and so makes no nowcast. Use the model "
        "'nowcast', or give it plain counts, such as reports.latest()."
    )


def by_stratum(draws: xr.DataArray, reports: Reports) -> dict[str, np.ndarray]:
    """Split what `Fit.nowcast` gives into an array by draw and date for each stratum."""
    dims = [dim for dim in draws.dims if dim not in ("chain", "draw", DATE)]
    each = {reports.strata[0]: draws}
    if dims:
        each = {str(name): draws.sel({dims[0]: name}) for name in draws[dims[0]].values}
    return {name: own.values.reshape(-1, draws.sizes[DATE]) for name, own in each.items()}


def targets(counts: np.ndarray, step: int) -> dict[str, np.ndarray]:
    """Return counts whose last axis is the date and, if daily, their sums over 7 days up to each.

    A sum is NaN where it would reach back before the first date.
    """
    if step != 1:
        return {COUNT: counts}
    sums = np.full(counts.shape, np.nan)
    if counts.shape[-1] >= _WEEK:
        weeks = np.lib.stride_tricks.sliding_window_view(counts, _WEEK, axis=-1)
        sums[..., _WEEK - 1 :] = weeks.sum(axis=-1)
    return {COUNT: counts, WEEK_SUM: sums}


def nowcast_table(draws: xr.DataArray, reports: Reports) -> pd.DataFrame:
    """Tabulate what is reported so far, and the eventual count, by any stratum and date.

    For daily reports the same columns follow for 7-day sums, with the suffix ``_7_days``.
    """
    dates, tables = draws.indexes[DATE], {}
    so_far = reports.latest().loc[dates].fillna(0)
    for name, rows in by_stratum(draws, reports).items():
        reported, parts = targets(so_far[name].to_numpy(), reports.step), []
        for target, values in targets(rows, reports.step).items():
            part = quantile_table(xr.DataArray(values, {DATE: dates}, ("draw", DATE)))
            part.insert(0, "reported", reported[target])
            parts.append(part if target == COUNT else part.add_suffix("_7_days"))
        tables[name] = pd.concat(parts, axis=1)
    return pd.concat(tables, names=[STRATUM]) if reports.is_split else tables.popitem()[1]
