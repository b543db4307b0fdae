"""Catch rows that must not be added up: a total beside its parts, or cases beside deaths."""

from collections.abc import Collection

import numpy as np

from epibayes.data import vocabulary
from epibayes.data.notes import Notes, listed, quoted
from epibayes.data.reader.series.sums import Parts
from epibayes.data.vocabulary import is_total, mentions
from epibayes.errors import DataError

# A published total seldom equals its parts exactly: some are late, suppressed or unassigned.
_SURE, _SUSPECT = 0.05, 0.25
_SHARE_OF_DATES = 0.8
_MANY_PARTS = 10


def check_overlap(source: str, parts: Parts, chosen: Collection[str], notes: Notes) -> None:
    """Refuse or doubt a sum that would count something twice.

    The columns in `chosen` have their values listed in ``where``, which overrides a suspicion.
    """
    known = np.isfinite(parts.values)
    values = parts.values if known.all() else np.where(known, parts.values, 0)
    sums = values.sum(axis=0)
    for name, cells in parts.labels.items():
        used, codes = np.unique(cells.codes, return_inverse=True)
        texts = cells.distinct.take(used).to_pylist()
        if len(texts) < 2:
            continue
        total = next(filter(is_total, texts), None)
        if total is None and name not in chosen:
            _refuse_measures(source, name, texts)
            _doubt_nested_codes(name, texts, notes)
            largest = int(np.bincount(codes, sums).argmax())
            distance = _distance_from_the_rest(values, codes == largest, sums)
            if len(texts) > 2 and distance <= _SURE:
                total = texts[largest]
            elif len(texts) > _MANY_PARTS and distance <= _SUSPECT:
                notes.doubt(
                    "near total",
                    f"In the column {quoted(name)}, {quoted(texts[largest])} is about as large as "
                    "all the others together. If it is their total, choose it with where= "
                    "(--where).",
                )
        if total is not None:
            raise DataError(
                f"{source}: in the column {quoted(name)}, {quoted(total)} looks like the total of "
                "the other rows, so their sum would count everything twice. Choose it with "
                f"where={{{quoted(name)}: {quoted(total)}}} (--where), list the rows to add up "
                "there, or read each on its own with by= (--by)."
            )


def _refuse_measures(source: str, name: str, texts: list[str]) -> None:
    measures = sum(mentions(text, vocabulary.MEASURE) for text in texts[:20])
    is_named = not vocabulary.MEASURE_HEADER.isdisjoint(vocabulary.words(name)[-1:])
    if is_named or measures >= max(2, min(len(texts), 20) / 2):
        raise DataError(
            f"{source}: the rows of one date differ in {quoted(name)} ({listed(texts)}), and these "
            "do not look like parts of one count. Choose one with where= (--where), or list there "
            "those to add up."
        )


def _doubt_nested_codes(name: str, texts: list[str], notes: Notes) -> None:
    """Warn about a state's code, 01, beside those of its counties, 01001 and so on."""
    codes = set(filter(str.isdecimal, texts))
    lengths = sorted({len(code) for code in codes})
    if len(lengths) < 2 or lengths[0] < 2 or lengths[1] - lengths[0] < 2:
        return
    inner = min((c for c in codes if len(c) > lengths[0] and c[: lengths[0]] in codes), default="")
    if inner:
        notes.doubt(
            "nested codes",
            f"In the column {quoted(name)}, {quoted(inner)} may lie within "
            f"{quoted(inner[: lengths[0]])} and so count twice. Choose rows with where= (--where).",
        )


def _distance_from_the_rest(values: np.ndarray, is_largest: np.ndarray, sums: np.ndarray) -> float:
    """Return the relative gap between some parts and the others that most dates stay within."""
    if abs(2 * sums[is_largest].sum() - sums.sum()) > _SUSPECT * abs(sums.sum()):
        return np.inf
    largest = values[:, is_largest].sum(axis=1)
    rest = values.sum(axis=1) - largest
    telling = (largest != 0) & (rest != 0)
    largest, rest = largest[telling], rest[telling]
    # In a tiny outbreak 2 = 1 + 1 can hold for months by chance.
    if not len(largest) or (len(np.unique(largest)) < min(3, len(values)) and largest.max() < 10):
        return np.inf
    return float(np.quantile(np.abs(rest / largest - 1), _SHARE_OF_DATES, method="inverted_cdf"))
