"""Exact event-by-event paths of `Compartments`, after Gillespie (1977)."""

import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import numba
import numpy as np
import pandas as pd
from numba import types

from epibayes.compiling.kernels import Kernel, given, helper, inlined, owned
from epibayes.dynamics import codegen
from epibayes.dynamics.compartments import GROUP, Compartments
from epibayes.dynamics.groups import contact_matrix, for_each_group, from_xarray, is_labelled
from epibayes.errors import OptionError, check_choice, check_whole

# Rates that depend on t are integrated by Simpson's rule over steps of this many days.
_QUADRATURE_STEP = 1 / 32
_OUTSIDE = -1
# Arrays hold one state's, parameter's or flow's groups, then the next one's.
_SIGNATURE = types.boolean(
    numba.typeof(np.random.default_rng()),
    types.float64,  # the start of a stretch in which no parameter or step changes
    types.float64,  # its end
    owned(1),  # people in each state
    given(1),  # parameters, then the population
    given(2),  # the contact matrix
    given(2, types.int64),  # each flow's source and target
    owned(1),  # each flow's events, to be added to
    owned(1),  # room for each flow's rate
    owned(1),  # and for what each contact() adds up
)


def _total_rate(system: Compartments) -> tuple[Any, bool]:
    """Generate ``total(t, y, setting, out)``, and say whether it changes with ``t``.

    It gives the events a day in each flow, and returns their sum, or NaN if one is negative.
    """

    def at(row: int, group: str = "g") -> str:
        return f"{row} * groups + {group}" if system.groups else str(row)

    def in_each_group(body: list[str]) -> list[str]:
        return ["for g in range(groups):", *(f"    {line}" for line in body)] if body else []

    symbols, mixed = codegen.symbols_for(system, at), range(len(system.mixed))
    inner, flows = system.symbolic_mixed(symbols), system.symbolic_flows(symbols)
    stored = codegen.assignments((f"m{k}" for k in mixed), inner, "x")
    # A group that has died out infects nobody, though its I / N is no number.
    stored += [
        f"room[{at(k)}] = m{k} if m{k} == m{k} or {sum(symbols.states)} else 0" for k in mixed
    ]
    own = []
    for k in mixed:
        own += [f"m{k} = 0.0", "for j in range(groups):"]
        own += [f"    m{k} += contacts[g, j] * room[{at(k, 'j')}]"]
    own += codegen.assignments((f"f{i}" for i in range(len(flows))), flows, "a")
    for i, flow in enumerate(system.flows):
        # Nobody leaves an empty state, even at a rate such as doses / S.
        anyone = symbols.states[system.states.index(flow.source)] if flow.source else True
        own += [f"out[{at(i)}] = f{i} = f{i} if {anyone} else 0.0"]
        own += [f"every += f{i} if f{i} >= 0 else math.nan"]
    lines = ["since, p, contacts, room = setting", "groups, every = len(contacts), 0.0"]
    lines += [*in_each_group(stored), *in_each_group(own), "return every"]
    varies = any(symbols.time in item.free_symbols for item in (*inner, *flows))
    return codegen.define("total(t, y, setting, out)", lines), varies


def _one_stretch(compartments: Compartments) -> Callable[..., bool]:
    function, varies_in_time = _total_rate(compartments)
    total = inlined(function)

    @helper
    def hazard(t: float, h: float, y: Any, p: Any, out: Any) -> float:
        return (
            h
            / 6
            * (total(t, y, p, out) + 4 * total(t + h / 2, y, p, out) + total(t + h, y, p, out))
        )

    @helper
    def time_at(wanted: float, t: float, end: float, y: Any, p: Any, out: Any) -> float:
        """Return when the hazard since `t` reaches `wanted`, or `end` if it does not."""
        while t < end:
            h = min(_QUADRATURE_STEP, end - t)
            step = hazard(t, h, y, p, out)
            if not step < wanted:
                reached = 0.0
                for _ in range(45):
                    h /= 2
                    reached += h if hazard(t, reached + h, y, p, out) < wanted else 0.0
                return t + reached if step >= 0 else np.nan
            t, wanted = t + h, wanted - step
        return end

    def one_stretch(
        rng: Any,
        t: float,
        end: float,
        y: Any,
        values: Any,
        contacts: Any,
        ends: Any,
        events: Any,
        out: Any,
        room: Any,
    ) -> bool:
        p = t, values, contacts, room
        while True:
            if varies_in_time:
                t = time_at(rng.standard_exponential(), t, end, y, p, out)
            rate = total(t, y, p, out)
            if not 0 <= rate < np.inf:
                return False
            if not varies_in_time:
                t += rng.standard_exponential() / rate
            if not t < end:
                return True  # waiting has no memory, so the next stretch may draw again
            left, flow = rng.random() * rate, -1
            for candidate in range(len(out)):
                if out[candidate] > 0 and left >= 0:
                    left, flow = left - out[candidate], candidate
            if flow >= 0:
                y[ends[flow, 0]] -= ends[flow, 0] != _OUTSIDE
                y[ends[flow, 1]] += ends[flow, 1] != _OUTSIDE
                events[flow] += 1

    return one_stretch


@functools.cache
def _kernel(compartments: Compartments) -> Kernel:
    return codegen.system_kernel(
        lambda: _one_stretch(compartments), _SIGNATURE, compartments, __name__
    )


def _by_day(name: str, value: Any, days: int) -> np.ndarray:
    try:
        return np.broadcast_to(np.asarray(value, dtype=float), days)
    except (TypeError, ValueError):
        raise OptionError(f"{name} must be a number, or one for each of the {days} days.") from None


def _by_group(name: str, value: Any, groups: tuple[str, ...]) -> list[Any]:
    """Return one entry for each group, from one for all or a table with a column for each."""
    value = from_xarray(value)
    if not groups or not (is_labelled(value) or np.iterable(value)):
        return [value] * (len(groups) or 1)
    if isinstance(value, pd.DataFrame):
        value = dict(value.items())
    elif isinstance(value, np.ndarray) and value.ndim == 2:
        value = list(value.T)
    return for_each_group(value, groups, name)


def gillespie(
    compartments: Compartments,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    days: int,
    *,
    contacts: Any = None,
    reciprocal: bool = False,
    seed: int | None = None,
) -> pd.DataFrame:
    """Simulate an epidemic one event at a time, and sum the events by day.

    Parameters
    ----------
    compartments : Compartments
    parameters : mapping
        For each parameter of the rates (per day), a number, or a sequence with one for each day.
        Where there are groups, it is one number for all of them, or else either of those for each
        group, in their order or by their names. An array or a DataFrame has a column for each.
    initial : mapping
        People in each state at ``t`` = 0. Their sum is ``N``; a state that is left out is empty.
        With groups, one number is that many in every group.
    days : int
    contacts, reciprocal : optional
        For ``contact()``, as in `solve`.
    seed : int, optional

    Returns
    -------
    pandas.DataFrame
        A row a day, numbered from 0: the people in each state as the day begins, and each flow's
        events during it. With groups, the columns have those as a second level.
    """
    days, states = check_whole("days", days, 1, 100_000), compartments.states
    for name in parameters:
        check_choice("parameter", name, compartments.parameters)
    for name in initial:
        check_choice("state", name, states)
    if missing := [name for name in compartments.parameters if name not in parameters]:
        raise OptionError(f"Give a value in parameters for: {', '.join(missing)}.")
    groups, count = compartments.groups, compartments.group_count
    people = np.array(
        [
            check_whole(f"initial {state}", size, 0)
            for state in states
            for size in _by_group(f"initial {state}", initial.get(state, 0), groups)
        ],
        dtype=float,
    )
    sizes = people.reshape(-1, count).sum(axis=0)
    if not people.any() and all(flow.source for flow in compartments.flows):
        raise OptionError("initial holds nobody.")
    matrix = contact_matrix(contacts, compartments, sizes if sizes.all() else None, reciprocal)
    by_day = [
        _by_day(name, value, days)
        for name in compartments.parameters
        for value in _by_group(name, parameters[name], groups)
    ]
    values = np.column_stack([*by_day, np.tile(sizes, (days, 1))])
    ends = [
        [states.index(end) * count + group if end else _OUTSIDE for end in flow[1:3]]
        for flow in compartments.flows
        for group in range(count)
    ]
    fixed = np.eye(count) if matrix is None else matrix, np.array(ends)
    room = np.zeros(len(ends)), np.zeros(len(compartments.mixed) * count)

    rng, run = np.random.default_rng(seed), _kernel(compartments.for_any_groups)
    table, steps = np.zeros((days, len(people) + len(ends))), compartments.step_times
    for day, row in enumerate(table):
        row[: len(people)] = people
        times = [float(day), *(time for time in steps if day < time < day + 1), day + 1.0]
        for span in itertools.pairwise(times):
            if not run(rng, *span, people, values[day], *fixed, row[len(people) :], *room):
                raise OptionError(f"On day {day} a rate is negative or not a finite number.")
    columns: Any = [*states, *compartments.flow_names]
    columns = (
        pd.MultiIndex.from_product([columns, groups], names=[None, GROUP]) if groups else columns
    )
    return pd.DataFrame(table.astype(np.int64), pd.RangeIndex(days, name="date"), columns)
