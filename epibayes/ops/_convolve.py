"""A delay applied to a series."""

from typing import Any

import numpy as np
import pytensor.tensor as pt

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.convolution import Convolve
from epibayes.errors import OptionError, check_whole
from epibayes.ops._arguments import ROUNDING, argument, lag_probabilities


def convolve(series: Any, delay: Any, *, lead_days: int = 0) -> pt.TensorVariable:
    """Delay daily events: the result on day t is the sum of ``delay[s] * series[t - s]``.

    Nothing happens before the series begins, so the first results lack the earlier events. The
    result is differentiable in the series and in the delay.

    Parameters
    ----------
    series : array or tensor
        Events a day, such as infections: a vector, or a matrix with a row for each region.
    delay : Delay, array or tensor
        The probabilities of lags of 0, 1, 2, ... days. They are used as given, so a sum below 1
        means that some events are never counted. A `Delay` with priors is refused.
    lead_days : int
        The first days of the series, which add to later days but are left out of the result.

    Returns
    -------
    tensor
        Delayed events a day, shaped as `series` but for the lead days. It is NaN where it rests on
        a probability that proves negative when the model runs.

    Examples
    --------
    >>> convolve([100, 0, 0, 10], [0.2, 0.5, 0.3]).eval()
    array([20., 50., 30.,  2.])
    """
    events = argument("series", series, [1, 2])
    pmf = lag_probabilities("delay", delay, lambda given: given.pmf)
    lead, days = check_whole("lead_days", lead_days, 0), events.shape[-1]
    if pmf.known is not None and not 0 < pmf.known.sum() <= 1 + ROUNDING:
        raise OptionError(
            f"The probabilities of delay must sum to more than 0 and at most 1, not "
            f"{pmf.known.sum():.4g}. Divide them by their sum."
        )
    if days is not None and lead >= days:
        raise OptionError(f"lead_days ({lead}) leaves nothing of the {days} days of series.")
    result = Convolve()(pt.atleast_2d(events.tensor), pmf.tensor[::-1], as_data(np.int64(lead)))
    return result if events.tensor.ndim == 2 else result[0]
