"""Forecasters: whatever takes regions, horizons and a seed, and gives draws and findings."""

import abc
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from epibayes.data.counts import as_reported
from epibayes.data.regions import Regions
from epibayes.errors import OptionError
from epibayes.models.registry import traits_of
from epibayes.report import Finding
from epibayes.workflows.forecasts.nowcasts import check_takes_counts
from epibayes.workflows.tasks.fits import Recipe

DEFAULT_MODEL = "pooled_trend"
_PATHS = 4000


class Forecast(NamedTuple):
    """Counts by region, each by draw and horizon, and what there is to say against them."""

    draws: Mapping[str, np.ndarray]
    findings: Sequence[Finding] = ()
    warnings: Sequence[str] = ()


class Forecaster(abc.ABC):
    """What `forecast_quantiles` and `backtest` run.

    Make yours a frozen dataclass: finished tasks are found again by its fields and its code.
    """

    # Whether it takes all regions in one call, and whether days are added up into weeks for it
    together, weekly = False, False

    @property
    def name(self) -> str:
        """What scores and reports call it."""
        return type(self).__name__.lower()

    @abc.abstractmethod
    def forecast(self, regions: Regions, horizons: int, seed: int | None) -> Forecast:
        """Forecast the next `horizons` intervals, from series that end on the same date."""

    def known_at(self, origin: Any) -> "Forecaster":
        """Return it as it could have been at a backtest's origin."""
        return self

    def for_region(self, region: str, regions: Collection[str]) -> "Forecaster":
        """Return it for one among `regions`, unless it takes them `together`."""
        return self


@dataclass(frozen=True)
class Fitted(Forecaster):
    """A factory's model, fitted to the counts and carried forward.

    With `by_group`, the series are not regions, but the groups of one model.
    """

    recipe: Recipe
    by_group: bool = False

    def __post_init__(self) -> None:
        traits = traits_of(self.recipe.build)
        together = traits.regions == "all" or traits.asked_to_pool(self.recipe.options)
        vars(self).update(together=together or self.by_group, weekly=traits.weekly)

    @property
    def name(self) -> str:
        """The factory's name."""
        return self.recipe.build.__name__

    def forecast(self, regions: Regions, horizons: int, seed: int | None) -> Forecast:
        """Fit all the regions, or the only one, and look ahead."""
        (name, series), *_ = regions.items()
        result, said = self.recipe.fit(regions if self.together else series, seed)
        if self.together and result.blueprint is not None:
            ahead = result.project(horizons)
            streams = result.blueprint.streams
            draws = {s.group or s.counts.name: ahead[s.name].values for s in streams}
        else:
            draws = {name: result.forecast(horizons).values}
        return Forecast(draws, result.diagnose().findings, said)

    def known_at(self, origin: Any) -> Forecaster:
        """Cut its options at the origin."""
        return Fitted(self.recipe.known_at(origin), self.by_group)

    def for_region(self, region: str, regions: Collection[str]) -> Forecaster:
        """Keep that region's share of the options."""
        return Fitted(self.recipe.for_region(region, regions))


def as_forecaster(model: Any, options: Any, fit_options: Any) -> Forecaster:
    """Return the forecaster that a workflow's arguments describe."""
    if not isinstance(model, Forecaster):
        recipe = Recipe.checked(model, options, fit_options)
        check_takes_counts(recipe.build)
        return Fitted(recipe)
    if options or fit_options:
        raise OptionError(f"options and fit_options are a factory's, and {model.name} is not one.")
    return model


def with_tables_read(forecaster: Forecaster, regions: Regions) -> tuple[Forecaster, list[str]]:
    """Read the files among a factory's options. Return the forecaster, and the readers' notes."""
    if not isinstance(forecaster, Fitted):
        return forecaster, []
    by_group = forecaster.recipe.are_groups(regions)
    recipe = forecaster.recipe.with_tables_read(regions, each=not (forecaster.together or by_group))
    return Fitted(recipe, by_group), recipe.notes


class Flat(Forecaster):
    """The baseline that others are measured against."""

    def forecast(self, regions: Regions, horizons: int, seed: int | None) -> Forecast:
        """Forecast each region that has a count. The draws are the same whatever the seed."""
        drawn = {region: flat_draws(series, horizons) for region, series in regions.items()}
        return Forecast({region: draws for region, draws in drawn.items() if draws is not None})


def flat_draws(series: Any, horizons: int) -> np.ndarray | None:
    """Draw counts by path and horizon whose median is the last count; None if there is none.

    As in the forecast hubs' baseline, each step adds one of the past changes, with either sign.
    Calendar months keep the last count per day.
    """
    counts = as_reported(series)
    values = np.where(counts.spans == 1, counts.values / counts.relative_lengths, np.nan)
    if not len(seen := np.flatnonzero(~np.isnan(values))):
        return None
    changes = np.nan_to_num(np.diff(values[seen])) if len(seen) > 1 else np.zeros(1)
    steps = len(values) - 1 - seen[-1] + horizons
    # A yardstick must not move from run to run. Mirrored paths keep its median exact.
    walks = np.random.default_rng(0).choice([*changes, *-changes], (_PATHS // 2, steps))
    walks = walks.cumsum(axis=1)[:, -horizons:]
    lengths = counts.extended(horizons).relative_lengths[-horizons:]
    return np.maximum(values[seen[-1]] + np.vstack([walks, -walks]), 0) * lengths
