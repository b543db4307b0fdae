"""Read counts from a file as it was published or saved. docs/input.md gives the rules."""

import io
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import fields, replace
from typing import Any, overload

import pandas as pd

from epibayes.data.counts import DATE
from epibayes.data.gridding import stated_unit
from epibayes.data.notes import Notes, counted, quoted
from epibayes.data.reader.bytes.download import fetch, is_address
from epibayes.data.reader.bytes.sources import read_bytes
from epibayes.data.reader.dates.parsing import parse_dates
from epibayes.data.reader.options import Options
from epibayes.data.reader.series import by_region
from epibayes.data.reader.series.by_region import Outcome, Regions, gather
from epibayes.data.reader.series.results import as_series, side_by_side
from epibayes.data.reader.series.vintages import by_release
from epibayes.data.reader.table.loading import example_or, load_table, read_table
from epibayes.errors import DataError, OptionError, warn

__all__ = ["parse_dates", "read_counts", "read_regions", "read_table", "read_vintages"]

_REGIONS_NOTED = 12


@contextmanager
def within_memory() -> Iterator[None]:
    """Turn a lack of memory while reading into an error that says what to leave out."""
    try:
        yield
    except MemoryError:
        raise DataError(
            "There is not enough memory to read this table. Read fewer regions or dates, with "
            "where=, start= or end= (--where, --start, --end)."
        ) from None


@overload
def read_counts(source: Any, *, by: None = None, **options: Any) -> pd.Series: ...
@overload
def read_counts(source: Any, *, by: str, **options: Any) -> pd.DataFrame: ...


@within_memory()
def read_counts(
    source: Any,
    *,
    column: str | None = None,
    date_column: str | None = None,
    where: Mapping[str, Any] | None = None,
    cumulative: bool = False,
    start: Any = None,
    end: Any = None,
    dayfirst: bool | None = None,
    totals: bool = False,
    mend_revisions: bool = False,
    by: str | None = None,
    line_list: bool = False,
    zeros: str | None = None,
    weeks: str | None = None,
    unit: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    sheet: str | None = None,
    sum_over: Any = None,
    partial_sums: bool = False,
    dated_by: str | None = None,
    **misspelt: Any,
) -> pd.Series | pd.DataFrame:
    """Read new counts on a regular grid of dates.

    Parameters
    ----------
    source : path, address, "-", open file, DataFrame, Series or name of a built-in example
        CSV, TSV, JSON, Parquet, xlsx, xls or ods, plain or packed: long, wide or a list of cases.
    column, date_column : str, optional
        The columns of counts and of dates, where there are several candidates.
    where : mapping, optional
        Keep the rows with this value, or one of these values, in each column named. Rows of
        sub-regions that remain are summed.
    cumulative : bool
        The values are running totals. Revisions are mended; a gap gives a total over the gap.
    start, end : date or number, optional
        The first and last date to keep. Running totals are differenced before `start` cuts them;
        rows after `end` play no part. A line list runs from `start` to `end`, with zeros on the
        days with no case, so give the date of the data as `end`.
    dayfirst : bool, optional
        How to read 01/02/2020 where the column does not settle it.
    totals : bool
        Each value is the total since the previous reported date.
    mend_revisions : bool
        Take negative new counts off the counts before them.
    by : str, optional
        Read a series for each value of this column, or with ``"columns"`` for each column of
        counts, and return them side by side. See `read_regions`.
    line_list : bool
        Each row is one case, or as many as `column` says, and a date with no row has none.
    zeros : {"unreported", "observed"}, optional
        Whether every zero is a day with no report, whose cases the next report holds, or none is.
        By default zeros are read as they stand, and `renewal` judges each by its neighbours.
    weeks : {"iso", "mmwr"}, optional
        The calendar of week numbers.
    unit : {"day", "week", "month", "year"}, optional
        What the numbers count in a table that has no dates, where its header or cells do not say
        so, or say it wrongly. With dates, "month" or "year" makes each stand for the one it is in.
    decimal : {".", ","}, optional
        The decimal mark, where 1.234 can be read both ways.
    encoding : str, optional
        The encoding of a text file, where it is not detected rightly.
    sheet : str, optional
        The sheet of a workbook, or the key of a list of records in JSON, where there are several.
    sum_over : str or list of str, optional
        Columns whose labels are parts of one count, where the reader doubts or refuses their sum.
    partial_sums : bool
        Sum the parts that are known on each date, so that a missing part counts as zero.
    dated_by : {"start", "end"}, optional
        Whether the date of a week is its first day or its last, where the file does not say.

    Returns
    -------
    pandas.Series, or with `by` pandas.DataFrame
        Floats, NaN where not observed, indexed by ``date``: the last day of each interval, or the
        file's own numbers. ``attrs["notes"]`` says what was understood; ``attrs["doubts"]`` holds
        those notes that were also raised as `EpibayesWarning`. A total over a gap stands on the
        gap's last date, and ``attrs["spans"]`` maps that date to the intervals it covers. Numbers
        have their ``attrs["unit"]``, and a line list has ``attrs["line_list"]``.

    Examples
    --------
    >>> read_counts("nyc_admissions", end="2020-03-03").tolist()
    [1.0, 1.0, 2.0, 7.0]
    """
    given = locals()
    options = Options.of({option.name: given[option.name] for option in fields(Options)} | misspelt)
    if by is None:
        return _read_series(example_or(source), options)
    notes = Notes()
    regions, skipped = by_region.sort_out(_read_many(source, options, None, by, notes, True))
    frame = side_by_side(regions, notes)
    shared = set(notes.sentences)
    if len(regions) <= _REGIONS_NOTED:
        for name, series in regions.items():
            said = shared.union(series.attrs["doubts"])
            own = (note for note in series.attrs["notes"] if note not in said)
            notes.sentences += [f"{quoted(name)}: {note}" for note in own]
    else:
        notes.say(f"Read {counted(len(regions), 'region')}; read_regions has the notes on each.")
    frame.attrs.update(notes=notes.sentences, doubts=notes.warn(), skipped=skipped)
    return frame


@within_memory()
def read_regions(source: Any, *, by: str, **options: Any) -> Regions:
    """Read a series for every region of a table.

    Parameters
    ----------
    source
        As for `read_counts`.
    by : str
        The column that names the regions, or ``"columns"`` if each region has a column.
    **options
        As for `read_counts`.

    Returns
    -------
    dict of str to pandas.Series
        Series as `read_counts` gives them, in order of label. A region that cannot be read is left
        out with a warning, and the result's ``skipped`` maps it to the reason. If none can be
        read, that is an error.
    """
    notes = Notes()
    regions = gather(_read_many(source, Options.of(options), None, by, notes))
    notes.warn()
    return regions


def read_for_model(source: Any, *, group_by: str | None = None, **options: Any) -> Any:
    """Read one series, one for each region with ``by``, or one for each group with `group_by`."""
    if group_by is None:
        return (read_regions if options.get("by") else read_counts)(source, **options)
    if options.pop("by", None):
        raise OptionError("Give by, for regions, or group_by, for a model's groups, but not both.")
    notes, source = Notes(), example_or(source)
    with within_memory():
        outcomes = _read_many(source, Options.of(options), None, group_by, notes)
    groups = gather(outcomes)
    for name, fault in groups.skipped.items():  # unlike a region, it bears on the others' results
        raise DataError(f"The group {quoted(name)} cannot be read. {fault}")
    about = getattr(source, "attrs", {})
    for series in groups.values():
        series.attrs |= {key: about[key] for key in ("population", "credit") if key in about}
    notes.warn()
    return groups


@within_memory()
def read_vintages(
    source: Any, *, as_of_column: str, by: str | None = None, **options: Any
) -> dict[pd.Timestamp, Regions]:
    """Read every release of a table that holds the counts as they stood on several dates.

    Parameters
    ----------
    source
        As for `read_counts`. Each release must hold the whole series, not only what changed.
    as_of_column : str
        The column that dates the release.
    by : str, optional
        As for `read_regions`. Without it each release has one series, under its column's name.
    **options
        As for `read_counts`.

    Returns
    -------
    dict of pandas.Timestamp to dict of str to pandas.Series
        For each release, from the earliest on, what `read_regions` gives.
    """
    notes, checked = Notes(), Options.of(options)
    outcomes = _read_many(source, checked, as_of_column, by, notes)
    releases = by_release(outcomes, as_of_column, checked, notes)
    notes.warn()
    return releases


def readable_again(source: Any) -> Callable[[], Any]:
    """Return a function that gives a source anew, though it be a stream or an address."""
    if hasattr(source, "read") or (isinstance(source, str) and source == "-"):
        _, content = read_bytes(source)
        return lambda: io.BytesIO(content)
    local = fetch(source) if is_address(source) else source
    return lambda: local


def _with_own_unit(source: Any, options: Options) -> Options:
    """Let numbered counts that were read before keep their unit."""
    is_table = isinstance(source, pd.DataFrame) and source.index.name == DATE
    is_numbered = (is_table or isinstance(source, pd.Series)) and source.index.dtype.kind in "iuf"
    if is_numbered and options.unit is None and "unit" in source.attrs:
        return replace(options, unit=stated_unit(source))
    return options


def _read_series(source: Any, options: Options) -> pd.Series:
    notes = Notes()
    kept = dict(source.attrs) if isinstance(source, pd.Series) else {}
    table = load_table(source, options.encoding, options.sheet, notes)
    options = _with_own_unit(source, options)
    if isinstance(source, pd.Series) and source.index.nlevels == 1 and len(table.columns) == 2:
        index, values = table.columns  # whatever they are called
        options = replace(options, date_column=index, column=options.column or values)
    ((_, result, doubts),) = by_region.read_each(table, options, [], False, notes)
    if isinstance(result, DataError):
        raise result
    series = as_series({"": result})[""]
    # A series that was read before keeps its totals over gaps, and an example its population.
    if "spans" in kept and len(series) > 1:
        old, new = (index[1] - index[0] for index in (source.index, series.index))
        kept["spans"] = {date: max(1, span * old // new) for date, span in kept["spans"].items()}
    series.attrs = kept | series.attrs
    for doubt in (*notes.doubts.values(), *doubts.values()):
        warn(doubt)
    return series


def _read_many(
    source: Any,
    options: Options,
    as_of_column: str | None,
    by: str | None,
    notes: Notes,
    in_one_frame: bool = False,
) -> list[Outcome]:
    table = load_table(example_or(source), options.encoding, options.sheet, notes)
    options = _with_own_unit(source, options)
    split_by = [] if as_of_column is None else [table.find(as_of_column, "as_of_column")]
    every_column = by == "columns" and by not in table.columns
    if every_column and options.column is not None:
        raise OptionError("by='columns' reads every column of counts, so leave out column.")
    if by is not None and not every_column:
        split_by.append(table.find(by, "by"))
    outcomes = list(
        by_region.read_each(table, options, split_by, every_column, notes, in_one_frame)
    )
    for sentence in by_region.joint_doubts(outcomes):
        notes.doubt(sentence, sentence)
    return outcomes
