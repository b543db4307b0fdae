"""Per-capita rates written as arithmetic, parsed from a whitelist of syntax."""

import ast
import math
import operator
from collections.abc import Mapping
from typing import Any

from epibayes.errors import OptionError

FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tanh")
CONSTANTS = {"pi": math.pi}
MAX_LENGTH = 500

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}


def parse_rate(text: str, flow: str) -> ast.expr:
    """Return the syntax tree of a rate, after checking that it is arithmetic and nothing else."""
    if len(text) > MAX_LENGTH:
        raise OptionError(f"The rate of flow {flow!r} is longer than {MAX_LENGTH} characters.")
    try:
        tree = ast.parse(text.strip(), mode="eval").body
        _check(tree)
    except (SyntaxError, ValueError, OverflowError, RecursionError) as error:
        cause = error.msg if isinstance(error, SyntaxError) else error
        raise OptionError(
            f"The rate {text!r} of flow {flow!r} cannot be read: {cause}. A rate may hold numbers, "
            f"names, + - * / ** and {', '.join(FUNCTIONS)}."
        ) from None
    return tree


def _check(node: ast.expr) -> None:
    match node:
        case ast.Constant(value=int() | float() as value) if math.isfinite(value):
            pass
        case ast.Name(id=name) if name not in FUNCTIONS:
            pass
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            _check(operand)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            _check(left)
            _check(right)
        case ast.Call(func=ast.Name(id=name), args=[argument], keywords=[]) if name in FUNCTIONS:
            _check(argument)
        case _:
            raise ValueError(f"{ast.unparse(node)!r} is not allowed")


def names_in(tree: ast.expr) -> list[str]:
    """List the states and parameters that a rate uses, from left to right."""
    names = sorted((n.col_offset, n.id) for n in ast.walk(tree) if isinstance(n, ast.Name))
    return [name for _, name in names if name not in FUNCTIONS and name not in CONSTANTS]


def signed_names(tree: ast.expr) -> set[str]:
    """Return the names that stand where either sign makes sense, as in ``exp(trend * t)``."""
    places = []
    for node in ast.walk(tree):
        match node:
            case ast.Call(func=ast.Name(id="exp" | "sin" | "cos" | "tanh"), args=[inner]):
                places.append(inner)
            case ast.BinOp(op=ast.Pow(), right=inner):
                places.append(inner)
    return {name for place in places for name in names_in(place)}


def is_product(tree: ast.expr) -> bool:
    """Whether a rate only multiplies and divides, so that a negative name makes it negative."""
    plain = (ast.BinOp, ast.Mult, ast.Div, ast.Constant, ast.Name, ast.Load)
    return all(isinstance(node, plain) for node in ast.walk(tree))


def to_sympy(node: ast.expr, symbols: Mapping[str, Any]) -> Any:
    """Turn a checked tree into a SymPy expression, with `symbols` in place of its names."""
    import sympy  # slow to import, and needed only when code is generated

    match node:
        case ast.Constant(value=int() | float() as value):
            # Exact only where small: SymPy would work out every digit of a tower of integers.
            return sympy.Integer(value) if value in (0, 1, 2) else sympy.Float(float(value), 17)
        case ast.Name(id=name):
            return sympy.Float(CONSTANTS[name], 17) if name in CONSTANTS else symbols[name]
        case ast.UnaryOp(op=op, operand=operand):
            return _OPERATORS[type(op)](to_sympy(operand, symbols))
        case ast.BinOp(left=left, op=op, right=right):
            a, b = to_sympy(left, symbols), to_sympy(right, symbols)
            if isinstance(op, ast.Pow) and a.is_number and b.is_number:
                try:
                    return sympy.Float(math.pow(float(a), float(b)), 17)
                except (OverflowError, ValueError, TypeError):
                    raise OptionError(f"{ast.unparse(node)!r} is not a finite number.") from None
            return _OPERATORS[type(op)](a, b)
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            return getattr(sympy, name)(to_sympy(argument, symbols))
    raise AssertionError(ast.dump(node))
