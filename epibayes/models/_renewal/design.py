"""The renewal model's days, and the graph from its parameters to expected counts."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pytensor.tensor as pt
from scipy import linalg

from epibayes.data.counts import Counts
from epibayes.data.covariates import Regressors
from epibayes.dynamics.band import Band, convolution, picking
from epibayes.dynamics.renewal import renew

WEEKDAYS = ("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun")


@dataclass(frozen=True)
class Source:
    """One kind of count, such as deaths.

    Attributes
    ----------
    name : str
        Its observed variable.
    suffix : str
        What ends the names of its parameters.
    counts : list of Counts
        One for each region, on the same dates.
    offset : int
        Days from the first source's first date to this one's.
    delay : numpy.ndarray
        The probability of each lag from infection to the counted date.
    weekdays : bool
        Whether it has weekday effects.
    reported : numpy.ndarray
        The share reported so far, on each day of its intervals.
    """

    name: str
    suffix: str
    counts: list[Counts]
    offset: int
    delay: np.ndarray
    weekdays: bool
    reported: np.ndarray

    @property
    def days(self) -> np.ndarray:
        """Every day of its intervals. The first source's first date is day 0."""
        grid = self.counts[0]
        return self.offset + 1 - grid.step + np.arange(len(grid) * grid.step)

    @property
    def mean_delay(self) -> float:
        """The mean days from infection to the counted date."""
        return float(self.delay @ np.arange(len(self.delay)))


@dataclass(frozen=True)
class Design:
    """Everything about a renewal model but its parameters.

    Daily tensors hold the days from `first` to `last` of one region, then of the next.

    Attributes
    ----------
    sources : list of Source
    weights : numpy.ndarray
        The generation interval from lag 0.
    start, last : int
        The days of the recursion. Those before `start` are seeded by exponential growth.
    knot_days : int
        Days between the knots of the smooth process.
    regressors : Regressors
    population : numpy.ndarray
        Of each region; infinite where susceptibles are not depleted.
    """

    sources: list[Source]
    weights: np.ndarray
    start: int
    last: int
    knot_days: int
    regressors: Regressors
    population: np.ndarray

    @property
    def regions(self) -> int:
        """How many regions there are."""
        return len(self.population)

    @property
    def first(self) -> int:
        """The earliest day whose infections are needed."""
        reached = [source.days[0] + 1 - len(source.delay) for source in self.sources]
        return int(min(self.start + 1 - len(self.weights), *reached))

    @property
    def days(self) -> np.ndarray:
        """The days of the recursion."""
        return np.arange(self.start, self.last + 1)

    @property
    def steps(self) -> int:
        """How many steps each region's walk has."""
        return math.ceil((self.last - self.start) / self.knot_days)

    @property
    def step_scale(self) -> float:
        """The sd of a step at which a week's steps have an sd of 1."""
        return math.sqrt(self.knot_days / 7)

    def positions(self, days: np.ndarray) -> np.ndarray:
        """Return where some days lie in a daily tensor, by region."""
        length = self.last + 1 - self.first
        return length * np.arange(self.regions)[:, None] + (days - self.first)

    def of_region(self, region: int) -> "Design":
        """Return the design of one region alone."""
        only = slice(region, region + 1)
        return replace(
            self,
            sources=[replace(source, counts=source.counts[only]) for source in self.sources],
            regressors=replace(self.regressors, changes=self.regressors.changes[only]),
            population=self.population[only],
        )

    def _by_region(self, weights: np.ndarray, starts: Any, size: int) -> Band:
        """Apply one region's map, from a vector of `size`, to every region."""
        starts = np.broadcast_to(starts, weights.shape[-2])
        everywhere = size * np.arange(self.regions)[:, None] + starts
        return Band(weights.reshape(-1, weights.shape[-1]), everywhere)

    def log_r(self, value: Mapping[str, Any]) -> Any:
        """Return the daily log of R, with everyone susceptible.

        The knots' heights are the running sums of ``walk``, after two that are 0. Quadratic
        B-splines join them, so R leaves its first value with no kink.
        """
        since = np.maximum(np.arange(self.first, self.last + 1) - self.start, 0)
        knot, rest = np.divmod(since, self.knot_days)
        u, knots = rest / self.knot_days, self.steps + 2
        spline = np.stack([(1 - u) ** 2 / 2, 0.5 + u * (1 - u), u**2 / 2], axis=1)
        sums = np.tri(knots, self.steps, -2)
        heights = self._by_region(sums, 0, self.steps) @ value["walk"]
        total = self._by_region(spline, knot, knots) @ heights
        total += self._by_region(np.ones((len(since), 1)), 0, 1) @ pt.log(value["initial_R"])
        if self.regressors.names:
            columns = self.regressors.on(since + self.start)
            total += self._by_region(columns, 0, columns.shape[2]) @ value["effect"]
        return total

    def infections(self, log_r: Any, value: Mapping[str, Any]) -> tuple[Any, Any]:
        """Return the daily infections, and the log of the effective R."""
        level = pt.log(value["initial_infections"])
        return renew(log_r, level, self.weights, self.start - self.first, self.population)

    def weekday_effects(self, contrasts: Any) -> Any:
        """Return seven factors for each region, with a mean of 1, from six contrasts."""
        raw = pt.exp(self._by_region(linalg.helmert(7).T, 0, 6) @ contrasts)
        return raw / (self._by_region(np.full((7, 7), 1 / 7), 0, 7) @ raw)

    def expected(
        self, source: Source, infections: Any, value: Mapping[str, Any], complete: bool = False
    ) -> Any:
        """Return the mean count of each interval: reported so far or, if `complete`, in the end."""
        grid, days = source.counts[0], source.days
        daily = convolution(source.delay, self.positions(days)) @ infections
        if source.weekdays:
            weekday = (pd.Timestamp(grid.dates[0]).weekday() + days - source.offset) % 7
            factors = self.weekday_effects(value[f"weekday_contrasts{source.suffix}"])
            daily *= self._by_region(np.ones((len(days), 1)), weekday, 7) @ factors
        shares = np.ones(len(days)) if complete else source.reported
        starts = np.arange(0, self.regions * len(days), grid.step)
        totals = Band(shares.reshape(-1, grid.step), starts) @ daily
        return totals * value[f"ascertainment{source.suffix}"]

    def by_interval(self, daily: Any, *, total: bool = False) -> Any:
        """Return a daily tensor on the first source's dates, or its totals over their intervals."""
        days, step = self.sources[0].days, self.sources[0].counts[0].step
        if total:
            return Band(np.ones((1, step)), self.positions(days[::step])) @ daily
        return picking(self.positions(days[step - 1 :: step])) @ daily


def observed_totals(counts: list[Counts]) -> tuple[Band, np.ndarray, np.ndarray]:
    """Return the map from every region's intervals to its observed values, those, and whose."""
    spans = np.concatenate([item.spans for item in counts])
    values = np.concatenate([item.values for item in counts])
    seen = np.flatnonzero(~np.isnan(values))
    covered = np.arange(spans.max()) < spans[seen, None]
    return Band(covered, seen + 1 - spans[seen]), values[seen], seen // len(counts[0])
