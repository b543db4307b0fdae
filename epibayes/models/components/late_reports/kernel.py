"""The likelihood of how each date's reports split among its delays, and its gradient.

The proportions at a date's delays are Dirichlet about its weights. Given the total reported so
far, its reports are then Dirichlet-multinomial, whatever that total's own model. A missed release
joins its cell to the next, and their parameters add. Dates run along the inner loops, as vectors.
"""

from typing import Any

import numpy as np
from numba import types
from pytensor.gradient import DisconnectedType, grad_not_implemented

from epibayes.compiling.internals import part_of_kernel
from epibayes.compiling.kernels import filled, given, inlined, kernel, owned
from epibayes.compiling.ops import KernelOp
from epibayes.dynamics.band import vectorised
from epibayes.dynamics.particles.vector_math import exp, log, log1p

_loops = part_of_kernel(error_model="numpy", fastmath={"contract"}, _nrt=False)
_PROBLEM = (
    given(1),  # log weights by stratum and delay
    given(1),  # ...by stratum, band and date of event
    given(1),  # ...by stratum, band and date of report
    given(1),  # the concentration among the delays seen so far, by stratum and date
    given(3),  # new reports by stratum, delay and date; -1 at a missed release, -2 after the last
    given(1),  # where each delay lies among the bands
)
MISSED, TO_COME = -1.0, -2.0
_TINY = 1e-100
# The rows of a stratum's sums by date
_SEEN, _REST, _COUNT, _CARRIED, _TOTAL, _SCALE = range(6)


@inlined
def _stirling(x: float) -> float:
    u = 1 / x
    v = u * u
    return u * (1 / 12 - v * (1 / 360 - v * (1 / 1260 - v * (1 / 1680 - v / 1188))))


@inlined
def _rising(x: float, n: float) -> float:
    """Return log Γ(x + n) - log Γ(x), to 1e-9, by Stirling's series at x + 4."""
    y, a = x + n, x + 4
    p, q = x * (x + 3), y * (y + 3)
    series = (a - 0.5) * log1p(n / a) + n * (log(a + n) - 1) + _stirling(a + n) - _stirling(a)
    return series + log(p * (p + 2) / (q * (q + 2)))


@inlined
def _digamma_less_log(x: float) -> float:
    """Return ψ(x) - log(x + 4)."""
    p, u = x * (x + 3), 1 / (x + 4)
    v = u * u
    series = u / 2 + v * (1 / 12 - v * (1 / 120 - v * (1 / 252 - v * (1 / 240 - v / 132))))
    return -series - (2 * x + 3) * (2 * p + 2) / (p * (p + 2))


@inlined
def _rising_slope(x: float, n: float) -> float:
    slope = log1p(n / (x + 4)) + (_digamma_less_log(x + n) - _digamma_less_log(x))
    return slope if n > 0 else 0.0


@inlined
def _reach(dates: int, delay: int) -> int:
    """Count the dates that are old enough for a delay, and round that up to whole vectors."""
    return min((dates - delay + 7) & ~7, dates)


@_loops
def _weigh(base: Any, event: Any, report: Any, counts: Any, places: Any, w: Any, sums: Any) -> None:
    seen, rest, total = sums[_SEEN], sums[_REST], sums[_COUNT]
    sums[:] = 0.0
    for d in range(len(places)):
        j = int(places[d])
        part, own, row, n = places[d] - j, base[d], w[d], counts[d]
        a, b, c, e = event[j], event[j + 1], report[j, d:], report[j + 1, d:]
        for t in range(len(row)):
            row[t] = exp(own + (1 - part) * (a[t] + c[t]) + part * (b[t] + e[t]))
        for t in range(len(row)):
            seen[t] += row[t] if n[t] > TO_COME else 0.0
            rest[t] += 0.0 if n[t] > TO_COME else row[t]
            total[t] += max(n[t], 0.0)


@_loops
def _add_cells(counts: Any, w: Any, sums: Any, out: Any) -> None:
    carried, scale = sums[_CARRIED], sums[_SCALE]
    for d in range(len(w)):
        row, n = w[d], counts[d]
        for t in range(_reach(len(row), d)):
            weight = carried[t] + row[t]
            out[t] += _rising(weight * scale[t] + _TINY, max(n[t], 0.0))
            carried[t] = weight if n[t] < 0 else 0.0


@_loops
def _cell_slopes(counts: Any, w: Any, sums: Any, slopes: Any) -> None:
    """Fill in the slope in each cell's Dirichlet parameter, and its sum times the weights."""
    carried, scale, total = sums[_CARRIED], sums[_SCALE], sums[_TOTAL]
    for d in range(len(w)):
        row, n, own = w[d], counts[d], slopes[d]
        for t in range(_reach(len(row), d)):
            weight = carried[t] + row[t]
            own[t] = _rising_slope(weight * scale[t] + _TINY, max(n[t], 0.0))
            carried[t] = weight if n[t] < 0 else 0.0
    carried[:] = 0.0
    for d in range(len(w) - 1, -1, -1):
        row, n, own = w[d], counts[d], slopes[d]
        for t in range(len(row)):
            own[t] = carried[t] = carried[t] if n[t] < 0 else own[t]
            total[t] += own[t] * row[t]


@vectorised
def _spread(
    counts: Any, places: Any, w: Any, slopes: Any, sums: Any, base: Any, event: Any, report: Any
) -> None:
    """Add each log weight's slope to the tables. `sums` now holds the slopes of the sums."""
    seen, rest, scale = sums[_SEEN], sums[_REST], sums[_SCALE]
    for d in range(len(places)):
        j = int(places[d])
        part, row, n, own, total = places[d] - j, w[d], counts[d], slopes[d], 0.0
        for t in range(len(row)):
            own[t] = row[t] * (own[t] * scale[t] + (seen[t] if n[t] > TO_COME else rest[t]))
            total += own[t]
        base[d] = total
        for side in range(2):
            a, c, share = event[j + side], report[j + side, d:], part if side else 1 - part
            for t in range(len(row)):
                a[t] += share * own[t]
            for t in range(len(row)):
                c[t] += share * own[t]


@part_of_kernel(error_model="numpy")
def _shaped(base: Any, event: Any, report: Any, counts: Any) -> tuple[Any, Any, Any]:
    strata, delays, dates = counts.shape
    bands = len(event) // (strata * dates)
    return (
        np.ascontiguousarray(base).reshape((strata, delays)),
        np.ascontiguousarray(event).reshape((strata, bands, dates)),
        np.ascontiguousarray(report).reshape((strata, bands, dates + delays - 1)),
    )


@kernel(types.UniTuple(owned(1), 2)(*_PROBLEM))
def _split(
    base: Any, event: Any, report: Any, concentration: Any, counts: Any, places: Any
) -> tuple[np.ndarray, np.ndarray]:
    (strata, delays, dates), cells = counts.shape, np.ascontiguousarray(counts)
    by_delay, by_event, by_report = _shaped(base, event, report, cells)
    logs, shares = filled((strata * dates,), 0.0), np.empty(strata * dates)
    w, sums = np.empty((delays, dates)), np.empty((6, dates))
    for s in range(strata):
        _weigh(by_delay[s], by_event[s], by_report[s], cells[s], places, w, sums)
        for t in range(dates):
            seen, at = sums[_SEEN, t], s * dates + t
            sums[_SCALE, t] = concentration[at] / (seen + _TINY)
            shares[at] = seen / (seen + sums[_REST, t])
            logs[at] = -_rising(concentration[at] + _TINY, sums[_COUNT, t])
        _add_cells(cells[s], w, sums, logs[s * dates :])
    return logs, shares


@kernel(types.UniTuple(owned(1), 4)(*_PROBLEM, given(1), given(1)))
def _adjoint(
    base: Any,
    event: Any,
    report: Any,
    concentration: Any,
    counts: Any,
    places: Any,
    of_logs: Any,
    of_shares: Any,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    (strata, delays, dates), cells = counts.shape, np.ascontiguousarray(counts)
    by_delay, by_event, by_report = _shaped(base, event, report, cells)
    found = filled(base.shape, 0.0), filled(event.shape, 0.0), filled(report.shape, 0.0)
    to_delay, to_event, to_report = _shaped(found[0], found[1], found[2], cells)
    w, slopes, sums = np.empty((delays, dates)), np.empty((delays, dates)), np.empty((6, dates))
    to_concentration = np.empty(strata * dates)
    for s in range(strata):
        _weigh(by_delay[s], by_event[s], by_report[s], cells[s], places, w, sums)
        for t in range(dates):
            sums[_SCALE, t] = concentration[s * dates + t] / (sums[_SEEN, t] + _TINY)
        _cell_slopes(cells[s], w, sums, slopes)
        for t in range(dates):
            seen, rest, at = sums[_SEEN, t], sums[_REST, t], s * dates + t
            mean_slope, pull = sums[_TOTAL, t] / (seen + _TINY), of_shares[at] / (seen + rest)
            of_all = _rising_slope(concentration[at] + _TINY, sums[_COUNT, t])
            to_concentration[at] = of_logs[at] * (mean_slope - of_all)
            sums[_SCALE, t] *= of_logs[at]
            sums[_SEEN, t] = pull * rest / (seen + rest) - mean_slope * sums[_SCALE, t]
            sums[_REST, t] = -pull * seen / (seen + rest)
        _spread(cells[s], places, w, slopes, sums, to_delay[s], to_event[s], to_report[s])
    return found[0], found[1], found[2], to_concentration


class SplitByDelay(KernelOp):
    """By stratum and date: the log-likelihood but for a constant, and the proportion reported."""

    kernel, gradient_kernels = _split, (_adjoint,)
    gufunc_signature = "(a),(b),(c),(n),(s,d,t),(d)->(n),(n)"

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradients in the three tables and the concentrations."""
        pulls = [
            output.zeros_like() if isinstance(pull.type, DisconnectedType) else pull
            for output, pull in zip(outputs, cotangents, strict=True)
        ]
        fixed = [grad_not_implemented(self, i, inputs[i]) for i in (4, 5)]
        return [*SplitByDelayAdjoint()(*inputs, *pulls), *fixed]  # type: ignore[misc]


class SplitByDelayAdjoint(KernelOp):
    """The gradients of `SplitByDelay`."""

    kernel = _adjoint
    gufunc_signature = "(a),(b),(c),(n),(s,d,t),(d),(n),(n)->(a),(b),(c),(n)"
