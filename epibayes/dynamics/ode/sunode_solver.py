"""The same solve as `dormand_prince`, by sunode's backward differences, for stiff systems."""

import functools
import importlib.util
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from epibayes.dynamics import codegen
from epibayes.dynamics.compartments import Compartments
from epibayes.dynamics.ode.dormand_prince import MAX_STEPS, ROUNDING, lower_bounds
from epibayes.errors import OptionError

_TOLERANCES = {"reltol": 1e-8, "abstol": 1e-10}
_one_at_a_time = threading.Lock()  # a sunode solver keeps its state in buffers of its own


def require_sunode() -> None:
    """Refuse ``solver="sunode"`` where that is not installed."""
    if importlib.util.find_spec("sunode") is None:
        raise OptionError(
            'solver="sunode" needs the package sunode, which is on conda-forge only: run '
            '"conda install -c conda-forge sunode", or use the built-in solver.'
        )


class _System:
    """sunode's solvers of one system, and its derivatives in NumPy."""

    def __init__(self, compartments: Compartments, counted: Sequence[str]) -> None:
        import sympy
        from sunode.symode import SympyProblem

        n, states = len(compartments.states) + len(counted), len(compartments.states)
        self.least = lower_bounds(compartments)
        self.rates = len(self.least)

        def slopes(t: Any, y: Any, p: Any) -> dict[str, Any]:
            return {"y": np.array(codegen.derivatives(compartments, counted, y.y[:states], p.p, t))}

        # sunode follows sensitivities to parameters only, so "start" stands for the initial state.
        shapes = {"p": (self.rates,), "start": (n,)}
        self._problem = SympyProblem(shapes, {"y": (n,)}, slopes, [("p",), ("start",)])
        self._at_start = np.vstack([np.zeros((self.rates, n)), np.eye(n)])
        self._solvers: dict[bool, Any] = {}
        y, p, t = sympy.symbols(f"y:{n}"), sympy.symbols(f"p:{self.rates}"), sympy.Symbol("t")
        self.slopes = sympy.lambdify(
            (t, y, p), codegen.derivatives(compartments, counted, y[:states], p, t)
        )

    def solve(
        self, start: float, times: np.ndarray, y: np.ndarray, p: np.ndarray, wanted: bool
    ) -> Any:
        """Return the values and, if wanted, their derivatives in p, then in y; None on failure."""
        from sunode.basic import lib
        from sunode.solver import Solver, SolverError

        if wanted not in self._solvers:
            mode = "simultaneous" if wanted else None
            made = self._solvers[wanted] = Solver(self._problem, sens_mode=mode, **_TOLERANCES)
            # By default CVODES stops every 500 steps, and prints that and each tiny first step.
            lib.CVodeSetMaxNumSteps(made._ode, MAX_STEPS)
            lib.CVodeSetMaxHnilWarns(made._ode, -1)
        solver = self._solvers[wanted]
        solver.set_params_dict({"p": p, "start": y})
        values = np.tile(y, (len(times), 1))
        derivatives = np.tile(self._at_start, (len(times), 1, 1))
        later = np.searchsorted(times, start + 1e-10)  # CVODES refuses a step of next to nothing
        try:
            solver.solve(
                start,
                times[later:],
                y,
                values[later:],
                sens0=self._at_start,
                sens_out=derivatives[later:],
                max_retries=1,
            )
        except SolverError:
            return None
        return values, derivatives


_system = functools.cache(_System)


def solve(
    compartments: Compartments, counted: tuple[str, ...], *inputs: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Take and return what `dormand_prince.SIGNATURE` lists."""
    free, fixed, slots, initial_slots, change_times, jumps, times, (wanted,) = inputs
    known, columns = np.concatenate([free, fixed]), len(free) * wanted
    n = len(compartments.states) + len(counted)
    values = np.full((len(times), n), np.nan)
    sensitivities = np.full((len(times), columns, n), np.nan)
    speeds = np.full((len(times) * wanted, n), np.nan)
    in_range = (
        np.isfinite([*known, *times]).all()
        and (np.diff(times, prepend=0) >= 0).all()
        and (known[initial_slots] >= -ROUNDING * known[slots[0, -1]]).all()
    )
    if not (in_range and len(times)):
        return values, sensitivities, speeds

    picks = np.eye(columns, len(known))  # the derivative of each known number in each free one
    totals = (0, len(counted))
    y = np.pad(known[initial_slots], totals)
    by_free = np.pad(picks[:, initial_slots], ((0, 0), totals))
    period_of = np.searchsorted(change_times, times)
    with _one_at_a_time:
        system = _system(compartments, counted)
        for period, start in enumerate([0.0, *change_times][: period_of[-1] + 1]):
            rows, p = period_of == period, known[slots[period]]
            if (p < system.least).any():
                break
            stops = np.append(times[rows], change_times[period : period + 1])
            solved = system.solve(start, stops, y + np.pad(jumps[period], totals), p, bool(wanted))
            if solved is None:
                break
            path, chained = solved[0], np.hstack([picks[:, slots[period]], by_free]) @ solved[1]
            values[rows], sensitivities[rows] = path[: rows.sum()], chained[: rows.sum()]
            y, by_free = path[-1], chained[-1]
            for row in np.flatnonzero(rows) if wanted else ():
                speeds[row] = system.slopes(times[row], values[row], p)
    return values, sensitivities, speeds
