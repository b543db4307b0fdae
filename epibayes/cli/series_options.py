"""The options with which a command reads several series, or counts by group."""

from collections.abc import Sequence
from typing import Any

import click

from epibayes.cli.common import Keywords, named_values, option_group, say
from epibayes.cli.reading_options import say_notes

# A command receives `several`, for `read_data`.
series_options = option_group(
    "several",
    named_values(
        "--series",
        "columns",
        "COLUMN",
        "One of several series that are fitted jointly, and its column. Repeat it for each.",
    ),
    click.option(
        "--group-by",
        multiple=True,
        metavar="[NAME=]COLUMN",
        help="The column that names the model's groups, or 'columns' if each has a column. With "
        "NAME, for that series alone.",
    ),
)


def read_data(data: Sequence[str], several: Keywords, reading: Keywords, by: Any = None) -> Any:
    """Read one series or several by name, each in total or by group; with `by`, for each region."""
    from epibayes.data.reading import read_for_model, readable_again
    from epibayes.data.regions import by_region_first, check_distinct
    from epibayes.errors import DataError

    columns = several["columns"]
    sources = _sources(data, columns)
    if not sources:
        if len(several["group_by"]) > 1:
            raise click.UsageError("There is one series, so give --group-by once.")
        group_by = next(iter(several["group_by"]), None)
        counts = read_for_model(data[0], by=by, group_by=group_by, **reading)
        if by is None:
            _say_notes(counts)
        return counts
    parted = _group_columns(several["group_by"], list(sources))
    opened = {source: readable_again(source) for source in dict.fromkeys(sources.values())}
    counts = {}
    for name, source in sources.items():
        own = reading | ({"column": columns[name]} if name in columns else {})
        try:
            counts[name] = read_for_model(opened[source](), by=by, group_by=parted[name], **own)
        except DataError as error:
            raise DataError(f"The series {name!r}: {error}") from None
        if by is None:
            say(f"The series {name!r}:")
            _say_notes(counts[name])
    check_distinct(counts)
    return counts if by is None else by_region_first(counts)


def read_with_columns(
    data: Sequence[str], several: Keywords, reading: Keywords, by: Any, options: Keywords
) -> tuple[Any, Keywords]:
    """Do as `read_data` does; return the options too, with any column that they name read."""
    from epibayes.data.reading import read_for_model, readable_again
    from epibayes.workflows.studies.columns import named_columns, reading_of, said_by_column

    options = options | said_by_column(options, reading.get("column"))
    columns = named_columns(options, several["columns"])
    if not columns or len(data) > 1:
        return read_data(data, several, reading, by), options
    opened = readable_again(data[0])
    found = {
        option: read_for_model(opened(), by=by, **reading | reading_of(column))
        for option, column in columns.items()
    }
    return read_data([opened()], several, reading, by), options | found


def _sources(data: Sequence[str], columns: Keywords) -> dict[str, str]:
    """Return the file of each series by its name; nothing if there is one series, with no name."""
    if len(data) == 1:
        return dict.fromkeys(columns, data[0])
    sources = {}
    for item in data:
        name, _, source = item.partition("=")
        if not source or not name or "/" in name:
            raise click.UsageError(f"With several files, write each as NAME=FILE, not {item!r}.")
        if name in sources:
            raise click.UsageError(f"Two series are called {name!r}.")
        sources[name] = source
    for name in columns.keys() - sources.keys():
        raise click.UsageError(f"--series names {name!r}, which has no file. Add {name}=FILE.")
    return sources


def _group_columns(given: Sequence[str], names: Sequence[str]) -> dict[str, str | None]:
    pairs = [item.partition("=") for item in given]
    own = {name: column for name, equals, column in pairs if equals}
    shared = [column for column, equals, _ in pairs if not equals]
    for name in own.keys() - names:
        raise click.UsageError(f"--group-by names {name!r}, but the series are {', '.join(names)}.")
    if len(shared) > 1:
        raise click.UsageError("Give --group-by once, or as NAME=COLUMN for each series.")
    return {name: own.get(name, next(iter(shared), None)) for name in names}


def _say_notes(counts: Any) -> None:
    if not isinstance(counts, dict):
        say_notes(counts)
        return
    for group, series in counts.items():
        say(f"{group}: {series.attrs['notes'][-1]}")
