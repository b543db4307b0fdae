"""The options that make rates change: change points, covariates, walks and noise."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.counts import Counts
from epibayes.data.covariates import by_group, read_named_covariates
from epibayes.data.gridding import label
from epibayes.data.notes import listed, quoted
from epibayes.data.policies import check_unit
from epibayes.dynamics.compartments import Compartments
from epibayes.dynamics.groups import positions_of
from epibayes.dynamics.process import Series, Term, Varying
from epibayes.dynamics.schedule import Factor
from epibayes.errors import DataError, OptionError, check_choice, check_whole, warn
from epibayes.models._compartmental.unknowns import Unknowns
from epibayes.models.components.flows.model import noise_parameters, times_of
from epibayes.models.parameters import Parameter
from epibayes.models.priors import Prior
from epibayes.models.reporter import Caution

_MOST_KNOTS = 1000
# A covariate of at least so many rows has stopped early if it is this many of its gaps short.
_REGULAR_ROWS, _GAPS_SHORT = 5, 3
# By name, one column for all groups or a table with a column for each
Covariates = dict[str, pd.Series | pd.DataFrame]


def change_times(change_points: Any, counts: Counts, names: Sequence[str]) -> dict[str, Any]:
    """Turn dates into times of the dynamics. A new value applies from the start of its day."""
    if not isinstance(change_points, Mapping | None):
        raise OptionError('change_points must map a parameter to its dates: {"beta": [...]}.')
    changes = {}
    for name, dates in (change_points or {}).items():
        check_choice("parameter in change_points", name, names)
        changes[name] = times_of(dates, counts, f"A date in change_points of {name}")
    return changes


def covariates_in(value: Any, system: Compartments, counts: Counts, notes: list[str]) -> Covariates:
    """Return the covariates that the rates name, and warn of the others."""
    tables = read_named_covariates(value, counts.is_dated, notes, system.groups)
    found: Covariates = {}
    if None in tables:
        found = {name: _column_or_table(name, item, system) for name, item in tables[None].items()}
    elif not system.groups:
        raise DataError(f"The covariates are by {listed(list(tables))}, but there are no groups.")
    for name in dict.fromkeys(n for table in tables.values() for n in table if n not in found):
        found[name] = by_group(
            name, {g: table[name] for g, table in tables.items() if name in table}
        )
    for item in found.values():
        check_unit("covariates", item.attrs.get("unit"), counts)
    if system.groups and found and {*found} <= {*system.groups} - {*system.parameters}:
        raise DataError(
            "The covariates have a column for each group, so give the table under the name that "
            'the rates use, as in covariates={"doses": TABLE}.'
        )
    if unused := [name for name in found if name not in system.parameters]:
        notes.append(f"No rate names {listed(unused)} among the covariates, so that has no effect.")
        warn(notes[-1])
    return {name: item for name, item in found.items() if name not in unused}


def _column_or_table(name: str, item: Any, system: Compartments) -> Any:
    if isinstance(item, pd.Series):
        return item
    if name not in system.parameters and {*item} & {*system.parameters}:
        raise DataError(
            f"The covariates are those of {quoted(name)}, which is neither a group of the model "
            "nor the region that is fitted."
        )
    if len(item.columns) == 1 and item.columns[0] not in system.groups:
        return item.iloc[:, 0]
    if not system.groups:
        raise DataError(
            f"The covariate {quoted(name)} has several columns, but there are no groups."
        )
    return item


def as_factor(
    name: str, given: Any, system: Compartments, counts: Counts, notes: list[str]
) -> tuple[Factor, list[Caution]]:
    """Place a covariate in time. Each value holds from the start of its day until the next."""
    subject, table = f"the covariate {quoted(name)}", pd.DataFrame(given)
    if isinstance(given, pd.DataFrame):
        table = table.iloc[:, positions_of(table, system.groups, subject)]
    if table.index.has_duplicates:
        raise DataError(
            f"{subject.capitalize()} has two rows for {table.index[table.index.duplicated()][0]}."
        )
    days = [counts.day_of(when, "covariates") for when in table.index]
    table = table.set_axis(pd.Index(days, dtype=float)).sort_index().dropna(how="all").ffill()
    # Values may be dated as the counts are, so the first reaches back over the first interval.
    known = table[table.index <= 0].dropna()
    if known.empty:
        raise DataError(
            f"There is no value of {subject} on the model's first date, {label(counts.dates[0])}. "
            "Add a row for that date, with 0 if nothing had begun."
        )
    begun = known.index[known.index <= counts.edges[0] + 1]
    table = table[table.index >= (begun[-1] if len(begun) else known.index[0])]
    if name in system.factors and (table < 0).any(axis=None):
        raise DataError(
            f"A value of {subject} is negative, and so would be the rate that it is in."
        )
    last, cautions = label(counts.dates_at([math.floor(table.index[-1])])[0]), []
    notes.append(f"After {last}, {subject} keeps its last value, in forecasts too.")
    short = counts.ends[-1] - table.index[-1]
    if len(table) >= _REGULAR_ROWS and short > _GAPS_SHORT * np.diff(table.index).max():
        text = f"The values of {subject} end on {last}, well before the counts. The last one holds."
        cautions.append((text, "Add rows up to the last count, with 0 if it had stopped."))
    if counts.step > 1 and _is_dated_as(table.index, counts):
        text = (
            f"The values of {subject} are dated as the counts are, by the last day of each "
            "interval. A value holds from its date on, so each acts on the next count."
        )
        cautions.append((text, "If each belongs to its own interval, date it by the first day."))
    times = table.index[1:].to_numpy() + int(counts.lengths[0]) - 1
    return Factor(name, times, table.to_numpy(float)), cautions


def _is_dated_as(days: pd.Index, counts: Counts) -> bool:
    """Say whether the days within the counts' span are their dates, one after another."""
    within = days[(days >= 0) & (days <= counts.ends[-1])]
    spanned = [day for day in counts.ends if len(within) and within[0] <= day <= within[-1]]
    return len(within) > 2 and list(within) == spanned


def read_varying(
    varying: Any, knot_days: Any, names: Sequence[str], series: Sequence[Series], found: Unknowns
) -> dict[str, Varying]:
    """Give each parameter that varies its walk, and add the walks' sds to the unknowns."""
    if not isinstance(varying, Mapping | None):
        raise OptionError(
            f'varying must be a mapping, as {{"beta": "random_walk"}}, not {varying!r}.'
        )
    if not varying:
        if knot_days is not None:
            warn("knot_days has no use without varying, so no rate follows a walk.")
        return {}
    counts, walks = series[0].counts[0], {}
    weeks, days = counts.interval_days / counts.step / 7, int(counts.elapsed[-1])
    if knot_days is None:
        finest = min(item.counts[0].step for item in series)
        knot_days = max(finest, 1 if counts.own_clock else 7, math.ceil(2 * days / _MOST_KNOTS))
    knot_days = check_whole("knot_days", knot_days)
    if days > knot_days * _MOST_KNOTS:
        raise OptionError(f"knot_days must be at least {math.ceil(days / _MOST_KNOTS)} here.")
    for name, kind in varying.items():
        check_choice(
            "parameter in varying", name, [*names, *(f"reporting{s.suffix}" for s in series)]
        )
        check_choice(f"way for {name} to vary", kind, ["random_walk"])
        meaning = f"sd of the change in log {name} over a week"
        (sd,) = found.add(
            f"{name}_walk_sd", Parameter(meaning, Prior("HalfNormal", 0.25), nuisance=True)
        )
        walks[name] = Varying(sd, knot_days, weeks)
    return walks


def read_rate_noise(rate_noise: Any, names: Sequence[str], found: Unknowns) -> dict[str, Term]:
    """Add the sd of the white noise on each of some parameters or flows to the unknowns."""
    sds = noise_parameters(rate_noise, [*names, *found.system.flow_names])
    return {name: found.add(*sd)[0] for name, sd in sds.items()}
