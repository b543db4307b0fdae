"""Read a reporting triangle. docs/reports.md gives the rules."""

import inspect
from collections.abc import Iterable, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from epibayes.data.notes import Notes, counted, listed
from epibayes.data.reader.options import Options
from epibayes.data.reader.reports.differences import differences
from epibayes.data.reader.reports.labels import Entries, read_entries
from epibayes.data.reader.reports.mappings import stack_releases
from epibayes.data.reader.reports.request import DAYS, Request
from epibayes.data.reader.reports.rows import read_rows
from epibayes.data.reader.reports.shapes import settle_shape
from epibayes.data.reader.reports.triangle import build
from epibayes.data.reader.table.loading import load_table
from epibayes.data.reading import within_memory
from epibayes.data.reports import Reports
from epibayes.errors import unknown


@within_memory()
def read_reports(
    source: Any,
    *,
    date_column: str | None = None,
    report_column: str | None = None,
    delay_column: str | None = None,
    column: str | None = None,
    where: Mapping[str, Any] | None = None,
    by: str | None = None,
    as_of: Any = None,
    start: Any = None,
    shape: str | None = None,
    step: int | None = None,
    releases: Iterable[Any] | None = None,
    backlog: bool | None = None,
    line_list: bool = False,
    dayfirst: bool | None = None,
    weeks: str | None = None,
    dated_by: str | None = None,
    sum_over: Any = None,
    partial_sums: bool = False,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    **misspelt: Any,
) -> Reports:
    """Read a reporting triangle: counts by the date of their event and the date of their report.

    Parameters
    ----------
    source : path, address, "-", open file, DataFrame or mapping
        A line list with two dates, counts by both dates, or successive releases. A mapping goes
        from the date of each release to its series, or to several by name, which become strata,
        as the result of `read_vintages` does.
    date_column, report_column : str, optional
        The dates of the event and of its report. Of just two, the earlier is the event's.
    delay_column : str, optional
        In place of `report_column`, the delay in days or, for weekly events, in weeks.
    column : str, optional
        The counts, where there are several candidates. Without counts each row is a case.
    where : mapping, optional
        Keep the rows with this value, or one of these values, in each column named.
    by : str, optional
        The column whose labels are the strata. A total of the others is left out, with a warning.
    as_of : date, optional
        Give the triangle as it stood on this date. By default it is that of the last report.
    start : date, optional
        The first date of an event to keep.
    shape : {"changes", "releases"}, optional
        Whether a count is what its report added, or all that was known of its date at that
        release. By default the counts must show which.
    step : {1, 7}, optional
        The days in each interval; by default those of the file. 7 adds daily data up into weeks.
    releases : list of dates, optional
        The dates on which reports came out. By default a date with no report is a missed release
        if the usual number of reports makes a true zero implausible.
    backlog : bool, optional
        Whether the first release holds all that was reported before it. If not, the file was cut
        by report date, and the earlier dates are left out. By default its size decides.
    line_list : bool
        Each row is one case, or as many as `column` says.
    weeks : {"iso", "mmwr"}, optional
        The calendar of week numbers, and of the weeks that ``step=7`` makes, which otherwise end
        on the last date.
    partial_sums : bool
        Count a missing or suppressed count as nothing reported.
    dayfirst, dated_by, sum_over, decimal, encoding, sheet
        As for `read_counts`.

    Returns
    -------
    Reports
        Its ``notes`` say what was understood; doubts are also raised as `EpibayesWarning`.

    Examples
    --------
    >>> import io
    >>> rows = ["onset,reported", "2024-03-01,2024-03-01", "2024-03-01,2024-03-02"]
    >>> read_reports(io.StringIO(chr(10).join(rows))).to_frame().to_numpy().tolist()
    [[1.0, 1.0], [0.0, nan]]
    """
    given = dict(locals())
    for name in misspelt:
        raise unknown(
            "reading option", name, list(inspect.signature(read_reports).parameters)[1:-1]
        )
    options = Options(**{o.name: given[o.name] for o in fields(Options) if o.name in given})
    request = Request(
        options, report_column, delay_column, by, as_of, shape, step, releases, backlog
    )
    notes = Notes()
    is_mapping = isinstance(source, Mapping)
    if is_mapping:
        source, request = stack_releases(source, request, notes)
    table = load_table(source, encoding, sheet, notes)
    rows = read_rows(replace(table, source="the mapping") if is_mapping else table, request, notes)
    entries, strata = read_entries(rows, request, notes)
    coverage = None
    if settle_shape(entries, rows, request, notes) == "releases":
        days = 7 if rows.weeks else 1
        entries, coverage = differences(entries, days, partial_sums, rows.table.source, notes)
    else:
        entries = _without_blanks(entries, partial_sums, notes)
    reports = build(entries, coverage, rows, strata, request, notes)
    notes.warn()
    return reports


def _without_blanks(entries: Entries, is_meant: bool, notes: Notes) -> Entries:
    """Leave out missing changes. A report date that has no others is no release at all."""
    is_blank = np.isnan(entries.values)
    is_lost = is_blank & np.isin(entries.reports, entries.reports[~is_blank])
    if is_lost.any() and not is_meant:
        notes.doubt(
            "blanks",
            f"Read {counted(int(is_lost.sum()), 'missing count')} as no change, in the reports of "
            f"{listed(np.unique(entries.reports[is_lost]), DAYS.label, most=3)}. "
            "partial_sums=True (--partial-sums) confirms that.",
        )
    return entries.keep(~is_blank)
