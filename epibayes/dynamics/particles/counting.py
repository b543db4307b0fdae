"""The density of a count, given the people that it is a count of."""

import math

import numpy as np

from epibayes.dynamics.particles.vector_math import log, log1p, stage
from epibayes.dynamics.process import NOISES

_POISSON, _NEGATIVE_BINOMIAL, _BINOMIAL, _NORMAL, _THINNED_NORMAL = range(len(NOISES))
# Beyond this the differences of log-gammas lose their digits, and the noise is Poisson anyway.
_MOST_DISPERSION = 1e9


@stage
def log_densities(
    noise: int,
    y: float,
    people: np.ndarray,
    reporting: np.ndarray,
    dispersion: np.ndarray,
    out: np.ndarray,
    count: int,
) -> None:
    """Set `out` to the log density of the count `y` under each particle."""
    log_factorial = math.lgamma(y + 1)
    if noise == _POISSON:
        for i in range(count):
            mean = reporting[i] * people[i]
            out[i] = y * log(mean) - mean - log_factorial
    elif noise == _NEGATIVE_BINOMIAL:
        last, ways = np.nan, 0.0
        for i in range(count):
            k = min(dispersion[i], _MOST_DISPERSION)
            if k != last:
                last, ways = k, math.lgamma(y + k) - math.lgamma(k) - log_factorial
            out[i] = ways
        for i in range(count):
            k = min(dispersion[i], _MOST_DISPERSION)
            ratio = reporting[i] * people[i] / k
            out[i] += y * log(ratio) - (y + k) * log1p(ratio)
    elif noise == _BINOMIAL:
        for i in range(count):
            misses, p = people[i] - y, reporting[i]
            out[i] = -np.inf
            if misses == 0 or (misses > 0 and p < 1):
                ways = math.lgamma(people[i] + 1) - math.lgamma(misses + 1) - log_factorial
                out[i] = ways + y * log(p) + (misses * log1p(-p) if misses else 0.0)
    else:
        for i in range(count):
            mean = reporting[i] * people[i]
            thinning = 1 - reporting[i] if noise == _THINNED_NORMAL else 1.0
            variance = mean * dispersion[i] * thinning
            out[i] = -0.5 * ((y - mean) ** 2 / variance + log(2 * np.pi * variance))
    for i in range(count):
        nothing_expected = reporting[i] * people[i] == 0
        value = (0.0 if y == 0 else -np.inf) if nothing_expected else out[i]
        out[i] = value if value < np.inf else -np.inf
