"""The part that learns a reporting delay, and with it the proportion of each count so far."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special

from epibayes.compiling.graphs import as_data
from epibayes.data.counts import DATE
from epibayes.data.reports import DELAY
from epibayes.dynamics.band import Band, blocks, picking, repeated, summing
from epibayes.errors import OptionError
from epibayes.models.blueprint import Blueprint
from epibayes.models.components.late_reports.kernel import MISSED, TO_COME, SplitByDelay
from epibayes.models.components.late_reports.rough_fit import RoughDelay, rough_fit
from epibayes.models.components.late_reports.terms import RELEASES, Terms
from epibayes.models.components.late_reports.triangle import Triangle
from epibayes.models.parameters import Parameter, Quantity, declare, record
from epibayes.models.priors import Prior

CONCENTRATION, SHARES = "reporting_concentration", "proportion_reported"
LIKELIHOOD = "reports_by_delay"
_SDS = {
    "reporting_drift_sd": ("sd of a week's change in the log odds of a long delay", 0.25),
    "release_sd": ("sd of the log of a release's size, about that expected", 0.5),
    "reporting_weekday_sd": ("sd of the weekdays' log effects on the delay", 1.0),
    "reporting_shape_sd": ("sd of the delay's log departure from a gamma shape", 1.0),
    "group_drift_sd": ("sd of a week's change in one group's own log odds", 0.15),
    "group_delay_sd": ("sd among groups of the log odds of a long delay", 1.0),
}


class LearnedDelay:
    """A reporting delay that drifts, depends on the weekdays, and is partly pooled among strata.

    Its tensors are flat: they hold one stratum's values, then the next one's.

    The less of a count is reported, the more its parts scatter. For that purpose the proportion is
    the rough fit's. Otherwise a few erratic releases, as at Christmas, would be explained by
    supposing that most reports are still to come, and the nowcast would be many times too high.

    Parameters
    ----------
    triangle : Triangle
    weekdays : bool
    dim : str or None
        The model's dimension of strata, if the triangle has them.
    feedback : bool
        Whether the model of the eventual counts has a say in the delay.

    Attributes
    ----------
    strays : callable, optional
        For a model with stray counts: from a posterior to the probability that each count is one,
        by draw, stratum and date.
    """

    strays: Callable[[Any], np.ndarray] | None = None

    def __init__(
        self, triangle: Triangle, weekdays: bool, dim: str | None, feedback: bool = False
    ) -> None:
        self.triangle, self.terms = triangle, Terms.of(triangle, weekdays)
        self.dims, self.feedback = (dim,) if dim else (), feedback
        used = {term.sd for term in self.terms.each}
        self.parameters = {
            name: Parameter(meaning, Prior("HalfNormal", scale), nuisance=True)
            for name, (meaning, scale) in _SDS.items()
            if name in used
        }
        self.parameters[CONCENTRATION] = Parameter(
            "how closely each date's delays follow their distribution",
            Prior("LogNormal", 5, 2),
            nuisance=True,
        )

    def take_priors(self, parameters: Mapping[str, Parameter]) -> None:
        """Use the model's priors for its own parameters. An sd of 0 takes a term away."""
        self.parameters = {name: parameters[name] for name in self.parameters}
        if self.parameters[CONCENTRATION].prior == 0:
            raise OptionError(f"{CONCENTRATION} cannot be fixed at 0.")
        absent = {name for name, item in self.parameters.items() if item.prior == 0}
        self.terms = replace(self.terms, each=[t for t in self.terms.each if t.sd not in absent])

    @cached_property
    def rough(self) -> RoughDelay:
        """A quick fit."""
        return rough_fit(self.triangle, self.terms, self.parameters)

    def declare(self, blueprint: Blueprint, dates: int) -> dict[str, Any]:
        """Add its unknowns and the likelihood of the delays to the current model; return them.

        Under `SHARES` is the expected proportion reported of each of the latest `dates`.
        """
        triangle, value = self.triangle, {}
        for name, parameter in self.parameters.items():
            value[name] = declare(name, parameter, dims=self.dims * (name == CONCENTRATION))
        for term in self.terms.each:
            sd = value[term.sd] if term.sd else as_data(1.0)
            value[term.name] = self.rough.blocks.declare(term.name, sd, value)
        concentration = pt.atleast_1d(value[CONCENTRATION])
        unseen = np.where(triangle.seen, MISSED, TO_COME)
        counts = np.where(np.isnan(triangle.cells), unseen, triangle.cells).transpose(0, 2, 1)
        fixed = as_data(np.ascontiguousarray(counts)), as_data(self.terms.places)
        owners = np.repeat(np.arange(triangle.strata), triangle.window)
        among_seen = picking(owners, self.rough.shares) @ concentration
        logs, shares = SplitByDelay()(*self.terms.tables(value), among_seen, *fixed)  # type: ignore[misc]
        ways = special.gammaln(np.nansum(triangle.cells, axis=2) + 1)
        ways -= np.nansum(special.gammaln(triangle.cells + 1), axis=2)
        pm.Potential(LIKELIHOOD, logs + as_data(ways.ravel()))
        blueprint.likelihoods.append(LIKELIHOOD)

        # Dates before the window are complete.
        at = np.arange(dates) + triangle.window - dates
        starts = triangle.window * np.arange(triangle.strata)[:, None] + at.clip(0)
        shares = picking(starts, at >= 0) @ shares + as_data(np.tile(1.0 * (at < 0), len(starts)))
        self.record(SHARES, shares, DATE)
        self._record_delay(blueprint, value)
        return value | {SHARES: shares, CONCENTRATION: concentration}

    def dispersion(self, k: Any, concentration: Any, dates: int) -> Any:
        """Return the dispersion of the latest `dates`' counts so far, from each stratum's."""
        owners = picking(np.repeat(np.arange(self.triangle.strata), dates))
        return widened(
            owners @ k, as_data(self.rough_shares(dates).ravel()), owners @ concentration
        )

    def rough_shares(self, dates: int) -> np.ndarray:
        """Return the rough fit's proportions reported, by stratum, on the latest `dates`."""
        earlier = max(dates - self.triangle.window, 0)
        return np.pad(self.rough.shares, ((0, 0), (earlier, 0)), constant_values=1)[:, -dates:]

    def record(self, name: str, flat: Any, dim: str | None = None) -> Any:
        """Record a flat vector by any strata and by `dim`."""
        return record(name, flat, dim, next(iter(self.dims), None))

    def record_expected(self, means: Any, k: Any, concentration: Any) -> None:
        """Record the expected eventual counts, and what else `eventual_counts` needs."""
        self.record("nowcast", means, DATE)
        pm.modelcontext(None).add_coord("dispersion", ["k", CONCENTRATION])
        self.record("nowcast_dispersions", pt.stack([k, concentration], axis=1), "dispersion")

    def _record_delay(self, blueprint: Blueprint, value: Mapping[str, Any]) -> None:
        """Record the delay if reporting stays as it is now, for the last week's dates together."""
        terms, strata, delays = self.terms, self.triangle.strata, len(self.terms.places)
        dates = min(terms.dates, self.triangle.week)
        logs = as_data(np.tile(terms.offset, strata * dates))
        for term in (
            term for term in terms.each if term.name != RELEASES and "drift" not in term.name
        ):
            design = terms.design(term, slice(-dates, None)).reshape(-1, term.size)
            logs += repeated(design, 0, term.size * (not term.is_shared), strata) @ value[term.name]
        weights, rows = pt.exp(logs), np.arange(strata * dates)
        totals = summing(np.array([delays]), delays * rows) @ weights
        chances = weights / (picking(rows.repeat(delays)) @ totals)
        averaging = np.tile(np.eye(delays) / dates, dates)
        pmf = blocks(np.tile(averaging, (strata, 1, 1))) @ chances
        days = self.triangle.days
        pm.modelcontext(None).add_coord(DELAY, np.arange(delays))
        self.record("reporting_delay", pmf, DELAY)
        self.record("reporting_delay_mean", Band(days[None], delays * np.arange(strata)) @ pmf)
        blueprint.quantities["reporting_delay_mean"] = Quantity("mean reporting delay now, days")


def widened(k: Any, shares: Any, concentration: Any) -> Any:
    """Return the dispersion of a count so far, whose proportion reported scatters too.

    That proportion is beta. This matches the variance of its product with the count's own gamma
    rate. All three are by count, as arrays or tensors.
    """
    scatter = (1 - shares) / ((shares + 1e-6) * (concentration + 1))
    return k / (1 + (k + 1) * scatter)
