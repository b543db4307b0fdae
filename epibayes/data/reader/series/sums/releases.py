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
    """

    kept: float
    falls: float
    moves: float
    size: float
    pairs: int

    @property
    def are_releases(self) -> bool:
        """Whether the counts are large, and stay much as they were."""
        is_steady = self.moves <= 0.1 or (self.falls <= 0.03 and self.moves <= 0.35)
        return self.size >= 3 and self.kept >= 0.8 and is_steady

    @property
    def only_grow(self) -> bool:
        """Whether they are releases even with nothing else to say so. Two towns would cross."""
        return self.are_releases and self.pairs > 2 and self.moves > 0 and self.falls < 0.005

    @property
    def never_fall(self) -> bool:
        """Whether they hardly ever decrease, though they are not all single cases."""
        return self.falls <= 0.03 if self.size >= 3 else self.falls == 0 and self.size > 1


def changes(slots: np.ndarray, order: np.ndarray, values: np.ndarray) -> Changes | None:
    """Follow the values of each slot in their `order`. None if no slot is reported twice."""
    known = np.isfinite(values)
    ranks = np.lexsort((order[known], slots[known]))
    slots, order, values = slots[known][ranks], order[known][ranks], values[known][ranks].clip(0)
    if len(slots) < 2:
        return None
    reports = np.flatnonzero(np.r_[True, (np.diff(slots) != 0) | (np.diff(order) != 0)])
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
    )
