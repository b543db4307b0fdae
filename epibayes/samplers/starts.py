"""Where chains begin."""

import functools
from typing import NamedTuple

import numpy as np
import threadpoolctl

from epibayes.compiling.density import Density
from epibayes.compiling.graphs import NoGradient
from epibayes.errors import SamplingError
from epibayes.samplers.modes import Mode, assign_chains, find_modes, nearest
from epibayes.samplers.space import Space, draw_prior

# With more numbers than this, a summit lies far from the bulk of the posterior.
MOST_PARAMETERS_TO_SEARCH = 12
SEARCHES = 48


class Starts(NamedTuple):
    """A position for each chain, a guess at the covariance there, and the modes found."""

    positions: np.ndarray
    covariances: list[np.ndarray | None]
    modes: list[Mode]


def choose_starts(
    space: Space, chains: int, rng: np.random.Generator, searches: int | None = None
) -> Starts:
    """Start chains around the modes, by their mass, or else around the model's initial point.

    `searches` is the number of prior draws to climb from; by default, none for a large model.
    There are none without a gradient.
    """
    if searches is None:
        searches = SEARCHES if space.size <= MOST_PARAMETERS_TO_SEARCH else 0
    try:
        density = space.density(gradient=True)
    except NoGradient:
        density, searches = space.density(gradient=False), 0
    modes = []
    if searches:
        scattered = _scattered(space, searches, rng)
        with blas_threads().limit(limits=1):  # on tiny matrices, threads only wait for each other
            modes = find_modes(density, scattered, rng)
    if not modes:
        positions = [near_initial_point(space, density, rng) for _ in range(chains)]
        return Starts(np.array(positions), [None] * chains, [])
    assigned = assign_chains(modes, chains)
    positions = [_around(mode, modes, density, rng) for mode in assigned]
    return Starts(np.array(positions), [mode.covariance for mode in assigned], modes)


@functools.cache
def blas_threads() -> threadpoolctl.ThreadpoolController:
    """Return the handle on BLAS's threads, which is slow to make."""
    return threadpoolctl.ThreadpoolController()


def _scattered(space: Space, count: int, rng: np.random.Generator) -> np.ndarray:
    try:
        drawn = space.from_natural(draw_prior(space.model, count, rng))
    except Exception:  # a flat prior, or one whose wild draws the model cannot take
        drawn = space.initial_point + 2 * rng.standard_normal((count, space.size))
    return np.vstack([space.initial_point, drawn])


def _around(
    mode: Mode, modes: list[Mode], density: Density, rng: np.random.Generator
) -> np.ndarray:
    """Draw a point wider than the posterior, so that R-hat can tell if chains fail to meet."""
    factor = np.linalg.cholesky(mode.covariance)
    for spread in 1.5 * 0.9 ** np.arange(60):
        point = mode.position + spread * factor @ rng.standard_normal(len(factor))
        at_home = modes[nearest(modes, point[None])[0]] is mode
        if at_home and density(point) > mode.log_density - 10 - 2 * len(point):
            return point
    return mode.position


def near_initial_point(space: Space, density: Density, rng: np.random.Generator) -> np.ndarray:
    """Jitter the model's initial point, less and less, until the density there is finite."""
    for spread in 0.5 * 0.8 ** np.arange(30):
        point = space.initial_point + spread * rng.uniform(-1, 1, space.size)
        if np.isfinite(density(point)):
            return point
    raise SamplingError(
        "No starting point was found at which these counts are possible. Check the population, "
        "the fixed values and the priors; binomial noise cannot count more people than there are."
    )
