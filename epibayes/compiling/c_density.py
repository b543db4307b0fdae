"""A log-density graph as a C function with nutpie's signature.

The function reads the position from one flat vector and everything else through a table of
addresses and shapes, so the same code serves data of any length.
"""

import ctypes
import functools
import itertools
import threading
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor
from numba import types
from numba.extending import intrinsic
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph

from epibayes.compiling.emitter import Emitter
from epibayes.compiling.graphs import fingerprint, kernel_ops, lift_data
from epibayes.compiling.interpreter import evaluate
from epibayes.compiling.kernels import Kernel, sources
from epibayes.compiling.lowering import Lowering
from epibayes.compiling.numbers import INTEGER

_DOUBLES = types.CPointer(types.float64)
# (dimension, position, gradient out, log density out, table) -> 0, or above 0 where not finite
SIGNATURE = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
C_TYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)

_WRITERS = ("c_density", "lowering", "array_code", "scalar_code", "emitter", "numbers")
_kernels: dict[object, Kernel] = {}


class _Buffers(threading.local):
    """Each thread's arrays for calls from Python, and the C function bound to them."""

    def __init__(self, function: int, size: int, table: int) -> None:
        arrays = np.zeros(size), np.zeros(size), np.zeros(1)
        pointers = map(ctypes.c_void_p, (*(array.ctypes.data for array in arrays), table))
        self.parts = functools.partial(C_TYPE(function), ctypes.c_uint64(size), *pointers), *arrays


class CDensity:
    """A compiled log density, bound to the data that its graph holds now.

    Parameters
    ----------
    log_density : Variable
        A scalar graph.
    free : sequence of Variable
        Its float inputs, in the order in which they lie in the position.
    shapes : sequence of tuple
        Their shapes.
    gradient : bool
        Also compute the gradient.
    """

    def __init__(
        self,
        log_density: Variable,
        free: Sequence[Variable],
        shapes: Sequence[tuple[int, ...]],
        gradient: bool,
    ) -> None:
        output, lifted = lift_data(log_density, free)
        self._arrays = [
            np.array(value, dtype=variable.dtype, order="C")
            for variable, value in zip(lifted, evaluate(list(lifted.values())), strict=True)
        ]
        ends = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
        self.size = int(ends[-1])
        rows = [(start, *shape) for start, shape in zip(ends[:-1], shapes, strict=True)]
        rows += [(array.ctypes.data, *array.shape) for array in self._arrays]
        self.table = np.array([entry for row in rows for entry in row], dtype=np.int64)
        self.table_address = self.table.ctypes.data

        for op in kernel_ops([output]):
            for kernel in (op.kernel, *(op.gradient_kernels if gradient else ())):
                kernel.link()
        self._kernel = _kernel_for(output, list(free), list(lifted), gradient)
        self.address = self._kernel.address
        self._buffers = _Buffers(self.address, self.size, self.table_address)

    def with_gradient(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density, -inf where it fails, and its gradient if that was compiled."""
        call, at, slopes, value = self._buffers.parts
        at[...] = position
        if call():
            return -np.inf, np.full(self.size, np.nan)
        return value.item(), slopes.copy()

    def __call__(self, position: np.ndarray) -> float:
        """Return the log density at one position."""
        return self.with_gradient(position)[0]


def _kernel_for(
    output: Variable, free: list[Variable], data: list[Variable], gradient: bool
) -> Kernel:
    def build() -> Callable[..., int]:
        return _entry_point(_simplified(output, free, data, gradient), len(free))

    structure = fingerprint([*free, *data], [output])
    if structure is None:
        return Kernel(build, SIGNATURE, None, c_interface=True)
    identity = (structure, len(free), gradient, pytensor.__version__, pm.__version__)
    if identity not in _kernels:
        _kernels[identity] = Kernel(
            build,
            SIGNATURE,
            lambda: (identity, [sources(f"{__package__}.{name}") for name in _WRITERS]),
            c_interface=True,
        )
    return _kernels[identity]


@pytensor.config.change_flags(cxx="")  # or PyTensor 2 runs a C compiler to fold each constant
def _simplified(
    output: Variable, free: list[Variable], data: list[Variable], gradient: bool
) -> FunctionGraph:
    """Differentiate, and apply PyTensor's rewrites short of those that `Lowering` replaces."""
    outputs = [output]
    if gradient:
        outputs = [pm.pytensorf.rewrite_pregrad(output)]
        outputs += pytensor.grad(outputs[0], free, disconnected_inputs="ignore")
    graph = FunctionGraph([*free, *data], outputs, clone=True)
    mode = get_mode("NUMBA").including("local_check_parameter_to_ninf_switch")
    mode.excluding(
        "fusion", "inplace", "fuse_indexed_into_elemwise", "lazy_ifelse"
    ).optimizer.rewrite(graph)
    return graph


def _entry_point(graph: FunctionGraph, free_count: int) -> Callable[..., int]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Emitter(context, builder)
        position, slopes, log_density = (code.wrap(item, "float64", [0]) for item in arguments[:3])
        table = code.wrap(arguments[3], "int64", [0])
        cells = (code.get(table, [at]) for at in itertools.count())
        inputs = {}
        for index, variable in enumerate(graph.inputs):
            place, *shape = itertools.islice(cells, 1 + variable.ndim)
            if index < free_count:
                start = code.address(position, [place])
            else:
                start = builder.inttoptr(place.value, arguments[3].type)
            inputs[variable] = code.wrap(start, variable.dtype, shape)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Numba will use object mode")
            lowering = Lowering(code, inputs, graph.outputs)

        targets = [code.wrap(log_density.start, "float64", [])]
        for variable in graph.inputs[: len(graph.outputs) - 1]:
            offset = builder.sub(
                *(builder.ptrtoint(a.start, INTEGER) for a in (inputs[variable], position))
            )
            targets.append(replace(inputs[variable], start=builder.gep(slopes.start, [offset])))
        for output, target in zip(graph.outputs, targets, strict=True):
            result = lowering.array(output)
            for found, wanted in zip(result.shape, target.shape, strict=True):
                code.require_equal(found, wanted)
            with code.loops(target.shape) as at:
                code.put(target, at, value := code.get(result, at))
                code.require(abs(value) < np.inf)
        return code.finish()

    body = intrinsic(lambda typing, a, b, c, d: (types.int64(a, b, c, d), generate))

    def entry_point(size: int, position: Any, slopes: Any, log_density: Any, table: Any) -> int:
        return body(position, slopes, log_density, table)

    return entry_point
