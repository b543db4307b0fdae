"""The renewal recursion and its adjoint, each linear in the number of days."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from numba import types
from pytensor.gradient import DisconnectedType, grad_not_implemented

from epibayes.compiling.graphs import as_data
from epibayes.compiling.kernels import filled, given, inlined, kernel, owned
from epibayes.compiling.ops import KernelOp
from epibayes.errors import OptionError

# Vague priors reach epidemics that would overflow. No count comes near this.
_MOST_INFECTIONS = 1e30
AT_LAG_ZERO = (
    "generation_interval has mass at lag 0, the day of infection itself, where the renewal "
    "equation can have nothing. If your probabilities begin at lag 1, put a 0 in front."
)

_PROBLEM = (
    given(2),  # R with everyone susceptible, by region and day
    given(2),  # the infections of the days before, in a row for each region or one for all
    given(1),  # the generation interval from lag 0
    given(1),  # the susceptibles of each region, or of any; with infinity they are not depleted
    given(0, types.int64),  # how many of the days before to return
    given(0, types.int64),  # 1 if a seed is the first day's infections, reached by steady growth
    given(2),  # the infectiousness of imported cases, shaped as R; or with no days, for none
)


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


@inlined
def _in_range(value: float) -> float:
    return value if 0 <= value < np.inf else np.nan


@kernel(types.Tuple([owned(2), owned(2), owned(3)])(*_PROBLEM))
def _renew(
    r: np.ndarray,
    seeds: np.ndarray,
    weights: np.ndarray,
    population: np.ndarray,
    lead: np.ndarray,
    grows: np.ndarray,
    inflow: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the infections that were asked for and, for the adjoint, all of them and their slopes.

    The slopes of a day's infections are those in R, in the weighted sum of earlier infections, and
    in the susceptibles. Those of a seeded day are in the first log R and in its seed, and the third
    place holds the rate of growth.
    """
    regions, days = r.shape
    if days == 0 or seeds.shape[1] == 0 or len(weights) < 2 or lead[()] < 0:
        raise OptionError("renew needs a day of rt, a seed, and a generation interval with lag 1.")
    if len(seeds) != 1 and len(seeds) != regions:
        raise OptionError("seed_infections must have one entry for each row of rt.")
    if len(population) != 1 and len(population) != regions:
        raise OptionError("population must have one entry for each row of rt.")
    if inflow.shape[1] and inflow.shape != r.shape:
        raise OptionError("The imported infections must have the days and the rows of rt.")
    if weights[0] > 0:
        raise OptionError(AT_LAG_ZERO)

    start = max(int(lead[()]), len(weights) - 1)
    shown = filled((regions, lead[()] + days), 0.0)
    infections = filled((regions, start + days), 0.0)
    slopes = filled((regions, start + days, 3), 0.0)
    for region in range(regions):
        own, size = min(region, len(seeds) - 1), population[min(region, len(population) - 1)]
        if grows[()]:
            rate, rate_slope = _growth(np.log(r[region, 0]), weights, 0.0)
            for t in range(start):
                factor = np.exp(rate * (t - start))
                new = _in_range(seeds[own, 0]) * factor
                if new > _MOST_INFECTIONS:
                    new = _MOST_INFECTIONS
                else:
                    slopes[region, t, 0] = new * (t - start) * rate_slope
                    slopes[region, t, 1] = factor
                infections[region, t], slopes[region, t, 2] = new, rate
        else:
            for back in range(1, min(start, seeds.shape[1]) + 1):
                infections[region, start - back] = _in_range(seeds[own, seeds.shape[1] - back])

        susceptible = size if size > 0 else np.nan
        for t in range(start, start + days):
            infectious = inflow[region, t - start] if inflow.shape[1] else 0.0
            for lag in range(len(weights) - 1, 0, -1):
                infectious += weights[np.uint64(lag)] * infections[region, np.uint64(t - lag)]
            today, slope = _in_range(r[region, t - start]), 1.0
            new = today * infectious
            if size != np.inf:
                slopes[region, t, 2] = -np.expm1(-new / size)
                new = susceptible * slopes[region, t, 2]
                susceptible -= new
                slope = susceptible / size
            elif new > _MOST_INFECTIONS:
                new, slope = _MOST_INFECTIONS, 0.0
            infections[region, t] = new
            slopes[region, t, 0], slopes[region, t, 1] = slope * infectious, slope * today
        for t in range(shown.shape[1]):
            shown[region, t] = infections[region, start - lead[()] + t]
    return shown, infections, slopes


@kernel(
    types.Tuple([owned(2), owned(2), owned(1), owned(1), owned(2)])(
        *_PROBLEM, given(2), given(3), given(2), given(0, types.int64)
    )
)
def _adjoint(
    r: np.ndarray,
    seeds: np.ndarray,
    weights: np.ndarray,
    population: np.ndarray,
    lead: np.ndarray,
    grows: np.ndarray,
    inflow: np.ndarray,
    infections: np.ndarray,
    slopes: np.ndarray,
    cotangent: np.ndarray,
    of_weights: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Sweep back from the last day; return the gradients in the first four arguments and `inflow`.

    That in the weights takes as long as the rest, and is left at 0 unless it is asked for.
    """
    regions, end = infections.shape
    if len(cotangent) != regions or cotangent.shape[1] != lead[()] + r.shape[1]:
        raise OptionError("The result of renew is combined with something of another length.")
    start, hidden = end - r.shape[1], end - cotangent.shape[1]
    by_r, by_seeds = filled(r.shape, 0.0), filled(seeds.shape, 0.0)
    by_weights, by_population = filled(weights.shape, 0.0), filled(population.shape, 0.0)
    by_infectious, by_inflow = filled((end,), 0.0), filled(inflow.shape, 0.0)
    for region in range(regions):
        own, place = min(region, len(seeds) - 1), min(region, len(population) - 1)
        by_susceptible, by_log_rs, by_first_log_r = 0.0, 0.0, 0.0
        for t in range(end - 1, -1, -1):
            total = cotangent[region, t - hidden] if t >= hidden else 0.0
            for lag in range(min(len(weights), end - t) - 1, 0, -1):
                total += weights[np.uint64(lag)] * by_infectious[np.uint64(t + lag)]
            if t >= start:
                total -= by_susceptible
                by_susceptible += total * slopes[region, t, 2]
                by_r[region, t - start] = total * slopes[region, t, 0]
                by_infectious[t] = total * slopes[region, t, 1]
                by_log_rs += by_r[region, t - start] * r[region, t - start]
            elif grows[()]:
                by_first_log_r += total * slopes[region, t, 0]
                by_seeds[own, 0] += total * slopes[region, t, 1]
            elif start - t <= seeds.shape[1]:
                by_seeds[own, seeds.shape[1] - (start - t)] += total
        for t in range(inflow.shape[1]):
            by_inflow[region, t] = by_infectious[start + t]
        # The population is the first number of susceptibles, and divides every R.
        by_population[place] += by_susceptible - by_log_rs / population[place]
        if grows[()]:
            by_r[region, 0] += by_first_log_r / r[region, 0]
        for lag in range(1, len(weights) * of_weights[()]):
            total = by_first_log_r * r[region, 0] * np.exp(-slopes[region, 0, 2] * lag)
            for t in range(start, end):
                total += by_infectious[np.uint64(t)] * infections[region, np.uint64(t - lag)]
            by_weights[lag] += total
    return by_r, by_seeds, by_weights, by_population, by_inflow


class Renew(KernelOp):
    """The recursion I[t] = R[t] * sum(weights[s] * I[t - s]) in each of several regions."""

    kernel, gradient_kernels = _renew, (_adjoint,)
    gufunc_signature = "(g,t),(h,m),(w),(p),(),(),(i,j)->(g,u),(g,v),(g,v,s)"

    def pullback(self, inputs: Any, outputs: Any, cotangents: Any) -> list[Any]:
        """Return the gradients in R, the seeds, the weights, the people and the inflow."""
        gradients = [grad_not_implemented(self, i, item) for i, item in enumerate(inputs)]
        if all(isinstance(item.type, DisconnectedType) for item in cotangents[1:]):
            known = (*inputs, *outputs[1:], cotangents[0])
            *gradients[:4], gradients[6] = RenewAdjoint()(*known, np.int64(0))
            gradients[2] = RenewAdjoint()(*known, np.int64(1))[2]
        return gradients


class RenewAdjoint(KernelOp):
    """The backward sweep of `Renew`."""

    kernel = _adjoint
    gufunc_signature = (
        "(g,t),(h,m),(w),(p),(),(),(i,j),(g,v),(g,v,s),(g,u),()->(g,t),(h,m),(w),(p),(i,j)"
    )


class GrowthRates(KernelOp):
    """The solutions of `growth_rate`."""

    kernel = _growth_rates
    gufunc_signature = "(t),(w)->(t)"


def renew_locally(
    r: Any, weights: Any, seeds: Any, population: np.ndarray, lead: int, inflow: Any
) -> Any:
    """Return the local infections by region and day, where imported ones infect too.

    `inflow` is their infectiousness, shaped as `r`. `seeds` are the first day's local infections.
    Those of the `lead` days before grow as if imports had always stood to them as they do on that
    day, so that a steady state stays steady.
    """
    seeds = seeds[:, None]
    r = pt.concatenate([r[:, :1] * (1 + inflow[:, :1] / seeds), r[:, 1:]], axis=1)
    inflow = pt.concatenate([0 * inflow[:, :1], inflow[:, 1:]], axis=1)
    fixed = map(as_data, (population, np.int64(lead), np.int64(1)))
    return Renew()(r, seeds, weights, *fixed, inflow)[0]


def growth_rate(r: Any, weights: Any) -> Any:
    """Return the growth rate per day that each R, if it lasted, would bring. It has no gradient."""
    is_known = isinstance(weights, np.ndarray)
    return GrowthRates()(pt.log(r), as_data(weights) if is_known else weights)
