"""Tables with a row for each date and part."""

from functools import cached_property

import numpy as np

from epibayes.data import limits
from epibayes.data.notes import Notes, quoted
from epibayes.data.reader.series.count_columns import is_code, names_cases
from epibayes.data.reader.series.shape import DatedRows, note_repeats
from epibayes.data.reader.series.sums.batches import check_batches
from epibayes.data.reader.series.sums.meaning import meaning
from epibayes.data.reader.series.sums.parts import Parts, Reported, add_up
from epibayes.data.reader.series.sums.releases import changes
from epibayes.data.reader.table.cells import Cells
from epibayes.data.reader.table.numbers import first_fault
from epibayes.data.reader.table.selection import combine, first_of_each
from epibayes.data.vocabulary import COUNT, mentions
from epibayes.errors import DataError

_AS_A_LIST = (
    ", or give line_list=True (--line-list) if each row is a case or, with column=, a batch of "
    "cases"
)


class LongShape(DatedRows):
    """A row for each date, or for each date and part."""

    def report(self, rows: np.ndarray, notes: Notes) -> Reported:
        """Return the counts of one region, with its parts summed."""
        dated = self.dated(rows, notes)
        undated = np.isnan(self.timeline.days[rows])
        if np.count_nonzero(undated) > max(3, len(rows) / 4):
            first = rows[undated][0]
            raise DataError(
                f"{self.timeline.place(first)} and many more rows have a count but no date. If "
                "the date cells are merged, write the date in every row."
            )
        if not len(dated):
            raise self.timeline.nothing_in_window(self.table.source, rows)
        days, positions = self.timeline.distinct_days(dated, notes)
        if len(days) == len(dated):
            in_order = np.empty(len(days))
            in_order[positions] = self.counts(dated)
            return Reported(days, in_order)
        parts = self._parts(dated, days, positions, notes)
        has_faults = first_fault(self.values[dated]) is not None
        self.guard.check(parts, has_faults, notes)
        if has_faults:
            self.counts(dated)
        return add_up(self.table.source, parts, self.timeline.axis, self.options, notes)

    def _parts(
        self,
        rows: np.ndarray,
        days: np.ndarray,
        positions: np.ndarray,
        notes: Notes,
    ) -> Parts:
        keys, part, slots = self._keys(rows, positions, len(days))
        if slots.max() + 1 < len(rows):
            original = first_of_each(slots)[slots]
            repeats = np.flatnonzero(original != np.arange(len(rows)))
            self._refuse_conflicts(rows, rows[original[repeats]], rows[repeats])
            note_repeats(self.table, rows[repeats], notes)
        shape = len(days), int(part.max()) + 1
        limits.check_limit(
            self.table.source, shape[0] * shape[1], limits.MAX_GRID_CELLS, "parts times dates"
        )
        grid, present = np.zeros(shape), np.zeros(shape, dtype=bool)
        grid[positions, part], present[positions, part] = self.values[rows], True
        examples = rows[first_of_each(part)]
        columns = {name: self.table.labels(name) for name in keys}
        labels = {name: Cells(c.codes[examples], c.distinct) for name, c in columns.items()}
        return Parts(days, grid, present, labels, examples)

    def _keys(
        self, rows: np.ndarray, positions: np.ndarray, dates: int
    ) -> tuple[list[str], np.ndarray, np.ndarray]:
        """Find the columns that tell rows of one date apart, each row's part, and its slot."""
        keys, part = [], np.zeros(len(rows), dtype=np.int64)
        slots, filled = positions, dates
        for name, is_label in self._key_candidates:
            if filled == len(rows):
                break
            codes = self.table.labels(name).codes[rows]
            finer_part, parts = combine(part, codes)
            # Row numbers and other counts differ in every row too, but do not recur on each date.
            if parts * dates > 1.25 * len(rows) and (
                not is_label or parts == len(rows) > 2 * dates
            ):
                continue
            finer_slots, finer_filled = combine(finer_part, positions)
            if finer_filled == filled:
                continue
            if self.table.kind(name) == "date" and name not in self.guard.summed:
                raise self._second_date(name, rows)
            keys.append(name)
            part, slots, filled = finer_part, finer_slots, finer_filled
        return keys, part, slots

    def _second_date(self, name: str, rows: np.ndarray) -> DataError:
        """Build the error for rows that differ in another date: releases, or late reports."""
        if not self._can_be_added(rows):
            return self.guard.kinds_error(name, self.guard.labels_at(name, rows)[1], "times")
        return DataError(
            f"{self.table.source}: the rows of one date differ in {quoted(name)}, and look like "
            "late reports, not releases. If each holds only new cases, add them up with "
            f"line_list=True and column={quoted(self.name)} (--line-list, --column). Otherwise "
            "choose one with where= (--where)."
        )

    def _can_be_added(self, rows: np.ndarray) -> bool:
        """Try the rows as a line list, so that no error advises what would give a wrong sum."""
        notes = Notes()
        check_batches(self.guard, self.timeline, rows, self.values[rows], notes)
        return not notes.doubts

    @cached_property
    def _key_candidates(self) -> list[tuple[str, bool]]:
        """Columns in the order to try them, and whether each surely holds labels."""
        table, guard = self.table, self.guard
        labels = table.of_kind(guard.others, "text", "blank")
        dates, numbers = table.of_kind(guard.others, "date"), table.of_kind(guard.others, "number")
        few = guard.sampled_labels
        codes = [
            name
            for name in numbers
            if name in (*guard.chosen, *guard.summed)
            or is_code(table, name)
            or (name in few and not mentions(name, COUNT) and meaning(name, few[name]) == "times")
        ]
        sure = dict.fromkeys(labels + codes + dates, True)
        rest = [(name, False) for name in numbers if not (name in sure or mentions(name, COUNT))]
        return [*sure.items(), *rest]

    def _refuse_conflicts(self, rows: np.ndarray, firsts: np.ndarray, seconds: np.ndarray) -> None:
        """Refuse pairs of rows with one date and the same labels, unless they are duplicates."""
        table = self.table
        first_column = next(iter(table.columns))
        numbers_rows = names_cases(first_column) or not table.headers[first_column]
        for name in [self.name, *list(table.columns)[numbers_rows:]]:
            codes = table.labels(name).codes
            if (differ := codes[firsts] != codes[seconds]).any():
                first, second = firsts[differ.argmax()], seconds[differ.argmax()]
                # Where nearly every date comes back with much the same count, it is a release.
                pairs = np.tile(np.arange(len(firsts)), 2), np.repeat([0, 1], len(firsts))
                found = changes(*pairs, self.values[np.r_[firsts, seconds]])
                is_release = len(firsts) > 2 and found is not None and found.are_releases
                advice = _AS_A_LIST if self._can_be_added(rows) and not is_release else ""
                raise DataError(
                    f"{table.source}: rows {table.number_of(first)} and {table.number_of(second)} "
                    f"are both for {self.timeline.axis.label(self.timeline.days[first])}, with "
                    f"different values of {quoted(name)} ({quoted(table.text_at(name, first))} and "
                    f"{quoted(table.text_at(name, second))}) and no label to tell them apart. "
                    f"Remove one{advice}."
                )
