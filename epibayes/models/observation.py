"""How counts scatter about their expected values."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.distributions.dist_math import check_parameters

from epibayes.compiling.graphs import as_data, built_apart
from epibayes.data.counts import DATE, Counts
from epibayes.data.gridding import label
from epibayes.dynamics.noise import LARGEST_RATE, stray_probability
from epibayes.errors import DataError, check_number
from epibayes.models.blueprint import Stream
from epibayes.models.parameters import Parameter
from epibayes.models.priors import Prior

NOISES = ("poisson", "negative_binomial", "binomial", "normal")

# The same as an Exponential(5) prior on its inverse.
DISPERSION: Parameter = Parameter(
    "negative binomial dispersion k: the variance is m + m²/k",
    Prior("InverseGamma", 1, 5),
    nuisance=True,
)


class Noise(NamedTuple):
    """Two functions of the expected counts: a PyMC distribution, and a plain random graph.

    They draw alike, but only the second can be evaluated for all posterior draws at once.
    `with_strays` gives the same noise with a chance, for each count, that it is a stray report.
    """

    distribution: Callable[[Any], Any]
    draw: Callable[[Any], Any]
    with_strays: Any = None


def poisson() -> Noise:
    """Return noise whose variance is its mean."""
    return Noise(pm.Poisson.dist, pm.Poisson.dist)


def normal(variance_to_mean: Any) -> Noise:
    """Return normal noise whose variance is a multiple of its mean."""

    def distribution(mean: Any) -> Any:
        return pm.Normal.dist(mean, pt.sqrt(mean * variance_to_mean))

    return Noise(distribution, distribution)


def negative_binomial(dispersion: Any) -> Noise:
    """Return noise with the variance m + m²/dispersion."""

    def log_density(count: Any, mean: Any, k: Any) -> Any:
        # PyMC's own holds a second, Poisson branch, which doubles the cost of a gradient.
        # The cap keeps the difference of log-gammas exact, at a variance no count can tell apart.
        k = pt.minimum(k, 1e9)
        ways = pt.gammaln(count + k) - pt.gammaln(k) - pt.gammaln(count + 1)
        value = ways + count * pt.log(mean / k) - (count + k) * pt.log1p(mean / k)
        return check_parameters(value, mean > 0, k > 0, msg="mean > 0, k > 0")

    def draw(mean: Any, k: Any, size: Any) -> Any:
        return pm.Poisson.dist(pt.minimum(pm.Gamma.dist(k, k / mean, size=size), LARGEST_RATE))

    def mixed_density(count: Any, mean: Any, k: Any, chance: Any) -> Any:
        # The stray term falls too slowly to underflow, so no sum of logs is needed.
        usual = pt.exp(log_density(count, mean, k))
        return pt.log(usual + chance * (stray_probability(count, mean) - usual))

    def mixed_draw(mean: Any, k: Any, chance: Any, size: Any) -> Any:
        # Below `chance` the same uniform number is uniform again, and gives a Lomax factor.
        below = pm.Uniform.dist(0, pt.ones_like(mean) / chance, size=size)
        is_stray = below < 1
        scale = pt.switch(is_stray, below ** (-1 / 3) - 1, mean / k)
        rate = pm.Gamma.dist(pt.switch(is_stray, 2 * mean, k), 1, size=size) * scale
        return pm.Poisson.dist(pt.minimum(rate, LARGEST_RATE))

    mixed = functools.partial(_custom, "RobustNegativeBinomial", mixed_draw, mixed_density)
    plain = _custom("NegativeBinomial", draw, log_density, dispersion)
    return plain._replace(with_strays=functools.partial(mixed, dispersion))


def binomial(probability: Any) -> Noise:
    """Return binomial noise. An ODE's people come in fractions, so the trials may too."""

    def log_density(count: Any, mean: Any, p: Any) -> Any:
        misses = mean / p - count
        ways = pt.gammaln(mean / p + 1) - pt.gammaln(pt.maximum(misses + 1, 1e-100))
        value = ways - pt.gammaln(count + 1) + count * pt.log(p) + misses * pt.log1p(-p)
        return check_parameters(pt.switch(misses > -1, value, -np.inf), p > 0, p < 1, msg="0<p<1")

    def draw(mean: Any, p: Any, size: Any) -> Any:
        trials = pt.floor(pm.Uniform.dist(mean / p, mean / p + 1, size=size))
        return pm.Binomial.dist(trials.astype("int64"), p)

    return _custom("Binomial", draw, log_density, probability)


def _custom(name: str, draw: Any, log_density: Any, *parameters: Any) -> Noise:
    def distribution(mean: Any) -> Any:
        return pm.CustomDist.dist(
            mean, *parameters, dist=draw, logp=log_density, class_name=name, size=mean.shape
        )

    def drawn(mean: Any) -> Any:
        return built_apart(lambda *given: [draw(*given, None)], mean, *parameters)[0]

    return Noise(distribution, drawn)


def observe(
    counts: Counts,
    expected: Any,
    noise: Noise,
    *,
    name: str = "counts",
    mean_name: str = "expected",
    dim: str = DATE,
    increments: Any = None,
    stray: Any = None,
    of_seen: Noise | None = None,
) -> None:
    """Add the likelihood of `counts` to the current model, and a stream to its blueprint.

    `expected` has one value for each interval. A total over a gap is compared with their sum.
    `stray` is the chance that each is a stray report. `increments` is for cumulative
    counts; see `Stream`. Where `noise` differs by date, `of_seen` is that of the observed ones.
    """
    model = pm.modelcontext(None)
    # Rounding can leave an exhausted state a hair below 0. NaN, from a failed solve, stays NaN.
    mean = abs(pm.Deterministic(mean_name, expected, dims=dim)) + 1e-12
    if (counts.spans > 1).any():
        running, ends = pt.concatenate([[0.0], mean.cumsum()]), np.arange(1, len(counts) + 1)
        mean = abs(running[as_data(ends)] - running[as_data(ends - counts.spans)]) + 1e-12
    seen, seen_dim = counts.observed, observed_dim(counts, name, dim)
    of_seen = of_seen or noise
    of_seen = of_seen if stray is None else of_seen.with_strays(stray[as_data(seen)])
    noise = noise if stray is None else noise.with_strays(stray)
    variable = of_seen.distribution(mean[as_data(seen)])
    values = pm.Data(f"{name}_data", counts.values[seen].astype(variable.dtype), dims=seen_dim)
    model.register_rv(variable, name, observed=values, dims=(seen_dim,))
    stream = Stream(name, counts, mean_name, noise.draw(mean), dim, increments)
    model.blueprint.streams.append(stream)


def observed_dim(counts: Counts, name: str = "counts", dim: str = DATE) -> str:
    """Return the dimension of the dates that are not blank, which the current model then has."""
    if len(counts.observed) < len(counts):
        dim = f"observed_{dim}" if name == "counts" else f"{name}_observed_date"
        pm.modelcontext(None).add_coord(dim, counts.dates[counts.observed].rename(dim))
    return dim


def check_population(population: Any, counts: Counts, *, each_counted_once: bool) -> float:
    """Return the population as a float, after checking that it can hold the counts."""
    size = check_number("population", population, lower=2)
    largest = int(np.nanargmax(counts.values))
    if counts.values[largest] > size:
        raise DataError(
            f"The population ({size:,.0f}) is below the count of {label(counts.dates[largest])} "
            f"({counts.values[largest]:,.0f})."
        )
    if each_counted_once and np.nansum(counts.values) > size:
        raise DataError(
            f"The population ({size:,.0f}) is below the sum of the counts "
            f"({np.nansum(counts.values):,.0f}). If they are running totals, read them with "
            "cumulative=True (--cumulative)."
        )
    return size
