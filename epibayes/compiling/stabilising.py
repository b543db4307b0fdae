"""PyTensor's rewrites that keep log(1 - sigmoid(x)) and the like exact, for the interpreter.

They take longer than evaluating most graphs for all draws. So a graph is first run as it is
written, with a watch on the steps that they could improve, and is rewritten if one loses digits.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import optdb
from pytensor.graph.basic import Apply, Constant, Variable
from pytensor.graph.fg import FunctionGraph
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.graph.rewriting.db import RewriteDatabaseQuery
from pytensor.tensor.elemwise import DimShuffle, Elemwise

from epibayes.compiling.graphs import substituted

# These overflow, or round to a limit, where the expression around them need not.
_SATURATING = {"Exp", "Expm1", "Sigmoid", "Softplus", "Softmax", "Erf", "Erfc"}
_PASSING = {"DimShuffle", "ViewOp", "Identity", "Cast", "Second", "Neg", "Reciprocal", "Sum"}
_PASSING |= {"Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"}
_LOSS = 1e-6  # six digits of sixteen

Watch = Callable[[Sequence[Any], Any], Any]  # from a step's inputs and result to whether it lost


class LostDigits(Exception):
    """A watched step overflowed, or lost digits."""


def _is_not_finite(inputs: Sequence[Any], result: Any) -> Any:
    return not np.isfinite(result).all()


def _nears_zero(inputs: Sequence[Any], result: Any) -> Any:
    return not np.isfinite(result).all() or np.any(result < np.log(_LOSS))


def _cancels(inputs: Sequence[Any], result: Any) -> Any:
    return any(np.any(abs(result) < _LOSS * abs(item)) for item in inputs)


def _absorbs(inputs: Sequence[Any], result: Any) -> Any:
    near_one = abs(result - 1) < _LOSS
    return any(np.any(near_one & (item != 0) & (abs(item) < _LOSS)) for item in inputs)


def _name(node: Apply) -> str:
    return type(node.op.scalar_op if isinstance(node.op, Elemwise) else node.op).__name__


def watches(nodes: Sequence[Apply]) -> dict[Apply, list[Watch]]:
    """Find the steps of forms such as log(exp(x)), 1 - exp(x), log(1 + x) and exp(x) / exp(y)."""
    saturating, constant = set[Variable](), set[Variable]()
    shifted: dict[Variable, Apply] = {}  # a sum with a constant, and the step that made it
    found: dict[Apply, list[Watch]] = {}
    for node in nodes:
        name, result = _name(node), node.outputs[0]
        varying = [v for v in node.inputs if not isinstance(v, Constant) and v not in constant]
        saturated, has_constant = sum(v in saturating for v in varying), varying != node.inputs
        is_sum, is_product = name in ("Add", "Sub"), name in ("Mul", "TrueDiv")
        if not varying:
            constant.update(node.outputs if name != "Data" else ())
            continue
        if name == "Log" and varying[0] in shifted:
            found.setdefault(shifted[varying[0]], []).append(_absorbs)
        if saturated and name in ("Log", "Log1p"):
            found[node] = [_is_not_finite if name == "Log" else _nears_zero]
        elif saturated and is_sum and (has_constant or saturated > 1):
            found[node] = [_cancels]
        elif saturated > 1 and is_product:
            found[node] = [_is_not_finite]
        passes = name in _PASSING or ((is_sum or is_product) and saturated == len(varying))
        if name in _SATURATING or (saturated and passes):
            saturating.add(result)
        if is_sum and has_constant:
            shifted[result] = node
        elif name in _PASSING and varying[0] in shifted:
            shifted[result] = shifted[varying[0]]
    return found


@node_rewriter([DimShuffle])
def _shuffle_first(graph: FunctionGraph, node: Apply) -> list[Variable] | None:
    """Bring a sigmoid next to its log. PyTensor does so only if nothing else reads the sigmoid."""
    inner = node.inputs[0].owner
    if inner and isinstance(inner.op, Elemwise) and _name(inner) in _SATURATING:
        return [inner.op(node.op(inner.inputs[0]))]
    return None


@pytensor.config.change_flags(cxx="")  # or PyTensor 2 runs a C compiler to fold each constant
def stable(inputs: Sequence[Variable], outputs: Sequence[Variable]) -> list[Variable]:
    """Return the outputs as PyMC would compute them, as graphs of the same inputs."""
    stand_ins = {item: item.type() for item in inputs}
    apart = substituted(outputs, stand_ins)
    graph = FunctionGraph(outputs=apart, copy_inputs=False, copy_orphans=False)
    # Without the shape feature, PyTensor 2 rewrites some shapes for ever.
    first = ["merge", "ShapeOpt", "canonicalize", "local_check_parameter_to_ninf_switch"]
    optdb.query(RewriteDatabaseQuery(first)).rewrite(graph)
    in2out(_shuffle_first).rewrite(graph)
    optdb.query(RewriteDatabaseQuery(["stabilize", "specialize", "UnShapeOpt"])).rewrite(graph)
    return substituted(graph.outputs, {stand_in: item for item, stand_in in stand_ins.items()})
