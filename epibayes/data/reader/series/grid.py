"""Put reported values on a regular grid, and find its step."""

from dataclasses import dataclass

import numpy as np

from epibayes.data.reader.dates.axis import Axis
from epibayes.data.reader.series.sums.parts import Reported


@dataclass(eq=False)
class Grid:
    """Values every `step` days from the day `first`; each covers `spans` intervals."""

    axis: Axis
    first: int
    step: int
    values: np.ndarray
    spans: np.ndarray

    @property
    def days(self) -> np.ndarray:
        """The day of each value."""
        return self.first + self.step * np.arange(len(self.values))

    @property
    def observed(self) -> np.ndarray:
        """Positions of the values that are not blank."""
        return (~np.isnan(self.values)).nonzero()[0]

    def label_at(self, position: int | np.integer) -> str:
        """Write the day of one value."""
        return self.axis.label(self.first + self.step * int(position))

    def every(self, stride: int, offset: int) -> "Grid":
        """Return the grid of every `stride`-th value, from the position `offset` on."""
        values, spans = self.values[offset::stride], self.spans[offset::stride]
        return Grid(self.axis, self.first + self.step * offset, self.step * stride, values, spans)


def on_grid(reported: Reported, axis: Axis) -> Grid:
    """Lay values out with blanks for the dates left out, at the step that the values show."""
    days, values = reported
    observed = days[~np.isnan(values)]
    if 1 < len(observed) == days[-1] - days[0] + 1 and axis.months < 2:  # a value on every day
        return Grid(axis, int(days[0]), 1, values.copy(), np.ones(len(values), dtype=np.int64))
    step = axis.months or _step(observed, axis)
    on_step = (days - observed[0]) % step == 0  # blank rows between weekly values go
    days, values = days[on_step], values[on_step]
    filled = np.full((days[-1] - days[0]) // step + 1, np.nan)
    filled[(days - days[0]) // step] = values
    return Grid(axis, int(days[0]), step, filled, np.ones(len(filled), dtype=np.int64))


def _step(days: np.ndarray, axis: Axis) -> int:
    """Take a longer step only if it is the usual gap: two dates 3 days apart prove nothing."""
    gaps = np.diff(days)
    common = int(np.gcd.reduce(gaps)) if len(gaps) else 1
    if common > 1 and len(gaps) >= (2 if common == 7 else 3) and np.mean(gaps == common) >= 0.5:
        return common
    return 7 if axis.weekly or (common % 7 == 0 and len(gaps) >= 3) else 1
