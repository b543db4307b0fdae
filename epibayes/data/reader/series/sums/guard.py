"""Refuse sums that must not be made: a total with its parts, or several releases or diseases."""

import shlex
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from epibayes.data.notes import Notes, listed, quoted
from epibayes.data.reader.series.sums import totals
from epibayes.data.reader.series.sums.meaning import (
    Meaning,
    are_levels,
    meaning,
    meaning_beside_others,
    overlapping_ages,
)
from epibayes.data.reader.series.sums.parts import Parts
from epibayes.data.reader.series.sums.releases import Changes, changes
from epibayes.data.reader.series.sums.totals import FileVerdict, Survey
from epibayes.data.reader.table.cells import Cells
from epibayes.data.reader.table.selection import combine
from epibayes.data.reader.table.text_table import Table
from epibayes.data.vocabulary import is_total
from epibayes.errors import DataError
from epibayes.text import terminal_text

_MOST_LABEL_COLUMNS = 60
_FEW_LABELS = 12
# What the labels seem to be, and what they would have to be for a sum to be right
_FAULTS: dict[Meaning, tuple[str, str]] = {
    "times": (
        "may be releases of the same counts, or different times",
        "each holds new cases alone",
    ),
    "diseases": ("look like different diseases", "they are types of one disease"),
    "measures": ("do not look like parts of one count", "they are such parts"),
}


@dataclass(frozen=True, eq=False)
class Guard:
    """The checks on the sums of one table.

    Attributes
    ----------
    table : Table
        The rows that are asked for.
    others : list of str
        The columns that may tell rows of one date apart.
    fixed : list of str
        The columns that have one label in each series.
    chosen, summed : collection of str
        The columns whose labels ``where`` lists, and those in ``sum_over``. Both end a doubt.
    make_survey : callable
        Gives the counts of the whole file, also of the rows that ``where`` leaves out.
    """

    table: Table
    others: list[str]
    fixed: list[str]
    chosen: Collection[str]
    summed: Collection[str]
    make_survey: Callable[[], Survey]
    _verdicts: dict[tuple[str, ...], FileVerdict] = field(default_factory=dict, init=False)

    def check(self, parts: Parts, has_faults: bool, notes: Notes) -> None:
        """Refuse or doubt the sum of one region's parts. `has_faults` if some are not counts."""
        keys = {name: in_use(cells) for name, cells in parts.labels.items()}
        keys = {name: key for name, key in keys.items() if len(key[1]) > 1}
        for name, (_, labels) in keys.items():
            self.refuse_named_total(name, labels)
        meanings = {name: meaning(name, labels) for name, (_, labels) in keys.items()}
        for name, (codes, labels) in keys.items():
            if has_faults:
                self._refuse_rates(name, codes, labels, parts.values)
            is_sure = meanings[name] == "times" and _restate(parts.values, codes)
            self.refuse_kinds(name, labels, meanings[name], is_sure)
        self.refuse_diseases(parts.rows)
        is_known = np.isfinite(parts.values)
        values = parts.values if is_known.all() else np.where(is_known, parts.values, np.nan)
        for name, (codes, labels) in keys.items():
            context = [other for other in keys if other != name]
            self.check_total(name, _by_label(values, codes), labels, context, notes)
        self._check_coarser(parts.rows, values, notes)
        unknown = [
            name for name in keys if meanings[name] == "unknown" and not self._is_meant(name)
        ]
        if unknown and not self._are_places(parts.rows):
            for name in unknown:
                self._doubt_unknown(name, values, *keys[name], notes)

    def _is_meant(self, name: str) -> bool:
        return name in self.chosen or name in self.summed

    def refuse_named_total(self, name: str, labels: list[str]) -> None:
        """Refuse a label such as "All ages" beside others, or 0-17 beside 0-4."""
        if len(labels) > 1 and (total := next(filter(is_total, labels), None)) is not None:
            raise self._total_error(name, total)
        if name not in self.chosen and (ages := overlapping_ages(labels)):
            raise self._subtotal_error(name, ages[0], ages[1:])

    def refuse_kinds(
        self, name: str, labels: list[str], found: Meaning, is_sure: bool = False
    ) -> None:
        """Refuse labels that stand for times, diseases or measures."""
        is_allowed = name in self.summed or (name in self.chosen and found != "times")
        if found in _FAULTS and not is_allowed:
            raise self.kinds_error(name, labels, found, is_sure)

    def kinds_error(
        self, name: str, labels: list[str], found: Meaning, is_sure: bool = False
    ) -> DataError:
        """Build the error for labels that are not parts. `is_sure` if the counts show that too."""
        fault, excuse = _FAULTS[found]
        other = "" if is_sure else f" Only if {excuse}, sum_over= (--sum-over) adds them."
        example = max(labels) if found == "times" else labels[0]
        return DataError(
            f"{self.table.source}: the rows of one date differ in {quoted(name)} "
            f"({listed(labels)}), and these {fault}. Choose one, as with "
            f"{_where(name, example)}, or read each on its own with by= (--by).{other}"
        )

    def refuse_diseases(self, rows: np.ndarray) -> None:
        """Refuse rows of several diseases, whatever else tells them apart."""
        for name in self._disease_columns:
            labels = self.labels_at(name, rows)[1]
            self.refuse_kinds(name, labels, meaning_beside_others(name, labels))

    def labels_at(self, name: str, rows: np.ndarray) -> tuple[np.ndarray, list[str]]:
        """Return what `in_use` does for some rows of a column."""
        cells = self.table.labels(name)
        return in_use(Cells(cells.codes[rows], cells.distinct))

    @cached_property
    def sampled_labels(self) -> dict[str, list[str]]:
        """The distinct cells in a sample of each of the other columns that has several."""
        names = self.others[:_MOST_LABEL_COLUMNS]
        samples = {name: list(dict.fromkeys(self.table.sample(name))) for name in names}
        return {name: labels for name, labels in samples.items() if len(labels) > 1}

    @cached_property
    def _disease_columns(self) -> list[str]:
        samples = self.sampled_labels.items()
        return [name for name, few in samples if meaning_beside_others(name, few) == "diseases"]

    def _refuse_rates(
        self, name: str, codes: np.ndarray, labels: list[str], values: np.ndarray
    ) -> None:
        """Refuse a label with fractions beside one with none, before a decimal mark is blamed."""
        faults = ((np.floor(values) < values) | (values == np.inf)).sum(axis=0)
        share = np.bincount(codes, faults) / np.bincount(codes, (values > 0).sum(axis=0)).clip(1)
        if share.max() >= 0.5 and share.min() == 0 and faults.sum() > 1:
            in_order = [labels[at] for at in np.argsort(share, kind="stable")]
            raise self.kinds_error(name, in_order, "measures", is_sure=True)

    def check_total(
        self, name: str, values: np.ndarray, labels: list[str], context: list[str], notes: Notes
    ) -> None:
        """Refuse or doubt a label that is the total of the others. `values` has a column each."""
        if name in self.chosen:
            return
        _doubt_nested_codes(name, labels, notes)
        verdict, suspect = self._verdict(name, context), totals.suspect_in_region(values, labels)
        if found := [label for label in labels if label in verdict.totals]:
            raise self._total_error(name, suspect.label if suspect else found[0])
        if suspect is None:
            if subtotal := totals.subtotal(values):
                raise self._subtotal_error(
                    name, labels[subtotal[0]], [labels[at] for at in subtotal[1:]]
                )
            return
        is_part = suspect.label in verdict.parts
        if suspect.grade == "exact" or (suspect.grade != "possible" and not is_part):
            raise self._total_error(name, suspect.label)
        if suspect.grade == "close" or not is_part:
            notes.doubt(
                "near total",
                f"In the column {quoted(name)}, {quoted(suspect.label)} is about as large as all "
                "the others together. If it is their total, choose it with where= (--where).",
            )

    @cached_property
    def _survey(self) -> Survey:
        return self.make_survey()

    def _verdict(self, name: str, context: list[str]) -> FileVerdict:
        if not self.fixed and not context:  # the region is the whole file
            return FileVerdict(set(), set())
        if (key := (name, *context)) not in self._verdicts:
            self._verdicts[key] = totals.judge_file(self._survey, name, self.fixed + context)
        return self._verdicts[key]

    def _total_error(self, name: str, total: str) -> DataError:
        return DataError(
            f"{self.table.source}: in the column {quoted(name)}, {quoted(total)} looks like the "
            "total of the other rows, so their sum would count everything twice. Choose it with "
            f"{_where(name, total)}, or read each on its own with by= (--by). If it is no total, "
            "list every label to add up in where."
        )

    def _subtotal_error(self, name: str, total: str, within: Sequence[str]) -> DataError:
        return DataError(
            f"{self.table.source}: in the column {quoted(name)}, {quoted(total)} looks like a "
            f"total that includes {listed(within)}, which a sum would count twice. List the labels "
            "to add up in where= (--where), or read each on its own with by= (--by)."
        )

    def _check_coarser(self, rows: np.ndarray, values: np.ndarray, notes: Notes) -> None:
        """Look at columns that group the parts: into breakdowns of one count, or into levels."""
        for name, few in self.sampled_labels.items():
            if len(few) > _FEW_LABELS or name in self.chosen or self.table.kind(name) != "text":
                continue
            codes, labels = self.labels_at(name, rows)
            if len(labels) < min(len(rows), _FEW_LABELS) and (pair := totals.twins(values, codes)):
                first, second = (labels[code] for code in pair)
                raise DataError(
                    f"{self.table.source}: in the column {quoted(name)}, the rows of "
                    f"{quoted(first)} add up to the same counts as those of {quoted(second)}, so "
                    f"their sum would count everything twice. Choose one, as with "
                    f"{_where(name, first)}."
                )
            if are_levels(labels) and name not in self.summed:
                notes.doubt(
                    "levels",
                    f"The sum holds places of the levels {listed(labels)}. If some lie within "
                    f"others, choose one level, as with {_where(name, labels[0])}.",
                )

    def _are_places(self, rows: np.ndarray) -> bool:
        """Tell whether columns of places and people alone tell the parts apart."""
        part, count = np.zeros(len(rows), dtype=np.int64), 1
        for name, few in self.sampled_labels.items():
            if meaning(name, few) == "parts" or self._is_meant(name):
                part, count = combine(part, self.table.labels(name).codes[rows])
        return count == len(rows)

    def _doubt_unknown(
        self, name: str, values: np.ndarray, codes: np.ndarray, labels: list[str], notes: Notes
    ) -> None:
        if len(values) > 2 and (found := _changes(values, codes)) and found.only_grow:
            raise self.kinds_error(name, labels, "times")
        notes.doubt(
            "unknown parts",
            f"The counts of {listed(labels, most=4)} are added up, but nothing shows that the "
            f"labels in {quoted(name)} are places or groups of people. If they are diseases or "
            f"releases, choose one, as with {_where(name, labels[0])}. If they are parts of one "
            "count, say so with sum_over= (--sum-over).",
        )


def in_use(cells: Cells) -> tuple[np.ndarray, list[str]]:
    """Number the labels that occur from 0, and return the number of each cell and the labels."""
    used = np.flatnonzero(np.bincount(cells.codes))
    return np.searchsorted(used, cells.codes), cells.distinct.take(used).to_pylist()


def _by_label(values: np.ndarray, codes: np.ndarray) -> np.ndarray:
    """Add up the columns that have the same code."""
    order = np.argsort(codes, kind="stable")
    if codes.max() + 1 == len(codes):
        return values if (order == np.arange(len(order))).all() else values[:, order]
    firsts = np.flatnonzero(np.r_[True, np.diff(codes[order]) != 0])
    return np.add.reduceat(np.nan_to_num(values[:, order]), firsts, axis=1)


def _changes(values: np.ndarray, codes: np.ndarray) -> Changes | None:
    """Follow the count of each date through the labels, in the order of the file."""
    sums = _by_label(values, codes)
    dates, order = np.indices(sums.shape).reshape(2, -1)
    return changes(dates, order, np.where(sums > 0, sums, np.nan).ravel())


def _restate(values: np.ndarray, codes: np.ndarray) -> bool:
    found = _changes(values, codes)
    return found is not None and found.are_releases


def _where(name: str, label: str) -> str:
    flag = shlex.quote(terminal_text(f"{name[:60]}={label[:60]}"))
    return f"where={{{quoted(name)}: {quoted(label)}}} (--where {flag})"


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
