"""The dates of policies, from a mapping, a long table or a wide one."""

import numbers
import os
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import pandas as pd

from epibayes.data.counts import Counts
from epibayes.data.gridding import label
from epibayes.data.notes import listed, quoted
from epibayes.data.reader.side_tables.common import opened
from epibayes.data.reader.side_tables.policies import Spell, read_spells
from epibayes.data.reader.table.cells import comparable
from epibayes.data.vocabulary import folded
from epibayes.errors import DataError, OptionError, unknown, warn

# For each policy, the dates on which it starts and ends in turn, as ISO text or day numbers.
Policies = dict[str, list[Any]]


class _Numbered(Policies):
    """Policies from a table whose header says what its numbers count."""

    unit: str | None = None


def read_policies(
    value: Any, dated: bool = True, notes: list[str] | None = None, regions: Collection[str] = ()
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
    regions : collection of str
        The names of the counts' regions, by which a table's column of regions can be told.
    """
    if value is None:
        return {None: {}}
    if isinstance(value, pd.DataFrame | str | os.PathLike):
        with opened(value, notes) as (table, noted):
            return _from_spells(*read_spells(table, dated, regions, noted), table.source)
    if isinstance(value, pd.Series):
        value = value.to_dict()
    if isinstance(value, Sequence | pd.Index):
        value = {f"policy of {label(when)}": when for when in value}
    if not isinstance(value, Mapping):
        raise OptionError(f"policies must map names to dates, or be a table, not {value!r:.80}.")
    if value and all(isinstance(item, Mapping) for item in value.values()):
        return by_distinct_names({name: _from_mapping(item) for name, item in value.items()})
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


def by_distinct_names(by_region: Mapping[Any, Any]) -> dict[str | None, Any]:
    """Refuse two entries for one region, of which only the first would be found."""
    names = [str(name) for name in by_region]
    for key, times in Counter(map(comparable, names)).items():
        if times > 1:
            alike = [name for name in names if comparable(name) == key]
            raise DataError(f"{listed(alike)} are the same region. Give it one entry.")
    return dict(zip(names, by_region.values(), strict=True))


def _from_spells(spells: list[Spell], unit: str | None, source: str) -> dict[str | None, Policies]:
    usual = {comparable(spell.region): spell.region for spell in spells[::-1] if spell.region}
    spells = [spell._replace(region=usual.get(comparable(spell.region or ""))) for spell in spells]
    named = (spell.region for spell in spells if spell.region or not usual)
    found: dict[str | None, Policies] = {region: {} for region in named}
    for spell in spells:
        if spell.start == "" and spell.end != "":
            raise DataError(
                f"{source}: {quoted(spell.policy)} ends on {spell.end}, but has no start."
            )
    for spell in sorted((spell for spell in spells if spell.start != ""), key=lambda s: s.start):
        dates = found[spell.region].setdefault(spell.policy, [])
        if len(dates) % 2:
            raise DataError(
                f"{source}: {quoted(spell.policy)} starts on {dates[-1]} and again on "
                f"{spell.start}, with no end between. If these are different places, call their "
                "column 'region'."
            )
        dates += [spell.start, spell.end] if spell.end != "" else [spell.start]
    order = list(dict.fromkeys(spell.policy for spell in spells))  # as in the table
    for region, dates_of in found.items():
        found[region] = {name: dates_of[name] for name in order if name in dates_of}
        if unit:
            found[region] = numbered = _Numbered(found[region])
            numbered.unit = unit
    return found


def check_unit(option: str, unit: str | None, counts: Counts) -> None:
    """Refuse numbers that would be taken in another unit than the one that they name."""
    if unit not in (None, counts.unit):
        raise DataError(
            f"The {option} are numbered by {unit}, but the counts by {counts.unit}. Number both "
            "alike, or give the counts' unit with unit= (--unit) when reading them."
        )


def region_named(by_region: Mapping[Any, Any], region: str) -> str | None:
    """Return a region's key, whatever its letter case and, if that finds none, its accents."""
    names = [name for name in by_region if name is not None]
    found = (
        name for alike in (comparable, folded) for name in names if alike(name) == alike(region)
    )
    return next(found, None)


def entry_for(by_region: Mapping[Any, Any], region: str, option: str, notes: list[str]) -> Any:
    """Return one region's entry, whatever its letter case; None, with a warning, if it has none."""
    if None in by_region:
        return by_region[None]
    if (name := region_named(by_region, region)) is not None:
        return by_region[name]
    notes.append(f"{region} has no {option}. {unknown('region', region, by_region)}")
    warn(notes[-1])
    return None


def choose_region(by_region: Mapping[Any, Any], region: Any, counts: Counts, option: str) -> str:
    """Return the region whose entry in an option applies to a lone series."""
    if region is not None:
        return str(region)
    if None in by_region or region_named(by_region, counts.name) is not None:
        return counts.name
    if len(by_region) == 1:
        return next(iter(by_region))
    raise OptionError(
        f"The {option} cover several regions: {listed(list(by_region))}. Choose one with region=."
        + " If these columns say when policies start and end, call them 'start' and 'end'."
        * (option == "policies" and len(by_region) == 2)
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
