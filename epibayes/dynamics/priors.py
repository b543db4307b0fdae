"""Priors as small printable values. They lie below the models since a `Delay` can hold them."""

import ast
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import stats

from epibayes.errors import OptionError, check_choice, check_number, unknown

_BOUNDS = ("lower", "upper")
# Less mass than this inside a parameter's range is a mistake, and too little to normalise.
_LEAST_MASS = 1e-6


class _Family(NamedTuple):
    arguments: tuple[str, ...]
    in_scipy: Callable[..., Any]


FAMILIES = {
    "Normal": _Family(("mu", "sigma"), stats.norm),
    "TruncatedNormal": _Family(("mu", "sigma"), stats.norm),
    "HalfNormal": _Family(("sigma",), lambda sigma: stats.halfnorm(0, sigma)),
    "LogNormal": _Family(("mu", "sigma"), lambda mu, sigma: stats.lognorm(sigma, 0, np.exp(mu))),
    "StudentT": _Family(("nu", "mu", "sigma"), stats.t),
    "HalfCauchy": _Family(("beta",), lambda beta: stats.halfcauchy(0, beta)),
    "Exponential": _Family(("lam",), lambda lam: stats.expon(0, 1 / lam)),
    "Gamma": _Family(("alpha", "beta"), lambda alpha, beta: stats.gamma(alpha, 0, 1 / beta)),
    "InverseGamma": _Family(("alpha", "beta"), lambda alpha, beta: stats.invgamma(alpha, 0, beta)),
    "Weibull": _Family(("alpha", "beta"), lambda alpha, beta: stats.weibull_min(alpha, 0, beta)),
    "Beta": _Family(("alpha", "beta"), stats.beta),
    "Uniform": _Family(_BOUNDS, lambda lower, upper: stats.uniform(lower, upper - lower)),
}


@functools.lru_cache(maxsize=256)  # SciPy takes a millisecond to make one
def _frozen(family: str, *arguments: float) -> Any:
    return FAMILIES[family].in_scipy(*arguments)


@dataclass(frozen=True, init=False)
class Prior:
    """A distribution for one parameter, with PyMC's names for the family and its arguments.

    Parameters
    ----------
    family : str
        Normal, TruncatedNormal, HalfNormal, LogNormal, StudentT, HalfCauchy, Exponential, Gamma,
        InverseGamma, Weibull, Beta or Uniform.
    *positional, **arguments : float
        In the parameter's own units. Gamma's ``beta`` is a rate. Gamma and Beta also take
        ``mu`` and ``sigma``, and every family takes ``lower`` and ``upper``. A model cuts the
        prior to its parameter's range.

    Examples
    --------
    >>> Prior("Gamma", 2, 5)
    Prior('Gamma', alpha=2, beta=5)
    """

    family: str
    items: tuple[tuple[str, float], ...]

    def __init__(self, family: str, *positional: float, **arguments: float) -> None:
        check_choice("prior family", family, FAMILIES)
        names = FAMILIES[family].arguments
        in_order = tuple(dict.fromkeys((*names, *_BOUNDS)))
        if len(positional) > len(in_order) or set(in_order[: len(positional)]) & set(arguments):
            raise OptionError(f"A {family} prior takes {', '.join(names)}, each once.")
        named = dict(zip(in_order, positional, strict=False)) | arguments
        given = {
            name: check_number(f"{name} of a {family} prior", value)
            for name, value in named.items()
            if not (name in _BOUNDS and value in (None, math.inf, -math.inf))
        }
        if family in ("Gamma", "Beta") and set(given) - set(_BOUNDS) == {"mu", "sigma"}:
            given.update(_from_moments(family, given.pop("mu"), given.pop("sigma")))
        for name, value in given.items():
            if name not in in_order:
                raise unknown(f"argument of a {family} prior", name, in_order)
            if value <= 0 and name not in ("mu", *_BOUNDS):
                raise OptionError(f"{name} of a {family} prior must be positive, not {value:g}.")
        if missing := [name for name in names if name not in given]:
            raise OptionError(f"A {family} prior needs {' and '.join(missing)}.")
        if given.get("lower", -math.inf) >= given.get("upper", math.inf):
            raise OptionError(f"lower of a {family} prior must be below its upper.")
        object.__setattr__(self, "family", family)
        object.__setattr__(self, "items", tuple((n, given[n]) for n in in_order if n in given))

    @property
    def arguments(self) -> dict[str, float]:
        """The arguments by name, bounds included."""
        return dict(self.items)

    @property
    def uncut(self) -> Any:
        """The SciPy distribution before any bounds apply."""
        names = FAMILIES[self.family].arguments
        return _frozen(self.family, *(self.arguments[name] for name in names))

    def bounds(self, lower: float = -math.inf, upper: float = math.inf) -> tuple[float, float]:
        """Return the support that is left after cutting to `lower` and `upper`."""
        least, most = self.uncut.support()
        least = max(least, lower, self.arguments.get("lower", -math.inf))
        return float(least), float(min(most, upper, self.arguments.get("upper", math.inf)))

    def quantile(self, level: Any, lower: float = -math.inf, upper: float = math.inf) -> Any:
        """Return quantiles of the prior cut to `lower` and `upper`."""
        bounds = self.bounds(lower, upper)
        below, above = self.uncut.cdf(bounds)
        # At a bound far out in a tail the CDF rounds to 0 or 1, whose quantile is infinite.
        return np.clip(self.uncut.ppf(below + np.asarray(level) * (above - below)), *bounds)

    def check_possible(self, name: str, lower: float, upper: float) -> None:
        """Refuse a prior with next to no mass in the range of the parameter `name`."""
        below, above = self.uncut.cdf(self.bounds(lower, upper))
        if not above - below > _LEAST_MASS:
            raise OptionError(
                f"The prior {self} is impossible for {name}, which lies between {lower:g} and "
                f"{upper:g}: it puts no mass there."
            )

    def to_dict(self) -> dict[str, Any]:
        """Return the arguments that build this value again."""
        return {"family": self.family, **self.arguments}

    def __str__(self) -> str:
        return f"{self.family}({', '.join(f'{name}={value:.4g}' for name, value in self.items)})"

    def __repr__(self) -> str:
        listed = ", ".join(f"{name}={value:.15g}" for name, value in self.items)
        return f"Prior({self.family!r}, {listed})"


def _from_moments(family: str, mean: float, sd: float) -> dict[str, float]:
    if mean <= 0 or sd <= 0 or (family == "Beta" and sd**2 >= mean * (1 - mean)):
        raise OptionError(f"No {family} distribution has the mean {mean:g} and the sd {sd:g}.")
    if family == "Gamma":
        return {"alpha": (mean / sd) ** 2, "beta": mean / sd**2}
    size = mean * (1 - mean) / sd**2 - 1
    return {"alpha": mean * size, "beta": (1 - mean) * size}


def parse_call(text: str) -> tuple[str, list[float], dict[str, float]]:
    """Split text such as ``Normal(4, sigma=1)`` into a name and numbers, evaluating nothing."""

    def number(node: ast.expr) -> float:
        return float(ast.unparse(node))

    try:
        match ast.parse(text.strip()[:500], mode="eval").body:
            case ast.Call(func=ast.Name(id=name), args=positional, keywords=named):
                keywords = {str(item.arg): number(item.value) for item in named}
                return name, [number(item) for item in positional], keywords
    except (SyntaxError, ValueError, RecursionError):
        pass
    raise OptionError(f"Cannot read {text!r}: write a name and plain numbers, as in Normal(4, 1).")
