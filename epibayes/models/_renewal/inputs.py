"""From the renewal factory's arguments to its design."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from epibayes.data import vocabulary
from epibayes.data.counts import DATE, Counts, as_counts
from epibayes.data.covariates import Regressors, read_covariates, regressors
from epibayes.data.notes import listed, quoted
from epibayes.data.policies import choose_region, entry_for, read_policies, start_positions
from epibayes.data.regions import aligned
from epibayes.dynamics.delays import Delay, as_delay, generation_weights, trimmed
from epibayes.errors import DataError, OptionError, check_choice, check_flag, check_whole
from epibayes.models import observation
from epibayes.models._renewal.design import Design, period_days, with_totals
from epibayes.models._renewal.imports import Imports, is_local, split_off, with_imports
from epibayes.models.components.assumptions import Assumptions
from epibayes.models.components.delays import delay_note, mended_counts
from epibayes.models.components.irregular import Habits
from epibayes.models.components.reporting import Reporting, has_weekdays
from epibayes.models.components.uncertain_delays import UncertainDelay
from epibayes.text import file_names

_MOST_DAYS = 20_000
_MOST_KNOTS = 1000


@dataclass
class Inputs:
    """The series of a renewal model, and what was made of its options.

    Attributes
    ----------
    series : dict
        The counts of each stream or region.
    by : {None, "stream", "region"}
        What the keys of `series` are; None for a lone series.
    data : pandas.Series or dict
        The counts as given.
    notes : list of str
    options : dict
        Options in a plain form that a saved fit can hold.
    without_presets : dict
        The delays, less those that are the disease's.
    subjects : dict
        What each series was called before it took its key's name.
    marks : list
        The dates on which policies start.
    imported : optional
        The imported cases, as yet unchecked.
    """

    series: dict[str, Counts]
    by: str | None
    data: Any
    notes: list[str]
    options: dict[str, Any] = field(default_factory=dict)
    marks: list[Any] = field(default_factory=list)
    without_presets: dict[str, Any] = field(default_factory=dict)
    subjects: dict[str, str] = field(default_factory=dict)
    imported: Any = None

    @property
    def first(self) -> Counts:
        """The series whose dates are the model's."""
        return next(iter(self.series.values()))

    @property
    def regions(self) -> list[str]:
        """The regions' names; none unless several are fitted together."""
        return list(self.series) if self.by == "region" else []

    def fewest(self, key: str) -> int:
        """Return how many counts a series needs. Local cases, perhaps all 0, are checked later."""
        has_imports = self.imported is not None
        return (
            0 if has_imports and (self.by == "region" or key == next(iter(self.series), key)) else 3
        )

    def per_stream(self, option: str, value: Any) -> dict[str, Any]:
        """Spread an option over the streams; a mapping may leave some out."""
        names = list(self.series) if self.by == "stream" else [self.first.name]
        if self.by != "stream" or not isinstance(value, Mapping) or "family" in value:
            return dict.fromkeys(names, value)
        for name in value:
            check_choice(f"stream in {option}", str(name), names)
        return dict.fromkeys(names) | {str(name): item for name, item in value.items()}

    def as_option(self, delays: Mapping[str, Delay | None]) -> Any:
        """Return the streams' delays as text."""
        texts = {name: delay.to_text() for name, delay in delays.items() if delay}
        return texts if self.by == "stream" else next(iter(texts.values()), None)


def read_series(counts: Any, by: str, imported: Any = None) -> Inputs:
    """Check one series or several, and mend their negative counts."""
    check_choice("by", by, ("stream", "region"))
    counts, imported = split_off(counts, imported)
    several = isinstance(counts, pd.DataFrame) or (
        isinstance(counts, Mapping) and any(not np.isscalar(item) for item in counts.values())
    )
    if not several:
        checked, given, notes = mended_counts(counts, 3 * (imported is None))
        return Inputs({checked.name: checked}, None, given, notes, imported=imported)
    inputs = Inputs({}, by, {}, [], imported=imported)
    for key, item in counts.items():
        name = str(key)
        if name in inputs.series:
            raise DataError(f"Two series are called {quoted(name)}.")
        try:
            checked, inputs.data[name], notes = mended_counts(item, inputs.fewest(name))
        except DataError as error:
            raise DataError(f"{quoted(name)}: {error}") from None
        inputs.series[name], inputs.subjects[name] = replace(checked, name=name), checked.name
        inputs.notes += [f"{name}: {note}" for note in notes]
        inputs.notes += [note for note in checked.notes if note not in inputs.notes]
    if not inputs.series:
        raise DataError("The table of counts has no columns.")
    if len({item.is_dated for item in inputs.series.values()}) > 1:
        raise DataError("Some series have dates and some have none. Give all in the same way.")
    if len(units := sorted({item.unit for item in inputs.series.values()})) > 1:
        raise DataError(f"The series are numbered in different units: {listed(units)}.")
    _align(inputs)
    return inputs


def _align(inputs: Inputs) -> None:
    """Pad the first stream to the latest date, or every region to the same dates."""
    first, series = inputs.first, inputs.series
    offsets = {name: int(first.day_of(item.dates[0], name)) for name, item in series.items()}
    last = max(offsets[name] + int(item.ends[-1]) for name, item in series.items())
    earliest = min(offsets.values())
    if last - earliest > _MOST_DAYS:
        raise DataError(f"The series span {last - earliest:,} days. Is a date mistyped?")
    if inputs.by == "stream":
        series[first.name] = first.extended(first.position_of(last) + 1 - len(first))
    else:
        inputs.series = aligned(series)


def read_delays(inputs: Inputs, assumed: Assumptions, delay: Any, counted: Any) -> dict[str, Delay]:
    """Give each stream its delay: the user's, or else the disease's for what it counts."""
    given, kinds = inputs.per_stream("delay", delay), inputs.per_stream("counted", counted)
    for name, kind in kinds.items():
        subject = inputs.subjects[name] if inputs.by == "region" else name
        kinds[name] = assumed.counted(kind, subject, "cases")
    missing = [name for name, item in given.items() if item is None]
    # Two streams of one kind are more likely to be places.
    is_clear = assumed.is_known and len({kinds[name] for name in missing}) == len(missing)
    if len(given) > 1 and (not is_clear if missing else not isinstance(delay, Mapping)):
        if names := [name for name in given if "imported" in vocabulary.words(name)]:
            raise OptionError(
                f"{quoted(names[0])} seems to hold imported cases, and would be fitted as a "
                f"stream. Give imported={names[0]!r}, or else a delay for each stream."
            )
        raise OptionError(
            f"Several streams need a delay each: give delay= as a mapping that has "
            f"{listed(missing or list(given))}, or give disease= and say what each counts with "
            "counted=. If these series are places, add by='region'."
        )
    chosen = {name: assumed.delay(given[name], kinds[name], _of(inputs, name)) for name in given}
    own = {name: item for name, (item, is_preset) in chosen.items() if not is_preset}
    delays = {name: item for name, (item, _) in chosen.items()}
    inputs.options["delay"], inputs.without_presets["delay"] = map(inputs.as_option, (delays, own))
    if len(own) < len(delays):  # so that a refit keeps them, whatever its series are called
        inputs.options["counted"] = kinds if inputs.by == "stream" else next(iter(kinds.values()))
        inputs.without_presets["counted"] = counted
    return delays


def _of(inputs: Inputs, stream: str) -> str:
    return f" of {stream}" if inputs.by == "stream" else ""


def read_interval(
    inputs: Inputs, assumed: Assumptions, given: Any
) -> tuple[np.ndarray, UncertainDelay | None]:
    """Return the generation interval's central probabilities, and its variables if it has any."""
    interval, is_preset = assumed.generation_interval(given)
    weights, text = generation_weights(interval.central), interval.to_text()
    uncertain = UncertainDelay.of(interval, "generation_interval", 1e-5)
    if (same_day := interval.central.pmf[0]) > 0.005:
        moved = f" Its {same_day:.1%} at lag 0 is moved to later days, keeping the mean."
        inputs.notes[-1] += moved
    inputs.options["generation_interval"] = text
    inputs.without_presets["generation_interval"] = None if is_preset else text
    return uncertain.central if uncertain else weights, uncertain


def read_sources(
    inputs: Inputs, assumed: Assumptions, chosen: Mapping[str, Delay], given: Mapping[str, Any]
) -> list[Reporting]:
    """Give each stream its habits, its weekday effects and its share reported so far."""
    lates = inputs.per_stream("reporting_delay", given["reporting_delay"])
    weekdays, as_of = inputs.per_stream("weekday_effects", given["weekday_effects"]), given["as_of"]
    stems = {name: stem.replace("-", "_") for name, stem in file_names(chosen).items()}
    if len(set(stems.values())) < len(stems):
        raise DataError(f"The streams' names are too much alike: {listed(list(stems))}.")
    sources: list[Reporting] = []
    for name in chosen:
        own = [name] if inputs.by == "stream" else list(inputs.series)
        published = [_habits(inputs, key, given, lates[name] is not None) for key in own]
        counts = [each.counts for each in published]
        of = _of(inputs, name)
        suffix = f"_{stems[name]}" if inputs.by == "stream" else ""
        offset = int(inputs.first.day_of(counts[0].dates[0], name))
        uncertain = UncertainDelay.of(chosen[name], "delay", 1e-4, name if of else "", suffix)
        pmf = uncertain.central if uncertain else trimmed(chosen[name].pmf, 1e-4)
        by_weekday = has_weekdays(counts, weekdays[name])
        dim = f"{stems[name]}_{DATE}" if sources else DATE
        source = Reporting(
            counts,
            pmf,
            by_weekday,
            offset=offset,
            suffix=suffix,
            dim=dim,
            habits=published,
            uncertain=uncertain,
        )
        if lates[name] is not None:
            lates[name] = as_delay(lates[name], f"reporting_delay{of}")
            inputs.notes.append(delay_note(f"Reporting delay{of}", lates[name]))
            assumed.state(f"reporting delay{of}", lates[name])
            source = source.incomplete(lates[name], as_of)
        sources.append(source)
    if as_of is not None and not any(lates.values()):
        raise OptionError("as_of has no use without reporting_delay.")
    inputs.options["reporting_delay"] = inputs.as_option(lates)
    return sources


def _habits(inputs: Inputs, key: str, given: Mapping[str, Any], late: bool) -> Habits:
    """Read how one series is published, and fit it with its gaps."""
    about = (inputs.data[key] if inputs.by else inputs.data).attrs
    zeros = about.get("zeros", "auto") if given["zeros"] == "auto" else given["zeros"]
    trusted = late or bool(about.get("line_list"))
    options = zeros, given["holidays"], given["robust"]
    habits = Habits.read(inputs.series[key], *options, true_at_the_end=trusted)
    inputs.series[key] = as_counts(habits.counts, minimum=inputs.fewest(key))
    inputs.options["holidays"] = habits.holidays and habits.holidays.option
    return habits


def read_imports(
    inputs: Inputs, sources: list[Reporting], local_only: Any
) -> tuple[list[Reporting], Imports | None]:
    """Return the sources with the local cases alone in the first, and any imports."""
    if inputs.imported is None:
        if local_only is not None:
            raise OptionError("local_only has no use without imported.")
        return sources, None
    # A series has its own name and, among several, its key, which may be a place's.
    names = [inputs.subjects.get(name, name) for name in inputs.regions or [inputs.first.name]]
    is_apart = is_local(local_only, names)
    is_apart |= inputs.by == "stream" and is_local(local_only, [inputs.first.name])
    first, imports, plain = with_imports(sources[0], inputs.imported, inputs.regions, is_apart)
    inputs.options["imported"] = plain
    if inputs.by:  # whose series lose their own names in a calibration
        inputs.options["local_only"] = is_apart
    return [first, *sources[1:]], imports


def read_design(
    inputs: Inputs,
    sources: list[Reporting],
    imports: Imports | None,
    interval: tuple[np.ndarray, UncertainDelay | None],
    knot_days: Any,
    population: Any,
    local_scale: bool,
) -> Design:
    """Lay out the days, as yet with no regressors."""
    check_flag("local_scale", local_scale)
    # A long run of zeros says nothing of R, and would drag the walk down to explain itself.
    start = min(
        max(source.days[0], source.first_count_day - 7) - round(source.mean_delay)
        for source in with_totals(sources, imports)
    )
    last = max(source.days[-1] for source in sources)
    if last - start > _MOST_DAYS:
        raise DataError(f"The counts span {last - start:,} days; the most is {_MOST_DAYS:,}.")
    if knot_days is None:
        finest = min(source.counts[0].step for source in sources)
        wanted = max(3, finest, math.ceil((last - start) / 100))
        knot_days = max(min(wanted, 7), (last - start) // 500, period_days(sources))
    knot_days = check_whole("knot_days", knot_days, math.ceil((last - start) / _MOST_KNOTS))
    nothing = Regressors([], [{} for _ in sources[0].counts])
    people = _population(inputs, population)
    (weights, uncertain), days = interval, (int(start), int(last), knot_days)
    return Design(sources, weights, *days, nothing, people, local_scale, uncertain, imports)


def _population(inputs: Inputs, population: Any) -> np.ndarray:
    counts = [inputs.series[name] for name in inputs.regions] or [inputs.first]
    if population is None:
        return np.full(len(counts), np.inf)
    sizes = [population]
    if inputs.regions:
        by_name = {str(k): v for k, v in population.items()} if hasattr(population, "items") else {}
        if missing := [name for name in inputs.regions if name not in by_name]:
            raise OptionError(f"population must map each region to its people: {listed(missing)}.")
        sizes = [by_name[name] for name in inputs.regions]
    checked = [
        observation.check_population(size, item, each_counted_once=True)
        for size, item in zip(sizes, counts, strict=True)
    ]
    inputs.options["population"] = dict(zip(inputs.regions, checked, strict=False)) or checked[0]
    return np.array(checked)


def with_regressors(
    inputs: Inputs, design: Design, policies: Any, covariates: Any, region: Any
) -> Design:
    """Add each region's policies and covariates to the design."""
    first = inputs.first
    if region is not None and inputs.regions:
        raise OptionError("region= chooses one region's policies; by='region' fits them all.")
    found: dict[str, list[Any]] = {}
    for option, given, read, nothing in (
        ("policies", policies, read_policies, {}),
        ("covariates", covariates, read_covariates, pd.DataFrame()),
    ):
        by_region = read(
            given, first.is_dated, inputs.notes, inputs.regions or [str(region or first.name)]
        )
        names = inputs.regions or [choose_region(by_region, region, first, option)]
        entries = [entry_for(by_region, name, option, inputs.notes) for name in names]
        found[option] = [nothing if entry is None else entry for entry in entries]
        if given is not None:
            kept = dict(zip(inputs.regions, found[option], strict=False))
            inputs.options[option] = kept or found[option][0]
    if not inputs.regions:
        starts = start_positions(found["policies"][0], first).values()
        within = {day for days in starts for day in days if 0 <= day <= design.last}
        inputs.marks = list(first.dates_at(sorted(within)))
    columns = regressors(found["policies"], found["covariates"], first, design.days)
    return replace(design, regressors=columns)
