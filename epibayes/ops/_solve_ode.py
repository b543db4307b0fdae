"""The differential equations of `Compartments`, solved."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.raise_op import CheckAndRaise

from epibayes.dynamics.compartments import POPULATION, Compartments
from epibayes.dynamics.ode.dormand_prince import ROUNDING
from epibayes.dynamics.ode.equations import Ode
from epibayes.dynamics.schedule import Introduction, Schedule
from epibayes.errors import OptionError, check_choice, check_number
from epibayes.ops._arguments import argument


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
    solver: str = "builtin",
) -> dict[str, pt.TensorVariable]:
    """Solve the differential equations of `compartments` from time 0.

    The result is differentiable in the parameters, the initial states, the times and the
    population, each of which may be numbers or a tensor.

    Parameters
    ----------
    compartments : Compartments
    parameters : mapping
        A value for each parameter of the rates, which are per day. One with change points has a
        value for each of its periods.
    initial : mapping
        People in each state at time 0. A state that is left out is empty.
    times : array or tensor
        Days from the start, in rising order.
    population : number or tensor, optional
        ``N`` in the rates; by default, the sum of `initial`.
    flows : str or sequence of str
        Flows whose cumulative counts from time 0 are wanted too.
    change_points : mapping, optional
        For a parameter that is constant in pieces, the days on which it takes its next value.
        They are fixed numbers.
    introductions : sequence of (day, state, people)
        People who arrive from outside just after a time. They are fixed numbers, and ``N`` stays
        as it is.
    solver : {"builtin", "sunode"}

    Returns
    -------
    dict of tensor
        For each state and each of `flows`, the people at `times`. They are NaN where the solver
        fails, and if a value proves to be out of range when the model runs.

    Examples
    --------
    >>> sir = Compartments(["S", "I", "R"], {
    ...     "infection": ("S", "I", "beta * I / N"), "recovery": ("I", "R", "gamma")})
    >>> path = solve_ode(sir, {"beta": 1.7, "gamma": 0.5}, {"S": 762, "I": 1}, [0, 3, 6])
    >>> path["I"].eval().round()
    array([  1.,  34., 264.])
    """
    if not isinstance(compartments, Compartments):
        raise OptionError(f"compartments must be an eb.Compartments, not {compartments!r:.80}.")
    schedule = _schedule(compartments, change_points, introductions)
    rates = _rates(compartments, parameters, schedule)
    start, people = _start(compartments, initial, population)
    counted: list[Any] = list(flows) if _is_several(flows) else [flows]
    for name in counted:
        check_choice("flow", name, compartments.flow_names)
    ode = Ode(compartments, rates, start, people, schedule, tuple(dict.fromkeys(counted)), solver)
    return ode.solve(_times(times))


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
        arrivals.append(Introduction(day, item[1], check_number("The people introduced", item[2])))
    return Schedule(changes, arrivals)


def _rates(compartments: Compartments, parameters: Any, schedule: Schedule) -> dict[str, Any]:
    names, factors = compartments.parameters, compartments.factors
    _check_names("parameters", parameters, "parameter", names)
    if missing := [name for name in names if name not in parameters]:
        raise OptionError(f"parameters lacks {', '.join(missing)}, which the rates use.")

    def read(name: str, value: Any, ndim: int, hint: str = "") -> Any:
        found = argument(f"The parameter {name}{hint}", value, [ndim])
        return found.not_negative() if name in factors else found

    rates = {}
    for name in names:
        value = parameters[name]
        if name not in schedule.changes:
            several = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
            rates[name] = read(name, value, 0, ", which has no change_points," * several).tensor
            continue
        periods = len(schedule.changes[name]) + 1
        wanted = f"The parameter {name} needs {periods} values, one more than its change points"
        # A list is kept apart, so that its fixed entries need no sensitivities.
        if isinstance(value, list | tuple):
            length, rates[name] = len(value), [read(name, item, 0).tensor for item in value]
        else:
            found = read(name, value, 1, ", which has change_points,")
            fits = pt.eq(found.tensor.shape[0], periods)
            (length,) = found.shape
            rates[name] = CheckAndRaise(OptionError, f"{wanted}.")(found.tensor, fits)
        if length not in (None, periods):
            raise OptionError(f"{wanted}, not {length}.")
    return rates


def _start(compartments: Compartments, initial: Any, population: Any) -> tuple[dict[str, Any], Any]:
    _check_names("initial", initial, "state", compartments.states)
    if not initial:
        raise OptionError("initial is empty. Give the people in each state at time 0.")
    states = {name: argument(f"The initial {name}", value, [0]) for name, value in initial.items()}
    tensors = {name: state.tensor for name, state in states.items()}
    if population is None:
        for state in states.values():
            state.not_negative()
        people = argument("The sum of initial", pt.stack(list(tensors.values())).sum(), [0])
    elif (first := compartments.states[0]) not in initial:
        raise OptionError(
            f"initial must give {first}: a state that is left out is empty, and does not take the "
            "rest of the population."
        )
    else:
        people = argument("population", population, [0])
    people.require(lambda value: value > 0, "be positive")
    least = 0.0 if people.known is None else -ROUNDING * people.known
    for state in states.values():
        state.require(lambda value: value >= least, "not be negative")
    return tensors, people.tensor


def _times(times: Any) -> Any:
    days = argument("times", times, [1]).not_negative()
    days.require(lambda value: np.diff(value, prepend=0) >= 0, "be in rising order")
    if days.known is None or not isinstance(times, Variable):
        return days.tensor
    # Data can be set anew, and then deserve an error where a parameter gets NaN.
    in_order = pt.all(days.tensor >= 0) & pt.all(days.tensor[1:] >= days.tensor[:-1])
    message = "times must be in rising order, and not negative or missing."
    return CheckAndRaise(OptionError, message)(days.tensor, in_order)
