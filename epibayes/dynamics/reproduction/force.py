"""A rate read as a force of infection: which states drive it, and how much each person adds."""

import ast
import math
from collections.abc import Callable, Collection
from typing import Any, NamedTuple

import pytensor.tensor as pt

from epibayes.dynamics.rates import names_in

# The value of a part of a rate, as a tensor
Value = Callable[[ast.expr], Any]
# Where the argument of each function must lie when nobody is infected
_ORIGINS = {"exp": 0.0, "tanh": 0.0, "log": 1.0}
_LEAST_STEP = 1e-7


class Undefined(Exception):
    """A reproduction number is not defined, or the flows can be read in two ways. It says why."""


class Share(NamedTuple):
    """A part of a rate: `outer` times the sum of each state's weight times its people.

    If it is `mixed`, that sum passes through ``contact()`` first.
    """

    outer: Any
    weights: dict[str, Any]
    mixed: bool = False


def when_zero(node: ast.expr, names: Collection[str]) -> float | None:
    """Return a rate's value where `names` are 0; None if that depends on anything else."""
    match node:
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.Name(id=name) if name in names:
            return 0.0
        case ast.UnaryOp(operand=operand):
            inner = when_zero(operand, names)
            return inner and inner * (-1 if isinstance(node.op, ast.USub) else 1)
        case ast.BinOp(left=left, op=op, right=right):
            return _combined(op, when_zero(left, names), when_zero(right, names))
        case ast.Call(func=ast.Name(id=name), args=arguments):
            inside = {when_zero(argument, names) for argument in arguments}
            if name in ("exp", "cos", "log"):
                return float(name != "log") if inside == {_ORIGINS.get(name, 0.0)} else None
            return 0.0 if inside == {0} or (name == "min" and 0 in inside) else None
    return None


def _combined(op: ast.operator, a: float | None, b: float | None) -> float | None:
    if isinstance(op, ast.Pow):
        return 1.0 if a == 1 or b == 0 else 0.0 if a == 0 and (b is None or b > 0) else None
    if isinstance(op, ast.Mult | ast.Div):
        return 0.0 if a == 0 or (b == 0 and isinstance(op, ast.Mult)) else None
    return None if a is None or b is None else a + b if isinstance(op, ast.Add) else a - b


def _sign(node: ast.expr) -> int:
    """Return -1 for a product with a minus sign in it, as ``-beta / N``."""
    match node:
        case ast.UnaryOp(op=op, operand=operand):
            return _sign(operand) * (-1 if isinstance(op, ast.USub) else 1)
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div(), right=right):
            return _sign(left) * _sign(right)
    return 1


def _parts(node: ast.expr, states: Collection[str]) -> list[tuple[ast.expr, int]]:
    """List the parts through which states can drive a rate, with the sign of each one's effect.

    A factor that is 0 without them is the force. The other only scales it, as caution does.
    """
    match node:
        case ast.UnaryOp(op=op, operand=operand):
            return [(operand, -1 if isinstance(op, ast.USub) else 1)]
        case ast.BinOp(left=left, op=ast.Add() | ast.Sub() as op, right=right):
            return [(left, 1), (right, -1 if isinstance(op, ast.Sub) else 1)]
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            both = [(left, _sign(right)), (right, _sign(left))]
            return [part for part in both if when_zero(part[0], states) == 0] or both
        case ast.BinOp(left=left, op=op, right=right):
            others = (
                [(right, -_sign(left))] if isinstance(op, ast.Div) else [(right, 1), (right, -1)]
            )
            # In (I + imported) / (N - D) the dead only scale the force.
            above = drivers(left, states) if isinstance(op, ast.Div) else set()
            is_scale = when_zero(left, states) == 0 or (above and not above & {*names_in(right)})
            return [(left, _sign(right)), *others * (not is_scale)]
        case ast.Call(args=arguments):
            return [(argument, 1) for argument in arguments]
    return []


def drivers(node: ast.expr, states: Collection[str], sign: int = 1) -> set[str]:
    """Return those of `states` whose people raise a rate."""
    if isinstance(node, ast.Name):
        return {node.id} if sign > 0 and node.id in states else set()
    return {name for part, s in _parts(node, states) for name in drivers(part, states, sign * s)}


def shares(node: ast.expr, infected: Collection[str], value: Value, sign: int = 1) -> list[Share]:
    """Divide a rate among the infected who cause it. What is left comes from outside.

    Where it saturates, each has an equal part of what there is. As the infected tend to none, the
    weights tend to the derivatives of the rate.
    """
    if not drivers(node, infected, sign):
        return []
    if isinstance(node, ast.Name):
        return [Share(1.0, {node.id: 1.0})]
    parts = _parts(node, infected)
    active = [(part, s) for part, s in parts if drivers(part, infected, sign * s)]
    found = [(shares(part, infected, value, sign * s), s) for part, s in active]
    if isinstance(node, ast.UnaryOp) or isinstance(getattr(node, "op", 0), ast.Add | ast.Sub):
        idle = (part for part, s in parts if (part, s) not in active)
        if not any(when_zero(p, infected) == 0 and {*names_in(p)} & {*infected} for p in idle):
            return [each._replace(outer=s * each.outer) for own, s in found for each in own]
    elif isinstance(node, ast.Call) and getattr(node.func, "id", "") == "contact":
        weights: dict[str, Any] = {}
        for each in found[0][0]:
            for state, weight in each.weights.items():
                weights[state] = weights.get(state, 0.0) + each.outer * weight
        return [Share(1.0, weights, mixed=True)]
    elif len(active) == 1 and (slope := _slope(node, active[0][0], infected, value)) is not None:
        return [each._replace(outer=slope * each.outer) for each in found[0][0]]
    raise Undefined(f"{ast.unparse(node)!r} is not in proportion to the infected when they are few")


def _slope(node: ast.expr, part: ast.expr, infected: Collection[str], value: Value) -> Any:
    """Return what an operation multiplies the force in `part` by; None if no number does."""
    origin = when_zero(part, infected)

    def secant(function: Any) -> Any:
        step = value(part) - origin
        step = pt.switch(abs(step) < _LEAST_STEP, _LEAST_STEP, step)
        return (function(origin + step) - when_zero(node, infected)) / step

    match node:
        case ast.BinOp(left=left, op=ast.Mult(), right=right):
            return value(right if part is left else left)
        case ast.BinOp(left=left, op=ast.Div(), right=right) if part is left:
            return 1.0 / value(right)
        case ast.BinOp(left=left, op=ast.Pow(), right=right) if part is left:
            if when_zero(right, ()) == 1:
                return 1.0
            return secant(lambda x: x ** value(right)) if origin == 1 else None
        case ast.BinOp(left=left, op=ast.Pow()) if origin == 0:
            return secant(lambda x: value(left) ** x)
        case ast.Call(func=ast.Name(id=name)) if _ORIGINS.get(name, math.nan) == origin:
            return secant(getattr(pt, name))
        case ast.Call(func=ast.Name(id="min" | "max" as name)):
            if name == "min" or when_zero(node, infected) == 0:
                is_none = pt.eq(value(part), 0)
                return (value(node) + is_none) / (value(part) + is_none)
    return None
