"""A model from the user's own flows."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from epibayes.compiling.graphs import untraced
from epibayes.data.counts import DATE, Counts
from epibayes.data.covariates import read_named_covariates
from epibayes.data.notes import quoted
from epibayes.data.reader.side_tables.contacts import one_matrix, read_contacts
from epibayes.dynamics.compartments import GROUP, POPULATION, Compartments
from epibayes.dynamics.groups import contact_matrix, for_each_group, stems_of
from epibayes.dynamics.process import Process, Series
from epibayes.dynamics.schedule import Schedule
from epibayes.errors import DataError, OptionError, check_number
from epibayes.models import observation
from epibayes.models._compartmental import changes
from epibayes.models._compartmental.infectious import ANY_NAMED, infectious_state, nobody_infected
from epibayes.models._compartmental.outline import as_compartments, outline
from epibayes.models._compartmental.series import read_counts_of, read_series
from epibayes.models._compartmental.unknowns import Unknowns, typical
from epibayes.models.components.flows.model import check_substeps, flow_model
from epibayes.models.components.flows.ode_paths import refuse_totals
from epibayes.models.components.flows.remedies import remedies_for
from epibayes.models.components.flows.reproduction import occupied_states
from epibayes.models.components.irregular import Habits
from epibayes.models.parameters import Parameter
from epibayes.models.registry import FROM_COUNTS, factory
from epibayes.models.reporter import Reporter

_TAKEN = ("population", "peak_day", "peak_infected", DATE, "chain", "draw")


@factory(
    dated=("change_points",),
    foreseen=("holidays", "start"),
    readers={"covariates": read_named_covariates, "contacts": read_contacts},
    outline=outline,
    formerly={"infectious": ANY_NAMED},
)
@untraced
def compartmental(
    counts: Any,
    *,
    compartments: Compartments | Mapping[str, Any],
    population: Any = FROM_COUNTS,
    observe: Any,
    initial: Mapping[str, Any] | None = None,
    infectious: str | None = None,
    start: Any = None,
    noise: str | Mapping[str, str] = "negative_binomial",
    delay: Any = None,
    weekday_effects: bool | Mapping[str, bool] = False,
    change_points: Mapping[str, Sequence[Any]] | None = None,
    varying: Mapping[str, str] | None = None,
    knot_days: int | None = None,
    covariates: Any = None,
    contacts: Any = None,
    reciprocal: bool = False,
    by_group: Sequence[str] | None = None,
    priors: Mapping[str, Any] | None = None,
    process: str = "ode",
    substeps: int | None = None,
    rate_noise: str | Sequence[str] | None = None,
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
    counts : pandas.Series or sequence, or a mapping or DataFrame of several
        Counts per interval of any regular length, or per calendar month, quarter or year. Several
        series go by name, and the first gives the model its dates. Where there are groups, a
        series is their total, or else a DataFrame or a mapping by group.
    compartments : Compartments
        The states and flows, or a mapping with the keys ``states``, ``flows`` and any ``groups``.
    population : float, or one for each group
        People in all states together at the start. Groups go in their order, or by name.
    observe : str, or a mapping by series
        A flow, whose sum over each interval is counted, or a state, whose size is. It may be a sum
        of flows, or of states, as in "R + D".
    initial : mapping, optional
        People in each state at the start, in each group: a number or a `Prior`. The parameter for
        a state ``E`` is named ``E0``. The first state holds everyone else. By default one person
        starts in the `infectious` state.
    infectious : str, optional
        The state whose peak is reported. By default it is one whose people infect others: ``I``,
        or else one in the rate of the first flow of infection.
    start : date, optional
        An earlier first date for the model, as delayed counts need. It has no counts until theirs.
    noise : {"negative_binomial", "poisson", "binomial", "normal"}, or a mapping by series
        Negative binomial noise has the dispersion ``phi``. Normal noise has the variance
        ``tau`` times its mean. Binomial noise counts each person with probability ``reporting``.
    delay : Delay, or a mapping by series, optional
        Days from what is observed to the date under which it is counted.
    weekday_effects : bool, or a mapping by series
        Whether daily counts have a factor for each day of the week.
    change_points : mapping, optional
        For a parameter of the rates, the first date of each new value. Its prior applies to each.
    varying : mapping, optional
        "random_walk" for a parameter of the rates, or for ``reporting``, whose log then follows a
        smooth walk. Its prior is that of its first value, and ``beta_walk_sd`` is the sd of the
        change in log ``beta`` over a week.
    knot_days : int, optional
        Days between the knots of the walks; by default 7, or one interval if that is longer.
    covariates : DataFrame, Series, mapping or path, optional
        Numbers by date, which rates use by name, and each of which holds until the next. One that
        differs by group is a table with a column for each, in a mapping by its name; or else the
        table of all has a column of groups.
    contacts : array, DataFrame, mapping or path, optional
        For ``contact()``: the contacts that one person of the row's group has with people of the
        column's group. A file is a square or a long table; to choose among its rows or columns,
        give a mapping with its ``path`` and any ``where`` and ``column``.
    reciprocal : bool
        Adjust `contacts` so that group i has as many contacts in all with j as j has with i.
    by_group : list of str, optional
        Parameters of the rates, starting states or ``reporting`` that each group has for itself,
        under the one prior. A list or a mapping in `priors` or `initial` gives each its own.
    priors : mapping
        A `Prior` or a fixed number for every parameter of the rates, and optionally
        for ``reporting``, the share that is counted (1, or uniform under binomial noise). A
        parameter is cut at 0, unless it stands inside exp, sin, cos or tanh or in an exponent,
        or you give it a negative value or ``lower``. With several series, write
        ``reporting_deaths``, ``phi_deaths`` and so on.
    process : {"ode", "stochastic"}
        The deterministic skeleton, or the binomial chain for the particle methods.
    substeps : int, optional
        Steps of the chain in one interval; by default, one for each unit of time.
    rate_noise : str or list of str, optional
        Parameters or flows of the chain that gamma white noise multiplies. ``beta_noise_sd`` is the
        sd of the mean of that on ``beta`` over one unit of time.
    zeros, holidays, robust : optional
        Days with no report, holidays and stray reports, as for `renewal`. Here they are off unless
        asked for, and the last two need the ODE with negative binomial noise.
    solver : {"builtin", "sunode"}
        For the ODE.

    Returns
    -------
    pymc.Model
        It also records each state in people, a parameter that varies as ``beta_t`` and, for the
        ODE, the peak of the infectious state.
    """
    system = as_compartments(compartments)
    found = read_counts_of(counts, system, observe, start)
    series, first = read_series(found, system, noise, delay, weekday_effects), found.first
    contacts = one_matrix(contacts, found.notes)
    sizes = _sizes(population, system, series)
    habits = [_habits(item, system, zeros, holidays, robust) for item in series]
    known = changes.covariates_in(covariates, system, first, found.notes)
    placed = [changes.as_factor(*item, system, first, found.notes) for item in known.items()]
    names = [name for name in system.parameters if name not in known]
    times = changes.change_times(change_points, first, names)

    unknowns, infectious = (
        Unknowns.of(system, priors, by_group),
        infectious_state(system, infectious),
    )
    if twice := [name for name in known if name in unknowns.priors]:
        raise OptionError(f"{twice[0]} is a covariate, so it takes no prior.")
    pieces = {n: unknowns.add_rate(n, len(times[n]) + 1 if n in times else 0) for n in names}
    usual = {infectious: 1} if infectious else {}
    seeded = unknowns.add_initial(usual if initial is None else initial, sizes)
    series = [unknowns.add_series(s, own[0]) for s, own in zip(series, habits, strict=True)]
    chain = Process(
        system,
        tuple(series),
        sizes if system.groups else sizes[0],
        initial=seeded,
        rest=system.states[0],
        pieces=pieces | dict.fromkeys(known, (1.0,)),
        schedule=Schedule(times, factors=[factor for factor, _ in placed]),
        substeps=check_substeps(substeps, first, process),
        contacts=contact_matrix(contacts, system, np.array(sizes), reciprocal),
        varying=changes.read_varying(varying, knot_days, names, series, unknowns),
        rate_noise=changes.read_rate_noise(rate_noise, names, unknowns),
    )
    _check_names(chain, unknowns)
    _check_values(chain, parameters := unknowns.parameters())
    model = flow_model(
        "".join(system.states) + " model",
        chain,
        parameters,
        habits,
        kind=process,
        axes=unknowns.axes,
        peak_of=infectious,
        solver=solver,
    )
    blueprint = model.blueprint
    blueprint.notes += [note for note in found.notes if note not in blueprint.notes]
    cautions = nobody_infected(chain, occupied_states(blueprint, chain))
    cautions += [each for _, own in placed for each in own]
    blueprint.reporters.append(Reporter(cautions=cautions))
    blueprint.reporters.append(remedies_for(chain))
    # Plain forms for a saved fit, and defaults that a longer series must not change
    blueprint.call.data = found.data
    blueprint.call.options |= found.options | {"covariates": known or None}
    if chain.contacts is not None:
        named = list(system.groups)  # by name, as a refit may put the groups in another order
        matrix = pd.DataFrame(contact_matrix(contacts, system), named, named)
        blueprint.call.options["contacts"] = matrix
    if vectors := [name for name, axes in unknowns.axes.items() if GROUP in axes]:
        blueprint.call.options["by_group"] = vectors
    for walk in chain.varying.values():
        blueprint.call.options["knot_days"] = walk.knot_days
    if said := _how_rates_are_read(system, first):
        blueprint.reporters.insert(0, Reporter(lambda posterior: list(said)))
        blueprint.notes += said  # searches show notes, and no headlines
    return model


def _how_rates_are_read(system: Compartments, counts: Counts) -> list[str]:
    """Say what the rates mean, where a user may have meant something else."""
    said = []
    if counts.own_clock:
        said.append(f"The counts are numbered by {counts.unit}, so rates are per {counts.unit}.")
    if system.is_open and POPULATION in system.names_in_rates:
        said.append(
            f"People arrive or leave, so N is {' + '.join(system.states)} at each time. If one of "
            "these is the dead or a reservoir, write the sum of the others in place of N."
        )
    return said


def _sizes(population: Any, system: Compartments, series: Sequence[Series]) -> tuple[float, ...]:
    """Return each group's people, after checking that they can hold the counts."""
    given = (
        for_each_group(population, system.groups, "population") if system.groups else [population]
    )
    sizes = tuple(check_number("population", size, lower=2) for size in given)
    for item in () if system.is_open else series:
        for size, counts in zip(sizes if item.by_group else [sum(sizes)], item.counts, strict=True):
            if len(counts.observed):
                observation.check_population(size, counts, each_counted_once=False)
    return sizes


def _habits(series: Series, system: Compartments, *options: Any) -> list[Habits]:
    habits = [Habits.read(counts, *options) for counts in series.counts]
    for counts, each in zip(series.counts, habits, strict=True):
        if len(counts.observed) and not len(each.counts.observed):
            raise DataError(
                f"Nothing is left of {quoted(counts.name)} once its zeros are taken as unreported. "
                'Leave it out, or set zeros="observed".'
            )
    for each in habits if series.observed[0] in system.states else ():
        refuse_totals(each.counts, " + ".join(series.observed))
    return habits


def _check_names(process: Process, unknowns: Unknowns) -> None:
    """Refuse a state or a parameter whose name the model needs for something else."""
    system = process.compartments
    own = [*_TAKEN, *[GROUP] * bool(system.groups)]
    own += [f"{name}_{end}" for name in process.varying for end in ("walk", "t")]
    for series in process.series:
        parts = ["", *(f"_{stem}" for stem in stems_of(system.groups).values())]
        for kind in (f"counts{series.suffix}", f"expected{series.suffix}"):
            own += [kind + part for part in (parts if series.by_group else [""])]
        own += [f"counts{series.suffix}_data", *[f"weekday{series.suffix}"] * bool(series.weekdays)]
        own += [series.dim] * (series is not process.series[0])
    names = [*system.states, *unknowns.defaults, *own]
    if twice := [name for name in names if names.count(name) > 1]:
        raise OptionError(f"compartmental itself uses the name {twice[0]!r}; rename yours.")


def _check_values(process: Process, parameters: Mapping[str, Parameter]) -> None:
    people = sum(typical(terms, parameters) for terms, _ in process.initial.values())
    for size in np.atleast_1d(process.population)[people > np.atleast_1d(process.population)]:
        raise OptionError(f"initial holds more people than the population ({size:,.0f}).")
    for series in (series for series in process.series if series.noise == "binomial"):
        name = f"reporting{series.suffix}"
        if series.weekdays or name in process.varying or series.reporting != name:
            raise OptionError(
                f"Binomial noise needs one constant {name}, with no weekday effects. Use negative "
                "binomial noise."
            )
        if parameters[name].prior in (0, 1):
            raise OptionError(f"Binomial noise needs {name} strictly between 0 and 1.")
