"""Whole releases to the changes that each made."""

from typing import NamedTuple

import numpy as np

from epibayes.data import limits
from epibayes.data.notes import Notes, counted, listed
from epibayes.data.reader.reports.labels import Entries
from epibayes.data.reader.reports.request import DAYS
from epibayes.errors import DataError

_PARTIAL_SUMS = "If a missing count means none, give partial_sums=True (--partial-sums)."


class Coverage(NamedTuple):
    """What some releases cover.

    Attributes
    ----------
    days, newest : numpy.ndarray
        The day of each release, and the last date of an event that it or an earlier one holds.
    omits_zeros : bool
        A date with no row has no cases. Otherwise its count is not known.
    is_whole : bool
        A release lists what it leaves unchanged, so that none can come out without a row.
    """

    days: np.ndarray
    newest: np.ndarray
    omits_zeros: bool
    is_whole: bool


def differences(
    entries: Entries, step: int, partial_sums: bool, source: str, notes: Notes
) -> tuple[Entries, Coverage]:
    """Return the changes in releases whose dates are `step` days apart, and what they cover."""
    is_blank = np.isnan(entries.values)
    blanks, entries = entries.keep(is_blank), entries.keep(~is_blank)
    days, ranks = np.unique(entries.reports, return_inverse=True)
    oldest, newest = (
        np.full(len(days), day) for day in (entries.events.max(), entries.events.min())
    )
    np.minimum.at(oldest, ranks, entries.events)
    np.maximum.at(newest, ranks, entries.events)
    # A file of small counts with no zero among them leaves its zeros out.
    omits_zeros = bool(entries.values.all() and entries.values.min() <= 2)
    after = np.minimum(ranks + 1, len(days) - 1)
    comes_next = np.r_[(entries.follow() & (np.diff(ranks, prepend=0) == 1))[1:], False]
    vanishes = ~comes_next & (after > ranks) & (entries.events >= oldest[after])
    repeats = entries.follow() & (np.diff(entries.values, prepend=0) == 0)
    is_whole = bool(vanishes.mean() <= 0.05 and (repeats.any() or not omits_zeros))
    if vanishes.any() and is_whole and omits_zeros and not len(blanks.values):
        notes.say("The releases leave out zeros, so a count that vanishes is revised to zero.")
        at = np.flatnonzero(vanishes)
        entries = entries.keep(np.r_[np.arange(len(ranks)), at])
        entries.reports[-len(at) :], entries.values[-len(at) :] = days[after[at]], 0
        entries = entries.in_order()
    elif vanishes.any() or oldest[-1] > oldest[0]:
        notes.say("A date that a release leaves out keeps its count from the release before.")
    coverage = Coverage(days, np.maximum.accumulate(newest), omits_zeros, is_whole)
    if not partial_sums:
        entries = _since_last_gap(entries, blanks, coverage, step, source, notes)
        _doubt_late_counts(entries, coverage, notes)
    previous = np.where(entries.follow(), np.roll(entries.values, 1), 0)
    return entries._replace(values=entries.values - previous), coverage


def _since_last_gap(
    entries: Entries, blanks: Entries, coverage: Coverage, step: int, source: str, notes: Notes
) -> Entries:
    """Begin after the last date whose count no release gives, since a triangle has no gaps."""
    first, last = entries.events.min(), coverage.newest[-1]
    shape = len(entries.strata), (last - first) // step + 1
    limits.check_limit(source, shape[0] * shape[1], limits.MAX_GRID_CELLS, "parts times dates")
    is_known = np.full(shape, coverage.omits_zeros)
    blanks = blanks.keep((blanks.events >= first) & (blanks.events <= last))
    is_known[blanks.parts, (blanks.events - first) // step] = False
    is_known[entries.parts, (entries.events - first) // step] = True
    gaps = first + step * np.flatnonzero(~is_known.all(axis=0))
    if not len(gaps):
        return entries
    said = f"count{' of some series' * (shape[0] > 1)} on {listed(gaps[::-1], DAYS.label, most=3)}"
    if gaps[-1] == last:
        raise DataError(
            f"{source}: no release gives the {said}, and a missing count is not a zero. Choose "
            f"other rows with where= (--where), or an earlier as_of= (--as-of). {_PARTIAL_SUMS}"
        )
    notes.doubt(
        "gaps",
        f"No release gives the {said}. A missing count is not a zero, so the triangle begins "
        f"on {DAYS.label(gaps[-1] + step)}. {_PARTIAL_SUMS}",
    )
    return entries.keep(entries.events > gaps[-1])


def _doubt_late_counts(entries: Entries, coverage: Coverage, notes: Notes) -> None:
    """Warn of counts that are missing from the first release to reach their date."""
    firsts = entries.keep(~entries.follow())
    due = coverage.days[np.searchsorted(coverage.newest, firsts.events)]
    if not coverage.omits_zeros and (is_late := (firsts.reports > due) & (firsts.values > 0)).any():
        notes.doubt(
            "late counts",
            f"The releases of {listed(np.unique(due[is_late]), DAYS.label, most=3)} lack "
            f"{counted(int(is_late.sum()), 'count')} that later ones give. Each is read as "
            "nothing reported yet, which lengthens the delays.",
        )
