"""The renewal model's days, and the graph from its parameters to infections."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt

from epibayes import ops
from epibayes.compiling.graphs import as_data
from epibayes.data.covariates import Regressors
from epibayes.dynamics.band import picking, repeated, summing
from epibayes.dynamics.renewal import renew_locally
from epibayes.models._renewal.imports import Imports
from epibayes.models.components.random_walk import RandomWalk
from epibayes.models.components.reporting import Reporting, by_region, positions
from epibayes.models.components.uncertain_delays import UncertainDelay

# Keeps the effective R a number after the last susceptible has been infected
_TINY = 1e-300


def period_days(sources: list[Reporting]) -> int:
    """Return the days in the shortest interval if all are calendar months or longer, or else 0."""
    return min(source.counts[0].step * bool(source.counts[0].months) for source in sources)


def with_totals(sources: list[Reporting], imports: Imports | None) -> list[Reporting]:
    """Return the sources with any imported cases among the counts of the first."""
    return [replace(sources[0], counts=imports.totals), *sources[1:]] if imports else sources


class Course(NamedTuple):
    """An epidemic's daily tensors.

    Attributes
    ----------
    infections : tensor
        The local ones, which are all unless some are imported.
    log_r : tensor
        The log of the effective R.
    events : list of tensor
        The infections that each source counts. The first knows its imported cases, so it has none.
    """

    infections: Any
    log_r: Any
    events: list[Any]


@dataclass(frozen=True)
class Design:
    """Everything about a renewal model but its parameters.

    Daily tensors hold the days from `first` to `last` of one region, then of the next.

    Attributes
    ----------
    sources : list of Reporting
    weights : numpy.ndarray
        The generation interval from lag 0; its central probabilities, if it is uncertain.
    start, last : int
        The days of the recursion. Those before `start` are seeded by exponential growth.
    knot_days : int
        Days between the knots of the smooth process.
    regressors : Regressors
    population : numpy.ndarray
        Of each region; infinite where susceptibles are not depleted.
    local_scale : bool
        Whether the sd of the walk's steps changes over time.
    interval : UncertainDelay, optional
        The generation interval, if it has priors.
    imports : Imports, optional
        With these, the first source holds the local cases alone.
    """

    sources: list[Reporting]
    weights: np.ndarray
    start: int
    last: int
    knot_days: int
    regressors: Regressors
    population: np.ndarray
    local_scale: bool
    interval: UncertainDelay | None = None
    imports: Imports | None = None

    @property
    def is_cut(self) -> bool:
        """Whether it has a triangle whose reporting delay is learned from the delays alone."""
        late = self.sources[0].late
        return late is not None and not late.feedback

    @property
    def uncertain(self) -> list[UncertainDelay]:
        """The delays that have priors."""
        return [*filter(None, [self.interval, *(source.uncertain for source in self.sources)])]

    @property
    def whole_sources(self) -> list[Reporting]:
        """The sources, with any imported cases among their counts."""
        return with_totals(self.sources, self.imports)

    @property
    def regions(self) -> int:
        """How many regions there are."""
        return len(self.population)

    @property
    def first(self) -> int:
        """The earliest day whose infections are needed."""
        reached = [source.first_event_day for source in self.sources]
        return min(self.start + 1 - len(self.weights), *reached)

    @property
    def days(self) -> np.ndarray:
        """The days of the recursion."""
        return np.arange(self.start, self.last + 1)

    @property
    def span(self) -> range:
        """The days of a daily tensor."""
        return range(self.first, self.last + 1)

    @property
    def walk(self) -> RandomWalk:
        """The smooth part of log R, which sets out on the day `start`."""
        days, slowness = self.last - self.start, max(period_days(self.sources) / 7, 1)
        return RandomWalk(days, self.knot_days, self.regions, self.local_scale, slowness)

    def of_region(self, region: int) -> "Design":
        """Return the design of one region alone."""
        only = slice(region, region + 1)
        return replace(
            self,
            sources=[source.of_region(only) for source in self.sources],
            regressors=replace(self.regressors, changes=self.regressors.changes[only]),
            population=self.population[only],
            imports=self.imports and self.imports.of_region(only),
        )

    def log_r(self, value: Mapping[str, Any]) -> Any:
        """Return the daily log of R, with everyone susceptible."""
        since = np.maximum(np.array(self.span) - self.start, 0)
        total = self.walk.path(value["walk"], since)
        total += repeated(np.ones((len(since), 1)), 0, 1, self.regions) @ pt.log(value["initial_R"])
        if self.regressors.names:
            columns = self.regressors.on(since + self.start)
            total += repeated(columns, 0, columns.shape[2], self.regions) @ value["effect"]
        return total

    def generation(self, value: Mapping[str, Any]) -> Any:
        """Return the generation interval: a tensor if it is uncertain, and else an array."""
        return self.interval.pmf(value) if self.interval else self.weights

    def course(self, log_r: Any, value: Mapping[str, Any]) -> Course:
        """Run the recursion."""
        lead, weights = self.start - self.first, self.generation(value)
        r = pt.exp(by_region(log_r, self.span, self.regions)[:, as_data(lead) :])
        seeds = value["initial_infections"]
        if self.imports:
            imported = self.imports.infections(self.sources[0], self.span, value)
            inflow = ops.convolve(imported, weights, lead_days=lead)
            local = renew_locally(r, weights, seeds, self.population, lead, inflow)
            every = local + imported
        else:
            every = local = ops.renew(r, weights, seeds, population=self.population, lead_days=lead)
        events = [local.ravel(), *[every.ravel()] * (len(self.sources) - 1)]
        if np.isinf(self.population).all():
            return Course(events[0], log_r, events)
        ratio = local / pt.maximum(ops.convolve(every, weights), _TINY)
        # With imports, the first day's infections are set, and are not R's doing.
        since = self.start + bool(self.imports)
        depleted = np.outer(np.isfinite(self.population), np.array(self.span) >= since)
        effective = pt.log(pt.maximum(ratio, _TINY)).ravel()
        return Course(events[0], pt.switch(as_data(depleted.ravel()), effective, log_r), events)

    def expected(self, course: Course, value: Mapping[str, Any]) -> list[Any]:
        """Return each source's mean counts."""
        pairs = zip(self.sources, course.events, strict=True)
        return [source.expected(events, self.span, value) for source, events in pairs]

    def by_interval(self, daily: Any, *, total: bool = False) -> Any:
        """Return a daily tensor on the first source's dates, or its totals over their intervals."""
        grid = self.sources[0].counts[0]
        ends = positions(self.sources[0].offset + grid.ends, self.span, self.regions)
        return (summing(grid.lengths, ends + 1 - grid.lengths) if total else picking(ends)) @ daily
