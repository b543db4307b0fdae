"""Line lists, with a row for each case or for each batch of cases."""

from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from epibayes.data.notes import Notes, listed, quoted
from epibayes.data.reader.series.count_columns import names_cases
from epibayes.data.reader.series.quiet_days import with_quiet_days
from epibayes.data.reader.series.shape import DatedRows, note_repeats
from epibayes.data.reader.series.sums.batches import check_batches
from epibayes.data.reader.series.sums.parts import Reported, doubt_blank_parts, no_whole_sum
from epibayes.data.reader.table.selection import combine, first_of_each


class LineList(DatedRows):
    """A row for each case, or for each batch of cases. A day with no row has none."""

    def report(self, rows: np.ndarray, notes: Notes) -> Reported:
        """Return the cases of one region on every day of the whole list."""
        grid, step, doubts, _ = self._grid
        for kind, sentence in doubts.items():
            notes.doubt(kind, sentence)
        rows = self.without_repeats(self.dated(rows, notes), notes)
        positions = (self.timeline.days[rows].astype(np.int64) - grid[0]) // step
        if len(rows) and self.options.column is not None:
            check_batches(self.guard, self.timeline, rows, self.values[rows], notes)
        elif len(rows):
            self.guard.refuse_diseases(rows)
        values = self.counts(rows)
        if self.options.partial_sums:
            values = np.where(np.isfinite(values), values, 0)
        sums = np.bincount(positions, values, len(grid)).astype(float)
        if not np.isfinite(sums).all():
            is_partial = np.bincount(positions, np.isfinite(values), len(grid)) > 0
            if is_partial.any() and not np.isfinite(sums).any():
                raise no_whole_sum(self.table.source)
            if (is_partial := is_partial & np.isnan(sums)).any():
                doubt_blank_parts(grid[is_partial], self.timeline.axis, notes)
        return Reported(grid, sums)

    @property
    def days(self) -> np.ndarray:
        """The days that every region has."""
        return self._grid[0]

    @property
    def extent(self) -> Notes:
        """What there is to say, for all regions alike, of where the series begins and ends."""
        return self._grid[-1]

    @cached_property
    def _grid(self) -> tuple[np.ndarray, int, dict[str, str], Notes]:
        """The days that all regions share, their step, any doubt about them, and `extent`."""
        axis, notes = self.timeline.axis, Notes()
        codes = self.timeline.cells.codes
        examples = first_of_each(codes)[np.bincount(codes) > 0]
        every_day = self.timeline.days[examples]
        inside = np.sort(examples[~np.isnan(every_day) & ~self.outside[examples]])
        if not len(inside):
            raise self.timeline.nothing_in_window(self.table.source, examples)
        days, _ = self.timeline.distinct_days(inside, notes)
        known, extent = np.unique(every_day[np.isfinite(every_day)]), Notes()
        is_weekly = axis.dated and (axis.unit == "week" or (axis.weekly and len(known) > 2))
        step = axis.months or (7 if is_weekly else 1)
        grid = with_quiet_days(days, known, step, axis, self.table.source, extent)
        return grid, step, notes.doubts, extent

    @cached_property
    def _identifier(self) -> str | None:
        """The column of case numbers, if some number occurs twice."""
        for name in filter(names_cases, self.guard.others):
            sample = self.table.sample(name)
            if len(set(sample)) < len(sample) / 10:
                continue
            distinct = _count_distinct(self.table.column(name))
            if distinct > 0.7 * len(self.table) or self._fixes_date(name, distinct):
                return name if distinct < len(self.table) else None
        return None

    def _fixes_date(self, name: str, distinct: int) -> bool:
        """Tell case numbers that recur in each release from codes, which span dates."""
        pairs = combine(self.table.cells(name).codes, self.timeline.cells.codes)[1]
        return distinct > 2 and pairs <= 1.05 * distinct

    def without_repeats(self, rows: np.ndarray, notes: Notes) -> np.ndarray:
        """Drop rows entered twice. Without case numbers, equal rows are different people."""
        if self._identifier is None or not len(rows):
            return rows
        cells = self.table.cells(self._identifier)
        numbers, _ = combine(np.zeros(len(rows), dtype=np.int64), cells.codes[rows])
        suspects = rows[np.bincount(numbers)[numbers] > 1]
        suspects = suspects[[cells.text_at(row) != "" for row in suspects]]
        if not len(suspects):
            return rows
        few = self.table.keep(suspects)
        whole_rows = np.zeros(len(few), dtype=np.int64)
        for name in few.columns:
            whole_rows, _ = combine(whole_rows, few.cells(name).codes)
        firsts = first_of_each(whole_rows)
        if len(repeats := np.delete(suspects, firsts)):
            note_repeats(self.table, repeats, notes)
        self._check_relisted(suspects[np.sort(firsts)], len(rows), notes)
        return rows[~np.isin(rows, repeats)]

    def _check_relisted(self, rows: np.ndarray, listed_in_all: int, notes: Notes) -> None:
        """Refuse or doubt rows that differ, but have the same case number and date."""
        assert self._identifier is not None
        dates = self.timeline.cells.codes[rows]
        case, cases = combine(self.table.cells(self._identifier).codes[rows], dates)
        if cases == len(rows) or self.options.column is not None:
            return
        for name in self.table.of_kind(list(self.guard.sampled_labels), "date"):
            codes, labels = self.guard.labels_at(name, rows)
            if combine(case, codes)[1] - cases > listed_in_all / 5:
                self.guard.refuse_kinds(name, labels, "times")
        again = np.delete(rows, first_of_each(case))
        notes.doubt(
            "relisted",
            f"Row {listed(again, self.table.number_of)} has the date and the "
            f"{quoted(self._identifier)} of an earlier row, and is counted as another case.",
        )


def _count_distinct(column: pa.ChunkedArray) -> int:
    """Count different cells; sorting whole numbers is several times quicker than hashing text."""
    try:
        numbers = np.sort(column.cast(pa.int64()).to_numpy())
    except pa.ArrowException:
        return pc.count_distinct(column.cast(pa.string()), mode="all").as_py()
    return 1 + int((numbers[1:] != numbers[:-1]).sum())
