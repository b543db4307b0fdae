"""A forecaster for weekly counts: a damped seasonal trend that regions share."""

import functools
import itertools
import math
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.data.counts import DATE
from epibayes.data.gridding import label
from epibayes.data.regions import aligned, find_total, usable_regions
from epibayes.errors import DataError, check_whole
from epibayes.models._pooled_trend import terms
from epibayes.models._pooled_trend.panel import Panel, plural, weekly_counts
from epibayes.models._pooled_trend.terms import HARMONICS, LAGS, TAIL_DEGREES
from epibayes.models.blueprint import Blueprint, Sampling, Simulator, Stream, start_model
from epibayes.models.components.projection import Future
from epibayes.models.parameters import Parameter, Quantity, declare, with_priors
from epibayes.models.priors import Prior, Priors
from epibayes.models.registry import factory
from epibayes.models.reporter import Curve, Reporter


# The forecast is the result, and no one coefficient.
def _weight(meaning: str, mean: float, sd: float) -> Parameter:
    return Parameter(meaning, Prior("Normal", mean, sd), lower=-np.inf, nuisance=True)


def _scale(meaning: str, median: float, spread: float) -> Parameter:
    return Parameter(meaning, Prior("LogNormal", np.log(median), spread), nuisance=True)


_SHARED = {
    "momentum": _weight("share of last week's shared change that recurs", 0.4, 0.15),
    "earlier_momentum": _weight("the same for the week before last", 0.1, 0.1),
    "reversion": _weight("weekly pull of the shared level to its mean", 0.04, 0.03),
    "depletion": _weight("weekly fall after eight weeks of high counts", 0.003, 0.003),
    "season": _weight("yearly wave in the shared change", 0, 0.01),
    "smoothing": _weight("how far a change that may be chance is undone", 0.9, 0.3),
    "shock": _scale("scale of the shared weekly surprise", 0.03, 0.7),
    "count_noise": _scale("scale of chance, where Poisson counts have 1", 1, 0.5),
}
_OWN = {
    "own_momentum": _weight("share of a region's own change that recurs", 0.2, 0.3),
    "own_reversion": _weight("weekly pull of a region to its usual place", 0.05, 0.1),
    "own_shock": _scale("scale of a region's own weekly surprise", 0.03, 1),
    "scatter": _scale("a region's noise, relative to the others'", 1, 0.25),
}
# Over a longer interval, what pulls a level grows with the time, and chance with its square root.
_PULLS, _SHOCKS = ("reversion", "depletion", "season", "own_reversion"), ("shock", "own_shock")
_DIMS = {"season": "wave", "smoothing": "lag", "own_momentum": "lag", "scatter": "region"}
# This many counts fix the regions' few coefficients well; more would only cost time and memory.
_ENOUGH_COUNTS = 4000
_WEEKS_SHOWN = 26


@factory(regions="all", weekly=True, loo=False)
def pooled_trend(counts: Any, *, history: int = 260, priors: Priors | None = None) -> pm.Model:
    """Build a forecaster for the weekly, monthly or yearly counts of one region or many.

    On the fourth root of the counts, the weekly change is a shared part plus each region's own.
    Both follow their recent past, with damping and Student-t surprises. The shared part also has
    a yearly pattern, learnt from the earlier seasons in `counts`.

    Parameters
    ----------
    counts : pandas.DataFrame, mapping of pandas.Series, or pandas.Series
        New counts a week, month, quarter or year, with a column or an entry for each region. A
        region that is the sum of the others is forecast as that sum.
    history : int
        The most intervals to learn from.
    priors : mapping, optional
        A `Prior` or a fixed number for ``momentum``, ``earlier_momentum``, ``reversion``,
        ``depletion``, ``season``, ``smoothing``, ``shock`` and ``count_noise`` and, with several
        regions, ``own_momentum``, ``own_reversion``, ``own_shock`` and ``scatter``.

    Returns
    -------
    pymc.Model
        Each region is a stream: ``fit.forecast(4, stream=region)``. For the last 26 intervals it
        records ``growth``, the shared growth expected from those before, in percent a week.
    """
    regions = aligned(usable_regions(counts, weekly_counts))
    grid = next(iter(regions.values()))
    table = pd.DataFrame({name: each.values for name, each in regions.items()}, index=grid.dates)
    table = table.iloc[-check_whole("history", history, 6) :].dropna(axis=1, how="all")
    if table.empty:
        raise DataError(f"There are no counts in the last {history} {plural(grid)}.")
    total = find_total(table)
    parts = table.drop(columns=[] if total is None else [total])
    panel = Panel.of(parts, grid.window(len(grid) - len(table), len(grid)))
    several = parts.shape[1] > 1
    parameters = with_priors(_at_pace(_SHARED | _OWN if several else _SHARED, panel), priors)

    weeks = np.arange(LAGS, len(panel.shared))
    latest = weeks[-max(4, _ENOUGH_COUNTS // parts.shape[1]) :]
    shown = latest[-_WEEKS_SHOWN:]
    recent = {n: regions[n].window(len(grid) - len(table) + shown[0], len(grid)) for n in table}
    blueprint = Blueprint("Pooled trend", recent[total or table.columns[0]], parameters)
    blueprint.call.data = {name: grid.lend_unit(table[name]) for name in table}
    blueprint.sampling = Sampling({"draws": 750, "tune": 400})
    blueprint.quantities["growth"] = Quantity("shared growth, % a week", "growth", summarised=False)
    # What turns the sum of the parts into their total, which may cover a little more or less
    both = table.dropna(subset=[total]).iloc[-4:] if total else table
    ratio = (both[total].sum() + 1) / (both[parts.columns].sum(axis=None) + 1) if total else 1.0
    ratio = ratio if abs(ratio - 1) < 0.03 else 1.0  # a blank among the parts is no such thing
    advance = functools.partial(_advance, panel, parts, total, ratio)
    blueprint.simulator = Simulator(advance, horizon=4)
    _describe(blueprint, panel, table, total)

    waves = [f"{wave} {k}" for k in range(1, HARMONICS + 1) for wave in ("sin", "cos")]
    with start_model(blueprint, wave=waves, lag=range(1, LAGS + 1), region=list(parts)) as model:
        value = {name: declare(name, p, dims=_DIMS.get(name)) for name, p in parameters.items()}
        _observe_shared(panel, weeks, value)
        if several:
            _observe_own(panel, latest, value)
        # Blank weeks at the end have no steps of their own, and repeat the last that has.
        rows = np.minimum(np.arange(shown[0], len(table)), shown[-1])
        predicted = _predict(panel, rows, value)
        if grid.months:
            lengths = panel.grid.relative_lengths[shown[0] :]
            predicted *= as_data(np.outer(lengths, np.ones(parts.shape[1])))
        columns = {name: predicted[:, as_data(at)] for at, name in enumerate(parts)}
        if total is not None:
            columns[total] = pt.maximum(predicted, 0).sum(axis=1) * as_data(ratio)
    blueprint.streams += [
        Stream(stream, recent[name], "growth", columns[name], robust=True)
        for name, stream in _stream_names(list(table)).items()
    ]
    return model


def _at_pace(weekly: dict[str, Parameter], panel: Panel) -> dict[str, Parameter]:
    """Carry the priors, which are those of a week, over to a longer interval."""
    if panel.pace == 1:
        return weekly
    scaled = {}
    for name, parameter in weekly.items():
        prior = parameter.prior
        assert isinstance(prior, Prior)
        mean, sd = prior.arguments["mu"], prior.arguments["sigma"]
        if name in _PULLS:
            prior = Prior("Normal", mean * panel.pace, sd * panel.pace)
        elif name in _SHOCKS:
            prior = Prior("LogNormal", mean + math.log(panel.pace) / 2, sd)
        meaning = parameter.meaning.replace("eight weeks", "a spell").replace("weekly ", "")
        scaled[name] = replace(parameter, prior=prior, meaning=meaning.replace("week", "interval"))
    return scaled


def _stream_names(regions: list[str]) -> dict[str, str]:
    """Name each stream after its region, unless xarray or NetCDF could not hold that name."""
    taken = {"", "chain", "draw", DATE, "growth", "shared_change", "own_change"}
    return {
        name: f"region {at}" if name in taken or "/" in name else name
        for at, name in enumerate(regions, start=1)
    }


def _describe(blueprint: Blueprint, panel: Panel, table: pd.DataFrame, total: str | None) -> None:
    weeks = plural(panel.grid)
    blueprint.notes.append(
        f"The model learns from {len(table)} {weeks} since {label(table.index[0])}. The bands over "
        f"past {weeks} are predictions one {weeks[:-1]} ahead."
    )
    if total is not None:
        blueprint.notes.append(f"{total!r} is the sum of the other regions, and is forecast so.")
    if len(table) * panel.days < 52 * 7:
        blueprint.notes.append("With under a year of counts, little is known of the season.")
    cautions = []
    if len(table) < 26:
        text = f"With only {len(table)} {weeks} the priors weigh heavily, and they expect high"
        remedy = "Give earlier seasons too. For a new outbreak, use the renewal model."
        cautions.append((f"{text} counts to fall back.", remedy))
    if silent := [repr(name) for name in table if table[name].iloc[-4:].isna().all()]:
        text = f"The last four {weeks} are blank for {', '.join(silent[:8])}."
        cautions.append((text, "Those forecasts rest on older counts and on the other regions."))
    curve = Curve("Expected shared growth", "% a week", ("growth",), reference=0)
    blueprint.reporters.append(Reporter(curves=[curve], cautions=cautions))


def _surprise(name: str, mean: Any, variance: Any, changes: np.ndarray) -> None:
    """Observe Student-t changes, with a density that takes no roots or powers of the scale."""
    nu = TAIL_DEGREES
    constant = math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - math.log(nu * math.pi) / 2

    def log_density(change: Any, mean: Any, variance: Any) -> Any:
        spread = pt.log(variance + (change - mean) ** 2 / nu)
        return constant + nu / 2 * pt.log(variance) - (nu + 1) / 2 * spread

    def draw(mean: Any, variance: Any, size: Any) -> Any:
        return pm.StudentT.dist(nu, mu=mean, sigma=pt.sqrt(variance), size=size)

    data = pm.Data(f"{name}_data", changes)
    pm.CustomDist(name, mean, variance, dist=draw, logp=log_density, observed=data, size=mean.shape)


def _observe_shared(panel: Panel, weeks: np.ndarray, value: dict[str, Any]) -> None:
    weeks = weeks[panel.is_telling(weeks)]
    step, _ = terms.steps_into(panel, weeks)
    mean, variance = step.evaluate(value, lambda array: as_data(array[:, 0].copy()))
    _surprise("shared_change", mean, variance, panel.shared[weeks] - panel.shared[weeks - 1])


def _observe_own(panel: Panel, weeks: np.ndarray, value: dict[str, Any]) -> None:
    seen = panel.seen[weeks] & panel.seen[weeks - 1]
    seen &= seen.sum(axis=1, keepdims=True) > 1  # a region alone is the shared level
    seen &= panel.is_telling(weeks)[:, None]
    _, step = terms.steps_into(panel, weeks)
    mean, variance = step.evaluate(value, lambda array: as_data(array[seen]))
    variance *= (value["scatter"] ** 2)[as_data(np.nonzero(seen)[1])]
    _surprise("own_change", mean, variance, (panel.own[weeks] - panel.own[weeks - 1])[seen])


def _predict(panel: Panel, weeks: np.ndarray, value: dict[str, Any]) -> Any:
    """Return random counts by week and region, each given the weeks before it."""

    def change(mean: Any, variance: Any) -> Any:
        return pm.StudentT.dist(TAIL_DEGREES, mu=mean, sigma=pt.sqrt(variance))

    shared, own = terms.steps_into(panel, weeks)
    mean, variance = shared.evaluate(value, lambda array: as_data(array[:, 0]))
    before = panel.shared[weeks - 1]
    ratio = (1 + mean / as_data(before)) ** 4
    weekly = ratio if panel.pace == 1 else ratio ** as_data(7 / panel.days)
    pm.Deterministic("growth", 100 * (weekly - 1), dims=DATE)
    levels = as_data(before[:, None] + panel.own[weeks - 1]) + change(mean, variance)[:, None]
    if "scatter" in value:
        mean, variance = own.evaluate(value, as_data)
        levels += change(mean, variance * value["scatter"] ** 2)
    return panel.counts_of(pt.maximum(levels, 0), as_data(panel.sizes))


def _advance(
    panel: Panel, parts: pd.DataFrame, total: str | None, ratio: float, future: Future
) -> dict[str, np.ndarray]:
    blank = len(parts) - len(panel.shared)
    weeks = terms.simulate(panel, future.parameters(), future.rng)
    counts = np.stack(list(itertools.islice(weeks, blank, blank + future.intervals)), axis=-1)
    regions = {name: counts[:, at] for at, name in enumerate(parts)}
    if total is not None:
        regions[total] = np.round(counts.sum(axis=1) * ratio)
    return {stream.name: regions[stream.counts.name] for stream in future.model.blueprint.streams}
