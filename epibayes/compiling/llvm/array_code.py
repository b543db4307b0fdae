"""LLVM code for PyTensor's common array operations, by the name of their class.

Each function takes the emitter, the node, and its inputs as arrays. It returns the outputs, or
None, before emitting anything, for a form that it leaves to PyTensor.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from pytensor.graph.basic import Apply, Constant
from pytensor.tensor.subtensor import indices_from_subtensor

from epibayes.compiling.fence import picks_rows
from epibayes.compiling.llvm.emitter import Array, Emitter
from epibayes.compiling.llvm.scalar_code import SCALAR_CODE

Outputs = list[Array] | None
ARRAY_CODE: dict[str, Callable[..., Outputs]] = {}


def _code_for(*names: str) -> Callable[[Any], Any]:
    return lambda function: ARRAY_CODE.update(dict.fromkeys(names, function)) or function


def _vector(code: Emitter, dtype: str, items: list[Any]) -> Array:
    vector = code.empty(dtype, [len(items)])
    for position, item in enumerate(items):
        code.put(vector, [position], item)
    return vector


def _broadcast(code: Emitter, array: Array, variable: Any, shape: list[Any]) -> Array:
    strides = [0] * (len(shape) - variable.ndim)
    for axis, single in enumerate(variable.type.broadcastable):
        if not single:
            code.require_equal(array.shape[axis], shape[len(strides)])
        strides.append(0 if single else array.strides[axis])
    return Array(array.start, array.dtype, shape, strides)


def _within(code: Emitter, position: Any, length: Any) -> Any:
    position = (position < 0).choose(position + length, position)
    code.require((position >= 0) & (position < length))
    return position


def _part(code: Emitter, array: Array, axis: int, start: Any, length: Any) -> Array:
    corner = [start if other == axis else 0 for other in range(len(array.shape))]
    shape = [length if other == axis else old for other, old in enumerate(array.shape)]
    return Array(code.address(array, corner), array.dtype, shape, array.strides)


@_code_for("ScalarFromTensor", "TensorFromScalar", "ViewOp", "DeepCopyOp")
def _same(code: Emitter, node: Apply, array: Array) -> Outputs:
    return [array]


@_code_for("CheckAndRaise", "Assert", "CheckParameterValue")
def _checked(code: Emitter, node: Apply, array: Array, *conditions: Array) -> Outputs:
    for condition in conditions:
        code.require(code.get(condition, []))
    return [array]


@_code_for("SpecifyShape")
def _specified(code: Emitter, node: Apply, array: Array, *lengths: Any) -> Outputs:
    for found, wanted in zip(array.shape, lengths, strict=True):
        if isinstance(wanted, Array):
            code.require_equal(found, code.get(wanted, []))
    return [array]


@_code_for("Shape_i")
def _length(code: Emitter, node: Apply, array: Array) -> Outputs:
    return [code.filled("int64", [], lambda _: array.shape[node.op.i])]


@_code_for("Shape")
def _shape(code: Emitter, node: Apply, array: Array) -> Outputs:
    return [_vector(code, "int64", array.shape)]


@_code_for("MakeVector")
def _stacked(code: Emitter, node: Apply, *items: Array) -> Outputs:
    return [_vector(code, node.outputs[0].dtype, [code.get(item, []) for item in items])]


@_code_for("DimShuffle")
def _shuffled(code: Emitter, node: Apply, array: Array) -> Outputs:
    order = node.op.new_order
    for axis in node.op.drop:
        code.require_equal(array.shape[axis], 1)
    shape = [1 if axis == "x" else array.shape[axis] for axis in order]
    if array.contiguous and list(node.op.shuffle) == sorted(node.op.shuffle):
        return [code.wrap(array.start, array.dtype, shape)]
    strides = [0 if axis == "x" else array.strides[axis] for axis in order]
    return [Array(array.start, array.dtype, shape, strides)]


@_code_for("Reshape")
def _reshaped(code: Emitter, node: Apply, array: Array, lengths: Array) -> Outputs:
    given = [code.get(lengths, [axis]) for axis in range(node.op.ndim)]
    size = code.number(math.prod(array.shape))
    known = abs(code.number(math.prod(given))).maximum(1)
    shape = [(length < 0).choose(size.quotient(known), length) for length in given]
    code.require_equal(size, math.prod(shape))
    return [code.wrap((array if array.contiguous else code.copy(array)).start, array.dtype, shape)]


@_code_for("Alloc")
def _repeated(code: Emitter, node: Apply, array: Array, *lengths: Array) -> Outputs:
    shape = [code.get(length, []) for length in lengths]
    for length in shape:
        code.require(length >= 0)
    return [_broadcast(code, array, node.inputs[0], shape)]


def _indexer(code: Emitter, node: Apply, first: int, arrays: tuple[Array, ...]) -> Any:
    """Return the function that takes a node's integers and slices from an array, as a view."""
    entries = indices_from_subtensor(node.inputs[first:], node.op.idx_list)
    steps = [entry.step for entry in entries if isinstance(entry, slice)]
    if not all(step is None or (isinstance(step, Constant) and step.data) for step in steps):
        return None
    value = {v: code.get(array, []) for v, array in zip(node.inputs[first:], arrays, strict=True)}

    def bound(variable: Any, default: Any, length: Any, step: int) -> Any:
        if variable is None:
            return code.number(default)
        at = (value[variable] < 0).choose(value[variable] + length, value[variable])
        return at.clip(0, length) if step > 0 else at.clip(-1, length - 1)

    def view(array: Array) -> Array:
        corner, shape, strides = [], [], []
        padded = [*entries, *[slice(None)] * (len(array.shape) - len(entries))]
        for entry, length, stride in zip(padded, array.shape, array.strides, strict=True):
            if not isinstance(entry, slice):
                corner.append(_within(code, value[entry], length))
                continue
            step = 1 if entry.step is None else int(entry.step.data)
            start = bound(entry.start, 0 if step > 0 else length - 1, length, step)
            stop = bound(entry.stop, length if step > 0 else -1, length, step)
            corner.append(start)
            shape.append(
                (stop - start + (step - (1 if step > 0 else -1))).quotient(step).maximum(0)
            )
            strides.append(stride * step)
        return Array(code.address(array, corner), array.dtype, shape, strides)

    return view


@_code_for("Subtensor")
def _sliced(code: Emitter, node: Apply, array: Array, *indices: Array) -> Outputs:
    view = _indexer(code, node, 1, indices)
    return view and [view(array)]


def _update(code: Emitter, node: Apply, target: Array, index: list[Any], value: Any) -> None:
    code.put(
        target, index, value if node.op.set_instead_of_inc else code.get(target, index) + value
    )


@_code_for("IncSubtensor")
def _slice_updated(
    code: Emitter, node: Apply, array: Array, new: Array, *indices: Array
) -> Outputs:
    if not (view := _indexer(code, node, 2, indices)):
        return None
    target = view(result := code.copy(array))
    new = _broadcast(code, new, node.inputs[1], target.shape)
    with code.loops(target.shape) as index:
        _update(code, node, target, index, code.get(new, index))
    return [result]


def _picked(code: Emitter, array: Array, rows: Array, index: list[Any]) -> list[Any]:
    depth = len(rows.shape)
    return [_within(code, code.get(rows, index[:depth]), array.shape[0]), *index[depth:]]


@_code_for("AdvancedSubtensor", "AdvancedSubtensor1")
def _rows(code: Emitter, node: Apply, array: Array, *indices: Array) -> Outputs:
    if not picks_rows(node):
        return None
    shape = [*indices[0].shape, *array.shape[1:]]
    return [
        code.filled(
            array.dtype, shape, lambda i: code.get(array, _picked(code, array, indices[0], i))
        )
    ]


@_code_for("AdvancedIncSubtensor", "AdvancedIncSubtensor1")
def _rows_updated(code: Emitter, node: Apply, array: Array, new: Array, *indices: Array) -> Outputs:
    if not picks_rows(node):
        return None
    result, shape = code.copy(array), [*indices[0].shape, *array.shape[1:]]
    new = _broadcast(code, new, node.inputs[1], shape)
    with code.loops(shape) as index:
        _update(code, node, result, _picked(code, array, indices[0], index), code.get(new, index))
    return [result]


def _axis_and_rest(node: Apply, at: int, arrays: tuple[Array, ...]) -> tuple[Any, list[Array]]:
    """Find the axis, which PyTensor 2 has among the inputs and PyTensor 3 on the operation."""
    if hasattr(node.op, "axis"):
        return node.op.axis, list(arrays)
    known = isinstance(node.inputs[at], Constant)
    axis = int(node.inputs[at].data) % node.outputs[0].ndim if known else None
    return axis, [array for i, array in enumerate(arrays) if i != at]


@_code_for("Join")
def _joined(code: Emitter, node: Apply, *arrays: Array) -> Outputs:
    axis, parts = _axis_and_rest(node, 0, arrays)
    if axis is None:
        return None
    shape = list(parts[0].shape)
    shape[axis] = sum(part.shape[axis] for part in parts)
    result, start = code.empty(node.outputs[0].dtype, shape), 0
    for part in parts:
        target = _part(code, result, axis, start, part.shape[axis])
        for found, wanted in zip(part.shape, target.shape, strict=True):
            code.require_equal(found, wanted)
        with code.loops(part.shape) as index:
            code.put(target, index, code.get(part, index))
        start = start + part.shape[axis]
    return [result]


@_code_for("Split")
def _split(code: Emitter, node: Apply, *arrays: Array) -> Outputs:
    axis, (array, sizes) = _axis_and_rest(node, 1, arrays)
    if axis is None:
        return None
    lengths = [code.get(sizes, [i]).maximum(0) for i in range(len(node.outputs))]
    code.require_equal(sum(lengths), array.shape[axis])
    return [_part(code, array, axis, sum(lengths[:i]), size) for i, size in enumerate(lengths)]


@_code_for("CumOp")
def _accumulated(code: Emitter, node: Apply, array: Array) -> Outputs:
    axis, combine = node.op.axis, SCALAR_CODE[node.op.mode.capitalize()]
    if axis is None:
        return None
    result = code.copy(array, node.outputs[0].dtype)
    before, after = (_part(code, result, axis, start, array.shape[axis] - 1) for start in (0, 1))
    with code.loops(after.shape) as index:
        code.put(after, index, combine(code.get(before, index), code.get(after, index)))
    return [result]


@_code_for("Sum", "Prod", "All", "Any", "Max", "Min")
def _reduced(code: Emitter, node: Apply, array: Array) -> Outputs:
    op, dtype = node.op, node.outputs[0].dtype
    identity = {"Sum": 0, "Prod": 1, "All": 1, "Any": 0, "Max": -math.inf, "Min": math.inf}
    start = identity[type(op).__name__]
    if math.isinf(start) and not dtype.startswith("float"):
        return None
    kept = [axis for axis in range(len(array.shape)) if op.axis is not None and axis not in op.axis]
    result = code.filled(dtype, [array.shape[axis] for axis in kept], lambda _: start)
    strides = dict(zip(kept, result.strides, strict=True))
    spread = replace(result, strides=[strides.get(axis, 0) for axis in range(len(array.shape))])
    combine = SCALAR_CODE[type(op.scalar_op).__name__]
    with code.loops(array.shape) as index:
        code.put(
            spread, index, combine(code.get(spread, index), code.get(array, index).as_dtype(dtype))
        )
    return [result]
