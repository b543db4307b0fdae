"""Tell releases, each of which states the counts anew, from late reports, which add to them."""

from typing import NamedTuple

import numpy as np


class Changes(NamedTuple):
    """How the count of one date changes from one report to the next, over all dates.

    Attributes
    ----------
    kept : float
        The last report as a proportion of the largest.
    falls, moves : float
        The decreases, and all changes, as proportions of the counts.
    size : float
        The mean of the largest report.
    pairs : int
        How many reports follow another.
    repeated : float
        The proportion of the dates that are reported more than once.
    depth : float
        How often those are reported, on average.
    coverage : float
        The proportion of the reports after its first in which a date comes up.
    """

    kept: float
    falls: float
    moves: float
    size: float
    pairs: int
    repeated: float
    depth: float
    coverage: float

    @property
    def are_releases(self) -> bool:
        """Whether the counts are large, and most of them come back much as they were."""
        is_steady = self.moves <= (0.35 if self.falls <= 0.03 else 0.1 * self.are_whole)
        is_telling = self._recur and self.size >= 3 and (self.are_whole or self.depth >= 3)
        return is_telling and self.kept >= 0.8 and is_steady

    @property
    def only_grow(self) -> bool:
        """Whether they are releases even with nothing else to say so. Two towns would cross."""
        return self.are_releases and self.are_whole and self.moves > 0 and self.falls < 0.005

    @property
    def may_be_releases(self) -> bool:
        """Whether each report holds every date, or counts that are not all 1 never fall."""
        never_fall = self.falls <= 0.03 if self.size >= 3 else self.falls == 0 and self.size > 1
        return self._recur and (never_fall or (self.are_whole and self.kept >= 0.6))

    @property
    def _recur(self) -> bool:
        return self.pairs >= 3 and self.repeated >= 0.6

    @property
    def are_whole(self) -> bool:
        """Whether each report holds nearly all the dates of those before it."""
        return self.coverage >= 0.9


def changes(slots: np.ndarray, order: np.ndarray, values: np.ndarray) -> Changes | None:
    """Follow the values of each slot in their `order`. None if no slot is reported twice."""
    known = np.isfinite(values)
    ranks = np.lexsort((order[known], slots[known]))
    slots, order, values = slots[known][ranks], order[known][ranks], values[known][ranks].clip(0)
    if len(slots) < 2:
        return None
    reports = np.flatnonzero(np.r_[True, (np.diff(slots) != 0) | (np.diff(order) != 0)])
    ranks = np.unique(order, return_inverse=True)[1][reports]
    slots, values = slots[reports], np.add.reduceat(values, reports)
    follows = slots[1:] == slots[:-1]
    before, after = values[:-1][follows], values[1:][follows]
    if not (before + after).any():
        return None
    firsts = np.flatnonzero(np.r_[True, ~follows])
    lasts = np.r_[firsts[1:], len(slots)] - 1
    largest = np.maximum.reduceat(values, firsts)[lasts > firsts]
    return Changes(
        kept=values[lasts[lasts > firsts]].sum() / largest.sum(),
        falls=(before - after).clip(0).sum() / max(before.sum(), 1),
        moves=np.abs(after - before).sum() / np.maximum(before, after).sum(),
        size=largest[largest > 0].mean(),
        pairs=len(after),
        repeated=np.mean(lasts > firsts),
        depth=1 + len(after) / len(largest),
        coverage=len(after) / (ranks.max() - ranks[firsts]).sum(),
    )
