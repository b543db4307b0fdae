"""Separating a graph's structure from its data, so that one compilation serves all data."""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any, TypeVar, cast

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.compile.ops import TypeCastingOp, ViewOp
from pytensor.gradient import NullTypeGradError
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.replace import clone_replace
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import toposort
from pytensor.scalar import Exp, ScalarConstant
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.rewriting.basic import register_specialize
from pytensor.tensor.type import TensorType
from pytensor.tensor.variable import TensorConstant

from epibayes.compiling import fence
from epibayes.compiling.kernels import sources
from epibayes.compiling.ops import KernelOp
from epibayes.errors import OptionError, first_line

Function = TypeVar("Function", bound=Callable[..., Any])


class NoGradient(OptionError):
    """A graph holds an operation that cannot be differentiated."""


class Data(TypeCastingOp):
    """Hides a constant's value and shape until PyMC itself compiles the graph.

    A shared variable would hide them too, but nutpie takes minutes to compile a model with fifty
    of those. Each has a serial number, so that two that happen to be equal are never merged.
    """

    __props__ = ("serial",)
    epibayes_listed = True
    _serials = itertools.count()

    def __init__(self) -> None:
        self.serial = next(self._serials)

    def make_node(self, constant: Constant) -> Apply:
        """Return an output of the same type, with no known lengths."""
        return Apply(
            self, [constant], [pt.tensor(dtype=constant.dtype, shape=[None] * constant.ndim)]
        )

    def do_constant_folding(self, graph: FunctionGraph, node: Apply) -> bool:
        """Stay hidden from the rewrites with which PyMC builds a log density."""
        return False


@register_specialize
@node_rewriter([Data])
def _reveal(graph: FunctionGraph, node: Apply) -> list[Variable]:
    return node.inputs


def untraced(function: Function) -> Function:
    """Keep PyTensor from recording the stack for each node, a third of the cost of a graph."""

    @functools.wraps(function)
    def run(*arguments: Any, **keywords: Any) -> Any:
        with pytensor.config.change_flags(traceback__limit=0):
            return function(*arguments, **keywords)

    return cast(Function, run)


def built_apart(build: Callable[..., list[Variable]], *inputs: Any) -> list[Variable]:
    """Build a graph on stand-ins for its inputs, and then put those in.

    A random node infers the shape of everything above it, which in a large model is slow.
    """
    real = [pt.as_tensor_variable(item) for item in inputs]
    stand_ins = [item.type() for item in real]
    return substituted(build(*stand_ins), dict(zip(stand_ins, real, strict=True)))


def substituted(
    outputs: Sequence[Variable], values: Mapping[Variable, Variable], kept: Sequence[Variable] = ()
) -> list[Variable]:
    """Replace some variables. What is `kept`, or depends on none of them, is not copied."""
    memo = {**values, **{variable: variable for variable in kept}}
    for node in toposort(outputs, blockers=memo):
        inputs = [memo.get(item, item) for item in node.inputs]
        if inputs != node.inputs:
            for old, new in zip(
                node.outputs, node.clone_with_new_inputs(inputs).outputs, strict=True
            ):
                memo.setdefault(old, new)
    return [memo.get(output, output) for output in outputs]


def total(terms: Iterable[Variable]) -> Variable:
    """Return the sum of every element of the terms."""
    # One of pymc.dims gives up its labels as `values`.
    return pt.add(*(getattr(term, "values", term).sum() for term in terms))


def with_slopes(output: Variable, free: Sequence[Variable]) -> list[Variable]:
    """Return a scalar and its gradients, made stable first as PyMC does."""
    # A Potential's copy of a variable equals the likelihood's only once both are rewritten.
    (output,) = merged([pm.pytensorf.rewrite_pregrad(output)], free)
    try:
        return [output, *pytensor.grad(output, list(free), disconnected_inputs="ignore")]
    except (NotImplementedError, NullTypeGradError) as error:
        raise NoGradient(
            f"NUTS needs a gradient, and a part of this model has none: {first_line(error)}. Use "
            'sampler="metropolis".'
        ) from error


def as_data(value: Any) -> Variable:
    """Put a number or an array in a graph as data, which our compiled code does not depend on."""
    return Data()(pt.constant(np.array(value)))


def lift_data(
    output: Variable, free: Sequence[Variable]
) -> tuple[Variable, dict[Variable, Variable]]:
    """Replace each largest part of the graph that depends on data alone with a new input.

    Normalising constants and index arithmetic then run once a data set, not once a gradient,
    and need no compiling.

    Returns
    -------
    output : Variable
        The graph in terms of `free` and the new inputs.
    lifted : dict
        For each new input, the part that it stands for.
    """
    # Merged first: equal parts would get an input each, and could then never be merged.
    (output,) = merged([output], free)
    varying, constant = set(free), set()
    nodes = list(toposort([output], blockers=free))
    for node in nodes:
        if any(item in varying for item in node.inputs):
            varying.update(node.outputs)
        elif isinstance(node.op, Data):
            continue
        elif all(isinstance(item, Constant) or item in constant for item in node.inputs):
            constant.update(node.outputs)

    inputs: dict[Variable, Variable] = {}

    def lift(variable: Variable) -> None:
        if isinstance(variable, Constant) or variable in constant or variable in inputs:
            return
        if isinstance(variable.type, TensorType) and not _is_exponential(variable):
            shape = [1 if length == 1 else None for length in variable.type.shape]
            inputs[variable] = pt.tensor(dtype=variable.dtype, shape=shape)
        elif variable.owner:  # or an index or a slice: look for the arrays that it is made of
            for item in variable.owner.inputs:
                lift(item)

    for node in nodes:
        if node.outputs[0] in varying:
            for item in node.inputs:
                if item not in varying:
                    lift(item)
    # Not strict, so that lengths that were known are forgotten.
    lifted = clone_replace(output, inputs, rebuild_strict=False)
    return lifted, {new: old for old, new in inputs.items()}


def merged(outputs: Sequence[Variable], free: Sequence[Variable] = ()) -> list[Variable]:
    """Let equal nodes be one.

    PyMC copies a transform's inputs for each use, and PyTensor's own merge leaves some copies.
    """
    same: dict[Variable, Variable] = {}
    known: dict[Any, Any] = {}
    for node in toposort(outputs, blockers=free):
        is_data = isinstance(node.op, Data)  # whose serial number says which it is
        for item in () if is_data else node.inputs:
            if isinstance(item, TensorConstant | ScalarConstant) and item not in same:
                same[item] = known.setdefault(item.signature(), item)
        inputs = [same.get(item, item) for item in node.inputs]
        if (key := node.op if is_data else (node.op, *inputs)) not in known:
            known[key] = node if inputs == node.inputs else node.clone_with_new_inputs(inputs)
        same.update(zip(node.outputs, known[key].outputs, strict=True))
    return [same.get(output, output) for output in outputs]


def _is_exponential(variable: Variable) -> bool:
    """Say whether it is an exp, which rewrites such as that of log(exp(a) + exp(b)) must see."""
    while variable.owner and isinstance(variable.owner.op, DimShuffle | ViewOp):
        variable = variable.owner.inputs[0]
    return isinstance(variable.owner and getattr(variable.owner.op, "scalar_op", None), Exp)


def kernel_ops(outputs: Sequence[Variable]) -> list[KernelOp]:
    """List the operations whose kernels must be linked before the graph's code is loaded."""
    return [node.op for node in toposort(outputs) if isinstance(node.op, KernelOp)]


def fingerprint(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> tuple[str, ...] | None:
    """Describe what a graph computes; None if it holds anything that is not listed."""
    if fence.obstacle(outputs):
        return None
    lines = tuple(_describe(inputs, outputs))
    return None if "" in lines else lines


def _describe(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> Iterator[str]:
    names = {variable: f"in{i}" for i, variable in enumerate(inputs)}

    def name(variable: Variable) -> str:
        if not isinstance(variable, Constant):
            return names[variable]
        data: Any = variable.data
        content = (data.shape, data.tobytes()) if isinstance(data, np.ndarray) else data
        return repr((variable.type, content))

    yield repr([variable.type for variable in inputs])
    for position, node in enumerate(toposort(outputs, blockers=inputs)):
        names.update({output: f"{position}.{i}" for i, output in enumerate(node.outputs)})
        yield from _describe_op(node.op)
        yield repr(([name(item) for item in node.inputs], [out.type for out in node.outputs]))
    yield repr([name(output) for output in outputs])


def _describe_op(op: Any) -> Iterator[str]:
    # A check's message names a parameter and changes nothing that is computed.
    keys = [key for key in getattr(op, "__props__", ()) if key != "msg"]
    if isinstance(op, KernelOp):
        for kernel in (op.kernel, *op.gradient_kernels):
            yield kernel.key or ""
        yield from filter(None, (type(op).__name__, *sources(type(op).__module__)))  # its pullback
    elif isinstance(op, HasInnerGraph):
        yield f"{type(op)} {op}"
        yield from _describe(op.inner_inputs, op.inner_outputs)
    elif inner := getattr(op, "scalar_op", None) or getattr(op, "core_op", None):
        yield f"{type(op)} {op} {getattr(op, 'axis', '')} {getattr(op, 'acc_dtype', '')}"
        yield from _describe_op(inner)
    else:
        yield f"{type(op)} {[str(getattr(op, key)) for key in keys] or op}"
