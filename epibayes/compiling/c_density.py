"""A log-density graph as a C function with nutpie's signature.

The function reads the position from one flat vector and everything else through a table of
addresses and shapes, so the same code serves data of any length.
"""

import ctypes
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pymc as pm
import pytensor
from numba import types
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph

from epibayes.compiling.graphs import fingerprint, kernel_ops, lift_data
from epibayes.compiling.interpreter import evaluate
from epibayes.compiling.kernels import Kernel, helper, load, pointer_at, sources
from epibayes.compiling.lowering import Lowering, is_number, numpy_type

_DOUBLES = types.CPointer(types.float64)
# (dimension, position, gradient out, log density out, table) -> 0, or above 0 where not finite
SIGNATURE = types.int64(types.uint64, _DOUBLES, _DOUBLES, _DOUBLES, types.voidptr)
C_TYPE = ctypes.CFUNCTYPE(ctypes.c_int64, ctypes.c_uint64, *[ctypes.c_void_p] * 4)

_kernels: dict[object, Kernel] = {}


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
            op.kernel.link()
        self._kernel = _kernel_for(output, list(free), list(lifted), gradient)
        self.address = self._kernel.address
        self._function = C_TYPE(self.address)

    def with_gradient(self, position: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the log density, -inf where it fails, and its gradient if that was compiled."""
        size = self.size
        buffer = np.zeros(2 * size + 1)
        buffer[:size] = position
        start = buffer.ctypes.data
        failed = self._function(size, start, start + 8 * size, start + 16 * size, self.table_address)
        return (-np.inf if failed else float(buffer[-1])), buffer[size:-1]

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
            build, SIGNATURE, lambda: (identity, sources(__name__), sources(Lowering.__module__)), c_interface=True
        )
    return _kernels[identity]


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
    mode.excluding("fusion", "inplace").optimizer.rewrite(graph)
    return graph


def _entry_point(graph: FunctionGraph, free_count: int) -> Callable[..., int]:
    lines, names, cursor = [], {}, 0
    for index, variable in enumerate(graph.inputs):
        names[variable] = f"input{index}"
        address = f"table[{cursor}]"
        if index < free_count:
            address = f"start + 8 * {address}"
        shape = "".join(f"table[{cursor + 1 + axis}], " for axis in range(variable.ndim))
        cursor += 1 + variable.ndim
        if graph.clients[variable] and is_number(variable):
            lines += [f"input{index} = load({address}, {numpy_type(variable)})"]
        elif graph.clients[variable]:
            array = f"carray(pointer_at({address}), ({shape}), {numpy_type(variable)})"
            lines += [f"input{index} = {array}"]
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="Numba will use object mode")
        lowering = Lowering(names, graph.outputs)
    lines += [*lowering.lines, f"log_density[0] = {lowering.name(graph.outputs[0])}", "at = 0"]
    for output in graph.outputs[1:]:
        name = lowering.name(output)
        lines += [f"slopes[at] = {name}; at += 1" if is_number(output) else f"at = copy_into(slopes, at, {name})"]
    header = "def body(start, slopes, log_density, table):"
    tools = {"carray": numba.carray, "pointer_at": pointer_at, "load": load, "copy_into": _copy_into}
    namespace = {**lowering.namespace, **tools, "__name__": __name__}
    exec("\n    ".join([header, *lines, "return 0"]), namespace)
    body, gradient = helper(namespace["body"]), len(graph.outputs) > 1

    def entry_point(size: int, position: Any, slopes: Any, log_density: Any, table: Any) -> int:
        start = np.int64(numba.carray(position, (1,)).ctypes.data)
        try:
            if body(start, slopes, log_density, numba.carray(table, (cursor,), np.int64)):
                return 1
        except Exception:
            return 1
        for i in range(np.int64(size) * gradient):
            if not np.isfinite(slopes[i]):
                return 3
        return 0 if np.isfinite(log_density[0]) else 4

    return entry_point


@helper
def _copy_into(target: Any, at: int, values: np.ndarray) -> int:
    for value in values.flat:
        target[at] = value
        at += 1
    return at
