"""A table of covariates to columns of numbers by date."""

from collections.abc import Collection

import numpy as np
import pandas as pd
import pyarrow as pa

from epibayes.data import vocabulary
from epibayes.data.notes import Notes, quoted
from epibayes.data.reader.dates import parsing
from epibayes.data.reader.dates.forms import units_written
from epibayes.data.reader.dates.time_columns import find_time
from epibayes.data.reader.dates.written import place_in, read_written
from epibayes.data.reader.options import Options
from epibayes.data.reader.side_tables import common
from epibayes.data.reader.table.numbers import (
    NOT_A_NUMBER,
    SUPPRESSED,
    mark_shown,
    read_numbers,
    usual_mark,
)
from epibayes.data.reader.table.selection import combine
from epibayes.data.reader.table.text_table import Table
from epibayes.data.vocabulary import is_unit, words
from epibayes.errors import DataError

_ROW_NUMBERS = vocabulary.IDENTIFIER - {"case", "patient", "number"} | {"0", "column", "1"}


def read_columns(
    table: Table, dated: bool, regions: Collection[str], notes: Notes
) -> dict[str | None, pd.DataFrame]:
    """Return the numbers of each region, indexed by ISO dates or by the table's own numbers."""
    time_columns, times, unit = _dates(table, notes) if dated else _numbers(table)
    if np.isnan(times).any():
        row = table.number_of(int(np.isnan(times).argmax()))
        raise DataError(f"{table.source}, row {row}: there is no date.")
    rest = [name for name in table.columns if name not in time_columns]
    labels = [name for name in rest if not pa.types.is_floating(table.columns[name].type)]
    region = common.region_column(table, labels, regions) or _parting(table, rest, times)
    numeric = [name for name in rest if name != region and _holds_numbers(table, name)]
    used = [name for name in numeric if not _describes_rows(table, name, len(numeric), notes)]
    unused = [name for name in rest if name not in (region, *used)]
    if not used:
        raise DataError(
            f"{table.source} has no covariate: a column beside the dates must hold numbers."
        )
    common.note_unused(table, unused, "A covariate must hold numbers, such as 0 and 1.", notes)
    texts = [name for name in used if not _is_typed(table, name)]
    marked = (text for name in texts for text in table.cells(name).texts if not text.isdecimal())
    mark = mark_shown(marked) or usual_mark(table.delimiter)
    index = pd.Index(common.plain_times(times, dated), name="date")
    frame = pd.DataFrame({name: _values(table, name, mark, notes) for name in used}, index=index)
    frame.attrs = {"unit": unit} if unit else {}
    if region is None:
        return {None: frame}
    labels = common.labels_of(table, region, np.arange(len(table)), notes)
    return dict(iter(frame.groupby(np.array(labels))))  # type: ignore[arg-type]


def _dates(table: Table, notes: Notes) -> tuple[list[str], np.ndarray, None]:
    """Return the columns that date the rows, and the day from which each row holds."""
    time = find_time(table, Options(), (), notes)
    if not time.across:
        written = read_written(table, time, [], Options(), Notes() if time.guessed else notes)
    if time.across or not written.dated:
        raise DataError(f"{table.source} needs a column called date, or an index of dates.")
    days = written.times[written.cells.codes]
    if (is_wrong := (days < parsing.FIRST_DAY) | (days > parsing.LAST_DAY)).any():
        row = int(is_wrong.argmax())
        raise parsing.not_a_date(place_in(table, time)(row), written.cells.text_at(row))
    if written.months:
        notes.say("The value of each month holds from its first day.")
    return written.names, days, None


def _numbers(table: Table) -> tuple[list[str], np.ndarray, str | None]:
    """Return the column that numbers the rows, its numbers, and the unit that it names."""
    plain = [name for name in table.columns if words(name) in (["date"], ["day"], ["interval"])]
    named = plain or list(filter(is_unit, table.columns))
    name = named[0] if len(named) == 1 else find_time(table, Options(), (), Notes()).names[-1]
    unit = next(iter(units_written(table.cells(name).texts)), vocabulary.unit_named(name))
    return [name], common.numbered_times(table, name), unit


def _parting(table: Table, names: list[str], times: np.ndarray) -> str | None:
    """Return the column of labels that tells the rows of one date apart, if dates repeat."""
    dates, distinct = pd.factorize(times)
    for name in table.of_kind(names, "text") if len(distinct) < len(table) else ():
        if combine(dates, table.labels(name).codes)[1] == len(table):
            return name
    return None


def _is_typed(table: Table, name: str) -> bool:
    kind = table.columns[name].type
    return pa.types.is_floating(kind) or pa.types.is_integer(kind) or pa.types.is_boolean(kind)


def _holds_numbers(table: Table, name: str) -> bool:
    return _is_typed(table, name) or table.kind(name) == "number"


def _describes_rows(table: Table, name: str, numeric: int, notes: Notes) -> bool:
    """Tell row numbers, codes and the week of each date from covariates. `numeric` counts all."""
    if pa.types.is_floating(table.columns[name].type):
        return False
    header = set(words(table.headers[name]))
    if is_unit(name) or (header & vocabulary.CODE and header <= vocabulary.CODE | vocabulary.PLACE):
        return True
    cells = table.cells(name)
    if len(cells.distinct) < len(table) or not all(map(str.isdecimal, cells.texts)):
        return False
    numbers = np.array(cells.texts, dtype=float)[cells.codes]
    is_count = len(table) > 1 and numbers[0] <= 1 and (np.diff(numbers) == 1).all()
    is_first = name == next(iter(table.columns))
    if header <= _ROW_NUMBERS and (is_first or (is_count and numeric > 1)):
        return True
    if is_count and len(table) > 2:
        is_dropped = is_first and numeric > 1
        advice = (
            "is not used. If it is a covariate, put it after the dates"
            if is_dropped
            else "is fitted as a trend. If that is not meant, remove it"
        )
        notes.doubt(f"rows {name}", f"{quoted(name)} only numbers the rows, and {advice}.")
        return is_dropped
    return False


def _values(table: Table, name: str, mark: str, notes: Notes) -> np.ndarray:
    if _is_typed(table, name):
        values = table.column(name).cast(pa.float64(), safe=False).to_numpy()
        is_wrong = np.isinf(values)
    else:
        # Unlike counts, these may have three decimals. Only beside a 980 can 1.250 be thousands.
        has_hundreds = any(len(text) == 3 and text.isdecimal() for text in table.cells(name).texts)
        values = read_numbers(table, [name], None if has_hundreds else mark, notes)[0]
        is_wrong = values == NOT_A_NUMBER
    if is_wrong.any():
        row = int(is_wrong.argmax())
        raise DataError(
            f"{table.source}, row {table.number_of(row)}: {quoted(name)} must hold numbers that "
            f"are finite, not {quoted(table.text_at(name, row))}."
        )
    if (values == SUPPRESSED).any():
        notes.doubt("suppressed", f"Cells of {quoted(name)} such as '<5' are read as missing.")
    return np.where(values == SUPPRESSED, np.nan, values)
