"""Which graphs our own compiler and interpreter take. All others are left to PyMC.

An operation of PyTensor's or PyMC's is listed here by the name of its class, and has a case in
tests/compiling/test_listed_operations.py. One of ours is a `KernelOp`, or sets ``epibayes_listed``.
Its class and properties must say all that it does, since they name compiled code on disk.
"""

import os
from collections.abc import Sequence
from typing import Any

from pytensor.graph.basic import Apply, Variable
from pytensor.graph.op import HasInnerGraph
from pytensor.graph.traversal import toposort
from pytensor.scalar import ScalarType
from pytensor.tensor.random.type import RandomGeneratorType
from pytensor.tensor.type import TensorType
from pytensor.tensor.type_other import NoneTypeT

from epibayes.compiling import internals
from epibayes.compiling.ops import KernelOp
from epibayes.errors import check_choice

VARIABLE = "EPIBAYES_COMPILER"

_SCALAR = """
    AND Abs Add ArcTan BetaInc Cast Ceil Clip Cos EQ Erf Erfc Erfcinv Erfcx Exp Expm1 Floor GE GT
    GammaLn Identity IntDiv Invert IsInf IsNan LE LT Log Log1mexp Log1p Maximum Minimum Mod Mul NEQ
    Neg OR Pow Psi Reciprocal Second Sigmoid Sign Sin Softplus Sqr Sqrt Sub Switch Tan Tanh TrueDiv
"""
_ARRAY = """
    All Any Argmax CheckParameterValue CumOp DimShuffle Dot Join LogAddExp LogSoftmax LogSumExp
    MakeVector Max Min Prod ScalarFromTensor Shape Shape_i Softmax Sum TensorFromScalar ViewOp
"""
_RANDOM = """
    BernoulliRV BetaRV BinomialRV ExponentialRV FlatRV GammaRV HalfFlatRV HalfNormalRV InvGammaRV
    LogNormalRV NegBinomialRV NormalRV PoissonRV StudentTRV TruncatedNormalRV UniformRV
"""
# From this input on, these take indices, lengths or conditions, which must not vary with the
# parameters: one bounds check then holds everywhere, and all draws have one shape.
_FIXED_FROM = {
    **dict.fromkeys(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"), 1),
    **dict.fromkeys(("IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1"), 2),
    **dict.fromkeys(("Alloc", "Reshape", "SpecifyShape", "Split", "Assert", "CheckAndRaise"), 1),
    "ARange": 0,
}
LISTED = frozenset([*_SCALAR.split(), *_ARRAY.split(), *_RANDOM.split(), *_FIXED_FROM])
_DTYPES = ("bool", "int", "uint8", "uint16", "uint32", "float32", "float64")
# What the emitted code calls by name
C_FUNCTIONS = "ceil cos erf erfc exp expm1 floor free lgamma log log1p malloc pow sin sqrt tan tanh"


def all_to_pymc() -> bool:
    """Say whether the environment asks that every graph be left to PyMC."""
    choice = os.environ.get(VARIABLE) or "auto"
    check_choice(f"value of {VARIABLE}", choice, ("auto", "pymc"))
    return choice == "pymc"


def emitter_allowed() -> bool:
    """Say whether this installation can run the code that our compiler emits."""
    return internals.can_emit(C_FUNCTIONS.split())


def obstacle(outputs: Sequence[Variable], inputs: Sequence[Variable] = ()) -> str:
    """Name what leaves a graph of `inputs` to PyMC; empty if all of it is listed."""
    if all_to_pymc():
        return VARIABLE
    if strange := [output.type for output in outputs if not _is_plain(output)]:
        return str(strange[0])
    varying = set(inputs)
    for node in toposort(outputs, blockers=inputs):
        name = own_name(node.op)
        if found := _unlisted(node):
            return found
        if varying.intersection(node.inputs[_fixed_from(node) :]):
            return f"{name} that depends on a parameter"
        is_random = isinstance(node.outputs[0].type, RandomGeneratorType)
        if is_random or (varying.intersection(node.inputs) and name not in ("Shape", "Shape_i")):
            varying.update(node.outputs)
    return ""


def own_name(op: Any) -> str:
    """Name an operation's class, unless it is a stranger that may only share a name."""
    return type(op).__name__ if type(op).__module__.startswith(("pytensor.", "pymc.")) else ""


def picks_rows(node: Apply) -> bool:
    """Say whether advanced indexing takes one array of integers, along the first axis."""
    first, *others = node.inputs[_FIXED_FROM[own_name(node.op)] :]
    plain = tuple(getattr(node.op, "idx_list", (0,))) == (0,) and not others
    whole = isinstance(first.type, TensorType) and "int" in first.dtype
    return plain and whole and not getattr(node.op, "ignore_duplicates", False)


def _fixed_from(node: Apply) -> int:
    if not getattr(node.op, "can_be_replaced_by_ninf", True):
        return 1
    return _FIXED_FROM.get(own_name(node.op), len(node.inputs))


def _is_plain(variable: Variable) -> bool:
    if isinstance(variable.type, TensorType | ScalarType):
        return variable.dtype.startswith(_DTYPES) and "Sparse" not in type(variable.type).__name__
    return isinstance(variable.type, NoneTypeT | RandomGeneratorType)


def _unlisted(node: Apply) -> str:
    op = node.op
    if own_name(op) == "Elemwise":
        op = op.scalar_op
    elif own_name(op) == "Blockwise" and not op.batch_ndim(node):  # as `@` makes it
        op = op.core_op
    is_kernel = isinstance(op, KernelOp) and type(op).__module__.startswith("epibayes.")
    if not (is_kernel or getattr(op, "epibayes_listed", False) or own_name(op) in LISTED):
        return type(op).__name__
    if own_name(op).startswith("Advanced") and not picks_rows(node):
        return f"{own_name(op)} along another axis, several axes or a mask"
    if strange := [item.type for item in (*node.inputs, *node.outputs) if not _is_plain(item)]:
        return str(strange[0])
    return obstacle(op.inner_outputs) if isinstance(op, HasInnerGraph) else ""
