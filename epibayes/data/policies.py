"""The dates of policies, from a mapping, a long table or a wide one."""

import numbers
import os
from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from epibayes.data.counts import Counts, label
from epibayes.data.notes import listed, quoted
from epibayes.data.reader.dates.parsing import parse_dates
from epibayes.data.reader.table.loading import read_table
from epibayes.data.vocabulary import UNITS, folded, mentions, unit_named, words
from epibayes.errors import DataError, OptionError, unknown, warn

# For each policy, the dates on which it starts and ends in turn, as ISO text or day numbers.
Policies = dict[str, list[Any]]

_POLICY = frozenset({"policy", "policies", "intervention", "measure", "npi"})
_START = frozenset({"date", "day", "start", "started", "enacted", "from"})
_END = frozenset({"end", "ended", "lifted", "until", "to"})
REGION = frozenset({"region", "state", "location", "country", "county", "province", "area", "city"})


class _Numbered(Policies):
    """Policies from a table whose header says what its numbers count."""

    unit: str | None = None


def read_policies(
    value: Any, dated: bool = True, notes: list[str] | None = None
) -> dict[str | None, Policies]:
    """Return the policies of each region; under None if they name no region.

    Parameters
    ----------
    value : mapping, sequence, DataFrame or path
        ``{policy: date}``, where a list of dates starts and ends it in turn;
        ``{region: {policy: date}}``; a list of dates; a long table with columns for the policy,
        the date and perhaps the region and the end; or a table of policies by regions.
    dated : bool
        Whether the counts have dates. If not, policies have numbers in the counts' unit.
    notes : list of str, optional
        Receives what was understood of a table.
    """
    if value is None:
        return {None: {}}
    if isinstance(value, pd.DataFrame | str | os.PathLike):
        table = read_table(value)
        if notes is not None:
            notes += table.attrs["notes"]
        return _from_table(table, dated)
    if isinstance(value, pd.Series):
        value = value.to_dict()
    if isinstance(value, Sequence | pd.Index):
        value = {f"policy of {label(when)}": when for when in value}
    if not isinstance(value, Mapping):
        raise OptionError(f"policies must map names to dates, or be a table, not {value!r:.80}.")
    if value and all(isinstance(item, Mapping) for item in value.values()):
        return {str(region): _from_mapping(item) for region, item in value.items()}
    return {None: _from_mapping(value)}


def _from_mapping(given: Mapping[Any, Any]) -> Policies:
    policies = {}
    for name, when in given.items():
        dates = [_plain(day) for day in (when if isinstance(when, list | tuple) else [when])]
        if dates := [day for day in dates if day != ""]:
            policies[str(name)] = dates
    return policies


def _plain(when: Any) -> Any:
    if pd.api.types.is_scalar(when) and pd.isna(when):
        return ""
    return float(when) if isinstance(when, numbers.Real) else label(when)


def cell_dates(cells: pd.Series, dated: bool, source: str) -> pd.Series:
    """Read text cells as ISO dates or, for counts without dates, as numbers. Blanks are ""."""
    try:
        days = parse_dates(cells) if dated else pd.to_numeric(cells.where(cells != ""))
    except ValueError as error:
        need = "" if dated else "the counts have no dates, so days must be numbers: "
        raise DataError(f"{source}: {need}{error}") from None
    return days.astype(object).map(_plain)


def _from_table(table: pd.DataFrame, dated: bool) -> dict[str | None, Policies]:
    def named(vocabulary: frozenset[str], *taken: str | None) -> str | None:
        found = [name for name in table.columns if mentions(name, vocabulary) and name not in taken]
        return min(found, key=len, default=None)

    source, end = table.attrs["source"], named(_END)
    start = named(_START, end)
    if start is None and not dated:
        start = next((name for name in table.columns if is_unit(name)), None)
    policy = named(_POLICY, start, end)
    region = named(REGION, policy, start, end)
    # A wide table's headers are users' words, such as "Stay-at-home day" or "Washington state".
    is_long = start is not None and policy is not None
    if is_long:
        rows = pd.DataFrame({"policy": table[policy], "start": table[start]})
        rows["region"], rows["end"] = table[region] if region else None, table[end] if end else ""
    elif table.shape[1] < 2:
        raise DataError(f"{source}: policies need a column of names and at least one of dates.")
    else:
        first = table.columns[0]
        across, down = ("policy", "region") if first == region else ("region", "policy")
        cells = table.set_index(first).stack().rename_axis([down, across])
        rows = cells.rename("start").reset_index().assign(end="").set_axis(cells.index)
        if table.shape[1] == 2 and start:
            rows["region"] = None
    days = cell_dates(pd.concat([rows["start"], rows["end"]]), dated, source).to_numpy()
    rows["start"], rows["end"] = days[: len(rows)], days[len(rows) :]

    found: dict[Any, Policies] = {place: {} for place in rows["region"]}
    for row in rows[rows["start"] != ""].sort_values("start", kind="stable").to_dict("records"):
        dates = found[row["region"]].setdefault(row["policy"], [])
        if len(dates) % 2:
            raise DataError(
                f"{source}: {quoted(row['policy'])} starts on {dates[-1]} and again on "
                f"{row['start']}, with no end between. If these are different places, call their "
                "column 'region'."
            )
        dates += [row["start"], row["end"]] if row["end"] != "" else [row["start"]]
    # Keep the table's order of policies.
    order = list(dict.fromkeys(rows["policy"]))
    found = {place: {n: dates[n] for n in order if n in dates} for place, dates in found.items()}
    if is_long and not dated:
        for place, dates_of in found.items():
            found[place] = numbered = _Numbered(dates_of)
            numbered.unit = unit_named(str(start))
    return found


def is_unit(header: str) -> bool:
    """Tell whether a header is no more than a unit of time, such as "Week" or "epi_week"."""
    rest = set(words(header)) - {"epi", "iso", "mmwr", "no", "nr", "num", "number"}
    return len(rest) == 1 and any(rest <= names - {"d", "w"} for names in UNITS.values())


def check_unit(option: str, unit: str | None, counts: Counts) -> None:
    """Refuse numbers that would be taken in another unit than the one that they name."""
    if unit not in (None, counts.unit):
        raise DataError(
            f"The {option} are numbered by {unit}, but the counts by {counts.unit}. Number both "
            "alike, or give the counts' unit with unit= (--unit) when reading them."
        )


def entry_for(by_region: Mapping[Any, Any], region: str, option: str, notes: list[str]) -> Any:
    """Return one region's entry, whatever its letter case; None, with a warning, if it has none."""
    if None in by_region:
        return by_region[None]
    for name, entry in by_region.items():
        if folded(name) == folded(region):
            return entry
    notes.append(f"{region} has no {option}. {unknown('region', region, by_region)}")
    warn(notes[-1])
    return None


def choose_region(by_region: Mapping[Any, Any], region: Any, counts: Counts, option: str) -> str:
    """Return the region whose entry in an option applies to a lone series."""
    if region is not None:
        return str(region)
    if None in by_region or folded(counts.name) in map(folded, by_region):
        return counts.name
    if len(by_region) == 1:
        return next(iter(by_region))
    raise OptionError(
        f"The {option} cover several regions: {listed(list(by_region))}. Choose one with region=."
    )


def switch_days(policies: Policies, counts: Counts) -> dict[str, list[int]]:
    """Return each policy's starts and ends as days from the first date of the counts."""
    check_unit("policies", getattr(policies, "unit", None), counts)
    days = {}
    for name, dates in policies.items():
        if counts.is_dated and (numbered := [day for day in dates if not isinstance(day, str)]):
            raise OptionError(
                f"Policy {quoted(name)} needs a date, not the number {numbered[0]:g}."
            )
        days[name] = [round(counts.day_of(when, f"policy {quoted(name)}")) for when in dates]
        if days[name] != sorted(days[name]):
            raise OptionError(
                f"The dates of policy {quoted(name)} start and end it in turn, so they must be in "
                f"order, not {', '.join(map(str, dates))}."
            )
    return days


def start_positions(policies: Policies, counts: Counts) -> dict[str, list[int]]:
    """Return the days from the first date of the counts on which each policy starts."""
    return {name: days[::2] for name, days in switch_days(policies, counts).items()}
