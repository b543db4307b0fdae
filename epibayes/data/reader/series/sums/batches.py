"""Check rows that are added up whatever their labels, as those of a list with counts are."""

import numpy as np
import pyarrow as pa

from epibayes.data.notes import Notes, quoted
from epibayes.data.reader.dates.parsing import read_days
from epibayes.data.reader.dates.timeline import Timeline
from epibayes.data.reader.options import Options
from epibayes.data.reader.series.sums.guard import Guard
from epibayes.data.reader.series.sums.meaning import are_measures, meaning
from epibayes.data.reader.series.sums.releases import Changes, changes
from epibayes.data.reader.table.cells import Cells
from epibayes.data.reader.table.selection import combine
from epibayes.data.vocabulary import COUNT, mentions
from epibayes.errors import DataError

_MOST_CELLS = 20_000_000


def check_batches(
    guard: Guard, timeline: Timeline, rows: np.ndarray, values: np.ndarray, notes: Notes
) -> None:
    """Refuse totals, diseases, measures and releases among some rows of one region."""
    dates, days = combine(np.zeros(len(rows), dtype=np.int64), timeline.cells.codes[rows])
    if days == len(rows):
        return
    columns = {name: guard.labels_at(name, rows) for name in _label_columns(guard)}
    columns = {name: each for name, each in columns.items() if 1 < len(each[1]) < len(rows)}
    meanings = {name: meaning(name, labels) for name, (_, labels) in columns.items()}
    others = [name for name in columns if meanings[name] != "times"]
    for name in others:
        guard.refuse_named_total(name, columns[name][1])
        if are_measures(name, columns[name][1]):
            guard.refuse_kinds(name, columns[name][1], "measures")
    guard.refuse_diseases(rows)
    known = np.where(np.isfinite(values), values, 0)
    for name in others:
        codes, labels = columns[name]
        if days * len(labels) <= _MOST_CELLS:
            sums = np.bincount(dates * len(labels) + codes, known, days * len(labels))
            context = [other for other in others if other != name]
            guard.check_total(name, sums.reshape(days, -1), labels, context, notes)
    for name, (codes, labels) in columns.items():
        if meanings[name] == "parts" or name in guard.summed:
            continue
        slots = np.zeros(len(rows), dtype=np.int64)
        for other in (other for other in others if other != name):
            slots, _ = combine(slots, columns[other][0])
        found, is_time = (
            _changes(name, codes, labels, slots, timeline, rows, values),
            name not in others,
        )
        if found and (
            found.are_releases if is_time else found.only_grow and name not in guard.chosen
        ):
            raise guard.kinds_error(name, labels, "times", is_sure=is_time and found.are_whole)
        if found and is_time and found.may_be_releases:
            notes.doubt(
                "releases",
                f"The count of a date comes back from one {quoted(name)} to the next, and does not "
                "die away. If each is a release of all counts so far, their sum is wrong: choose "
                "one with where= (--where).",
            )


def _label_columns(guard: Guard) -> list[str]:
    """Return the columns of labels: text, dates, and numbers that are codes or take few values."""
    return [
        name
        for name, few in guard.sampled_labels.items()
        if guard.table.kind(name) != "number"
        or (not mentions(name, COUNT) and (len(few) <= 12 or meaning(name, few) != "unknown"))
    ]


def _changes(
    name: str,
    codes: np.ndarray,
    labels: list[str],
    slots: np.ndarray,
    timeline: Timeline,
    rows: np.ndarray,
    values: np.ndarray,
) -> Changes | None:
    """Follow each count through the reports that the later of two columns of time dates."""
    own, ranks = timeline.days[rows], np.arange(len(labels))  # as they first occur in the file
    try:
        days = read_days(Cells(codes, pa.array(labels)), name, str, Options(), Notes())
    except DataError:
        days = np.full(len(labels), np.nan)
    if np.isfinite(days).any():
        ranks[np.lexsort((np.array(labels), days))] = np.arange(len(ranks))
    elif all(map(str.isdecimal, labels)):
        ranks = np.argsort(np.argsort(np.array(labels, dtype=float)))
    first, second = timeline.cells.codes[rows], ranks[codes]
    lags = days[codes] - timeline.axis.last_days(own)
    if timeline.axis.dated and np.count_nonzero(lags < 0) > np.count_nonzero(lags > 0):
        first, second = codes, own
    return changes(combine(slots, first)[0], second, values)
