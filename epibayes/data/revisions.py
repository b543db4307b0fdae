"""One rule for counts that were revised downwards."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.gridding import label
from epibayes.data.notes import Notes, listed
from epibayes.errors import DataError

_DATES_LISTED = 30


def mended(values: np.ndarray, label_at: Callable[[int], str], notes: Notes) -> np.ndarray:
    """Apply the rule of `mend_revisions` to new counts in order of date."""
    falls = (values < 0).nonzero()[0]
    if not len(falls):
        return values
    observed = np.flatnonzero(~np.isnan(values))
    running = values[observed].cumsum()
    if running[-1] < 0:
        raise DataError(
            f"The revision of {values[falls[0]]:,.0f} on {label_at(falls[0])} cannot be mended: "
            f"the counts sum to {running[-1]:,.0f}. Give the counts from an earlier date on."
        )
    lowest_to_come = np.minimum.accumulate(running[::-1])[::-1]
    result = values.copy()
    result[observed] = np.diff(np.maximum(lowest_to_come, 0), prepend=0)
    dates = listed(falls, lambda at: f"{label_at(at)} ({values[at]:,.0f})", _DATES_LISTED)
    notes.say(
        f"Downward revisions are taken off the latest counts before them, which keeps the total: "
        f"{dates}."
    )
    largest = falls[values[falls].argmin()]
    before = running[np.searchsorted(observed, largest)] - values[largest]
    if -values[largest] > max(20, before / 4):
        notes.doubt(
            "large revision",
            f"The revision on {label_at(largest)} takes back {-values[largest]:,.0f} of the "
            f"{before:,.0f} counted until then. If it is a slip, leave that cell blank.",
        )
    return result


def mend_revisions(series: pd.Series) -> pd.Series:
    """Take each negative count off the latest counts before it, so that the total is kept.

    The running total on each date becomes the lowest that is reported from then on. So new counts
    10, 5, -2, 7 become 10, 3, 0, 7. What the earlier counts cannot absorb comes off the later ones.

    Parameters
    ----------
    series : pandas.Series
        New counts. Blanks stay blank.

    Returns
    -------
    pandas.Series
        A copy in order of date, with no negative count. ``attrs["notes"]`` gains a sentence that
        lists the revisions.
    """
    ordered = series.sort_index().astype(float)
    notes = Notes()
    values = mended(ordered.to_numpy(), lambda at: label(ordered.index[at]), notes)
    result = pd.Series(values, index=ordered.index, name=series.name, copy=True)
    attrs: dict[Any, Any] = dict(series.attrs)
    attrs["notes"] = [*attrs.get("notes", ()), *notes.sentences]
    attrs["doubts"] = [*attrs.get("doubts", ()), *notes.warn()]
    result.attrs = attrs
    return result
