"""How daily events, such as infections, become reported counts."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from epibayes import ops
from epibayes.compiling.graphs import as_data
from epibayes.data.counts import DATE, REGION, Counts
from epibayes.data.gridding import label
from epibayes.dynamics.band import Band, picking, repeated, summing
from epibayes.dynamics.delays import Delay
from epibayes.dynamics.weekdays import WEEKDAY, WEEKDAYS, weekday_factors, weekdays_of
from epibayes.errors import DataError, OptionError, check_flag
from epibayes.models import observation
from epibayes.models.blueprint import Blueprint, Stream
from epibayes.models.components.delays import DISPERSION
from epibayes.models.components.irregular import Habits, stray_chance
from epibayes.models.components.late_reports.part import CONCENTRATION, SHARES, LearnedDelay
from epibayes.models.components.uncertain_delays import UncertainDelay
from epibayes.models.parameters import Parameter, Quantity, declare_normals, record


@dataclass(frozen=True)
class Reporting:
    """One kind of count: delayed, thinned, shaped by the weekday, and perhaps not yet complete.

    Its methods take daily `events` as a flat tensor: the days in `span` of one region, then of the
    next. `span` must reach from `first_event_day` to the last of `days`.

    Attributes
    ----------
    counts : list of Counts
        One for each region, on the same dates.
    delay : numpy.ndarray
        The probability of each lag, in days, from the event to the counted date.
    weekdays : bool
        Whether it has weekday effects.
    reported : float or numpy.ndarray
        The share reported so far, on each of its `days`.
    offset : int
        The day of its first date. That of the model's first date is 0.
    suffix, dim : str
        What ends the names of its variables, and its dimension of time.
    habits : sequence of Habits
        How each region's `counts` are published; by default, on time and with no stray report.
    uncertain : UncertainDelay, optional
        The delay, if it has priors. `delay` then holds its central probabilities.
    prefix : str
        What begins the names of its counts and their means, if they are part of a larger count.
    late : LearnedDelay, optional
        The reporting delay, if a triangle shows it. `reported` then holds a rough fit's shares.
    """

    counts: list[Counts]
    delay: np.ndarray
    weekdays: bool = False
    reported: Any = 1.0
    offset: int = 0
    suffix: str = ""
    dim: str = DATE
    habits: Sequence[Habits] = ()
    uncertain: UncertainDelay | None = None
    prefix: str = ""
    late: LearnedDelay | None = None

    def __post_init__(self) -> None:
        if not self.habits:
            plain = [Habits.read(counts, "observed", None, False) for counts in self.counts]
            object.__setattr__(self, "habits", plain)

    def of_region(self, only: slice) -> "Reporting":
        """Return that of some regions alone."""
        own = self.learning(self.late, only) if self.late else self
        return replace(own, counts=self.counts[only], habits=self.habits[only], late=None)

    def learning(self, late: LearnedDelay, regions: slice = slice(None)) -> "Reporting":
        """Allow for a reporting delay that the model learns, with these regions' rough shares."""
        shares = late.rough_shares(len(grid := self.counts[0]))
        habits = [
            replace(own, incomplete=(row[own.counts.observed], concentration))
            for own, row, concentration in zip(
                self.habits, shares, late.rough.concentration, strict=True
            )
        ]
        reported = np.repeat(shares[regions].mean(axis=0), grid.lengths)
        return replace(self, reported=reported, habits=habits, late=late)

    @property
    def days(self) -> np.ndarray:
        """Every day of its intervals."""
        edges = self.counts[0].edges
        return self.offset + 1 + np.arange(edges[0], edges[-1])

    @property
    def first_event_day(self) -> int:
        """The earliest day whose events can be counted."""
        return int(self.days[0] + 1 - len(self.delay))

    @property
    def first_count_day(self) -> int:
        """The first day that a count above zero covers, in any region."""
        firsts = [(int(np.argmax(item.values > 0)), item) for item in self.counts]
        return int(self.days[0] + min(item.elapsed[at + 1 - item.spans[at]] for at, item in firsts))

    @property
    def mean_delay(self) -> float:
        """The mean days from the event to the counted date."""
        return float(self.delay @ np.arange(len(self.delay)))

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Its parameters with their default priors, for the factory to declare."""
        counted = Parameter("people counted for each infection", 1.0)
        own = {"k": DISPERSION, "ascertainment": counted, **self.habits[0].parameters}
        if self.weekdays:
            own["weekday_sd"] = Parameter("sd of log weekday effects", 0.5, nuisance=True)
        return {f"{name}{self.suffix}": parameter for name, parameter in own.items()}

    def pmf(self, value: Mapping[str, Any]) -> Any:
        """Return the delay's probabilities: a tensor if it is uncertain, and else an array."""
        return self.uncertain.pmf(value) if self.uncertain else self.delay

    def extended(self, intervals: int) -> "Reporting":
        """Return the complete counts, with blank intervals added at their end."""
        longer = [counts.extended(intervals) for counts in self.counts]
        return replace(self, counts=longer, reported=1.0, late=None)

    def incomplete(self, late: Delay, as_of: Any) -> "Reporting":
        """Allow for a reporting delay in data taken at `as_of`; by default, at the last count."""
        grid = self.counts[0]
        latest = int(grid.ends[max(item.observed[-1] for item in self.counts)])
        today = latest if as_of is None else int(grid.day_of(as_of, "as_of"))
        if today < latest:
            last = label(grid.dates_at([latest])[0])
            raise OptionError(f"as_of is before the last count, of {last}.")
        known = np.append(0, np.cumsum(late.pmf))
        shares = known[np.clip(today + self.offset - self.days + 1, 0, len(known) - 1)]
        for item in self.counts:
            impossible = (shares[grid.elapsed[:-1]] < 1e-6) & (item.values > 0) & (item.spans == 1)
            if impossible.any():
                raise DataError(
                    f"By reporting_delay nothing of {label(grid.dates[impossible.argmax()])} can "
                    "have been reported yet, but it has a count. Give the date of the data as "
                    "as_of=."
                )
        return replace(self, reported=shares)

    def declare_weekdays(
        self, blueprint: Blueprint, value: Mapping[str, Any], coordinates: Any = None
    ) -> dict[str, Any]:
        """Add any weekday effects to the current model, and return what they add to `value`.

        `coordinates` takes their distribution and its name, and gives them a transform.
        """
        if not self.weekdays:
            return {}
        name, sd = f"weekday_contrasts{self.suffix}", value[f"weekday_sd{self.suffix}"]
        contrasts = declare_normals(
            name,
            6 * len(self.counts),
            sd,
            coordinates and functools.partial(coordinates, name=name),
        )
        pm.modelcontext(None).add_coord(WEEKDAY, WEEKDAYS)
        record(f"weekday{self.suffix}", weekday_factors(contrasts, len(self.counts)), WEEKDAY)
        blueprint.quantities[f"weekday{self.suffix}"] = Quantity("factor on that day's count")
        return {name: contrasts}

    def expected(self, events: Any, span: range, value: Mapping[str, Any]) -> Any:
        """Return the mean count of each interval, as reported so far."""
        if self.first_event_day not in span or int(self.days[-1]) not in span:
            raise OptionError(
                f"span must reach from day {self.first_event_day} to day {self.days[-1]}."
            )
        grid, days, regions = self.counts[0], np.arange(self.days[0], span.stop), len(self.counts)
        rows = by_region(events, span, regions)
        daily = ops.convolve(rows, self.pmf(value), lead_days=len(span) - len(days)).ravel()
        if self.weekdays:
            weekday = weekdays_of(grid, days - self.offset)
            factors = weekday_factors(value[f"weekday_contrasts{self.suffix}"], regions)
            daily *= repeated(np.ones((len(days), 1)), weekday, 7, regions) @ factors
        starts = positions(grid.elapsed[:-1], range(len(days)), regions)
        if self.late:
            totals = (summing(grid.lengths, starts) @ daily) * value[SHARES]
        else:
            totals = summing(grid.lengths, starts, self.reported) @ daily
        return totals * value[f"ascertainment{self.suffix}"]

    def observe(
        self, blueprint: Blueprint, events: Any, span: range, value: Mapping[str, Any]
    ) -> None:
        """Add the likelihood to the current model, and a stream for each region to `blueprint`."""
        model, k = pm.modelcontext(None), pt.atleast_1d(value[f"k{self.suffix}"])
        mean, name = self.expected(events, span, value), f"{self.prefix}counts{self.suffix}"
        dates = len(self.counts[0])
        if self.late:
            k = self.late.dispersion(k, value[CONCENTRATION], dates)
        elif np.any(self.reported < 1):
            complete = self.extended(0).expected(events, span, value)
            record(f"{self.prefix}nowcast{self.suffix}", complete, self.dim)

        def noise_of(region: int, at: np.ndarray) -> observation.Noise:
            own = picking(region * dates + at) @ k if self.late else k[region]
            return observation.negative_binomial(own)

        strays, at = self.habits[0].has_strays, np.arange(dates)
        chances = [each.chances(value.get(f"stray_share{self.suffix}")) for each in self.habits]
        if REGION not in model.coords:
            names = {
                "name": name,
                "mean_name": f"{self.prefix}expected{self.suffix}",
                "dim": self.dim,
            }
            noise = noise_of(0, at)
            of_seen = noise_of(0, self.counts[0].observed) if self.late else None
            observation.observe(
                self.counts[0], mean, noise, stray=chances[0], of_seen=of_seen, **names
            )
            self._report(blueprint, 0)
            return
        # One variable holds all regions' counts, so that the graph does not grow with them.
        totals, values, owners = observed_totals(self.counts)
        noise = observation.negative_binomial(picking(totals.starts if self.late else owners) @ k)
        if strays:
            share = value.get(f"stray_share{self.suffix}", 0.0)
            noise = noise.with_strays(stray_chance(share, as_data(self.disturbed)))
        model.add_coord("observation", np.arange(len(values)))
        data = pm.Data(f"{self.prefix}counts_data", values.astype(np.int64), dims="observation")
        variable = noise.distribution(totals @ mean + 1e-12)
        model.register_rv(variable, name, observed=data, dims=("observation",))
        for region, counts in enumerate(self.counts):
            own = picking(region * dates + at) @ mean
            own = pm.Deterministic(f"{self.prefix}expected_{region}", own, dims=DATE)
            noise = noise_of(region, at)
            noise = noise.with_strays(chances[region]) if strays else noise
            drawn = noise.draw(over_spans(counts.spans, at) @ own + 1e-12)
            blueprint.streams.append(Stream(f"{name}_{region}", counts, own.name, drawn))
            self._report(blueprint, region)

    @property
    def disturbed(self) -> np.ndarray:
        """The chance that holidays make each observed value stray, region after region."""
        return np.concatenate([each.disturbed()[each.counts.observed] for each in self.habits])

    def _report(self, blueprint: Blueprint, region: int) -> None:
        names = (f"k{self.suffix}", f"stray_share{self.suffix}")
        named = bool(self.suffix) or len(self.counts) > 1
        self.habits[region].describe(blueprint, names, region, named)


def positions(days: np.ndarray, span: range, regions: int) -> np.ndarray:
    """Return where some days lie, by region, in a flat tensor of each region's `span`."""
    return len(span) * np.arange(regions)[:, None] + (days - span.start)


def by_region(daily: Any, span: range, regions: int) -> Any:
    """Return a flat tensor of each region's `span` as a matrix with a row for each."""
    return pt.reshape(daily, (as_data(regions), as_data(len(span))))


def over_spans(spans: np.ndarray, at: np.ndarray) -> Band:
    """Return the map from intervals to the values at some places, each a total over its span."""
    return Band(np.arange(spans.max()) < spans[at, None], at + 1 - spans[at])


def observed_totals(counts: list[Counts]) -> tuple[Band, np.ndarray, np.ndarray]:
    """Return the map from every region's intervals to its observed values, those, and whose."""
    spans = np.concatenate([item.spans for item in counts])
    values = np.concatenate([item.values for item in counts])
    seen = np.flatnonzero(~np.isnan(values))
    return over_spans(spans, seen), values[seen], seen // len(counts[0])


def has_weekdays(counts: list[Counts], asked: Any) -> bool:
    """Decide on weekday effects: as asked, or else for two weeks or more of daily counts."""
    daily = counts[0].is_dated and counts[0].step == 1
    if asked is None:
        single_days = max((item.spans[item.observed] == 1).sum() for item in counts)
        return bool(daily and single_days >= 14)
    if check_flag("weekday_effects", asked) and not daily:
        raise OptionError("weekday_effects needs daily counts with calendar dates.")
    return bool(asked)
