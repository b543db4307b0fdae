"""The flat forecast that others are measured against."""

from typing import Any

import numpy as np

from epibayes.data.counts import as_reported

_PATHS = 4000


def flat_draws(series: Any, horizons: int) -> np.ndarray | None:
    """Draw counts by path and horizon whose median is the last count; None if there is none.

    As in the forecast hubs' baseline, each step adds one of the past changes, with either sign.
    """
    counts = as_reported(series)
    values = np.where(counts.spans == 1, counts.values, np.nan)
    if not len(seen := np.flatnonzero(~np.isnan(values))):
        return None
    changes = np.nan_to_num(np.diff(values[seen])) if len(seen) > 1 else np.zeros(1)
    steps = len(values) - 1 - seen[-1] + horizons
    # A yardstick must not move from run to run. Mirrored paths keep its median exact.
    walks = np.random.default_rng(0).choice([*changes, *-changes], (_PATHS // 2, steps))
    walks = walks.cumsum(axis=1)[:, -horizons:]
    return np.maximum(values[seen[-1]] + np.vstack([walks, -walks]), 0)
