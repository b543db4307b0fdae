"""The expected eventual counts of a nowcast: a level, a smooth trend and the weekday's factor."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from epibayes.compiling.graphs import as_data
from epibayes.data.counts import Counts
from epibayes.dynamics.band import picking, repeated
from epibayes.dynamics.weekdays import BASIS, weekdays_of
from epibayes.models.components.autoregression import stationary_basis
from epibayes.models.components.delays import DISPERSION
from epibayes.models.components.late_reports.part import LearnedDelay, widened
from epibayes.models.parameters import Parameter, declare
from epibayes.models.priors import Prior
from epibayes.models.transforms.normal_blocks import Block, NormalBlocks

# By the days in a step: the dates for which a growth rate holds, and those over which its
# correlation falls by a factor of e
_KNOT, _MEMORY = {1: 3, 7: 1}, {1: 10, 7: 2}
_MOST_STEPS = 120
_MOST_ROUNDS, _CLOSE = 40, 0.02


@dataclass(frozen=True)
class Trend:
    """Each stratum's log count, whose growth rate is an autoregression about 0.

    Attributes
    ----------
    counts : list of Counts
        Each stratum's counts so far.
    weekdays : bool
    """

    counts: list[Counts]
    weekdays: bool

    @property
    def parameters(self) -> dict[str, Parameter]:
        """Its parameters. The level's prior is vague, and centred on the counts."""
        logs = np.log([np.nanmean(item.values) + 0.1 for item in self.counts])
        level = Prior("LogNormal", logs.mean(), math.hypot(2, logs.std()))
        own = {
            "level": Parameter("geometric mean of the expected counts", level, nuisance=True),
            "growth_sd": Parameter(
                "sd of the weekly change in the log count", Prior("HalfNormal", 1), nuisance=True
            ),
            "k": DISPERSION,
        }
        if self.weekdays:
            own["weekday_sd"] = Parameter("sd of log weekday effects", 0.5, nuisance=True)
        return own

    def bases(self, ahead: int = 0) -> dict[str, np.ndarray]:
        """Return the map from each vector of normals to the log counts, on any dates `ahead` too.

        Those dates add columns to the end of the trend's.
        """
        grid = self.counts[0]
        dates, step = len(grid), grid.step
        gap = max(_KNOT[step], math.ceil(dates / _MOST_STEPS))
        knots = (np.arange(dates + ahead) + -dates % gap) // gap
        rates = stationary_basis(knots[-1] + 1, math.exp(-gap / _MEMORY[step]))
        path = rates[knots].cumsum(axis=0) * step / 7
        found = {"growth_changes": path - path[:dates].mean(axis=0)}
        if self.weekdays:
            found["weekday_contrasts"] = BASIS[weekdays_of(grid, np.arange(dates + ahead))]
        return found

    def logs(self, value: Mapping[str, np.ndarray], ahead: int = 0) -> np.ndarray:
        """Return the log of the expected counts by draw, stratum and date, from arrays."""
        strata = len(self.counts)
        total = np.log(np.reshape(value["level"], (-1, strata, 1)))
        for name, basis in self.bases(ahead).items():
            total = total + np.reshape(value[name], (len(total), strata, -1)) @ basis.T
        return total

    def declare(self, parameters: Mapping[str, Parameter], delay: LearnedDelay) -> tuple[Any, Any]:
        """Add its unknowns to the current model. Return the expected counts, flat, and k."""
        strata, bases, dims = len(self.counts), self.bases(), delay.dims or None
        sds = {"growth_changes": "growth_sd", "weekday_contrasts": "weekday_sd"}
        rough, centre = self._rough_fit(parameters, {n: parameters[sds[n]] for n in bases}, delay)
        value: dict[str, Any] = {}
        logs = 0.0
        for name, basis in bases.items():
            value[name] = rough.declare(name, declare(sds[name], parameters[sds[name]]), value)
            logs += repeated(basis, 0, basis.shape[1], strata) @ value[name]
        shift = -rough.centre("level", value) - as_data(centre)
        level = declare("level", parameters["level"], dims=dims, shift=shift if dims else shift[0])
        owners = picking(np.repeat(np.arange(strata), len(self.counts[0])))
        k = declare("k", parameters["k"], dims=dims)
        return (owners @ pt.atleast_1d(level)) * pm.math.exp(logs), pt.atleast_1d(k)

    def _rough_fit(
        self, parameters: Mapping[str, Parameter], sds: Mapping[str, Parameter], delay: LearnedDelay
    ) -> tuple[NormalBlocks, np.ndarray]:
        """Fit it to the counts so far by Fisher scoring. Return the log level's centre too."""
        bases, (strata, dates) = self.bases(), delay.rough.shares.shape
        low, centre, high = np.log(parameters["level"].quantile([0.16, 0.5, 0.84]) * np.ones(3))
        each = [Block(name, basis.shape[1], sds[name]) for name, basis in bases.items()]
        level = Block("level", 1, Parameter("", max((high - low) / 2, 1e-6)))
        fit = NormalBlocks([*each, level], strata)
        design = np.hstack([*bases.values(), np.ones((dates, 1))])
        counts = np.nan_to_num([item.values for item in self.counts])
        shares, dispersion = delay.rough.shares, parameters["k"]
        k, tried = (
            np.ones((strata, 1)) * dispersion.typical,
            dispersion.quantile(np.linspace(0.02, 0.98, 25)),
        )
        fit.means[:, -1] = np.log((counts.sum(axis=1) + 0.5) / shares.sum(axis=1)) - centre
        for _ in range(_MOST_ROUNDS):
            means = np.exp(centre + fit.means @ design.T) * shares
            trust = 1 / (1 + means / widened(k, shares, delay.rough.concentration[:, None]))
            information = design.T @ ((trust * means)[..., None] * design)
            step = fit.newton_step(information, (trust * (counts - means)) @ design)
            largest = abs(step @ design.T).max()
            fit.means += step / max(largest, 1)
            if dispersion.is_free:
                k = _likely_k(counts, means, shares, delay.rough.concentration, tried)
            if largest < _CLOSE:
                break
        return fit, np.full(strata, centre)


def _likely_k(counts: Any, means: Any, shares: Any, concentration: Any, tried: Any) -> np.ndarray:
    k = widened(tried[:, None, None], shares, concentration[:, None])
    logs = stats.nbinom.logpmf(counts, k, k / (k + means + 1e-12)).sum(axis=2)
    return np.exp(np.log(tried) @ special.softmax(logs, axis=0))[:, None]
