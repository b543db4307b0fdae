"""The renewal model's days, and the graph from its parameters to infections."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pytensor.tensor as pt

from epibayes import ops
from epibayes.compiling.graphs import as_data
from epibayes.data.covariates import Regressors
from epibayes.dynamics.band import picking, repeated, summing
from epibayes.models.components.random_walk import RandomWalk
from epibayes.models.components.reporting import Reporting, by_region, positions

# Keeps the effective R a number after the last susceptible has been infected
_TINY = 1e-300


def period_days(sources: list[Reporting]) -> int:
    """Return the days in the shortest interval if all are calendar months or longer, or else 0."""
    return min(source.counts[0].step * bool(source.counts[0].months) for source in sources)


@dataclass(frozen=True)
class Design:
    """Everything about a renewal model but its parameters.

    Daily tensors hold the days from `first` to `last` of one region, then of the next.

    Attributes
    ----------
    sources : list of Reporting
    weights : numpy.ndarray
        The generation interval from lag 0.
    start, last : int
        The days of the recursion. Those before `start` are seeded by exponential growth.
    knot_days : int
        Days between the knots of the smooth process.
    regressors : Regressors
    population : numpy.ndarray
        Of each region; infinite where susceptibles are not depleted.
    local_scale : bool
        Whether the sd of the walk's steps changes over time.
    """

    sources: list[Reporting]
    weights: np.ndarray
    start: int
    last: int
    knot_days: int
    regressors: Regressors
    population: np.ndarray
    local_scale: bool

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

    def infections(self, log_r: Any, value: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return the daily infections, and the log of the effective R."""
        lead = self.start - self.first
        infections = ops.renew(
            pt.exp(by_region(log_r, self.span, self.regions)[:, as_data(lead) :]),
            self.weights,
            value["initial_infections"],
            population=self.population,
            lead_days=lead,
        )
        if np.isinf(self.population).all():
            return infections.ravel(), log_r
        ratio = infections / pt.maximum(ops.convolve(infections, self.weights), _TINY)
        depleted = np.outer(np.isfinite(self.population), np.array(self.span) >= self.start)
        effective = pt.log(pt.maximum(ratio, _TINY)).ravel()
        return infections.ravel(), pt.switch(as_data(depleted.ravel()), effective, log_r)

    def by_interval(self, daily: Any, *, total: bool = False) -> Any:
        """Return a daily tensor on the first source's dates, or its totals over their intervals."""
        grid = self.sources[0].counts[0]
        ends = positions(self.sources[0].offset + grid.ends, self.span, self.regions)
        return (summing(grid.lengths, ends + 1 - grid.lengths) if total else picking(ends)) @ daily
