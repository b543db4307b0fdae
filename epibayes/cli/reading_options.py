"""The options that every command which reads counts has in common."""

import warnings
from typing import Any

import click

from epibayes.cli.common import option_group, say
from epibayes.errors import EpibayesWarning, warn
from epibayes.text import terminal_text


def _filters(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> Any:
    filters: dict[str, list[str]] = {}
    for pair in pairs:
        column, equals, value = pair.partition("=")
        if not equals or not column.strip():
            raise click.BadParameter(f"write COLUMN=VALUE, such as state=Ohio, not {pair!r}.")
        filters.setdefault(column.strip(), []).append(value)
    return filters or None


def _option(flag: str, text: str, metavar: str | None = None, **how: Any) -> tuple[str, Any]:
    # A default of None stands for "not given".
    return flag, click.option(flag, default=None, metavar=metavar, help=text, **how)


_WHERE = "Keep only these rows. Repeat it for more columns or more values."
_FOR_COUNTS = (
    _option("--column", "The column that holds the counts.", "NAME"),
    _option("--date-column", "The column of dates, or of day or week numbers.", "NAME"),
    _option("--where", _WHERE, "COLUMN=VALUE", multiple=True, callback=_filters),
    _option("--cumulative", "The counts are running totals.", is_flag=True),
    _option("--start", "The first date to keep, as 2020-03-14.", "DATE"),
    _option("--end", "The last date to keep; a line list runs up to it.", "DATE"),
    _option(
        "--dayfirst/--monthfirst", "How to read 01/02/2020, where the column does not settle it."
    ),
    _option("--totals", "Each count is the total since the previous reported date.", is_flag=True),
    _option("--mend-revisions", "Take negative counts off the counts before them.", is_flag=True),
    _option("--line-list", "Each row is a case, or as many cases as --column says.", is_flag=True),
    _option(
        "--sum-over",
        "A column whose labels are parts of one count. Repeat it for more columns.",
        "NAME",
        multiple=True,
        callback=lambda _, __, names: list(names) or None,
    ),
    _option("--partial-sums", "In a sum, count a missing part as zero.", is_flag=True),
    _option(
        "--zeros",
        "Whether zeros are days with no report, or days with no case.",
        type=click.Choice(["unreported", "observed"]),
    ),
    _option("--weeks", "The calendar of week numbers.", type=click.Choice(["iso", "mmwr"])),
    _option(
        "--dated-by",
        "Whether a week's date is its first day or its last.",
        type=click.Choice(["start", "end"]),
    ),
    _option(
        "--unit",
        "What the numbers count in a file with no dates; or that dates stand for months or years.",
        type=click.Choice(["day", "week", "month", "year"]),
    ),
    _option("--decimal", "The decimal mark, where 1.234 is ambiguous.", type=click.Choice(".,")),
    _option("--encoding", "The file's encoding, as cp1252.", "NAME"),
    _option("--sheet", "The sheet of a workbook, or the key of a list of records in JSON.", "NAME"),
)
_FOR_REPORTS = (
    _option("--date-column", "The column of the events' dates, such as onset.", "NAME"),
    _option("--report-column", "The column of the dates of their reports.", "NAME"),
    _option("--delay-column", "The column of delays, in place of --report-column.", "NAME"),
    _option("--by", "The column that names the strata, which are fitted together.", "COLUMN"),
    _option("--as-of", "Take the reports as they stood on this date.", "DATE"),
    _option(
        "--shape",
        "Whether a count is what its report added, or all that was known at that release.",
        type=click.Choice(["changes", "releases"]),
    ),
    _option("--step", "The days in an interval: 7 adds days up into weeks.", "[1|7]", type=int),
    _option(
        "--release",
        "A date on which reports came out, if not those that the file shows. Repeat it for each.",
        "DATE",
        multiple=True,
        callback=lambda _, __, dates: list(dates) or None,
    ),
    _option(
        "--backlog/--no-backlog", "Whether the first release holds all that was reported before it."
    ),
)
_NOT_FOR_REPORTS = {
    *("--date-column", "--cumulative", "--end", "--totals", "--mend-revisions", "--zeros", "--unit")
}

# A command receives `reading`, ready for ``read_counts(data, **reading)``.
reading_options = option_group("reading", *dict(_FOR_COUNTS).values())
# And here for ``read_reports(data, **reading)``
report_options = option_group(
    "reading",
    *dict(_FOR_REPORTS).values(),
    *(option for flag, option in _FOR_COUNTS if flag not in _NOT_FOR_REPORTS),
    finish=lambda release=None, **given: {"releases": release, **given},
)


def read_triangle(data: str, reading: Any) -> tuple[Any, list[str]]:
    """Read late reports. Return them, and those of their notes that were not warned about."""
    from epibayes.data.reader.reports.reading import read_reports

    with warnings.catch_warnings(record=True, action="always", category=EpibayesWarning) as caught:
        reports = read_reports(data, **reading)
    warned = [str(item.message) for item in caught if item.category is EpibayesWarning]
    warn(*warned)
    return reports, [note for note in reports.notes if terminal_text(note) not in warned]


def say_notes(counts: Any) -> None:
    """Print on standard error how the counts were understood, bar what was warned about."""
    for note in counts.attrs.get("notes", ()):
        if note not in counts.attrs.get("doubts", ()):
            say(note)
