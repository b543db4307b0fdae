"""The differential equations of `Compartments`, solved."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.compartments import POPULATION, Compartments
from epibayes.dynamics.groups import contact_matrix, for_each_group, in_group_order, is_labelled
from epibayes.dynamics.ode.dormand_prince import ROUNDING
from epibayes.dynamics.ode.equations import Ode
from epibayes.dynamics.schedule import Introduction, Schedule
from epibayes.errors import OptionError, check_choice, check_number
from epibayes.ops._arguments import Argument, argument


def solve_ode(
    compartments: Compartments,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    times: Any,
    *,
    population: Any = None,
    flows: str | Sequence[str] = (),
    change_points: Mapping[str, Sequence[float]] | None = None,
    introductions: Sequence[tuple[float, str, float]] = (),
    contacts: Any = None,
    reciprocal: bool = False,
    solver: str = "builtin",
) -> dict[str, pt.TensorVariable]:
    """Solve the differential equations of `compartments` from time 0.

    The result is differentiable in the parameters, the initial states, the times and the
    population, each of which may be numbers or a tensor. Where there are groups, each of these but
    the times is one number for every group, or has one for each: in their order, or by their names.

    Parameters
    ----------
    compartments : Compartments
    parameters : mapping
        A value for each parameter of the rates, which are per day. One with change points has a
        value for each of its periods, on its first axis.
    initial : mapping
        People in each state at time 0. A state that is left out is empty.
    times : array or tensor
        Days from the start, in rising order.
    population : number or tensor, optional
        ``N`` in the rates; by default, the sum of `initial`. With flows from or to the outside it
        cannot be given, since ``N`` is then the sum of the states at each time.
    flows : str or sequence of str
        Flows whose cumulative counts from time 0 are wanted too.
    change_points : mapping, optional
        For a parameter that is constant in pieces, the days on which it takes its next value.
        They are fixed numbers.
    introductions : sequence of (day, state, people)
        People who arrive from outside just after a time. They are fixed numbers, and a fixed ``N``
        stays as it is.
    contacts : array or pandas.DataFrame, optional
        For ``contact()``: the contacts that one person of the row's group has with people of the
        column's group. They are fixed numbers.
    reciprocal : bool
        Adjust `contacts` so that group i has as many contacts in all with j as j has with i.
    solver : {"builtin", "sunode"}

    Returns
    -------
    dict of tensor
        For each state and each of `flows`, the people by time, or by time and group. They are NaN
        where the solver fails or a state has run out, and if a value proves to be out of range
        when the model runs.

    Examples
    --------
    >>> sir = Compartments(["S", "I", "R"], {
    ...     "infection": ("S", "I", "beta * I / N"), "recovery": ("I", "R", "gamma")})
    >>> path = solve_ode(sir, {"beta": 1.7, "gamma": 0.5}, {"S": 762, "I": 1}, [0, 3, 6])
    >>> path["I"].eval().round()
    array([  1.,  34., 264.])
    """
    return checked_ode(
        compartments,
        parameters,
        initial,
        population=population,
        flows=flows,
        change_points=change_points,
        introductions=introductions,
        contacts=contacts,
        reciprocal=reciprocal,
        solver=solver,
    ).solve(checked_times(times))


def checked_ode(
    compartments: Compartments,
    parameters: Mapping[str, Any],
    initial: Mapping[str, Any],
    *,
    population: Any = None,
    flows: str | Sequence[str] = (),
    change_points: Mapping[str, Sequence[float]] | None = None,
    introductions: Sequence[tuple[float, str, float]] = (),
    contacts: Any = None,
    reciprocal: bool = False,
    solver: str = "builtin",
) -> Ode:
    """Return the problem that `solve_ode` solves, for a caller that needs it at several times."""
    if not isinstance(compartments, Compartments):
        raise OptionError(f"compartments must be an eb.Compartments, not {compartments!r:.80}.")
    schedule = _schedule(compartments, change_points, introductions)
    rates = _rates(compartments, parameters, schedule)
    start, people = _start(compartments, initial, population)
    counted: list[Any] = list(flows) if _is_several(flows) else [flows]
    for name in counted:
        check_choice("flow", name, compartments.flow_names)
    matrix = contact_matrix(contacts, compartments, people.known, reciprocal)
    counted = list(dict.fromkeys(counted))
    return Ode(compartments, rates, start, people.tensor, schedule, counted, solver, matrix)


def _is_several(value: Any) -> bool:
    return isinstance(value, Iterable) and not isinstance(value, str | Variable)


def _check_names(option: str, given: Any, kind: str, known: Sequence[str]) -> None:
    if not isinstance(given, Mapping):
        raise OptionError(f"{option} must be a dict by the name of the {kind}, not {given!r:.80}.")
    for name in given:
        if name == POPULATION:
            raise OptionError(f"{name} has no place in {option}. Give it as population=.")
        check_choice(f"{kind} in {option}", name, known)


def _fixed(name: str, value: Any) -> float:
    if isinstance(value, Variable):
        raise OptionError(
            f"{name} must be a fixed number, not a tensor. To estimate the time of a change, write "
            'it into the rate, as in "beta * (1 - cut * (1 + tanh(t - day)) / 2) * I / N".'
        )
    return check_number(name, value, 0)


def _schedule(compartments: Compartments, change_points: Any, introductions: Any) -> Schedule:
    changes, arrivals = {}, []
    if change_points is not None:
        _check_names("change_points", change_points, "parameter", compartments.parameters)
        for name, days in change_points.items():
            listed = days if _is_several(days) else [days]
            changes[name] = [_fixed(f"A change point of {name}", day) for day in listed]
    for item in introductions if _is_several(introductions) else [introductions]:
        if isinstance(item, str) or not isinstance(item, Sequence) or len(item) != 3:
            raise OptionError(f"introductions must list (day, state, people), not {item!r:.80}.")
        day = check_number("The day of an introduction", item[0])
        subject = "The people introduced"
        if compartments.groups and _is_several(item[2]):
            each = for_each_group(item[2], compartments.groups, "introductions")
            people: Any = np.array([check_number(subject, number) for number in each])
        else:
            people = check_number(subject, item[2])
        arrivals.append(Introduction(day, item[1], people))
    return Schedule(changes, arrivals)


def _by_group(subject: str, value: Any, groups: Sequence[str], lead: int = 0) -> Argument:
    """Read values with `lead` dimensions and then, unless they hold for all, one of the groups."""
    if not groups:
        return argument(subject, value, [lead])
    lower = subject[0].lower() + subject[1:]
    value = in_group_order(value, groups, lower)
    if not lead and is_labelled(value):
        value = for_each_group(value, groups, lower)
    elif is_labelled(value) and {str(label) for label, _ in value.items()} == {*groups}:
        raise OptionError(f"{subject} needs a list with these values by group for each period.")
    found = argument(subject, value, [lead, lead + 1])
    if found.tensor.ndim == lead:
        return found
    wanted = f"{subject} needs one value, or one for each of the {len(groups)} groups"
    return _of_length(found, lead, len(groups), "groups", wanted)


def _of_length(found: Argument, axis: int, length: int, kind: str, wanted: str) -> Argument:
    """Refuse another length: now if it is known, and else when the graph runs."""
    if found.shape[axis] not in (None, length):
        raise OptionError(f"{wanted}, not {found.shape[axis]}.")
    fits = pt.eq(found.tensor.shape[axis], as_data(length))
    # The message is part of the name of compiled code, which must not depend on these lengths.
    message = f"{found.name} needs a value for each of the {kind}."
    return found._replace(tensor=CheckAndRaise(OptionError, message)(found.tensor, fits))


def _rates(compartments: Compartments, parameters: Any, schedule: Schedule) -> dict[str, Any]:
    names, factors, groups = compartments.parameters, compartments.factors, compartments.groups
    _check_names("parameters", parameters, "parameter", names)
    if missing := [name for name in names if name not in parameters]:
        raise OptionError(f"parameters lacks {', '.join(missing)}, which the rates use.")

    def read(name: str, value: Any, ndim: int, hint: str = "") -> Argument:
        found = _by_group(f"The parameter {name}{hint}", value, groups, ndim)
        return found.not_negative() if name in factors else found

    rates = {}
    for name in names:
        value = parameters[name]
        if name not in schedule.changes:
            several = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
            hint = ", which has no change_points," * (several and not groups)
            rates[name] = read(name, value, 0, hint).tensor
            continue
        periods = len(schedule.changes[name]) + 1
        wanted = f"The parameter {name} needs {periods} values, one more than its change points"
        # A list is kept apart, so that its fixed entries need no sensitivities.
        if not isinstance(value, list | tuple):
            found = read(name, value, 1, ", which has change_points,")
            rates[name] = _of_length(found, 0, periods, "periods", wanted).tensor
        elif len(value) == periods:
            rates[name] = [read(name, item, 0).tensor for item in value]
        else:
            raise OptionError(f"{wanted}, not {len(value)}.")
    return rates


def _start(
    compartments: Compartments, initial: Any, population: Any
) -> tuple[dict[str, Any], Argument]:
    _check_names("initial", initial, "state", compartments.states)
    if not initial:
        raise OptionError("initial is empty. Give the people in each state at time 0.")
    groups = compartments.groups
    states = {name: _by_group(f"The initial {name}", v, groups) for name, v in initial.items()}
    tensors = {name: state.tensor for name, state in states.items()}
    if population is None:
        for state in states.values():
            state.not_negative()
        people = argument("The sum of initial", pt.add(0.0, *tensors.values()), [0, 1])
    elif compartments.is_open:
        raise OptionError(
            "With flows from or to the outside, N is the sum of the states at each time. Leave out "
            "population=, and give every state's people in initial."
        )
    elif (first := compartments.states[0]) not in initial:
        raise OptionError(
            f"initial must give {first}: a state that is left out is empty, and does not take the "
            "rest of the population."
        )
    else:
        people = _by_group("population", population, groups)
    people.require(lambda value: value > 0, "be positive")
    least = 0.0 if people.known is None else -ROUNDING * people.known.max()
    for state in states.values():
        state.require(lambda value: value >= least, "not be negative")
    return tensors, people


def checked_times(times: Any) -> Any:
    """Return times as a tensor, after checking that they rise from 0 or later."""
    days = argument("times", times, [1]).not_negative()
    days.require(lambda value: np.diff(value, prepend=0) >= 0, "be in rising order")
    if days.known is None or not isinstance(times, Variable):
        return days.tensor
    # Data can be set anew, and then deserve an error where a parameter gets NaN.
    in_order = pt.all(days.tensor >= 0) & pt.all(days.tensor[1:] >= days.tensor[:-1])
    message = "times must be in rising order, and not negative or missing."
    return CheckAndRaise(OptionError, message)(days.tensor, in_order)
