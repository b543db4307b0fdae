"""Add up the rows of sub-regions."""

from typing import NamedTuple

import numpy as np

from epibayes.data.notes import Notes, counted, listed, quoted
from epibayes.data.reader.dates.axis import Axis
from epibayes.data.reader.options import Options
from epibayes.data.reader.table.cells import Cells
from epibayes.data.reader.table.numbers import SUPPRESSED
from epibayes.errors import DataError

# The cells that tell the parts apart, by column
Labels = dict[str, Cells]

_PARTIAL_SUMS = "If a missing part means no cases, give partial_sums=True (--partial-sums)."


class Reported(NamedTuple):
    """One value for each of some increasing days: a number, NaN or `SUPPRESSED`."""

    days: np.ndarray
    values: np.ndarray


class Parts(NamedTuple):
    """Series that make up one region.

    `values` has a row a day and a column a part, with 0 where `present` says that the file has
    no row. `labels` holds, for each column that tells parts apart, a cell for each part, and
    `rows` a row of the table for each.
    """

    days: np.ndarray
    values: np.ndarray
    present: np.ndarray | None
    labels: Labels
    rows: np.ndarray


def add_up(source: str, parts: Parts, axis: Axis, options: Options, notes: Notes) -> Reported:
    """Sum the parts. A date on which one of them is not known is not observed."""
    days, values, present, labels, _ = parts
    if values.shape[1] == 1:
        return Reported(days, values[:, 0])
    notes.say(
        f"Summed {values.shape[1]:,} series that differ in {listed(list(labels), most=3)}; where= "
        "(--where) chooses among them."
    )
    is_unknown = np.isnan(values) if present is None else np.isnan(values) | ~present
    if options.partial_sums:
        return Reported(days, _partial_sums(parts, axis, options.cumulative, notes))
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
        sums = _sums_with_absent_rows(values, present, labels, options.cumulative, notes)
    partial = np.isnan(sums) & ~is_unknown.all(axis=1)
    if np.isfinite(values).any() and not np.isfinite(sums).any() and not is_empty.all():
        raise no_whole_sum(source)
    if partial.any():
        doubt_blank_parts(days[partial], axis, notes)
    return Reported(days, sums)


def no_whole_sum(source: str) -> DataError:
    """Build the error for parts of which some are known, but never all."""
    return DataError(
        f"{source}: the sum is not known on any date, since on each one of its parts is missing: "
        f"blank or suppressed. Choose parts with where= (--where) or by= (--by). {_PARTIAL_SUMS}"
    )


def doubt_blank_parts(days: np.ndarray, axis: Axis, notes: Notes) -> None:
    """Warn of sums that are missing for want of one part."""
    notes.doubt(
        "blank parts",
        f"The sum is not observed on {listed(days, axis.label)}, when one of its parts is blank or "
        f"has no row. {_PARTIAL_SUMS}",
    )


def _partial_sums(parts: Parts, axis: Axis, cumulative: bool, notes: Notes) -> np.ndarray:
    """Sum the parts that are known. A date on which none is known stays missing."""
    is_known = np.isfinite(parts.values) & (True if parts.present is None else parts.present)
    values, is_told = np.where(is_known, parts.values, 0), is_known.any(axis=1)
    if (lacking := is_told & ~is_known.all(axis=1)).any():
        said = (
            f"A missing part counts as no new cases on {listed(parts.days[lacking], axis.label)}."
        )
        if (parts.values == SUPPRESSED).any():
            notes.doubt("suppressed", f"{said} So does a suppressed one, and those sums run low.")
        else:
            notes.say(said)
    return np.where(
        is_told, (_held(values, is_known) if cumulative else values).sum(axis=1), np.nan
    )


def _held(totals: np.ndarray, is_known: np.ndarray) -> np.ndarray:
    """Let a part that falls silent keep its cumulative count, or the sum would seem revised."""
    latest = np.where(is_known, np.arange(len(totals), dtype=np.int32)[:, None], 0)
    return np.take_along_axis(totals, np.maximum.accumulate(latest, axis=0), axis=0)


def _sums_with_absent_rows(
    values: np.ndarray, present: np.ndarray, labels: Labels, cumulative: bool, notes: Notes
) -> np.ndarray:
    """Sum parts that start late, stop early or skip dates."""
    begun = np.logical_or.accumulate(present, axis=0)
    going = np.logical_or.accumulate(present[::-1], axis=0)[::-1]
    holes = (begun & going & ~present).any(axis=1)
    is_sparse = holes.mean() > 0.5
    if cumulative:
        values = _held(values, present)
    sums = values.sum(axis=1)
    if is_sparse:
        notes.doubt(
            "sparse parts",
            "Most dates lack rows for some parts, and a part with no row is taken to have no new "
            "count. partial_sums=True (--partial-sums) confirms that.",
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
