"""From the values that a file reports to new counts for each interval."""

import numpy as np

from epibayes.data.notes import Notes, counted, listed, quoted
from epibayes.data.reader.dates.axis import Axis
from epibayes.data.reader.options import Options
from epibayes.data.reader.series import doubts
from epibayes.data.reader.series.grid import Grid, on_grid
from epibayes.data.reader.series.sums.parts import Reported
from epibayes.data.reader.table.numbers import SUPPRESSED
from epibayes.data.revisions import mended
from epibayes.data.unreported import pooled
from epibayes.errors import DataError


def new_counts(
    reported: Reported, axis: Axis, name: str, options: Options, is_line_list: bool, notes: Notes
) -> Grid:
    """Difference, mend and cut a series as the options say, and note what is doubtful."""
    if not np.isfinite(reported.values).any():
        raise DataError(f"{quoted(name)} has no counts: every cell read is blank or suppressed.")
    grid = on_grid(reported, axis)
    if options.totals:
        _cover_gaps(grid)
        _blank_first_total(grid, notes)
    _blank_suppressed(grid, notes)
    if options.cumulative:
        _difference(grid, name, notes)
    elif not is_line_list:
        doubts.doubt_if_cumulative(grid.values[grid.observed], name, notes)
        if not options.totals:
            doubts.doubt_spacing(grid, notes)
    if options.zeros != "observed":
        grid = _weekly_if_padded(grid, notes)
    # Mending makes zeros of its own, so reporting gaps are sought before it.
    if options.zeros == "unreported":
        silent = grid.values == 0
        notes.say(
            f"Read {counted(int(silent.sum()), 'zero')} as no report, which the next one covers."
        )
        pooled(grid.values, grid.spans, silent)
    elif options.zeros is None:
        doubts.doubt_zeros(_from_start(grid, Notes()), notes)
    if options.cumulative or options.mend_revisions:
        grid.values = mended(grid.values, grid.label_at, notes)
    if options.cumulative:
        _blank_opening_balance(grid, notes)
    grid = _from_start(grid, notes)
    doubts.doubt_negatives(grid, notes)
    return grid


def _blank_suppressed(grid: Grid, notes: Notes) -> None:
    suppressed = (grid.values == SUPPRESSED).nonzero()[0]
    if len(suppressed):
        grid.values[suppressed] = np.nan
        notes.doubt(
            "suppressed",
            "Suppressed cells such as '<5' are read as not observed, on "
            f"{listed(suppressed, grid.label_at)}. If only small counts are suppressed, those "
            "that remain run high.",
        )


def _cover_gaps(grid: Grid) -> None:
    observed = grid.observed
    grid.spans[observed[1:]] = observed[1:] - observed[:-1]


def _blank_first_total(grid: Grid, notes: Notes) -> None:
    first, *rest = grid.observed
    if len(rest) >= 2 and (grid.spans[rest] > 1).all():
        grid.values[first] = np.nan
        notes.say(
            f"The first total, on {grid.label_at(first)}, is left blank: the file does not say "
            "since when it was counted."
        )


def _difference(grid: Grid, name: str, notes: Notes) -> None:
    observed = grid.observed
    totals = grid.values[observed]
    if (totals[1:] < totals[:-1]).any():  # both checks look for falls, and most series have none
        doubts.doubt_if_new(totals, name, notes)
        if "looks new" not in notes.doubts:
            _blank_dropouts(grid, notes)
            observed = grid.observed
            totals = grid.values[observed]
    if len(below := (grid.values < 0).nonzero()[0]):
        raise DataError(
            f"The running total on {grid.label_at(below[0])} is negative "
            f"({grid.values[below[0]]:,.0f}). For new counts, leave out cumulative=True "
            "(--cumulative)."
        )
    grid.values[observed[1:]] = totals[1:] - totals[:-1]
    if len(observed) < len(grid.values):
        _cover_gaps(grid)
    notes.say("Running totals are differenced into new counts.")


def _blank_dropouts(grid: Grid, notes: Notes) -> None:
    """Blank a running total of 0 between larger ones: as a revision it would erase the past."""
    observed = grid.observed
    totals = grid.values[observed]
    highest_before = np.maximum.accumulate(totals)
    highest_after = np.maximum.accumulate(totals[::-1])[::-1]
    dropouts = (totals == 0) & (highest_before >= 10) & (highest_after >= highest_before)
    if dropouts.any():
        grid.values[observed[dropouts]] = np.nan
        notes.doubt(
            "dropout",
            f"The running total drops to 0 on {listed(observed[dropouts], grid.label_at)} and "
            "comes back. That is read as a reporting gap, not as a revision.",
        )


def _blank_opening_balance(grid: Grid, notes: Notes) -> None:
    observed = grid.observed
    first, following = observed[0], observed[1:8]
    opening = grid.values[first]
    if opening < doubts.LARGE_COUNT or not len(following):
        return
    if opening > 3 * grid.values[following].sum() / grid.spans[following].sum():
        grid.values[first] = np.nan
        if grid.days[first] >= grid.axis.start:
            notes.doubt(
                "opening balance",
                f"The first running total, {opening:,.0f} on {grid.label_at(first)}, is far above "
                "the increments after it. It holds earlier cases too, so that date is left blank.",
            )


def _weekly_if_padded(grid: Grid, notes: Notes) -> Grid:
    """Read 700, 0, 0, 0, 0, 0, 0, 700 as two weeks."""
    reports = (abs(grid.values) > 0).nonzero()[0]
    if grid.step != 1 or not 3 <= len(reports) <= len(grid.values) // 7 + 1:
        return grid
    if grid.axis.unit != "day" or np.ptp(reports % 7) or (grid.spans > 1).any():
        return grid
    # A few single cases can fall on one weekday by chance.
    if np.abs(grid.values[reports]).sum() < doubts.LARGE_COUNT:
        return grid
    notes.doubt(
        "padded weeks",
        "Counts come only on every seventh date, with zeros between, so they are read as a "
        "weekly series.",
    )
    return grid.every(7, int(reports[0] % 7))


def _from_start(grid: Grid, notes: Notes) -> Grid:
    if grid.first >= grid.axis.start:
        return grid
    skipped = int(np.searchsorted(grid.days, grid.axis.start))
    if skipped == len(grid.values):
        raise DataError(
            f"There are no counts from start (--start) on: the last is on "
            f"{grid.label_at(skipped - 1)}."
        )
    cut = grid.every(1, skipped)
    cut.values, cut.spans = cut.values.copy(), cut.spans.copy()
    for at in np.flatnonzero(cut.spans > np.arange(len(cut.spans)) + 1):
        notes.say(f"The total on {cut.label_at(at)} reaches back before start, and is left blank.")
        cut.values[at], cut.spans[at] = np.nan, 1
    return cut


def summary(grid: Grid, name: str) -> str:
    """Say in one sentence what a series holds."""
    noun = grid.axis.noun(grid.step)
    unit = f"{'daily' if noun == 'day' else noun + 'ly' * noun.isalpha()} count"
    observed = grid.observed
    spans = grid.spans[observed]
    totals, blanks = int(np.count_nonzero(spans > 1)), len(grid.values) - int(spans.sum())
    return (
        f"Read {counted(len(observed), unit if grid.axis.dated else 'numbered count')} of "
        f"{quoted(name)} from {grid.label_at(0)} to {grid.label_at(len(grid.values) - 1)}, "
        f"{grid.values[observed].sum():,.0f} in all"
        + (f"; {counted(totals, 'total')} over a gap, each on its last date" if totals else "")
        + (f"; {blanks:,} not observed" if blanks else "")
        + "."
    )
