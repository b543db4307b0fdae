"""The next-generation matrix of a system, and its reproduction numbers, as graphs.

The method is that of van den Driessche and Watmough (2002), "Reproduction numbers and
sub-threshold endemic equilibria for compartmental models of disease transmission", on the states
at infection alone, as in Diekmann, Heesterbeek and Roberts (2010), "The construction of
next-generation matrices for compartmental epidemic models".

Tensors are by date and group. One that is the same along either has a broadcast axis there.
"""

import ast
import functools
import operator
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.compartments import POPULATION
from epibayes.dynamics.rates import CONSTANTS, STEP_TIME
from epibayes.dynamics.reproduction.force import Value, shares
from epibayes.dynamics.reproduction.infection import Infection
from epibayes.dynamics.reproduction.radius import ENDLESS, Radius

# People who are infected, for R0. With none, a limit such as min(a * I, beds) / I is 0 / 0.
_NEXT_TO_NONE = np.float64(1e-30)
_OPERATORS: dict[type, Any] = {
    **{ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul},
    **{ast.Div: operator.truediv, ast.Pow: operator.pow, ast.USub: operator.neg},
    **{ast.Lt: pt.lt, ast.LtE: pt.le, ast.Gt: pt.gt, ast.GtE: pt.ge, ast.UAdd: lambda x: x},
}


@dataclass(frozen=True)
class Generations:
    """An infection, with the contacts of its groups.

    Its methods take `named`: each state's people, each parameter, ``N``, ``t``, and as `STEP_TIME`
    a time within the period of the steps in ``t``, which is not one of their own. `step` is the
    length of a binomial chain's steps, which lengthen every stay.
    """

    infection: Infection
    contacts: np.ndarray | None = None
    step: float = 0.0

    def basic(self, named: Mapping[str, Any], homes: Mapping[str, str]) -> Any:
        """Return R0, from the people and the rates at the start, which is the one date."""
        states, infected = self.infection.system.states, self.infection.infected
        nobody = pt.zeros_like(named[states[0]])
        kept = {s: nobody if s in homes else named[s] for s in states}
        kept |= dict.fromkeys(infected, nobody + _NEXT_TO_NONE)
        for state, home in homes.items():
            kept[home] = kept[home] + named[state]
        return self._radius({**named, **kept}, self._strains_in(named))[0]

    def effective(self, named: Mapping[str, Any], start: Mapping[str, Any]) -> Any:
        """Return Rt by date. Where nobody is infected, it is that of the strains at the `start`."""
        return self._radius(named, _or_else(self._present(named), self._strains_in(start)))

    def _present(self, people: Mapping[str, Any]) -> list[Any]:
        """For each state at infection, say where anyone has its strain."""
        strains = {s: cycle for cycle in self.infection.cycles for s in cycle}
        return [
            functools.reduce(operator.or_, (pt.neq(people[s], 0) for s in strains[entry]))
            for entry in self.infection.entries
        ]

    def _strains_in(self, start: Mapping[str, Any]) -> list[Any]:
        anywhere = [each.any(axis=1, keepdims=True) for each in self._present(start)]
        return _or_else(anywhere, [np.array(True)] * len(anywhere))

    def _radius(self, named: Mapping[str, Any], live: list[Any]) -> Any:
        infection, system = self.infection, self.infection.system
        if system.is_open:
            named = {**named, POPULATION: pt.add(*(named[state] for state in system.states))}
        mixing = as_data(np.eye(system.group_count) if self.contacts is None else self.contacts)
        value = _values(named, mixing)
        stays, entries = _stays(infection, value, self.step), infection.entries
        terms = []
        for flow in infection.new:
            for outer, weights, mixed in shares(infection.rates[flow], infection.infected, value):
                row = outer * named[flow.source] if flow.source else outer
                for at, stay in enumerate(stays):
                    if caused := [w * stay[state] for state, w in weights.items() if state in stay]:
                        place = entries.index(str(flow.target)), at, mixed
                        terms.append((row, sum(caused[1:], caused[0]), place))
        rows, columns, places = zip(*terms, strict=True)
        nobody = pt.zeros_like(named[system.states[0]])
        if len(entries) == 1 and not system.groups:
            total = sum(map(operator.mul, rows, columns), nobody)[:, 0]
            return pt.switch((total >= 0) & (total < ENDLESS), total, np.nan)
        rows, columns, live = (pt.stack([nobody + x for x in xs]) for xs in (rows, columns, live))
        return Radius()(rows, columns, np.array(places), mixing, live)


def _or_else(present: list[Any], usual: list[Any]) -> list[Any]:
    nobody = ~functools.reduce(operator.or_, present).any(axis=1, keepdims=True)
    return [own | (nobody & other) for own, other in zip(present, usual, strict=True)]


def _values(named: Mapping[str, Any], mixing: Any) -> Value:
    """Return the function that evaluates any part of a rate."""

    @functools.cache
    def value(node: ast.expr) -> Any:
        match node:
            case ast.Name(id=name) if name not in CONSTANTS:
                return named[name]
            case ast.UnaryOp(op=op, operand=operand):
                return _OPERATORS[type(op)](value(operand))
            case ast.BinOp(left=left, op=op, right=right):
                return _OPERATORS[type(op)](value(left), value(right))
            case ast.Compare(left=left, ops=ops, comparators=others):
                sides = (
                    named[STEP_TIME] if isinstance(side, ast.Name) else value(side)
                    for side in (left, *others)
                )
                holds = (_OPERATORS[type(o)](*p) for o, p in zip(ops, pairwise(sides), strict=True))
                return functools.reduce(operator.and_, holds).astype("float64")
            case ast.Call(func=ast.Name(id="contact"), args=[inner]):
                return (pt.atleast_2d(value(inner))[:, None, :] * mixing).sum(axis=2)
            case ast.Call(func=ast.Name(id="min" | "max" as name), args=arguments):
                return functools.reduce(getattr(pt, f"{name}imum"), map(value, arguments))
            case ast.Call(func=ast.Name(id=name), args=[inner]):
                return getattr(pt, name)(value(inner))
        number = CONSTANTS[node.id] if isinstance(node, ast.Name) else ast.literal_eval(node)
        return pt.constant(number, dtype="float64")

    return value


def _stays(infection: Infection, value: Value, step: float) -> list[dict[str, Any]]:
    """For each state at infection, return the time that one who enters it spends in each state.

    This solves V x = 1 by elimination. V is sparse, and has no need of pivoting.
    """
    states, entries = infection.infected, range(len(infection.entries))
    rows: dict[str, dict[Any, Any]] = {state: {} for state in states}

    def add(row: str, column: Any, amount: Any) -> None:
        rows[row][column] = rows[row][column] + amount if column in rows[row] else amount

    for flow, tree in infection.rates.items():
        if flow.source in rows:
            rate = value(tree)
            if step:  # one leaves in a step with the chance 1 - exp(-x), and not x
                exits = (
                    value(own) for f, own in infection.rates.items() if f.source == flow.source
                )
                x = pt.maximum(sum(exits) * as_data(step), 1e-100)
                rate = rate * -pt.expm1(-x) / x
            add(flow.source, flow.source, rate)
            if flow.target in rows:
                add(flow.target, flow.source, -rate)
    for flow in infection.shed:
        for share in shares(infection.rates[flow], states, value):
            for state, weight in share.weights.items():
                add(str(flow.target), state, -share.outer * weight)
    for at, entry in enumerate(infection.entries):
        add(entry, at, 1.0)
    for state in states:
        # With no way out the stay is endless, which matters only if it infects anyone.
        leaving = pt.maximum(rows[state].pop(state), ENDLESS**-1.5)
        rows[state] = {column: amount / leaving for column, amount in rows[state].items()}
        for other in (other for other in states if other != state and state in rows[other]):
            factor = -rows[other].pop(state)
            for column, amount in rows[state].items():
                add(other, column, factor * amount)
    return [{state: rows[state][at] for state in states if at in rows[state]} for at in entries]
