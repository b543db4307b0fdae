"""A delay whose parameters are unknowns of the model."""

import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
import xarray as xr

from epibayes.compiling.graphs import as_data
from epibayes.dynamics.delays import Delay
from epibayes.dynamics.delays.probabilities import Lags
from epibayes.dynamics.delays.uncertain import UncertainPart, least, prior_values
from epibayes.errors import OptionError
from epibayes.models.parameters import Parameter, declare
from epibayes.models.priors import as_prior
from epibayes.report import Finding, panels

_ENDS = (0.025, 0.975)
_UNITS = {"mean": ", in days", "sd": ", in days", "scale": ", in days", "rate": ", per day"}


@dataclass(frozen=True)
class UncertainDelay:
    """The variables of one option's delay, and the probabilities that they give.

    Attributes
    ----------
    delay : Delay
    option : str
        The factory's option, which begins the names of its variables, as in ``delay_mean``.
    lags : Lags
    stream, suffix : str
        For one of several streams, its name and what ends the names of its variables.
    """

    delay: Delay
    option: str
    lags: Lags
    stream: str = ""
    suffix: str = ""

    @classmethod
    def of(
        cls, delay: Delay, option: str, tail: float, stream: str = "", suffix: str = ""
    ) -> "UncertainDelay | None":
        """Return None for a known delay. Each draw leaves off a `tail` of this probability."""
        if not delay.is_uncertain:
            return None
        is_generation = option == "generation_interval"
        try:
            found = cls(delay, option, Lags.of(delay, tail, is_generation), stream, suffix)
        except OptionError as error:
            raise OptionError(f"{option}: {error}") from None
        if is_generation and (short := np.mean(prior_moments(delay)[0] < 1.1)) > 0.025:
            raise OptionError(
                f"generation_interval has a mean under 1.1 days in {short:.0%} of its prior, and "
                "the renewal equation works in whole days. Narrow the prior, or bound it, as in "
                "Normal(3, 1, lower=1.5)."
            )
        return found

    @property
    def role(self) -> str:
        """What it is, in words."""
        return self.option.replace("_", " ") + f" of {self.stream}" * bool(self.stream)

    def _parts(self) -> Iterator[tuple[UncertainPart, dict[str, str], str]]:
        """Yield each uncertain part, the variable of each of its priors, and its role."""
        parts = self.delay.uncertain_parts
        for number, part in enumerate(parts, 1):
            stem = self.option + f"_{number}" * (len(parts) > 1)
            role = f"uncertain part {number} of " * (len(self.delay.parts) > 1) + f"the {self.role}"
            yield part, {own: f"{stem}_{own}{self.suffix}" for own in part.priors}, role

    @functools.cached_property
    def parameters(self) -> dict[str, Parameter]:
        """Its parameters, in the order in which `lags` takes them."""
        return {
            name: Parameter(
                f"{own} of {role}{_UNITS.get(own, '')}",
                part.priors[own],
                lower=least(own),
                nuisance=True,
                external=True,
            )
            for part, names, role in self._parts()
            for own, name in names.items()
        }

    @property
    def central(self) -> np.ndarray:
        """The probabilities at the priors' medians, with as many lags as any draw has."""
        return self.lags.at(np.array([[item.typical for item in self.parameters.values()]]))[0]

    def declare(self) -> dict[str, Any]:
        """Add its parameters to the current model, and return them."""
        value = {}
        for part, names, _ in self._parts():
            first, *others = names.values()
            value[first] = declare(first, self.parameters[first])
            for name in others:
                if not (rho := part.correlation):
                    value[name] = declare(name, self.parameters[name])
                    continue
                given, own = (prior.arguments for prior in part.priors.values())
                slope = as_data(rho * own["sigma"] / given["sigma"])
                centre = as_data(own["mu"]) + slope * (pt.log(value[first]) - as_data(given["mu"]))
                spread = as_data(own["sigma"] * math.sqrt(1 - rho**2))
                value[name] = pm.LogNormal(name, centre, spread)
        return value

    def pmf(self, value: Mapping[str, Any]) -> Any:
        """Return the probability of each lag from 0, as a tensor."""
        return self.lags.graph(pt.stack([value[name] for name in self.parameters]))

    def conflicts(self, posterior: xr.Dataset) -> list[Finding]:
        """Doubt a parameter that the counts pull outside the central 95% of its prior."""
        found = []
        for name in filter(posterior.__contains__, self.parameters):
            low, high = self.parameters[name].quantile(_ENDS)
            if not low <= (middle := float(posterior[name].median())) <= high:
                text = (
                    f"The fit pulls {name} to {middle:.3g}, outside its prior's 95% interval of "
                    f"{low:.3g} to {high:.3g}."
                )
                remedy = (
                    "Counts alone say little of a delay, so it may be making up for something "
                    f"else in the model. Fit again with a known {self.role}, and compare."
                )
                found.append(Finding("prior_conflict", "caution", "model", text, remedy))
        return found

    def table(self, posterior: xr.Dataset) -> pd.DataFrame:
        """Tabulate each parameter's median and 95% interval, before and after the fit."""
        levels, text = (0.5, *_ENDS), "{:.3g} ({:.3g} to {:.3g})".format
        rows = {
            name: {
                "prior": text(*parameter.quantile(levels)),
                "posterior": text(*np.quantile(posterior[name], levels)),
                "meaning": parameter.meaning,
            }
            for name, parameter in self.parameters.items()
            if name in posterior
        }
        return pd.DataFrame.from_dict(rows, orient="index").rename_axis("variable")

    def draw(self, axes: Any, posterior: xr.Dataset, title: str) -> None:
        """Draw the probability of each lag, under the prior and the posterior."""
        before = self.lags.at(prior_values(self.delay.uncertain_parts))
        shown = np.arange(np.searchsorted(before.mean(axis=0).cumsum(), 0.998) + 1)
        low, high = np.quantile(before[:, shown], _ENDS, axis=0)
        axes.bar(shown, high - low, 0.85, low, color="0.82", label="prior, 95%")
        if all(name in posterior for name in self.parameters):  # unless one was set by hand
            values = np.column_stack([posterior[name].values.ravel() for name in self.parameters])
            after = self.lags.at(values[:: 1 + len(values) // 1000])[:, shown]
            middle, low, high = np.quantile(after, (0.5, *_ENDS), axis=0)
            style = {"fmt": "o", "ms": 2.5, "lw": 1, "label": "posterior, 95%"}
            axes.errorbar(shown, middle, [middle - low, high - middle], **style)
        axes.set(xlabel="lag in days (0 is the same day)", ylim=(0, 1.25 * axes.get_ylim()[1]))
        axes.legend(frameon=False, ncols=2, loc="upper right")
        panels.name_axes(axes, title, "probability")


def prior_moments(delay: Delay) -> tuple[np.ndarray, np.ndarray]:
    """Return an uncertain delay's mean and sd in days, at values that cover its priors."""
    rows = Lags.of(delay, 1e-6).at(prior_values(delay.uncertain_parts))
    lags = np.arange(rows.shape[1])
    return rows @ lags, np.sqrt(np.maximum(rows @ lags**2 - (rows @ lags) ** 2, 0))


def other_priors(priors: Any, delays: Sequence[UncertainDelay]) -> Any:
    """Take the delays' own priors out of ``priors=``, where calibration repeats them."""
    if not (delays and isinstance(priors, Mapping)):
        return priors
    left = dict(priors)
    for delay in delays:
        for name in delay.parameters.keys() & left.keys():
            if as_prior(left.pop(name), name) != delay.parameters[name].prior:
                raise OptionError(
                    f"The prior of {name} belongs to the delay. Change it in {delay.option}=, "
                    "not in priors=."
                )
    return left
