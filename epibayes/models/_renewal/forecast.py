"""The renewal model carried past its last date."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.data.counts import REGION
from epibayes.dynamics.renewal import growth_rate
from epibayes.errors import OptionError
from epibayes.models._renewal.design import Design
from epibayes.models.components.delays import unseen_days
from epibayes.models.components.projection import Future
from epibayes.models.components.random_walk import damped
from epibayes.models.components.supposing import on_days

# Forecasts' own damping; docs/reproduction-number.md says how these were chosen. The log of Rt
# fades by _FADING times the ratio of its steps' variance to its own mean square, a week...
_FADING, _STEADY_DAYS, _LEAST_KEPT, _MOST_KEPT = 25, 42, 0.5, 0.9
# ...and not to 0 but to a level with this sd, since a calm past promises no calm future.
# With generations shorter than _USUAL_DAYS it is less, so that the growth rate scatters no more.
_USUAL_SD, _USUAL_DAYS = 0.2, 5
# It fades from the last day of whose infections this share is counted, up to a week ago.
_SEEN_SHARE, _MOST_UNSEEN = 0.75, 7
# Every draw holds every day, so a horizon meant in days and taken in years would fill the memory.
_MOST_DAYS_AHEAD = 3660
# In place of a factor of 0, which has no log and no growth rate
_LEAST_FACTOR = 1e-12


def advance(design: Design, value: Mapping[str, Any], damping: Any, future: Future) -> Any:
    """Return the reports, and the curves, for the next intervals of the first source.

    The log of the effective R keeps the share `damping` of itself from one week to the next, or
    else fades as `_faded` has it, and takes random steps. Policies
    and covariates act on the dates given for them. A scenario multiplies the R that results, so its
    factor does not fade.
    """
    grid = design.sources[0].counts[0]
    end = int(grid.end_of(len(grid) - 1 + future.intervals))
    if grid.months and end - design.last > _MOST_DAYS_AHEAD:
        raise OptionError("renewal forecasts up to ten years ahead. Ask for fewer intervals.")
    # Each source goes on through the intervals that are over by then.
    over = [item.counts[0].position_of(end + 1 - item.offset) for item in design.sources]
    ahead = [max(n - len(item.counts[0]), 1) for n, item in zip(over, design.sources, strict=True)]
    sources = [source.extended(n) for source, n in zip(design.sources, ahead, strict=True)]
    longer = replace(design, sources=sources, last=max(source.days[-1] for source in sources))

    log_r = pt.vector()
    factors = on_days(future.scenario, "R", np.array(longer.span))
    shift = np.log(np.maximum(factors, _LEAST_FACTOR)).ravel() if future.scenario else 0.0
    given = {log_r: _continued(design, longer, value, damping, future) + shift}
    course = longer.course(log_r, value)
    r, weights = pt.exp(longer.by_interval(course.log_r)), design.generation(value)
    curves = [r, growth_rate(r, weights), longer.by_interval(course.infections, total=True)]
    means = longer.expected(course, value)
    if design.imports:
        means[0] += as_data(design.imports.in_intervals(sources[0], so_far=False).ravel())
    rows = future.evaluate(curves + means, given)
    results = [values.reshape(len(values), design.regions, -1) for values in rows]

    named = zip(("R", "growth_rate", "infections"), results, strict=False)
    first = 0 if future.history else -future.intervals
    found = {name: values[..., first:] for name, values in named}
    streams = iter(future.model.blueprint.streams)  # by source, and within that by region
    expected: dict[str, np.ndarray] = {}
    for source, mean in zip(sources, results[3:], strict=True):
        own = [next(streams) for _ in range(design.regions)]
        reports = [stream.publish(future, mean[:, at]) for at, stream in enumerate(own)]
        found[f"counts{source.suffix}"] = np.stack(reports, axis=1)
        expected |= {stream.expected: mean[:, at] for at, stream in enumerate(own)}
    expected = expected if future.history else {}
    if REGION not in future.model.coords:
        return {name: values[:, 0] for name, values in found.items()} | expected
    regions = enumerate(future.model.blueprint.streams)
    return found | {stream.name: found["counts"][:, at] for at, stream in regions} | expected


def _continued(design: Design, longer: Design, value: Any, damping: Any, future: Future) -> Any:
    """Return each draw's daily log R over the longer design."""
    log_r, walk, days = design.log_r(value), design.walk, longer.last - design.last
    sds = walk.local_sd(future.model, "walk", value["walk_sd"]) * pt.ones_like(value["walk"])
    wanted = [log_r, design.course(log_r, value).log_r, value.get("effect", log_r[:0]), sds]
    rows = future.evaluate(wanted)
    past, effective, effects, sds = (item.reshape(len(item), design.regions, -1) for item in rows)
    whole = np.concatenate([past, np.repeat(past[..., -1:], days, axis=2)], axis=2)
    effective = effective - np.log(_level_r(design))[:, None]
    if damping is None:
        drift = _faded(
            design, effective, sds, _mean_interval(design, value, future), days, future.rng
        )
    else:
        drift = walk.ahead(effective[..., -1], sds[..., -1], days, damping, future.rng)
    whole[..., -drift.shape[-1] :] += drift
    changes = design.regressors.on(np.arange(design.last, longer.last + 1))[:, 1:]
    whole[..., -days:] += (changes @ effects[..., None])[..., 0]
    return whole.reshape(len(past), -1)


def _level_r(design: Design) -> np.ndarray:
    """Return the R towards which each region's fades: that which keeps its incidence level.

    That is 1 or, with imports, the proportion of recent cases that are local.
    """
    if not design.imports:
        return np.ones(design.regions)
    shares = []
    for local, total in zip(design.sources[0].counts, design.imports.totals, strict=True):
        seen = total.observed
        recent = seen[total.ends[seen] > total.ends[seen[-1]] - _STEADY_DAYS]
        shares.append((local.values[recent].sum() + 1) / (total.values[recent].sum() + 1))
    return np.array(shares)


def _mean_interval(design: Design, value: Any, future: Future) -> Any:
    """Return the mean generation interval in days; if it is uncertain, with a row a draw."""
    weights = design.weights
    if design.interval:
        weights = future.evaluate([design.generation(value)])[0][:, None]
    return weights @ np.arange(len(design.weights))


def _faded(
    design: Design, log_r: np.ndarray, sds: np.ndarray, interval: Any, days: int, rng: Any
) -> np.ndarray:
    """Return what to add to log Rt, over its last few days and then from its last value on.

    A trend that has been steady goes on, and one that has wandered fades fast. The walk merely
    carries Rt over the last days, whose infections are yet to be counted, so it fades there too.
    Days after the last count are as unknown as the days to come.
    """
    unseen = min(unseen_days(source.delay, _SEEN_SHARE) for source in design.sources)
    blank = min(design.last - _last_counted(design), design.last - design.start)
    known = log_r.shape[-1] - min(blank + min(unseen, _MOST_UNSEEN), design.last - design.start)
    size = np.mean(log_r[..., :known][..., -_STEADY_DAYS:] ** 2, axis=-1)
    unrest = np.mean(sds[..., -math.ceil(_STEADY_DAYS / design.knot_days) :] ** 2, axis=-1)
    kept = np.clip(np.exp(-_FADING * unrest / (size + 1e-12)), _LEAST_KEPT, _MOST_KEPT)
    usual = _USUAL_SD * np.minimum(1, interval / _USUAL_DAYS)
    scatter = -2 * np.log(kept) * usual**2
    variance = sds[..., -1] ** 2 + scatter
    shocks = rng.standard_normal((*kept.shape, days)) * np.sqrt(variance / 7)[..., None]
    walked = np.diff(log_r[..., known - 1 :])
    more = rng.standard_normal((*kept.shape, blank)) * np.sqrt(scatter / 7)[..., None]
    walked[..., walked.shape[-1] - blank :] += more
    changes = np.concatenate([walked, shocks], axis=-1)
    undamped = np.concatenate([log_r[..., known:], np.repeat(log_r[..., -1:], days, -1)], axis=-1)
    return damped(log_r[..., known - 1], changes, kept) - undamped


def _last_counted(design: Design) -> int:
    """Return the last day that a count of any stream or region covers."""
    series = [(source.offset, item) for source in design.sources for item in source.counts]
    return max(offset + int(item.end_of(item.observed.max(initial=0))) for offset, item in series)
