"""What every shape of table has in common once its times and counts are found."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epibayes.data.notes import Notes, counted, listed
from epibayes.data.reader.dates.timeline import Timeline
from epibayes.data.reader.options import Options
from epibayes.data.reader.series.sums.guard import Guard
from epibayes.data.reader.series.sums.parts import Reported
from epibayes.data.reader.table.numbers import first_fault, not_a_count
from epibayes.data.reader.table.text_table import Table
from epibayes.errors import DataError


@dataclass(frozen=True, eq=False)
class Shape:
    """The counts of the column `name`, with their times and the `guard` of their sums."""

    table: Table
    timeline: Timeline
    name: str
    values: np.ndarray
    guard: Guard
    options: Options

    def report(self, rows: np.ndarray, notes: Notes) -> Reported:
        """Return the counts of the region that has these rows."""
        raise NotImplementedError


class DatedRows(Shape):
    """Rows that each have a date and a value."""

    @cached_property
    def outside(self) -> np.ndarray:
        """Mark the rows that ``start`` and ``end`` leave out."""
        return self.timeline.outside(self.options)

    def dated(self, rows: np.ndarray, notes: Notes) -> np.ndarray:
        """Return the rows inside the window; say how much is lost in rows with no date."""
        undated = np.isnan(self.timeline.days[rows])
        if undated.all():
            raise DataError(
                f"{self.table.source} has no date in row {listed(rows, self.table.number_of)}."
            )
        if undated.any():
            values = self.values[rows[undated]]
            notes.doubt(
                "undated",
                f"Left out {counted(len(values), 'row')} with no date (row "
                f"{listed(rows[undated], self.table.number_of)}), which hold "
                f"{values[np.isfinite(values)].sum():,.0f} in all.",
            )
        return rows[~(undated | self.outside[rows])]

    def counts(self, rows: np.ndarray) -> np.ndarray:
        """Return the values of some dated rows; refuse any that is not a count."""
        values = self.values[rows]
        if (at := first_fault(values)) is not None:
            date = self.timeline.axis.label(self.timeline.days[rows[at]])
            raise not_a_count(self.table, self.name, rows[at], date, values[at])
        return values


def note_repeats(table: Table, rows: np.ndarray, notes: Notes) -> None:
    """Report rows that are left out because they repeat earlier ones."""
    notes.doubt(
        "duplicates",
        f"Left out {counted(len(rows), 'duplicate row')} (row {listed(rows, table.number_of)}), "
        "so that nothing counts twice.",
    )
