"""Days with no report, told from days with no case. docs/reporting.md gives the rules."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import stats

from epibayes.data.counts import Counts
from epibayes.data.gridding import label
from epibayes.data.notes import listed

ZEROS = ("auto", "unreported", "observed")
# The chance, in a whole series, of taking a true zero for a day with no report
_FALSE_ALARMS = 0.002
# No series is taken to be steadier than this dispersion, however it looks.
_MOST_K = 8.0
_NEIGHBOURS = 14


class Gaps(NamedTuple):
    """A series in which each report that follows days with none is their total.

    Attributes
    ----------
    counts : Counts
    silent : numpy.ndarray
        Marks the intervals that have no report.
    lost : numpy.ndarray
        Marks impossible zeros that no report makes up for, and which are now missing.
    unsure : numpy.ndarray
        Marks long stretches of reports after gaps that may be totals, or may not.
    stopped : int
        How many zeros at the end come too abruptly for an epidemic, and follow no earlier gap.
        They may or may not be marked as `silent`.
    opening : int or None
        The position of a first report that is left out, as it reaches back before the series.
    """

    counts: Counts
    silent: np.ndarray
    lost: np.ndarray
    unsure: np.ndarray
    stopped: int = 0
    opening: int | None = None


def runs(marked: np.ndarray) -> np.ndarray:
    """Return the start and the stop of each unbroken stretch of a mask, a row each."""
    return np.flatnonzero(np.diff(np.r_[False, marked, False])).reshape(-1, 2)


def stretches(counts: Counts, marked: np.ndarray) -> str:
    """Write the marked dates as stretches, the latest first."""

    def one(ends: np.ndarray) -> str:
        return " to ".join(dict.fromkeys(map(label, counts.dates[[ends[0], ends[1] - 1]])))

    return listed(runs(marked)[::-1], one, 4)


def pooled(values: np.ndarray, spans: np.ndarray, silent: np.ndarray) -> None:
    """Blank the `silent` intervals, in place, and let the next report cover them."""
    for at in np.flatnonzero(silent & (spans > 1)):  # a zero that is itself a total over a gap
        silent[at + 1 - spans[at] : at] = True
    values[silent], spans[silent] = np.nan, 1
    for start, stop in runs(silent):
        following = stop + np.argmax(np.r_[~np.isnan(values[stop:]), True])
        if following < len(values):
            spans[following] = max(spans[following], following + 1 - start)


def find_gaps(counts: Counts, zeros: str, *, true_at_the_end: bool = False) -> Gaps:
    """Find the intervals with no report, written as zeros or left out.

    `true_at_the_end` trusts the last zeros, as those of a line list or of counts still to come.
    """
    values, spans = counts.values.copy(), counts.spans.copy()
    found, stopped, opening = replace(counts, values=values, spans=spans), 0, None
    silent, lost = np.zeros((2, len(counts)), dtype=bool)
    if zeros == "observed":
        return Gaps(counts, silent, lost, lost)
    if zeros == "unreported":
        silent = values == 0
        for at in np.flatnonzero(spans > 1):  # the reader has pooled these already
            silent[at + 1 - spans[at] : at] = True
    elif (values == 0).any() and np.count_nonzero(values > 0) >= 3:
        silent, lost, stopped = _impossible_zeros(counts)
        values[lost] = np.nan
        if true_at_the_end:
            silent[np.flatnonzero(values > 0)[-1] :], stopped = False, 0
    pooled(values, spans, silent)
    absent, unsure = _caught_up_blanks(found)
    pooled(values, spans, absent)
    silent, reports = silent | absent, found.observed
    for at in np.arange(max(reports[-1] + 1, 7) if len(reports) else 0, len(counts)):
        usual = (
            counts.interval_days == 1 and silent[at - 7] and not np.isnan(values[at - 7 :]).all()
        )
        silent[at] |= usual and (silent[at - 1] or at == reports[-1] + 1)  # a gap that is under way
    is_sparse = len(reports) > 4 and silent[reports[1:4] - 1].all()
    if is_sparse and spans[reports[0]] < np.median(spans[reports[1:4]]):
        opening = reports[0]
        values[opening], spans[opening] = np.nan, 1
    return Gaps(found, silent, lost, unsure, stopped, opening)


def _impossible_zeros(counts: Counts) -> tuple[np.ndarray, np.ndarray, int]:
    """Mark the zeros that a later report makes up for, and those that none does."""
    seen = counts.observed
    values, lengths = counts.values[seen], counts.spans[seen]
    reports = np.flatnonzero(values > 0)
    # Rates over the stretch since the last count above zero are the same whatever the zeros are.
    covered = np.diff(np.r_[0, lengths.cumsum()[reports]])
    rates = values[reports] / covered
    spread = np.repeat(rates, np.diff(np.r_[-1, reports]))
    k = _dispersion(rates[1:], values[reports][1:])
    zero_runs, width = runs(values == 0), max(_NEIGHBOURS // counts.interval_days, 3)
    levels = np.array([_level(spread, start, stop, width) for start, stop in zero_runs])
    surprise = np.zeros(len(counts))  # minus the log of the chance of each zero
    for (start, stop), level in zip(zero_runs, levels, strict=True):
        surprise[seen[start:stop]] = k * np.log1p(level * lengths[start:stop] / k)
    limit = math.log(len(seen) / _FALSE_ALARMS)
    weekly = _summed_by_weekday(surprise) if counts.interval_days == 1 else surprise
    totals = np.array([surprise[seen[start:stop]].sum() for start, stop in zero_runs])
    streaks = np.array([weekly[seen[start:stop]].max() for start, stop in zero_runs])
    starts, stops = zero_runs.T
    inner, days = (starts > 0) & (stops < len(seen)), (stops - starts) * counts.interval_days
    # Cases that come in clusters leave long, true runs of zeros at a low level.
    sure = inner & (((totals > limit) & (levels >= 2)) | (streaks > limit))
    following = values[np.minimum(stops, len(seen) - 1)]
    unmade = sure & (stops - starts > 2) & (following < levels * (stops - starts + 1) / 3)
    sure &= ~unmade | (streaks > limit) & (days < 7)

    # Among several gaps, any zeros of a like length that are at all unlikely are gaps too.
    near = abs(starts[:, None] - starts[sure]) * counts.interval_days <= 42
    longest = np.max(near * days[sure], axis=1, initial=0)
    habitual = (near.sum(axis=1) >= 2) & (totals > 1) & (days <= longest + 2 * (starts > 0))
    silent = sure | habitual
    abrupt = (stops == len(seen)) & (totals > limit) & (levels >= 3) & ~silent
    silent |= abrupt & (((days <= 7) & (levels >= 10)) | (levels >= 50))
    # Between two seasons the counts dwindle first.
    lost = (
        unmade & ~silent & (np.minimum(values[starts - 1], following) >= np.maximum(levels / 2, 10))
    )

    def marked(chosen: np.ndarray) -> np.ndarray:
        mask = np.zeros(len(counts), dtype=bool)
        mask[seen[values == 0]] = np.repeat(chosen, stops - starts)
        return mask

    return marked(silent), marked(lost), int((stops - starts)[abrupt].sum())


def _dispersion(rates: np.ndarray, totals: np.ndarray) -> float:
    """Estimate k from the changes between reports, unmoved by a trend or a few strays."""
    variance = stats.median_abs_deviation(np.diff(np.log(rates)), scale="normal") ** 2 / 2
    return 1 / max(variance - np.median(1 / totals) / 2, 1 / _MOST_K)


def _level(rates: np.ndarray, start: int, stop: int, width: int) -> float:
    """Return the lower of the usual counts before and after a run of zeros."""
    before, after = rates[max(start - width, 0) : start], rates[stop : stop + width]
    return min(
        np.median(side) for side in (before, after if len(after) else before[-3:]) if len(side)
    )


def _summed_by_weekday(surprise: np.ndarray) -> np.ndarray:
    """Add up the surprise of zeros that recur on one weekday, week after week."""
    summed = np.zeros(len(surprise))
    for weekday in range(7):
        own = surprise[weekday::7]
        for start, stop in runs(own > 0):
            summed[weekday::7][start:stop] = own[start:stop].sum()
    return summed


def _caught_up_blanks(counts: Counts) -> tuple[np.ndarray, np.ndarray]:
    """Mark the missing intervals whose cases the next report holds, and those that are in doubt."""
    seen, marked = counts.observed, np.zeros((2, len(counts)), dtype=bool)
    gaps = np.diff(seen, prepend=seen[:1] - 1)
    unclear = (gaps > counts.spans[seen]) & (gaps * counts.interval_days <= 35)
    if not unclear.any():
        return marked[0], marked[1]
    starts, stops = runs(unclear).T
    powers, errors = np.array([_catch_up(counts, gaps, unclear, *at) for at in runs(unclear)]).T
    typical, error = np.average(powers, weights=errors**-2), np.sum(errors**-2) ** -0.5
    if typical > max(0.5, 4 * error):
        totals = powers > np.minimum(0.5, 1 - 3 * errors)
    else:
        totals = powers > np.maximum(0.5, 4 * errors)
    # Reports that go on being sparse are a change of schedule, so the likelier reading wins.
    lasting = (stops - starts >= 2) & (seen[stops - 1] - seen[starts - 1] >= _NEIGHBOURS)
    unsure = lasting & (abs(powers - 0.5) < errors) & ~totals
    for start, stop, *kinds in zip(
        starts, stops, totals | lasting & (powers > 0.5), unsure, strict=True
    ):
        marked[kinds, seen[start - 1] + 1 : seen[stop - 1] + 1] = True
    return marked[0] & np.isnan(counts.values), marked[1]


def _catch_up(
    counts: Counts, gaps: np.ndarray, unclear: np.ndarray, start: int, stop: int
) -> tuple[float, float]:
    """Estimate the power of their gaps by which some reports exceed the trend, and its error.

    It is 1 for totals over the gaps, and 0 for the counts of single intervals.
    """
    seen, clear = counts.observed, np.flatnonzero(~unclear)
    before, after = clear[clear < start][-_NEIGHBOURS:], clear[clear >= stop][:_NEIGHBOURS]
    if len(before) >= len(after):
        own, after = np.arange(start, stop)[:3], after[: _NEIGHBOURS * (stop - start <= 3)]
    else:
        own, before = np.arange(start, stop)[-3:], before[: _NEIGHBOURS * (stop - start <= 3)]
    used = np.r_[before, own, after]
    if len(used) - len(own) < 4:
        return 0.0, 1e3  # there is nothing to compare them with
    at, spans = seen[used], counts.spans[seen[used]]
    logs = np.log((counts.values[at] + 0.5) / spans)
    columns = np.c_[unclear[used] * np.log(gaps[used] / spans), np.ones(len(at)), at - at.mean()]
    fitted = np.linalg.lstsq(columns, logs)[0]
    variance = max(np.sum((logs - columns @ fitted) ** 2) / (len(at) - 3), 0.01)
    return fitted[0], math.sqrt(variance * np.linalg.pinv(columns.T @ columns)[0, 0])
