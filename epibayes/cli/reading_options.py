"""The options that every command which reads counts has in common."""

import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import click

from epibayes.text import terminal_text

if TYPE_CHECKING:
    import pandas as pd


def _filters(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> Any:
    filters: dict[str, list[str]] = {}
    for pair in pairs:
        column, equals, value = pair.partition("=")
        if not equals or not column.strip():
            raise click.BadParameter(f"write COLUMN=VALUE, such as state=Ohio, not {pair!r}.")
        filters.setdefault(column.strip(), []).append(value)
    return filters or None


# The keys are the keywords of `read_counts`. Every default is None, which means "not given".
_OPTIONS: dict[str, tuple[str, dict[str, Any]]] = {
    "column": ("--column", {"metavar": "NAME", "help": "The column that holds the counts."}),
    "date_column": (
        "--date-column",
        {"metavar": "NAME", "help": "The column of dates, or of day or week numbers."},
    ),
    "where": (
        "--where",
        {
            "metavar": "COLUMN=VALUE",
            "multiple": True,
            "callback": _filters,
            "help": "Keep only these rows. Repeat it for more columns or more values.",
        },
    ),
    "cumulative": ("--cumulative", {"is_flag": True, "help": "The counts are running totals."}),
    "start": ("--start", {"metavar": "DATE", "help": "The first date to keep, as 2020-03-14."}),
    "end": ("--end", {"metavar": "DATE", "help": "The last date to keep."}),
    "dayfirst": (
        "--dayfirst/--monthfirst",
        {"help": "How to read 01/02/2020, where the column does not settle it."},
    ),
    "totals": (
        "--totals",
        {"is_flag": True, "help": "Each count is the total since the previous reported date."},
    ),
    "mend_revisions": (
        "--mend-revisions",
        {"is_flag": True, "help": "Take negative counts off the counts before them."},
    ),
    "line_list": (
        "--line-list",
        {"is_flag": True, "help": "Each row is a case, or as many cases as --column says."},
    ),
    "weeks": (
        "--weeks",
        {"type": click.Choice(["iso", "mmwr"]), "help": "The calendar of week numbers."},
    ),
    "decimal": (
        "--decimal",
        {"type": click.Choice([".", ","]), "help": "The decimal mark, where 1.234 is ambiguous."},
    ),
    "encoding": ("--encoding", {"metavar": "NAME", "help": "The file's encoding, as cp1252."}),
    "sheet": ("--sheet", {"metavar": "NAME", "help": "The sheet of an xlsx workbook."}),
}


def reading_options(function: Callable[..., Any]) -> Callable[..., Any]:
    """Add the reading options to a command, which receives them as one keyword, ``reading``.

    ``reading`` holds only the options given, ready for ``read_counts(data, **reading)``.
    """

    @functools.wraps(function)
    def with_reading(*arguments: Any, **keywords: Any) -> Any:
        given = {name: keywords.pop(name) for name in _OPTIONS}
        reading = {name: value for name, value in given.items() if value is not None}
        return function(*arguments, reading=reading, **keywords)

    command: Callable[..., Any] = with_reading
    for name, (flags, settings) in reversed(_OPTIONS.items()):
        command = click.option(flags, name, default=None, **settings)(command)
    return command


def say_notes(counts: "pd.Series | pd.DataFrame") -> None:
    """Print on standard error how the counts were understood, bar what was warned about."""
    for note in counts.attrs.get("notes", ()):
        if note not in counts.attrs.get("doubts", ()):
            click.echo(terminal_text(note), err=True)
