"""A log-density graph as a C function with nutpie's signature, from our own compiler.

The function reads the position from one flat vector and everything else through a table of
addresses and shapes, so the same code serves data of any length.
"""

import ctypes
import functools
import threading
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np
import pymc as pm
import pytensor
from pytensor.graph.basic import Variable

from epibayes.compiling.density import C_TYPE, SIGNATURE, Density
from epibayes.compiling.graphs import fingerprint, kernel_ops, lift_data
from epibayes.compiling.interpreter import evaluate
from epibayes.compiling.kernels import Kernel

# PyTensor's settings that shape a gradient or its rewrites
_FLAGS = ("floatX", "cast_policy", "optimizer_excluding", "optimizer_including")
_kernels: dict[object, Kernel] = {}


class _Buffers(threading.local):
    """Each thread's arrays for calls from Python, and the C function bound to them."""

    def __init__(self, function: int, size: int, table: int) -> None:
        arrays = np.zeros(size), np.zeros(size), np.zeros(1)
        pointers = map(ctypes.c_void_p, (*(array.ctypes.data for array in arrays), table))
        self.parts = functools.partial(C_TYPE(function), ctypes.c_uint64(size), *pointers), *arrays


class CDensity(Density):
    """A compiled log density, bound to the data that its graph holds now.

    Parameters
    ----------
    log_density : Variable
        A scalar graph of the operations that `fence` lists.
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
        super().__init__(shapes)
        output, lifted = lift_data(log_density, free)
        self._arrays = [
            np.array(value, dtype=variable.dtype, order="C")
            for variable, value in zip(lifted, evaluate(list(lifted.values())), strict=True)
        ]
        rows = [(start, *shape) for start, shape in zip(self.starts, shapes, strict=True)]
        rows += [(array.ctypes.data, *array.shape) for array in self._arrays]
        self.table = np.array([entry for row in rows for entry in row], dtype=np.int64)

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
        return self.failure() if call() else (value.item(), slopes.copy())


def _kernel_for(
    output: Variable, free: list[Variable], data: list[Variable], gradient: bool
) -> Kernel:
    def build() -> Callable[..., int]:
        from epibayes.compiling.llvm.entry_point import entry_point

        return entry_point(output, free, data, gradient)

    structure = fingerprint([*free, *data], [output])
    if structure is None:
        return Kernel(build, SIGNATURE, None, c_interface=True)
    flags = [str(getattr(pytensor.config, name, None)) for name in _FLAGS]
    identity = (structure, len(free), gradient, pytensor.__version__, pm.__version__, *flags)
    if identity not in _kernels:
        _kernels[identity] = Kernel(
            build, SIGNATURE, lambda: (identity, _compilers_text()), c_interface=True
        )
    return _kernels[identity]


@functools.cache
def _compilers_text() -> list[str]:
    files = sorted((Path(__file__).parent / "llvm").glob("*.py"))
    return [file.read_text(encoding="utf-8") for file in files]
