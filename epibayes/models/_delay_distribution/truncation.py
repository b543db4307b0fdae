"""The time at which a line list ends, and the pairs that could have been seen by then."""

import datetime
import math
import numbers
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.notes import counted
from epibayes.errors import DataError, OptionError, warn
from epibayes.models._delay_distribution.pairs import Pairs

COMPLETE, FEWEST_CASES = "complete", 3
# By chance, a shorter list often looks complete though it lacks a quarter of the mean delay.
_ENOUGH_TO_TELL = 100


def truncated(pairs: Pairs, as_of: Any) -> tuple[Pairs, str]:
    """Return the pairs as they stood at `as_of`, and a sentence on how truncation is treated."""
    last = float(pairs.windows[:, 3].max())
    last_day = pairs.end_text(last)
    if as_of is None and pairs.size >= _ENOUGH_TO_TELL and not _looks_cut_off(pairs, last):
        cutoff = math.inf
        said = (
            f"No as_of was given, and no case seems to be missing at the end ({last_day}), so the "
            "delays are taken as complete. If more may come, give as_of."
        )
    elif as_of is None:
        cutoff = last
        said = (
            f"No as_of was given, and more second events may come, so the delays are taken as "
            f"right-truncated at the last one ({last_day}). Give the date of the data as as_of, "
            f"or as_of={COMPLETE!r} if every case was followed to its second event."
        )
        warn(said)
    elif math.isinf(cutoff := _cutoff(pairs, as_of)):
        said = "The delays are taken as complete, with no right truncation."
    else:
        said = f"The delays are right-truncated at {pairs.end_text(cutoff)}."
    origin, _, start, end = pairs.windows.T
    kept = ((start < cutoff) | (end <= cutoff)) & (origin < cutoff)
    if (size := int(pairs.counts[kept].sum())) < FEWEST_CASES:
        by_then = f" by as_of={as_of!r}, of {pairs.size:,} in all" * (size < pairs.size)
        raise DataError(
            f"There are too few delays: {size}{by_then}. At least {FEWEST_CASES} are needed."
        )
    if size < pairs.size:
        said += f" Left out {counted(pairs.size - size, 'case')} whose second event is later."
    if across := int(pairs.counts[kept & (end > cutoff)].sum()):
        said += f" In {counted(across, 'case')} its interval runs past that, and is cut there."
    windows = pairs.windows[kept]
    windows[:, 3] = np.minimum(windows[:, 3], cutoff)
    pairs = replace(pairs.with_rows(windows, pairs.counts[kept]), cutoff=cutoff)
    return replace(pairs, doubts=(*pairs.doubts, *_stops_early(pairs))), said


def _beyond(pairs: Pairs, delays: np.ndarray, end: float) -> float:
    """Return how many cases would end after `end`, if each had the delay of another."""
    order, follow_up = np.argsort(delays), replace(pairs, cutoff=end).follow_up
    below = np.append(0, pairs.counts[order].cumsum()) / pairs.size
    return float(pairs.counts @ (1 - below[np.searchsorted(delays[order], follow_up, "right")]))


def _looks_cut_off(pairs: Pairs, last: float) -> bool:
    """Say whether either kind of event goes on until the time of the last second event."""
    # After a common exposure all have the same follow-up, and only the second events can tell.
    lately = pairs.windows[:, 3] > last - max(pairs.quantile(pairs.naive, 0.5) / 4, 1e-9)
    is_busy = pairs.counts[lately].sum() > max(3, 0.02 * pairs.size)
    return bool(is_busy or _beyond(pairs, pairs.naive, last) > max(0.5, 0.002 * pairs.size))


def _stops_early(pairs: Pairs) -> list[str]:
    """Doubt second events that stop abruptly before the cutoff, but for a few stray dates."""
    ends = pairs.windows[:, 3]
    stop = pairs.quantile(ends, 1 - max(0.005, 1.5 / pairs.size))
    # Wide windows make midpoints too far apart, and this must not cry wolf.
    least = pairs.naive - np.maximum(pairs.widths.sum(axis=0) / 2 - 1, 0)
    chance = pairs.counts[ends > stop].sum() + 1  # as many are expected there
    if pairs.cutoff - stop < 2 or _beyond(pairs, least, stop) < max(15, 5 * chance):
        return []
    return [
        f"The second events stop abruptly at {pairs.end_text(stop)}, though first events go on "
        "until shortly before. If the data end there, the estimate is too short: set as_of to it."
    ]


def _cutoff(pairs: Pairs, as_of: Any) -> float:
    """Return the end of the day `as_of` or, among continuous times, that time itself."""
    is_number = isinstance(as_of, numbers.Real) and not isinstance(as_of, bool)
    if (isinstance(as_of, str) and as_of == COMPLETE) or (is_number and as_of == math.inf):
        return math.inf
    if not pairs.is_dated and is_number and math.isfinite(as_of):
        return math.floor(as_of) + 1.0 if pairs.in_days else float(as_of)
    if pairs.is_dated and isinstance(as_of, str | datetime.date | np.datetime64):
        try:
            day = datetime.datetime.fromisoformat(as_of) if isinstance(as_of, str) else as_of
            return pd.Timestamp(day).toordinal() - datetime.date(1970, 1, 1).toordinal() + 1.0
        except (TypeError, ValueError):
            pass
    kind = "a date such as 2020-03-14" if pairs.is_dated else "a day number, as the events are"
    raise OptionError(f"as_of must be {kind}, or {COMPLETE!r}, not {as_of!r}.")
