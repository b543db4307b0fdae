"""Infections and R from daily deaths, after Finnegan (2020)."""

import functools
import math
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from scipy import linalg

from epibayes import ops
from epibayes.compiling.graphs import as_data
from epibayes.data.counts import DATE, Counts
from epibayes.data.gridding import label
from epibayes.data.notes import listed
from epibayes.data.policies import choose_region, entry_for, read_policies, start_positions
from epibayes.dynamics.band import Band, picking
from epibayes.dynamics.delays import Delay, generation_weights, trimmed
from epibayes.dynamics.delays.back_calculation import rough_log_events
from epibayes.dynamics.noise import scatter
from epibayes.dynamics.renewal import growth_rate
from epibayes.errors import (
    DataError,
    OptionError,
    check_choice,
    check_flag,
    check_number,
    check_whole,
)
from epibayes.models import observation
from epibayes.models.blueprint import Blueprint, Sampling, Simulator, Stream, start_model
from epibayes.models.components import delays
from epibayes.models.components.assumptions import Assumptions
from epibayes.models.components.policy_changes import WINDOW_DAYS, policy_sections
from epibayes.models.components.projection import Future
from epibayes.models.components.rt_summaries import (
    FEWEST_COUNTS,
    RT,
    RT_CURVE,
    interval_text,
    r_sentence,
    r_table,
)
from epibayes.models.components.uncertain_delays import UncertainDelay, other_priors
from epibayes.models.parameters import Quantity, declare, with_priors
from epibayes.models.priors import Priors
from epibayes.models.registry import factory
from epibayes.models.reporter import Curve, Reporter
from epibayes.models.transforms.scores import scored

# A day's infections count as unseen until this share of their deaths has had time to occur.
_SEEN_SHARE = 1 / 8


@factory(dated=("policies",), readers={"policies": read_policies}, policy_study=True)
def death_deconvolution(
    counts: Any,
    *,
    policies: Any = None,
    region: str | None = None,
    disease: str | None = None,
    counted: str | None = None,
    delay: Any = None,
    generation_interval: Any = None,
    uncertain_delays: bool = False,
    transmission_days: int | None = None,
    mu: float = 13.0,
    policy_factor: float = 0.01,
    lead_days: int = 50,
    noise: str = "multinomial",
    prior_only: bool = False,
    priors: Priors | None = None,
) -> pm.Model:
    """Build the model of Finnegan, "Bayesian estimation of COVID-19 infection time series".

    Parameters
    ----------
    counts : pandas.Series or sequence
        New deaths a day, or other events such as admissions. Negative ones are mended as revisions.
    policies : mapping, DataFrame or path, optional
        ``{policy: date}``, a mapping of those by region, or a long or wide table.
    region : str, optional
        Whose policies to take from a table of several regions.
    disease : str, optional
        Whose published delays to use, as for `renewal`. With none, the post's COVID-19 values
        stand, and the verdict warns of that.
    counted : {"deaths", "admissions", "cases"}, optional
        What the disease's delay leads to. By default, what the series' name mentions, or deaths.
    delay : Delay, optional
        Days from infection to the event, in place of the disease's. It may have priors, which
        makes variables such as ``delay_mean``.
    generation_interval : Delay, optional
        Days from one infection to the next, in place of `transmission_days`. It may have priors.
        R is NaN until its longest lag has passed.
    uncertain_delays : bool
        Let the disease's delay carry its published uncertainty, where `diseases` has it.
    transmission_days : int, optional
        The post's T: days after infection on which a person infects others, all equally. It is 7
        for COVID-19, and for another disease it gives that disease's mean generation interval.
    mu : float
        The penalty on the square of each day's change in log R.
    policy_factor : float
        What multiplies that penalty where R falls into a policy's first day.
    lead_days : int
        Days before the first death on which infections begin.
    noise : {"multinomial", "negative_binomial"}
        The post's, or overdispersed counts.
    prior_only : bool
        Use the counts' total and nothing else, so that a fit draws from the prior.
    priors : mapping, optional
        With negative binomial noise, a `Prior` or a fixed number for ``k``.

    Returns
    -------
    pymc.Model
        It records, on every date, ``P`` (the share of infections), ``R``, ``growth_rate`` (per
        day), ``doubling_time`` (days; negative for halving) and ``infections`` (people who will be
        counted), and in all ``still_to_come``. R is NaN until `transmission_days` have passed.
    """
    check_choice("noise", noise, ("multinomial", "negative_binomial"))
    penalty = check_number("mu", mu, 1e-6)
    factor = check_number("policy_factor", policy_factor, 1e-6)
    check_flag("prior_only", prior_only)
    given, original, notes = delays.mended_counts(counts)
    given.require_daily("death_deconvolution")
    assumed = Assumptions.of(disease, counts, notes, uncertain_delays)
    weights, interval, of_interval = _interval(assumed, generation_interval, transmission_days)
    span = len(weights) - 1
    lead = check_whole("lead_days", lead_days, span + 1, 730)
    series = _from_before_the_first(given, lead, notes)
    kind = assumed.counted(counted, given.name, "deaths")
    lag, is_preset = assumed.delay(delay, kind)
    unsure = UncertainDelay.of(lag, "delay", 1e-6)
    uncertain = [*filter(None, (interval, unsure))]
    pmf, length = unsure.central if unsure else trimmed(lag.pmf, 1e-6), len(series)
    if pmf[: np.argmax(series.values > 0) + 1].sum() < 0.5:
        raise DataError(
            f"The delay (mean {lag.mean:.0f} days) reaches back past the first infections. Make "
            f"lead_days larger than {lead_days}."
        )
    by_region = read_policies(policies, series.is_dated, notes, [str(region or series.name)])
    region = choose_region(by_region, region, series, "policies")
    chosen = entry_for(by_region, region, "policies", notes)
    starts = start_positions(chosen or {}, series)
    dispersion = {"k": delays.DISPERSION} if noise == "negative_binomial" else {}
    parameters = with_priors(dispersion, other_priors(priors, uncertain))
    parameters |= {name: item for each in uncertain for name, item in each.parameters.items()}

    blueprint = Blueprint("Deconvolution", series, parameters, notes=notes)
    blueprint.call.data = original
    blueprint.call.options.update(delay=lag.to_text(), policies=chosen or None)
    blueprint.call.options.update(disease=assumed.option, counted=kind, **of_interval)
    presets = {"delay": is_preset, "transmission_days": span == _usual_days(assumed)}
    blueprint.call.without_presets = {name: None for name, found in presets.items() if found}
    blueprint.call.without_presets["counted"] = counted
    blueprint.reporters.append(assumed.reporter())
    length_of_run = {"draws": 3000, "tune": 1400} if unsure else {"draws": 1500, "tune": 700}
    blueprint.sampling = Sampling({**length_of_run, "target_accept": 0.9}, "nuts")
    with start_model(blueprint) as model:
        value = {name: item for each in uncertain for name, item in each.declare().items()}
        lags, later = unsure.pmf(value) if unsure else pmf, np.arange(span, length)
        flat = pm.Flat.dist(shape=(model.dim_lengths[DATE],))
        if unsure and not prior_only:
            flat = _following_the_delay(flat, series, pmf, lags, penalty)
        log_infections = model.register_rv(flat, "log_infections", dims=(DATE,))
        infections = pm.Deterministic("infections", pt.exp(log_infections), dims=DATE)
        log_share = log_infections - pt.log(infections.sum())
        pm.Deterministic("P", pt.exp(log_share), dims=DATE)
        # The Jacobian that makes P flat on the simplex. The log of the total stays flat, and
        # integrating it out turns Poisson counts into exactly the post's multinomial.
        pm.Potential("flat_on_simplex", log_share.sum())

        log_r = _log_r(log_infections, infections, weights, later)
        change = Band(np.array([[-1.0, 1.0]]), np.arange(len(later) - 1)) @ log_r
        relaxed = np.isin(later[1:], [day for days in starts.values() for day in days])
        falling = as_data(penalty * np.where(relaxed, factor, 1.0))
        stiffness = pt.switch(change > 0, as_data(penalty), falling)
        pm.Potential("smoothness", -pt.sum(stiffness * change**2))

        expected = ops.convolve(infections, lags)  # nobody is infected before the first date
        chance = observation.poisson()
        if dispersion:
            chance = observation.negative_binomial(declare("k", parameters["k"]))
        if prior_only:
            blueprint.title = "Prior of the deconvolution,"
            blueprint.streams.append(_observe_the_total(series, expected, chance))
        else:
            observation.observe(series, expected, chance)
        if interval:
            # The penalty keeps the central interval. It has no normalising constant, so it would
            # favour whichever interval makes R smooth, whatever the counts.
            weights = interval.pmf(value)
            log_r = _log_r(log_infections, infections, weights, later)
        _add_results(later, infections, log_r, weights, lags, len(pmf))
    blueprint.simulator = Simulator(functools.partial(_still_to_come, lags), horizon=28)
    _describe(blueprint, pmf, starts, span)
    blueprint.reporters.append(delays.delay_reporter(blueprint, uncertain))
    return model


def _usual_days(assumed: Assumptions) -> int:
    """Return the T of the disease."""
    mean = assumed.disease.generation_interval.delay.mean
    return 7 if assumed.disease.name == "covid-19" else round(2 * mean - 1)


def _interval(
    assumed: Assumptions, given: Any, days: Any
) -> tuple[np.ndarray, UncertainDelay | None, dict[str, Any]]:
    """Return the generation interval's central probabilities, any variables, and its option."""
    if given is None:
        span = _usual_days(assumed) if days is None else days
        span = check_whole("transmission_days", span, 1, 365)
        weights = np.append(0, np.full(span, 1 / span))
        assumed.state("generation interval", Delay(weights), f"even over {span} days")
        return weights, None, {"transmission_days": span}
    if days is not None:
        raise OptionError(
            "Give generation_interval or transmission_days, not both. In a refit, set the other "
            "to None."
        )
    delay = assumed.generation_interval(given)[0]
    weights = generation_weights(delay.central)
    uncertain = UncertainDelay.of(delay, "generation_interval", 1e-5)
    option = {"generation_interval": delay.to_text()}
    return uncertain.central if uncertain else weights, uncertain, option


def _following_the_delay(
    variable: Any, counts: Counts, central: np.ndarray, pmf: Any, penalty: float
) -> Any:
    """Let samplers move the log infections about a rough curve that slides with the mean delay.

    The counts fix that curve sharply for any one delay, which else leaves a thin and bent ridge.
    """
    # Log R is about the growth rate times a generation, which is some four days.
    curve = rough_log_events(counts.values, central, 16 * penalty)
    lags = np.arange(len(central))
    later = pt.sum(pmf * as_data(lags - central @ lags))
    centre = as_data(curve)
    for order in (1, 2, 3):
        curve = np.gradient(curve) / order
        centre += as_data(curve) * later**order
    return scored(variable, centre, as_data(np.ones(len(curve))), np.ones((len(curve), 1, 1)))


def _log_r(log_infections: Any, infections: Any, weights: Any, days: np.ndarray) -> Any:
    infectious = ops.convolve(infections, weights, lead_days=int(days[0]))
    return picking(days) @ log_infections - pt.log(infectious)


def _from_before_the_first(counts: Counts, lead: int, notes: list[str]) -> Counts:
    """Cut the series, or pad it with blanks, to begin `lead` days before its first event."""
    start = int(np.argmax(counts.values > 0)) - lead
    if start < 7 - lead:
        notes.append(
            "The series begins at or near its first count, and the days before it are taken as not "
            "observed. If nobody was counted then, begin the series with those zeros."
        )
    return counts.window(start, len(counts))


def _observe_the_total(counts: Counts, expected: Any, chance: observation.Noise) -> Stream:
    mean = pm.Deterministic("expected", expected, dims=DATE) + 1e-12
    total = pt.sum(mean * as_data(~np.isnan(counts.values)))
    pm.Poisson("total", total, observed=pm.Data("total_data", np.int64(np.nansum(counts.values))))
    return Stream("counts", counts, "expected", chance.draw(mean))


def _add_results(
    later: np.ndarray, infections: Any, log_r: Any, weights: Any, pmf: Any, lags: int
) -> None:
    """Record the curves. `later` are the days that have an R, and `pmf` has so many `lags`."""
    days = np.arange(later[-1] + 1)
    since = days - later[0]
    r = pt.exp(picking(np.maximum(since, 0), np.where(since < 0, np.nan, 1)) @ log_r)
    growth = pm.Deterministic("growth_rate", growth_rate(r, weights), dims=DATE)
    pm.Deterministic("R", r, dims=DATE)
    pm.Deterministic("doubling_time", math.log(2) / growth, dims=DATE)
    ages = np.minimum(days[::-1], lags - 1)
    if isinstance(pmf, np.ndarray):
        waiting = as_data(np.maximum(1 - np.cumsum(pmf), 0)[ages])
    else:
        waiting = picking(ages) @ pt.maximum(1 - pt.cumsum(pmf), 0)
    pm.Deterministic("still_to_come", pt.sum(waiting * infections))


def _describe(
    blueprint: Blueprint, pmf: np.ndarray, starts: dict[str, list[int]], span: int
) -> None:
    counts = blueprint.counts
    days = np.arange(len(counts))
    seen_until = max(counts.observed[-1] - delays.unseen_days(pmf, _SEEN_SHARE), span)
    # Before the infections of the first few counted people, R is the prior's too.
    tenth = np.searchsorted(np.nancumsum(counts.values), 10) - delays.unseen_days(pmf, 0.5)
    informed = (days >= tenth) & (days <= seen_until)
    inside = range(span + WINDOW_DAYS, len(counts))
    cautions = []
    few = bool(np.nansum(counts.values[: counts.observed[-1] + 1][-3 * span :]) < FEWEST_COUNTS)
    if few and np.nansum(counts.values) >= 50:
        text = f"The last {3 * span} days hold too few counts to say much about the latest R."
        cautions.append((text, "Do not quote R for those dates: it rests mostly on the prior."))
    if np.nansum(counts.values) < 50:
        text = f"{np.nansum(counts.values):.0f} counts in all are too few to say much about R."
        cautions.append((text, "Pool areas, or use more common events such as admissions."))
    if outside := [name for name, days in starts.items() if any(d not in inside for d in days)]:
        text = f"The dates leave no room to measure the effect of {listed(outside)}."
        cautions.append((text, "Check those policies' dates."))
    first_days = {day for days in starts.values() for day in days if day in inside}
    blueprint.notes.append(
        "Forecasts count only people infected by the last date, so they fall ever further short. "
        "The renewal model carries transmission on."
    )
    blueprint.quantities.update(
        R=RT,
        P=Quantity("share of all infections that fall on this date"),
        still_to_come=Quantity("expected counts after the last date, from infections up to it"),
    )
    blueprint.reporters += [
        Reporter(
            headlines=functools.partial(_headlines, counts.dates[seen_until], few),
            tables={"R by date": functools.partial(r_table, informed=informed[None], step=1)},
            curves=[RT_CURVE, Curve("Infections", "share per day, P", ("P",))],
            cautions=cautions,
            marks=list(counts.dates[sorted(first_days)]),
            uninformed_from=counts.dates[seen_until + 1] if seen_until + 1 < len(counts) else None,
        ),
        Reporter(sections=functools.partial(policy_sections, blueprint)),
    ]


def _headlines(latest: Any, few: bool, posterior: xr.Dataset) -> list[str]:
    peaks = posterior["P"].sel({DATE: slice(None, latest)}).argmax(DATE)
    dates = posterior.indexes[DATE][np.quantile(peaks, [0.5, 0.05, 0.95]).astype(int)]
    return [
        f"{r_sentence(posterior, latest, few)} The counts say little of later days.",
        "Until then, infections were highest on {} ({} to {}).".format(*map(label, dates)),
        f"{interval_text(posterior['still_to_come'], ',.0f')} more will be counted "
        "among those already infected.",
        "Figures are medians with 90% intervals.",
    ]


def _still_to_come(pmf: Any, future: Future) -> dict[str, np.ndarray]:
    """Return the counts that will follow from the infections so far."""
    infections, days = future["infections"], future.intervals
    length = infections.shape[1]
    if isinstance(pmf, np.ndarray):
        lags = np.pad(pmf, (0, length + days))
        mean = infections @ linalg.hankel(lags[1 : length + 1], lags[length : length + days])[::-1]
    else:  # each draw has its own delay
        padded = pt.vector()
        ahead = ops.convolve(padded, pmf, lead_days=length)
        (mean,) = future.evaluate([ahead], {padded: np.pad(infections, [(0, 0), (0, days)])})
    k = future["k"][:, None] if "k" in future.parameters() else None
    return {"counts": scatter(mean, k, future.rng), "expected": mean}
