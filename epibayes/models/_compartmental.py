"""A model from the user's own flows."""

from collections.abc import Mapping, Sequence
from typing import Any

import pymc as pm

from epibayes.data.counts import Counts, as_counts, label
from epibayes.dynamics.compartments import Compartments
from epibayes.dynamics.ode import Ode
from epibayes.dynamics.schedule import Schedule
from epibayes.errors import OptionError, check_choice
from epibayes.models import observation
from epibayes.models.blueprint import DATE, Blueprint, factory, start_model
from epibayes.models.ode_parts import add_peak, add_states, refuse_totals, solve_by_interval
from epibayes.models.parameters import Parameter, declare, with_priors
from epibayes.models.priors import Prior, Priors

_TAKEN = ("counts", "counts_data", "expected", "population", "peak_day", "peak_infected")
_TAKEN_DIMENSIONS = (DATE, "chain", "draw")


@factory
def compartmental(
    counts: Any,
    *,
    compartments: Compartments | Mapping[str, Any],
    population: float,
    observe: str,
    initial: Priors | None = None,
    noise: str = "negative_binomial",
    change_points: Mapping[str, Sequence[Any]] | None = None,
    priors: Priors | None = None,
    solver: str = "builtin",
) -> pm.Model:
    """Build a model from any flows between compartments.

    The dynamics start one interval before the first count, where ``t`` is 0.

    Parameters
    ----------
    counts : pandas.Series or sequence
        Counts per interval, of any regular length.
    compartments : Compartments
        The states and flows, or a mapping with the keys ``states`` and ``flows``.
    population : float
        People in all states together.
    observe : str
        A flow, whose sum over each interval is counted, or a state, whose size is.
    initial : mapping, optional
        People in each state at the start: a number or a `Prior`. The parameter for a state ``E``
        is named ``E0``. The first state holds everyone else. By default one person starts in the
        first other state that a rate names.
    noise : {"negative_binomial", "poisson", "binomial", "normal"}
        Negative binomial noise has the dispersion ``phi``. Normal noise has the variance
        ``tau`` times its mean. Binomial noise counts each person with probability ``reporting``.
    change_points : mapping, optional
        For a parameter of the rates, the first date of each new value. Its prior applies to each.
    priors : mapping
        A `Prior` or a fixed number for every parameter of the rates (per day), and optionally
        for ``reporting``, the share that is counted (1, or uniform under binomial noise).
    solver : {"builtin", "sunode"}

    Returns
    -------
    pymc.Model
        It also records each state in people, and the peak of the infectious state.
    """
    system = as_compartments(compartments)
    check_choice("state or flow to observe", observe, (*system.states, *system.flow_names))
    check_choice("noise", noise, observation.NOISES)
    series = as_counts(counts)
    size = observation.check_population(population, series, each_counted_once=False)
    if observe in system.states:
        refuse_totals(series, observe)
    infectious = next((n for n in system.names_in_rates if n in system.states[1:]), None)
    if initial is None:
        initial = {infectious: 1} if infectious else {}
    parameters = _parameters(system, initial, noise, size, priors)
    schedule = schedule_from(change_points, series, system)

    blueprint = Blueprint("".join(system.states) + " model", series, parameters)
    blueprint.nuts["target_accept"] = 0.9
    periods = {f"{name}_period": range(len(at) + 1) for name, at in schedule.changes.items()}
    with start_model(blueprint, **periods) as model:
        value = {
            name: declare(name, parameter, dims=f"{name}_period" if name in schedule.changes else None)
            for name, parameter in parameters.items()
        }
        people = pm.Data("population", size)
        seeded = {state: value[f"{state}0"] for state in initial}
        start = {**seeded, system.states[0]: people - sum(seeded.values())}
        counted = [observe] if observe in system.flow_names else []
        ode = Ode(system, value, start, people, schedule, counted, solver)
        path = solve_by_interval(ode, series)
        observation.observe(series, value["reporting"] * path[observe], _noise(noise, value))
        add_states(ode, path)
        if infectious:
            add_peak(ode, infectious, series, first_date_at=series.step)
    return model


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
        listed = dates if isinstance(dates, Sequence) and not isinstance(dates, str) else [dates]
        changes[name] = [counts.day_of(d, "change_points") + counts.step - 1 for d in listed]
        if changes[name] and min(changes[name]) <= 0:
            raise OptionError(f"A change of {name} must come after {label(counts.dates[0])}.")
    return Schedule(changes)


def _parameters(
    system: Compartments, initial: Priors, noise: str, size: float, priors: Priors | None
) -> dict[str, Parameter]:
    if not isinstance(initial, Mapping):
        raise OptionError(f'initial must map states to people, as in {{"I": 1}}, not {initial!r}.')
    for state in initial:
        check_choice(f"state in initial ({system.states[0]} holds the rest)", state, system.states[1:])
    seeds = {f"{s}0": Parameter(f"people in {s} at the start", None, upper=size) for s in initial}
    own = with_priors(seeds, {f"{state}0": value for state, value in initial.items()})
    if sum(parameter.typical for parameter in own.values()) > size:
        raise OptionError(f"initial holds more people than the population ({size:,.0f}).")
    reporting = Prior("Uniform", 0, 1) if noise == "binomial" else 1.0
    own["reporting"] = Parameter("share that is counted", reporting, upper=1)
    if noise == "negative_binomial":
        own["phi"] = observation.DISPERSION
    if noise == "normal":
        own["tau"] = Parameter("variance of a count over its mean", Prior("LogNormal", 1, 1.5))
    for name in (*system.parameters, *system.states):
        if name in (*own, *_TAKEN, *_TAKEN_DIMENSIONS):
            raise OptionError(f"compartmental itself uses the name {name!r}; rename yours.")
    rates = {name: Parameter("parameter of the rates", None) for name in system.parameters}
    chosen = with_priors({**rates, **own}, priors)
    if noise == "binomial" and chosen["reporting"].prior in (0, 1):
        raise OptionError("Binomial noise needs reporting strictly between 0 and 1.")
    return chosen


def _noise(kind: str, value: Mapping[str, Any]) -> observation.Noise:
    if kind == "negative_binomial":
        return observation.negative_binomial(value["phi"])
    if kind == "binomial":
        return observation.binomial(value["reporting"])
    return observation.normal(value["tau"]) if kind == "normal" else observation.poisson()
