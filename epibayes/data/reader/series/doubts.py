"""Signs that a series is not what the options say it is."""

import numpy as np

from epibayes.data.notes import Notes, listed, quoted
from epibayes.data.reader.series.grid import Grid
from epibayes.data.vocabulary import CUMULATIVE, mentions

# Between counts this large, chance alone almost never gives a zero.
LARGE_COUNT = 20
_LONGEST_GAP = 14


def _rises_and_falls(values: np.ndarray) -> tuple[int, int]:
    later, earlier = values[1:], values[:-1]
    return int(np.count_nonzero(later > earlier)), int(np.count_nonzero(later < earlier))


def doubt_if_cumulative(values: np.ndarray, name: str, notes: Notes) -> None:
    """Warn if observed values that are taken as new counts hardly ever fall."""
    rises, falls = _rises_and_falls(values)
    if mentions(name, CUMULATIVE):
        suspect = rises >= 2 and falls <= rises / 5
    else:
        suspect = len(values) >= 7 and rises >= 3 and falls <= rises / 15
    # A revision is small; an epidemic that has passed its peak has fallen far.
    if suspect and values[-1] >= 0.9 * values.max():
        notes.doubt(
            "looks cumulative",
            f"The values of {quoted(name)} {'hardly ever' if falls else 'never'} fall, so they "
            "may be running totals. If so, give cumulative=True (--cumulative).",
        )


def doubt_if_new(values: np.ndarray, name: str, notes: Notes) -> None:
    """Warn if observed values that are taken as running totals fall often or far."""
    rises, falls = _rises_and_falls(values)
    if falls >= 2 and (falls > max(rises / 2.5, len(values) / 20) or values[-1] < values.max() / 2):
        notes.doubt(
            "looks new",
            f"The values of {quoted(name)} fall {falls} times in {len(values) - 1}, so they may "
            "be new counts, not running totals. If so, leave out cumulative=True (--cumulative).",
        )


def doubt_zeros(grid: Grid, notes: Notes) -> None:
    """Warn about zeros between large counts."""
    if grid.values.all():
        return
    observed = grid.observed
    values = grid.values[observed]
    counted = np.flatnonzero(values != 0)
    zeros = np.diff(counted) - 1
    neighbours = np.minimum(values[counted[:-1]], values[counted[1:]])
    gaps = counted[:-1][(zeros > 0) & (zeros <= _LONGEST_GAP) & (neighbours >= LARGE_COUNT)]
    if len(gaps):
        notes.doubt(
            "reporting gap",
            f"A zero between large counts on {listed(observed[gaps + 1], grid.label_at)} may be a "
            "reporting gap. The renewal model allows for that; for the others, or to settle it, "
            "give zeros='unreported' or zeros='observed' (--zeros).",
        )


def doubt_spacing(grid: Grid, notes: Notes) -> None:
    """Warn if most counts stand alone among blanks, as uneven weekly or monthly reports do."""
    gaps = np.diff(grid.observed)
    apart = gaps * grid.step
    if (
        grid.axis.dated
        and grid.axis.tick == "day"
        and len(gaps) >= 2
        and (gaps > 1).all()
        and 28 <= apart.min() <= 31
    ):
        notes.doubt(
            "uneven",
            "The dates are about a month apart, and each count is read as that of one day. If it "
            "is that of its calendar month, give unit='month' (--unit month); if it is the total "
            "since the date before, give totals=True (--totals).",
        )
    elif len(gaps) >= 3 and np.mean(gaps > 1) > 0.6:
        notes.doubt(
            "uneven",
            f"The dates are uneven, about {np.median(gaps) * grid.step:g} apart, and each count is "
            "read as that of one interval alone. If it is the total since the date before, give "
            "totals=True (--totals).",
        )


def doubt_negatives(grid: Grid, notes: Notes) -> None:
    """Warn about negative new counts, which no model takes."""
    if len(falls := (grid.values < 0).nonzero()[0]):
        notes.doubt(
            "negative",
            f"The count is negative on {listed(falls, grid.label_at)}. If these are revisions, "
            "mend_revisions=True (--mend-revisions) takes them off the counts before.",
        )
