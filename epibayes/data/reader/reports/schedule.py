"""Which releases came out, where the file shows only what was reported."""

import numpy as np

_USUAL = 8  # a Poisson count with this mean is zero once in 3,000 times
_NEIGHBOURS = 7


def missed(sizes: np.ndarray, step: int) -> np.ndarray:
    """Mark the slots with no report where the usual number makes a true zero implausible.

    `sizes` holds the number of cases and revisions in each slot, from the first release on.
    """
    is_missed = _closed_weekdays(sizes) if step == 1 else np.zeros(len(sizes), dtype=bool)
    slots = np.flatnonzero(~is_missed)
    usual = sizes[slots]
    if usual.max(initial=0) < _USUAL:
        return is_missed
    edges = np.flatnonzero(np.diff(np.r_[False, usual == 0, False])).reshape(-1, 2)
    for first, stop in edges:
        sides = usual[max(first - _NEIGHBOURS, 0) : first], usual[stop : stop + _NEIGHBOURS]
        # The quieter side decides, as an outbreak begins and ends with true zeros.
        is_missed[slots[first:stop]] = min(np.median(side) for side in sides if len(side)) >= _USUAL
    return is_missed


def _closed_weekdays(sizes: np.ndarray) -> np.ndarray:
    """Mark the weekdays that never have a report, though their weeks together have many."""
    weekdays = np.arange(len(sizes)) % 7
    times, reports = np.bincount(weekdays), np.bincount(weekdays, sizes)
    # A backlog or a batch is one report, however large: it is capped.
    expected = times * np.minimum(sizes, 7 * _USUAL)[1:].sum() / len(sizes)
    return ((reports == 0) & (times >= 3) & (expected >= 1.5 * _USUAL))[weekdays]


def is_cut(sizes: np.ndarray, before: np.ndarray, after: np.ndarray, step: int) -> bool:
    """Tell whether a file was cut by report date, so that its first release is no backlog.

    Parameters
    ----------
    sizes : numpy.ndarray
        The number of reports in each release.
    before, after : numpy.ndarray
        The counts of the dates before the first release, and of those from it on.
    step : int
        In days.
    """
    # An outbreak's first reports trickle in. Those of a file that was cut are in full flow.
    if len(sizes) < 2 or np.median(sizes[:_NEIGHBOURS]) < 2:
        return False
    if len(sizes) > 3 and sizes[:3].max() < 0.4 * np.median(sizes[3:10]):
        return False
    a_week_on = sizes[5:8].max(initial=0) if step == 1 else 0  # Mondays can be far above the rest
    is_usual = sizes[0] <= max(2 * np.median(sizes[1:6]), 1.3 * a_week_on)
    # A date gets about as many reports in the end as a release holds.
    level = max(after[: len(before)].max(), np.median(sizes[:3]))
    return bool(is_usual and (len(before) > _NEIGHBOURS or before.mean() < 0.75 * level))
