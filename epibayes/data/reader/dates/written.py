"""The time that each row or header states, before it is taken as the end of an interval."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from epibayes.data import vocabulary
from epibayes.data.gridding import unit_notes
from epibayes.data.notes import Notes, listed, quoted
from epibayes.data.reader.dates import months, parsing, seasons
from epibayes.data.reader.dates.forms import (
    YEAR,
    month_of,
    recognise,
    recognise_number,
    season_year,
    units_written,
    whole_number,
)
from epibayes.data.reader.dates.parsing import UNREADABLE
from epibayes.data.reader.dates.time_columns import TimeColumns, header_text
from epibayes.data.reader.options import Options
from epibayes.data.reader.table.cells import Cells
from epibayes.data.reader.table.text_table import Table
from epibayes.errors import DataError

_JOINERS = {"day": "-", "week": "-", "month": "M", "quarter": "Q"}


@dataclass(frozen=True, eq=False)
class Written:
    """Row ``i`` states ``times[cells.codes[i]]``: NaN if blank, or else perhaps `UNREADABLE`.

    Attributes
    ----------
    names : list of str
        The columns that state it.
    dated : bool
        Times are days since 1970: a week's last and a month's first. Otherwise they are numbers.
    unit : str
        What the numbers count or, for dates, "week" or "month" if they are written as such.
    months : int
        The months in each, if they are written as months or quarters.
    """

    names: list[str]
    cells: Cells
    times: np.ndarray
    dated: bool
    unit: str
    months: int = 0


def place_in(table: Table, time: TimeColumns) -> Callable[[int], str]:
    """Return a function that words the position of a row's time for a message."""
    if time.across:
        return lambda _: f"{table.source}, header"
    return lambda row: f"{table.source}, row {table.number_of(row)}"


def read_written(
    table: Table, time: TimeColumns, labels: list[str], options: Options, notes: Notes
) -> Written:
    """Read the times of the whole table, so that every row helps to settle how they are written.

    `labels` are the columns that split or filter the table, and so cannot be part of the time.
    """
    if time.across:
        cells = Cells.of(pa.array([header_text(table.headers[name]) for name in time.names]))
    else:
        cells = parsing.date_cells(table.column(time.names[-1]), notes)
    if time.form == "numbers":
        return _numbers(table, time, cells, labels, options, notes)
    if len(time.names) == 2 and not time.across:
        # A year in which week 1 follows week 52 is a season's, and its first or its last.
        turn = _turn(table, time, _numbered(cells)[cells.codes], time.unit)
        if turn and turn.season:
            time = time._replace(names=time.names[1:], form="numbers")
            return _numbers(table, time, cells, labels, options, notes)
        if turn:
            _doubt_turn(turn, place_in(table, time), notes)
    if len(time.names) > 1 and not time.across:
        cells = _joined([table.cells(name) for name in time.names], time.unit)
    if time.guessed:
        notes.doubt("numbers", _guess(time))
    return _dates(table, time, cells, options, notes)


def _dates(
    table: Table, time: TimeColumns, cells: Cells, options: Options, notes: Notes
) -> Written:
    header = " ".join(time.names[:3])
    if time.unit not in ("day", "week"):
        named = "date" if time.across else header
        if periods := months.first_days(cells.texts, named, table.source, options, notes):
            return Written(time.names, cells, periods[0], True, "month", periods[1])
    header += " week" * (time.unit == "week")
    days = parsing.read_days(cells, header, place_in(table, time), options, notes)
    texts = (text for text, day in zip(cells.texts, days, strict=True) if np.isfinite(day))
    forms = (recognise(text) or recognise_number(text, is_week=True) for text in texts)
    is_weeks = all(form and form.form == "week" and not form.numbers[2] for form in forms)
    return Written(time.names, cells, days, True, "week" if is_weeks else "day")


def _numbers(
    table: Table, time: TimeColumns, cells: Cells, labels: list[str], options: Options, notes: Notes
) -> Written:
    times = _numbered(cells)
    numbers, told = times[cells.codes], _unit_told(table.source, time, cells, options)
    turn = _turn(table, time, numbers, options.unit or told)
    if turn and not turn.season:
        if turn.repeats or turn.opening > 2:
            raise seasons.starts_again(place_in(table, time)(turn.row), turn.unit)
        _doubt_turn(turn, place_in(table, time), notes)
    season = turn.season if turn else None
    unit = options.unit or told or (season.unit if season else None)
    column, known = None, times[np.isfinite(times)]
    if (
        unit in ("week", "month")
        and len(known) > 0
        and known.max() <= (53 if unit == "week" else 12)
    ):
        column = seasons.season_column(table)
    is_free = column is not None and column not in labels and not time.across
    if column and unit and not season:
        found = seasons.unordered_season(numbers, unit, table.source, column)
        crosses = known.min() < found.opening <= known.max()
        season = found if crosses or (is_free and len(table.cells(column).distinct) > 1) else None
    if season and column and is_free and options.unit is None and not _is_number(options):
        years = table.cells(column)
        first = np.array([parsing.full_year(season_year(text) or 9999) for text in years.texts])
        year = Cells.of(pa.array(first[years.codes] + (numbers < season.opening)))
        notes.say(
            f"Each season in {quoted(column)} begins with {season.unit} {season.opening} of its "
            "first year."
        )
        time = TimeColumns([column, *time.names], "dates", unit=season.unit)
        return _dates(table, time, _joined([year, cells], season.unit), options, notes)
    _note_unit(time, unit, told or season, options, notes)
    if season:
        each = table.cells(column).codes if column and not time.across else 0 * cells.codes
        cells = Cells(np.arange(len(numbers)), cells.distinct.take(cells.codes))
        times = seasons.numbered_on(numbers, season, each)
        after = int(times[numbers < season.opening].min())
        notes.say(
            f"The {season.unit}s run through the turn of a year, and are numbered on: "
            f"{season.unit} {int(known.min())} of the second year is {after}."
        )
    elif unit in ("week", "month"):
        _refuse_unordered_turn(numbers, known, unit, place_in(table, time))
    return Written(time.names, cells, times, False, unit or "day")


def _is_number(options: Options) -> bool:
    """Tell whether the window is given in numbers, which asks for numbered counts."""
    return any(whole_number(str(bound)) is not None for bound in (options.start, options.end))


def _doubt_turn(turn: seasons.Turn, place: Callable[[int], str], notes: Notes) -> None:
    notes.doubt(
        "turn",
        f"{place(turn.row)}: the first {turn.unit} of a year follows its last. Both are read as "
        "written; if one belongs to another year, correct it.",
    )


def _turn(
    table: Table, time: TimeColumns, numbers: np.ndarray, unit: str | None
) -> seasons.Turn | None:
    def series() -> np.ndarray:
        if time.across:
            return np.zeros(len(numbers), dtype=int)
        return seasons.series_codes(table, numbers, time.names)

    return seasons.find_turn(numbers, unit, series)


def _refuse_unordered_turn(
    numbers: np.ndarray, known: np.ndarray, unit: str, place: Callable[[int], str]
) -> None:
    """Sorting weeks 40 to 52 and 1 to 20 would put the end of a season before its start."""
    last, first, gap = (51, 2, 4) if unit == "week" else (12, 1, 1)
    turns = np.isfinite(numbers[:-1]) & (numbers[:-1] >= last) & (numbers[1:] <= first)
    if (
        turns.any()
        and len(set(known)) > 1
        and known.max() < last + 3
        and np.diff(np.unique(known)).max() > gap
    ):
        raise seasons.starts_again(place(int(turns.argmax()) + 1), unit)


def _guess(time: TimeColumns) -> str:
    return (
        f"No column holds dates, so {quoted(time.names[0])} is taken to number the days or weeks. "
        "Confirm that, or name another column, with date_column= (--date-column)."
    )


def _where(time: TimeColumns) -> str:
    return "the headers" if time.across else quoted(time.names[0])


def _unit_told(source: str, time: TimeColumns, cells: Cells, options: Options) -> str | None:
    """Return what the numbers count: by the cells, the header or their size, in that order."""
    written = units_written(cells.texts)
    if len(written) > 1 and options.unit is None:
        raise DataError(
            f"{source}: the numbers in {_where(time)} mix units ({listed(written)}). Write all in "
            "one."
        )
    named = time.unit or (None if time.across else vocabulary.unit_named(time.names[0]))
    are_years = time.across and all(
        YEAR.fullmatch(t) or vocabulary.is_total(t) for t in cells.texts
    )
    return written[0] if written else named or ("year" if are_years else None)


def _note_unit(
    time: TimeColumns, unit: str | None, is_told: object, options: Options, notes: Notes
) -> None:
    doubts = [_guess(time)] if time.guessed and not is_told else []
    if unit:
        other = "" if options.unit else "; unit= (--unit) says otherwise"
        notes.say(f"The numbers in {_where(time)} are read as {unit}s{other}.")
        for sentence in unit_notes(unit):
            notes.say(sentence)
    else:
        doubts.append(
            f"Nothing says what the numbers in {_where(time)} count, so they are taken as days. "
            "Say which with unit= (--unit): day, week, month or year."
        )
    if doubts:
        notes.doubt("numbers", " ".join(doubts))


def _joined(columns: list[Cells], unit: str | None) -> Cells:
    """Join a year and its week, month, quarter, or month and day, into one text a row."""

    def plain(text: str) -> str:
        number = _number(text.lstrip("QqTt") if unit == "quarter" else text)
        return str(int(number)) if np.isfinite(number) else text

    parts = [pa.array([plain(text) for text in cells.texts]).take(cells.codes) for cells in columns]
    return Cells.of(pc.binary_join_element_wise(*parts, _JOINERS[unit or "day"]))


def _numbered(cells: Cells) -> np.ndarray:
    return np.array([_number(text) for text in cells.texts])


def _number(text: str) -> float:
    if (number := whole_number(text)) is not None or (number := month_of(text)):
        return float(number)
    return np.nan if text.lower() in vocabulary.MISSING else UNREADABLE
