"""From the solved paths of a process to the likelihood of one of its series."""

import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from epibayes import ops
from epibayes.compiling.graphs import as_data
from epibayes.data.counts import DATE
from epibayes.data.gridding import label
from epibayes.dynamics.band import Band, picking, summing
from epibayes.dynamics.compartments import GROUP
from epibayes.dynamics.groups import stems_of
from epibayes.dynamics.process import Process, Series
from epibayes.dynamics.weekdays import WEEKDAY, WEEKDAYS, weekday_factors, weekdays_of
from epibayes.models import observation
from epibayes.models.blueprint import Blueprint, Stream
from epibayes.models.components.flows.labels import Values
from epibayes.models.components.irregular import Habits, stray_chance
from epibayes.models.components.reporting import by_region, observed_totals, over_spans, positions
from epibayes.models.parameters import Quantity
from epibayes.models.reporter import Caution, Reporter

# The times of a solve, and each state and running total at them
Solved = tuple[np.ndarray, Mapping[str, Any]]


def observe_series(
    process: Process,
    series: Series,
    habits: Sequence[Habits],
    solved: Solved,
    value: Values,
    walks: Mapping[str, Any],
) -> None:
    """Add one series' likelihood to the current model, and its streams to the blueprint."""
    blueprint, dim = pm.modelcontext(None).blueprint, dim_of(process, series)
    is_state = series.observed[0] in process.compartments.states
    mean = _modulated(series, _counted(series, solved, is_state, value), value, walks)
    noise = _noise(series, value)
    if series.by_group:
        _observe_groups(process, series, habits, mean, noise, value)
    else:
        habits[0].observe(mean, noise, value, str(series.dispersion), series.suffix, dim)
    if series.delay is not None:
        blueprint.reporters.append(Reporter(checks=functools.partial(late_start, series)))


def dim_of(process: Process, series: Series) -> str:
    """Return a series' dimension of time."""
    return DATE if series is process.series[0] else series.dim


def _counted(series: Series, solved: Solved, is_state: bool, value: Values) -> Any:
    """Return the people who are counted in each interval, of one group after another."""
    (times, path), rows = solved, len(series.counts)
    first, *others = (path[name] for name in series.observed)
    flat, span = value.of(series.reporting) * sum(others, first), range(len(times))
    if flat.ndim == 2:
        flat = flat.T.ravel() if series.by_group else flat.sum(axis=1)
    at = np.searchsorted(times, series.edges)
    if series.delay is not None:  # the times are then every day's
        ends = positions(np.arange(1, len(times)), span, rows)
        daily = picking(ends) @ flat if is_state else Band(np.array([[-1, 1]]), ends - 1) @ flat
        span, at = range(len(times) - 1), at - 1
        flat = ops.convolve(by_region(daily, span, rows), series.delay).ravel()
        if not is_state:
            return summing(np.diff(at), positions(at[:-1] + 1, span, rows)) @ flat
    if is_state:
        return picking(positions(at[1:], span, rows)) @ flat
    gaps, reach = np.diff(at)[:, None], np.arange(np.diff(at).max() + 1)
    return Band(1.0 * (reach == gaps) - (reach == 0), positions(at[:-1], span, rows)) @ flat


def _modulated(series: Series, mean: Any, value: Values, walks: Mapping[str, Any]) -> Any:
    """Multiply by any walk of the proportion that is counted, and by the weekday's factor."""
    grid, rows = series.counts[0], len(series.counts)
    if (walk := walks.get(f"reporting{series.suffix}")) is not None:
        mean *= picking(np.tile(series.edges[1:] - 1, rows)) @ walk
    if series.weekdays:
        weekday = np.tile(weekdays_of(grid, grid.ends), rows)
        mean *= picking(weekday) @ weekday_factors(value.of(series.weekdays))
    return mean


def _noise(series: Series, value: Values) -> observation.Noise:
    reporting, dispersion = value.of(series.reporting), value.of(series.dispersion)
    noises = {
        "poisson": observation.poisson,
        "negative_binomial": lambda: observation.negative_binomial(dispersion),
        "binomial": lambda: observation.binomial(reporting),
        "normal": lambda: observation.normal(dispersion),
        "thinned_normal": lambda: observation.normal(dispersion * (1 - reporting)),
    }
    return noises[series.noise]()


def _observe_groups(
    process: Process,
    series: Series,
    habits: Sequence[Habits],
    flat: Any,
    noise: observation.Noise,
    value: Values,
) -> None:
    """Add one variable for all groups' counts, so that the graph does not grow with them."""
    model, name, dim = pm.modelcontext(None), f"counts{series.suffix}", dim_of(process, series)
    at, groups = np.arange(len(series.counts[0])), process.compartments.groups
    shaped = by_region(flat, range(len(at)), len(groups))
    expected = pm.Deterministic(f"expected{series.suffix}", shaped, dims=(GROUP, dim))
    (totals, values, _), share = observed_totals(list(series.counts)), f"stray_share{series.suffix}"
    habits[0].check(noise)
    of_seen, strays = noise, habits[0].has_strays
    if strays:
        disturbed = np.concatenate([each.disturbed()[each.counts.observed] for each in habits])
        of_seen = noise.with_strays(stray_chance(value.get(share, 0.0), as_data(disturbed)))
    variable = of_seen.distribution(abs(totals @ flat) + 1e-12)
    model.add_coord(seen := f"{name}_observation", np.arange(len(values)))
    data = pm.Data(f"{name}_data", values.astype(variable.dtype), dims=seen)
    model.register_rv(variable, name, observed=data, dims=(seen,))
    for row, (group, stem) in enumerate(stems_of(groups).items()):
        if not len((counts := series.counts[row]).observed):
            continue
        mean = pm.Deterministic(f"{expected.name}_{stem}", expected[row], dims=dim)
        own = noise.with_strays(habits[row].chances(value.get(share))) if strays else noise
        drawn = own.draw(abs(over_spans(counts.spans, at) @ mean) + 1e-12)
        stream = Stream(f"{name}_{stem}", counts, mean.name, drawn, dim, part_of=name, group=group)
        model.blueprint.streams.append(stream)
        habits[row].explain(noise, (str(series.dispersion), share), named=True)


def record_weekdays(blueprint: Blueprint, process: Process, value: Values) -> None:
    """Record the weekday factors of each series that has them."""
    for series in (series for series in process.series if series.weekdays):
        pm.modelcontext(None).add_coord(WEEKDAY, WEEKDAYS)
        name = f"weekday{series.suffix}"
        pm.Deterministic(name, weekday_factors(value.of(series.weekdays)), dims=WEEKDAY)
        blueprint.quantities[name] = Quantity("factor on that day's count")


def late_start(series: Series, posterior: xr.Dataset) -> list[Caution]:
    """Doubt first counts that, by their delay, mostly come of events before the model's start."""
    assert series.delay is not None
    reached = np.cumsum(series.delay)[np.minimum(series.edges[1:], len(series.delay)) - 1]
    values = np.array([counts.values for counts in series.counts])
    means = posterior[f"expected{series.suffix}"].mean(("chain", "draw")).values
    early = (reached < 0.5) & ~np.isnan(values)
    seen, fitted = values[early].sum(), means.reshape(values.shape)[early].sum()
    if seen <= 1.5 * fitted + 3 * np.sqrt(fitted + 1):
        return []
    grid = series.counts[0]
    text = (
        f"Up to {label(grid.dates[reached < 0.5][-1])} there are {seen:,.0f} "
        f"{series.suffix[1:] or 'counted'}, and the model gives {fitted:,.0f}. By their delay, "
        "most of them come of events before the model's start, when it has none."
    )
    return [(text, "Let the epidemic begin earlier, with start=.")]
