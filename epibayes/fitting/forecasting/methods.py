"""The methods of `Fit` that carry it forward."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from epibayes.data.limits import MAX_INTERVALS_AHEAD
from epibayes.dynamics.scenario import Scenario
from epibayes.errors import OptionError, check_seed, check_whole
from epibayes.fitting import running
from epibayes.fitting.forecasting.comparison import ScenarioComparison, compare
from epibayes.fitting.with_model import WithModel
from epibayes.models.blueprint import chosen_stream
from epibayes.models.components.projection import Future, project
from epibayes.models.components.scenarios import project_scenario

Steps = Scenario | Sequence[Scenario]


class Forecasting(WithModel):
    """The part of `Fit` that makes forecasts and scenarios."""

    seed: int
    diagnose: Any

    def _future(self, intervals: int, seed: int | None) -> tuple[Future, Any]:
        """Return what a simulator takes, and the seed of its generator."""
        self._from_factory("Forecasts need")
        own = [self.seed, running.FORECASTING] if seed is None else check_seed(seed)
        return Future(self._basis, self.posterior, intervals, np.random.default_rng(own)), own

    def project(
        self, intervals: int, *, scenario: Steps | None = None, seed: int | None = None
    ) -> xr.Dataset:
        """Do as `forecast` does, for every observed series and for curves such as the states."""
        count = check_whole("The length of a forecast", intervals, 1, MAX_INTERVALS_AHEAD)
        future, own = self._future(count, seed)
        return project(future) if scenario is None else project_scenario(future, scenario, own)

    def forecast(
        self,
        intervals: int,
        *,
        stream: str | None = None,
        scenario: Steps | None = None,
        seed: int | None = None,
    ) -> xr.DataArray:
        """Draw new counts for the intervals after the last date.

        Parameters
        ----------
        intervals : int
            How many, in the data's own step: days for daily counts, weeks for weekly ones.
        stream : str, optional
            Which observed series, where there are several, as "deaths" or "counts_deaths"; the
            first by default.
        scenario : Scenario or list of Scenario, optional
            Rates to multiply, with the same draws and random numbers as without. If it starts in
            the past, these are the counts to come after that other past.
        seed : int, optional
            By default the fit's own, so that the same call gives the same draws.

        Returns
        -------
        xarray.DataArray
            Posterior predictive counts by ``chain``, ``draw``, any ``group``, and ``date``.
        """
        ahead = self.project(intervals, scenario=scenario, seed=seed)
        streams = self._from_factory("Forecasts need").streams
        names = [name for s in streams for name in (s.part_of, s.name) if name in ahead]
        counts = ahead[chosen_stream(stream, names)]
        return counts if counts.dims[-1] == "date" else counts.rename({counts.dims[-1]: "date"})

    def nowcast(self, *, seed: int | None = None) -> xr.DataArray:
        """Draw the count that each date will have once its late reports are in.

        Each draw is what is reported so far plus what is still to come within the model's
        ``max_delay``. Draws are joint, so add them up over dates or groups before taking quantiles.

        Parameters
        ----------
        seed : int, optional
            By default the same fit gives the same draws, which are those of its report.

        Returns
        -------
        xarray.DataArray
            Counts by ``chain``, ``draw``, any ``group`` or ``region``, and ``date``.
        """
        draw = self._from_factory("Nowcasts need").simulator.nowcast
        if draw is None:
            raise OptionError(
                "A nowcast needs a model of late reports: give models.nowcast or models.renewal a "
                "triangle from read_reports."
            )
        return draw(self.posterior, seed)

    def compare_scenarios(
        self, scenarios: Mapping[str, Steps], intervals: int, *, seed: int | None = None
    ) -> ScenarioComparison:
        """Set scenarios beside the baseline: the peak, its date, the total and the number averted.

        These are taken over the dates to come and, if a scenario starts in the past, over the
        fitted dates from the earliest start too.

        Parameters
        ----------
        scenarios : mapping
            A `Scenario`, or a list of them, by name.
        intervals : int
            How far to look ahead, in the data's own step. With 0, the changed past alone.
        seed : int, optional
            As for `forecast`.

        Returns
        -------
        ScenarioComparison
            It has ``summary()``, ``diagnose()``, ``plot()``, ``report(path)`` and ``save(path)``.
        """
        count = check_whole("The length of a forecast", intervals, 0, MAX_INTERVALS_AHEAD)
        future, own = self._future(max(count, 1), seed)
        return compare(future, scenarios, count, own, self.diagnose())
