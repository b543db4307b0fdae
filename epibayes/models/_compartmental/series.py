"""From the factory's counts, and its options for each, to the series of a process."""

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data.counts import Counts, as_counts, as_states, is_nested
from epibayes.data.gridding import label
from epibayes.data.notes import listed, quoted
from epibayes.data.regions import aligned
from epibayes.dynamics.compartments import Compartments
from epibayes.dynamics.delays import as_delay, trimmed
from epibayes.dynamics.process import Series
from epibayes.errors import DataError, OptionError, check_choice
from epibayes.models import observation
from epibayes.models.components.delays import delay_note
from epibayes.models.components.reporting import has_weekdays
from epibayes.text import variable_stems

MOST_DAYS = 20_000
_DISPERSIONS = {"negative_binomial": "phi", "normal": "tau"}


@dataclass
class Observed:
    """The counts, by the name of the series and then by group. A missing name or group is ""."""

    counts: dict[str, dict[str, Counts]]
    sums: dict[str, tuple[str, ...]]
    notes: list[str] = field(default_factory=list)
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def first(self) -> Counts:
        """The counts whose dates are the model's."""
        return _any(_any(self.counts))

    @property
    def data(self) -> Any:
        """The counts as the factory takes them, and as a saved fit holds them."""

        def bare(named: dict[str, Any]) -> Any:
            return named.get("", named)

        plain = {n: {g: c.to_series() for g, c in own.items()} for n, own in self.counts.items()}
        return bare({name: bare(own) for name, own in plain.items()})

    def each(self, option: str, value: Any, default: Any = None) -> dict[str, Any]:
        """Spread an option over the series; a mapping may leave some out."""
        if not isinstance(value, Mapping) or ("family" in value and "family" not in self.counts):
            return dict.fromkeys(self.counts, value)
        if "" in self.counts:
            raise OptionError(f"There is one series, so {option} must not be a mapping.")
        for name in value:
            check_choice(f"series in {option}", str(name), self.counts)
        return dict.fromkeys(self.counts, default) | {str(n): item for n, item in value.items()}


def _any(named: Mapping[str, Any]) -> Any:
    return next(iter(named.values()))


def _is_several(counts: Any) -> bool:
    return is_nested(counts) or isinstance(counts, pd.DataFrame)


def _by_name(several: Any) -> dict[str, Any]:
    named = {str(key): item for key, item in several.items()}
    if not named:
        raise DataError("The table of counts has no columns.")
    if len(named) < len(list(several.items())) or "" in named:
        raise DataError(f"Each series needs a name of its own: {listed(list(map(str, several)))}.")
    return named


def read_counts_of(counts: Any, system: Compartments, observe: Any, start: Any) -> Observed:
    """Check one series or several, each in total or by group, and lay the first over all."""
    is_named = _is_several(counts) and (isinstance(observe, Mapping) or not system.groups)
    given = _by_name(counts) if is_named else {"": counts}
    found = Observed({name: {} for name in given}, {})
    sums = found.each("observe", observe)
    if len(given) > 1 and (
        missing := [n for n in sums if not isinstance(observe, Mapping) or not sums[n]]
    ):
        raise OptionError(
            f"Say what each series counts: give observe= as a mapping that has {listed(missing)}. "
            "If the series are ages or places, declare them with Compartments(groups=)."
        )
    for name, item in given.items():
        found.sums[name] = _summed(sums[name], system)
        try:
            own = _read(item, system, found.sums[name][0] in system.states, alone=not is_named)
        except DataError as error:
            raise DataError(f"{quoted(name)}: {error}" if name else str(error)) from None
        found.notes += _reading_notes(name, item) if is_named or "" not in own else []
        for group, series in own.items():
            called = ", ".join(filter(None, (name, group))) or series.name
            found.counts[name][group] = replace(series, name=called)
            found.notes += [note for note in series.notes if note not in found.notes]
    every = [series for own in found.counts.values() for series in own.values()]
    if not any(series.values[series.observed].any() for series in every):
        raise DataError("All counts are zero, so there is no epidemic to fit.")
    if len({series.is_dated for series in every}) > 1:
        raise DataError("Some series have dates and some have none. Give all in the same way.")
    if len(units := sorted({series.unit for series in every})) > 1:
        raise DataError(f"The series are numbered in different units: {listed(units)}.")
    if len(given) > 1 or start is not None:
        _widen_first(found, system, start)
    return found


def _reading_notes(name: str, item: Any) -> list[str]:
    """Return what the reader said of one of several series, or of each group's."""
    parts = item.items() if isinstance(item, Mapping) else [("", item)]
    said: dict[str, list[str]] = {}
    for group, part in parts:
        for note in getattr(part, "attrs", {}).get("notes", ()):
            said.setdefault(note, []).append(str(group))
    whose = {note: (name, *own * (len(own) < len(parts))) for note, own in said.items()}
    return [
        f"{', '.join(filter(None, of))}: {note}".removeprefix(": ") for note, of in whose.items()
    ]


def _summed(observe: Any, system: Compartments) -> tuple[str, ...]:
    """Read a flow, a state, or a sum of either as text or as a list."""
    is_list = isinstance(observe, list | tuple) and len(observe)
    names = [n.strip() for n in observe.split("+")] if isinstance(observe, str) else observe
    names = list(names) if isinstance(observe, str) or is_list else [observe]
    for name in names:
        check_choice("state or flow to observe", name, (*system.states, *system.flow_names))
    if len(set(names)) < len(names):
        raise OptionError(f"observe names something twice in {observe!r}.")
    if len({name in system.states for name in names}) > 1:
        raise OptionError(
            f"{observe!r} adds a flow, which is counted over an interval, to a state, which is "
            "counted at one time. Add up flows alone, or states alone."
        )
    return tuple(names)


def _read(item: Any, system: Compartments, is_state: bool, alone: bool) -> dict[str, Counts]:
    read = as_states if is_state else as_counts
    if not _is_several(item):
        # Beside other series, a few counts or none but zeros still say something.
        series = read(item) if alone else read(item, minimum=0)
        if not len(series.observed):
            raise DataError("Every count is missing.")
        return {"": series.in_own_unit()}
    if not system.groups:
        raise DataError("It is a table, but the compartments have no groups.")
    given, own = _by_name(item), {}
    for name in given:
        check_choice("group among the counts", name, system.groups)
    for group in (group for group in system.groups if group in given):
        try:
            own[group] = read(given[group], minimum=0)
        except DataError as error:
            raise DataError(f"{quoted(group)}: {error}") from None
    own = {group: series for group, series in own.items() if len(series.observed)}
    if not own:
        raise DataError("Every count is missing.")
    return {group: series.in_own_unit() for group, series in aligned(own, "groups").items()}


def _offset(first: Counts, other: Counts) -> int:
    return int(first.day_of(other.dates[0], other.name))


def _widen_first(found: Observed, system: Compartments, start: Any) -> None:
    """Pad the first series with blanks, back to `start` and over the dates of all others."""
    first, grids = found.first, {name: _any(own) for name, own in found.counts.items()}
    # A state is counted at one time, so its first interval need not be covered.
    begins = {
        name: _offset(first, grid)
        + (grid.edges[0] + 1) * (found.sums[name][0] not in system.states)
        for name, grid in grids.items()
    }
    earliest = min(begins.values())
    latest = max(_offset(first, grid) + grid.edges[-1] for grid in grids.values())
    if start is not None:
        day = math.floor(first.day_of(start, "start"))
        seen = min(c.dates[c.observed[0]] for own in found.counts.values() for c in own.values())
        if day > first.day_of(seen, "start"):
            raise OptionError(
                f"start must not be after the first count, of {label(seen)}, but is {start}."
            )
        earliest = min(earliest, day)
        if first.is_dated and isinstance(start, numbers.Real):  # it counts from a date that moves
            found.options["start"] = label(first.dates_at([day])[0])
    if earliest <= first.edges[0] and earliest in begins.values():
        found.notes.append(
            f"The model begins before {next(iter(grids))} does, to cover "
            f"{min(begins, key=begins.__getitem__)}. The starting states, and t = 0, are of that "
            "time."
        )
    if latest - earliest > MOST_DAYS:
        raise DataError(f"The series span {latest - earliest:,} days. Is a date mistyped?")
    window, own = (first.position_of(earliest), first.position_of(latest) + 1), _any(found.counts)
    own.update({group: counts.window(*window) for group, counts in own.items()})


def read_series(
    found: Observed, system: Compartments, noise: Any, delay: Any, weekday_effects: Any
) -> list[Series]:
    """Give each series its noise, its delay and its weekday effects."""
    noises, delays = found.each("noise", noise, "negative_binomial"), found.each("delay", delay)
    if len(delays) > 1 and delay is not None and all(item is delay for item in delays.values()):
        raise OptionError("With several series, give delay= as a mapping by the series' name.")
    weekdays, first = _with_weekdays(found, weekday_effects), found.first
    every, texts = [], {}
    for name, stem in variable_stems(found.counts).items():
        check_choice("noise", noises[name], observation.NOISES)
        own, suffix, pmf = found.counts[name], f"_{stem}" * bool(name), None
        grid = _any(own)
        blank = replace(grid, values=np.full(len(grid), np.nan), spans=np.ones_like(grid.spans))
        if delays[name] is not None:
            if grid.own_clock:
                raise OptionError(
                    f"A delay is in days, and these counts are by {grid.unit} number."
                )
            chosen = as_delay(delays[name], f"delay of {name}" if name else "delay")
            texts[name], pmf = chosen.to_text(), trimmed(chosen.pmf, 1e-6)
            role = f"From {' or '.join(found.sums[name])} to the counted date"
            found.notes.append(delay_note(role + f" of {name}" * bool(name), chosen))
        dispersion = _DISPERSIONS.get(noises[name])
        series = Series(
            (grid,) if "" in own else tuple(own.get(group, blank) for group in system.groups),
            found.sums[name],
            noises[name],
            f"reporting{suffix}",
            dispersion + suffix if dispersion else 1.0,
            by_group="" not in own,
            suffix=suffix,
            offset=int(_offset(first, grid) + grid.edges[0] - first.edges[0]),
            delay=pmf,
            weekdays=tuple(f"weekday_contrasts{suffix}[{i}]" for i in range(6 * weekdays[name])),
        )
        every.append(series)
    found.options["delay"] = texts.get("", texts or None)
    return every


def _with_weekdays(found: Observed, asked: Any) -> dict[str, bool]:
    """Decide on weekday effects. True for several series means those that are daily."""
    wanted = found.each("weekday_effects", asked, False)
    daily = {n: _any(own).is_dated and _any(own).step == 1 for n, own in found.counts.items()}
    if asked is True and any(daily.values()):
        wanted = dict(daily)
    return {n: has_weekdays(list(own.values()), wanted[n]) for n, own in found.counts.items()}
