"""LLVM code for PyTensor's common scalar operations, by the name of their class."""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any

from epibayes.compiling.llvm.numbers import Number


def _folded(function: Callable[..., Number]) -> Callable[..., Number]:
    return lambda *items: functools.reduce(function, items)


def _library(name: str) -> Callable[..., Number]:
    return lambda first, *others: first.call(name, *others)


def _polynomial(x: Number, *coefficients: float) -> Number:
    """Evaluate a polynomial whose highest coefficient comes first."""
    total: Any = coefficients[0]
    for coefficient in coefficients[1:]:
        total = total * x + coefficient
    return total


def _erfcx(x: Number) -> Number:
    # The product overflows beyond 26. From 25 on, the asymptotic series is exact to rounding.
    series = _polynomial(-0.5 / (x * x), 10395, 945, 105, 15, 3, 1, 1) / (x * math.sqrt(math.pi))
    return (x < 25).choose((x * x).call("exp") * x.call("erfc"), series)


def _digamma(x: Number) -> Number:
    """Reflect what is not positive, for which alone the tangent is computed."""
    is_reflected = x <= 0
    cotangent = is_reflected.only_then(lambda: 1 / (math.pi * (x - x.call("floor"))).call("tan"))
    return _digamma_of_positive(is_reflected.choose(1 - x, x)) - math.pi * cotangent


def _digamma_of_positive(x: Number) -> Number:
    """Step up by 8 and use the asymptotic series."""
    y = x + 8
    # The eight reciprocals in pairs, from the two ends inwards, which halves the divisions
    passed = (2 * x + 7) * sum(1 / ((x + i) * (x + (7 - i))) for i in range(4))
    series = _polynomial(
        1 / (y * y), 1 / 12, -691 / 32760, 1 / 132, -1 / 240, 1 / 252, -1 / 120, 1 / 12, 0
    )
    return y.call("log") - 0.5 / y - series - passed


def _log1mexp(x: Number) -> Number:
    return (x < -math.log(2)).choose((-x.call("exp")).call("log1p"), (-x.call("expm1")).call("log"))


_IN_C = "Exp Log Log1p Expm1 Sqrt Sin Cos Tan Tanh Erf Erfc Floor Ceil Pow"

SCALAR_CODE: dict[str, Callable[..., Number]] = {
    **{name: _library(name.lower()) for name in _IN_C.split()},
    "GammaLn": _library("lgamma"),
    "Add": _folded(operator.add),
    "Mul": _folded(operator.mul),
    "AND": _folded(operator.and_),
    "OR": _folded(operator.or_),
    "Sub": operator.sub,
    "TrueDiv": operator.truediv,
    "Neg": operator.neg,
    "Abs": abs,
    "LT": operator.lt,
    "LE": operator.le,
    "GT": operator.gt,
    "GE": operator.ge,
    "EQ": Number.equals,
    "NEQ": Number.differs,
    "Switch": Number.choose,
    "Clip": Number.clip,
    **dict.fromkeys(("Maximum", "ScalarMaximum"), _folded(Number.maximum)),
    **dict.fromkeys(("Minimum", "ScalarMinimum"), _folded(Number.minimum)),
    **dict.fromkeys(("Identity", "Cast"), lambda x: x),
    "Second": lambda _, x: x,
    "Sqr": lambda x: x * x,
    "Reciprocal": lambda x: 1 / x,
    "Sign": lambda x: (x > 0).choose(1, (x < 0).choose(-1, x)),
    "IsNan": lambda x: x.differs(x),
    "IsInf": lambda x: abs(x).equals(math.inf),
    "Not": lambda x: x.equals(0),
    "Sigmoid": lambda x: 1 / (1 + (-x).call("exp")),
    "Softplus": lambda x: x.maximum(0) + (-abs(x)).call("exp").call("log1p"),
    "Log1mexp": _log1mexp,
    "Erfcx": _erfcx,
    "Psi": _digamma,
}
