"""Numba source for a system's equations, derived with SymPy."""

import math
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from epibayes.compiling.kernels import Kernel, sources
from epibayes.dynamics import rates
from epibayes.dynamics.compartments import Compartments


def system_kernel(build: Any, signature: Any, key: object, *modules: str, **how: bool) -> Kernel:
    """Return a kernel of generated code, kept under `key` while its writers' sources stand."""
    writers = (*modules, __name__, rates.__name__, Compartments.__module__)
    return Kernel(build, signature, lambda: (key, [*map(sources, writers)]), **how)


def derivatives(
    compartments: Compartments, counted: Sequence[str], y: Sequence[Any], p: Sequence[Any], t: Any
) -> list[Any]:
    """Return the time derivatives of the states, then of the running totals of counted flows."""
    import sympy

    states = compartments.states
    slopes = dict.fromkeys((*states, *counted), sympy.Integer(0))
    for flow, rate in zip(compartments.flows, compartments.symbolic_rates(y, p, t), strict=True):
        moving = rate * y[states.index(flow.source)]
        slopes[flow.source] -= moving
        slopes[flow.target] += moving
        if flow.name in counted:
            slopes[flow.name] += moving
    return list(slopes.values())


def symbols_for(compartments: Compartments) -> tuple[list[Any], list[Any], Any]:
    """Return symbols that print as ``y[i]``, ``p[j]`` and ``t``."""
    import sympy

    y = [sympy.Symbol(f"y[{i}]", real=True) for i in range(len(compartments.states))]
    p = [sympy.Symbol(f"p[{j}]", real=True) for j in range(len(compartments.parameters) + 1)]
    return y, p, sympy.Symbol("t", real=True)


def assignments(targets: Iterable[str], expressions: Sequence[Any], prefix: str) -> list[str]:
    """Write ``target = expression`` lines, with shared terms computed once."""
    import sympy

    shared, reduced = sympy.cse(list(expressions), symbols=sympy.numbered_symbols(prefix))
    pairs = [*shared, *zip(targets, reduced, strict=True)]
    return [f"{target} = {sympy.pycode(value)}" for target, value in pairs]


def define(header: str, lines: Iterable[str]) -> Any:
    """Return the Python function with this header and body."""
    namespace: dict[str, Any] = {"math": math, "uint64": np.uint64, "__name__": __name__}
    exec("\n    ".join([f"def {header}:", *lines]), namespace)
    return namespace[header.split("(")[0]]


def right_hand_side(compartments: Compartments, counted: Sequence[str]) -> Any:
    """Generate ``slopes(t, y, p, column_of, columns, out)``.

    ``y`` holds the n states and then, for each of `columns` inputs, their n sensitivities.
    ``column_of[j]`` is the column of the input that parameter j now takes its value from.
    """
    import sympy

    y, p, t = symbols_for(compartments)
    slopes = derivatives(compartments, counted, y, p, t)
    n = len(slopes)

    def partials(symbols: list[Any], letter: str) -> dict[tuple[int, int], tuple[str, Any]]:
        every = {(i, j): f.diff(x) for i, f in enumerate(slopes) for j, x in enumerate(symbols)}
        return {(i, j): (f"{letter}{i}_{j}", d) for (i, j), d in every.items() if d != 0}

    by_state, by_parameter = partials(y, "dy"), partials(p, "dp")
    named = dict([*by_state.values(), *by_parameter.values()])
    # Each stage waits for the last, and would wait on a division by N longest.
    by_inverse = [f.subs(p[-1], 1 / sympy.Symbol("inverse")) for f in slopes]
    lines = [f"inverse = 1 / {p[-1]}"]
    lines += assignments((f"out[{i}]" for i in range(n)), by_inverse, "a")
    lines += ["if columns == 0:", "    return"]
    lines += assignments(named, list(named.values()), "b")
    lines += [f"for at in range({n}, {n} * (columns + 1), {n}):"]
    lines += [f"    s{j} = y[uint64(at + {j})]" for j in sorted({j for _, j in by_state})]
    for row in range(n):
        terms = [f"{name} * s{j}" for (i, j), (name, _) in by_state.items() if i == row]
        lines += [f"    out[uint64(at + {row})] = {' + '.join(terms) or '0.0'}"]
    for (i, j), (name, _) in by_parameter.items():
        lines += [f"if column_of[{j}] < columns:"]
        lines += [f"    out[uint64({n} * (column_of[{j}] + 1) + {i})] += {name}"]
    return define("slopes(t, y, p, column_of, columns, out)", lines)
