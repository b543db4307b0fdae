"""A long or a wide table of policies to the dates on which each starts and ends."""

from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa

from epibayes.data import vocabulary
from epibayes.data.notes import Notes, listed, quoted
from epibayes.data.reader.dates import parsing
from epibayes.data.reader.dates.forms import (
    recognise_number,
    units_written,
    whole_number,
)
from epibayes.data.reader.dates.months import first_days, periods_written
from epibayes.data.reader.options import Options
from epibayes.data.reader.side_tables import common
from epibayes.data.reader.table.cells import kind_of
from epibayes.data.reader.table.selection import codes_of
from epibayes.data.reader.table.text_table import Table
from epibayes.data.vocabulary import (
    END,
    START,
    end_named,
    is_unit,
    mentions,
    time_words,
    word_set,
    words,
)
from epibayes.errors import DataError

_POLICY = word_set(
    "policy policies intervention measure npi restriction massnahme mesure medida misura maatregel"
)
_TIME = vocabulary.DATE.union(
    START, END, {"enacted", "in", "into", "of", "on"}
) | frozenset().union(*(names - {"d", "w"} for names in vocabulary.UNITS.values()))

_CORE = vocabulary.DATE | {"start", "end", "stop", "from", "to", "until"}
_CLERICAL = vocabulary.RELEASE | word_set("review reviewed entry entered added checked announced")
_LENGTH = word_set("duration length")


class Spell(NamedTuple):
    """One stretch of a policy. Times are ISO dates or numbers, and "" where there is none."""

    region: str | None
    policy: str
    start: Any
    end: Any


def read_spells(
    table: Table, dated: bool, regions: Collection[str], notes: Notes
) -> tuple[list[Spell], str | None]:
    """Return the stretches of a table's policies, and the unit that their numbers name."""
    timed = [name for name in table.columns if _holds_times(table, name, dated)]
    # A column that is headed as times but has none that can be read is named in an error.
    headed = [name for name in table.columns if set(time_words(name)) <= _CORE and words(name)]
    timed += table.of_kind([name for name in headed if name not in timed], "text")
    labels = [name for name in table.columns if name not in timed]
    labels = [name for name in labels if table.kind(name) != "number" or _may_label(name)]
    if not timed or all(table.kind(name) == "blank" for name in labels):
        raise DataError(
            f"{table.source}: policies need a column of names and at least one of "
            f"{'dates' if dated else 'numbers, since the counts have no dates'}. It has "
            f"{listed(list(table.columns), most=20)}."
        )
    named = [name for name in labels if mentions(name, _POLICY)]
    region = common.region_column(table, [name for name in labels if name not in named], regions)
    policy = _policy_column(table, [name for name in labels if name != region], named)
    # A wide table's headers are users' words, such as "Stay-at-home day" or "Washington state".
    is_alias = policy and region and len(table) > 1 and _says_the_same(table, policy, region)
    is_long = (
        any(_is_only_time(name) for name in timed)
        or (policy and not is_alias and any(map(_mentions_time, timed)))
        or (named and region)
    )
    if not is_long:
        label = region or policy or labels[0]
        return _wide(table, label, bool(region), timed, dated, notes), None
    start, end = _start_and_end(table, timed, dated, notes)
    times = _times(table, [start, end] if end else [start], dated, notes)
    rows = np.flatnonzero(~np.isnan(times).all(axis=0))
    places = common.labels_of(table, region, rows, notes) if region else [None] * len(table)
    names = common.labels_of(table, policy, rows, notes) if policy else ["policy"] * len(table)
    unused = [name for name in table.columns if name not in (region, policy, start, end)]
    advice = "" if region else "If they are places, call their column 'region'."
    common.note_unused(table, unused, advice, notes)
    _doubt_unused_ends(table, unused, notes)
    starts = common.plain_times(times[0], dated)
    ends = common.plain_times(times[1], dated) if end else [""] * len(table)
    unit = next(iter(units_written(table.cells(start).texts)), vocabulary.unit_named(start))
    return list(map(Spell, places, names, starts, ends)), None if dated else unit


def _is_only_time(name: str) -> bool:
    return is_unit(name) or (bool(words(name)) and set(time_words(name)) <= _TIME)


def _mentions_time(name: str) -> bool:
    return mentions(name, vocabulary.DATE) or end_named(name) == "start"


def _says_the_same(table: Table, one: str, other: str) -> bool:
    sizes = {len(table.labels(name).distinct) for name in (one, other)}
    return sizes == {codes_of(table, [one, other])[1]}


def _doubt_unused_ends(table: Table, unused: list[str], notes: Notes) -> None:
    """Warn of a column that seems to say when or whether a policy is over."""
    for name in unused:
        cells = table.cells(name).texts
        is_state = len(cells) <= 5 and table.headers[name]
        says_over = any(len(words(t)) < 3 and mentions(t, END | {"out", "off"}) for t in cells)
        if mentions(name, _LENGTH) or (
            is_state and (says_over or ("0" in cells and len(cells) > 1))
        ):
            notes.doubt(
                f"unused {name}",
                f"{quoted(name)} is not used, so every row is read as a start. To end a policy, "
                "give the date in a column 'end'.",
            )


def _may_label(name: str) -> bool:
    return common.holds_codes(name) or (
        set(words(name)) <= _POLICY | {"id", "code"} and bool(words(name))
    )


def _holds_times(table: Table, name: str, dated: bool) -> bool:
    """One date makes a column of dates, so that a slip beside it is named and not passed over."""
    texts = [text for text in table.cells(name).texts if kind_of(text) != "blank"]
    is_first = name == next(iter(table.columns))
    if mentions(name, common.REMARKS) or (not table.headers[name] and is_first and not dated):
        return False
    if not texts:
        return bool(table.headers[name])
    if any(kind_of(text) == "date" for text in texts) or (dated and periods_written(texts)):
        return True
    if dated:
        is_week = mentions(name, vocabulary.WEEK)
        return not _may_label(name) and all(recognise_number(text, is_week) for text in texts)
    is_number = table.kind(name) == "number" or all(whole_number(t) is not None for t in texts)
    return (
        is_number
        and not mentions(name, _LENGTH)
        and not (_may_label(name) or (is_first and mentions(name, vocabulary.IDENTIFIER)))
    )


def _policy_column(table: Table, labels: list[str], named: list[str]) -> str | None:
    plain = [name for name in labels if not mentions(name, common.REMARKS | vocabulary.PLACE)]
    plain = table.of_kind(plain, "text")
    for found in (
        [name for name in named if len(words(name)) == 1],
        [name for name in named if name in plain] or named,
        [name for name in plain if words(name) == ["name"]],
        [name for name in plain if len(table.labels(name).distinct) > 1] or plain[:1],
        [name for name in labels if mentions(name, common.REMARKS)],
    ):
        if len(found) > 1:
            raise DataError(
                f"{table.source} has several columns that may name the policies: {listed(found)}. "
                "Call one 'policy' and, if another names places, call that 'region'."
            )
        if found:
            return found[0]
    return None


def _start_and_end(table: Table, timed: list[str], dated: bool, notes: Notes) -> tuple[str, str]:
    """Choose the columns of starts and of ends; the second is "" if there is none."""
    timed = [name for name in timed if table.kind(name) != "blank"] or timed[:1]
    timed = [name for name in timed if not mentions(name, _CLERICAL)] or timed
    ends = [name for name in timed if end_named(name) == "end"]
    rest = [name for name in timed if name not in ends]
    said = [name for name in rest if end_named(name) == "start"]
    plain = [name for name in rest if is_unit(name) or set(words(name)) <= vocabulary.DATE]
    starts = list(dict.fromkeys(said + plain)) or rest
    for role, found in (("start", starts), ("end", ends)):
        if len(found) > 1:
            raise _choice(table, role, found)
    if not starts:
        raise DataError(f"{table.source} has no column of the dates on which policies start.")
    others = [name for name in rest if name != starts[0]]
    if ends or not others:
        return starts[0], next(iter(ends), "")
    # A column that the header does not explain, and that never lies before the start, may end it.
    first, *later = _times(table, [starts[0], *others], dated, Notes(), strict=False)
    found = [n for n, t in zip(others, later, strict=True) if (t > first).any() > (t < first).any()]
    if len(found) > 1 or (found and not said):
        raise _choice(table, "start or end", starts + found)
    if found:
        notes.doubt(
            "end",
            f"The policies are taken to end on the dates in {quoted(found[0])}, which follow their "
            "starts. Call that column 'end' to confirm it, or remove it.",
        )
    return starts[0], next(iter(found), "")


def _choice(table: Table, role: str, names: list[str]) -> DataError:
    return DataError(
        f"{table.source} has several columns on whose dates a policy may {role}: {listed(names)}. "
        "Keep one called 'start' and at most one called 'end', and remove the others."
    )


def _times(
    table: Table, names: list[str], dated: bool, notes: Notes, strict: bool = True
) -> np.ndarray:
    """Read columns of times together, so that each helps to settle how they are written."""
    if not dated:
        return np.array([common.numbered_times(table, name) for name in names])
    texts = [table.cells(name).distinct.take(table.cells(name).codes) for name in names]
    cells = parsing.date_cells(pa.chunked_array(texts), notes)

    def place(at: int) -> str:
        column, row = divmod(at, len(table))
        return f"{table.source}, row {table.number_of(row)}, column {quoted(names[column])}"

    header = " ".join(names[:2])
    if months := first_days(cells.texts, f"date {header}", table.source, Options(), Notes()):
        notes.say("A month stands for its first day.")
    days = (months[0] if months else parsing.read_days(cells, header, place, Options(), notes))[
        cells.codes
    ]
    is_wrong = (days < parsing.FIRST_DAY) | (days > parsing.LAST_DAY)
    if strict and is_wrong.any():
        at = int(is_wrong.argmax())
        raise DataError(
            f"{place(at)}: {quoted(cells.text_at(at))} is not a date such as 2020-03-14. Correct "
            "it, or leave the cell blank if there is none."
        )
    return np.where(is_wrong, np.nan, days).reshape(len(names), -1)


def _wide(
    table: Table, label: str, is_region: bool, timed: list[str], dated: bool, notes: Notes
) -> list[Spell]:
    """Read a row for each region and a column for each policy, or the reverse."""
    read = _times(table, timed, dated, notes)
    times = {name: common.plain_times(row, dated) for name, row in zip(timed, read, strict=True)}
    labels = common.labels_of(table, label, np.flatnonzero(~np.isnan(read).all(axis=0)), notes)
    common.note_unused(table, [n for n in table.columns if n not in (label, *timed)], "", notes)
    # "Lockdown end" belongs to "Lockdown" or to "Lockdown start".
    stems = {name: [word for word in time_words(name) if word not in _TIME] for name in timed}
    ends: dict[str, str] = {}
    for name in filter(lambda name: end_named(name) == "end", timed):
        starts = [n for n in timed if stems[n] == stems[name] and end_named(n) != "end"]
        ends |= dict.fromkeys(starts[:1], name)
    spells = []
    for row, own in enumerate(labels):
        for name in (name for name in timed if name not in ends.values()):
            header = table.headers[name] or name
            region, policy = (own, header) if is_region else (header, own)
            end = times[ends[name]][row] if name in ends else ""
            spells.append(Spell(region, policy, times[name][row], end))
    return spells
