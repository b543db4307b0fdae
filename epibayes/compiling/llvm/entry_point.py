"""From a log density's graph to the function that Numba compiles into a C function."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pytensor
from numba import types
from numba.extending import intrinsic
from pytensor.compile.mode import get_mode
from pytensor.graph.basic import Variable
from pytensor.graph.fg import FunctionGraph

from epibayes.compiling.graphs import with_slopes
from epibayes.compiling.llvm.emitter import Emitter
from epibayes.compiling.llvm.lowering import Lowering
from epibayes.compiling.llvm.numbers import INTEGER


def entry_point(
    output: Variable, free: list[Variable], data: list[Variable], gradient: bool
) -> Callable[..., int]:
    """Return the function for `density.SIGNATURE`, whose table locates `free` and then `data`."""
    return _emitted(_simplified(output, free, data, gradient), len(free))


@pytensor.config.change_flags(cxx="")  # or PyTensor 2 runs a C compiler to fold each constant
def _simplified(
    output: Variable, free: list[Variable], data: list[Variable], gradient: bool
) -> FunctionGraph:
    """Differentiate, and apply PyTensor's rewrites short of those that `Lowering` replaces."""
    outputs = with_slopes(output, free) if gradient else [output]
    graph = FunctionGraph([*free, *data], outputs, clone=True)
    mode = get_mode("NUMBA").including("local_check_parameter_to_ninf_switch")
    mode.excluding(
        "fusion", "inplace", "fuse_indexed_into_elemwise", "lazy_ifelse"
    ).optimizer.rewrite(graph)
    return graph


def _emitted(graph: FunctionGraph, free_count: int) -> Callable[..., int]:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        code = Emitter(context, builder)
        position, slopes, log_density = (code.wrap(item, "float64", [0]) for item in arguments[:3])
        table = code.wrap(arguments[3], "int64", [0])
        cells = (code.get(table, [at]) for at in itertools.count())
        inputs = {}
        for index, variable in enumerate(graph.inputs):
            place, *shape = itertools.islice(cells, 1 + variable.ndim)
            if index < free_count:
                start = code.address(position, [place])
            else:
                start = builder.inttoptr(place.value, arguments[3].type)
            inputs[variable] = code.wrap(start, variable.dtype, shape)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", message="Numba will use object mode")
            lowering = Lowering(code, inputs, graph.outputs)

        targets = [code.wrap(log_density.start, "float64", [])]
        for variable in graph.inputs[: len(graph.outputs) - 1]:
            offset = builder.sub(
                *(builder.ptrtoint(a.start, INTEGER) for a in (inputs[variable], position))
            )
            targets.append(replace(inputs[variable], start=builder.gep(slopes.start, [offset])))
        for output, target in zip(graph.outputs, targets, strict=True):
            result = lowering.array(output)
            for found, wanted in zip(result.shape, target.shape, strict=True):
                code.require_equal(found, wanted)
            with code.loops(target.shape) as at:
                code.put(target, at, value := code.get(result, at))
                code.require(abs(value) < np.inf)
        return code.finish()

    body = intrinsic(lambda typing, a, b, c, d: (types.int64(a, b, c, d), generate))

    def log_density(size: int, position: Any, slopes: Any, out: Any, table: Any) -> int:
        return body(position, slopes, out, table)

    return log_density
