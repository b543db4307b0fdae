"""Eventual counts from a reporting triangle."""

import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm

from epibayes.compiling.graphs import as_data, untraced
from epibayes.data.counts import DATE, Counts
from epibayes.data.reports import Reports
from epibayes.dynamics.band import repeated
from epibayes.dynamics.compartments import GROUP
from epibayes.dynamics.groups import stems_of
from epibayes.dynamics.noise import scatter
from epibayes.errors import OptionError
from epibayes.models import observation
from epibayes.models._nowcast.trend import Trend
from epibayes.models.blueprint import Blueprint, Sampling, Simulator, Stream, start_model
from epibayes.models.components.late_reports.eventual import eventual_counts, simulated_reports
from epibayes.models.components.late_reports.part import CONCENTRATION, SHARES, LearnedDelay
from epibayes.models.components.late_reports.results import describe
from epibayes.models.components.late_reports.triangle import Triangle
from epibayes.models.components.projection import Future
from epibayes.models.components.reporting import has_weekdays, observed_totals
from epibayes.models.parameters import with_priors
from epibayes.models.priors import Priors
from epibayes.models.registry import Call, factory

_NUTS = {"tune": 300, "draws": 1000, "target_accept": 0.85, "low_rank": False}
# With so many reports in each stratum the coordinates are all but exact, so steps can be long.
_MANY_REPORTS, _NEARLY_NORMAL = 10_000, {"tune": 150, "draws": 750, "target_accept": 0.7}


@factory(dated=())
@untraced
def nowcast(
    reports: Reports,
    *,
    max_delay: int | None = None,
    window: int | None = None,
    weekday_effects: bool | None = None,
    priors: Priors | None = None,
) -> pm.Model:
    """Build a model of the counts that will eventually be reported for each date.

    Parameters
    ----------
    reports : Reports
        From `read_reports`. Its strata are partly pooled, and become the dimension ``group``.
    max_delay : int, optional
        The longest delay to allow for, in days or, for weekly reports, in weeks. What is reported
        later still is not predicted. By default, that by which 99% have been reported, up to 60.
    window : int, optional
        How many of the latest dates to fit; by default twice `max_delay`, and at least 80.
    weekday_effects : bool, optional
        Whether the counts and their delays depend on the weekday. By default they do for two
        weeks or more of daily reports.
    priors : mapping, optional
        A `Prior` or a fixed number for ``level``, ``growth_sd``, ``k``, ``weekday_sd``,
        ``reporting_drift_sd``, ``reporting_weekday_sd``, ``reporting_shape_sd``, ``release_sd``,
        ``reporting_concentration`` and, for strata, ``group_delay_sd`` and ``group_drift_sd``.
        With ``reporting_drift_sd`` at 0, the delay does not change over time.

    Returns
    -------
    pymc.Model
        `Fit.nowcast` draws the eventual counts. The model records their expectation ``nowcast``
        and ``proportion_reported`` by date, and the present ``reporting_delay`` with its mean.
    """
    triangle = Triangle.of(reports, max_delay, window)
    counts = triangle.so_far(triangle.window)
    trend = Trend(counts, has_weekdays(counts, weekday_effects))
    delay = LearnedDelay(triangle, trend.weekdays, GROUP if reports.is_split else None)
    parameters = with_priors(trend.parameters | delay.parameters, priors)
    for name in trend.parameters:
        if parameters[name].prior == 0:
            raise OptionError(f"{name} cannot be fixed at 0. A small number has the same effect.")
    delay.take_priors(parameters)

    are_many = np.nansum(triangle.cells, axis=(1, 2)).min() > _MANY_REPORTS
    sampling = Sampling(_NUTS | _NEARLY_NORMAL if are_many else _NUTS)
    blueprint = Blueprint("Nowcast", counts[0], parameters, sampling=sampling)
    blueprint.call = Call(reports, {"max_delay": triangle.max_delay})
    with start_model(blueprint, **dict.fromkeys(delay.dims, reports.strata)) as model:
        value = delay.declare(blueprint, triangle.window)
        shares, concentration = value[SHARES], value[CONCENTRATION]
        means, k = trend.declare(parameters, delay)
        dispersion = delay.dispersion(k, concentration, triangle.window)
        delay.record_expected(means * _correction(delay, shares), k, concentration)
        _observe(blueprint, delay, counts, means * as_data(delay.rough.shares.ravel()), dispersion)
    describe(blueprint, delay)
    blueprint.simulator = Simulator(
        functools.partial(_advance, trend),
        replicate=functools.partial(_replicate, trend, delay, parameters),
        nowcast=functools.partial(eventual_counts, delay),
    )
    return model


def _correction(delay: LearnedDelay, shares: Any) -> Any:
    """Return the factor by which the trend would differ, were it fitted at a draw's `shares`.

    The trend is fitted at the rough fit's proportions reported, so that it has no say in the delay.
    If it had, a fall that it does not expect, or one that strata share, would be taken for a longer
    delay. The factor is taken over the week up to each date, or up to the last release.
    """
    triangle, rough = delay.triangle, delay.rough.shares
    width = triangle.lately
    ends = np.minimum(np.arange(triangle.window), np.flatnonzero(triangle.seen[:, 0])[-1])
    starts = (ends + 1 - width).clip(0)
    sums = repeated(np.ones((len(ends), width)), starts, len(ends), len(rough))
    return (sums @ as_data(rough.ravel())) / (sums @ shares)


def _observe(
    blueprint: Blueprint, delay: LearnedDelay, counts: list[Counts], means: Any, dispersion: Any
) -> None:
    """Add one variable for all strata's counts so far, and a stream for each."""
    model, at = pm.modelcontext(None), np.arange(len(counts[0]))
    seen, values, _ = observed_totals(counts)
    if delay.dims:
        model.add_coord(dim := "counts_observation", np.arange(len(values)))
    else:
        dim = observation.observed_dim(counts[0])
    variable = observation.negative_binomial(seen @ dispersion).distribution(seen @ means + 1e-12)
    data = pm.Data("counts_data", values.astype(np.int64), dims=dim)
    model.register_rv(variable, "counts", observed=data, dims=(dim,))
    expected = delay.record("expected", means, DATE)
    for row, (group, stem) in enumerate(stems_of(delay.triangle.reports.strata).items()):
        own = (
            pm.Deterministic(f"expected_{stem}", expected[row], dims=DATE)
            if delay.dims
            else expected
        )
        noise = observation.negative_binomial(dispersion[as_data(row * len(at) + at)])
        stream = Stream("counts", counts[row], own.name, noise.draw(own + 1e-12))
        named = stream._replace(name=f"counts_{stem}", part_of="counts", group=group)
        blueprint.streams.append(named if delay.dims else stream)


def _advance(trend: Trend, future: Future) -> dict[str, np.ndarray]:
    """Return eventual counts on the dates to come, as the growth rate fades and wanders."""
    strata, bases = len(trend.counts), trend.bases(future.intervals)
    value = {name: future[name] for name in ("level", *bases)}
    past = value["growth_changes"].reshape(len(value["level"]), strata, -1)
    size = (*past.shape[:2], bases["growth_changes"].shape[1] - past.shape[2])
    more = future.rng.standard_normal(size) * future["growth_sd"][:, None, None]
    value["growth_changes"] = np.concatenate([past, more], axis=2)
    logs = trend.logs(value, future.intervals)[..., -future.intervals :]
    fitted = trend.logs({name: future[name] for name in value})[..., -1:]
    logs += np.log(future["nowcast"].reshape(len(logs), strata, -1)[..., -1:]) - fitted
    k = future["k"].reshape(-1, strata, 1)
    drawn = scatter(np.exp(np.minimum(logs, math.log(1e15))), k, future.rng).astype(float)
    streams = future.model.blueprint.streams
    return {stream.name: drawn[:, row] for row, stream in enumerate(streams)}


def _replicate(
    trend: Trend, delay: LearnedDelay, parameters: Any, truth: Mapping[str, Any], rng: Any
) -> tuple[Reports, dict[str, Any]]:
    """Draw the eventual counts, and then each one's reports."""
    strata = len(trend.counts)
    fixed = {
        name: np.full(strata, item.prior) for name, item in parameters.items() if not item.is_free
    }
    value = fixed | dict(truth)
    totals = scatter(np.exp(trend.logs(value)[0]), np.reshape(value["k"], (-1, 1)), rng)
    return simulated_reports(delay, totals, value, value[CONCENTRATION], rng), {}
