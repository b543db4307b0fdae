"""The probability that a delay carries a first event from its window into a second window.

It is the integral, over delays, of their density times the chance that the first event lay where
that delay leads into the second window. No term is negative, so nothing cancels in the tails, as
differences of distribution functions do. The variable is the log of the delay, whose density is
log-concave and has no pole in any family.
"""

import math
from typing import Any

import numpy as np
from numba import types
from pytensor.gradient import grad_not_implemented

from epibayes.compiling.kernels import filled, given, helper, kernel, owned
from epibayes.compiling.ops import KernelOp

# Gauss-Legendre's rule on (0, 1)
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(8)
_NODES, _WEIGHTS = (_NODES + 1) / 2, _WEIGHTS / 2
_NEGLIGIBLE, _MOST_PANELS, _LEAST_DELAY = 1e-11, 500, 1e-300


@helper
def _height(y: float, form: Any) -> tuple[float, float, float]:
    """Return the unscaled log density of a log delay, and its slopes in z and in the shape."""
    mode, power, shape, _ = form
    z = power * (y - mode)
    if shape == 0:
        return -z * z / 2, -z, 0.0
    rise = math.exp(z) - 1
    return shape * (z - rise), -shape * rise, z - rise


@helper
def _tilted(rate: float, width: float) -> tuple[float, float]:
    """Return the integral of exp(-|rate| t) over a width, and the mean of t under exp(rate t)."""
    z = abs(rate) * width
    if z < 1e-4:
        return width * (1 - z / 2 + z * z / 6), width * (0.5 + rate * width / 12)
    fall = -math.expm1(-z)
    mean = width * (1 / fall - 1 / z)
    return fall / abs(rate), mean if rate > 0 else width - mean


@helper
def _chance(delay: float, window: Any, rate: float) -> tuple[float, float]:
    """Return the chance that this delay ends in the second window, and its log's slope in rate."""
    width, start, end, whole, middle = window
    early, late = min(max(start - delay, 0.0), width), min(max(end - delay, 0.0), width)
    part, mean = (1.0, 0.0) if start == end else _tilted(rate, late - early)
    level = 1.0 if rate == 0 else math.exp(rate * (late - width if rate > 0 else early))
    return level * part / whole, early + mean - middle


@helper
def _add_piece(
    low: float, high: float, is_sure: bool, window: Any, form: Any, top: float, sums: np.ndarray
) -> None:
    """Add the integral over delays from `low` to `high`, and its gradient, in units of exp(top).

    Panels go outward from the highest point, each as wide as the slope and the bend there allow.
    """
    if not high > low:
        return
    mode, power, shape, rate = form
    left, right = math.log(low), math.log(high)
    for side in (-1.0, 1.0):
        y, edge, stretch = min(max(mode, left), right), right if side > 0 else left, 1.0
        for _ in range(_MOST_PANELS):
            height, slope, _ = _height(y, form)
            steep = abs(slope) * power
            # Log-concavity bounds all that lies further out by this height over this slope.
            if y == edge or not math.exp(height - top) > _NEGLIGIBLE * sums[0] * steep:
                break
            bend = power * math.sqrt(1.0 if shape == 0 else max(shape - slope, 0.0))
            step = stretch / max(steep / 8, bend / 2.5, 0.4 * (power if shape else 0.0))
            if not is_sure:
                reach = 6 / (abs(rate) * math.exp(y) + 1e-300)
                step = min(step, 3 * stretch, math.log1p(reach) if side > 0 else reach * stretch)
            is_last = step >= abs(edge - y)
            step = abs(edge - y) if is_last else step
            for node in range(len(_NODES)):
                at = y + side * step * _NODES[node]
                height, slope, by_shape = _height(at, form)
                chance, by_rate = (1.0, 0.0) if is_sure else _chance(math.exp(at), window, rate)
                mass = step * _WEIGHTS[node] * math.exp(height - top) * chance
                if mass > 0:
                    sums[0] += mass
                    sums[1] -= mass * slope * power
                    sums[2] += mass * slope * (at - mode)
                    sums[3] += mass * by_shape
                    sums[4] += mass * by_rate
            y = edge if is_last else y + side * step
            # Towards a delay of 0 all flattens, and a small shape has a long way to go.
            stretch *= 1.4 if side < 0 and (is_sure or abs(rate) * math.exp(y) < 3) else 1.0


@kernel(types.Tuple([owned(1), owned(1)])(given(2), given(1), given(1)))
def integrate(
    terms: np.ndarray, weights: np.ndarray, numbers: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each term's unscaled log probability or, with weights, their sum and its gradient.

    A row of `terms` has the first window's width, the second window's start and end from the
    first's start, and the least and the greatest delay to count. A second window of no width
    gives a density. `numbers` has a `Form`'s mode, power and shape, and the growth rate.
    """
    form = (numbers[0], numbers[1], numbers[2], numbers[3])
    mode, power, _, rate = form
    logs, gradient = filled((np.int64(1) if len(weights) else len(terms),), 0.0), filled((4,), 0.0)
    sums, kept = filled((5,), 0.0), filled((5,), 0.0)
    kept_from, kept_to, kept_top = -1.0, 0.0, 0.0
    for row in range(len(terms)):
        width, start, end = terms[row, 0], terms[row, 1], terms[row, 2]
        low, high = max(start - width, terms[row, 3], _LEAST_DELAY), min(end, terms[row, 4])
        peak = min(max(mode, math.log(low)), math.log(max(high, low)))
        top, slope, by_shape = _height(peak, form)
        for i in range(5):
            sums[i] = 0.0
        if width == 0 and start == end:
            if low <= high:
                sums[0], sums[1], sums[2] = 1.0, -slope * power, slope * (peak - mode)
                sums[3], top = by_shape, top - peak
        elif low < high:
            whole, middle = _tilted(rate, width)
            window = (width, start, end, whole, middle)
            inner = min(max(min(start, end - width), low), high)
            outer = min(max(start, end - width, low), high)
            is_sure, done = end - width >= start, inner
            # Terms for truncation differ only in their ends, so each goes on from the last.
            if is_sure and inner == kept_from and outer >= kept_to and top >= kept_top:
                done = kept_to
                for i in range(5):
                    sums[i] = kept[i] * math.exp(kept_top - top)
            _add_piece(done, outer, is_sure, window, form, top, sums)
            if is_sure:
                kept_from, kept_to, kept_top = inner, outer, top
                for i in range(5):
                    kept[i] = sums[i]
            _add_piece(low, inner, False, window, form, top, sums)
            _add_piece(outer, high, False, window, form, top, sums)
        value = top + math.log(sums[0]) if sums[0] > 0 else -np.inf
        if not len(weights):
            logs[row] = value
        elif math.isfinite(value):
            logs[0] += weights[row] * value
            for i in range(4):
                gradient[i] += weights[row] * sums[i + 1] / sums[0]
        else:  # whatever the weight's sign: a sampler must not be drawn to an underflow
            logs[0] = -np.inf
    return logs, gradient


class WeightedSum(KernelOp):
    """The weighted sum of `integrate`, as a vector of one number, and its gradient."""

    kernel = integrate
    gufunc_signature = "(n,c),(n),(p)->(a),(b)"

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradient in the distribution's numbers."""
        of_data = [grad_not_implemented(self, i, inputs[i]) for i in (0, 1)]
        return [*of_data, cotangents[0][0] * outputs[1]]
