"""Tables with a column for each day and a row for each region or part."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epibayes.data.notes import Notes
from epibayes.data.reader.series.count_columns import is_code
from epibayes.data.reader.series.shape import Shape, note_repeats
from epibayes.data.reader.series.sums.parts import Parts, Reported, add_up
from epibayes.data.reader.table.cells import Cells
from epibayes.data.reader.table.numbers import first_fault, not_a_count
from epibayes.data.reader.table.selection import combine, first_of_each
from epibayes.errors import DataError


@dataclass(frozen=True, eq=False)
class WideShape(Shape):
    """`values` has a row for each of `day_columns` and a column for each row of the table."""

    day_columns: list[str]

    def report(self, rows: np.ndarray, notes: Notes) -> Reported:
        """Return the counts of one region, with its rows summed."""
        days, order = self._days(notes)
        values = self.values if len(rows) == len(self.table) else self.values[:, rows]
        in_order = values[order] if (np.diff(order) != 1).any() else values
        at = first_fault(values)
        if len(rows) > 1:
            labels, kept = self._labels(rows, values, notes)
            in_order = in_order if len(kept) == len(rows) else in_order[:, kept]
            parts = Parts(days, in_order, None, labels, rows[kept])
            self.guard.check(parts, at is not None, notes)
        if at is not None:
            day, row = divmod(at, len(rows))
            date = self.timeline.axis.label(self.timeline.days[day])
            raise not_a_count(self.table, self.day_columns[day], rows[row], date, values[day, row])
        if len(rows) == 1:
            return Reported(days, in_order[:, 0])
        return add_up(self.table.source, parts, self.timeline.axis, self.options, notes)

    def _days(self, notes: Notes) -> tuple[np.ndarray, np.ndarray]:
        days, positions = self.timeline.distinct_days(np.arange(len(self.day_columns)), notes)
        if len(days) < len(positions):
            twice = self.timeline.axis.label(days[np.bincount(positions).argmax()])
            raise DataError(f"{self.table.source} has more than one column for {twice}.")
        return days, first_of_each(positions)

    @cached_property
    def _label_columns(self) -> list[str]:
        """The columns that are not days, with text before codes and other numbers."""
        table = self.table
        return sorted(
            self.guard.others, key=lambda n: (table.kind(n) != "text", not is_code(table, n))
        )

    def _labels(
        self, rows: np.ndarray, values: np.ndarray, notes: Notes
    ) -> tuple[dict[str, Cells], np.ndarray]:
        """Return the labels that tell rows apart, and the positions that are not duplicates."""
        keys, part, parts = [], np.zeros(len(rows), dtype=np.int64), 1
        for name in self._label_columns:
            if parts == len(rows):
                break
            part, finer = combine(part, self.table.labels(name).codes[rows])
            if finer > parts:
                keys.append(name)
            parts = finer
        original = first_of_each(part)[part]
        is_repeat = original != np.arange(len(rows))
        for at in np.flatnonzero(is_repeat):
            if not np.array_equal(values[:, at], values[:, original[at]], equal_nan=True):
                first, second = (self.table.number_of(rows[i]) for i in (original[at], at))
                raise DataError(
                    f"{self.table.source}: rows {first} and {second} have the same labels "
                    "and different counts. Remove one, or label them apart to have them summed."
                )
        if is_repeat.any():
            note_repeats(self.table, rows[is_repeat], notes)
        kept = np.flatnonzero(~is_repeat)
        columns = {name: self.table.labels(name) for name in keys}
        return {name: Cells(c.codes[rows[kept]], c.distinct) for name, c in columns.items()}, kept
