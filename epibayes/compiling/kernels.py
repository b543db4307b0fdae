"""Numba functions with one signature, compiled on first use and then read from disk."""

import functools
import inspect
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite.binding
import llvmlite.ir
import numba
import numpy as np
from numba import types
from numba.core import ccallback, cgutils, sigutils
from numba.core.compiler_lock import global_compiler_lock
from numba.extending import intrinsic, is_jitted
from numba.np import arrayobj

from epibayes.compiling import store

# Decorator for the parts that kernels call. They are compiled only on a cache miss.
helper = numba.njit(error_model="numpy", no_cpython_wrapper=True, no_cfunc_wrapper=True)
# The same for the body of a hot loop that allocates nothing, and so need count no references.
inlined = numba.njit(
    error_model="numpy",
    no_cpython_wrapper=True,
    no_cfunc_wrapper=True,
    forceinline=True,
    fastmath={"arcp", "contract"},
    _nrt=False,
)


def given(ndim: int, dtype: Any = types.float64) -> Any:
    """Return the type of an array that a kernel only reads."""
    return types.Array(dtype, ndim, "A", readonly=True)


def owned(ndim: int, dtype: Any = types.float64) -> Any:
    """Return the type of a contiguous array that a kernel writes or returns."""
    return types.Array(dtype, ndim, "C")


@functools.cache
def sources(module_name: str) -> tuple[str, ...]:
    """Return the name and text of a module, and of those whose compiled helpers it imports."""
    module = sys.modules[module_name]
    others = {item.__module__ for item in vars(module).values() if is_jitted(item)} - {module_name}
    others |= {__name__} - {module_name}
    own = Path(inspect.getfile(module)).read_text(encoding="utf-8")
    return (module_name, own, *(text for other in sorted(others) for text in sources(other)))


class Kernel:
    """A function that Numba compiles once on a machine. It releases the GIL.

    Parameters
    ----------
    build : callable
        Returns the Python function to compile. It is not called when the cache has the code.
    signature : numba signature
    identity : callable, or None
        Returns everything that shapes the code, as a value with a stable ``repr``. With None the
        code is kept off the disk.
    c_interface : bool
        Compile a C function, to be called through `address`.
    """

    def __init__(
        self,
        build: Callable[[], Callable[..., Any]],
        signature: Any,
        identity: Callable[[], object] | None,
        c_interface: bool = False,
    ) -> None:
        self._build, self._identity, self._c_interface = build, identity, c_interface
        self.signature = signature
        self._result: Any = None

    @functools.cached_property
    def key(self) -> str | None:
        """The name of the code in the cache."""
        return self._identity and store.digest(self._identity(), str(self.signature))

    @property
    def compiled(self) -> Any:
        """Numba's record of the compiled code."""
        if self._result is None:
            with global_compiler_lock:
                stored = self._result or (self.key and store.load(self.key))
                self._result = stored or self._compile()
        return self._result

    def _compile(self) -> Any:
        function, recorder = self._build(), store.Recorder(self.key)
        if self._c_interface:
            signature = sigutils.normalize_signature(self.signature)
            self._owner = ccallback.CFunc(function, signature, {}, {"error_model": "numpy"})
            self._owner._cache = recorder
            self._owner.compile()
        else:
            self._owner = numba.njit(function, nogil=True, error_model="numpy")
            self._owner._cache = recorder
            self._owner.compile(self.signature)
        return recorder.result

    @functools.cached_property
    def address(self) -> int:
        """Where the C function starts."""
        compiled = self.compiled
        return compiled.library.get_pointer_to_function(compiled.fndesc.llvm_cfunc_wrapper_name)

    @functools.cached_property
    def _converters(self) -> list[Callable[[Any], Any]]:
        return [_converter(kind) for kind in self.signature.args]

    def convert(self, *arguments: Any) -> list[Any]:
        """Bring arguments to the signature's types, which the compiled code takes on trust."""
        return [to_type(item) for to_type, item in zip(self._converters, arguments, strict=True)]

    def __call__(self, *arguments: Any) -> Any:
        """Run the compiled code."""
        return self.compiled.entry_point(*self.convert(*arguments))

    def link(self) -> Any:
        """Make the kernel callable from other Numba code, which passes one tuple of arguments.

        The call goes through a named symbol. Numba would otherwise copy the kernel into every
        function above it and optimise it again each time, which is most of the compile time.
        """
        compiled = self.compiled
        address = compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name)
        llvmlite.binding.add_symbol(f"epibayes_{self.key}", address)
        returns, takes = self.signature.return_type, self.signature.args

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            values = cgutils.unpack_tuple(builder, arguments[0])
            cast = [
                context.cast(builder, value, found, wanted)
                for value, found, wanted in zip(values, signature.args[0], takes, strict=True)
            ]
            status, result = self.emit_call(context, builder, cast)
            with cgutils.if_unlikely(builder, status.is_error):
                context.call_conv.return_status_propagate(builder, status)
            return result

        return intrinsic(lambda typing, arguments: (returns(arguments), generate))

    def emit_call(self, context: Any, builder: Any, arguments: list[Any]) -> tuple[Any, Any]:
        """Emit a call to the linked kernel, and return Numba's status and the result."""
        returns, takes = self.signature.return_type, self.signature.args
        kind = context.call_conv.get_function_type(returns, takes)
        function = cgutils.get_or_insert_function(builder.module, kind, f"epibayes_{self.key}")
        return context.call_conv.call_function(builder, function, returns, takes, arguments)


def _converter(kind: Any) -> Callable[[Any], Any]:
    if not isinstance(kind, types.Array):
        return lambda value: value
    dtype = np.dtype(str(kind.dtype))

    def to_array(value: Any) -> np.ndarray:
        array = np.asarray(value, dtype=dtype, order="C" if kind.layout == "C" else None)
        if array.ndim != kind.ndim or (kind.mutable and array is not value):
            raise TypeError(f"A kernel wants {kind}, not {numba.typeof(value)}.")
        return array

    return to_array


def kernel(signature: Any) -> Callable[[Callable[..., Any]], Kernel]:
    """Turn a module-level function into a `Kernel`, to be rebuilt when its source changes."""

    def decorate(function: Callable[..., Any]) -> Kernel:
        return Kernel(
            lambda: function, signature, lambda: (function.__name__, sources(function.__module__))
        )

    return decorate


def caller(signature: Any) -> Any:
    """Return ``call(address, arguments)``, with which a kernel runs a C function by its address.

    A loop that takes its functions this way is compiled once for all models.
    """

    def generate(context: Any, builder: Any, called: Any, arguments: Any) -> Any:
        values = cgutils.unpack_tuple(builder, arguments[1])
        takes = [context.get_value_type(kind) for kind in signature.args]
        cast = [
            builder.inttoptr(value, llvm_type)
            if isinstance(wanted, types.CPointer | types.RawPointer)
            else context.cast(builder, value, found, wanted)
            for value, found, wanted, llvm_type in zip(
                values, called.args[1], signature.args, takes, strict=True
            )
        ]
        kind = llvmlite.ir.FunctionType(context.get_value_type(signature.return_type), takes)
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), cast)

    return intrinsic(
        lambda typing, address, arguments: (signature.return_type(address, arguments), generate)
    )


@intrinsic
def filled(typing: Any, shape: Any, value: Any) -> Any:
    """Do what ``np.full`` does, which takes Numba a third of a second to compile for each type."""
    kind = owned(len(shape), types.unliteral(value))

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        lengths = cgutils.unpack_tuple(builder, arguments[0])
        array = arrayobj._empty_nd_impl(context, builder, kind, lengths)
        with cgutils.for_range(builder, array.nitems) as loop:
            builder.store(arguments[1], builder.gep(array.data, [loop.index]))
        return array._getvalue()

    return kind(types.UniTuple(types.intp, len(shape)), kind.dtype), generate
