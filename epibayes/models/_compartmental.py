"""A model from the user's own flows."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm

from epibayes.data.counts import DATE, Counts, as_counts, as_states
from epibayes.dynamics.compartments import Compartments
from epibayes.dynamics.process import Process
from epibayes.dynamics.rates import names_in, parse_rate, signed_names
from epibayes.dynamics.schedule import Schedule
from epibayes.errors import OptionError, check_choice
from epibayes.models import observation
from epibayes.models.components.flows import check_substeps, flow_model, times_of
from epibayes.models.components.irregular import Habits
from epibayes.models.components.ode_paths import refuse_totals
from epibayes.models.parameters import Parameter, with_priors
from epibayes.models.priors import Prior, Priors, as_prior
from epibayes.models.registry import FROM_COUNTS, factory
from epibayes.models.reporter import Reporter

_TAKEN = ("counts", "counts_data", "expected", "population", "peak_day", "peak_infected")
_TAKEN_DIMENSIONS = (DATE, "chain", "draw")
_DISPERSIONS = {"negative_binomial": "phi", "normal": "tau"}


@factory(dated=("change_points",), foreseen=("holidays",))
def compartmental(
    counts: Any,
    *,
    compartments: Compartments | Mapping[str, Any],
    population: float = FROM_COUNTS,
    observe: str,
    initial: Priors | None = None,
    noise: str = "negative_binomial",
    change_points: Mapping[str, Sequence[Any]] | None = None,
    priors: Priors | None = None,
    process: str = "ode",
    substeps: int | None = None,
    zeros: str = "observed",
    holidays: Any = None,
    robust: bool = False,
    solver: str = "builtin",
) -> pm.Model:
    """Build a model from any flows between compartments.

    The dynamics start one interval before the first count, where ``t`` is 0. Time is in days,
    unless the counts are numbered by week, month or year: then rates are per week, month or year,
    ``t`` and ``peak_day`` are in that unit too, and the printed result says so.

    Parameters
    ----------
    counts : pandas.Series or sequence
        Counts per interval of any regular length, or per calendar month, quarter or year.
    compartments : Compartments
        The states and flows, or a mapping with the keys ``states`` and ``flows``.
    population : float
        People in all states together.
    observe : str
        A flow, whose sum over each interval is counted, or a state, whose size is.
    initial : mapping, optional
        People in each state at the start: a number or a `Prior`. The parameter for a state ``E``
        is named ``E0``. The first state holds everyone else. By default one person starts in the
        infectious state: ``I`` if a rate names it, or else the first that drives another's inflow.
    noise : {"negative_binomial", "poisson", "binomial", "normal"}
        Negative binomial noise has the dispersion ``phi``. Normal noise has the variance
        ``tau`` times its mean. Binomial noise counts each person with probability ``reporting``.
    change_points : mapping, optional
        For a parameter of the rates, the first date of each new value. Its prior applies to each.
    priors : mapping
        A `Prior` or a fixed number for every parameter of the rates, and optionally
        for ``reporting``, the share that is counted (1, or uniform under binomial noise). A
        parameter is cut at 0, unless it stands inside exp, sin, cos or tanh or in an exponent,
        or you give it a negative value or ``lower``.
    process : {"ode", "stochastic"}
        The deterministic skeleton, or the binomial chain for the particle methods.
    substeps : int, optional
        Steps of the chain in one interval; by default, one for each unit of time.
    zeros, holidays, robust : optional
        Days with no report, holidays and stray reports, as for `renewal`. Here they are off unless
        asked for, and the last two need the ODE with negative binomial noise.
    solver : {"builtin", "sunode"}
        For the ODE.

    Returns
    -------
    pymc.Model
        It also records each state in people and, for the ODE, the peak of the infectious state.
    """
    system = as_compartments(compartments)
    check_choice("state or flow to observe", observe, (*system.states, *system.flow_names))
    check_choice("noise", noise, observation.NOISES)
    series = (as_states if observe in system.states else as_counts)(counts).in_own_unit()
    size = observation.check_population(population, series, each_counted_once=False)
    habits = Habits.read(series, zeros, holidays, robust)
    if observe in system.states:
        refuse_totals(habits.counts, observe)
    infectious = _infectious_state(system)
    if initial is None:
        initial = {infectious: 1} if infectious else {}
    parameters = _parameters(system, initial, noise, size, habits, priors)
    schedule = schedule_from(change_points, series, system)
    periods = {name: range(len(times) + 1) for name, times in schedule.changes.items()}
    chain = Process(
        system,
        series,
        size,
        initial={state: (f"{state}0", 1) for state in initial},
        rest=system.states[0],
        observed=(observe,),
        noise=noise,
        reporting="reporting",
        dispersion=_DISPERSIONS.get(noise, 1.0),
        pieces={name: tuple(f"{name}[{i}]" for i in periods[name]) for name in periods},
        schedule=schedule,
        substeps=check_substeps(substeps, series, process),
    )
    title = "".join(system.states) + " model"
    model = flow_model(
        title,
        chain,
        parameters,
        habits,
        kind=process,
        periods=periods,
        peak_of=infectious,
        solver=solver,
    )
    if series.own_clock:
        said = f"The counts are numbered by {series.unit}, so rates are per {series.unit}."
        model.blueprint.reporters.insert(0, Reporter(lambda posterior: [said]))
        model.blueprint.notes.append(said)  # searches show notes, and no headlines
    return model


def _infectious_state(system: Compartments) -> str | None:
    named = [
        (name != "I", name == flow.target, place, name)
        for place, flow in enumerate(system.flows)
        for name in names_in(parse_rate(flow.rate, flow.name))
        if name in system.states[1:]
    ]
    return min(named)[-1] if named else None


def _rate_parameter(name: str, system: Compartments, priors: Priors | None) -> Parameter:
    given = as_prior(priors[name], name) if isinstance(priors, Mapping) and name in priors else 0.0
    least = given.arguments.get("lower", 0.0) if isinstance(given, Prior) else given
    signed = any(name in signed_names(parse_rate(flow.rate, flow.name)) for flow in system.flows)
    return Parameter("parameter of the rates", None, -math.inf if signed or least < 0 else 0.0)


def as_compartments(declared: Compartments | Mapping[str, Any]) -> Compartments:
    """Accept `Compartments`, or their arguments as a study file gives them."""
    if isinstance(declared, Compartments):
        return declared
    if not isinstance(declared, Mapping):
        raise OptionError(f"compartments must be a Compartments value, not {declared!r}.")
    for key in declared:
        check_choice("key of compartments", key, ("states", "flows"))
    return Compartments(declared.get("states", ()), declared.get("flows", {}))


def schedule_from(
    change_points: Mapping[str, Sequence[Any]] | None, counts: Counts, system: Compartments
) -> Schedule:
    """Turn dates into times of the dynamics. A new value applies from the start of its day."""
    if not isinstance(change_points, Mapping | None):
        raise OptionError('change_points must map a parameter to its dates: {"beta": [...]}.')
    changes = {}
    for name, dates in (change_points or {}).items():
        check_choice("parameter in change_points", name, system.parameters)
        changes[name] = times_of(dates, counts, f"A date in change_points of {name}")
    return Schedule(changes)


def _parameters(
    system: Compartments,
    initial: Priors,
    noise: str,
    size: float,
    habits: Habits,
    priors: Priors | None,
) -> dict[str, Parameter]:
    if not isinstance(initial, Mapping):
        raise OptionError(f'initial must map states to people, as in {{"I": 1}}, not {initial!r}.')
    for state in initial:
        check_choice(
            f"state in initial ({system.states[0]} holds the rest)", state, system.states[1:]
        )
    seeds = {f"{s}0": Parameter(f"people in {s} at the start", None, upper=size) for s in initial}
    own = with_priors(seeds, {f"{state}0": value for state, value in initial.items()})
    if sum(parameter.typical for parameter in own.values()) > size:
        raise OptionError(f"initial holds more people than the population ({size:,.0f}).")
    reporting = Prior("Uniform", 0, 1) if noise == "binomial" else 1.0
    own["reporting"] = Parameter("share that is counted", reporting, upper=1)
    if noise == "negative_binomial":
        own["phi"] = observation.DISPERSION
    if noise == "normal":
        own["tau"] = Parameter(
            "variance of a count over its mean", Prior("LogNormal", 1, 1.5), nuisance=True
        )
    own |= habits.parameters
    for name in (*system.parameters, *system.states):
        if name in (*own, *_TAKEN, *_TAKEN_DIMENSIONS):
            raise OptionError(f"compartmental itself uses the name {name!r}; rename yours.")
    rates = {name: _rate_parameter(name, system, priors) for name in system.parameters}
    chosen = with_priors({**rates, **own}, priors)
    if noise == "binomial" and chosen["reporting"].prior in (0, 1):
        raise OptionError("Binomial noise needs reporting strictly between 0 and 1.")
    return chosen
