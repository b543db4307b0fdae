"""Infections from the renewal equation."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.delays import generation_weights
from epibayes.dynamics.renewal import AT_LAG_ZERO, Renew
from epibayes.errors import OptionError, check_whole
from epibayes.ops._arguments import ROUNDING, argument, lag_probabilities

_MOST_LEAD_DAYS = 1_000_000


def renew(
    rt: Any,
    generation_interval: Any,
    seed_infections: Any,
    *,
    population: Any = None,
    lead_days: int = 0,
) -> pt.TensorVariable:
    """Run the renewal equation: ``I[t] = rt[t] * sum(generation_interval[s] * I[t - s])``.

    The result is differentiable in every argument but `lead_days`.

    Parameters
    ----------
    rt : array or tensor
        The reproduction number of each day: a vector, or a matrix with a row for each region.
    generation_interval : Delay, array or tensor
        The probabilities of lags of 0, 1, 2, ... days. The first must be 0, and they are rescaled
        to sum to 1. A `Delay` with priors is refused: give a tensor instead.
    seed_infections : number, array or tensor
        Either one number, the infections on the first day, which earlier days lead up to at the
        growth rate that ``rt[0]`` implies; or a vector, the infections on the days just before the
        first, in order of time and with none before them. If `rt` has rows, give a number for
        each row, or a row of days for each.
    population : number or tensor, optional
        People susceptible as the first day begins, or a number for each row. Infections then
        deplete them: with S left, the ``I[t]`` above becomes ``S * (1 - exp(-I[t] / population))``.
    lead_days : int
        Put so many of the days before the first in front of the result, as `convolve` needs.

    Returns
    -------
    tensor
        Infections a day, shaped as `rt` but for the lead days. They are held below 1e30, so that
        vague priors do not overflow, and are NaN where they rest on a value that proves negative
        or infinite when the model runs.

    Examples
    --------
    >>> renew([2, 2, 2, 0.5], [0, 0.5, 0.5], [10, 10]).eval()
    array([20., 30., 50., 20.])
    """
    r = argument("rt", rt, [1, 2]).not_negative()
    ndim = r.tensor.ndim
    weights = _weights(generation_interval)
    seeds = argument("seed_infections", seed_infections, range(ndim + 1)).not_negative()
    size = np.inf if population is None else population
    people = argument("population", size, range(ndim), finite=False)
    people.require(lambda value: value > 0, "be positive")
    lead = check_whole("lead_days", lead_days, 0, _MOST_LEAD_DAYS)

    for each in (seeds, people) if ndim == 2 and r.shape[0] else ():
        if each.shape and each.shape[0] not in (None, 1, r.shape[0]):
            raise OptionError(
                f"{each.name} must have one entry for each of the {r.shape[0]} rows of rt, not "
                f"{each.shape[0]}. The days run along the rows."
            )
    grows = seeds.tensor.ndim < ndim
    if grows and r.known is not None and not r.known[..., 0].all():
        raise OptionError(
            "No growth leads up to the first day if its rt is 0. Give seed_infections as the "
            "infections of the days before."
        )
    infections = Renew()(
        pt.atleast_2d(r.tensor),
        pt.atleast_2d(seeds.tensor, left=not grows),
        weights,
        pt.atleast_1d(people.tensor),
        as_data(np.int64(lead)),
        as_data(np.int64(grows)),
        as_data(np.zeros((1, 0))),
    )[0]
    return infections if ndim == 2 else infections[0]


def _weights(generation_interval: Any) -> Any:
    pmf = lag_probabilities("generation_interval", generation_interval, generation_weights)
    if pmf.shape == (1,) or (pmf.known is not None and pmf.known[0] > 0):
        raise OptionError(AT_LAG_ZERO)
    if pmf.known is not None and abs(pmf.known.sum() - 1) > ROUNDING:
        raise OptionError(
            f"The probabilities of generation_interval must sum to 1, not {pmf.known.sum():.4g}. "
            "Divide them by their sum."
        )
    return pmf.tensor / pmf.tensor.sum()
