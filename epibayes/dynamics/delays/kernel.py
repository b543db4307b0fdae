"""The probabilities of an uncertain delay's lags, compiled, and their gradient.

The arithmetic is that of `parts.discretised`, `parts.trimmed` and `generation_weights`.
"""

import math
from typing import Any

import numpy as np
from numba import types
from pytensor.gradient import grad_not_implemented

from epibayes.compiling.kernels import filled, given, helper, inlined, kernel, owned
from epibayes.compiling.ops import KernelOp

# A part's row in the table holds its family, its form, and its two parameters.
LOGNORMAL, GAMMA, WEIBULL = range(3)
OWN, MOMENTS, SHAPE_AND_SCALE = range(3)

_PROBLEM = (
    given(1),  # the parameters that have priors
    given(2),  # a row for each uncertain part, with NaN in the places of those
    given(1),  # the probabilities of the sum of the known parts, with as many lags as the result
    given(0),  # the probability of the tail that is left off
    given(0, types.int64),  # 1 for a generation interval, which has nothing at lag 0
)


@inlined
def _upper_gamma(a: float, x: float, term: float) -> float:
    """Return the regularised Q(a, x), given `term`, which is x^a exp(-x) / Gamma(a + 1)."""
    if x < a + 1:
        step, total = 1.0, 1.0
        for n in range(1, 20_000):
            step *= x / (a + n)
            total += step
            if step < 1e-16 * total:
                break
        return 1 - term * total
    # Lentz's method for the continued fraction
    b = x + 1 - a
    c, d = 1e300, 1 / b
    total = d
    for n in range(1, 20_000):
        b += 2
        d, c = 1 / (b - n * (n - a) * d), b - n * (n - a) / c
        total *= c * d
        if not abs(c * d - 1) > 1e-15:
            break
    return a * term * total


@inlined
def _weibull_shape(spread: float) -> float:
    """Solve for the shape at which log(1 + CV²) is `spread`, by secants on the logs."""
    u, before, missed = -0.55 * math.log(spread), 0.0, 0.0
    for turn in range(50):
        inverse = math.exp(-u)
        miss = math.log((math.lgamma(1 + 2 * inverse) - 2 * math.lgamma(1 + inverse)) / spread)
        if not abs(miss) > 1e-13 or miss == missed:
            break
        step = miss * (u - before) / (missed - miss) if turn else miss / 1.7
        u, before, missed = u + step, u, miss
    return math.exp(u)


@inlined
def _own(family: float, form: float, first: float, second: float) -> tuple[float, float]:
    """Return a family's own two parameters."""
    if form != MOMENTS:
        return first, (second if form == OWN else 1 / second)
    spread = math.log1p((second / first) ** 2)
    if family == LOGNORMAL:
        return math.log(first) - spread / 2, math.sqrt(spread)
    if family == GAMMA:
        return (first / second) ** 2, first / second**2
    shape = _weibull_shape(spread)
    return shape, first / math.exp(math.lgamma(1 + 1 / shape))


@inlined
def _discretise(family: float, first: float, second: float, pmf: np.ndarray) -> int:
    """Write the second differences of E[max(X - k, 0)], and return how many there are."""
    if family == LOGNORMAL:
        a, mean = 1.0, math.exp(first + second**2 / 2)
    elif family == GAMMA:
        a, mean = first, first / second
    else:
        a, mean = 1 / first, second * math.exp(math.lgamma(1 + 1 / first))
    log_gamma, excess, beyond = math.lgamma(a + 1), mean, 1.0
    for lag in range(len(pmf)):
        day = lag + 1.0
        if family == LOGNORMAL:
            z = (math.log(day) - first) / second
            later = mean * math.erfc((z - second) * 0.5**0.5) - day * math.erfc(z * 0.5**0.5)
            later /= 2
        else:
            log_x = math.log(day * second) if family == GAMMA else first * math.log(day / second)
            x = math.exp(min(log_x, 700.0))
            term = math.exp(a * log_x - x - log_gamma)
            upper = _upper_gamma(a, x, term)
            later = (mean - day) * upper + mean * term if family == GAMMA else mean * upper
        pmf[lag] = max(beyond - (excess - later), 0.0)
        excess, beyond = later, excess - later
        if beyond < 1e-11:
            return lag + 1
    return len(pmf)


@inlined
def _tilt(pmf: np.ndarray, mean: float) -> None:
    """Move lag 0 to lag 1, and weigh the lags by powers of the factor that gives this mean."""
    pmf[0], pmf[1] = 0.0, pmf[0] + pmf[1]
    for _ in range(100):
        total, first, second = 0.0, 0.0, 0.0
        for lag in range(len(pmf)):
            total += pmf[lag]
            first += lag * pmf[lag]
            second += lag * lag * pmf[lag]
        step = (mean - first / total) / (second / total - (first / total) ** 2 + 1e-12)
        factor, weight = math.exp(min(max(step, -1.0), 0.1)), 1 / total
        for lag in range(1, len(pmf)):
            pmf[lag] *= weight
            weight *= factor if pmf[lag] > 0 else 1.0
        if not abs(step) > 1e-9:
            break


@helper
def _fill(
    free: np.ndarray,
    table: np.ndarray,
    known: np.ndarray,
    tail: float,
    is_generation: int,
    pmf: np.ndarray,
) -> None:
    lags, taken, extent = len(known), 0, 0
    part = filled((lags,), 0.0)
    for lag in range(lags):
        pmf[lag] = known[lag]
        extent = lag if known[lag] > 0 else extent
    for row in range(len(table)):
        first, second = table[row, 2], table[row, 3]
        if math.isnan(first):
            first, taken = free[taken], taken + 1
        if math.isnan(second):
            second, taken = free[taken], taken + 1
        first, second = _own(table[row, 0], table[row, 1], first, second)
        if not (0 < second < np.inf and (first > 0 or table[row, 0] == LOGNORMAL)):
            pmf[0] = np.nan
            break
        reach = _discretise(table[row, 0], first, second, part)
        for lag in range(lags - 1, -1, -1):
            total = 0.0
            for own in range(max(lag - extent, 0), min(lag + 1, reach)):
                total += part[own] * pmf[lag - own]
            pmf[lag] = total
        extent += reach - 1
    whole, moment, left = 0.0, 0.0, 0.0
    for lag in range(lags):
        whole += pmf[lag]
        moment += lag * pmf[lag]
    # Each draw loses its own tail, since a declining epidemic gives far lags a great weight. It
    # fades out, so that the density stays smooth.
    for lag in range(lags - 1, -1, -1):
        left += pmf[lag]
        kept = min(max(left / (whole * tail) - 0.5, 0.0), 1.0)
        pmf[lag] *= kept * kept * (3 - 2 * kept)
    if is_generation and known[0] > 0:
        _tilt(pmf, max(moment / whole, 1.01))  # no lags from 1 on have a mean below 1
    total = 0.0 if whole > 0 else np.nan
    for lag in range(lags):
        total += pmf[lag]
    for lag in range(lags):
        pmf[lag] /= total


@kernel(types.Tuple([owned(1)])(*_PROBLEM))
def _probabilities(
    free: np.ndarray,
    table: np.ndarray,
    known: np.ndarray,
    tail: np.ndarray,
    is_generation: np.ndarray,
) -> tuple[np.ndarray]:
    pmf, point = filled(known.shape, 0.0), filled(free.shape, 0.0)
    for at in range(len(free)):
        point[at] = free[at]
    _fill(point, table, known, tail[()], is_generation[()], pmf)
    return (pmf,)


@kernel(types.Tuple([owned(1)])(*_PROBLEM, given(1)))
def _adjoint(
    free: np.ndarray,
    table: np.ndarray,
    known: np.ndarray,
    tail: np.ndarray,
    is_generation: np.ndarray,
    cotangent: np.ndarray,
) -> tuple[np.ndarray]:
    """Take central differences: a gamma's CDF has no closed derivative in its shape."""
    pmf = filled(known.shape, 0.0)
    point, slopes = filled(free.shape, 0.0), filled(free.shape, 0.0)
    for at in range(len(free)):
        point[at] = free[at]
    for at in range(len(free)):
        step = 1e-5 * max(abs(free[at]), 1e-3)
        for side in range(-1, 2, 2):
            point[at] = free[at] + side * step
            _fill(point, table, known, tail[()], is_generation[()], pmf)
            for lag in range(min(len(pmf), len(cotangent))):
                slopes[at] += side * cotangent[lag] * pmf[lag] / (2 * step)
        point[at] = free[at]
    return (slopes,)


class LagProbabilities(KernelOp):
    """The probability of each lag, from the parameters of a delay's uncertain parts."""

    kernel, gradient_kernels = _probabilities, (_adjoint,)
    gufunc_signature = "(p),(n,c),(w),(),()->(w)"

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradient in the parameters."""
        fixed = [grad_not_implemented(self, i, item) for i, item in enumerate(inputs)]
        return [LagProbabilitiesAdjoint()(*inputs, cotangents[0]), *fixed[1:]]


class LagProbabilitiesAdjoint(KernelOp):
    """The gradient of `LagProbabilities`."""

    kernel = _adjoint
    gufunc_signature = "(p),(n,c),(w),(),(),(w)->(p)"
