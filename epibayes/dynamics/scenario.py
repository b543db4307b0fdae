"""Rates multiplied from a date on: as the user writes that, and as a model takes it."""

import ast
import datetime
import math
import numbers
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epibayes.data.counts import Counts
from epibayes.data.gridding import label
from epibayes.data.notes import quoted
from epibayes.dynamics.compartments import Compartments
from epibayes.dynamics.groups import from_xarray, is_labelled
from epibayes.dynamics.schedule import Factor
from epibayes.errors import OptionError, check_number


@dataclass(frozen=True, init=False)
class Scenario:
    """Rates that are multiplied from a date on, for `Fit.forecast` and `Fit.compare_scenarios`.

    A list of them is one scenario in several steps. Where those overlap, their factors multiply.

    Parameters
    ----------
    factors : mapping
        A factor, of 0 or more, for a parameter of the rates, a covariate or a flow; for `renewal`,
        for "R". Where there are groups or regions it may be a list with one for each, or a mapping
        by name, in which those that are left out keep their rate.
    start : date or number
        The first day on which the factors apply. One in the past makes a counterfactual. A number
        is on the counts' own scale or, if they have dates, in days from the first.
    end : date or number, optional
        The first day on which they no longer apply, as for a policy. By default they stay.

    Examples
    --------
    >>> Scenario({"beta": 0.7}, start="2023-02-22")
    Scenario({'beta': 0.7}, start='2023-02-22')
    """

    factors: dict[str, Any]
    start: str | float
    end: str | float | None = None

    def __init__(self, factors: Mapping[str, Any], start: Any, end: Any = None) -> None:
        if not isinstance(factors, Mapping) or not factors:
            raise OptionError(
                f'factors must map names to numbers, as in {{"beta": 0.7}}, not {factors!r:.80}.'
            )
        first, last = _when("start", start), None if end is None else _when("end", end)
        if last is not None and isinstance(first, str) != isinstance(last, str):
            raise OptionError("The start and the end of a scenario must both be dates, or numbers.")
        if last is not None and last <= first:
            raise OptionError(
                f"A scenario's end, {last}, must come after its start, {first}: the end is the "
                "first day on which it no longer applies."
            )
        plain = {str(name): _factor(str(name), value) for name, value in factors.items()}
        for name, value in {"factors": plain, "start": first, "end": last}.items():
            object.__setattr__(self, name, value)

    def __repr__(self) -> str:
        end = "" if self.end is None else f", end={self.end!r}"
        return f"Scenario({self.factors!r}, start={self.start!r}{end})"

    def __str__(self) -> str:
        until = "" if self.end is None else f" until {self.end}"
        changes = ", ".join(f"{name} times {_text(item)}" for name, item in self.factors.items())
        return f"{changes} from {self.start}{until}"


def _when(name: str, value: Any) -> Any:
    """Return a date as ISO text, or a number."""
    if isinstance(value, numbers.Real):
        number = check_number(f"A scenario's {name}", value)
        return int(number) if number.is_integer() else number
    try:
        day = datetime.datetime.fromisoformat(value) if isinstance(value, str) else value
        return label(pd.Timestamp(day))
    except (TypeError, ValueError):
        raise OptionError(
            f"A scenario's {name} must be a date, as 2020-03-14, or a number, not {value!r:.80}."
        ) from None


def _factor(name: str, value: Any) -> Any:
    subject = f"The factor on {quoted(name)}"
    if is_labelled(value := from_xarray(value)):
        return {str(group): check_number(subject, item, 0) for group, item in value.items()}
    if isinstance(value, list | tuple) or np.ndim(value) == 1:
        return [check_number(subject, item, 0) for item in value]
    return check_number(subject, value, 0)


def _text(factor: Any) -> str:
    if isinstance(factor, dict):
        return "(" + ", ".join(f"{item:g} in {group}" for group, item in factor.items()) + ")"
    return f"({', '.join(map(_text, factor))})" if isinstance(factor, list) else f"{factor:g}"


def steps_of(scenario: Any) -> list[Scenario]:
    """Return a scenario, or several that make one, as a list."""
    steps = list(scenario) if isinstance(scenario, list | tuple) else [scenario]
    if not steps or not all(isinstance(step, Scenario) for step in steps):
        raise OptionError(
            'A scenario must be an eb.Scenario, such as eb.Scenario({"beta": 0.7}, '
            f'start="2023-02-22"), or a list of them, not {scenario!r:.80}.'
        )
    return steps


class Change(NamedTuple):
    """One factor of a scenario, checked against a model.

    Attributes
    ----------
    parameter : str
    start, end : float
        The first day with it and the first without, which may be infinite. The first date is day 0.
    factor : numpy.ndarray
        One for each group or region; a single one where there are none.
    """

    parameter: str
    start: float
    end: float
    factor: np.ndarray


class Scope(NamedTuple):
    """What scenarios can change in a model.

    Attributes
    ----------
    names : mapping
        For each name that a scenario may use, the power of its factor on each parameter.
    groups : sequence of str
        The groups or regions, by which a factor may differ.
    first_day : float, optional
        The earliest start, in days from the first date; by default, that of the first interval.
    sizes : sequence of str
        The observed variables that count the people in a state, and not new events.
    known : sequence of Factor
        Covariates, and parameters that are fixed at 0, in the time of `factors_in`.
    proportions : sequence of str
        Parameters that must not be taken above 1.
    refused : mapping
        For a name that a user might try, why it cannot be used.
    """

    names: Mapping[str, Mapping[str, float]]
    groups: Sequence[str] = ()
    first_day: float | None = None
    sizes: Sequence[str] = ()
    known: Sequence[Factor] = ()
    proportions: Sequence[str] = ()
    refused: Mapping[str, str] = {}


def scope_of(system: Compartments, sizes: Sequence[str] = ()) -> Scope:
    """Offer every parameter of the rates, and each flow that has one as a factor of its own."""
    names = {name: {name: 1.0} for name in system.parameters}
    nodes, refused = [node for tree in system.trees for node in ast.walk(tree)], {}
    uses = Counter(node.id for node in nodes if isinstance(node, ast.Name))
    for flow, tree in zip(system.flow_names, system.trees, strict=True):
        if own := [name for name in _multipliers(tree) if name in names and uses[name] == 1]:
            names[flow] = {own[0]: 1.0}
        else:
            refused[flow] = (
                f"No parameter multiplies the flow {flow} alone, so a scenario cannot name it. "
                "Name a parameter, or write one that is fixed at 1 into that rate."
            )
    proportions = [name for name in map(_taken_from_one, nodes) if name in system.parameters]
    return Scope(names, system.groups, sizes=sizes, proportions=proportions, refused=refused)


def _taken_from_one(node: ast.AST) -> str:
    match node:
        case ast.BinOp(left=ast.Constant(value=1), op=ast.Sub(), right=ast.Name(id=name)):
            return name
    return ""


def _multipliers(tree: ast.expr) -> list[str]:
    """List the names that multiply a whole rate."""
    match tree:
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return _multipliers(left) + _multipliers(right)
        case ast.BinOp(left=left, op=ast.Div()):
            return _multipliers(left)
    return [tree.id] if isinstance(tree, ast.Name) else []


def factors_in(changes: Sequence[Change], counts: Counts, origin: Any = None) -> list[Factor]:
    """Return changes as factors in the time of the dynamics, for `Schedule.factors`.

    That time is 0 at the end of the day `origin`; by default, as the first interval begins.
    """
    origin, factors = counts.edges[0] if origin is None else origin, []
    for name, start, end, factor in changes:
        times = np.array([start, end][: 1 + math.isfinite(end)], dtype=float) - 1 - origin
        ones = np.ones_like(factor)
        factors.append(Factor(name, times, np.array([ones, factor, ones][: len(times) + 1])))
    return factors
