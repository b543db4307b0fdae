"""Graphs read by the names of a model's variables, which outlast a copy such as ``pm.do`` makes."""

import hashlib
import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.abstract import MeasurableOp
from pytensor.compile.ops import TypeCastingOp
from pytensor.graph.basic import Constant, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.shape import SpecifyShape
from scipy import sparse

from epibayes.compiling.graphs import substituted

_ADDRESS = re.compile(r"0x[0-9a-f]+")


def named_in(graphs: Sequence[Variable], names: Collection[str]) -> list[Any]:
    """Return the random variables and the data in `graphs` that have one of these names."""
    named = (item for item in ancestors(graphs) if item.name in names)
    return [v for v in named if v.owner is None or isinstance(v.owner.op, MeasurableOp)]


def repointed(graph: Any, sources: Mapping[str, Any]) -> Any:
    """Return `graph` with `sources` in place of its random variables and data of those names."""
    found = named_in([graph], sources)
    new = {old: sources[old.name] for old in found if old is not sources[old.name]}
    new = {old: old.type.filter_variable(pt.cast(item, old.dtype)) for old, item in new.items()}
    return substituted([graph], new, kept=[item for item in found if item not in new])[0]


def digests(roots: Mapping[Any, Variable], leaves: Mapping[Variable, str]) -> dict[Any, str]:
    """Hash how each root is computed from the `leaves`, which count by their names alone.

    The hashes are the same in any process. They do not see the Python code within an operation.
    """
    known, ops = dict(leaves), {}

    def used(variable: Any) -> str:
        return known.get(variable) or _hash(_content(variable))

    def defined(variable: Any) -> str:
        if (node := variable.owner) is None:
            return _hash(_content(variable))
        if isinstance(node.op, TypeCastingOp | SpecifyShape):  # a copy adds these, and drops them
            return used(node.inputs[0])
        if id(node.op) not in ops:
            ops[id(node.op)] = _operation(node.op)
        return _hash([ops[id(node.op)], variable.index, *map(used, node.inputs)])

    inputs = [item for root in roots.values() if root.owner for item in root.owner.inputs]
    for node in toposort(inputs, blockers=leaves):
        known.update({output: defined(output) for output in node.outputs if output not in leaves})
    return {name: defined(root) for name, root in roots.items()}


def _hash(parts: Any) -> str:
    return hashlib.sha256(repr(parts).encode()).hexdigest()[:32]


def _operation(op: Any) -> list[Any]:
    parts: list[Any] = [type(op).__name__, _ADDRESS.sub("", str(op))]
    if isinstance(op, HasInnerGraph):
        inputs = {item: str(place) for place, item in enumerate(op.inner_inputs)}
        parts.append(digests(dict(enumerate(op.inner_outputs)), inputs))
    return parts


def _content(variable: Any) -> Any:
    is_held = isinstance(variable, Constant) or hasattr(variable, "get_value")
    if not is_held or isinstance(variable.type, RandomType):
        return str(variable.type)
    value = variable.data if isinstance(variable, Constant) else variable.get_value(borrow=True)
    array = np.asarray(value.toarray() if sparse.issparse(value) else value)
    if array.dtype.hasobject:
        return _ADDRESS.sub("", repr(value))
    with np.errstate(all="ignore"):  # the last digits of a float differ between processors
        return array.shape, (array.astype("f4") if array.dtype.kind == "f" else array).tobytes()
