"""The differential equations of `Compartments` as a differentiable PyTensor graph."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import Op
from pytensor.graph.rewriting.basic import node_rewriter
from pytensor.graph.traversal import graph_inputs
from pytensor.tensor.rewriting.basic import register_specialize
from pytensor.tensor.type import TensorType

from epibayes.compiling.graphs import as_data
from epibayes.compiling.kernels import Kernel
from epibayes.compiling.ops import KernelOp
from epibayes.dynamics.compartments import Compartments
from epibayes.dynamics.ode import sunode_solver
from epibayes.dynamics.ode.dormand_prince import solver_kernel
from epibayes.dynamics.schedule import Schedule
from epibayes.errors import check_choice


class Solve(KernelOp):
    """Values, sensitivities and slopes of one system; see `dormand_prince.SIGNATURE`."""

    __props__ = ("compartments", "counted")
    gufunc_signature = "(f),(c),(s,p),(i),(b),(s,j),(t),(w)->(t,n),(t,k,n),(u,n)"

    def __init__(self, compartments: Compartments, counted: tuple[str, ...]) -> None:
        self.compartments, self.counted = compartments, counted

    @property
    def kernel(self) -> Kernel:
        """The solver of this system."""
        return solver_kernel(self.compartments, self.counted)

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradients in the free and fixed inputs and in the output times."""
        gradients = [grad_not_implemented(self, i, item) for i, item in enumerate(inputs)]
        if all(isinstance(item.type, DisconnectedType) for item in cotangents[1:]):
            _, sensitivities, slopes = self(*inputs[:-1], [1])
            gradients[0] = (sensitivities * cotangents[0][:, None, :]).sum(axis=(0, 2))
            # This larger solve is dropped unless a gradient in data is asked for.
            every = self(pt.concatenate(inputs[:2]), np.zeros(0), *inputs[2:-1], [1])[1]
            of_fixed = every[:, inputs[0].shape[0] :]
            gradients[1] = (of_fixed * cotangents[0][:, None, :]).sum(axis=(0, 2))
            gradients[6] = (slopes * cotangents[0]).sum(axis=1)
        return gradients


class SolveWithSunode(Op):
    """`Solve`, by sunode. Each evaluation goes through Python."""

    __props__ = ("compartments", "counted")
    gufunc_signature, pullback, L_op = Solve.gufunc_signature, Solve.pullback, Solve.L_op
    calls_python = True

    def __init__(self, compartments: Compartments, counted: tuple[str, ...]) -> None:
        sunode_solver.require_sunode()
        self.compartments, self.counted = compartments, counted

    def make_node(self, *inputs: Any) -> Apply:
        """Take the inputs and outputs of `Solve`."""
        like = Solve(self.compartments, self.counted).make_node(*inputs)
        return Apply(self, like.inputs, [output.type() for output in like.outputs])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Sequence[list[Any]]) -> None:
        """Solve."""
        results = sunode_solver.solve(self.compartments, self.counted, *inputs)
        for cell, value in zip(outputs, results, strict=True):
            cell[0] = value


SOLVERS: dict[str, Any] = {"builtin": Solve, "sunode": SolveWithSunode}


@register_specialize
@node_rewriter([Solve, SolveWithSunode])
def _solve_once(graph: Any, node: Any) -> dict[Any, Any] | None:
    """Take the values from the solve that the gradient needs anyway."""
    if not isinstance(node.inputs[-1], Constant) or node.inputs[-1].data[0]:
        return None
    for other, _ in graph.clients[node.inputs[0]]:
        if other is not node and other.op == node.op and other.inputs[:-1] == node.inputs[:-1]:
            return {node.outputs[0]: other.outputs[0]}
    return None


@dataclass(frozen=True)
class Ode:
    """An initial-value problem that starts at time 0, as `ops.solve_ode` has checked it.

    Attributes
    ----------
    compartments : Compartments
    parameters : mapping
        A value for each parameter of the rates, per day: a scalar, or one value a period for a
        parameter that the schedule changes.
    initial : mapping
        People in each state at time 0. A state that is left out is empty.
    population : number or tensor
        ``N`` in the rates.
    schedule : Schedule
        When parameters change and people are introduced.
    counted : sequence of str
        Flows whose running totals are wanted.
    solver : {"builtin", "sunode"}
    """

    compartments: Compartments
    parameters: Mapping[str, Any]
    initial: Mapping[str, Any]
    population: Any
    schedule: Schedule = field(default_factory=Schedule)
    counted: Sequence[str] = ()
    solver: str = "builtin"

    def solve(self, times: Any) -> dict[str, Any]:
        """Return each state and running total, in people, at `times` (days, in rising order).

        What a failed solve did not reach is NaN, and so is what rests on an input out of range.
        """
        check_choice("solver", self.solver, SOLVERS)
        solve = SOLVERS[self.solver](self.compartments, tuple(self.counted))
        values = solve(*self._inputs(), times, [0])[0]
        names = (*self.compartments.states, *self.counted)
        return {name: values[:, i] for i, name in enumerate(names)}

    def _inputs(self) -> list[Any]:
        compartments, schedule = self.compartments, self.schedule
        rates = [
            self.parameters[name][period] if name in schedule.changes else self.parameters[name]
            for name, period in schedule.entries(compartments)
        ]
        initial = [self.initial.get(state, 0.0) for state in compartments.states]
        scalars = [
            pt.as_tensor_variable(value).astype("float64")
            for value in (*rates, self.population, *initial)
        ]
        is_fixed = np.array([is_data(value) for value in scalars])
        order = np.argsort(is_fixed, kind="stable")
        place = np.argsort(order)
        free = [scalars[i] for i in order if not is_fixed[i]]
        fixed = [scalars[i] for i in order if is_fixed[i]]
        return [
            pt.stack(free) if free else np.zeros(0),
            pt.stack(fixed) if fixed else np.zeros(0),
            as_data(place[schedule.slots(compartments)]),
            as_data(place[len(rates) + 1 :]),
            as_data(schedule.times),
            as_data(schedule.jumps(compartments)),
        ]


def is_data(value: Any) -> bool:
    """Whether a tensor rests on constants and data alone."""
    return all(
        isinstance(root, Constant)
        or (isinstance(root, SharedVariable) and isinstance(root.type, TensorType))
        for root in graph_inputs([value])
    )
