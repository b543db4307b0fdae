"""Add up the rows of sub-regions."""

from typing import NamedTuple

import numpy as np

from epibayes.data.notes import Notes, counted, listed, quoted
from epibayes.data.reader.dates.timeline import Axis
from epibayes.data.reader.table.cells import Cells

# The cells that tell the parts apart, by column
Labels = dict[str, Cells]

_NO_ROW_NO_CASES = " If no row means no cases, give line_list=True (--line-list) with column=."


class Reported(NamedTuple):
    """One value for each of some increasing days: a number, NaN or `figures.SUPPRESSED`."""

    days: np.ndarray
    values: np.ndarray


class Parts(NamedTuple):
    """Series that make up one region.

    `values` has a row a day and a column a part, with 0 where `present` says that the file has
    no row. `labels` holds, for each column that tells parts apart, a cell for each part.
    """

    days: np.ndarray
    values: np.ndarray
    present: np.ndarray | None
    labels: Labels


def add_up(parts: Parts, axis: Axis, cumulative: bool, notes: Notes) -> Reported:
    """Sum the parts. A date on which one of them is not known is not observed."""
    days, values, present, labels = parts
    if values.shape[1] == 1:
        return Reported(days, values[:, 0])
    notes.say(
        f"Summed {values.shape[1]:,} series that differ in {listed(list(labels), most=3)}; where= "
        "(--where) chooses among them."
    )
    is_unknown = np.isnan(values) if present is None else np.isnan(values) | ~present
    is_empty = is_unknown.all(axis=0)
    if is_empty.any() and not is_empty.all():
        notes.doubt(
            "empty parts", f"The sum leaves out {_named(labels, is_empty)}, with no counts at all."
        )
        kept = ~is_empty
        labels = {name: Cells(cells.codes[kept], cells.distinct) for name, cells in labels.items()}
        values, present = values[:, kept], None if present is None else present[:, kept]
    if present is None or present.all():
        sums = values.sum(axis=1)
    else:
        sums = _sums_with_absent_rows(values, present, labels, cumulative, notes)
    partial = np.isnan(sums) & ~is_unknown.all(axis=1)
    if partial.any():
        notes.doubt(
            "blank parts",
            f"The sum is not observed on {listed(days[partial], axis.label)}, when one of its "
            f"parts is blank or has no row.{'' if cumulative else _NO_ROW_NO_CASES}",
        )
    return Reported(days, sums)


def _sums_with_absent_rows(
    values: np.ndarray, present: np.ndarray, labels: Labels, cumulative: bool, notes: Notes
) -> np.ndarray:
    """Sum parts that start late, stop early or skip dates."""
    begun = np.logical_or.accumulate(present, axis=0)
    going = np.logical_or.accumulate(present[::-1], axis=0)[::-1]
    holes = (begun & going & ~present).any(axis=1)
    is_sparse = holes.mean() > 0.5
    if cumulative:  # a part that falls silent keeps its total, or the sum would seem revised
        latest = np.where(present, np.arange(len(present), dtype=np.int32)[:, None], 0)
        values = np.take_along_axis(values, np.maximum.accumulate(latest, axis=0), axis=0)
    sums = values.sum(axis=1)
    if is_sparse:
        notes.doubt(
            "sparse parts",
            "Most dates lack rows for some parts, and a part with no row is taken to have no new "
            f"count.{'' if cumulative else _NO_ROW_NO_CASES}",
        )
        return sums
    if late := int((~present[0]).sum()):
        notes.say(f"The sum is without {counted(late, 'part')} until the first row of each.")
    if late and cumulative:
        _doubt_late_openings(values, present, sums, labels, notes)
    if not present[-1].all():
        notes.doubt(
            "stopped parts",
            f"The rows of {_named(labels, ~present[-1])} stop before the last date, so later sums "
            "lack their new counts. end= (--end) cuts the series short.",
        )
    return np.where(holes, np.nan, sums)


def _doubt_late_openings(
    values: np.ndarray, present: np.ndarray, sums: np.ndarray, labels: Labels, notes: Notes
) -> None:
    """Warn about a part that joins with a running total far above the usual increment."""
    joins = present.argmax(axis=0)
    openings = values[joins, np.arange(len(joins))]
    known = np.where(np.isfinite(sums), sums, np.nan)
    later = np.minimum(joins + 3, len(sums) - 1)
    is_jump = (joins > 0) & (later > joins) & (openings >= 20)
    is_jump &= openings * (later - joins) > 3 * (known[later] - known[joins])
    if is_jump.any():
        notes.doubt(
            "late parts",
            f"The rows of {_named(labels, is_jump)} begin late with a large running total, which "
            "shows as a jump in the sum. start= (--start) or where= (--where) leaves it out.",
        )


def _named(labels: Labels, chosen: np.ndarray) -> str:
    def name(part: int) -> str:
        return quoted(", ".join(cells.text_at(part) for cells in labels.values()))

    return listed(np.flatnonzero(chosen), name, most=4)
