"""Choose rows by their labels, and split them into regions."""

import numbers
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.gridding import label
from epibayes.data.notes import Notes, listed, quoted
from epibayes.data.reader.table.cells import comparable
from epibayes.data.reader.table.text_table import Table
from epibayes.errors import DataError, OptionError, unknown
from epibayes.text import terminal_text


def matching_rows(table: Table, filters: dict[str, list[Any]]) -> np.ndarray:
    """Mark the rows that have one of the wanted values in every filtered column."""
    chosen = np.ones(len(table), dtype=bool)
    for name, values in filters.items():
        cells = table.cells(name)
        known = np.array([comparable(text) for text in cells.texts], dtype=object)
        wanted = np.zeros(len(known), dtype=bool)
        for value in values:
            matches = known == comparable("" if value is None else label(value))
            if isinstance(value, numbers.Integral):  # 1 finds "01", and the text "1" does not
                matches |= np.array([text.lstrip("0") == str(value) for text in known])
            if not matches.any():
                shown = sorted(terminal_text(text)[:60] for text in cells.texts[:20_000])
                raise OptionError(f"{table.source}: {unknown(terminal_text(name), value, shown)}")
            wanted |= matches
        chosen &= wanted[cells.codes]
    if not chosen.any():
        raise DataError(f"{table.source} has no row that fits all of where={filters!r}.")
    return chosen


def combine(codes: np.ndarray, more: np.ndarray) -> tuple[np.ndarray, int]:
    """Number the distinct pairs of two columns of codes from 0, and count them."""
    width = int(more.max()) + 1
    pairs = codes.astype(np.int64) * width + more
    if (int(codes.max()) + 1) * width > 4 * len(codes) + 10_000:
        combined, distinct = pd.factorize(pairs)
        return combined, len(distinct)
    ranks = (np.bincount(pairs) > 0).cumsum()  # counting beats hashing while it fits
    return ranks[pairs] - 1, int(ranks[-1])


def codes_of(table: Table, names: Sequence[str]) -> tuple[np.ndarray, int]:
    """Number the combinations of labels in some columns, and say how many there are at most."""
    if not names:
        return np.zeros(len(table), dtype=np.int64), 1
    first, *others = (table.labels(name) for name in names)
    codes, count = first.codes, len(first.distinct)
    for cells in others:
        codes, count = combine(codes, cells.codes)
    return codes, count


def first_of_each(codes: np.ndarray) -> np.ndarray:
    """Return for each code, from 0 up, the position where it first occurs."""
    first = np.zeros(int(codes.max()) + 1, dtype=np.int64)
    first[codes[::-1]] = np.arange(len(codes))[::-1]
    return first


def groups(table: Table, names: list[str]) -> Iterator[tuple[tuple[str, ...], np.ndarray]]:
    """Yield the labels and the rows of each combination of values in some columns."""
    if not names:
        yield (), np.arange(len(table))
        return
    columns = [table.labels(name) for name in names]
    codes, count = codes_of(table, names)
    # NumPy's stable sort takes linear time on 16-bit integers.
    order = np.argsort(codes.astype(np.uint16) if count <= 1 << 16 else codes, kind="stable")
    sizes = np.bincount(codes)
    for rows in np.split(order, sizes[sizes > 0].cumsum()[:-1]):
        yield tuple(cells.texts[cells.codes[rows[0]]] for cells in columns), rows


def note_spellings(table: Table, name: str, notes: Notes) -> None:
    """Say which labels of a column are taken for one."""
    written, merged = table.cells(name), table.labels(name)
    if merged is not written:
        usual = {comparable(text): text for text in merged.texts}
        others = [text for text in written.texts if usual[comparable(text)] != text]
        pairs = listed(others, lambda text: f"{quoted(text)} as {quoted(usual[comparable(text)])}")
        notes.say(f"Letter case and spaces make no new label in {quoted(name)}: read {pairs}.")
