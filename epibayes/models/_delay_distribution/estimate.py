"""What the checks and the report ask of pairs and their posterior."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize

from epibayes.dynamics.delays import FAMILIES
from epibayes.models._delay_distribution.families import from_moments, in_scipy, moments
from epibayes.models._delay_distribution.likelihood import Likelihood
from epibayes.models._delay_distribution.pairs import Pairs

_DRAWS = 200


@dataclass(frozen=True, eq=False)
class Estimate:
    """Pairs with the posterior of one family. `growth_rate` is used where it has no draws."""

    pairs: Pairs
    family: str
    growth_rate: float
    posterior: xr.Dataset

    @cached_property
    def draws(self) -> np.ndarray:
        """A row for each draw, of the family's own two parameters and the growth rate."""
        columns = [self.posterior[name] for name in FAMILIES[self.family]]
        columns.append(self.posterior.get("growth_rate", self.growth_rate))
        return np.column_stack(np.broadcast_arrays(*map(np.ravel, columns)))

    @property
    def some(self) -> np.ndarray:
        """A few hundred of the `draws`."""
        return self.draws[:: max(1, len(self.draws) // _DRAWS)]

    @property
    def delays(self) -> Any:
        """The SciPy distribution, with a row for each draw."""
        return in_scipy(self.family, self.draws[:, :1], self.draws[:, 1:2])

    @cached_property
    def likelihood(self) -> Likelihood:
        """The log-likelihood of the pairs."""
        return Likelihood(self.pairs)

    @cached_property
    def best(self) -> tuple[float, float, float]:
        """The draw that fits best. On a curved ridge the parameters' medians may fit badly."""
        return tuple(max(self.some, key=lambda row: self.likelihood(self.family, *row)))

    @cached_property
    def maxima(self) -> pd.DataFrame:
        """Each family's greatest log-likelihood, with its mean and sd there."""
        start, rate = np.log(moments(self.family, *self.best[:2])), self.best[2]
        found = {family: maximum(self.likelihood, family, start, rate) for family in FAMILIES}
        return pd.DataFrame.from_dict(found, orient="index").rename_axis("family")


def maximum(
    likelihood: Likelihood, family: str, start: np.ndarray, growth_rate: float = 0.0
) -> dict[str, float]:
    """Maximise a family's likelihood, from the logs of a mean and an sd."""

    def cost(logs: np.ndarray) -> float:
        value = likelihood(family, *from_moments(family, *np.exp(logs)), growth_rate)
        return -value if np.isfinite(value) else 1e300

    # Heavy truncation can put the maximum at an infinite mean.
    bounds = [(each - 5, each + 5) for each in start]
    options = {"initial_simplex": start + 0.1 * np.eye(3, 2), "xatol": 1e-3, "fatol": 1e-3}
    with np.errstate(all="ignore"):
        found = optimize.minimize(cost, start, method="Nelder-Mead", bounds=bounds, options=options)
    mean, sd = np.exp(found.x)
    return {"log_likelihood": -found.fun, "mean": mean, "sd": sd}
