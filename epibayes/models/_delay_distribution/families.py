"""The three families: their parameters, priors and moments, for arrays and tensors alike."""

import functools
import math
from collections.abc import Collection, Mapping
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pytensor.tensor as pt
from scipy import special, stats

from epibayes.dynamics.delays import FAMILIES
from epibayes.errors import OptionError
from epibayes.models.parameters import Parameter
from epibayes.models.priors import Prior

IN_WORDS = {"LogNormal": "log-normal", "Gamma": "gamma", "Weibull": "Weibull"}
_NUMPY = SimpleNamespace(exp=np.exp, expm1=np.expm1, log=np.log, gammaln=special.gammaln)

# Wide enough for any delay from hours to months
MOMENTS = {
    "mean": Parameter("mean delay, days", Prior("LogNormal", 1.7, 1.5)),
    "sd": Parameter("standard deviation of the delay, days", Prior("LogNormal", 1.2, 1.5)),
}
OWN = {
    "LogNormal": {
        "mu": Parameter("mean of the log of the days", Prior("Normal", 1.5, 1.5), -math.inf),
        "sigma": Parameter("sd of the log of the days", Prior("Gamma", 3, 4)),
    },
    "Gamma": {
        "shape": Parameter("the gamma's shape", Prior("LogNormal", 1, 1.2)),
        "rate": Parameter("the gamma's rate, per day", Prior("LogNormal", -0.7, 1.5)),
    },
    "Weibull": {
        "shape": Parameter("the Weibull's shape", Prior("LogNormal", 0.5, 0.6)),
        "scale": Parameter("the Weibull's scale, days", Prior("LogNormal", 1.7, 1.5)),
    },
}


class Form(NamedTuple):
    """The density of y, the log of a delay, in terms of z = power (y - mode).

    Its log is `constant` plus shape (z + 1 - exp(z)) or, where the shape is 0, minus z²/2.
    """

    mode: Any
    power: Any
    shape: Any
    constant: Any


def _functions(*values: Any) -> Any:
    return pt if any(isinstance(value, pt.TensorVariable) for value in values) else _NUMPY


def form_of(family: str, one: Any, two: Any) -> Form:
    """Return the form of a family with its own two parameters."""
    f = _functions(one, two)
    if family == "LogNormal":
        return Form(one, 1 / two, 0.0, -f.log(two) - math.log(2 * math.pi) / 2)
    if family == "Gamma":
        return Form(f.log(one / two), 1.0, one, one * (f.log(one) - 1) - f.gammaln(one))
    return Form(f.log(two), one, 1.0, f.log(one) - 1)


def moments(family: str, one: Any, two: Any) -> tuple[Any, Any]:
    """Return the mean and the sd, in days."""
    f = _functions(one, two)
    if family == "Gamma":
        return one / two, one**0.5 / two
    if family == "LogNormal":
        mean, spread = f.exp(one + two**2 / 2), two**2
    else:
        mean, spread = two * f.exp(f.gammaln(1 + 1 / one)), _weibull_spread(1 / one)
    return mean, mean * f.expm1(spread) ** 0.5


def from_moments(family: str, mean: Any, sd: Any) -> tuple[Any, Any]:
    """Return the family's own two parameters."""
    f = _functions(mean, sd)
    if family == "Gamma":
        return (mean / sd) ** 2, mean / sd**2
    spread = f.log(1 + (sd / mean) ** 2)
    if family == "LogNormal":
        return f.log(mean) - spread / 2, spread**0.5
    root, series = spread**0.5, _weibull_series()
    powers = (root / (1 + root)) ** np.arange(1.0, len(series))
    inverse = root * (1 + root) * (series[0] + (powers * series[1:]).sum())
    return 1 / inverse, mean * f.exp(-f.gammaln(1 + inverse))


@functools.cache
def _weibull_series() -> np.ndarray:
    """Return a polynomial that undoes `_weibull_spread`, to 8 digits for shapes above 0.05.

    It has no closed form, and the gradient of Newton's method takes half a minute to compile.
    """
    inverse = np.geomspace(1e-3, 25, 400)
    root = _weibull_spread(inverse) ** 0.5
    fitted = np.polynomial.Polynomial.fit(root / (1 + root), inverse / root / (1 + root), 16)
    return fitted.convert().coef


def _weibull_spread(inverse_shape: Any) -> Any:
    f = _functions(inverse_shape)
    return f.gammaln(1 + 2 * inverse_shape) - 2 * f.gammaln(1 + inverse_shape)


def own_values(family: str, values: Mapping[Any, Any]) -> tuple[Any, Any]:
    """Return the family's own two parameters, from those or else from ``mean`` and ``sd``."""
    one, two = FAMILIES[family]
    if one in values:
        return values[one], values[two]
    return from_moments(family, values["mean"], values["sd"])


def in_scipy(family: str, one: Any, two: Any) -> Any:
    """Return the SciPy distribution."""
    if family == "LogNormal":
        return stats.lognorm(two, scale=np.exp(one))
    return stats.gamma(one, scale=1 / two) if family == "Gamma" else stats.weibull_min(one, 0, two)


def defaults_for(family: str, named: Collection[str]) -> dict[str, Parameter]:
    """Return the two parameters to sample: the moments if the user's priors name either."""
    if not MOMENTS.keys() & named:
        return OWN[family]
    if OWN[family].keys() & named:
        own = " and ".join(FAMILIES[family])
        raise OptionError(f"Give priors for mean and sd, or for {own}, but not for both kinds.")
    return MOMENTS
