"""A PyTensor graph as the LLVM code of one function.

PyTensor's own back end gives every operation a Numba function and every scalar an array. For a
small model that makes compiling ten times slower than need be, and allocation a good part of each
gradient. Here scalars are registers and element-wise work shares loops. A listed operation that is
in neither `scalar_code` nor `array_code`, or one that a gradient or a rewrite brings in, takes
PyTensor's Numba implementation.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from numba import types
from numba.core import cgutils
from numba.np.numpy_support import from_dtype
from pytensor import scalar
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key, numba_typify
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.type import TensorType

from epibayes.compiling.fence import own_name
from epibayes.compiling.kernels import helper
from epibayes.compiling.llvm.array_code import ARRAY_CODE
from epibayes.compiling.llvm.emitter import Array, Emitter
from epibayes.compiling.llvm.numbers import Number
from epibayes.compiling.llvm.scalar_code import SCALAR_CODE
from epibayes.compiling.ops import KernelOp

_borrowed: dict[object, Any] = {}


def is_number(variable: Variable) -> bool:
    """Whether the generated code holds the variable as a number: it has exactly one element."""
    kind = variable.type
    return isinstance(kind, scalar.ScalarType) or (
        isinstance(kind, TensorType) and all(kind.broadcastable)
    )


def _loop_pattern(node: Apply) -> tuple[bool, ...] | None:
    """Return the broadcast pattern of the loop that a node can run in, if there is one."""
    if isinstance(node.op, Elemwise) and not is_number(node.outputs[0]):
        return node.outputs[0].type.broadcastable
    total = isinstance(node.op, Sum) and is_number(node.outputs[0])
    if total and node.outputs[0].dtype == "float64" and not is_number(node.inputs[0]):
        return node.inputs[0].type.broadcastable
    return None


def _schedule(nodes: Sequence[Apply]) -> list[list[Apply]]:
    """Order the nodes, gathering into one loop those that are linked element by element."""
    same_shape: dict[Variable, Variable] = {}

    def shape_of(variable: Variable) -> Variable:
        while variable in same_shape:
            variable = same_shape[variable]
        return variable

    level: dict[Apply, int] = {}
    member: dict[Apply, Variable] = {}
    for node in nodes:
        pattern, level[node] = _loop_pattern(node), 0
        whole = [item for item in node.inputs if pattern and item.type.broadcastable == pattern]
        for item in node.inputs:
            if item.owner in level:
                fused = item in whole and isinstance(item.owner.op, Elemwise)
                level[node] = max(level[node], level[item.owner] + (not fused))
        if pattern:
            linked = whole if isinstance(node.op, Sum) else [*whole, *node.outputs]
            member[node] = root = shape_of(linked[0])
            same_shape.update({shape_of(v): root for v in linked if shape_of(v) is not root})
    groups: dict[tuple[int, Any], list[Apply]] = defaultdict(list)
    for node in nodes:
        groups[level[node], shape_of(member[node]) if node in member else node].append(node)
    return [groups[key] for key in sorted(groups, key=lambda key: key[0])]


class Lowering:
    """Emits the code for `outputs`, given the arrays that hold the inputs.

    A variable's value is a `Number`, an `Array` or, for such things as slices, a pair of a Numba
    type and an LLVM value.
    """

    def __init__(
        self, code: Emitter, inputs: Mapping[Variable, Array], outputs: Sequence[Variable]
    ) -> None:
        self._code = code
        self._values: dict[Variable, Any] = {}
        self._keep(list(inputs), list(inputs.values()))
        nodes = list(toposort(outputs))
        self._readers: dict[Variable, set[Apply | None]] = defaultdict(set)
        for node in nodes:
            for item in node.inputs:
                self._readers[item].add(node)
        for output in outputs:
            self._readers[output].add(None)
        for group in _schedule(nodes):
            if _loop_pattern(group[0]):
                self._loop(group)
            else:
                self._keep(group[0].outputs, self._single(group[0]))

    def _keep(self, variables: Sequence[Variable], values: Sequence[Any]) -> None:
        for variable, value in zip(variables, values, strict=True):
            if is_number(variable) and isinstance(value, Array):
                value = self._code.get(value, [0] * len(value.shape))
            self._values[variable] = value

    def _value(self, variable: Variable) -> Any:
        if not isinstance(variable, Constant):
            return self._values[variable]
        if is_number(variable):
            return self._code.number(np.ravel(variable.data)[0])
        return self._code.constant(variable.data) if isinstance(variable.type, TensorType) else None

    def array(self, variable: Variable) -> Any:
        """Return a variable's value, with a number put in an array."""
        value = self._value(variable)
        if not isinstance(value, Number):
            return value
        return self._code.filled(variable.dtype, [1] * variable.type.ndim, lambda _: value)

    def _single(self, node: Apply) -> Sequence[Any]:
        op, code = node.op, self._code
        if isinstance(op, Elemwise | scalar.ScalarOp):
            return self._element(node, [self._value(item) for item in node.inputs])
        arrays = [self.array(item) for item in node.inputs]
        if isinstance(op, KernelOp):
            signature = op.kernel.signature
            arguments = list(map(code.to_numba, arrays, signature.args))
            call = op.kernel.emit_call(code.context, code.builder, arguments)
            return self._results(signature.return_type, *call)
        own = ARRAY_CODE.get(own_name(op))
        if own and (outputs := own(code, node, *arrays)):
            return outputs
        values = [
            array if isinstance(item.type, TensorType) else self._value(item)
            for item, array in zip(node.inputs, arrays, strict=True)
        ]
        return self._borrow(node, values)

    def _element(self, node: Apply, arguments: Sequence[Number]) -> Sequence[Number]:
        op, dtype = getattr(node.op, "scalar_op", node.op), node.outputs[0].dtype
        name = "Not" if (own_name(op), dtype) == ("Invert", "bool") else own_name(op)
        if name in SCALAR_CODE:
            return [SCALAR_CODE[name](*arguments).as_dtype(dtype)]
        if name == "Composite":
            known = dict(zip(op.inputs, arguments, strict=True))
            for inner in toposort(op.outputs):
                items = [known.get(item) or self._value(item) for item in inner.inputs]
                known.update(zip(inner.outputs, self._element(inner, items), strict=True))
            return [known.get(output) or self._value(output) for output in op.outputs]
        on_scalars = op.make_node(*(scalar.get_scalar_type(v.dtype)() for v in node.inputs))
        results = zip(self._borrow(on_scalars, arguments), node.outputs, strict=True)
        return [result.as_dtype(output.dtype) for result, output in results]

    def _borrow(self, node: Apply, values: Sequence[Any]) -> list[Any]:
        """Call PyTensor's implementation; equal operations share one compiled function."""
        code, kinds, arguments = self._code, [], []
        for item, value in zip(node.inputs, values, strict=True):
            if isinstance(value, Number | Array):
                kind = from_dtype(np.dtype(item.dtype))
                if isinstance(value, Array):
                    kind = types.Array(kind, item.ndim, "C")
                value = kind, code.to_numba(value, kind)
            if value is not None:
                kinds.append(value[0])
                arguments.append(value[1])
        dispatcher = _wrapped(node, [value is not None for value in values])
        dispatcher.compile(tuple(kinds))
        compiled = dispatcher.overloads[tuple(kinds)]
        code.context.add_linking_libs([compiled.library])
        call = code.context.call_internal_no_propagate(
            code.builder, compiled.fndesc, compiled.signature, arguments
        )
        return self._results(compiled.signature.return_type, *call)

    def _results(self, kinds: Any, status: Any, result: Any) -> list[Any]:
        code, builder = self._code, self._code.builder
        code.require(code.from_numba(types.boolean, builder.not_(status.is_error)))
        if any(isinstance(kind, types.Array) for kind in kinds):
            code.release_on_exit(result, kinds)
        return [
            code.from_numba(kind, value)
            if isinstance(kind, types.Array | types.Number | types.Boolean)
            else (kind, value)
            for kind, value in zip(kinds, cgutils.unpack_tuple(builder, result), strict=True)
        ]

    def _loop(self, group: list[Apply]) -> None:
        code, made = self._code, {output for node in group for output in node.outputs}
        read = {v: self._value(v) for node in group for v in node.inputs if v not in made}
        arrays = {v: value for v, value in read.items() if isinstance(value, Array)}
        shape = []
        for axis in range(len(_loop_pattern(group[0]) or ())):
            lengths = [a.shape[axis] for v, a in arrays.items() if not v.type.broadcastable[axis]]
            shape.append(lengths[0] if lengths else 1)
            for length in lengths:
                code.require_equal(length, shape[-1])
        kept = {
            output: code.filled("float64", [], lambda _: 0.0)
            if isinstance(node.op, Sum)
            else code.empty(output.dtype, shape)
            for node in group
            for output in node.outputs
            if not self._readers[output] <= set(group)
        }
        with code.loops(shape) as index:
            for variable, array in arrays.items():
                singles = zip(index, variable.type.broadcastable, strict=True)
                read[variable] = code.get(array, [0 if single else at for at, single in singles])
            for node in group:
                arguments = [read[item] for item in node.inputs]
                if isinstance(node.op, Sum):
                    total = kept[node.outputs[0]]
                    code.put(total, [], code.get(total, []) + arguments[0])
                    continue
                read.update(zip(node.outputs, self._element(node, arguments), strict=True))
                for output in filter(kept.__contains__, node.outputs):
                    code.put(kept[output], index, read[output])
        self._keep(list(kept), list(kept.values()))


def _wrapped(node: Apply, passed: Sequence[bool]) -> Any:
    """Return PyTensor's function, with constants such as None built in, returning a tuple."""
    function, key = numba_funcify_and_cache_key(node.op, node=node, storage_map={})
    names = [f"x{i}" for i in range(len(passed))]
    namespace = {
        name: numba_typify(item.data)
        for name, item, is_passed in zip(names, node.inputs, passed, strict=True)
        if not is_passed
    }
    kinds = [item.type for item in (*node.inputs, *node.outputs)]
    identity = (key or id(function), repr(namespace), *kinds)
    if identity not in _borrowed:
        results = "".join(f"y[{i}], " for i in range(len(node.outputs)))
        source = (
            f"def call({', '.join(name for name in names if name not in namespace)}):\n"
            f"    y = function({', '.join(names)})\n"
            f"    return {results if len(node.outputs) > 1 else 'y,'}"
        )
        namespace.update(function=function, __name__=__name__)
        exec(source, namespace)
        _borrowed[identity] = helper(namespace["call"])
    return _borrowed[identity]
