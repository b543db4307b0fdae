"""Numbers in LLVM code, written with Python's operators."""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba.core import cgutils

FLOAT, INTEGER = ir.DoubleType(), ir.IntType(64)


def _arithmetic(on_floats: str, on_integers: str, swapped: bool = False) -> Any:
    def method(self: "Number", other: Any) -> "Number":
        first, second = self.alike(other)[:: -1 if swapped else 1]
        emit = getattr(self.builder, on_floats if first.is_float else on_integers)
        return Number(self.builder, emit(first.value, second.value))

    return method


def _comparison(sign: str) -> Any:
    def method(self: "Number", other: Any) -> "Number":
        first, second = self.alike(other)
        on_floats = self.builder.fcmp_unordered if sign == "!=" else self.builder.fcmp_ordered
        emit = on_floats if first.is_float else self.builder.icmp_signed
        return Number(
            self.builder, self.builder.zext(emit(sign, first.value, second.value), INTEGER)
        )

    return method


class Number:
    """A double or a 64-bit integer; truth is 0 or 1. Each operation on it emits instructions."""

    value: ir.Value

    def __init__(self, builder: ir.IRBuilder, value: Any) -> None:
        if isinstance(value, Number):
            value = value.value
        elif isinstance(value, float | np.floating):
            value = FLOAT(float(value))
        elif not isinstance(value, ir.Value):
            value = INTEGER(int(value))
        self.builder, self.value = builder, value
        self.is_float: bool = value.type == FLOAT

    def as_float(self) -> "Number":
        """Convert to a double."""
        return (
            self if self.is_float else Number(self.builder, self.builder.sitofp(self.value, FLOAT))
        )

    def as_dtype(self, dtype: str) -> "Number":
        """Convert as NumPy would, but keep 64 bits."""
        if dtype == "bool":
            return self.differs(0)
        if dtype.startswith("float"):
            return self.as_float()
        # LLVM leaves the result undefined for NaN, and for what is out of range.
        whole = self.clip(-9e18, 9e18).nan_as(0.0) if self.is_float else None
        return Number(self.builder, self.builder.fptosi(whole.value, INTEGER)) if whole else self

    def alike(self, other: Any) -> tuple["Number", "Number"]:
        """Return this and another number in their common type."""
        other = Number(self.builder, other)
        return (
            (self.as_float(), other.as_float())
            if self.is_float or other.is_float
            else (self, other)
        )

    @property
    def bit(self) -> ir.Value:
        """Whether it is not zero, in the form that branches take."""
        return self.builder.trunc(self.differs(0).value, ir.IntType(1))

    def choose(self, if_true: Any, if_false: Any) -> "Number":
        """Return one of two numbers, both of which are computed."""
        first, second = Number(self.builder, if_true).alike(if_false)
        return Number(self.builder, self.builder.select(self.bit, first.value, second.value))

    def only_then(self, compute: Callable[[], "Number"]) -> "Number":
        """Return a double that is computed only if this is true, and is otherwise 0."""
        condition, before = self.bit, self.builder.block
        with self.builder.if_then(condition, likely=False):
            value, inside = compute().value, self.builder.block
        joined = self.builder.phi(FLOAT)
        joined.add_incoming(FLOAT(0.0), before)
        joined.add_incoming(value, inside)
        return Number(self.builder, joined)

    def nan_as(self, other: float) -> "Number":
        """Replace NaN."""
        return self.equals(self).choose(self, other)

    def maximum(self, other: Any) -> "Number":
        """Return the larger, or NaN if either is NaN."""
        return ((self > other) | self.differs(self)).choose(self, other)

    def minimum(self, other: Any) -> "Number":
        """Return the smaller, or NaN if either is NaN."""
        return ((self < other) | self.differs(self)).choose(self, other)

    def clip(self, lower: Any, upper: Any) -> "Number":
        """Bring within bounds."""
        return (self < lower).choose(lower, (self > upper).choose(upper, self))

    def call(self, function: str, *others: "Number") -> "Number":
        """Call a function of C's mathematics library, with this as its first argument."""
        arguments = [item.as_float().value for item in (self, *others)]
        kind = ir.FunctionType(FLOAT, [FLOAT] * len(arguments))
        declared = cgutils.get_or_insert_function(self.builder.module, kind, function)
        declared.attributes.add("readnone")  # nothing reads errno, so calls may move or be shared
        declared.attributes.add("nounwind")
        return Number(self.builder, self.builder.call(declared, arguments))

    def __truediv__(self, other: Any) -> "Number":
        return self.as_float().quotient(other)

    def __rtruediv__(self, other: Any) -> "Number":
        return Number(self.builder, other) / self

    def __neg__(self) -> "Number":
        return self * -1

    def __abs__(self) -> "Number":
        return self.call("llvm.fabs.f64") if self.is_float else (self < 0).choose(-self, self)

    __add__ = __radd__ = _arithmetic("fadd", "add")
    __mul__ = __rmul__ = _arithmetic("fmul", "mul")
    __sub__, __rsub__ = _arithmetic("fsub", "sub"), _arithmetic("fsub", "sub", swapped=True)
    __and__, __or__ = _arithmetic("", "and_"), _arithmetic("", "or_")
    quotient = _arithmetic("fdiv", "sdiv")  # integers round towards zero
    __lt__, __le__, __gt__, __ge__ = (_comparison(sign) for sign in ("<", "<=", ">", ">="))
    equals, differs = _comparison("=="), _comparison("!=")
