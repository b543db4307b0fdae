"""Imported cases: they infect others here, but were infected elsewhere."""

import os
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm

from epibayes import ops
from epibayes.compiling.graphs import as_data
from epibayes.data import vocabulary
from epibayes.data.counts import Counts, as_counts, is_nested
from epibayes.data.gridding import label
from epibayes.data.notes import listed, quoted
from epibayes.data.reading import read_counts
from epibayes.errors import DataError, OptionError, check_choice, check_flag
from epibayes.models.blueprint import Blueprint
from epibayes.models.components.reporting import Reporting
from epibayes.models.parameters import record

# What begins the names of the variables that leave out the imported cases, if the counts do not
PREFIX = "local_"
# Before the counts and after them, imports come at the mean rate of so many first or last days.
_FIRST_DAYS, _LAST_DAYS = 7, 14


def read_imported(value: Any, dated: bool, notes: list[str], regions: Collection[str]) -> Any:
    """Read a file's column ``imported``, so that a backtest can cut it; keep any other value."""
    if isinstance(value, os.PathLike) or (isinstance(value, str) and os.path.isfile(value)):  # noqa: PTH113 (never raises)
        value = read_counts(value, column="imported", zeros="observed")
    return dict(value.items()) if is_nested(value) else {None: value}


def split_off(counts: Any, imported: Any) -> tuple[Any, Any]:
    """Return the counts less any column of imported cases, and those cases."""
    if imported is None:
        return counts, None
    # A fit keeps the column as a series, by whose name a refit finds it in a new table.
    name = imported if isinstance(imported, str) else getattr(imported, "name", None)
    if isinstance(counts, pd.DataFrame) and "date" in counts:
        counts = counts.set_index("date")
    is_table = isinstance(counts, pd.DataFrame) or is_nested(counts)
    if is_table and name in counts and len(others := dict(counts.items())) > 1:
        imported = pd.Series(others.pop(name)).rename(name)
        ((key, first), *more) = others.items()
        return (others if more else pd.Series(first).rename(key)), imported
    found = read_imported(imported, True, [], ())
    if isinstance(found.get(None), str):
        columns = f"Theirs are {listed([*map(str, counts)])}." if is_table else "They have none."
        raise OptionError(
            f"imported={imported!r} is neither a file nor a column beside the counts. {columns} "
            "Give the imported cases as a series, or a file that has the column 'imported'."
        )
    return counts, found.get(None, found)


def is_local(given: Any, names: Collection[str]) -> bool:
    """Say whether the counts leave out the imported cases: as `given`, or else by their names."""
    if given is None:
        return all(map(vocabulary.means_local, names))
    return check_flag("local_only", given)


@dataclass(frozen=True)
class Imports:
    """The imported cases that go with the first source.

    Attributes
    ----------
    daily : numpy.ndarray
        By region, those counted on each day from `first_day`, spread evenly within an interval.
    known : numpy.ndarray
        The proportion of each that has been reported; 0 where it is missing.
    first_day : int
    totals : list of Counts
        Each region's local and imported cases together.
    in_counts : bool
        Whether the counts that were given are those totals.
    """

    daily: np.ndarray
    known: np.ndarray
    first_day: int
    totals: list[Counts]
    in_counts: bool

    def of_region(self, only: slice) -> "Imports":
        """Return those of some regions alone."""
        own = {"daily": self.daily[only], "known": self.known[only], "totals": self.totals[only]}
        return replace(self, **own)  # type: ignore[arg-type]

    def _rates(self, days: int, ends: int) -> np.ndarray:
        """Return each region's mean over its first known days or, with `ends` of -1, its last."""
        pairs = zip(self.daily, self.known, strict=True)
        own = [(row, known, np.flatnonzero(known > 1e-6)[::ends][:days]) for row, known in pairs]
        return np.array([row[at].sum() / known[at].sum() for row, known, at in own])

    @property
    def latest_rates(self) -> np.ndarray:
        """The imports a day that each region is taken to have from its last count on."""
        return self._rates(_LAST_DAYS, -1)

    def on(self, days: range) -> np.ndarray:
        """Return the imports that are counted in the end, by region, on days within or beyond."""
        rows, at = [], np.array(days) - self.first_day
        rates = zip(self._rates(_FIRST_DAYS, 1), self.latest_rates, strict=True)
        for row, known, (early, late) in zip(self.daily, self.known, rates, strict=True):
            seen = np.flatnonzero(known > 0)
            usual = np.interp(np.arange(len(row)), seen, row[seen])  # over missing days
            usual[: seen[0]], usual[np.flatnonzero(known >= 1 - 1e-9).max(initial=-1) + 1 :] = (
                early,
                late,
            )
            rows.append(np.interp(at, np.arange(len(row)), row + (1 - known) * usual, early, late))
        return np.array(rows)

    def infections(self, source: Reporting, span: range, value: Mapping[str, Any]) -> Any:
        """Return the imported infections by region and day: the cases, dated back by the delay."""
        reach = len(source.delay) - 1
        counted = self.on(range(span.start, span.stop + reach))
        infected = ops.convolve(counted, source.pmf(value)[::-1], lead_days=reach)
        return infected / value[f"ascertainment{source.suffix}"]

    def in_intervals(self, source: Reporting, so_far: bool) -> np.ndarray:
        """Return what to add to the local cases, by region and interval, to get the counts."""
        days = source.days
        daily = self.on(range(days[0], days[-1] + 1))
        if so_far:
            daily = np.where(self.known > 0, self.daily, daily * source.reported)
        return self.in_counts * np.add.reduceat(daily, source.counts[0].elapsed[:-1], axis=1)

    def add_to_streams(self, blueprint: Blueprint, source: Reporting) -> None:
        """Turn the latest streams, which are the local cases, into the counts that were given."""
        model, rows = pm.modelcontext(None), self.in_intervals(source, so_far=True)
        for at, (row, total) in enumerate(zip(rows, self.totals, strict=True), -len(rows)):
            local = blueprint.streams[at]
            name, mean = (item.removeprefix(PREFIX) for item in (local.name, local.expected))
            pm.Deterministic(mean, model[local.expected] + as_data(row), dims=local.dim)
            drawn = local.predictive + as_data(np.round(total.over_spans(row)))
            own = {"name": name, "counts": total, "expected": mean, "predictive": drawn}
            blueprint.streams[at] = local._replace(**own)
        if (name := f"{PREFIX}nowcast{source.suffix}") in model.named_vars:
            complete = as_data(self.in_intervals(source, so_far=False).ravel())
            record(name.removeprefix(PREFIX), model[name].ravel() + complete, source.dim)

    def assumption(self) -> str:
        """Say how the counts were read, and what is taken for the imports that are not known."""
        rate = f"{self.latest_rates.sum():.3g} a day" + " in all" * (len(self.daily) > 1)
        held = "include the" if self.in_counts else "are local cases, and leave out the"
        return (
            f"The counts and their forecasts {held} imported cases ({self.daily.sum():,.0f} so "
            f"far), which infect as local ones do. Imports are taken to go on at {rate}, the mean "
            f"of their last {_LAST_DAYS} days, and to have come before the first date at the mean "
            f"of their first {_FIRST_DAYS}."
        )


def with_imports(
    source: Reporting, imported: Any, regions: list[str], local_only: bool
) -> tuple[Reporting, Imports, Any]:
    """Return the source of the local cases, the imports, and those in a form for a saved fit."""
    is_several = isinstance(imported, pd.DataFrame) or is_nested(imported)
    if is_several != bool(regions):
        raise OptionError(
            "With by='region', imported must map each region to its imported cases."
            if regions
            else "imported must be one series, which goes with the first stream of counts."
        )
    named = {str(key): item for key, item in imported.items()} if regions else {"": imported}
    for name in named if regions else ():
        check_choice("region in imported", name, regions)
    if missing := [name for name in regions if name not in named]:
        raise OptionError(f"imported has nothing for {listed(missing)}. Give zeros if none came.")
    rows, local, totals, plain = [], [], [], {}
    for name, counts in zip(regions or [""], source.counts, strict=True):
        try:
            given = _as_series(named[name], counts)
            rows.append(_by_day(given, counts))
            pair = _local_and_total(counts, rows[-1], local_only)
        except DataError as error:
            raise DataError(f"imported{f' of {quoted(name)}' * bool(name)}: {error}") from None
        local.append(pair[0])
        totals.append(pair[1])
        plain[name] = given.to_series()
    known = ~np.isnan(rows) * source.reported * 1.0
    imports = Imports(np.nan_to_num(rows), known, int(source.days[0]), totals, not local_only)
    pairs = zip(source.habits, local, strict=True)
    habits = [replace(own, gaps=own.gaps._replace(counts=counts)) for own, counts in pairs]
    source = replace(source, counts=local, habits=habits, prefix=PREFIX * imports.in_counts)
    return source, imports, plain if regions else plain[""]


def _as_series(imported: Any, counts: Counts) -> Counts:
    """Check the imported cases. A plain sequence has the dates of the counts."""
    if not isinstance(imported, pd.Series | Mapping):
        if np.ndim(imported) != 1 or len(imported) != len(counts):
            raise DataError(
                f"A sequence needs one value for each of the {len(counts)} intervals from "
                f"{label(counts.dates[0])} to {label(counts.dates[-1])}. Or give a dated series."
            )
        attrs = {k: v for k, v in counts.to_series().attrs.items() if k != "spans"}
        imported = pd.Series(list(imported), counts.dates, name="imported")
        imported.attrs = attrs
    given = as_counts(counts.lend_unit(imported), minimum=0)
    if (given.is_dated, given.unit) != (counts.is_dated, counts.unit):
        raise DataError("They are not dated or numbered as the counts are.")
    return given


def _by_day(given: Counts, counts: Counts) -> np.ndarray:
    """Return the imports on each day of the counts' intervals; NaN where they are missing."""
    first = int(counts.day_of(given.dates[0], "imported") - counts.edges[0] - 1)
    daily = np.full(counts.elapsed[-1], np.nan)
    for at in given.observed:
        stop = first + given.ends[at] + 1
        daily[max(stop - given.covered[at], 0) : max(stop, 0)] = (
            given.values[at] / given.covered[at]
        )
    for at in counts.observed:
        own = daily[counts.elapsed[at + 1 - counts.spans[at]] : counts.elapsed[at + 1]]
        if counts.spans[at] > 1 and not np.isnan(own[-1]):  # one report holds the days with none
            own[np.isnan(own)] = 0
        if np.isnan(own).any():
            raise DataError(
                f"There is a count for {label(counts.dates[at])}, but no number of imported cases. "
                "Give them for the same dates as the counts, with 0 where there were none."
            )
        if abs(own.sum() - round(own.sum())) > 1e-6:
            raise DataError(
                f"Their intervals do not end with that of the count of {label(counts.dates[at])}. "
                "Give them by day, or on the dates of the counts."
            )
    return daily


def _local_and_total(counts: Counts, daily: np.ndarray, local_only: bool) -> tuple[Counts, Counts]:
    imported = np.round(counts.over_spans(np.add.reduceat(daily, counts.elapsed[:-1])))
    if local_only:
        return counts, as_counts(replace(counts, values=counts.values + imported))
    if (excess := imported > counts.values).any():
        at = int(excess.argmax())
        raise DataError(
            f"{imported[at]:,.0f} cases on {label(counts.dates[at])} are more than that date's "
            f"count, {counts.values[at]:,.0f}. The counts must include the imported cases. If "
            "they are the local cases alone, set local_only=True."
        )
    return replace(counts, values=counts.values - imported), as_counts(counts)
