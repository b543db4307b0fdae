"""Find a total among its parts from the counts alone, in one region and in the whole file."""

import itertools
import re
from typing import NamedTuple

import numpy as np

from epibayes.data.reader.table.selection import codes_of, combine, first_of_each
from epibayes.data.reader.table.text_table import Table

# A published total seldom equals its parts exactly: some are late, suppressed or unassigned.
_CLOSE, _NEAR = 0.05, 0.25
_SHARE_OF_DATES = 0.8
# Codes that publishers give to "all": 0, 00+, 99, -1, T, or none
_CODE_OF_ALL = re.compile(r"0*\+?|9+|-\d+|_?T")
_NAME_OF_ALL = re.compile(r"(?i)(all|alle|tous|toutes|tod[oa]s|tutt[ie]) (?!other|saints).*")
_MOST_IN_SUBSETS = 14


class Likeness(NamedTuple):
    """How like a total the largest label of each region is.

    Attributes
    ----------
    telling : numpy.ndarray
        Its counts are large or varied enough to tell: in a tiny outbreak 2 = 1 + 1 by chance.
    exact, close, near : numpy.ndarray
        On most dates it equals the sum of the others: exactly, within 5%, or within 25%.
    covers : numpy.ndarray
        It is near, and hardly ever less than that sum, over three dates or more. It also follows
        that sum more closely than counts of different people could.
    """

    telling: np.ndarray
    exact: np.ndarray
    close: np.ndarray
    near: np.ndarray
    covers: np.ndarray


def likeness(region: np.ndarray, whole: np.ndarray, rest: np.ndarray, regions: int) -> Likeness:
    """Compare the largest label with the rest, given both for each region and date."""
    dates = np.bincount(region, minlength=regions)
    told = (rest > 0) & np.isfinite(whole)
    region, whole, rest = region[told], whole[told], rest[told]

    def count(marks: np.ndarray) -> np.ndarray:
        return np.bincount(region, marks, regions)

    cells, gap = np.bincount(region, minlength=regions), np.abs(rest - whole)
    distinct = np.bincount(
        np.unique(region * 10 + whole.clip(0, 9).astype(int)) // 10, None, regions
    )
    telling = (cells > 0) & ((count(whole >= 10) > 0) | (distinct >= np.minimum(3, dates)))
    exact, close, near = (
        telling & (count(gap <= share * whole) >= _SHARE_OF_DATES * cells)
        for share in (0, _CLOSE, _NEAR)
    )
    covers = near & (cells >= 3) & (count(whole >= 0.99 * rest) >= 0.9 * cells)
    if covers.any():
        off = whole - rest * (count(whole) / np.maximum(count(rest), 1))[region]
        follows = np.r_[False, np.diff(region) == 0]  # cumulative counts show their noise in steps
        steps, noise = (np.abs(np.diff(x, prepend=0)) * follows for x in (off, whole + rest))
        covers &= (count(off**2) <= count(whole + rest) / 4) & (
            count(steps**2) <= count(noise + 4) / 2
        )
    return Likeness(telling, exact, close, near, covers)


class Suspect(NamedTuple):
    """A label that may be a total: "exact", "close", "likely" or "possible", surest first."""

    label: str
    grade: str


def suspect_in_region(values: np.ndarray, labels: list[str]) -> Suspect | None:
    """Look for a total among the columns of `values`, which has a row a date and may hold NaN."""
    sums = values.sum(axis=0)
    if np.isnan(sums).any():
        sums = np.nansum(values, axis=0)
    largest, (second, first) = int(sums.argmax()), np.sort(sums)[-2:]
    if first <= 0:
        return None
    if suspect := _by_its_label(values, labels):
        return suspect
    if len(labels) < 3:  # a total of one part
        is_copy = np.array_equal(*values.T) and len(np.unique(values)) > 3
        return Suspect(labels[0], "possible") if is_copy else None
    # Beside its regions and their districts, a nation is half of the rest.
    levels = max(1, round((sums.sum() - first) / first))
    slack = 2 * _NEAR if levels == 1 else 0.01
    if levels > 3 or abs(sums.sum() - (levels + 1) * first) > slack * first:
        return None
    whole = values[:, largest]
    rest = (np.nansum(values, axis=1) - whole) / levels
    like = likeness(np.zeros(len(whole), dtype=int), whole, rest, 1)
    # Women outnumber men and those of unknown sex, but no part is nearly all of its total.
    covers = like.covers[0] and second <= 0.8 * first
    grades = {
        "exact": like.exact[0] and (levels == 1 or second < first),
        "close": like.close[0] and levels == 1 and (like.covers[0] or second <= 0.8 * first),
        "likely": covers and levels == 1 and _CODE_OF_ALL.fullmatch(labels[largest]),
        "possible": levels == 1 and (covers or (like.near[0] and len(labels) > 10)),
    }
    return next((Suspect(labels[largest], grade) for grade, holds in grades.items() if holds), None)


def _by_its_label(values: np.ndarray, labels: list[str]) -> Suspect | None:
    """Find a label such as 0 or "All adults" that is at least the sum of the others throughout."""
    for at, label in enumerate(labels):
        is_named = _NAME_OF_ALL.fullmatch(label)
        if not (is_named or (label and _CODE_OF_ALL.fullmatch(label))):
            continue
        whole = values[:, at]
        rest = np.nansum(values, axis=1) - whole
        if not (told := rest > 0).any() or np.mean(whole[told] >= rest[told]) < 0.9:
            continue
        like = likeness(np.zeros(len(whole), dtype=int), whole, rest, 1)
        if is_named or like.exact[0]:
            return Suspect(label, "exact")
        is_ample = len(labels) > 2 and like.telling[0] and np.count_nonzero(told) >= 3
        if is_ample and not like.near[0] and rest[told].sum() >= 0.4 * whole[told].sum():
            return Suspect(label, "possible")
    return None


def subtotal(values: np.ndarray) -> list[int] | None:
    """Find a column that is exactly the sum of some others. Return it, and then those."""
    count = values.shape[1]
    if not 3 < count <= _MOST_IN_SUBSETS:
        return None
    known = values[~np.isnan(values.sum(axis=1))]
    sums, of_subsets = known.sum(axis=0), np.zeros(1)
    for own in np.where(sums > 0, sums, np.inf):
        of_subsets = np.concatenate([of_subsets, of_subsets + own])
    for subset in np.flatnonzero((of_subsets[:, None] == sums[sums > 0]).any(axis=1))[:1000]:
        within = [at for at in range(count) if subset >> at & 1]
        for whole in np.flatnonzero(sums == of_subsets[subset]) if len(within) > 1 else ():
            if np.array_equal(known[:, within].sum(axis=1), known[:, whole]):
                # Each distinct count is a coincidence, and all must outweigh the subsets tried.
                surprise = np.log(1 + 4 * np.pi * np.unique(known[:, whole]).clip(0)).sum() / 2
                if surprise > count * np.log(2) + 7 and np.linalg.matrix_rank(known[:, within]) > 1:
                    return [int(whole), *within]
    return None


def twins(values: np.ndarray, codes: np.ndarray) -> tuple[int, int] | None:
    """Find two labels whose different parts add up alike, as counts by age and by sex do."""
    known = np.nan_to_num(values)
    for a, b in itertools.combinations(np.unique(codes), 2):
        one, other = known[:, codes == a], known[:, codes == b]
        first, second = np.sort(one.sum(axis=0)), np.sort(other.sum(axis=0))
        if abs(first.sum() - second.sum()) < 0.01 * first.sum() and not np.array_equal(
            first, second
        ):
            region = np.zeros(len(known), dtype=int)
            if likeness(region, one.sum(axis=1), other.sum(axis=1), 1).exact[0]:
                return int(a), int(b)
    return None


class Survey(NamedTuple):
    """The counts of a whole file on some of its dates: ``values[i]`` is in row ``rows[i]``."""

    table: Table
    rows: np.ndarray
    dates: np.ndarray
    values: np.ndarray


class FileVerdict(NamedTuple):
    """The labels of a column that the file shows to be totals, and those that are not."""

    totals: set[str]
    parts: set[str]


def judge_file(survey: Survey, name: str, context: list[str]) -> FileVerdict:
    """Compare the labels of one column wherever they meet with the same labels in `context`."""
    cells, values = survey.table.labels(name), survey.values
    label = cells.codes[survey.rows]
    region, regions = combine(0 * label, codes_of(survey.table, context)[0][survey.rows])
    part, _ = combine(region, label)
    example, sums = first_of_each(part), np.bincount(part, values)
    part_region = region[example]
    largest = np.zeros(regions, dtype=int)
    largest[part_region[np.argsort(sums)]] = np.argsort(sums)
    is_largest = part == largest[region]
    cell, _ = combine(region, survey.dates)
    whole, rest = (np.bincount(cell, values * marks) for marks in (is_largest, ~is_largest))
    like = likeness(region[first_of_each(cell)], whole, rest, regions)
    judged = like.telling & (np.bincount(part_region, minlength=regions) > 2)
    if not judged.any():
        return FileVerdict(set(), set())
    near = like.near & judged
    candidate = label[example[largest]]
    # One exact total shows what those that are only near are. One that is close may be chance.
    agree = like.close[judged].mean() >= 0.5 or (
        like.exact[judged].any() and (like.close | like.covers)[judged].mean() >= 0.5
    )
    if agree:
        return FileVerdict({cells.texts[code] for code in np.unique(candidate[near])}, set())
    met = np.bincount(label[example], judged[part_region], len(cells.texts))
    is_near = np.bincount(candidate[near], minlength=len(met))
    return FileVerdict(set(), {cells.texts[code] for code in np.flatnonzero(2 * is_near < met)})
