"""A kernel as a PyTensor operation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_and_cache_key

from epibayes.compiling.kernels import Kernel


class KernelOp(Op):
    """An operation on arrays whose types are those of its kernel's signature.

    A subclass gives `kernel`, ``gufunc_signature`` and, for gradients, ``pullback``.
    """

    __props__: tuple[str, ...] = ()
    # Kernels that only `pullback` uses. A cached gradient is loaded without building its graph.
    gradient_kernels: Sequence[Kernel] = ()

    @property
    def kernel(self) -> Kernel:
        """The compiled function, which takes arrays and returns a tuple of new ones."""
        raise NotImplementedError

    def make_node(self, *inputs: Any) -> Apply:
        """Cast the inputs to the kernel's types."""
        signature = self.kernel.signature
        cast = [
            pt.as_tensor_variable(value, ndim=kind.ndim).astype(str(kind.dtype))
            for value, kind in zip(inputs, signature.args, strict=True)
        ]
        outputs = [
            pt.tensor(dtype=str(kind.dtype), shape=(None,) * kind.ndim)
            for kind in signature.return_type
        ]
        return Apply(self, cast, outputs)

    def for_rows(self, *inputs: np.ndarray) -> list[np.ndarray] | None:
        """Return the outputs for inputs with a row a draw, if that beats a call for each row."""
        return None

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[list[Any]]) -> None:
        """Run the kernel from Python, for the back ends other than Numba."""
        for cell, value in zip(outputs, self.kernel(*inputs), strict=True):
            cell[0] = value

    def L_op(self, inputs: Any, outputs: Any, cotangents: Any) -> Any:
        """Give PyTensor 2 the method that PyTensor 3 calls ``pullback``."""
        return self.pullback(inputs, outputs, cotangents)


@register_funcify_and_cache_key(KernelOp)
def _to_numba(op: KernelOp, node: Apply, **_: Any) -> tuple[Any, str | None]:
    call = op.kernel.link()

    def all_outputs(*inputs: Any) -> Any:
        return call(inputs)

    def only_output(*inputs: Any) -> Any:
        return call(inputs)[0]

    # Code in PyTensor's cache calls the symbol, so without one it must not be loaded.
    key = op.kernel.key if op.kernel.symbol else None
    return numba_njit(all_outputs if len(node.outputs) > 1 else only_output), key
