"""Arrays, loops and checks in the LLVM code of one function."""

import contextlib
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.np import arrayobj
from numba.np.numpy_support import from_dtype

from epibayes.compiling import store
from epibayes.compiling.llvm.numbers import INTEGER, Number

_MOST_ON_STACK = 64


@dataclass
class Array:
    """A view of memory that lives until the function returns. Strides are in bytes.

    Lengths and strides are Python integers where they are known, and otherwise `Number`s.
    """

    start: ir.Value
    dtype: str
    shape: list[Any]
    strides: list[Any]
    contiguous: bool = False


class Emitter:
    """Writes the body of a function with one exit, at which all its memory is freed."""

    def __init__(self, context: Any, builder: ir.IRBuilder) -> None:
        self.context, self.builder = context, builder
        self._exit = builder.append_basic_block("exit")
        self._failed = cgutils.alloca_once_value(builder, INTEGER(1))
        self._cleanups: list[tuple[ir.Value, Any]] = []

    def number(self, value: Any) -> Number:
        """Wrap a Python or LLVM number."""
        return Number(self.builder, value)

    def require(self, condition: Number) -> None:
        """Leave the function, as a failure, unless the condition holds."""
        with self.builder.if_then(condition.equals(0).bit, likely=False):
            self.builder.branch(self._exit)

    def require_equal(self, first: Any, second: Any) -> None:
        """Fail unless two lengths agree."""
        if first is not second:
            self.require(self.number(first).equals(second))

    def release_on_exit(self, value: ir.Value, kind: Any = None) -> None:
        """Free memory from ``malloc`` at the exit, or else the arrays in a value of a Numba type.

        After an earlier failure its cell holds zeros, which release nothing.
        """
        self._cleanups.append((cgutils.alloca_once_value(self.builder, value), kind))

    def _releaser(self, cell: ir.Value, kind: Any) -> ir.Function:
        """Return a function that releases what a cell holds, and that LLVM cannot look through.

        LLVM would keep each cell in registers, with a value for every check that can leave early,
        and a large model would take minutes to compile. Numba 0.65 would also strip all reference
        counting from the main function, which it does not see handle arrays.
        """
        module, name = self.builder.module, f"epibayes_release_{store.digest(str(kind))}"
        if name not in module.globals:
            function = ir.Function(module, ir.FunctionType(ir.VoidType(), [cell.type]), name)
            function.linkage = "linkonce_odr"
            function.attributes.add("noinline")
            inside = ir.IRBuilder(function.append_basic_block())
            if kind is None:
                _call_c("free", inside, ir.VoidType(), inside.load(function.args[0]))
            else:
                self.context.nrt.decref(inside, kind, inside.load(function.args[0]))
            inside.ret_void()
        return module.globals[name]

    def finish(self) -> ir.Value:
        """End the body, and return 1 if it failed and else 0."""
        self.builder.store(INTEGER(0), self._failed)
        self.builder.branch(self._exit)
        self.builder.position_at_end(self._exit)
        for cell, kind in self._cleanups:
            self.builder.call(self._releaser(cell, kind), [cell])
        return self.builder.load(self._failed)

    @contextlib.contextmanager
    def loops(self, shape: Sequence[Any]) -> Iterator[list[Any]]:
        """Run the block for every index of an array of this shape."""
        with contextlib.ExitStack() as stack:
            yield [
                0
                if isinstance(length, int) and length == 1
                else self.number(
                    stack.enter_context(
                        cgutils.for_range(self.builder, self.number(length).value)
                    ).index
                )
                for length in shape
            ]

    def wrap(self, start: ir.Value, dtype: str, shape: Sequence[Any]) -> Array:
        """View the memory at a pointer as a contiguous array."""
        size = np.dtype(dtype).itemsize
        strides = [math.prod(shape[axis + 1 :], start=size) for axis in range(len(shape))]
        return Array(self.builder.bitcast(start, cgutils.voidptr_t), dtype, [*shape], strides, True)

    def empty(self, dtype: str, shape: Sequence[Any]) -> Array:
        """Allocate an array."""
        count = math.prod(shape)
        if isinstance(count, int) and count <= _MOST_ON_STACK:
            kind = self.context.get_data_type(from_dtype(np.dtype(dtype)))
            return self.wrap(cgutils.alloca_once(self.builder, kind, max(count, 1)), dtype, shape)
        size = self.number(count) * np.dtype(dtype).itemsize + 1
        start = _call_c("malloc", self.builder, cgutils.voidptr_t, size.value)
        self.release_on_exit(start)
        self.require(self.number(self.builder.ptrtoint(start, INTEGER)))
        return self.wrap(start, dtype, shape)

    def constant(self, values: np.ndarray) -> Array:
        """Put an array in the code."""
        content = cgutils.make_bytearray(values.tobytes(order="C"))
        stored = cgutils.global_constant(self.builder, "constant", content)
        stored.align = 8
        return self.wrap(stored, str(values.dtype), values.shape)

    def filled(
        self, dtype: str, shape: Sequence[Any], element: Callable[[list[Any]], Any]
    ) -> Array:
        """Allocate an array and set each element from its index."""
        array = self.empty(dtype, shape)
        with self.loops(shape) as index:
            self.put(array, index, element(index))
        return array

    def copy(self, array: Array, dtype: str | None = None) -> Array:
        """Return a contiguous copy."""
        return self.filled(dtype or array.dtype, array.shape, lambda index: self.get(array, index))

    def address(self, array: Array, index: Sequence[Any]) -> ir.Value:
        """Return the pointer to an element."""
        pairs = zip(index, array.strides, strict=True)
        offset = sum(at * stride for at, stride in pairs if not isinstance(at, int) or at)
        return self.builder.gep(array.start, [self.number(offset).value])

    def _element(self, array: Array, index: Sequence[Any]) -> tuple[Any, ir.Value]:
        kind = from_dtype(np.dtype(array.dtype))
        pointer = self.context.get_data_type(kind).as_pointer()
        return kind, self.builder.bitcast(self.address(array, index), pointer)

    def get(self, array: Array, index: Sequence[Any]) -> Number:
        """Read an element."""
        kind, pointer = self._element(array, index)
        return self.from_numba(kind, self.context.unpack_value(self.builder, kind, pointer))

    def put(self, array: Array, index: Sequence[Any], value: Any) -> None:
        """Write an element."""
        kind, pointer = self._element(array, index)
        self.context.pack_value(
            self.builder, kind, self.to_numba(self.number(value), kind), pointer
        )

    def to_numba(self, value: Number | Array, kind: Any) -> ir.Value:
        """Return a number or an array as Numba's functions take it."""
        if isinstance(value, Number):
            found = types.float64 if value.is_float else types.int64
            return self.context.cast(self.builder, value.value, found, kind)
        if kind.layout == "C" and not value.contiguous:
            value = self.copy(value)
        struct = arrayobj.make_array(kind)(self.context, self.builder)
        arrayobj.populate_array(
            struct,
            data=self.builder.bitcast(value.start, struct.data.type),
            shape=[self.number(length).value for length in value.shape],
            strides=[self.number(stride).value for stride in value.strides],
            itemsize=np.dtype(value.dtype).itemsize,
            meminfo=None,
        )
        return struct._getvalue()

    def from_numba(self, kind: Any, value: ir.Value) -> Any:
        """Return what a Numba function gave as a `Number` or an `Array`."""
        if not isinstance(kind, types.Array):
            wide = types.float64 if isinstance(kind, types.Float) else types.int64
            return self.number(self.context.cast(self.builder, value, kind, wide))
        struct = arrayobj.make_array(kind)(self.context, self.builder, value)
        shape, strides = (
            [self.number(item) for item in cgutils.unpack_tuple(self.builder, part, kind.ndim)]
            for part in (struct.shape, struct.strides)
        )
        array = self.wrap(struct.data, str(kind.dtype), shape)
        return array if kind.layout == "C" else Array(array.start, array.dtype, shape, strides)


def _call_c(name: str, builder: ir.IRBuilder, returns: ir.Type, argument: ir.Value) -> ir.Value:
    kind = ir.FunctionType(returns, [argument.type])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), [argument])
