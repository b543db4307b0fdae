"""Run the reader over every region of a table, and gather what it has to say."""

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epibayes.data import limits
from epibayes.data.notes import Notes, counted, listed, quoted
from epibayes.data.reader.options import Options
from epibayes.data.reader.series.layout import find_shapes
from epibayes.data.reader.series.line_list import LineList
from epibayes.data.reader.series.new_counts import new_counts, summary
from epibayes.data.reader.series.results import Packed, as_series, check_size
from epibayes.data.reader.series.shape import Shape
from epibayes.data.reader.series.wide_shape import WideShape
from epibayes.data.reader.table.selection import codes_of, groups
from epibayes.data.reader.table.text_table import Table
from epibayes.errors import DataError


class Outcome(NamedTuple):
    """One region's series, or why there is none, and the doubts about it alone."""

    labels: tuple[str, ...]
    result: Packed | DataError
    doubts: dict[str, str]


class Regions(dict[str, pd.Series]):
    """Series by region. `skipped` maps each region that could not be read to the reason."""

    def __init__(self) -> None:
        super().__init__()
        self.skipped: dict[str, str] = {}


def read_each(
    table: Table,
    options: Options,
    split_by: list[str],
    every_column: bool,
    notes: Notes,
    in_one_frame: bool = False,
) -> Iterator[Outcome]:
    """Yield an outcome for each combination of labels. What holds for all goes into `notes`."""
    cells = 0
    for shape in find_shapes(table, options, split_by, every_column, notes):
        _check_size(shape, split_by, in_one_frame)
        for labels, rows in groups(shape.table, split_by):
            own = Notes()
            result: Packed | DataError
            try:
                result = _series(shape, rows, options, notes, own)
                cells += len(result.times)
            except DataError as error:
                result = error.with_traceback(None)  # which would hold on to its arrays
            check_size(table.source, cells)
            yield Outcome((*labels, shape.name) if every_column else labels, result, own.doubts)


def _check_size(shape: Shape, split_by: list[str], in_one_frame: bool) -> None:
    """Refuse too many regions times dates before any region is read."""
    most = math.prod(len(shape.table.labels(name).distinct) for name in split_by)
    if min(most, len(shape.table)) * limits.MAX_SPAN_YEARS * 366 <= limits.MAX_GRID_CELLS:
        return
    codes, _ = codes_of(shape.table, split_by)
    one_group = np.zeros(len(shape.timeline.days), dtype=int)
    if isinstance(shape, LineList):
        cells = len(shape.days) * np.count_nonzero(np.bincount(codes))
    elif isinstance(shape, WideShape):
        cells = shape.timeline.lengths(one_group, False).sum() * np.count_nonzero(
            np.bincount(codes)
        )
    else:
        cells = shape.timeline.lengths(codes, in_one_frame).sum()
    check_size(shape.table.source, int(cells))


def _series(shape: Shape, rows: np.ndarray, options: Options, shared: Notes, own: Notes) -> Packed:
    reported = shape.report(rows, own)
    is_line_list = isinstance(shape, LineList)
    if isinstance(shape, LineList):
        for sentence in shape.extent.sentences:
            shared.say(sentence)
        shared.doubts |= shape.extent.doubts
    try:
        grid = new_counts(reported, shape.timeline.axis, shape.name, options, is_line_list, own)
    except DataError as error:
        raise DataError(f"{shape.table.source}: {error}") from None
    attrs: dict[str, Any] = {}
    attrs["notes"] = [*shared.sentences, *own.sentences, summary(grid, shape.name)]
    attrs["doubts"] = [*shared.doubts.values(), *own.doubts.values()]
    if is_line_list:
        attrs["line_list"] = True
    if options.zeros:
        attrs["zeros"] = options.zeros
    if not grid.axis.dated:
        attrs["unit"] = grid.axis.unit
    totals = ((grid.spans > 1) & ~np.isnan(grid.values)).nonzero()[0]
    if len(totals):
        attrs["spans"] = {grid.label_at(at): int(grid.spans[at]) for at in totals}
    return Packed.of(grid, shape.name, attrs)


def sort_out(outcomes: Iterable[Outcome]) -> tuple[dict[str, Packed], dict[str, str]]:
    """Return the series and the faults under their last label, in order of label."""
    read, skipped = {}, {}
    for labels, result, _ in sorted(outcomes, key=lambda outcome: outcome.labels):
        name = (labels[-1] or "(blank)") if labels else ""
        if isinstance(result, DataError):
            skipped[name] = str(result)
        else:
            read[name] = result
    return read, skipped


def gather(outcomes: Iterable[Outcome]) -> Regions:
    """Collect the series under their last label, in order of label."""
    regions = Regions()
    read, regions.skipped = sort_out(outcomes)
    regions.update(as_series(read))
    return regions


def joint_doubts(outcomes: list[Outcome]) -> list[str]:
    """Give one sentence for each kind of doubt, not thousands; refuse if nothing could be read."""
    failed = [outcome for outcome in outcomes if isinstance(outcome.result, DataError)]
    if len(failed) == len(outcomes):
        where = f"No region can be read. {_named(failed[0])}: " if failed[0].labels else ""
        raise DataError(f"{where}{failed[0].result}")
    by_kind = defaultdict(list)
    for outcome in outcomes:
        for kind in outcome.doubts if isinstance(outcome.result, Packed) else ():
            by_kind[kind].append(outcome)
    sentences = [
        f"{_named(first)}: {first.doubts[kind]}"
        + (f" The like holds for {listed(rest, _named, most=5)}." if rest else "")
        for kind, (first, *rest) in by_kind.items()
    ]
    sentences += [f"{_named(outcome)} is left out. {outcome.result}" for outcome in failed[:5]]
    if len(failed) > 5:
        sentences.append(
            f"Left out {counted(len(failed) - 5, 'more region')} that cannot be read: "
            f"{listed(failed[5:], _named, most=30)}."
        )
    return sentences


def _named(outcome: Outcome) -> str:
    return quoted(", ".join(outcome.labels))
