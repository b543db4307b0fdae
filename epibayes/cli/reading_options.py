"""The options that every command which reads counts has in common."""

from typing import Any

import click

from epibayes.cli.common import option_group, say


def _filters(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> Any:
    filters: dict[str, list[str]] = {}
    for pair in pairs:
        column, equals, value = pair.partition("=")
        if not equals or not column.strip():
            raise click.BadParameter(f"write COLUMN=VALUE, such as state=Ohio, not {pair!r}.")
        filters.setdefault(column.strip(), []).append(value)
    return filters or None


def _option(flag: str, text: str, metavar: str | None = None, **how: Any) -> Any:
    return click.option(flag, default=None, metavar=metavar, help=text, **how)  # None: not given


_WHERE = "Keep only these rows. Repeat it for more columns or more values."
# A command receives `reading`, ready for ``read_counts(data, **reading)``.
reading_options = option_group(
    "reading",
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


def say_notes(counts: Any) -> None:
    """Print on standard error how the counts were understood, bar what was warned about."""
    for note in counts.attrs.get("notes", ()):
        if note not in counts.attrs.get("doubts", ()):
            say(note)
