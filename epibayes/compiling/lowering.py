"""A PyTensor graph as the body of one Numba function.

PyTensor's own back end gives every operation a function and every scalar an array. For a small
model that makes compiling several times slower than need be, and allocation a good part of each
gradient. Here scalars are plain numbers and element-wise work shares loops. Every other
operation still takes PyTensor's Numba implementation.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from pytensor import scalar
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.traversal import toposort
from pytensor.link.numba.dispatch.basic import numba_funcify_and_cache_key, numba_typify
from pytensor.tensor.basic import MakeVector, ScalarFromTensor, TensorFromScalar
from pytensor.tensor.elemwise import DimShuffle, Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.shape import Shape_i
from pytensor.tensor.type import TensorType

_OPERATORS = {scalar.Add: " + ", scalar.Sub: " - ", scalar.Mul: " * ", scalar.TrueDiv: " / "}
_RELABELLINGS = (DimShuffle, ScalarFromTensor, TensorFromScalar, Sum)
_functions: dict[object, Any] = {}


def is_number(variable: Variable) -> bool:
    """Whether the generated code holds the variable as a number: it has exactly one element."""
    kind = variable.type
    return isinstance(kind, scalar.ScalarType) or (
        isinstance(kind, TensorType) and all(kind.broadcastable)
    )


def numpy_type(variable: Variable) -> str:
    """Name the variable's dtype in generated code."""
    return "np.bool_" if variable.dtype == "bool" else f"np.{variable.dtype}"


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
    """Writes the lines that compute `outputs`, given the names that hold the inputs.

    Attributes
    ----------
    lines : list of str
        Statements, not indented. They return 1 where shapes do not match.
    namespace : dict
        The globals that they need.
    """

    def __init__(self, inputs: Mapping[Variable, str], outputs: Sequence[Variable]) -> None:
        self._names, self._serial = dict(inputs), itertools.count()
        self.namespace: dict[str, Any] = {"np": np}
        nodes = list(toposort(outputs))
        self._readers: dict[Variable, set[Apply | None]] = defaultdict(set)
        for node in nodes:
            for item in node.inputs:
                self._readers[item].add(node)
        for output in outputs:
            self._readers[output].add(None)
        self.lines: list[str] = []
        for group in _schedule(nodes):
            self.lines += self._loop(group) if _loop_pattern(group[0]) else self._single(group[0])

    def name(self, variable: Variable) -> str:
        """Return the name that holds a variable."""
        if variable not in self._names:
            self._names[variable] = self._new_name()
            if isinstance(variable, Constant):
                value = np.ravel(variable.data)[0] if is_number(variable) else variable.data
                self.namespace[self._names[variable]] = numba_typify(value)
        return self._names[variable]

    def _new_name(self) -> str:
        return f"v{next(self._serial)}"

    def _call(self, node: Apply, arguments: Sequence[str]) -> str:
        """Call PyTensor's implementation; equal operations share one compiled function."""
        function, key = numba_funcify_and_cache_key(node.op, node=node, storage_map={})
        if key is not None:
            types = (item.type for item in (*node.inputs, *node.outputs))
            function = _functions.setdefault((key, *types), function)
        name = self._new_name()
        self.namespace[name] = function
        return f"{name}({', '.join(arguments)})"

    def _element(self, node: Apply, arguments: Sequence[str]) -> str:
        op = node.op.scalar_op
        if type(op) in _OPERATORS and all(v.dtype == "float64" for v in node.inputs[:2]):
            return _OPERATORS[type(op)].join(arguments)
        on_scalars = op.make_node(*(scalar.get_scalar_type(v.dtype)() for v in node.inputs))
        call = self._call(on_scalars, arguments)
        return call if len(node.outputs) > 1 else f"{numpy_type(node.outputs[0])}({call})"

    def _single(self, node: Apply) -> Iterator[str]:
        op, arguments = node.op, [self.name(item) for item in node.inputs]
        targets = ", ".join(self.name(output) for output in node.outputs)
        if isinstance(op, Elemwise):
            yield f"{targets} = {self._element(node, arguments)}"
        elif isinstance(op, _RELABELLINGS) and is_number(node.inputs[0]):
            yield f"{targets} = {numpy_type(node.outputs[0])}({arguments[0]})"
        elif isinstance(op, Shape_i) and not is_number(node.inputs[0]):
            yield f"{targets} = {arguments[0]}.shape[{op.i}]"
        elif isinstance(op, MakeVector) and len(arguments) > 1:
            yield f"{targets} = np.empty({len(arguments)}, {numpy_type(node.outputs[0])})"
            yield from (f"{targets}[{i}] = {item}" for i, item in enumerate(arguments))
        else:
            boxed = [
                f"np.full({(1,) * item.ndim}, {name}, {numpy_type(item)})"
                if is_number(item) and isinstance(item.type, TensorType)
                else name
                for item, name in zip(node.inputs, arguments, strict=True)
            ]
            results = [self._new_name() for _ in node.outputs]
            yield f"{', '.join(results)} = {self._call(node, boxed)}"
            for output, result in zip(node.outputs, results, strict=True):
                unbox = ".item()" if is_number(output) else ""
                yield f"{self.name(output)} = {result}{unbox}"

    def _loop(self, group: list[Apply]) -> Iterator[str]:
        pattern = _loop_pattern(group[0]) or ()
        counters = {axis: self._new_name() for axis, single in enumerate(pattern) if not single}
        made = {output for node in group for output in node.outputs}
        read = [v for node in group for v in node.inputs if v not in made and not is_number(v)]
        read = list(dict.fromkeys(read))

        def at(variable: Variable) -> str:
            axes = enumerate(variable.type.broadcastable)
            return f"{self.name(variable)}[{', '.join('0' if s else counters[a] for a, s in axes)}]"

        lengths = [
            [f"{self.name(v)}.shape[{axis}]" for v in read if not v.type.broadcastable[axis]] or ["1"]
            for axis in range(len(pattern))
        ]
        if unequal := [f"({other} != {first})" for first, *rest in lengths for other in rest]:
            yield f"if {' | '.join(unequal)}: return 1"
        shape = "".join(f"{first}, " for first, *_ in lengths)

        element = {variable: self._new_name() for variable in read}
        body = [f"{name} = {at(variable)}" for variable, name in element.items()]
        for node in group:
            arguments = [element.get(item) or self.name(item) for item in node.inputs]
            if isinstance(node.op, Sum):
                yield f"{self.name(node.outputs[0])} = 0.0"
                body += [f"{self.name(node.outputs[0])} += {arguments[0]}"]
                continue
            element.update({output: self._new_name() for output in node.outputs})
            body += [f"{', '.join(element[v] for v in node.outputs)} = {self._element(node, arguments)}"]
            for output in node.outputs:
                if not self._readers[output] <= set(group):
                    yield f"{self.name(output)} = np.empty(({shape}), {numpy_type(output)})"
                    body += [f"{at(output)} = {element[output]}"]
        for depth, (axis, counter) in enumerate(counters.items()):
            yield f"{'    ' * depth}for {counter} in range({lengths[axis][0]}):"
        yield from (f"{'    ' * len(counters)}{line}" for line in body)
