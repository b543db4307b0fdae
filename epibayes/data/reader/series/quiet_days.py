"""Where a line list begins and ends. Its rows cannot show the days on which nobody fell ill."""

import datetime

import numpy as np

from epibayes.data import limits
from epibayes.data.gridding import UNIT_DAYS
from epibayes.data.notes import Notes, counted
from epibayes.data.reader.dates.axis import Axis
from epibayes.data.reader.dates.parsing import day_number

# A quiet stretch is doubtful, or absurd, if it is longer than the list and than both of these
# numbers of days and of intervals. A mistyped year adds 365 days.
_DOUBTFUL, _ABSURD = (364, 12), (5 * 365, 24)


def with_quiet_days(
    days: np.ndarray, known: np.ndarray, step: int, axis: Axis, source: str, notes: Notes
) -> np.ndarray:
    """Return a line list's grid, from ``start`` to ``end`` where those are given.

    `days` are the days with cases inside that window, and `known` all of them, both sorted.
    """
    first, last = known[0], known[-1]
    if np.isfinite(axis.start):
        first = _edge("start", axis.start, known, step, axis, notes)
    if np.isfinite(axis.end):
        last = _edge("end", axis.end, known, step, axis, notes)
    else:
        notes.say(
            f"The series stops at the last case, {axis.label(last)}. Give the date of the data "
            "with end= (--end), so that the quiet days since then count as zeros."
        )
    lead, tail = int(max(days[0] - first, 0)) // step, int(last - days[-1]) // step
    limits.check_limit(
        source, axis.in_days((lead + tail) * step), limits.MAX_SPAN_YEARS * 365, "days"
    )
    grid = np.arange(days[0] - lead * step, days[-1] + tail * step + 1, step)
    noun = f"quiet {axis.noun(step)}"
    if lead:
        notes.say(
            f"Added {counted(lead, noun)} as zeros before the first case, from "
            f"{axis.label(grid[0])}."
        )
    if tail:
        notes.say(
            f"Added {counted(tail, noun)} as zeros after the last case, up to "
            f"{axis.label(grid[-1])}."
        )
    return grid


def _edge(name: str, bound: float, known: np.ndarray, step: int, axis: Axis, notes: Notes) -> float:
    """Return the day at which the series starts or ends: `bound`, if that can be believed."""
    is_end = name == "end"
    case, side = (known[-1], "after the last") if is_end else (known[0], "before the first")
    beyond = bound - case if is_end else case - bound
    if beyond <= 0:
        return bound
    unit = axis.tick

    def is_longer_than(days: int, intervals: int) -> bool:
        return bool(beyond > max(known[-1] - known[0], days / UNIT_DAYS[unit], intervals * step))

    given = f"{name}= (--{name}), {axis.label(bound)},"
    found = f"{given} lies {counted(int(beyond), unit)} {side} case"
    if is_longer_than(*_ABSURD):
        notes.doubt(
            name,
            f"{found}. That is too far to be filled with zeros, so the series {name}s at that "
            f"case, {axis.label(case)}. Give the date on which the list's coverage {name}s.",
        )
        return case
    today = axis.time_of(day_number(*datetime.date.today().timetuple()[:3]))
    if is_end and axis.dated and bound > today:
        notes.doubt(
            name,
            f"{given} lies after today. Days to come are not days with no case, so the series "
            f"goes no further than {axis.label(max(today, case))}. Give the date of the data.",
        )
        return max(today, case)
    if is_longer_than(*_DOUBTFUL):
        notes.doubt(name, f"{found}, and all of those count as zeros. Is it mistyped?")
    return bound
