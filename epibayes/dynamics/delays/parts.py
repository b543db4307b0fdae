"""The known parts of a delay: a family with two numbers, or the probabilities of its lags."""

import functools
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special, stats

from epibayes.errors import OptionError, check_choice, check_number

FAMILIES = {"LogNormal": ("mu", "sigma"), "Gamma": ("shape", "rate"), "Weibull": ("shape", "scale")}
MOST_DAYS = 2000
# A distribution is cut where less than this is left, which moves its mean by under 0.001 days.
_TAIL = 1e-7


class Part(NamedTuple):
    """A family with its own two parameters, or "mass" with a probability for each lag."""

    family: str
    values: tuple[float, ...]


PRESETS = {
    "covid_incubation": (
        Part("LogNormal", (1.621, 0.418)),
        'Lauer et al. 2020, "The Incubation Period of Coronavirus Disease 2019 (COVID-19) From '
        'Publicly Reported Confirmed Cases"',
    ),
    "covid_onset_to_death": (
        Part("Gamma", (1 / 0.45**2, 1 / (0.45**2 * 18.8))),
        'Verity et al. 2020, "Estimates of the severity of coronavirus disease 2019", '
        "the fit to individual deaths",
    ),
    "covid_generation_interval": (
        Part("Weibull", (2.826, 5.665)),
        'Ferretti et al. 2020, "Quantifying SARS-CoV-2 transmission suggests epidemic control '
        'with digital contact tracing"',
    ),
}


def written(part: Part, digits: str) -> str:
    """Write a part, with its numbers in the format `digits`."""
    numbers = [format(value, digits) for value in part.values]
    if part.family == "mass":
        return f"[{', '.join(numbers)}]"
    named = ", ".join(f"{n}={v}" for n, v in zip(FAMILIES[part.family], numbers, strict=True))
    presets = (name for name, (preset, _) in PRESETS.items() if preset == part)
    return next(presets, f"{part.family}({named})")


def of_family(family: Any, arguments: Mapping[str, Any]) -> Part:
    """Check a family's arguments, and turn them into its own two parameters."""
    check_choice("delay family", family, FAMILIES)
    given = {name: check_number(f"{name} of a {family} delay", v) for name, v in arguments.items()}
    for name, value in given.items():
        if value <= 0 and name != "mu":
            raise OptionError(f"{name} of a {family} delay must be positive, not {value:g}.")
    own = FAMILIES[family]
    if set(given) == {"mean", "sd"}:
        part = Part(family, _from_moments(family, given["mean"], given["sd"]))
    elif set(given) == set(own):
        part = Part(family, tuple(given[name] for name in own))
    elif family == "Gamma" and set(given) == {"shape", "scale"}:
        part = Part(family, (given["shape"], 1 / given["scale"]))
    else:
        raise OptionError(f"A {family} delay takes mean and sd, or {' and '.join(own)}, by name.")
    with np.errstate(all="ignore"):
        if not _in_scipy(part).isf(_TAIL) < MOST_DAYS:
            raise OptionError(
                f"The delay {written(part, '.4g')} has a tail beyond {MOST_DAYS:,} days. Check "
                "its parameters, or give the probabilities of its lags."
            )
    return part


def _from_moments(family: str, mean: float, sd: float) -> tuple[float, float]:
    if not 1e-3 < sd / mean < 1e2:
        raise OptionError(f"A delay's sd ({sd:g}) must be 0.001 to 100 times its mean ({mean:g}).")
    spread = math.log1p((sd / mean) ** 2)
    if family == "LogNormal":
        return math.log(mean) - spread / 2, math.sqrt(spread)
    if family == "Gamma":
        return (mean / sd) ** 2, mean / sd**2
    shape = optimize.brentq(
        lambda k: math.lgamma(1 + 2 / k) - 2 * math.lgamma(1 + 1 / k) - spread, 0.05, 1e4
    )
    return shape, mean / math.gamma(1 + 1 / shape)


def of_masses(given: Any) -> Part:
    """Check the probabilities of lags, or a fixed number of days."""
    if np.isscalar(given):
        days = check_number("A fixed delay", given, 0, MOST_DAYS)
        lags = np.arange(math.ceil(days) + 1)
        return Part("mass", tuple(np.maximum(1 - abs(lags - days), 0).tolist()))
    try:
        pairs = dict(given.items() if hasattr(given, "items") else enumerate(given))
        lags, masses = np.array(list(pairs), float), np.array(list(pairs.values()), float)
    except (TypeError, ValueError):
        raise OptionError(
            f"Cannot read {given!r:.80} as a delay. Write Delay('Gamma', mean=5, sd=2), or give "
            "the probabilities of lags 0, 1, 2, ..."
        ) from None
    if masses.ndim != 1 or not np.isin(lags, np.arange(MOST_DAYS + 1)).all():
        raise OptionError(f"A delay has one probability for each whole lag, 0 to {MOST_DAYS:,}.")
    # Published tables are rounded, so their sum may be a little off.
    if not ((masses >= 0).all() and abs(masses.sum() - 1) <= 0.02):
        raise OptionError(
            f"A delay's probabilities must not be negative and must sum to 1; these sum to "
            f"{masses.sum():.4g}."
        )
    pmf = np.trim_zeros(np.bincount(lags.astype(int), masses), "b")
    return Part("mass", tuple((pmf if abs(pmf.sum() - 1) < 1e-12 else pmf / pmf.sum()).tolist()))


def _in_scipy(part: Part) -> Any:
    first, second = part.values
    if part.family == "LogNormal":
        return stats.lognorm(second, scale=np.exp(first))
    if part.family == "Gamma":
        return stats.gamma(first, scale=1 / second)
    return stats.weibull_min(first, scale=second)


@functools.lru_cache(maxsize=64)
def discretised(part: Part) -> np.ndarray:
    """Return P(floor(U + X) = k), the second difference of E[max(X - k, 0)]."""
    if part.family == "mass":
        return np.array(part.values)
    continuous, (first, second) = _in_scipy(part), part.values
    lags = np.arange(-1.0, math.ceil(continuous.isf(_TAIL)) + 2)
    at = np.maximum(lags, 1e-300)
    with np.errstate(over="ignore"):
        if part.family == "LogNormal":
            share_of_mean = special.ndtr((first + second**2 - np.log(at)) / second)
        elif part.family == "Gamma":
            share_of_mean = special.gammaincc(first + 1, second * at)
        else:
            share_of_mean = special.gammaincc(1 + 1 / first, (at / second) ** first)
        excess = continuous.mean() * share_of_mean - lags * continuous.sf(lags)
    pmf = np.maximum(np.diff(excess, 2), 0)
    return pmf / pmf.sum()


def trimmed(pmf: np.ndarray, tail: float) -> np.ndarray:
    """Leave off the last lags, whose probabilities sum to less than `tail`, and rescale."""
    kept = pmf[: np.count_nonzero(np.cumsum(pmf[::-1]) >= tail)]
    return kept / kept.sum()
