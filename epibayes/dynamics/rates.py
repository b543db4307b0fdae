"""Per-capita rates written as arithmetic, parsed from a whitelist of syntax."""

import ast
import functools
import math
import operator
import re
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

from epibayes.errors import OptionError

FUNCTIONS = ("exp", "log", "sqrt", "sin", "cos", "tanh")
# These are functions only where they are called, so a parameter may have one of their names.
CONTACT, _EXTREMES = "contact", ("min", "max")
CONSTANTS = {"pi": math.pi}
TIME = "t"
# The key, among the symbols, of the time that steps in t are compared with
STEP_TIME = "t of steps"
MAX_LENGTH = 500
_MOST_NESTED = 8  # each level doubles the generated code

_OPERATORS: dict[type, Any] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_TEMPTING = ("lambda", "import", "return", "in", "del")
_RISING, _FALLING = (ast.Lt, ast.LtE), (ast.Gt, ast.GtE)


def parse_rate(text: str, flow: str) -> ast.expr:
    """Return the syntax tree of a rate, after checking that it is arithmetic and nothing else."""
    if len(text) > MAX_LENGTH:
        raise OptionError(f"The rate of flow {flow!r} is longer than {MAX_LENGTH} characters.")
    try:
        tree = ast.parse(text.strip(), mode="eval").body
        _check(tree)
        if _nested_limits(tree) > _MOST_NESTED:
            raise ValueError(f"min and max stand more than {_MOST_NESTED} deep")
    except (SyntaxError, ValueError, ArithmeticError, RecursionError) as error:
        cause = error.msg if isinstance(error, SyntaxError) else error
        if reserved := [word for word in re.findall(r"\w+", text) if word in _TEMPTING]:
            cause = f"{reserved[0]} is a word of Python's, so give that parameter another name"
        raise OptionError(
            f"The rate {text!r} of flow {flow!r} cannot be read: {cause}. A rate may hold numbers, "
            f"names, + - * / **, {', '.join((*FUNCTIONS, *_EXTREMES, CONTACT))} and steps such as "
            "(t > 40)."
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
        case ast.Call(func=ast.Name(id="min" | "max"), args=[_, _, *_] as arguments, keywords=[]):
            for argument in arguments:
                _check(argument)
        case ast.Call(func=ast.Name(id="contact"), args=[argument], keywords=[]):
            _check(argument)
            if mixed_in(argument):
                raise ValueError("contact() cannot stand inside another")
        case ast.Compare():
            _bounds_of(node)
        case _:
            raise ValueError(f"{ast.unparse(node)!r} is not allowed")


def _nested_limits(node: ast.AST) -> int:
    is_limit = isinstance(node, ast.Call) and getattr(node.func, "id", "") in _EXTREMES
    return is_limit + max(map(_nested_limits, ast.iter_child_nodes(node)), default=0)


def _bounds_of(step: ast.Compare) -> list[tuple[float, bool]]:
    """Return each time at which a step switches, and whether it is on from then or until then."""
    bounds = []
    for (left, right), op in zip(pairwise([step.left, *step.comparators]), step.ops, strict=True):
        is_first = _is_time(left)
        number = _number(right if is_first else left) if is_first or _is_time(right) else None
        if number is None or not isinstance(op, _RISING + _FALLING):
            raise ValueError(
                f"{ast.unparse(step)!r} is not allowed, since a step compares t with a number. "
                "For a limit use min or max, and for a day to estimate (1 + tanh(t - day)) / 2"
            )
        bounds.append((number, isinstance(op, _FALLING) == is_first))
    return bounds


def _is_time(node: ast.expr) -> bool:
    return isinstance(node, ast.Name) and node.id == TIME


def _number(node: ast.expr) -> float | None:
    """Work out arithmetic on numbers; None if it is anything else."""
    match node:
        case ast.Constant(value=int() | float() as value):
            found: Any = float(value)
        case ast.UnaryOp(op=op, operand=operand) if type(op) in _OPERATORS:
            inner = _number(operand)
            found = inner and _OPERATORS[type(op)](inner)
        case ast.BinOp(left=left, op=op, right=right) if type(op) in _OPERATORS:
            sides = _number(left), _number(right)
            found = None if None in sides else _OPERATORS[type(op)](*sides)
        case _:
            return None
    return found if isinstance(found, float) and math.isfinite(found) else None


def names_in(tree: ast.expr) -> list[str]:
    """List the states and parameters that a rate uses, from left to right."""
    called = {node.func for node in ast.walk(tree) if isinstance(node, ast.Call)}
    used = (node for node in ast.walk(tree) if isinstance(node, ast.Name) and node not in called)
    names = sorted((node.col_offset, node.id) for node in used)
    return [name for _, name in names if name not in CONSTANTS]


def mixed_in(tree: ast.expr) -> dict[str, ast.expr]:
    """Return what stands inside each ``contact()``, by the text of the whole call."""
    return {ast.unparse(node): node.args[0] for node in ast.walk(tree) if _is_contact(node)}  # type: ignore[attr-defined]


def _is_contact(node: ast.AST) -> bool:
    return isinstance(node, ast.Call) and getattr(node.func, "id", "") == CONTACT


def steps_in(tree: ast.expr) -> set[float]:
    """Return the times at which a rate's steps switch."""
    steps = (node for node in ast.walk(tree) if isinstance(node, ast.Compare))
    return {time for step in steps for time, _ in _bounds_of(step)}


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
    match tree:
        case ast.BinOp(left=left, op=ast.Mult() | ast.Div(), right=right):
            return is_product(left) and is_product(right)
        case ast.Call(args=[argument]) if _is_contact(tree):
            return is_product(argument)
    return isinstance(tree, ast.Constant | ast.Name | ast.Compare)


def to_sympy(node: ast.expr, symbols: Mapping[str, Any]) -> Any:
    """Turn a checked tree into a SymPy expression.

    `symbols` stand in place of its names, of the keys of `mixed_in` and of `STEP_TIME`.
    """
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
        case ast.Compare():
            now, bounds = symbols[STEP_TIME], _bounds_of(node)
            return sympy.Mul(*(choice()(time, now, int(on), int(not on)) for time, on in bounds))
        case ast.Call() if _is_contact(node):
            return symbols[ast.unparse(node)]
        case ast.Call(func=ast.Name(id="min" | "max" as name), args=arguments):
            return _extreme([to_sympy(argument, symbols) for argument in arguments], name == "min")
        case ast.Call(func=ast.Name(id=name), args=[argument]):
            return getattr(sympy, name)(to_sympy(argument, symbols))
    raise AssertionError(ast.dump(node))


def _extreme(values: list[Any], least: bool) -> Any:
    """Compare halves, since each comparison holds its two sides twice."""
    if len(values) == 1:
        return values[0]
    a, b = _extreme(values[: len(values) // 2], least), _extreme(values[len(values) // 2 :], least)
    return choice()(a, b, a, b) if least else choice()(b, a, a, b)


@functools.cache
def choice() -> Any:
    """Return the SymPy function ``Choice(a, b, x, y)``, which is x if a <= b, and else y.

    SymPy's Piecewise takes minutes to untangle a few nested conditions, and the derivative of its
    Min multiplies the other branch, even if that is infinite, by 0.
    """
    import sympy

    class Choice(sympy.Function):
        nargs = 4

        @classmethod
        def eval(cls, a: Any, b: Any, x: Any, y: Any) -> Any:
            if a.is_Number and b.is_Number and a.is_real and b.is_real:
                return x if a <= b else y
            return x if x == y else None

        def _eval_derivative(self, by: Any) -> Any:
            a, b, x, y = self.args
            return self.func(a, b, x.diff(by), y.diff(by))

        def _pythoncode(self, printer: Any) -> str:
            return "({2} if {0} <= {1} else {3})".format(*map(printer._print, self.args))

        def _numpycode(self, printer: Any) -> str:
            where = printer._module_format("numpy.where")
            return where + "({} <= {}, {}, {})".format(*map(printer._print, self.args))

    return Choice
