"""Policies and covariates as the daily columns of a regression."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data import vocabulary
from epibayes.data.counts import Counts
from epibayes.data.notes import quoted
from epibayes.data.policies import REGION, Policies, cell_dates, check_unit, is_unit, switch_days
from epibayes.data.reader.table.loading import read_table
from epibayes.errors import DataError, OptionError


@dataclass(frozen=True)
class Regressors:
    """Columns that hold each value until the next.

    Attributes
    ----------
    names : list of str
    changes : list of dict
        For each region and name, the values by day from the first date of the counts.
    """

    names: list[str]
    changes: list[dict[str, pd.Series]]

    def on(self, days: np.ndarray) -> np.ndarray:
        """Return the values by region, day and name, less those of the first of `days`."""
        values = np.zeros((len(self.changes), len(days), len(self.names)))
        for region, columns in enumerate(self.changes):
            for name, column in columns.items():
                latest = np.maximum(column.index.searchsorted(days, side="right") - 1, 0)
                values[region, :, self.names.index(name)] = column.to_numpy()[latest]
        return values - values[:, :1]


def read_covariates(
    value: Any, dated: bool, notes: list[str] | None = None
) -> dict[str | None, pd.DataFrame]:
    """Return numeric columns by date for each region; under None if they name no region."""
    if value is None:
        return {None: pd.DataFrame()}
    if isinstance(value, Mapping):
        if value and all(isinstance(item, pd.DataFrame) for item in value.values()):
            return {str(name): read_covariates(item, dated)[None] for name, item in value.items()}
        if not all(isinstance(item, pd.Series | Mapping) for item in value.values()):
            raise OptionError("covariates: give each as a Series whose index holds its dates.")
        value = pd.DataFrame(dict(value))
    if isinstance(value, pd.Series):
        value = value.to_frame("covariate" if value.name is None else value.name)
    if isinstance(value, str | os.PathLike):
        value = read_table(value)
        if notes is not None:
            notes += value.attrs["notes"]
    if not isinstance(value, pd.DataFrame):
        raise OptionError(f"covariates must be a table by date, not {value!r:.80}.")
    source = value.attrs.get("source", "covariates")
    table = (value.reset_index() if value.index.nlevels > 1 else value).rename(columns=str)
    headers = {vocabulary.folded(name): name for name in table.columns}
    when = next((headers[name] for name in headers if name in {"day", *vocabulary.DATE}), None)
    if when is None and not dated and table.index.name in (None, "row"):
        when = next(filter(is_unit, table.columns), None)
    where = next((headers[name] for name in headers if name in REGION), None)
    if when is None and (table.index.name == "row" or (dated and table.index.dtype.kind == "i")):
        raise DataError(f"{source} needs a column called date, or an index of dates.")
    cells = table[when] if when else table.index.to_series()
    dates = cell_dates(cells, dated, source).to_numpy()
    numbers = table.drop(columns=[name for name in (when, where) if name])
    for name in numbers:
        try:
            numbers[name] = pd.to_numeric(numbers[name].where(numbers[name] != "")).astype(float)
        except (TypeError, ValueError) as error:
            raise DataError(f"{source}: {quoted(name)} must hold numbers. {error}") from None
    if np.isinf(numbers.to_numpy(float)).any() or (dates == "").any():
        raise DataError(f"{source} has a row with no date, or a value that is not finite.")
    numbers = numbers.set_axis(pd.Index(list(dates), name="date"))
    unit = None if dated else vocabulary.unit_named(str(when or table.index.name))
    numbers.attrs = {"unit": unit} if unit else {}
    groups = numbers.groupby(table[where].astype(str).to_numpy()) if where else [(None, numbers)]
    return dict(iter(groups))  # type: ignore[arg-type]


def regressors(
    policies: list[Policies], covariates: list[pd.DataFrame], counts: Counts, days: np.ndarray
) -> Regressors:
    """Gather each region's policies and covariates, for a model of `days`."""
    changes: list[dict[str, pd.Series]] = []
    for switches, frame in zip(policies, covariates, strict=True):
        columns = {}
        for name, switched in switch_days(switches, counts).items():
            in_force = np.arange(len(switched) + 1.0) % 2
            columns[name] = pd.Series(in_force, index=[switched[0] - 1, *switched])
        if frame.index.has_duplicates:
            repeated = frame.index[frame.index.duplicated()][0]
            raise DataError(f"covariates has more than one row for {repeated}.")
        check_unit("covariates", frame.attrs.get("unit"), counts)
        dates = [counts.day_of(when, "covariates") for when in frame.index]
        for name in frame:
            column = pd.Series(frame[name].to_numpy(), index=dates).dropna().sort_index()
            if name in columns:
                raise OptionError(f"{quoted(name)} is both a policy and a covariate.")
            if column.empty or column.index[0] > days[-1] or column.index[-1] < days[0]:
                raise DataError(f"The covariate {quoted(name)} has no value on the counts' dates.")
            columns[name] = column
        changes.append(columns)
    names = list(dict.fromkeys(name for columns in changes for name in columns))
    return _rescaled(Regressors(names, changes), days)


def _rescaled(raw: Regressors, days: np.ndarray) -> Regressors:
    """Measure very wide or narrow columns in powers of ten, so that one prior suits all effects."""
    ranges = np.ptp(raw.on(days), axis=1).max(axis=0)
    units = {
        name: 1.0 if size == 0 or 0.2 <= size <= 6 else 10.0 ** round(np.log10(size))
        for name, size in zip(raw.names, ranges, strict=True)
    }
    names = {name: name if unit == 1 else f"{name} (per {unit:g})" for name, unit in units.items()}
    changes = [
        {names[name]: column / units[name] for name, column in columns.items()}
        for columns in raw.changes
    ]
    return Regressors(list(names.values()), changes)
