"""Random counts about their expected values, in NumPy."""

from typing import Any

import numpy as np

# NumPy refuses larger Poisson rates, which a vague prior can reach.
LARGEST_RATE = 1e17


def scatter(mean: Any, dispersion: Any, rng: np.random.Generator) -> np.ndarray:
    """Draw negative binomial counts or, where the dispersion is None, Poisson ones."""
    if dispersion is not None:
        mean = np.minimum(rng.gamma(dispersion, mean / dispersion), LARGEST_RATE)
    return rng.poisson(mean)


def draw_counts(
    noise: str, people: np.ndarray, reporting: Any, dispersion: Any, rng: np.random.Generator
) -> np.ndarray:
    """Draw a count for each number of people. Normal noise is rounded, and kept from below 0."""
    mean = reporting * people
    if noise == "binomial":
        return rng.binomial(people.astype(np.int64), reporting).astype(float)
    if noise in ("poisson", "negative_binomial"):
        return scatter(mean, None if noise == "poisson" else dispersion, rng).astype(float)
    thinning = 1 - reporting if noise == "thinned_normal" else 1.0
    return whole(rng.normal(mean, np.sqrt(mean * dispersion * thinning)))


def whole(values: Any) -> np.ndarray:
    """Round continuous draws to counts."""
    return np.maximum(np.round(values), 0).astype(float)
