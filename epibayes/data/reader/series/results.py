"""The series that were read: kept small, and laid out one by one or side by side."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from epibayes.data import limits
from epibayes.data.notes import Notes, listed
from epibayes.data.reader.dates.axis import Axis
from epibayes.data.reader.series.grid import Grid


class Packed(NamedTuple):
    """A series without its padding, which in a sparse table would take most of the memory."""

    axis: Axis
    times: range
    padding: float
    at: np.ndarray | slice
    values: np.ndarray
    name: str
    attrs: dict[str, Any]

    @classmethod
    def of(cls, grid: Grid, name: str, attrs: dict[str, Any]) -> "Packed":
        """Keep what is not missing or, in a line list, not zero."""
        padding = 0.0 if "line_list" in attrs else np.nan
        is_kept = ~np.isnan(grid.values) if padding else grid.values != 0
        at = (
            np.flatnonzero(is_kept) if 2 * np.count_nonzero(is_kept) < len(is_kept) else slice(None)
        )
        times = range(grid.first, grid.first + grid.step * len(grid.values), grid.step)
        return cls(grid.axis, times, padding, at, grid.values[at], name, attrs)

    def unpack(self, into: np.ndarray) -> np.ndarray:
        """Write the whole series into an array of its length."""
        into[:] = self.padding
        into[self.at] = self.values
        return into


def check_size(source: str, cells: int) -> None:
    """Refuse more regions times dates than the limit."""
    limits.check_limit(source, cells, limits.MAX_GRID_CELLS, "regions times dates")


def as_series(regions: Mapping[str, Packed]) -> dict[str, pd.Series]:
    """Return a series for each region. Their dates are views of one index."""
    if not regions:
        return {}
    index, places = _common_index(regions)
    found = {}
    for (name, packed), place in zip(regions.items(), places, strict=True):
        values = packed.unpack(np.empty(len(packed.times)))
        found[name] = pd.Series(values, index=index[place], name=packed.name, copy=False)
        found[name].attrs = packed.attrs
    return found


def side_by_side(regions: Mapping[str, Packed], notes: Notes) -> pd.DataFrame:
    """Put the regions on one grid, a column each."""
    index, places = _common_index(regions)
    check_size("The table", len(index) * len(regions))
    values, pooled = np.full((len(regions), len(index)), np.nan), []
    for row, place, (name, packed) in zip(values, places, regions.items(), strict=True):
        packed.unpack(row[place])
        if "spans" in packed.attrs or place.step > 1:
            pooled.append(name)
    if pooled:
        notes.doubt(
            "pooled",
            f"Some counts of {listed(pooled)} cover several rows of this table, which cannot show "
            "that. To fit them, read each with where= (--where), or all with read_regions.",
        )
    frame = pd.DataFrame(values.T, index=index, columns=list(regions), copy=False)
    about = next(iter(regions.values())).attrs  # these hold for the whole table
    frame.attrs = {key: about[key] for key in ("unit", "zeros", "line_list") if key in about}
    return frame


def _common_index(regions: Mapping[str, Packed]) -> tuple[pd.Index, list[slice]]:
    """Return the dates that hold those of every region, and the place of each region in them."""
    axis, ranges = next(iter(regions.values())).axis, [each.times for each in regions.values()]
    first, last = min(times[0] for times in ranges), max(times[-1] for times in ranges)
    step = math.gcd(*(time - first for times in ranges for time in times[:2])) or 1
    places = [
        slice((t[0] - first) // step, (t[-1] - first) // step + 1, t.step // step if t[1:] else 1)
        for t in ranges
    ]
    return axis.index(np.arange(first, last + 1, step)), places
