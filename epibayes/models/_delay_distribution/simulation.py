"""New second events for the same first windows, drawn with SciPy and not with the likelihood."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from epibayes.models._delay_distribution.families import in_scipy, own_values
from epibayes.models._delay_distribution.pairs import Pairs

_MOST_ROUNDS = 2000


def replicate(
    pairs: Pairs,
    family: str,
    fixed: Mapping[str, float],
    drawn: Mapping[str, Any],
    rng: np.random.Generator,
) -> tuple[pd.DataFrame, dict[str, Any]]:
    """Return other pairs from one draw of the parameters, and the ``as_of`` that they have."""
    values = {**fixed, **drawn}
    delay, rate = in_scipy(family, *own_values(family, values)), float(values["growth_rate"])
    windows = np.repeat(pairs.windows, pairs.counts.astype(int), axis=0)
    origin, first_end, start, end = windows.T
    firsts = _first_events(origin, np.minimum(first_end, pairs.cutoff), pairs, delay, rate, rng)
    room = pairs.cutoff - firsts
    chance = delay.cdf(room)
    # Where that underflows, the few delays that come in time do so at the last moment.
    delays = np.where(chance > 1e-290, delay.ppf(rng.random(len(room)) * chance), room)
    seconds = np.minimum(firsts + np.maximum(delays, 1e-8), pairs.cutoff - 1e-8)
    # Each is recorded on the grid of its own case's second window.
    width = end - start
    on_grid = start + width * np.floor((seconds - start) / np.where(width > 0, width, 1))
    windows[:, 2] = np.where(width > 0, on_grid, seconds)
    windows[:, 3] = np.minimum(windows[:, 2] + width, pairs.cutoff)
    as_of: Any = pairs.cutoff - pairs.in_days
    if pairs.is_dated and np.isfinite(as_of):
        as_of = pairs.end_text(pairs.cutoff)
    return pairs.with_rows(windows, np.ones(len(windows))).to_frame(), {"as_of": as_of}


def _first_events(
    start: np.ndarray, end: np.ndarray, pairs: Pairs, delay: Any, rate: float, rng: Any
) -> np.ndarray:
    """Draw times within the windows, by rejection, given that the second event came in time."""
    times, waiting = start.copy(), np.arange(len(start))
    most = delay.cdf(pairs.cutoff - start)
    for _ in range(_MOST_ROUNDS):
        share, width = rng.random(len(waiting)), (end - start)[waiting]
        near = (
            -np.log1p(share * np.expm1(-abs(rate) * width)) / abs(rate) if rate else share * width
        )
        tried = start[waiting] + (width - near if rate > 0 else near)
        is_kept = rng.random(len(waiting)) * most[waiting] < delay.cdf(pairs.cutoff - tried)
        times[waiting[is_kept]] = tried[is_kept]
        if not len(waiting := waiting[~is_kept & (most[waiting] > 0)]):
            break
    return times
