"""The scenario under which a factory is building its model again, for a projection.

It is no option of the factory, so it reaches one that is called by another, and is never saved.
"""

import contextlib
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextvars import ContextVar
from dataclasses import replace
from typing import Any

import numpy as np

from epibayes.data.counts import Counts
from epibayes.dynamics.ode.equations import Ode
from epibayes.dynamics.process import Process
from epibayes.dynamics.scenario import Change, Scope, factors_in, scope_of
from epibayes.dynamics.schedule import Factor
from epibayes.models.parameters import Parameter, is_fixed_at_zero
from epibayes.ops._solve_ode import checked_times

_SUPPOSED: ContextVar[Sequence[Change]] = ContextVar("scenario", default=())


@contextlib.contextmanager
def supposing(changes: Sequence[Change]) -> Iterator[None]:
    """Have the models that are built meanwhile follow a scenario."""
    token = _SUPPOSED.set(changes)
    try:
        yield
    finally:
        _SUPPOSED.reset(token)


def supposed() -> Sequence[Change]:
    """Return the changes that the model being built must follow; none, outside a projection."""
    return _SUPPOSED.get()


def as_supposed(ode: Ode, counts: Counts, origin: Any = None) -> Ode:
    """Add any scenario to equations whose time is 0 at the end of the day `origin`.

    That is a number or a tensor; by default, the day before the first interval.
    """
    if not (changes := supposed()):
        return ode
    if origin is not None and not isinstance(origin, int):
        # A schedule holds numbers, so it gets a clock of its own that starts before every change.
        early = min(change.start for change in changes) - 2
        ode, origin = replace(ode, begins_at=origin - early), early
    factors = [*ode.schedule.factors, *factors_in(changes, counts, origin)]
    return replace(ode, schedule=replace(ode.schedule, factors=factors))


def solver_of(ode: Ode) -> Callable[[Any], dict[str, Any]]:
    """Return `ops.solve_ode` for these equations, as a function of the times."""
    return lambda times: ode.solve(checked_times(times))


def process_scope(process: Process, parameters: Mapping[str, Parameter]) -> Scope:
    """Return what scenarios can change in a process, under either engine."""
    system, schedule = process.compartments, process.schedule
    sizes = [f"counts{s.suffix}" for s in process.series if s.observed[0] in system.states]
    scope, known, refused = scope_of(system, sizes), list(schedule.factors), {}
    for name in system.parameters:
        pieces = [t if isinstance(t, tuple) else (t,) for t in process.terms_of(name)]
        acts = ([not is_fixed_at_zero(term, parameters) for term in own] for own in pieces)
        rows = [np.broadcast_to(row, system.group_count) for row in acts]
        known.append(Factor(name, np.array(schedule.changes.get(name, ())), 1.0 * np.array(rows)))
        for term in {t for own in pieces for t in own if isinstance(t, str)} - {*scope.names}:
            refused[term] = f"{term} is one of the values of {name}. In a scenario, name {name}."
    return scope._replace(known=known, refused={**scope.refused, **refused})


def on_days(changes: Sequence[Change], parameter: str, days: np.ndarray) -> np.ndarray:
    """Return the factor on a parameter by group and day, or with one row if there are no groups."""
    total = np.ones((1, len(days)))
    for name, start, end, factor in changes:
        if name == parameter:
            total = total * np.where((start <= days) & (days < end), factor[:, None], 1)
    return total
