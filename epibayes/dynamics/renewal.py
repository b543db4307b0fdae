"""The renewal recursion and its adjoint, each linear in the number of days."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import types
from pytensor.gradient import DisconnectedType, grad_not_implemented

from epibayes.compiling.graphs import as_data
from epibayes.compiling.kernels import given, inlined, kernel, owned
from epibayes.compiling.ops import KernelOp

# Vague priors reach epidemics that would overflow. No count comes near this.
_MOST_INFECTIONS = 1e30


@inlined
def _growth(log_r: float, weights: np.ndarray, rate: float) -> tuple[float, float]:
    """Solve R * sum(w[s] * exp(-rate * s)) = 1 from a guess; return the rate and its slope.

    The log of the left side is convex in the rate, so Newton's method cannot cycle.
    """
    mean_lag = 1.0
    for _ in range(60):
        decay, total, moment = np.exp(-rate), 0.0, 0.0
        for lag in range(len(weights) - 1, 0, -1):
            total = (total + weights[lag]) * decay
            moment = (moment + lag * weights[lag]) * decay
        mean_lag = moment / total
        step = (log_r + np.log(total)) / mean_lag
        rate += step
        if not abs(step) > 1e-9:
            break
    return rate, 1 / mean_lag


@kernel(types.Tuple([owned(1)])(given(1), given(1)))
def _growth_rates(log_r: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray]:
    rates, guess = np.empty(len(log_r)), 0.0
    for t in range(len(log_r)):
        rates[t] = _growth(log_r[t], weights, guess)[0]
        guess = rates[t] if abs(rates[t]) < 1 else 0.0
    return (rates,)


@kernel(
    types.Tuple([owned(1), owned(1), owned(2)])(
        given(1), given(1), given(1), given(1), given(0, types.int64)
    )
)
def _renew(
    log_r: np.ndarray,
    log_first: np.ndarray,
    weights: np.ndarray,
    population: np.ndarray,
    seeded: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return infections, the log of the effective R, and the local slopes for the adjoint.

    The slopes of a day's infections are those in log R, in the weighted sum of earlier
    infections, and in the susceptibles.
    """
    days, start = len(log_r) // len(log_first), seeded[()]
    infections, effective = np.empty(len(log_r)), np.empty(len(log_r))
    slopes = np.zeros((len(log_r), 3))
    for region in range(len(log_first)):
        origin, size = region * days + start, population[region]
        rate, rate_slope = _growth(log_r[origin], weights, 0.0)
        for t in range(origin - start, origin):
            seed = np.exp(log_first[region] + rate * (t - origin))
            infections[t], effective[t] = min(seed, _MOST_INFECTIONS), log_r[origin]
            slopes[t, 0] = infections[t] * (t - origin) * rate_slope
        susceptible = size
        for t in range(origin, (region + 1) * days):
            infectious = 0.0
            for lag in range(len(weights) - 1, 0, -1):
                infectious += weights[np.uint64(lag)] * infections[np.uint64(t - lag)]
            r, effective[t] = np.exp(log_r[t]), log_r[t]
            new = r * infectious
            if size < np.inf:
                hazard = max(new / size, 1e-100)
                slopes[t, 2] = -np.expm1(-hazard)
                new = susceptible * slopes[t, 2]
                effective[t] += np.log(max(new / (hazard * size), 1e-300))
                susceptible -= new
                r *= susceptible / size
            infections[t] = min(new, _MOST_INFECTIONS)
            slopes[t, 0], slopes[t, 1] = r * infectious, r
    return infections, effective, slopes


@kernel(
    types.Tuple([owned(1), owned(1)])(
        given(1), given(1), given(2), given(1), given(1), given(0, types.int64)
    )
)
def _adjoint(
    cotangent: np.ndarray,
    infections: np.ndarray,
    slopes: np.ndarray,
    log_first: np.ndarray,
    weights: np.ndarray,
    seeded: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Sweep back from the last day; return the gradients in log R and in the first level."""
    days, start = len(infections) // len(log_first), seeded[()]
    by_log_r, by_first = np.zeros(len(infections)), np.zeros(len(log_first))
    by_infectious = np.zeros(len(infections))
    for region in range(len(log_first)):
        origin, end, by_susceptible = region * days + start, (region + 1) * days, 0.0
        for t in range(end - 1, origin - start - 1, -1):
            total = cotangent[t]
            for lag in range(min(len(weights), end - t) - 1, 0, -1):
                total += weights[np.uint64(lag)] * by_infectious[np.uint64(t + lag)]
            if t >= origin:
                total -= by_susceptible
                by_susceptible += total * slopes[t, 2]
                by_log_r[t], by_infectious[t] = total * slopes[t, 0], total * slopes[t, 1]
            else:
                by_log_r[origin] += total * slopes[t, 0]
                by_first[region] += total * infections[t]
    return by_log_r, by_first


class Renew(KernelOp):
    """The recursion of `renew`."""

    kernel, gradient_kernels = _renew, (_adjoint,)
    gufunc_signature = "(t),(g),(w),(g),()->(t),(t),(t,s)"

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradients of the infections in log R and in the first level."""
        gradients = [grad_not_implemented(self, i, item) for i, item in enumerate(inputs)]
        if all(isinstance(item.type, DisconnectedType) for item in cotangents[1:]):
            _, log_first, weights, _, seeded = inputs
            infections, _, slopes = outputs
            adjoint = RenewAdjoint()(cotangents[0], infections, slopes, log_first, weights, seeded)
            gradients[:2] = adjoint
        return gradients


class RenewAdjoint(KernelOp):
    """The backward sweep of `Renew`."""

    kernel = _adjoint
    gufunc_signature = "(t),(t),(t,s),(g),(w),()->(t),(g)"


class GrowthRates(KernelOp):
    """The solutions of `growth_rate`."""

    kernel = _growth_rates
    gufunc_signature = "(t),(w)->(t)"


def renew(
    log_r: Any, log_first: Any, weights: np.ndarray, seeded: int, population: np.ndarray
) -> tuple[Any, Any]:
    """Run I[t] = R[t] * sum(weights[s] * I[t - s]) in each of several regions.

    Parameters
    ----------
    log_r : tensor
        The log of R with everyone susceptible: every day of one region, then of the next.
    log_first : tensor
        For each region, the log of the infections on day number `seeded`.
    weights : numpy.ndarray
        The generation interval from lag 0, which is not used.
    seeded : int
        The first days, on which infections grow at the rate that R on the next day implies.
    population : numpy.ndarray
        For each region, the susceptibles after those days. With infinity they are not depleted.

    Returns
    -------
    infections, log_effective_r : tensor
        Laid out as `log_r`. Only the first has a gradient.
    """
    if seeded < len(weights) - 1:
        raise ValueError("The seeded days must cover the generation interval.")
    data = (as_data(weights), as_data(population), as_data(np.int64(seeded)))
    infections, effective, _ = Renew()(log_r, log_first, *data)
    return infections, effective


def growth_rate(r: Any, weights: np.ndarray) -> Any:
    """Return the growth rate per day that each R, if it lasted, would bring. It has no gradient."""
    return GrowthRates()(pt.log(r), as_data(weights))
