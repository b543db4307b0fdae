"""SIR with Poisson counts each day, after Battalahalli Sreenath, Johnston and Kwon (2022)."""

import functools
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm

from epibayes.compiling.graphs import as_data
from epibayes.data.counts import DATE, Counts, as_counts
from epibayes.data.gridding import label
from epibayes.errors import DataError, OptionError, check_choice, check_number, check_whole
from epibayes.models import observation
from epibayes.models._poisson_sir import days
from epibayes.models._poisson_sir.exact import beside_draws, conjugate
from epibayes.models.blueprint import Blueprint, PaperSampler, Sampling, Simulator, start_model
from epibayes.models.parameters import Parameter, Quantity, declare, with_priors
from epibayes.models.priors import Prior, Priors
from epibayes.models.registry import FROM_COUNTS, factory
from epibayes.models.reporter import Curve, Reporter

_PARAMETERS = {
    "beta": Parameter("transmission rate in each period, per day", Prior("Gamma", 2, 5)),
    "gamma": Parameter("recovery rate, per day", Prior("Gamma", 20, 95)),
}


@factory(dated=("change_points",), loo=False)
def poisson_sir(
    counts: Any,
    *,
    population: float = FROM_COUNTS,
    change_points: Sequence[Any] = (),
    recoveries: Any = None,
    initial_infected: int = 0,
    illness: tuple[float, float] = (1.5, 0.5),
    noise: str = "poisson",
    priors: Priors | None = None,
    proposal_centres: tuple[float, float] = (0.2, 0.22),
    seed: int = 0,
) -> pm.Model:
    """Build the Poisson-day SIR model, in which S and I follow from the counts themselves.

    It is that of Battalahalli Sreenath, Johnston and Kwon, "Bayesian methods for the estimation
    of infection and recovery rates of an epidemic from stochastic SIR data".

    Parameters
    ----------
    counts : pandas.Series or sequence
        New cases a day. Those on a day with nobody infectious are introductions.
    population : float
        People at risk.
    change_points : sequence of dates, optional
        The first day of the second and each later period of ``beta``.
    recoveries : pandas.Series or sequence, optional
        New recoveries a day. Without them, they are imputed.
    initial_infected : int
        People infectious as the first day begins.
    illness : (float, float)
        For imputing: the mean and sd of the log of the days from report to recovery.
    noise : {"poisson", "negative_binomial"}
    priors : mapping, optional
        A `Prior` or a fixed number for ``beta`` and ``gamma`` (per day) and, with negative
        binomial noise, ``k``.
    proposal_centres : (float, float)
        For the paper's proposals of ``beta`` and ``gamma``. It has 0.15 and 0.1 for simulations.
    seed : int
        For imputing.

    Returns
    -------
    pymc.Model
        It also records ``R0`` for each period, and ``S`` and ``I`` (people) as each day begins.
    """
    check_choice("noise", noise, ("poisson", "negative_binomial"))
    series = as_counts(counts)
    series.require_daily("poisson_sir")
    size = observation.check_population(population, series, each_counted_once=True)
    first = check_whole("initial_infected", initial_infected, 0, size - np.nansum(series.values))
    dispersion = {"k": observation.DISPERSION} if noise == "negative_binomial" else {}
    parameters = with_priors({**_PARAMETERS, **dispersion}, priors)
    starts = _period_starts(change_points, series)
    period = np.searchsorted(starts, np.arange(len(series)), side="right") - 1
    blueprint = Blueprint("Poisson-day SIR", series, parameters)

    cases = days.interpolated(series.values)
    if recoveries is None:
        log_mean, log_sd = _pair("illness", illness)
        rng = np.random.default_rng(check_whole("seed", seed, 0))
        ill = np.concatenate([[first], cases])  # those there at the start count from the day before
        imputed = days.impute_recoveries(ill, log_mean, log_sd, rng)
        recovered = np.concatenate([[imputed[:2].sum()], imputed[2:]])
        blueprint.notes.append(
            f"Recoveries are imputed, round(LogNormal({log_mean:g}, {log_sd:g})) days after each "
            "report. gamma restates that assumption, and is not a finding."
        )
    else:
        recovered = days.aligned_recoveries(recoveries, series)
    susceptible = size - first - np.concatenate([[0], cases.cumsum()])
    infectious = first + np.append(0, (cases - days.interpolated(recovered)).cumsum())
    if (infectious < 0).any():
        raise DataError(
            f"By {label(series.dates[np.argmax(infectious < 0) - 1])} more people have recovered "
            "than were infected. Give those infectious at the start as initial_infected."
        )
    known = series.observed[-1] + 1  # a forecast carries on from here, through any blanks
    active = (infectious[:-1] > 0) & (np.arange(len(series)) < known)
    if not active.any():
        raise DataError("Nobody is infectious at the start of any day, so there is nothing to fit.")
    if blanks := int(np.sum(np.isnan(series.values) | np.isnan(recovered))):
        doubt = f"S and I rest on interpolation for {blanks} blank days, which are not fitted."
        cautions = [(doubt, "The renewal model needs no such guess.")]
        blueprint.reporters.append(Reporter(cautions=cautions))
    new_cases = replace(series, values=np.where(active, series.values, np.nan))
    name = "recoveries" if recoveries is not None else "imputed recoveries"
    new_recoveries = replace(series, values=np.where(active, recovered, np.nan), name=name)

    with start_model(blueprint, period=range(len(starts))) as model:
        dims = {"beta": "period"}
        value = {name: declare(name, p, dims=dims.get(name)) for name, p in parameters.items()}
        s = pm.Deterministic("S", as_data(susceptible[:-1]), dims=DATE)
        i = pm.Deterministic("I", as_data(infectious[:-1].astype(float)), dims=DATE)
        scatter = observation.negative_binomial(value["k"]) if dispersion else observation.poisson()
        contacts = s * i / pm.Data("population", size)
        observation.observe(new_cases, value["beta"][as_data(period)] * contacts, scatter)
        names: Any = {"name": "recoveries", "mean_name": "expected_recoveries"}
        observation.observe(new_recoveries, value["gamma"] * i, scatter, **names)
        pm.Deterministic("R0", value["beta"] / value["gamma"], dims="period")

    blueprint.quantities["R0"] = Quantity("beta / gamma in each period")
    centres = _pair("proposal_centres", proposal_centres)
    blueprint.sampling = Sampling(paper=_paper_sampler(*centres))
    advance = functools.partial(days.advance, susceptible[known], infectious[known], size)
    replicate = functools.partial(days.replicate, blueprint, period, first, size)
    blueprint.simulator = Simulator(advance, 14, replicate)
    exposure = susceptible[:-1] * infectious[:-1] / size
    evidence = {
        f"beta[{p}]": (new_cases.values[period == p], exposure[period == p], series.dates[start])
        for p, start in enumerate(starts)
    }
    evidence["gamma"] = (new_recoveries.values, infectious[:-1], series.dates[0])
    exact = conjugate(parameters, {} if dispersion else evidence)
    tables = {"Exact posterior": functools.partial(beside_draws, exact)} if len(exact) else {}
    curves, marks = [Curve("Infectious people", "people", ("I",))], list(series.dates[starts[1:]])
    blueprint.reporters.append(Reporter(tables=tables, exact=True))
    blueprint.reporters.append(Reporter(curves=curves, marks=marks))
    return model


def _pair(name: str, values: Any) -> tuple[float, float]:
    if not isinstance(values, Sequence) or len(values) != 2:
        raise OptionError(f"{name} must be two positive numbers, not {values!r}.")
    return check_number(name, values[0], 1e-6), check_number(name, values[1], 1e-6)


def _period_starts(change_points: Any, counts: Counts) -> list[int]:
    given = [] if change_points is None else change_points
    starts = [0]
    for date in [given] if np.ndim(given) == 0 else given:
        day = math.ceil(counts.day_of(date, "change_points"))
        if not starts[-1] < day < len(counts):
            raise OptionError(
                f"change_points must rise, after {label(counts.dates[0])} and up to "
                f"{label(counts.dates[-1])}; {label(date)} does not."
            )
        starts.append(day)
    return starts


def _paper_sampler(beta_centre: float, gamma_centre: float) -> PaperSampler:
    moves: dict[str, tuple[Any, tuple[float, ...]]] = {
        "beta": ("SigmoidLogNormal", (math.log(beta_centre) + 1, 0)),
        "gamma": ("SigmoidLogNormal", (math.log(gamma_centre) + 1, 1)),
        "k": ("LogNormalWalk", (0.1,)),
    }
    # The paper gives no run length.
    return PaperSampler(moves, iterations=40_000, dropped=0.25, thin=30, one_at_a_time=True)
