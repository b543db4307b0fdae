"""PyTensor graphs evaluated in NumPy, for many draws at once, with nothing to compile.

Derived quantities and predictions are needed once per draw, not once per leapfrog step. Array
arithmetic over all draws takes milliseconds, where compiling the same graph takes seconds. A graph
that `fence` does not list is evaluated by PyMC instead.
"""

import contextlib
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.replace import vectorize_graph
from pytensor.graph.traversal import graph_inputs, toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomGeneratorType
from pytensor.tensor.type import TensorType
from scipy import special

from epibayes.compiling import by_pymc, fence
from epibayes.compiling.graphs import built_apart, untraced
from epibayes.compiling.ops import KernelOp
from epibayes.compiling.stabilising import LostDigits, stable, watches

Values = Mapping[Variable, Any]


class Steps:
    """A graph's operations, run one by one just as they are written.

    If they are `watched`, one that a stable form would improve on raises `LostDigits`.
    """

    def __init__(
        self, inputs: Sequence[Variable], outputs: Sequence[Variable], watched: bool = False
    ) -> None:
        self._inputs, self._outputs = list(inputs), list(outputs)
        self._roots = [v for v in graph_inputs(outputs, blockers=inputs) if v not in self._inputs]
        self._nodes = list(toposort(outputs, blockers=inputs))
        for node in self._nodes:
            node.op.prepare_node(node, None, None, "py")
        self._watches = watches(self._nodes) if watched else {}
        # With a row for every draw, values that are kept past their last use fill the memory.
        self._last_use = {item: node for node in self._nodes for item in node.inputs}
        self._last_use.update(dict.fromkeys(self._outputs))

    def __call__(self, *inputs: Any, rng: np.random.Generator | None = None) -> list[Any]:
        """Evaluate the outputs. `rng` replaces the graph's own random generators."""
        known = {root: _root_value(root, rng) for root in self._roots}
        known.update(zip(self._inputs, inputs, strict=True))
        with np.errstate(all="ignore"):  # the branch that a switch discards may overflow
            for node in self._nodes:
                results = _apply(node, values := [known[item] for item in node.inputs])
                if any(lost(values, results[0]) for lost in self._watches.get(node, ())):
                    raise LostDigits
                for output, result in zip(node.outputs, results, strict=True):
                    known.setdefault(output, result)
                for item in node.inputs:
                    if self._last_use[item] is node:
                        known.pop(item, None)
        return [known[output] for output in self._outputs]


def _root_value(root: Variable, rng: np.random.Generator | None) -> Any:
    if isinstance(root, Constant):
        return root.data
    if rng is not None and isinstance(root.type, RandomGeneratorType):
        return rng.spawn(1)[0]
    return root.get_value(borrow=True)


def _apply(node: Any, inputs: list[Any]) -> Sequence[Any]:
    op = node.op
    if isinstance(op, OpFromGraph):  # its own `perform` would compile the inner graph
        return Steps(op.inner_inputs, op.inner_outputs)(*inputs)
    if getattr(op, "can_be_replaced_by_ninf", False):  # as PyMC compiles a parameter's check
        return [inputs[0] if all(inputs[1:]) else np.full(np.shape(inputs[0]), -np.inf)]
    if isinstance(op, Blockwise) and isinstance(op.core_op, KernelOp) and op.batch_ndim(node) == 1:
        return op.core_op.for_rows(*inputs) or _kernel_by_row(op.core_op.kernel, inputs)
    if type(op).__name__ == "TruncatedNormalRV":
        return inputs[0], _truncated_normal(*inputs)
    cells: list[list[Any]] = [[None] for _ in node.outputs]
    op.perform(node, inputs, cells)
    return [cell[0] for cell in cells]


def _truncated_normal(rng: Any, size: Any, mean: Any, sd: Any, lower: Any, upper: Any) -> Any:
    """Invert the CDF. SciPy's sampler imports JAX, where ArviZ has announced it, for seconds."""
    below, above = np.broadcast_arrays((lower - mean) / sd, (upper - mean) / sd)
    side = np.where(below > 0, -1, 1)  # the left tail keeps its digits
    share = rng.random(below.shape if size is None else tuple(size))
    ends = (
        np.log(share) + special.log_ndtr(side * below),
        np.log1p(-share) + special.log_ndtr(side * above),
    )
    return np.asarray(
        np.clip(mean + sd * side * special.ndtri_exp(np.logaddexp(*ends)), lower, upper)
    )


def _kernel_by_row(kernel: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    arguments = kernel.convert(*(item[0] for item in inputs))
    varying = [(i, item) for i, item in enumerate(inputs) if len(item) > 1]
    run, rows = kernel.run, []
    for row in range(max(map(len, inputs))):
        for position, item in varying:
            arguments[position] = item[row]
        rows.append(run(*arguments))
    return [np.array(column) for column in zip(*rows, strict=True)]


class Program:
    """A graph made ready to be evaluated many times."""

    def __init__(self, inputs: Sequence[Variable], outputs: Sequence[Variable]) -> None:
        self._inputs, self._outputs = inputs, outputs
        is_listed = not fence.obstacle(outputs, inputs)
        self._run = Steps(inputs, outputs, watched=True) if is_listed else self._by_pymc()

    def _by_pymc(self) -> Any:
        return by_pymc.Function(self._inputs, self._outputs, by_pymc.STABLE)

    def __call__(self, *inputs: Any, rng: np.random.Generator | None = None) -> list[Any]:
        """Evaluate the outputs. `rng` replaces the graph's own random generators."""
        try:
            return self._run(*inputs, rng=rng)
        except LostDigits:
            outputs = stable(self._inputs, self._outputs)
            is_listed = not fence.obstacle(outputs, self._inputs)
            self._run = Steps(self._inputs, outputs) if is_listed else self._by_pymc()
        return self._run(*inputs, rng=rng)


def evaluate(
    outputs: Sequence[Variable], values: Values | None = None, rng: Any = None
) -> list[Any]:
    """Evaluate `outputs` once, with some variables set to `values`."""
    values = values or {}
    return Program(list(values), outputs)(*values.values(), rng=rng)


def _ready_for_rows(
    outputs: Sequence[Variable], inputs: list[Variable], zero: Variable
) -> list[Variable]:
    """Replace checks, which would run a row at a time, and give each row its own random numbers.

    A parameter's check gives -inf, as in PyMC. The others are of lengths, which NumPy checks too.
    `zero` will have a row for each draw, and so will whatever it is added to.
    """
    new: dict[Variable, Variable] = {}
    for node in toposort(outputs, blockers=inputs):
        items = [new.get(item, item) for item in node.inputs]
        if getattr(node.op, "can_be_replaced_by_ninf", False):
            valid = functools.reduce(pt.and_, map(pt.as_tensor_variable, items[1:]))
            new[node.outputs[0]] = pt.switch(valid, items[0], -np.inf).astype(items[0].dtype)
        elif isinstance(node.op, CheckAndRaise):
            new[node.outputs[0]] = items[0]
        elif isinstance(node.op, RandomVariable) and not any(
            (node.op.ndim_supp, *node.op.ndims_params)
        ):
            # A size of its own would leave no room for the rows, so the parameters carry it.
            rng, size, *parameters = items
            if isinstance(size.type, TensorType) and parameters:
                parameters[0] = pt.broadcast_to(parameters[0], size)
            parameters[:1] = [first + zero for first in parameters[:1]]
            make = functools.partial(node.op.make_node, rng, None)
            made = built_apart(lambda *given, make=make: make(*given).outputs, *parameters)
            new.update(zip(node.outputs, made, strict=True))
        elif any(item in new for item in node.inputs):
            new.update(zip(node.outputs, node.clone_with_new_inputs(items).outputs, strict=True))
    return [new.get(output, output) for output in outputs]


@untraced
def evaluate_draws(outputs: Sequence[Variable], draws: Values, rng: Any = None) -> list[np.ndarray]:
    """Evaluate `outputs` for every row of the arrays in `draws`; the results have those rows."""
    if not fence.obstacle(outputs, list(draws)):
        try:
            with contextlib.suppress(LostDigits):
                return _all_rows_at_once(outputs, draws, rng, watched=True)
            if not fence.obstacle(rewritten := stable(list(draws), outputs), list(draws)):
                return _all_rows_at_once(rewritten, draws, rng, watched=False)
        except Exception:
            # The fault may lie in taking all rows at once, unless NumPy has refused to draw.
            roots = graph_inputs(outputs, blockers=draws)
            if any(isinstance(root.type, RandomGeneratorType) for root in roots):
                raise
    return by_pymc.evaluate_draws(outputs, draws, rng)


def _all_rows_at_once(
    outputs: Sequence[Variable], draws: Values, rng: Any, watched: bool
) -> list[np.ndarray]:
    rows = len(next(iter(draws.values())))
    zero = pt.scalar(dtype="int8")
    draws = {**draws, zero: np.zeros(rows)}
    batched = {
        variable: pt.tensor(dtype=variable.dtype, shape=(None, *variable.type.shape))
        for variable in draws
    }
    for_rows = vectorize_graph(_ready_for_rows(outputs, list(draws), zero), batched)
    arrays = [np.asarray(value, dtype=variable.dtype) for variable, value in draws.items()]
    results = Steps(list(batched.values()), for_rows, watched)(*arrays, rng=rng)
    return [
        np.broadcast_to(result, (rows, *np.shape(result)[np.ndim(result) - output.ndim :])).copy()
        for output, result in zip(outputs, results, strict=True)
    ]
