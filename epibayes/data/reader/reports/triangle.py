"""From the changes that were reported to the triangle: its dates, its releases and its cells."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from epibayes.data import limits
from epibayes.data.counts import DATE
from epibayes.data.notes import Notes, counted, listed
from epibayes.data.reader.dates.parsing import as_dates
from epibayes.data.reader.reports.differences import Coverage
from epibayes.data.reader.reports.grid import Grid, lay_out, place_releases, weekday_name
from epibayes.data.reader.reports.labels import Entries
from epibayes.data.reader.reports.request import DAYS, Request
from epibayes.data.reader.reports.rows import Rows, Traffic
from epibayes.data.reader.reports.schedule import is_cut, missed
from epibayes.data.reports import REPORT_DATE, STRATUM, Reports
from epibayes.errors import DataError, OptionError

_IMPLAUSIBLE = 20  # cases expected where none is seen


class Placed(NamedTuple):
    """The stratum, the slots of event and report, and the count of each change."""

    strata: np.ndarray
    events: np.ndarray
    reports: np.ndarray
    counts: np.ndarray

    def keep(self, marks: np.ndarray) -> "Placed":
        """Return the changes in a mask."""
        return Placed(*(column[marks] for column in self))

    def by_date(self, first: int) -> np.ndarray:
        """Return the count of each slot from `first` on, which must hold every event."""
        return np.bincount(self.events - first, self.counts, 1 - first)


def build(
    entries: Entries,
    coverage: Coverage | None,
    rows: Rows,
    names: list[str] | None,
    request: Request,
    notes: Notes,
) -> Reports:
    """Return the triangle of some changes. Those from whole releases have a `coverage`."""
    source, given = rows.table.source, request.release_days()
    if coverage is not None and (given is not None or request.backlog is False):
        raise OptionError(
            "Whole releases give their own dates, and the first holds all that was known. Leave "
            "out releases and backlog."
        )
    days = np.union1d(rows.chosen.days, entries.reports) if coverage is None else coverage.days
    if given is not None:
        given = given[given <= (days[-1] + 6 if request.as_of is None else request.last_day)]
        if not len(given):
            raise OptionError("releases has no date up to as_of, or up to the last report.")
        days, entries = given, _at_given_releases(entries, given, notes)
    elif coverage is None and request.as_of is None:
        days = days[days < entries.reports.max() + 180]  # rows that are not read may be mistyped
    grid = lay_out(days, rows.weeks, coverage, request, notes)
    is_summed = grid.step == 7 and rows.weeks is None
    if coverage is None:
        slots = grid.of_reports(days)
    else:
        grid, slots = place_releases(grid, coverage, is_summed, notes)
    reported = slots[np.searchsorted(days, entries.reports)]
    events = grid.of_events(entries.events)
    placed = Placed(entries.strata[entries.parts], events, reported, entries.values)
    first = _first_date(entries, grid, coverage, is_summed, request, notes)
    if first > 0 or not len(events):
        raise DataError(f"{source} has no whole day or week by as_of ({DAYS.label(grid.as_of)}).")
    strata = tuple(names or [rows.column or "cases"])
    limits.check_limit(source, 1 - first, limits.MAX_SPAN_YEARS * 366 // grid.step, "dates")
    limits.check_limit(source, len(strata) * -first, limits.MAX_GRID_CELLS, "strata times dates")

    if given is not None or (coverage is not None and coverage.is_whole):
        released = np.unique(slots)
    elif coverage is not None:
        released = _found_releases([_sizes(reported, entries.values, slots[0])], grid.step)
    else:
        opening = max(int(slots[0]), first - 7)  # a week more shows what is usual
        traffic = [_traffic(each, grid, opening) for each in (rows.chosen, rows.whole)]
        released = _found_releases(traffic, grid.step)
    released = np.union1d(released, reported[(entries.values != 0) & (reported >= events)])
    placed = _whole_dates(placed.keep(events >= first), released, grid, notes)
    if released[0] > first:
        is_backlog = True if coverage is not None else request.backlog
        first = _after_first_release(placed, first, released, grid, is_backlog, rows, notes)
    if not (released := released[released >= first]).size:
        raise DataError(f"{source} has no release since the end of its first week.")
    table = _table(placed.keep(placed.events >= first), strata, grid)
    _note_missed(released, first, grid, notes)
    _note_revisions(table, notes)
    _doubt_empty_end(placed.keep(placed.counts != 0), released, grid, notes)
    return Reports(
        table,
        as_dates(grid.dates(np.arange(first, 1))),
        as_dates(grid.releases(released)).rename(REPORT_DATE),
        as_dates(np.array([grid.as_of]))[0],
        grid.step,
        strata,
        rows.column or "cases",
        tuple(notes.sentences),
        rows.weeks.dated_by if rows.weeks else "end",
    )


def _at_given_releases(entries: Entries, given: np.ndarray, notes: Notes) -> Entries:
    """Move each report to the first of the given releases that can hold it."""
    at = np.searchsorted(given, entries.reports)
    if (between := ~np.isin(entries.reports, given) & (entries.values != 0)).any():
        notes.say(
            f"The reports of {listed(np.unique(entries.reports[between]), DAYS.label, most=3)}, "
            "which are not among releases, count from the next release on, if there is one."
        )
    return entries.keep(at < len(given))._replace(reports=given[at[at < len(given)]])


def _first_date(
    entries: Entries,
    grid: Grid,
    coverage: Coverage | None,
    is_summed: bool,
    request: Request,
    notes: Notes,
) -> int:
    """Return the slot of the first date, which is not a week that the file holds only in part."""
    day = entries.events.min(initial=grid.last_date + 1)
    first = int(grid.of_events(day))
    if np.isfinite(request.first_day):
        first = max(first, int(grid.of_events(request.first_day)))
    lacking = day - (grid.last_date + 7 * first - 6)
    if not is_summed or lacking <= 0:
        return first
    usual = entries.values[entries.events < day + 7].sum() / 7
    if usual * lacking < 5 and (coverage is None or coverage.omits_zeros):
        return first  # the days before may well have had no case
    notes.say(f"The file begins within a week, on {DAYS.label(day)}, so that week is left out.")
    return first + 1


def _sizes(slots: np.ndarray, values: np.ndarray, first: int) -> np.ndarray:
    """Add up the reports of each slot from `first` to 0."""
    return np.bincount(slots[slots >= first] - first, np.abs(values[slots >= first]), 1 - first)


def _traffic(traffic: Traffic, grid: Grid, first: int) -> np.ndarray:
    known = traffic.days <= grid.as_of
    return _sizes(grid.of_reports(traffic.days[known]), traffic.sizes[known], first)


def _found_releases(traffic: list[np.ndarray], step: int) -> np.ndarray:
    """Return the slots up to 0 that none of some tallies of reports shows to be missed."""
    is_missed = np.any([missed(sizes, step) for sizes in traffic], axis=0)
    return np.arange(1 - len(traffic[0]), 1)[~is_missed]


def _whole_dates(placed: Placed, released: np.ndarray, grid: Grid, notes: Notes) -> Placed:
    """Hold back what is reported of a week that is not over, until the first release after it."""
    at = np.searchsorted(released, np.maximum(placed.events, placed.reports))
    is_out = at < len(released)
    if held := placed.counts[~is_out].sum():
        notes.say(
            f"Left out {held:,.0f} reported since {DAYS.label(grid.dates(released[-1]))}, the date "
            "of the last week that was over at a release: an incomplete week is not a whole one."
        )
    return placed.keep(is_out)._replace(reports=released[at[is_out]])


def _after_first_release(
    placed: Placed,
    first: int,
    released: np.ndarray,
    grid: Grid,
    is_backlog: bool | None,
    rows: Rows,
    notes: Notes,
) -> int:
    """Return the first date to keep, where some lie before the first release."""
    opening, is_stated = int(released[0]), is_backlog is not None
    day = DAYS.label(grid.releases(released[0]))
    if is_backlog is None:
        sizes = _traffic(rows.chosen, grid, opening)[released - opening]
        before, after = np.split(placed.by_date(first), [opening - first])
        is_backlog = not is_cut(sizes, before, after, grid.step)
    earlier = counted(opening - first, "earlier date")
    if is_backlog:
        other = "" if is_stated else " If earlier reports were cut off, give backlog=False."
        notes.say(
            f"The first release, of {day}, holds all that was reported of {earlier} by then, so "
            f"their shorter delays are not known.{other}"
        )
        return first
    said = f"Left out {earlier}, whose reports before the first release, of {day}, are missing."
    if is_stated:
        notes.say(said)
    else:
        notes.doubt(
            "cut",
            f"{said} That release is no larger than usual, so the file seems cut by report date. "
            "If it does hold all that was reported by then, give backlog=True (--backlog).",
        )
    return opening


def _table(placed: Placed, strata: tuple[str, ...], grid: Grid) -> pd.DataFrame:
    sums = pd.Series(placed.counts).groupby(list(placed[:3])).sum()
    sums = sums[sums != 0]
    at, events, reports = (sums.index.get_level_values(level).to_numpy() for level in range(3))
    return pd.DataFrame(
        {
            STRATUM: pd.Index(strata).take(at),
            DATE: as_dates(grid.dates(events)),
            REPORT_DATE: as_dates(grid.releases(reports)),
            "count": sums.to_numpy(np.int64),
        }
    )


def _note_missed(released: np.ndarray, first: int, grid: Grid, notes: Notes) -> None:
    days = grid.releases(np.setdiff1d(np.arange(max(released[0], first), 1), released))
    if not len(days):
        return
    never = sorted(set(days % 7) - set(grid.releases(released) % 7)) if len(days) > 3 else []
    others = days[~np.isin(days % 7, never)]
    named = [f"{weekday_name(day)}s" for day in never]
    named += [listed(others, DAYS.label, most=5)] if len(others) else []
    notes.say(
        f"There was no release on {', '.join(named)}. A missed release is not a zero: the next "
        "one holds its reports."
    )
    if released[-1] < -14 // grid.step:
        notes.doubt(
            "no release",
            f"The last release, of {DAYS.label(grid.releases(released[-1]))}, lies long before "
            f"as_of ({DAYS.label(grid.as_of)}), and nothing is known of the dates between.",
        )


def _note_revisions(table: pd.DataFrame, notes: Notes) -> None:
    counts = table["count"]
    if (counts < 0).any():
        notes.say(
            f"Kept {counted(int((counts < 0).sum()), 'downward revision')} as negative changes: "
            f"{-counts[counts < 0].sum():,} in all, against {counts[counts > 0].sum():,} added."
        )
        totals = counts.groupby([table[STRATUM], table[DATE]]).sum()
        if len(below := totals.index[totals < 0].unique(DATE)):
            notes.doubt(
                "negative",
                f"The count so far is negative on {listed(below.strftime('%Y-%m-%d'), str)}: more "
                "was taken off than the file shows to have been reported.",
            )


def _doubt_empty_end(placed: Placed, released: np.ndarray, grid: Grid, notes: Notes) -> None:
    """Warn where the events stop abruptly while their reports go on."""
    if not len(placed.events):
        return
    last = placed.events.max()
    half = (released[-1] - last) // 2
    # Half of the empty dates have had at least this long to be reported.
    is_like = (placed.events > last - 3) & (placed.reports - placed.events < half)
    usual = placed.counts[is_like].sum() / 3
    if half * grid.step >= 3 and usual >= 5 and usual * half >= _IMPLAUSIBLE:
        day = DAYS.label(grid.dates(last))
        notes.doubt(
            "empty end",
            f"The events stop abruptly on {day}, and the {released[-1] - last:,} dates after it "
            "are read as zeros. If the file was cut at that date, give an as_of= (--as-of) that "
            "is no later.",
        )
