"""The differential equations of a process, fitted to its counts."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.band import picking
from epibayes.dynamics.compartments import GROUP
from epibayes.dynamics.ode.equations import Ode
from epibayes.dynamics.process import Process
from epibayes.errors import quietly
from epibayes.models.blueprint import Blueprint
from epibayes.models.components.flows.counted import observe_series
from epibayes.models.components.flows.labels import Values
from epibayes.models.components.flows.ode_paths import add_states
from epibayes.models.components.flows.reproduction import add_reproduction
from epibayes.models.components.flows.walks import declare_walks
from epibayes.models.components.irregular import Habits
from epibayes.models.components.supposing import as_supposed, process_scope
from epibayes.ops._solve_ode import checked_ode


def observe_skeleton(
    blueprint: Blueprint,
    process: Process,
    habits: Sequence[Sequence[Habits]],
    value: Values,
    peak_of: str | None,
    solver: str,
) -> None:
    """Add the solved paths and every series' likelihood to the current model."""
    system, counts = process.compartments, process.counts
    walks = declare_walks(blueprint, process, value)
    scope = process_scope(process, blueprint.parameters)
    blueprint.simulator = blueprint.simulator._replace(scope=scope)
    ode = _equations(process, value, walks, solver)
    times = np.unique(np.concatenate([series.edges for series in process.series]))
    if any(series.delay is not None for series in process.series):
        times = np.arange(times[-1] + 1)
    path = ode.solve(as_data(times.astype(float)))
    for series, own in zip(process.series, habits, strict=True):
        observe_series(process, series, own, (times, path), value, walks)
    dates = as_data(np.searchsorted(times, counts.elapsed[1:]))
    states = {state: path[state][dates] for state in system.states}
    add_reproduction(blueprint, process, value, (ode, states))
    held = [name for name in process.varying if name in system.parameters]
    held += [factor.parameter for factor in process.schedule.factors]
    add_states(blueprint, ode.solve, system, states, peak_of, int(counts.lengths[0]), held)


def _equations(process: Process, value: Values, walks: Mapping[str, Any], solver: str) -> Ode:
    system, schedule = process.compartments, process.schedule
    sizes = np.array(process.population, dtype=float)
    people = pm.Data("population", sizes, dims=GROUP if system.groups else None)
    rates, changes = {}, dict(schedule.changes)
    for name in system.parameters:
        pieces = [value.of(terms) for terms in process.terms_of(name)]
        if name in walks:
            days = np.arange(1, process.counts.elapsed[-1])
            times = np.union1d(days, changes.get(name, ()))
            rates[name] = _by_period(pieces, changes.get(name, ()), walks[name], times, len(days))
            changes[name] = times.tolist()
        else:
            rates[name] = pieces if name in changes else pieces[0]
    observed = (name for series in process.series for name in series.observed)
    with quietly():  # the factory has spoken of the contacts
        ode = checked_ode(
            system,
            rates,
            value.start_of(process, people),
            population=None if system.is_open else people,
            flows=[name for name in observed if name in system.flow_names],
            change_points=changes,
            introductions=schedule.introductions,
            contacts=process.contacts,
            solver=solver,
        )
    ode = replace(ode, schedule=replace(ode.schedule, factors=schedule.factors))
    return as_supposed(ode, process.counts)


def _by_period(pieces: list[Any], changes: Any, daily: Any, times: np.ndarray, last: int) -> Any:
    """Multiply a parameter by its walk, in periods that begin at 0 and at `times`."""
    starts = np.append(0, times)
    walk = daily if len(times) == last else picking(np.minimum(starts, last).astype(int)) @ daily
    walk = walk[:, None] if pt.as_tensor_variable(pieces[0]).ndim else walk
    if len(pieces) == 1:
        return pieces[0] * walk
    return pt.stack(pieces)[as_data(np.searchsorted(changes, starts, "right"))] * walk
