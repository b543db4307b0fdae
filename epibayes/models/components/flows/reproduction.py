"""R0 and Rt of a process: in its model, or along the paths of its chain."""

import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.compiling.interpreter import evaluate_draws
from epibayes.data.counts import DATE
from epibayes.dynamics.compartments import POPULATION, TIME
from epibayes.dynamics.ode.equations import Ode
from epibayes.dynamics.particles.layout import step_times
from epibayes.dynamics.process import Process
from epibayes.dynamics.rates import STEP_TIME
from epibayes.dynamics.reproduction.force import Undefined
from epibayes.dynamics.reproduction.infection import Infection, read_infection
from epibayes.dynamics.reproduction.matrix import Generations
from epibayes.models.blueprint import Blueprint
from epibayes.models.components.flows import reproduction_words as words
from epibayes.models.components.flows.labels import Values
from epibayes.models.parameters import Quantity, is_fixed_at_zero
from epibayes.models.reporter import Curve, Reporter

# For a model that has something else by the short name
LONG_NAMES = {"R0": "basic_reproduction_number", "Rt": "effective_reproduction_number"}


def add_reproduction(
    blueprint: Blueprint,
    process: Process,
    value: Values,
    solved: tuple[Ode, Mapping[str, Any]] | None = None,
) -> None:
    """Add R0 and Rt to the current model, or a note on why it has none.

    `solved` is the ODE, with its states on the model's dates. Without it Rt is left to `hidden_rt`.
    """
    _label_the_recovered(blueprint, process)
    try:
        infection = infection_of(process)
    except Undefined as why:
        blueprint.notes.append(f"No reproduction number is recorded, since {why}.")
        return
    ode, states = solved or (_unsolved(process, value), None)
    step = 0.0 if solved else _usual_step(process)
    generations, start = Generations(infection, process.contacts, step), _start(ode)
    try:
        homes = infection.homes(occupied_states(blueprint, process))
    except Undefined as why:
        blueprint.notes.append(f"No basic reproduction number is recorded, since {why}.")
    else:
        name = _free_name("R0", blueprint, process)
        pm.Deterministic(name, generations.basic(_rates(ode, np.zeros(1)) | start, homes))
        said = Reporter(functools.partial(words.basic_in_words, name, infection, homes))
        quantity = Quantity("basic reproduction number, at the start's rates")
        blueprint.offer(name, quantity, said, words.basic_defined(name, infection, homes))

    name, counts = _free_name("Rt", blueprint, process), process.counts
    if states is not None:
        named = _rates(ode, counts.elapsed[1:]) | {s: _by_date(v) for s, v in states.items()}
        pm.Deterministic(name, generations.effective(named, start), dims=DATE)
    informed, lags = words.informed_dates(process, infection)
    said = Reporter(
        functools.partial(words.effective_in_words, name, counts, informed, lags),
        curves=[Curve("Effective reproduction number", "Rt", (name,), reference=1.0)],
        uninformed_from=counts.dates[informed] if informed < len(counts) else None,
    )
    quantity = Quantity("effective reproduction number", "Rt", summarised=False)
    stays = " Stays are those of the chain's steps, at rates with no white noise." * bool(step)
    blueprint.offer(name, quantity, said, words.effective_defined(name, infection) + stays)


def hidden_rt(
    model: pm.Model, process: Process, rows: Mapping[str, np.ndarray], ends: np.ndarray
) -> dict[str, np.ndarray]:
    """Return Rt along hidden paths, by its name; nothing if the model has none.

    `rows` has every parameter, every state and, as ``beta_t``, each parameter that varies, with a
    row for each draw and any dates last. `ends` are the times of those dates. `process` may have
    more factors than the model's own.
    """
    if (name := model.blueprint.with_role("Rt")) is None:
        return {}
    given = {key: pt.tensor(shape=(None,) * (np.ndim(v) - 1)) for key, v in rows.items()}
    value = Values()
    for key in model.blueprint.parameters:
        dims = model.named_vars_to_dims.get(key, ())
        value.add(key, given[key], {dim: model.coords[dim] for dim in dims})
    ode, system = _unsolved(process, value), process.compartments
    named = _rates(ode, ends) | {state: _by_date(given[state].T) for state in system.states}
    named |= {key: _by_date(given[f"{key}_t"].T) for key in process.varying if key in named}
    generations = Generations(
        infection_of(process), process.contacts, _usual_step(model.blueprint.process)
    )
    rt = generations.effective(named, _start(ode))
    return {name: evaluate_draws([rt], {given[key]: rows[key] for key in rows})[0]}


def infection_of(process: Process) -> Infection:
    """Read the infection of a process, or raise `Undefined`."""
    system = process.compartments
    return read_infection(system, [n for n in system.parameters if {*process.terms_of(n)} == {0}])


def _usual_step(process: Process) -> float:
    """Return the length of the chain's step at a typical time."""
    lengths = np.sort(np.diff(step_times(process)))
    return float(lengths[np.searchsorted(lengths.cumsum(), lengths.sum() / 2)])


def _label_the_recovered(blueprint: Blueprint, process: Process) -> None:
    """Keep the starting size of a state R, which is named R0, from being shown as that."""
    terms, groups = process.initial.get("R", ((), 0))[0], process.compartments.groups
    for at, term in enumerate(terms if isinstance(terms, tuple) else [terms]):
        if (name := str(term).partition("[")[0]) in blueprint.parameters:
            shown = "R at start" if name == "R0" else f"R at start[{groups[at]}]"
            blueprint.parameters[name] = replace(blueprint.parameters[name], label=shown)
    if terms:
        blueprint.notes.append('"R at start" is named R0 in priors, the posterior and files.')


def _free_name(short: str, blueprint: Blueprint, process: Process) -> str:
    """Return the usual name, unless the model has something that it could be mistaken for."""
    system = process.compartments
    taken = {*pm.modelcontext(None).named_vars, *system.states, *system.parameters}
    taken |= {f"{state}0" for state in process.initial}
    name = LONG_NAMES[short] if short in taken else short
    while name in taken:
        name += "_"
    return name


def occupied_states(blueprint: Blueprint, process: Process) -> set[str]:
    """Name the states that may start with people."""

    def is_none(terms: Any) -> bool:
        each = terms if isinstance(terms, tuple) else [terms]
        return all(is_fixed_at_zero(term, blueprint.parameters) for term in each)

    return {process.rest, *(s for s, (terms, _) in process.initial.items() if not is_none(terms))}


def _unsolved(process: Process, value: Values) -> Ode:
    """Return the rates and the start of a process, but for its walks, which begin at 1."""
    system, people = process.compartments, as_data(np.array(process.population, dtype=float))
    pieces = {name: [*map(value.of, process.terms_of(name))] for name in system.parameters}
    rates = {n: own if n in process.schedule.changes else own[0] for n, own in pieces.items()}
    return Ode(system, rates, value.start_of(process, people), people, process.schedule)


def _by_date(values: Any) -> Any:
    return values[:, None] if values.ndim == 1 else values


def _for_all_dates(values: Any) -> Any:
    return pt.atleast_2d(pt.as_tensor_variable(values).astype("float64"))


def _start(ode: Ode) -> dict[str, Any]:
    nobody = pt.zeros_like(_for_all_dates(ode.population))
    return {s: nobody + _for_all_dates(ode.initial.get(s, 0.0)) for s in ode.compartments.states}


def _rates(ode: Ode, times: np.ndarray) -> dict[str, Any]:
    """Return what rates name, but for the states, as it is just before `times` or else at 0."""
    system, schedule = ode.compartments, ode.schedule
    before, named = np.maximum(times - 1e-6, 1e-6), {POPULATION: _for_all_dates(ode.population)}
    for name in system.parameters:
        given = ode.parameters[name]
        if name in schedule.changes:
            if isinstance(given, list | tuple):
                given = pt.stack(pt.broadcast_arrays(*map(pt.as_tensor_variable, given)))
            periods = np.searchsorted(schedule.changes[name], before)
            named[name] = _by_date(given[as_data(periods)].astype("float64"))
        else:
            named[name] = _for_all_dates(given)
        for factor in (factor for factor in schedule.factors if factor.parameter == name):
            known = factor.at(before)
            named[name] = named[name] * _by_date(
                as_data(known if known[0, 1:].size else known[:, 0])
            )
    return named | {TIME: as_data(1.0 * times)[:, None], STEP_TIME: as_data(before)[:, None]}
