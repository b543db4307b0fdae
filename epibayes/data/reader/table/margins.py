"""Find where a table begins and ends among titles and footnotes."""

import re
from collections.abc import Sequence
from typing import NamedTuple

from epibayes.data import vocabulary
from epibayes.data.reader.dates.forms import resembles_date
from epibayes.data.reader.table.cells import SUPPRESSED_TEXT, Kind, kind_of, main_kind, trim

Row = Sequence[str]

HEAD_ROWS = 200
_COLUMNS_LOOKED_AT = 40
_HEADER_WORDS = vocabulary.DATE | vocabulary.DAY | vocabulary.WEEK | vocabulary.COUNT
_REMARK = re.compile(r"[*†‡©]|#\D|[^\W\d][\w ]{0,24}:( |$)")


class Top(NamedTuple):
    """Positions of the header (None if there is none) and of the first row below it."""

    header: int | None
    body: int
    kinds: list[Kind]


def find_top(rows: Sequence[Row], width: int) -> Top:
    """Find the header: of the rows above the data, the one that names most columns."""
    shown = min(width, _COLUMNS_LOOKED_AT)
    filled = {
        at: [trim(cell) for cell in row[:shown]] + [""] * (shown - len(row))
        for at, row in enumerate(rows)
        if any(map(trim, row))
    }
    positions = list(filled)
    # The first row is left out of the vote, since in a short table it could win it.
    voters = [row for row in list(filled.values())[1:] if sum(map(bool, row)) > (shown > 1)]
    kinds = [main_kind(row[column] for row in reversed(voters)) for column in range(shown)]
    is_data = [_is_data(filled[at], kinds) for at in positions] + [True]
    first = next((i for i in range(len(positions)) if is_data[i] and is_data[i + 1]), None)
    if first is None:
        return _below(max(positions, key=lambda at: sum(map(bool, filled[at]))), kinds)

    def merit(at: int) -> tuple[int, bool, int, int]:
        names = sum(
            bool(cell) and (kind == "text" or kind_of(cell) != kind)
            for cell, kind in zip(filled[at], kinds, strict=True)
        )
        is_plain = not any(map(trim, rows[at][width:])) and not _REMARK.match(filled[at][0])
        return names, is_plain, sum(cell.lower() in _HEADER_WORDS for cell in filled[at]), at

    header = max(positions[:first], key=merit, default=None)
    if header is not None and merit(header)[0] >= min(shown, max(2, shown / 2)):
        return _below(next(at for at in positions if filled[at] == filled[header]), kinds)
    top = filled[positions[first]]
    if "date" not in kinds and kinds[0] != "number" and _counts_up(top):
        return _below(positions[first], kinds)  # a column for each numbered day
    if header is not None and not filled[header][0]:  # only the first column lacks a name
        return _below(header, kinds)
    return Top(None, positions[first], kinds)


def _below(header: int, kinds: list[Kind]) -> Top:
    return Top(header, header + 1, kinds)


def _is_data(row: Row, kinds: Sequence[Kind]) -> bool:
    pairs = [
        (kind_of(cell), kind)
        for cell, kind in zip(row, kinds, strict=True)
        if kind in ("date", "number")
    ]
    matches = sum(found == kind for found, kind in pairs)
    clashes = sum(found not in (kind, "blank") for found, kind in pairs)
    if ("date", "date") in pairs and len(pairs) - clashes >= len(pairs) / 2:
        return True
    return matches > clashes


def _counts_up(row: Row) -> bool:
    last = [int(cell) for cell in row[-3:] if cell.isdecimal() and len(cell) < 9]
    return len(last) == 3 and last[2] - last[1] == last[1] - last[0] in (1, 7)


def is_prose(row: Row) -> bool:
    """Tell whether a row of the wrong length is a sentence that the delimiter happens to cut."""
    cells = [trim(cell) for cell in row]
    kinds = [kind_of(cell) for cell in cells[:_COLUMNS_LOOKED_AT]]
    if _REMARK.match(cells[0]):
        return kinds.count("number") < 3
    is_words = kinds[0] == "text" and " " in cells[0]
    return is_words and "date" not in kinds and kinds.count("number") < 2


def is_footnote(row: Row, kinds: Sequence[Kind]) -> bool:
    """Tell whether a row at the end of a table is a remark or a sum over dates, not data."""
    pairs = list(zip(row, kinds, strict=False))
    values = [cell for cell, kind in pairs if kind in ("date", "number")]
    if not values:
        return len(row) > 1 and not any(row[1:])
    if _REMARK.match(row[0]) and not all(values):
        return True
    if any(resembles_date(cell) for cell, kind in pairs if kind == "date"):
        return False
    if kinds[0] in ("date", "number") and kind_of(row[0]) == "text":
        # Below the codes 01 and 02, a full row that begins with US is one more region.
        is_full = kinds[0] == "number" and all(kind_of(cell) == "number" for cell in values[1:])
        if is_full and len(values) > 2 and not vocabulary.is_total(row[0]):
            return False
        return not resembles_date(row[0])
    if any(map(SUPPRESSED_TEXT.fullmatch, values)):
        return False
    return not any(kind_of(cell) == "number" for cell in row[1:]) and kind_of(row[0]) != "number"
