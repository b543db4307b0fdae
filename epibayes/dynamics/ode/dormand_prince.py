"""The Dormand-Prince 5(4) method, with dense output and forward sensitivities."""

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types

from epibayes.compiling.kernels import Kernel, filled, given, inlined, owned
from epibayes.dynamics import codegen
from epibayes.dynamics.compartments import Compartments

# States are people. With so small an absolute tolerance every state is held to the relative one,
# so 1 infected in 300 million is followed as closely as 1 in 763.
RELATIVE_TOLERANCE = 1e-6
ABSOLUTE_TOLERANCE = 1e-12
MAX_STEPS = 100_000
# A state that is the population less the others may come out below 0 by this proportion of it.
ROUNDING = 1e-14

_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_STAGES = np.array([
    [0, 0, 0, 0, 0, 0],
    [1 / 5, 0, 0, 0, 0, 0],
    [3 / 40, 9 / 40, 0, 0, 0, 0],
    [44 / 45, -56 / 15, 32 / 9, 0, 0, 0],
    [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0],
    [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0],
    [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84],
])  # fmt: skip
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_DENSE = np.array([
    -12715105075 / 11282082432, 0, 87487479700 / 32700410799, -10690763975 / 1880347072,
    701980252875 / 199316789632, -1453857185 / 822651844, 69997945 / 29380423,
])  # fmt: skip

SIGNATURE = types.Tuple((owned(2), owned(3), owned(2)))(
    given(1),  # free: inputs that have sensitivities
    given(1),  # fixed: the other inputs
    given(2, types.int64),  # for each period and parameter, its place in (free, fixed)
    given(1, types.int64),  # for each state, the place of its initial value
    given(1),  # the times at which the second and later periods begin
    given(2),  # for each period, the people added to each state as it begins
    given(1),  # output times, in rising order from 0
    given(1, types.int64),  # [1] to compute sensitivities and slopes, else [0]
)


@functools.cache
def solver_kernel(compartments: Compartments, counted: tuple[str, ...]) -> Kernel:
    """Return the solver of one system: values, sensitivities and slopes at the output times."""

    def build() -> Callable[..., Any]:
        slopes = inlined(codegen.right_hand_side(compartments, counted))
        return _solver(slopes, len(compartments.states) + len(counted), lower_bounds(compartments))

    return codegen.system_kernel(build, SIGNATURE, (compartments, counted), __name__)


def lower_bounds(compartments: Compartments) -> np.ndarray:
    """Return the least value of each parameter, and then of the population."""
    factors = compartments.factors
    return np.array([0 if name in factors else -np.inf for name in compartments.parameters] + [0.0])


@inlined
def _combine(y: np.ndarray, k: np.ndarray, stage: int, h: float, n: int, ahead: np.ndarray) -> None:
    """Set `ahead` to the point at which a stage is evaluated."""
    # With constant lengths the two inner loops unroll, and an unsigned index needs no wrapping.
    for block in range(0, len(y), n):
        for i in range(n):
            at, total = np.uint64(block + i), 0.0
            for earlier in range(6):
                if earlier < stage:
                    total += _STAGES[stage, earlier] * k[earlier, at]
            ahead[at] = y[at] + h * total


@inlined
def _interpolate(
    y: np.ndarray, ahead: np.ndarray, k: np.ndarray, i: int, h: float, u: float
) -> float:
    """Return component i at the fraction u of a step, to fourth order."""
    change = ahead[i] - y[i]
    bend = h * k[0, i] - change
    twist = change - h * k[6, i] - bend
    rest = 0.0
    for stage in range(7):
        rest += _DENSE[stage] * k[stage, i]
    return y[i] + u * (change + (1 - u) * (bend + u * (twist + (1 - u) * h * rest)))


def _solver(slopes: Any, n: int, least: np.ndarray) -> Callable[..., Any]:
    # Apart from the allocations, so that Numba counts no references to arrays in the loop
    @inlined
    def integrate(problem: Any, results: Any, work: Any) -> None:
        free, fixed, slots, initial_slots, change_times, jumps, times, wanted = problem
        values, sensitivities, speeds = results
        y, ahead, out, k, p, column_of = work
        columns, size = sensitivities.shape[1], len(y)
        earlier, slot = 0.0, slots[0, len(p) - 1]
        people = free[slot] if slot < len(free) else fixed[slot - len(free)]
        for i in range(len(times)):
            if not earlier <= times[i] < np.inf:
                return
            earlier = times[i]
        for i in range(len(initial_slots)):
            slot = initial_slots[i]
            y[i] = free[slot] if slot < len(free) else fixed[slot - len(free)]
            if not y[i] >= -ROUNDING * people:
                return
            if slot < columns:
                y[n * (slot + 1) + i] = 1.0

        t, h, done, steps = 0.0, 0.1, 0, 0
        for period in range(len(slots)):
            for j in range(len(p)):
                slot = column_of[j] = slots[period, j]
                p[j] = free[slot] if slot < len(free) else fixed[slot - len(free)]
                if not least[j] <= p[j] < np.inf:
                    return
            for i in range(jumps.shape[1]):
                y[i] += jumps[period, i]
            end = change_times[period] if period < len(change_times) else np.inf
            slopes(t, y, p, column_of, columns, k[0])

            while t < end and done < len(times):
                steps += 1
                if steps > MAX_STEPS or not t + h > t:
                    return
                step = min(h, end - t)
                for stage in range(1, 7):
                    _combine(y, k, stage, step, n, ahead)
                    slopes(t + _NODES[stage] * step, ahead, p, column_of, columns, k[stage])

                # The states alone choose the steps, so a value is the same with and without
                # its gradient.
                error = 0.0
                for i in range(n):
                    total = 0.0
                    for stage in range(7):
                        total += _ERROR[stage] * k[stage, i]
                    scale = ABSOLUTE_TOLERANCE + RELATIVE_TOLERANCE * max(abs(y[i]), abs(ahead[i]))
                    error += (step * total / scale) ** 2 / n
                if not error <= 1.0:
                    h = step * (max(0.2, 0.9 * error**-0.1) if error < np.inf else 0.2)
                    continue

                reached = end if step < h else t + step
                while done < len(times) and times[done] <= reached:
                    u = (times[done] - t) / step
                    for i in range(n):
                        values[done, i] = _interpolate(y, ahead, k, i, step, u)
                        for column in range(columns):
                            at = n * (column + 1) + i
                            sensitivities[done, column, i] = _interpolate(y, ahead, k, at, step, u)
                    if wanted[0]:
                        slopes(t + u * step, values[done], p, column_of, np.int64(0), out)
                        for i in range(n):
                            speeds[done, i] = out[i]
                    done += 1
                for i in range(size):
                    y[i], k[0, i] = ahead[i], k[6, i]
                if step == h:
                    h *= min(5.0, 0.9 * (error + 1e-30) ** -0.1)
                t = reached

    def solve(
        free: np.ndarray,
        fixed: np.ndarray,
        slots: np.ndarray,
        initial_slots: np.ndarray,
        change_times: np.ndarray,
        jumps: np.ndarray,
        times: np.ndarray,
        wanted: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        columns = len(free) * wanted[0]
        size = n * (columns + 1)
        # Whatever is not reached stays NaN, which a likelihood turns into -inf.
        values = filled((len(times), n), np.nan)
        sensitivities = filled((len(times), columns, n), np.nan)
        speeds = filled((len(times) * wanted[0], n), np.nan)
        y, ahead, out = filled((size,), 0.0), filled((size,), 0.0), filled((size,), 0.0)
        k, p = filled((7, size), 0.0), filled((slots.shape[1],), 0.0)
        column_of = filled((slots.shape[1],), 0)
        problem = free, fixed, slots, initial_slots, change_times, jumps, times, wanted
        integrate(problem, (values, sensitivities, speeds), (y, ahead, out, k, p, column_of))
        return values, sensitivities, speeds

    return solve
